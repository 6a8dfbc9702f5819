"""The β-divergence score of a value under a filter, and its weight in the update."""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels import densities, kalman
from mvdp_torch.changepoint.kernels import noise as mixture
from mvdp_torch.changepoint.kernels.filter_state import LOG_NORMAL, Filters
from mvdp_torch.changepoint.kernels.opening import best_filter
from mvdp_torch.changepoint.kernels.outliers import outlier_probability
from mvdp_torch.changepoint.kernels.state import FRESH, MODE_SHARE, State
from mvdp_torch.core.compiling import inlined, internal

# An error is cut to so many standard deviations before it is squared.
MAX_ERROR = 1e50
# The step in log β of a numerical derivative.
NUDGE = 1e-4


@inlined
def score_with_slope(settings: Any, series: Any, peak: float, fall: float, shape: float) -> tuple[float, float]:
    """The β-divergence score, and if β is learned its derivative in log β."""
    score = densities.beta_score(peak, fall, shape, series.beta_rlm)
    if not settings.learn_beta:
        return score, 0.0
    return score, (densities.beta_score(peak, fall, shape, series.beta_rlm * (1 + NUDGE)) - score) / NUDGE


@inlined
def as_outlier(point: Any, score: float, allocated: float) -> float:
    """The `score`, or as far as the value is an outlier that of being `allocated` to a tail. A run is one event."""
    if not point.outlier:  # Without β, a score may be infinite.
        return score
    return score + point.outlier * ((point.base_score if point.is_run else allocated) - score)


@inlined
def as_new(point: Any, score: float) -> float:
    """The same in a filter that has no such tail."""
    return as_outlier(point, score, point.base_score + math.log(mixture.MIN_SHARE))


@inlined
def tempering(fall: float, beta: float) -> float:
    """A value's weight, (density / peak)^β_p."""
    return math.exp(-beta * fall) if beta else 1.0


@internal
def prepare(posterior: Filters, settings: Any, state: State, f: int, y: float) -> None:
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
    point.first_score, point.first_slope = score_with_slope(settings, series, peak, fall, 1.0)
    if settings.components > 1:
        # From the best filter's own forecast, which follows cycles and covariates but is not drawn towards a run.
        best = posterior.filters[series.best, f, best_filter(posterior.filters[series.best, f])]
        error = jump + (parts[FRESH].loc - best.loc if best.born else 0.0)
        point.outlier = outlier_probability(feature, error, abs(jump), point.unit)
        point.is_run = feature.run > 1
        density = mixture.base_density(max(abs(jump) / point.unit, 1.0))
        point.base_score = densities.beta_score(density, 0.0, 1.0, series.beta_rlm)
        # A segment that begins within a run needs the run's first value to have been an outlier too.
        point.first_score += point.is_run * math.log(mixture.MIN_SHARE)


@inlined
def find_error(posterior: Filters, state: State, at: tuple[int, int, int], residual: Any, size: int) -> None:
    """Write the value's `residual` under the main component of a normal filter."""
    filter_, main, point = posterior.filters[at], posterior.noise[at][0], posterior.points[at[1]]
    model, gain = posterior.models[filter_.model], posterior.gains[at[2]]
    loc, residual.spread = kalman.project(
        posterior.mean[at], posterior.covariance[at], posterior.regressors, gain, size
    )
    residual.filter, residual.shape, unit = at[2], main.shape, point.unit / filter_.size
    residual.ratio, is_logged = residual.spread + model.noise * filter_.volatility, model.family == LOG_NORMAL
    residual.variance = max(residual.ratio * main.rate / main.shape, (state.features[at[1]].floor / filter_.size) ** 2)
    error = min(max((point.log_value if is_logged else point.value) - loc, -MAX_ERROR * unit), MAX_ERROR * unit)
    residual.error, residual.unit, residual.jacobian = error, unit, error if is_logged else 0.0


@inlined
def score_errors(residuals: np.ndarray, count: int, settings: Any, series: Any) -> None:
    """Each step has a loop of its own, so that the processor can overlap the filters' logs and roots."""
    for i in range(count):
        one = residuals[i]
        one.peak, one.fall = densities.student_t(one.error / one.unit, one.variance / one.unit**2, one.shape)
    for i in range(count):
        residuals[i].weight = tempering(residuals[i].fall, series.beta_p)
    for i in range(count):
        one, beta = residuals[i], series.beta_p
        if beta == series.beta_rlm != 0 and not one.jacobian and not settings.learn_beta:  # Saves an exponential.
            one.score, one.slope = densities.faded_score(one.peak, one.weight, one.shape, beta), 0.0
        else:
            one.score, one.slope = score_with_slope(settings, series, one.peak, one.fall + one.jacobian, one.shape)
