"""The hypotheses about where the present segment began: opening one, ranking them, and describing the best."""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels.filter_state import BINARY, COUNTS, LOG_NORMAL
from mvdp_torch.changepoint.kernels.step import HEAD, summarise_hypothesis
from mvdp_torch.changepoint.stored.filters import At, transitions
from mvdp_torch.changepoint.stored.state import FEATURE_SUMMARY, Posterior, State
from mvdp_torch.core.compiling import inlined, kernel

# A learned hazard is the changes so far, plus one, over the steps so far plus PRIOR_STEPS.
PRIOR_STEPS, MIN_HAZARD, MAX_HAZARD = 30.0, 0.001, 0.25
# Larger counts are as well served by the normal models.
MAX_COUNT_LEVEL = 50.0
# Starts at least this near are versions of one change. Its interval leaves out TAIL on each side.
NEARBY, TAIL = 5, 0.05
# The prior probability that a change keeps the model and the noise, and the most shape that the noise then brings.
KEEPING, KEPT_SHAPE = 0.5, 30.0
PER_FEATURE = len(FEATURE_SUMMARY)


@inlined
def best_filter(filters: np.ndarray, s: int, slot: int, f: int) -> int:
    best = 0
    for m in range(1, filters.shape[3]):
        if filters[s, slot, f, m].log_weight > filters[s, slot, f, best].log_weight:
            best = m
    return best


@kernel
def summarise(posterior: Posterior, state: State, s: int, out: np.ndarray) -> None:
    """Write the summary of the best segmentation's last segment."""
    index, filters = state.series[s].best, state.filters
    size = posterior.mean.shape[4]
    summarise_hypothesis(state.series[s], state.slots[s, index], out)
    for f in range(filters.shape[2]):
        m, first = best_filter(filters, s, index, f), HEAD + f * (PER_FEATURE + size)
        carried = math.exp(filters[s, index, f, -1].log_weight) if filters.shape[2] > 1 else 0.0
        out[first], out[first + 1] = filters[s, index, f, m].model, 1 - carried
        out[first + 2], out[first + 3] = posterior.shape[s, index, f, m], posterior.rate[s, index, f, m]
        filter_, counts = filters[s, index, f, m], transitions(state, s, index, f, m)
        out[first + 4], out[first + 5], out[first + 6] = filter_.early, filter_.prior_shape, filter_.prior_rate
        zeros, others = counts[0, 1] + counts[1, 1], counts[0, 0] + counts[1, 0]
        out[first + 7] = zeros / (zeros + others) if zeros + others else math.nan
        for i in range(size):
            out[first + PER_FEATURE + i] = posterior.mean[s, index, f, m, i]


@inlined
def _suits(model: Any, feature: Any) -> bool:
    if model.family == BINARY:
        return feature.binary
    if model.family == COUNTS:
        return feature.whole and feature.level <= MAX_COUNT_LEVEL
    return feature.positive or model.family != LOG_NORMAL


@inlined
def _least_worth(slots: np.ndarray, s: int, time: int) -> int:
    """A young segment has had no time to earn its place, and pruning by probability alone would lose every change."""
    worst, least = 0, math.inf
    for r in range(slots.shape[1]):
        slot = slots[s, r]
        worth = max(slot.joint, slot.path)
        if worth < least and (worth == -math.inf or slot.start <= time - slots.shape[1] // 3):
            worst, least = r, worth
    return worst


@inlined
def _copy_filter(posterior: Posterior, source: At, target: At) -> None:
    posterior.shape[target], posterior.rate[target] = posterior.shape[source], posterior.rate[source]
    for i in range(posterior.mean.shape[4]):
        posterior.mean[(*target, i)] = posterior.mean[(*source, i)]
        for j in range(posterior.mean.shape[4]):
            posterior.covariance[(*target, i, j)] = posterior.covariance[(*source, i, j)]


@kernel
def open_slot(options: Any, models: np.ndarray, posterior: Posterior, state: State, s: int) -> None:
    """Give the least likely slot to a segment that starts now."""
    series, filters = state.series[s], state.filters
    index, parent, features = _least_worth(state.slots, s, series.time), series.best, filters.shape[2]
    slot, best = state.slots[s, index], state.slots[s, parent]
    if series.seen:
        summarise(posterior, state, s, state.parents[s, index])
        hazard = options.hazard or min(max((best.changes + 1) / (series.clock + PRIOR_STEPS), MIN_HAZARD), MAX_HAZARD)
        # A change may have come at any time since the last observation.
        slot.joint = slot.path = math.log(math.expm1(min(-series.idle * math.log1p(-hazard), 0.7)) + 1e-300)
        slot.start, slot.earlier, slot.changes, slot.declared = series.time, best.start, best.changes + 1, 0
    else:
        slot.joint = slot.path = 0.0
        slot.start, slot.earlier, slot.changes, slot.declared, series.best = 0, 0, 0, 1, index
    slot.stamp = slot.lower_stamp = slot.upper_stamp = series.stamp
    slot.lower = slot.upper = slot.start
    slot.clock = series.clock
    slot.probability = slot.slope = 0.0
    # Beforehand, about one of the features is expected to change.
    fresh = 1.0 / features if series.seen else 1.0
    for f in range(features):
        total, source, jump = 0.0, best_filter(filters, s, parent, f), len(models)
        before = filters[s, parent, f, source]
        keeps = KEEPING if series.seen and before.born and models[before.model].family < COUNTS else 0.0
        for m in range(len(models)):
            total += math.exp(models[m].log_prior) * _suits(models[m], state.features[s, f])
        for m in range(len(models) + 1):
            filter_ = filters[s, index, f, m]
            filter_.model, filter_.born, filter_.sensitivity = before.model if m == jump else m, 0, 0.0
            filter_.prior_shape = filter_.prior_rate = 0.0
            shape, rate = options.prior_shape, 0.0
            if m == jump:
                share, earlier = keeps, posterior.shape[s, parent, f, source]
                shape = min(earlier, KEPT_SHAPE)
                rate = posterior.rate[s, parent, f, source] * shape / earlier if keeps else 0.0
            elif total:
                share = (1 - keeps) * math.exp(models[m].log_prior) * _suits(models[m], state.features[s, f]) / total
            else:
                share = (1 - keeps) / len(models)
            filter_.log_weight = math.log(fresh * share) if share else -math.inf
            posterior.shape[s, index, f, m], posterior.rate[s, index, f, m] = shape, rate
        if state.features[s, f].intermittent:
            counts = transitions(state, s, parent, f, source)
            for i in range(2):
                for j in range(2):
                    state.transitions[s, index, f, 1, i, j] = counts[i, j]
                    state.transitions[s, index, f, 0, i, j] = 0.0
        if features > 1:
            _copy_filter(posterior, (s, parent, f, source), (s, index, f, jump + 1))
            filters[s, index, f, jump + 1] = before
            filters[s, index, f, jump + 1].log_weight = math.log(1.0 - fresh) if series.seen else -math.inf


@kernel
def rank(series: Any, slots: np.ndarray, weights: np.ndarray) -> None:
    """Normalise a series' `slots`, find the best, and set its probability and interval. `weights` become theirs."""
    top, total, mean_slope = -math.inf, 0.0, 0.0
    for r in range(len(slots)):
        top = max(top, slots[r].joint)
        if slots[r].path > slots[series.best].path:
            series.best = r
    for r in range(len(slots)):
        weights[r] = math.exp(slots[r].joint - top)
        total += weights[r]
        mean_slope += weights[r] * slots[r].slope
    best, log_total = slots[series.best], top + math.log(total)
    best_path, near, before = best.path, 0.0, 0.0
    first, last = neighbourhood(best, series.time)
    series.evidence += log_total
    for r in range(len(slots)):
        slot = slots[r]
        slot.joint, slot.path, slot.slope = (
            slot.joint - log_total,
            slot.path - best_path,
            slot.slope - mean_slope / total,
        )
        weights[r] /= total
        near += weights[r] * (first <= slot.start <= last)
        before += weights[r] * (slot.start < first)
    # Later starts speak of another change, and neither for nor against this one.
    best.probability = near / (near + before) if near else 0.0
    best.lower, best.upper, best.lower_stamp, best.upper_stamp = best.start, best.start, best.stamp, best.stamp
    for r in range(len(slots) if best.start else 0):
        slot = slots[r]
        if _is_rival(slot, first, last) and weights[r] > near / 200 and not best.lower <= slot.start <= best.upper:
            beyond, side = 0.0, slot.start - best.start
            for other in range(len(slots)):
                if _is_rival(slots[other], first, last) and (slots[other].start - slot.start) * side >= 0:
                    beyond += weights[other]
            if beyond > TAIL * near and side < 0:
                best.lower, best.lower_stamp = slot.start, slot.stamp
            elif beyond > TAIL * near:
                best.upper, best.upper_stamp = slot.start, slot.stamp


@inlined
def neighbourhood(slot: Any, time: int) -> tuple[int, int]:
    """The first and last starts that are versions of the slot's change: up to halfway to its neighbours."""
    return (slot.earlier + slot.start) // 2 + 1, slot.start + max(NEARBY, (time - slot.start) // 2)


@inlined
def _is_rival(slot: Any, first: int, last: int) -> bool:
    """Whether the slot puts a change elsewhere in its neighbourhood, rather than adding a second one."""
    return slot.earlier < first <= slot.start <= last
