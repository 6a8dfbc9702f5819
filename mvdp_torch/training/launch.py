"""The Trainer that `fit` makes: quiet, independent of SLURM unless asked, and for one process or several."""

import atexit
import logging
import os
import re
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint, ModelSummary, ProgressBar
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch import distributed

from mvdp_torch.errors import InputError
from mvdp_torch.training.algorithms import check_can_share
from mvdp_torch.training.distributed import DISTRIBUTED_ARGUMENTS, ProcessGroup

QUIET_TRAINER: dict[str, Any] = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 1,
}
SWITCHES = {
    Checkpoint: "enable_checkpointing",
    ProgressBar: "enable_progress_bar",
    ModelSummary: "enable_model_summary",
}


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without Lightning's banners and advice."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric)\b")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def outside_slurm(rank: int = 0) -> Iterator[None]:
    """Lightning takes this process as `rank`, whatever SLURM's variables say.

    It would otherwise wait for the allocation's other tasks, log only in task 0, and load any hpc_ckpt_*.ckpt in the
    working folder. The job name "interactive" is its documented way to opt out.
    """
    lightning: Any = rank_zero_only
    name, rank_before = os.environ.get("SLURM_JOB_NAME"), lightning.rank
    if in_job := "SLURM_NTASKS" in os.environ:
        os.environ["SLURM_JOB_NAME"] = "interactive"
    lightning.rank = rank
    try:
        yield
    finally:
        lightning.rank = rank_before
        if in_job and name is None:
            del os.environ["SLURM_JOB_NAME"]
        elif in_job and name is not None:
            os.environ["SLURM_JOB_NAME"] = name


class JoinedGroup(LightningEnvironment):
    """Processes that are already connected. Lightning sees each as a node with one device."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return distributed.get_rank()

    def teardown(self) -> None:
        """The group outlives a fit."""


class SummedStatistics(DDPStrategy):
    """DDP in processes that are already connected, whose errors reach each other."""

    def __init__(self, group: ProcessGroup) -> None:
        super().__init__(cluster_environment=JoinedGroup())
        self.group = group

    def configure_ddp(self) -> None:
        """The wrapper averages gradients and resends buffers. A schedule that sums statistics itself needs neither."""
        if self.lightning_module is not None and self.lightning_module.automatic_optimization:
            super().configure_ddp()

    def barrier(self, *arguments: Any, **options: Any) -> None:
        self.group.barrier()

    def broadcast(self, obj: Any, src: int = 0) -> Any:
        return self.group.gather(obj)[src]


def _leave_group() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()


def _probe(trainer: Mapping[str, Any], device: torch.device) -> pl.Trainer:
    """A Trainer that shows what Lightning makes of the arguments that place a fit."""
    given = {key: trainer[key] for key in ("accelerator", "plugins", *DISTRIBUTED_ARGUMENTS) if key in trainer}
    with quiet_lightning():
        return pl.Trainer(**{**QUIET_TRAINER, "accelerator": device.type, "devices": 1, **given})


def count_processes(trainer: Mapping[str, Any], device: torch.device) -> int:
    """How many processes the Trainer's arguments ask for; where a launcher has started them, all of its."""
    if not DISTRIBUTED_ARGUMENTS & set(trainer) or all(trainer.get(key, 1) == 1 for key in DISTRIBUTED_ARGUMENTS):
        return 1
    probe = _probe(trainer, device)
    strategy = probe.strategy
    if not isinstance(strategy, DDPStrategy) and probe.world_size == 1:
        return 1
    if type(strategy) is not DDPStrategy or re.search("spawn|fork|notebook", str(trainer.get("strategy"))):
        raise InputError("Several processes need the trainer's strategy to be 'ddp', which runs the script in each.")
    if distributed.is_initialized():
        return distributed.get_world_size()
    return int(os.environ.get("WORLD_SIZE", 1)) if "RANK" in os.environ else probe.world_size


def join_group(trainer: Mapping[str, Any], optimizer: str, device: torch.device) -> ProcessGroup:
    """Connect the processes that the Trainer's arguments ask for, starting them if nothing else has."""
    if count_processes(trainer, device) == 1:
        return ProcessGroup()
    check_can_share(optimizer)
    if not distributed.is_initialized():
        with quiet_lightning():
            probe = _probe(trainer, device)
            _connect(probe.strategy)
    return ProcessGroup(joined=True)


def _connect(strategy: Any) -> None:
    if "RANK" not in os.environ:
        strategy.launcher.launch(strategy.setup_environment)
    elif strategy.parallel_devices[0].type == "cuda":
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
        distributed.init_process_group(strategy.process_group_backend or "nccl")
    else:
        distributed.init_process_group(strategy.process_group_backend or "gloo")
    atexit.register(_leave_group)


def _make_trainer(
    given: Mapping[str, Any], required: list[pl.Callback], group: ProcessGroup, device: torch.device
) -> pl.Trainer:
    """A quiet Trainer on `device`, unless the user's arguments say otherwise."""
    callbacks = given.get("callbacks") or []
    callbacks = list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks]
    switches = {name: True for kind, name in SWITCHES.items() if any(isinstance(one, kind) for one in callbacks)}
    placement = {"accelerator": device.type, "devices": [device.index] if device.type == "cuda" else 1}
    arguments: dict[str, Any] = {**QUIET_TRAINER, **switches, **placement, "max_epochs": -1, **given}
    if group.size > 1:
        # Whatever the backend, `_connect` or the user has chosen this process's GPU.
        on_gpu = _probe({"accelerator": arguments["accelerator"]}, device).strategy.root_device.type == "cuda"
        devices = [torch.cuda.current_device()] if on_gpu else 1
        arguments |= {"strategy": SummedStatistics(group), "devices": devices, "num_nodes": group.size, "plugins": None}
    elif arguments.get("strategy") == "ddp":
        del arguments["strategy"]
    arguments["callbacks"] = required + callbacks
    return pl.Trainer(**arguments)


def run_trainer(
    module: pl.LightningModule,
    data: Any,
    arguments: Mapping[str, Any],
    callbacks: list[pl.Callback],
    group: ProcessGroup,
    device: torch.device,
) -> None:
    """Fit, and let SIGTERM and Ctrl-C end the program as they do without Lightning."""
    interrupt_handler = signal.getsignal(signal.SIGINT)
    with quiet_lightning(), outside_slurm(group.rank):
        unvalidated = {} if data.has_validation else {"limit_val_batches": 0}
        trainer = _make_trainer(unvalidated | dict(arguments), callbacks, group, device)
        try:
            trainer.fit(module, data)
        except SIGTERMException:
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit as stop:
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            # Lightning has turned it into an exit, and set Ctrl-C to be ignored from now on.
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, interrupt_handler)
            raise stop.__context__ from None
