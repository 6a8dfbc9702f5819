"""Telling whether a fitted model predicts rows that it has not seen any better than a constant does."""

import copy
import warnings
from functools import partial
from typing import Any

import torch

from mvdp_torch.core.baselines import (
    NO_BETTER_THAN_A_CONSTANT,
    NO_BETTER_THAN_THE_BASE_RATE,
    beats_a_constant,
    beats_the_base_rate,
)
from mvdp_torch.core.inputs import Rows
from mvdp_torch.errors import FitWarning
from mvdp_torch.models.trainable import RefinementRows
from mvdp_torch.optim.em import run_em

FORGETTING_ITERATIONS, MIN_REVIEW_ROWS = 5, 100
ADVICE = "If only a few of the columns matter, use mv.TableModel, which can ignore the others."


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
        message = NO_BETTER_THAN_A_CONSTANT if model.task == "regression" else NO_BETTER_THAN_THE_BASE_RATE
        warnings.warn(f"{message} {ADVICE}", FitWarning, stacklevel=2)
