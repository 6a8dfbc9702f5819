"""Summaries, effects, attributions and function draws, of the default model and of a plain DPGLM."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special
from sklearn.exceptions import NotFittedError

import mvdp_torch as mv
from mvdp_torch.estimators import DPGLMRegressor, DPProbitClassifier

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


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["skewed", "changing", "collinear", "rare level", "groups"])
def test_the_default_s_intervals_cover_and_one_line_stays_one(kind):
    covered, regimes = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, noise, group = pd.DataFrame(rng.normal(size=(120, 2)), columns=["a", "b"]), rng.normal(size=120), None
        x["site"] = rng.choice(["p", "q"], 120, p=[0.93, 0.07] if kind == "rare level" else [0.7, 0.3])
        x["b"] = 0.9 * x["a"] + 0.4 * x["b"] if kind == "collinear" else x["b"]
        noise = {"skewed": np.exp(0.8 * noise) - 1.4, "changing": noise * np.exp(0.6 * x["a"])}.get(kind, noise)
        if kind == "groups":
            x[group := "subject"] = subject = np.arange(120) // 8
            noise = noise + rng.normal(0, 1.5, 15)[subject] + rng.normal(0, 0.6, 15)[subject] * x["a"]
        y = x["a"] - 0.3 * x["b"] + (x["site"] == "q") + noise
        summary = DPGLMRegressor(group=group, random_state=0).fit(x, y).summary()
        rows = summary[summary["regime"] == 0].set_index("term").loc[["a", "b", "site=q"]]
        covered.append((rows["lower"] < [1, -0.3, 1]) & (rows["upper"] > [1, -0.3, 1]))
        regimes.append(summary["regime"].nunique())
    assert np.mean(covered) >= 0.78 and sum(regimes) <= 13


def test_one_line_has_least_squares_estimates_and_widths_and_the_predictions_share():
    rng, x = table(7)
    y = 2 * x["dose"] - 0.1 * (x["dose"] - 5) ** 2 + 3 * (x["site"] == "b") + 2 * rng.normal(size=200)
    model = DPGLMRegressor(random_state=0).fit(x, y)
    rows, design = model.summary().set_index("term"), np.c_[np.ones(200), x["dose"], x["age"], x["site"] == "b"]
    line, (missed,), *_ = np.linalg.lstsq(design, predictions := model.predict(x))
    assert rows.loc["(linear share)", "estimate"] == pytest.approx(1 - missed / predictions.var() / 200)
    rows, (squares,) = rows.loc[["(intercept)", "dose", "age", "site=b"]], np.linalg.lstsq(design, y)[1]
    errors = np.sqrt(np.linalg.inv(design.T @ design).diagonal() * squares / 196)
    np.testing.assert_allclose(rows["estimate"], line, atol=1e-6)
    np.testing.assert_allclose(rows["upper"] - rows["lower"], 2 * 1.65 * errors, rtol=0.2)


def test_a_mistyped_input_moves_no_coefficient_and_a_collinear_column_is_named(caplog):
    rng, x = table(8)
    y = 2 * x["dose"] + rng.normal(size=200)
    x["months"], x.loc[0, "dose"] = 12 * x["age"], 5000
    rows = DPGLMRegressor(random_state=0).fit(x, y).summary().set_index("term")
    assert rows.loc["dose", "estimate"] == pytest.approx(2, abs=0.1)
    assert np.isnan(rows.loc["months", "estimate"]) and "No coefficient can be given for 'months'" in caplog.text


def test_a_regime_claims_no_effect_from_one_of_its_rows(fit):
    rng, x = table(1)
    second = rng.random(200) < 0.4
    x["site"] = np.where(~second & (rng.random(200) < 0.4) | (np.arange(200) == second.argmax()), "b", "a")
    y = np.where(second, 40 - 1.5 * x["dose"], 2 * x["dose"] - 5) + 0.5 * rng.normal(size=200)
    y[second.argmax()] += 4
    summary = fit(x, y).summary()
    rows = summary[summary["term"] == "site=b"]
    assert len(rows) == 2 and (rows["lower"] < 0.1).all() and (rows["upper"] > -0.1).all()
    places = summary[summary["term"] == "(where) site=b"]
    assert len(places) and places[["lower", "upper"]].stack().between(0, 1).all()


def test_the_groups_spread_is_that_of_their_effects():
    rng, x = table(9)
    x["shop"] = shop = np.arange(200) % 20
    y = np.exp(5 + rng.normal(size=20)[shop] + 0.1 * x["dose"] + 0.2 * rng.normal(size=200))
    rows = DPGLMRegressor(group="shop", random_state=0).fit(x, y).summary().set_index("term")["estimate"]
    effects = rows[rows.index.str.startswith("shop=")]
    assert rows["(spread) shop"] == pytest.approx(effects.std(), rel=0.1)
    assert effects.std() == pytest.approx(y.groupby(shop).mean().std(), rel=0.25)


def test_attributions_are_the_shapley_values_of_steps_and_interactions():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(190, 4))
    y = 3 * (x[:, 0] > 0.5) + 2 * x[:, 1] * x[:, 2] + x[:, 0] * x[:, 1] * (x[:, 3] > 0) + 0.2 * rng.normal(size=190)
    model, rows, exact = DPGLMRegressor(random_state=0).fit(x, y), x[:10], np.zeros((10, 4))
    for subset in map(np.array, itertools.product([False, True], repeat=4)):
        value = model.predict(np.where(subset, rows[:, None], x).reshape(-1, 4)).reshape(10, -1).mean(1)
        others = (subset.sum() - subset).clip(max=3)
        exact += np.outer(value, np.where(subset, 1, -1) / (4 * special.comb(3, others)))
    assert np.sqrt(np.mean((model.explain(rows).to_numpy()[:, :4] - exact) ** 2)) < 0.07 * model.predict(x).std()


@pytest.mark.parametrize("classes", [2, 3])
def test_a_classifier_is_read_in_probabilities(classes):
    rng, x = table(3)
    x["clinic"] = clinic = np.arange(200) % 10
    score = x["dose"] - 5 + 3 * (clinic < 3) + 2 * rng.normal(size=200)
    y = pd.Series(np.array(["low", "mid", "top"])[np.digitize(score, [0, 4][: classes - 1])], name="level")
    model, target = DPProbitClassifier(group="clinic", random_state=0).fit(x, y), f"level={y.max()}"
    probs, shares = model.predict_proba(x)[:, -1], model.explain(x[:20])
    np.testing.assert_allclose((shares[target] if classes > 2 else shares).sum(axis=1), probs[:20])
    rows = model.summary().query("target == @target").set_index("term")
    within_clinics = np.linalg.lstsq(np.c_[x["dose"], x["age"], np.eye(10)[clinic]], y == y.max())[0][0]
    assert rows.loc["dose", "estimate"] == pytest.approx(within_clinics, abs=0.02)
    assert rows.loc["clinic=0", "estimate"] > rows.loc["clinic=9", "estimate"] and "(noise)" not in rows.index
    curve = model.effect("dose").query("target == @target")
    assert (curve["lower"] >= 0).all() and (curve["upper"] <= 1).all() and (curve["lower"] < curve["upper"]).all()
    assert curve["estimate"].mean() == pytest.approx(probs.mean(), abs=0.05)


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
