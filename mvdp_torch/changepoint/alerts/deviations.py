"""How far an event's values lie from what was usual before it, and whether they have come back."""

import math
from typing import NamedTuple

import numpy as np

from mvdp_torch.changepoint.kernels.state import CLOCK, VALUES
from mvdp_torch.changepoint.recursion import Recursion
from mvdp_torch.core.compiling import lean
from mvdp_torch.core.robust import CLIP, median, spread

# What was usual is read from so many steps. A trend and the covariates count if they leave this share of its spread.
BEFORE_STEPS, EXPLAINED = 128, 0.6
# An event is over when its last few values lie within this share of its distance from what was usual. They must also
# lie within BACK_REACH times the earlier values' own distances.
BACK_STEPS, BACK_SHARE, BACK_REACH = 4, 0.25, 2.0
# An event whose distances are this many times the usual ones is plain to see.
PLAIN_REACH = 5.0
TINY = 1e-150


class Course(NamedTuple):
    """How an event has gone in some features."""

    steps: int  # at which any of them had a value
    is_back: bool
    is_plain: bool


@lean
def _course(since: np.ndarray, usual: np.ndarray, features: np.ndarray) -> tuple[int, bool, bool]:
    """From the distances `since` (steps, d) the event began, and their `usual` sizes (d,) before it."""
    steps, late = 0, len(since)
    for t in range(len(since) - 1, -1, -1):
        is_observed = False
        for f in features:
            is_observed |= not math.isnan(since[t, f])
        steps += is_observed
        late = t if steps <= BACK_STEPS else late
    is_back = is_plain = steps > BACK_STEPS
    for f in features:
        squares, total, latest = 0.0, TINY, 0.0
        for t in range(len(since)):
            size = 0.0 if math.isnan(since[t, f]) else abs(since[t, f])
            if t < late:
                squares, total = squares + size * size, total + size
            else:
                latest += size / BACK_STEPS
        # The mean weighted by size, so that ordinary values after a spike do not dilute it.
        typical = squares / total
        is_back &= latest <= min(BACK_SHARE * typical, BACK_REACH * usual[f])
        is_plain &= typical > PLAIN_REACH * usual[f]
    return steps, is_back, is_plain


def _coefficients(design: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of y (n,) on the `design`, whose first column is 1: the median alone, unless a robust fit is much better."""
    known, coefficients = ~np.isnan(y), np.zeros(design.shape[1])
    design, y = design[known], y[known]
    coefficients[0] = median(y) if len(y) else 0.0
    if len(y) < 4 * design.shape[1]:
        return coefficients
    kept, left = np.ones(len(y), bool), y - coefficients[0]
    for _ in range(2):
        fit = np.linalg.lstsq(design[kept], left[kept], rcond=None)[0]
        errors = left - design @ fit
        errors -= median(errors)
        kept = np.abs(errors) <= CLIP * (size := spread(errors))
    return coefficients + fit if size < EXPLAINED * spread(left) else coefficients


class Baseline:
    """What was usual before the step `start`, allowing for the cycles, a trend and the covariates.

    `usual` (d,) is each feature's usual value at the start, and `before` (steps, d) the earlier distances from it.
    """

    def __init__(self, recursion: Recursion, start: int) -> None:
        self.recursion, self.start, self.key = recursion, start, self.key_of(recursion, start)
        first = max(start - BEFORE_STEPS, recursion.history.first)
        count = max(start - first, 0)
        rows = recursion.history.since(first)[: count + 1]
        self.structure, self.clock = recursion.structure, rows[count, CLOCK]
        design, y = self._design(rows), self._without_cycles(rows[:count])
        self.coefficients = np.stack([_coefficients(design[:count], column) for column in y.T], 1)
        expected = design @ self.coefficients
        self.usual, self.before = expected[count], y - expected[:count]
        known = ~np.isnan(self.before)
        self.usual_size = np.abs(self.before).sum(0, where=known) / np.maximum(known.sum(0), 1)
        self.is_flat = not self.coefficients[1:].any()

    @staticmethod
    def key_of(recursion: Recursion, start: int) -> tuple[int, int, int]:
        """All that a baseline depends on. While this stays the same, it need not be fitted again."""
        return start, recursion.history.first, id(recursion.structure)

    def _design(self, rows: np.ndarray) -> np.ndarray:
        design = rows[:, VALUES + self.recursion.size - 2 :].copy()
        design[:, 0], design[:, 1] = 1.0, rows[:, CLOCK] - self.clock
        return design

    def _without_cycles(self, rows: np.ndarray) -> np.ndarray:
        y = self.recursion.values(rows).copy()
        for f, cycles in enumerate(self.structure.cycles):
            if cycles.periods:
                y[:, f] = cycles.removed(rows[:, CLOCK], y[:, f])
        return y

    def since(self, now: int) -> np.ndarray:
        """The distances (steps, d) from what was usual, from the start until `now`."""
        history = self.recursion.history
        rows = history.since(self.start)[: now + 1 - max(self.start, history.first)]
        return self._without_cycles(rows) - (self.usual if self.is_flat else self._design(rows) @ self.coefficients)

    def course(self, now: int, features: list[int]) -> Course:
        return Course(*_course(self.since(now), self.usual_size, np.array(features)))

    def is_ordinary(self, now: int, features: list[int]) -> bool:
        """Whether in those features no distance clearly exceeds the earlier ones, nor their mean the usual size."""
        before, since = (np.ma.masked_invalid(part[:, features]) for part in (self.before, self.since(now)))
        if not len(before):
            return False
        is_within = np.abs(since).max(0) <= BACK_REACH * np.abs(before).mean(0) + np.abs(before).max(0)
        return bool(np.ma.filled(is_within & (np.abs(since.mean(0)) <= np.abs(before).mean(0)), False).all())

    def moves(self, now: int, lasting: bool) -> np.ndarray:
        """Each feature's median distance if the event is `lasting`, or else its greatest; 0 if it had no value."""
        known = [column[~np.isnan(column)] for column in self.since(now).T]
        return np.array([0.0 if not len(y) else median(y) if lasting else y[np.abs(y).argmax()] for y in known])
