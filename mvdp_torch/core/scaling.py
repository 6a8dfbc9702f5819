"""Standardisation, which lets one set of priors serve data in any units."""

import torch
from torch import Tensor, nn

from mvdp_torch.core.tracing import holds
from mvdp_torch.errors import InputError

# Values this many central (1% to 99%) ranges beyond that range do not move the centre or the scale.
OUTLIER_RANGES = 3.0
# A query beyond this many standard deviations is answered as if it were there, since its squares could overflow.
MAX_DEVIATIONS = 1e50


class Standardizer(nn.Module):
    """Centres and scales `features` columns, unmoved by a few gross outliers."""

    loc: Tensor
    scale: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("loc", torch.zeros(features, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(features, dtype=torch.float64))

    @torch.no_grad()
    def fit(self, values: Tensor, weight: Tensor) -> None:
        """From `values` (n, features), which may hold NaN, with positive `weight` (n,)."""
        for index, cells in enumerate(values.T):
            present = ~cells.isnan()
            if not present.any():
                raise InputError(f"Column {index} (counting from 0) has no values; leave it out.")
            column, share = cells[present], weight[present] / weight[present].sum()
            ordered, order = column.sort()
            ranks = torch.searchsorted(share[order].cumsum(0), share.new_tensor([0.01 + 1e-9, 0.5, 0.99 - 1e-9]))
            low, middle, high = ordered[ranks.clamp_max(len(column) - 1)]
            if high > low:
                column = column.clamp(low - OUTLIER_RANGES * (high - low), high + OUTLIER_RANGES * (high - low))
            # Working from the median keeps the digits of data with a large offset.
            offset = share @ (column - middle)
            scale = (share @ (column - middle - offset).square()).sqrt()
            if not scale.isfinite():
                raise InputError(f"Column {index} holds values too large to square; rescale it.")
            self.loc[index] = middle + offset
            self.scale[index] = scale if scale > 1e-15 * middle.abs() else (middle.abs() or 1.0)

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.loc) / self.scale

    def impute(self, values: Tensor) -> Tensor:
        """`values` with each NaN replaced by its column's centre."""
        return torch.where(values.isnan(), self.loc, values) if holds(values.detach().sum().isnan(), True) else values

    def query(self, values: Tensor, degree: int = 1) -> Tensor:
        """Standardise `values` to predict at, whose powers up to `degree` will be squared."""
        limit = min(MAX_DEVIATIONS, torch.finfo(self.loc.dtype).max ** 0.25) ** (1 / degree)
        return self(values).clamp(-limit, limit)

    def restore(self, values: Tensor) -> Tensor:
        return torch.addcmul(self.loc, values, self.scale)

    def log_jacobian(self) -> Tensor:
        """What to add to a standardised log density to get one in the user's units."""
        return -self.scale.log().sum()


def evenly_spread(numbers: Tensor) -> Tensor:
    """For consecutive whole `numbers`, values that cover [0, 1) evenly: the golden-ratio sequence. It needs no seed."""
    return numbers * 0.6180339887 % 1


def rounding_variance(values: Tensor) -> Tensor:
    """For each column of `values` (n, d), step² / 12 if it looks rounded to a step, and otherwise 0."""
    variances = values.new_zeros(values.shape[1])
    for index, cells in enumerate(values.T):
        column = cells[~cells.isnan()]
        levels = column.unique()
        if 1 < len(levels) <= len(column) / 2:
            variances[index] = levels.diff().median().square() / 12
    return variances
