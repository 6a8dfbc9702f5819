"""The distribution of a set of equally likely points."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from mvdp_torch.distributions.base import as_tensor_like, broadcast_shape
from mvdp_torch.errors import InputError


class Particles(Distribution):
    """Weight 1/k on each of `particles` (..., k, o). When o is 1, values may leave out their last dimension."""

    arg_constraints = {"particles": constraints.real}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, particles: Tensor) -> None:
        self.particles = particles
        super().__init__(particles.shape[:-2], particles.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.particles.mean(-2)

    @property
    def variance(self) -> Tensor:
        return (self.particles - self.mean.unsqueeze(-2)).square().mean(-2)

    def log_prob(self, value: Any) -> Tensor:
        raise InputError("Particles have no density; take log_prob from the model without its adjustment.")

    def cdf(self, value: Any) -> Tensor:
        """Each output's share (..., o) of particles that are at most `value`, a number or (..., o)."""
        value = self._per_output(value)
        if value.isnan().any():
            raise InputError("The value contains NaN; drop or fill those rows.")
        return (self.particles <= value.unsqueeze(-2)).sum(-2).to(self.particles) / self.particles.shape[-2]

    def icdf(self, value: Any) -> Tensor:
        """Each output's smallest particle (..., o) whose cdf reaches `value`, a number or (..., o)."""
        p, count = self._per_output(value), self.particles.shape[-2]
        if not ((p >= 0) & (p <= 1)).all():
            raise InputError("A probability is NaN or outside [0, 1]; pass 0.95, say, for the 95% quantile.")
        # The slack keeps a product such as 0.07 × 100 from rounding up to the next particle.
        ranks = (p * count * (1 - 1e-7)).ceil().long().clamp_min(1) - 1
        return self._sorted.expand(*p.shape[:-1], count, -1).gather(-2, ranks.unsqueeze(-2)).squeeze(-2)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.draw(sample_shape)

    @torch.no_grad()
    def draw(self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None) -> Tensor:
        """Like `sample`, (*sample_shape, ..., o), but a `generator` leaves the global random state alone."""
        shape, (count, outputs) = (*sample_shape, *self.batch_shape), self.particles.shape[-2:]
        chosen = torch.randint(count, (*shape, 1, 1), generator=generator, device=self.particles.device)
        return self.particles.expand(*shape, count, outputs).gather(-2, chosen.expand(*shape, 1, outputs)).squeeze(-2)

    @cached_property
    def _sorted(self) -> Tensor:
        return self.particles.sort(-2).values

    def _per_output(self, value: Any) -> Tensor:
        value = as_tensor_like(value, self.particles)
        if self.event_shape[0] == 1 and (value.shape[-1:] != (1,) or value.shape == self.batch_shape):
            value = value.unsqueeze(-1)
        shape = self.batch_shape + self.event_shape
        return value.expand(broadcast_shape("The value and the distribution", value.shape, shape))
