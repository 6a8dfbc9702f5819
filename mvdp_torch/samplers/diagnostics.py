"""Whether Markov chains have mixed, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""

import math
from typing import Any

import numpy as np
import scipy

from mvdp_torch.errors import InputError

MIN_DRAWS = 4


def _halves(traces: Any) -> np.ndarray:
    """Each chain's two halves, as normal scores of their pooled ranks."""
    values = np.atleast_2d(np.asarray(traces, dtype=np.float64))
    if values.ndim != 2 or values.shape[1] < MIN_DRAWS or not np.isfinite(values).all():
        raise InputError(f"Traces must be finite, of shape (chains, draws), with at least {MIN_DRAWS} draws.")
    half = values.shape[1] // 2
    values = np.concatenate([values[:, :half], values[:, -half:]])
    ordered = np.sort(values, axis=None)
    ranks = (ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right") + 1) / 2
    return scipy.special.ndtri((ranks - 0.375) / (values.size + 0.25))


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """The variance within chains, and the estimate that also counts the variance between them."""
    within, draws = float(chains.var(1, ddof=1).mean()), chains.shape[1]
    return within, within * (draws - 1) / draws + float(chains.mean(1).var(ddof=1))


def r_hat(traces: Any) -> float:
    """Rank-normalised split R-hat of `traces` (chains, draws): near 1 when they agree, and 1 for a constant.

    Args:
        traces: The values of one quantity, (chains, draws).

    Returns:
        R-hat; above 1.1, the chains disagree.

    References:
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

    Example:
        >>> import torch
        >>> from mvdp_torch.samplers import r_hat
        >>> r_hat(torch.randn(4, 500)) < 1.05
        True
    """
    within, pooled = _variances(_halves(traces))
    if within < 1e-20:
        return 1.0 if pooled < 1e-20 else math.inf
    return math.sqrt(pooled / within)


def effective_sample_size(traces: Any) -> float:
    """How many independent draws `traces` (chains, draws) are worth.

    Args:
        traces: The values of one quantity, (chains, draws).

    Returns:
        The number of independent draws.

    References:
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

    Example:
        >>> import torch
        >>> from mvdp_torch.samplers import effective_sample_size
        >>> effective_sample_size(torch.randn(4, 500).cumsum(1)) < 100
        True
    """
    chains = _halves(traces)
    within, pooled = _variances(chains)
    if pooled < 1e-20:
        return float(chains.size)
    draws = chains.shape[1]
    spectrum = np.abs(np.fft.rfft(chains - chains.mean(1, keepdims=True), 2 * draws)) ** 2
    covariance = np.fft.irfft(spectrum)[:, :draws].mean(0) / (draws - 1)
    pairs = (1 - (within - covariance) / pooled)[: draws // 2 * 2].reshape(-1, 2).sum(1)
    # Geyer's rule: sums of neighbouring correlations are positive and falling, and the rest is noise.
    time = 2 * float(np.minimum.accumulate(pairs).clip(min=0).sum()) - 1
    return chains.size / max(time, 1 / math.log10(max(chains.size, 10)))
