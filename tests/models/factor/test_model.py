import numpy as np
import pytest
import torch
from scipy import linalg, stats

import mvdp_torch as mv

TASKS = ["regression", "multiclass", "multilabel"]


def simulate(rows, clusters=1, missing=0.0, features=8, seed=0):
    """x, two responses, and each cluster's loadings (features + 2, 2). The noise has a standard deviation of 0.3."""
    rng = np.random.default_rng(seed)
    loadings, offsets = (
        rng.standard_normal((clusters, features + 2, 2)),
        4 * rng.standard_normal((clusters, features + 2)),
    )
    offsets[:, features:] = 0
    labels = np.arange(rows) % clusters
    values = (loadings[labels] @ rng.standard_normal((rows, 2, 1)))[..., 0] + offsets[labels]
    values += 0.3 * rng.standard_normal(values.shape)
    x = np.where(rng.random((rows, features)) < missing, np.nan, values[:, :features])
    return x, values[:, features:], loadings


def targets(task, y):
    return {"regression": y, "multiclass": y.argmax(1), "multilabel": y > 0}[task]


@pytest.fixture(scope="module")
def single():
    x, y, loadings = simulate(1000)
    return mv.fit(mv.DPLatentFactor(8, 2, truncation=1), x, y), x, y, loadings[0]


def joint_normal(model):
    """The mean and covariance of [x, y] that one component's expected parameters give, in the user's units."""
    _, loadings, noise = (part[0].numpy() for part in model.components())
    loc, scale = (
        torch.cat([getattr(model.x_scaler, name), getattr(model.y_scaler, name)]).numpy() for name in ("loc", "scale")
    )
    return loc + scale * loadings[:, 0], (loadings[:, 1:] @ loadings[:, 1:].T + np.diag(noise)) * np.outer(scale, scale)


def test_one_component_recovers_the_loadings_and_switches_off_spare_factors(single):
    model, x, _, truth = single
    assert model.num_factors == 8 and model.num_active_factors == 2
    covariance = truth @ truth.T + 0.09 * np.eye(10)
    assert np.abs(joint_normal(model)[1] - covariance).max() < 0.12 * covariance.max()
    embedding = model.embed(x).detach().numpy()
    assert embedding[:, :2].std(0).min() > 0.9 and embedding[:, 2:].std(0).max() < 0.1
    assert linalg.subspace_angles(embedding[:, :2], (x - x.mean(0)) @ linalg.pinv(truth[:8]).T).max() < 0.1


@torch.no_grad()
def test_missing_inputs_are_marginalised_and_imputed_as_in_the_joint_normal(single):
    model, x, y, _ = single
    (mean, covariance), seen, unseen = joint_normal(model), [1, 4, 6], [0, 2, 3, 5, 7, 8, 9]
    row = np.full((1, 8), np.nan)
    row[0, seen] = x[0, seen]
    slopes = linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, unseen)])
    expected = mean[unseen] + (row[0, seen] - mean[seen]) @ slopes
    spread = covariance[np.ix_(unseen, unseen)] - covariance[np.ix_(unseen, seen)] @ slopes
    np.testing.assert_allclose(model.impute(row)[0, unseen[:-2]], expected[:-2], atol=0.02)
    np.testing.assert_array_equal(model.impute(row)[0, seen], x[0, seen])
    np.testing.assert_allclose(model(row).mean[0], expected[-2:], atol=0.02)
    exact = stats.multivariate_normal(expected[-2:], spread[-2:, -2:]).logpdf(y[0])
    assert float(model(row).log_prob(y[:1])) == pytest.approx(exact, abs=0.05)


def test_the_bound_lies_just_below_the_likelihood(single):
    model, x, y, _ = single
    exact = stats.multivariate_normal(*joint_normal(model)).logpdf(np.hstack([x, y])).mean()
    assert exact - 0.3 < float(model.elbo(x, y).detach()) / len(x) < exact


@torch.no_grad()
def test_two_clusters_are_found_despite_missing_cells():
    x, y, _ = simulate(500, clusters=2, missing=0.15)
    model = mv.fit(mv.DPLatentFactor(8, 2, num_factors=3, truncation=6), x[:400], y[:400], tolerance=1e-3)
    assert model.num_active_components == 2
    predicted = model(x[400:])
    assert np.sqrt(np.mean((predicted.mean.numpy() - y[400:]) ** 2)) < 0.45
    assert 0.82 < ((predicted.cdf(y[400:]) - 0.5).abs() < 0.45).double().mean() < 0.97


@pytest.mark.parametrize("task", TASKS)
def test_vbem_never_lowers_the_bound(task):
    x, y, _ = simulate(120, clusters=2, missing=0.1)
    model = mv.DPLatentFactor(8, 2, task, num_factors=3, truncation=3)
    model.initialize(x, targets(task, y))
    encoded, bounds = model.encode(x, targets(task, y)), []
    for _ in range(15):
        statistics = model.statistics(encoded)
        bounds.append(float(model.posterior.elbo(statistics).detach()))
        model.learn_prior(len(x))
        model.posterior.update(statistics)
    assert np.diff(bounds).min() > 0


@pytest.mark.parametrize("task", TASKS)
def test_minibatches_learn_every_task_and_the_fit_is_saved_whole(task, tmp_path):
    x, y, _ = simulate(400, clusters=2)
    y, model = targets(task, y), mv.DPLatentFactor(8, 2, task, num_factors=2, truncation=2)
    mv.fit(model, x[:300], y[:300], batch_size=100, max_epochs=8)
    new = torch.tensor(x[300:], requires_grad=True)
    predicted = model(new)
    if task == "regression":
        assert np.mean((predicted.mean.detach().numpy() - y[300:]) ** 2) < 0.15 * y.var()
    else:
        labels = predicted.probs.argmax(1) if task == "multiclass" else predicted.probs > 0.5
        assert np.mean(labels.numpy() == y[300:]) > 0.8
    log_prob = predicted.log_prob(torch.tensor(y[300:]).double())
    assert torch.autograd.grad(log_prob.sum(), new)[0].abs().sum() > 0
    mv.save(model, tmp_path / "model.ckpt")
    torch.testing.assert_close(mv.load(tmp_path / "model.ckpt")(new).log_prob(torch.tensor(y[300:]).double()), log_prob)


def test_bad_input_is_named():
    x, y, _ = simulate(30)
    with pytest.raises(mv.InputError, match="task"):
        mv.DPLatentFactor(8, 2, "ranking")
    with pytest.raises(mv.InputError, match="class"):
        mv.fit(mv.DPLatentFactor(8, 2, "multiclass"), x, np.zeros(30))
    x[:, 3] = np.nan
    with pytest.raises(mv.InputError, match="3"):
        mv.fit(mv.DPLatentFactor(8, 2), x, y)


@torch.no_grad()
def test_a_small_table_with_a_category_keeps_its_factors():
    rng = np.random.default_rng(0)
    x = np.c_[rng.normal(size=(500, 2)), np.eye(3)[rng.integers(3, size=500)]]
    model = mv.fit(mv.DPLatentFactor(5, 1), x[:200], x[:200, 0] + 0.2 * rng.normal(size=200))
    assert model.num_active_factors and np.abs(model(x[200:]).mean[:, 0].numpy() - x[200:, 0]).mean() < 0.08
