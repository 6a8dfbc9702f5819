"""The prior of a regression on a `Basis`, the evidence that sets its variances, and a fit to rows in memory."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.linalg import cholesky, diagonal, invert_tril
from mvdp_torch.models.table.encoder.basis import Basis

EVIDENCE_STEPS, EVIDENCE_TOLERANCE = 12, 0.1
MIN_NOISE, INTERCEPT_PRECISION = 1e-10, 1e-2
# The prior on each of the two variances v is v^-VARIANCE_PENALTY, so that weak evidence is put down to noise.
VARIANCE_PENALTY = 0.5


class Ridge(NamedTuple):
    """The prior precision (P, F, F) in units of the noise, its `ratios` (2, P), and the noise variance (P,)."""

    precision: Tensor
    ratios: Tensor
    noise: Tensor


def prior_precision(kernel: Tensor, ratios: Tensor, gram: Tensor) -> Tensor:
    """The prior precision (P, F, F) that goes with `gram` (·, F, F). The kernels' block is a multiple of `kernel`.

    `ratios` (2, P) are the noise's variance over that of the linear terms' coefficients, and over the kernels'.
    """
    precision, first = gram.new_zeros(ratios.shape[1], *gram.shape[1:]), gram.shape[1] - len(kernel)
    precision[:, first:, first:] = ratios[1, :, None, None] * kernel
    diagonal(precision)[:, 1:first] = ratios[0, :, None]
    diagonal(precision)[:, 0] = INTERCEPT_PRECISION
    # Sums of squares resolve nothing below this.
    diagonal(precision).add_(1e-14 * diagonal(gram).sum(-1, keepdim=True))
    return precision


def by_posterior(values: Tensor, posteriors: int) -> Tensor:
    """(..., F, o) as (..., P, F, o / P)."""
    return values.unflatten(-1, (posteriors, -1)).movedim(-2, -3)


def solve(tril: Tensor, right: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ `right` (..., F, o), where the targets are split evenly among P factors L (..., P, F, F)."""
    half = torch.linalg.solve_triangular(tril, by_posterior(right, tril.shape[-3]), upper=False)
    return torch.linalg.solve_triangular(tril.mT, half, upper=True).movedim(-3, -2).flatten(-2)


def learn_ridge(
    basis: Basis,
    gram: Tensor,
    cross: Tensor,
    squares: Tensor,
    count: Tensor,
    posteriors: int,
    ratios: Tensor | None = None,
) -> Ridge:
    """The prior variances of the linear terms and the kernels that maximise the evidence (MacKay, 1992).

    The targets are split evenly among `posteriors`, each with its own variances. The sums may cover only the first
    features, and the later kernels are then left out. The search starts from any `ratios`.
    """
    lines = len(basis.linear_scale)
    kernels = len(cross) - 1 - lines
    kernel = basis.kernel_precision()[:kernels, :kernels] if kernels else gram.new_zeros(0, 0)
    linear, curved = slice(1, 1 + lines), slice(1 + lines, None)
    cross, squares, count = (
        by_posterior(cross, posteriors),
        squares.view(posteriors, -1).mean(1),
        count.view(posteriors, -1).mean(1),
    )
    ratios = gram.new_full((2, posteriors), 0.1) if ratios is None else ratios
    for _ in range(EVIDENCE_STEPS):
        prior = prior_precision(kernel, ratios, gram)
        covariance = torch.cholesky_inverse(cholesky(gram + prior))
        loc = covariance @ cross
        shrunk = (covariance * prior).sum(2)
        used = torch.stack([(1 - shrunk[:, block]).sum(1) for block in (linear, curved)]).clamp_min(0)
        kernel_sizes = (loc[:, curved] * (kernel @ loc[:, curved])).sum(1)
        sizes = torch.stack([loc[:, linear].square().sum(1), kernel_sizes]).mean(2)
        misfit = squares - (loc * cross).sum(1).mean(1)
        noise = (misfit.clamp_min(0) / (count - 1).clamp_min(1)).clamp_min(MIN_NOISE)
        # The 1e-4 keeps the ratio finite when all the coefficients of a block are 0.
        before, ratios = ratios, (noise * (used + VARIANCE_PENALTY) / (sizes + 1e-4 * noise)).clamp(MIN_NOISE, 1e6)
        if ((ratios / before).log().abs() * used.clamp_max(1)).max() < EVIDENCE_TOLERANCE:
            break
    return Ridge(prior_precision(kernel, ratios, gram), ratios, noise)


class Regression(NamedTuple):
    """The posterior N(loc, noise · root rootᵀ) of F coefficients, and its prior."""

    loc: Tensor  # (F,)
    root: Tensor  # (F, F)
    prior: Ridge

    def left_out(self, features: Tensor, z: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """`leave_one_out` for the rows that it was fitted to."""
        return leave_one_out(z, features @ self.loc, weight, (features @ self.root).square().sum(1))


def leave_one_out(z: Tensor, mean: Tensor, weight: Tensor, leverage: Tensor) -> tuple[Tensor, Tensor]:
    """The means of targets z, each without its own `weight`, and their predictive variances over the noise's."""
    kept = (1 - weight * leverage).clamp_min(1e-6)
    return z - (z - mean) / kept, 1 + leverage / kept


def regress(
    basis: Basis,
    features: Tensor,
    z: Tensor,
    weight: Tensor,
    prior: Ridge | None = None,
    count: Tensor | None = None,
    gram: Callable[[Tensor], Tensor] | None = None,
) -> Regression:
    """Of z (n,) on `features` (n, F). Unless it is given, the `prior` is chosen by the evidence of `count` errors.

    For correlated rows, `gram` gives Xᵀ V⁻¹ X of any X (n, c), which makes this generalised least squares.
    """
    both = torch.cat([features, z[:, None]], 1)
    sums = (both.T * weight) @ both if gram is None else gram(both)
    if prior is None:
        count = weight.sum() if count is None else count
        prior = learn_ridge(basis, sums[None, :-1, :-1], sums[:-1, -1:], sums[-1, -1:], count[None], 1)
    root = invert_tril(cholesky(sums[:-1, :-1] + prior.precision[0])).T
    return Regression(root @ (sums[:-1, -1] @ root), root, prior)
