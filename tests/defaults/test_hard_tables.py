"""Default fits at full length on harder tables. Those made by `folded` also fail if the networks do not train."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss

from mvdp_torch.estimators import DPGLMRegressor, DPLatentFactorClassifier, DPLatentFactorRegressor
from tests.defaults.tables import NOISE, coverage_and_width, folded, rms

pytestmark = [pytest.mark.slow, pytest.mark.full_length]

ROWS, ALL_ROWS = 800, 2000


def test_groups_and_a_trend_carry_on():
    x, mean, rng = folded(1000)
    day, shop = np.divmod(np.arange(1000), 20)
    frame = pd.DataFrame(x, columns=list("abcdef")).assign(day=day, shop=[f"s{one}" for one in shop])
    mean += 2 * rng.normal(size=20)[shop] + 0.05 * day
    y = mean + NOISE * rng.normal(size=1000)
    estimator = DPGLMRegressor(group="shop", time="day", random_state=0).fit(frame[:ROWS], y[:ROWS])
    coverage, width = coverage_and_width(estimator, frame[ROWS:], y[ROWS:])
    assert rms(estimator.predict(frame[ROWS:]) - mean[ROWS:]) < 0.35
    assert 0.84 < coverage < 0.98 and width < 1.5
    coverage, _ = coverage_and_width(estimator, frame[ROWS:].assign(shop="new"), y[ROWS:])
    assert coverage > 0.8


def test_dirty_targets_are_named_and_have_no_pull():
    x, mean, rng = folded(ALL_ROWS)
    y, dirty = mean + NOISE * rng.normal(size=ALL_ROWS), np.arange(ROWS) % 20 == 0
    errors = rng.choice([-999.0, 40.0, 1e6], ROWS)
    estimator = DPGLMRegressor(random_state=0).fit(x[:ROWS], np.where(dirty, errors, y[:ROWS]))
    coverage, width = coverage_and_width(estimator, x[ROWS:], y[ROWS:])
    np.testing.assert_array_equal(estimator.outlier_probability_ > 0.5, dirty)
    assert rms(estimator.predict(x[ROWS:]) - mean[ROWS:]) < 0.28
    assert 0.87 < coverage < 0.96 and width < 1.25


@pytest.mark.parametrize("kind", [DPGLMRegressor, DPLatentFactorRegressor])
def test_several_outputs_with_gaps_keep_their_correlation(kind):
    x, first, rng = folded(ALL_ROWS)
    mean = np.c_[first, x[:, 5] - first]
    y = mean + rng.multivariate_normal([0, 0], NOISE**2 * np.array([[1, -0.8], [-0.8, 1]]), ALL_ROWS)
    estimator = kind(random_state=0).fit(x[:ROWS], np.where(rng.random((ROWS, 2)) < 0.05, np.nan, y[:ROWS]))
    coverage, width = coverage_and_width(estimator, x[ROWS:], y[ROWS:])
    covariance = estimator.predict_distribution(x[ROWS:]).covariance_matrix.mean(0)
    assert rms(estimator.predict(x[ROWS:]) - mean[ROWS:]) < 0.28
    assert 0.87 < coverage < 0.96 and width < 1.25
    assert covariance[0, 1] / covariance.diagonal().prod().sqrt() < -0.6


def test_three_classes_that_lie_in_slabs():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (3000, 10))
    y = np.array(["near", "between", "far"])[np.digitize(np.abs(x[:, :8].sum(1)), [1.5, 3.2])]
    estimator = DPLatentFactorClassifier(random_state=0).fit(x[:1000], y[:1000])
    found, accuracy = estimator.predict_proba(x[1000:]), estimator.score(x[1000:], y[1000:])
    assert log_loss(y[1000:], found) < 0.2
    assert found.max(1).mean() == pytest.approx(accuracy, abs=0.04)


def test_the_refined_ensemble_beats_its_members_and_stays_calibrated():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(ALL_ROWS, 4))
    mean = np.sin(2 * x[:, 0] + x[:, 1]) + x[:, 1] * x[:, 2]
    y = mean + 0.1 * rng.normal(size=ALL_ROWS)
    estimator = DPGLMRegressor(blend=False, random_state=0).fit(x[:ROWS], y[:ROWS])
    error = rms(estimator.predict(x[ROWS:]) - mean[ROWS:])
    coverage, _ = coverage_and_width(estimator, x[ROWS:], y[ROWS:])
    estimator.model_.refinement.clear()
    assert error < 0.7 * rms(estimator.predict(x[ROWS:]) - mean[ROWS:])
    assert 0.86 < coverage < 0.96
