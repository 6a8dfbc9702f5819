"""The filters' forecast of the coming values."""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels import kalman
from mvdp_torch.changepoint.kernels.densities import count_moments
from mvdp_torch.changepoint.kernels.filter_state import COUNTS, DEVIATION, LOG_NORMAL, Filters
from mvdp_torch.changepoint.kernels.intervals import student_quantile
from mvdp_torch.changepoint.kernels.noise import is_mode, outcome_chance, squared_scale
from mvdp_torch.changepoint.kernels.opening import best_filter
from mvdp_torch.changepoint.kernels.state import FRESH, HELD, ZERO, State
from mvdp_torch.core.compiling import inlined, internal

EARLY_STEPS, MAX_LOG = 5, 340.0
# A hypothesis that began on an outlier is unlikely but far away. It pulls the forecast as if it lay this many
# standard deviations off at most.
MAX_OFFSET, MIN_WEIGHT = 20.0, 1e-5
# The df that stands for a count's predictive, whose shape is not a Student-t's.
COUNT_DF = 30.0


@inlined
def _predict_hypothesis(posterior: Filters, state: State, r: int, step: float, size: int) -> None:
    """Move hypothesis r's filters on, and leave each main component's forecast in its filter's `loc` and `variance`."""
    x, gain, is_young = posterior.regressors, posterior.gains[0], state.series[0].time - state.hypotheses[r].start
    for f in range(len(state.features)):
        feature = state.features[f]
        for m in range(posterior.filters.shape[2]):
            filter_ = posterior.filters[r, f, m]
            if not filter_.weight or not filter_.born:
                continue
            model, main = posterior.models[filter_.model], posterior.noise[r, f, m, 0]
            if model.family >= COUNTS:
                filter_.loc, variance = count_moments(model, main.shape, main.rate, feature.exposure)
            else:
                mean, covariance = posterior.mean[r, f, m], posterior.covariance[r, f, m]
                kalman.advance(mean, covariance, filter_, model, step, size)
                x[1] = model.second == DEVIATION
                loc, variance = kalman.project(mean, covariance, x, gain, size)
                variance = (variance + model.noise * filter_.volatility) * main.rate / main.shape
                variance += mean[2] ** 2 if feature.coupled else 0.0
                filter_.size = feature.gain
                if model.family == LOG_NORMAL:
                    loc = math.exp(min(max(loc, -MAX_LOG), MAX_LOG))
                    filter_.size *= loc
                filter_.early = loc if is_young <= EARLY_STEPS else filter_.early
                filter_.loc, variance = feature.shift + feature.gain * loc, variance * filter_.size**2
            filter_.variance = max(variance, feature.floor**2)


@inlined
def _average(posterior: Filters, state: State, f: int, main: Any) -> None:
    """Give the `main` part of feature f's forecast the mean and the variance of all hypotheses' together."""
    total = first = second = by_p = by_rlm = slope = 0.0
    for r in range(len(state.hypotheses)):
        for m in range(posterior.filters.shape[2] if state.hypotheses[r].weight > MIN_WEIGHT else 0):
            filter_ = posterior.filters[r, f, m]
            weight = state.hypotheses[r].weight * filter_.weight
            if filter_.born and weight > MIN_WEIGHT:
                offset = min(max((filter_.loc - main.loc) / main.scale, -MAX_OFFSET), MAX_OFFSET)
                total, first = total + weight, first + weight * offset
                second += weight * (offset * offset + min(filter_.variance / main.scale**2, MAX_OFFSET**2))
                by_p, slope = by_p + weight * filter_.sensitivity, slope + weight * posterior.priors[r].slope
                by_rlm += weight * posterior.priors[r].slope * offset
    if total:
        point, first = posterior.points[f], first / total
        point.by_p, point.by_rlm = by_p / total / main.scale, (by_rlm - slope * first) / total
        main.loc, main.scale = main.loc + main.scale * first, main.scale * math.sqrt(second / total - first * first)


@internal
def _forecast(posterior: Filters, settings: Any, state: State, f: int) -> None:
    """Write feature f's forecast, which has the atoms and components of the likeliest filter."""
    feature, parts, r = state.features[f], state.forecast[f], state.series[0].best
    m = best_filter(posterior.filters[r, f])
    filter_, noise, main = posterior.filters[r, f, m], posterior.noise[r, f, m], parts[FRESH]
    model, fresh, has_modes = posterior.models[filter_.model], outcome_chance(filter_, feature, FRESH), False
    for atom in ZERO, HELD:
        parts[atom].weight = outcome_chance(filter_, feature, atom)
    parts[HELD].loc = feature.shift + feature.gain * feature.level if math.isnan(feature.last) else feature.last
    main.loc, main.scale = filter_.loc, math.sqrt(filter_.variance)
    if not filter_.born:
        main.loc = feature.shift + feature.gain * feature.level
        main.scale = max(feature.gain * feature.unit, feature.floor)
    for k in range(len(noise)):
        part, component = parts[FRESH + k], noise[k]
        part.weight = fresh * component.count / filter_.count if k < filter_.components else 0.0
        part.df = 2 * component.shape if filter_.born and model.family < COUNTS else COUNT_DF
        part.reach = student_quantile(settings.quantile, part.df) if part.weight else 0.0
        if 0 < k < filter_.components:
            ratio = math.exp(min(component.offset, MAX_LOG)) if model.family == LOG_NORMAL else 1.0
            part.loc = main.loc + filter_.size * (ratio - 1 if model.family == LOG_NORMAL else component.offset)
            # What the main component's variance owes to the state, the others' does too.
            uncertainty = max((main.scale / filter_.size) ** 2 - noise[0].rate / noise[0].shape, 0.0)
            part.scale = max(filter_.size * ratio * math.sqrt(squared_scale(component, uncertainty)), feature.floor)
            has_modes |= is_mode(filter_, component)
    posterior.points[f].unit = main.scale
    # Other hypotheses may take another mode as their main one.
    if not has_modes:
        _average(posterior, state, f, main)


@inlined
def set_regressors(x: np.ndarray, covariates: np.ndarray) -> None:
    x[:] = 0.0
    x[0] = 1.0
    for i in range(len(covariates)):
        x[len(x) - len(covariates) + i] = covariates[i]


def predict(posterior: Filters, settings: Any, state: State, step: float, row: np.ndarray) -> None:
    set_regressors(posterior.regressors, state.covariates[2])
    size = posterior.mean.shape[3]
    for r in range(len(state.hypotheses)):
        if state.hypotheses[r].joint == -math.inf:
            continue
        if size == 2:
            _predict_hypothesis(posterior, state, r, step, 2)
        else:
            _predict_hypothesis(posterior, state, r, step, size)
    for f in range(len(state.features)):
        _forecast(posterior, settings, state, f)
