"""The normal-inverse-gamma family under the β-divergence (Knoblauch, Jewson and Damoulas, 2018), as plain values.

y ~ N(Xμ, σ²I) with μ | σ² ~ N(mean, σ² covariance) and σ² ~ IG(shape, rate). The outputs fall into G groups of k, and
each group has its own q coefficients. Any batch dimensions come first.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.posteriors.inverse_gamma import gamma_kl

LOG_2PI = math.log(2 * math.pi)
# Beyond these, differences of gamma functions lose their digits, and series take over.
SMALL_STEP, LARGE_SHAPE = 1e-5, 1e4
MIN_SHAPE = 0.55


class Design(NamedTuple):
    """n observations. A missing output has zeros in `x` and `y`. They come last, which vectorises best."""

    x: Tensor  # (..., G, k, q, n)
    y: Tensor  # (..., G, k, n)
    observed: Tensor  # (..., n), how many outputs are not missing


class NIG(NamedTuple):
    mean: Tensor  # (..., G, q)
    covariance: Tensor  # (..., G, q, q)
    shape: Tensor  # (...)
    rate: Tensor  # (...)

    def kl(self, prior: NIG) -> Tensor:
        """KL(self || prior), (...)."""
        tril, prior_tril = torch.linalg.cholesky(self.covariance), torch.linalg.cholesky(prior.covariance)
        ratio = torch.linalg.solve_triangular(prior_tril, tril, upper=False)
        shift = torch.linalg.solve_triangular(prior_tril, (self.mean - prior.mean)[..., None], upper=False)
        spread = ratio.square().sum(-1) - 2 * ratio.diagonal(dim1=-2, dim2=-1).log() - 1
        normal = spread.sum((-2, -1)) + self.shape / self.rate * shift.square().sum((-3, -2, -1))
        return normal / 2 + gamma_kl(self.shape, self.rate, prior.shape, prior.rate)


class Residuals(NamedTuple):
    """With e = y - Xμ and C = I + β X covariance Xᵀ."""

    spread: Tensor  # (..., G, k, q, n), X covariance
    solved: Tensor  # (..., G, k, n), C⁻¹e
    inverse: Tensor  # C⁻¹: (..., G, 1, n) where k is 1, and otherwise (..., G, n, k, k)
    log_det: Tensor  # (..., n), log |C|
    distance: Tensor  # (..., n), eᵀC⁻¹e

    def solve(self, values: Tensor) -> Tensor:
        """C⁻¹ times `values` (..., G, k, m, n)."""
        if values.shape[-3] == 1:
            return values * self.inverse.unsqueeze(-2)
        return torch.einsum("...nkl,...lmn->...kmn", self.inverse, values)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right. Batched matrix products are slow where the inner size is 1."""
    return left * right if left.shape[-1] == 1 else left @ right


def total(values: Tensor, dim: int) -> Tensor:
    """values.sum(dim), which is slow where there are one or two terms."""
    if values.shape[dim] > 2:
        return values.sum(dim)
    return values.squeeze(dim) if values.shape[dim] == 1 else torch.add(*values.unbind(dim))


def residuals(nig: NIG, design: Design, beta: Tensor | None = None) -> Residuals:
    """`beta` is (..., 1); without it, C is the posterior predictive's scale matrix over σ²."""
    x, size = design.x, design.x.shape[-3]
    both = _product(torch.cat([nig.covariance, nig.mean.unsqueeze(-2)], -2).unsqueeze(-3), x)
    spread, error = both[..., :-1, :], design.y - both[..., -1, :]
    if size == 1:
        leverage = total(spread * x, -2)
        leverage = leverage if beta is None else leverage * beta[..., None, None]
        inverse, log_det = (leverage + 1).reciprocal(), leverage.squeeze(-2).log1p()
        solved = error * inverse
    else:
        leverage = torch.einsum("...kqn,...lqn->...nkl", spread, x)
        leverage = leverage if beta is None else leverage * beta[..., None, None, None]
        tril = torch.linalg.cholesky(leverage + torch.eye(size, dtype=x.dtype, device=x.device))
        inverse, log_det = torch.cholesky_inverse(tril), 2 * tril.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        solved = torch.einsum("...nkl,...ln->...kn", inverse, error)
    return Residuals(spread, solved, inverse, total(log_det, -2), total(total(error * solved, -2), -2))


def absorb(nig: NIG, design: Design) -> NIG:
    """The ordinary conjugate update by one observation."""
    fit = residuals(nig, design)
    spread = fit.spread.squeeze(-1)
    return NIG(
        nig.mean + total(spread * fit.solved, -2),
        nig.covariance - _product(spread.mT, fit.solve(fit.spread).squeeze(-1)),
        nig.shape + design.observed.squeeze(-1) / 2,
        nig.rate + fit.distance.squeeze(-1) / 2,
    )


def gain(nig: NIG, design: Design, beta: Tensor) -> Tensor:
    """Each observation's (..., n) expected negative β-divergence loss, less 1/β - 1: at β = 0, E log N(y)."""
    fit, shape, rate = residuals(nig, design, beta), nig.shape[..., None], nig.rate[..., None]
    half = design.observed * beta / 2
    series = half * (shape.digamma() + half / 2 * shape.polygamma(1))
    log_level = torch.where(half < SMALL_STEP, series, (shape + half).lgamma() - shape.lgamma())
    log_level = log_level - half * (LOG_2PI + rate.log())
    log_weight = -fit.log_det / 2 - (shape + half) * (beta * fit.distance / (2 * rate)).log1p()
    return (log_level + log_weight).expm1() / beta - (log_level - (design.observed / 2 + 1) * beta.log1p()).expm1()


def pack(shift: Tensor, precision: Tensor, shape: Tensor, rate: Tensor) -> Tensor:
    """Natural parameters as one vector (..., F): Λμ (..., G, q), Λ (..., G, q, q), a, and b + ½ μᵀΛμ."""
    return torch.cat([shift.flatten(-2), precision.flatten(-3), shape[..., None], rate[..., None]], -1)


def natural(nig: NIG, precision: Tensor) -> Tensor:
    shift = (precision @ nig.mean[..., None])[..., 0]
    return pack(shift, precision, nig.shape, nig.rate + (shift * nig.mean).sum((-2, -1)) / 2)


def natural_gradient(nig: NIG, design: Design, beta: Tensor, weight: Tensor) -> Tensor:
    """The gradient of Σ weight × gain times the inverse Fisher matrix, packed (..., F); `weight` is (..., n).

    It is what the observations add to the prior's natural parameters at the optimum. At β = 0 these are the sufficient
    statistics.
    """
    fit, shape, rate = residuals(nig, design, beta), nig.shape[..., None], nig.rate[..., None]
    half = design.observed * (beta / 2)
    raised, excess = shape + half, fit.distance * (beta / (2 * rate))
    log_excess, share = excess.log1p(), excess / (1 + excess)
    level = weight * (raised.lgamma() - shape.lgamma() - half * (LOG_2PI + rate.log())).exp()
    kept = level * (fit.log_det * -0.5 - raised * log_excess).exp()
    pull = kept * raised / (rate * (1 + excess))

    # Both sums over the observations are Xᵀ times something, which is worked out before the one product.
    x, pulled = design.x, fit.solved * pull[..., None, None, :]
    bent = pulled * beta[..., None, None]
    if x.shape[-3] == 1:
        curved = x * (fit.inverse * kept[..., None, None, :] - bent * fit.solved).unsqueeze(-2)
    else:
        direction = (x * fit.solved.unsqueeze(-2)).sum(-3, keepdim=True)
        curved = fit.solve(x) * kept[..., None, None, None, :] - bent.unsqueeze(-2) * direction
    sums = total(x @ torch.cat([curved, pulled.unsqueeze(-2)], -2).mT, -3)
    precision, slope = sums[..., :-1], sums[..., -1] * (rate / shape)[..., None]
    moved = _product(precision, nig.mean[..., None])[..., 0]

    # The inverse gamma's 2 × 2 Fisher system, arranged so that no large terms cancel.
    fisher, kept = shape.polygamma(1) - 1 / shape, kept / beta
    value = kept - level * (-(design.observed / 2 + 1) * beta.log1p()).exp()
    exact = (raised.digamma() - shape.digamma() - half / shape) / fisher
    bend = torch.where((half < SMALL_STEP) | (shape > LARGE_SHAPE), half * (1 - half), exact)
    share = share * raised
    shape_step = (value * bend + kept * (share / shape - log_excess) / fisher).sum(-1)
    rate_step = ((kept * share - half * value).sum(-1) + shape_step) * nig.rate / nig.shape
    return pack(slope + moved, precision, shape_step, rate_step + ((slope + moved / 2) * nig.mean).sum((-2, -1)))


def natural_step(nig: NIG, precision: Tensor, target: Tensor, prior_rate: float) -> tuple[NIG, Tensor]:
    """Go to the natural parameters `target`, from `nig` whose covariance's inverse is `precision`.

    Outliers curve the objective the wrong way, so a target can be no distribution at all. The step therefore never
    gives up more than a share of the precision, the shape or the variance. Like the paper's optimiser, it also keeps
    the shape and the rate above floors.
    """
    size = nig.mean.shape[-2] * nig.mean.shape[-1]
    shift, wanted = target[..., :size].reshape(nig.mean.shape), target[..., size:-2].reshape(precision.shape)
    moved = _product(wanted, nig.mean[..., None])[..., 0]
    slope = shift - moved
    if wanted.shape[-1] == 1:
        precision = torch.where(wanted > precision / 4, wanted, precision)
        covariance = precision.reciprocal()
    else:
        too_low = torch.linalg.cholesky_ex(wanted - precision / 4).info > 0
        precision = torch.where(too_low[..., None, None], precision, wanted)
        covariance = torch.linalg.inv_ex(precision).inverse
    step = _product(covariance, slope[..., None])[..., 0]
    shape = target[..., -2]
    rate = target[..., -1] - ((shift - moved / 2) * nig.mean + slope * step / 2).sum((-2, -1))
    variance = nig.rate / nig.shape
    variance = torch.maximum(variance + (rate - shape * variance) / torch.maximum(shape, nig.shape), variance / 4)
    shape = torch.maximum(shape, nig.shape / 2).clamp_min(MIN_SHAPE)
    return NIG(nig.mean + step, covariance, shape, (variance * shape).clamp_min(prior_rate / 4)), precision
