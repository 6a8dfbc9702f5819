import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

from mvdp_torch.changepoint import beta_for_influence, growth_odds_bound, scores


def tensors(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("size", [1, 2])
def test_the_power_integral_matches_quadrature(size):
    shape, rate, inflation, beta = 2.5, 1.7, 1.3, 0.4
    t = stats.multivariate_t(shape=np.eye(size) * inflation * rate / shape, df=2 * shape)
    shell = 2 if size == 1 else 2 * np.pi
    expected = integrate.quad(lambda r: shell * r ** (size - 1) * t.pdf(np.eye(size)[0] * r) ** (1 + beta), 0, np.inf)[
        0
    ]
    peak = scores.log_peak(*tensors(shape, rate, size * np.log(inflation), size))
    assert float(peak) == pytest.approx(t.logpdf(np.zeros(size)))
    assert float(scores.log_power_integral(peak, *tensors(shape, size, beta)).exp()) == pytest.approx(expected)


def test_the_score_tends_to_the_log_density():
    assert float(scores.beta_score(*tensors(-3.0, -1.0, 4.0, 2.0, 1e-9)[:, None])) == pytest.approx(-3.0 - 1, abs=1e-6)


@pytest.mark.parametrize("size", [1, 5])
def test_influence_peaks_where_it_was_asked_to(size):
    beta = beta_for_influence(2.75, size)

    def influence(distance):
        """The length, under the normal's Fisher metric, of the loss's autograd gradient in the mean and log σ."""
        parameters = torch.zeros(size + 1, dtype=torch.float64, requires_grad=True)
        normal = torch.distributions.Normal(parameters[:-1], parameters[-1].exp())
        density = normal.log_prob(torch.eye(size)[0].double() * distance).sum().exp()
        integral = ((2 * np.pi * normal.scale[0] ** 2) ** -beta / (1 + beta)) ** (size / 2)
        (gradient,) = torch.autograd.grad(density**beta / beta - integral / (1 + beta), parameters)
        return float(gradient[:-1].square().sum() + gradient[-1] ** 2 / (2 * size))

    peak = optimize.minimize_scalar(lambda distance: -influence(distance), bounds=(2, 8)).x
    assert stats.chi2.sf(peak**2, size) == pytest.approx(2 * stats.norm.sf(2.75), rel=1e-3)
    assert size > 1 or beta == pytest.approx(0.26, abs=0.02)


@pytest.mark.parametrize("size", [1, 3])
def test_theorem_1_bounds_the_odds_of_any_observation(size):
    beta, count = tensors(0.5, size)

    def score(shape, rate, det, distance):
        peak = scores.log_peak(*tensors(shape, rate, np.log(det)), count)
        log_density = peak - (shape + size / 2) * np.log1p(distance / (2 * rate))
        return float(scores.beta_score(log_density, peak[None], tensors(shape)[0], count, beta))

    odds = [np.log(99) + score(a, a * 0.3, 1.0, 1e12) - score(1.0, 2.0, 5.0, 0.0) for a in (1.0, 10.0, 1e4)]
    bound = growth_odds_bound(0.5, 0.01, 0.3**size, num_features=size, rate=2.0, prior_det=5.0)
    assert 0 < bound <= min(odds) < bound + 1
