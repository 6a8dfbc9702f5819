"""When what is usual is learned, and what is done about it."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from mvdp_torch.changepoint.history import FIRST_SIZE
from mvdp_torch.changepoint.kernels.state import CLOCK, MAX_CYCLES, ZERO
from mvdp_torch.changepoint.noise.atoms import find_atoms
from mvdp_torch.changepoint.noise.coupling import find_coupling
from mvdp_torch.changepoint.noise.volatility import is_volatile
from mvdp_torch.changepoint.recursion import Recursion
from mvdp_torch.changepoint.seasonality.cycles import GIVEN_REPEATS, Cycles, end_of_cycle, find_cycles
from mvdp_torch.changepoint.seasonality.profiles import harmonics
from mvdp_torch.changepoint.structure import Structure
from mvdp_torch.core.calendar import SHORTEST_MONTH, in_whole_months
from mvdp_torch.errors import FitWarning

# The history is reviewed when it has grown by this share, and at least so often.
FIRST_REVIEW, GROWTH, MAX_GAP = 36, 0.4, 1024
# The history holds this many rows if cycles are sought, and so many repeats of a given period or of a week of dates.
SOUGHT_ROWS, HELD_REPEATS, WEEK, MAX_WEEK, MAX_PERIOD = 8192, 4, 7 * 86_400, 10_080, 2**17
# A cycle of fewer repeats must also improve the forecasts, by this many nats a harmonic.
TRUSTED_REPEATS, HARMONIC_COST = 10, 4.0
# A cycle is replaced only by one that differs by MIN_REVISION times the noise. With more than CHEAP_ROWS of history,
# that leads to no replay.
MIN_REVISION, CHEAP_ROWS = 0.2, 4096


def _same_periods(one: Cycles, other: Cycles) -> bool:
    return len(one.periods) == len(other.periods) and all(
        math.isclose(*pair, rel_tol=0.02) for pair in zip(one.periods, other.periods, strict=True)
    )


def _is_as_good(old: Cycles, new: Cycles, clock: np.ndarray, unit: float) -> bool:
    """Whether the `old` cycles nearly equal the `new` ones over the later half of the times."""
    if not _same_periods(old, new) or not new.periods:
        return _same_periods(old, new)
    late = clock[len(clock) // 2 :]
    return bool(old.removed(late, new.mean(late)).std() < MIN_REVISION * unit)


def _cost(structure: Structure) -> float:
    return HARMONIC_COST * sum(harmonics(profile) for cycles in structure.cycles for profile in cycles.profiles)


class Learner:
    """Reviews a recursion's history when the time is `due`, and has it run again if something else is usual.

    `periods` is None if cycles are no concern. Each is a length, and whether that is in steps or in the stamps' unit.
    """

    def __init__(self, recursion: Recursion, periods: Sequence[tuple[float, bool]] | None) -> None:
        self.recursion, self.periods, self.due = recursion, periods, FIRST_REVIEW
        self.learns = recursion.posterior.uses_structure

    def given(self) -> list[float]:
        """The given periods that can be used, in steps."""
        spacing = self.recursion.spacing
        # Among monthly rows, 365 days are twelve steps.
        snap = in_whole_months if self.recursion.calendar.kind == "dates" and spacing >= SHORTEST_MONTH else float
        lengths = [period if in_steps else round(snap(period) / spacing, 9) for period, in_steps in self.periods or ()]
        return sorted(length for length in lengths if 2 <= length <= MAX_PERIOD)[-MAX_CYCLES:]

    def begin(self) -> None:
        """At the end of the warm-up: size the history, and run the recursion under what its first rows show."""
        recursion, given, structure = self.recursion, self.given(), self.recursion.structure
        spacing, is_dated = recursion.spacing, recursion.calendar.kind == "dates"
        self.due = max(self.due, recursion.time + 1)
        if len(given) < len(self.periods or ()):
            warnings.warn(
                f"A period is not used: at most {MAX_CYCLES} are, each from 2 to {MAX_PERIOD:,} typical steps, and a "
                f"step is {spacing:g} {'seconds' if is_dated else 'of the times'} here. Check the period's unit.",
                FitWarning,
                stacklevel=2,
            )
        week = [WEEK / spacing] if is_dated and WEEK / spacing <= MAX_WEEK else []
        rows = max(SOUGHT_ROWS, math.ceil(HELD_REPEATS * max([0, *given, *week])))
        history = recursion.history
        history.limit = max(history.limit, rows if self.learns and self.periods is not None else FIRST_SIZE)
        if self.learns:
            y = recursion.values(history.since(0))
            atoms = np.array([find_atoms(column) for column in y.T])
            structure = structure._replace(coupling=find_coupling(y, structure.coupling), atoms=atoms)
        recursion.replay(structure)

    def review(self) -> None:
        """Learn from the history, and set the next time to."""
        recursion = self.recursion
        if self.learns:
            while (structure := self._structure()) is None:
                recursion.replay(recursion.structure._replace(cycles=[Cycles()] * recursion.size))
            self._apply(structure)
        age, given = recursion.time - recursion.origin, self.given()
        gap = min(math.ceil(GROWTH * age), max(MAX_GAP, recursion.history.limit // 8))
        ripe = [wait for period in given if (wait := math.ceil(GIVEN_REPEATS * period) - age) > 0]
        self.due = recursion.time + max(min([gap, *ripe]), FIRST_REVIEW - age, 1)

    def _structure(self) -> Structure | None:
        """What the history shows, with the old parts where they are as good. None if the origin had to move."""
        recursion = self.recursion
        old, rows = recursion.structure, recursion.history.since(recursion.origin)
        y, clock, first = recursion.values(rows), rows[:, CLOCK], recursion.time - len(rows)
        changes = [start - first for start in recursion.starts() if start > first][::-1]
        # Once the first rows have left the history, atoms that were found in them are kept.
        atoms = np.array([find_atoms(column) for column in y.T]) | old.atoms * (first > 0)
        cycles, y = list(old.cycles), np.where((y == 0) & (atoms >> ZERO & 1 > 0), np.nan, y)
        for f, column in enumerate(y.T if self.periods is not None else ()):
            new = find_cycles(clock, column, self.given())
            for one in (cycles[f], new):
                if (end := end_of_cycle(one, clock, column, changes)) is not None:
                    recursion.origin = first + end
                    recursion.cycle_ends[recursion.origin] = f
                    return None
            unit = recursion.state.features["unit"][f]
            cycles[f] = cycles[f] if _is_as_good(cycles[f], new, clock, unit) else new
        left = np.stack([one.removed(clock, column) for one, column in zip(cycles, y.T, strict=True)], 1)
        volatile = np.array([was or is_volatile(one, changes) for one, was in zip(left.T, old.volatile, strict=True)])
        return Structure(cycles, find_coupling(left[-FIRST_SIZE:], old.coupling), atoms, volatile)

    def _apply(self, new: Structure) -> None:
        """Run the recursion again, if the `new` structure may change the segmentation."""
        recursion = self.recursion
        old, clock = recursion.structure, recursion.history.since(recursion.origin)[:, CLOCK]
        moved = [not _same_periods(one, other) for one, other in zip(new.cycles, old.cycles, strict=True)]
        has_changes = recursion.start > recursion.time - len(clock)
        differs = any(moved) or (new.atoms != old.atoms).any() or new.coupling is not old.coupling
        noise_differs = (new.volatile != old.volatile).any() or (
            has_changes and recursion.posterior.has_outgrown(recursion.state)
        )
        is_revised = any(one is not other for one, other in zip(new.cycles, old.cycles, strict=True))
        if differs or noise_differs or (is_revised and len(clock) <= CHEAP_ROWS):
            recursion.replay(self._proven(new, moved, clock[-1] - clock[0]))
        elif is_revised:
            recursion.adopt(new)

    def _proven(self, new: Structure, moved: Sequence[bool], span: float) -> Structure:
        """The `new` structure, but without new periods of few repeats unless they improve the forecasts."""
        cycles = [
            old if is_new and not self.periods and max(one.periods, default=0) * TRUSTED_REPEATS > span else one
            for one, old, is_new in zip(new.cycles, self.recursion.structure.cycles, moved, strict=True)
        ]
        if all(one is other for one, other in zip(cycles, new.cycles, strict=True)):
            return new
        return max(new._replace(cycles=cycles), new, key=lambda one: self.recursion.trial(one) - _cost(one))
