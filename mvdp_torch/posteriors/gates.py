"""Stick-breaking weights that depend on the row (Ren, Du, Carin and Dunson, 2011)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from mvdp_torch.posteriors.base import Statistics
from mvdp_torch.posteriors.normal import NormalFactor

INTERCEPT_PRECISION, SLOPE_PRECISION, MAX_PRECISION = 0.25, 0.25, 1e4


def _break(taken: Tensor, left: Tensor) -> Tensor:
    """Log weights (..., K) from the logs (..., K - 1) of the shares that the sticks take and leave."""
    return pad(taken, (0, 1)) + pad(left.cumsum(-1), (1, 0))


class Gates(NormalFactor):
    """π_k(u) = v_k Π_{j<k} (1 - v_j), with v_k = sigmoid(a_kᵀu), u₀ = 1 and a normal q(a_k). The last v is 1.

    The prior centres v on 1 / (1 + concentration), its mean under a Dirichlet process. The bound of Jaakkola and
    Jordan (2000) makes the updates conjugate. `size` experts have `size` - 1 sticks.
    """

    def __init__(self, capacity: int, inputs: int, concentration: float) -> None:
        super().__init__(capacity - 1, inputs)
        self.prior_loc[0] = -math.log(concentration)
        self.reset_prior()

    def reset_prior(self) -> None:
        self.prior_precision.fill_(SLOPE_PRECISION)[0] = INTERCEPT_PRECISION

    def expected_log(self, u: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """A lower bound (n, K) on E log π, and the bound's curvature (n, K - 1) in each logit."""
        if size == 1:
            return torch.zeros_like(u[:, :1]), u[:, :0]
        mean, variance = self.moments(u, size - 1)
        tangent = variance.addcmul(mean, mean).clamp_min(1e-12).sqrt()
        common, fixed = logsigmoid(tangent).sub(tangent, alpha=0.5), tangent.detach()
        return _break(common.add(mean, alpha=0.5), common.sub(mean, alpha=0.5)), (fixed.sigmoid() - 0.5) / fixed

    def log_mean(self, u: Tensor, size: int) -> Tensor:
        """log E π (n, K), by the probit approximation."""
        if size == 1:
            return torch.zeros_like(u[:, :1])
        mean, variance = self.moments(u, size - 1)
        logit = mean * (1 + math.pi / 8 * variance).rsqrt()
        return _break(logsigmoid(logit), logsigmoid(-logit))

    def statistics(self, u: Tensor, shares: Tensor, curvature: Tensor) -> Statistics:
        """From the rows' weighted responsibilities (n, K)."""
        reaching = shares.flip(1).cumsum(1).flip(1)[:, :-1]
        gram = ((reaching * curvature).T[:, None] * u.T) @ u
        return Statistics(gate_gram=gram, gate_cross=(shares[:, :-1] - reaching / 2).T @ u)

    def step(self, statistics: Statistics, step_size: float | None = None) -> None:
        self.update(statistics["gate_gram"], statistics["gate_cross"], step_size)

    def implied_statistics(self, size: int) -> Statistics:
        """The `statistics` for which the parameters are optimal."""
        return Statistics(zip(("gate_gram", "gate_cross"), self.implied_sums(size - 1), strict=True))

    @torch.no_grad()
    def learn_prior(self, size: int) -> None:
        """Give each input the prior precision of greatest ELBO, so that those of no use drop out."""
        if size > 1:
            self.prior_precision[1:] = self.second_moments(size - 1).mean(0)[1:].reciprocal().clamp(1e-2, MAX_PRECISION)
