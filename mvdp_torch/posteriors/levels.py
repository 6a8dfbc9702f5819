"""Categorical columns in a mixture: each component has a Dirichlet posterior over each column's levels."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mvdp_torch.posteriors.base import positive_step


class LevelsFactor(nn.Module):
    """q(θ) for up to `capacity` components, over the L levels of columns that have these `sizes`.

    Its values are concentrations (K, L), and its statistics the levels' counts. The methods are `MNIWFactor`'s.
    """

    prior: Tensor  # (L,)
    same_column: Tensor  # (L, L)

    def __init__(self, capacity: int, sizes: Sequence[int]) -> None:
        super().__init__()
        same_column = torch.block_diag(*(torch.ones(size, size, dtype=torch.float64) for size in sizes))
        self.register_buffer("same_column", same_column, persistent=False)
        self.register_buffer("prior", torch.ones(sum(sizes), dtype=torch.float64))
        self.log_concentration = nn.Parameter(torch.zeros(capacity, sum(sizes), dtype=torch.float64))

    def centre_prior(self, counts: Tensor) -> None:
        """On the shares of these `counts` (L,), with the weight of one row for each level."""
        self.prior.copy_(self.probabilities(counts + 0.5) * self.same_column.sum(0))

    def probabilities(self, value: Tensor) -> Tensor:
        return value / (value @ self.same_column)

    def distribution(self, size: int) -> Tensor:
        return self.log_concentration[:size].exp()

    def optimum(self, moments: Tensor) -> Tensor:
        return self.prior + moments.clamp_min(0)

    @torch.no_grad()
    def update(self, moments: Tensor, step_size: float | None = None) -> None:
        target = self.optimum(moments) if step_size is None else self.prior + moments
        self.log_concentration[: len(moments)] = positive_step(self.distribution(len(moments)), target, step_size).log()

    def quadratic_form(self, value: Tensor) -> Tensor:
        """E log θ (K, L), the coefficients of the levels' marks in the expected log density."""
        return value.digamma() - (value @ self.same_column).digamma()

    @torch.no_grad()
    def moments(self, size: int) -> Tensor:
        return self.distribution(size) - self.prior

    def _log_normalizer(self, value: Tensor) -> Tensor:
        return (value.lgamma() - (value @ self.same_column).lgamma() / self.same_column.sum(0)).sum(-1)

    def log_evidence(self, value: Tensor) -> Tensor:
        return self._log_normalizer(value) - self._log_normalizer(self.prior)

    def kl(self, size: int) -> Tensor:
        value = self.distribution(size)
        return ((value - self.prior) * self.quadratic_form(value)).sum() - self.log_evidence(value).sum()
