"""A run's folder: choosing it, keeping two runs out of the same one, and writing its files."""

import json
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from mvdp_torch.cli.runs.requeue import job_mark, marked_folder
from mvdp_torch.cli.runs.sweep_jobs import in_sweep, sweep_folder
from mvdp_torch.core.files import atomic_path, locked
from mvdp_torch.errors import InputError

RUNS = Path("lightning_logs")
CONFIG, CHECKPOINT, METRICS, RESUME = "config.yaml", "model.ckpt", "metrics.json", "model.resume"
COLUMNS, OUTLIERS, SUMMARY, REPORT = "columns.csv", "outliers.csv", "summary.csv", "report.html"
# Locked for as long as the run's process lives.
RUNNING = ".running"
EVENTS = "events.out.tfevents.*"
RUN_FILES = (CHECKPOINT, METRICS, RESUME, CONFIG, "multirun.yaml", "optimization_results.yaml", "figures", EVENTS)


def as_path(setting: Any) -> Path:
    """A setting as a path. In a YAML file, a folder called 2020 is a number."""
    return Path(str(setting)).expanduser()


def checkpoint_path(setting: Any) -> Path:
    """The checkpoint that a setting names, either directly or by its run's folder."""
    path = as_path(setting)
    return path / CHECKPOINT if path.is_dir() else path


def _new_folder() -> Path:
    RUNS.mkdir(exist_ok=True)
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    for attempt in count():
        folder = RUNS / (f"{stamp}_{attempt}" if attempt else stamp)
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def _unused_folder(run_dir: Any, files: Sequence[str] = ()) -> Path:
    if run_dir is None:
        return _new_folder()
    folder = as_path(run_dir)
    if folder.is_file():
        raise InputError(f"run_dir {folder} is a file; name a folder.")
    if taken := [path.name for pattern in (*RUN_FILES, *files) for path in folder.glob(pattern)]:
        other = "go on with resume=true" if (folder / RESUME).exists() else "remove that run"
        raise InputError(f"{folder} already holds a run's {taken[0]}; choose another run_dir, or {other}.")
    return folder


def requeued_folder(mark: str | None, run_dir: Any) -> Path | None:
    """The folder that this SLURM job began before it was requeued, if it did."""
    return marked_folder(mark, RUNS.glob("*") if run_dir is None else [as_path(run_dir)])


def register_sweep_dir(resumable: bool = False) -> None:
    """Define ${sweep_dir:RUN_DIR}, which checks the folder once, before Hydra writes multirun.yaml into it."""
    # A launcher pickles this with the resolver, so its processes agree on the folder.
    claimed: dict[Any, str] = {}

    def resolve(run_dir: Any, *, _root_: DictConfig) -> str:
        if run_dir not in claimed:
            hydra = _root_.hydra
            # Other sweepers would not choose the same jobs again.
            repeats = resumable and hydra.sweeper._target_.endswith(".BasicSweeper")
            mark = job_mark([hydra.job.config_name, *hydra.overrides.task]) if repeats else None
            folder = requeued_folder(mark, run_dir) or _unused_folder(run_dir)
            if mark:
                folder.mkdir(parents=True, exist_ok=True)
                (folder / mark).touch()
            claimed[run_dir] = str(folder)
        return claimed[run_dir]

    OmegaConf.register_new_resolver("sweep_dir", resolve, replace=True)


def sweep_job() -> tuple[Path, str] | None:
    """In a sweep, this job's folder and overrides."""
    if not in_sweep():
        return None
    hydra = HydraConfig.get()
    overrides = [override for override in hydra.overrides.task if not override.startswith("run_dir=")]
    return sweep_folder(hydra) / str(hydra.sweep.subdir), " ".join(overrides)


def print_sweep_job() -> None:
    if job := sweep_job():
        print(f"\nJob {job[0].name}: {job[1]}")


def _write_config(folder: Path, settings: Mapping[str, Any]) -> None:
    with atomic_path(folder / CONFIG) as temporary:
        OmegaConf.save(OmegaConf.create({**settings, "run_dir": str(folder)}), temporary)


@contextmanager
def _running(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(folder / RUNNING))
        except BlockingIOError:
            raise InputError(f"The run in {folder} is still going; wait for it to end, or stop it first.") from None
        yield


@contextmanager
def open_run(settings: Mapping[str, Any], files: Sequence[str] = (), mark: str | None = None) -> Iterator[Path]:
    """Claim a folder and write the config to it. A run whose settings are refused gives the folder back.

    `files` are what the run will write besides the usual ones, and `mark` is from `job_mark`.
    """
    job = sweep_job()
    folder = _unused_folder(job[0] if job else settings["run_dir"], files)
    folder.mkdir(parents=True, exist_ok=True)
    # Exclusive creation settles a race between two runs.
    (folder / CONFIG).touch(exist_ok=False)
    marks = [folder / mark] if mark else []
    try:
        for path in marks:
            path.touch()
        with _running(folder):
            _write_config(folder, settings)
            yield folder
    except InputError:
        # Only a refused setting: the curves of a fit that broke down or was interrupted are worth keeping.
        if not (folder / CHECKPOINT).exists() and not (folder / RESUME).exists():
            for path in [folder / CONFIG, *marks, *folder.glob(EVENTS), *folder.glob(COLUMNS)]:
                path.unlink()
            if settings["run_dir"] is None:
                with suppress(OSError):
                    folder.rmdir()
        raise


@contextmanager
def reopen_run(settings: Mapping[str, Any]) -> Iterator[Path]:
    """`open_run` for a folder that may hold the run already. If the settings are refused, it is left as it was."""
    folder = as_path(settings["run_dir"])
    if not (folder / CONFIG).is_file():
        with open_run(settings) as folder:
            yield folder
        return
    with _running(folder):
        if not (folder / RESUME).exists() and any((folder / name).exists() for name in (CHECKPOINT, METRICS)):
            raise InputError(f"{folder} holds a finished run with no {RESUME}; choose another run_dir.")
        config, events = (folder / CONFIG).read_bytes(), set(folder.glob(EVENTS))
        _write_config(folder, settings)
        try:
            yield folder
        except InputError:
            with atomic_path(folder / CONFIG) as temporary:
                temporary.write_bytes(config)
            for path in set(folder.glob(EVENTS)) - events:
                path.unlink()
            raise


def write_metrics(folder: Path, metrics: Mapping[str, float]) -> None:
    """Write metrics.json. JSON has no NaN, so a metric that is undefined on these rows is null."""
    contents = {name: value if math.isfinite(value) else None for name, value in metrics.items()}
    with atomic_path(folder / METRICS) as temporary:
        temporary.write_text(json.dumps(contents, indent=2) + "\n", encoding="utf-8")
