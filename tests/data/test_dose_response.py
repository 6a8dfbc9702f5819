import itertools

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

from mvdp_torch.data import bioassay
from mvdp_torch.data.sets import dose_response

DOSES = stats.zscore([-0.86, -0.30, -0.05, 0.73], ddof=1) / 2


@pytest.mark.parametrize("deaths", [(0, 1, 3, 5), (0, 0, 0, 0), (5, 5, 5, 5), (0, 0, 5, 5), (5, 0, 0, 0), (4, 0, 5, 1)])
def test_the_statistic_comes_from_the_posterior_mode(deaths):
    def loss(c):
        logits = c[0] + c[1] * DOSES
        return c @ c / 200 + (5 * np.logaddexp(0, logits) - logits * deaths).sum()

    mode = optimize.minimize(loss, [0, 0], tol=1e-9).x
    expected = special.expit(mode[0] + mode[1] * DOSES[1:3])
    np.testing.assert_allclose(dose_response._statistics()[deaths], expected, atol=1e-5)


def test_simulations_have_the_moments_that_enumeration_gives(generator):
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    p = special.expit(0.5 * nodes[:, None, None] + 2 * nodes[:, None] * DOSES).reshape(-1, 1, 4)
    deaths = np.array(list(itertools.product(range(6), repeat=4)))
    chances = np.outer(weights, weights).ravel() @ stats.binom.pmf(deaths, 5, p).prod(-1) / (2 * np.pi)
    exact = chances @ (dose_response._statistics().reshape(-1, 2).numpy() - 0.5) ** 2
    simulated = bioassay(torch.tensor([0.5, 2.0]).expand(50_000, 2), generator)
    np.testing.assert_allclose((simulated - 0.5).square().mean(0), exact, rtol=0.02)
