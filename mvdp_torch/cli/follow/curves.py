"""A followed feed's counts, and its curves in TensorBoard."""

import time
from itertools import islice
from pathlib import Path

from mvdp_torch.cli.detection.files import MAX_FIGURES
from mvdp_torch.cli.follow.monitor import Monitor

LOG_SECONDS = 10.0


def counts(monitor: Monitor) -> dict[str, float]:
    """The numbers of rows, series, alerts and skipped rows since the stream began, as metrics."""
    totals = {"rows": monitor.steps, "series": len(monitor.watches), "alerts": monitor.alerts.total()}
    if monitor.columns is not None and monitor.settings["data"]["independent"]:
        totals["series"] = len(monitor.columns.names)
    totals |= {f"{cause}_rows": count for cause, count in monitor.skips.totals.items()}
    return {f"detect/{name}": count for name, count in totals.items()}


class Curves:
    """Logs the counts at most every `LOG_SECONDS`, and the first few series' most extreme scores since the last log."""

    def __init__(self, folder: Path, monitor: Monitor) -> None:
        # Imported late, since it is slow to load.
        from torch.utils.tensorboard import SummaryWriter

        # The steps that a killed run logged beyond its state are dropped from the curves.
        self.writer, self.monitor = SummaryWriter(str(folder), purge_step=monitor.steps + 1), monitor
        self.logged, self.due = counts(monitor), 0.0

    def log(self, now: bool = False) -> None:
        if not now and time.monotonic() < self.due:
            return
        if (latest := counts(self.monitor)) == self.logged:
            return
        self.logged, self.due = latest, time.monotonic() + LOG_SECONDS
        for tag, value in latest.items():
            self.writer.add_scalar(tag, value, latest["detect/rows"])
        for index, (name, watch) in enumerate(islice(self.monitor.watches.items(), MAX_FIGURES)):
            prefix = "steps" if name is None else f"steps_{index}"
            for tag, value in zip(("outlier_score", "tail_probability"), watch.extremes or (), strict=False):
                self.writer.add_scalar(f"{prefix}/{tag}", value, latest["detect/rows"])
            watch.extremes = None
        self.writer.flush()

    def close(self) -> None:
        self.log(now=True)
        self.writer.close()
