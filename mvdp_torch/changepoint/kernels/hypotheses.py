"""The hypotheses about where the present segment began: opening one, weighing them, and pruning."""

import math
from typing import Any

import numpy as np

from mvdp_torch.core.compiling import inlined, internal, lean

MIN_HAZARD, MAX_HAZARD = 0.001, 0.25
# Starts at least this near are versions of one change. Its interval leaves out TAIL on each side.
NEARBY, TAIL = 5, 0.05
# Only starts below this weight are merged.
MERGED_WEIGHT = 0.01
# A hypothesis whose recent scores beat the others' may be the next change, and is not merged. Those scores fade by
# FADING a step. One younger than MIN_AGE is not merged either, since it has had too few values to show that.
FADING, MIN_AGE = 0.9, 7
# This many steps after a start was declared, its interval is final and its rivals may be merged however likely.
SETTLING_STEPS = 100


@lean
def hazard(settings: Any, series: Any, changes: int) -> float:
    """The prior probability of a change at one step, after so many `changes`."""
    learned = (1 + settings.change_weight * changes) / (series.time + settings.prior_steps)
    return settings.hazard or min(max(learned, MIN_HAZARD), max(MAX_HAZARD, 1 / settings.prior_steps))


@inlined
def _worth(hypothesis: Any) -> float:
    return max(hypothesis.joint, hypothesis.path) + hypothesis.lead


@lean
def spare_hypothesis(hypotheses: np.ndarray, time: int) -> int:
    """An unused hypothesis, or the least likely. The youngest third has had no time to earn a place, and is spared."""
    worst, least = 0, math.inf
    for r in range(len(hypotheses)):
        if hypotheses[r].joint == -math.inf:
            return r
        if _worth(hypotheses[r]) < least and hypotheses[r].start <= time - len(hypotheses) // 3:
            worst, least = r, _worth(hypotheses[r])
    return worst


@lean
def open_hypothesis(settings: Any, series: Any, hypothesis: Any, best: Any) -> None:
    """J(r = 0) = H / (1 - H) ΣJ, where the other hypotheses' factor 1 - H has been divided out."""
    growth = min(series.idle, settings.max_idle) * math.log1p(-hazard(settings, series, best.changes))
    odds = math.expm1(min(-growth, 0.7)) + 1e-300
    hypothesis.earlier, hypothesis.changes = best.start, best.changes + 1
    hypothesis.joint = hypothesis.path = math.log(odds)
    hypothesis.start = hypothesis.lower = hypothesis.upper = series.time
    hypothesis.stamp = hypothesis.lower_stamp = hypothesis.upper_stamp = series.stamp
    hypothesis.weight, hypothesis.clock, hypothesis.declared = odds, series.clock, 0
    hypothesis.probability = hypothesis.lead = hypothesis.gain = 0.0


@internal
def weigh(series: Any, hypotheses: np.ndarray) -> None:
    """J(r + 1) ∝ J(r) exp(score), and the same with maxima for sums, which finds the best segmentation (Viterbi)."""
    top, best_path, total = -math.inf, -math.inf, 0.0
    for r in range(len(hypotheses)):
        hypothesis = hypotheses[r]
        if hypothesis.joint > -math.inf:
            hypothesis.joint, hypothesis.path = hypothesis.joint + hypothesis.score, hypothesis.path + hypothesis.score
            top = max(top, hypothesis.joint)
            if hypothesis.path + hypothesis.lead > best_path:
                series.best, best_path = r, hypothesis.path + hypothesis.lead
    for r in range(len(hypotheses)):
        hypotheses[r].weight = math.exp(hypotheses[r].joint - top) if hypotheses[r].joint > -math.inf else 0.0
        total += hypotheses[r].weight
    log_total = top + math.log(total)
    for r in range(len(hypotheses)):
        hypothesis = hypotheses[r]
        hypothesis.joint, hypothesis.path = hypothesis.joint - log_total, hypothesis.path - best_path
        hypothesis.weight /= total
        # A first value always loses, since it has to set the level.
        hypothesis.gain = (
            FADING * hypothesis.gain + hypothesis.score - log_total if hypothesis.start < series.time else 0.0
        )


@inlined
def neighbourhood(hypothesis: Any, time: int) -> tuple[int, int]:
    """The first and last starts that are versions of the hypothesis's change: up to halfway to its neighbours."""
    start = hypothesis.start
    return (hypothesis.earlier + start) // 2 + 1, start + max(NEARBY, (time - start) // 2)


@inlined
def _is_rival(hypothesis: Any, first: int, last: int) -> bool:
    """Whether the hypothesis puts a change elsewhere in its neighbourhood, rather than adding a second one."""
    return hypothesis.earlier < first <= hypothesis.start <= last


@inlined
def _is_settled(hypothesis: Any, time: int) -> bool:
    return 0 < hypothesis.declared < time - SETTLING_STEPS


@internal
def locate(settings: Any, series: Any, hypotheses: np.ndarray) -> None:
    """Set the probability of a change near the best hypothesis's start, and an interval for its position."""
    best, near, before, close = hypotheses[series.best], 0.0, 0.0, 0.0
    first, last = neighbourhood(best, series.time)
    for r in range(len(hypotheses)):
        near += hypotheses[r].weight * (first <= hypotheses[r].start <= last)
        before += hypotheses[r].weight * (hypotheses[r].start < first)
        close += hypotheses[r].weight * (abs(hypotheses[r].start - best.start) <= NEARBY)
    if settings.peak_probability:
        best.probability = max(best.probability, min(close, 1.0))
    else:
        # Later starts speak of another change, and neither for nor against this one.
        best.probability = near / (near + before) if near else 0.0
    if _is_settled(best, series.time):
        return
    best.lower, best.upper, best.lower_stamp, best.upper_stamp = best.start, best.start, best.stamp, best.stamp
    for r in range(len(hypotheses) if best.start else 0):
        hypothesis = hypotheses[r]
        if (
            hypothesis.weight > near / 200
            and _is_rival(hypothesis, first, last)
            and not best.lower <= hypothesis.start <= best.upper
        ):
            beyond, side = 0.0, hypothesis.start - best.start
            for other in range(len(hypotheses)):
                if (
                    _is_rival(hypotheses[other], first, last)
                    and (hypotheses[other].start - hypothesis.start) * side >= 0
                ):
                    beyond += hypotheses[other].weight
            if beyond > TAIL * near and side < 0:
                best.lower, best.lower_stamp = hypothesis.start, hypothesis.stamp
            elif beyond > TAIL * near:
                best.upper, best.upper_stamp = hypothesis.start, hypothesis.stamp


@inlined
def _promise(hypothesis: Any, time: int) -> float:
    """The path's score before what its parameters have cost, which a younger segment has yet to pay."""
    return hypothesis.path + math.log(time + 1 - hypothesis.start) / 2


@internal
def prune(series: Any, hypotheses: np.ndarray, share: float) -> None:
    """Give an unlikely hypothesis's mass to a likelier one nearby. Few then cover every age."""
    best = hypotheses[series.best]
    is_settled = _is_settled(best, series.time)
    for r in range(len(hypotheses)):
        hypothesis, age = hypotheses[r], series.time - hypotheses[r].start
        reach = int(share * min(age, hypothesis.start - hypothesis.earlier + 2 * NEARBY)) * (age >= MIN_AGE)
        # An old hypothesis's neighbours change slowly, so it is looked at less often.
        if hypothesis.joint == -math.inf or r == series.best or reach < 1 or (series.time + r) % min(reach, 8):
            continue
        is_rival = best.start > 0 and hypothesis.start > 0 and hypothesis.earlier == best.earlier
        # Merged into a later start, the hypothesis that the best one is no change would count in that change's favour.
        is_mergeable = hypothesis.start != best.earlier and (
            (is_rival and is_settled) or (hypothesis.gain < 0 and hypothesis.weight < MERGED_WEIGHT)
        )
        if is_mergeable:
            promise = _promise(hypothesis, series.time)
            for near in hypotheses:
                if abs(near.start - hypothesis.start) <= reach and _promise(near, series.time) > promise:
                    near.joint = np.logaddexp(near.joint, hypothesis.joint)
                    near.weight += hypothesis.weight
                    hypothesis.joint, hypothesis.path, hypothesis.weight = -math.inf, -math.inf, 0.0
                    break
