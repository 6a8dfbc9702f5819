"""A training row's way through the parts: to the latent scale, to the backbone, and held back to the head."""

from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows, split_censored
from mvdp_torch.models.table.effects import Observed
from mvdp_torch.models.table.head.base import HeldBack
from mvdp_torch.models.table.parts import Parts


class Latent(NamedTuple):
    """Checked rows without their gross errors, on the scales that the backbone takes."""

    x: Tensor
    targets: Tensor  # as the head takes them
    observed: Observed
    half_widths: Tensor  # (n, o), of the intervals that real targets stand for; otherwise (n, 0)
    weight: Tensor  # (n,)
    log_jacobian: Tensor


def to_latent(model: Parts, rows: Rows) -> Latent:
    """Warp and standardise `rows`, from which the screen has already removed the gross errors."""
    (y, censored), x = split_censored(rows.y, model.out_features), model.compression(rows.x)
    weight = rows.weight_or_ones
    if (exposure := model.backbone.roles.exposure(x)) is not None:
        return Latent(x, y, model.head.observed(y, exposure), 0 * y.nan_to_num(0.0), weight, 0 * weight)
    targets, log_jacobian = model.warp.standardised(y, sides := model.warp.sides(y, censored))
    centres, half_widths = targets.tensor_split([model.out_features], 1)
    return Latent(x, targets, Observed(centres, sides), half_widths, weight, log_jacobian)


def working_targets(model: Parts, latent: Latent) -> tuple[Tensor, Tensor, Tensor]:
    """The working targets and their weights, and each row's leave-one-out effect under the pilot; all (n, o).

    A working target is the normal observation that stands in for a censored value or a total.
    """
    weight = latent.weight[:, None].expand_as(latent.observed.values)
    if not model.pilot:
        return latent.observed.values, weight, 0 * weight
    pilot, roles = model.pilot, model.backbone.roles
    mean = pilot(roles.inputs(latent.x, with_time=False))
    effect = pilot.effects(roles.place(latent.x)) if pilot.effects else None
    z, precision, _ = pilot.working(latent.observed, mean if effect is None else mean + effect.mean)
    weight = weight * precision
    return z, weight, 0 * weight if effect is None else effect.left_out(z - mean, weight).mean


def _backbone_rows(latent: Latent, z: Tensor, weight: Tensor, effect: Tensor) -> Rows:
    """The working targets `z` less the `effect`, with one weight a row: the mean over its known targets."""
    weight = weight.sum(1) / (~z.isnan()).sum(1).clamp_min(1)
    return Rows(latent.x, torch.cat([z - effect, latent.half_widths], 1), weight)


def backbone_rows(model: Parts, rows: Rows) -> Rows:
    """Checked rows as the backbone takes them."""
    latent = to_latent(model, model.screen.clean(rows))
    return _backbone_rows(latent, *working_targets(model, latent))


@torch.no_grad()
def held_back(model: Parts, rows: Rows) -> HeldBack:
    """Checked training `rows` with their out-of-fold summaries, from which the head learns."""
    latent, backbone = to_latent(model, model.screen.clean(rows)), model.backbone
    z, weight, effect = working_targets(model, latent)
    summary, row_id = backbone.held_back(_backbone_rows(latent, z, weight, effect))
    if model.effects:
        place = backbone.roles.place(latent.x)
        if not backbone.is_real:
            # The probit must also learn to predict for unseen groups, so half the rows have their group hidden.
            place = place._replace(
                keys=place.keys.masked_fill((row_id // backbone.folds.count % 2 > 0)[:, None], torch.nan)
            )
        summary = summary._replace(effect=model.effects(place).left_out(z - summary.mean, weight))
    summary = summary._replace(exposure=backbone.roles.exposure(latent.x))
    weight = latent.weight / backbone.folds.copies
    return HeldBack(summary, latent.targets, weight, row_id, latent.log_jacobian, latent.observed.sides)


def residuals(model: Parts, rows: Rows, of_pilot: bool) -> list[Tensor]:
    """The rows' `Place`, what the pilot or the backbone leaves of their targets, and their weights."""
    latent, roles = to_latent(model, model.screen.clean(rows)), model.backbone.roles
    z, weight, effect = working_targets(model, latent)
    if of_pilot:
        mean = model.pilot(roles.inputs(latent.x, with_time=False))
    else:
        mean = model.backbone.held_back(_backbone_rows(latent, z, weight, effect))[0].mean
    return [*roles.place(latent.x), z - mean, weight]
