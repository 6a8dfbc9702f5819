"""Making Lightning's Trainer, for one process or for several."""

import atexit
import os
from collections.abc import Mapping
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from torch import distributed

from mvdp_torch.errors import InputError
from mvdp_torch.training.algorithms import ALGORITHMS
from mvdp_torch.training.distributed import DISTRIBUTED_ARGUMENTS, ProcessGroup
from mvdp_torch.training.quiet import QUIET_TRAINER, quiet_lightning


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
    """DDP without the module's wrapper, which would average gradients and resend the buffers at every step."""

    def __init__(self, group: ProcessGroup) -> None:
        super().__init__(cluster_environment=JoinedGroup())
        self.group = group

    def configure_ddp(self) -> None:
        """The source sums the statistics."""

    def barrier(self, *arguments: Any, **options: Any) -> None:
        self.group.barrier()

    def broadcast(self, obj: Any, src: int = 0) -> Any:
        return self.group.gather(obj)[src]


def _leave_group() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()


def _check_can_share(optimizer: str) -> None:
    if not ALGORITHMS[optimizer].shares_rows:
        able = " or ".join(repr(name) for name, procedure in ALGORITHMS.items() if procedure.shares_rows)
        raise InputError(f"Optimizer {optimizer!r} runs in one process; under DDP, use {able}.")


def _probe(trainer: Mapping[str, Any], device: torch.device) -> pl.Trainer:
    """A Trainer that shows what Lightning makes of the arguments that place a fit."""
    given = {key: trainer[key] for key in ("accelerator", "plugins", *DISTRIBUTED_ARGUMENTS) if key in trainer}
    with quiet_lightning():
        return pl.Trainer(**{**QUIET_TRAINER, "accelerator": device.type, "devices": 1, **given})


def count_processes(trainer: Mapping[str, Any], device: torch.device) -> int:
    """How many processes the Trainer's arguments ask for; where a launcher has started them, all of its."""
    if not DISTRIBUTED_ARGUMENTS & set(trainer):
        return 1
    probe = _probe(trainer, device)
    strategy = probe.strategy
    if not isinstance(strategy, DDPStrategy) and probe.world_size == 1:
        return 1
    if type(strategy) is not DDPStrategy or strategy._start_method != "popen":
        raise InputError("Several processes need the trainer's strategy to be 'ddp', which runs the script in each.")
    if distributed.is_initialized():
        return distributed.get_world_size()
    return int(os.environ.get("WORLD_SIZE", 1)) if "RANK" in os.environ else probe.world_size


def join_group(trainer: Mapping[str, Any], optimizer: str, device: torch.device) -> ProcessGroup:
    """Connect the processes that the Trainer's arguments ask for, starting them if nothing else has."""
    if count_processes(trainer, device) == 1:
        return ProcessGroup()
    _check_can_share(optimizer)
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


def make_trainer(trainer: Mapping[str, Any], group: ProcessGroup, device: torch.device, max_epochs: int) -> pl.Trainer:
    """A quiet Trainer on `device`, unless the user's arguments `trainer` say otherwise."""
    placement = {"accelerator": device.type, "devices": [device.index] if device.type == "cuda" else 1}
    arguments: dict[str, Any] = {**QUIET_TRAINER, **placement, "max_epochs": max_epochs, **trainer}
    if group.size > 1:
        devices = [group.device.index] if group.device.type == "cuda" else 1
        arguments |= {"strategy": SummedStatistics(group), "devices": devices, "num_nodes": group.size, "plugins": None}
    elif arguments.get("strategy") == "ddp":
        del arguments["strategy"]
    return pl.Trainer(**arguments)
