"""Following a feed until it ends or a signal comes."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from mvdp_torch.cli.detection.alert_records import ALERTS, Record
from mvdp_torch.cli.detection.compiling import compile_detector
from mvdp_torch.cli.detection.setup import check_detector
from mvdp_torch.cli.follow.curves import Curves, counts
from mvdp_torch.cli.follow.lines import Source, open_source
from mvdp_torch.cli.follow.monitor import Monitor
from mvdp_torch.cli.follow.skips import note
from mvdp_torch.cli.follow.storage import Storage
from mvdp_torch.cli.runs.command import TERMINATED, Settings
from mvdp_torch.cli.runs.run_folder import METRICS, open_run, reopen_run, sweep_job, write_metrics
from mvdp_torch.data.features.notes import counted
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.errors import InputError

# A longer journal would make a restart slow.
MAX_JOURNAL_BYTES = 2**22
# With very many series, checkpoints are spaced so that they take at most this share of the time.
SAVING_SHARE = 0.1


def _check(settings: Settings) -> None:
    data = settings["data"]
    whole = {"data.season": data["season"], "data.standardize": data["standardize"]}
    for key, value in (whole | {key: settings[key] for key in ("annotations", "ordinary")}).items():
        if value is not None and value is not False:
            raise InputError(f"{key} is for a whole file, so it cannot go with follow=true.")
    if settings["resume"] is not None:
        raise InputError("With follow=true, the same run_dir goes on by itself; remove resume.")
    if sweep_job():
        raise InputError("A feed may never end, so follow=true cannot go with --multirun.")
    ReadOptions.from_settings(data.get("read"))
    check_detector(settings)


def _fixed(settings: Settings) -> dict[str, Any]:
    """The settings that cannot change within a stream."""
    data = {key: value for key, value in settings["data"].items() if key not in ("path", "read")}
    groups = {"data": data, "data.read": settings["data"].get("read") or {}, "detector": settings["detector"]}
    return {f"{group}.{key}": value for group, values in groups.items() for key, value in values.items()}


def _stop(number: int) -> BaseException:
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(TERMINATED)


@contextmanager
def _caught_signals() -> Iterator[list[int]]:
    """The first SIGINT or SIGTERM is only listed, so that the rows in hand are finished. A second stops at once."""
    caught: list[int] = []

    def catch(number: int, _: Any) -> None:
        if caught:
            raise _stop(number)
        caught.append(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, catch) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


class Follower:
    """A `Monitor` with its run's folder."""

    def __init__(self, settings: Settings, folder: Path) -> None:
        self.settings, self.folder = settings, folder
        self.monitor, self.storage = Monitor(settings), Storage(folder)
        self.saved_at, self.pause = 0.0, 0.0
        self.restored = self.stdout_closed = False

    def _restore(self, saved: dict[str, Any]) -> None:
        try:
            self.monitor.restore(saved["monitor"])
        except MemoryError:
            raise
        except Exception as error:  # Altered contents may fail in any way.
            raise InputError(f"{self.storage.checkpoint} is damaged; choose another run_dir.") from error

    def recover(self) -> None:
        """Restore the state at which the folder's last run stopped, and write any alerts that it had not written."""
        if (saved := self.storage.load()) is None:
            if (path := self.storage.alerts.path).exists() and path.stat().st_size:
                raise InputError(f"{self.folder} already holds a run's {ALERTS}; choose another run_dir.")
        else:
            for key, value in _fixed(self.settings).items() if saved["monitor"]["columns"] else ():
                if (earlier := saved["settings"].get(key)) != value:
                    shown = "null" if earlier is None else earlier
                    raise InputError(f"{self.folder} follows with {key}={shown}; keep that, or choose another run_dir.")
            self._restore(saved)
        self.restored = self.monitor.skips.quiet = True
        raised = [record for batch in self.storage.unsaved_batches() for record in self.monitor.take(batch)]
        self.monitor.skips.quiet = False
        self.emit(self.storage.unwritten(raised))
        self.save()

    def emit(self, records: Sequence[Record]) -> None:
        if not records:
            return
        text = self.storage.write_alerts(records)
        try:
            print(text, end="", flush=True)
        except BrokenPipeError:
            # Python would try the flush again as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            self.stdout_closed = True

    def save(self) -> None:
        start = time.monotonic()
        self.storage.save({"settings": _fixed(self.settings), "monitor": self.monitor.to_dict()})
        write_metrics(self.folder, counts(self.monitor))
        self.saved_at = time.monotonic()
        self.pause = (self.saved_at - start) / SAVING_SHARE

    def _is_save_due(self) -> bool:
        waited = time.monotonic() - self.saved_at
        due = waited >= self.settings["checkpoint_seconds"] or self.storage.journal_size > MAX_JOURNAL_BYTES
        return due and waited >= self.pause and self.storage.batches > self.storage.saved_batches

    def advance(self, source: Source) -> None:
        """Take the lines that have come."""
        known, batch = self.monitor.columns is not None, source.read()
        if batch.lines:
            self.storage.record(batch)
            self.emit(self.monitor.take(batch))
        if source.ended:
            self.emit(self.monitor.finish())
        self.monitor.skips.report()
        # Once the columns are known the settings are fixed, which the checkpoint has to say.
        if self._is_save_due() or known != (self.monitor.columns is not None):
            self.save()

    def run(self, caught: Sequence[int]) -> None:
        self.recover()
        data, monitor = self.settings["data"], self.monitor
        encoding = ReadOptions.from_settings(data.get("read")).encoding
        with closing(open_source(str(data["path"]), encoding, monitor.place)) as source:
            after = f", after {counted(monitor.steps, 'row')}" if monitor.steps else ""
            note(f"Reading {source.name}{after}. The alerts and the state are kept in {self.folder}.")
            with closing(Curves(self.folder, monitor)) as curves:
                while not (caught or source.ended or self.stdout_closed):
                    self.advance(source)
                    curves.log()
                self.save()
        monitor.skips.report(now=True)


def follow(settings: Settings) -> dict[str, float]:
    """Run one job from checked settings, and return what its metrics.json holds."""
    _check(settings)
    compile_detector(settings["detector"].get("method"))
    opened = open_run if settings["run_dir"] is None else reopen_run
    with _caught_signals() as caught, opened(settings) as folder:
        follower = Follower(settings, folder)
        try:
            follower.run(caught)
        except MemoryError:
            series = f"{len(follower.monitor.watches):,} series"
            del follower
            raise InputError(
                f"Memory ran out at {series}. The saved state is whole; go on with a lower max_series."
            ) from None
        except InputError:
            # A run that could not read its first lines gives the folder back.
            if follower.restored and follower.monitor.columns is None:
                follower.storage.remove()
                (folder / METRICS).unlink(missing_ok=True)
            raise
    monitor = follower.monitor
    totals = f"{counted(monitor.steps, 'row')} and {counted(monitor.alerts.total(), 'alert')} so far"
    summary = f"{totals}; the same command with run_dir={folder} goes on."
    if caught:
        stop = _stop(caught[0])
        stop.add_note(summary)
        raise stop
    if follower.stdout_closed:
        raise InputError(f"Standard output was closed. {summary}")
    note(f"The input has ended. {summary}")
    return counts(monitor)
