"""Variational Bayes EM."""

from collections.abc import Callable

import torch
from torch.optim import Optimizer

from mvdp_torch.posteriors import Posterior, Statistics


class VBEM(Optimizer):
    """Coordinate ascent: the closure is the E-step over all rows, and the step is the closed-form M-step.

    Example::

        optimizer, rows = VBEM(model.posterior), model.encode(x, y)
        optimizer.step(lambda: model.statistics(rows))
    """

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior.parameters(), {})
        self.posterior = posterior

    @torch.no_grad()
    def step(self, closure: Callable[[], Statistics]) -> Statistics:  # type: ignore[override]
        """Return the closure's statistics, which are those of the parameters before the step."""
        statistics = closure()
        self.posterior.update(statistics)
        return statistics
