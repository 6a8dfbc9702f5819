"""One series on its way through a detector: its warm-up, the recursion, reviews of what is usual, and alerts."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mvdp_torch.changepoint.alerts.alerter import Alerter
from mvdp_torch.changepoint.kernels.step import IS_NEW, START, TAIL
from mvdp_torch.changepoint.learner import Learner
from mvdp_torch.changepoint.recursion import Recursion


class Stream:
    """A series is `waiting` until a few observations show its scale. The `recursion` then runs over them, and runs
    again over the history whenever the `learner` finds that something else is usual.
    """

    def __init__(self, recursion: Recursion, learner: Learner, alerter: Alerter) -> None:
        self.recursion, self.learner, self.alerter, self.waiting = recursion, learner, alerter, True

    def take(self, rows: np.ndarray, out: np.ndarray) -> None:
        """Take in `rows` (T, 3 + d + c), and write each step's output to `out` (T, 3d + 4)."""
        history, learner = self.recursion.history, self.learner
        while True:
            count = 1 if self.waiting else min(len(rows), learner.due - history.stop)
            added = history.append(rows if count == len(rows) else rows[:count])
            if self.waiting:
                self._wait(out[0])
            else:
                self.recursion.run(added, out, self.alerter.hear)
            count = len(added)
            if history.stop >= learner.due and not self.waiting:
                self._review(out[count - 1])
            if count == len(rows):
                return
            rows, out = rows[count:], out[count:]

    def finish_step(self, row: np.ndarray, out: np.ndarray, news: int) -> None:
        """The rest of `take` for one `row` that a batch has stepped the recursion by."""
        history = self.recursion.history
        history.append(row)
        if news:
            self.recursion.note(news, self.alerter.hear)
        if history.stop >= self.learner.due:
            self._review(out[0])

    def _wait(self, out: np.ndarray) -> None:
        """Until the scale is known, the forecast is the last value and its interval is endless."""
        recursion = self.recursion
        y, size = recursion.values(recursion.history.since(0)), recursion.size
        seen = ~np.isnan(y)
        out[:] = 0.0
        if len(y) > 1:
            last = y[len(y) - 2 - seen[-2::-1].argmax(0), range(size)]
            np.copyto(out[:size], last, where=~np.isnan(last))
        out[size : 2 * size], out[2 * size : 3 * size], out[TAIL] = -math.inf, math.inf, 1.0
        if len(y) >= recursion.warmup and seen.any(1).sum() >= recursion.warmup:
            self.end_warm_up()
            out[START], out[IS_NEW] = recursion.start, recursion.start > 0

    def end_warm_up(self) -> None:
        """Start the recursion on the rows so far, unless it has started."""
        if self.waiting:
            self.waiting = False
            self.recursion.measure_times()
            self.alerter.set_budget()
            self.learner.begin()

    def _review(self, out: np.ndarray) -> None:
        """Learn what is usual. `out` is the last step's, which is brought up to date."""
        recursion, declared = self.recursion, set(self.recursion.links)
        self.learner.review()
        recursion.prune_links()
        out[START] = start = recursion.start
        out[IS_NEW] = out[IS_NEW] or (start > 0 and start not in declared)

    def to_dict(self) -> dict[str, Any]:
        """A copy of all but the posterior's parameters."""
        progress = {"waiting": self.waiting, "due": self.learner.due, "alerter": self.alerter.to_dict()}
        return self.recursion.to_dict() | progress

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.recursion.restore(saved)
        self.alerter.restore(saved["alerter"])
        self.waiting, self.learner.due = saved["waiting"], saved["due"]
