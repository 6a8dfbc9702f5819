"""The regression on the basis and the networks: z ≈ Wᵀφ(x) + w m(x), on the basis φ and the networks' mean m.

W has a normal prior with one variance for the linear terms and one for the kernels, both chosen by the evidence. The
networks have seen the targets, so the evidence would give them all the weight. Instead w is fitted within folds: for
each fold, its own network and a W of the other folds predict its rows. Everything follows from sums over rows.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.linalg import cholesky, invert_tril, squared_row_norms
from mvdp_torch.models.table.encoder.basis import Basis, unexplained
from mvdp_torch.models.table.ridge import MIN_NOISE, by_posterior, learn_ridge, solve
from mvdp_torch.posteriors.base import Statistics

# w ~ N(1/2, 1 / WEIGHT_PRECISION), cut to [0, MAX_WEIGHT].
WEIGHT_PRECISION, MAX_WEIGHT = 4.0, 1.2


def basis_statistics(features: Tensor, z: Tensor, weight: Tensor, fold: Tensor, folds: int, gaps: bool) -> Statistics:
    """Each fold's sums of φφᵀ, φz, z² and 1. With `gaps` in z (n, o), each target has its own φφᵀ."""
    weight, z = weight[:, None] * ~z.isnan(), z.nan_to_num(0.0)
    membership, size = (fold == torch.arange(folds, device=fold.device)[:, None]).to(z), features.shape[1]
    gram = features.new_empty(folds, z.shape[1] if gaps else 1, size, size)
    for index in range(folds):
        rows, weights = features[fold == index], weight[fold == index]
        for target in range(gram.shape[1]):
            gram[index, target] = (rows * weights[:, target, None]).T @ rows
    cross = ((membership[:, None] * (weight * z).T) @ features).mT
    return Statistics(gram=gram, cross=cross, squares=membership @ (weight * z.square()), count=membership @ weight)


def network_statistics(features: Tensor, z: Tensor, weight: Tensor, fold: Tensor, means: Tensor) -> Statistics:
    """For each network's `means` m (M, o, n): the sum of φm over all rows, and of φm, zm and m² over its fold."""
    weight, z = (weight[:, None] * ~z.isnan()).T, z.nan_to_num(0.0).T
    weighted = means * weight
    held = weighted * (fold == torch.arange(len(means), device=fold.device)[:, None, None])
    everywhere, in_fold = (torch.cat([weighted, held]) @ features).mT.chunk(2)
    spread = (means.var(0) * weight).sum(1)
    return Statistics(
        all=everywhere, cross=in_fold, joint=(held * z).sum(2), squares=(held * means).sum(2), spread=spread
    )


class FoldSolver:
    """The Cholesky factors of the posterior's precision, of all rows and without each fold."""

    def __init__(self, basis: Basis, statistics: Statistics, posteriors: int) -> None:
        self.statistics, self.gram, self.cross = statistics, statistics["gram"], statistics["cross"]
        total = {name: value.sum(0) for name, value in statistics.items()}
        self.count = total["count"].clamp_min(1e-12)
        self.ridge = learn_ridge(basis, posteriors=posteriors, **total)
        precision = total["gram"] + self.ridge.precision
        self.tril = cholesky(precision)
        self.fold_trils = torch.stack([cholesky(precision - fold_gram) for fold_gram in self.gram])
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
        fitted = (self.gram @ by_posterior(b_loc, self.gram.shape[1])).movedim(1, 2).flatten(2)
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

    def add_networks(self, solver: FoldSolver, statistics: Statistics) -> None:
        """Fit w by regressing the held-back residuals of z on those of m, given `network_statistics`; then refit W."""
        solved = solver.fold_loc, solver.cross
        theirs = solve(solver.fold_trils, statistics["all"] - statistics["cross"]), statistics["cross"]
        left, joint = solver.error(solver.fold_loc), solver.held_back(solved, theirs, statistics["joint"])
        spread = solver.held_back(theirs, theirs, statistics["squares"]).clamp_min(1e-300)
        prior = WEIGHT_PRECISION * (left - joint.square() / spread).clamp_min(MIN_NOISE) / solver.count
        # A single network is noisier than the average that will predict. Uncorrected, that would bias w towards 0.
        own_noise = torch.minimum(statistics["spread"] / solver.count, spread) / 2
        weight = ((joint + prior / 2) / (spread - own_noise + prior)).clamp(0, MAX_WEIGHT)
        alone = (solver.statistics["squares"] - 2 * statistics["joint"] + statistics["squares"]).sum(0) / solver.count
        self.assign(
            weight=weight,
            loc=solve(solver.tril, solver.cross.sum(0) - weight * statistics["all"].mean(0)),
            fold_loc=solved[0] - weight * theirs[0],
            error=(left - weight * (2 * joint - weight * spread)).clamp_min(MIN_NOISE).sqrt(),
            network_error=alone.clamp_min(MIN_NOISE).sqrt(),
            disagreement=statistics["spread"] / solver.count,
        )

    @property
    def kernel_variance(self) -> Tensor:
        """In units of the noise."""
        return self.ratios[1].reciprocal().mean()

    def leverage(self, basis: Basis) -> Callable[[Tensor], Tensor]:
        """The variance (n,) of Wᵀφ over the noise's, as a function of φ (n, F) that later updates leave as it is."""
        root, whitening, variance = self.root[:], basis.whitening, self.kernel_variance
        return lambda features: squared_row_norms(features, root).mean(0) + unexplained(features, whitening) * variance
