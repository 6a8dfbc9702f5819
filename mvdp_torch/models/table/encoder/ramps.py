"""Columns as a network's features: a softly clipped copy, ramps between quantiles, and a mark where one is missing.

The ramps are a piecewise-linear encoding: each rises between two neighbouring quantiles, and is flat elsewhere.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.scaling import Standardizer

# The number of ramps a column grows with the square root of the rows. In a wide table the columns share ALL_RAMPS, but
# each keeps at least FEW_RAMPS.
MIN_RAMPS, RAMPS_PER_ROOT_ROW = 12, 0.45
FEW_RAMPS, ALL_RAMPS = 6, 400
# A column with at most this many values may be a category. It needs its ramps, so they escape the ramps' penalty.
FEW_VALUES = 8
# Standardised values level off at this many standard deviations. Stored networks were trained on that, so it is fixed.
CLIP = 6.0
# A 0/1 column keeps the height of its step, since a rare level would be huge if it were standardised.
STEP_HEIGHT = 2.0
# The most rows from which scalings, ramps and the encoder's start are computed.
SAMPLE_ROWS = 10_000


class Ramps(NamedTuple):
    """Feature f is (clamp(cell[column], low, high) - centre) * slope, or 0 where the cell is missing. All are (F,).

    The cells of a row are its d standardised inputs, and then d marks that say which are missing.
    """

    column: Tensor
    low: Tensor
    high: Tensor
    centre: Tensor
    slope: Tensor
    is_ramp: Tensor

    @classmethod
    def of(cls, cells: Tensor) -> "Ramps":
        """From the `cells` (n, 2d) of at most `SAMPLE_ROWS` training rows."""
        ramps = max(round(len(cells) ** 0.5 * RAMPS_PER_ROOT_ROW), MIN_RAMPS)
        ramps = min(ramps, max(FEW_RAMPS, 2 * ALL_RAMPS // cells.shape[1]))
        parts = [cells.new_zeros(6, 0)]
        for index in (cells.nan_to_num(-CLIP).amax(0) > cells.nan_to_num(CLIP).amin(0)).nonzero()[:, 0].tolist():
            values = cells[:, index][~cells[:, index].isnan()].sort().values
            knots = values.unique_consecutive()
            if len(knots) == 2:
                parts.append(cells.new_tensor([[index, *knots, 0, STEP_HEIGHT / knots.diff(), 0]]).T)
                continue
            is_ramp = len(knots) > FEW_VALUES
            if len(knots) > 2 * max(ramps, MIN_RAMPS) + 1:
                ranks = torch.linspace(0, len(values) - 1, ramps + 1, device=cells.device).round().long()
                knots = values[ranks].unique_consecutive()
            ones, height = torch.ones_like(knots[1:]), (MIN_RAMPS / max(len(knots) - 1, 4)) ** 0.5
            parts.append(cells.new_tensor([[index, -CLIP, CLIP, 0, 1, 0]]).T)
            parts.append(
                torch.stack([index * ones, knots[:-1], knots[1:], 0 * ones, height / knots.diff(), ones * is_ramp])
            )
        column, low, high, _, slope, is_ramp = torch.cat(parts, 1)
        # In chunks, since there are a dozen features to a cell.
        chunks = zip(*(part.split(256) for part in (column.long(), low, high)), strict=True)
        centre = torch.cat([cells[:, indices].clamp(least, most).nanmean(0) for indices, least, most in chunks])
        return cls(column.long(), low, high, centre, slope, is_ramp.long())

    def take(self, index: Tensor) -> "Ramps":
        return Ramps._make(part[index] for part in self)

    def __call__(self, cells: Tensor) -> Tensor:
        """The features (F, n) of `cells` (n, 2d)."""
        values = cells.T.contiguous().index_select(0, self.column).clamp(self.low[:, None], self.high[:, None])
        return ((values - self.centre[:, None]) * self.slope[:, None]).nan_to_num(0.0)


def cells_of(standardised: Tensor) -> Tensor:
    """The cells (n, 2d) of standardised inputs (n, d)."""
    gaps = standardised.isnan()
    # No NaN enters the arithmetic, since it would come out in the gradients.
    values = standardised.masked_fill(gaps, 0.0)
    clipped = values * (1 + (values / CLIP).square()).rsqrt()
    return torch.cat([clipped.masked_fill(gaps, torch.nan), gaps.to(values.dtype)], 1)


def fitted_scaler(values: Tensor, weight: Tensor) -> Standardizer:
    """A scaler of `values` (n, d), which may have columns with no value."""
    scaler, stride = Standardizer(values.shape[1]).to(values), -(-len(values) // SAMPLE_ROWS)
    values, weight = values[::stride], weight[::stride]
    scaler.fit(values.masked_fill(values.isnan().all(0), 0.0), weight)
    return scaler


def standardised(values: Tensor, weight: Tensor) -> Tensor:
    """`values` (n, d) under their own `fitted_scaler`."""
    return fitted_scaler(values, weight)(values)


def z_scores(values: Tensor) -> Tensor:
    """The columns of `values` (n, d), which may hold NaN, with mean 0 and variance 1. Outliers count in full."""
    centred = values - values.nanmean(0)
    return centred / (centred.square().nanmean(0).sqrt() + 1e-12)
