"""A matrix-normal inverse-Wishart variational factor for each component of a mixture."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from mvdp_torch.core.buffers import accept_old_names
from mvdp_torch.core.linalg import cholesky, diagonal, raw_from_tril, tril_from_raw
from mvdp_torch.posteriors.base import along_first, feasible_step
from mvdp_torch.posteriors.mniw import MNIW
from mvdp_torch.posteriors.mniw_prior import MNIWPrior

# Sums of squares resolve no variance below this share of a value's square, so that is a floor too.
ROUNDING = 1e-14


class MNIWFactor(nn.Module):
    """q(B, Σ) for up to `capacity` components of `groups` independent regressions of v (o) on u (i), where u₀ = 1.

    With i = 1 it is the normal-inverse-Wishart; with groups of o = 1, a diagonal covariance. Each v is treated as if
    noise of the variance `variance_floor` (G, o) had been added. That keeps discrete and collinear columns from
    collapsing Σ, and leaves the updates exact.
    """

    variance_floor: Tensor

    def __init__(
        self, capacity: int, groups: int, inputs: int, outputs: int, prior: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__()
        self.inputs, self.outputs = inputs, outputs
        self.prior = MNIWPrior(groups, inputs, outputs, prior)
        self.loc = nn.Parameter(torch.zeros(capacity, groups, inputs, outputs, dtype=torch.float64))
        self.raw_precision = nn.Parameter(torch.zeros(capacity, groups, inputs, inputs, dtype=torch.float64))
        self.raw_scale = nn.Parameter(torch.zeros(capacity, groups, outputs, outputs, dtype=torch.float64))
        self.raw_df = nn.Parameter(torch.zeros(capacity, groups, dtype=torch.float64))
        self.register_buffer("variance_floor", torch.zeros(groups, outputs, dtype=torch.float64))
        accept_old_names(self, blur="variance_floor")

    def df(self, size: int) -> Tensor:
        return self.raw_df[:size].exp() + (self.outputs + 1)

    def distribution(self, size: int) -> MNIW:
        """The first `size` components, of batch shape (size, G)."""
        df = self.df(size)
        # raw_scale stands for P / ν, so that a gradient step on ν leaves the noise level alone.
        scale_tril = tril_from_raw(self.raw_scale[:size]) * df.sqrt()[..., None, None]
        return MNIW.of(self.loc[:size], tril_from_raw(self.raw_precision[:size]), scale_tril, df)

    @torch.no_grad()
    def assign(self, value: MNIW) -> None:
        size = len(value.df)
        self.loc[:size] = value.loc
        self.raw_precision[:size] = raw_from_tril(value.precision_tril)
        self.raw_scale[:size] = raw_from_tril(value.scale_tril / value.df.sqrt()[..., None, None])
        self.raw_df[:size] = (value.df - (self.outputs + 1)).log()

    def natural_optimum(self, moments: Tensor, counts: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The Gram matrix and ν that are optimal for Σ r [u, v][u, v]ᵀ, (K, G, i + o, i + o).

        The `counts` (K, G) that ν gains are Σ r, unless they are given.
        """
        prior, counts = self.prior, moments[..., 0, 0] if counts is None else counts
        gram = prior.gram + moments
        diagonal(gram)[..., 1:] += ROUNDING * diagonal(moments)[..., 1:]
        diagonal(gram)[..., self.inputs :] += counts[..., None] * self.variance_floor
        return gram, prior.df + counts

    def optimum(self, moments: Tensor, counts: Tensor | None = None) -> MNIW:
        gram, df = self.natural_optimum(moments, counts)
        return MNIW(cholesky(gram), df, self.inputs)

    @torch.no_grad()
    def update(self, moments: Tensor, step_size: float | None = None, counts: Tensor | None = None) -> None:
        """A natural-gradient step; without a `step_size`, the M-step."""
        if step_size is None:
            self.assign(self.optimum(moments, counts))
            return
        target_gram, target_df = self.natural_optimum(moments, counts)
        current = self.distribution(len(moments))
        gram, stepped = current.gram, current

        def is_valid(steps: Tensor) -> Tensor:
            nonlocal stepped
            tril, info = torch.linalg.cholesky_ex(torch.lerp(gram, target_gram, along_first(steps, gram)))
            df = torch.lerp(current.df, target_df, steps[:, None])
            valid = ((info == 0) & (df > self.outputs + 1)).all(1)
            tril = torch.where(along_first(valid, tril), tril, current.gram_tril)
            stepped = MNIW(tril, torch.where(valid[:, None], df, current.df), self.inputs)
            return valid

        feasible_step(step_size, gram, is_valid)
        self.assign(stepped)

    def quadratic_form(self, value: MNIW) -> Tensor:
        """A (K, G, i + o, i + o) such that the expected log density of z = [u, v], with the floor's noise, is zᵀAz."""
        form, constant = value.expected_log_density()
        corner = constant + (diagonal(form)[..., self.inputs :] * self.variance_floor).sum(-1)
        return form + torch.diag_embed(torch.cat([corner[..., None], ROUNDING * diagonal(form)[..., 1:]], -1))

    @torch.no_grad()
    def moments(self, size: int) -> Tensor:
        """The sums (size, G, i + o, i + o) for which the parameters are optimal: the inverse of `natural_optimum`."""
        moments = self.distribution(size).gram - self.prior.gram
        diagonal(moments)[..., self.inputs :] -= moments[..., :1, 0] * self.variance_floor
        diagonal(moments)[..., 1:] /= 1 + ROUNDING
        return moments

    def kl(self, size: int) -> Tensor:
        return self.distribution(size).kl(self.prior.distribution()).sum()

    def log_evidence(self, value: MNIW) -> Tensor:
        """Each component's share (K,) of the ELBO, for a `value` that `optimum` gave."""
        return (value.log_normalizer() - self.prior.distribution().log_normalizer()).sum(-1)
