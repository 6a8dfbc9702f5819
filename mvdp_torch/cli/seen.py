"""Knowing rows again: which rows of a file or a feed a detector or a model has taken before."""

import base64
import hashlib
import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from scipy import ndimage

from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.cells import read_dates, read_numbers, read_text
from mvdp_torch.data.features.notes import Tally
from mvdp_torch.data.table import Table

# Fewer rows than END_ROWS may agree by chance. So many of the latest inputs are remembered, and of the latest rows.
END_ROWS, REMEMBERED_INPUTS, REMEMBERED_ROWS = 20, 100, 2**16
# Rows count as seen if new ones would equal old ones so seldom. Where over COMMON of them would, only whole inputs do.
CHANCE, COMMON = 1e-5, 0.5
DIGEST, MIXER = np.dtype("<i8"), 0x5851F42D4C957F2D


def digests(texts: Iterable[str]) -> np.ndarray:
    """A hash (n,) of each text."""
    hashes = (hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest() for text in texts)
    return np.frombuffer(b"".join(hashes), DIGEST)


def _cell_digests(table: Table, name: str, encoder: ColumnEncoder) -> np.ndarray:
    """Numbers and dates count by their values to about twelve digits, so that saving a file again changes nothing."""
    column: Any = encoder.column(name) if name in encoder.features else None
    kind = column.kind if column else "text" if encoder.task in ("multiclass", "multilabel") else "number"
    name = table.find(name)
    if kind not in ("number", "date"):
        return digests(read_text(table, name))
    values = read_dates(table, name, column.day_first)[0] if kind == "date" else read_numbers(table, name, True)
    return (np.where(np.isnan(values), math.inf, values + 0.0).view(np.int64) + 2**11) >> 12


def table_digests(table: Table, encoder: ColumnEncoder) -> np.ndarray:
    """Of the cells that a model reads, in the rows that have a target, whatever the order of the columns."""
    table = encoder.labelled(table, Tally())
    mixed = np.zeros(len(table), DIGEST)
    for name in (*encoder.features, *encoder.targets) if len(table) else ():
        mixed = (mixed ^ (mixed >> 29) ^ _cell_digests(table, name, encoder)) * MIXER + 1
    return mixed


def _end_of(run: Sequence[int], rows: np.ndarray) -> int:
    """Where the `run` ends among the `rows`. 0 if it is not there, or is so plain that it could be by chance."""
    at = rows.tobytes().find(np.array(run, DIGEST).tobytes()) if len(set(run)) > END_ROWS // 2 else -1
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


class Seen:
    """A `Mark` of the whole `stream` of rows that were taken, and one of each of the latest `inputs` as it came.

    `recent` has the digests of the latest rows of files. It is stored as `to_dict()`, which `Seen(saved)` opens.
    """

    def __init__(self, saved: Mapping[str, Any] | None = None) -> None:
        self.stream = Mark(**saved["stream"]) if saved else Mark()
        self.inputs = [Mark(**one) for one in saved["inputs"]] if saved else []
        self.recent = np.frombuffer(base64.b64decode(saved["recent"] if saved else ""), DIGEST)

    def to_dict(self) -> dict[str, Any]:
        recent = base64.b64encode(self.recent.tobytes()).decode()
        return {"stream": asdict(self.stream), "inputs": list(map(asdict, self.inputs)), "recent": recent}

    def begin(self) -> None:
        """A file or a pipe begins."""
        self.inputs = [*(one for one in self.inputs if one.rows), Mark()][-REMEMBERED_INPUTS:]

    def add(self, rows: np.ndarray, is_new: np.ndarray) -> None:
        """Note the next `rows` (n,) of the present input, of which those that are new were taken."""
        self.inputs[-1].extend(rows)
        self.stream.extend(rows[is_new])

    def add_file(self, rows: np.ndarray, is_new: np.ndarray) -> None:
        """`begin` and `add` for a whole file, whose single rows are remembered too."""
        self.begin()
        self.add(rows, is_new)
        self.recent = np.concatenate([self.recent, rows[is_new]])[-REMEMBERED_ROWS:]

    def _among_recent(self, rows: np.ndarray) -> np.ndarray:
        """Which `rows` equal recent ones, in too long a run for chance, or as the first rows that repeat the last."""
        count = len(self.recent)
        # How often a new row equals an old one, going by how often the old ones equal each other.
        if not count or (chance := 2 * (count - len(np.unique(self.recent)) + 1) / count) > COMMON:
            return np.zeros(len(rows), bool)
        length = math.ceil(math.log(CHANCE) / math.log(chance))
        is_seen = ndimage.binary_opening(np.isin(rows, self.recent), np.ones(length))
        for overlap in range(1, min(length, count) + 1):
            is_seen[:overlap] |= np.array_equal(rows[:overlap], self.recent[-overlap:])
        return is_seen

    def _marks(self, least: int) -> list[Mark]:
        return [one for one in (self.stream, *self.inputs) if one.rows >= (1 if one is self.stream else least)]

    def repeated(self, rows: np.ndarray, least: int = END_ROWS) -> np.ndarray:
        """Which `rows` (n,) of a whole file were seen, in the stream or in an input of at `least` so many."""
        is_seen = self._among_recent(rows)
        for mark in self._marks(least):
            # New rows of a flat series look like the old ones.
            if (run := mark.find(rows)) and (least == 1 or (rows[run] != rows[run][0]).any()):
                is_seen[run] = True
        return is_seen

    def is_unclear(self, rows: np.ndarray, is_new: np.ndarray) -> bool:
        """Whether the `rows` that seem new hold an end of an earlier input, or lead up to the oldest recent row."""
        if len(self.recent) == REMEMBERED_ROWS and is_new[: _end_of(self.recent[:END_ROWS].tolist(), rows)].any():
            return True
        return any(_end_of(end, rows[is_new]) for mark in self.inputs for end in (mark.head, mark.tail))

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
    (seen := Seen()).add_file(rows, np.ones(len(rows), bool))
    return seen.to_dict()
