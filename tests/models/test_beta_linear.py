import numpy as np
import pytest
import torch
from scipy import stats

import mvdp_torch as mv

SLOPES = torch.tensor([[2.0, 0], [-1, 30], [0.5, -10]], dtype=torch.float64)


def linear(generator, rows=400):
    x = torch.randn(rows, 3, generator=generator, dtype=torch.float64) * 2 + 1
    return x, 4 + x @ SLOPES + torch.randn(rows, 2, generator=generator) * torch.tensor([0.3, 3])


@pytest.mark.parametrize("beta", [0, 1e-9])
def test_without_beta_it_is_the_conjugate_posterior(generator, beta):
    x, y = linear(generator, 60)
    y = y[:, :1] + 20 * (torch.arange(60) < 3)[:, None]
    model = mv.fit(mv.BetaLinearRegression(3, 1, beta), x, y, tolerance=1e-10).requires_grad_(False)
    u, v = np.c_[np.ones(60), model.x_scaler(x)], model.y_scaler(y)[:, 0].numpy()
    variance, value = float(model.posterior.prior_variance), model.posterior.distribution()
    covariance = np.linalg.inv(u.T @ u + np.eye(4) / variance)
    np.testing.assert_allclose(value.mean[0], covariance @ u.T @ v, rtol=1e-5)
    np.testing.assert_allclose(value.covariance[0], covariance, rtol=1e-5)
    evidence = stats.multivariate_t.logpdf(v, shape=np.eye(60) + variance * u @ u.T, df=2)
    assert float(model.elbo(x, y)) == pytest.approx(evidence - 60 * float(model.y_scaler.scale.log()), abs=1e-4)


@pytest.mark.parametrize("leverage", [0, 30])
def test_gross_outliers_do_not_move_it_and_optimizers_agree(generator, leverage):
    x, y = linear(generator)
    x[:40] += leverage
    y[:40] = 1e4
    fits = [{}, {"batch_size": 50}, {"optimizer": "lbfgs"}]
    models = [mv.fit(mv.BetaLinearRegression(3, 2), x, y, tolerance=1e-8, **options) for options in fits]
    for model in models:
        assert ((model.coefficients - SLOPES).abs() < torch.tensor([0.03, 0.3])).all()
        assert ((model.intercept - 4).abs() < torch.tensor([0.1, 1])).all()
        assert model.metadata["fit"]["elbo"] == pytest.approx(models[-1].metadata["fit"]["elbo"], abs=1e-5)
        torch.testing.assert_close(model(x[50]).stddev, torch.tensor([0.3, 3]).double(), rtol=0.15, atol=0)
    ordinary = mv.fit(mv.BetaLinearRegression(3, 2, beta=0), x, y)
    assert (ordinary(x[40:]).mean - y[40:]).abs().mean() > 10


def test_units_and_saving_change_nothing(generator, tmp_path):
    x, y = linear(generator)
    first = mv.fit(mv.BetaLinearRegression(3, 2), x, y)
    mv.save(mv.fit(mv.BetaLinearRegression(3, 2), x * 1e-4, y * 1e6 + 1e9), tmp_path / "model.ckpt")
    second = mv.load(tmp_path / "model.ckpt")(x * 1e-4)
    torch.testing.assert_close((second.icdf(0.9) - 1e9) / 1e6, first(x).icdf(0.9))


@pytest.mark.filterwarnings("error::mvdp_torch.FitWarning")
@pytest.mark.parametrize(("rows", "levels"), [(30, 3), (300, 6), (300, 12), (5000, 6)])
def test_a_noiseless_target_on_one_hot_columns_is_fitted_exactly(generator, rows, levels):
    x = torch.cat([linear(generator, rows)[0], torch.eye(levels)[torch.arange(rows) % levels]], 1)
    y = x @ torch.randn(3 + levels, 2, generator=generator, dtype=torch.float64)
    predictive = mv.fit(mv.BetaLinearRegression(3 + levels, 2), x, y)(x)
    torch.testing.assert_close(predictive.mean, y, rtol=0, atol=1e-6)
    assert (predictive.stddev < 1e-3).all()


@pytest.mark.parametrize("rows", [1, 3, 50])
def test_exact_and_tiny_data_give_finite_predictions(generator, rows):
    x = linear(generator, rows)[0]
    pred = mv.fit(mv.BetaLinearRegression(3, 2), x, x @ SLOPES)(x)
    assert pred.log_prob(x @ SLOPES).isfinite().all()
    assert ((pred.mean - x @ SLOPES).abs() < (1e-4 if rows == 50 else pred.stddev)).all()
