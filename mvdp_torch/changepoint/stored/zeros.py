"""Intermittent features, such as rainfall or lumpy demand, whose exact zeros are neither outliers nor a level.

They get a hurdle model. Whether a value is zero follows a Markov chain with beta priors, whose transitions each segment
counts, and the segment models see only the other values.
"""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.stored.filters import COUNT_PRIOR
from mvdp_torch.changepoint.stored.state import State
from mvdp_torch.core.compiling import inlined, kernel

# A feature must leave zero this many times, and at this share of its steps; rarer zeros are outliers or segments.
MIN_DEPARTURES, DEPARTURE_SHARE = 3, 0.03
# The zeros of a sparser feature than one value in this many do not count among those steps.
SPARSE = 10
# Values that leave zero by no more than this many of their least steps are small counts.
SMALL_COUNT = 2


def is_intermittent(y: np.ndarray) -> bool:
    """Whether y (n,) often passes between exactly zero and values far from it."""
    y = y[~np.isnan(y)]
    departs = (y[:-1] == 0) & (y[1:] != 0)
    if departs.sum() < max(MIN_DEPARTURES, DEPARTURE_SHARE * min(len(y), SPARSE * int(np.count_nonzero(y)))):
        return False
    return bool(np.median(np.abs(y[1:][departs])) > (SMALL_COUNT + 0.1) * np.diff(np.unique(y)).min())


@kernel
def transitions(state: State, s: int, r: int, f: int, m: int) -> np.ndarray:
    """Filter m's counts (2, 2), by whether a value and the next were zero. A slot's fresh filters share theirs."""
    return state.transitions[s, r, f, int(state.filters.shape[2] > 1 and m == state.filters.shape[3] - 1)]


@inlined
def zero_chance(counts: np.ndarray, feature: Any) -> float:
    """That the feature's next value is zero."""
    row = feature.was_zero
    return (counts[row, 1] + COUNT_PRIOR) / (counts[row, 0] + counts[row, 1] + 2 * COUNT_PRIOR)


@kernel
def absorb_zero(state: State, s: int, f: int, is_zero: bool) -> None:
    """Score and count whether feature f is zero. The log score serves, since neither outcome is an outlier."""
    filters, feature = state.filters, state.features[s, f]
    for r in range(filters.shape[1]):
        slot, total = state.slots[s, r], 0.0
        if slot.joint == -math.inf:
            continue
        for m in range(filters.shape[3]):
            if filters[s, r, f, m].log_weight > -math.inf:
                chance = zero_chance(transitions(state, s, r, f, m), feature)
                filters[s, r, f, m].log_weight += math.log(chance if is_zero else 1 - chance)
                total += math.exp(filters[s, r, f, m].log_weight)
        score = math.log(total)
        for m in range(filters.shape[3]):
            filters[s, r, f, m].log_weight -= score
        slot.joint, slot.path = slot.joint + score, slot.path + score
        for carried in range(2):
            state.transitions[s, r, f, carried, feature.was_zero, int(is_zero)] += 1
    feature.was_zero = is_zero
