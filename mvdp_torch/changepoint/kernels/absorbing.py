"""Scoring an observation under every filter, and updating them by it."""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels import densities, kalman
from mvdp_torch.changepoint.kernels import noise as mixture
from mvdp_torch.changepoint.kernels.filter_state import BINARY, COUNTS, DEVIATION, LOG_NORMAL, NORMAL, Filters
from mvdp_torch.changepoint.kernels.opening import best_filter, pool
from mvdp_torch.changepoint.kernels.outliers import MAX_IN_RUN, outlier_probability
from mvdp_torch.changepoint.kernels.state import FRESH, MODE_SHARE, State
from mvdp_torch.changepoint.kernels.tuning import MAX_LOSS, descended
from mvdp_torch.core.compiling import inlined, internal

# In standard deviations: an error within ORDINARY_ERROR belongs to the main component and has full weight. An error is
# cut to MAX_ERROR before it is squared.
ORDINARY_ERROR, MAX_ERROR = 2.0, 1e50
# Until it has gained this much shape, a filter has one component, whose variance may grow by any factor.
YOUNG_SHAPE = 1.0
# A filter is dropped when its weight among all hypotheses is this low, unless it leads in its slot.
HOPELESS, LEADING = 1e-8, 0.02
# A surprise beyond this is an outlier, and no regressor.
MAX_SURPRISE = 4.0
# Of `heat`, this much is left after a step.
PERSISTENCE = 0.98
LEARNING_PERIOD, NUDGE = 8, 1e-4


@inlined
def _score(settings: Any, series: Any, peak: float, fall: float, shape: float) -> tuple[float, float]:
    """The β-divergence score, and if β is learned its derivative in log β."""
    score = densities.beta_score(peak, fall, shape, series.beta_rlm)
    if not settings.learn_beta:
        return score, 0.0
    return score, (densities.beta_score(peak, fall, shape, series.beta_rlm * (1 + NUDGE)) - score) / NUDGE


@inlined
def _as_outlier(point: Any, score: float, allocated: float) -> float:
    """The `score`, or as far as the value is an outlier that of being `allocated` to a tail. A run is one event."""
    if not point.outlier:  # Without β, a score may be infinite.
        return score
    return score + point.outlier * ((point.base_score if point.is_run else allocated) - score)


@inlined
def _as_new(point: Any, score: float) -> float:
    """The same in a filter that has no such tail."""
    return _as_outlier(point, score, point.base_score + math.log(mixture.MIN_SHARE))


@internal
def _prepare(posterior: Filters, settings: Any, state: State, f: int, y: float) -> None:
    """A segment's first value is scored as a jump from the nearest mode of the present forecast."""
    series, feature, point, parts = state.series[0], state.features[f], posterior.points[f], state.forecast[f]
    point.value, jump = (y - feature.shift) / feature.gain, y - parts[FRESH].loc
    for k in range(FRESH + 1, len(parts)):
        if parts[k].weight >= MODE_SHARE and abs(y - parts[k].loc) < abs(jump):
            jump = y - parts[k].loc
    if not series.seen:
        jump = 0.0
    point.log_value = math.log(point.value) if point.value > 0 else math.nan
    width = max(1.0, max(feature.gain * feature.unit, feature.floor) / point.unit)
    peak, fall = densities.student_t(
        min(abs(jump) / point.unit, MAX_ERROR), 1 + settings.prior_variance * width**2, 1.0
    )
    point.first_score, point.first_slope = _score(settings, series, peak, fall, 1.0)
    if settings.components > 1:
        # From the best filter's own forecast, which follows cycles and covariates but is not drawn towards a run.
        best = posterior.filters[series.best, f, best_filter(posterior.filters[series.best, f])]
        error = jump + (parts[FRESH].loc - best.loc if best.born else 0.0)
        point.outlier = outlier_probability(feature, error, abs(jump), point.unit)
        point.is_run = feature.run > 1
        point.base_score = _score(settings, series, mixture.base_density(max(abs(jump) / point.unit, 1.0)), 0.0, 1.0)[0]
        # A segment that begins within a run needs the run's first value to have been an outlier too.
        point.first_score += point.is_run * math.log(mixture.MIN_SHARE)


@internal
def _take_first(posterior: Filters, settings: Any, state: State, at: tuple[int, int, int]) -> None:
    own, feature, point = posterior.filters[at], state.features[at[1]], posterior.points[at[1]]
    model, noise, x = posterior.models[own.model], posterior.noise[at], posterior.regressors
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
    kalman.start(mean, covariance, own, model, x, level, model.slope_variance + drift * drift)
    own.born, own.early, own.sensitivity = 1, point.value, 0.0
    own.prior_shape, own.prior_rate = noise[0].shape, noise[0].rate


@internal
def _take_count(own: Any, main: Any, model: Any, settings: Any, state: State, f: int, y: float, unit: float) -> float:
    """The conjugate update. Sets the score, and returns its derivative in log β."""
    series, feature = state.series[0], state.features[f]
    if not own.born:
        main.shape, main.rate = densities.count_prior(model, feature.level)
    log_mass = densities.count_log_mass(model, main.shape, main.rate, feature.exposure, y)
    mean = densities.count_moments(model, main.shape, main.rate, feature.exposure)[0]
    trials = feature.exposure * (1.0 if model.dispersion == math.inf else model.dispersion)
    if log_mass > -math.inf:
        main.shape, main.rate = main.shape + y, main.rate + (1 - y if model.family == BINARY else trials)
    own.born, own.score = 1, densities.count_score(model, log_mass, mean, unit, series.beta_rlm)
    if not settings.learn_beta:
        return 0.0
    return (densities.count_score(model, log_mass, mean, unit, series.beta_rlm * (1 + NUDGE)) - own.score) / NUDGE


@inlined
def _tempering(fall: float, beta: float) -> float:
    """A value's weight, (density / peak)^β_p."""
    return math.exp(-beta * fall) if beta else 1.0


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
    own, noise, series, f = posterior.filters[at], posterior.noise[at], state.series[0], at[1]
    unit, variance = posterior.points[f].unit / own.size, noise[0].rate / noise[0].shape
    jacobian = error if posterior.models[own.model].family == LOG_NORMAL else 0.0
    if k == mixture.NEW:
        score, slope = _score(settings, series, mixture.base_density(error / unit), jacobian, 1.0)
        mixture.add_component(own, noise, error, own.variance / own.size**2)
        return score + math.log(mixture.MIN_SHARE), slope
    component, floor = noise[k], (state.features[f].floor / own.size) ** 2
    error, squared = error - component.offset, max(mixture.squared_scale(component, spread * variance), floor)
    peak, fall = densities.student_t(error / unit, squared / (unit * unit), component.shape)
    score, slope = _score(settings, series, peak, fall + jacobian, component.shape)
    score += math.log(mixture.share_of(own, component))
    weight = _tempering(fall, series.beta_p)
    share = _state_weight(weight, series.beta_p)
    mean, covariance = posterior.mean[at], posterior.covariance[at]
    kalman.condition(mean, covariance, posterior.gains[at[2]], error, share * variance / squared, len(mean))
    own.count, component.count, component.precision = own.count + 1, component.count + 1, component.precision + weight
    component.offset += weight * error / component.precision
    # A new component's scale is a guess from its offset, so the earlier values count for less.
    square, kept = error * error / squared * component.rate / component.shape, 1 - 1 / (2 + component.precision)
    component.shape, component.rate = kept * component.shape, kept * component.rate
    _update_variance(component, square, weight, series.beta_p)
    return score, slope


@inlined
def _find_error(posterior: Filters, state: State, at: tuple[int, int, int], residual: Any, size: int) -> None:
    """Write the value's `residual` under the main component of a normal filter."""
    own, main, point = posterior.filters[at], posterior.noise[at][0], posterior.points[at[1]]
    model, gain = posterior.models[own.model], posterior.gains[at[2]]
    loc, residual.spread = kalman.project(
        posterior.mean[at], posterior.covariance[at], posterior.regressors, gain, size
    )
    residual.filter, residual.shape, unit = at[2], main.shape, point.unit / own.size
    residual.ratio, is_logged = residual.spread + model.noise * own.heat, model.family == LOG_NORMAL
    residual.variance = max(residual.ratio * main.rate / main.shape, (state.features[at[1]].floor / own.size) ** 2)
    error = min(max((point.log_value if is_logged else point.value) - loc, -MAX_ERROR * unit), MAX_ERROR * unit)
    residual.error, residual.unit, residual.jacobian = error, unit, error if is_logged else 0.0


@inlined
def _score_errors(residuals: np.ndarray, count: int, settings: Any, series: Any) -> None:
    """Each step has a loop of its own, so that the processor can overlap the filters' logs and roots."""
    for i in range(count):
        one = residuals[i]
        one.peak, one.fall = densities.student_t(one.error / one.unit, one.variance / one.unit**2, one.shape)
    for i in range(count):
        residuals[i].weight = _tempering(residuals[i].fall, series.beta_p)
    for i in range(count):
        one, beta = residuals[i], series.beta_p
        if beta == series.beta_rlm != 0 and not one.jacobian and not settings.learn_beta:  # Saves an exponential.
            one.score, one.slope = densities.faded_score(one.peak, one.weight, one.shape, beta), 0.0
        else:
            one.score, one.slope = _score(settings, series, one.peak, one.fall + one.jacobian, one.shape)


@inlined
def _take_normal(
    posterior: Filters, settings: Any, state: State, at: tuple[int, int, int], residual: Any, size: int
) -> float:
    """Allocate the value to a component, and update by it. Returns its score's derivative in log β."""
    own, noise, point, gain = (
        posterior.filters[at],
        posterior.noise[at],
        posterior.points[at[1]],
        posterior.gains[at[2]],
    )
    model, main, beta = posterior.models[own.model], noise[0], state.series[0].beta_p
    error, variance, ratio, weight = residual.error, residual.variance, residual.ratio, residual.weight
    is_young, share = main.shape < settings.prior_shape + YOUNG_SHAPE, _state_weight(weight, beta)
    if settings.components > 1 and not is_young and error * error > ORDINARY_ERROR**2 * variance:
        k = mixture.allocate(own, noise, error, variance, residual.spread * main.rate / main.shape)
        if k:
            is_tail = k == mixture.NEW or not mixture.is_mode(own, noise[k])
            aside, aside_slope = _take_aside(posterior, settings, state, at, k, error, residual.spread)
            own.score = _as_outlier(point, residual.score, aside) if is_tail else aside
            return residual.slope if is_tail else aside_slope
    own.score = _as_new(point, residual.score)
    own.weight *= mixture.share_of(own, main) if own.components > 1 else 1.0
    if not is_young:
        weight, share = weight * (1 - MAX_IN_RUN * point.outlier), share * (1 - MAX_IN_RUN * point.outlier)
    own.count, main.count = own.count + 1, main.count + 1
    kalman.condition(posterior.mean[at], posterior.covariance[at], gain, error, share / ratio, size)
    if model.second == DEVIATION:
        kalman.learn_correlation(own, model, error, share / variance)
    square = error * error / ratio * own.heat
    if model.volatility:
        own.heat = 1 + PERSISTENCE * (own.heat - 1) + model.volatility * (square * main.shape / main.rate - own.heat)
        # σ² is the long-run variance, to which wild spells belong.
        weight = 1 / (1 + beta)
    _update_variance(main, square, weight, 0.0 if model.volatility else beta)
    if settings.learn_beta:
        pull = (share < 1) * beta * residual.fall * error * own.size
        own.sensitivity -= share * gain[0] / ratio * (own.sensitivity + pull)
    return residual.slope


@internal
def _take_other(posterior: Filters, settings: Any, state: State, at: tuple[int, int, int], y: float) -> float:
    """A count, a value that has no log, or a filter's first. Returns its score's derivative in log β."""
    own, point = posterior.filters[at], posterior.points[at[1]]
    model, slope = posterior.models[own.model], 0.0
    if model.family >= COUNTS:
        slope = _take_count(own, posterior.noise[at][0], model, settings, state, at[1], y, point.unit)
    elif model.family == LOG_NORMAL and not point.value > 0:
        own.score = densities.beta_score(math.exp(-1.0), math.inf, 1.0, state.series[0].beta_rlm)
        own.weight *= mixture.MIN_SHARE * own.born
    else:
        _take_first(posterior, settings, state, at)
        own.score, slope = point.first_score, point.first_slope
    own.score = _as_new(point, own.score)
    return slope


@inlined
def _take(posterior: Filters, settings: Any, state: State, r: int, f: int, y: float, size: int) -> None:
    """Score and update feature f's filters in slot r. Each weight is multiplied by its allocation's probability."""
    filters, feature, point = posterior.filters[r, f], state.features[f], posterior.points[f]
    heaviest, slope, count = best_filter(filters) if settings.learn_beta else -1, 0.0, 0
    for m in range(len(filters)):
        own = filters[m]
        if not own.weight:
            continue
        model, own.score = posterior.models[own.model], 0.0
        posterior.regressors[1] = model.second == DEVIATION
        if feature.atoms:
            own.weight *= mixture.outcome_chance(own, feature, feature.outcome)
            own.outcomes[feature.last_outcome, feature.outcome] += 1
        if feature.outcome != FRESH:
            continue
        if own.born and (model.family == NORMAL or (model.family == LOG_NORMAL and point.value > 0)):
            _find_error(posterior, state, (r, f, m), posterior.residuals[count], size)
            count += 1
        else:
            taken = _take_other(posterior, settings, state, (r, f, m), y)
            slope = taken if m == heaviest else slope
    _score_errors(posterior.residuals, count, settings, state.series[0])
    for i in range(count):
        residual = posterior.residuals[i]
        taken = _take_normal(posterior, settings, state, (r, f, residual.filter), residual, size)
        slope = taken if residual.filter == heaviest else slope
    posterior.priors[r].slope += slope * (1 - point.outlier)


@inlined
def _reweigh(filters: np.ndarray, least: float) -> float:
    """w_m ← w_m exp(score_m) / Σ, and the log of that sum. A weight below `least` becomes 0."""
    top, total = -math.inf, 0.0
    for m in range(len(filters)):
        top = max(top, filters[m].score) if filters[m].weight else top
    for m in range(len(filters)):
        if filters[m].weight:
            filters[m].weight *= math.exp(filters[m].score - top)
            total += filters[m].weight
    if not total > 0:  # No model allows the value.
        for m in range(len(filters)):
            filters[m].weight = m == 0
        return -1e6
    least *= total
    for m in range(len(filters)):
        filters[m].weight = filters[m].weight / total if filters[m].weight > least else 0.0
    return top + math.log(total)


@inlined
def _absorb_slot(posterior: Filters, settings: Any, state: State, r: int, y: np.ndarray, size: int) -> None:
    """p(y | slot) = Π_f Σ_m w_fm p(y_f | filter m, the earlier features)."""
    slot, points, several = state.slots[r], posterior.points, len(y) > 1
    slot.score, least = 0.0, min(HOPELESS / slot.weight, LEADING)
    for f in range(len(y)):
        points[f].surprise = 0.0
        if math.isnan(y[f]):
            continue
        if several:
            posterior.regressors[2] = 0.0
            for earlier in range(f if state.features[f].coupled else 0):
                posterior.regressors[2] += state.coupling[f, earlier] * points[earlier].surprise
            best = posterior.filters[r, f, best_filter(posterior.filters[r, f])]
            surprise = (y[f] - best.loc) / math.sqrt(best.variance) if best.born else 0.0
            points[f].surprise = surprise if abs(surprise) < MAX_SURPRISE else 0.0
        _take(posterior, settings, state, r, f, y[f], size)
        slot.score += _reweigh(posterior.filters[r, f], least)
    if several:
        slot.score += pool(posterior, r)


@internal
def _learn_beta(posterior: Filters, state: State, y: np.ndarray) -> None:
    """Descend the bounded one-step absolute error in log β."""
    series = state.series[0]
    for f in range(len(y)):
        main = state.forecast[f, FRESH]
        if abs(main.loc - y[f]) < MAX_LOSS * main.scale:
            sign = math.copysign(1.0 / len(y), main.loc - y[f])
            series.slope_p += sign * posterior.points[f].by_p
            series.slope_rlm += sign * posterior.points[f].by_rlm
    lead = posterior.priors[series.best].slope
    for r in range(len(posterior.priors)):
        posterior.priors[r].slope -= lead
    if series.seen % LEARNING_PERIOD == LEARNING_PERIOD - 1:
        series.beta_p = descended(series.beta_p, series.slope_p, 1 + series.seen / LEARNING_PERIOD)
        series.beta_rlm = descended(series.beta_rlm, series.slope_rlm, 1 + series.seen / LEARNING_PERIOD)
        series.slope_p = series.slope_rlm = 0.0


def absorb(posterior: Filters, settings: Any, state: State, y: np.ndarray) -> None:
    size = posterior.mean.shape[3]
    for f in range(len(y)):
        if not math.isnan(y[f]) and state.features[f].outcome == FRESH:
            _prepare(posterior, settings, state, f, y[f])
    for r in range(len(state.slots)):
        if state.slots[r].joint == -math.inf:
            continue
        if size == 2:
            _absorb_slot(posterior, settings, state, r, y, 2)
        else:
            _absorb_slot(posterior, settings, state, r, y, size)
    if settings.learn_beta:
        _learn_beta(posterior, state, y)
