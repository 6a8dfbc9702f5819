"""The training rows: shuffled minibatches, and exact passes over all of them."""

import copy
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from mvdp_torch.core.inputs import Rows
from mvdp_torch.errors import InputError
from mvdp_torch.models.base import INITIAL_ROWS, VariationalModel
from mvdp_torch.posteriors.base import Statistics, add_up
from mvdp_torch.training.distributed import ProcessGroup
from mvdp_torch.training.sample import sample_distinct
from mvdp_torch.training.stores import RowsInMemory, RowStore, as_array

CACHE_BYTES = 2**29
MAX_STREAM_BATCH = 8192


def seeded(*keys: int) -> torch.Generator:
    """A generator that depends on `keys` alone, so that an epoch's draws do not depend on earlier ones."""
    state = np.random.SeedSequence([key % 2**64 for key in keys]).generate_state(1)
    return torch.Generator().manual_seed(int(state[0]))


def own_rows(store: RowStore, group: ProcessGroup) -> RowStore:
    """If every process was given the same rows, each takes a share, so that none counts twice."""
    if group.size == 1 or len(set(group.gather(store.fingerprint))) > 1:
        return store
    if store.num_rows < group.size:
        raise InputError(f"{group.size} processes cannot share {store.num_rows} row(s); use fewer processes.")
    return store.part(store.num_rows * group.rank // group.size, store.num_rows * (group.rank + 1) // group.size)


class RowSource:
    """This process's rows. `num_rows`, `count` and all statistics are those of the whole process group's.

    Encoded chunks are kept between passes as far as `cache_bytes` allows; a stream's never are. The cache is split
    among `members` sources. `view` turns the user's checked rows into those that this model takes.
    """

    def __init__(
        self,
        model: VariationalModel[Any],
        store: RowStore,
        group: ProcessGroup,
        members: int,
        view: Callable[[Rows], Rows],
    ) -> None:
        self.view = view
        self.model, self.store, self.group = model, own_rows(store, group), group
        sizes = group.gather((self.store.num_rows, sum(block.count for block in self.store.blocks())))
        self.num_rows, self.count = sum(rows for rows, _ in sizes), sum(count for _, count in sizes)
        in_memory = isinstance(store, RowsInMemory)
        self.max_default_batch = group.broadcast(sys.maxsize if in_memory else MAX_STREAM_BATCH * group.size)
        self.cache_bytes = CACHE_BYTES // members if in_memory else 0
        self.clear_cache()

    def viewed(self, model: VariationalModel[Any], view: Callable[[Rows], Rows]) -> "RowSource":
        """The same rows for another `model`, with a cache of their own."""
        other = copy.copy(self)
        other.model, other.view = model, view
        other.clear_cache()
        return other

    def clear_cache(self) -> None:
        self._cache: list[Any] = []
        self._cached_bytes = 0

    def _on_device(self, rows: Rows) -> Rows:
        return self.view(rows.to(self.model.initialized.device))

    def sample(self, size: int) -> Rows:
        """At most `size` distinct, weighted rows of the whole group's. Every member of an ensemble gets the same."""
        return self._from_table(sample_distinct(map(as_array, self.store.blocks()), size, self.group))

    def refinement_rows(self, size: int, in_order: bool) -> tuple[Rows, bool]:
        """At most about `size` weighted rows of the whole group's, and whether they are all the rows."""
        if in_order:
            return self._thinned(math.ceil(self.num_rows / size)), self.num_rows <= size
        rows = self.sample(size)
        # Sorted, so that which rows are held back does not depend on their units.
        order = torch.from_numpy(np.lexsort(torch.cat([rows.x, rows.y], 1).cpu().numpy().T[::-1]))
        return rows.take(order), len(order) < size

    def _thinned(self, stride: int) -> Rows:
        """Every `stride`-th row of each process in turn, in order and weighted, without those of no weight."""
        parts, start = [], 0
        for block in self.store.blocks():
            parts.append(as_array(block.take(slice(-start % stride, None, stride))))
            start += len(block.x)
        table = np.concatenate(self.group.gather(np.concatenate(parts)))
        return self._from_table(table[table[:, -1] > 0])

    def _from_table(self, table: np.ndarray) -> Rows:
        first, like = self.store.read(0, 1), self.model.x_scaler.loc
        x, y, weight = Rows.from_table(torch.from_numpy(table).to(like.device), first.x.shape[1])
        # Groups' keys may need more digits than the model has.
        return Rows(x.to(torch.promote_types(first.x.dtype, like.dtype)), y.to(like), weight.to(like))  # type: ignore[union-attr]

    def initialize_model(self, seed: int) -> None:
        """Start the leader's model."""
        rows = self.sample(INITIAL_ROWS)
        if self.group.is_leader:
            self.model.initialize_rows(self.view(rows), self.count, seed)

    def agree_on_model(self) -> None:
        """Give every process the leader's scaling, priors and posterior."""
        self.group.share_state(self.model)

    def encode(self, rows: Rows) -> list[Any]:
        return [self.model.encode_rows(chunk) for chunk in self.model.chunks(self._on_device(rows))]

    def encoded(self) -> Iterator[Any]:
        yield from self._cache
        size = self.model.chunk_rows
        for start in range(len(self._cache) * size, self.store.num_rows, size):
            chunk = self.model.encode_rows(self._on_device(self.store.read(start, start + size)))
            if start == len(self._cache) * size and self._cached_bytes + chunk.nbytes <= self.cache_bytes:
                self._cache.append(chunk)
                self._cached_bytes += chunk.nbytes
            yield chunk

    @torch.no_grad()
    def total(self, function: Callable[[Any], Statistics]) -> Statistics:
        """The sum of `function` over all the encoded chunks."""
        return self.group.sum(add_up(map(function, self.encoded())))

    @torch.no_grad()
    def statistics(self) -> Statistics:
        return self.total(self.model.e_step())

    def whole_batch(self) -> Rows:
        """The batch of a step that makes its own pass over the rows: all of them, or a stream's first block."""
        return self.store.rows if isinstance(self.store, RowsInMemory) else next(self.store.blocks())

    def weightless_batch(self) -> Rows:
        """A process with no rows for a step must still send statistics, of zero."""
        rows = self.store.read(0, 1)
        return rows._replace(weight=rows.x.new_zeros(1))

    def minibatches(self, count: int, generator: torch.Generator) -> Iterator[Rows]:
        """This process's part of `count` shuffled batches."""
        for batch in [self.whole_batch()] if count == 1 else self.store.minibatches(count, generator):
            yield batch if len(batch.x) else self.weightless_batch()
