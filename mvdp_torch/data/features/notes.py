"""Telling the user, once, what reading a table took."""

import logging
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from mvdp_torch.errors import FitWarning

MAX_SHOWN_LENGTH = 40


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # An application that has set logging up gets the notes through its own handlers.
        if not logging.getLogger().handlers:
            print(f"note: {record.getMessage()}", file=sys.stderr)


LOGGER = logging.getLogger("mvdp_torch")
LOGGER.addHandler(_Notes())
LOGGER.setLevel(LOGGER.level or logging.INFO)


def log_notes(notes: Iterable[str]) -> None:
    for note in notes:
        LOGGER.info(note)


def listing(labels: Sequence[str], most: int = 8) -> str:
    """The first few labels in quotes, each cut short if it is long."""
    shown = (label if len(label) <= MAX_SHOWN_LENGTH else f"{label[:MAX_SHOWN_LENGTH]}..." for label in labels[:most])
    return ", ".join(map(repr, shown)) + (", ..." if len(labels) > most else "")


def printable(text: str) -> str:
    """With a terminal's control codes spelled out, so that a name in a file cannot move the cursor or set colours."""
    return "".join(letter if letter.isprintable() or letter == "\xa0" else ascii(letter)[1:-1] for letter in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


@dataclass
class Tally:
    """What an encoder met in the rows of one source, over any number of chunks."""

    rows: int = 0
    skipped: int = 0
    missing_cells: int = 0
    missing_rows: int = 0
    # By column: how many cells, some of their labels, and what they are read as.
    unseen: dict[str, tuple[int, list[str], str]] = field(default_factory=dict)
    # By column: how many cells, and the first one's place and text.
    unreadable: dict[str, tuple[int, str]] = field(default_factory=dict)
    # What else may have been misread, each said once.
    doubts: list[str] = field(default_factory=list)
    _gaps: np.ndarray | None = None

    def start_chunk(self, rows: int) -> None:
        self.rows, self._gaps = self.rows + rows, np.zeros(rows, dtype=bool)

    def mark_missing(self, missing: np.ndarray) -> None:
        """Count a column's `missing` cells (n,) in the present chunk."""
        if self._gaps is not None and missing.any():
            self.missing_cells += int(missing.sum())
            self.missing_rows += int((missing & ~self._gaps).sum())
            self._gaps |= missing

    def mark_unseen(self, column: str, labels: Counter[str], treatment: str) -> None:
        if labels:
            count, examples, _ = self.unseen.get(column, (0, [], treatment))
            self.unseen[column] = count + labels.total(), list(dict.fromkeys([*examples, *labels]))[:4], treatment

    def mark_unreadable(self, column: str, count: int, first: str) -> None:
        before, first = self.unreadable.get(column, (0, first))
        self.unreadable[column] = before + count, first

    def mark_doubt(self, doubt: str) -> None:
        self.doubts += [doubt] * (doubt not in self.doubts)

    def surprises(self, source: str) -> list[str]:
        """Notes on the cells that could not be used as they are."""
        notes = [
            f"{first} is not a date, so it counts as missing ({counted(count, 'such cell')})."
            for count, first in self.unreadable.values()
        ]
        if self.unseen:
            parts = [
                f"{column!r} has {listing(labels, 3)} ({counted(count, 'row')}, read as {treatment})"
                for column, (count, labels, treatment) in self.unseen.items()
            ]
            more = f"; and so on in {len(parts) - 4} more columns" if len(parts) > 4 else ""
            notes.append(f"{source} has categories that were not seen in training: {'; '.join(parts[:4])}{more}.")
        return notes + [f"{source}: {doubt}." for doubt in self.doubts]

    def notes(self, source: str) -> list[str]:
        notes = [f"{source}: skipped {counted(self.skipped, 'row')} with no target."] * bool(self.skipped)
        if self.missing_cells:
            where = f"{self.missing_rows:,} of {self.rows:,} rows ({counted(self.missing_cells, 'cell')})"
            notes.append(f"{source} has missing features in {where}; the model uses the cells that are there.")
        return notes + self.surprises(source)

    def warn(self, source: str) -> None:
        for note in self.surprises(source):
            warnings.warn(note, FitWarning, stacklevel=3)
