"""Groups, time, censoring, exposure and bounds, on tables whose truth is known."""

import copy
import logging

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import log_loss

import mvdp_torch as mv
from mvdp_torch.data.holding import held_rows
from mvdp_torch.estimators import DPGLMRegressor, DPProbitClassifier

# So few rows get no networks, which keeps these fits quick.
ROWS = 200


def fitted(x, y, censored=None, **options):
    return DPGLMRegressor(random_state=0, **options).fit(x[:ROWS], y[:ROWS], censored=censored)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def coverage(model, x, y):
    low, high = model.predict_quantiles(x, [0.05, 0.95]).T
    return np.mean((low <= y) & (y <= high))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def shops():
    """25 shops whose levels differ by ten times the noise, a model of their first rows, and the levels."""
    rng = np.random.default_rng(1)
    shop, levels = np.arange(800) % 25, 3 * rng.normal(size=25)
    x = pd.DataFrame({"price": rng.normal(size=800), "shop": [f"s{one}" for one in shop]})
    y = np.sin(2 * x["price"].to_numpy()) + levels[shop] + 0.3 * rng.normal(size=800)
    return x, y, fitted(x, y, group="shop"), levels


def test_a_known_group_gets_its_own_prediction_and_a_new_one_the_population_s(shops, rng):
    x, y, model, levels = shops
    assert rms(model.predict(x[ROWS:]) - y[ROWS:]) < 0.36 and 0.84 < coverage(model, x[ROWS:], y[ROWS:]) < 0.96
    new = np.sin(2 * x["price"]) + levels.mean() + levels.std() * rng.normal(size=800)
    assert 0.85 < coverage(model, x.assign(shop="new"), new) < 0.96
    np.testing.assert_allclose(model.predict(x.assign(shop=None)), model.predict(x.assign(shop="new")))
    assert model.feature_importances_[1] > 0.8 and not (model.outlier_probability_ > 0.5).any()


def test_rows_of_no_group_leave_the_others_as_they_were(shops):
    x, y, *_ = shops
    model = fitted(x.assign(shop=x["shop"].where(x.index % 7 > 0)), y, group="shop")
    assert rms(model.predict(x[ROWS:]) - y[ROWS:]) < 0.4 and 0.84 < coverage(model, x[ROWS:], y[ROWS:]) < 0.96


def test_a_summary_has_the_groups_spread_and_each_one_s_effect(shops):
    _, _, model, levels = shops
    table = model.summary().set_index("term")
    assert table.loc["(spread) shop", "lower"] < levels.std() < table.loc["(spread) shop", "upper"]
    effects = table.loc[[f"shop=s{one}" for one in range(25)], "estimate"]
    assert (effects - levels).std() < 0.15 and len(model.effect("shop")) == 25
    # The intercept is no surer than the mean of 25 shops.
    assert table.loc["(intercept)", "upper"] - table.loc["(intercept)", "estimate"] > levels.std() / 5


def test_a_grouped_model_is_saved_exported_and_made_float32(shops, tmp_path):
    x, _, model, _ = shops
    mv.save(model, tmp_path / "shops.ckpt")
    np.testing.assert_array_equal(mv.load(tmp_path / "shops.ckpt").predict(x[:30]), model.predict(x[:30]))
    single = copy.deepcopy(model.model_).float()
    np.testing.assert_allclose(single(x[:30]).mean.detach()[:, 0], model.predict(x[:30]), atol=0.02)


def test_crossed_groups_of_an_array_are_named_by_index(rng):
    first, second = rng.integers(20, size=600), rng.integers(8, size=600)
    y = 2 * rng.normal(size=20)[first] + 2 * rng.normal(size=8)[second] + 0.3 * rng.normal(size=600)
    x = np.c_[first, rng.normal(size=600), second]
    assert rms(fitted(x, y, group=[0, -1]).predict(x[ROWS:]) - y[ROWS:]) < 0.37


def test_each_group_s_trend_carries_on_and_the_interval_widens(rng):
    day, patient = np.divmod(np.arange(300), 20)
    y = 3 * rng.normal(size=20)[patient] + (1 + 0.5 * rng.normal(size=20))[patient] * day + 0.3 * rng.normal(size=300)
    x = pd.DataFrame({"day": day, "patient": patient})
    model = fitted(x, y, group="patient", time="day", support="real")
    mean, std = model.predict(x[ROWS:], return_std=True)
    assert rms(mean - y[ROWS:]) < 0.6 and coverage(model, x[ROWS:], y[ROWS:]) > 0.8
    assert (np.diff(std.reshape(5, 20), axis=0) > 0).all()


@pytest.mark.parametrize("dated", [True, False], ids=["an unnamed date", "a named number"])
def test_a_trend_and_a_cycle_carry_on(rng, dated):
    step = np.arange(280)
    x = pd.DataFrame({"when": pd.date_range("2024-01-01", periods=280) if dated else step, "a": rng.normal(size=280)})
    y = 0.1 * step + 3 * (step % 7 >= 5) + x["a"].to_numpy() + 0.5 * rng.normal(size=280) - 5
    model = fitted(x, y, time=None if dated else "when")
    assert rms(model.predict(x[ROWS:]) - y[ROWS:]) < 0.75 and coverage(model, x[ROWS:], y[ROWS:]) > 0.8
    share = model.summary().set_index("term").loc["(linear share)", "estimate"]
    assert share > 0.9


def test_a_classifier_knows_its_groups_and_doubts_new_ones(rng):
    group = np.arange(1000) % 20
    x = pd.DataFrame({"a": rng.normal(size=1000), "site": group})
    y = x["a"] + 2 * rng.normal(size=20)[group] + rng.normal(size=1000) > 0
    model = DPProbitClassifier(random_state=0, group="site").fit(x[:ROWS], y[:ROWS])
    known, new = (log_loss(y[ROWS:], model.predict_proba(rows)) for rows in (x[ROWS:], x[ROWS:].assign(site=-1)))
    assert known < 0.42 and 0.5 < new < 0.69


@pytest.mark.parametrize("end", ["random", "fixed"])
def test_censored_lifetimes_give_the_whole_life(rng, end):
    x = rng.normal(size=(800, 2))
    centre = 2 + 0.5 * x[:, 0]
    life, until = np.exp(centre + 0.4 * rng.normal(size=800)), rng.uniform(0, 25, 800) if end == "random" else 9.0
    model = fitted(x, np.minimum(life, until), (life > until)[:ROWS])
    assert model.model_.supports == ["positive"] and 0.8 < coverage(model, x[ROWS:], life[ROWS:]) < 0.96
    assert rms(np.log(model.predict_quantiles(x[ROWS:], 0.5)) - centre[ROWS:]) < 0.15


@pytest.mark.parametrize("kind", ["count", "nonnegative"])
def test_a_total_is_in_proportion_to_its_exposure(rng, kind):
    x = pd.DataFrame({"a": rng.normal(size=600), "years": rng.uniform(0.1, 3, 600)})
    rate = np.exp(0.5 * x["a"].to_numpy())
    counts = rng.poisson(rate * x["years"])
    model = fitted(x, y := counts if kind == "count" else rng.gamma(4 * counts, 0.25), exposure="years")
    assert model.model_.supports == [kind] and rms(model.predict(x.assign(years=1.0)) - rate) < 0.15
    np.testing.assert_allclose(model.predict(x.assign(years=20.0)), 2000 * model.predict(x.assign(years=0.01)))
    assert model.predict_distribution(x).cdf(0.0).mean().item() == pytest.approx(np.mean(y == 0), abs=0.05)
    np.testing.assert_allclose(model.explain(x[:9]).sum(axis=1), model.predict(x[:9]))


@pytest.mark.parametrize(
    ("support", "low", "high", "whole"),
    [
        ("auto", 0, 100, True),
        ((70, 100), 70, 100, True),
        ((None, 100), -np.inf, 100, False),
        ((75.5, 1e3), 75.5, 1e3, False),
    ],
)
def test_bounds_hold_and_have_the_mass_that_the_rows_show(rng, support, low, high, whole):
    x = rng.normal(size=(1000, 2))
    y = 87 + 12 * x[:, 0] + 6 * rng.normal(size=1000)
    y = np.clip(y.round() if whole else y, low, high)
    predictive = fitted(x, y, support=support).predict_distribution(x)
    draws = predictive.draw((20,), torch.Generator().manual_seed(0))
    assert low <= draws.min() and draws.max() <= high and predictive.log_prob(y).isfinite().all()
    for bound in low, high:
        assert (draws == bound).double().mean().item() == pytest.approx(np.mean(y == bound), abs=0.04)
    assert rms(predictive.mean[:, 0].numpy() - y) < 6.3


def test_a_guessed_bound_warns_only_where_it_holds_a_prediction_back(rng, recwarn):
    x = rng.uniform(0, 10, (400, 1))
    model = fitted(x, 24 - 2 * x[:, 0] + 0.5 * rng.normal(size=400))
    model.predict(x)
    assert not [one for one in recwarn if "support" in str(one.message)]
    with pytest.warns(mv.FitWarning, match="support"):
        model.predict([[14.0]])


def test_a_column_that_looks_like_a_group_gets_a_note(shops, caplog):
    x, y, *_ = shops
    with caplog.at_level(logging.INFO, "mvdp_torch"):
        fitted(x[:75], y[:75])
    assert "group='shop'" in caplog.text


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"group": "shoop"}, {}, "group='shoop' names no column"),
        ({"time": 7}, {}, "time=7 names no column"),
        ({"time": "shop"}, {}, "named twice"),
        ({"group": None, "time": "shop"}, {}, "must hold numbers or dates"),
        ({"time": "gappy"}, {}, "row 2, column 'gappy': the time is missing"),
        ({"exposure": "price"}, {}, "exposure cannot be negative"),
        ({"blend": False}, {}, "group needs the default model"),
        ({"support": (5, 1)}, {}, "lower one first"),
        ({"support": (0, 1)}, {}, "its support is"),
        ({}, {"censored": [True] * 3}, r"censored has shape \(3,\)"),
        ({}, {"censored": [2] * 40}, "must hold True"),
        ({}, {"censored": [True] * 40}, "Every value of 'y' is censored"),
    ],
)
def test_bad_input_is_named_and_leaves_a_fitted_model_as_it_was(shops, options, arguments, message):
    x, y, model, _ = shops
    model, before = copy.copy(model), model.predict(x[:5])
    with pytest.raises(mv.InputError, match=message):
        model.set_params(**options).fit(x[:40].assign(gappy=[0, 1, None, *range(37)]), y[:40], **arguments)
    np.testing.assert_array_equal(model.predict(x[:5]), before)


def test_a_refused_fit_leaves_a_torch_model_as_it_was(shops):
    x, y, estimator, _ = shops
    model = copy.deepcopy(estimator.model_)
    with pytest.raises(mv.InputError, match="censored"):
        mv.fit(model, x[:40], y[:40], censored=np.ones(40))
    torch.testing.assert_close(model(x[:5]).mean, estimator.model_(x[:5]).mean, rtol=0, atol=0)


def test_an_optimizer_that_trains_no_head_refuses_censored_targets():
    x = torch.linspace(0, 1, 40)[:, None]
    with pytest.raises(mv.InputError, match="censored needs the default model's head"):
        mv.fit(mv.Blend(mv.DPGLM(1, 1)), x, x, censored=x > 0.8, optimizer="gibbs")


def test_whole_groups_or_the_latest_rows_are_held_back(generator):
    keys, times = torch.arange(100.0) % 10, torch.arange(100.0) // 4
    groups = held_rows("group", keys, times, 30, generator)
    assert groups.sum() == 30 and not torch.isin(keys[groups], keys[~groups]).any()
    assert held_rows(None, keys, times, 21, generator).tolist() == [False] * 80 + [True] * 20
    assert held_rows(None, None, None, 21, generator) is None
    with pytest.raises(mv.InputError, match="needs a time column"):
        held_rows("time", keys, None, 21, generator)
