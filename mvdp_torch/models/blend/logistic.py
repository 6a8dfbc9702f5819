"""Logistic regressions whose prior variance is chosen on held-back rows. On few rows, little else does as well."""

from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.models.blend.folds import FOLDS, Folds
from mvdp_torch.models.blend.labels import LabelsHead

# The prior variances of a typical row's score that are tried.
SCORE_VARIANCES = (0.1, 0.5, 2.5, 12.0, 60.0, 300.0, 3000.0)
ITERATIONS = 60


class Logistic(NamedTuple):
    slopes: Tensor  # (o, F)
    bias: Tensor  # (o, 1)
    held_back: Tensor  # (M, o, L), each fold's scores from a fit without it
    loss: float


def fit_logistic(features: Tensor, targets: Tensor, folds: Folds, head: LabelsHead) -> Logistic:
    """For the `features` (M, L, F) and `targets` (M, o, L) of the rows in `folds`.

    All folds and variances are one batch. Each step is Newton's under Böhning's (1992) bound on the curvature, which is
    diagonal along the features' principal axes, with Nesterov's momentum.
    """
    weight, y = folds.weight.flatten().to(features), targets.transpose(0, 1).flatten(1)
    centre = weight @ features.flatten(0, 1) / weight.sum()
    x = features.flatten(0, 1) - centre
    _, singular, axes = torch.linalg.svd(x * weight.sqrt()[:, None], full_matrices=False)
    design = torch.nn.functional.pad(x @ axes.T, (0, 1), value=1.0)
    squares = torch.cat([singular.square(), weight.sum()[None]])
    precision = (squares[:-1].sum() / weight.sum() + 1e-6) / x.new_tensor(SCORE_VARIANCES).view(-1, 1, 1, 1)
    precision = precision * (torch.arange(len(squares), device=x.device) < len(axes))
    # After a fit without each fold comes one of all the rows.
    fold = torch.arange(FOLDS, device=x.device).repeat_interleave(folds.index.shape[1])
    used = ((fold != torch.arange(FOLDS + 1, device=x.device)[:, None]) * weight)[:, None]
    step = 1 / (squares * (0.5 if head.exclusive else 0.25) + precision)
    now = x.new_zeros(len(SCORE_VARIANCES), FOLDS + 1, len(y), len(squares))
    now[..., -1:] = head.base
    ahead = now
    for iteration in range(ITERATIONS):
        gradient = (head.probabilities(ahead @ design.T) - y).mul_(used) @ design + precision * ahead
        now, before = ahead - step * gradient, now
        ahead = now + (now - before) * (iteration / (iteration + 3))
    scores = now[:, :FOLDS] @ design.unflatten(0, (FOLDS, -1)).mT
    losses = head.row_losses(head.log_probabilities(scores), targets).flatten(1) @ weight / weight.sum()
    best = int(losses.argmin())
    slopes = now[best, -1, :, :-1] @ axes
    return Logistic(slopes, now[best, -1, :, -1:] - (slopes @ centre)[:, None], scores[best], float(losses[best]))
