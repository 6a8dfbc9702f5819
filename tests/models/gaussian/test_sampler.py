import itertools

import numpy as np
import pytest
import torch
from scipy import special, stats

import mvdp_torch as mv
from mvdp_torch.data import sine
from mvdp_torch.models.gaussian.sampler import GaussianMixtureSampler
from mvdp_torch.samplers import effective_sample_size
from mvdp_torch.samplers.base import Random
from mvdp_torch.samplers.urn import Concentration

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")
SHORT = {"optimizer": "gibbs", "burn_in": 20, "draws": 5, "thin": 4}
PRIOR = {"precision": 0.5, "variance": 0.5, "df": 5}


def evidence(u, v, variance_floor=0.0):
    """log p(v | u) under PRIOR from the matrix-t density, with the variance_floor added to the scale."""
    (rows, size), df = v.shape, PRIOR["df"]
    spread, scale = np.eye(rows) + u @ u.T / PRIOR["precision"], np.eye(size) * PRIOR["variance"] * (df - size - 1)
    after = scale + v.T @ np.linalg.solve(spread, v) + rows * np.eye(size) * variance_floor
    volume = np.array([df, -df - rows, -size]) @ [np.linalg.slogdet(part)[1] for part in (scale, after, spread)]
    gammas = special.multigammaln((df + rows) / 2, size) - special.multigammaln(df / 2, size)
    return gammas + (volume - rows * size * np.log(np.pi)) / 2


@pytest.mark.parametrize(
    ("weights", "covariance", "truncation"), [("stick_breaking", "full", 40), ("dirichlet", "diagonal", 3)]
)
@torch.no_grad()
def test_partitions_follow_the_enumerated_posterior(weights, covariance, truncation):
    data = np.random.default_rng(1).standard_normal((3, 4))
    options = {"weights": weights, "covariance": covariance, "truncation": truncation}
    model = mv.DPGLM(2, 2, input_prior=PRIOR, expert_prior=PRIOR, **options)
    model.initialize(data[:, :2], data[:, 2:])
    for block, _ in model.posterior.parts():
        block.variance_floor.fill_(0.1)
    rows = model.check(data[:, :2], data[:, 2:])
    u, y = np.c_[np.ones(3), model.x_scaler(rows.x).numpy()], model.y_scaler(rows.y).numpy()

    alpha = stats.gamma(2).ppf((np.arange(2000) + 0.5) / 2000)
    share, exact = alpha / truncation if weights == "dirichlet" else 0, {}
    for labels in map(np.array, [(0, 0, 0), (0, 0, 1), (0, 1, 0), (0, 1, 1), (0, 1, 2)]):
        mass = 1 / special.poch(alpha, 3)
        for cluster in range(labels.max() + 1):
            own = labels == cluster
            groups = [u[own, 1:]] if covariance == "full" else [u[own, 1:2], u[own, 2:]]
            log_evidence = evidence(u[own], y[own], 0.1) + sum(evidence(u[own, :1], x, 0.1) for x in groups)
            mass = mass * (alpha - cluster * share) * special.poch(1 + share, own.sum() - 1) * np.exp(log_evidence)
        exact[tuple(a == b for a, b in itertools.combinations(labels, 2))] = mass
    total = sum(exact.values())

    chain, seen = GaussianMixtureSampler(model, rows, Random([0]), Concentration(1.0, (2.0, 1.0))), []
    for _ in range(800):
        chain.sweep()
        pairs = tuple(a == b for a, b in itertools.combinations(chain.labels.tolist(), 2))
        seen.append([*(pairs == key for key in exact), chain.concentration.value])
    expected = np.array([*(mass.sum() for mass in exact.values()), total @ alpha]) / total.sum()
    for trace, mean in zip(np.array(seen).T, expected, strict=True):
        assert abs(trace.mean() - mean) < 4 * trace.std() / np.sqrt(effective_sample_size(trace))


@torch.no_grad()
def test_the_predictive_averages_draws_whose_gates_are_normalised_apart():
    data = sine(100, seed=0)
    model = mv.fit(mv.DPGLM(1, 1), data.x, data.y, **SHORT)
    averaged, draws, singles = model(data.x).log_prob(data.y), dict(model.draws.named_buffers()), []
    for index in range(10):
        own = {name: part[draws["draw"] == index] for name, part in draws.items()}
        model.draws.replace({**own, "draw": own["draw"] * 0})
        singles.append(model(data.x).log_prob(data.y).exp())
    torch.testing.assert_close(averaged.exp(), torch.stack(singles).mean(0))


@torch.no_grad()
@pytest.mark.slow
def test_predictions_agree_with_the_variational_fit_and_survive_saving(tmp_path):
    train, test = sine(400, seed=0), sine(300, seed=1)

    def score(model):
        return float(model(test.x).log_prob(test.y).mean())

    fitted = mv.fit(mv.DPGLM(1, 1, degree=2), train.x, train.y)
    model, variational = mv.fit(mv.DPGLM(1, 1, degree=2), train.x, train.y, **SHORT), score(fitted)
    assert (model(test.x).mean - fitted(test.x).mean).abs().mean() < 0.1 * test.y.std()
    mv.save(model, tmp_path / "model.ckpt")
    assert score(mv.load(tmp_path / "model.ckpt")) == score(model) > variational

    finished = mv.fit(mv.DPGLM(1, 1, degree=2), train.x, train.y, finish_variational=True, **SHORT)
    mv.fit(model, train.x, train.y, warm_start=True)
    assert not model.draws
    assert not finished.draws
    assert score(finished) == pytest.approx(score(model))
    assert score(finished) > variational - 0.05
    with pytest.raises(mv.InputError, match="finish_variational"):
        mv.fit(model, train.x, train.y, optimizer="gibbs", finish_variational="yes")


@pytest.mark.parametrize("options", [{}, {"weights": "dirichlet", "truncation": 2, "infer_components": False}])
@torch.no_grad()
def test_a_sampled_density_integrates_to_one_and_separates_clusters(options):
    x = np.random.default_rng(0).standard_normal(200) + np.repeat([0, 12], 100)
    model, grid = mv.fit(mv.DPGMM(1, **options), x[:, None], **SHORT), torch.linspace(-80, 90, 4000).double()
    assert float(torch.trapezoid(model.log_prob(grid[:, None]).exp(), grid)) == pytest.approx(1, abs=1e-3)
    shares = model.responsibilities([[0.0], [12.0]])
    assert shares.shape == (2, len(model.component_weights))
    assert shares[0] @ shares[1] < 0.01
