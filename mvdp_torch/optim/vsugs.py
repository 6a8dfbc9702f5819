"""Variational sequential updating and greedy search (Ong, Nott and Jasra, 2017), in exact blocks."""

import math
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.core.linalg import cholesky, log_det, wishart_digamma
from mvdp_torch.optim.base import PosteriorOptimizer
from mvdp_torch.optim.vsugs_blocks import RunningPosterior
from mvdp_torch.posteriors.inverse_gamma import gamma_kl
from mvdp_torch.posteriors.matrix_dp import Expanded, MatrixDPPosterior
from mvdp_torch.posteriors.shared_noise import Regressions, inverse_wishart_kl

BLOCK_ROWS = 128


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().astype(np.float64)


def _first_equals(*parts: np.ndarray) -> list[int]:
    """For each component, the first one that equals it in all of `parts`, each (T, ...)."""
    size = len(parts[0])
    return [
        next(j for j in range(i + 1) if j == i or all(np.array_equal(p[i], p[j]) for p in parts)) for i in range(size)
    ]


def _absorb(running: RunningPosterior, chunk: Expanded) -> Tensor:
    """Take in a chunk, and return the sum of each row's E log p(y, δ | θ) - E log q(δ) - KL(q_i ‖ q_{i-1}).

    q(ω) affects no row and is left out.
    """
    urn, scale, df, shape = torch.tensor(running.urn), torch.tensor(running.scale), running.df, running.shape
    # Equal blocks, as a short last one would cost as many factorisations as the others.
    count = max(1, round(len(chunk.features) / BLOCK_ROWS))
    blocks = zip(chunk.features.tensor_split(count), chunk.targets.tensor_split(count), strict=True)
    with np.errstate(all="ignore"):
        traces = [running.absorb(_array(features), _array(targets)) for features, targets in blocks]
    shares, leverages, errors, rates = (torch.from_numpy(np.concatenate(part)) for part in zip(*traces, strict=True))
    copies = torch.from_numpy(running.copies)
    # These have an entry for before the first row too.
    rates, outputs = torch.cat([rates, rates.new_tensor([running.rate])]), errors.shape[-1]
    steps = torch.arange(len(rates), dtype=rates.dtype)
    dfs, shapes = df + steps, shape + steps * (outputs / 2)
    strength = (shapes / rates)[:-1, None] * shares
    left = 1 / (1 + strength * leverages)
    trils = cholesky(torch.cat([scale[None], (errors.mT * (copies * strength * left)[:, None]) @ errors]).cumsum(0))
    distances = dfs[1:, None] * torch.linalg.solve_triangular(trils[1:], errors.mT, upper=False).square().sum(1)
    squares = (copies * shares * left * (left * distances + outputs * leverages)).sum(1)
    likelihood = wishart_digamma(dfs[1:], outputs) - log_det(trils[1:]) - (shapes / rates)[1:] * squares
    likelihood -= outputs * (math.log(math.pi) + rates[1:].log() - shapes[1:].digamma())
    coefficient_kl = outputs * (left - 1 - left.log()) + (strength * left).square() * leverages * distances
    before = urn + shares.cumsum(0) - shares
    allocation = shares * (before / (before @ copies)[:, None]).log() - torch.xlogy(shares, shares)
    noise_kl = inverse_wishart_kl(trils[1:], dfs[1:], trils[:-1], dfs[:-1])
    noise_kl += gamma_kl(shapes[1:], rates[1:], shapes[:-1], rates[:-1])
    return (likelihood.sum() + ((2 * allocation - coefficient_kl) @ copies).sum()) / 2 - noise_kl.sum()


class VSUGS(PosteriorOptimizer[MatrixDPPosterior]):
    """One-pass learning: each row is allocated by its predictive density, taken in, and never needed again.

    The closure returns the new rows, as `model.encode` gives them. The result is that of the row-by-row algorithm,
    however the rows are batched. V is only ever added to, and factorised afresh for each block, so it cannot drift
    from positive definite as its updated inverse would. All the state is in the posterior.

    Args:
        posterior: That of a `MatrixDPRegression`.

    References:
        Ong, Nott and Jasra (2017).

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> from mvdp_torch.optim import VSUGS
        >>> model = mv.fit(mv.MatrixDPRegression(2, 1, num_basis=10), x[:100], y[:100], max_epochs=5)
        >>> bound = VSUGS(model.posterior).step(lambda: model.encode(x[100:], y[100:]))
    """

    def __init__(self, posterior: MatrixDPPosterior) -> None:
        super().__init__(posterior, lr=1.0)

    @torch.no_grad()
    def step(self, closure: Callable[[], Iterable[Expanded]]) -> Tensor:  # type: ignore[override]
        """Return the new rows' share of the recursive lower bound."""
        posterior, weights = self.posterior, self.posterior.weights
        value, base = posterior.regressions.distribution(), weights.concentration / posterior.size
        counts, locs, roots = (
            _array(weights.counts(posterior.size) + base),
            _array(value.loc),
            _array(value.precision_tril),
        )
        # Equal components, as the unused ones are, get equal shares and stay equal, so one is updated for them all.
        kept, places, copies = np.unique(_first_equals(counts, locs, roots), return_inverse=True, return_counts=True)
        running = RunningPosterior(
            copies.astype(np.float64),
            locs[kept],
            np.zeros(locs[kept].shape),
            [np.triu(root @ root.T).T for root in roots[kept]],
            [np.asfortranarray(root) for root in roots[kept]],
            counts[kept],
            _array(value.scale_tril @ value.scale_tril.T),
            float(value.df),
            *posterior.tau.value[0].tolist(),
        )
        bounds = [_absorb(running, chunk) for chunk in closure() if len(chunk.features)]
        loc, trils, scale, df, tau, urn, bound = (
            torch.from_numpy(np.array(part, dtype=np.float64)).to(value.loc)
            for part in (
                running.loc()[places],
                [running.trils[place] for place in places],
                running.scale,
                running.df,
                [[running.shape, running.rate]],
                running.urn[places],
                math.fsum(bounds),
            )
        )
        posterior.regressions.assign(Regressions(loc, trils, cholesky(scale), df))
        posterior.tau.assign(tau)
        weights.update((urn - base).clamp_min(0))
        posterior.update_omega()
        posterior.online_bound += bound
        return bound
