"""Matrix-normal regressions that share one inverse-Wishart covariance."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mvdp_torch.core.linalg import (
    cholesky,
    diagonal,
    invert_tril,
    log_det,
    raw_from_tril,
    tril_from_raw,
    wishart_digamma,
    wishart_lgamma,
)
from mvdp_torch.posteriors.base import MAX_HALVINGS


def inverse_wishart_kl(scale_tril: Tensor, df: Tensor, prior_tril: Tensor, prior_df: Tensor) -> Tensor:
    size = scale_tril.shape[-1]
    trace = torch.linalg.solve_triangular(scale_tril, prior_tril, upper=False).square().sum((-2, -1))
    return (
        df / 2 * (trace - size)
        + prior_df / 2 * (log_det(scale_tril) - log_det(prior_tril))
        + (df - prior_df) / 2 * wishart_digamma(df, size)
        + wishart_lgamma(prior_df, size)
        - wishart_lgamma(df, size)
    )


class Regressions(NamedTuple):
    """B_j | Σ ~ MN(loc_j, V_j⁻¹, Σ) for T components of N features and m outputs, with Σ ~ IW(S, df)."""

    loc: Tensor  # (T, N, m)
    precision_tril: Tensor  # (T, N, N), chol V
    scale_tril: Tensor  # (m, m), chol S
    df: Tensor  # ()

    def whiten(self, features: Tensor) -> Tensor:
        """(T, N, n), whose columns' products are EᵀV_j⁻¹E for `features` E (n, N)."""
        return torch.linalg.solve_triangular(self.precision_tril, features.T, upper=False)

    def noise_root(self) -> Tensor:
        """R (m, m) such that E Σ⁻¹ = R Rᵀ."""
        return invert_tril(self.scale_tril).T * self.df.sqrt()

    def coefficient_squares(self) -> Tensor:
        """Σ_j E[b Σ⁻¹ bᵀ] for each row b of B_j, (N,)."""
        variances = invert_tril(self.precision_tril).square().sum((0, 1))
        return (self.loc @ self.noise_root()).square().sum((0, 2)) + self.loc.shape[-1] * variances


class SharedNoiseBlock(nn.Module):
    """`Regressions` as parameters. The prior of Σ is IW(I + 11ᵀ/m, m + 1) unless one is given."""

    prior_scale: Tensor
    prior_df: Tensor

    def __init__(
        self, components: int, features: int, outputs: int, scale: Tensor | None = None, df: float | None = None
    ) -> None:
        super().__init__()
        self.outputs = outputs
        scale = torch.eye(outputs, dtype=torch.float64) + 1 / outputs if scale is None else scale
        self.register_buffer("prior_scale", scale)
        self.register_buffer("prior_df", torch.tensor(outputs + 1 if df is None else df, dtype=torch.float64))
        self.loc = nn.Parameter(torch.zeros(components, features, outputs, dtype=torch.float64))
        self.raw_precision = nn.Parameter(torch.zeros(components, features, features, dtype=torch.float64))
        self.raw_scale = nn.Parameter(torch.zeros(outputs, outputs, dtype=torch.float64))
        self.raw_count = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def noise(self) -> tuple[Tensor, Tensor]:
        """chol S (m, m) and df."""
        df = self.prior_df + self.raw_count.exp()
        return tril_from_raw(self.raw_scale) * df.sqrt(), df

    def leverage(self, features: Tensor) -> Tensor:
        """eᵀV_j⁻¹e (n, T) for `features` (n, N). It never forms chol V, which costs more than solving for a row."""
        scaled = features.T / diagonal(self.raw_precision).exp().unsqueeze(-1)
        whitened = torch.linalg.solve_triangular(self.raw_precision, scaled, upper=False, unitriangular=True)
        return whitened.square().sum(1).T

    def distribution(self) -> Regressions:
        return Regressions(self.loc, tril_from_raw(self.raw_precision), *self.noise())

    @torch.no_grad()
    def assign(self, value: Regressions) -> None:
        self.loc.copy_(value.loc)
        self.raw_precision.copy_(raw_from_tril(value.precision_tril))
        self.raw_scale.copy_(raw_from_tril(value.scale_tril / value.df.sqrt()))
        self.raw_count.copy_((value.df - self.prior_df).log())

    def kl(self, mean_precision: Tensor, mean_log_variance: Tensor) -> Tensor:
        """Against the prior B_j | Σ ~ MN(0, diag ω, Σ), given E[1/ω] and E[log ω], each (N,)."""
        value = self.distribution()
        volume = (log_det(value.precision_tril) + (mean_log_variance - 1).sum()).sum()
        coefficients = (self.outputs * volume + mean_precision @ value.coefficient_squares()) / 2
        return coefficients + inverse_wishart_kl(value.scale_tril, value.df, cholesky(self.prior_scale), self.prior_df)

    @torch.no_grad()
    def update(self, precision: Tensor, cross: Tensor, outer: Tensor, count: Tensor, step_size: float | None) -> None:
        """Step to the natural parameters V (T, N, N) and V loc (T, N, m), given Σ y yᵀ (m, m) over `count` rows."""
        target = [precision, cross, self.prior_scale + outer, self.prior_df + count]
        if step_size is None:
            tril = cholesky(precision)
            half = torch.linalg.solve_triangular(tril, cross, upper=False)
            self._assign_factors(tril, half, cholesky(target[2] - (half.mT @ half).sum(0)), target[3])
            return
        now = self.distribution()
        half = now.precision_tril.mT @ now.loc
        second = now.scale_tril @ now.scale_tril.T + (half.mT @ half).sum(0)
        current = [now.precision_tril @ now.precision_tril.mT, now.precision_tril @ half, second, now.df]
        # The components are tied through S, so they all take the same step.
        for halvings in range(MAX_HALVINGS):
            stepped = [torch.lerp(old, new, step_size / 2**halvings) for old, new in zip(current, target, strict=True)]
            tril, failed = torch.linalg.cholesky_ex(stepped[0])
            if failed.any():
                continue
            half = torch.linalg.solve_triangular(tril, stepped[1], upper=False)
            scale_tril, failed = torch.linalg.cholesky_ex(stepped[2] - (half.mT @ half).sum(0))
            if not failed and stepped[3] > self.prior_df:
                self._assign_factors(tril, half, scale_tril, stepped[3])
                return

    def _assign_factors(self, tril: Tensor, half: Tensor, scale_tril: Tensor, df: Tensor) -> None:
        self.assign(Regressions(torch.linalg.solve_triangular(tril.mT, half, upper=True), tril, scale_tril, df))
