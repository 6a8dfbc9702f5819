"""Normal variational factors over regression coefficients, for likelihoods that a quadratic stands in for."""

import math

import torch
from torch import Tensor, nn

from mvdp_torch.core.linalg import cholesky, diagonal, invert_tril, log_det, raw_from_tril, tril_from_raw
from mvdp_torch.posteriors.base import along_first, feasible_step


class NormalFactor(nn.Module):
    """q(a) = N(loc, K⁻¹) for up to `capacity` regressions on u (U), each with its own precision K.

    With `outputs`, a regression has that many vectors a, which share K. The prior is normal with a diagonal precision.
    Rows enter by the sums "gram", Σ c uuᵀ, and "cross", Σ c z u, of working targets z with precisions c. Methods take
    the `count` of regressions in use.
    """

    prior_loc: Tensor
    prior_precision: Tensor

    def __init__(self, capacity: int, inputs: int, *outputs: int) -> None:
        super().__init__()
        self.loc = nn.Parameter(torch.zeros(capacity, inputs, *outputs, dtype=torch.float64))
        self.raw_precision = nn.Parameter(torch.zeros(capacity, inputs, inputs, dtype=torch.float64))
        self.register_buffer("prior_loc", torch.zeros(inputs, dtype=torch.float64))
        self.register_buffer("prior_precision", torch.ones(inputs, dtype=torch.float64))

    def precision_tril(self, count: int) -> Tensor:
        return tril_from_raw(self.raw_precision[:count])

    def _columns(self, values: Tensor) -> Tensor:
        """`values` in the shape of `loc`, as (count, U, outputs)."""
        return values if self.loc.ndim == 3 else values[..., None]

    def moments(self, u: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The mean (n, count, *outputs) and the variance (n, count) of aᵀu at u (n, U)."""
        whitened = u @ invert_tril(self.precision_tril(count)).flatten(0, 1).T
        # A copy, since a natural-gradient step may change `loc` before the backward pass.
        mean = (u @ self.loc[:count].transpose(0, 1).flatten(1).clone()).unflatten(1, (count, *self.loc.shape[2:]))
        return mean, whitened.square().unflatten(1, (count, u.shape[1])).sum(2)

    @torch.no_grad()
    def update(self, gram: Tensor, cross: Tensor, step_size: float | None = None) -> None:
        """A natural-gradient step; without a `step_size`, the M-step."""
        if not (count := len(gram)):
            return
        precision = gram + self.prior_precision.diag()
        shift = self._columns(cross) + (self.prior_precision * self.prior_loc)[:, None]
        if step_size is None:
            tril = cholesky(precision)
        else:
            before = tril = self.precision_tril(count)
            current = before @ before.mT

            def is_valid(steps: Tensor) -> Tensor:
                nonlocal tril
                tril, info = torch.linalg.cholesky_ex(torch.lerp(current, precision, along_first(steps, current)))
                tril = torch.where(along_first(info == 0, tril), tril, before)
                return info == 0

            steps = feasible_step(step_size, current, is_valid)
            shift = torch.lerp(current @ self._columns(self.loc[:count]), shift, along_first(steps, shift))
        self.loc[:count] = torch.cholesky_solve(shift, tril).view(cross.shape)
        self.raw_precision[:count] = raw_from_tril(tril)

    def implied_sums(self, count: int) -> tuple[Tensor, Tensor]:
        """The gram and the cross for which the parameters are optimal."""
        precision, loc = (tril := self.precision_tril(count)) @ tril.mT, self.loc[:count]
        cross = precision @ self._columns(loc) - (self.prior_precision * self.prior_loc)[:, None]
        return precision - self.prior_precision.diag(), cross.view(loc.shape)

    def second_moments(self, count: int) -> Tensor:
        """E (a - its prior mean)², (count, U), as a mean over the outputs."""
        offsets = self._columns(self.loc[:count]) - self.prior_loc[:, None]
        return offsets.square().mean(2) + invert_tril(self.precision_tril(count)).square().sum(1)

    @torch.no_grad()
    def start(self, intercepts: Tensor, precision: float) -> None:
        """Start with these coefficients of u₀ and no slopes, and with this `precision` in every direction."""
        self.loc.zero_()[:, 0] = intercepts
        diagonal(self.raw_precision.zero_()).fill_(math.log(precision) / 2)

    def kl(self, count: int) -> Tensor:
        trace = (self.second_moments(count) * self.prior_precision - 1 - self.prior_precision.log()).sum()
        return (trace + log_det(self.precision_tril(count)).sum()) * self._columns(self.loc).shape[2] / 2
