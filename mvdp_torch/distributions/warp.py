"""Monotone maps between the real line, where the experts live, and a target's support."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.tracing import softplus

SUPPORTS = ("real", "positive", "nonnegative", "count", "unit", "bounded")


class Warp(NamedTuple):
    """How one target y comes from a latent z: y = observe(bend(z)).

    `bend` is exponential within about `softness` of `low` or `high`, and the identity far from both. So z has y's
    units, and a Student-t in z keeps its mean, which it would lose in log y. `observe` rounds a count, and moves what
    lies beyond one of the `bounds` onto it. A bound thus has a mass if `bend`'s limit lies beyond it.

    Attributes:
        support: One of `SUPPORTS`.
        low, high: The limits of `bend`.
        softness: The width of the bends.
        strict: Whether a value outside the support is impossible, rather than just very unlikely.
        least, greatest: The bounds, where they are not those of the support's name. "bounded" has none of its own.
    """

    support: str = "real"
    low: float = -math.inf
    high: float = math.inf
    softness: float = 1.0
    strict: bool = True
    least: float | None = None
    greatest: float | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest y."""
        least, greatest = -math.inf if self.support == "real" else 0.0, 1.0 if self.support == "unit" else math.inf
        return least if self.least is None else self.least, greatest if self.greatest is None else self.greatest

    @property
    def name(self) -> str | tuple[float, float]:
        """What a user would pass as `support`."""
        return self.support if self.least is None and self.greatest is None else self.bounds

    @property
    def cuts(self) -> tuple[float, float]:
        """The bounds that `bend` does not approach, and otherwise infinities. A value at such a bound censors z."""
        least, greatest = self.bounds
        return least if self.low == -math.inf else -math.inf, greatest if self.high == math.inf else math.inf

    @property
    def has_mass(self) -> bool:
        """Whether some single value has a positive probability."""
        return self.support == "count" or self.low < self.bounds[0] or self.high > self.bounds[1]

    def bend(self, z: Tensor, softplus: Callable[[Tensor, float, float], Tensor] = softplus) -> Tensor:
        if self.low == -math.inf:
            return z if self.high == math.inf else self.high - softplus(self.high - z, 1 / self.softness, 40)
        bent = softplus(z - self.low, 1 / self.softness, 40) + self.low
        if self.high == math.inf:
            return bent
        # Each end is measured from its own limit, which keeps the digits there.
        lower = bent - softplus(z - self.high, 1 / self.softness, 40)
        upper = (
            self.high - softplus(self.high - z, 1 / self.softness, 40) + softplus(self.low - z, 1 / self.softness, 40)
        )
        return torch.where(z < (self.low + self.high) / 2, lower, upper)

    def _log_shares(self, y: Tensor) -> tuple[Tensor, Tensor]:
        below, above = ((-torch.expm1(-gap / self.softness)).log() for gap in (y - self.low, self.high - y))
        return below, above

    def unbend(self, y: Tensor) -> Tensor:
        """The inverse of `bend`, for y from `low` to `high`."""
        if self.support == "real":
            return y
        below, above = self._log_shares(y)
        return y + self.softness * (below - above)

    def log_derivative(self, y: Tensor) -> Tensor:
        """The log of `unbend`'s derivative."""
        if self.support == "real":
            return torch.zeros_like(y)
        below, above = self._log_shares(y)
        return math.log(-math.expm1((self.low - self.high) / self.softness)) - below - above

    def observe(self, bent: Tensor) -> Tensor:
        return (bent.round() if self.support == "count" else bent).clamp(*self.bounds)

    def contains(self, y: Tensor) -> Tensor:
        """Which values lie in the support."""
        inside = (y > self.low) & (y < self.high) & (y >= self.bounds[0]) & (y <= self.bounds[1])
        return inside & (y == y.round()) if self.support == "count" else inside
