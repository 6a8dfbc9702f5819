import numpy as np
import pytest
import torch
from scipy import stats

import mvdp_torch as mv
from mvdp_torch.models.factor.model import DPLatentFactor
from mvdp_torch.models.factor.sampler import LatentFactorSampler, draw_above
from mvdp_torch.models.factor.sampler_prior import draw_variance
from mvdp_torch.samplers import effective_sample_size
from mvdp_torch.samplers.base import Random
from mvdp_torch.samplers.urn import Concentration

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")


def simulate(task, rows, features, missing):
    rng = np.random.default_rng(0)
    factors, side = rng.standard_normal((rows, 2)), rng.choice([-1, 1], (rows, 1))
    x = factors @ rng.standard_normal((2, features)) + 4 * side + 0.3 * rng.standard_normal((rows, features))
    scores = 3 * factors * side + rng.standard_normal((rows, 2))
    x[rng.random(x.shape) < missing] = np.nan
    return x, {"regression": scores, "multiclass": scores.argmax(1), "multilabel": scores > 0}[task]


def test_truncated_normal_draws_match_scipy_far_into_the_tail():
    for bound in (-1.0, 40.0):
        draws = draw_above(torch.full((2000,), 0.5).double(), bound, Random([0]))
        assert stats.kstest(draws, stats.truncnorm(bound - 0.5, np.inf, 0.5).cdf).pvalue > 0.001


def test_variance_steps_reach_the_conditional_found_by_quadrature():
    one, random, grid = torch.ones(3000).double(), Random([0]), np.linspace(-12, 8, 20_001)
    variance = one * 50
    for _ in range(6):
        variance = draw_variance(variance, 3, 0.2 * one, 0.5 * one, 2 * one, random)
    mass = (stats.norm.pdf(grid, 0.5, 2**0.5) * stats.chi2.pdf(0.2 / np.exp(grid), 3) / np.exp(grid)).cumsum()
    assert stats.kstest(variance.log(), lambda value: np.interp(value, grid, mass / mass[-1])).pvalue > 0.001


@pytest.mark.parametrize(("task", "missing"), [("regression", True), ("multiclass", False), ("multilabel", False)])
@torch.no_grad()
@pytest.mark.slow
def test_the_sampler_keeps_the_prior_when_the_data_are_redrawn(task, missing):
    """Geweke (2004): alternating a sweep with fresh data leaves the prior as the parameters' distribution."""
    x, y = simulate(task, 30, 2, 0)
    model = DPLatentFactor(2, 2, task, num_factors=2, truncation=30)
    model.initialize(x, y)
    x[0, 1] = np.nan if missing else 0
    random, seen = Random([0]), []
    chain = LatentFactorSampler(model, model.check(x[:3], y[:3]), random, Concentration(1.0, (2.0, 1.0)))
    chain.variance_floor.zero_()
    for _ in range(400):
        own, noise = chain.loadings[chain.labels], chain.noise_variances[chain.labels]
        values = own[..., 0] + (own[..., 1:] @ random.normal(3, 2, 1))[..., 0] + noise.sqrt() * random.normal(3, 4)
        chain.values, scores = values * chain.observed, values[:, 2:]
        chain.chosen = scores == scores.amax(1, keepdim=True) if task == "multiclass" else scores > 0
        chain.sweep()
        prior, own = chain.prior, chain.loadings[chain.labels[0]]
        log_noise = chain.noise_variances[chain.labels[0], 1].log()
        whitened = (own[:, None, 1:] @ prior.natural_parameters()[0][:, 1:, 1:] @ own[:, 1:, None]).flatten()
        measured = [
            (chain.factors[0].square().sum(), 2),
            (whitened[1], 2),
            (whitened[3], 2),
            (((own[:, 0] - prior.offsets.mean).square() / prior.offsets.variance).mean(), 1),
            ((log_noise - prior.log_noise.mean[1]).square() / prior.log_noise.variance[1], 1),
            (prior.offsets.variance.log().square().mean(), 1),
            (prior.log_noise.mean.square().mean(), 1),
            (1 / prior.slopes[0].row_variances[0], 1),
            (torch.cholesky_inverse(prior.slopes[1].column_tril)[0, 0], 2.25),
        ]
        seen.append([*(float(value) for value, _ in measured), chain.concentration.value, len(chain.loadings)])
    clusters = stats.gamma(2).expect(lambda alpha: sum(alpha / (alpha + i) for i in range(3)))
    for trace, mean in zip(np.array(seen).T, [*(mean for _, mean in measured), 2, clusters], strict=True):
        assert abs(trace.mean() - mean) < 4 * trace.std() / np.sqrt(effective_sample_size(trace))


@pytest.mark.parametrize(("task", "missing"), [("regression", 0.1), ("multiclass", 0), ("multilabel", 0)])
@torch.no_grad()
@pytest.mark.slow
def test_predictions_agree_with_the_variational_fit(task, missing):
    x, y = simulate(task, 300, 6, missing)
    model = mv.fit(DPLatentFactor(6, 2, task, num_factors=2, truncation=4), x[:200], y[:200], max_epochs=25)
    variational = model(x[200:])
    options = {"chains": 1, "burn_in": 50, "draws": 20, "thin": 3}
    sampled = mv.fit(model, x[:200], y[:200], optimizer="gibbs", warm_start=True, **options)(x[200:])
    assert model.draws
    if task == "regression":
        assert (sampled.mean - variational.mean).square().mean().sqrt() < 0.15 * y.std()
    else:
        assert (sampled.probs - variational.probs).abs().mean() < 0.12
    truth = torch.tensor(y[200:]).double()
    assert sampled.log_prob(truth).mean() > variational.log_prob(truth).mean() - 0.1
