"""The log likelihood of targets of which some are only lower bounds."""

from typing import Any

import torch
from torch import Tensor

from mvdp_torch.evaluation.checks import cdf_jump


def censored_log_prob(pred: Any, y: Tensor, censored: Tensor) -> Tensor:
    """Of each row (n,) of y: the density of its exact targets, and given those, the probability beyond each bound.

    Several bounds in one row are taken as independent.
    """
    if pred.event_shape.numel() == 1 or not hasattr(pred, "given"):
        exact = pred.log_probs(y) if hasattr(pred, "log_probs") else pred.log_prob(y).view_as(y)
        density = exact.masked_fill(censored, 0.0).reshape(len(y), -1).sum(1)
    else:
        known = y.masked_fill(censored, torch.nan)
        density, pred = pred.log_prob(known), pred.given(known)
    beyond = (1 - cdf_jump(pred, y)[0]).clamp_min(1e-16).log()
    return density + beyond.masked_fill(~censored, 0.0).reshape(len(y), -1).sum(1)
