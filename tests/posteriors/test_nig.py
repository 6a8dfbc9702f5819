import numpy as np
import pytest
import torch
from scipy import stats

from mvdp_torch.posteriors import nig
from mvdp_torch.posteriors.nig import NIG, Design


def problem(generator, groups, size):
    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    root = normal(groups, 3, 3) / 4
    value = NIG(normal(groups, 3), root @ root.mT + 0.05 * torch.eye(3), *torch.tensor([4.0, 3.0], dtype=torch.float64))
    return value, Design(normal(groups, size, 3, 5), normal(groups, size, 5), torch.full((5,), groups * size).double())


@pytest.mark.parametrize(("groups", "size"), [(1, 1), (2, 1), (1, 3)])
def test_gain_matches_monte_carlo(generator, groups, size):
    (value, design), rng, beta = problem(generator, groups, size), np.random.default_rng(0), 0.3
    noise = stats.invgamma.rvs(4, scale=3, size=100_000, random_state=rng)
    shocks = np.linalg.cholesky(value.covariance.numpy()) @ rng.standard_normal((len(noise), groups, 3, 1))
    mean = np.einsum("gkqn,sgq->sgkn", design.x, value.mean.numpy() + noise[:, None, None] ** 0.5 * shocks[..., 0])
    density = stats.norm.pdf(design.y, mean, noise[:, None, None, None] ** 0.5).prod((1, 2))
    integral = ((2 * np.pi * noise) ** -beta / (1 + beta)) ** (groups * size / 2)
    draws = density**beta / beta - integral[:, None] / (1 + beta) - 1 / beta + 1
    found = nig.gain(value, design, torch.tensor([beta], dtype=torch.float64)).numpy()
    assert (np.abs(found - draws.mean(0)) < 4 * stats.sem(draws)).all()


@pytest.mark.parametrize(("groups", "size"), [(1, 1), (2, 1), (1, 3)])
@pytest.mark.parametrize("beta", [1e-7, 0.4])
def test_natural_gradient_is_the_gradient_in_the_mean_parameters(generator, groups, size, beta):
    value, design = problem(generator, groups, size)
    value = NIG(*(part.requires_grad_() for part in value))
    beta, weight = torch.tensor([beta], dtype=torch.float64), torch.arange(5.0).double()
    precision = value.shape / value.rate
    second = value.covariance + precision * value.mean[..., None] * value.mean[..., None, :]
    moments = nig.pack(precision * value.mean, -second / 2, value.shape.digamma() - value.rate.log(), -precision)
    chained = torch.autograd.grad(moments, value, nig.natural_gradient(value, design, beta, weight).detach())
    direct = torch.autograd.grad(weight @ nig.gain(value, design, beta), value)
    torch.testing.assert_close(chained, direct, atol=1e-5, rtol=1e-5)
