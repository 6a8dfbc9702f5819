"""One filter's update by a value."""

import math
from typing import Any

from mvdp_torch.changepoint.kernels import densities, kalman
from mvdp_torch.changepoint.kernels import noise as mixture
from mvdp_torch.changepoint.kernels.filter_state import BINARY, COUNTS, DEVIATION, LOG_NORMAL, Filters
from mvdp_torch.changepoint.kernels.outliers import MAX_IN_RUN
from mvdp_torch.changepoint.kernels.scoring import NUDGE, as_new, as_outlier, score_with_slope, tempering
from mvdp_torch.changepoint.kernels.state import State
from mvdp_torch.core.compiling import inlined, internal

# An error within so many standard deviations belongs to the main component, and has full weight.
ORDINARY_ERROR = 2.0
# Until it has gained this much shape, a filter has one component, whose variance may grow by any factor.
YOUNG_SHAPE = 1.0
# Of a filter's `volatility` above 1, this much is left after a step.
PERSISTENCE = 0.98


@internal
def _take_first(posterior: Filters, settings: Any, state: State, at: tuple[int, int, int]) -> None:
    filter_, feature, point = posterior.filters[at], state.features[at[1]], posterior.points[at[1]]
    model, noise, x = posterior.models[filter_.model], posterior.noise[at], posterior.regressors
    mean, covariance, logged = posterior.mean[at], posterior.covariance[at], model.family == LOG_NORMAL
    size, level = point.value if logged else 1.0, point.log_value if logged else point.value
    unit = max(feature.unit, feature.floor / feature.gain) / size
    unit = min(unit, 1.0) if logged else unit
    if not noise[0].rate:  # Or the noise is that of the segment before.
        noise[0].rate = settings.prior_rate * model.noise_scale * unit * unit
    mean[:], covariance[:] = 0.0, 0.0
    for i in range(2, len(x)):
        is_covariate = i >= len(x) - state.covariates.shape[1]
        covariance[i, i] = settings.prior_variance * model.covariates if is_covariate else 1.0
    drift = min(abs(feature.drift) / size / unit, 1e6)
    kalman.start(mean, covariance, filter_, model, x, level, model.slope_variance + drift * drift)
    filter_.born, filter_.early, filter_.sensitivity = 1, point.value, 0.0
    filter_.prior_shape, filter_.prior_rate = noise[0].shape, noise[0].rate


@internal
def _take_count(
    filter_: Any, main: Any, model: Any, settings: Any, state: State, f: int, y: float, unit: float
) -> float:
    """The conjugate update. Sets the score, and returns its derivative in log β."""
    series, feature = state.series[0], state.features[f]
    if not filter_.born:
        main.shape, main.rate = densities.count_prior(model, feature.level)
    log_mass = densities.count_log_mass(model, main.shape, main.rate, feature.exposure, y)
    mean = densities.count_moments(model, main.shape, main.rate, feature.exposure)[0]
    trials = feature.exposure * (1.0 if model.dispersion == math.inf else model.dispersion)
    if log_mass > -math.inf:
        main.shape, main.rate = main.shape + y, main.rate + (1 - y if model.family == BINARY else trials)
    filter_.born, filter_.score = 1, densities.count_score(model, log_mass, mean, unit, series.beta_rlm)
    if not settings.learn_beta:
        return 0.0
    return (densities.count_score(model, log_mass, mean, unit, series.beta_rlm * (1 + NUDGE)) - filter_.score) / NUDGE


@inlined
def _state_weight(weight: float, beta: float) -> float:
    """A moving state would lag behind if ordinary points were discounted too."""
    return min(1.0, weight * (1.0 + beta * ORDINARY_ERROR**2 / 2))


@inlined
def _update_variance(component: Any, square: float, weight: float, beta: float) -> None:
    """a ← a + w / 2 and b ← b + w (1 + β) `square` / 2. Weighted squares of normal errors are too small by 1 + β."""
    component.shape += weight / 2
    component.rate += weight * (1.0 + beta) * square / 2


@internal
def _take_aside(
    posterior: Filters, settings: Any, state: State, at: tuple[int, int, int], k: int, error: float, spread: float
) -> tuple[float, float]:
    """Update by an `error` that is allocated to component k, not the main one. `spread` is xᵀPx.

    Returns log share_k + score_k, and its derivative in log β.
    """
    filter_, noise, series, f = posterior.filters[at], posterior.noise[at], state.series[0], at[1]
    unit, variance = posterior.points[f].unit / filter_.size, noise[0].rate / noise[0].shape
    jacobian = error if posterior.models[filter_.model].family == LOG_NORMAL else 0.0
    if k == mixture.NEW:
        score, slope = score_with_slope(settings, series, mixture.base_density(error / unit), jacobian, 1.0)
        mixture.add_component(filter_, noise, error, filter_.variance / filter_.size**2)
        return score + math.log(mixture.MIN_SHARE), slope
    component, floor = noise[k], (state.features[f].floor / filter_.size) ** 2
    error, squared = error - component.offset, max(mixture.squared_scale(component, spread * variance), floor)
    peak, fall = densities.student_t(error / unit, squared / (unit * unit), component.shape)
    score, slope = score_with_slope(settings, series, peak, fall + jacobian, component.shape)
    score += math.log(mixture.share_of(filter_, component))
    weight = tempering(fall, series.beta_p)
    share = _state_weight(weight, series.beta_p)
    mean, covariance = posterior.mean[at], posterior.covariance[at]
    kalman.condition(mean, covariance, posterior.gains[at[2]], error, share * variance / squared, len(mean))
    filter_.count, component.count = filter_.count + 1, component.count + 1
    component.precision += weight
    component.offset += weight * error / component.precision
    # A new component's scale is a guess from its offset, so the earlier values count for less.
    square, kept = error * error / squared * component.rate / component.shape, 1 - 1 / (2 + component.precision)
    component.shape, component.rate = kept * component.shape, kept * component.rate
    _update_variance(component, square, weight, series.beta_p)
    return score, slope


@inlined
def take_normal(
    posterior: Filters, settings: Any, state: State, at: tuple[int, int, int], residual: Any, size: int
) -> float:
    """Allocate the value to a component, and update by it. Returns its score's derivative in log β."""
    filter_, noise = posterior.filters[at], posterior.noise[at]
    point, gain = posterior.points[at[1]], posterior.gains[at[2]]
    model, main, beta = posterior.models[filter_.model], noise[0], state.series[0].beta_p
    error, variance, ratio, weight = residual.error, residual.variance, residual.ratio, residual.weight
    is_young, share = main.shape < settings.prior_shape + YOUNG_SHAPE, _state_weight(weight, beta)
    if settings.components > 1 and not is_young and error * error > ORDINARY_ERROR**2 * variance:
        k = mixture.allocate(filter_, noise, error, variance, residual.spread * main.rate / main.shape)
        if k:
            is_tail = k == mixture.NEW or not mixture.is_mode(filter_, noise[k])
            aside, aside_slope = _take_aside(posterior, settings, state, at, k, error, residual.spread)
            filter_.score = as_outlier(point, residual.score, aside) if is_tail else aside
            return residual.slope if is_tail else aside_slope
    filter_.score = as_new(point, residual.score)
    filter_.weight *= mixture.share_of(filter_, main) if filter_.components > 1 else 1.0
    if not is_young:
        weight, share = weight * (1 - MAX_IN_RUN * point.outlier), share * (1 - MAX_IN_RUN * point.outlier)
    filter_.count, main.count = filter_.count + 1, main.count + 1
    kalman.condition(posterior.mean[at], posterior.covariance[at], gain, error, share / ratio, size)
    if model.second == DEVIATION:
        kalman.learn_correlation(filter_, model, error, share / variance)
    square = error * error / ratio * filter_.volatility
    if model.reaction:
        shock = square * main.shape / main.rate - filter_.volatility
        filter_.volatility = 1 + PERSISTENCE * (filter_.volatility - 1) + model.reaction * shock
        # σ² is the long-run variance, to which wild spells belong.
        weight = 1 / (1 + beta)
    _update_variance(main, square, weight, 0.0 if model.reaction else beta)
    if settings.learn_beta:
        pull = (share < 1) * beta * residual.fall * error * filter_.size
        filter_.sensitivity -= share * gain[0] / ratio * (filter_.sensitivity + pull)
    return residual.slope


@internal
def take_other(posterior: Filters, settings: Any, state: State, at: tuple[int, int, int], y: float) -> float:
    """A count, a value that has no log, or a filter's first. Returns its score's derivative in log β."""
    filter_, point = posterior.filters[at], posterior.points[at[1]]
    model, slope = posterior.models[filter_.model], 0.0
    if model.family >= COUNTS:
        slope = _take_count(filter_, posterior.noise[at][0], model, settings, state, at[1], y, point.unit)
    elif model.family == LOG_NORMAL and not point.value > 0:
        filter_.score = densities.beta_score(math.exp(-1.0), math.inf, 1.0, state.series[0].beta_rlm)
        filter_.weight *= mixture.MIN_SHARE * filter_.born
    else:
        _take_first(posterior, settings, state, at)
        filter_.score, slope = point.first_score, point.first_slope
    filter_.score = as_new(point, filter_.score)
    return slope
