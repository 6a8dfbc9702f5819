"""Joining the networks' and the members' predictives, with a share and a calibration that held-back rows decide."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.models.blend.experts import DENSITY_WEIGHT, DF, MIN_VARIANCE, Mixture, squared_errors

# Held-back rows score one network, and the average of all errs less. So its experts are narrowed, and each network's
# mean is drawn towards the average.
NARROWING, NETWORK_SPREAD = 0.95, 0.5
# The calibration starts as if this many rows had found nothing to change.
PRIOR_ROWS = 1.0
ITERATIONS = 15
# A member's expert that never saw a column vary is all but flat along it, which on a log scale would ruin the mean.
MAX_INFLATION = 9.0


class Calibration(NamedTuple):
    """Unconstrained numbers, all 0 at the start."""

    share: Tensor  # the logit of the members' share
    spread: Tensor  # the logit of how much of its distance from the blended mean each part keeps
    members_scale: Tensor
    df: Tensor
    contrast: Tensor  # the logit of half the factor on the experts' log scales
    scale: Tensor  # (o,)

    @classmethod
    def of(cls, values: Tensor) -> "Calibration":
        return cls._make([*values[:5], values[5:]])


class HeldBack(NamedTuple):
    """Rows, and what one network and one member that never saw them say. All but `weight` (n,) are standardised."""

    mixture: Mixture
    noise: Tensor
    members: StudentTMixture
    centres: Tensor
    values: Tensor
    weight: Tensor


def network_predictive(
    mixture: Mixture, noise: Tensor, calibration: Calibration, novelty: Tensor | None = None
) -> StudentTMixture:
    """The networks' average in standardised units, from their errors' Cholesky factors (M, o, o)."""
    size, mean = len(noise), mixture.mean
    centres = torch.lerp(mean.mean(0), mean, NETWORK_SPREAD)[:, None] + noise[:, None] @ mixture.offsets
    scales = (mixture.log_scales * (2 * calibration.contrast.sigmoid())).exp().permute(3, 0, 1, 2)
    factors = noise * (calibration.scale.exp() * (NARROWING if size > 1 else 1))[:, None]
    tril = (factors[:, None] * scales[..., None, :]).flatten(1, 2)
    inflation = 1.0 if novelty is None else 1 + novelty[:, None] / tril.square().sum(3).mean(2)
    return StudentTMixture(
        mixture.log_weights.flatten(0, 1).T - math.log(size),
        3 + (DF - 3) * calibration.df.exp(),
        centres.flatten(0, 1).permute(2, 0, 1),
        tril,
        inflation,
        validate_args=False,
    )


def rescaled(
    part: StudentTMixture, shift: Tensor, factor: Tensor, noise_factor: Tensor | float = 1.0
) -> StudentTMixture:
    """The distribution of `shift` + `factor` (o,) times the part, with its noise alone widened by `noise_factor`."""
    tril = part.scale_tril * (factor * noise_factor)[:, None]
    return StudentTMixture(part.logits, part.df, torch.addcmul(shift, part.loc, factor), tril, part.inflation, False)


def drawn_together(
    networks: StudentTMixture, members: StudentTMixture, calibration: Calibration
) -> tuple[list[StudentTMixture], list[Tensor], Tensor]:
    """The two parts, moved towards their blended mean; their log shares; and that mean (n, o)."""
    own, share = networks.mean, calibration.share.sigmoid()
    gap, ones = members.mean - own, torch.ones_like(calibration.scale)
    members = StudentTMixture(
        members.logits, members.df, members.loc, members.scale_tril, members.inflation.clamp_max(MAX_INFLATION), False
    )
    pull = gap[:, None] * (-calibration.spread).sigmoid()
    parts = [
        rescaled(networks, share * pull, ones),
        rescaled(members, (share - 1) * pull, ones, calibration.members_scale.exp()),
    ]
    return parts, [logsigmoid(-calibration.share), logsigmoid(calibration.share)], own + share * gap


def scores(values: Tensor, groups: Sequence[HeldBack], alone: bool) -> tuple[Tensor, Tensor]:
    """The mean squared errors (o,) and the mean log density, of the blend or of the networks `alone`."""
    calibration, squares, density = Calibration.of(values), values.new_zeros(()), values.new_zeros(())
    for group in groups:
        networks = network_predictive(group.mixture, group.noise, calibration)
        if alone:
            mean, log_prob = networks.mean, networks.log_prob(group.values)
        else:
            parts, shares, mean = drawn_together(networks, group.members, calibration)
            log_prob = torch.logaddexp(*(p.log_prob(group.values) + s for p, s in zip(parts, shares, strict=True)))
        squares = squares + group.weight @ squared_errors(group.centres - mean)
        density = density + group.weight @ log_prob
    total = sum(group.weight.sum() for group in groups)
    return squares / total + MIN_VARIANCE, density / total


def calibrate(groups: Sequence[HeldBack], start: Tensor, alone: bool) -> tuple[Tensor, float]:
    """The calibration of least loss on the held-back rows, and that loss."""

    def loss(values: Tensor) -> Tensor:
        squares, density = scores(values, groups, alone)
        return squares.log().mean() / 2 - DENSITY_WEIGHT / len(squares) * density

    return minimise(loss, start, sum(len(group.weight) for group in groups))


def minimise(loss: Callable[[Tensor], Tensor], start: Tensor, num_rows: int) -> tuple[Tensor, float]:
    """Of a mean `loss` over rows, with a weak pull towards 0."""
    values = start.clone().requires_grad_()
    optimizer = torch.optim.LBFGS([values], max_iter=ITERATIONS, tolerance_change=1e-5, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        total = loss(values) + PRIOR_ROWS / 2 * values.square().sum() / num_rows
        total.backward(inputs=[values])
        return total.detach()

    optimizer.step(closure)
    found = values.detach() if values.isfinite().all() else start
    return found, float(loss(found))
