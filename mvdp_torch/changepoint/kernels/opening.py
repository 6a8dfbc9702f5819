"""The filters of a segment that begins now, and the two priors of how many features changed."""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels.filter_state import BINARY, CARRIED, COUNTS, KEPT, LOG_NORMAL, NUDGED, Filters
from mvdp_torch.changepoint.kernels.noise import loosen
from mvdp_torch.changepoint.kernels.state import State
from mvdp_torch.core.compiling import inlined, internal, lean

# Larger counts are as well served by the normal models.
MAX_COUNT_LEVEL = 50.0
# The prior probability that a feature which changes keeps its model and its noise.
KEEPING = 0.5
# After so many values a feature's model has mostly been decided.
UNDECIDED_COUNT = 100.0
# A model's correlation is worth this many values.
CORRELATION_INFORMATION = 40.0
# Under the sparse prior, about one feature changes. Under the pooled one, most are nudged, by this many of their
# standard deviations. These are the pooled prior's odds, and each prior's probability that a feature is nudged.
NUDGE, POOLED_ODDS, POOLED_NUDGED, SPARSE_NUDGED = 0.4, 0.1, 0.9, 0.02


@inlined
def best_filter(filters: np.ndarray) -> int:
    best = 0
    for m in range(1, len(filters)):
        if filters[m].weight > filters[best].weight:
            best = m
    return best


@inlined
def _prior(model: Any, feature: Any) -> float:
    if model.family == BINARY:
        return model.prior * feature.binary
    if model.family == COUNTS:
        return model.prior * (feature.whole and feature.level <= MAX_COUNT_LEVEL)
    if model.reaction:
        return model.prior * feature.volatile
    return model.prior * (feature.positive or model.family != LOG_NORMAL)


@inlined
def _shares(features: int, pooled: bool) -> tuple[float, float, float]:
    """The prior probabilities that a feature changes outright, is carried on, and is nudged."""
    nudged = POOLED_NUDGED if pooled else SPARSE_NUDGED / features
    return (1 - nudged) / features, (1 - nudged) * (1 - 1 / features), nudged


@internal
def _copy(posterior: Filters, f: int, parent: int, source: int, r: int, m: int) -> None:
    posterior.filters[r, f, m] = posterior.filters[parent, f, source]
    for k in range(posterior.filters[r, f, m].components):
        posterior.noise[r, f, m, k] = posterior.noise[parent, f, source, k]
    for i in range(posterior.mean.shape[3]):
        posterior.mean[r, f, m, i] = posterior.mean[parent, f, source, i]
        for j in range(posterior.mean.shape[3]):
            posterior.covariance[r, f, m, i, j] = posterior.covariance[parent, f, source, i, j]


@lean
def open_fresh(posterior: Filters, settings: Any, feature: Any, r: int, f: int, share: float) -> None:
    """A filter for each model that suits the feature, with weights that sum to `share`."""
    models, total = posterior.models, 0.0
    for m in range(len(models)):
        total += _prior(models[m], feature)
    for m in range(len(models)):
        filter_, main = posterior.filters[r, f, m], posterior.noise[r, f, m, 0]
        filter_.weight = share * (_prior(models[m], feature) / total if total else 1 / len(models))
        filter_.model, filter_.born, filter_.components, filter_.count, filter_.volatility = m, 0, 1, 1.0, 1.0
        filter_.correlation, filter_.information = models[m].correlation, CORRELATION_INFORMATION
        filter_.outcomes[:] = 0.0
        main.count, main.offset, main.precision, main.shape, main.rate = 1.0, 0.0, 1.0, settings.prior_shape, 0.0


@lean
def keep_noise(posterior: Filters, r: int, f: int, share: float) -> None:
    """Make the KEPT filter, which is a copy of an earlier segment's, wait for a level of its own."""
    m = len(posterior.models) + KEPT
    filter_ = posterior.filters[r, f, m]
    filter_.weight, filter_.born, filter_.information = share, 0, CORRELATION_INFORMATION
    loosen(filter_, posterior.noise[r, f, m])


def begin(posterior: Filters, settings: Any, state: State, r: int) -> None:
    """Give hypothesis r its priors, which come from the best hypothesis's filters."""
    parent, features, extra = state.series[0].best, len(state.features), len(posterior.models)
    changed, carried, nudged = _shares(features, False) if features > 1 else (1.0, 0.0, 0.0)
    prior = posterior.priors[r]
    prior.pooled, prior.other, prior.slope = 0, math.log(POOLED_ODDS), 0.0
    for f in range(features):
        source = best_filter(posterior.filters[parent, f])
        before = posterior.filters[parent, f, source]
        keeps = KEEPING * (before.born and posterior.models[before.model].family < COUNTS)
        for m in range(extra, posterior.filters.shape[2]):
            _copy(posterior, f, parent, source, r, m)
        open_fresh(posterior, settings, state.features[f], r, f, changed * (1 - keeps))
        keep_noise(posterior, r, f, changed * keeps)
        if features > 1:
            # The other models' mass is lost. Otherwise, while many are left, a change would be a way to be rid of them.
            alike = 0.0
            for other in posterior.filters[parent, f]:
                alike += other.weight * (other.model == before.model)
            alike **= max(1 - before.count / UNDECIDED_COUNT, 0.0)
            posterior.filters[r, f, extra + CARRIED].weight = carried * alike
            filter_ = posterior.filters[r, f, extra + NUDGED]
            filter_.weight = nudged * alike
            posterior.covariance[r, f, extra + NUDGED, 0, 0] += NUDGE**2 / (1 - filter_.correlation**2)


@internal
def pool(posterior: Filters, r: int) -> float:
    """The score that hypothesis r gains from its other prior: p(y) = p(y | this) (1 + odds) / (1 + earlier odds).

    Both priors have the same filters, so p(y | other) / p(y | this) = Π_f Σ_m weight_fm × other_m / this_m. The weights
    are kept under the likelier prior.
    """
    filters, prior, extra = posterior.filters[r], posterior.priors[r], len(posterior.models)
    this, other = _shares(len(filters), prior.pooled), _shares(len(filters), not prior.pooled)
    ratios = other[0] / this[0], other[1] / this[1], other[2] / this[2]
    odds = math.log(POOLED_ODDS) * (-1 if prior.pooled else 1)
    for f in range(len(filters)):
        carried, nudged = filters[f, extra + CARRIED].weight, filters[f, extra + NUDGED].weight
        odds += math.log(max(1 - carried - nudged, 0.0) * ratios[0] + carried * ratios[1] + nudged * ratios[2])
    gained = np.logaddexp(0.0, odds) - np.logaddexp(0.0, prior.other)
    prior.other = odds
    if odds > 0:
        prior.pooled, prior.other = 1 - prior.pooled, -odds
        for f in range(len(filters)):
            total = 0.0
            for m in range(filters.shape[1]):
                filters[f, m].weight *= ratios[max(m - extra, 0)]
                total += filters[f, m].weight
            for m in range(filters.shape[1]):
                filters[f, m].weight /= total
    return gained
