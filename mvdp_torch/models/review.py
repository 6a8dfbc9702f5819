"""Telling whether a fitted model predicts rows that it has not seen any better than a constant does."""

import copy
import math
import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows
from mvdp_torch.errors import FitWarning
from mvdp_torch.models.trainable import RefinementRows
from mvdp_torch.optim.em import run_em

FORGETTING_ITERATIONS, MIN_REVIEW_ROWS = 5, 100
ADVICE = "If only a few of the columns matter, use mv.Blend, which can ignore the others."
# To beat a constant, a model must explain this share of a target's variance, or gain this log density a row.
MIN_EXPLAINED, MIN_DENSITY_GAIN = 0.05, 0.1
NO_BETTER_THAN_A_CONSTANT = "On held-back rows the model predicts no better than a constant, or hardly."
NO_BETTER_THAN_THE_BASE_RATE = "On held-back rows the classifier does no better than the base rate, or hardly."
# To beat the base rate, a classifier must save this share of its log loss.
MIN_LOSS_SAVED = 0.02


def without(model: Any, kept: Rows, keep_prior: bool = False) -> Any:
    """A copy of a variational model, refitted to the `kept` rows alone so that it can be tested on the others."""
    model = copy.deepcopy(model)
    if not model.forgets_by_em:
        model.initialize_rows(kept, kept.count, seed=0)
    encoded = [model.encode_rows(chunk) for chunk in model.chunks(kept)]
    if model.forgets_by_em and not keep_prior:
        # A learned prior remembers the rows too.
        model.reset_prior()
        model.posterior.update(model.statistics(encoded))
    learn_prior = None if keep_prior else partial(model.learn_prior, kept.count)
    run_em(model.posterior, lambda: model.statistics(encoded), FORGETTING_ITERATIONS, learn_prior=learn_prior)
    return model


def beats_a_constant(squares: Tensor, log_density: Tensor, variance: Tensor) -> bool:
    """From the mean squared errors (o,), the mean log density, and the targets' variances (o,).

    The density counts too, since a model of the spread or of several modes may have a constant mean.
    """
    if not (variance > 1e-12).all():
        return True
    normal = -(variance.log() + math.log(2 * math.pi) + 1).sum() / 2
    return bool((squares < (1 - MIN_EXPLAINED) * variance).any() or log_density > normal + MIN_DENSITY_GAIN)


def beats_the_base_rate(probs: Tensor, y: Tensor, shares: Tensor, task: str) -> bool:
    """Whether `probs` (n, o) of labels y (n, o) save log loss, on rows whose `shares` (n,) sum to 1."""
    if task == "multilabel":
        y, probs = torch.cat([y, 1 - y], 1), torch.cat([probs, 1 - probs], 1)
    loss, base_loss = (-float(shares @ y.xlogy(each.clamp_min(1e-6)).sum(1)) for each in (probs, shares @ y))
    return loss < (1 - MIN_LOSS_SAVED) * base_loss or base_loss < 1e-9


def review_fit(model: Any, data: RefinementRows) -> None:
    """Warn if a variational model is of no use on a third of its training rows, once it has forgotten them."""
    rows = data.rows
    held = (torch.arange(len(rows.x), device=rows.x.device) % 3 == 1) & ~rows.y.isnan().any(1)
    if model.draws or 3 * held.sum() < MIN_REVIEW_ROWS or not rows.y[~held].nan_to_num().std(0).any():
        return
    # A small sample of many rows has too little influence on the fit to need removing first.
    predictive = (without(model, rows.take(~held)) if data.whole else model)(rows.x[held])
    _, y, weight = rows.take(held)
    assert weight is not None
    shares, scale = weight / weight.sum(), model.y_scaler.scale
    if model.task == "regression":
        squares, variance = (shares @ ((y - centre) / scale).square() for centre in (predictive.mean, shares @ y))
        useful = beats_a_constant(squares, shares @ predictive.log_prob(y) + scale.log().sum(), variance)
    else:
        useful = beats_the_base_rate(predictive.probs, y, shares, model.task)
    if not useful:
        found = NO_BETTER_THAN_A_CONSTANT if model.task == "regression" else NO_BETTER_THAN_THE_BASE_RATE
        warnings.warn(f"{found} {ADVICE}", FitWarning, stacklevel=2)
