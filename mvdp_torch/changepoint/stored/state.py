"""The former kernels' typed settings and state."""

from typing import NamedTuple

import numpy as np

from mvdp_torch.changepoint.kernels.filter_state import MEANS
from mvdp_torch.changepoint.kernels.state import SUMMARY, record

# The latest rows, from which cycles are found and the recursion can be run again.
HISTORY = 2048
MAX_CYCLES = 96

OPTIONS = record(
    "covariates learn_beta warmup",
    # A hazard of 0 is learned. `quantile` is the standard normal one of the forecast intervals.
    "beta_p beta_rlm hazard prior_shape prior_rate prior_variance quantile",
)
MODEL = record(
    "family second covariates",
    # Variances are over σ². `noise_scale` is σ² over the squared unit, and `dispersion` is infinite for a Poisson.
    "correlation noise level_noise slope_noise slope_variance noise_scale dispersion log_prior",
    ("integrals", "f8", MEANS),
)
SERIES = record(
    "time seen waiting regular best sure_start",
    # `stamp` is in the user's time, and `clock` in typical steps. `idle` is the clock since the last observation.
    "stamp spacing clock idle evidence beta_p beta_rlm slope_p slope_rlm",
)
FEATURE = record(
    "seen whole binary positive flickers partner cycles intermittent was_zero",
    # `resolution` is the least step between values, and `flickers` how often it was taken.
    "last resolution unit level drift",
    # Of the coming value: the cycle, and the likeliest hypothesis' forecast, which holds unless it is zero.
    *((name, "f8") for name in ("cycle", "loc", "scale", "zero_chance")),
    ("waves", "f8", (MAX_CYCLES, 3)),
)
SLOT = record(
    "start earlier changes declared lower upper",
    # `joint` is the log posterior, and `path` the log score of the best segmentation that ends so.
    "joint path clock stamp lower_stamp upper_stamp probability slope",
)
# `born` is 0 until a filter has taken a value. `loc` and `variance` are of the coming one.
# `early` is its forecast, without the cycle, a few steps after it began.
FILTER = record("model born", "log_weight loc variance early sensitivity prior_shape prior_rate")
# A segment's summary is the SUMMARY, and then for each feature these numbers and the filter's mean.
FEATURE_SUMMARY = ("model", "changed", "shape", "rate", "early", "prior_shape", "prior_rate", "zero_share")


class Posterior(NamedTuple):
    """Each filter's normal-inverse-gamma; for counts and 0/1 values, `shape` and `rate` are a gamma's or a beta's."""

    mean: np.ndarray  # (S, R, d, M, K)
    covariance: np.ndarray  # (S, R, d, M, K, K), over σ²
    shape: np.ndarray  # (S, R, d, M)
    rate: np.ndarray  # (S, R, d, M)


class State(NamedTuple):
    series: np.ndarray  # (S,) of SERIES
    features: np.ndarray  # (S, d) of FEATURE
    slots: np.ndarray  # (S, R) of SLOT
    filters: np.ndarray  # (S, R, d, M) of FILTER
    transitions: np.ndarray  # (S, R, d, 2, 2, 2), to and from zero, for the fresh filters and for the carried one
    parents: np.ndarray  # (S, R, summary), the segment before each slot's
    recent: np.ndarray  # (S, d, window), a ring of values without their cycle
    history: np.ndarray  # (S, HISTORY, 1 + d + c), a ring of rows: the time stamp, y and the covariates
    covariates: np.ndarray  # (S, 2, c), their centres and scales


def allocate(
    series: int, slots: int, features: int, covariates: int, models: int, window: int
) -> tuple[Posterior, State]:
    """Zeros. After a filter for each model comes one that keeps the model and noise of the segment before, and with
    several features one more, which carries on as if its feature had not changed.
    """
    shape, size = (series, slots, features, models + 1 + (features > 1)), 2 + (features > 1) + covariates
    posterior = Posterior(np.zeros((*shape, size)), np.zeros((*shape, size, size)), np.zeros(shape), np.zeros(shape))
    return posterior, State(
        np.zeros(series, SERIES),
        np.zeros((series, features), FEATURE),
        np.zeros((series, slots), SLOT),
        np.zeros(shape, FILTER),
        np.zeros((series, slots, features, 2, 2, 2)),
        np.zeros((series, slots, len(SUMMARY) + features * (len(FEATURE_SUMMARY) + size))),
        np.full((series, features, window), np.nan),
        np.full((series, HISTORY, 1 + features + covariates), np.nan),
        np.zeros((series, 2, covariates)),
    )
