"""Stick-breaking weights that depend on the row (Ren, Du, Carin and Dunson, 2011)."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad

from mvdp_torch.core.linalg import cholesky, invert_tril, log_det, raw_from_tril, tril_from_raw
from mvdp_torch.posteriors.base import Statistics, along_first, feasible_step

INTERCEPT_PRECISION, SLOPE_PRECISION, MAX_PRECISION = 0.25, 0.25, 1e4


def _break(taken: Tensor, left: Tensor) -> Tensor:
    """Log weights (..., K) from the logs (..., K - 1) of the shares that the sticks take and leave."""
    return pad(taken, (0, 1)) + pad(left.cumsum(-1), (1, 0))


class Gates(nn.Module):
    """π_k(u) = v_k Π_{j<k} (1 - v_j), with v_k = sigmoid(a_kᵀu), u₀ = 1 and a normal q(a_k). The last v is 1.

    The prior centres v on 1 / (1 + concentration), its mean under a Dirichlet process. The bound of Jaakkola and
    Jordan (2000) makes the updates conjugate.
    """

    prior_loc: Tensor
    prior_precision: Tensor

    def __init__(self, capacity: int, inputs: int, concentration: float) -> None:
        super().__init__()
        self.loc = nn.Parameter(torch.zeros(capacity - 1, inputs, dtype=torch.float64))
        self.raw_precision = nn.Parameter(torch.zeros(capacity - 1, inputs, inputs, dtype=torch.float64))
        self.register_buffer("prior_loc", torch.zeros(inputs, dtype=torch.float64))
        self.register_buffer("prior_precision", torch.ones(inputs, dtype=torch.float64))
        self.prior_loc[0] = -math.log(concentration)
        self.reset_prior()

    def reset_prior(self) -> None:
        self.prior_precision.fill_(SLOPE_PRECISION)[0] = INTERCEPT_PRECISION

    def _tril(self, size: int) -> Tensor:
        return tril_from_raw(self.raw_precision[: size - 1])

    def _moments(self, u: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """The mean and variance (n, K - 1) of the sticks' logits at u (n, U)."""
        whitened = u @ invert_tril(self._tril(size)).flatten(0, 1).T
        return u @ self.loc[: size - 1].T, whitened.square().unflatten(1, (size - 1, u.shape[1])).sum(2)

    def expected_log(self, u: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """A lower bound (n, K) on E log π, and the bound's curvature (n, K - 1) in each logit."""
        mean, variance = self._moments(u, size)
        tangent = (mean.square() + variance).clamp_min(1e-12).sqrt()
        common = logsigmoid(tangent) - tangent / 2
        return _break(common + mean / 2, common - mean / 2), (tangent / 2).tanh() / (2 * tangent)

    def log_mean(self, u: Tensor, size: int) -> Tensor:
        """log E π (n, K), by the probit approximation."""
        if size == 1:
            return torch.zeros_like(u[:, :1])
        mean, variance = self._moments(u, size)
        logit = mean * (1 + math.pi / 8 * variance).rsqrt()
        return _break(logsigmoid(logit), logsigmoid(-logit))

    def statistics(self, u: Tensor, shares: Tensor, curvature: Tensor) -> Statistics:
        """From the rows' weighted responsibilities (n, K)."""
        reaching = shares.flip(1).cumsum(1).flip(1)[:, :-1]
        gram = ((reaching * curvature).T[:, None] * u.T) @ u
        return Statistics(gate_gram=gram, gate_cross=(shares[:, :-1] - reaching / 2).T @ u)

    @torch.no_grad()
    def update(self, statistics: Statistics, step_size: float | None = None) -> None:
        precision = statistics["gate_gram"] + self.prior_precision.diag()
        cross, sticks = statistics["gate_cross"] + self.prior_precision * self.prior_loc, len(precision)
        if step_size is not None and sticks:
            tril, target = self._tril(sticks + 1), precision
            current = tril @ tril.mT

            def stepped(steps: Tensor) -> Tensor:
                return torch.lerp(current, target, along_first(steps, current))

            steps = feasible_step(step_size, current, lambda steps: torch.linalg.cholesky_ex(stepped(steps)).info == 0)
            precision = stepped(steps)
            cross = torch.lerp((current @ self.loc[:sticks, :, None])[..., 0], cross, steps[:, None])
        tril = cholesky(precision)
        self.loc[:sticks] = torch.cholesky_solve(cross[..., None], tril)[..., 0]
        self.raw_precision[:sticks] = raw_from_tril(tril)

    def implied_statistics(self, size: int) -> Statistics:
        """The `statistics` for which the parameters are optimal."""
        precision = (tril := self._tril(size)) @ tril.mT
        cross = (precision @ self.loc[: size - 1, :, None])[..., 0] - self.prior_precision * self.prior_loc
        return Statistics(gate_gram=precision - self.prior_precision.diag(), gate_cross=cross)

    def _second_moments(self, size: int) -> Tensor:
        """E (a - its prior mean)², (K - 1, U)."""
        return (self.loc[: size - 1] - self.prior_loc).square() + invert_tril(self._tril(size)).square().sum(1)

    @torch.no_grad()
    def learn_prior(self, size: int) -> None:
        """Give each input the prior precision of greatest ELBO, so that those of no use drop out."""
        if size > 1:
            self.prior_precision[1:] = self._second_moments(size).mean(0)[1:].reciprocal().clamp(1e-2, MAX_PRECISION)

    def kl(self, size: int) -> Tensor:
        own = (self._second_moments(size) * self.prior_precision - 1 - self.prior_precision.log()).sum()
        return (own + log_det(self._tril(size)).sum()) / 2
