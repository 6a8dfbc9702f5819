"""The LightningModule that trains every model."""

import math
from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
from torch.optim import Optimizer

from mvdp_torch.errors import NumericalError
from mvdp_torch.models.inputs import Rows
from mvdp_torch.training.procedures import Procedure
from mvdp_torch.training.source import seeded

# Moves are tried once an epoch gains less than this a row: polishing components that will be moved is wasted.
SEARCH_GAIN = 3e-3


class Minibatches:
    """The epoch's batches, in an order fixed by the seed and the epoch."""

    def __init__(self, module: "VariationalModule") -> None:
        self.module = module

    def __len__(self) -> int:
        return self.module.procedure.num_batches

    def __iter__(self) -> Iterator[Rows]:
        yield from self.module.procedure.source.minibatches(
            len(self), seeded(self.module.seed, self.module.current_epoch)
        )


class VariationalModule(pl.LightningModule):
    """Runs `procedure` until the ELBO a row gains less than `tolerance` and no move changes the components."""

    def __init__(self, procedure: Procedure, seed: int, tolerance: float) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.procedure = procedure.model, procedure
        self.seed, self.tolerance = seed, tolerance
        self.progress: dict[str, float] = {}
        self.converged = False
        self._best = -math.inf
        self._stalled = 0
        self._search_gain = max(SEARCH_GAIN, tolerance)

    def configure_optimizers(self) -> Optimizer:
        return self.procedure.optimizer

    def train_dataloader(self) -> Minibatches:
        return Minibatches(self)

    def transfer_batch_to_device(self, batch: Rows, device: Any, dataloader_idx: int) -> Rows:
        # The source moves rows a chunk at a time.
        return batch

    def on_train_epoch_start(self) -> None:
        self.procedure.start_epoch()

    def training_step(self, batch: Rows, batch_idx: int) -> None:
        optimizer: Any = self.optimizers()
        self.procedure.step(batch, optimizer.step)
        # Not in on_train_epoch_end, which Lightning calls only after the callbacks'.
        if batch_idx + 1 == self.trainer.num_training_batches:
            self._end_epoch()

    def _end_epoch(self) -> None:
        procedure, count = self.procedure, self.procedure.source.count
        procedure.end_epoch()
        if not math.isfinite(procedure.elbo):
            raise NumericalError(
                f"The ELBO became {procedure.elbo} in epoch {self.current_epoch}; lower the step size."
            )
        gain = (procedure.elbo - self._best) / count
        self._stalled = self._stalled + 1 if gain < self._search_gain else 0
        if self._stalled >= procedure.patience:
            self._on_plateau()
        if not self._stalled:
            self._best = procedure.elbo
        self.progress = {
            "train/elbo": procedure.elbo / count,
            "train/active_components": float(self.model.num_active_components),
        }
        for logger in self.loggers:
            logger.log_metrics(self.progress, step=self.current_epoch)

    def _on_plateau(self) -> None:
        procedure, self._stalled = self.procedure, 0
        source = procedure.source
        before = procedure.elbo
        if self.model.search_structure(source.total, source.count, seeded(self.seed, self.current_epoch, 1)):
            procedure.restructured()
            if procedure.elbo - before > self.tolerance * source.count:
                return
        if self._search_gain > self.tolerance:
            self._search_gain = self.tolerance
        elif not procedure.refine():
            self.converged = self.trainer.should_stop = True
