"""Knowing rows again: which rows of a file or a feed a detector or a model has taken before."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.cells import read_text
from mvdp_torch.data.features.notes import Tally
from mvdp_torch.data.table import Table

# Fewer rows than END_ROWS may agree by chance. So many of the latest inputs are remembered.
END_ROWS, REMEMBERED_INPUTS = 20, 100


def digests(rows: Iterable[str]) -> np.ndarray:
    """A CRC (n,) of each row's text."""
    return np.fromiter((zlib.crc32(row.encode(errors="replace")) for row in rows), "<u4")


def table_digests(table: Table, encoder: ColumnEncoder) -> np.ndarray:
    """Of the cells that a model reads, in the rows that have a target, whatever the order of the columns."""
    table = encoder.labelled(table, Tally())
    columns = [read_text(table, table.find(name)) for name in (*encoder.features, *encoder.targets)]
    return digests(map("\x1f".join, zip(*columns, strict=True)))


def _end_of(run: Sequence[int], rows: np.ndarray) -> int:
    """Where the `run` ends among the `rows`. 0 if it is not there, or is so plain that it could be by chance."""
    at = rows.tobytes().find(np.array(run, "<u4").tobytes()) if len(set(run)) > END_ROWS // 2 else -1
    return at // rows.itemsize + len(run) if at >= 0 else 0


@dataclass
class Mark:
    """Of a run of rows: how many there are, the digests of the first and the last few, and a CRC of all digests."""

    rows: int = 0
    head: list[int] = field(default_factory=list)
    tail: list[int] = field(default_factory=list)
    checksum: int = 0

    def extend(self, more: np.ndarray) -> None:
        self.head += more[: max(END_ROWS - self.rows, 0)].tolist()
        self.tail = (self.tail + more[-END_ROWS:].tolist())[-END_ROWS:]
        self.rows, self.checksum = self.rows + len(more), zlib.crc32(more.tobytes(), self.checksum)

    def find(self, rows: np.ndarray) -> slice | None:
        """Where the `rows` hold this whole run: at their start, or wherever its tail is."""
        stop = _end_of(self.tail, rows) or self.rows
        run = rows[max(stop - self.rows, 0) : stop]
        is_whole = len(run) == self.rows and zlib.crc32(run.tobytes()) == self.checksum
        return slice(stop - self.rows, stop) if is_whole else None

    def overlap(self, rows: np.ndarray) -> slice | None:
        """The first `rows`, if they are the last of this run, as in an export of the latest days."""
        stop = _end_of(self.tail, rows)
        return slice(stop) if 0 < stop < self.rows and not _end_of(self.head, rows) else None


class Seen:
    """A `Mark` of the whole `stream` of rows that were taken, and one of each of the latest `inputs` as it came.

    It is stored as `to_dict()`, which `Seen(saved)` opens.
    """

    def __init__(self, saved: Mapping[str, Any] | None = None) -> None:
        self.stream = Mark(**saved["stream"]) if saved else Mark()
        self.inputs = [Mark(**one) for one in saved["inputs"]] if saved else []

    def to_dict(self) -> dict[str, Any]:
        return {"stream": asdict(self.stream), "inputs": list(map(asdict, self.inputs))}

    def begin(self) -> None:
        """A file or a pipe begins."""
        self.inputs = [*(one for one in self.inputs if one.rows), Mark()][-REMEMBERED_INPUTS:]

    def add(self, rows: np.ndarray, is_new: np.ndarray) -> None:
        """Note the next `rows` (n,) of the present input, of which those that are new were taken."""
        self.inputs[-1].extend(rows)
        self.stream.extend(rows[is_new])

    def _marks(self, least: int) -> list[Mark]:
        return [one for one in (self.stream, *self.inputs) if one.rows >= (1 if one is self.stream else least)]

    def repeated(self, rows: np.ndarray, least: int = END_ROWS) -> np.ndarray:
        """Which `rows` (n,) of a whole file were seen, in the stream or in an input of at `least` so many."""
        is_seen = np.zeros(len(rows), bool)
        for mark in self._marks(least):
            run = mark.find(rows) or (None if mark is self.stream else mark.overlap(rows))
            # New rows of a flat series look like the old ones.
            if run and (least == 1 or np.ptp(rows[run])):
                is_seen[run] = True
        return is_seen

    def is_altered(self, rows: np.ndarray) -> bool:
        """Whether `rows` that seem new hold the start or the end of an earlier input, which has then been edited."""
        return any(_end_of(end, rows) for mark in self.inputs for end in (mark.head, mark.tail))

    def expected(self, first: Sequence[int], is_file: bool) -> int | None:
        """How many rows a feed will repeat, going by its `first` ones alone. None until those are enough to say."""
        # The first rows of two files of a flat series may agree by chance.
        marks = [one for one in self._marks(END_ROWS) if one.head and not (is_file and len(set(one.head)) <= 2)]
        alike = [one for one in marks if list(first[: len(one.head)]) == one.head[: len(first)]]
        if any(len(first) < len(one.head) for one in alike):
            return None
        return max((one.rows for one in alike), default=0)


def seen_after(rows: np.ndarray) -> dict[str, Any]:
    """What to store of a first input, whose `rows` were all taken."""
    (seen := Seen()).begin()
    seen.add(rows, np.ones(len(rows), bool))
    return seen.to_dict()
