"""Training from a user's own DataLoader: reading its rows once, and joining its batches into steps."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.utilities.data import has_len
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from mvdp_torch.core.inputs import Rows
from mvdp_torch.errors import InputError
from mvdp_torch.training.schedule import FitSettings, Schedule
from mvdp_torch.training.stores import RowsInMemory, RowsOnDisk, RowStore, split_batch
from mvdp_torch.training.tables import TableReader

# Rows beyond this are kept in a temporary file.
MEMORY_BYTES = 2**29


def _each_row_once(loader: Any, rank: int, processes: int) -> Iterable[Any]:
    """This process's batches in a fixed order, with each row once, whatever the loader would drop or repeat."""
    sampler = getattr(loader, "sampler", None)
    shared = type(sampler) is DistributedSampler and sampler.num_replicas == processes
    if not isinstance(loader, DataLoader) or loader.batch_size is None:
        return loader
    if not shared and type(sampler) not in (RandomSampler, SequentialSampler):
        return loader
    dataset: Any = loader.dataset
    rows = slice(rank, None, processes) if shared else slice(None)
    if type(dataset) is TensorDataset and loader.collate_fn is torch.utils.data.default_collate:
        return [dataset[rows]]
    indices, workers = range(len(dataset))[rows], loader.num_workers
    return DataLoader(dataset, loader.batch_size, sampler=indices, collate_fn=loader.collate_fn, num_workers=workers)


def _check_same_rows(trainer: Any, loader: Any) -> None:
    """Refuse what would change the rows between epochs, since the exact passes read them once."""
    sampler = getattr(loader, "sampler", None)
    # Under DDP, Lightning wraps a sampler in a data set.
    sampler = getattr(getattr(sampler, "dataset", None), "_sampler", sampler)
    if isinstance(sampler, WeightedRandomSampler):
        raise InputError("A WeightedRandomSampler draws other rows in each epoch; give batches (x, y, sample_weight).")
    if trainer.reload_dataloaders_every_n_epochs:
        raise InputError("The training rows are read once, so reload_dataloaders_every_n_epochs cannot be honoured.")
    limit = trainer.limit_train_batches
    length = len(loader) if has_len(loader) else math.inf
    if not trainer.fast_dev_run and limit < (1 if isinstance(limit, float) else length):
        raise InputError(
            "Each epoch takes all the training rows, so limit_train_batches and overfit_batches cannot be honoured; "
            "use a Subset."
        )


class LoaderSteps:
    """The rows of the Trainer's training loader as a `store`, and the number of its batches in an epoch."""

    def __init__(self, trainer: pl.Trainer, model: Any, settings: FitSettings) -> None:
        loader = trainer.train_dataloader
        if isinstance(loader, Iterator):
            raise InputError("A generator can be read only once; give it to mv.TableDataModule, which keeps its rows.")
        _check_same_rows(trainer, loader)
        # The optimizers exist by now, so the model can no longer be resized for a table's features.
        self._reader = TableReader(model, settings.optimizer, "skip", keep=True)
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._waiting: list[Rows] = []
        self._count = 0
        self.store = self._read(_each_row_once(loader, trainer.global_rank, trainer.world_size))
        self._reader.log_notes()
        self.num_batches = int(
            self._count if math.isinf(trainer.num_training_batches) else trainer.num_training_batches
        )

    def _chunks(self, batches: Iterable[Any]) -> Iterator[Rows]:
        for batch in batches:
            self._count += 1
            if (rows := self._reader.read(*split_batch(batch))) is not None:
                yield Rows(rows.x.detach(), rows.y.detach(), rows.weight)

    def _read(self, batches: Iterable[Any]) -> RowStore:
        chunks, held, size = self._chunks(batches), [], 0
        for rows in chunks:
            held.append(rows)
            if (size := size + rows.nbytes) > MEMORY_BYTES and len(held) > 1:
                return RowsOnDisk(self._file, (rows for part in (held, chunks) for rows in part))
        if not held:
            raise InputError("The training loader has no rows with a target.")
        return RowsInMemory(Rows.joined(held))

    def join(self, batch: Any, index: int, last: bool, schedule: Schedule) -> tuple[Rows, float] | None:
        """The rows of a step and how many times as many they stand for, or None while more batches are needed."""
        steps, source = schedule.num_batches, schedule.source
        if steps == 1 or not schedule.running:
            return (source.whole_batch(), 1.0) if last else None
        if (rows := self._reader.read(*split_batch(batch))) is not None:
            self._waiting.append(rows)
        if not last and (index + 1) * steps // self.num_batches == index * steps // self.num_batches:
            return None
        rows, self._waiting = Rows.joined(self._waiting) if self._waiting else source.weightless_batch(), []
        seen = sum(source.group.gather(len(rows.x)))
        return rows, source.num_rows / seen * schedule.weight_scale

    def close(self) -> None:
        self._file.close()
