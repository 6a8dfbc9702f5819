"""Summaries, effects, attributions and function draws, of the default model and of a plain DPGLM."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.exceptions import NotFittedError

import mvdp_torch as mv
from mvdp_torch.estimators import DPGLMRegressor
from mvdp_torch.models.reading import regimes

KINDS = {"default": {}, "plain": {"ensemble_size": 1, "refine": False, "truncation": 20}}


def table(seed, rows=200):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"dose": rng.uniform(0, 10, rows), "age": rng.normal(50, 10, rows)})
    return rng, x.assign(site=rng.choice(["a", "b"], rows, p=[0.7, 0.3]))


@pytest.fixture(scope="module", params=KINDS)
def fit(request):
    return lambda x, y: DPGLMRegressor(random_state=0, **KINDS[request.param]).fit(x, y)


@pytest.fixture(scope="module")
def additive(fit):
    rng, x = table(0)
    parts = pd.DataFrame({"dose": 2 * x["dose"], "age": -0.1 * x["age"], "site": 3.0 * (x["site"] == "b")})
    return x, parts, fit(x, parts.sum(axis=1).to_numpy() + 0.5 * rng.normal(size=200))


def test_two_hidden_lines_are_two_regimes_in_the_user_s_units(fit):
    rng, x = table(1)
    second = rng.random(200) < 0.3
    y = np.where(second, 20 - 1.5 * x["dose"], 2 * x["dose"] - 5) + 0.1 * x["age"] + 0.5 * rng.normal(size=200)
    found = fit(x, y.to_numpy()).summary()
    assert list(found) == ["regime", "weight", "target", "term", "estimate", "lower", "upper"]
    estimates = found.dropna().pivot(index="regime", columns="term", values="estimate")
    np.testing.assert_allclose(estimates[["dose", "age", "(noise)"]], [[2, 0.1, 0.5], [-1.5, 0.1, 0.5]], atol=0.1)
    np.testing.assert_allclose(estimates["(intercept)"], [-5, 20], atol=1)
    assert found.groupby("regime")["weight"].first()[1] == pytest.approx(second.mean(), abs=0.03)


def test_a_regime_says_where_it_holds(fit):
    rng, x = table(2)
    found = fit(x, np.minimum(2 * x["dose"], 24 - 2 * x["dose"]).to_numpy() + 0.3 * rng.normal(size=200)).summary()
    np.testing.assert_allclose(found[found["term"] == "dose"]["estimate"], [2, -2], atol=0.1)
    np.testing.assert_allclose(found[found["term"] == "(where) dose"]["estimate"], [3, 8], atol=0.5)


def test_skewed_noise_is_one_regime_and_no_ignorance_but_a_gap_is(fit):
    rng = np.random.default_rng(3)
    x = (rng.choice([-1, 1], 200) * rng.uniform(2, 4, 200))[:, None]
    assert fit(x, 0.2 * x[:, 0] + rng.exponential(size=200) - 1).summary()["regime"].nunique() == 1
    model = fit(x, np.sin(2 * x[:, 0]) + 0.4 * rng.exponential(size=200))
    among, gap = (model.predict_distribution(at) for at in (x, np.zeros((1, 1))))
    assert 3 * among.epistemic_variance.mean().sqrt() < gap.epistemic_variance.sqrt()
    assert among.aleatoric_variance.mean().sqrt().item() == pytest.approx(0.4, rel=0.25)
    torch.testing.assert_close(among.epistemic_variance + among.aleatoric_variance, among.variance)


def test_a_curve_has_a_low_linear_share_and_its_effect_follows_it():
    rng, x = table(4)
    model = DPGLMRegressor(random_state=0).fit(x, 3 * np.sin(2 * x["dose"].to_numpy()) + 0.3 * rng.normal(size=200))
    assert model.summary().set_index("term").loc["(linear share)", "estimate"] < 0.1
    curve = model.effect("dose")
    truth = 3 * np.sin(2 * curve["dose"])
    assert (curve["estimate"] - truth).abs().mean() < 0.15 and truth.between(
        curve["lower"], curve["upper"]
    ).mean() > 0.7


@pytest.mark.slow
def test_the_intervals_cover_over_many_tables(fit):
    covered = []
    for seed in range(6):
        rng, x = table(seed, 60)
        y = 1 + 2 * x["dose"] + 3 * (x["site"] == "b") + rng.normal(size=60)
        found = fit(x, y.to_numpy() - 10).summary(level=0.8).set_index("term")
        for term, truth in {"(intercept)": -9, "dose": 2, "age": 0, "site=b": 3, "(noise)": 1}.items():
            covered.append(found.loc[term, "lower"] < truth < found.loc[term, "upper"])
    assert 0.65 <= np.mean(covered) <= 0.94


def test_merged_experts_intervals_follow_noise_that_varies(generator):
    covered, x = [], torch.linspace(-1.7, 1.7, 120).double()
    for _ in range(300):
        values = torch.stack([x**0, x, x + (0.1 + x.square()) * torch.randn(120, generator=generator)], 1)
        parts = torch.stack([part.T @ part for part in values.split(20)])
        _, lower, upper = regimes._coefficients(parts, None, torch.eye(2).double(), 0.0, 0.9)[1]
        covered.append(lower < 1 < upper)
    assert 0.85 < np.mean(covered) < 0.95


def test_attributions_are_an_additive_model_s_parts_and_sum_to_the_prediction(additive):
    x, parts, model = additive
    found = model.explain(rows := x[::-1])
    assert list(found) == [*x, "baseline"] and found.index.equals(rows.index)
    np.testing.assert_allclose(found.sum(axis=1), model.predict(rows))
    assert ((found[list(x)] - parts).std() < 0.15).all() and (found[list(x)].mean().abs() < 0.5).all()


def test_an_effect_is_given_at_a_category_s_levels_or_at_the_values_asked_for(additive):
    model = additive[2]
    sites, doses = model.effect("site"), model.effect(0, [2, 7])
    assert sites["site"].tolist() == ["a", "b"] and sites["estimate"].diff()[1] == pytest.approx(3, abs=0.25)
    assert doses["estimate"].diff()[1] == pytest.approx(10, abs=0.2) and (doses["lower"] < doses["upper"]).all()


def test_function_draws_are_joint_repeatable_and_differentiable(additive):
    x, _, model = additive
    draws, predictive = model.sample_functions(x[:20], 2000, seed=0), model.predict_distribution(x[:20])
    np.testing.assert_allclose(draws.var(0), predictive.epistemic_variance[:, 0], rtol=0.15)
    np.testing.assert_allclose(draws.mean(0), predictive.mean[:, 0], atol=0.02)
    np.testing.assert_allclose(model.sample_functions(x[5:8], 2000, seed=0), draws[:, 5:8], atol=1e-6)
    near = model.sample_functions(x.iloc[[0, 0]].assign(dose=[5, 5.01]), 200, seed=0)
    assert np.corrcoef(near.T)[0, 1] > 0.99
    features = model.model_.as_features(x[:2]).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda rows: model.model_.sample_functions(features.detach() + rows * torch.eye(4)[0], 2, 0),
        torch.zeros(1).double().requires_grad_(),
        atol=1e-3,
    )


def test_the_draws_of_a_bounded_mean_keep_the_bound_and_the_epistemic_variance():
    rng, x = table(6)
    model = DPGLMRegressor(random_state=0).fit(x, (x["dose"].to_numpy() - 5 + rng.normal(size=200)).clip(0))
    draws, predictive = model.sample_functions(x[:30], 2000, seed=0), model.predict_distribution(x[:30])
    assert draws.min() >= 0
    np.testing.assert_allclose(draws.var(0), predictive.epistemic_variance[:, 0], rtol=0.2, atol=1e-8)


def test_several_targets_are_read_together(fit):
    rng, x = table(5)
    shared = rng.normal(size=200)
    y = pd.DataFrame({"u": x["dose"] + shared - 5, "v": -x["dose"] + shared + 0.2 * rng.normal(size=200)})
    model = fit(x, y)
    np.testing.assert_allclose(model.explain(x[:9])["v"].sum(axis=1), model.predict(x[:9])[:, 1])
    assert model.sample_functions(x[:9], 3).shape == (3, 9, 2) and set(model.effect("age")["target"]) == {"u", "v"}
    given = model.predict_distribution(x).conditional(y["u"], "u")
    assert given.names == ["v"] and (given.mean[:, 0].numpy() - y["v"]).std() < 0.25


def test_what_cannot_be_answered_is_refused(additive):
    x, _, model = additive
    for call, message in [
        (lambda: model.effect("dosis"), "no column 'dosis'; did you mean 'dose'"),
        (lambda: model.effect("site", ["z"]), "not seen in training"),
        (lambda: model.summary(level=90), "level must"),
        (lambda: model.sample_functions(x, 0), "count must"),
        (lambda: mv.DPGLM(2, 1).summary(), "until it is fitted"),
        (lambda: mv.MatrixDPRegression(1, 1, num_basis=3).partial_fit([0.0, 1], [0.0, 1]).summary(), "can be read"),
    ]:
        with pytest.raises(mv.InputError, match=message):
            call()
    with pytest.raises(NotFittedError):
        DPGLMRegressor().explain(x)
