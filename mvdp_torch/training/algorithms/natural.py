"""Closed-form steps on the natural parameters: VBEM, and natural-gradient SVRG.

Batches hold 2,048 rows, or 1/128 of the data if that is more (for a stream, at most 8,192 a process); data that fits
in one batch gets exactly VBEM. A first epoch of over 32 steps has no control variate, since an anchor at a cold start
would go stale. Steps start at 0.7, and are halved for any component that would stop being positive definite. An epoch
that lowers the exact ELBO is replaced by a VBEM step, and the step size is halved.
"""

import copy
from typing import Any

from mvdp_torch.core.inputs import Rows, check_counts, check_positive
from mvdp_torch.errors import InputError
from mvdp_torch.optim import VBEM, NaturalSVRG
from mvdp_torch.posteriors import Posterior, Statistics
from mvdp_torch.training.algorithms.ascent import Ascent
from mvdp_torch.training.algorithms.base import Stepper
from mvdp_torch.training.source import RowSource

MAX_BATCHES = 128
STEP_SIZE, STEP_RECOVERY = 0.7, 1.25
# An anchor taken before any training is stale after this many steps, and then does more harm than having none.
COLD_ANCHOR_STEPS = 32
MAX_BACKTRACKS = 8


class BatchEM(Ascent):
    """An epoch is one VBEM iteration."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        if type(model.posterior).update is Posterior.update:
            raise InputError(f"{type(model).__name__} has no closed-form update; use the optimizer 'adam' or 'lbfgs'.")
        self.optimizer = VBEM(self.model.posterior)
        # Where the epoch began: the posterior's state, and its statistics.
        self._origin: tuple[dict[str, Any], Statistics] = {}, Statistics()

    def state(self) -> dict[str, Any]:
        return super().state() | {"origin": [dict(part) for part in self._origin]}

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)
        self._origin = state["origin"][0], self._on_device(state["origin"][1])

    def start_epoch(self) -> None:
        if not self.model.posterior.conjugate:
            self._origin = copy.deepcopy(self.model.posterior.state_dict()), self.statistics or self.measure()

    def step(self, batch: Rows, scale: float, stepper: Stepper) -> None:
        statistics = self.statistics or self.measure()
        self.model.learn_prior(self.source.count)
        stepper(self.optimizer, lambda: statistics)
        self._record_step(statistics)

    def _record_step(self, statistics: Statistics) -> None:
        loss = -float(statistics["log_likelihood"]) / self.source.count
        self.record(loss=loss, step_size=self.optimizer.param_groups[0]["lr"])

    def settle(self) -> None:
        before = self.elbo
        self.measure()
        self._backtrack(before)

    def _backtrack(self, before: float) -> None:
        """Where a whole step can overshoot, shorten it until the ELBO is at least `before`."""
        posterior = self.model.posterior
        for halvings in range(1, 0 if posterior.conjugate else MAX_BACKTRACKS + 1):
            if self.elbo >= before:
                return
            posterior.load_state_dict(self._origin[0])
            if halvings < MAX_BACKTRACKS:
                posterior.update(self._origin[1], 0.5**halvings)
            self.measure()


class NaturalGradient(BatchEM):
    """Natural-gradient SVRG. An epoch that lowers the exact ELBO is undone and the step size halved, to recover later.

    Rows that fit in one batch get whole steps, which is VBEM.
    """

    optimizer: NaturalSVRG

    def __init__(self, model: Any, batch_size: int | None = None, step_size: float | None = None) -> None:
        super().__init__(model)
        if batch_size is not None:
            check_counts(batch_size=batch_size)
        if step_size is not None:
            check_positive(step_size=step_size)
        self.batch_size, self.step_size = batch_size, step_size
        self.optimizer = NaturalSVRG(self.model.posterior, step_size or 1.0)

    def default_batch_size(self, num_rows: int, loader_batches: int | None) -> int:
        return max(self.model.least_batch, num_rows // MAX_BATCHES)

    def attach(self, source: RowSource, loader_batches: int | None = None) -> None:
        super().attach(source, loader_batches)
        self.max_step_size = self.step_size or (1.0 if self.num_batches == 1 else STEP_SIZE)
        self.optimizer.param_groups[0]["lr"] = self.max_step_size

    def start_epoch(self) -> None:
        super().start_epoch()
        if self.num_batches == 1 or (self.statistics is None and self.num_batches > COLD_ANCHOR_STEPS):
            return
        statistics = self.statistics or self.measure()
        self.optimizer.set_anchor(statistics)
        self.model.learn_prior(self.source.count)
        # At the anchor the estimate is exact, so a whole step is safe and costs no pass.
        self.model.posterior.update(statistics)

    def step(self, batch: Rows, scale: float, stepper: Stepper) -> None:
        if self.num_batches == 1:
            super().step(batch, scale, stepper)
            return
        encoded = self.source.encode(batch)
        self._record_step(
            stepper(self.optimizer, lambda: self.source.group.sum(self.model.statistics(encoded)) * scale)
        )

    def settle(self) -> None:
        before, group = self.elbo, self.optimizer.param_groups[0]
        self.measure()
        if self.num_batches == 1:
            self._backtrack(before)
        elif self.elbo >= before or not self.optimizer.has_anchor:
            group["lr"] = min(group["lr"] * STEP_RECOVERY, self.max_step_size)
        else:
            group["lr"] /= 2
            self.optimizer.return_to_anchor()
            self.model.posterior.update(self.optimizer.anchor_statistics)
            self.measure()
            self._backtrack(before)
