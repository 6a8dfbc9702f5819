"""What an event has done to a series: read from its segments, or from the rows themselves."""

from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mvdp_torch.changepoint.kernels.state import CLOCK, VALUES
from mvdp_torch.changepoint.reports.changes import PARAMETERS
from mvdp_torch.changepoint.results import Alert, Segment
from mvdp_torch.changepoint.usual.robust import CLIP, median, spread

if TYPE_CHECKING:
    from mvdp_torch.changepoint.stream import Stream

# The pieces of the segmentation that may belong to one event, with the one before it.
PIECES = 6
# What was usual is read from so many steps. A trend and the covariates count if they leave this share of its spread.
BEFORE_STEPS, EXPLAINED = 128, 0.6
# An event is over when its last few values lie within this share of its distance from what was usual. They must also
# lie within BACK_REACH times the earlier values' own distances, give or take BACK_FLOOR of the event's.
BACK_STEPS, BACK_SHARE, BACK_REACH, BACK_FLOOR = 4, 0.25, 2.0, 1e-3
# An event whose distances are this many times the usual ones is plain to see.
PLAIN_REACH = 5.0
TINY = 1e-150


class Deviations(NamedTuple):
    """Each feature's usual value at an event's start, and the distances (steps, d) from what was usual."""

    usual: np.ndarray
    before: np.ndarray
    since: np.ndarray

    def observed(self, features: list[int]) -> np.ndarray:
        """The sizes of those features' distances since the start, at the steps where any of them has one."""
        since = np.abs(self.since[:, features])
        return since[~np.isnan(since).all(1)]

    def are_ordinary(self, features: list[int]) -> bool:
        """Whether in those features no distance clearly exceeds the earlier ones, nor their mean the usual size."""
        before, since = (np.ma.masked_invalid(part[:, features]) for part in (self.before, self.since))
        if not len(before):
            return False
        is_within = np.abs(since).max(0) <= BACK_REACH * np.abs(before).mean(0) + np.abs(before).max(0)
        return bool(np.ma.filled(is_within & (np.abs(since.mean(0)) <= np.abs(before).mean(0)), False).all())

    def judge(self, features: list[int]) -> tuple[bool, bool]:
        """Whether the `features` have come back, and whether the event was so plain that this settles it."""
        since, before = np.nan_to_num(self.observed(features)), np.abs(self.before[:, features])
        if len(since) <= BACK_STEPS:
            return False, False
        usual, during = np.nansum(before, 0) / np.maximum((before >= 0).sum(0), 1), since[:-BACK_STEPS]
        # The mean weighted by size, so that ordinary values after a spike do not dilute it.
        typical = (during**2).sum(0) / (during.sum(0) + TINY)
        reach = np.minimum(BACK_SHARE * typical, BACK_REACH * usual + BACK_FLOOR * typical)
        return bool((since[-BACK_STEPS:].mean(0) <= reach).all()), bool((typical > PLAIN_REACH * usual).all())


def _expected(design: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
    """What the first `count` values of y say of all: their median, or a robust regression if that is much better."""
    known = np.flatnonzero(~np.isnan(y[:count]))
    level = np.full(len(y), median(y[known]) if len(known) else 0.0)
    if len(known) < 4 * design.shape[1]:
        return level
    kept, left = known, y - level
    for _ in range(2):
        fitted = design @ np.linalg.lstsq(design[kept], left[kept], rcond=None)[0]
        errors = (left - fitted)[known]
        kept = known[np.abs(errors - median(errors)) <= CLIP * (size := spread(errors - median(errors)))]
    return level + fitted if size < EXPLAINED * spread(left[known]) else level


def deviations(stream: "Stream", start: int, now: int) -> Deviations:
    """Without the cycles, a trend or what the covariates explain."""
    first = max(start - BEFORE_STEPS, stream.history.first)
    rows, count = stream.history.since(first)[: now + 1 - first], max(start - first, 0)
    clock, pairs = rows[:, CLOCK], zip(stream.learner.structure.cycles, stream.values(rows).T, strict=True)
    design = np.c_[np.ones(len(rows)), clock - clock[count], rows[:, VALUES + stream.size :]]
    y = np.stack([cycles.removed(clock, column) for cycles, column in pairs], 1)
    expected = np.stack([_expected(design, column, count) for column in y.T], 1)
    return Deviations(expected[count], (y - expected)[:count], (y - expected)[count:])


class Change(NamedTuple):
    """With the most that it has moved a feature's values by, over that feature's level and over its noise."""

    alert: Alert
    share: float
    deviations: float


def _values(segment: Segment, name: str, features: list[int]) -> list[float]:
    known = segment.parameters
    values = known.get("final_level" if name == "level" and "final_level" in known else name)
    return [values[f] if values else 0.0 for f in features]


def _change(before: Segment, after: Segment, now: int) -> Change:
    measure, features = next(iter(after.changed.items()))
    name = PARAMETERS.get(measure) or next(
        (name for name in after.parameters if name.startswith(("covariate", "lag"))), "level"
    )
    old, new = (np.array(_values(segment, name, features)) for segment in (before, after))
    levels, noise = np.abs(_values(before, "level", features)), np.array(_values(before, "noise_std", features))
    scale = {"level": 1.0, "noise": 1.0, "slope": now - after.start, "zeros": levels}.get(measure, noise)
    order = np.argsort(-np.abs(new - old) / (noise + TINY), kind="stable")
    listed = [np.array(features)[order].tolist(), old[order].tolist(), new[order].tolist()]
    alert = Alert("change", after.start, now, *listed, after.probability, measure)  # type: ignore[call-arg]
    return Change(alert, *(float((np.abs(new - old) * scale / (unit + TINY)).max()) for unit in (levels, noise)))


def last_change(stream: "Stream", earliest: int, now: int) -> Change | None:
    """From before the first change since `earliest` to the present segment."""
    segments = stream.segments(PIECES)
    for before, after in pairwise(segments):
        if after.start >= earliest:
            return _change(before, replace(after, parameters=segments[-1].parameters), now)
    return None
