"""What is kept of a segment's filters once the segment has ended."""

import math

import numpy as np

from mvdp_torch.changepoint.kernels.filter_state import CARRIED, FEATURE_SUMMARY, NUDGED, Filters
from mvdp_torch.changepoint.kernels.noise import is_mode
from mvdp_torch.changepoint.kernels.opening import best_filter
from mvdp_torch.changepoint.kernels.state import HELD, ZERO, State
from mvdp_torch.core.compiling import lean

PER_FEATURE = len(FEATURE_SUMMARY)


@lean
def summarise(posterior: Filters, state: State, out: np.ndarray) -> None:
    """Write each feature's FEATURE_SUMMARY and mean, from its likeliest filter in the best hypothesis."""
    r, size, extra = state.series[0].best, posterior.mean.shape[3], len(posterior.models)
    for f in range(len(state.features)):
        filters, part = posterior.filters[r, f], out[f * (PER_FEATURE + size) :]
        m, changed = best_filter(filters), 1.0
        filter_, noise = filters[m], posterior.noise[r, f, m]
        if len(state.features) > 1:
            # Under the pooled prior a feature counts as nudged until it is shown not to be, so it weighs less.
            changed -= filters[extra + CARRIED].weight + 0.4 * filters[extra + NUDGED].weight
        count, first, second, lowest = noise[0].count, 0.0, 0.0, 0.0
        for k in range(1, filter_.components):
            mode = noise[k]
            if is_mode(filter_, mode):
                count, first, lowest = count + mode.count, first + mode.count * mode.offset, min(lowest, mode.offset)
                second += mode.count * (mode.offset**2 + mode.rate / mode.shape - noise[0].rate / noise[0].shape)
        part[0], part[1], part[2], part[3] = filter_.model, changed, noise[0].shape, noise[0].rate
        part[4], part[5], part[6], part[7] = filter_.early, filter_.prior_shape, filter_.prior_rate, filter_.correlation
        part[8], part[9], part[10] = first / count, second / count - (first / count) ** 2, 1 - count / filter_.count
        part[11], counts, total = lowest, filter_.outcomes, 0.0
        for last in range(3):
            total += counts[last, 0] + counts[last, 1] + counts[last, 2]
        for atom in (ZERO, HELD):
            share = (counts[0, atom] + counts[1, atom] + counts[2, atom]) / total
            part[12 + atom] = share if state.features[f].atoms >> atom & 1 else math.nan
        for i in range(size):
            part[PER_FEATURE + i] = posterior.mean[r, f, m, i]
