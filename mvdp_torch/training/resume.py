"""The resume file: all that a fit needs in order to go on to the same result."""

import math
import os
import signal
import threading
import time
import warnings
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.utilities.exceptions import SIGTERMException

from mvdp_torch.core.files import remove_leftovers
from mvdp_torch.errors import FitWarning, InputError
from mvdp_torch.legacy.format_3 import had_pilot, upgraded_fit
from mvdp_torch.training.checkpoint import EARLIER_BLEND, RESUME_FORMAT, read_archive, write_archive
from mvdp_torch.training.settings import first_difference

FORMAT_VERSION = 4
MIN_SECONDS = 2.0
# The most of a fit's time that writing may take.
TIME_SHARE = 0.02


def _from_format_1(path: Path, contents: dict[str, Any], model: Any) -> dict[str, Any]:
    """Format 1 had a file for each member that had begun: `path`, then `path`.1 and so on."""
    files, state = [contents], contents["state_dict"]
    if model.variational_members() != [model]:
        while (other := Path(f"{path}.{len(files)}")).exists():
            files.append(read_archive(other, RESUME_FORMAT, 1))
        state = model.state_dict()
        for index, file in enumerate(files):
            state = {name: value for name, value in state.items() if not name.startswith(f"members.{index}.")}
            state |= {f"members.{index}.{name}": value for name, value in file["state_dict"].items()}
    members = [file["procedure"] for file in files]
    epoch = max(member["epoch"] for member in members)
    return contents | {"state_dict": state, "members": members, "epoch": epoch, "progress": {}, "refined": None}


class ResumeFile(pl.Callback):
    """Keeps a fit's state in one file, and has the fit go on from it. Only the first process reads and writes it.

    Unlike a `ModelCheckpoint`, it writes between any two steps, as seldom as keeps the cost low, and on SIGTERM and
    Ctrl-C; and it refuses the file of another fit.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self._due = Path(path).expanduser(), -math.inf
        self._interrupted, self._handler = False, None

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        schedule = pl_module.attached_schedule()
        self._data = schedule.fingerprints()
        if saved := schedule.group.broadcast(self._read(pl_module) if trainer.is_global_zero else None):
            pl_module.resume_from(saved)
        if threading.current_thread() is threading.main_thread():
            self._handler = signal.signal(signal.SIGINT, self._defer_interrupt)  # type: ignore[assignment]

    def _defer_interrupt(self, *_: Any) -> None:
        """Halfway through a step there is no state to save, so the first Ctrl-C waits for its end."""
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True

    def _read(self, module: Any) -> dict[str, Any] | None:
        path = self.path
        remove_leftovers(path)
        if not path.exists():
            return None
        contents = read_archive(path, RESUME_FORMAT, FORMAT_VERSION)
        if contents["format_version"] < module.schedule.earliest_format or had_pilot(contents.get("state_dict", {})):
            warnings.warn(EARLIER_BLEND, FitWarning, stacklevel=2)
            return None
        try:
            if contents["format_version"] == 3:
                contents = upgraded_fit(contents, module.model, module.schedule.description())
            if difference := first_difference(contents["settings"], module.schedule.description()):
                raise InputError(f"{path} is of a fit whose {difference}; use that setting, or start a new run.")
            if contents["data"] != self._data:
                raise InputError(f"{path} is of a fit to other data; give the same rows in order, or start a new run.")
            return _from_format_1(path, contents, module.model) if contents["format_version"] == 1 else contents
        except (AttributeError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged; remove it to start afresh.") from error

    def _write(self, trainer: pl.Trainer, module: Any) -> None:
        if not trainer.is_global_zero or module.completed or not module.schedule.started:
            return
        start = time.monotonic()
        contents = {"state_dict": module.model.state_dict(), **module.fit_state(self._data)}
        write_archive(self.path, RESUME_FORMAT, FORMAT_VERSION, contents)
        end = time.monotonic()
        self._due = end + max(MIN_SECONDS, (end - start) / TIME_SHARE)

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, *_: Any) -> None:
        # A stage's end is always written, since the next goes on from there.
        if pl_module.schedule.between_stages or self._interrupted or time.monotonic() >= self._due:
            self._write(trainer, pl_module)
        if self._interrupted:
            raise KeyboardInterrupt

    def on_train_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self._restore_handler()
        self._write(trainer, pl_module)

    def on_exception(self, trainer: pl.Trainer, pl_module: Any, exception: BaseException) -> None:
        self._restore_handler()
        # Lightning holds SIGTERM until a step has ended.
        if isinstance(exception, SIGTERMException):
            self._write(trainer, pl_module)

    def _restore_handler(self) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)
        self._handler = None
