import numpy as np
import pytest
import torch
from torch.distributions import Normal

import mvdp_torch as mv
from mvdp_torch.evaluation import adjustment
from mvdp_torch.evaluation.particles import Particles


def normal_model(x):
    return Normal(x * torch.tensor([1.0, 1e-3]), 3 + x[:, :1].square())


def test_particles_are_the_neighbours_rescaled_residuals(kinked, monkeypatch):
    monkeypatch.setattr(adjustment, "CHUNK_ROWS", 7)
    x, y = kinked[0] * torch.tensor([1.0, 1e3]), kinked[1]
    known, new = normal_model(x[:200]), normal_model(x[200:])
    nearest = torch.cdist(x[200:] / x[:200].std(0), x[:200] / x[:200].std(0)).argsort(1)[:, :9]
    expected = new.loc[:, None] + new.scale[:, None] * ((y[:200] - known.loc) / known.scale)[nearest]
    torch.testing.assert_close(mv.RegressionAdjustment(normal_model, x[:200], y[:200], 9)(x[200:]).particles, expected)


def test_it_corrects_a_poor_fit_and_survives_saving(kinked, tmp_path):
    x, y = kinked
    model = mv.MatrixDPRegression(2, 2, num_basis=2, truncation=2).partial_fit(x[:200], y[:200])
    adjusted = mv.RegressionAdjustment(model, x[:200].numpy(), y[:200].numpy(), neighbors=5)
    predictive = adjusted(x[200:])
    assert (predictive.mean - y[200:]).norm() < 0.6 * (model(x[200:]).mean - y[200:]).norm()
    mv.save(adjusted, tmp_path / "model.ckpt")
    assert torch.equal(mv.load(tmp_path / "model.ckpt")(x[200:]).particles, predictive.particles)
    assert adjusted(x[:0]).mean.shape == (0, 2)
    assert adjusted(x[0]).particles.shape == (5, 2)


def test_one_neighbour_returns_a_training_rows_own_target(kinked):
    x, y = kinked
    model = mv.DPGLM(2, 2, truncation=4)
    model.initialize(x, y)
    torch.testing.assert_close(mv.RegressionAdjustment(model, x, y, 1)(x).mean, y, atol=1e-5, rtol=0)


def test_outliers_give_finite_particles():
    adjusted = mv.RegressionAdjustment(lambda x: Normal(x[:, 0], 1.0), [0.0, 1.0, 2.0], [-1e9, 1.0, 1e9], 3)
    assert adjusted([1.0]).particles.flatten().sort().values.tolist() == pytest.approx([-5, 1, 7], abs=0.01)


def test_particles_agree_with_numpy(generator):
    points = torch.randn(4, 100, 2, generator=generator, dtype=torch.float64)
    particles = Particles(points)
    np.testing.assert_allclose(particles.stddev, points.numpy().std(1))
    for p in (0.0, 0.033, 0.5, 0.95, 1.0):
        np.testing.assert_array_equal(particles.icdf(p), np.quantile(points.numpy(), p, 1, method="inverted_cdf"))
    assert (particles.cdf(particles.icdf(0.07)) == 0.07).all()
    draws = particles.draw((4000,), generator)
    assert (draws[:9, :, None] == points).all(-1).any(-1).all()
    torch.testing.assert_close(draws.mean(0), particles.mean, atol=0.07, rtol=0)


def test_mistakes_are_named(kinked):
    x, y = kinked
    adjusted = mv.RegressionAdjustment(normal_model, x, y)
    for message, call in {
        "not been fitted": lambda: mv.RegressionAdjustment(mv.DPGLM(2, 2), x, y),
        "regression model": lambda: mv.RegressionAdjustment(mv.DPGMM(2), x, y),
        "only 240": lambda: mv.RegressionAdjustment(normal_model, x, y, 241),
        "240 rows": lambda: mv.RegressionAdjustment(normal_model, x, y[1:]),
        "NaN": lambda: adjusted(x * torch.nan),
        "no density": lambda: adjusted(x).log_prob(y),
        "probability": lambda: adjusted(x).icdf(95),
    }.items():
        with pytest.raises(mv.InputError, match=message):
            call()
