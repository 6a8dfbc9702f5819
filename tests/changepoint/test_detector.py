import io
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal

import mvdp_torch as mv
from benchmarks.changepoints import burst_scores


def stepped(seed=0, jump=5.0):
    """160 points that jump at 60 and back at 110."""
    time = np.arange(160)
    return np.random.default_rng(seed).standard_normal(160) + jump * ((time >= 60) & (time < 110))


def batch(*series):
    return np.stack(series)[..., None]


def test_an_outlier_fools_only_the_ordinary_detector():
    y = stepped()[:60]
    y[40] = 1e6
    robust = mv.ChangepointDetector().detect(y)
    assert mv.ChangepointDetector(beta_p=0, beta_rlm=0).detect(y).changepoints[0] in (39, 40)
    assert robust.changepoints == []
    assert robust.steps.outlier_score.argmax() == 40
    assert robust.steps.forecast[41:].abs().max() < 2


@pytest.mark.parametrize("length", [3, 10])
def test_a_burst_moves_neither_the_forecast_nor_the_run_length_as_it_streams(length):
    moved, kept = burst_scores(mv.ChangepointDetector, length, 5)
    assert kept > 0.5 and (moved < 1 or length > 3)


@pytest.mark.slow
def test_a_large_batch_steps_in_one_kernel_call_as_its_series_do_alone(monkeypatch):
    monkeypatch.setattr("mvdp_torch.changepoint.engine.MIN_BATCH", 3)
    y = batch(*(stepped(seed) + 3 * np.sin(np.arange(160)) for seed in range(3)))
    detector, whole = mv.ChangepointDetector(), mv.ChangepointDetector().detect(y)
    steps = [detector.update(y[:, step]) for step in range(160)]
    assert detector._engine.batch is not None
    assert torch.equal(
        torch.stack([step.forecast for step in steps], 1), torch.stack([one.steps.forecast for one in whole])
    )
    assert [(one.changepoints, one.alerts) for one in detector.result()] == [
        (one.changepoints, one.alerts) for one in whole
    ]


def test_a_year_of_months_is_twelve_steps():
    months = pd.date_range("2010", periods=144, freq="MS")
    y = 30 * np.sin(np.arange(144) * np.pi / 6) + np.random.default_rng(0).normal(size=144)
    found = mv.ChangepointDetector(period="365D").detect(y, times=months)
    assert found.changepoints == [] and (found.steps.forecast[-48:, 0] - torch.tensor(y[-48:])).std() < 1.4


def test_the_defaults_cope_with_awkward_series():
    time, noise = np.arange(160), stepped(1, jump=0)
    holed, first_wild = stepped(), stepped()
    holed[[0, 1, 7, 60, 61]] = holed[80:95] = np.nan
    first_wild[0] = 1e9
    cases = [
        (stepped(), [60, 110]),
        (stepped() * 1e-9 + 1, [60, 110]),
        (stepped() * -1e12, [60, 110]),
        (stepped(jump=1e7), [60, 110]),
        (first_wild, [60, 110]),
        (holed, [62, 110]),
        (noise + 0.1 * time, []),
        (noise + 30 * time, []),
        (np.full(160, 3.0), []),
        (np.full(160, np.nan), []),
        (np.where(time < 70, 3.0, 4.0), [70]),
        (3.0 + time // 55, [55, 110]),
        (np.where(time < 70, 3.0, 9 + noise), [70]),
        (np.where(time < 70, noise, 20 * noise), [70]),
    ]
    found = mv.ChangepointDetector().detect(batch(*(y for y, _ in cases)))
    assert [one.changepoints for one in found] == [pytest.approx(expected, abs=2) for _, expected in cases]
    assert not any(part.isnan().any() for one in found for part in one.steps)
    torch.testing.assert_close(found[2].steps.outlier_score, found[0].steps.outlier_score)
    first, second, _ = found[0].segments
    assert (first.start, first.stop, second.stop) == (0, 60, 110)
    assert second.parameters["level"] == pytest.approx([5], abs=0.6)
    assert second.parameters["noise_std"] == pytest.approx([1], abs=0.3)
    assert min(found[0].probabilities) > 0.8
    assert 60 < found[0].declared_at[0] < 80
    assert found[0].steps.change_declared[found[0].declared_at[0]]
    assert found[7].segments[0].parameters["slope"] == pytest.approx([30], abs=0.1)
    inside = (found[6].steps.lower[20:, 0].numpy() < cases[6][0][20:]) & (
        cases[6][0][20:] < found[6].steps.upper[20:, 0].numpy()
    )
    assert 0.85 < inside.mean() < 0.99


def test_correlated_noise_is_described_and_its_jump_is_found():
    y = 10 + signal.lfilter([0.8], [1, -0.6], stepped(jump=0)) + 5 * (np.arange(160) >= 80)
    found = mv.ChangepointDetector().detect(y)
    assert found.changepoints == [80]
    for segment in found.segments:
        assert segment.model == "correlated"
        assert segment.parameters["level"] == pytest.approx([y[segment.start : segment.stop].mean()], abs=0.15)


@pytest.mark.parametrize("correlation", [0.15, 0.6, 0.92])
def test_the_correlation_is_learned(correlation):
    y = signal.lfilter([1], [1, -correlation], np.random.default_rng(0).standard_normal(2000))
    (segment,) = mv.ChangepointDetector().detect(y).segments
    assert segment.parameters["correlation"] == pytest.approx([correlation], abs=0.05)


@pytest.mark.parametrize("length", [1, 2, 5, 19])
def test_a_very_short_series_works(length):
    found = mv.ChangepointDetector().detect(stepped()[:length])
    assert (found.changepoints, found.segments[0].stop, len(found.steps.forecast)) == ([], length, length)


@pytest.mark.parametrize("options", [{"learn_beta": True}, {"beta_p": 0, "beta_rlm": 0}], ids=str)
def test_updates_checkpoints_and_batches_equal_detect(options, tmp_path):
    y = stepped()[30:120]
    whole = mv.ChangepointDetector(**options).detect(y)
    detector, steps = mv.ChangepointDetector(**options), []
    for time, value in enumerate(y):
        steps.append(detector.update(value))
        if time in (0, 11, 50):
            assert detector.result().segments[-1].stop == time + 1
            assert detector.forecast().mean.isfinite()
            mv.save(detector, tmp_path / "detector.ckpt")
            detector = mv.load(tmp_path / "detector.ckpt").to("cpu")
    assert detector.result().segments == whole.segments
    assert all(map(torch.equal, map(torch.stack, zip(*steps, strict=True)), whole.steps))
    late = np.r_[np.zeros(25), y[25:]]
    together = mv.ChangepointDetector(**options).detect(batch(late, y))[1]
    torch.testing.assert_close(together.steps, whole.steps)
    assert (detector.beta_rlm != mv.ChangepointDetector(**options).beta_rlm) == ("learn_beta" in options)


def test_a_forecast_does_not_depend_on_the_value_it_forecasts():
    y = stepped()[:50]
    one, other = mv.ChangepointDetector(models=["ar", "trend"]).detect(batch(y, np.r_[y[:-1], 40.0]))
    torch.testing.assert_close(one.steps[:3], other.steps[:3])


def test_a_change_of_regression_is_found_and_described():
    rng = np.random.default_rng(0)
    given = 50 + 10 * rng.standard_normal((140, 1))
    slope = np.where(np.arange(140) < 70, 0.3, -0.3)[:, None]
    y = np.c_[slope * (given - 50), np.full(140, 7.0)] + 0.5 * rng.standard_normal((140, 2))
    found = mv.ChangepointDetector(2, num_covariates=1).detect(y, given)
    assert found.changepoints == pytest.approx([70], abs=2)
    assert found.segments[1].model == "covariates"
    assert found.segments[1].parameters["covariate_0"] == pytest.approx([-0.3, 0], abs=0.03)
    assert found.segments[1].parameters["level"] == pytest.approx([15, 7], abs=1.5)


def test_features_of_unlike_scales_give_no_false_changes():
    y = np.random.default_rng(0).standard_normal((200, 6)) * np.logspace(-3, 3, 6)
    y[120:, :2] += [3e-3, 5e-2]
    assert mv.ChangepointDetector(6).detect(y).changepoints == pytest.approx([120], abs=1)


def test_the_state_does_not_grow():
    detector, sizes = mv.ChangepointDetector(beta_p=0, beta_rlm=0, max_run_lengths=12), []
    for seed in range(2):
        detector.detect(np.random.default_rng(seed).standard_normal(200), resume=True)
        torch.save(detector.state_dict(), buffer := io.BytesIO())
        sizes.append(buffer.tell())
    assert sizes[1] < sizes[0] + 500


def test_bad_input_is_named_and_changes_nothing():
    detector = mv.ChangepointDetector(2)
    detector.update([1, 2])
    for call, message in [
        (lambda: detector.update([1, 2, 3]), "shape"),
        (lambda: detector.update([1, math.inf]), "inf"),
        (lambda: detector.update(np.zeros((3, 2))), "1 series, not 3"),
        (lambda: detector.update([1, 2], covariates=[1]), "num_covariates"),
        (lambda: detector.detect(np.zeros((0, 2))), "no observations"),
        (lambda: mv.ChangepointDetector(hazard=1), "hazard"),
        (lambda: mv.ChangepointDetector(beta_p=-1), "beta_p"),
        (lambda: mv.ChangepointDetector(models=["spline"]), "constant"),
        (lambda: mv.ChangepointDetector(models=[{"kind": "ar", "lag": 1}]), "lag"),
        (lambda: mv.ChangepointDetector(models=[{"kind": "correlated", "correlation": 1}]), "between"),
        (lambda: mv.ChangepointDetector(models=["covariates"]), "num_covariates"),
    ]:
        with pytest.raises(mv.InputError, match=message):
            call()
    assert detector.time == 1
