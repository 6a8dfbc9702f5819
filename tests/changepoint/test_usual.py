"""What a detector learns to take as usual, and the changes that it finds under that."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import mvdp_torch as mv
from benchmarks.metric_kinds import CALM_METRICS, EVENT_AT, simulate_metric
from mvdp_torch.changepoint.seasonality.cycles import find_cycles
from mvdp_torch.data import mean_shifts


def detect(y, covariates=None, times=None, **options):
    y = np.reshape(y, (len(y), -1))
    detector = mv.ChangepointDetector(y.shape[1], num_covariates=int(covariates is not None), **options)
    return detector.detect(y, covariates, times=times)


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def load(day, days, weekend=1.0):
    time = np.arange(day * days) / day
    hump = np.exp(-np.square((time % 1 - 0.5) / 0.2)) * np.where(time % 7 < 5, 1, weekend)
    return (100 + 400 * hump) * np.exp(0.05 * noise(len(time)))


@pytest.mark.parametrize("kind", CALM_METRICS)
def test_a_calm_metric_has_hardly_a_change_and_honest_intervals(kind):
    changes = 0
    for seed in range(3):
        found = detect(y := simulate_metric(kind, seed))
        inside = (found.steps.lower.numpy() <= y) & (y <= found.steps.upper.numpy())
        assert 0.85 <= inside[len(y) // 3 :].mean() <= 0.95
        changes += len(found.changepoints)
    assert changes <= 1


@pytest.mark.parametrize(
    ("kind", "named", "margin"),
    [
        ("slow_tail", "noise", 40),
        ("two_modes_shift", "level", 3),
        ("held_shift", "level", 5),
        ("all_sensors", "level", 10),
        ("frequency", "cycle", 3),
    ],
)
def test_a_change_under_what_is_usual_is_found_once(kind, named, margin):
    found = detect(simulate_metric(kind, 0))
    assert found.changepoints == [pytest.approx(EVENT_AT, abs=margin)]
    assert len(found.changes[0][named]) >= (20 if kind == "all_sensors" else 1)


def test_sensors_that_move_together_are_no_pooled_change():
    assert detect(noise((400, 1), 1) + noise((400, 10))).changepoints == []


@pytest.mark.parametrize("seed", [2, 13, 15, 18])
def test_a_shift_that_is_small_beside_the_modes_distance_is_one_change(seed):
    found = detect(y := simulate_metric("two_modes_shift", seed))
    assert found.changepoints == [pytest.approx(EVENT_AT, abs=5)] and "level" in found.changes[0]
    for segment, part in zip(found.segments, np.split(y, [EVENT_AT]), strict=True):
        assert segment.parameters["lowest_mode"] == pytest.approx([part[part < part.mean()].mean()], abs=0.3)


def test_modes_that_keep_their_places_and_trade_shares_are_a_change():
    slow = np.random.default_rng(1).random(1000) < np.where(np.arange(1000) < 500, 0.2, 0.7)
    assert detect(100 + 30 * slow + noise(1000)).changepoints == [pytest.approx(500, abs=20)]


def test_a_change_that_unfolds_over_several_sensors_is_one_and_changes_of_separate_sensors_are_two():
    steps, y = np.arange(500)[:, None], noise((500, 4))
    first, later = 6 * (steps >= 250), 6 * (steps >= 275)
    assert detect(y + first * [1, 0, 0, 0] + later * [0, 1, 0, 0]).changepoints == [250, 275]
    unfolding = detect(y + first * [1, 0, 0, 0] + later * [1, 1, 0, 0])
    assert (unfolding.changepoints, unfolding.intervals) == ([250], [(250, 275)])


def test_a_day_of_minutes_is_used_or_found():
    time = np.arange(5 * 1440)
    cycle = 10 * np.sin(2 * np.pi * time / 1440)
    found = detect(y := cycle + noise(len(time)), period=1440)
    assert (found.periods, found.changepoints) == ([1440], [])
    assert np.abs(found.steps.forecast[-1440:, 0].numpy() - cycle[-1440:]).max() < 0.3
    assert find_cycles(time + 1.0, y).periods == (1440,)


def test_a_day_and_a_week_are_learned_with_noise_that_grows_with_the_level():
    y = load(288, 22, weekend=0.35)
    found = detect(y, times=pd.date_range("2024", periods=len(y), freq="5min"), period="7D")
    assert (found.periods, found.changepoints) == ([pd.Timedelta("7D")], [])
    widths = ((found.steps.upper - found.steps.lower) / found.steps.forecast)[-288:]
    np.testing.assert_allclose(widths, 2 * 1.645 * 0.05, rtol=0.25)
    assert find_cycles(np.arange(len(y)) + 1.0, y).periods == (2016,)


def test_two_unrelated_cycles_are_told_apart():
    time = np.arange(1.0, 1200)
    y = 5 * np.sin(2 * np.pi * time / 7) + 4 * np.sin(2 * np.pi * time / 30.4) + noise(len(time))
    assert find_cycles(time, y).periods == pytest.approx((7, 30.4), rel=1e-3)


def test_a_new_period_replaces_the_old():
    steps = np.arange(1200)
    found = detect(5 * np.sin(2 * np.pi * np.where(steps < 600, 1 / 24, 1 / 36).cumsum()) + noise(1200))
    assert (found.changepoints, found.periods) == ([pytest.approx(600, abs=12)], [36])


@pytest.mark.parametrize(("period", "reason"), [(500, "not used yet"), (1, "from 2 to"), (1e6, "from 2 to")])
def test_a_period_that_is_not_used_is_named_with_the_reason(period, reason):
    with pytest.warns(mv.FitWarning, match=reason):
        detect(noise(100), period=period)


def test_a_long_gap_is_no_cycle():
    steps = np.arange(1000)
    assert detect(noise(1000) + 6 * (steps >= 600), times=steps + 1e9 * (steps >= 300)).changepoints == [600]


@pytest.mark.parametrize("seed", range(4))
def test_bursts_of_readings_and_correlated_residuals_are_no_changes(seed):
    assert (
        detect(noise(600, seed), times=np.add.outer(3600.0 * np.arange(30), np.arange(20)).ravel()).changepoints == []
    )
    given = noise((600, 1), seed + 10)
    assert detect(2 * given[:, 0] + lfilter([0.44], [1, -0.9], noise(600, seed)), given).changepoints == []


def test_a_great_offset_hides_no_shift():
    assert detect(1e13 + noise(400) + 5 * (np.arange(400) >= 200)).changepoints == [200]


def test_a_long_history_of_steps_shows_no_faint_cycle():
    y = mean_shifts(100_000, 500)[0][10_240:17_290, 0].numpy()
    assert not find_cycles(np.arange(len(y), dtype=float), y).periods


def test_outlier_scores_stay_meaningful():
    idle = np.where(noise(1000) > 0.7, 0.134, 0.066)
    assert detect(idle).steps.outlier_score[100:].max() < 10
    assert 100 < detect(np.r_[np.full(100, 3.0), 1e9]).steps.outlier_score[-1] < 2000


def test_a_feature_that_begins_late_is_no_change():
    y = noise((700, 2)) + np.array([0, 1000])
    y[:400, 1] = np.nan
    found = detect(y)
    assert (found.changepoints, found.alerts) == ([], [])


def test_only_what_needs_the_exact_method_switches_to_it_and_says_so():
    usual, scaled = mv.ChangepointDetector(), mv.ChangepointDetector(scale=2.0)
    assert scaled.config | {"scale": None} == usual.config and scaled.beta_rlm == usual.beta_rlm
    assert scaled.detect(2 * noise(200) + 8 * (np.arange(200) >= 100)).changepoints == [100]
    for options in {"loc": 0}, {"models": ["ar"]}:
        with pytest.warns(mv.FitWarning, match="exact method"):
            assert mv.ChangepointDetector(**options).config["method"] == "exact"
