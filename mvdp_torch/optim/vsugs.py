"""Variational sequential updating and greedy search (Ong, Nott and Jasra, 2017), in exact blocks."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.optim import Optimizer

from mvdp_torch.errors import NumericalError
from mvdp_torch.posteriors.inverse_gamma import gamma_kl
from mvdp_torch.posteriors.linalg import cholesky, log_det, wishart_digamma
from mvdp_torch.posteriors.matrix_dp import Expanded, MatrixDPPosterior
from mvdp_torch.posteriors.shared_noise import Regressions, inverse_wishart_kl

BLOCK_ROWS = 128
# The recursion runs on this many rows at a time, then passes their effect to the block's later rows in one product.
PANEL_ROWS = 16


class Trace(NamedTuple):
    """The recursion over n rows. `scales` and `rates` begin with their values before the first row."""

    shares: Tensor  # (n, T), q
    leverages: Tensor  # (n, T), h = EᵀV⁻¹E
    errors: Tensor  # (n, T, m), e = y - β̂ᵀE
    scales: Tensor  # (n + 1, m, m), S
    rates: Tensor  # (n + 1,), τ's b


def _whitening(scale: np.ndarray) -> np.ndarray:
    """U⁻¹, where UᵀU = `scale`."""
    return scipy.linalg.lapack.dtrtri(scipy.linalg.lapack.dpotrf(scale)[0])[0]


def _recursion(table: np.ndarray, urn: np.ndarray, scale: np.ndarray, df: float, shape: float, rate: float) -> Trace:
    """Take in a block's rows one by one. In NumPy, whose calls cost a fraction of torch's at these sizes.

    `table` (T, n, n + m) holds the rows' Gram matrix under each V_j⁻¹, then their residuals. A row's rank-one update of
    V⁻¹ and β̂ is a step of Gaussian elimination on it.
    """
    components, rows, width = table.shape
    outputs = width - rows
    shares, gains = np.empty((rows, components)), np.empty((components, rows))
    scales, rates = np.empty((rows + 1, outputs, outputs)), np.empty(rows + 1)
    scales[0], rates[0] = scale, rate
    whitening, urn, ones = _whitening(scale), urn.copy(), np.ones(outputs)
    for start in range(0, rows, PANEL_ROWS):
        stop = min(start + PANEL_ROWS, rows)
        if start:
            earlier = table[:, :start, start:stop] * gains[:, :start, None]
            table[:, start:stop, start:] -= earlier.transpose(0, 2, 1) @ table[:, :start, start:]
        for row in range(start, stop):
            if row > start:
                recent = table[:, start:row, row] * gains[:, start:row]
                table[:, row : row + 1, row:] -= recent[:, None] @ table[:, start:row, row:]
            leverage, error = table[:, row, row], table[:, row, rows:]
            noise = rate / shape
            spread = leverage + noise
            distance = np.square(error @ whitening) @ ones
            logits = np.log1p(distance / spread) * (-(df + 1) / 2) - np.log(spread) * (outputs / 2)
            share = np.exp(logits - logits.max()) * urn
            share /= share.sum()
            urn += share
            gain = share / (noise + share * leverage)
            scale = scale + (error.T * gain) @ error
            whitening, df, shape = _whitening(scale), df + 1, shape + outputs / 2
            left = 1 - gain * leverage
            distance = np.square(error @ whitening) @ ones
            rate += float((share * left) @ (df * left * distance + outputs * leverage)) / 2
            shares[row], gains[:, row], scales[row + 1], rates[row + 1] = share, gain, scale, rate
    leverages, errors = table[:, :, :rows].diagonal(0, 1, 2).T.copy(), table[:, :, rows:].transpose(1, 0, 2)
    return Trace(*map(torch.from_numpy, (shares, leverages, errors, scales, rates)))


def _bound(trace: Trace, urn: Tensor, df: Tensor, shapes: Tensor) -> Tensor:
    """Each row's E log p(y, δ | θ) - E log q(δ) - KL(q_i ‖ q_{i-1}), summed. q(ω) affects no row and is left out."""
    shares, leverages, rates = trace.shares, trace.leverages, trace.rates
    outputs, trils = trace.errors.shape[-1], cholesky(trace.scales)
    dfs = df + torch.arange(len(trils), dtype=df.dtype, device=df.device)
    strength = (shapes / rates)[:-1, None] * shares
    left = 1 / (1 + strength * leverages)
    distances = dfs[1:, None] * torch.linalg.solve_triangular(trils[1:], trace.errors.mT, upper=False).square().sum(1)
    squares = (shares * left * (left * distances + outputs * leverages)).sum(1)
    likelihood = wishart_digamma(dfs[1:], outputs) - log_det(trils[1:]) - (shapes / rates)[1:] * squares
    likelihood -= outputs * (math.log(math.pi) + rates[1:].log() - shapes[1:].digamma())
    coefficient_kl = outputs * (left - 1 - left.log()) + (strength * left).square() * leverages * distances
    before = urn + shares.cumsum(0) - shares
    allocation = shares * (before / before.sum(1, keepdim=True)).log() - torch.xlogy(shares, shares)
    noise_kl = inverse_wishart_kl(trils[1:], dfs[1:], trils[:-1], dfs[:-1])
    noise_kl += gamma_kl(shapes[1:], rates[1:], shapes[:-1], rates[:-1])
    return (likelihood.sum() - coefficient_kl.sum()) / 2 + allocation.sum() - noise_kl.sum()


class VSUGS(Optimizer):
    """One-pass learning: each row is allocated by its predictive density, taken in, and never needed again.

    The closure returns the new rows, as `model.encode` gives them. The result is that of the row-by-row algorithm,
    however the rows are batched. V is only ever added to, and factorised afresh for each block, so it cannot drift
    from positive definite as its updated inverse would. All the state is in the posterior.
    """

    def __init__(self, posterior: MatrixDPPosterior) -> None:
        super().__init__(posterior.parameters(), {})
        self.posterior = posterior

    @torch.no_grad()
    def step(self, closure: Callable[[], Iterable[Expanded]]) -> Tensor:  # type: ignore[override]
        """Return the new rows' share of the recursive lower bound."""
        posterior, weights = self.posterior, self.posterior.weights
        value, counts = posterior.regressions.distribution(), weights.counts(posterior.size)
        precision, (shape, rate) = value.precision_tril @ value.precision_tril.mT, posterior.tau.value[0]
        bound = torch.zeros_like(rate)
        for chunk in closure():
            for features, targets in zip(
                chunk.features.split(BLOCK_ROWS), chunk.targets.split(BLOCK_ROWS), strict=True
            ):
                whitened, urn = value.whiten(features), counts + weights.concentration / posterior.size
                residuals = targets - features @ value.loc
                table, scale = torch.cat([whitened.mT @ whitened, residuals], -1), value.scale_tril @ value.scale_tril.T
                with np.errstate(all="ignore"):
                    arrays = (part.cpu().numpy() for part in (table, urn, scale))
                    trace = _recursion(next(arrays), next(arrays), next(arrays), *map(float, (value.df, shape, rate)))
                trace = Trace(*(part.to(rate) for part in trace))
                if not trace.rates[-1].isfinite():
                    raise NumericalError("The online update overflowed and was not made; look for extreme values.")
                shapes = shape + torch.arange(len(trace.rates)).to(rate) * (targets.shape[1] / 2)
                bound += _bound(trace, urn, value.df, shapes)
                strength = (shapes / trace.rates)[:-1] * trace.shares.T
                # Negligible shares become subnormal in the product, which is slow.
                scaled = features.T * torch.threshold(strength, 1e-100, 0.0)[:, None]
                precision += scaled @ features
                tril = cholesky(precision)
                half = torch.linalg.solve_triangular(tril, scaled @ residuals, upper=False)
                loc = value.loc + torch.linalg.solve_triangular(tril.mT, half, upper=True)
                value = Regressions(loc, tril, cholesky(trace.scales[-1]), value.df + len(features))
                counts, shape, rate = counts + trace.shares.sum(0), shapes[-1], trace.rates[-1]
        posterior.regressions.assign(value)
        posterior.tau.assign(torch.stack([shape, rate])[None])
        weights.update(counts)
        posterior.update_omega()
        posterior.online_bound += bound
        return bound
