"""The recursion over run lengths, for any segment posterior.

A segment posterior does the four things below. `run` is compiled for `Filters`. Any other posterior is an object with
those methods, and goes through the same code as `run.py_func`.
"""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels import (
    absorbing,
    features,
    hypotheses,
    intervals,
    monitor,
    opening,
    predicting,
    summary,
)
from mvdp_torch.changepoint.kernels.state import (
    BECAME_SURE,
    CLOCK,
    DECLARED,
    FRESH,
    OFFSET,
    STAMP,
    SUMMARY,
    VALUES,
    State,
)
from mvdp_torch.core.compiling import compiled_as, lean, uncounted

SURE, MIN_STEP, MAX_REGRESSOR, HOUR, HEAD = 0.95, 1e-3, 1e6, 3600.0, len(SUMMARY)
# Outlier scores beyond this grow only with their log. After a spell without noise they would be astronomical.
GREAT_SCORE = 100.0
# A step's output has each feature's forecast, lower bound and upper bound, then perhaps run lengths, and then these.
SCORE, TAIL, START, IS_NEW = range(-4, 0)


@compiled_as(opening.begin)
def begin(posterior: Any, settings: Any, state: State, r: int) -> None:
    """Give hypothesis r the prior of a segment that starts now."""
    posterior.begin(settings, state, r)


@compiled_as(predicting.predict)
def predict(posterior: Any, settings: Any, state: State, step: float, row: np.ndarray) -> None:
    """Move on by `step` typical spacings, and write `state.forecast`, which must not depend on the `row`'s values."""
    posterior.predict(settings, state, step, row)


@compiled_as(absorbing.absorb)
def absorb(posterior: Any, settings: Any, state: State, y: np.ndarray) -> None:
    """Set the `score` of y (d,) in each hypothesis that is in use, and update by y. Some of its values may be NaN."""
    posterior.absorb(settings, state, y)


@compiled_as(summary.summarise.__wrapped__)  # type: ignore[attr-defined]
def summarise(posterior: Any, state: State, out: np.ndarray) -> None:
    """Write what is needed to describe the best hypothesis's segment."""
    posterior.summarise(state, out)


@lean
def summarise_hypothesis(series: Any, hypothesis: Any, out: np.ndarray) -> None:
    """Write the SUMMARY."""
    out[0], out[1], out[2] = hypothesis.start, hypothesis.stamp, hypothesis.probability
    out[3], out[4] = hypothesis.lower, hypothesis.upper
    out[5], out[6], out[7] = hypothesis.lower_stamp, hypothesis.upper_stamp, series.clock - hypothesis.clock


@lean
def tick(state: State, row: np.ndarray) -> float:
    """Move the clock to the `row`, and return the step. Months, and clocks that jitter, count in whole steps."""
    series, covariates = state.series[0], state.covariates
    step = (row[STAMP] - series.stamp) / series.spacing
    # Cycles follow the local clock when summer time moves it.
    moved = row[OFFSET] - series.offset
    local = step + moved / series.spacing if 0 < abs(moved) <= HOUR else math.nan
    step = max(np.rint(step) if series.regular and step > 0.5 else step, MIN_STEP)
    series.clock += step if math.isnan(local) else np.rint(local) if series.regular else local
    series.stamp, series.offset, series.idle = row[STAMP], row[OFFSET], series.idle + step
    row[CLOCK] = series.clock
    for f in range(len(state.features)):
        features.expect(state.features[f], state.profiles[f], series.clock)
    for i in range(covariates.shape[1]):
        standard = (row[VALUES + len(state.features) + i] - covariates[0, i]) / covariates[1, i]
        covariates[2, i] = min(max(standard, -MAX_REGRESSOR), MAX_REGRESSOR)
    return step


@lean
def report(settings: Any, state: State, y: np.ndarray, out: np.ndarray) -> None:
    """Write the forecast, its interval, and y's root mean square distance from it."""
    series, size, squares, present = state.series[0], len(y), 0.0, 0
    for f in range(size):
        feature, parts = state.features[f], state.forecast[f]
        out[f] = intervals.centre(parts)
        out[size + f], out[2 * size + f] = intervals.interval(parts, settings)
        if feature.whole or (feature.atoms and feature.positive):
            out[size + f] = max(out[size + f], 0.0)
        feature.surprise = 0.0
        if not math.isnan(y[f]) and features.outcome_of(feature, y[f]) == FRESH:
            part = parts[intervals.nearest_part(parts, y[f])]
            feature.surprise = min(max((y[f] - part.loc) / part.scale, -1e100), 1e100)
            series.fit -= math.log(part.scale * (1 + min(feature.surprise**2, 100.0) / 3) ** 2)
        squares, present = squares + feature.surprise**2, present + (not math.isnan(y[f]))
    score = math.sqrt(squares / max(present, 1))
    out[SCORE] = score if score < GREAT_SCORE else GREAT_SCORE * (1 + math.log10(score / GREAT_SCORE) / 2)


@lean
def note_values(state: State, y: np.ndarray) -> None:
    for f in range(len(y)):
        if not math.isnan(y[f]):
            features.observe(state.features[f], state.recent, f, y[f])


@lean
def settle(settings: Any, state: State, y: np.ndarray) -> None:
    """Weigh the hypotheses by their scores, and note what is new about the best one."""
    series = state.series[0]
    hypotheses.weigh(series, state.hypotheses)
    hypotheses.locate(settings, series, state.hypotheses)
    series.seen, series.idle, best = series.seen + 1, 0.0, state.hypotheses[series.best]
    if settings.merged_share and series.seen > len(state.hypotheses):
        hypotheses.prune(series, state.hypotheses, settings.merged_share)
    for f in range(len(y)):
        if not math.isnan(y[f]):
            state.features[f].last_outcome = state.features[f].outcome
    if not best.declared:
        best.declared, series.news = series.time, series.news | DECLARED
    if best.start and best.probability >= SURE and series.sure_start < hypotheses.neighbourhood(best, series.time)[0]:
        series.sure_start, series.news = best.start, series.news | BECAME_SURE


@lean
def report_hypotheses(state: State, out: np.ndarray) -> None:
    """Write the best start and, if `out` has room for them, the run lengths and their probabilities."""
    series, first, count = state.series[0], 3 * len(state.features), len(state.hypotheses)
    out[START], out[IS_NEW] = state.hypotheses[series.best].start, series.news & DECLARED
    for r in range(count if len(out) > first - SCORE else 0):
        out[first + r], out[first + count + r] = series.time - state.hypotheses[r].start, state.hypotheses[r].weight


@lean
def admit(settings: Any, state: State, row: np.ndarray) -> bool:
    """Set `state.values`. Returns whether any is there."""
    is_observed = False
    for f in range(len(state.features)):
        feature, y = state.features[f], row[VALUES + f]
        if not math.isnan(y) and feature.count < settings.late_values and not (feature.known or feature.atoms):
            features.observe(feature, state.recent, f, y)
            features.measure(feature, state.recent, f)
            y = math.nan
        state.values[f] = y
        is_observed |= not math.isnan(y)
    return is_observed


@uncounted
def run(posterior: Any, all_settings: np.ndarray, state: State, rows: np.ndarray, out: np.ndarray) -> tuple[int, int]:
    """Take in `rows` (T, 3 + d + c) and write `out` (T, 3d + 4), until a step has news.

    Returns how many it took, and the news.
    """
    settings, series, y = all_settings[0], state.series[0], state.values
    series.news = 0
    for t in range(len(rows)):
        is_observed = admit(settings, state, rows[t])
        opens = is_observed and series.seen > 0
        r = hypotheses.spare_hypothesis(state.hypotheses, series.time)
        if opens:
            summarise_hypothesis(series, state.hypotheses[series.best], state.parents[r])
            summarise(posterior, state, state.parents[r, HEAD:])
        step = tick(state, rows[t])
        if opens:
            hypotheses.open_hypothesis(settings, series, state.hypotheses[r], state.hypotheses[series.best])
            begin(posterior, settings, state, r)
        predict(posterior, settings, state, step, rows[t])
        report(settings, state, y, out[t])
        if is_observed:
            note_values(state, y)
            absorb(posterior, settings, state, y)
            settle(settings, state, y)
        out[t, TAIL] = monitor.watch(state, y, out[t, SCORE]) if is_observed and series.live else 1.0
        report_hypotheses(state, out[t])
        series.time += 1
        if series.news:
            return t + 1, series.news
    return len(rows), 0
