"""Probit links, with the latent normal scores integrated out.

A label is the largest of C independent normal scores (multi-class), or the sign of one (multi-label).
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from mvdp_torch.core.linalg import LOG_2PI

NODES, NODE_WEIGHTS = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(16))
# Where the winning score may lie, from the greatest mean.
GRID = torch.linspace(-6.5, 5.0, 24, dtype=torch.float64)


def log_normal(values: Tensor) -> Tensor:
    return -values.square() / 2 - LOG_2PI / 2


def sign_expectations(mean: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """log P(labels) (...) and E[z | labels] (..., L), for z ~ N(mean, I) and 0-or-1 `labels` (..., L) of z > 0."""
    sign = 2 * labels - 1
    log_probs = log_ndtr(sign * mean)
    return log_probs.sum(-1), mean + sign * (log_normal(mean) - log_probs).exp()


def argmax_expectations(mean: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """log P(label) (...) and E[z | label] (..., C), for z ~ N(mean, I) and the one-hot `chosen` (..., C) of argmax z.

    Both are one-dimensional integrals over the winning score (Girolami and Rogers, 2006).
    """
    lead = (mean * chosen).sum(-1, keepdim=True) - mean
    if mean.shape[-1] == 2:
        log_prob, expected = sign_expectations(margin := lead.sum(-1, keepdim=True) / math.sqrt(2), lead.new_ones(()))
        return log_prob, mean + (2 * chosen - 1) * (expected - margin) / math.sqrt(2)
    # An unlikely label's integrand lies far out, so the nodes are moved to meet it.
    behind = (-lead.detach()).sort(-1, descending=True).values.cumsum(-1)
    shift = (behind / torch.arange(2, mean.shape[-1] + 2).to(mean)).amax(-1, keepdim=True).clamp_min(0)
    nodes = NODES.to(mean) + shift
    margins, others = nodes[..., None] + lead[..., None, :], (1 - chosen)[..., None, :]
    log_beaten = log_ndtr(margins)
    log_terms = (log_beaten * others).sum(-1) + (NODES.square() / 2 + NODE_WEIGHTS.log()).to(mean) + log_normal(nodes)
    pushed = (log_terms.softmax(-1)[..., None] * (log_normal(margins) - log_beaten).exp() * others).sum(-2)
    return log_terms.logsumexp(-1), mean - pushed + chosen * pushed.sum(-1, keepdim=True)


def argmax_log_probs(mean: Tensor, std: Tensor) -> Tensor:
    """The log probability (..., C) that each of the independent scores N(mean, std²) (..., C) is the largest."""
    mean, std = torch.broadcast_tensors(mean, std)
    log_probs = []
    for index in range(mean.shape[-1]):
        winner = mean[..., index, None] + std[..., index, None] * NODES.to(mean)
        log_beaten = log_ndtr((winner[..., None] - mean[..., None, :]) / std[..., None, :])
        log_probs.append((log_beaten.sum(-1) - log_beaten[..., index] + NODE_WEIGHTS.log().to(mean)).logsumexp(-1))
    return torch.stack(log_probs, -1).log_softmax(-1)


def equal_argmax_log_probs(mean: Tensor) -> Tensor:
    """`argmax_log_probs` for scores of variance 1, in time that is linear in C: all classes share one grid."""
    if mean.shape[-1] == 2:
        return log_ndtr((mean - mean.flip(-1)) / math.sqrt(2))
    lags = mean - mean.amax(-1, keepdim=True).detach()
    gaps = GRID.to(mean)[:, None] - lags[..., None, :]
    log_beaten = log_ndtr(gaps)
    return (log_beaten.sum(-1, keepdim=True) - log_beaten + log_normal(gaps)).logsumexp(-2).log_softmax(-1)
