"""One pass over a file of any size, which keeps enough of its rows to tell what its columns hold."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mvdp_torch.data.features.cells import read_text
from mvdp_torch.data.features.classes import MAX_CLASSES
from mvdp_torch.data.table import Table

# Past the limit on classes, with room for a label's other spellings.
MAX_LABELS = 2 * MAX_CLASSES


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    if any(part.dtype == object for part in parts):
        parts = [part if part.dtype == object else part.astype(str).astype(object) for part in parts]
    return np.concatenate(parts)


def join_tables(tables: Sequence[Table]) -> Table:
    """The rows of all the `tables`, in the first one's columns."""
    columns = {name: _joined([table.columns[table.find(name)] for table in tables]) for name in tables[0].columns}
    lines, positions = (np.concatenate([getattr(table, name) for table in tables]) for name in ("lines", "positions"))
    return replace(tables[0], columns=columns, lines=lines, positions=positions, notices=[])


@dataclass(frozen=True, eq=False)
class Survey:
    """A sample of a file's `num_rows` rows. Each row has a uniform random key, and those of lowest key are kept.

    So is the first row with each label of each column. `firsts` has those rows' numbers, by column and label.
    """

    table: Table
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
        firsts = [row for name in columns for row in self.firsts[self.table.find(name)].values()]
        return np.isin(self.table.row_numbers, firsts)

    def up_to(self, key: float) -> "Survey":
        """A smaller sample, without the random rows whose keys are above `key`."""
        kept = (self.keys <= key) | self.is_first(self.firsts)
        return replace(self, table=self.table.take(kept), keys=self.keys[kept])


def highest_kept(keys: np.ndarray, size: int) -> float:
    """The highest key in a sample of `size` rows."""
    return float(np.partition(keys, size - 1)[size - 1]) if len(keys) >= size else np.inf


def _note_firsts(chunk: Table, start: int, firsts: dict[str, dict[str, int]]) -> np.ndarray:
    """Add the chunk's new labels to `firsts`, and return which rows (n,) brought any."""
    is_first = np.zeros(len(chunk), dtype=bool)
    for name in chunk.columns:
        seen = firsts.setdefault(name, {})
        for row, label in enumerate(read_text(chunk, name) if len(seen) < MAX_LABELS else ()):
            if label not in seen and len(seen) < MAX_LABELS:
                seen[label], is_first[row] = start + row, True
    return is_first


def survey(chunks: Iterable[Table], size: int, seed: int) -> Survey:
    """About `size` random rows of `chunks`, and a row for every category, however rare or late."""
    # Not the seed's own stream, which may be the very one that simulated a column.
    rng, num_rows, highest, waiting = np.random.default_rng([seed, 0x5EED]), 0, np.inf, 0
    parts: list[tuple[Table, np.ndarray]] = []
    firsts: dict[str, dict[str, int]] = {}
    notices: list[str] = []

    def merged() -> Survey:
        tables, keys = zip(*parts, strict=True)
        sample = Survey(join_tables(tables), np.concatenate(keys), firsts, num_rows, notices)
        return sample.up_to(highest_kept(sample.keys, size))

    for chunk in chunks:
        keys = rng.random(len(chunk))
        if (kept := np.flatnonzero(_note_firsts(chunk, num_rows, firsts) | (keys <= highest))).size:
            parts.append((chunk.take(kept), keys[kept]))
        num_rows, waiting = num_rows + len(chunk), waiting + len(kept)
        notices += chunk.notices
        # Merging copies the whole sample, so it waits until there is enough to drop.
        if waiting > size / 4:
            sample, waiting = merged(), 0
            parts, highest = [(sample.table, sample.keys)], highest_kept(sample.keys, size)
    return merged()
