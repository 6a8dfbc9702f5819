"""The default detector on each kind of series."""

from datetime import timedelta, timezone
from functools import partial

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import mvdp_torch as mv
from benchmarks.changepoints import kind_score
from benchmarks.series_kinds import CALM, CHANGING, simulate


def changepoints(y, **options):
    return mv.ChangepointDetector(y.shape[1] if y.ndim > 1 else 1, **options).detect(y).changepoints


def noise(steps, seed=0):
    return np.random.default_rng(seed).standard_normal(steps)


@pytest.mark.parametrize("kind", CHANGING)
def test_the_changes_of_a_kind_are_found(kind):
    assert kind_score(changepoints, kind, {"one_of_20": 1, "small_step": 20}.get(kind, 6)) >= 0.9


@pytest.mark.parametrize("kind", CALM)
def test_a_calm_kind_has_hardly_any(kind):
    assert kind_score(changepoints, kind, 7) <= 0.3


@pytest.mark.parametrize("steps", [12, 20, 30])
def test_a_step_in_a_short_series_is_found(steps):
    assert changepoints(noise(steps) + 100 * (np.arange(steps) >= steps // 2)) == [steps // 2]


def test_a_value_that_one_model_rules_out_is_no_change_for_ordinary_bocpd():
    y = np.random.default_rng(0).poisson(0.15, 400).clip(0, 1).astype(float)
    y[300] = 2
    assert changepoints(y, beta_p=0, beta_rlm=0) == []


@pytest.mark.parametrize(("length", "options"), [(8, {}), (5, {"beta_p": 0, "beta_rlm": 0})])
def test_dense_changes_are_found(length, options):
    rng = np.random.default_rng(0)
    y = np.repeat(np.cumsum(rng.choice([-1, 1], 40) * rng.uniform(6, 10, 40)), length) + noise(40 * length)
    assert len(set(changepoints(y, **options)) & set(range(0, len(y), length))) >= 35


@pytest.mark.parametrize(
    ("kind", "named"), [("step_outliers", "level"), ("variance", "noise"), ("slope", "slope"), ("correlation",) * 2]
)
def test_a_change_is_named_and_bracketed(kind, named):
    y, truth = simulate(kind, 0)
    found = mv.ChangepointDetector(y.shape[1]).detect(y)
    assert [next(iter(change)) for change in found.changes] == [named] * len(truth)
    for true, (first, last), sure in zip(truth, found.intervals, found.sure_at, strict=True):
        assert first - 3 <= true <= last + 3 and true <= sure < true + 60


def test_the_feature_that_changed_is_named():
    y = noise((200, 5))
    y[100:, 3] += 4
    assert mv.ChangepointDetector(5).detect(y).changes == [{"level": [3]}]


@pytest.mark.parametrize("period", ["auto", 7, "7D"])
def test_dates_go_in_and_come_out(period):
    days = np.sort(np.random.default_rng(0).choice(400, 340, replace=False))
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    y = noise(340) + 5 * np.sin(2 * np.pi * days / 7) + 0.05 * days + 6 * (np.arange(340) >= 200)
    found = mv.ChangepointDetector(period=period).detect(y, times=dates)
    assert (found.changepoints, found.times) == ([200], [dates[200]])
    assert found.periods[0] / pd.Timedelta("1D") == pytest.approx(7, abs=0.05)


@pytest.mark.parametrize(
    "zone", [tz.tzutc(), tz.tzoffset(None, 7200), timezone(timedelta(hours=2), "CEST"), "Asia/Tokyo"]
)
def test_dates_come_back_at_their_offset(zone):
    dates = pd.date_range("2024-01-01", periods=60, tz=zone)
    (found,) = mv.ChangepointDetector().detect(noise(60) + 9 * (np.arange(60) >= 30), times=dates).times
    assert found.isoformat() == dates[30].isoformat()


@pytest.mark.parametrize("period", ["auto", 168])
def test_office_hours_are_a_cycle(period):
    hours = np.arange(1200)
    y = noise(1200) + 20 * ((hours % 24 >= 9) & (hours % 24 < 17) & (hours % 168 < 120)) + 5 * (hours >= 900)
    found = mv.ChangepointDetector(period=period).detect(y)
    assert found.changepoints == [900] and found.periods == [pytest.approx(168)]


@pytest.mark.parametrize("features", [1, 2])
def test_intermittent_values_change_only_with_their_share_of_zeros(features):
    rng = np.random.default_rng(0)
    rain = (rng.random(900) < np.where(np.arange(900) < 600, 0.2, 0.7)) * rng.gamma(2, 8, 900)
    detector = mv.ChangepointDetector(features)
    found = detector.detect(np.c_[rain, noise(900)][:, :features])
    assert found.changepoints == [pytest.approx(600, abs=10)] and found.changes[0]["zeros"] == [0]
    shares = [segment.parameters["zero_share"][0] for segment in found.segments]
    assert shares == pytest.approx([0.8, 0.3], abs=0.05)
    assert float(found.steps.forecast[100:600, 0].mean()) == pytest.approx(0.2 * 16, rel=0.25)
    assert float(detector.forecast().mean.flatten()[0]) == pytest.approx(0.7 * 16, rel=0.25)


def test_nights_at_zero_are_no_changes():
    hours = np.arange(600)
    sun = np.maximum(np.sin(hours * 2 * np.pi / 24) - 0.01, 0)
    assert changepoints(sun * (10 + noise(600) - 4 * (hours >= 300))) == [pytest.approx(300, abs=16)]


@pytest.mark.parametrize("quiet", [0.1, 0.0])
def test_a_great_fall_of_the_noise_is_one_change(quiet):
    found = mv.ChangepointDetector().detect(20 + noise(600) * np.where(np.arange(600) < 300, 1, quiet))
    assert found.changepoints == [300] and found.changes == [{"noise": [0]}]
    assert found.segments[1].parameters["noise_std"] == [pytest.approx(quiet, rel=0.15)]


def test_a_jump_in_growth_or_in_a_walk_is_named_a_level():
    steps = np.arange(600)
    growth, walk = np.exp(0.01 * steps + 0.03 * noise(600)), noise(600).cumsum()
    for y in (growth * np.where(steps < 300, 1, 0.7), walk + 15 * (steps >= 300)):
        assert mv.ChangepointDetector().detect(y).changes == [{"level": [0]}]


def test_bad_times_are_named_and_change_nothing():
    detector = mv.ChangepointDetector()
    detector.update(1.0, time=5.0)
    update = partial(detector.update, 1.0)
    for call, cause in [(partial(update, time=4.0), "time"), (update, "times"), (partial(update, time=np.nan), "time")]:
        with pytest.raises(mv.InputError, match=cause):
            call()
    assert detector.time == 1
