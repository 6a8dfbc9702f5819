"""Running a procedure under Lightning, from its start or from a resume file."""

import signal
from collections.abc import Mapping
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.utilities.exceptions import SIGTERMException

from mvdp_torch.errors import InputError
from mvdp_torch.training.algorithms import Algorithm
from mvdp_torch.training.launch import make_trainer
from mvdp_torch.training.module import VariationalModule
from mvdp_torch.training.quiet import quiet_lightning
from mvdp_torch.training.resume import ResumeFile


def _start(procedure: Algorithm, seed: int, tolerance: float, warm_start: bool) -> None:
    model, source = procedure.model, procedure.source
    fresh = source.group.broadcast(not (warm_start and model.initialized))
    if fresh:
        source.initialize_model(seed)
    model.draws.replace({})
    source.agree_on_model()
    procedure.start(seed, tolerance, fresh)


def _restore(procedure: Algorithm, seed: int, tolerance: float, saved: dict[str, Any], device: torch.device) -> None:
    try:
        procedure.model.load_state_dict(saved["state_dict"])
        procedure.start(seed, tolerance, fresh=False)
        procedure.model.to(device)
        procedure.load_state(saved["procedure"])
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError("The resume file does not match this model or version; remove it to start afresh.") from error


def _fit(runner: Trainer, procedure: Algorithm, resume: ResumeFile, first_step: int) -> None:
    try:
        runner.fit(VariationalModule(procedure, resume, first_step))
    except SIGTERMException:
        # Lightning holds the signal until a step has ended, and would then exit as if all were well.
        resume.write()
        raise SystemExit(128 + signal.SIGTERM) from None
    resume.write()


def run(
    procedure: Algorithm, resume: ResumeFile, trainer: Mapping[str, Any], max_epochs: int | None, first_step: int
) -> None:
    """Train the procedure's model, and leave it on the device where it was. Logs count from `first_step`."""
    model, device = procedure.model, procedure.model.initialized.device
    seed, tolerance, warm_start = (resume.settings[name] for name in ("seed", "tolerance", "warm_start"))
    # Lightning switches gradients on and leaves them so; this puts the caller's mode back.
    with quiet_lightning(), torch.enable_grad():
        runner = make_trainer(trainer, procedure.source.group, device, max_epochs or procedure.max_epochs)
        if saved := resume.read():
            _restore(procedure, seed, tolerance, saved, runner.strategy.root_device)
        else:
            _start(procedure, seed, tolerance, warm_start)
        epochs: Any = runner.fit_loop.epoch_progress.current
        epochs.ready = epochs.started = epochs.processed = epochs.completed = procedure.epoch
        if not procedure.finished:
            _fit(runner, procedure, resume, first_step)
    model.to(device).zero_grad()
    procedure.source.agree_on_model()
