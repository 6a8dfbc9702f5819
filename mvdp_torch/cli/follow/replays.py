"""Telling whether a feed without times has started over, or goes on with new rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from mvdp_torch.cli.follow.rows import Line

HEAD_LINES = 20


@dataclass
class Replays:
    """Tells whether a newly opened pipe or file repeats lines that were seen.

    It does if it begins as the whole stream began, or as the latest pipe or file with new lines began.

    Attributes:
        count: How many lines of data the stream has had.
        origins: For those two beginnings, the count before it and its first lines.
        held: The first lines of a pipe or a file, while they may still be a replay or new. None once that is decided.
        due: How many more lines a replay repeats.
    """

    count: int = 0
    origins: list[Any] = field(default_factory=list)
    held: list[Any] | None = None
    due: int = 0

    def open(self, replayed: bool | None) -> None:
        """A pipe or a file begins. `replayed` says whether it starts from the stream's first row, if that is known."""
        self.held, self.due = [] if replayed is None else None, self.count if replayed else 0
        if not self.origins or replayed is False:
            self.held = None
            self._begin()

    def _begin(self) -> None:
        self.origins = [*self.origins[:1], [self.count, []]]

    def _decide(self, held: list[Line], is_file: bool) -> bool:
        """Set `due` from the `held` lines, and return whether there are enough of them to be sure."""
        texts = [text for _, text in held[:HEAD_LINES]]
        for before, head in self.origins:
            # A few values agree by chance, and so may the first rows of two files of a flat series.
            weak = (before and len(head) < HEAD_LINES) or (is_file and len(set(head)) <= 2)
            if head and not weak and texts[: len(head)] == head[: len(texts)]:
                self.due = self.count - before
                return len(texts) >= len(head)
        self.due = 0
        self._begin()
        return True

    def new_lines(self, lines: Sequence[Line], is_file: bool) -> tuple[Sequence[Line], int]:
        """The lines that are new, and how many were left out as seen."""
        if self.held is not None:
            self.held += lines
            if not self.held or not self._decide(self.held, is_file):
                return [], 0
            lines, self.held = self.held, None
        seen = min(self.due, len(lines))
        lines, self.due = lines[seen:], self.due - seen
        for before, head in self.origins:
            head += [text for _, text in lines[: max(before + HEAD_LINES - self.count, 0)]]
        self.count += len(lines)
        return lines, seen
