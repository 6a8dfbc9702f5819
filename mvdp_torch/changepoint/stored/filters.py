"""One segment model's filter for one feature: its start, its forecast and its update.

A filter is at the index `at` = (series, slot, feature, filter) of the `Posterior`'s arrays.

Whether an intermittent feature is zero follows a Markov chain with beta priors, whose transitions each segment counts.
Its filters see only the other values.
"""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels.densities import COUNT_PRIOR
from mvdp_torch.changepoint.kernels.filter_state import BINARY, DEVIATION, SLOPE
from mvdp_torch.changepoint.stored.state import Posterior, State
from mvdp_torch.core.compiling import inlined, kernel

At = tuple[int, int, int, int]

# Errors within this many standard deviations have full weight, and none moves a filter as if it lay beyond the other.
ORDINARY_ERROR, GREATEST_ERROR = 2.0, 5.0
# Until it has gained this much shape, a filter's variance may grow by any factor.
YOUNG_SHAPE = 1.0


@inlined
def start_normal(
    posterior: Posterior, at: At, model: Any, options: Any, x: np.ndarray, value: float, unit: float, drift: float
) -> None:
    """The posterior after a first `value`. The level's prior is flat, so that a jump of any size is followed."""
    mean, covariance, size = posterior.mean, posterior.covariance, len(x)
    for i in range(size):
        mean[(*at, i)] = 0.0
        for j in range(size):
            covariance[(*at, i, j)] = 0.0
    if model.second == SLOPE:
        covariance[(*at, 1, 1)] = model.slope_variance + (drift / unit) ** 2
    elif model.second == DEVIATION:
        covariance[(*at, 1, 1)] = 1.0 / (1.0 - model.correlation**2)
    for i in range(2, size):
        is_covariate = i >= size - options.covariates
        covariance[(*at, i, i)] = options.prior_variance * model.covariates if is_covariate else 1.0
    total = model.noise
    for i in range(1, size):
        covariance[(*at, 0, i)] = covariance[(*at, i, 0)] = -covariance[(*at, i, i)] * x[i]
        total += covariance[(*at, i, i)] * x[i] * x[i]
    mean[(*at, 0)], covariance[(*at, 0, 0)] = value, total
    if not posterior.rate[at]:  # Or the noise is that of the segment before.
        posterior.rate[at] = options.prior_rate * model.noise_scale * unit * unit


@kernel
def advance(models: np.ndarray, posterior: Posterior, state: State, s: int, step: float) -> None:
    """Move the states of series s on by `step` typical spacings.

    The loop is in here, since numba would count references to the arrays at each call, which costs more than the work.
    """
    mean, covariance, filters, slots = posterior.mean, posterior.covariance, state.filters, state.slots
    size = mean.shape[4]
    for r, f, m in np.ndindex(filters.shape[1:]):
        at = (s, r, f, m)
        if filters[at].log_weight == -math.inf or not filters[at].born or slots[s, r].joint == -math.inf:
            continue
        model = models[filters[at].model]
        if model.second == SLOPE:
            mean[(*at, 0)] += step * mean[(*at, 1)]
            for i in range(size):
                covariance[(*at, 0, i)] += step * covariance[(*at, 1, i)]
            covariance[(*at, 0, 0)] += step * covariance[(*at, 0, 1)] + model.slope_noise * step**3 / 3
            covariance[(*at, 0, 1)] += model.slope_noise * step * step / 2
            covariance[(*at, 1, 1)] += model.slope_noise * step
            for i in range(1, size):
                covariance[(*at, i, 0)] = covariance[(*at, 0, i)]
        elif model.second == DEVIATION:
            kept = (
                model.correlation if step == 1.0 else math.copysign(abs(model.correlation) ** step, model.correlation)
            )
            mean[(*at, 1)] *= kept
            for i in range(size):
                covariance[(*at, 1, i)] *= kept
                covariance[(*at, i, 1)] *= kept
            covariance[(*at, 1, 1)] += (1.0 - kept * kept) / (1.0 - model.correlation**2)
        covariance[(*at, 0, 0)] += model.level_noise * step


@inlined
def project(posterior: Posterior, at: At, model: Any, x: np.ndarray, gain: np.ndarray) -> tuple[float, float]:
    """The forecast at regressors `x`, and its variance over σ². `gain` becomes the covariance times x."""
    loc, variance = 0.0, model.noise
    for i in range(len(x)):
        total = 0.0
        for j in range(len(x)):
            total += posterior.covariance[(*at, i, j)] * x[j]
        gain[i] = total
        loc += posterior.mean[(*at, i)] * x[i]
        variance += total * x[i]
    return loc, max(variance, 1e-12)


@inlined
def absorb_normal(
    posterior: Posterior,
    at: At,
    options: Any,
    gain: np.ndarray,
    error: float,
    variance: float,
    scale: float,
    weight: float,
    beta: float,
) -> float:
    """The conjugate update by an `error` of forecast `scale`, tempered by `weight`. Returns the state's weight."""
    share, shift, square = 1.0, error, error * error
    if beta > 0.0:
        # A moving state would lag behind if ordinary points were discounted too.
        share = min(1.0, weight * (1.0 + beta * ORDINARY_ERROR**2 / 2))
        if posterior.shape[at] >= options.prior_shape + YOUNG_SHAPE:
            shift = min(max(error, -GREATEST_ERROR * scale), GREATEST_ERROR * scale)
        square = shift * shift
    for i in range(len(gain)):
        step = share * gain[i] / variance
        posterior.mean[(*at, i)] += step * shift
        for j in range(len(gain)):
            posterior.covariance[(*at, i, j)] -= step * gain[j]
    posterior.shape[at] += weight / 2
    # Weighted squares of normal errors are too small by 1 + β.
    posterior.rate[at] += weight * (1.0 + beta) * square / (2 * variance)
    return share


@inlined
def absorb_count(posterior: Posterior, at: At, model: Any, y: float, weight: float) -> None:
    posterior.shape[at] += weight * y
    if model.family == BINARY:
        posterior.rate[at] += weight * (1 - y)
    else:
        posterior.rate[at] += weight * (1.0 if model.dispersion == math.inf else model.dispersion)


@kernel
def transitions(state: State, s: int, r: int, f: int, m: int) -> np.ndarray:
    """Filter m's counts (2, 2), by whether a value and the next were zero. A slot's fresh filters share theirs."""
    return state.transitions[s, r, f, int(state.filters.shape[2] > 1 and m == state.filters.shape[3] - 1)]


@inlined
def zero_chance(counts: np.ndarray, feature: Any) -> float:
    """That the feature's next value is zero."""
    row = feature.was_zero
    return (counts[row, 1] + COUNT_PRIOR) / (counts[row, 0] + counts[row, 1] + 2 * COUNT_PRIOR)


@kernel
def absorb_zero(state: State, s: int, f: int, is_zero: bool) -> None:
    """Score and count whether feature f is zero. The log score serves, since neither outcome is an outlier."""
    filters, feature = state.filters, state.features[s, f]
    for r in range(filters.shape[1]):
        slot, total = state.slots[s, r], 0.0
        if slot.joint == -math.inf:
            continue
        for m in range(filters.shape[3]):
            if filters[s, r, f, m].log_weight > -math.inf:
                chance = zero_chance(transitions(state, s, r, f, m), feature)
                filters[s, r, f, m].log_weight += math.log(chance if is_zero else 1 - chance)
                total += math.exp(filters[s, r, f, m].log_weight)
        score = math.log(total)
        for m in range(filters.shape[3]):
            filters[s, r, f, m].log_weight -= score
        slot.joint, slot.path = slot.joint + score, slot.path + score
        for carried in range(2):
            state.transitions[s, r, f, carried, feature.was_zero, int(is_zero)] += 1
    feature.was_zero = is_zero
