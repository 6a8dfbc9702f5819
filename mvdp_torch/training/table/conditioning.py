"""Fitting the parts of a `TableModel` that learn from the backbone's errors: the effects, and the head's start."""

import copy
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any

import torch

from mvdp_torch.core.inputs import Rows
from mvdp_torch.models.table.model import TableModel
from mvdp_torch.models.table.roles import Place
from mvdp_torch.models.table.rows import held_back, residuals

# The effects take in this many blocks of rows at once.
BLOCKS_AT_ONCE = 25


@torch.no_grad()
def condition_effects(
    model: TableModel, blocks: Iterable[Rows], gather: Callable[[Any], Sequence[Any]], of_pilot: bool
) -> None:
    """Condition the effects on the residuals of all the rows: the pilot's residuals, or else the backbone's.

    `gather` collects the other processes' residuals.
    """
    if not model.effects or (of_pilot and not model.pilot):
        return
    effects, blocks, is_first = copy.deepcopy(model.pilot.effects or model.effects), iter(blocks), True
    while True:
        pending = [
            residuals(model, rows.to(model.initialized.device), of_pilot) for rows in islice(blocks, BLOCKS_AT_ONCE)
        ]
        if not (parts := [part for each in gather(pending) for part in each]):
            break
        *fields, errors, weight = (
            torch.cat([one.to(effects.noise) for one in each]) for each in zip(*parts, strict=True)
        )
        place = Place._make(fields)._replace(time=fields[1].double())
        if not is_first:
            effects.absorb(place, errors, weight)
            continue
        if not model.pilot:
            effects.learn(place, errors, weight)
        effects.renew(place, errors, weight, noise_too=not of_pilot)
        is_first = False
    if of_pilot:
        model.pilot.effects.load_state_dict(effects.state_dict())
    model.effects.load_state_dict(effects.state_dict())


def start_head(model: TableModel, rows: Rows, num_rows: float, final: bool) -> float:
    """Fit the head to checked `rows` that stand for `num_rows`, and return its ELBO a row."""
    held = held_back(model, rows)
    if model.task == "regression":
        ranks = torch.arange(len(rows.x), device=rows.x.device) / num_rows
        model.sample.add(model.screen.clean(rows), held.summary, ranks, afresh=True)
    return model.head.start(held, float(held.weight.sum()) * num_rows / rows.count, final) / num_rows
