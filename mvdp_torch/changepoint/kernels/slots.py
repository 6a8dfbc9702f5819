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
# A slot whose recent scores beat the others' may be the next change, and is not merged. Those scores fade by FADING a
# step. A slot younger than MIN_AGE is not merged either, since it has had too few values to show that.
FADING, MIN_AGE = 0.9, 7
# This many steps after a start was declared, its interval is final and its rivals may be merged however likely.
SETTLING_STEPS = 100


@lean
def hazard(settings: Any, series: Any, changes: int) -> float:
    """The prior probability of a change at one step, after so many `changes`."""
    learned = (1 + settings.change_weight * changes) / (series.time + settings.prior_steps)
    return settings.hazard or min(max(learned, MIN_HAZARD), max(MAX_HAZARD, 1 / settings.prior_steps))


@inlined
def _worth(slot: Any) -> float:
    return max(slot.joint, slot.path) + slot.lead


@lean
def spare_slot(slots: np.ndarray, time: int) -> int:
    """An unused slot, or the least likely. The youngest third has had no time to earn a place, and is spared."""
    worst, least = 0, math.inf
    for r in range(len(slots)):
        if slots[r].joint == -math.inf:
            return r
        if _worth(slots[r]) < least and slots[r].start <= time - len(slots) // 3:
            worst, least = r, _worth(slots[r])
    return worst


@lean
def open_slot(settings: Any, series: Any, slot: Any, best: Any) -> None:
    """J(r = 0) = H / (1 - H) ΣJ, where the other slots' factor 1 - H has been divided out."""
    growth = min(series.idle, settings.max_idle) * math.log1p(-hazard(settings, series, best.changes))
    odds = math.expm1(min(-growth, 0.7)) + 1e-300
    slot.earlier, slot.changes = best.start, best.changes + 1
    slot.joint = slot.path = math.log(odds)
    slot.start = slot.lower = slot.upper = series.time
    slot.stamp = slot.lower_stamp = slot.upper_stamp = series.stamp
    slot.weight, slot.clock, slot.declared = odds, series.clock, 0
    slot.probability = slot.lead = slot.gain = 0.0


@internal
def weigh(series: Any, slots: np.ndarray) -> None:
    """J(r + 1) ∝ J(r) exp(score), and the same with maxima for sums, which finds the best segmentation (Viterbi)."""
    top, best_path, total = -math.inf, -math.inf, 0.0
    for r in range(len(slots)):
        slot = slots[r]
        if slot.joint > -math.inf:
            slot.joint, slot.path = slot.joint + slot.score, slot.path + slot.score
            top = max(top, slot.joint)
            if slot.path + slot.lead > best_path:
                series.best, best_path = r, slot.path + slot.lead
    for r in range(len(slots)):
        slots[r].weight = math.exp(slots[r].joint - top) if slots[r].joint > -math.inf else 0.0
        total += slots[r].weight
    log_total = top + math.log(total)
    for r in range(len(slots)):
        slot = slots[r]
        slot.joint, slot.path, slot.weight = slot.joint - log_total, slot.path - best_path, slot.weight / total
        # A first value always loses, since it has to set the level.
        slot.gain = FADING * slot.gain + slot.score - log_total if slot.start < series.time else 0.0


@inlined
def neighbourhood(slot: Any, time: int) -> tuple[int, int]:
    """The first and last starts that are versions of the slot's change: up to halfway to its neighbours."""
    return (slot.earlier + slot.start) // 2 + 1, slot.start + max(NEARBY, (time - slot.start) // 2)


@inlined
def _is_rival(slot: Any, first: int, last: int) -> bool:
    """Whether the slot puts a change elsewhere in its neighbourhood, rather than adding a second one."""
    return slot.earlier < first <= slot.start <= last


@inlined
def _is_settled(slot: Any, time: int) -> bool:
    return 0 < slot.declared < time - SETTLING_STEPS


@internal
def locate(settings: Any, series: Any, slots: np.ndarray) -> None:
    """Set the probability of a change near the best slot's start, and an interval for its position."""
    best, near, before, close = slots[series.best], 0.0, 0.0, 0.0
    first, last = neighbourhood(best, series.time)
    for r in range(len(slots)):
        near += slots[r].weight * (first <= slots[r].start <= last)
        before += slots[r].weight * (slots[r].start < first)
        close += slots[r].weight * (abs(slots[r].start - best.start) <= NEARBY)
    if settings.peak_probability:
        best.probability = max(best.probability, min(close, 1.0))
    else:
        # Later starts speak of another change, and neither for nor against this one.
        best.probability = near / (near + before) if near else 0.0
    if _is_settled(best, series.time):
        return
    best.lower, best.upper, best.lower_stamp, best.upper_stamp = best.start, best.start, best.stamp, best.stamp
    for r in range(len(slots) if best.start else 0):
        slot = slots[r]
        if slot.weight > near / 200 and _is_rival(slot, first, last) and not best.lower <= slot.start <= best.upper:
            beyond, side = 0.0, slot.start - best.start
            for other in range(len(slots)):
                if _is_rival(slots[other], first, last) and (slots[other].start - slot.start) * side >= 0:
                    beyond += slots[other].weight
            if beyond > TAIL * near and side < 0:
                best.lower, best.lower_stamp = slot.start, slot.stamp
            elif beyond > TAIL * near:
                best.upper, best.upper_stamp = slot.start, slot.stamp


@inlined
def _promise(slot: Any, time: int) -> float:
    """The path's score before what its parameters have cost, which a younger segment has yet to pay."""
    return slot.path + math.log(time + 1 - slot.start) / 2


@internal
def prune(series: Any, slots: np.ndarray, share: float) -> None:
    """Give an unlikely slot's mass to a likelier one nearby. Few then cover every age."""
    best = slots[series.best]
    is_settled = _is_settled(best, series.time)
    for r in range(len(slots)):
        slot, age = slots[r], series.time - slots[r].start
        reach = int(share * min(age, slot.start - slot.earlier + 2 * NEARBY)) * (age >= MIN_AGE)
        # An old slot's neighbours change slowly, so it is looked at less often.
        if slot.joint == -math.inf or r == series.best or reach < 1 or (series.time + r) % min(reach, 8):
            continue
        is_rival = best.start > 0 and slot.start > 0 and slot.earlier == best.earlier
        # Merged into a later start, the hypothesis that the best one is no change would count in that change's favour.
        is_mergeable = slot.start != best.earlier and (
            (is_rival and is_settled) or (slot.gain < 0 and slot.weight < MERGED_WEIGHT)
        )
        if is_mergeable:
            promise = _promise(slot, series.time)
            for near in slots:
                if abs(near.start - slot.start) <= reach and _promise(near, series.time) > promise:
                    near.joint, near.weight = np.logaddexp(near.joint, slot.joint), near.weight + slot.weight
                    slot.joint, slot.path, slot.weight = -math.inf, -math.inf, 0.0
                    break
