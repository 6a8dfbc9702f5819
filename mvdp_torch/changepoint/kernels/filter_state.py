"""The arrays of the default segment posterior."""

from typing import NamedTuple

import numpy as np

from mvdp_torch.changepoint.kernels.state import record

# A model's family, and what its second state is.
NORMAL, LOG_NORMAL, COUNTS, BINARY = range(4)
NOTHING, SLOPE, DEVIATION = range(3)
# The means at which the count models' power integrals are tabulated, evenly spaced in their logs.
MIN_LOG_MEAN, LOG_MEAN_STEP, MEANS = -8.0, 0.125, 112
# After a fresh filter for each model comes one that keeps the model and the noise of the segment before. With several
# features, one more carries on as if its feature had not changed, and one as if its level had shifted a little.
KEPT, CARRIED, NUDGED = range(3)

MODEL = record(
    "family second covariates",
    # Variances are over σ², the main component's. `noise_scale` is σ² over the squared unit, and `dispersion` is
    # infinite for a Poisson.
    "correlation noise level_noise slope_noise slope_variance noise_scale reaction dispersion prior",
    ("integrals", "f8", MEANS),
)
FILTER = record(
    # `born` is 0 until a filter has taken a value, and its noise has `components` normal ones.
    "model born components",
    # `weight` is its probability within its hypothesis and feature; at 0 it is dropped. `loc` and `variance` are of the
    # coming value, and `size` is its derivative in the state. `early` is its forecast a few steps after it began.
    "weight score loc variance size early prior_shape prior_rate "
    # `count` is of the fresh values. `volatility` multiplies σ². `correlation` is learned, with the precision
    # `information`, and the forecast's derivative in it is `lag`.
    "count volatility correlation information lag "
    # `sensitivity` is the level's derivative in log β_p.
    "sensitivity",
    # How often each outcome followed each.
    ("outcomes", "f8", (3, 3)),
)
# A normal component of the noise, with an inverse-gamma variance. The main one is first, and has no offset. The
# others' offsets are worth `precision` values.
# For counts and 0/1 values, its `shape` and `rate` are a gamma's or a beta's.
COMPONENT = record("", "count offset precision shape rate")
# Of a hypothesis. `pooled` says whether its weights are under the prior that most features changed, and `other` is the
# log odds of the other prior. `slope` is its log weight's derivative in log β_rlm.
PRIOR = record("pooled", "other slope")
# Of a feature's coming value, for all hypotheses: the `unit` in which it is scored, and the same value without its
# cycles, with its log. A segment that begins with it gets `first_score`. `by_p` and `by_rlm` are the forecast's
# derivatives in each log β. It is an `outlier` with some probability, and then has the `base_score` of a new
# component. If the last value was far from its forecast too, it `is_run`.
POINT = record("is_run", "outlier base_score unit value log_value first_score first_slope surprise by_p by_rlm")
# A value's `error` under a normal `filter`, whose Student-t has the squared scale `variance` and 2 `shape` df. Over σ²
# that scale is `ratio`, of which the state's part is `spread`. In the `unit`, the log density lies `fall` below that of
# its `peak`, and a log-normal's `jacobian` more. `slope` is the `score`'s derivative in log β_rlm.
RESIDUAL = record("filter", "error variance shape ratio spread unit jacobian peak fall weight score slope")
# Each feature's part of a segment's summary is these, and then its filter's mean.
FEATURE_SUMMARY = (
    *("model", "changed", "shape", "rate", "early", "prior_shape", "prior_rate"),
    *("correlation", "offset", "mode_variance", "tail_share", "lowest_offset", "zero_share", "held_share"),
)


class Filters(NamedTuple):
    models: np.ndarray  # (models,) of MODEL
    mean: np.ndarray  # (R, d, M, K)
    covariance: np.ndarray  # (R, d, M, K, K), over σ²
    noise: np.ndarray  # (R, d, M, C) of COMPONENT
    filters: np.ndarray  # (R, d, M) of FILTER
    priors: np.ndarray  # (R,) of PRIOR
    points: np.ndarray  # (d,) of POINT
    residuals: np.ndarray  # (M,) of RESIDUAL, for one feature in one hypothesis
    regressors: np.ndarray  # (K,)
    gains: np.ndarray  # (M, K), each filter's covariance times the regressors
