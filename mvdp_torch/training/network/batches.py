"""Where a network's minibatches come from: rows that `mv.fit` was given, or the Trainer's own loader."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import torch
from lightning_fabric.utilities.data import sized_len
from torch.utils.data import DataLoader

from mvdp_torch.core.inputs import Rows
from mvdp_torch.errors import InputError
from mvdp_torch.training.distributed import ProcessGroup
from mvdp_torch.training.source import own_rows, seeded
from mvdp_torch.training.stores import RowStore, split_batch

# By default a batch has this share of the rows, within these limits.
BATCH_SHARE, MIN_BATCH, MAX_BATCH = 0.01, 128, 1024
# A pass needs no gradients, so its batches can be this many times as large.
PASS_BATCHES = 4
# The units of the targets come from at most about this many rows of each process.
SAMPLE_ROWS = 10_000


def as_rows(batch: Any, model: Any) -> Rows:
    """A loader's batch, with checked targets and weights. Its x is left to the encoder."""
    x, y, weight, censored = split_batch(batch)
    if censored is not None:
        model.check_censoring()
    if y is None:
        raise InputError("A network's batch must be (x, y) or (x, y, sample_weight).")
    y = model.as_targets(y)
    return Rows(x, y, None if weight is None else torch.as_tensor(weight).to(y).flatten())


class Batches(ABC):
    """This process's batches."""

    # The number in an epoch, which is infinite if unknown.
    count: float
    # Tells these rows from others, where that is known.
    fingerprint = ""
    can_be_reread = True

    @abstractmethod
    def whole_pass(self, seen: int) -> Iterable[Any]:
        """Batches that stand for all the rows. An epoch is known to have `seen`."""

    @abstractmethod
    def num_rows(self, per_batch: float, seen: int) -> float:
        """How many rows all the processes have, given that `seen` batches had `per_batch` of them each."""

    def sample(self) -> Rows | None:
        """Some rows from all over the data, if they can be had before training."""
        return None

    def renewed(self) -> bool:
        """Whether the rows have been replaced since this was last asked."""
        return False


class StoredBatches(Batches):
    """Shuffled slices of a store."""

    count: int

    def __init__(self, store: RowStore, group: ProcessGroup, batch_size: int | None, seed: int) -> None:
        self.store, self.seed = own_rows(store, group), seed
        self.fingerprint, sizes = self.store.fingerprint, group.gather(self.store.num_rows)
        self._num_rows = sum(sizes)
        size = batch_size or min(max(int(BATCH_SHARE * self._num_rows), MIN_BATCH), MAX_BATCH)
        # Batch norm needs two rows in every batch of every process.
        self.count = max(1, min(math.ceil(self._num_rows / size), min(sizes) // min(size, 2)))

    def epoch(self, number: int) -> Iterator[Rows]:
        return self.store.minibatches(self.count, seeded(self.seed, number))

    def whole_pass(self, seen: int) -> Iterable[Any]:
        return self.store.minibatches(math.ceil(self.count / PASS_BATCHES), seeded(self.seed, 0, 1))

    def num_rows(self, per_batch: float, seen: int) -> float:
        return self._num_rows

    def sample(self) -> Rows:
        return next(self.store.minibatches(math.ceil(self.store.num_rows / SAMPLE_ROWS), seeded(self.seed, 0, 2)))


class LoaderBatches(Batches):
    """Whatever the Trainer's loader gives, with its sampler, its augmentation and the Trainer's limit on it."""

    def __init__(self, trainer: Any) -> None:
        self.trainer, self._loader = trainer, trainer.train_dataloader
        self.can_be_reread = not isinstance(self._loader, Iterator)

    @property
    def count(self) -> float:  # type: ignore[override]
        return self.trainer.num_training_batches

    def whole_pass(self, seen: int) -> Iterable[Any]:
        module, limit = self.trainer.lightning_module, seen if math.isinf(self.count) else int(self.count)
        # The module's hooks may augment or normalise a batch.
        return (
            module._apply_batch_transfer_handler(module._on_before_batch_transfer(batch))
            for batch in islice(self._loader, limit)
        )

    def num_rows(self, per_batch: float, seen: int) -> float:
        """Those of an epoch. A data set's size bounds them, since a sampler may repeat rows."""
        loader = self._loader
        sizes = [per_batch * (seen if math.isinf(self.count) else self.count)]
        # Without a batch size, the data set's items are whole batches.
        if isinstance(loader, DataLoader) and loader.batch_sampler is not None:
            sizes.append(sized_len(loader.dataset) or math.inf)
        return min(sizes)

    def renewed(self) -> bool:
        before, self._loader = self._loader, self.trainer.train_dataloader
        return before is not self._loader
