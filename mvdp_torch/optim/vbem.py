"""Variational Bayes EM."""

from collections.abc import Callable

import torch

from mvdp_torch.optim.base import PosteriorOptimizer
from mvdp_torch.posteriors import Posterior, Statistics


class VBEM(PosteriorOptimizer[Posterior]):
    """Coordinate ascent: the closure is the E-step over all rows, and the step is the closed-form M-step.

    Args:
        posterior: A model's `posterior`.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> from mvdp_torch.optim import VBEM
        >>> model = mv.DPGLM(2, 1, truncation=5)
        >>> model.initialize(x, y)
        >>> rows, before = model.encode(x, y), model.elbo(x, y)
        >>> statistics = VBEM(model.posterior).step(lambda: model.statistics(rows))
        >>> bool(model.elbo(x, y) > before)
        True
    """

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior, lr=1.0)

    @torch.no_grad()
    def step(self, closure: Callable[[], Statistics]) -> Statistics:  # type: ignore[override]
        """Return the closure's statistics, which are those of the parameters before the step."""
        statistics = closure()
        self.posterior.update(statistics)
        return statistics
