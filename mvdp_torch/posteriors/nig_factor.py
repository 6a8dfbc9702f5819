"""The normal-inverse-gamma posterior of a linear regression under the β-divergence."""

import torch
from torch import Tensor, nn

from mvdp_torch.core.linalg import cholesky, raw_from_tril, tril_from_raw
from mvdp_torch.posteriors import nig
from mvdp_torch.posteriors.base import Posterior, Statistics
from mvdp_torch.posteriors.nig import MIN_SHAPE, NIG


class NIGPosterior(Posterior):
    """`terms` coefficients for each of `outputs`, and one noise variance.

    Its statistic, "gradient", is the rows' natural gradient, which depends on the posterior too: so a whole step
    leads towards the optimum but not to it.
    """

    conjugate = False
    prior_variance: Tensor
    prior_noise: Tensor

    def __init__(self, outputs: int, terms: int, shape: float, rate: float) -> None:
        super().__init__()
        self.mean = nn.Parameter(torch.zeros(outputs, terms, dtype=torch.float64))
        self.raw_covariance = nn.Parameter(torch.zeros(outputs, terms, terms, dtype=torch.float64))
        self.raw_shape = nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.raw_variance = nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.register_buffer("prior_variance", torch.ones(outputs, dtype=torch.float64))
        self.register_buffer("prior_noise", torch.tensor([shape, rate], dtype=torch.float64))

    def prior(self) -> NIG:
        covariance = torch.diag_embed(self.prior_variance[:, None].expand_as(self.mean))
        return NIG(torch.zeros_like(self.mean), covariance, *self.prior_noise)

    def distribution(self) -> NIG:
        tril, shape = tril_from_raw(self.raw_covariance), self.raw_shape.exp() + MIN_SHAPE / 2
        return NIG(self.mean, tril @ tril.mT, shape, shape * self.raw_variance.exp())

    @torch.no_grad()
    def assign(self, value: NIG) -> None:
        self.mean.copy_(value.mean)
        self.raw_covariance.copy_(raw_from_tril(cholesky(value.covariance)))
        self.raw_shape.copy_((value.shape - MIN_SHAPE / 2).log())
        self.raw_variance.copy_((value.rate / value.shape).log())

    def kl(self) -> Tensor:
        return self.distribution().kl(self.prior())

    @torch.no_grad()
    def update(self, statistics: Statistics, step_size: float | None = None) -> None:
        value, prior = self.distribution(), self.prior()
        precision = torch.cholesky_inverse(tril_from_raw(self.raw_covariance))
        target = nig.natural(prior, torch.diag_embed(1 / prior.covariance.diagonal(0, 1, 2))) + statistics["gradient"]
        target = torch.lerp(nig.natural(value, precision), target, step_size or 1.0)
        self.assign(nig.natural_step(value, precision, target, float(prior.rate))[0])
