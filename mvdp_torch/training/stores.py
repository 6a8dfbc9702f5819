"""Where a process keeps its training rows: in memory, or for a stream in a temporary file."""

import copy
import hashlib
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from io import FileIO
from typing import Any

import numpy as np
import torch

from mvdp_torch.core.inputs import Rows, as_tensor
from mvdp_torch.errors import InputError
from mvdp_torch.training.tables import TableReader

BLOCK_CELLS = 2**18
# A stream's minibatch has a run of rows from each of this many stretches of the file.
STRETCHES = 256


class RowStore(ABC):
    num_rows: int

    @abstractmethod
    def read(self, start: int, stop: int) -> Rows:
        """The rows from `start` up to `stop`, or to the end."""

    @abstractmethod
    def part(self, start: int, stop: int) -> "RowStore":
        """A store of those rows alone."""

    @abstractmethod
    def scaled(self, factor: float) -> "RowStore":
        """A store of the same rows, with their weights times `factor`."""

    @abstractmethod
    def minibatches(self, count: int, generator: torch.Generator) -> Iterator[Rows]:
        """All the rows, shuffled, in `count` batches of nearly equal size."""

    def place(self, row: int) -> str:
        """What the user calls that row."""
        return f"training row {row} (counting from 0)"

    def blocks(self, size: int | None = None) -> Iterator[Rows]:
        """All the rows in order, `size` at a time."""
        first = self.read(0, 1)
        size = size or max(1, BLOCK_CELLS // (first.x.numel() + first.y.numel()))
        return (self.read(start, start + size) for start in range(0, self.num_rows, size))

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for block in self.blocks():
            digest.update(as_array(block).data)
        return digest.hexdigest()


def as_array(rows: Rows) -> np.ndarray:
    """[x, y, weight] as float64 (n, d + o + 1)."""
    return rows.as_table().detach().to("cpu", torch.float64).contiguous().numpy()


class RowsInMemory(RowStore):
    """`numbers` (n,) says which of the user's rows each is, where some of those were skipped or held back."""

    def __init__(self, rows: Rows, numbers: torch.Tensor | None = None) -> None:
        self.rows, self.num_rows = rows, len(rows.x)
        self.numbers = torch.arange(self.num_rows) if numbers is None else numbers

    def place(self, row: int) -> str:
        return f"row {int(self.numbers[row])} (counting from 0)"

    def take(self, index: torch.Tensor) -> "RowsInMemory":
        return RowsInMemory(self.rows.take(index), self.numbers[index.cpu()])

    def read(self, start: int, stop: int) -> Rows:
        return self.rows.take(slice(start, stop))

    def part(self, start: int, stop: int) -> "RowsInMemory":
        return RowsInMemory(self.read(start, stop), self.numbers[start:stop])

    def scaled(self, factor: float) -> "RowsInMemory":
        return RowsInMemory(self.rows._replace(weight=self.rows.weight_or_ones * factor), self.numbers)

    def minibatches(self, count: int, generator: torch.Generator) -> Iterator[Rows]:
        return map(self.rows.take, torch.randperm(self.num_rows, generator=generator).tensor_split(count))


class RowsOnDisk(RowStore):
    """Read by offset. Not mapped, since mapped pages count towards the process's memory."""

    def __init__(self, file: FileIO, chunks: Iterable[Rows]) -> None:
        self.file = file
        self.first = self.num_rows = 0
        self.weighted, self.factor = False, 1.0
        for rows in chunks:
            table = as_array(rows)
            self._write(table)
            self.dtype, self.x_dtype, self.x_shape = rows.y.dtype, rows.x.dtype, rows.x.shape[1:]
            self.width, self.weighted = table.shape[1], self.weighted or rows.weight is not None
            self.num_rows += len(table)
        if not self.num_rows:
            raise InputError("The stream has no rows; if it is a generator, it may have been used up already.")

    def _write(self, table: np.ndarray) -> None:
        left = table.data.cast("B")
        try:
            while left:
                left = left[self.file.write(left) :]
        except OSError as error:
            place = f"the stream's temporary copy in {tempfile.gettempdir()}; set TMPDIR to a larger disk"
            raise OSError(error.errno, error.strerror, place) from error

    def _read_runs(self, starts: list[int], stops: list[int]) -> Rows:
        table, row_bytes = np.empty((sum(stops) - sum(starts), self.width)), 8 * self.width
        left = table.reshape(-1).view(np.uint8).data
        for start, stop in zip(starts, stops, strict=True):
            size = (stop - start) * row_bytes
            self.file.seek((self.first + start) * row_bytes)
            if self.file.readinto(left[:size]) != size:
                raise OSError("The stream's temporary copy could not be read back.")
            left = left[size:]
        rows = Rows.from_table(torch.from_numpy(table).to(self.dtype), self.x_shape.numel())
        x = rows.x.to(self.x_dtype).reshape(len(table), *self.x_shape)
        return Rows(x, rows.y, rows.weight_or_ones * self.factor if self.weighted else None)

    def read(self, start: int, stop: int) -> Rows:
        return self._read_runs([start], [min(stop, self.num_rows)])

    def part(self, start: int, stop: int) -> "RowsOnDisk":
        return self._changed(first=self.first + start, num_rows=stop - start)

    def scaled(self, factor: float) -> "RowsOnDisk":
        return self._changed(weighted=True, factor=self.factor * factor)

    def _changed(self, **attributes: Any) -> "RowsOnDisk":
        changed = copy.copy(self)
        vars(changed).update(attributes)
        vars(changed).pop("fingerprint", None)
        return changed

    def minibatches(self, count: int, generator: torch.Generator) -> Iterator[Rows]:
        """A stratified sample, so a sorted file does as well as a shuffled one, and no index of the rows is needed."""
        stretches = max(1, min(STRETCHES, self.num_rows // count))
        shifts = torch.randint(count, (stretches,), generator=generator)
        for turn in torch.randperm(count, generator=generator).numpy():
            runs = (torch.arange(stretches) * count + (shifts + int(turn)) % count).tolist()
            starts, stops = ([(run + end) * self.num_rows // (stretches * count) for run in runs] for end in (0, 1))
            rows = self._read_runs(starts, stops)
            yield rows.take(torch.randperm(len(rows.x), generator=generator))


def split_batch(batch: Any) -> tuple[Any, Any, Any, Any]:
    """x, y, the weights and the marks of censoring, of which all but the first may be None."""
    parts = tuple(batch) if isinstance(batch, list | tuple) else (batch,)
    if not 1 <= len(parts) <= 4:
        raise InputError(
            f"A batch has {len(parts)} parts, and should be x, (x, y), (x, y, sample_weight) or "
            "(x, y, sample_weight, censored)."
        )
    x, y, weight, censored, *_ = *parts, None, None, None
    return x, y, weight, censored


def _is_stream(x: Any) -> bool:
    """Whether `x` holds chunks, where an array or a list of lists holds rows."""
    if isinstance(x, list | tuple):
        first = x[0] if x else None
        if isinstance(first, list | tuple):
            return bool(first) and getattr(first[0], "ndim", 0) > 0
        return getattr(first, "ndim", 0) > 1
    return isinstance(x, Iterable) and not hasattr(x, "shape") and not isinstance(x, str | dict | range)


def _checked_chunks(reader: TableReader, chunks: Iterable[Any]) -> Iterator[Rows]:
    for number, chunk in enumerate(chunks):
        try:
            x, y, weight, censored = split_batch(chunk)
            weightless = weight is not None and not as_tensor(weight, "sample_weight", torch.empty(0).double()).any()
            if (
                not weightless
                and 0 not in getattr(x, "shape", ())[:1]
                and (rows := reader.read(x, y, weight, censored))
            ):
                yield rows
        except InputError as error:
            raise InputError(f"Chunk {number} of the stream (counting from 0): {error}") from error


@contextmanager
def open_rows(reader: TableReader, x: Any, y: Any, sample_weight: Any, censored: Any = None) -> Iterator[RowStore]:
    """Checked rows from arrays, or from a stream of chunks `x`, which is read once."""
    if not _is_stream(x):
        if (rows := reader.read(x, y, sample_weight, censored)) is None:
            raise InputError("y has no row with a value to learn from: every target is NaN or missing.")
        kept = reader.kept.cpu() if isinstance(reader.kept, torch.Tensor) else reader.kept
        numbers = torch.arange(len(rows.x) + reader.tally.skipped)[kept]
        yield RowsInMemory(Rows(rows.x.detach(), rows.y.detach(), rows.weight), numbers)
        return
    if censored is not None:
        raise InputError("With a stream, censored comes in its chunks, as (x, y, sample_weight, censored).")
    if y is not None or sample_weight is not None:
        raise InputError("With a stream, y and sample_weight come in its chunks, as (x, y) or (x, y, sample_weight).")
    # The file has no name, so not even a kill leaves it behind.
    with tempfile.TemporaryFile(buffering=0) as file:
        yield RowsOnDisk(file, _checked_chunks(reader, x))
