"""Leaving out the lines that a feed without times sends again when it starts over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from mvdp_torch.cli.follow.rows import Line
from mvdp_torch.cli.seen import END_ROWS, Mark, Seen, digests


@dataclass
class Replays:
    """A feed cannot be read ahead, so its first lines have to show whether it repeats what was `seen`.

    Attributes:
        held: The first lines of a pipe or a file, while they may still be a replay or new. None once that is decided.
        due: How many more lines a replay repeats.
    """

    seen: Seen = field(default_factory=Seen)
    held: list[Any] | None = None
    due: int = 0

    def open(self, replayed: bool | None) -> None:
        """A pipe or a file begins. `replayed` says whether it starts from the stream's first row, if that is known."""
        self.held, self.due = [] if replayed is None else None, self.seen.stream.rows if replayed else 0
        self.seen.begin()

    def new_lines(self, lines: Sequence[Line], is_file: bool) -> tuple[Sequence[Line], int]:
        """The lines that are new, and how many were left out as seen."""
        if self.held is not None:
            self.held += lines
            first = digests(text for _, text in self.held[:END_ROWS]).tolist()
            if not self.held or (due := self.seen.expected(first, is_file)) is None:
                return [], 0
            lines, self.held, self.due = self.held, None, due
        skipped = min(self.due, len(lines))
        self.seen.add(digests(text for _, text in lines), np.arange(len(lines)) >= skipped)
        self.due -= skipped
        return lines[skipped:], skipped

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"seen": self.seen.to_dict()}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        seen = Seen(saved.get("seen"))
        if saved.get("origins"):
            # Version 0.3 kept the first lines of the stream and of the latest input, with the count before each.
            marks = (Mark(saved["count"] - before, digests(head).tolist()) for before, head in saved["origins"])
            seen.stream, *seen.inputs = marks
            if saved["held"] is not None or saved["due"] or not seen.inputs:
                # The present input has no mark, and one begun halfway must match no beginning.
                seen.inputs.append(Mark(END_ROWS * (saved["held"] is None)))
        return cls(seen, saved["held"], saved["due"])
