"""When what is usual is learned, and what is done about it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mvdp_torch.changepoint.history import FIRST_SIZE
from mvdp_torch.changepoint.kernels.state import CLOCK, MAX_CYCLES, ZERO, State
from mvdp_torch.changepoint.usual.coupling import find_coupling
from mvdp_torch.changepoint.usual.cycles import GIVEN_REPEATS, Cycles, end_of_cycle, find_cycles
from mvdp_torch.changepoint.usual.noise import find_atoms, is_volatile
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
# A cycle is replaced only by one that differs by this many units. Over more rows, that is worth a replay only if the
# old one may have caused a change.
LEAST_REVISION, CHEAP_ROWS = 0.2, 4096


class Structure(NamedTuple):
    cycles: Sequence[Cycles]  # (d,)
    coupling: np.ndarray  # (d, d)
    atoms: np.ndarray  # (d,)
    volatile: np.ndarray  # (d,)


def _same_periods(one: Cycles, other: Cycles) -> bool:
    return len(one.periods) == len(other.periods) and all(
        math.isclose(*pair, rel_tol=0.02) for pair in zip(one.periods, other.periods, strict=True)
    )


def _is_as_good(old: Cycles, new: Cycles, clock: np.ndarray, unit: float) -> bool:
    """Judged on the later half of the times, which is more like what is to come."""
    if not _same_periods(old, new) or not new.periods:
        return _same_periods(old, new)
    late = clock[len(clock) // 2 :]
    return bool(old.removed(late, new.mean(late)).std() < LEAST_REVISION * unit)


def _cost(structure: Structure) -> float:
    return HARMONIC_COST * sum(harmonics(profile) for cycles in structure.cycles for profile in cycles.profiles)


class Learner:
    """Reviews one stream's history from `origin`, the last change of a cycle, when the time is `due`.

    `periods` is None if cycles are no concern. Each is a length, and whether that is in steps or in the stamps' unit.
    """

    def __init__(
        self, features: int, periods: Sequence[tuple[float, bool]] | None, dated: bool, learns: bool = True
    ) -> None:
        self.periods, self.dated, self.learns, self.origin, self.due = periods, dated, learns, 0, FIRST_REVIEW
        none = np.zeros(features, np.int64)
        self.structure = Structure([Cycles()] * features, np.zeros((features, features)), none, none)

    def given(self, spacing: float) -> list[float]:
        """In steps."""
        lengths = [period if in_steps else round(period / spacing, 9) for period, in_steps in self.periods or ()]
        return sorted(length for length in lengths if 2 <= length <= MAX_PERIOD)[-MAX_CYCLES:]

    def begin(self, spacing: float, time: int) -> int:
        """At the end of the warm-up. Returns how many rows the history should hold."""
        self.due, given = max(self.due, time + 1), self.given(spacing)
        if len(given) < len(self.periods or ()):
            warnings.warn(
                f"A period is not used: at most {MAX_CYCLES} are, each from 2 to {MAX_PERIOD:,} typical steps, and a "
                f"step is {spacing:g} {'seconds' if self.dated else 'of the times'} here. Check the period's unit.",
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
        return self.structure._replace(coupling=find_coupling(y, self.structure.coupling), atoms=atoms)

    def review(self, stream: "Stream") -> None:
        """Learn from the stream's history, and set the next time to."""
        if self.learns:
            while (found := self._structure(stream)) is None:
                stream.replay(self.structure._replace(cycles=[Cycles()] * stream.size))
            self._apply(stream, found)
        age, given = stream.time - self.origin, self.given(stream.spacing)
        gap = min(math.ceil(GROWTH * age), max(MAX_GAP, stream.history.limit // 8))
        ripe = [wait for period in given if (wait := math.ceil(GIVEN_REPEATS * period) - age) > 0]
        self.due = stream.time + max(min([gap, *ripe]), FIRST_REVIEW - age, 1)

    def _structure(self, stream: "Stream") -> Structure | None:
        """What the history shows, with the old parts where they are as good. None if the origin had to move."""
        old, rows = self.structure, stream.history.since(self.origin)
        y, clock, first = stream.values(rows), rows[:, CLOCK], stream.time - len(rows)
        changes = [start - first for start in stream.starts() if start > first][::-1]
        # Once its start is forgotten, a feature keeps its atoms through a spell without them.
        atoms = np.array([find_atoms(column) for column in y.T]) | old.atoms * (first > 0)
        cycles, y = list(old.cycles), np.where((y == 0) & (atoms >> ZERO & 1 > 0), np.nan, y)
        for f, column in enumerate(y.T if self.periods is not None else ()):
            new = find_cycles(clock, column, self.given(stream.spacing))
            for one in (cycles[f], new):
                if (end := end_of_cycle(one, clock, column, changes)) is not None:
                    self.origin = first + end
                    stream.cycle_ends[self.origin] = f
                    return None
            unit = stream.state.features["unit"][f]
            cycles[f] = cycles[f] if _is_as_good(cycles[f], new, clock, unit) else new
        left = np.stack([one.removed(clock, column) for one, column in zip(cycles, y.T, strict=True)], 1)
        volatile = np.array([was or is_volatile(one, changes) for one, was in zip(left.T, old.volatile, strict=True)])
        return Structure(cycles, find_coupling(left[-FIRST_SIZE:], old.coupling), atoms, volatile)

    def _apply(self, stream: "Stream", new: Structure) -> None:
        """Run the recursion again, if the `new` structure may change the segmentation."""
        old, clock = self.structure, stream.history.since(self.origin)[:, CLOCK]
        moved = [not _same_periods(one, other) for one, other in zip(new.cycles, old.cycles, strict=True)]
        has_changes = stream.start > stream.time - len(clock)
        differs = any(moved) or (new.atoms != old.atoms).any() or new.coupling is not old.coupling
        noise_differs = (new.volatile != old.volatile).any() or (
            has_changes and stream.posterior.has_outgrown(stream.state)
        )
        is_troubled = stream.start > stream.time - len(clock) // 2
        is_revised = any(one is not other for one, other in zip(new.cycles, old.cycles, strict=True))
        if differs or noise_differs or (is_revised and (len(clock) <= CHEAP_ROWS or is_troubled)):
            stream.replay(self._without_doubts(stream, new, moved, clock[-1] - clock[0]))
            if not stream.start > stream.time - len(clock):
                # What had seemed to be changes was usual.
                stream.alerter.bouts = []
        elif is_revised:
            stream.adopt(new)

    def _without_doubts(self, stream: "Stream", new: Structure, moved: Sequence[bool], span: float) -> Structure:
        """A new period with few repeats is kept only if it improves the forecasts."""
        cycles = [
            old if is_new and not self.periods and max(one.periods, default=0) * TRUSTED_REPEATS > span else one
            for one, old, is_new in zip(new.cycles, self.structure.cycles, moved, strict=True)
        ]
        if all(one is other for one, other in zip(cycles, new.cycles, strict=True)):
            return new
        return max(new._replace(cycles=cycles), new, key=lambda one: stream.trial(one) - _cost(one))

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
        self.structure = Structure(
            cycles, state.coupling.copy(), *(state.features[name].copy() for name in ("atoms", "volatile"))
        )
