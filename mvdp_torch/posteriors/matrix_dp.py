"""The posterior of the matrix-variate DP mixture (Ong, Nott and Jasra, 2017)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.linalg import log_det, wishart_digamma
from mvdp_torch.posteriors.base import Posterior, Statistics
from mvdp_torch.posteriors.inverse_gamma import InverseGamma
from mvdp_torch.posteriors.shared_noise import SharedNoiseBlock
from mvdp_torch.posteriors.weights import Weights


class Expanded(NamedTuple):
    """Rows as basis `features` (n, N), standardised `targets` (n, m) and weights (n,)."""

    features: Tensor
    targets: Tensor
    weight: Tensor | None = None

    @property
    def nbytes(self) -> int:
        return self.features.nbytes + self.targets.nbytes

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.weight is None else values * self.weight

    def sums(self, responsibilities: Tensor) -> Statistics:
        """The statistics of `MatrixDPPosterior`, under `responsibilities` (T, n)."""
        shares = self.weighted(responsibilities)
        grams, crosses = [], []
        for share in shares:
            used = share != 0
            features = self.features[used]
            scaled = features.T * share[used]
            grams.append(scaled @ features)
            crosses.append(scaled @ self.targets[used])
        outer = (self.targets.T * shares.sum(0)) @ self.targets
        return Statistics(counts=shares.sum(1), gram=torch.stack(grams), cross=torch.stack(crosses), outer=outer)


class MatrixDPPosterior(Posterior):
    """q(π) q(B, Σ) q(τ) q(ω), for y ~ N(B_jᵀE, τΣ) with B_j ~ MN(0, diag ω, Σ)."""

    online_bound: Tensor

    def __init__(self, weights: Weights, regressions: SharedNoiseBlock, tau: InverseGamma, omega: InverseGamma) -> None:
        super().__init__()
        self.weights, self.regressions, self.tau, self.omega = weights, regressions, tau, omega
        self.size = weights.capacity
        # The recursive lower bound on the log density of the rows that VSUGS has taken in, in standardised units.
        self.register_buffer("online_bound", torch.zeros((), dtype=torch.float64))

    def kl(self) -> Tensor:
        regressions = self.regressions.kl(self.omega.mean_inverse(), self.omega.mean_log())
        return regressions + self.weights.kl(self.size) + self.tau.kl() + self.omega.kl()

    def log_likelihoods(self) -> Callable[[Expanded], Tensor]:
        """A function of rows: E log N(y | B_jᵀE, τΣ), (T, n)."""
        value, outputs = self.regressions.distribution(), self.regressions.outputs
        root, precision = value.noise_root(), self.tau.mean_inverse()
        constant = wishart_digamma(value.df, outputs) - log_det(value.scale_tril)
        constant = constant - outputs * (math.log(math.pi) + self.tau.mean_log())

        def evaluate(rows: Expanded) -> Tensor:
            errors = ((rows.targets - rows.features @ value.loc) @ root).square().sum(-1)
            return (constant - precision * (errors + outputs * value.whiten(rows.features).square().sum(1))) / 2

        return evaluate

    @torch.no_grad()
    def update(self, statistics: Statistics, step_size: float | None = None) -> None:
        """Each factor in turn, given the latest of the others."""
        counts, gram, cross, outer = (statistics[name] for name in ("counts", "gram", "cross", "outer"))
        kappa, outputs = self.tau.mean_inverse(), self.regressions.outputs
        self.weights.update(counts, step_size)
        precision = kappa * gram + self.omega.mean_inverse().diag()
        self.regressions.update(precision, kappa * cross, kappa * outer, counts.sum(), step_size)
        value = self.regressions.distribution()
        root = value.noise_root()
        # Only the trace of this matrix against a symmetric one is used, so it need not be symmetric itself.
        errors = outer + (value.loc.mT @ (gram @ value.loc - 2 * cross)).sum(0)
        leverage = (torch.cholesky_inverse(value.precision_tril) * gram).sum()
        self.tau.update(counts.sum() * outputs, (((errors @ root) * root).sum() + outputs * leverage)[None], step_size)
        self.update_omega(step_size)

    @torch.no_grad()
    def start_from_labels(self, rows: Expanded, labels: Tensor) -> None:
        """Start afresh from a partition (n,) of the `rows` into at most `size` parts."""
        for factor in (self.tau, self.omega):
            factor.assign(factor.prior)
        self.online_bound.zero_()
        self.update(rows.sums(torch.nn.functional.one_hot(labels, self.size).T.to(rows.targets)))

    @torch.no_grad()
    def update_omega(self, step_size: float | None = None) -> None:
        squares = self.regressions.distribution().coefficient_squares()
        self.omega.update(self.size * self.regressions.outputs, squares, step_size)
