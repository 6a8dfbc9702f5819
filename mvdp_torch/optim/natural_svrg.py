"""Variance-reduced natural-gradient ascent on the ELBO."""

from collections.abc import Callable

import torch

from mvdp_torch.errors import InputError
from mvdp_torch.optim.anchored import AnchoredOptimizer
from mvdp_torch.optim.base import PosteriorOptimizer
from mvdp_torch.posteriors import Posterior, Statistics


class NaturalSVRG(PosteriorOptimizer[Posterior], AnchoredOptimizer):
    """λ ← λ + lr [λ₀ + s_b(λ) - s_b(anchor) + s(anchor) - λ], in natural parameters λ.

    The closure returns a minibatch's statistics s_b, scaled to all the rows, and is called twice a step. Until
    `set_anchor` is first called there is no control variate, which is stochastic variational inference.

    Args:
        posterior: A model's `posterior`.
        lr: The share of the way to the optimum that a step goes, above 0 and at most 1.

    References:
        Hoffman, Blei, Wang and Paisley (2013); Johnson and Zhang (2013).

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> from mvdp_torch.optim import NaturalSVRG
        >>> model = mv.DPGLM(2, 1, truncation=5)
        >>> model.initialize(x, y)
        >>> optimizer = NaturalSVRG(model.posterior, lr=0.3)
        >>> optimizer.set_anchor(model.statistics(model.encode(x, y)))
        >>> batch = model.encode(x[:50], y[:50])
        >>> statistics = optimizer.step(lambda: model.statistics(batch) * (200 / 50))
    """

    def __init__(self, posterior: Posterior, lr: float = 0.1) -> None:
        if not 0 < lr <= 1:
            raise InputError(f"The natural-gradient step size must be above 0 and at most 1, not {lr}.")
        super().__init__(posterior, lr)

    def set_anchor(self, statistics: Statistics) -> None:
        """Anchor at the current parameters, whose `statistics` over all the rows are given."""
        self._keep_anchor()
        self.state[self.parameters[0]]["statistics"] = dict(statistics)

    @property
    def anchor_statistics(self) -> Statistics:
        return Statistics(self.state[self.parameters[0]]["statistics"])

    @torch.no_grad()
    def estimate(self, closure: Callable[[], Statistics]) -> Statistics:
        """An unbiased estimate of all the rows' statistics, which is exact at the anchor."""
        statistics = closure()
        if not self.has_anchor:
            return statistics
        with self.at_anchor():
            return statistics - closure() + self.anchor_statistics

    @torch.no_grad()
    def step(self, closure: Callable[[], Statistics]) -> Statistics:  # type: ignore[override]
        statistics = self.estimate(closure)
        self.posterior.update(statistics, self.param_groups[0]["lr"])
        return statistics
