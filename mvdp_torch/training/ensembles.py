"""Fitting an ensemble: each member in turn, and then the refinement."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from mvdp_torch.errors import InputError
from mvdp_torch.models.ensemble import Ensemble
from mvdp_torch.training.refinement import MAX_ROWS, refine
from mvdp_torch.training.source import RowSource, seeded

# Takes a member, its seed, its resume file and its first step in the logs, and returns its rows.
FitMember = Callable[[Any, int, str | None, int], RowSource]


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


def _refine(ensemble: Ensemble, source: RowSource, seed: int, trainer: Mapping[str, Any]) -> dict[str, Any]:
    """The leader refines on a sample of all the processes' rows, and the others take its result."""
    start, rows, facts = time.perf_counter(), source.sample(MAX_ROWS), {}
    if source.team.leads:
        # Sorted, so that which rows are held back does not depend on their units.
        order = torch.from_numpy(np.lexsort(torch.cat([rows.x, rows.y], 1).cpu().numpy().T[::-1]))
        rows = rows.take(order)
        facts = refine(ensemble, rows, len(order) < MAX_ROWS, seeded(seed, 0, 2), _reporter(trainer))
    if source.team.size > 1:
        state = {name: value.cpu() for name, value in ensemble.refinement.state_dict().items()}
        facts, state = source.team.broadcast((facts, state))
        ensemble.refinement.replace({name: value.to(rows.x) for name, value in state.items()})
    return {**facts, "seconds": time.perf_counter() - start}


def fit_ensemble(
    ensemble: Ensemble,
    fit_member: FitMember,
    seed: int,
    resume: str | os.PathLike[str] | None,
    trainer: Mapping[str, Any],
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
    outcome = _merged([member.metadata["fit"] for member in ensemble])
    # A sampler's draws are an average already, which a refinement would replace.
    if ensemble.config["refine"] and not member.draws:
        outcome["refinement"] = _refine(ensemble, source, seed, trainer)
    ensemble.metadata["fit"] = outcome
