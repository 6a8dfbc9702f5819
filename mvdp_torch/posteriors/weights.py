"""Variational factors for a mixture's weights. Components beyond the first `size` stay at the prior."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from mvdp_torch.posteriors.base import positive_step


def _log_beta(concentration: Tensor) -> Tensor:
    return concentration.lgamma().sum(-1) - concentration.sum(-1).lgamma()


def _expected_log(concentration: Tensor) -> Tensor:
    return concentration.digamma() - concentration.sum(-1, keepdim=True).digamma()


class Weights(nn.Module, ABC):
    """Weights built from Dirichlet variables, whose parameters are `raw.exp()`."""

    raw: nn.Parameter

    def __init__(self, capacity: int, concentration: float) -> None:
        super().__init__()
        self.capacity, self.concentration = capacity, concentration

    @abstractmethod
    def optimum(self, counts: Tensor) -> Tensor:
        """The parameters that are optimal for expected `counts` (K,)."""

    @abstractmethod
    def expected_log(self, value: Tensor) -> Tensor:
        """E log π (K,) under the parameters `value`."""

    @abstractmethod
    def log_mean(self, size: int) -> Tensor:
        """log E π (size + 1,); the last entry is the mass of all the unused components."""

    def _dirichlets(self, value: Tensor) -> Tensor:
        return value

    def value(self, size: int) -> Tensor:
        return self.raw[:size].exp()

    def counts(self, size: int) -> Tensor:
        """The expected counts (size,) that the parameters stand for."""
        value = self.value(size).detach()
        return (value - self.optimum(value.new_zeros(size))).reshape(size, -1)[:, 0].clamp_min(0)

    def kl(self, size: int) -> Tensor:
        value = self._dirichlets(self.value(size))
        prior = self._dirichlets(self.optimum(value.new_zeros(size)))
        return (_log_beta(prior) - _log_beta(value) + ((value - prior) * _expected_log(value)).sum(-1)).sum()

    def log_evidence(self, counts: Tensor) -> Tensor:
        """The weights' share of the ELBO at their optimum for `counts` (K,)."""
        value, prior = self.optimum(counts), self.optimum(torch.zeros_like(counts))
        return (_log_beta(self._dirichlets(value)) - _log_beta(self._dirichlets(prior))).sum()

    @torch.no_grad()
    def update(self, counts: Tensor, step_size: float | None = None) -> None:
        size = len(counts)
        self.raw[:size] = positive_step(self.value(size), self.optimum(counts), step_size).log()


class StickBreaking(Weights):
    """q(v_k) = Beta, with π_k = v_k Π_{j<k} (1 - v_j) and the prior Beta(1, concentration)."""

    def __init__(self, capacity: int, concentration: float) -> None:
        super().__init__(capacity, concentration)
        self.raw = nn.Parameter(torch.zeros(capacity, 2, dtype=torch.float64))

    def optimum(self, counts: Tensor) -> Tensor:
        later = counts.flip(0).cumsum(0).flip(0) - counts
        return torch.stack([1 + counts, self.concentration + later], -1)

    def expected_log(self, value: Tensor) -> Tensor:
        taken, left = _expected_log(value).unbind(-1)
        return taken + left.cumsum(0) - left

    def log_mean(self, size: int) -> Tensor:
        taken, left = self.raw[:size].log_softmax(-1).unbind(-1)
        return torch.cat([taken + left.cumsum(0) - left, left.sum()[None]])


class FiniteDirichlet(Weights):
    """q(π) = Dirichlet, with the symmetric prior concentration / capacity."""

    def __init__(self, capacity: int, concentration: float) -> None:
        super().__init__(capacity, concentration)
        self.raw = nn.Parameter(torch.zeros(capacity, dtype=torch.float64))

    def _unused_mass(self, value: Tensor) -> Tensor:
        return value.new_full((1,), self.concentration * (1 - len(value) / self.capacity))

    def _dirichlets(self, value: Tensor) -> Tensor:
        return value if len(value) == self.capacity else torch.cat([value, self._unused_mass(value)])

    def optimum(self, counts: Tensor) -> Tensor:
        return counts + self.concentration / self.capacity

    def expected_log(self, value: Tensor) -> Tensor:
        return _expected_log(self._dirichlets(value))[: len(value)]

    def log_mean(self, size: int) -> Tensor:
        raw = self.raw[:size]
        return torch.cat([raw, self._unused_mass(raw).log()]).log_softmax(0)


WEIGHTS: dict[str, type[Weights]] = {"stick_breaking": StickBreaking, "dirichlet": FiniteDirichlet}
