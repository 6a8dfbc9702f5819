"""Training from a user's own DataLoader: reading its rows once, and joining its batches into steps."""

import math
import tempfile
import warnings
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
from mvdp_torch.errors import FitWarning, InputError
from mvdp_torch.training.source import RowSource, seeded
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


def _warn_of_changing_rows(trainer: Any, loader: Any) -> bool:
    """Whether an epoch's batches may not be the rows that were read, which the exact passes need them to be."""
    sampler = getattr(loader, "sampler", None)
    # Under DDP, Lightning wraps a sampler in a data set.
    sampler = getattr(getattr(sampler, "dataset", None), "_sampler", sampler)
    limit, length = trainer.limit_train_batches, len(loader) if has_len(loader) else math.inf
    ignored = {
        "a WeightedRandomSampler's first draw stands for all epochs; batches (x, y, sample_weight) are exact": (
            isinstance(sampler, WeightedRandomSampler)
        ),
        "the loaders that reload_dataloaders_every_n_epochs brings later are not learned from": (
            trainer.reload_dataloaders_every_n_epochs
        ),
        "it learns from all of them, whatever limit_train_batches or overfit_batches say; a Subset limits them": (
            not trainer.fast_dev_run and limit < (1 if isinstance(limit, float) else length)
        ),
    }
    for consequence in filter(ignored.get, ignored):
        warnings.warn(f"This model reads its training rows once, so {consequence}.", FitWarning, stacklevel=2)
    return any(ignored.values())


class LoaderSteps:
    """The rows of the Trainer's training loader as a `store`, and the number of its batches in an epoch."""

    def __init__(self, trainer: pl.Trainer, model: Any, optimizer: str) -> None:
        loader = trainer.train_dataloader
        if isinstance(loader, Iterator):
            raise InputError("A generator can be read only once; give it to mv.TableDataModule, which keeps its rows.")
        self._rows_change = _warn_of_changing_rows(trainer, loader)
        # The optimizers exist by now, so the model can no longer be resized for a table's features.
        self._reader = TableReader(model, optimizer, "skip", keep=True)
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._waiting: list[Rows] = []
        self._count, self._trainer = 0, trainer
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

    def join(self, batch: Any, index: int, last: bool, steps: int, source: RowSource) -> tuple[Rows, float] | None:
        """The rows of one of an epoch's `steps` and how many times as many they stand for; None until it is due."""
        if steps == 1:
            return (source.whole_batch(), 1.0) if last else None
        step = index * steps // self.num_batches
        if not self._rows_change and (rows := self._reader.read(*split_batch(batch))) is not None:
            self._waiting.append(rows)
        if not last and (index + 1) * steps // self.num_batches == step:
            return None
        if self._rows_change:
            # The loader's batches then only count the steps.
            self._waiting = [next(self.store.minibatches(steps, seeded(self._trainer.current_epoch, step)))]
        rows, self._waiting = Rows.joined(self._waiting) if self._waiting else source.weightless_batch(), []
        return rows, source.num_rows / sum(source.group.gather(len(rows.x)))

    def close(self) -> None:
        self._file.close()
