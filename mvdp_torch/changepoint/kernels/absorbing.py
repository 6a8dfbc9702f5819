"""Taking an observation into every hypothesis' filters, and weighing those by it."""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels import noise as mixture
from mvdp_torch.changepoint.kernels.filter_state import DEVIATION, LOG_NORMAL, NORMAL, Filters
from mvdp_torch.changepoint.kernels.opening import best_filter, pool
from mvdp_torch.changepoint.kernels.scoring import find_error, prepare, score_errors
from mvdp_torch.changepoint.kernels.state import FRESH, State
from mvdp_torch.changepoint.kernels.tuning import MAX_LOSS, descended
from mvdp_torch.changepoint.kernels.updating import take_normal, take_other
from mvdp_torch.core.compiling import inlined, internal

# A filter is dropped when its weight among all hypotheses is this low, unless it leads in its own.
HOPELESS, LEADING = 1e-8, 0.02
# A surprise beyond this is an outlier, and no regressor.
MAX_SURPRISE = 4.0
# β takes a step after so many values.
LEARNING_PERIOD = 8


@inlined
def _take(posterior: Filters, settings: Any, state: State, r: int, f: int, y: float, size: int) -> None:
    """Score and update feature f's filters in hypothesis r. Each weight takes its allocation's probability."""
    filters, feature, point = posterior.filters[r, f], state.features[f], posterior.points[f]
    heaviest, slope, count = best_filter(filters) if settings.learn_beta else -1, 0.0, 0
    for m in range(len(filters)):
        filter_ = filters[m]
        if not filter_.weight:
            continue
        model, filter_.score = posterior.models[filter_.model], 0.0
        posterior.regressors[1] = model.second == DEVIATION
        if feature.atoms:
            filter_.weight *= mixture.outcome_chance(filter_, feature, feature.outcome)
            filter_.outcomes[feature.last_outcome, feature.outcome] += 1
        if feature.outcome != FRESH:
            continue
        if filter_.born and (model.family == NORMAL or (model.family == LOG_NORMAL and point.value > 0)):
            find_error(posterior, state, (r, f, m), posterior.residuals[count], size)
            count += 1
        else:
            taken = take_other(posterior, settings, state, (r, f, m), y)
            slope = taken if m == heaviest else slope
    score_errors(posterior.residuals, count, settings, state.series[0])
    for i in range(count):
        residual = posterior.residuals[i]
        taken = take_normal(posterior, settings, state, (r, f, residual.filter), residual, size)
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
def _absorb_hypothesis(posterior: Filters, settings: Any, state: State, r: int, y: np.ndarray, size: int) -> None:
    """p(y | hypothesis) = Π_f Σ_m w_fm p(y_f | filter m, the earlier features)."""
    hypothesis, points, several = state.hypotheses[r], posterior.points, len(y) > 1
    hypothesis.score, least = 0.0, min(HOPELESS / hypothesis.weight, LEADING)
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
        hypothesis.score += _reweigh(posterior.filters[r, f], least)
    if several:
        hypothesis.score += pool(posterior, r)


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
            prepare(posterior, settings, state, f, y[f])
    for r in range(len(state.hypotheses)):
        if state.hypotheses[r].joint == -math.inf:
            continue
        if size == 2:
            _absorb_hypothesis(posterior, settings, state, r, y, 2)
        else:
            _absorb_hypothesis(posterior, settings, state, r, y, size)
    if settings.learn_beta:
        _learn_beta(posterior, state, y)
