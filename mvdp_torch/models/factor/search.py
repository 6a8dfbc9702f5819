"""Deleting components and factors from a mixture of factor analysers."""

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

from mvdp_torch.models.factor.loadings import ACTIVE_SIGNAL, RELEVANCE_RANGE
from mvdp_torch.models.factor.posterior import LatentFactorPosterior
from mvdp_torch.optim.em import run_em
from mvdp_torch.posteriors.base import Statistics

TRIAL_ITERATIONS, TRIAL_FAILURES = 6, 2
# The nats about y that deleting a factor may cost.
FACTOR_SLACK = 3.0


class Trial(NamedTuple):
    elbo: float
    drift: float  # what the last iteration gained
    about_y: float  # the ELBO's share that is about y given x


class FactorSearch:
    """`statistics` makes a pass under the current parameters, and `of_inputs` one that sees only x."""

    def __init__(
        self,
        posterior: LatentFactorPosterior,
        statistics: Callable[[], Statistics],
        of_inputs: Callable[[], Statistics],
    ) -> None:
        self.posterior, self.statistics, self.of_inputs = posterior, statistics, of_inputs
        counts = posterior.weights.counts(posterior.size)
        posterior.keep(counts.argsort(descending=True, stable=True)[: max(1, int((counts >= 0.5).sum()))])
        self.best = self._iterate()

    def _iterate(self) -> Trial:
        posterior = self.posterior
        statistics, (*_, before, elbo) = run_em(posterior, self.statistics, TRIAL_ITERATIONS - 1)
        conditional = self.of_inputs()["log_likelihood"]
        about_y = statistics["log_likelihood"] - conditional - posterior.outputs.kl(posterior.size)
        return Trial(elbo, elbo - before, float(about_y))

    def _attempt(self, move: Callable[[], None], slack: float) -> bool:
        """Keep `move` if a few iterations then end above where as many would have without it.

        The share about y may fall by `slack`.
        """
        saved, best = copy.deepcopy(self.posterior.state_dict()), self.best
        move()
        outcome = self._iterate()
        rose = outcome.elbo > best.elbo + TRIAL_ITERATIONS * max(best.drift, 0)
        if rose and outcome.about_y > best.about_y - slack:
            self.best = outcome._replace(drift=best.drift)
            return True
        self.posterior.load_state_dict(saved)
        return False

    def delete_components(self) -> None:
        """The smallest first. The ELBO alone would trade components that y needs for a shorter description of x."""
        posterior, failures = self.posterior, 0
        while failures < min(TRIAL_FAILURES, posterior.size - 1):
            order = posterior.weights.counts(posterior.size).argsort(descending=True)
            kept = self._attempt(partial(posterior.keep, order[order != order[-1 - failures]]), slack=0.0)
            failures = 0 if kept else failures + 1

    def delete_factors(self) -> None:
        """Each component's weakest. One that only mimics a column's noise would take hundreds of steps to fade."""
        for _ in range(self.posterior.inputs.loc.shape[1] - 1):
            signal = self.posterior.inputs.loadings(self.posterior.size).signal
            weakest = signal.where(signal > ACTIVE_SIGNAL, torch.inf).argmin(1)
            if signal.max() <= ACTIVE_SIGNAL or not self._attempt(partial(self._switch_off, 1 + weakest), FACTOR_SLACK):
                return

    def _switch_off(self, terms: torch.Tensor) -> None:
        statistics = self.statistics()
        self.posterior.inputs.relevance[torch.arange(len(terms)), terms] = RELEVANCE_RANGE[1]
        self.posterior.update(statistics)
