"""The resume file: all that a fit needs in order to go on to the same result."""

import math
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mvdp_torch.core.files import remove_leftovers
from mvdp_torch.errors import InputError
from mvdp_torch.models.base import plain
from mvdp_torch.training.algorithms import Algorithm
from mvdp_torch.training.checkpoint import RESUME_FORMAT, read_archive, write_archive

FORMAT_VERSION = 1
MIN_SECONDS = 2.0
# The most of a fit's time that writing may take.
TIME_SHARE = 0.02


def describe_fit(procedure: Algorithm, **settings: Any) -> dict[str, Any]:
    """All that decides a fit's course, apart from its rows. Every process must have the same."""
    model, group = procedure.model, procedure.source.group
    config = {f"model.{name}": value for name, value in model.config.items()}
    kind = {"model": type(model).__name__, "dtype": str(model.x_scaler.loc.dtype), "processes": group.size}
    described = plain(kind | config | settings)
    first, *others = group.gather(described)
    for rank, other in enumerate(others, 1):
        if difference := _difference(first, other):
            raise InputError(f"Processes 0 and {rank} differ in their settings: {difference}.")
    return described


def _difference(first: Mapping[str, Any], second: Mapping[str, Any]) -> str | None:
    names = (name for name in {**first, **second} if first.get(name) != second.get(name))
    return next((f"{name} is {first.get(name)!r}, not {second.get(name)!r}" for name in names), None)


class ResumeFile:
    """Only the leader reads and writes it. Without a `path`, it does nothing."""

    def __init__(self, path: str | os.PathLike[str] | None, procedure: Algorithm, settings: dict[str, Any]) -> None:
        source = procedure.source
        self.procedure, self.settings = procedure, settings
        self.path = Path(path).expanduser() if path is not None and source.group.is_leader else None
        self.data = source.group.gather(source.store.fingerprint if self.path or source.group.size > 1 else "")
        self._due = -math.inf

    def read(self) -> dict[str, Any] | None:
        """What an earlier run of the same fit left, if anything."""
        return self.procedure.source.group.broadcast(self._read(self.path) if self.path else None)

    def _read(self, path: Path) -> dict[str, Any] | None:
        remove_leftovers(path)
        if not path.exists():
            return None
        contents = read_archive(path, RESUME_FORMAT, FORMAT_VERSION)
        if not all(isinstance(contents.get(key), dict) for key in ("settings", "state_dict", "procedure")):
            raise InputError(f"{path} is damaged; remove it to start afresh.")
        if difference := _difference(contents["settings"], self.settings):
            raise InputError(f"{path} is of a fit whose {difference}; use that setting, or start a new run.")
        if contents.get("data") != self.data:
            raise InputError(f"{path} is of a fit to other data; give the same rows in order, or start a new run.")
        return contents

    def write(self) -> None:
        if self.path is None:
            return
        start = time.monotonic()
        state = {"state_dict": self.procedure.model.state_dict(), "procedure": self.procedure.state()}
        write_archive(self.path, RESUME_FORMAT, FORMAT_VERSION, {"settings": self.settings, "data": self.data, **state})
        end = time.monotonic()
        self._due = end + max(MIN_SECONDS, (end - start) / TIME_SHARE)

    def write_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.write()
