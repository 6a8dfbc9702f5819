"""One pass over a file of any size, which keeps enough of its rows to tell what its columns hold."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mvdp_torch.data.cells import read_text
from mvdp_torch.data.classes import MAX_CLASSES
from mvdp_torch.data.encoding import MAX_CATEGORIES
from mvdp_torch.data.table import Table

# Past the limits, with room for a label's other spellings.
MAX_LABELS = 2 * max(MAX_CATEGORIES, MAX_CLASSES)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    if any(part.dtype == object for part in parts):
        parts = [part if part.dtype == object else part.astype(str).astype(object) for part in parts]
    return np.concatenate(parts)


def join_tables(tables: Sequence[Table]) -> Table:
    """The rows of all the `tables`, in the first one's columns."""
    columns = {name: _joined([table.columns[table.find(name)] for table in tables]) for name in tables[0].columns}
    return replace(tables[0], columns=columns, lines=np.concatenate([table.lines for table in tables]), notices=[])


@dataclass(frozen=True, eq=False)
class Survey:
    """Some of a file's `num_rows` rows, with their `positions` (n,) in it and a uniform random key (n,) each.

    Those of lowest key are a random sample. The others are `firsts`: for each column, where each label is first met.
    """

    table: Table
    positions: np.ndarray
    keys: np.ndarray
    firsts: dict[str, dict[str, int]]
    num_rows: int
    notices: list[str]

    @property
    def digest(self) -> str:
        """Tells files apart, by their size and the rows kept."""
        cells = [column.tolist() for column in self.table.columns.values()]
        return hashlib.sha256(ascii((self.num_rows, cells)).encode()).hexdigest()

    def is_first(self, columns: Iterable[str]) -> np.ndarray:
        """Whether each row (n,) is the first with its label in any of `columns`."""
        return np.isin(self.positions, [row for name in columns for row in self.firsts[self.table.find(name)].values()])

    def up_to(self, key: float) -> "Survey":
        """With a smaller random sample."""
        kept = (self.keys <= key) | self.is_first(self.firsts)
        return replace(self, table=self.table.take(kept), positions=self.positions[kept], keys=self.keys[kept])


def highest_kept(keys: np.ndarray, size: int) -> float:
    return float(np.partition(keys, size - 1)[size - 1]) if len(keys) >= size else np.inf


def _note_firsts(chunk: Table, start: int, firsts: dict[str, dict[str, int]]) -> None:
    for name in chunk.columns:
        seen = firsts.setdefault(name, {})
        if len(seen) < MAX_LABELS:
            for row, label in enumerate(read_text(chunk, name), start):
                if seen.setdefault(label, row) == row and len(seen) == MAX_LABELS:
                    break


def survey(chunks: Iterable[Table], size: int, seed: int) -> Survey:
    """About `size` random rows of `chunks`, and a row for every category, however rare or late."""
    rng, found = np.random.default_rng(seed), None
    for chunk in chunks:
        start, firsts, notices = (found.num_rows, found.firsts, found.notices) if found else (0, {}, [])
        _note_firsts(chunk, start, firsts)
        stop, notices = start + len(chunk), notices + chunk.notices
        positions, keys = np.arange(start, stop), rng.random(len(chunk))
        if found:
            chunk = join_tables([found.table, chunk])
            positions, keys = np.append(found.positions, positions), np.append(found.keys, keys)
        found = Survey(chunk, positions, keys, firsts, stop, notices).up_to(highest_kept(keys, size))
    assert found is not None
    return found
