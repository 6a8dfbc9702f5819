"""Telling whether a fitted model predicts rows that it has not seen any better than a constant does."""

import copy
import math
from functools import partial
from typing import Any

from torch import Tensor

from mvdp_torch.core.inputs import Rows
from mvdp_torch.optim.em import run_em

FORGETTING_ITERATIONS = 5
# The share of a target's variance, or the log density a row, that counts as better.
LEAST_EXPLAINED, LEAST_DENSITY_GAIN = 0.05, 0.1
NO_BETTER_THAN_A_CONSTANT = "On held-back rows the model predicts no better than a constant, or hardly."


def without(model: Any, kept: Rows, iterations: int = FORGETTING_ITERATIONS, keep_prior: bool = False) -> Any:
    """A copy of a variational model that has been fitted again to `kept` alone, so that other rows are news to it."""
    model = copy.deepcopy(model)
    encoded = [model.encode_rows(chunk) for chunk in model.chunks(kept)]
    if not keep_prior:
        # A learned prior remembers the rows too.
        model.reset_prior()
        model.posterior.update(model.statistics(encoded))
    learn_prior = None if keep_prior else partial(model.learn_prior, kept.count)
    run_em(model.posterior, lambda: model.statistics(encoded), iterations, learn_prior=learn_prior)
    return model


def beats_a_constant(squares: Tensor, log_density: Tensor, variance: Tensor) -> bool:
    """From the mean squared errors (o,), the mean log density, and the targets' variances (o,).

    The density counts too, since a model of the spread or of several modes may have a constant mean.
    """
    if not (variance > 1e-12).all():
        return True
    normal = -(variance.log() + math.log(2 * math.pi) + 1).sum() / 2
    return bool((squares < (1 - LEAST_EXPLAINED) * variance).any() or log_density > normal + LEAST_DENSITY_GAIN)
