"""The normal-inverse-gamma family under the β-divergence (Knoblauch, Jewson and Damoulas, 2018), as plain values.

y ~ N(Xμ, σ²I) with μ | σ² ~ N(mean, σ² covariance) and σ² ~ IG(shape, rate). The outputs fall into G groups of k, and
each group has its own q coefficients. Any batch dimensions come first.

The detector calls these on small tensors, where the number of operations sets the time. Hence the fused operations, and
the constants written as floats, which torch need not convert.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.linalg import LOG_2PI, diagonal
from mvdp_torch.posteriors.inverse_gamma import gamma_kl

# Beyond these, differences of gamma functions lose their digits, and series take over.
SMALL_STEP, LARGE_SHAPE = 1e-5, 1e4
MIN_SHAPE = 0.55


class Design(NamedTuple):
    """n observations. A missing output has zeros in `x` and `y`. They come last, which vectorises best."""

    x: Tensor  # (..., G, k, q, n)
    y: Tensor  # (..., G, k, n)
    observed: Tensor  # (..., n), how many outputs are not missing

    def first(self) -> Design:
        return self if self.y.shape[-1] == 1 else Design(*(part[..., :1] for part in self))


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

    fitted: Tensor  # (..., G, k, n), Xμ
    variance: Tensor  # (..., G, k, n), the diagonal of C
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


def _inverse(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] == 1:
        return matrix.reciprocal()
    if matrix.shape[-1] > 2:
        return torch.linalg.inv_ex(matrix).inverse
    a, b, c, d = matrix.flatten(-2).unbind(-1)
    b, c = -b, -c
    return (torch.stack([d, b, c, a], -1) / torch.addcmul(a * d, b, c, value=-1).unsqueeze(-1)).view_as(matrix)


def residuals(nig: NIG, design: Design, beta: Tensor | None = None) -> Residuals:
    """`beta` is (..., 1); without it, C is the posterior predictive's scale matrix over σ²."""
    x, size = design.x, design.x.shape[-3]
    if x.shape[-2] > 2:
        both = torch.cat([nig.covariance, nig.mean.unsqueeze(-2)], -2).unsqueeze(-3) @ x
        spread, fitted = both[..., :-1, :], both[..., -1, :]
    else:
        spread = total(nig.covariance[..., None, :, :, None] * x.unsqueeze(-3), -2)
        fitted = total(nig.mean[..., None, :, None] * x, -2)
    error = design.y - fitted
    if size == 1:
        leverage = total(spread * x, -2)
        leverage = leverage if beta is None else leverage * beta[..., None, None]
        variance = leverage + 1.0
        inverse, log_det = variance.reciprocal(), leverage.squeeze(-2).log1p()
        solved = inverse * error
    else:
        leverage = torch.einsum("...kqn,...lqn->...nkl", spread, x)
        leverage = leverage if beta is None else leverage * beta[..., None, None, None]
        scale = leverage + torch.eye(size, dtype=x.dtype, device=x.device)
        tril, variance = torch.linalg.cholesky(scale), diagonal(scale).mT
        inverse, log_det = torch.cholesky_inverse(tril), 2 * diagonal(tril).log().sum(-1)
        solved = torch.einsum("...nkl,...ln->...kn", inverse, error)
    distance = total((solved * error).flatten(-3, -2), -2)
    return Residuals(fitted, variance, spread, solved, inverse, total(log_det, -2), distance)


def absorb(nig: NIG, design: Design, fit: Residuals | None = None) -> NIG:
    """The ordinary conjugate update by one observation, whose `fit` may be known already."""
    fit = fit or residuals(nig, design)
    spread = fit.spread.squeeze(-1)
    return NIG(
        nig.mean + total(spread * fit.solved, -2),
        nig.covariance - _product(spread.mT, fit.solve(fit.spread).squeeze(-1)),
        nig.shape.add(design.observed.squeeze(-1), alpha=0.5),
        nig.rate.add(fit.distance.squeeze(-1), alpha=0.5),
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
    return torch.cat([shift.flatten(-2), precision.flatten(-3), shape.unsqueeze(-1), rate.unsqueeze(-1)], -1)


def natural(nig: NIG, precision: Tensor) -> Tensor:
    shift = (precision @ nig.mean[..., None])[..., 0]
    return pack(shift, precision, nig.shape, nig.rate + (shift * nig.mean).sum((-2, -1)) / 2)


def natural_gradient(nig: NIG, design: Design, beta: Tensor, weight: Tensor) -> Tensor:
    """The gradient of Σ weight × gain times the inverse Fisher matrix, packed (..., F); `weight` is (..., n).

    It is what the observations add to the prior's natural parameters at the optimum. At β = 0 these are the sufficient
    statistics.
    """
    fit, shape, rate = residuals(nig, design, beta), nig.shape.unsqueeze(-1), nig.rate.unsqueeze(-1)
    half_beta, variance = beta * 0.5, rate / shape
    half = design.observed * half_beta
    raised, excess = shape + half, fit.distance * (half_beta / rate)
    log_excess, damped = excess.log1p(), raised / (excess + 1.0)
    level = weight * torch.addcmul(raised.lgamma() - shape.lgamma(), half, rate.log() + LOG_2PI, value=-1).exp()
    kept = level * torch.addcmul(fit.log_det * -0.5, raised, log_excess, value=-1).exp()

    # Both sums over the observations are Xᵀ times something, which is worked out before the one product.
    x, pulled = design.x, fit.solved * (kept * damped / rate)[..., None, None, :]
    bent = pulled * beta[..., None, None]
    if x.shape[-3] == 1:
        curved = x * torch.addcmul(fit.inverse * kept[..., None, None, :], bent, fit.solved, value=-1).unsqueeze(-2)
    else:
        direction = (x * fit.solved.unsqueeze(-2)).sum(-3, keepdim=True)
        curved = fit.solve(x) * kept[..., None, None, None, :] - bent.unsqueeze(-2) * direction
    sums = total(x @ torch.cat([curved, pulled.unsqueeze(-2)], -2).mT, -3)
    precision, gradient = sums[..., :-1], sums[..., -1] * variance.unsqueeze(-1)
    moved = _product(precision, nig.mean.unsqueeze(-1)).squeeze(-1)

    # The inverse gamma's 2 × 2 Fisher system, arranged so that no large terms cancel.
    fisher, kept, share = shape.polygamma(1) - shape.reciprocal(), kept / beta, excess * damped
    value = torch.addcmul(kept, level, (beta + 1.0) ** (design.observed * -0.5 - 1.0), value=-1)
    exact = torch.addcdiv(raised.digamma() - shape.digamma(), half, shape, value=-1) / fisher
    bend = torch.where((half < SMALL_STEP) | (shape > LARGE_SHAPE), half.addcmul(half, half, value=-1), exact)
    shape_step = torch.addcdiv(value * bend, kept * log_excess.addcdiv(share, shape, value=-1), fisher, value=-1).sum(
        -1
    )
    rate_step = (torch.addcmul(kept * share, half, value, value=-1).sum(-1) + shape_step) * variance.squeeze(-1)
    rate_step = rate_step + total((gradient.add(moved, alpha=0.5) * nig.mean).flatten(-2), -1)
    return pack(gradient + moved, precision, shape_step, rate_step)


def natural_step(nig: NIG, precision: Tensor, target: Tensor, prior_rate: float) -> tuple[NIG, Tensor]:
    """Go to the natural parameters `target`, from `nig` whose covariance's inverse is `precision`.

    Outliers curve the objective the wrong way, so a target can be no distribution at all. The step therefore never
    gives up more than a share of the precision, the shape or the variance. Like the paper's optimiser, it also keeps
    the shape and the rate above floors.
    """
    size = nig.mean.shape[-2] * nig.mean.shape[-1]
    shift, wanted, shape, rate = target.split_with_sizes([size, target.shape[-1] - size - 2, 1, 1], -1)
    shift, wanted, shape = shift.reshape(nig.mean.shape), wanted.reshape(precision.shape), shape.squeeze(-1)
    moved = _product(wanted, nig.mean.unsqueeze(-1)).squeeze(-1)
    gradient, spare = shift - moved, wanted.sub(precision, alpha=0.25)
    valid = spare > 0.0 if spare.shape[-1] == 1 else torch.linalg.cholesky_ex(spare).info.logical_not()[..., None, None]
    precision = torch.where(valid, wanted, precision)
    covariance = _inverse(precision)
    step = _product(covariance, gradient.unsqueeze(-1)).squeeze(-1)
    explained = torch.addcmul(shift.sub(moved, alpha=0.5) * nig.mean, gradient, step, value=0.5)
    rate, variance = rate.squeeze(-1) - total(explained.flatten(-2), -1), nig.rate / nig.shape
    stepped = variance.addcdiv(rate.addcmul(shape, variance, value=-1), torch.maximum(shape, nig.shape))
    shape = torch.maximum(shape, nig.shape * 0.5).clamp_min(MIN_SHAPE)
    rate = (torch.maximum(stepped, variance * 0.25) * shape).clamp_min(prior_rate / 4)
    return NIG(nig.mean + step, covariance, shape, rate), precision
