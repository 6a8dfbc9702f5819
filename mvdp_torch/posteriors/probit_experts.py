"""The posterior of a mixture of gated linear probits.

    scores | u, k ~ N(B_kᵀu, I)        k ~ π(u)

The class is the largest score; a label is present if its score is above 0. With the scores as latent variables the
updates are conjugate (Albert and Chib, 1993), and an expert's classes share one precision. Rows have x (n, U), and y
(n, C) of 0 and 1.
"""

import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows
from mvdp_torch.posteriors.base import Statistics
from mvdp_torch.posteriors.gated import GatedPosterior, responsibilities
from mvdp_torch.posteriors.normal import NormalFactor
from mvdp_torch.posteriors.probit import argmax_expectations, sign_expectations

MIN_PRECISION, MAX_PRECISION = 1e-10, 1e6


class ProbitExpertsPosterior(GatedPosterior):
    """q of the experts and their gates. Classes are `exclusive`, and labels are not.

    With `beta` above 0, the log probability of a class or a label gives way to (p^β - 1) / β, which is bounded (Zhang
    and Sabuncu, 2018). What that learns is the true probability to the power 1 / (1 - β), up to a factor.
    """

    experts: NormalFactor
    expert_counts: Tensor

    def __init__(
        self, capacity: int, inputs: int, outputs: int, concentration: float, exclusive: bool, beta: float
    ) -> None:
        super().__init__(capacity, inputs, concentration)
        self.exclusive, self.beta = exclusive, beta
        self.experts = NormalFactor(capacity, inputs, outputs)

    @property
    def counts(self) -> Tensor:
        # Since u₀ = 1, the first entry of the precision has gained 1 for each row.
        precision = (2 * self.experts.raw_precision.detach()[: self.size, 0, 0]).exp()
        return (precision - self.experts.prior_precision[0]).clamp_min(1e-12)

    @torch.no_grad()
    def learn_prior(self) -> None:
        """Give all the slopes the prior precision of greatest ELBO."""
        self.gates.learn_prior(self.size)
        squares = self.experts.second_moments(self.size)[:, 1:].mean()
        self.experts.prior_precision[1:] = squares.reciprocal().clamp(MIN_PRECISION, MAX_PRECISION)

    def kl(self) -> Tensor:
        return self.gates.kl(self.size - 1) + self.experts.kl(self.size)

    def update(self, statistics: Statistics, step_size: float | None = None) -> None:
        self.resize(len(statistics["gram"]))
        self.gates.step(statistics, step_size)
        self.experts.update(statistics["gram"], statistics["cross"], step_size)

    def _log_likelihood(self, mean: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Of y (n, C) at the scores' `mean` (n, K, C): (n, K), and its gradient in the mean."""
        if self.exclusive:
            log_probs, expected = argmax_expectations(mean, y[:, None])
            log_probs = log_probs[..., None]
        else:
            log_probs, expected = sign_expectations(mean[..., None], y[:, None, :, None])
            expected = expected[..., 0]
        if not self.beta:
            return log_probs.sum(2), expected - mean
        return (self.beta * log_probs).expm1().sum(2) / self.beta, (expected - mean) * (self.beta * log_probs).exp()

    def _log_joints(self, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        """The expected log joints (n, K), the scores' expectations (n, K, C), and the gates' curvature."""
        mean, variance = self.experts.moments(rows.x, self.size)
        with torch.no_grad():
            log_likelihood, gradient = self._log_likelihood(mean, rows.y)
        # The gradient is known, which spares a backward pass through the quadrature.
        log_likelihood = log_likelihood + (gradient * (mean - mean.detach())).sum(2)
        log_gates, curvature = self.gates.expected_log(rows.x, self.size)
        return log_likelihood - mean.shape[2] / 2 * variance + log_gates, mean.detach() + gradient, curvature

    def bound(self, rows: Rows) -> Tensor:
        return rows.weighted(self._log_joints(rows)[0].logsumexp(1)).sum()

    def statistics(self, rows: Rows) -> Statistics:
        log_joint, scores, curvature = self._log_joints(rows)
        shares, total = responsibilities(log_joint)
        u, shares = rows.x.detach(), rows.weighted(shares.T).detach()
        weighted = shares[:, None] * u.T
        return Statistics(
            self.gates.statistics(u, shares.T, curvature.detach()),
            gram=weighted @ u,
            cross=weighted @ scores.transpose(0, 1),
            log_likelihood=rows.weighted(total).sum(),
        )
