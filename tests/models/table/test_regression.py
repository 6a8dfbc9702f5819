"""The default model's one regression: its E-step, its steps and its ELBO, and the settings that reach its parts."""

import logging

import numpy as np
import pytest
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from scipy import optimize, stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mvdp_torch as mv
from mvdp_torch.estimators import DPGLMRegressor
from mvdp_torch.models.table.likelihood import Observed
from mvdp_torch.models.table.regression import Coefficients, Design


def waves(rows, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 2))
    return x, np.sin(2 * x[:, 0]) + x[:, 1] + 0.3 * rng.normal(size=rows)


@pytest.fixture
def regression():
    """A fitted posterior, and rows for it."""
    x, y = map(torch.tensor, waves(60))
    model = mv.fit(mv.TableModel(2, 1, num_basis=6), x, y)
    features = model.backbone.expand(x).detach()
    design = Design(features, Observed(y[:, None] / 2), torch.zeros(60, 1).double(), torch.ones(60).double())
    return Coefficients(model.backbone, model.linearisation), design


def test_after_a_whole_step_the_elbo_is_the_exact_evidence(regression):
    posterior, design = regression
    posterior.update(posterior.statistics(design))
    features, noise = design.features, posterior.backbone.linear.noise
    prior = posterior._prior(torch.zeros(1, 9, 9).double())[0].detach()
    covariance = noise * (features @ torch.linalg.solve(prior, features.T) + torch.eye(60))
    exact = stats.multivariate_normal(cov=covariance.numpy()).logpdf(design.observed.values[:, 0].numpy())
    (bound := posterior.elbo(posterior.statistics(design))).backward()
    assert bound.item() == pytest.approx(exact, abs=1e-6)
    assert posterior.loc.grad.abs().max() < 1e-6 and posterior.root.grad.triu().abs().max() < 1e-6


def test_variance_reduced_steps_find_the_censored_likelihood_s_peak(regression, generator):
    posterior, design = regression
    z, noise = design.observed.values, torch.tensor([0.04]).double()
    design = design._replace(observed=Observed(z.clamp_max(0.3), (z > 0.3).double()))
    posterior.linearisation.assign(noise=noise)
    features, above, prior = (
        design.features.numpy(),
        z[:, 0].numpy() > 0.3,
        posterior._prior(torch.zeros(1, 9, 9).double())[0],
    )

    def loss(loc):
        errors = stats.norm(features @ loc, 0.2)
        fit = np.where(above, errors.logsf(0.3), errors.logpdf(z[:, 0].numpy()))
        return loc @ prior.detach().numpy() @ loc / 0.08 - fit.sum()

    optimizer = mv.optim.NaturalSVRG(posterior, 0.5)
    with torch.no_grad():
        for _ in range(15):
            optimizer.set_anchor(posterior.statistics(design))
            for batch in map(design.take, torch.randperm(60, generator=generator).chunk(3)):
                optimizer.step(lambda batch=batch: posterior.statistics(batch) * 3)
    np.testing.assert_allclose(
        features @ posterior.loc[:, 0].detach().numpy(), features @ optimize.minimize(loss, np.zeros(9)).x, atol=1e-3
    )


@pytest.mark.parametrize("overdispersion", [0.0, 3.0])
def test_a_total_s_deviance_is_the_negative_binomial_s_and_gives_the_working_target(overdispersion):
    totals, exposure = torch.tensor([[0.0], [2], [7]]).double(), torch.tensor([0.5, 1, 3]).double()
    observed, mean = (
        Observed(totals / exposure[:, None], None, exposure, 0.7),
        torch.tensor([[0.3], [-1], [2]]).double(),
    )
    arguments = torch.ones(1).double(), torch.tensor([overdispersion]).double()
    deviance = observed.deviance(mean.requires_grad_(), *arguments)

    def log_pmf(expected):
        size = 1 / max(overdispersion, 1e-7)
        return stats.nbinom(size, size / (size + expected)).logpmf(totals.numpy())

    exact = 2 * (log_pmf(totals.numpy()) - log_pmf(((0.7 * mean).exp() * exposure[:, None]).detach().numpy()))
    np.testing.assert_allclose(deviance.detach() * 0.49 / (1 + overdispersion), exact, atol=1e-4)
    values, precision, _ = observed.working(mean, *arguments)
    torch.testing.assert_close(
        torch.autograd.grad(deviance.sum(), mean)[0], 2 * precision * (mean - values), atol=1e-5, rtol=0
    )


def test_the_elbo_s_gradient_reaches_every_variational_parameter():
    x, y = waves(100)
    x = np.c_[x, np.arange(100) % 7, np.arange(100) // 9]
    model = mv.fit(mv.TableModel(4, 1, group=2, time=3, max_steps=20), x, y + x[:, 2])
    model.elbo(x, y + x[:, 2]).backward()
    for part in model.backbone.linear, model.effects, model.head:
        for name, parameter in part.named_parameters():
            assert not parameter.numel() or parameter.grad.isfinite().all(), name
    assert model.backbone.linear.root.grad.any() and model.backbone.networks.first.grad is not None


@pytest.mark.parametrize(("options", "steps"), [({}, 2), ({"batch_size": 100}, 6), ({"optimizer": "vbem"}, 1)], ids=str)
def test_the_optimizer_steps_the_regression_through_lightning(options, steps, tmp_path):
    logger = TensorBoardLogger(tmp_path)
    model = mv.fit(mv.TableModel(2, 1, num_basis=30, max_steps=0), *waves(600), trainer={"logger": logger}, **options)
    curve = [point.value for point in EventAccumulator(logger.log_dir).Reload().Scalars("regression/elbo")]
    assert len(curve) == model.metadata["fit"]["regression"]["steps"] == steps and (np.diff(curve) >= -1e-6).all()
    assert steps == 1 or curve[-1] > curve[0]


def test_the_settings_reach_the_parts_and_an_idle_one_gets_a_note(caplog):
    settings = {"size": 3, "width": 5, "num_basis": 7, "max_steps": 20}
    model = DPGLMRegressor(encoder=settings).fit(*waves(80)).model_
    assert model.backbone.networks.second.shape == (3, 5, 5) and len(model.backbone.basis.centres) == 7
    assert model.metadata["fit"]["refinement"]["steps"] == 20 and "width=5" in repr(mv.TableModel(2, 1, **settings))
    with caplog.at_level(logging.INFO, "mvdp_torch"):
        mv.fit(mv.TableModel(2, 1, lr=0.1), *waves(30))
    assert "lr has no effect" in caplog.text


@pytest.mark.slow
def test_sales_that_stop_at_the_stock_give_the_demand():
    rng, ratios = np.random.default_rng(3), []
    for _ in range(3):
        x = np.c_[rng.normal(size=600), rng.integers(0, 2, 600)]
        mean, stock = np.exp(1.2 + x @ [0.3, 0.6]), rng.integers(3, 8, 600)
        demand, busy = rng.poisson(mean), mean > np.quantile(mean, 0.75)
        model = DPGLMRegressor(encoder={"max_steps": 0}).fit(x, np.minimum(demand, stock), censored=demand >= stock)
        ratios.append(model.predict(x[busy]).mean() / mean[busy].mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)
