"""The Student-t and count distributions that filters predict, and their β-divergence scores."""

import math
from typing import Any

from mvdp_torch.changepoint.kernels.filter_state import BINARY, LOG_MEAN_STEP, MEANS, MIN_LOG_MEAN
from mvdp_torch.core.compiling import inlined

COUNT_PRIOR = 0.5


@inlined
def squared_gamma_ratio(a: float) -> float:
    """(Γ(a + ½) / Γ(a))², by five terms of its continued fraction: to three digits at 1, and nine from 5."""
    u = 8.0 * a - 2.0
    v = u * u
    return u / 8 + (v * v + 155.0 * v + 2025.0) / (4 * u * (v * v + 164.0 * v + 3195.0))


@inlined
def student_t(error: float, variance: float, shape: float) -> tuple[float, float]:
    """The density at the centre of a Student-t with the squared scale `variance`, and its log's fall at `error`."""
    spread = 2.0 * shape * variance
    peak = math.sqrt(squared_gamma_ratio(shape) / (math.pi * spread))
    return peak, (shape + 0.5) * math.log(1.0 + error * error / spread)


@inlined
def faded_score(peak: float, fade: float, shape: float, beta: float) -> float:
    """(f^β - 1) / β - ∫ f^(1 + β) / (1 + β), for a Student-t with 2 `shape` df. `fade` is (f / `peak`)^β."""
    integral = math.sqrt(squared_gamma_ratio(shape) / squared_gamma_ratio((1.0 + beta) * (shape + 0.5) - 0.5))
    # At the default β, two roots are several times quicker than a power.
    height = math.sqrt(math.sqrt(peak)) if beta == 0.25 else peak**beta
    return height * (fade / beta - integral / (1.0 + beta)) - 1.0 / beta


@inlined
def beta_score(peak: float, fall: float, shape: float, beta: float) -> float:
    """What replaces a Student-t's log density, log(`peak`) - `fall`. It is bounded below, unless β is 0."""
    if beta == 0.0:
        return math.log(peak) - fall
    return faded_score(peak, math.exp(-beta * fall), shape, beta)


@inlined
def count_prior(model: Any, level: float) -> tuple[float, float]:
    """A gamma prior of a Poisson's mean, or a beta prior of a probability, around the recent `level`."""
    if model.family == BINARY:
        return COUNT_PRIOR, COUNT_PRIOR
    mean = max(level, 0.5)
    return (COUNT_PRIOR, COUNT_PRIOR / mean) if model.dispersion == math.inf else (mean / model.dispersion, 2.0)


@inlined
def count_moments(model: Any, a: float, b: float, exposure: float) -> tuple[float, float]:
    """The predictive mean, and roughly its variance."""
    if model.family == BINARY:
        return a / (a + b), a * b / (a + b) ** 2
    if model.dispersion == math.inf:
        return exposure * a / b, exposure * a / b * (1 + exposure / b)
    r = model.dispersion * exposure
    mean = r * a / (b - 1)
    return mean, (mean + mean * mean / r) * (1 + r / b)


@inlined
def count_log_mass(model: Any, a: float, b: float, exposure: float, y: float) -> float:
    """Under a beta-Bernoulli, a gamma-Poisson, or a beta-negative-binomial."""
    if y < 0 or y != math.floor(y) or y > (1 if model.family == BINARY else 1e9):
        return -math.inf
    if model.family == BINARY:
        return math.log((a if y else b) / (a + b))
    ways = math.lgamma(a + y) - math.lgamma(a) - math.lgamma(y + 1) if y else 0.0
    if model.dispersion == math.inf:
        return ways + a * math.log(b / (b + exposure)) + y * math.log(exposure / (b + exposure))
    r = model.dispersion * exposure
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
        place = min(max((math.log(mean) - MIN_LOG_MEAN) / LOG_MEAN_STEP, 0.0), MEANS - 1.001)
        index = int(place)
        # The table holds the log over β, which hardly depends on β.
        low, high = model.integrals[index], model.integrals[index + 1]
        integral = math.exp(beta * (low + (place - index) * (high - low)))
    stretch = unit**beta
    return (math.exp(beta * log_mass) * stretch - 1.0) / beta - integral * stretch / (1.0 + beta)
