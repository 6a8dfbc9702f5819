"""One series of a feed: giving its rows to its detector."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mvdp_torch.changepoint import Alert, ChangepointDetector, Step
from mvdp_torch.changepoint.times import with_offsets
from mvdp_torch.cli.detection.alert_records import Record, alert_record
from mvdp_torch.cli.follow.columns import Columns
from mvdp_torch.cli.follow.order import Order
from mvdp_torch.cli.follow.rows import Row
from mvdp_torch.cli.follow.skips import BAD, Skips
from mvdp_torch.errors import NumericalError

# From this many rows on, one `detect` is quicker than an `update` for each.
RUN_ROWS = 16
# An alert's start has the input's own label if it is fewer rows back than this.
KEPT_LABELS = 256


@dataclass
class Watch:
    """One series' detector, with the order and the labels of its rows.

    With `independent`, the detector has a series for each column. With `timed`, it is given the rows' times.
    """

    detector: ChangepointDetector
    columns: Columns
    independent: bool
    timed: bool
    order: Order = field(default_factory=Order)
    labels: list[str | None] = field(default_factory=list)
    # Of the steps since they were last logged: the greatest outlier score and the least tail probability.
    extremes: tuple[float, float] | None = None
    # How many rows the whole feed had brought when this series had its last.
    last_row: int = 0

    @property
    def steps(self) -> int:
        """The rows that it has taken, or that wait for more."""
        return self.detector.time + len(self.order.held)

    def _arrays(self, rows: Sequence[Row]) -> tuple[np.ndarray, Any, Any]:
        """y (time, features) or (series, time, 1), the covariates and the times."""
        values, size = np.array([row.values for row in rows]), len(self.columns.names)
        y = values[:, :size].T[..., None] if self.independent else values[:, :size]
        times = np.array([row.stamp for row in rows]) if self.timed else None
        if times is not None and self.columns.time_kind == "date":
            times = times.round().astype(np.int64).astype("datetime64[us]")
        return y, values[:, size:] if self.columns.covariates else None, times

    def _note_extremes(self, steps: Step) -> None:
        score, tail = self.extremes or (0.0, 1.0)
        self.extremes = max(score, float(steps.outlier_score.max())), min(tail, float(steps.tail_probability.min()))

    def _detect(self, rows: Sequence[Row]) -> list[tuple[int, Alert]]:
        y, covariates, times = self._arrays(rows)
        times = with_offsets(times, [row.label for row in rows])
        detected, alerts = self.detector.detect(y, covariates, times=times, resume=True), []
        for index, one in enumerate(detected if self.independent else [detected]):
            self._note_extremes(one.steps)
            alerts += [(index, alert) for alert in one.steps.alerts]
        self.labels += [row.label for row in rows]
        return alerts

    def _update(self, source: str, rows: Sequence[Row], skips: Skips) -> list[tuple[int, Alert]]:
        (y, covariates, times), alerts = self._arrays(rows), []
        for at, row in enumerate(rows):
            given, time = (None if part is None else part[at] for part in (covariates, times))
            try:
                step = self.detector.update(y[..., at, :], given, time=with_offsets(time, [row.label]))
            except NumericalError as error:
                skips.add(BAD, f"{source}, line {row.line}: {error}")
                continue
            self._note_extremes(step)
            self.labels.append(row.label)
            each = step.alerts if self.independent else [step.alerts]
            alerts += [(index, alert) for index, raised in enumerate(each) for alert in raised]
        return alerts

    def _label(self, raised_at: int, index: int) -> str | None:
        return self.labels[index - self.detector.time] if raised_at - index < KEPT_LABELS else None

    def take(self, source: str, rows: Sequence[Row], skips: Skips) -> list[tuple[int, Record]]:
        """The alerts that the rows raise, each after the number of the line that raised it."""
        rows = list(self.order.admit(source, rows, skips))
        return self.detect(source, rows, skips) if rows else []

    def detect(self, source: str, rows: Sequence[Row], skips: Skips) -> list[tuple[int, Record]]:
        """`take` for rows that are known to be in order."""
        # Only the exact method can fail at a row, and then the rest must go on.
        at_once, before = len(rows) >= RUN_ROWS and self.detector.config["method"] != "exact", self.detector.time
        names, records = self.columns.names, []
        for index, alert in self._detect(rows) if at_once else self._update(source, rows, skips):
            name, features = (names[index], [names[index]]) if self.independent else (rows[0].series, names)
            record = alert_record(alert, name, features, partial(self._label, alert.raised_at))
            records.append((rows[max(alert.raised_at - before, 0)].line, record))
        del self.labels[:-KEPT_LABELS]
        return records

    def to_dict(self) -> dict[str, Any]:
        plain = {"labels": self.labels, "last_row": self.last_row}
        return {"detector": self.detector.state_dict(), "order": self.order.to_dict()} | plain

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.detector.load_state_dict(saved["detector"])
        self.order, self.labels = Order.from_dict(saved["order"], self.detector.time), saved["labels"]
        self.last_row = saved.get("last_row", 0)
