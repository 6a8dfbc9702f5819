import numpy as np
import pytest
import torch
from scipy import special, stats

import mvdp_torch as mv
from mvdp_torch.models.probit.sampler import ProbitSampler, truncated_normal
from mvdp_torch.samplers import effective_sample_size
from mvdp_torch.samplers.base import Random
from mvdp_torch.samplers.urn import Concentration


@pytest.mark.parametrize("bounds", [(-np.inf, -40), (40, np.inf), (-1, 2), (0.5, 0.6), (-1, np.inf)])
def test_truncated_normals_match_scipy(bounds):
    draws = truncated_normal(*(np.full(2000, bound) for bound in bounds), np.random.default_rng(0))
    assert stats.kstest(draws, stats.truncnorm(*bounds).cdf).pvalue > 0.001


@torch.no_grad()
@pytest.mark.slow
def test_the_sampler_keeps_the_prior_when_the_labels_are_redrawn(kinked):
    """Geweke (2004): alternating a sweep with fresh data leaves the prior as the parameters' distribution."""
    x, y = kinked[0][:4], [0, 1, 2, 0]
    model = mv.DPProbit(2, 3, num_basis=2, scale_prior=(3, 4))
    model.initialize(x, y)
    random, seen = Random([0]), []
    chain = ProbitSampler(model, model.check(x, y), random, Concentration(1.0, (2.0, 1.5)))
    for _ in range(1200):
        chain.targets = chain._means() + random.normal(4, 2) @ chain.covariance_tril.T
        chain.classes = (chain.targets @ chain.contrasts).argmax(1).numpy()
        chain.sweep()
        assert ((chain.targets @ chain.contrasts).argmax(1).numpy() == chain.classes).all()
        precision, own = torch.cholesky_inverse(chain.covariance_tril), chain.coefficients[chain.labels[0], 1]
        errors = chain.targets - chain._means()
        squares = [own @ precision @ own / chain.omega[1], (errors @ precision * errors).sum()]
        seen.append([*map(float, [*chain.omega[::2].log(), *precision[0], *squares]), len(chain.coefficients)])
    clusters = stats.gamma(2, scale=1 / 1.5).expect(lambda alpha: sum(alpha / (alpha + i) for i in range(4)))
    log_scale = np.log(4) - special.digamma(3)
    for trace, mean in zip(np.array(seen).T, [*[log_scale] * 3, 3, 0, 2, 8, clusters], strict=True):
        assert abs(trace.mean() - mean) < 4 * trace.std() / np.sqrt(effective_sample_size(trace))
