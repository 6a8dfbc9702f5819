"""Groups that differ, the calendar, and honest forecasts, on simulated tables whose truth is known."""

import copy
import logging

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss

from mvdp_torch.estimators import DPGLMRegressor, DPProbitClassifier
from tests.models.table.test_roles import coverage, rms

# The terms under test need no networks.
QUICK = {"random_state": 0, "encoder": {"max_steps": 0, "num_basis": 64}}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def shops(rng, spread, rows=1200):
    """20 shops with levels of their own, slopes of this `spread`, and the rows' mean."""
    shop, price = np.arange(rows) % 20, rng.normal(size=rows)
    mean = rng.normal(0, 2, 20)[shop] + rng.normal(-2, spread, 20)[shop] * price
    return pd.DataFrame({"shop": [f"s{one}" for one in shop], "price": price}), mean


def test_groups_get_their_own_slopes_and_the_common_one_an_honest_interval(rng):
    x, mean = shops(rng, 2)
    y = mean + rng.normal(size=1200)
    model = DPGLMRegressor(group="shop", **QUICK).fit(x[:600], y[:600])
    assert rms(model.predict(x[600:]) - mean[600:]) < 0.33
    slope = model.summary().set_index("term").loc["price"]
    assert slope["upper"] - slope["lower"] == pytest.approx(2 * 1.645 * 2 / 20**0.5, rel=0.4)
    std = model.predict(pd.DataFrame({"shop": "new", "price": [0.0, 2.0]}), return_std=True)[1]
    assert std == pytest.approx([5**0.5, 21**0.5], rel=0.3)


def test_groups_that_are_alike_get_no_slopes_or_scales(rng):
    x, mean = shops(rng, 0, 600)
    effects = DPGLMRegressor(group="shop", **QUICK).fit(x, mean + rng.normal(size=600)).model_.effects[0]
    assert not effects.has_scales and not len(effects.terms[1].chosen)


def test_an_update_learns_a_new_group_s_slope_and_noise(rng):
    x, mean = shops(rng, 2)
    noise = np.where(np.arange(1200) % 2, 3, 0.3)
    y = mean + noise * rng.normal(size=1200)
    model = DPGLMRegressor(group="shop", **QUICK).fit(x[:600], y[:600])
    for group in slice(600, None, 2), slice(601, None, 2):
        assert 0.84 < coverage(model, x[group], y[group]) < 0.96
    new = pd.DataFrame({"shop": "new", "price": rng.normal(size=80)})
    model.partial_fit(new, 1 + 2 * new["price"] + 0.3 * rng.normal(size=80))
    means, std = model.predict(new, return_std=True)
    assert rms(means - 1 - 2 * new["price"]) < 0.2 and np.median(std) < 0.8 and model.changes_ == []


def test_a_classifier_s_groups_have_their_own_slopes(rng):
    x, mean = shops(rng, 3, 1600)
    y = mean + 2 * x["price"] + rng.normal(size=1600) > 0
    model = DPProbitClassifier(group="shop", **QUICK).fit(x[:1000], y[:1000])
    assert log_loss(y[1000:], model.predict_proba(x[1000:])) < 0.33


def test_each_group_keeps_its_own_week(rng):
    shop, days = np.arange(560) % 4, pd.date_range("2023-01-02", periods=140).repeat(4)
    mean = 30 * shop + np.where(shop < 2, 40, -40) * (days.dayofweek >= 5)
    x, y = pd.DataFrame({"shop": shop, "date": days}), mean + rng.normal(0, 8, 560)
    model = DPGLMRegressor(group="shop", time="date", **QUICK).fit(x[:448], y[:448])
    assert rms(model.predict(x[448:]) - mean[448:]) < 4


@pytest.mark.parametrize(
    "ids", [["2.5", "2.50", "12e3", "12000", "007", "7"], 20_000_000 + np.arange(6)], ids=["text", "numbers"]
)
def test_distinct_ids_stay_distinct_in_float32_and_in_an_update(rng, ids):
    group = np.arange(180) % 6
    x, y = pd.DataFrame({"id": np.array(ids)[group], "a": rng.normal(size=180)}), 50 * group + rng.normal(size=180)
    model = DPGLMRegressor(group="id", support="real", **QUICK).fit(x[:120], y[:120])
    model.model_.float()
    assert rms(model.predict(x) - y) < 1.3 and rms(model.partial_fit(x[120:], y[120:]).predict(x) - y) < 1.3


def test_ids_that_differ_in_letter_case_are_joined_with_a_note(rng, caplog):
    x, mean = shops(rng, 0, 100)
    x.loc[::7, "shop"] = x["shop"][::7].str.upper()
    with caplog.at_level(logging.INFO, "mvdp_torch"):
        model = DPGLMRegressor(group="shop", **QUICK).fit(x, mean + rng.normal(size=100))
    assert "letter case" in caplog.text and len(model.effect("shop")) == 20


def test_the_turn_of_the_month_is_forecast(rng):
    days = pd.date_range("2022-01-01", periods=550)
    mean = 400 - 80 * (days.dayofweek >= 5) + 200 * (turn := days.is_month_start | days.is_month_end)
    x, later = pd.DataFrame({"date": days}), turn & (np.arange(550) >= 400)
    model = DPGLMRegressor(time="date", **QUICK).fit(x[:400], (mean + rng.normal(0, 20, 550))[:400])
    assert rms(model.predict(x[later]) - mean[later]) < 25


@pytest.mark.slow
def test_a_rise_that_is_part_of_a_year_is_not_carried_on(rng):
    x, errors, covered = pd.DataFrame({"date": pd.date_range("2023-01-01", periods=360)}), [], []
    for phase in 0.6, 0.75, 0.9:
        mean = 3 * np.sin(2 * np.pi * (np.arange(360) / 365 + phase))
        y = mean + rng.normal(size=360)
        model = DPGLMRegressor(time="date", **QUICK).fit(x[:270], y[:270])
        errors, covered = (
            [*errors, rms(model.predict(x[270:]) - mean[270:])],
            [*covered, coverage(model, x[270:], y[270:])],
        )
    assert np.mean(errors) < 0.8 and min(covered) > 0.75


@pytest.fixture(scope="module")
def weekly():
    rng, row = np.random.default_rng(0), np.arange(400)
    x = pd.DataFrame({"shop": row % 8, "date": pd.Timestamp("2023-01-02") + pd.to_timedelta(row // 8 * 7, "D")})
    y = 20 * x["shop"].to_numpy() + row // 8 + rng.normal(0, 3, 400) - 50
    return x, y, DPGLMRegressor(group="shop", time="date", **QUICK).fit(x[:240], y[:240])


def mistyped(x, row):
    return x.assign(date=x["date"].mask(x.index == row, x["date"] + pd.DateOffset(years=9)))


def test_a_mistyped_year_is_left_out_with_a_note(weekly, caplog):
    x, y, model = weekly
    with caplog.at_level(logging.INFO, "mvdp_torch"):
        fitted = DPGLMRegressor(group="shop", time="date", **QUICK).fit(mistyped(x, 70)[:240], y[:240])
        updated = copy.deepcopy(model).partial_fit(mistyped(x, 300)[240:320], y[240:320])
    assert caplog.text.count("1 row with a time far from") == 2
    assert rms(fitted.predict(x) - model.predict(x)) < 1
    assert rms(updated.predict(x) - copy.deepcopy(model).partial_fit(x[240:320], y[240:320]).predict(x)) < 1


def test_a_stream_of_single_rows_goes_on_after_a_long_pause(weekly):
    x, y, model = weekly
    model, later = copy.deepcopy(model), x[240:243].assign(date=pd.date_range("2025-01-01", periods=3))
    spans = [
        float(model.partial_fit(later[k : k + 1], y[240 + k :][:1]).model_.backbone.roles.span[2]) for k in range(3)
    ]
    assert spans == [203, 731, 732]


def test_an_update_learns_in_the_order_of_the_times_and_notes_old_rows(weekly, caplog):
    x, y, model = weekly
    order = x[240:320].sort_values(["shop", "date"]).index
    by_date, by_shop = (copy.deepcopy(model).partial_fit(x.loc[rows], y[rows]) for rows in (np.arange(240, 320), order))
    np.testing.assert_allclose(by_date.predict(x), by_shop.predict(x))
    with caplog.at_level(logging.INFO, "mvdp_torch"):
        by_date.partial_fit(x[:16], y[:16])
    assert "16 rows older than" in caplog.text
