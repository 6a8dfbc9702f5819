"""The regression on the basis and the networks: z ≈ Wᵀφ(x) + w m(x), on the basis φ and the networks' mean m.

W has a normal prior with one variance for the linear terms and one for the kernels, both chosen by the evidence. The
networks have seen the targets, so the evidence would give them all the weight. Instead w is fitted within folds: for
each fold, its own network and a W of the other folds predict its rows. Everything follows from sums over rows.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.linalg import cholesky, diagonal, invert_tril
from mvdp_torch.models.table.encoder.basis import Basis
from mvdp_torch.posteriors.base import Statistics

EVIDENCE_STEPS, EVIDENCE_TOLERANCE = 12, 0.1
MIN_NOISE, INTERCEPT_PRECISION = 1e-10, 1e-2
# The prior on each of the two variances v is v^-VARIANCE_PENALTY, so that weak evidence is put down to noise.
VARIANCE_PENALTY = 0.5
# w ~ N(1/2, 1 / WEIGHT_PRECISION), cut to [0, MAX_WEIGHT].
WEIGHT_PRECISION, MAX_WEIGHT = 4.0, 1.2


def basis_statistics(features: Tensor, z: Tensor, weight: Tensor, fold: Tensor, folds: int, gaps: bool) -> Statistics:
    """Each fold's sums of φφᵀ, φz, z² and 1. With `gaps` in z (n, o), each target has its own φφᵀ."""
    weight, z = weight[:, None] * ~z.isnan(), z.nan_to_num(0.0)
    own, size = (fold == torch.arange(folds, device=fold.device)[:, None]).to(z), features.shape[1]
    gram = features.new_empty(folds, z.shape[1] if gaps else 1, size, size)
    for index, grams in enumerate(gram):
        rows = features[fold == index]
        for out, weights in zip(grams, weight[fold == index].T, strict=False):
            torch.mm((rows * weights[:, None]).T, rows, out=out)
    cross = ((own[:, None] * (weight * z).T) @ features).mT
    return Statistics(gram=gram, cross=cross, squares=own @ (weight * z.square()), count=own @ weight)


def network_statistics(features: Tensor, z: Tensor, weight: Tensor, fold: Tensor, means: Tensor) -> Statistics:
    """For each network's `means` m (M, o, n): the sum of φm over all rows, and of φm, zm and m² over its fold."""
    weight, z = (weight[:, None] * ~z.isnan()).T, z.nan_to_num(0.0).T
    weighted = means * weight
    held = weighted * (fold == torch.arange(len(means), device=fold.device)[:, None, None])
    everywhere, own = (torch.cat([weighted, held]) @ features).mT.chunk(2)
    spread = (means.var(0) * weight).sum(1)
    return Statistics(all=everywhere, cross=own, joint=(held * z).sum(2), squares=(held * means).sum(2), spread=spread)


class Ridge(NamedTuple):
    """The prior precision (P, F, F) in units of the noise, its `ratios` (2, P), and the noise variance (P,)."""

    precision: Tensor
    ratios: Tensor
    noise: Tensor


def prior_precision(kernel: Tensor, ratios: Tensor, gram: Tensor) -> Tensor:
    """The prior precision (P, F, F) that goes with `gram` (·, F, F). The kernels' block is a multiple of `kernel`.

    `ratios` (2, P) are the noise's variance over that of the linear terms' coefficients, and over the kernels'.
    """
    found, first = gram.new_zeros(ratios.shape[1], *gram.shape[1:]), gram.shape[1] - len(kernel)
    found[:, first:, first:] = ratios[1, :, None, None] * kernel
    diagonal(found)[:, 1:first] = ratios[0, :, None]
    diagonal(found)[:, 0] = INTERCEPT_PRECISION
    # Sums of squares resolve nothing below this.
    diagonal(found).add_(1e-14 * diagonal(gram).sum(-1, keepdim=True))
    return found


def _grouped(values: Tensor, posteriors: int) -> Tensor:
    """(..., F, o) as (..., P, F, o / P)."""
    return values.unflatten(-1, (posteriors, -1)).movedim(-2, -3)


def solve(tril: Tensor, right: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ `right` (..., F, o), where the targets are split evenly among P factors L (..., P, F, F)."""
    half = torch.linalg.solve_triangular(tril, _grouped(right, tril.shape[-3]), upper=False)
    return torch.linalg.solve_triangular(tril.mT, half, upper=True).movedim(-3, -2).flatten(-2)


def learn_ridge(basis: Basis, gram: Tensor, cross: Tensor, squares: Tensor, count: Tensor, posteriors: int) -> Ridge:
    """The prior variances of the linear terms and the kernels that maximise the evidence (MacKay, 1992).

    The targets are split evenly among `posteriors`, each with its own variances. The sums may cover the linear terms
    alone, and there are then no kernels.
    """
    lines = len(basis.linear_scale)
    kernel = basis.kernel_precision() if len(cross) > 1 + lines else gram.new_zeros(0, 0)
    linear, curved = slice(1, 1 + lines), slice(1 + lines, None)
    cross, squares, count = (
        _grouped(cross, posteriors),
        squares.view(posteriors, -1).mean(1),
        count.view(posteriors, -1).mean(1),
    )
    ratios = gram.new_full((2, posteriors), 0.1)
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


class FoldSolver:
    """The Cholesky factors of the posterior's precision, of all rows and without each fold."""

    def __init__(self, basis: Basis, statistics: Statistics, posteriors: int) -> None:
        self.statistics, self.gram, self.cross = statistics, statistics["gram"], statistics["cross"]
        total = {name: value.sum(0) for name, value in statistics.items()}
        self.count = total["count"].clamp_min(1e-12)
        self.ridge = learn_ridge(basis, posteriors=posteriors, **total)
        precision = total["gram"] + self.ridge.precision
        self.tril, self.fold_trils = cholesky(precision), torch.stack([cholesky(precision - own) for own in self.gram])
        self.fold_loc = solve(self.fold_trils, total["cross"] - self.cross)
        self.loc = solve(self.tril, total["cross"])
        self.lines, self.fold_lines = self._linear_terms_alone(basis, total, posteriors)

    def _linear_terms_alone(self, basis: Basis, total: dict[str, Tensor], posteriors: int) -> tuple[Tensor, Tensor]:
        """The coefficients of a regression with no kernels and its own prior, of all rows and without each fold."""
        size = 1 + len(basis.linear_scale)
        gram, cross = total["gram"][..., :size, :size], total["cross"][:size]
        precision = gram + learn_ridge(basis, gram, cross, total["squares"], total["count"], posteriors).precision
        whole = solve(cholesky(precision), cross)
        folds = solve(cholesky(precision - self.gram[..., :size, :size]), cross - self.cross[:, :size])
        return pad(whole, (0, 0, 0, len(basis.centres))), pad(folds, (0, 0, 0, len(basis.centres)))

    def held_back(self, first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor], product: Tensor) -> Tensor:
        """The mean (o,) of (a - Aᵀφ)(b - Bᵀφ) over held-back rows.

        `first` holds each fold's A and its sum of φa, `second` the same for b, and `product` its sum of ab.
        """
        (a_loc, a_cross), (b_loc, b_cross) = first, second
        fitted = (self.gram @ _grouped(b_loc, self.gram.shape[1])).movedim(1, 2).flatten(2)
        return (product + (a_loc * (fitted - b_cross) - b_loc * a_cross).sum(1)).sum(0) / self.count

    def error(self, fold_loc: Tensor) -> Tensor:
        """The held-back mean squared error (o,) of coefficients (folds, F, o), without the networks."""
        return self.held_back((fold_loc, self.cross), (fold_loc, self.cross), self.statistics["squares"])


class LinearRegression(Sized):
    """q(W) = N(loc, noise · root rootᵀ) for each of P sets of targets, and the networks' weight w."""

    loc: Tensor  # (F, o)
    root: Tensor  # (P, F, F)
    weight: Tensor  # (o,)
    fold_loc: Tensor  # (folds, F, o), each without its fold
    lines: Tensor  # (F, o), the coefficients of a regression on the linear terms alone
    fold_lines: Tensor
    noise: Tensor  # (P,)
    ratios: Tensor  # (2, P), as in `prior_precision`
    count: Tensor  # (o,), of the rows
    changed: Tensor  # (), 1 once a change has discounted the rows that the networks learned from
    error: Tensor  # (o,), the held-back root mean squared error
    network_error: Tensor  # (o,), the same of the networks alone
    disagreement: Tensor  # (o,), the mean variance between the networks

    def __init__(self) -> None:
        super().__init__(
            "loc root weight", "fold_loc lines fold_lines noise ratios count changed error network_error disagreement"
        )

    def start(self, solver: FoldSolver) -> None:
        """The optimum without the networks."""
        # The second term guards against one or two rows that agree by chance.
        error = (solver.error(solver.fold_loc).clamp_min(MIN_NOISE) + solver.count.clamp_min(1) ** -4).sqrt()
        self.assign(root=invert_tril(solver.tril).mT, noise=solver.ridge.noise, ratios=solver.ridge.ratios)
        self.assign(loc=solver.loc, fold_loc=solver.fold_loc, count=solver.count, changed=error.new_zeros(()))
        self.assign(lines=solver.lines, fold_lines=solver.fold_lines)
        self.assign(weight=0 * error, error=error, network_error=error, disagreement=0 * error)

    def add_networks(self, solver: FoldSolver, found: Statistics) -> None:
        """Fit w by regressing the held-back residuals of z on those of m, given `network_statistics`; then refit W."""
        own = solver.fold_loc, solver.cross
        theirs = solve(solver.fold_trils, found["all"] - found["cross"]), found["cross"]
        left, joint = solver.error(solver.fold_loc), solver.held_back(own, theirs, found["joint"])
        spread = solver.held_back(theirs, theirs, found["squares"]).clamp_min(1e-300)
        prior = WEIGHT_PRECISION * (left - joint.square() / spread).clamp_min(MIN_NOISE) / solver.count
        # A single network is noisier than the average that will predict. Uncorrected, that would bias w towards 0.
        own_noise = torch.minimum(found["spread"] / solver.count, spread) / 2
        weight = ((joint + prior / 2) / (spread - own_noise + prior)).clamp(0, MAX_WEIGHT)
        alone = (solver.statistics["squares"] - 2 * found["joint"] + found["squares"]).sum(0) / solver.count
        self.assign(
            weight=weight,
            loc=solve(solver.tril, solver.cross.sum(0) - weight * found["all"].mean(0)),
            fold_loc=own[0] - weight * theirs[0],
            error=(left - weight * (2 * joint - weight * spread)).clamp_min(MIN_NOISE).sqrt(),
            network_error=alone.clamp_min(MIN_NOISE).sqrt(),
            disagreement=found["spread"] / solver.count,
        )

    @property
    def kernel_variance(self) -> Tensor:
        """In units of the noise."""
        return self.ratios[1].reciprocal().mean()

    def leverage(self, features: Tensor, unexplained: Tensor) -> Tensor:
        """The variance (n,) of Wᵀφ over the noise's, given the share (n,) of the kernels' prior that φ misses."""
        return (features @ self.root).square().sum(2).mean(0) + unexplained * self.kernel_variance
