"""A training row's way through the parts: to the latent scale, to the backbone, and held back to the head."""

from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows, split_censored
from mvdp_torch.models.table.head.base import HeldBack
from mvdp_torch.models.table.likelihood import Observed
from mvdp_torch.models.table.parts import Parts
from mvdp_torch.models.table.regression import Coefficients, Design, row_precision

BLOCK_ROWS = 8192


class Latent(NamedTuple):
    """Checked rows without their gross errors, on the scales that the backbone takes."""

    x: Tensor
    targets: Tensor  # as the head takes them
    observed: Observed
    half_widths: Tensor  # (n, o), of the intervals that real targets stand for; otherwise (n, 0)
    weight: Tensor  # (n,)
    log_jacobian: Tensor


def usable(model: Parts, rows: Rows) -> Rows:
    """Checked training `rows`, without their gross errors, and with no weight where the time is a stray."""
    rows, strays = model.screen.clean(rows), model.backbone.roles.strays(rows.x)
    return rows._replace(weight=rows.weight_or_ones * ~strays) if strays.any() else rows


def to_latent(model: Parts, rows: Rows) -> Latent:
    """Warp and standardise `rows`, which are already `usable`."""
    (y, censored), x = split_censored(rows.y, model.out_features), model.compression(rows.x)
    weight = rows.weight_or_ones
    if (exposure := model.backbone.roles.exposure(x)) is not None:
        return Latent(x, y, model.head.observed(y, exposure), 0 * y.nan_to_num(0.0), weight, 0 * weight)
    targets, log_jacobian = model.warp.standardised(y, sides := model.warp.sides(y, censored))
    centres, half_widths = targets.tensor_split([model.out_features], 1)
    return Latent(x, targets, Observed(centres, sides), half_widths, weight, log_jacobian)


class Imputed(NamedTuple):
    """What the E-step makes of n rows. All are (n, o)."""

    values: Tensor  # the normal observations that stand in for censored values and totals
    weight: Tensor
    effect: Tensor  # of the groups and the time, without the row itself
    scale: Tensor  # the group's noise variance over the common one


def working_targets(model: Parts, latent: Latent, mean: Tensor) -> Imputed:
    """The E-step near a `mean` (n, o) that lacks the effects. Those were conditioned on its residuals."""
    weight = latent.weight[:, None].expand_as(mean)
    if not model.linearisation:
        z = latent.observed.values
        return Imputed(z, weight * ~z.isnan(), torch.zeros_like(mean), torch.ones_like(mean))
    effect = model.effects(model.backbone.roles.place(latent.x)) if model.effects else None
    z, precision, _ = model.linearisation.working(latent.observed, mean if effect is None else mean + effect.mean)
    weight = weight * precision
    if effect is None:
        return Imputed(z, weight, torch.zeros_like(mean), torch.ones_like(mean))
    return Imputed(z, weight, effect.left_out(z - mean, weight).mean, effect.scale)


def regression_mean(model: Parts, latent: Latent) -> Tensor:
    """The mean (n, o) at which the E-step is taken while the networks train."""
    if not model.linearisation:
        return torch.zeros_like(latent.observed.values)
    return model.backbone.expand(latent.x, whole=True) @ model.linearisation.loc


def backbone_rows(model: Parts, rows: Rows) -> Rows:
    """Checked rows as the backbone takes them: the working targets less the effects, with one weight a row."""
    latent = to_latent(model, usable(model, rows))
    z, weight, effect, scale = working_targets(model, latent, regression_mean(model, latent))
    row_id = model.backbone.row_ids(latent.x, latent.observed.values)
    return Rows(
        latent.x, torch.cat([z - effect, latent.half_widths, row_id[:, None]], 1), row_precision(weight / scale, z)
    )


def held_back_mean(model: Parts, latent: Latent) -> Tensor:
    return model.backbone.held_back(latent.x, model.backbone.row_ids(latent.x, latent.observed.values)).mean


@torch.no_grad()
def held_back(model: Parts, rows: Rows) -> HeldBack:
    """Checked training `rows` with their out-of-fold summaries, from which the head learns."""
    latent, backbone = to_latent(model, usable(model, rows)), model.backbone
    summary = backbone.held_back(latent.x, row_id := backbone.row_ids(latent.x, latent.observed.values))
    if model.effects:
        place, (z, weight, *_) = backbone.roles.place(latent.x), working_targets(model, latent, summary.mean)
        if not backbone.is_real:
            # The probit must also learn to predict for unseen groups, so half the rows have their group hidden.
            hidden = row_id // backbone.folds.count % 2 > 0
            place = place._replace(keys=place.keys.masked_fill(hidden[:, None], torch.nan))
        effect = model.effects(place).left_out(z - summary.mean, weight)
        summary = summary._replace(effect=effect.with_left_out_scale(z - summary.mean, weight))
    summary = summary._replace(exposure=backbone.roles.exposure(latent.x))
    weight = latent.weight / backbone.folds.copies
    return HeldBack(summary, latent.targets, weight, row_id, latent.log_jacobian, latent.observed.sides)


def regression_elbo(model: Parts, rows: Rows, num_rows: float) -> Tensor:
    """The bound of the regression and the effects, given the networks, for `rows` that stand for `num_rows`."""
    backbone, posterior, parts = model.backbone, Coefficients(model.backbone, model.linearisation), []
    for start in range(0, len(rows.x), BLOCK_ROWS):
        latent = to_latent(model, usable(model, rows.take(slice(start, start + BLOCK_ROWS))))
        offset = backbone.networks_mean(latent.x)
        effect = model.effects(backbone.roles.place(latent.x)) if model.effects else None
        offset = offset if effect is None else offset + effect.mean
        weight = (latent.weight / backbone.folds.copies / (1 if effect is None else effect.scale.mean(1))).double()
        design = Design(backbone.expand(latent.x).double(), latent.observed, offset.double(), weight)
        parts.append(posterior.log_likelihood(posterior.statistics(design)))
        if effect is not None:
            parts.append(
                -(
                    posterior.working(design, posterior.mean(design).detach())[1]
                    @ (effect.ratio * effect.scale).double()
                ).sum()
                / 2
            )
    kl = posterior.kl() + model.effects.kl() if model.effects else posterior.kl()
    return torch.stack(parts).sum() * (num_rows / rows.count) - kl


def in_user_units(model: Parts, x: Tensor, mean: Tensor) -> Tensor:
    """The targets (n, o) that the latent `mean` (n, o) of the rows x (n, d) stands for."""
    if (exposure := model.backbone.roles.exposure(x)) is None:
        return model.warp.median(mean)
    return model.head.mean * (exposure / model.head.exposure)[:, None] * (mean * model.head.scale).exp()
