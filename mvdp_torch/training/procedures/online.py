"""One pass of VSUGS after a batch warm start."""

import math
from collections.abc import Iterator
from typing import Any

import torch

from mvdp_torch.errors import InputError
from mvdp_torch.models import MatrixDPRegression
from mvdp_torch.models.inputs import Rows
from mvdp_torch.optim import VSUGS
from mvdp_torch.training.procedures.base import Procedure, Step
from mvdp_torch.training.source import RowSource, seeded

BATCH_ROWS = 4096


class OnePass(Procedure):
    """Rows are shuffled unless `shuffle` is False, since a sorted file would give the warm start one corner of it."""

    model: MatrixDPRegression
    max_epochs = 1

    def __init__(self, source: RowSource, shuffle: bool = True) -> None:
        super().__init__(source)
        if not isinstance(self.model, MatrixDPRegression):
            raise InputError(f"Optimizer 'vsugs' fits only MatrixDPRegression, not {type(self.model).__name__}.")
        self.rows, self.shuffle = source.rows.repeated(), shuffle
        self.optimizer = VSUGS(self.model.posterior)

    def start(self, seed: int, tolerance: float, fresh: bool) -> None:
        super().start(seed, tolerance, fresh)
        count = len(self.rows.x)
        order = torch.randperm(count, generator=seeded(seed)) if self.shuffle else torch.arange(count)
        first = self.model.config["warmup_rows"] if fresh else 0
        if fresh:
            self.model.warm_start(self.rows.take(order[:first]), seed)
        self.order = order[first:]
        self.num_batches = max(1, math.ceil(len(self.order) / BATCH_ROWS))

    def batches(self) -> Iterator[Rows]:
        return map(self.rows.take, self.order.split(BATCH_ROWS))

    def step(self, batch: Rows, step: Step) -> None:
        step(lambda: self.source.encode(batch))

    def _bound(self) -> float:
        posterior = self.model.posterior
        return self.model.online_bound / float(posterior.weights.counts(posterior.size).sum())

    def end_epoch(self) -> dict[str, float]:
        self.finished = True
        return {"train/elbo": self._bound(), "train/active_components": self.model.num_active_components}

    def outcome(self) -> dict[str, Any]:
        return {"elbo": self._bound(), "converged": self.finished}
