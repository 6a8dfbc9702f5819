"""Gross outliers: a few values so far from all the others that a Gaussian fit would describe nothing else."""

import warnings

import torch
from torch import Tensor

from mvdp_torch.core.buffers import ResizableBuffers
from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.trimmed_fit import weighted_median
from mvdp_torch.errors import FitWarning

# An outlier is this many times as far from its column's median as any ordinary value.
GAP = 50.0
# More distinct rows than this, or a greater share of the weight, are data however far out they lie.
MAX_OUTLIERS, MAX_SHARE = 5, 0.1
# A constant column has no spread, so its reach is this many times its magnitude, or this much if that is below 1.
CONSTANT_REACH = 1e6
LEFT_OUT = "Rows with a gross outlier are left out of the fit"


def _cells(rows: Rows) -> Tensor:
    return torch.cat([rows.x, rows.y], 1).detach()


def _centre_and_reach(column: Tensor, weight: Tensor) -> Tensor:
    if not len(column):
        return column.new_tensor([0.0, torch.inf])
    centre = weighted_median(column[:, None], weight)[0]
    distances, order = (column - centre).abs().topk(min(MAX_OUTLIERS + 1, len(column)))
    few = weight[order].cumsum(0)[:-1] <= (MAX_SHARE + 1e-9) * weight.sum()
    # Differences of the size of rounding errors do not count as spread.
    spread = distances[1:] > 1e-12 * centre.abs()
    gaps = (few & spread & (distances[:-1] > GAP * distances[1:])).nonzero()
    farthest = distances[int(gaps[-1]) + 1 if len(gaps) else 0]
    constant = farthest <= 1e-12 * centre.abs()
    return torch.stack([centre, CONSTANT_REACH * centre.abs().clamp_min(1) if constant else GAP * farthest])


class Fence(ResizableBuffers):
    """Leaves out rows with an absurd value in some column. Until `fit`, it leaves out none.

    It holds each column's "centre", and the "reach" from that within which values are kept.
    """

    # Every epoch meets the same rows, and one warning is enough.
    told = False

    def fit(self, rows: Rows) -> None:
        """From distinct, weighted rows, which may hold NaN."""
        weight = rows.weight_or_ones
        by_column = [_centre_and_reach(cells[~cells.isnan()], weight[~cells.isnan()]) for cells in _cells(rows).T]
        self.replace(dict(zip(("centre", "reach"), torch.stack(by_column, 1), strict=True)))

    def _distances(self, rows: Rows) -> Tensor:
        return (_cells(rows) - self["centre"]).abs_()

    def outside(self, rows: Rows) -> Tensor:
        """Which cells (n, d + o) of x and y are beyond reach."""
        return self._distances(rows) > self["reach"] if self else torch.zeros_like(_cells(rows), dtype=torch.bool)

    def widen(self, rows: Rows) -> None:
        """Extend each column's reach if more of the `rows` lie far out than could be outliers."""
        if self and len(rows.x) > MAX_OUTLIERS:
            distances = self._distances(rows).nan_to_num(0.0).topk(MAX_OUTLIERS + 1, dim=0).values[-1]
            self["reach"].copy_(torch.maximum(self["reach"], GAP * distances))

    def within(self, rows: Rows) -> Rows:
        """`rows` without those that hold a gross outlier."""
        # Inputs that need gradients come from a network in training, and may move anywhere.
        if rows.x.requires_grad or not (outside := self.outside(rows)).any():
            return rows
        return rows.take(~outside.any(1))

    def gross_cells(self, rows: Rows) -> Tensor:
        """The row and the column (k, 2) of the first outlier in each row that has one, and any weight."""
        outside = self.outside(rows) & (rows.weight_or_ones[:, None] > 0)
        indices = outside.any(1).nonzero()[:, 0]
        return torch.stack([indices, outside[indices].byte().argmax(1)], 1)

    def screen(self, rows: Rows, again: bool = False) -> Rows:
        """`within`, with a warning if it drops any rows. Unless `again`, there is none if the user has been `told`."""
        kept = self.within(rows)
        if kept is not rows and (again or not self.told) and len(cells := self.gross_cells(rows)):
            (row, column), inputs, self.told = cells[0].tolist(), rows.x.shape[1], True
            name = f"column {column} of x" if column < inputs else f"column {column - inputs} of y"
            warn_left_out(len(cells), f"row {row} of these {len(rows.x):,}", name, float(_cells(rows)[row, column]))
        return kept


def warn_left_out(count: int, row: str, column: str | None, value: float) -> None:
    """Of `count` rows with a gross outlier, of which the first is named."""
    cell = "" if column is None else f", with {value:.6g} in {column}"
    which = f"{row}{cell}" if count == 1 else f"{count:,} rows, the first of them {row}{cell}"
    warnings.warn(f"{LEFT_OUT}: {which}.", FitWarning, stacklevel=3)
