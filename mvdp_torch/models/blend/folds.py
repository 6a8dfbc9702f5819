"""Which fold holds a row back. It depends on the row's values alone, so batches, streams and processes agree."""

import torch
from torch import Tensor

from mvdp_torch.core.buffers import Sized

FOLDS = 8
# A recording is held back in this many regions, since a row's neighbours are nearly its copies.
REGIONS = 8 * FOLDS
# In a table of few distinct rows with so many copies each, they are common outcomes and not duplicates.
COMMON, FEW_ROWS = 8, 2000


def _project(values: Tensor) -> Tensor:
    """A number (n,) for each row of standardised `values` (n, d), which differs between distinct rows."""
    direction = (torch.arange(1, values.shape[1] + 1, device=values.device).double().square() * 0.618034).sin()
    return values.double().nan_to_num(0.4321) @ direction


class Folds(Sized):
    """Cuts a projection of the rows into cells, which go to the folds in turn. So a row's duplicates share its fold.

    In a table of few distinct rows, copies are separate observations, and holding them all back would bias the rest.
    Such `replicated` cells are dealt out by their position instead.
    """

    cuts: Tensor
    replicated: Tensor
    centres: Tensor  # (REGIONS, d) for a recording, whose cells are the regions around them
    groups: Tensor  # the rising keys of the groups, if they are held back whole
    copies: Tensor  # (), the mean weight of a distinct row that is not replicated; at least 1

    def __init__(self) -> None:
        super().__init__(buffers="cuts replicated centres groups copies")

    def fit(self, x: Tensor, y: Tensor, weight: Tensor, recording: bool, num_rows: int, groups: Tensor) -> None:
        """From distinct, shuffled, standardised rows, whose `weight` (n,) counts their copies among `num_rows`.

        The groups in the first column of `groups` (n, ·), if it has one and they are enough, are held back whole.
        """
        groups = groups[~groups.isnan()].unique()
        self.assign(groups=groups[: len(groups) * (len(groups) >= FOLDS)])
        keys, order = _project(torch.cat([x, y], 1)).sort()
        _, owner, outcomes = _project(x).unique(return_inverse=True, return_counts=True)
        replicated = ((weight > 1.5) & (outcomes[owner] > 1)) | (len(x) <= min(num_rows / COMMON, FEW_ROWS))
        self.assign(cuts=(keys[1:] + keys[:-1]) / 2, replicated=replicated[order].long())
        copies = weight[~replicated].mean().nan_to_num(1.0).clamp_min(1)
        self.assign(centres=x[: REGIONS * recording].nan_to_num(0.0), copies=copies)

    def forward(self, x: Tensor, y: Tensor, groups: Tensor) -> Tensor:
        """A ticket (n,) for each standardised row, which only its duplicates share. Modulo `FOLDS`, it is the fold."""
        position = torch.arange(len(x), device=x.device)
        if len(self.centres):
            return torch.cdist(x.nan_to_num(0.0), self.centres).argmin(1) + FOLDS * position
        cell = torch.searchsorted(self.cuts.double(), _project(torch.cat([x, y], 1)))
        ticket = cell + self.replicated[cell] * position
        if not len(self.groups):
            return ticket
        group = torch.searchsorted(self.groups, groups[:, 0].contiguous()).where(~groups[:, 0].isnan(), ticket)
        return group % FOLDS + FOLDS * ticket


def by_fold(fold: Tensor) -> tuple[Tensor, Tensor]:
    """The rows (FOLDS, m) of each fold, padded with row 0, and which entries are not padding."""
    counts = fold.bincount(minlength=FOLDS)
    used = torch.arange(int(counts.max()), device=fold.device) < counts[:, None]
    return torch.zeros_like(used, dtype=torch.long).masked_scatter(used, fold.argsort(stable=True)), used
