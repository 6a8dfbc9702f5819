"""Conditioning, partly missing targets and joint regions; and the distribution of totals."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from mvdp_torch import InputError
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.distributions.totals import Totals
from mvdp_torch.distributions.warp import Warp
from mvdp_torch.distributions.warped_mixture import WarpedMixture
from mvdp_torch.evaluation import regression_metrics

TRIL = torch.tensor([[1.0, 0, 0], [0.8, 0.6, 0], [-0.5, 0.3, 0.7]]).double()
LOC = torch.tensor([[1.0, 2.0, 3.0], [4.0, 3.0, 1.0]]).double()
LATENT = StudentTMixture(torch.tensor([0.0, -0.5]), torch.tensor([5.0, 9.0]), LOC, TRIL, torch.tensor([1.0, 1.5]))
WARPED = WarpedMixture(LATENT, [Warp("positive", 0.0), Warp("count", -1.0), Warp()], coupled=True)


def totals(whole):
    ones = torch.ones(len(whole)).double()
    return Totals(3 * ones, 2 * ones, 1.2 * ones, torch.tensor(whole), 0.1 * ones)


def test_a_partly_missing_target_has_its_marginal_density():
    value, kept = torch.tensor([[2.0, math.nan, 1.5], [2.0, 1.0, 1.5]]).double(), [0, 2]
    shape = (TRIL @ TRIL.T)[kept][:, kept]
    parts = zip(LATENT.weights, LOC, LATENT.inflation, LATENT.df.tolist(), strict=True)
    density = sum(
        weight * stats.multivariate_t(loc[kept], own * shape, df).pdf([2, 1.5]) for weight, loc, own, df in parts
    )
    torch.testing.assert_close(LATENT.log_prob(value), torch.stack([density.log(), LATENT.log_prob(value[1])]))


@pytest.mark.parametrize("joint", [LATENT, WARPED, totals([False, True, False])], ids=["real", "warped", "totals"])
def test_a_conditional_is_the_joint_over_the_marginal_and_a_region_holds_its_level(joint, generator):
    value = torch.tensor([2.0, 3.0, 1.5]).double()
    marginal = joint.log_prob(value.masked_fill(torch.tensor([False, True, True]), math.nan))
    torch.testing.assert_close(joint.conditional(2.0, 0).log_prob(value[1:]), joint.log_prob(value) - marginal)
    draws = joint.draw((600,), generator)
    assert joint.contains(draws[:, None][:, 0], 0.8).double().mean().item() == pytest.approx(0.8, abs=0.05)
    for columns, message in ([0, 1, 2], "leave another"), ([0, 0], "once"), ([3], "no target 3"), (["a"], "no target"):
        with pytest.raises(InputError, match=message):
            joint.conditional(value[: len(columns)], columns)


def test_a_conditional_on_a_count_matches_the_draws_that_have_it(generator):
    draws, given = WARPED.draw((100_000,), generator), WARPED.conditional([3.0], [1])
    torch.testing.assert_close(given.mean, draws[draws[:, 1] == 3][:, [0, 2]].mean(0), rtol=0, atol=0.04)


@pytest.mark.parametrize("whole", [True, False])
def test_totals_agree_with_their_own_density_and_draws(whole, generator):
    found, grid = totals([whole]), torch.arange(200.0).double()
    if whole:
        np.testing.assert_allclose(found.log_prob(grid[:9]), stats.nbinom.logpmf(grid[:9], 2, 0.4))
        below = found.log_prob(grid[:5]).exp().sum().item()
    else:
        below = math.exp(-1.2) + integrate.quad(lambda y: found.log_prob(y).exp().item(), 0, 4)[0]
    draws = found.draw((100_000,), generator)
    assert found.cdf(4.0).item() == pytest.approx(below) == pytest.approx((draws <= 4).double().mean().item(), abs=0.01)
    assert found.icdf(below - 1e-9).item() == pytest.approx(4) and found.icdf(0.1).item() == 0
    assert [draws.mean(), draws.var()] == pytest.approx([found.mean.item(), found.variance.item()], rel=0.03)


@pytest.mark.parametrize("whole", [True, False])
def test_any_bounds_have_masses_that_sum_with_the_rest_to_one(whole, generator):
    warp = (
        Warp("count", -3.0, math.inf, 1.0, True, -2, 3) if whole else Warp("bounded", -2.5, math.inf, 1.0, True, -2, 3)
    )
    found = WarpedMixture(StudentTMixture(torch.zeros(1), 6.0, LOC[:1, :1], 2.5 * TRIL[:1, :1], 1.0), [warp])
    masses = found.log_prob(torch.arange(-2.0, 4, 1 if whole else 5)).exp().sum().item()
    inside = 0 if whole else integrate.quad(lambda y: found.log_prob(y).exp().item(), -2, 3)[0]
    draws = found.draw((100_000,), generator)
    assert masses + inside == pytest.approx(1) and found.icdf(0.99).item() == 3
    assert [draws.mean(), draws.var()] == pytest.approx([found.mean.item(), found.variance.item()], abs=0.05)


def test_metrics_take_a_censored_target_as_a_bound(generator):
    y, normal = (
        torch.randn(4000, generator=generator).double(),
        torch.distributions.Normal(torch.zeros(4000).double(), 1.0),
    )
    found = regression_metrics(1)(normal, y.clamp_max(-0.2), censored=y > -0.2)
    nll = -np.where(y > -0.2, stats.norm.logsf(-0.2), stats.norm.logpdf(y)).mean()
    exact = y * (2 * stats.norm.cdf(y) - 1) + 2 * stats.norm.pdf(y) - math.pi**-0.5
    crps = np.where(y > -0.2, integrate.quad(lambda t: stats.norm.cdf(t) ** 2, -9, -0.2)[0], exact).mean()
    assert [found["nll"], found["crps"], found["coverage"]] == pytest.approx([nll, crps, 0.9], abs=0.015)
    assert found["rmse"].item() == pytest.approx((y * (y < -0.2)).square().mean().sqrt().item())
    value, marks = torch.tensor([[2.0, 3.0, 1.5]]).double(), torch.tensor([[False, True, False]])
    beyond = integrate.quad(lambda t: LATENT.log_prob([2.0, t, 1.5]).exp().item(), 3, 60)[0]
    assert regression_metrics(3)(LATENT.expand((1,)), value, censored=marks)["nll"] == pytest.approx(
        -math.log(beyond), abs=1e-5
    )
