"""Fitting the parts of a `TableModel` that learn from the backbone's errors: the effects, and the head's start."""

import copy
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows
from mvdp_torch.models.table.effects import Place
from mvdp_torch.models.table.model import TableModel
from mvdp_torch.models.table.rows import held_back, held_back_mean, regression_mean, to_latent, usable, working_targets

# The effects take in this many blocks of rows at once.
BLOCKS_AT_ONCE = 25


@torch.no_grad()
def condition_effects(
    model: TableModel, blocks: Iterable[Rows], gather: Callable[[Any], Sequence[Any]], final: bool
) -> None:
    """Condition the effects on all the rows' residuals: the regression's, or if `final` the backbone's held-back ones.

    `gather` collects the other processes' residuals.
    """
    is_real = model.backbone.is_real
    if not model.effects or not (is_real or final):
        return

    def residuals(rows: Rows) -> list[Tensor]:
        latent = to_latent(model, usable(model, rows.to(model.initialized.device)))
        mean = (held_back_mean if final else regression_mean)(model, latent)
        z, weight, *_ = working_targets(model, latent, mean)
        return [*model.backbone.roles.place(latent.x), z - mean, weight]

    effects, blocks, is_first = copy.deepcopy(model.effects), iter(blocks), True
    while parts := [part for each in gather(list(map(residuals, islice(blocks, BLOCKS_AT_ONCE)))) for part in each]:
        *fields, errors, weight = (
            torch.cat([one.to(effects.noise.device) for one in each]) for each in zip(*parts, strict=True)
        )
        place = Place._make(fields)
        if not is_first:
            effects.absorb(place, errors, weight)
            continue
        if not is_real:
            effects.learn(place, model.backbone.roles.slopes.blocks, errors, weight)
        effects.renew(place, errors, weight, noise_too=final, scales_too=any(one.has_scales for one in effects))
        is_first = False
    model.effects.load_state_dict(effects.state_dict())


@torch.no_grad()
def fit_group_levels(model: TableModel, rows: Rows) -> None:
    """Learn from checked `rows` how their groups' levels go with their columns."""
    if not model.backbone.is_real or not model.roles.groups:
        return
    x, roles, levels = model.compression(usable(model, rows).with_weight().x), model.backbone.roles, model.group_levels
    place = roles.place(x)
    place = place._replace(features=0 * place.features)
    effects = model.effects(place).mean - model.effects(place._replace(keys=place.keys * torch.nan)).mean
    levels.fit(model.backbone.without_monotone(roles.inputs(x, with_time=False)), effects.double(), place.keys)


def start_head(model: TableModel, rows: Rows, num_rows: float, final: bool) -> float:
    """Fit the head to checked `rows` that stand for `num_rows`, and return its ELBO a row."""
    held = held_back(model, rows)
    ranks = torch.arange(len(rows.x), device=rows.x.device) / num_rows
    model.sample.add(usable(model, rows), held.summary, ranks, afresh=True)
    return model.head.start(held, float(held.weight.sum()) * num_rows / rows.count, final) / num_rows
