"""One series of a feed: keeping its rows in order, and giving them to its detector."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mvdp_torch.changepoint import Alert, ChangepointDetector, Step
from mvdp_torch.changepoint.times import with_offsets
from mvdp_torch.cli.detection.alert_records import Record, alert_record
from mvdp_torch.cli.follow.columns import Columns
from mvdp_torch.cli.follow.rows import Row
from mvdp_torch.cli.follow.skips import BAD, LATE, REPEATED, Skips
from mvdp_torch.errors import NumericalError

# From this many rows on, one `detect` is quicker than an `update` for each.
RUN_ROWS = 16
# An alert's start has the input's own label if it is fewer rows back than this.
KEPT_LABELS = 256
# A row this many mean steps ahead is held until the next confirms it. A mistyped time would make all later rows late.
LEAP_STEPS, LEAP_AFTER_ROWS = 20, 5


@dataclass
class Order:
    """Lets through the rows whose times rise.

    Attributes:
        first, last, count: The times of the rows that were let through, and their number.
        leap: A row far ahead of those, which the next one has to confirm.
        catching_up: Whether a pipe or a file has begun and brought no new row yet, so that old ones are no fault.
    """

    first: float | None = None
    last: float | None = None
    count: int = 0
    leap: Sequence[Any] | None = None
    catching_up: bool = False

    def _accept(self, row: Row) -> Row:
        self.first = row.stamp if self.first is None else self.first
        self.last, self.count, self.catching_up = row.stamp, self.count + 1, False
        return row

    def _leaps(self, stamp: float) -> bool:
        if self.first is None or self.last is None or self.count < LEAP_AFTER_ROWS:
            return False
        return stamp - self.last > LEAP_STEPS * (self.last - self.first) / (self.count - 1)

    def admit(self, source: str, rows: Sequence[Row], skips: Skips) -> Iterator[Row]:
        def about(row: Row) -> str:
            return f"{source}, line {row.line}: {row.label}{'' if row.series is None else f' of {row.series!r}'}"

        for row in rows:
            leap = None if self.leap is None else Row(*self.leap)
            if row.stamp is None:
                yield row
            elif (self.last is not None and row.stamp <= self.last) or (leap and row.stamp == leap.stamp):
                if self.catching_up:
                    # Drop a held leap unless this row repeats it, so that a later row cannot confirm a mistyped time.
                    self.leap = self.leap if leap and row.stamp == leap.stamp else None
                    skips.add_seen()
                elif self.last is not None and row.stamp < self.last:
                    skips.add(LATE, f"{about(row)} is before a time that has been taken.")
                else:
                    skips.add(REPEATED, f"{about(row)} is the time of the row before.")
            elif leap is not None and leap.stamp is not None and row.stamp > leap.stamp:
                self.leap = None
                yield from (self._accept(leap), self._accept(row))
            else:
                if leap is not None:
                    skips.add(BAD, f"{about(leap)} is far ahead of the rows before and after it.")
                self.leap = list(row) if self._leaps(row.stamp) else None
                yield from () if self.leap else (self._accept(row),)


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

    def _arrays(self, rows: Sequence[Row]) -> tuple[np.ndarray, Any, Any]:
        """y (time, features) or (series, time, 1), the covariates and the times."""
        values, size = np.array([row.values for row in rows]), len(self.columns.names)
        y = values[:, :size].T[..., None] if self.independent else values[:, :size]
        times = np.array([row.stamp for row in rows]) if self.timed else None
        if times is not None and self.columns.time_kind == "date":
            times = times.astype("datetime64[us]")
        return y, values[:, size:] if self.columns.covariates else None, times

    def _note_extremes(self, steps: Step) -> None:
        score, tail = self.extremes or (0.0, 1.0)
        self.extremes = max(score, float(steps.outlier_score.max())), min(tail, float(steps.tail_probability.min()))

    def _detect(self, rows: Sequence[Row]) -> list[tuple[int, Alert]]:
        y, covariates, times = self._arrays(rows)
        times = with_offsets(times, [row.label for row in rows])
        found, alerts = self.detector.detect(y, covariates, times=times, resume=True), []
        for index, one in enumerate(found if self.independent else [found]):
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
            alerts += [(index, alert) for index, own in enumerate(each) for alert in own]
        return alerts

    def _label(self, raised_at: int, index: int) -> str | None:
        return self.labels[index - self.detector.time] if raised_at - index < KEPT_LABELS else None

    def take(self, source: str, rows: Sequence[Row], skips: Skips) -> list[tuple[int, Record]]:
        """The alerts that the rows raise, each after the number of the line that raised it."""
        if not (rows := list(self.order.admit(source, rows, skips))):
            return []
        # Only the exact method can fail at a row, and then the rest must go on.
        at_once, before = len(rows) >= RUN_ROWS and self.detector.config["method"] != "exact", self.detector.time
        names, records = self.columns.names, []
        for index, alert in self._detect(rows) if at_once else self._update(source, rows, skips):
            name, own = (names[index], [names[index]]) if self.independent else (rows[0].series, names)
            record = alert_record(alert, name, own, partial(self._label, alert.raised_at))
            records.append((rows[max(alert.raised_at - before, 0)].line, record))
        del self.labels[:-KEPT_LABELS]
        return records

    def to_dict(self) -> dict[str, Any]:
        return {"detector": self.detector.state_dict(), "order": vars(self.order), "labels": self.labels}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.detector.load_state_dict(saved["detector"])
        self.order, self.labels = Order(**saved["order"]), saved["labels"]
