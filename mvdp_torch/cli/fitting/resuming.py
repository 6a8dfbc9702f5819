"""`resume=true` and requeued jobs: the settings with which a run goes on."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from mvdp_torch.cli.runs.command import Settings
from mvdp_torch.cli.runs.overrides import typed_keys
from mvdp_torch.cli.runs.run_folder import CONFIG, RESUME, as_path, requeued_folder, sweep_job
from mvdp_torch.errors import InputError


def _with_typed(saved: Any, settings: Settings) -> Any:
    """The `saved` config, with the settings that this command line names. A config file of its own replaces it."""
    if (typed := typed_keys()) is None:
        return settings
    given = OmegaConf.create(settings)
    for key in typed:
        OmegaConf.update(saved, key, OmegaConf.select(given, key), merge=False)
    return OmegaConf.to_container(saved)


@contextmanager
def advising_resume(folder: Path) -> Iterator[None]:
    """Add to a Ctrl-C or a SIGTERM what was saved, and how to go on."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit) as stop:
        command = f"mvdp-train resume=true run_dir={shlex.quote(str(folder))}"
        saved = f"The fit is saved in {folder / RESUME}; go on with: {command}"
        stop.add_note(saved if (folder / RESUME).exists() else f"No step had ended; start again with: {command}")
        raise


def resumed_settings(settings: Settings, mark: str | None) -> tuple[Settings, bool]:
    """The settings to run with, and whether to resume. `mark` is from `job_mark`."""
    resume = str(settings.get("resume") or False).lower()
    if resume not in ("true", "false"):
        raise InputError(f"resume must be true or false, not {settings['resume']!r}; run_dir names the run.")
    if resume == "false":
        folder = requeued_folder(mark, job[0] if (job := sweep_job()) else settings["run_dir"])
        return (settings, False) if folder is None else (settings | {"run_dir": str(folder)}, True)
    if sweep_job():
        raise InputError("A sweep resumes a job at a time; drop --multirun, and give the job's folder as run_dir.")
    if settings["run_dir"] is None:
        raise InputError("resume=true needs the run's folder; add run_dir=...")
    config = as_path(settings["run_dir"]) / CONFIG
    if config.is_file() and "trainer" in (saved := OmegaConf.load(config)):
        settings = _with_typed(saved, settings) | {"run_dir": settings["run_dir"]}
    if settings.get("prior_check") or settings.get("comparison"):
        raise InputError("A prior check or a comparison cannot be resumed; run it again in a new run_dir.")
    return settings | {"resume": False}, True
