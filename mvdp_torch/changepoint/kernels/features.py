"""What all hypotheses share about a feature: its unit, its resolution, its atoms and its cycles."""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels.state import FRESH, HELD, ZERO
from mvdp_torch.core.compiling import inlined, internal, lean

# The median and the lower quartile of the absolute difference of two standard normal values.
MEDIAN_DIFFERENCE, QUARTILE_DIFFERENCE = 0.9539, 0.4506
# Noise below these shares of the level and of the drift is rounding error.
LEVEL_ROUNDING, DRIFT_ROUNDING, MIN_UNIT = 2e-15, 1e-6, 1e-140
# A least step that is taken at fewer than this share of the steps is a stair and no rounding, and lowers the floor so.
STAIR_SHARE, STAIR_FLOOR = 0.025, 0.04
# Of fewer values, the quantiles of the steps may be far too small.
FEW_VALUES = 12
MEASURE_PERIOD, MIN_EXPOSURE = 8, 0.05


@inlined
def _median(values: np.ndarray, count: int) -> float:
    """Sorts the first `count` values. For so few, insertion compiles and runs quicker than NumPy's."""
    for i in range(1, count):
        value, j = values[i], i
        while j > 0 and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value
    return (values[(count - 1) // 2] + values[count // 2]) / 2


@inlined
def _rounding_error(feature: Any) -> float:
    return max(LEVEL_ROUNDING * abs(feature.level), DRIFT_ROUNDING * abs(feature.drift), feature.least_noise, MIN_UNIT)


@internal
def measure(feature: Any, recent: np.ndarray, f: int) -> None:
    """Set the level, drift and unit from the feature's ring. Jumps, outliers and a second mode barely move them."""
    ring, values, steps = recent[f], recent[-1], recent[-2]
    count = min(feature.count, len(ring))
    if not count:
        return
    place = (feature.count - 1) % len(ring)
    for age in range(count):
        values[age] = ring[place - age]
    for i in range(count - 1):
        steps[i] = values[i] - values[i + 1]
    feature.level = _median(values, count)
    feature.positive = values[count // 20] > 0
    if count > 1:
        feature.drift, total = _median(steps, count - 1), 0.0
        for i in range(count - 1):
            steps[i] = abs(steps[i] - feature.drift)
            total += steps[i] / count
        typical, least = _median(steps, count - 1) / MEDIAN_DIFFERENCE, _rounding_error(feature)
        typical = max(typical, total) if count < FEW_VALUES else typical
        # Half the steps may pass from one mode to another.
        within = steps[count // 4] / QUARTILE_DIFFERENCE
        typical = within if count >= FEW_VALUES and least < within < typical / 3 else typical
        # Where most steps are alike, the rest are all that there is to go by.
        feature.unit = typical if typical > least else total if total > least else feature.unit
    feature.unit = feature.fixed_unit or max(feature.unit, _rounding_error(feature))


@inlined
def _least_scale(feature: Any) -> float:
    """A density narrower than the rounding would win on repeated values alone."""
    rounding = feature.resolution / 2 if feature.least_steps > 1 else 0.0
    floor = max(rounding, 0.5 * feature.whole)
    if feature.least_steps <= 1 + STAIR_SHARE * feature.count and not feature.binary:
        floor *= STAIR_FLOOR
    return max(floor, _rounding_error(feature))


@inlined
def _follow_cycles(feature: Any, profiles: np.ndarray, clock: float) -> None:
    """y = shift + gain × (y without its cycles). Counts have `exposure` times their usual mean."""
    profile = 0.0
    for i in range(feature.cycles):
        place = clock / feature.periods[i] % 1.0 * feature.bins[i]
        low = min(int(place), feature.bins[i] - 1)
        profile += profiles[i, low] + (place - low) * (profiles[i, (low + 1) % feature.bins[i]] - profiles[i, low])
    mean = feature.centre * math.exp(profile) if feature.logged else feature.centre + profile
    feature.gain = math.exp(feature.stretch * profile)
    feature.shift = mean - feature.gain * feature.centre
    feature.exposure = max(mean / feature.centre, MIN_EXPOSURE) if feature.centre > 0 else 1.0


@internal
def expect(feature: Any, profiles: np.ndarray, clock: float) -> None:
    """Set what is known of the value at `clock` before it comes."""
    feature.shift, feature.gain, feature.exposure, feature.floor = 0.0, 1.0, 1.0, _least_scale(feature)
    if feature.cycles:
        _follow_cycles(feature, profiles, clock)


@inlined
def outcome_of(feature: Any, y: float) -> int:
    if y == 0 and feature.atoms >> ZERO & 1:
        return ZERO
    return HELD if y == feature.last and feature.atoms >> HELD & 1 else FRESH


@internal
def note_value(feature: Any, ring: np.ndarray, y: float) -> None:
    """Keep a fresh value, whether values are counts or 0/1, and the least step between them."""
    ring[feature.count % len(ring)] = (y - feature.shift) / feature.gain
    feature.count += 1
    feature.whole &= y == math.floor(y) and y >= 0
    feature.binary &= y == 0 or y == 1
    step = abs(y - feature.last)
    if step > LEVEL_ROUNDING * abs(y):
        if step < 0.9 * feature.resolution:
            feature.resolution, feature.least_steps = step, 0
        feature.least_steps += step < 1.1 * feature.resolution
    feature.floor = _least_scale(feature)


@lean
def warm_up(
    feature: Any, recent: np.ndarray, profiles: np.ndarray, f: int, clock: np.ndarray, y: np.ndarray, count: int
) -> None:
    """Measure feature f by the first `count` fresh values of y, before the recursion takes them in."""
    for t in range(len(y)):
        if not math.isnan(y[t]) and feature.count < count:
            expect(feature, profiles, clock[t])
            if outcome_of(feature, y[t]) == FRESH:
                note_value(feature, recent[f], y[t])
            feature.last = y[t]
    measure(feature, recent, f)
    feature.last, feature.known = math.nan, feature.count


@internal
def observe(feature: Any, recent: np.ndarray, f: int, y: float) -> None:
    """Take in feature f's value, unless the warm-up has."""
    feature.outcome = outcome_of(feature, y)
    if feature.outcome == FRESH and feature.known:
        feature.known -= 1
    elif feature.outcome == FRESH:
        note_value(feature, recent[f], y)
        # A feature that has not moved or not been seen has no unit, and takes one as soon as it can.
        if feature.count % MEASURE_PERIOD == 0 or feature.unit < 4 * LEVEL_ROUNDING * abs(y):
            measure(feature, recent, f)
    feature.last = y
