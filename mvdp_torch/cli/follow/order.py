"""Keeping one series' rows in the order of their times, so that a stray time costs only its own row."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any, Self

import numpy as np

from mvdp_torch.cli.follow.rows import Row
from mvdp_torch.cli.follow.skips import BAD, LATE, REPEATED, Skips, note

# A series' FIRST_ROWS wait until they show its usual step. The very first may lie up to ASTRAY steps before the rest.
FIRST_ROWS, ASTRAY = 8, 300
# A row LEAP_STEPS ahead waits until CONFIRMING rows have gone on from there. A stray would make all later rows late.
LEAP_STEPS, CONFIRMING = 8, 4
# The usual step is a mean over about so many.
RECENT_STEPS = 64


@dataclass
class Order:
    """Lets through the rows whose times rise. Rows without times wait only for the first few.

    Attributes:
        last, step, count: The time of the last row that was let through, the usual step, and the number of those rows.
        held: The rows that wait: the series' first ones, or those after a leap.
        gap, returned: The times on both sides of the last leap, and the latest run of rows that came from between them.
        astray, shift: The times of a leap that the clock came back from, and how far the detector's have been ahead
            since.
        catching_up: Whether a pipe or a file has begun and brought no new row yet, so that old ones are no fault.
    """

    last: float | None = None
    step: float = 0.0
    count: int = 0
    held: list[Row] = field(default_factory=list)
    gap: Sequence[float] = ()
    returned: list[Row] = field(default_factory=list)
    astray: Sequence[float] = ()
    shift: float = 0
    catching_up: bool = False

    def admit(self, source: str, rows: Sequence[Row], skips: Skips) -> Iterator[Row]:
        def skip(cause: str, row: Row, why: str) -> None:
            if self.catching_up and cause != BAD:
                return skips.add_seen()
            series = "" if row.series is None else f" of {row.series!r}"
            return skips.add(cause, f"{source}, line {row.line}: {row.label}{series} {why}.")

        for row in rows:
            if self.count:
                yield from self._next(row, skip, skips.quiet)
            elif row.stamp is not None and any(one.stamp == row.stamp for one in self.held):
                skip(REPEATED if self.held[-1].stamp == row.stamp else LATE, row, "is the time of an earlier row")
            elif len(first := [*self.held, row]) < FIRST_ROWS:
                self.held, self.catching_up = first, False
            else:
                self.held, self.catching_up = [], False
                self._measure(first)
                yield from (taken for one in first for taken in self._next(one, skip, skips.quiet))

    def _measure(self, first: Sequence[Row]) -> None:
        """Set the usual step from the `first` rows, and a last time just before them."""
        if stamps := [row.stamp for row in first if row.stamp is not None]:
            self.step = float(median(np.diff(sorted(stamps))))
            reach = [ASTRAY if one == max(stamps[: at + 1]) else LEAP_STEPS for at, one in enumerate(stamps)]
            near = (one for one, steps in zip(stamps, reach, strict=True) if one >= median(stamps) - steps * self.step)
            self.last = min(near) - self.step

    def _accept(self, rows: Sequence[Row]) -> Iterator[Row]:
        self.held, self.returned, self.catching_up = [], [], False
        for row in rows:
            self.count += 1
            if row.stamp is not None and self.last is not None:
                self.step = self.step or row.stamp - self.last
                usual = min(row.stamp - self.last, LEAP_STEPS * self.step)
                self.step += (usual - self.step) / min(self.count + FIRST_ROWS, RECENT_STEPS)
                self.last, row = row.stamp, row._replace(stamp=row.stamp + self.shift)
            yield row

    def _next(self, row: Row, skip: Callable[[str, Row, str], None], quiet: bool) -> Iterator[Row]:
        if row.stamp is None or self.last is None:
            yield from self._accept([row])
            return
        is_old = row.stamp <= self.last
        if self.catching_up and is_old:
            # A replay brings the held rows again, and strays must not gather until they confirm one another.
            self.held = []
        if self.catching_up and self.astray and self.astray[0] <= row.stamp <= self.astray[1]:
            skip(REPEATED, row, "has been taken")
        elif row.stamp == self.last or any(one.stamp == row.stamp for one in self.held + self.returned):
            skip(REPEATED, row, "is the time of the row before")
        elif is_old and self.gap and self.gap[0] < row.stamp < self.gap[1] - LEAP_STEPS * self.step:
            yield from self._come_back(row, quiet)
        elif is_old:
            skip(LATE, row, "is before a time that has been taken")
        else:
            for one in self.returned:
                skip(LATE, one, "is before a time that has been taken")
            self.returned = []
            while self.held and _stamp(self.held[-1]) > row.stamp + LEAP_STEPS * self.step / 2:
                skip(BAD, self.held.pop(), "is far ahead of the rows before and after it")
            self.held = sorted([*self.held, row], key=_stamp)
            yield from self._release()

    def _release(self) -> Iterator[Row]:
        """The held rows up to the next leap that is not yet confirmed."""
        while self.held and self.last is not None:
            first, *rest = self.held
            if _stamp(first) - self.last > LEAP_STEPS * self.step:
                if len(self.held) < CONFIRMING:
                    return
                self.gap = [self.last, _stamp(first)]
            yield from self._accept([first])
            self.held = rest

    def _come_back(self, row: Row, quiet: bool) -> Iterator[Row]:
        """Enough rows from within the last leap show that the clock was wrong for a while."""
        rows = self.returned = sorted([*self.returned, row], key=_stamp)
        if len(rows) < FIRST_ROWS or self.last is None:
            return
        if not quiet:
            note(f"The clock has come back from a leap, so the series goes on from {rows[0].label}.", "warning")
        self.shift += self.last - _stamp(rows[0]) + self.step
        self.astray, self.last, self.gap = [self.gap[1], self.last], _stamp(rows[0]) - self.step, ()
        yield from self._accept(rows)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {name: list(map(list, getattr(self, name))) for name in ("held", "returned")}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], steps: int) -> Self:
        """`steps` is how many rows the series' detector has taken."""
        if "leap" not in saved:
            return cls(**{**saved, **{name: list(map(Row._make, saved[name])) for name in ("held", "returned")}})
        # Version 0.3 kept the first time in place of the step, and held one row at most.
        step = (saved["last"] - saved["first"]) / (saved["count"] - 1) if saved["count"] > 1 else 0.0
        held = [Row._make(saved["leap"])] if saved["leap"] else []
        return cls(saved["last"], step, steps, held, catching_up=saved["catching_up"])


def _stamp(row: Row) -> float:
    assert row.stamp is not None
    return row.stamp
