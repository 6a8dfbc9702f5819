"""What the rows decide about a term's prior: which slopes its groups have, its variances, and the groups' scales."""

import math
from itertools import product

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from mvdp_torch.core.linalg import diagonal, log_det
from mvdp_torch.models.table.effects.kernel import kernel
from mvdp_torch.models.table.effects.term import MIN_NOISE, Placed, Term, with_slopes

# The variances are learned from as many groups as have this many pairs of unknowns.
LEARNING_PAIRS, LEARNING_STEPS = 60_000, 40
# A block of slopes needs this score, in standard deviations.
MIN_SCORE = 2.5
# The prior on a group's scale is worth one of these numbers of rows, at one of these shares of the mean variance.
PRIOR_ROWS, PRIOR_CENTRES = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0), (1.0, 0.7, 0.4, 0.15, 0.04)
# It must predict better than a common scale by MIN_GAIN nats, under a Student-t of SCALE_DF.
MIN_GAIN, SCALE_DF = 3.0, 6.0
# A squared error counts as at most this many times its group's variance.
MAX_SQUARE = 16.0


def varying_slopes(group: Tensor, features: Tensor, blocks: Tensor, errors: Tensor, weight: Tensor) -> Tensor:
    """The features (S,) on which the groups' slopes differ, best first, by Lin's (1997) score test of `blocks` (V,).

    The `group` (n,) of each row counts from 0. `features` (n, V) and `errors` (n, c) are centred within groups here.
    """

    def by_group(values: Tensor) -> Tensor:
        return values.new_zeros(int(group.max()) + 1, values.shape[1]).index_add_(0, group, values)

    def centred(values: Tensor) -> Tensor:
        return values - (by_group(weight[:, None] * values) / by_group(weight[:, None]).clamp_min(1e-30))[group]

    features, (distinct, block) = centred(features), blocks.unique(return_inverse=True)
    score, variance = torch.zeros_like(features[0]), torch.full_like(features[0], 1e-30)
    # Centring takes this share of an error's variance.
    lost = weight[:, None] / by_group(weight[:, None]).clamp_min(1e-30)[group]
    for column in centred(errors).T:
        products = (weight * column)[:, None] * features
        squares = products.square() / (1 - lost).clamp_min(1e-6)
        score = score + by_group(products).square().sum(0) - squares.sum(0)
        variance = variance + 2 * (by_group(squares).square().sum(0) - squares.square().sum(0)).clamp_min(0)
    score, variance = (features.new_zeros(len(distinct)).index_add_(0, block, part) for part in (score, variance))
    score = (score / variance.sqrt())[block]
    order = score.argsort(descending=True, stable=True)
    return order[score[order] > MIN_SCORE]


def learn_variances(
    term: Term, placed: Placed, residuals: Tensor, weight: Tensor, count: Tensor, noise: Tensor
) -> Tensor:
    """Raise the mean evidence of the columns of `residuals` (n, c) over the `term`'s variances, and return the noise.

    The `placed` rows are all that it holds. `count` (n,) is how many observations of the noise each one is.
    """
    (loc, scale), (size, width), slopes = term.hyperprior(), placed.shape, len(term.chosen)
    used = slice(None, None, -(-size * width**2 // LEARNING_PAIRS))
    groups, has_group = placed.groups[used], (placed.counts.sum(1) > 0)[placed.index[:, -1] // width]
    weight, count = weight * has_group, count * has_group
    root, scaled = term.rooted(groups, placed.summed(weight[:, None] * residuals)[used])
    totals = placed.summed(torch.stack([weight * residuals.square().mean(1), count], 1))[used, slopes:].sum((0, 1))
    within, times = (totals[0] - scaled.square().sum((0, 1)).mean()).clamp_min(0), term.times[groups].double()
    scales, filled = term.scales[groups, None, None].double(), placed.counts[used] > 0

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            leaf = loc.new_tensor(values, requires_grad=True)
            (logs, slope_logs), variance = leaf[:-1].tensor_split([len(term.logs)]), leaf[-1].exp()
            cells = kernel(logs, times[..., None], times[:, None], scales, term.cycle.double())
            ratio = root.mT @ with_slopes(cells, (2 * slope_logs).exp()[term.block]) @ root / variance
            tril = torch.linalg.cholesky(ratio.detach() + torch.eye(width).to(ratio))
            dual = torch.cholesky_solve(scaled, tril) / math.sqrt(scaled.shape[2])
            misfit = (within + (dual * scaled).sum() / math.sqrt(scaled.shape[2])) / variance
            total = misfit + totals[1] * leaf[-1] + ((leaf[:-1] - loc) / scale).square().sum()
            if not term.shared:
                # The evidence scores a row given the rest of its group. This also scores it alone.
                alone = (diagonal(ratio)[:, slopes:] + 1) * variance
                total = total + ((alone.log() + scaled[:, slopes:].square().mean(2) / alone) * filled).sum()
            # This term has the gradient of the log determinant and the solve, without backpropagating through them.
            rest = ((torch.cholesky_inverse(tril) - dual @ dual.mT / variance.detach()) * ratio).sum()
            (gradient,) = torch.autograd.grad(total + rest, leaf)
        return float(total.detach() + log_det(tril).sum()), gradient.cpu().numpy()

    limits = [*zip((loc - 4 * scale).tolist(), (loc + 2.5 * scale).tolist(), strict=True), (math.log(MIN_NOISE), 5)]
    start = np.array([*term.logs.tolist(), *term.slope_logs.tolist(), math.log(noise)])
    options = {"maxiter": LEARNING_STEPS, "ftol": 0.02 / max(1.0, abs(loss(start)[0]))}
    best = loc.new_tensor(minimize(loss, start, jac=True, method="L-BFGS-B", bounds=limits, options=options).x)
    term.assign(logs=best[: len(term.logs)], slope_logs=best[len(term.logs) : -1])
    return best[-1].exp()


def group_scales(group: Tensor, squares: Tensor, size: int) -> tuple[float, Tensor, Tensor]:
    """The noise variances (size,) of the groups over their mean, shrunk to 1, from their rows' `squares` (n,).

    Each variance has an inverse gamma prior, the one that best predicts each square from the rest of its `group` (n,).
    Returns the gain in nats over a common variance, the variances, and the rows that each rests on.
    """
    squares, rows = squares / squares.mean().clamp_min(1e-300), group.bincount(minlength=size).to(squares)
    totals = torch.zeros_like(rows).index_add_(0, group, squares)

    def fit(variances: Tensor) -> float:
        variances = variances * (squares / variances).mean().clamp_min(1e-300) * (SCALE_DF - 2)
        return -float((variances.log() + (SCALE_DF + 1) * (squares / variances).log1p()).sum()) / 2

    scores = {
        (count, centre): fit((count * centre + totals[group] - squares) / (count + rows[group] - 1))
        for count, centre in product(PRIOR_ROWS, PRIOR_CENTRES)
    }
    (count, centre), score = max(scores.items(), key=lambda item: item[1])
    # A group with no rows has the mean variance, and its first rows outweigh that as they would the prior.
    variances = ((count * centre + totals) / (count + rows)).where(rows > 0, 1.0)
    return score - fit(torch.ones_like(squares)) - MIN_GAIN, variances, (count + rows).where(rows > 0, count * centre)
