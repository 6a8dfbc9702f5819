"""Ridge regression in the networks' form, for tables of many columns and few rows.

Where every column matters a little, or none does, there is nothing for gates to choose, and it predicts better.
"""

import torch
from torch import Tensor

from mvdp_torch.models.blend.descent import Fitted
from mvdp_torch.models.blend.experts import MIN_VARIANCE, ExpertsHead
from mvdp_torch.models.blend.folds import FOLDS, Folds
from mvdp_torch.models.blend.network import HIDDEN, Networks, own_blocks
from mvdp_torch.models.blend.ramps import Ramps

FOLD_ROWS = 250
# The penalties that are tried, over the rows' mean squared length.
PENALTIES = torch.logspace(-4, 3, 22, dtype=torch.float64)


def best_penalty(gram: Tensor, y: Tensor, penalties: Tensor) -> Tensor:
    """The one of least leave-one-out error, for a ridge regression of y (n, o) on rows with the `gram` matrix."""
    variances, axes = torch.linalg.eigh(gram)
    inverses = 1 / (variances.clamp_min(0) + penalties[:, None])
    errors = axes @ (inverses[..., None] * (axes.T @ y)) / (inverses @ axes.square().T)[..., None]
    return penalties[errors.square().sum((1, 2)).argmin()]


def fit_ridge(cells: Tensor, targets: Tensor, folds: Folds, head: ExpertsHead, generator: torch.Generator) -> Fitted:
    """Networks with a linear path alone, each fitted without its fold. The arguments are those of `Descent`."""
    held, size, ramps = folds.first(FOLD_ROWS), head.linear, Ramps.of(cells)
    ramps, index = ramps.take(ramps.is_ramp == 0), held.index.flatten()
    features, roots = ramps(cells[index]), held.weight.flatten().double().sqrt()[:, None]
    length = features.square().sum(0).mean().double() + 1
    # The last column is the intercept's, so long that it is hardly shrunk.
    intercept = (1e3 * length).sqrt()
    x = torch.cat([features.T.double(), intercept.expand(len(index), 1)], 1) * roots
    y, gram = targets[:size, index].T.nan_to_num(0.0) * roots, x @ x.T
    gram += best_penalty(gram, y, length * PENALTIES.to(gram)) * torch.eye(len(gram)).to(gram)
    fold = torch.arange(FOLDS, device=x.device).repeat_interleave(held.index.shape[1])
    kept = [fold != own for own in range(FOLDS)]
    slopes = torch.stack([torch.linalg.solve(gram[rows][:, rows], y[rows]).T @ x[rows] for rows in kept])

    networks = Networks.random(features, head.first_bias(generator).to(cells), size, generator)
    networks.last.zero_()
    networks.first[:, HIDDEN:] = slopes[..., :-1]
    networks.last_bias[:, :size] = slopes[..., -1:] * intercept
    outputs, own = own_blocks(networks(features).outputs), targets[:, held.index].transpose(0, 1)
    shares = (held.weight / held.weight.sum()).to(cells)
    errors = (own[:, :size] - outputs[:, :size]).nan_to_num(0.0)
    covariance = ((errors * shares[:, None]) @ errors.mT).sum(0) * head.shrinkage + MIN_VARIANCE * head.eye
    head.state = torch.linalg.cholesky_ex(covariance).L.repeat(FOLDS, 1, 1)
    return Fitted(ramps, networks, head.state, 0, head.loss(outputs, own, shares))
