"""When what is usual is learned, and what is done about it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mvdp_torch.changepoint.history import FIRST_SIZE
from mvdp_torch.changepoint.kernels.state import CLOCK, ZERO, State
from mvdp_torch.changepoint.usual.atoms import find_atoms
from mvdp_torch.changepoint.usual.coupling import find_coupling
from mvdp_torch.changepoint.usual.cycles import GIVEN_REPEATS, Cycles, end_of_cycle, find_cycles
from mvdp_torch.changepoint.usual.profiles import harmonics
from mvdp_torch.errors import FitWarning

if TYPE_CHECKING:
    from mvdp_torch.changepoint.stream import Stream

# The history is reviewed when it has grown by this share, and at least so often.
FIRST_REVIEW, GROWTH, MAX_GAP = 36, 0.4, 1024
# The history holds this many rows if cycles are sought, and so many repeats of a given period or of a week of dates.
SOUGHT_ROWS, HELD_REPEATS, WEEK, MAX_WEEK, MAX_PERIOD = 8192, 4, 7 * 86_400, 10_080, 2**17
# A cycle of fewer repeats must also improve the forecasts, by this many nats a harmonic.
TRUSTED_REPEATS, HARMONIC_COST = 10, 4.0
# A cycle is replaced only by one that differs by this many units. Over more rows, that alone is not worth a replay.
LEAST_REVISION, CHEAP_ROWS = 0.2, 4096


class Structure(NamedTuple):
    cycles: Sequence[Cycles]  # (d,)
    coupling: np.ndarray  # (d, d)
    atoms: np.ndarray  # (d,)


def _same_periods(one: Cycles, other: Cycles) -> bool:
    return len(one.periods) == len(other.periods) and np.allclose(one.periods, other.periods, rtol=0.02)


class Learner:
    """Reviews one stream's history from `origin`, the last change of a cycle, when the time is `due`.

    `periods` is None if cycles are no concern. Each is a length, and whether that is in steps or in the stamps' unit.
    """

    def __init__(
        self, features: int, periods: Sequence[tuple[float, bool]] | None, dated: bool, learns: bool = True
    ) -> None:
        self.periods, self.dated, self.learns, self.origin, self.due = periods, dated, learns, 0, FIRST_REVIEW
        self.structure = Structure([Cycles()] * features, np.zeros((features, features)), np.zeros(features, np.int64))

    def given(self, spacing: float) -> list[float]:
        """In steps."""
        lengths = [period if in_steps else round(period / spacing, 9) for period, in_steps in self.periods or ()]
        return [length for length in lengths if 2 <= length <= MAX_PERIOD]

    def begin(self, spacing: float, time: int) -> int:
        """At the end of the warm-up. Returns how many rows the history should hold."""
        self.due, given = max(self.due, time + 1), self.given(spacing)
        if len(given) < len(self.periods or ()):
            warnings.warn(
                f"A period is not used: it must be from 2 to {MAX_PERIOD:,} typical steps, which are {spacing:g} "
                f"{'seconds' if self.dated else 'of the times'} here. Check its unit, or resample the series.",
                FitWarning,
                stacklevel=2,
            )
        if self.periods is None or not self.learns:
            return FIRST_SIZE
        week = [WEEK / spacing] if self.dated and WEEK / spacing <= MAX_WEEK else []
        return max(SOUGHT_ROWS, math.ceil(HELD_REPEATS * max([0, *given, *week])))

    def first_structure(self, y: np.ndarray) -> Structure:
        if not self.learns:
            return self.structure
        atoms = np.array([find_atoms(column) for column in y.T])
        return Structure(self.structure.cycles, find_coupling(y, self.structure.coupling), atoms)

    def _cycles(self, stream: "Stream", atoms: np.ndarray) -> tuple[list[Cycles], int | None]:
        """Each feature's cycles, which are the old ones if those are as good, and the change at which any ended."""
        rows, found = stream.history.since(self.origin), []
        clock, first = rows[:, CLOCK], stream.time - len(rows)
        changes = [start - first for start, _ in stream.summaries() if start > first]
        given, late = self.given(stream.state.series["spacing"][0]), slice(len(rows) // 2, None)
        for y, old, has, unit in zip(
            stream.values(rows).T, self.structure.cycles, atoms, stream.state.features["unit"], strict=True
        ):
            y = np.where((y == 0) & bool(has >> ZERO & 1), np.nan, y)
            new = find_cycles(clock, y, given)
            for cycles in (old, new) if changes else ():
                if cycles.periods and (end := end_of_cycle(cycles, clock, y, changes)) is not None:
                    return [], first + end
            gaps = (new.removed(clock, y) - old.removed(clock, y))[late] if _same_periods(new, old) else [math.nan]
            is_same = (
                (not new.periods and not old.periods)
                or np.nan_to_num(gaps, nan=np.nanmean([0, *gaps])).std() < LEAST_REVISION * unit
                and _same_periods(new, old)
            )
            found.append(old if is_same else new)
        return found, None

    def review(self, stream: "Stream") -> None:
        if self.learns:
            self._learn(stream)
        age, given = stream.time - self.origin, self.given(stream.state.series["spacing"][0])
        gap = min(math.ceil(GROWTH * age), max(MAX_GAP, stream.history.limit // 8))
        ripe = [wait for period in given if (wait := math.ceil(GIVEN_REPEATS * period) - age) > 0]
        self.due = stream.time + max(min([gap, *ripe]), FIRST_REVIEW - age, 1)

    def _learn(self, stream: "Stream") -> None:
        old, rows = self.structure, stream.history.since(self.origin)
        y, is_whole = stream.values(rows), len(rows) == stream.time
        # Once its start is forgotten, a feature keeps its atoms through a spell without them.
        atoms = np.array([find_atoms(column) for column in y.T]) | old.atoms * (not is_whole)
        cycles, end = (list(old.cycles), None) if self.periods is None else self._cycles(stream, atoms)
        if end is not None:
            self.origin, self.structure = end, old._replace(cycles=[Cycles()] * len(atoms))
            stream.cycle_ends.append(end)
            stream.replay(self.structure)
            return self._learn(stream)
        left = np.stack([one.removed(rows[:, CLOCK], column) for one, column in zip(cycles, y.T, strict=True)], 1)
        new = Structure(cycles, find_coupling(left[-FIRST_SIZE:], old.coupling), atoms)
        revised = [one is not other for one, other in zip(cycles, old.cycles, strict=True)]
        moved = [not _same_periods(one, other) for one, other in zip(cycles, old.cycles, strict=True)]
        outgrown = any(start >= stream.time - len(rows) for start in stream.links) and stream.posterior.has_outgrown(
            stream.state
        )
        if not (any(moved) or outgrown or (atoms != old.atoms).any() or new.coupling is not old.coupling):
            if any(revised):
                stream.replay(new) if len(rows) <= CHEAP_ROWS else stream.adopt(new)
            return None
        span = rows[-1, CLOCK] - rows[0, CLOCK]
        doubtful = [
            is_moved and not self.periods and max(one.periods, default=0) * TRUSTED_REPEATS > span
            for one, is_moved in zip(cycles, moved, strict=True)
        ]
        if any(doubtful):
            safe = new._replace(
                cycles=[b if doubt else a for a, b, doubt in zip(cycles, old.cycles, doubtful, strict=True)]
            )
            counts = [sum(harmonics(p) for one in each.cycles for p in one.profiles) for each in (new, safe)]
            if stream.trial(new) - HARMONIC_COST * (counts[0] - counts[1]) < stream.trial(safe):
                new = safe
        stream.replay(new)
        return None

    def to_dict(self) -> dict[str, Any]:
        """The structure is in the stream's state."""
        return {"origin": self.origin, "due": self.due}

    def restore(self, saved: Mapping[str, Any], state: State) -> None:
        self.origin, self.due, cycles = saved["origin"], saved["due"], []
        for own, profiles in zip(state.features, state.profiles, strict=True):
            used = range(own["cycles"])
            periods = tuple(float(own["periods"][index]) for index in used)
            tables = tuple(profiles[index, : own["bins"][index]].copy() for index in used)
            cycles.append(Cycles(periods, tables, float(own["centre"]), bool(own["logged"]), float(own["stretch"])))
        self.structure = Structure(cycles, state.coupling.copy(), state.features["atoms"].copy())
