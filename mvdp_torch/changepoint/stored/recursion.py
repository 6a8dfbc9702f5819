"""One step of the recursion over run lengths and models, and the loop over steps and series."""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels import densities
from mvdp_torch.changepoint.kernels.filter_state import COUNTS, DEVIATION, LOG_NORMAL
from mvdp_torch.changepoint.stored import filters as one
from mvdp_torch.changepoint.stored.features import cycle_at, follow_cycle, least_scale, measure, note_values
from mvdp_torch.changepoint.stored.filters import absorb_zero, transitions, zero_chance
from mvdp_torch.changepoint.stored.slots import best_filter, neighbourhood, open_slot, rank
from mvdp_torch.changepoint.stored.state import HISTORY, Posterior, State
from mvdp_torch.core.compiling import inlined, kernel

MEASURE_PERIOD, EARLY_STEPS = 8, 5
# A filter this far behind the others of its feature, in nats, is dropped.
HOPELESS = -20.0
# Limits in standard deviations: on an error, on a surprise as a regressor, and on a hypothesis' pull on the forecast.
MAX_ERROR, MAX_SURPRISE, MAX_OFFSET = 1e50, 4.0, 20.0
MAX_REGRESSOR, MIN_STEP = 1e6, 1e-3
SURE = 0.95
LEARNING_RATE, MAX_LOG_STEP, MAX_LOSS, MIN_BETA, MAX_BETA, NUDGE = 0.5, 0.1, 5.0, 1e-4, 2.0, 1e-4
# After each feature's forecast and its bounds, a step's output has these.
SCORE, START, DECLARED, BECAME_SURE = range(-4, 0)


@inlined
def clock_step(series: Any, stamp: float) -> float:
    """In typical spacings. Months, and clocks that jitter, count in whole steps."""
    step = (stamp - series.stamp) / series.spacing
    return max(np.rint(step) if series.regular and step > 0.5 else step, MIN_STEP)


@kernel
def predict(
    models: np.ndarray, posterior: Posterior, state: State, s: int, step: float, x: np.ndarray, gain: np.ndarray
) -> None:
    """Move every filter on, and leave its forecast in y's units in `loc` and `variance`."""
    filters = state.filters
    one.advance(models, posterior, state, s, step)
    for f in range(filters.shape[2]):
        feature = state.features[s, f]
        feature.cycle, floor = cycle_at(feature, state.series[s].clock), least_scale(feature) ** 2
        for r in range(filters.shape[1]):
            for m in range(filters.shape[3] if state.slots[s, r].joint > -math.inf else 0):
                at = (s, r, f, m)
                filter_ = filters[at]
                if filter_.log_weight == -math.inf:
                    continue
                model = models[filter_.model]
                if not filter_.born:
                    filter_.loc, filter_.variance = feature.level + feature.cycle, max(feature.unit**2, floor)
                    continue
                if model.family >= COUNTS:
                    loc, variance = densities.count_moments(model, posterior.shape[at], posterior.rate[at], 1.0)
                else:
                    x[1] = model.second == DEVIATION
                    loc, variance = one.project(posterior, at, model, x, gain)
                    variance *= posterior.rate[at] / posterior.shape[at]
                    if feature.partner >= 0:
                        variance += posterior.mean[s, r, f, m, 2] ** 2
                    if model.family == LOG_NORMAL:
                        loc = math.exp(min(loc, 340.0))
                        variance *= loc * loc
                    if state.series[s].time - state.slots[s, r].start <= EARLY_STEPS:
                        filter_.early = loc
                    loc += feature.cycle
                filter_.loc, filter_.variance = loc, max(variance, floor)
        best = state.series[s].best
        m = best_filter(filters, s, best, f)
        feature.loc, feature.scale = filters[s, best, f, m].loc, math.sqrt(filters[s, best, f, m].variance)
        feature.zero_chance = zero_chance(transitions(state, s, best, f, m), feature) if feature.intermittent else 0.0


@kernel
def report(
    options: Any, models: np.ndarray, posterior: Posterior, state: State, s: int, y: np.ndarray, out: Any
) -> None:
    """The mixture's mean, an interval and y's score, from one Student-t with its spread and the likeliest df."""
    series, filters, features, squares, present = state.series[s], state.filters, len(y), 0.0, 0
    for f in range(features):
        feature = state.features[s, f]
        total = first = second = by_p = by_rlm = slope = 0.0
        for r in range(filters.shape[1]):
            slot = state.slots[s, r]
            for m in range(filters.shape[3] if slot.joint > -12.0 else 0):
                filter_ = filters[s, r, f, m]
                if slot.joint + filter_.log_weight > -12.0:
                    weight = math.exp(slot.joint + filter_.log_weight)
                    # A hypothesis that began on an outlier is unlikely but far away, and must not drag the forecast.
                    offset = min(max((filter_.loc - feature.loc) / feature.scale, -MAX_OFFSET), MAX_OFFSET)
                    total, first = total + weight, first + weight * offset
                    second += weight * (offset * offset + min(filter_.variance / feature.scale**2, MAX_OFFSET**2))
                    by_p, by_rlm = by_p + weight * filter_.sensitivity, by_rlm + weight * slot.slope * offset
                    slope += weight * slot.slope
        first, m = first / total, best_filter(filters, s, series.best, f)
        mean, spread = feature.loc + feature.scale * first, feature.scale * math.sqrt(second / total - first * first)
        if feature.intermittent:
            spread = math.sqrt((1 - feature.zero_chance) * (spread * spread + feature.zero_chance * mean * mean))
            mean *= 1 - feature.zero_chance
        filter_, z = filters[s, series.best, f, m], options.quantile
        discrete = models[filter_.model].family >= COUNTS
        df = 2 * posterior.shape[s, series.best, f, m] if filter_.born and not discrete else 30.0
        # Fisher's expansion of the t quantile.
        reach = spread * z * (1 + (z * z + 1) / (4 * df) + (5 * z**4 + 16 * z * z + 3) / (96 * df * df))
        out[f], out[features + f], out[2 * features + f] = mean, mean - reach, mean + reach
        if discrete or (feature.intermittent and feature.positive):
            out[features + f] = max(mean - reach, 0.0)
        if not math.isnan(y[f]):
            squares, present = squares + min(abs(y[f] - mean) / spread, 1e150) ** 2, present + 1
            if options.learn_beta and abs(mean - y[f]) < MAX_LOSS * spread:
                sign = math.copysign(1.0 / features, mean - y[f])
                series.slope_p += sign * by_p / total / feature.scale
                series.slope_rlm += sign * (by_rlm - slope * first) / total
    out[SCORE] = math.sqrt(squares / max(present, 1))


@inlined
def _take_count(
    posterior: Posterior, at: one.At, filter_: Any, model: Any, series: Any, feature: Any, y: float
) -> tuple:
    if not filter_.born:
        posterior.shape[at], posterior.rate[at] = densities.count_prior(model, feature.level)
    a, b = posterior.shape[at], posterior.rate[at]
    log_mass, (mean, variance) = (
        densities.count_log_mass(model, a, b, 1.0, y),
        densities.count_moments(model, a, b, 1.0),
    )
    weight = 1.0
    if filter_.born and model.family == COUNTS and series.beta_p:
        weight = min(1.0, math.exp(series.beta_p * (log_mass + math.log(1 + 2 * math.pi * variance) / 2 + 3)))
    if log_mass > -math.inf:
        one.absorb_count(posterior, at, model, y, weight)
    filter_.born = 1
    return log_mass, mean


@kernel
def absorb(
    options: Any, models: np.ndarray, posterior: Posterior, state: State, s: int, y: np.ndarray, x: Any, gain: Any
) -> None:
    """Score y (d,) under every hypothesis, in the unit of the present forecast, and update the filters."""
    series, filters = state.series[s], state.filters
    beta, beta_p, surprises = series.beta_rlm, series.beta_p, np.zeros((filters.shape[1], len(y)))
    for f in range(len(y)):
        if math.isnan(y[f]):
            continue
        feature = state.features[s, f]
        unit, floor = feature.scale, least_scale(feature)
        error = min(max(y[f] - feature.loc, -MAX_ERROR * unit), MAX_ERROR * unit) if series.seen else 0.0
        # The first value may be an outlier, and the early median is a safer start.
        value = feature.level if not series.seen and beta_p else y[f] - feature.cycle
        log_value, own_unit = math.log(value) if value > 0 else math.nan, max(feature.unit, floor)
        # A segment's first value is scored as a jump from the present forecast.
        peak, fall = densities.student_t(error / unit, 1 + options.prior_variance * max(1, (own_unit / unit) ** 2), 1.0)
        first_score, first_slope = densities.beta_score(peak, fall, 1.0, beta), 0.0
        if options.learn_beta:
            first_slope = (densities.beta_score(peak, fall, 1.0, beta * (1 + NUDGE)) - first_score) / NUDGE
        for r in range(filters.shape[1]):
            slot, top, top_slope = state.slots[s, r], -math.inf, 0.0
            if slot.joint == -math.inf:
                continue
            if len(y) > 1:
                x[2] = surprises[r, feature.partner] if feature.partner >= 0 else 0.0
            for m in range(filters.shape[3]):
                at = (s, r, f, m)
                filter_ = filters[at]
                if filter_.log_weight == -math.inf:
                    continue
                model, slope = models[filter_.model], 0.0
                surprise = (y[f] - filter_.loc) / math.sqrt(filter_.variance) if filter_.born and len(y) > 1 else 0.0
                logged, x[1] = model.family == LOG_NORMAL, model.second == DEVIATION
                if model.family >= COUNTS:
                    log_mass, mean = _take_count(posterior, at, filter_, model, series, feature, y[f])
                    score = densities.count_score(model, log_mass, mean, unit, beta)
                    if options.learn_beta:
                        slope = (densities.count_score(model, log_mass, mean, unit, beta * (1 + NUDGE)) - score) / NUDGE
                elif logged and not value > 0:
                    score = densities.beta_score(math.exp(-1.0), math.inf, 1.0, beta) if filter_.born else -math.inf
                elif not filter_.born:
                    size = value if logged else 1.0
                    start, spread = (log_value, min(own_unit / value, 1.0)) if logged else (value, own_unit)
                    one.start_normal(
                        posterior, at, model, options, x, start, spread, min(abs(feature.drift) / size, 1e6 * spread)
                    )
                    score, slope, filter_.born, filter_.early = first_score, first_slope, 1, value
                    filter_.prior_shape, filter_.prior_rate = posterior.shape[at], posterior.rate[at]
                else:
                    loc, variance = one.project(posterior, at, model, x, gain)
                    size, shape = math.exp(min(max(loc, -340.0), 340.0)) if logged else 1.0, posterior.shape[at]
                    scale = max(math.sqrt(variance * posterior.rate[at] / shape), floor / size)
                    miss = min(max((log_value if logged else value) - loc, -MAX_ERROR * scale), MAX_ERROR * scale)
                    stretch = scale * size / unit
                    peak, fall = densities.student_t(miss * size / unit, stretch * stretch, shape)
                    weight, drop = math.exp(-beta_p * fall), fall + (miss if logged else 0.0)
                    if beta == beta_p != 0 and not logged:  # The usual case, which saves an exponential.
                        score = densities.faded_score(peak, weight, shape, beta)
                    else:
                        score = densities.beta_score(peak, drop, shape, beta)
                    share = one.absorb_normal(posterior, at, options, gain, miss, variance, scale, weight, beta_p)
                    if options.learn_beta:
                        slope = (densities.beta_score(peak, drop, shape, beta * (1 + NUDGE)) - score) / NUDGE
                        pull = share * gain[0] / variance
                        filter_.sensitivity -= pull * (filter_.sensitivity + (share < 1) * beta_p * fall * miss * size)
                filter_.log_weight += score
                if filter_.log_weight > top:
                    top, top_slope = filter_.log_weight, slope
                    surprises[r, f] = surprise if abs(surprise) < MAX_SURPRISE else 0.0
            total = 0.0
            for m in range(filters.shape[3]):
                filter_ = filters[s, r, f, m]
                if filter_.log_weight - top > HOPELESS:
                    total += math.exp(filter_.log_weight - top)
                else:
                    filter_.log_weight = -math.inf
            # No model may allow the value, and then it says nothing.
            score = top + math.log(total) if total else -1e6
            for m in range(filters.shape[3]):
                filters[s, r, f, m].log_weight -= score
            if not total:
                filters[s, r, f, 0].log_weight = 0.0
            slot.joint, slot.path, slot.slope = slot.joint + score, slot.path + score, slot.slope + top_slope
        series.evidence -= math.log(unit)
        follow_cycle(feature, series.clock, error if abs(error) < MAX_SURPRISE * unit else 0.0)


@inlined
def _learn(series: Any) -> None:
    """Descend the bounded one-step absolute error in log β."""
    rate = -LEARNING_RATE / math.sqrt(1 + series.seen / MEASURE_PERIOD)
    step_p, step_rlm = rate * series.slope_p, rate * series.slope_rlm
    if series.beta_p:
        series.beta_p *= math.exp(min(max(step_p, -MAX_LOG_STEP), MAX_LOG_STEP))
        series.beta_p = min(max(series.beta_p, MIN_BETA), MAX_BETA)
    if series.beta_rlm:
        series.beta_rlm *= math.exp(min(max(step_rlm, -MAX_LOG_STEP), MAX_LOG_STEP))
        series.beta_rlm = min(max(series.beta_rlm, MIN_BETA), MAX_BETA)
    series.slope_p = series.slope_rlm = 0.0


@kernel
def run(
    all_options: np.ndarray,
    models: np.ndarray,
    posterior: Posterior,
    state: State,
    first: int,
    rows: np.ndarray,
    out: np.ndarray,
    parents: np.ndarray,
) -> bool:
    """Take in `rows` (series, T, 1 + d + c) for the series from `first` on, and write each step's `out` (3d + 4,).

    With 2R more, the run lengths and their probabilities come before the last 4.
    Where a step declares a start, `parents` (series, T, summary) gets the segment before it. Returns whether any step
    declared a start or became sure of one.
    """
    options, features, size = all_options[0], state.features.shape[1], posterior.mean.shape[4]
    x, gain, weights, news = np.zeros(size), np.zeros(size), np.zeros(state.slots.shape[1]), False
    sizes = np.zeros(features)
    for s in range(first, first + len(rows)):
        series = state.series[s]
        for t in range(rows.shape[1]):
            row, result, observed = rows[s - first, t], out[s - first, t], False
            y = row[1 : 1 + features]
            for i in range(len(row)):
                state.history[s, series.time % HISTORY, i] = row[i]
            for f in range(features):
                observed |= not math.isnan(y[f])
            result[:] = 0.0
            if series.waiting:
                for f in range(features):
                    feature = state.features[s, f]
                    result[f], result[features + f], result[2 * features + f] = feature.loc, -math.inf, math.inf
                    feature.loc = feature.loc if math.isnan(y[f]) else y[f]
                series.time, series.seen, series.stamp = series.time + 1, series.seen + observed, row[0]
                continue
            step = clock_step(series, row[0])
            series.stamp, series.clock, series.idle = row[0], series.clock + step, series.idle + step
            x[:] = 0.0
            x[0] = 1.0
            for i in range(options.covariates):
                standard = (row[1 + features + i] - state.covariates[s, 0, i]) / state.covariates[s, 1, i]
                x[size - options.covariates + i] = min(max(standard, -MAX_REGRESSOR), MAX_REGRESSOR)
            if series.seen:
                predict(models, posterior, state, s, step, x, gain)
                report(options, models, posterior, state, s, y, result)
            for f in range(features):
                feature = state.features[s, f]
                sizes[f] = math.nan if feature.intermittent and y[f] == 0 else y[f]
                if not series.seen:
                    feature.cycle, feature.scale = (
                        cycle_at(feature, series.clock),
                        max(feature.unit, least_scale(feature)),
                    )
                if series.seen >= options.warmup:
                    note_values(feature, sizes[f : f + 1])
                    place = series.seen % state.recent.shape[2]
                    state.recent[s, f, place] = sizes[f] - feature.cycle
                    # A feature that has not moved or not been seen has no unit, and takes one as soon as it can.
                    if observed and (series.seen % MEASURE_PERIOD == 0 or feature.unit < 4e-12 * abs(y[f])):
                        measure(feature, state.recent[s, f], place)
            if observed:
                open_slot(options, models, posterior, state, s)
                for f in range(features):
                    if state.features[s, f].intermittent and not math.isnan(y[f]):
                        absorb_zero(state, s, f, y[f] == 0)
                absorb(options, models, posterior, state, s, sizes, x, gain)
                rank(series, state.slots[s], weights)
                series.seen, series.idle = series.seen + 1, 0.0
                if options.learn_beta and series.seen % MEASURE_PERIOD == 0:
                    _learn(series)
            best = state.slots[s, series.best]
            result[START] = best.start
            if not best.declared and series.seen:
                best.declared, result[DECLARED], news = 1, 1.0, True
                for i in range(parents.shape[2]):
                    parents[s - first, t, i] = state.parents[s, series.best, i]
            if best.start and best.probability >= SURE and series.sure_start < neighbourhood(best, series.time)[0]:
                series.sure_start, result[BECAME_SURE], news = best.start, 1.0, True
            slots = (len(result) - 3 * features - 4) // 2
            for r in range(slots):
                result[3 * features + r] = series.time - state.slots[s, r].start
                result[3 * features + slots + r] = math.exp(state.slots[s, r].joint)
            series.time += 1
    return news
