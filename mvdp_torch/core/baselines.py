"""Whether predictions are better than a constant's."""

import math

import torch
from torch import Tensor

# To beat a constant, a model must explain this share of a target's variance, or gain this log density a row.
MIN_EXPLAINED, MIN_DENSITY_GAIN = 0.05, 0.1
NO_BETTER_THAN_A_CONSTANT = "On held-back rows the model predicts no better than a constant, or hardly."
NO_BETTER_THAN_THE_BASE_RATE = "On held-back rows the classifier does no better than the base rate, or hardly."
# To beat the base rate, a classifier must save this share of its log loss.
MIN_LOSS_SAVED = 0.02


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
