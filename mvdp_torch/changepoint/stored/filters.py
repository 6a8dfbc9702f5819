"""One segment model's filter for one feature: its start, its forecast, its score and its update.

A filter is at the index `at` = (series, slot, feature, filter) of the `Posterior`'s arrays.
"""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.stored.state import (
    BINARY,
    DEVIATION,
    LEAST_LOG_MEAN,
    LOG_MEAN_STEP,
    MEANS,
    SLOPE,
    Posterior,
    State,
)
from mvdp_torch.core.compiling import inlined, kernel

At = tuple[int, int, int, int]

# Errors within this many standard deviations have full weight, and none moves a filter as if it lay beyond the other.
ORDINARY_ERROR, GREATEST_ERROR = 2.0, 5.0
# Until it has gained this much shape, a filter's variance may grow by any factor.
YOUNG_SHAPE = 1.0
COUNT_PRIOR = 0.5


@inlined
def squared_gamma_ratio(a: float) -> float:
    """(Γ(a + ½) / Γ(a))², by five terms of its continued fraction: to three digits at 1, and nine from 5."""
    u = 8.0 * a - 2.0
    v = u * u
    return u / 8 + (v * v + 155.0 * v + 2025.0) / (4 * u * (v * v + 164.0 * v + 3195.0))


@inlined
def beta_score(peak: float, fall: float, shape: float, beta: float) -> float:
    """What replaces a Student-t's log density, log(`peak`) - `fall`. It is bounded below, unless β is 0."""
    if beta == 0.0:
        return math.log(peak) - fall
    return faded_score(peak, math.exp(-beta * fall), shape, beta)


@inlined
def faded_score(peak: float, fade: float, shape: float, beta: float) -> float:
    """`beta_score` from `fade`, the density over its peak to the power β. The Student-t has 2 `shape` df."""
    integral = math.sqrt(squared_gamma_ratio(shape) / squared_gamma_ratio((1.0 + beta) * (shape + 0.5) - 0.5))
    # At the default β, two roots are several times quicker than a power.
    height = math.sqrt(math.sqrt(peak)) if beta == 0.25 else peak**beta
    return height * (fade / beta - integral / (1.0 + beta)) - 1.0 / beta


@inlined
def student_t(error: float, variance: float, shape: float) -> tuple[float, float]:
    """The density at the centre of a Student-t with the squared scale `variance`, and its log's fall at `error`."""
    spread = 2.0 * shape * variance
    peak = math.sqrt(squared_gamma_ratio(shape) / (math.pi * spread))
    return peak, (shape + 0.5) * math.log(1.0 + error * error / spread)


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
def count_prior(model: Any, level: float) -> tuple[float, float]:
    """A gamma prior of a Poisson's mean, or a beta prior of a probability, around the recent `level`."""
    if model.family == BINARY:
        return COUNT_PRIOR, COUNT_PRIOR
    mean = max(level, 0.5)
    return (COUNT_PRIOR, COUNT_PRIOR / mean) if model.dispersion == math.inf else (mean / model.dispersion, 2.0)


@inlined
def count_moments(model: Any, a: float, b: float) -> tuple[float, float]:
    """The predictive mean, and roughly its variance."""
    if model.family == BINARY:
        return a / (a + b), a * b / (a + b) ** 2
    if model.dispersion == math.inf:
        return a / b, a / b * (1 + 1 / b)
    mean = model.dispersion * a / (b - 1)
    return mean, (mean + mean * mean / model.dispersion) * (1 + model.dispersion / b)


@inlined
def count_log_mass(model: Any, a: float, b: float, y: float) -> float:
    """Under a beta-Bernoulli, a gamma-Poisson, or a beta-negative-binomial."""
    if y < 0 or y != math.floor(y) or y > (1 if model.family == BINARY else 1e9):
        return -math.inf
    if model.family == BINARY:
        return math.log((a if y else b) / (a + b))
    ways = math.lgamma(a + y) - math.lgamma(a) - math.lgamma(y + 1) if y else 0.0
    if model.dispersion == math.inf:
        return ways + a * math.log(b / (b + 1)) - y * math.log(b + 1)
    r = model.dispersion
    ways += math.lgamma(r + y) - math.lgamma(r) if y else 0.0
    return ways + math.lgamma(b + r) - math.lgamma(b) + math.lgamma(a + b) - math.lgamma(a + b + r + y)


@inlined
def count_score(model: Any, log_mass: float, mean: float, unit: float, beta: float) -> float:
    """`beta_score` of a mass, in the same `unit` as the densities that it competes with."""
    if beta == 0.0:
        return log_mass + math.log(unit)
    if model.family == BINARY:
        integral = mean ** (1 + beta) + (1 - mean) ** (1 + beta)
    else:
        place = min(max((math.log(mean) - LEAST_LOG_MEAN) / LOG_MEAN_STEP, 0.0), MEANS - 1.001)
        index = int(place)
        # The table holds the log over β, which hardly depends on β.
        low, high = model.integrals[index], model.integrals[index + 1]
        integral = math.exp(beta * (low + (place - index) * (high - low)))
    stretch = unit**beta
    return (math.exp(beta * log_mass) * stretch - 1.0) / beta - integral * stretch / (1.0 + beta)


@inlined
def absorb_count(posterior: Posterior, at: At, model: Any, y: float, weight: float) -> None:
    posterior.shape[at] += weight * y
    if model.family == BINARY:
        posterior.rate[at] += weight * (1 - y)
    else:
        posterior.rate[at] += weight * (1.0 if model.dispersion == math.inf else model.dispersion)
