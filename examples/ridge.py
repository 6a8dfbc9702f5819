"""A model of your own, in one file: Bayesian linear regression with a known noise level.

From this folder: mvdp-train --config-dir conf model=ridge run_dir=run
and then:         mvdp-predict checkpoint=run imports=ridge input=new.csv output=predictions.csv
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import MultivariateNormal, Normal, kl_divergence

import mvdp_torch as mv
from mvdp_torch.posteriors import Posterior, Statistics


class Coefficients(Posterior):
    """q(w) = N(mean, precision⁻¹) for each output, under the prior N(0, I)."""

    def __init__(self, terms: int, outputs: int) -> None:
        super().__init__()
        self.mean = nn.Parameter(torch.zeros(outputs, terms, dtype=torch.float64))
        # The precision's Cholesky factor, with the log of its diagonal, so that any value is valid.
        self.raw_factor = nn.Parameter(torch.zeros(terms, terms, dtype=torch.float64))

    def distribution(self) -> MultivariateNormal:
        factor = self.raw_factor.tril(-1) + self.raw_factor.diag().exp().diag()
        return MultivariateNormal(self.mean, precision_matrix=factor @ factor.T)

    def kl(self) -> Tensor:
        prior = MultivariateNormal(torch.zeros_like(self.mean), torch.eye(len(self.raw_factor)).to(self.mean))
        return kl_divergence(self.distribution(), prior).sum()

    @torch.no_grad()
    def update(self, statistics: Statistics, step_size: float | None = None) -> None:
        """Move the natural parameters towards their optimum. Only VBEM and SVRG need this."""
        before, step = self.distribution().precision_matrix[0], step_size or 1.0
        precision = before.lerp(torch.eye(len(before)).to(before) + statistics["gram"], step)
        factor = torch.linalg.cholesky(precision)
        self.mean.copy_(torch.cholesky_solve((before @ self.mean.T).lerp(statistics["cross"], step), factor).T)
        self.raw_factor.copy_(factor.tril(-1) + factor.diag().log().diag())


@mv.register
class Ridge(mv.VariationalModel[Any]):
    """y ~ N(wᵀ[1, x], noise²), with x and y in standard deviations."""

    posterior: Coefficients

    def __init__(self, in_features: int, out_features: int, noise: float = 0.5) -> None:
        super().__init__(in_features, out_features)
        self.noise, self.posterior = noise, Coefficients(in_features + 1, out_features)

    def _terms(self, x: Tensor) -> Tensor:
        return nn.functional.pad(self.x_scaler(x), (1, 0), value=1.0)

    def _fit_at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (n, outputs) and the variance (n, 1) of wᵀ[1, x]."""
        terms, q = self._terms(x), self.posterior.distribution()
        return terms @ q.mean.T, (terms @ q.covariance_matrix[0] * terms).sum(-1, keepdim=True)

    def forward(self, x: Any) -> Normal:
        mean, variance = self._fit_at(self.query(x))
        return Normal(self.y_scaler.restore(mean), self.y_scaler.scale * (variance + self.noise**2).sqrt())

    def row_bound(self) -> Callable[[Any], Tensor]:
        def expected_log_likelihood(rows: Any) -> Tensor:
            mean, variance = self._fit_at(rows.x)
            squares = ((self.y_scaler(rows.y) - mean).square() + variance) / self.noise**2
            log_density = -(squares + math.log(2 * math.pi * self.noise**2)).sum(1) / 2
            return rows.weighted(log_density + self.y_scaler.log_jacobian()).sum()

        return expected_log_likelihood

    def e_step(self) -> Callable[[Any], Statistics]:
        def statistics(rows: Any) -> Statistics:
            terms = self._terms(rows.x)
            scaled = rows.weighted(terms.T) / self.noise**2
            cross = scaled @ self.y_scaler(rows.y)
            return Statistics(gram=scaled @ terms, cross=cross, log_likelihood=self.row_bound()(rows))

        return statistics
