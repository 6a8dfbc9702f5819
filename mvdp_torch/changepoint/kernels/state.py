"""What the recursion carries from step to step for one series, whatever its segment posterior."""

from typing import NamedTuple

import numpy as np

# A row of the history is its time stamp, its clock, its seconds ahead of UTC or NaN, the features and the covariates.
STAMP, CLOCK, OFFSET, VALUES = range(4)
# What a value is: one of the noise's two atoms, or neither.
ZERO, HELD, FRESH = range(3)
MAX_COMPONENTS, MAX_CYCLES = 4, 3
# A component with this share of the fresh values is a mode. The others are tails.
MODE_SHARE = 0.15
# What a step has to tell Python, as bits of `series.news`.
DECLARED, BECAME_SURE, ALERT = 1, 2, 4


def record(whole: str, real: str, *others: tuple) -> np.dtype:
    """A record of integers and floats, each a list of names with spaces between, and of any `others`."""
    return np.dtype([*((name, "i8") for name in whole.split()), *((name, "f8") for name in real.split()), *others])


SETTINGS = record(
    # A feature that begins after the warm-up is held back for its own first `late_values`.
    # With `peak_probability`, a change's probability is the most that starts within NEARBY steps of it have ever had.
    "learn_beta components late_values peak_probability",
    # A `hazard` of 0 is learned: (1 + change_weight × changes) / (time + prior_steps). At most `max_idle` steps without
    # an observation add to it. `quantile` is the standard normal one of the intervals of that `level`.
    # An unlikely start is merged with one that lies within `merged_share` of the segments on both sides of it.
    "merged_share beta_p beta_rlm hazard change_weight prior_steps max_idle "
    "prior_shape prior_rate prior_variance level quantile",
)
SERIES = record(
    # `seen` counts steps with a value, and `best` is the hypothesis of the best segmentation. `live` is 0 in a replay.
    "time seen live regular best sure_start news",
    # `stamp` is in the user's time, and `clock` in typical spacings of the local time, which is `offset` ahead.
    # `idle` is the clock since the last observation. `fit` sums a robust log density of the forecasts.
    "stamp offset spacing clock idle fit beta_p beta_rlm slope_p slope_rlm",
)
FEATURE = record(
    # `atoms` has a bit for ZERO and one for HELD, if the feature has them. `count` is of its FRESH values, of
    # which the warm-up has seen `known` that are yet to come.
    "count known whole binary positive least_steps atoms volatile outcome last_outcome in_event coupled cycles logged "
    "run",
    # `resolution` is the least step between values, and `least_steps` how often it was taken. `unit`, `level` and
    # `drift` describe the recent values without their cycles; a `fixed_unit` above 0 is the user's.
    "last resolution unit fixed_unit level drift centre stretch least_noise "
    # Of the coming value: what the cycles do to it, and the least scale that a forecast of it may have.
    "shift gain exposure floor "
    # Its signed distance from the nearest usual component, in that one's standard deviations. The last `run` values lay
    # far from their forecasts, and `far_count` is a fading count of such values.
    "surprise run_mean run_variance far_count",
    ("periods", "f8", MAX_CYCLES),
    ("bins", "i8", MAX_CYCLES),
)
HYPOTHESIS = record(
    # `declared` is the time at which it first was the best, or 0.
    "start earlier changes declared lower upper",
    # `joint` is the log posterior and `weight` its exponential. `path` is the log score of the best segmentation that
    # ends so. The segment posterior sets `score`, the last observation's. If segments are ranked by their likeliest
    # model, and not by the sum over models, it also sets `lead`, that model's log weight. `gain` is how far the
    # recent scores have been above the others'.
    "joint weight path score lead gain clock stamp lower_stamp upper_stamp probability",
)
# A Student-t of the forecast of one feature. An atom has a scale of 0. `reach` is half the width of its central
# interval, in scales.
PART = record("", "weight loc scale df reach")
# The monitor follows each feature's surprise, on both sides its means over these windows, and its fall below its
# recent range; then the outlier score.
WINDOWS, PEAKS, RANKED_SCORES = (1, 8, 32, 128), 13, 512
PER_FEATURE = 2 + 2 * len(WINDOWS)
CHANNEL = record(
    "count",
    # `highest` is of the present block. The tail's `index` is 0 until it is estimated, from `shape` peaks.
    "centre highest index shape rate",
    ("peaks", "f8", PEAKS),
    ("times", "i8", PEAKS),
)
MONITOR = record(
    # The last event lasts until the step `quiet`, which extremes can postpone until `stale`. Changes that start by
    # the step `covered` belong to it. A sure change is next examined at `recheck`. `window` is the rarest channel's.
    "is_extreme is_pending quiet stale covered recheck window",
    # A channel is extreme below the rate `limit`. A change needs the probability `sure`, or `likely` if it leads to new
    # values. At `novel_at`, a mean last lay beyond all the past.
    # `falls` is a fading count of the extreme falls.
    "limit memory sure likely rate novel_at falls",
)
# A segment's summary begins with these, and the segment posterior writes the rest.
SUMMARY = ("start", "stamp", "probability", "lower", "upper", "lower_stamp", "upper_stamp", "length")


class State(NamedTuple):
    series: np.ndarray  # (1,) of SERIES
    features: np.ndarray  # (d,) of FEATURE
    hypotheses: np.ndarray  # (R,) of HYPOTHESIS; an unused one has a `joint` of -inf
    parents: np.ndarray  # (R, summary), the segment before each hypothesis's
    forecast: np.ndarray  # (d, FRESH + C) of PART: the atoms, the main component and the others
    recent: np.ndarray  # (d + 2, window), a ring of each feature's fresh values without their cycles, and scratch
    profiles: np.ndarray  # (d, MAX_CYCLES, bins), each cycle's value by phase
    coupling: np.ndarray  # (d, d), the weights of earlier features' surprises in each feature's regressor
    covariates: np.ndarray  # (3, c): their centres, their scales, and the coming ones standardised
    values: np.ndarray  # (d,), the coming ones, NaN where missing or held back
    monitor: np.ndarray  # (1,) of MONITOR
    channels: np.ndarray  # (PER_FEATURE d + 1,) of CHANNEL
    latest: np.ndarray  # (d, the longest of the WINDOWS), a ring of values
    scores: np.ndarray  # (RANKED_SCORES,), a ring of outlier scores


def allocate(hypotheses: int, features: int, covariates: int, window: int, summary: int) -> State:
    """Zeros, with room in each segment's summary for `summary` numbers from the segment posterior."""
    return State(
        np.zeros(1, SERIES),
        np.zeros(features, FEATURE),
        np.zeros(hypotheses, HYPOTHESIS),
        np.zeros((hypotheses, len(SUMMARY) + summary)),
        np.zeros((features, FRESH + MAX_COMPONENTS), PART),
        np.full((features + 2, window), np.nan),
        np.zeros((features, MAX_CYCLES, 1)),
        np.zeros((features, features)),
        np.zeros((3, covariates)),
        np.zeros(features),
        np.zeros(1, MONITOR),
        np.zeros(PER_FEATURE * features + 1, CHANNEL),
        np.zeros((features, max(WINDOWS))),
        np.zeros(RANKED_SCORES),
    )
