"""Which of several correlated normal scores is the largest."""

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from mvdp_torch.core.linalg import cholesky

MIN_PROBABILITY = 1e-30


def orthant_log_probs(mean: Tensor, root: Tensor, uniforms: Tensor) -> Tensor:
    """log P(argmax z = c) (n, K, C) for z = `mean` (n, K, C) + `root` (K, C, C - 1) ε, with ε standard normal.

    This is the Geweke-Hajivassiliou-Keane simulator, with S paths driven by `uniforms` (K, S, C - 1). It is smooth in
    `mean`, unbiased for the probabilities, and exact for two classes.
    """
    classes, log_probs = mean.shape[-1], []
    for winner in range(classes):
        losers = [index for index in range(classes) if index != winner]
        gaps = root[:, winner, None] - root[:, losers]
        tril = cholesky(gaps @ gaps.mT)[:, None]
        leads = (mean[..., winner, None] - mean[..., losers])[:, :, None].expand(-1, -1, uniforms.shape[1], -1)
        log_paths = mean.new_zeros(())
        for index in range(classes - 1):
            log_beaten = log_ndtr(leads[..., 0] / tril[..., index, index])
            log_paths = log_paths + log_beaten
            if index < classes - 2:
                noise = -ndtri((uniforms[..., index] * log_beaten.exp()).clamp_min(MIN_PROBABILITY))
                leads = leads[..., 1:] + noise[..., None] * tril[..., index + 1 :, index]
        log_probs.append(log_paths.logsumexp(-1))
    return torch.stack(log_probs, -1) - mean.new_tensor(uniforms.shape[1]).log()
