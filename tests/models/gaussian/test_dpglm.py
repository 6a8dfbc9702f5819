import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import mvdp_torch as mv


def sequential_evidence(u, v, precision, scale, df):
    """The log evidence by the chain rule, and the final posterior, from SciPy's Student-t alone."""
    loc, total, size = np.zeros((u.shape[1], v.shape[1])), 0.0, v.shape[1]
    for row, target in zip(u, v, strict=True):
        inflation, error = 1 + row @ np.linalg.solve(precision, row), target - row @ loc
        total += stats.multivariate_t.logpdf(error, shape=inflation * scale / (df - size + 1), df=df - size + 1)
        precision = precision + np.outer(row, row)
        loc = loc + np.outer(np.linalg.solve(precision, row), error)
        scale, df = scale + np.outer(error, error) / inflation, df + 1
    return total, loc, precision, scale, df


def test_one_component_is_bayesian_linear_regression(kinked):
    x, y = kinked
    prior = {"loc": 0, "precision": 0.5, "variance": 0.7, "df": 5}
    model = mv.DPGLM(2, 2, truncation=1, weights="dirichlet", input_prior=prior, expert_prior=prior)
    model.initialize(x, y)
    for block, _ in model.posterior.parts():
        block.variance_floor.zero_()
    mv.fit(model, x, y, optimizer="vbem", warm_start=True)
    x_std, y_std = x.numpy().std(0), y.numpy().std(0)
    u = np.c_[np.ones(len(x)), (x - x.mean(0)).numpy() / x_std]
    v = (y - y.mean(0)).numpy() / y_std
    of_x = sequential_evidence(u[:, :1], u[:, 1:], 0.5 * np.eye(1), 1.4 * np.eye(2), 5)[0]
    of_y, loc, precision, scale, df = sequential_evidence(u, v, 0.5 * np.eye(3), 1.4 * np.eye(2), 5)
    assert model.elbo(x, y).item() == pytest.approx(of_x + of_y - len(x) * np.log(np.prod(x_std * y_std)), abs=1e-7)
    shape = (1 + u[0] @ np.linalg.solve(precision, u[0])) * scale / (df - 1)
    expected = stats.multivariate_t.logpdf(v[0], u[0] @ loc, shape, df - 1) - np.log(y_std).sum()
    assert model(x[:1]).log_prob(y[:1]).item() == pytest.approx(expected, abs=1e-9)


def test_predictives_integrate_to_one(kinked):
    x, y = kinked
    grid = torch.linspace(-12, 14, 20_001, dtype=torch.float64)
    pred = mv.fit(mv.DPGLM(2, 1), x, y[:, 0])(x[:3])
    mass = torch.trapezoid(pred.log_prob(grid[:, None, None].expand(-1, 3, 1)).exp(), grid, dim=0)
    torch.testing.assert_close(mass, torch.ones(3, dtype=torch.float64), atol=2e-3, rtol=0)
    axis = grid[::50]
    for covariance in ("full", "diagonal"):
        density = mv.fit(mv.DPGMM(2, covariance=covariance), y).log_prob(torch.cartesian_prod(axis, axis))
        assert density.exp().sum().item() * (axis[1] - axis[0]) ** 2 == pytest.approx(1, abs=3e-3)


def test_a_change_of_units_changes_nothing_else(kinked):
    x, y = kinked
    stretch = torch.tensor([1e4, 1e-3], dtype=torch.float64)
    first = mv.fit(mv.DPGLM(2, 2), x, y)
    second = mv.fit(mv.DPGLM(2, 2), x * stretch + 50, y * 1e3 * stretch - 7)
    assert first.num_active_components == second.num_active_components > 1
    ours, theirs = first(x), second(x * stretch + 50)
    torch.testing.assert_close((theirs.mean + 7) / (1e3 * stretch), ours.mean, atol=1e-6, rtol=0)
    torch.testing.assert_close(theirs.stddev / (1e3 * stretch), ours.stddev, atol=1e-6, rtol=0)
    shift = np.log(10 * 1e7)
    assert second.metadata["fit"]["elbo"] == pytest.approx(first.metadata["fit"]["elbo"] - shift, abs=1e-6)


@pytest.mark.parametrize("loss", ["predictive", "elbo"])
def test_a_head_passes_gradients_to_a_linear_layer(kinked, loss):
    x, y = (part.float() for part in kinked)
    linear, head = nn.Linear(2, 3), mv.DPGLM(3, 2)
    (head.elbo(linear(x), y) if loss == "elbo" else head(linear(x)).log_prob(y).sum()).backward()
    assert linear.weight.grad.isfinite().all()
    assert linear.weight.grad.abs().min() > 0


def test_prediction_has_true_gradients_also_in_chunks(kinked, monkeypatch):
    x, y = kinked
    model = mv.fit(mv.DPGLM(2, 2, degree=2), x, y)
    whole = model(x).mean
    monkeypatch.setattr("mvdp_torch.core.chunking.CHUNK_ELEMENTS", 1)
    torch.testing.assert_close(model(x).mean, whole)
    assert torch.autograd.gradcheck(lambda rows: model(rows).log_prob(y[:3]), x[:3].clone().requires_grad_())


def test_plain_adam_on_minibatches_raises_the_elbo(kinked):
    x, y = kinked
    model = mv.DPGLM(2, 2, truncation=4)
    optimizer, start = torch.optim.Adam(model.parameters(), lr=0.02), model.elbo(x, y).item()
    for step in range(100):
        optimizer.zero_grad()
        (-model.elbo(x[step % 2 :: 2], y[step % 2 :: 2], num_data=len(x))).backward()
        optimizer.step()
    assert model.elbo(x, y).item() > start + 10
    halves = model.elbo(x[::2], y[::2], num_data=240) + model.elbo(x[1::2], y[1::2], num_data=240)
    torch.testing.assert_close(halves / 2, model.elbo(x, y))


def test_elbo_does_not_reset_a_model_trained_on_its_predictive(kinked):
    x, y = kinked
    model = mv.DPGLM(2, 2)
    (-model(x).log_prob(y).mean()).backward()
    torch.optim.SGD(model.parameters(), lr=0.1).step()
    before = model(x).mean
    model.elbo(x, y)
    assert torch.equal(model(x).mean, before)


@pytest.mark.parametrize("start", [1, 25])
def test_the_number_of_clusters_is_found_from_too_few_and_too_many(generator, start, monkeypatch):
    centres = torch.tensor([[0.0, 0], [9, 0], [0, 9], [9, 9], [20, 4]])
    x = centres.repeat(120, 1) + torch.randn(600, 2, generator=generator)
    monkeypatch.setattr("mvdp_torch.models.gaussian.mixture.initial_components", lambda rows: start)
    model = mv.fit(mv.DPGMM(2), x)
    # A Dirichlet process may rightly give one stray row a component of its own.
    assert model.num_active_components in (5, 6)
    assert sorted(model.responsibilities(centres).argmax(1).tolist()) == [0, 1, 2, 3, 4]
    torch.testing.assert_close(model.component_weights[:5], torch.full((5,), 0.2).double(), atol=0.01, rtol=0)


def test_crossing_lines_give_a_bimodal_predictive(generator):
    x = torch.rand(600, 1, generator=generator) * 2 - 1
    y = torch.where(torch.rand(600, 1, generator=generator) < 0.7, x, -x) + 0.03 * torch.randn(
        600, 1, generator=generator
    )
    pred = mv.fit(mv.DPGLM(1, 1), x, y)(torch.tensor([[0.7]]))
    assert pred.likeliest_mean.item() == pytest.approx(0.7, abs=0.05)
    assert pred.log_prob(torch.tensor([[-0.7]])) > pred.log_prob(pred.mean) + 3


def test_quadratic_experts_need_one_component_for_a_quadratic(kinked):
    x, y = kinked
    truth = x[:, :1] * x[:, 1:] + x[:, :1] ** 2
    model = mv.fit(mv.DPGLM(2, 1, degree=2), x, truth + 0.1 * (y[:, 1:] - x[:, :1] + x[:, 1:]))
    assert model.num_active_components == 1
    assert (model(x).mean - truth).abs().mean() < 0.01


def test_uncertainty_grows_away_from_the_data(kinked):
    pred = mv.fit(mv.DPGLM(2, 2), *kinked)(torch.tensor([[0.8, 0.0], [30.0, -30.0]]))
    assert (pred.model_variance[1] > 100 * pred.model_variance[0]).all()
    torch.testing.assert_close(pred.noise_variance[0].sqrt(), torch.full((2,), 0.1).double(), atol=0.04, rtol=0)


def test_a_binding_truncation_is_warned_about(generator):
    x = torch.rand(400, 1, generator=generator) * 30
    with pytest.warns(mv.FitWarning, match="truncation"):
        mv.fit(mv.DPGLM(1, 1, truncation=3), x, x.sin())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truncation": 0}, "truncation"),
        ({"weights": "sticks"}, "stick_breaking"),
        ({"covariance": "diag"}, "diagonal"),
        ({"concentration": -1}, "concentration"),
        ({"degree": 99}, "limit"),
        ({"expert_prior": {"df": 2}}, "df"),
        ({"expert_prior": {"mean": 2}}, "mean"),
        ({"input_prior": {"loc": [1, 2, 3]}}, "shape"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(mv.InputError, match=message):
        mv.DPGLM(2, 2, **options)


@pytest.mark.slow
def test_models_need_neither_lightning_nor_hydra():
    program = (
        "import sys, mvdp_torch as mv; mv.DPGLM(1, 1)([[0.0]]).mean;"
        "assert not {'pytorch_lightning', 'hydra'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
