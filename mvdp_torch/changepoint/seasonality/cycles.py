"""A feature's cycles: finding them, and telling whether they still hold."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mvdp_torch.changepoint.kernels.state import MAX_CYCLES
from mvdp_torch.changepoint.seasonality.profiles import (
    fit_profile,
    is_square,
    profile_at,
    refined_period,
    running_level,
)
from mvdp_torch.core.periods import CALENDAR, MULTIPLES, repeat_score, strongest_period
from mvdp_torch.core.robust import clipped, spread

MIN_POINTS = 24
# The repeats that a period needs if it is given, if it is a multiple of one that was found, and after a change to show
# that its cycle has changed too.
GIVEN_REPEATS, MULTIPLE_REPEATS, CHANGED_REPEATS = 1.5, 2.0, 4
# Two levels that take turns more slowly than this are a run of changes, unless they keep to the calendar.
LONG_PERIOD = 40.0
# A cycle has changed if its height has by this share, and by this many standard errors.
CHANGED_HEIGHT, CHANGED_ERRORS = 0.25, 6.0
# A cycle must be this high beside the noise, and a longer period must explain this share of what the shorter leaves.
MIN_HEIGHT, MIN_EXPLAINED = 0.15, 0.2
# Noise below this share of a cycle may be its profile's own error.
MIN_NOISE = 0.01
MAX_LOG_GAIN, REFINEMENTS = 3.0, 3


class Cycles(NamedTuple):
    """With p the sum of the profiles, y has the mean centre + p, or if `logged` centre × exp(p).

    Whatever else y does is exp(stretch × p) times as large, so that its noise can grow with the level.
    """

    periods: tuple[float, ...] = ()
    profiles: tuple[np.ndarray, ...] = ()
    centre: float = 0.0
    logged: bool = False
    stretch: float = 0.0

    def total(self, clock: np.ndarray) -> np.ndarray:
        pairs = zip(self.profiles, self.periods, strict=True)
        return sum((profile_at(profile, period, clock) for profile, period in pairs), np.zeros(len(clock)))

    @property
    def least_noise(self) -> float:
        size = self.centre if self.logged else 1.0
        return MIN_NOISE * size * max((float(profile.std()) for profile in self.profiles), default=0.0)

    def mean(self, clock: np.ndarray) -> np.ndarray:
        return self.centre * np.exp(self.total(clock)) if self.logged else self.centre + self.total(clock)

    def removed(self, clock: np.ndarray, y: np.ndarray) -> np.ndarray:
        if not self.periods:
            return y
        return self.centre + (y - self.mean(clock)) * np.exp(-self.stretch * self.total(clock))


def _fitted(clock: np.ndarray, y: np.ndarray, periods: Sequence[float]) -> tuple[Cycles, np.ndarray]:
    """Each period's profile is fitted to what the others leave. Also returns the residuals."""
    profiles, left = [np.zeros(1)] * len(periods), y
    for index in [*range(len(periods)), *range(len(periods) - 1)]:
        y = y + profile_at(profiles[index], periods[index], clock)
        profiles[index], left = fit_profile(clock, y, periods[index])
        y = y - profile_at(profiles[index], periods[index], clock)
    return Cycles(tuple(periods), tuple(profiles), float(np.median(y))), left


def _refined(clock: np.ndarray, y: np.ndarray, period: float) -> tuple[float, np.ndarray, np.ndarray]:
    """The period, its profile and the residuals."""
    profile, left = fit_profile(clock, y, period)
    for _ in range(REFINEMENTS):
        if (refined := refined_period(clock, left, profile, period)) == period:
            break
        period, (profile, left) = refined, fit_profile(clock, y, refined)
        if period % 1 == 0:
            break
    return period, profile, left


def _lengthened(clock: np.ndarray, y: np.ndarray, period: float, profile: np.ndarray) -> tuple[float, np.ndarray]:
    """The multiple of the period with which what its `profile` leaves repeats, such as a week of days, or itself."""
    left = y - profile_at(profile, period, clock)
    tried = [
        one * period
        for one in MULTIPLES
        if MULTIPLE_REPEATS * one * period <= min(clock[-1] - clock[0] + 1, 2 * len(y))
    ]
    parts = [clipped(left - running_level(clock, left, one)) for one in tried]
    scores = [repeat_score(clock, part, one) for part, one in zip(parts, tried, strict=True)]
    for longer, part, score in zip(tried, parts, scores, strict=True):
        if score > 0.8 * max(scores) and part.std() > MIN_NOISE * profile.std():
            # Another cycle also repeats for a while, but does not keep its phase.
            longer, whole, rest = _refined(clock, y, longer)
            if rest.var() < (1 - MIN_EXPLAINED) * part.var():
                return _lengthened(clock, y, longer, whole)
    return period, profile


def _find_periods(clock: np.ndarray, y: np.ndarray) -> list[float]:
    """The strongest cycle's whole period, then that of what it leaves, and so on."""
    periods: list[float] = []
    least = 0.0
    while len(periods) < MAX_CYCLES and (period := strongest_period(clock, y)) is not None:
        period, profile, left = _refined(clock, y, period)
        is_steps = period > LONG_PERIOD and period not in CALENDAR and is_square(profile)
        # What is left of a cycle that drifts lies next to its harmonics.
        is_leftover = any(abs(old / period - round(old / period)) * (clock[-1] - clock[0]) < old for old in periods)
        if is_steps or is_leftover or profile.std() <= max(least, MIN_HEIGHT * left.std()):
            break
        period, profile = _lengthened(clock, y, period, profile)
        periods, y = [*periods, period], y - profile_at(profile, period, clock)
        least = max(least, MIN_NOISE * profile.std())
    return periods


def _stretch(cycles: Cycles, clock: np.ndarray, y: np.ndarray) -> float:
    """The slope of the log of the noise in the profile, if it is clear."""
    total = cycles.total(clock)
    sizes, centred = np.abs(np.diff(y - total)), (total[1:] + total[:-1]) / 2 - total.mean()
    if not sizes.any() or not centred.any():
        return 0.0
    logs = np.log(sizes + spread(sizes) / 20)
    slope = centred @ (logs - logs.mean()) / (centred @ centred)
    is_clear = abs(slope) * math.sqrt(centred @ centred) > 5 * logs.std()
    return float(np.clip(slope, *np.array([-1, 1]) * MAX_LOG_GAIN / np.abs(total).max())) if is_clear else 0.0


def find_cycles(clock: np.ndarray, y: np.ndarray, given: Sequence[float] = ()) -> Cycles:
    """The cycles in y (n,) at the times `clock`. They are sought only until a `given` period has come round."""
    known = ~np.isnan(y)
    clock, y = clock[known], y[known]
    if len(y) < MIN_POINTS or clock[-1] - clock[0] < MIN_POINTS - 1 or not np.ptp(y):
        return Cycles()
    usable = [one for one in given if GIVEN_REPEATS * one <= clock[-1] - clock[0] + 1]
    if not (periods := usable or _find_periods(clock, y)):
        return Cycles()
    cycles = _fitted(clock, y, periods)[0]
    stretch = _stretch(cycles, clock, y)
    if stretch * cycles.centre < 0.25 or y.min() <= 0:
        return cycles._replace(stretch=stretch)
    logs = _fitted(clock, np.log(y), periods)[0]
    return logs._replace(centre=math.exp(logs.centre), logged=True, stretch=1 + _stretch(logs, clock, np.log(y)))


def end_of_cycle(cycles: Cycles, clock: np.ndarray, y: np.ndarray, changes: Sequence[int]) -> int | None:
    """Among the `changes`, indices into y, the one across which a cycle's height differs most, if that is clear."""
    left, best, end = cycles.removed(clock, y), CHANGED_ERRORS, None
    known = ~np.isnan(left)
    for profile, period in zip(cycles.profiles, cycles.periods, strict=True):
        if not changes or known.sum() < MIN_POINTS or not profile.any():
            continue
        times, wave = clock[known], profile_at(profile, period, clock[known]) * (cycles.centre if cycles.logged else 1)
        errors = left[known] - running_level(times, left[known], period, robust=False)
        numbers, repeats = np.unique((times - times[0]) // period, return_inverse=True)
        heights = 1 + np.bincount(repeats, errors * wave) / (np.bincount(repeats, wave * wave) + 1e-300)
        for change in changes:
            at = int(np.searchsorted(numbers, (clock[change] - times[0]) // period))
            before, after = heights[:at], heights[at + 1 : -1]
            if len(before) < 2 or len(after) < CHANGED_REPEATS - 1:
                continue
            old, new = np.median(before), np.median(after)
            error = np.r_[before - old, after - new].std() * math.sqrt(1 / len(before) + 1 / len(after))
            gap = abs(old - new)
            if gap > CHANGED_HEIGHT * max(abs(old), abs(new)) and gap > best * error:
                best, end = gap / max(error, 1e-300), change
    return end
