"""All that is known of a feed, and what its next lines raise. It reads and writes no file of the run."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

from mvdp_torch.changepoint import ChangepointDetector
from mvdp_torch.cli.detection.alert_records import Record
from mvdp_torch.cli.detection.setup import new_detectors
from mvdp_torch.cli.follow.columns import Columns, learn_columns
from mvdp_torch.cli.follow.lines import Batch, Place, source_name
from mvdp_torch.cli.follow.names import Names
from mvdp_torch.cli.follow.order import FIRST_ROWS
from mvdp_torch.cli.follow.replays import Replays
from mvdp_torch.cli.follow.rows import Line, Row, header_in, read_lines
from mvdp_torch.cli.follow.skips import BAD, Skips, note
from mvdp_torch.cli.follow.watch import Watch
from mvdp_torch.cli.runs.command import Settings
from mvdp_torch.data.features.notes import counted, listing
from mvdp_torch.errors import InputError

# The columns are judged once so many rows have come. The detector's default warm-up takes as long.
SAMPLE_ROWS, MAX_SAMPLE_LINES = 20, 1000
# The last times of so many expired series are kept, so that a replay of their rows is known.
REMEMBERED_SERIES = 100_000


class Monitor:
    """The first lines wait in `sample` until they show the `columns`. Each series then gets a `Watch`."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.source = settings, source_name(str(settings["data"]["path"]))
        self.columns: Columns | None = None
        self.config: dict[str, Any] = {}
        self.sample: list[str] = []
        self.watches: dict[str | None, Watch] = {}
        self.replays, self.skips, self.alerts = Replays(), Skips(), Counter[str]()
        self.place: Place | None = None
        self.names, self.line, self.rows, self.expired_steps = Names(), 0, 0, 0
        self.expired: dict[str | None, float] = {}

    @property
    def steps(self) -> int:
        """How many rows the detectors have taken."""
        return self.expired_steps + sum(watch.steps for watch in self.watches.values())

    def take(self, batch: Batch) -> list[Record]:
        """The alerts that the lines raise."""
        records = self._settle() if batch.opens and self._sample_rows() > 0 else []
        self.place = batch.place
        if self.columns is not None:
            return records + self._take_lines(batch.lines, batch.opens)
        # A lone header from before a restart may come again, or may not.
        self.sample = [] if batch.opens and batch.lines[:1] == self.sample[:1] else self.sample
        had_rows, self.sample = self._sample_rows() > 0, self.sample + batch.lines
        if self._sample_rows() >= SAMPLE_ROWS:
            return self._settle()
        if not had_rows and self._sample_rows() > 0 and not self.skips.quiet:
            self._warn_early()
        return []

    def finish(self) -> list[Record]:
        """`take` for the end of a pipe, which leaves nothing to wait for."""
        self.skips.add_seen(len(self.replays.held or ()))
        records = self._settle() if self._sample_rows() > 0 else []
        if waiting := sum(len(watch.order.held) for watch in self.watches.values() if watch.order.count):
            note(f"The last {counted(waiting, 'row')} came after a leap in time, which later rows have yet to confirm.")
        if early := [len(watch.order.held) for watch in self.watches.values() if not watch.order.count]:
            rows = f"{counted(sum(early), 'row')} of {len(early):,} series"
            note(f"A series starts once it has {FIRST_ROWS} rows, so the state keeps {rows} until more come.")
        return records

    def _sample_rows(self) -> int:
        header = (self.settings["data"].get("read") or {}).get("header")
        return sum(bool(line.strip()) for line in self.sample[1 if header is None else header :])

    def _warn_early(self) -> None:
        """Warn of a misspelt column at the first row, since a slow feed takes long to fill the sample."""
        try:
            learn_columns(self.source, self.sample, self.settings["data"])
        except InputError as error:
            note(f"Unless the first {SAMPLE_ROWS} rows show otherwise, the run will stop: {error}", "warning")

    def _settle(self) -> list[Record]:
        """Judge the columns by the sample, and take its rows."""
        columns, notices = learn_columns(self.source, self.sample[:MAX_SAMPLE_LINES], self.settings["data"])
        self.config = new_detectors(self.settings, columns.names, len(columns.covariates))[0].config
        # A detector refuses settings that do not suit the times only at its first row, so a spare one gets a dummy row.
        trial = Row(0, None, None, 0, [0.0] * len(columns.names + columns.covariates))
        self._new_watch(columns).detect(self.source, [trial], Skips())
        for notice in [] if self.skips.quiet else [*notices, f"Following {listing(columns.names)}."]:
            note(notice)
        lines, self.sample, self.columns = self.sample, [], columns
        return self._take_lines(lines, opens=True)

    def _new_watch(self, columns: Columns) -> Watch:
        data = self.settings["data"]
        timed = columns.time_kind is not None and data["use_times"] and self.config["method"] != "exact"
        return Watch(ChangepointDetector(**self.config), columns, data["independent"], timed)

    def _open(self) -> None:
        self.line = 0
        # A rotated file never replays, whatever the command's pipe would do.
        self.replays.open(None if self.place else self.settings["replayed"])
        for watch in self.watches.values():
            watch.order.catching_up = True

    def _take_lines(self, lines: Sequence[str], opens: bool) -> list[Record]:
        assert self.columns is not None
        if opens:
            self._open()
        records, run, preamble = list[Record](), list[Line](), self.columns.preamble
        for number, line in enumerate(lines, self.line + 1):
            if header := header_in(line, self.columns):
                records, run = records + self._take_data(run), []
                self.columns.header = header
            elif number > len(preamble) or line != preamble[number - 1]:
                run.append((number, line))
        self.line += len(lines)
        return records + self._take_data(run)

    def _take_data(self, lines: Sequence[Line]) -> list[Record]:
        assert self.columns is not None
        if self.columns.time_kind is None:
            lines, seen = self.replays.new_lines(lines, is_file=self.place is not None)
            self.skips.add_seen(seen)
        each: dict[str | None, list[Row]] = {}
        for row in read_lines(self.source, lines, self.columns, partial(self.skips.add, BAD)):
            self.rows += 1
            if watch := self._watch(name := self.names.of(row, self.skips.quiet), row, self.columns):
                watch.last_row = self.rows
                each.setdefault(name, []).append(row._replace(series=name))
        raised = [one for name, rows in each.items() for one in self.watches[name].take(self.source, rows, self.skips)]
        self._expire()
        self.alerts.update(record["kind"] for _, record in raised)
        return [record for _, record in sorted(raised, key=lambda pair: pair[0])]

    def _watch(self, name: str | None, row: Row, columns: Columns) -> Watch | None:
        """The series' watch, which is made if there is room for it."""
        if row.stamp is not None and row.stamp <= self.expired.get(name, -math.inf):
            self.skips.add_seen()
            return None
        if name not in self.watches and len(self.watches) >= (limit := self.settings["max_series"]):
            self.names.forget(name)
            advice = "raise max_series, or let idle series go with expire_after"
            self.skips.add(BAD, f"{self.source}, line {row.line}: {name!r} is beyond the {limit:,} series; {advice}.")
        elif name not in self.watches:
            self.watches[name] = self._new_watch(columns)
        return self.watches.get(name)

    def _expire(self) -> None:
        """Forget the series that have had none of the feed's last `expire_after` rows."""
        if (idle := self.settings["expire_after"]) is None:
            return
        expired = [name for name, watch in self.watches.items() if self.rows - watch.last_row >= idle]
        for name in expired:
            watch = self.watches.pop(name)
            self.expired_steps += watch.steps
            if times := [
                one for one in (watch.order.last, *(row.stamp for row in watch.order.held)) if one is not None
            ]:
                self.expired[name] = max(times)
            self.names.forget(name)
        for name in list(islice(self.expired, max(len(self.expired) - REMEMBERED_SERIES, 0))):
            del self.expired[name]
        if expired and not self.skips.quiet:
            note(f"Forgot {listing(list(map(str, expired)))}, which had none of the last {idle:,} rows.")

    def to_dict(self) -> dict[str, Any]:
        """The state, in tensors and built-in types."""
        return {
            "columns": self.columns and vars(self.columns),
            "config": self.config,
            "sample": self.sample,
            "watches": {name: watch.to_dict() for name, watch in self.watches.items()},
            "replays": self.replays.to_dict(),
            "names": vars(self.names),
            "rows": self.rows,
            "expired": self.expired,
            "expired_steps": self.expired_steps,
            "skipped": dict(self.skips.totals),
            "alerts": dict(self.alerts),
            "place": self.place and list(self.place),
            "line": self.line,
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.config, self.sample, self.line = saved["config"], saved["sample"], saved["line"]
        self.replays, self.skips = Replays.from_dict(saved["replays"]), Skips(saved["skipped"])
        self.alerts, self.place = Counter(saved["alerts"]), saved["place"] and Place(*saved["place"])
        if saved["columns"] is not None:
            self.columns = Columns(**saved["columns"])
            # Each is let go as it is restored, so that opening a state takes less memory than saving it did.
            for name in list(saved["watches"]):
                self.watches[name] = self._new_watch(self.columns)
                self.watches[name].restore(saved["watches"].pop(name))
        self.rows, self.expired_steps = saved.get("rows", 0), saved.get("expired_steps", 0)
        self.expired = saved.get("expired", {})
        self.names = Names(**saved.get("names", {"series": {name: name for name in self.watches}}))
