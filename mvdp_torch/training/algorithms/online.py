"""One pass of a model's online optimizer, after a batch warm start."""

import math
from collections.abc import Iterator
from typing import Any

from mvdp_torch.core.inputs import Rows
from mvdp_torch.errors import InputError
from mvdp_torch.training.algorithms.base import Algorithm, Stepper
from mvdp_torch.training.source import RowSource, seeded
from mvdp_torch.training.stores import RowsInMemory

BATCH_ROWS = 4096


class OnePass(Algorithm):
    """Rows are shuffled unless `shuffle` is False, since a sorted file would give the warm start one corner of it."""

    max_epochs = 1
    changing = (*Algorithm.changing, "warmup_rows")

    def __init__(self, model: Any, shuffle: bool = True) -> None:
        super().__init__(model)
        if model.online_optimizer is None:
            raise InputError(f"{type(model).__name__} has no online optimizer, so 'vsugs' cannot fit it; use 'svrg'.")
        self.optimizer, self.shuffle = model.online_optimizer(model.posterior), shuffle

    def attach(self, source: RowSource, loader_batches: int | None = None) -> None:
        if loader_batches is not None:
            raise InputError("Optimizer 'vsugs' makes its own batches; give the rows as an mv.TableDataModule.")
        self.source, self.store = source, source.store
        if isinstance(self.store, RowsInMemory):
            self.store = RowsInMemory(self.store.rows.repeated())
        else:
            # Refuses fractional weights now, rather than halfway through the pass.
            for block in self.store.blocks():
                block.repeated()
        # The first batch holds all of the warm start.
        self.batch_rows = max(BATCH_ROWS, 2 * self.model.config["warmup_rows"])
        self.num_batches = math.ceil(self.store.num_rows / self.batch_rows)

    def _all_rows(self) -> Iterator[Rows]:
        store = self.store
        parts = (
            store.minibatches(self.num_batches, seeded(self.seed)) if self.shuffle else store.blocks(self.batch_rows)
        )
        return (part.repeated() for part in parts)

    def start(self, seed: int, tolerance: float, fresh: bool) -> None:
        super().start(seed, tolerance, fresh)
        self.warmup_rows = self.model.config["warmup_rows"] if fresh else 0
        if fresh:
            first = next(self._all_rows()).take(slice(self.warmup_rows))
            self.model.warm_start(first.to(self.model.initialized.device), seed)

    def batches(self) -> Iterator[Rows]:
        for index, rows in enumerate(self._all_rows()):
            yield rows if index else rows.take(slice(self.warmup_rows, None))

    def step(self, batch: Rows, scale: float, stepper: Stepper) -> None:
        stepper(self.optimizer, lambda: self.source.encode(batch))

    def _bound(self) -> float:
        posterior = self.model.posterior
        return self.model.online_bound / float(posterior.weights.counts(posterior.size).sum())

    def end_epoch(self) -> dict[str, float]:
        self.finished = True
        return {"train/elbo": self._bound(), "train/active_components": self.model.num_active_components}

    def outcome(self) -> dict[str, Any]:
        return {"elbo": self._bound(), "converged": self.finished}
