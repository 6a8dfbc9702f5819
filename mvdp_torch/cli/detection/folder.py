"""The folder of an mvdp-detect run, which the same command may take again if the run did not finish."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mvdp_torch.cli.detection.alert_records import ALERTS
from mvdp_torch.cli.detection.files import FAILED, TABLES
from mvdp_torch.cli.detection.setup import ORDINARY
from mvdp_torch.cli.runs.command import Settings
from mvdp_torch.cli.runs.run_folder import CHECKPOINT, CONFIG, EVENTS, METRICS, RUNNING, as_path, open_run
from mvdp_torch.core.files import locked
from mvdp_torch.errors import InputError

# Holds the run's settings until it has finished.
UNFINISHED = ".unfinished"
FILES = (*TABLES, ALERTS, FAILED, ORDINARY)


def _clear_unfinished(folder: Path, command: str) -> None:
    """Remove the files of an unfinished run of the same `command`. Any other run is left for `open_run` to refuse."""
    with suppress(BlockingIOError, FileNotFoundError, NotADirectoryError):
        if (folder / UNFINISHED).read_text("utf-8") == command:
            with locked(folder / RUNNING):
                for pattern in (*FILES, CHECKPOINT, METRICS, EVENTS, "figures", CONFIG):
                    for path in folder.glob(pattern):
                        shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextmanager
def open_detection(settings: Settings) -> Iterator[Path]:
    """`open_run`, which also says on SIGTERM or Ctrl-C how to go on."""
    command = json.dumps(settings | {"run_dir": None}, default=str)
    if settings["run_dir"] is not None:
        _clear_unfinished(as_path(settings["run_dir"]), command)
    with open_run(settings, FILES) as folder:
        try:
            (folder / UNFINISHED).write_text(command, "utf-8")
            yield folder
        except InputError:
            (folder / UNFINISHED).unlink()
            raise
        except (KeyboardInterrupt, SystemExit) as stop:
            stop.add_note("The same command starts the run again.")
            raise
        (folder / UNFINISHED).unlink()
