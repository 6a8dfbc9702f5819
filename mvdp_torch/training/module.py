"""The LightningModule that trains every model."""

from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
from torch.optim import Optimizer

from mvdp_torch.core.inputs import Rows
from mvdp_torch.training.algorithms import Algorithm
from mvdp_torch.training.resume import ResumeFile


class Minibatches:
    """A procedure's batches, as a loader that Lightning can start again each epoch."""

    def __init__(self, procedure: Algorithm) -> None:
        self.procedure = procedure

    def __len__(self) -> int:
        return self.procedure.num_batches

    def __iter__(self) -> Iterator[Rows]:
        yield from self.procedure.batches()


class VariationalModule(pl.LightningModule):
    """Runs `procedure` until it has finished. `progress` holds the last epoch's figures, for callbacks."""

    def __init__(self, procedure: Algorithm, resume: ResumeFile, first_step: int = 0) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.procedure, self.resume = procedure.model, procedure, resume
        self.first_step = first_step
        self.progress: dict[str, float] = {}

    def configure_optimizers(self) -> Optimizer | None:
        return self.procedure.optimizer

    def train_dataloader(self) -> Minibatches:
        return Minibatches(self.procedure)

    def transfer_batch_to_device(self, batch: Rows, device: Any, dataloader_idx: int) -> Rows:
        # The source moves rows a chunk at a time.
        return batch

    def on_train_epoch_start(self) -> None:
        if not self.procedure.steps_done:
            self.procedure.start_epoch()
        self.procedure.source.group.barrier()

    def training_step(self, batch: Rows, batch_idx: int) -> None:
        procedure = self.procedure
        # A fit may resume in the middle of an epoch.
        if batch_idx < procedure.steps_done:
            return
        optimizer: Any = self.optimizers()
        procedure.step(batch, optimizer.step)
        procedure.steps_done += 1
        # Not in on_train_epoch_end, which Lightning calls only after the callbacks'.
        if batch_idx + 1 == self.trainer.num_training_batches:
            self.progress = procedure.end_epoch()
            for logger in self.loggers:
                logger.log_metrics(self.progress, step=self.first_step + procedure.epoch)
            procedure.epoch, procedure.steps_done = procedure.epoch + 1, 0
            self.trainer.should_stop |= procedure.finished
        self.resume.write_if_due()

    def on_train_batch_end(self, outputs: Any, batch: Rows, batch_idx: int) -> None:
        # Before each step Lightning makes an exchange of its own, which a process that has failed would never join.
        self.procedure.source.group.barrier()
