"""Screening priors for conflict and weak informativity (Evans and Jang, 2011; Ong, Nott and Jasra, 2017).

**Method**

- Simulate at hyperparameters drawn uniformly within `bounds`: `num_simulations=400_000`, `seed=0`.
- Regress the statistic on them, by default with `MatrixDPRegression` by VSUGS: 4 components, α = 100, 50 kernels:
  `fit=None`, or a function from `(x, y)` to a fitted model.
- For each prior, take particles from the regression adjustment or, with `direct=True`, simulate them:
  `neighbors=1000`, `num_direct=10_000`.
- A statistic's conflict p-value is the share of particles whose density is no higher than its own.
- Draw statistics from the base prior. `check.threshold`, p_γ, is the γ quantile of their p-values under that prior,
  by direct simulation: `num_reference=2000`, `gamma=0.05`.
- If a share q of them has a p-value of at most p_γ under another prior, its degree of weak informativity is max(0, 1
  − q / p_γ).

Densities are Gaussian kernel estimates with Scott's bandwidth, leaving out each particle's own kernel. They suit a
statistic of a few dimensions, and ignore the edges of its support. P-values are multiples of 1 / `neighbors`.
Neighbours should come from a small part of the bounds, so keep `num_simulations` far above `neighbors`. The
regression is a screen: confirm a choice with `direct=True`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.core.inputs import as_matrix, as_tensor, check_counts
from mvdp_torch.errors import InputError
from mvdp_torch.evaluation.adjustment import Regression, RegressionAdjustment
from mvdp_torch.evaluation.checks import as_2d
from mvdp_torch.evaluation.conflict import conflict_p_values
from mvdp_torch.models import MatrixDPRegression

Simulator = Callable[[Tensor, torch.Generator], Any]

CHUNK_POINTS = 64
MAX_GRID_POINTS = 10**7


def _fit_matrix_dp(x: Tensor, y: Tensor) -> MatrixDPRegression:
    """The settings of the paper's section 6.1, which leaves the number of kernels open."""
    sizes = x.shape[1], y.shape[1]
    model = MatrixDPRegression(*sizes, num_basis=50, truncation=4, concentration=100.0, omega_prior=(5.0, 0.5))
    return model.partial_fit(x, y)


def as_bounds(bounds: Any) -> Tensor:
    bounds = torch.atleast_2d(as_tensor(bounds, "bounds", torch.empty(0, dtype=torch.float64)))
    if bounds.shape[1:] != (2,) or not (len(bounds) and bounds.isfinite().all() and (bounds.diff() > 0).all()):
        raise InputError("bounds must hold a finite pair [low, high], with low below high, for each hyperparameter.")
    return bounds


def regular_grid(bounds: Tensor, size: int | Sequence[int]) -> Tensor:
    sizes = list(size) if isinstance(size, Sequence) else [size] * len(bounds)
    if len(sizes) != len(bounds):
        raise InputError(f"Got {len(sizes)} grid sizes for {len(bounds)} hyperparameters; pass one, or one for each.")
    for count in sizes:
        check_counts(2, grid_size=count)
    if torch.Size(sizes).numel() > MAX_GRID_POINTS:
        raise InputError(f"A grid of {' × '.join(map(str, sizes))} points is too large; use fewer along each axis.")
    axes = [
        torch.linspace(low, high, count, dtype=bounds.dtype) for (low, high), count in zip(bounds, sizes, strict=True)
    ]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(bounds))


def as_points(values: Any, name: str, bounds: Tensor, inside: bool = True) -> Tensor:
    """Hyperparameter values as (g, h)."""
    points = as_matrix(values, name, len(bounds), bounds)
    if not len(points):
        raise InputError(f"{name} has no rows.")
    slack = 1e-6 * bounds.abs().amax(1)  # For bounds that were rounded to float32.
    if inside and ((points < bounds[:, 0] - slack) | (points > bounds[:, 1] + slack)).any():
        raise InputError(f"A value of {name} is outside the bounds, where nothing was simulated; widen the bounds.")
    return points


class PriorCheck:
    """Compares a family of priors with a base prior, from one regression of a statistic on the hyperparameters.

    Building it runs the simulations and the fit. With `direct=True`, a method simulates afresh at each value instead
    of using the regression.

    Args:
        simulator: From hyperparameters (n, h) and a `torch.Generator` to prior predictive statistics (n, s).
        bounds: The lowest and highest value of each hyperparameter, (h, 2); simulations are uniform between them.
        base: The base prior's hyperparameters, (h,).
        gamma: The p-value at which the base prior would report a conflict.
        num_simulations: How many rows the regression is fitted to.
        neighbors: How many particles stand for each prior's predictive.
        num_reference: How many statistics are drawn from the base prior, to be checked under the other priors.
        num_direct: How many simulations stand for a prior's predictive when there is no regression.
        fit: From hyperparameters and statistics to a fitted regression; by default `MatrixDPRegression` by VSUGS.
        seed: Seeds the simulator's generator.

    References:
        Ong, Nott and Jasra (2017), section 6.1.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> def simulator(scale, generator):
        ...     return (1 + scale**2).sqrt() * torch.randn(scale.shape, generator=generator)
        >>> check = mv.PriorCheck(simulator, [[0.2, 4.0]], [1.0], num_simulations=600, neighbors=100, num_direct=500)
        >>> check.weak_informativity(check.grid(5)).shape
        torch.Size([5])
    """

    def __init__(
        self,
        simulator: Simulator,
        bounds: Any,
        base: Any,
        *,
        gamma: float = 0.05,
        num_simulations: int = 400_000,
        neighbors: int = 1000,
        num_reference: int = 2000,
        num_direct: int = 10_000,
        fit: Callable[[Tensor, Tensor], Regression] | None = None,
        seed: int = 0,
    ) -> None:
        if not callable(simulator):
            raise InputError("simulator must be a function of hyperparameters (n, h) and a torch.Generator.")
        if not isinstance(gamma, float) or not 0 < gamma < 1:
            raise InputError(f"gamma must lie between 0 and 1, such as 0.05, not {gamma!r}.")
        check_counts(2, neighbors=neighbors, num_reference=num_reference, num_direct=num_direct)
        check_counts(neighbors, num_simulations=num_simulations)
        check_counts(0, seed=seed)
        self.simulator, self.bounds, self.gamma, self.num_direct = simulator, as_bounds(bounds), gamma, num_direct
        self.base = as_points(base, "base", self.bounds, inside=False)
        if len(self.base) != 1:
            raise InputError(f"base holds {len(self.base)} priors; pass one value for each hyperparameter.")
        generator = torch.Generator().manual_seed(int(seed))
        self._direct_seed = int(torch.randint(2**31, (), generator=generator))
        self.reference = self._simulate(self.base.expand(num_reference, -1), generator)
        low, high = self.bounds.T
        x = low + (high - low) * torch.rand(num_simulations, len(low), generator=generator, dtype=torch.float64)
        y = self._simulate(x, generator)
        self.adjustment = RegressionAdjustment((fit or _fit_matrix_dp)(x, y), x, y, neighbors)

    def _simulate(self, points: Tensor, generator: torch.Generator) -> Tensor:
        statistics = as_2d("The simulator's result", self.simulator(points.clone(), generator)).cpu()
        if len(statistics) != len(points):
            raise InputError(f"The simulator gave {len(statistics)} rows for {len(points)}; return one for each.")
        return statistics

    def grid(self, size: int | Sequence[int] = 100) -> Tensor:
        """Evenly spaced hyperparameters (g, h) over the bounds, `size` along each axis; the last varies fastest."""
        return regular_grid(self.bounds, size)

    def p_values(self, hyperparameters: Any, statistics: Any = None, *, direct: bool = False) -> Tensor:
        """The conflict p-values (g, m) of `statistics` (m, s) under the priors with `hyperparameters` (g, h).

        By default the statistics are `reference`, the draws from the base prior.
        """
        statistics = self.reference if statistics is None else statistics
        statistics = as_matrix(statistics, "statistics", self.reference.shape[1], self.reference)
        if not len(statistics):
            raise InputError("statistics has no rows.")
        distinct, owner = statistics.unique(dim=0, return_inverse=True)
        parts = [conflict_p_values(part, distinct) for part in self._samples(hyperparameters, direct)]
        return torch.cat(parts)[:, owner]

    @cached_property
    def threshold(self) -> float:
        """p_γ: the `gamma` quantile of the base prior's own p-values, by direct simulation."""
        return float(self.p_values(self.base, direct=True).quantile(self.gamma, interpolation="higher"))

    def weak_informativity(self, hyperparameters: Any, *, direct: bool = False) -> Tensor:
        """ζ_γ (g,): the share of the base prior's conflicts that each prior (g, h) avoids; 0 if it has no fewer."""
        if not self.threshold:
            raise InputError(f"gamma={self.gamma} is too small to resolve; raise it, or raise num_direct.")
        distinct, counts = self.reference.unique(dim=0, return_counts=True)
        shares = counts.double() / len(self.reference)
        rates = [
            (conflict_p_values(part, distinct) <= self.threshold).double() @ shares
            for part in self._samples(hyperparameters, direct)
        ]
        return (1 - torch.cat(rates) / self.threshold).clamp_min(0)

    @torch.no_grad()
    def _samples(self, hyperparameters: Any, direct: bool) -> Iterator[Tensor]:
        """Prior predictive samples (points, k, s), for a few points at a time."""
        points = as_points(hyperparameters, "hyperparameters", self.bounds, inside=not direct)
        for chunk in points.split(1 if direct else CHUNK_POINTS):
            if direct:
                # The same numbers at every point, so that a result does not depend on what was asked before.
                generator = torch.Generator().manual_seed(self._direct_seed)
                yield self._simulate(chunk.expand(self.num_direct, -1), generator)[None]
            else:
                yield self.adjustment(chunk).particles.cpu()
