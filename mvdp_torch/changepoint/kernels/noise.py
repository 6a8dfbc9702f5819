"""One filter's noise: a Dirichlet process mixture of two atoms and a few normal components."""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels.densities import COUNT_PRIOR, student_t
from mvdp_torch.changepoint.kernels.state import FRESH, MODE_SHARE
from mvdp_torch.core.compiling import inlined, internal

# No component, and no new one, is taken as rarer than this. So an outlier's evidence is bounded.
MIN_SHARE = 0.01
# The base measure spreads a new component's offset evenly over this many nats of distance, on both sides together.
BASE_RANGE = 10.0
# A new component's scale is this share of its offset. One of no more than SPARE_COUNT values may be replaced.
NEW_SCALE, SPARE_COUNT = 0.15, 2.0
# The noise that a new segment keeps is worth this many values in its shares, and this much shape in its variances.
KEPT_COUNT, KEPT_SHAPE = 20.0, 30.0
# Nearer than this to the main component, a value is in no tail; the β-divergence copes with it there.
FAR = 5.5
NEW = -1


@inlined
def outcome_chance(filter_: Any, feature: Any, outcome: int) -> float:
    """(n_k + ½) / Σ (n_j + ½), over the feature's atoms and FRESH, among the values that followed its last outcome."""
    counts, total = filter_.outcomes[feature.last_outcome], 0.0
    for other in range(FRESH + 1):
        total += (counts[other] + COUNT_PRIOR) * (other == FRESH or feature.atoms >> other & 1)
    return (counts[outcome] + COUNT_PRIOR) * (outcome == FRESH or feature.atoms >> outcome & 1) / total


@inlined
def share_of(filter_: Any, component: Any) -> float:
    """n_k / n."""
    return max(component.count / filter_.count, MIN_SHARE)


@inlined
def is_mode(filter_: Any, component: Any) -> bool:
    return component.count >= max(MODE_SHARE * filter_.count, SPARE_COUNT + 1)


@inlined
def squared_scale(component: Any, uncertainty: float) -> float:
    """Of the predictive of a component besides the main one, given the state's `uncertainty`."""
    return component.rate / component.shape * (1 + 1 / component.precision) + uncertainty


@inlined
def base_density(error: float) -> float:
    return 1 / (BASE_RANGE * abs(error))


@internal
def allocate(filter_: Any, noise: np.ndarray, error: float, variance: float, uncertainty: float) -> int:
    """The k that maximises share_k × density_k(`error`), or NEW, which counts as one value of the base measure.

    `variance` is the main component's squared scale.
    """
    is_far = error * error > FAR**2 * variance
    best, top = NEW, max(1 / filter_.count, MIN_SHARE) * base_density(error) * is_far
    for k in range(filter_.components):
        component = noise[k]
        if k and not is_far and not is_mode(filter_, component):
            continue
        squared = squared_scale(component, uncertainty) if k else variance
        peak, fall = student_t(error - component.offset, squared, component.shape)
        joint = share_of(filter_, component) * peak * math.exp(-fall)
        if joint > top or not (k or is_far):
            best, top = k, joint
    return best


@internal
def add_component(filter_: Any, noise: np.ndarray, error: float, variance: float) -> None:
    """Begin a component at the `error`, if there is room or the smallest can be spared."""
    k = filter_.components
    if k == len(noise):
        k = 1
        for other in range(2, len(noise)):
            k = other if noise[other].count < noise[k].count else k
        if noise[k].count > SPARE_COUNT:
            return
        filter_.count -= noise[k].count
    filter_.components, filter_.count = max(filter_.components, k + 1), filter_.count + 1
    noise[k].count, noise[k].offset, noise[k].precision, noise[k].shape = 1.0, error, 1.0, 1.0
    noise[k].rate = max(variance, (NEW_SCALE * error) ** 2)


@internal
def loosen(filter_: Any, noise: np.ndarray) -> None:
    """Make a segment's noise into the prior of the next one's."""
    kept = min(1.0, KEPT_COUNT / filter_.count)
    filter_.count *= kept
    for k in range(filter_.components):
        component = noise[k]
        shape = min(component.shape, KEPT_SHAPE)
        component.count, component.precision = component.count * kept, 1.0
        component.shape, component.rate = shape, component.rate * shape / component.shape
    for last in range(FRESH + 1):
        counts = filter_.outcomes[last]
        kept = KEPT_COUNT / max(KEPT_COUNT, counts[0] + counts[1] + counts[2])
        for outcome in range(FRESH + 1):
            counts[outcome] *= kept
