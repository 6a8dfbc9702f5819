"""Raising the ELBO until it levels off and no move on the components helps."""

import math
import warnings
from typing import Any, ClassVar

import torch
from torch import Tensor

from mvdp_torch.errors import FitWarning, NumericalError
from mvdp_torch.posteriors import Statistics
from mvdp_torch.training.algorithms.base import Algorithm
from mvdp_torch.training.source import seeded

# Moves (merges, splits and deletions) are tried once an epoch gains less than this a row. Converging further first
# would be wasted on components that may go.
SEARCH_GAIN = 3e-3


class Ascent(Algorithm):
    """After every epoch, `statistics` and `elbo` are exact for the current parameters."""

    # How many epochs without a gain make a plateau.
    patience: ClassVar[int] = 1
    shares_rows = True
    changing = (*Algorithm.changing, "elbo", "_best", "_stalled", "_least_gain")

    def start(self, seed: int, tolerance: float, fresh: bool) -> None:
        super().start(seed, tolerance, fresh)
        self.statistics: Statistics | None = None
        self.elbo = self._best = -math.inf
        self._stalled, self._least_gain = 0, max(SEARCH_GAIN, tolerance)

    def state(self) -> dict[str, Any]:
        return super().state() | {"statistics": dict(self.statistics or {})}

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)
        self.statistics = self._on_device(state["statistics"]) or None

    def _on_device(self, saved: dict[str, Tensor]) -> Statistics:
        return Statistics({name: value.to(self.model.initialized.device) for name, value in saved.items()})

    @torch.no_grad()
    def measure(self) -> Statistics:
        """Make one exact pass."""
        self.statistics = self.source.statistics()
        # All processes take the first one's value, so that rounding cannot make them decide differently.
        self.elbo = self.source.group.broadcast(float(self.model.posterior.elbo(self.statistics)))
        return self.statistics

    def settle(self) -> None:
        """Measure what the epoch did, and undo it if need be."""
        self.measure()

    def shorten_steps(self) -> bool:
        """On a plateau, take smaller steps if that can help; False if there is nothing left to try."""
        return False

    def _gain(self, before: float) -> float:
        """The gain since the ELBO was `before`, in the tolerance's units."""
        return (self.elbo - before) / (self.source.count * self.model.tolerance_scale)

    def end_epoch(self) -> dict[str, float]:
        self.settle()
        if not math.isfinite(self.elbo):
            raise NumericalError(f"The ELBO became {self.elbo} in epoch {self.epoch}; lower the step size.")
        self._stalled = self._stalled + 1 if self._gain(self._best) < self._least_gain else 0
        if self._stalled >= self.patience:
            self._stalled = 0
            self._on_plateau()
        if not self._stalled:
            self._best = self.elbo
        return {
            "train/elbo": self.elbo / self.source.count,
            "train/active_components": self.model.num_active_components,
        }

    def _on_plateau(self) -> None:
        source, before = self.source, self.elbo
        if self.model.search_structure(source.total, source.count, seeded(self.seed, self.epoch, 1)):
            # The optimizer's state refers to the old components.
            self.optimizer.state.clear()
            source.agree_on_model()
            self.measure()
            if self._gain(before) > self.tolerance:
                return
        if self._least_gain > self.tolerance:
            self._least_gain = self.tolerance
        else:
            self.finished = not self.shorten_steps()

    def outcome(self) -> dict[str, Any]:
        if not self.finished and self.epoch == self.max_epochs:
            message = f"The ELBO was still rising after {self.epoch} epochs; raise max_epochs."
            warnings.warn(message, FitWarning, stacklevel=3)
        self.model.warn_about_fit()
        if self.elbo == -math.inf:
            self.measure()
        return {"elbo": self.elbo / self.source.count, "converged": self.finished}
