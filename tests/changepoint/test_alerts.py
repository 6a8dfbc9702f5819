"""Alerts, their budget, the sizes of changes, and forecasts of several steps."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import mvdp_torch as mv
from benchmarks import alerts as benchmark
from benchmarks.metric_kinds import EVENT_AT, EVENTS, simulate_metric

STEPS = np.arange(900)


def calm(seed=0, features=1):
    return 50 + np.random.default_rng(seed).standard_normal((len(STEPS), features))


def raised(y, **options):
    return [(one.kind, one.start) for one in mv.ChangepointDetector(y.shape[1], **options).detect(y).alerts]


@pytest.mark.parametrize("kind", EVENTS)
def test_an_event_is_one_alert_of_its_kind(kind):
    y = simulate_metric(kind, 1)
    (alert,) = mv.ChangepointDetector(y.shape[1]).detect(y).alerts
    assert alert.kind == ("incident" if kind in ("incident", "slow_tail") else "change")
    assert EVENT_AT - 10 <= alert.start <= alert.raised_at < EVENT_AT + 100 and 0.9 < alert.probability <= 1


def test_an_alert_says_what_moved_from_what_to_what_and_when():
    y, dates = calm(features=3), pd.date_range("2024-01-01", periods=len(STEPS), freq="h")
    y[300:308, 2] += 30
    y[600:, 1] = 0
    incident, change = mv.ChangepointDetector(3).detect(y, times=dates).alerts
    assert (incident.kind, incident.start, incident.features) == ("incident", 300, [2])
    assert (incident.before, incident.after) == ([pytest.approx(50, abs=0.3)], [pytest.approx(y[:, 2].max())])
    assert (change.kind, change.start, change.features, change.measure) == ("change", 600, [1], "level")
    assert [*change.before, *change.after] == pytest.approx([50, 0], abs=0.3)
    assert (incident.raised_at, change.time, change.raised_time) == (311, dates[600], dates[620])


def test_alerts_are_final_however_the_stream_is_cut_or_stored():
    y = calm()[:, 0] + 3 * np.sin(2 * np.pi * STEPS / 24) + 8 * (STEPS >= 600) + 40 * (STEPS == 300)
    whole, detector, steps = mv.ChangepointDetector().detect(y), mv.ChangepointDetector(), []
    for step, value in enumerate(y):
        steps.append(detector.update(value))
        detector = pickle.loads(pickle.dumps(detector)) if step in (302, 610, 630) else detector
    assert [alert.start for alert in whole.alerts] == [300, 600]
    assert [(at, alert) for at, step in enumerate(steps) for alert in step.alerts] == [
        (alert.raised_at, alert) for alert in whole.alerts
    ]
    assert torch.equal(torch.stack([step.tail_probability for step in steps]), whole.steps.tail_probability)
    assert detector.result().alerts == whole.alerts == whole.steps.alerts and len(steps[0]) == 6


def test_repeated_events_each_alert():
    y = calm() + 40 * np.isin(STEPS, [300, 600])[:, None]
    assert raised(y) == [("incident", 300), ("incident", 600)]
    assert raised(calm() + 6 * (STEPS // 150 % 2)[:, None]) == [("change", start) for start in range(150, 900, 150)]


def test_each_large_step_alerts_also_in_a_restless_series_or_soon_after_another():
    steps, levels = np.arange(2000), np.random.default_rng(0).normal(size=2000)
    levels += (steps >= 200) * 0.8 - (steps >= 500) * 0.8 + (steps >= 800) * 0.8 - (steps >= 1100) * 0.8
    levels += 7 * (steps >= 1500) - 6 * (steps >= 1560) + 8 * (steps >= 1620)
    assert raised(levels[:, None])[-3:] == [("change", 1500), ("change", 1560), ("change", 1620)]


def test_a_step_after_a_long_calm_is_one_alert_while_the_long_means_follow_it():
    noise = np.random.default_rng(2).normal(size=(5, 3500))
    for y in noise + 2 * (np.arange(3500) >= 3000):
        assert sum(start > 2900 for _, start in raised(y[:, None])) == 1


def test_a_slow_small_change_alerts_in_a_calm_series():
    steps = np.arange(800)
    noise = np.random.default_rng(0).normal(size=(10, 800))
    assert sum(len(raised((y * np.where(steps >= 500, 1.6, 1))[:, None])) == 1 for y in noise) >= 8


def test_a_sawtooth_is_daily_business():
    rng = np.random.default_rng(0)
    y = np.concatenate([np.linspace(20, 80, steps) for steps in rng.integers(20, 41, 200)])[:4000]
    assert sum(start > 1000 for _, start in raised((y + rng.normal(size=4000))[:, None])) <= 1


def test_a_fall_alerts_again_though_the_series_has_been_as_low():
    days = np.arange(1500)
    y = 1000 * np.exp(0.15 * np.sin(2 * np.pi * days / 7) + 0.08 * np.random.default_rng(0).normal(size=1500))
    y[1000:1100] /= 6
    y[1300:1305] /= 4
    y[1420:1426] /= 4
    assert {1000, 1300, 1420} <= {start for _, start in raised(y[:, None])}


def test_summer_time_is_no_event():
    times = pd.date_range("2024-02-10", periods=24 * 70, freq="h", tz="Europe/Berlin")
    y = 50 + 20 * ((times.hour >= 9) & (times.hour < 17)) + np.random.default_rng(0).normal(size=len(times))
    found = mv.ChangepointDetector().detect(y, times=times)
    assert found.changepoints == [] and [alert for alert in found.alerts if alert.start > 600] == []


def test_an_incident_hides_neither_an_outage_nor_another_feature():
    y = calm(features=2)
    y[570:800:30, 0] += 15
    outage, other = y.copy(), y.copy()
    outage[600:, 0], other[700:, 1] = 0, other[700:, 1] + 100
    assert raised(outage) == [("incident", 570), ("change", 600)]
    assert raised(other) == [("incident", 570), ("change", 700)]


def test_a_spike_on_a_trend_or_among_gaps_is_an_incident():
    trend, sparse = calm() + 2 * STEPS[:, None], calm()
    trend[600] -= 40
    sparse[600], sparse[STEPS % 3 > 0] = 90, np.nan
    assert raised(trend) == raised(sparse) == [("incident", 600)]


def test_a_gap_that_joins_two_troughs_of_a_cycle_raises_nothing():
    hours = np.delete(np.arange(1000), slice(800, 900))
    assert mv.ChangepointDetector().detect(calm()[:, 0] + 10 * np.sin(2 * np.pi * hours / 24), times=hours).alerts == []


def test_what_the_covariates_explain_raises_nothing():
    given = calm(1) + 10 * (STEPS >= 600)[:, None]
    assert mv.ChangepointDetector(num_covariates=1).detect(10 * given + calm(), given).alerts == []


def test_a_jump_under_a_strong_covariate_is_no_run_of_outliers():
    given = calm(1)
    found = mv.ChangepointDetector(num_covariates=1).detect(5 * given + calm() + 15 * (STEPS >= 600)[:, None], given)
    assert found.changepoints == [600] and found.declared_at[0] < 605


def test_min_size_keeps_small_events_quiet():
    y = 50 + calm() + 4 * (STEPS >= 300)[:, None] + 20 * (STEPS >= 600)[:, None]
    assert raised(y) == [("change", 300), ("change", 600)]
    assert raised(y, min_size=0.1) == [("change", 600)]


@pytest.mark.parametrize(("budget", "least"), [(1e-4, 0), (1e-3, 0.2)])
def test_the_budget_holds_on_calm_series(budget, least):
    method, kinds = (
        partial(benchmark.ours, false_alerts=budget),
        ["two_modes", "held", "volatile", "heavy_tails", "growth"],
    )
    assert least <= np.mean([benchmark.false_rate(method, kind, 4) for kind in kinds]) / budget <= 3


def test_a_budget_by_the_day_is_that_rate_a_step():
    y, hours = calm(), pd.date_range("2024", periods=len(STEPS), freq="h")
    dated = mv.ChangepointDetector(false_alerts="1/10D").detect(y, times=hours).alerts
    assert [(one.kind, one.start) for one in dated] == raised(y, false_alerts=1 / 240) != []


@pytest.mark.parametrize(
    "options",
    [*({"false_alerts": bad} for bad in (0, 1, True, None, "often", "1/0D")), {"min_size": -1}, {"min_size": None}],
    ids=str,
)
def test_a_bad_setting_is_named(options):
    with pytest.raises(mv.InputError, match=next(iter(options))):
        mv.ChangepointDetector(**options)


def test_a_budget_by_the_day_needs_dates():
    with pytest.raises(mv.InputError, match="need dates"):
        mv.ChangepointDetector(false_alerts="1/30D").update(1.0)


@pytest.mark.parametrize("kind", ["two_modes", "held", "idle_with_bursts", "heavy_tails"])
def test_tail_probabilities_are_uniform_on_calm_series(kind):
    tails = mv.ChangepointDetector().detect(simulate_metric(kind, 0)).steps.tail_probability[200:]
    assert stats.kstest(tails, "uniform").statistic < 0.05


@pytest.mark.parametrize("missing", [0.0, 0.7])
def test_the_interval_of_a_size_covers_the_truth(missing):
    inside = []
    for seed in range(30):
        y = calm(seed)[:400, 0] + 4 * (STEPS[:400] >= 200)
        y[np.random.default_rng(seed + 100).random(400) < missing] = np.nan
        found = mv.ChangepointDetector().detect(y)
        size = found.sizes[np.abs(np.subtract(found.changepoints, 200)).argmin()]
        assert size.estimate == pytest.approx(4, abs=1)
        inside.append(size.lower <= 4 <= size.upper)
    assert 0.8 <= np.mean(inside) < 1


@pytest.mark.parametrize("kind", ["random_walk", "seasonal", "two_modes", "correlated"])
def test_forecasts_of_many_steps_cover(kind):
    y, detector, inside = simulate_metric(kind, 0, 3000), mv.ChangepointDetector(), []
    detector.detect(y[:600])
    for ahead in y[600:].reshape(-1, 24, 1):
        shares = detector.forecast(horizon=24).cdf(torch.tensor(ahead)).numpy()
        inside.append(np.abs(shares - 0.5) < 0.45)
        detector.detect(ahead, resume=True)
    assert 0.85 <= np.mean(inside) <= 0.96


def test_a_forecast_follows_the_times_and_the_shape_of_a_batch():
    days = pd.date_range("2024-01-01", periods=200)
    y = np.stack([calm(seed)[:200] + 2 * STEPS[:200, None] for seed in range(2)])
    detector = mv.ChangepointDetector()
    detector.detect(y, times=days.strftime("%Y-%m-%d").tolist())
    even, given = (
        detector.forecast(horizon=3),
        detector.forecast(horizon=2, time=days[-1] + pd.to_timedelta([1, 50], "D")),
    )
    torch.testing.assert_close(even.mean[:, 0], detector.forecast().mean)
    assert even.mean.shape == (2, 3, 1)
    np.testing.assert_allclose(given.mean[..., 0], [[450, 548]] * 2, atol=1.5)
    with pytest.raises(mv.InputError, match="horizon"):
        detector.forecast(horizon=0)


def test_the_benchmark_s_rule_and_scores():
    y = np.sin(STEPS)[:, None] + 5 * (STEPS == 700)[:, None]
    assert benchmark.beyond_range(y)[0] == 700
    assert benchmark.event_scores(lambda y: [100, 610, 615, 900], "incident", 2) == (1, 10, 2)
