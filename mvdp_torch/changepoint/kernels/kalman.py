"""The state of one filter: its start, its motion, its forecast and its update.

`mean` (K,) holds the level, the second state and the coefficients. `covariance` (K, K) is over σ². `size` is K, which
is passed so that the compiler can unroll the usual case.
"""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels.filter_state import DEVIATION, SLOPE
from mvdp_torch.core.compiling import inlined

# A learned correlation stays below this, unless its model's is higher.
MAX_CORRELATION = 0.96


@inlined
def start(
    mean: np.ndarray,
    covariance: np.ndarray,
    filter_: Any,
    model: Any,
    x: np.ndarray,
    level: float,
    slope_variance: float,
) -> None:
    """The posterior after a first value, under a flat prior of the level, so that a jump of any size is followed.

    The coefficients' prior variances are on the diagonal already.
    """
    covariance[1, 1] = slope_variance if model.second == SLOPE else 0.0
    if model.second == DEVIATION:
        covariance[1, 1] = 1.0 / (1.0 - filter_.correlation**2)
    mean[0], covariance[0, 0] = level, model.noise
    for i in range(1, len(x)):
        covariance[0, i] = covariance[i, 0] = -covariance[i, i] * x[i]
        covariance[0, 0] += covariance[i, i] * x[i] * x[i]


@inlined
def advance(mean: np.ndarray, covariance: np.ndarray, filter_: Any, model: Any, step: float, size: int) -> None:
    """m ← F m and P ← F P Fᵀ + Q, over `step` typical spacings."""
    if model.second == SLOPE:
        mean[0] += step * mean[1]
        for i in range(size):
            covariance[0, i] += step * covariance[1, i]
        covariance[0, 0] += step * covariance[0, 1] + model.slope_noise * step**3 / 3
        covariance[0, 1] += model.slope_noise * step * step / 2
        covariance[1, 1] += model.slope_noise * step
        for i in range(1, size):
            covariance[i, 0] = covariance[0, i]
    elif model.second == DEVIATION:
        kept, filter_.lag, added = filter_.correlation, mean[1], 1.0
        if step != 1.0:
            kept, filter_.lag = math.copysign(abs(kept) ** step, kept), 0.0
            added = (1.0 - kept * kept) / (1.0 - filter_.correlation**2)
        mean[1] *= kept
        for i in range(size):
            covariance[1, i] *= kept
            covariance[i, 1] *= kept
        covariance[1, 1] += added
    covariance[0, 0] += model.level_noise * step * filter_.volatility


@inlined
def project(
    mean: np.ndarray, covariance: np.ndarray, x: np.ndarray, gain: np.ndarray, size: int
) -> tuple[float, float]:
    """xᵀm and xᵀPx. `gain` becomes Px."""
    loc = variance = 0.0
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += covariance[i, j] * x[j]
        gain[i] = total
        loc += mean[i] * x[i]
        variance += total * x[i]
    return loc, max(variance, 0.0)


@inlined
def condition(
    mean: np.ndarray, covariance: np.ndarray, gain: np.ndarray, error: float, precision: float, size: int
) -> None:
    """m ← m + Px e / v and P ← P - Px xᵀP / v, where the error e has the `precision` 1 / v."""
    for i in range(size):
        step = gain[i] * precision
        mean[i] += step * error
        for j in range(size):
            covariance[i, j] -= step * gain[j]


@inlined
def learn_correlation(filter_: Any, model: Any, error: float, precision: float) -> None:
    """Recursive least squares of the error on the last deviation."""
    filter_.information += precision * filter_.lag * filter_.lag
    moved = filter_.correlation + precision * filter_.lag * error / filter_.information
    limit = max(MAX_CORRELATION, abs(model.correlation))
    filter_.correlation = min(max(moved, -limit), limit)
