"""The LightningModule that trains every model."""

from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
from torch.optim import Optimizer

from mvdp_torch.models.inputs import Rows
from mvdp_torch.training.procedures import Procedure


class Minibatches:
    """A procedure's batches, as a loader that Lightning can start again each epoch."""

    def __init__(self, procedure: Procedure) -> None:
        self.procedure = procedure

    def __len__(self) -> int:
        return self.procedure.num_batches

    def __iter__(self) -> Iterator[Rows]:
        yield from self.procedure.batches()


class VariationalModule(pl.LightningModule):
    """Runs `procedure` until it has finished. `progress` holds the last epoch's figures, for callbacks."""

    def __init__(self, procedure: Procedure) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.procedure = procedure.model, procedure
        self.progress: dict[str, float] = {}

    def configure_optimizers(self) -> Optimizer | None:
        return self.procedure.optimizer

    def train_dataloader(self) -> Minibatches:
        return Minibatches(self.procedure)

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
            self.progress = self.procedure.end_epoch()
            for logger in self.loggers:
                logger.log_metrics(self.progress, step=self.current_epoch)
            self.procedure.epoch += 1
            self.trainer.should_stop |= self.procedure.finished
