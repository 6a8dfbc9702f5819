"""The log likelihood of targets of which some are only lower bounds."""

from typing import Any

import torch
from torch import Tensor

from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.evaluation.checks import cdf_jump


def censored_log_prob(pred: Any, y: Tensor, censored: Tensor) -> Tensor:
    """Each row's log likelihood (n,): the density of its exact targets, times the probability beyond its bounds.

    That probability is conditional on the exact targets. Several bounds in one row are taken as independent.
    """
    if isinstance(pred, StudentTMixture) and y[0].numel() > 1:
        known = y.masked_fill(censored, torch.nan).to(pred.loc.device)
        density, beyond = pred.condition(known).log_weights.logsumexp(-1), torch.ones_like(y)
        for index in censored.any(0).nonzero()[:, 0].tolist():
            others = [other for other in range(y.shape[1]) if other != index]
            beyond[:, index] = 1 - cdf_jump(pred.conditional(known[:, others], others), y[:, index, None])[0][:, 0]
    else:
        exact = pred.log_probs(y) if hasattr(pred, "log_probs") else pred.log_prob(y).view_as(y)
        density, beyond = exact.masked_fill(censored, 0.0).reshape(len(y), -1).sum(1), 1 - cdf_jump(pred, y)[0]
    return density + beyond.clamp_min(1e-16).log().masked_fill(~censored, 0.0).reshape(len(y), -1).sum(1)
