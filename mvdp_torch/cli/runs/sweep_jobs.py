"""How each job of a sweep ended. A launcher may run jobs on other machines, so each writes a small file."""

import json
import sys
import uuid
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from mvdp_torch.core.files import atomic_path

RECORDS = ".jobs"
INPUT_KEYS = ("path", "test_path", "checkpoint", "input", "resume", "annotations")
# The errors of the command's jobs. Hydra builds the callbacks itself and returns nothing from a sweep, so they go here.
FAILURES: ContextVar[list[str]] = ContextVar("failures")


class JobRecord(NamedTuple):
    number: int
    folder: str
    overrides: list[str]
    error: str | None


def status_overrides() -> list[str]:
    """The overrides that add `SweepStatus` to any config."""
    key = "++hydra.callbacks.status"
    return [f"{key}._target_={__name__}.SweepStatus", f"{key}.sweep='{uuid.uuid4().hex[:8]}'"]


def in_sweep() -> bool:
    return HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN


def _from_launch(path: Any, hydra: Any) -> Path:
    """A relative `path` as it was meant where the command was typed. Under hydra.job.chdir, a job runs elsewhere."""
    launch = Path(hydra.runtime.cwd)
    return Path(path) if Path.cwd() == launch else launch / Path(path).expanduser()


def sweep_folder(hydra: Any) -> Path:
    return _from_launch(hydra.sweep.dir, hydra)


def with_launch_paths(settings: dict[str, Any]) -> dict[str, Any]:
    """The `settings`, with the files to read still found after Hydra has changed the working folder."""
    hydra, data = HydraConfig.get(), settings.get("data")
    if not hydra.job.chdir:
        return settings
    for group in (settings, data if isinstance(data, dict) else {}):
        for key in INPUT_KEYS:
            if isinstance(path := group.get(key), str) and not Path(path).exists():
                moved = _from_launch(path, hydra)
                group[key] = str(moved) if Path(str(moved).replace("{rank}", "0")).exists() else path
    return settings


def _records(hydra: Any) -> Path:
    """A folder for each sweep, since `hydra.sweep.dir` may name one that another has used."""
    return sweep_folder(hydra) / RECORDS / hydra.callbacks.status.sweep


def record_job(error: str | None) -> None:
    """Note that this job of a sweep has ended."""
    hydra = HydraConfig.get()
    record = JobRecord(hydra.job.num, hydra.runtime.output_dir, list(hydra.overrides.task), error)
    with atomic_path(_records(hydra) / f"{record.number}.json") as temporary:
        temporary.write_text(json.dumps(record), encoding="utf-8")


def job_records(config: DictConfig) -> list[JobRecord]:
    paths = _records(config.hydra).glob("[0-9]*.json")
    return sorted(JobRecord(*json.loads(path.read_text("utf-8"))) for path in paths)


class SweepStatus(Callback):
    """Tells the command which jobs failed."""

    def __init__(self, sweep: str) -> None:
        self.sweep = sweep

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        for record in job_records(config):
            if record.error is not None:
                FAILURES.get([]).append(record.error)
                # submitit keeps what a job prints in a log file.
                if "submitit" in config.hydra.launcher._target_:
                    print(f"error: Job {record.number}: {record.error}", file=sys.stderr)
