import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import Gamma, Normal

from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.distributions.warp import Warp
from mvdp_torch.distributions.warped_mixture import WarpedMixture
from mvdp_torch.evaluation import regression_metrics
from mvdp_torch.evaluation.particles import Particles


def scores(pred, y, outputs=1):
    metrics = regression_metrics(outputs, density=False)
    metrics.update(pred, y)
    return {name: float(value) for name, value in metrics.compute().items()}


def mixture(rows, df=4.0, shift=0.0):
    loc = torch.tensor([[-1.0], [3.0]], dtype=torch.float64) + shift
    return StudentTMixture(torch.zeros(rows, 2), df, loc, torch.eye(1), 1.0)


def by_quadrature(cdf, y):
    left = integrate.quad(lambda t: cdf(t) ** 2, -np.inf, y)[0]
    return left + integrate.quad(lambda t: (1 - cdf(t)) ** 2, y, np.inf)[0]


@pytest.mark.parametrize("shape", [(6,), (3, 2)])
def test_a_normal_has_its_closed_form(shape):
    z = np.linspace(-3, 2, 6)
    expected = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5).mean()
    found = scores(Normal(torch.ones(shape), 2.0), (1 + 2 * z).reshape(shape), 6 // shape[0])
    assert found["crps"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("rows", "df"), [(1, 4.0), (2000, 4.0), (2000, 1.5)])
def test_a_mixture_matches_quadrature(rows, df):
    expected = by_quadrature(lambda t: stats.t.cdf([t + 1, t - 3], df).mean(), 2.5)
    assert scores(mixture(rows, df), [2.5] * rows)["crps"] == pytest.approx(expected, rel=0.03 if rows == 1 else 0.01)


def test_counts_match_their_sum():
    counts, k = WarpedMixture(mixture(1), [Warp("count", -1.0)]), torch.arange(200)
    expected = (counts.cdf(k[:, None, None]).flatten() - (k >= 4).double()).square().sum().item()
    assert scores(counts.expand((1000,)), [4] * 1000)["crps"] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("count", [1, 7])
def test_particles_are_scored_exactly(count):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(5, count, 2)), rng.normal(size=(5, 2))
    expected = np.abs(x - y[:, None]).mean() - np.abs(x[:, None] - x[:, :, None]).mean() / 2
    assert scores(Particles(torch.from_numpy(x)), y, 2)["crps"] == pytest.approx(expected)


def test_a_distribution_without_quantiles_is_sampled():
    found = scores(Gamma(torch.full((1000,), 2.0), 1.0), [3.0] * 1000)
    assert found["crps"] == pytest.approx(by_quadrature(stats.gamma(2).cdf, 3.0), rel=0.01)


@pytest.mark.parametrize("pred", [mixture(3), Gamma(torch.ones(3), 1.0)], ids=["mixture", "gamma"])
def test_the_score_neither_reads_nor_moves_the_global_random_state(pred):
    found = []
    for seed in (1, 2):
        state = torch.manual_seed(seed).get_state()
        found.append(scores(pred, [1.0, 2.0, 3.0])["crps"])
        assert torch.equal(state, torch.get_rng_state())
    assert found[0] == found[1]


@pytest.mark.parametrize("shift", [-9.0, 0.0, 9.0])
@pytest.mark.parametrize("warp", [Warp("count", -1.0), Warp("nonnegative", -0.5), Warp("unit", -0.1, 1.1, 0.2)])
def test_coverage_counts_the_masses_at_an_intervals_ends(warp, shift):
    pred, y = WarpedMixture(mixture(16, shift=shift), [warp]), torch.arange(16.0)[:, None]
    inside = (pred.icdf(0.05) <= y) & (y <= pred.icdf(0.95))
    assert scores(pred, y)["coverage"] == inside.double().mean().item()
