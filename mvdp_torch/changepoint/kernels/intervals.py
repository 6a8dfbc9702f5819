"""A feature's forecast, which is a few Student-t parts, as a centre, an interval and a value's distance from it."""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels.state import FRESH, HELD, MODE_SHARE, ZERO
from mvdp_torch.core.compiling import inlined, internal

# Parts that together weigh less than this leave the interval as the main one's. From USUAL_SHARE, a part's values are
# no outliers.
NEGLIGIBLE, USUAL_SHARE = 0.02, 0.05
HALVINGS = 24


@inlined
def student_quantile(z: float, df: float) -> float:
    """From the normal quantile z, by Fisher's expansion."""
    return z * (1 + (z * z + 1) / (4 * df) + (5 * z**4 + 16 * z * z + 3) / (96 * df * df))


@inlined
def _fresh_weight(parts: np.ndarray) -> float:
    return 1 - parts[ZERO].weight - parts[HELD].weight


@internal
def centre(parts: np.ndarray) -> float:
    """The mean, without the tails: outliers must not drag it."""
    fresh, main, total, offset = _fresh_weight(parts), parts[FRESH], parts[FRESH].weight, 0.0
    for k in range(FRESH + 1, len(parts)):
        if parts[k].weight >= MODE_SHARE * fresh:
            total, offset = total + parts[k].weight, offset + parts[k].weight * (parts[k].loc - main.loc)
    mean = main.loc + offset / total
    return mean if fresh == 1 else fresh * mean + parts[HELD].weight * parts[HELD].loc


@internal
def _below(parts: np.ndarray, value: float, z: float) -> float:
    """P(y < value), with each Student-t taken as the normal that shares its quantile z."""
    total = 0.0
    for k in range(len(parts)):
        part = parts[k]
        if k < FRESH:
            total += part.weight * (part.loc < value)
        elif part.weight:
            total += part.weight * math.erfc(z * (part.loc - value) / (2**0.5 * part.scale * part.reach)) / 2
    return total


@internal
def _quantile(parts: np.ndarray, probability: float, z: float) -> float:
    for k in range(FRESH):
        if parts[k].weight and 0 <= probability - _below(parts, parts[k].loc, z) <= parts[k].weight:
            return parts[k].loc
    # Halved in asinh of the distance from the main part, since another may be very far.
    main, low, high = parts[FRESH], -40.0, 40.0
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        if _below(parts, main.loc + main.scale * math.sinh(middle), z) < probability:
            low = middle
        else:
            high = middle
    return main.loc + main.scale * math.sinh((low + high) / 2)


@internal
def interval(parts: np.ndarray, settings: Any) -> tuple[float, float]:
    """The central interval. What an atom at one end takes from that tail is given to the other."""
    main, z, level = parts[FRESH], settings.quantile, settings.level
    if main.weight > 1 - min(NEGLIGIBLE, (1 - level) / 4):
        return main.loc - main.scale * main.reach, main.loc + main.scale * main.reach
    lower = _quantile(parts, (1 - level) / 2, z)
    return lower, _quantile(parts, _below(parts, lower, z) + level, z)


@internal
def nearest_part(parts: np.ndarray, y: float) -> int:
    """The usual part from which a fresh value y is the fewest scales away."""
    best, fresh = FRESH, _fresh_weight(parts)
    for k in range(FRESH + 1, len(parts)):
        is_usual = parts[k].weight >= USUAL_SHARE * fresh
        if is_usual and abs(y - parts[k].loc) / parts[k].scale < abs(y - parts[best].loc) / parts[best].scale:
            best = k
    return best
