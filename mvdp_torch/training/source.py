"""The training rows: shuffled minibatches, and exact passes over all of them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.inputs import Rows
from mvdp_torch.posteriors.base import Statistics, add_up

CACHE_BYTES = 2**29


def seeded(*keys: int) -> torch.Generator:
    """A generator that depends on `keys` alone, so that an epoch's draws do not depend on earlier ones."""
    state = np.random.SeedSequence([key % 2**64 for key in keys]).generate_state(1)
    return torch.Generator().manual_seed(int(state[0]))


class RowSource:
    """Rows in memory. Their encoded chunks are kept between passes, as far as `cache_bytes` allows."""

    def __init__(self, model: VariationalModel[Any], rows: Rows) -> None:
        self.model, self.rows = model, rows
        self.num_rows, self.count = len(rows.x), rows.count
        self._cache: list[Any] = []
        self._cached_bytes, self.cache_bytes = 0, CACHE_BYTES

    def _on_device(self, rows: Rows) -> Rows:
        return rows.to(self.model.initialized.device)

    def encode(self, rows: Rows) -> list[Any]:
        return [self.model.encode_rows(chunk) for chunk in self.model.chunks(self._on_device(rows))]

    def encoded(self) -> Iterator[Any]:
        yield from self._cache
        size = self.model.chunk_rows
        for start in range(len(self._cache) * size, self.num_rows, size):
            chunk = self.model.encode_rows(self._on_device(self.rows.take(slice(start, start + size))))
            if start == len(self._cache) * size and self._cached_bytes + chunk.nbytes <= self.cache_bytes:
                self._cache.append(chunk)
                self._cached_bytes += chunk.nbytes
            yield chunk

    @torch.no_grad()
    def total(self, function: Callable[[Any], Statistics]) -> Statistics:
        """The sum of `function` over all the encoded chunks."""
        return add_up(map(function, self.encoded()))

    @torch.no_grad()
    def statistics(self) -> Statistics:
        return self.total(self.model.e_step())

    def minibatches(self, count: int, generator: torch.Generator) -> Iterator[Rows]:
        """All the rows, shuffled, in `count` batches of nearly equal size. Whole batches are sliced, never collated."""
        if count == 1:
            yield self.rows
            return
        for index in torch.randperm(self.num_rows, generator=generator).tensor_split(count):
            yield self.rows.take(index)
