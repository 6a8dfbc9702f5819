"""Ridge regression on a basis under the β-divergence, judged by its leave-one-out errors."""

from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.linalg import cholesky, invert_tril
from mvdp_torch.models.table.encoder.basis import Basis
from mvdp_torch.models.table.linear import learn_ridge

# The regression starts from targets that are clipped at this share of each end, and then reweights a few times.
CLIPPED_SHARE, REWEIGHTINGS = 0.15, 4
# A normal's standard deviation over its median absolute value.
MAD_FACTOR = 1.4826


def rounding_step(y: Tensor) -> Tensor:
    """The least step between the values y (n,) if they look rounded, or else 0. Gross errors cannot widen it."""
    levels = y.unique()
    return levels.diff().min() * (len(levels) <= len(y) / 2)


def to_log_scale(values: Tensor, knee: Tensor) -> Tensor:
    """asinh(values / knee): linear within the `knee` and logarithmic beyond. A knee of 0 leaves the values alone."""
    return (values / knee).asinh() if knee else values


def log_derivative(values: Tensor, knee: Tensor) -> Tensor:
    """The log of `to_log_scale`'s derivative."""
    return -torch.hypot(values, knee).log() if knee else torch.zeros_like(values)


class Regression(NamedTuple):
    """The posterior of F coefficients, and its leave-one-out predictions of the n training rows."""

    loc: Tensor  # (F,)
    root: Tensor  # (F, F), of the coefficients' covariance in units of the noise
    mean: Tensor  # (n,)
    spread: Tensor  # (n,), the predictive's standard deviation over the noise's
    prior: Tensor  # (F, F), the prior precision


def regress(basis: Basis, features: Tensor, z: Tensor, weight: Tensor, prior: Tensor | None = None) -> Regression:
    """Of z (n,) on `features` (n, F). Unless it is given, the `prior` is chosen by the evidence."""
    gram, cross = (features.T * weight) @ features, features.T @ (weight * z)
    if prior is None:
        sums = (weight @ z.square())[None], weight.sum()[None]
        prior = learn_ridge(basis, gram[None], cross[:, None], *sums, posteriors=1).precision[0]
    root = invert_tril(cholesky(gram + prior)).T
    loc, leverage = root @ (cross @ root), (features @ root).square().sum(1)
    kept = (1 - weight * leverage).clamp_min(1e-6)
    return Regression(loc, root, z - (z - features @ loc) / kept, (1 + leverage / kept).sqrt(), prior)


class RobustFit(NamedTuple):
    """A regression of `to_log_scale(y, knee)`. `score` is a bounded log likelihood of y, for comparing knees."""

    knee: Tensor
    regression: Regression
    noise: Tensor
    score: float


def fit_robustly(basis: Basis, features: Tensor, y: Tensor, knee: Tensor, beta: float) -> RobustFit:
    """Weight each of the targets y (n,) by its leave-one-out density to the power `beta`, a few times over."""
    z, log_jacobians, ends = (
        to_log_scale(y, knee),
        log_derivative(y, knee),
        y.new_tensor([CLIPPED_SHARE, 1 - CLIPPED_SHARE]),
    )
    (low, high), centre = z.quantile(ends), z.median()
    unit = (high - low) / 2 if high > low else (z - centre).abs()[z != centre].min()
    # Rounded targets can be fitted exactly, and a step to the next value would then look gross.
    least = (0.6 * rounding_step(y) * log_jacobians.exp().median() / unit).clamp_min(1e-3)
    z = ((z - centre) / unit).clamp(-1e6, 1e6)
    targets, weight, prior = z.clamp((low - centre) / unit, (high - centre) / unit), torch.ones_like(z), None
    for step in range(REWEIGHTINGS + 1):
        found = regress(basis, features, targets, weight, None if step == REWEIGHTINGS // 2 else prior)
        errors, prior = (z - found.mean) / found.spread, found.prior
        noise = (MAD_FACTOR * errors.abs().median()).clamp_min(least)
        weight = (-beta / 2 * (errors / noise).square()).exp()
        targets = found.mean + errors.clamp(-10 * noise, 10 * noise) * found.spread
    misfit = (noise * found.spread * unit).log() + (errors / noise).square().clamp_max(9) / 2
    loc = found.loc * unit
    loc[0] += centre
    found = found._replace(loc=loc, mean=found.mean * unit + centre)
    return RobustFit(
        knee, found, noise * unit, float((log_jacobians.clamp(*log_jacobians.quantile(ends)) - misfit).mean())
    )
