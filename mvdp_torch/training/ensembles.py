"""Fitting an ensemble: each member in turn, and then the refinement."""

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from mvdp_torch.core.inputs import Rows
from mvdp_torch.errors import InputError
from mvdp_torch.models.ensemble.model import Ensemble
from mvdp_torch.models.ensemble.recordings import measure_redundancy
from mvdp_torch.models.ensemble.refinement import MAX_ROWS, refine
from mvdp_torch.models.gaussian.dpglm import DPGLM
from mvdp_torch.training.distributed import ProcessGroup
from mvdp_torch.training.source import RowSource, seeded
from mvdp_torch.training.stores import RowStore

# Takes a member, its seed, its resume file and its first step in the logs, and returns its rows.
FitMember = Callable[[Any, int, str | None, int], RowSource]


def choose_redundancy(ensemble: Ensemble, rows: RowStore, optimizer: str, group: ProcessGroup) -> float:
    """The ensemble's own, or the one that the leader measures on its first rows."""
    if (given := ensemble.config["redundancy"]) is not None:
        return given
    # A sampler takes only whole weights.
    if not isinstance(next(iter(ensemble)), DPGLM) or optimizer == "gibbs":
        return 1.0
    return group.broadcast(measure_redundancy(rows.read(0, MAX_ROWS)) if group.is_leader else 1.0)


def _merged(outcomes: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The members' total epochs, mean ELBO and worst diagnostics."""
    merged = {"epochs": sum(one["epochs"] for one in outcomes), "converged": all(one["converged"] for one in outcomes)}
    if "elbo" in outcomes[0]:
        merged["elbo"] = sum(one["elbo"] for one in outcomes) / len(outcomes)
    for kind, worst in (("r_hat", max), ("ess", min)):
        if kind in outcomes[0]:
            merged[kind] = {name: worst(one[kind][name] for one in outcomes) for name in outcomes[0][kind]}
    return merged


def _listed(found: Any) -> list[Any]:
    return list(found) if isinstance(found, list | tuple) else [found]


def _reporter(trainer: Mapping[str, Any]) -> Callable[[int, float], None]:
    """Tells the trainer's loggers, and its callbacks that have `on_refinement_step`, of the held-back loss."""
    loggers, callbacks = _listed(trainer.get("logger")), _listed(trainer.get("callbacks"))

    def report(step: int, loss: float) -> None:
        for logger in loggers:
            if hasattr(logger, "log_metrics"):
                logger.log_metrics({"refinement/held_back_loss": loss}, step=step)
        for callback in callbacks:
            if hasattr(callback, "on_refinement_step"):
                callback.on_refinement_step(step, loss)

    return report


def _tuning_rows(source: RowSource, recording: bool) -> tuple[Rows, bool]:
    """A bounded sample of all the processes' rows, and whether it leaves none out."""
    if recording:
        return source.thinned(math.ceil(source.num_rows / MAX_ROWS)), source.num_rows <= MAX_ROWS
    rows = source.sample(MAX_ROWS)
    # Sorted, so that which rows are held back does not depend on their units.
    order = torch.from_numpy(np.lexsort(torch.cat([rows.x, rows.y], 1).cpu().numpy().T[::-1]))
    return rows.take(order), len(order) < MAX_ROWS


def _refine(
    ensemble: Ensemble, source: RowSource, recording: bool, seed: int, trainer: Mapping[str, Any]
) -> dict[str, Any]:
    """The leader refines, and the others take its result."""
    start, (rows, whole), facts = time.perf_counter(), _tuning_rows(source, recording), {}
    if source.group.is_leader:
        facts = refine(ensemble, rows, whole, recording, seeded(seed, 0, 2), _reporter(trainer))
    if source.group.size > 1:
        state = {name: value.cpu() for name, value in ensemble.refinement.state_dict().items()}
        facts, state = source.group.broadcast((facts, state))
        ensemble.refinement.replace({name: value.to(rows.x) for name, value in state.items()})
    return {**facts, "seconds": time.perf_counter() - start}


def fit_ensemble(
    ensemble: Ensemble,
    fit_member: FitMember,
    seed: int,
    resume: str | os.PathLike[str] | None,
    trainer: Mapping[str, Any],
    redundancy: float,
) -> None:
    """The first member has `seed` and `resume` themselves, so it is the model that a fit of one would give."""
    earlier, epochs = dict(ensemble.refinement), 0
    ensemble.refinement.clear()
    for index, member in enumerate(ensemble):
        path = None if resume is None else os.fspath(resume) + (f".{index}" if index else "")
        try:
            source = fit_member(member, seeded(seed, index, 3).initial_seed() if index else seed, path, epochs)
        except InputError:
            # A refused fit leaves the model as it was.
            ensemble.refinement.update({} if index else earlier)
            raise
        epochs += member.metadata["fit"]["epochs"]
    outcome = _merged([member.metadata["fit"] for member in ensemble]) | {"redundancy": redundancy}
    # A sampler's draws are an average already, which a refinement would replace.
    if ensemble.config["refine"] and not member.draws:
        outcome["refinement"] = _refine(ensemble, source, redundancy > 1, seed, trainer)
    ensemble.metadata["fit"] = outcome
