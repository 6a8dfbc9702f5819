"""What all hypotheses share about a feature: its unit, its resolution and its cycle."""

import math
from typing import Any

import numpy as np

from mvdp_torch.core.compiling import inlined, kernel

# The median absolute difference of two standard normal values.
NORMAL_DIFFERENCE = 0.9539
MIN_RELATIVE_UNIT, MIN_UNIT = 1e-12, 1e-140
# A least step counts as the resolution once it has been taken this often.
FLICKERS = 8
# If it is taken at fewer than this share of the steps, it is a stair and no rounding, and the floor is this much lower.
STAIR_SHARE, STAIR_FLOOR = 0.025, 0.04
# The cycle's amplitudes follow the errors over this many steps, or periods if that is longer.
CYCLE_STEPS, CYCLE_PERIODS = 200.0, 8.0
# Each wave that follows the errors adds to them, so many waves follow more slowly.
STEPS_A_WAVE = 20.0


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


@kernel
def measure(feature: Any, ring: np.ndarray, newest: int) -> None:
    """Set the level, drift and unit from a `ring` of values. Jumps and outliers barely move them."""
    values, steps, count = np.empty(len(ring)), np.empty(len(ring)), 0
    for age in range(len(ring)):
        value = ring[(newest - age) % len(ring)]
        if not math.isnan(value):
            values[count] = value
            count += 1
    if not count:
        return
    for i in range(count - 1):
        steps[i] = values[i] - values[i + 1]
    feature.level = _median(values, count)
    feature.positive = values[count // 20] > 0
    least = max(MIN_RELATIVE_UNIT * abs(feature.level), MIN_UNIT)
    if count > 1:
        feature.drift = _median(steps, count - 1)
        for i in range(count - 1):
            steps[i] = abs(steps[i] - feature.drift)
        typical, total = _median(steps, count - 1) / NORMAL_DIFFERENCE, 0.0
        for i in range(count - 1):
            total += steps[i] / count
        # Where most steps are alike, the rest are all that there is to go by.
        feature.unit = typical if typical > least else total if total > least else feature.unit
    feature.unit = max(feature.unit, least)


@kernel
def note_values(feature: Any, values: np.ndarray) -> None:
    """Keep track of whether values are counts or 0/1, and of the least step between them."""
    for y in values:
        if math.isnan(y):
            continue
        feature.seen += 1
        feature.whole &= y == math.floor(y) and y >= 0
        feature.binary &= y == 0 or y == 1
        step, feature.last = abs(y - feature.last), y
        if step > MIN_RELATIVE_UNIT * abs(y):
            if step < 0.9 * feature.resolution:
                feature.resolution, feature.flickers = step, 0
            feature.flickers += step < 1.1 * feature.resolution


@inlined
def least_scale(feature: Any) -> float:
    """A density narrower than this would win on repeated values alone."""
    rounding = feature.resolution * min(1.0, (feature.flickers - 1) / FLICKERS) / 2 if feature.flickers else 0.0
    floor = max(rounding, 0.5 * feature.whole)
    if feature.flickers <= 1 + STAIR_SHARE * feature.seen and not feature.binary:
        floor *= STAIR_FLOOR
    return max(floor, MIN_RELATIVE_UNIT * abs(feature.level), MIN_UNIT)


@inlined
def cycle_at(feature: Any, clock: float) -> float:
    """Each wave is an angular frequency, and the amplitudes of its cosine and sine."""
    total = 0.0
    for i in range(feature.cycles):
        angle = feature.waves[i, 0] * clock
        total += feature.waves[i, 1] * math.cos(angle) + feature.waves[i, 2] * math.sin(angle)
    return total


@inlined
def follow_cycle(feature: Any, clock: float, error: float) -> None:
    """A least-mean-squares step, so that a period that is slightly off does no harm."""
    for i in range(feature.cycles):
        frequency = feature.waves[i, 0]
        step = 2 * error / max(CYCLE_STEPS, STEPS_A_WAVE * feature.cycles, CYCLE_PERIODS * 2 * math.pi / frequency)
        feature.waves[i, 1] += step * math.cos(frequency * clock)
        feature.waves[i, 2] += step * math.sin(frequency * clock)
