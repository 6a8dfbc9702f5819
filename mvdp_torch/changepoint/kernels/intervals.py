"""A feature's forecast, which is a few Student-t parts, as a centre, an interval and a value's distance from it."""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels.state import FRESH, HELD, MODE_SHARE, ZERO
from mvdp_torch.core.compiling import inlined, internal

# Parts that together weigh less than this leave the interval as the main one's. From USUAL_SHARE, a part's values are
# no outliers.
NEGLIGIBLE, USUAL_SHARE = 0.02, 0.05
# Of the search for a quantile. The tolerance is a share of its tail.
MAX_ITERATIONS, TOLERANCE = 32, 1e-4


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
def _below(parts: np.ndarray, value: float, z: float) -> tuple[float, float]:
    """P(y < value) and its derivative, with each Student-t taken as the normal that shares its quantile z."""
    total = density = 0.0
    for k in range(len(parts)):
        part = parts[k]
        if k < FRESH:
            total += part.weight * (part.loc < value)
        elif part.weight:
            width = 2**0.5 * part.scale * part.reach / z
            distance = (part.loc - value) / width
            total += part.weight * math.erfc(distance) / 2
            density += part.weight * math.exp(-distance * distance) / (math.pi**0.5 * width)
    return total, density


@internal
def _quantile(parts: np.ndarray, probability: float, z: float) -> tuple[float, float]:
    """The quantile, and the probability below it, which at an atom is less than was asked."""
    for k in range(FRESH):
        if parts[k].weight:
            below_atom = _below(parts, parts[k].loc, z)[0]
            if 0 <= probability - below_atom <= parts[k].weight:
                return parts[k].loc, below_atom
    # Newton's method within a bracket, in asinh of the distance from the main part, since another may be very far.
    main, low, high = parts[FRESH], -40.0, 40.0
    guess = math.copysign(math.asinh(main.reach), probability - 0.5)
    for _ in range(MAX_ITERATIONS):
        below, density = _below(parts, main.loc + main.scale * math.sinh(guess), z)
        if abs(below - probability) < TOLERANCE * min(probability, 1 - probability):
            break
        low, high = (guess, high) if below < probability else (low, guess)
        guess += (probability - below) / (density * main.scale * math.cosh(guess) + 1e-300)
        guess = guess if low < guess < high else (low + high) / 2
    return main.loc + main.scale * math.sinh(guess), probability


@internal
def interval(parts: np.ndarray, settings: Any) -> tuple[float, float]:
    """The central interval. What an atom at one end takes from that tail is given to the other."""
    main, z, level = parts[FRESH], settings.quantile, settings.level
    if main.weight > 1 - min(NEGLIGIBLE, (1 - level) / 4):
        return main.loc - main.scale * main.reach, main.loc + main.scale * main.reach
    lower, below = _quantile(parts, (1 - level) / 2, z)
    return lower, _quantile(parts, below + level, z)[0]


@internal
def nearest_part(parts: np.ndarray, y: float) -> int:
    """The usual part from which a fresh value y is the fewest scales away."""
    best, fresh = FRESH, _fresh_weight(parts)
    for k in range(FRESH + 1, len(parts)):
        is_usual = parts[k].weight >= USUAL_SHARE * fresh
        if is_usual and abs(y - parts[k].loc) / parts[k].scale < abs(y - parts[best].loc) / parts[best].scale:
            best = k
    return best
