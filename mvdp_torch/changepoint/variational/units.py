"""The units in which a new segment's prior and the β-divergence are set, taken from the recent past."""

import torch
from torch import Tensor

# Over these gaps noise counts as itself, and a series that wanders counts by how far it moves.
GAPS = (8, 16, 32)
# The median absolute difference of two standard normal values.
NORMAL_DIFFERENCE = 0.9539
MIN_RELATIVE_UNIT = 1e-13


def typical_change(history: Tensor, fallback: Tensor) -> Tensor:
    """A scale (d,) for `history` (d, ages), which may hold NaN. Neither jumps nor outliers move it much.

    It is `fallback` where there are too few values, or most are equal.
    """
    changes = [(history[..., gap:] - history[..., :-gap]).abs() for gap in GAPS]
    changes.append(torch.full_like(history[..., :1], torch.nan))
    return _above_rounding(torch.cat(changes, -1).nanmedian(-1).values / NORMAL_DIFFERENCE, history, fallback)


def first_unit(history: Tensor) -> Tensor:
    """`typical_change` with nothing earlier to fall back on."""
    middle = history.nanmedian(-1).values.nan_to_num()
    deviations = (history - middle[..., None]).abs()
    unit = _above_rounding(deviations.nanmean(-1), history, torch.where(middle == 0, 1.0, middle.abs()))
    return typical_change(history, _above_rounding(deviations.nanmedian(-1).values * 1.4826, history, unit))


def _above_rounding(estimate: Tensor, history: Tensor, fallback: Tensor) -> Tensor:
    return torch.where(estimate > history.abs().nanmedian(-1).values * MIN_RELATIVE_UNIT, estimate, fallback)
