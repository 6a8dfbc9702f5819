"""The default regressor and classifier, trained as users train them.

A fit whose networks learned little is still calibrated, by being vague, so each test of calibration asks for sharpness.
"""

import pickle

import numpy as np
import pytest
from scipy import special, stats
from sklearn.metrics import log_loss
from sklearn.utils.estimator_checks import estimator_checks_generator

from mvdp_torch.estimators import DPGLMRegressor, DPLatentFactorRegressor, DPProbitClassifier
from tests.defaults.tables import NOISE, coverage_and_width, folded, rms

pytestmark = pytest.mark.full_length

# The checks that turn on what a blend does with its rows, labels and seed. `make test-slow` runs them all.
TELLING_CHECKS = {
    "check_classifiers_classes",
    "check_classifiers_one_label_sample_weights",
    "check_dict_unchanged",
    "check_dtype_object",
    "check_estimators_overwrite_params",
    "check_estimators_pickle",
    "check_fit2d_1feature",
    "check_fit2d_1sample",
    "check_fit_idempotent",
    "check_methods_subset_invariance",
    "check_readonly_memmap_input",
    "check_regressor_multioutput",
    "check_sample_weight_equivalence_on_dense_data",
    "check_sample_weights_not_overwritten",
}


@pytest.fixture(scope="module")
def regression():
    """The regressor, and 2,000 new rows with their true means and their targets."""
    x, mean, rng = folded(2800)
    y = mean + NOISE * rng.normal(size=2800)
    return DPGLMRegressor(random_state=0).fit(x[:800], y[:800]), x[800:], mean[800:], y[800:]


@pytest.fixture(scope="module")
def classification():
    """The classifier, and 2,000 new rows with their true probabilities and their labels, which are 1 outside a slab."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (2800, 12))
    chance = special.expit(12 * np.abs(x[:, :10].sum(1)) - 30)
    y = rng.random(2800) < chance
    return DPProbitClassifier(random_state=0).fit(x[:800], y[:800]), x[800:], chance[800:], y[800:]


def test_the_regressor_finds_the_mean(regression):
    estimator, x, mean, _ = regression
    assert rms(estimator.predict(x) - mean) < 0.3
    assert estimator.feature_importances_[5] < 0.01


def test_the_regressor_s_intervals_are_calibrated_and_narrow(regression):
    estimator, x, _, y = regression
    coverage, width = coverage_and_width(estimator, x, y)
    assert 0.87 < coverage < 0.96 and width < 1.35


def test_the_regressor_s_density_is_calibrated_and_sharp(regression):
    estimator, x, mean, y = regression
    predictive = estimator.predict_distribution(x)
    assert stats.kstest(predictive.cdf(y[:, None])[:, 0], "uniform").statistic < 0.08
    assert float(predictive.log_prob(y).mean()) > stats.norm.logpdf(y, mean, NOISE).mean() - 0.55


def test_the_classifier_finds_the_boundary(classification):
    estimator, x, chance, y = classification
    assert log_loss(y, estimator.predict_proba(x)) < log_loss(y, chance) + 0.075
    assert estimator.score(x, y) > 0.94
    assert estimator.feature_importances_[10:].sum() < 0.02


def test_the_classifier_s_probabilities_are_calibrated_and_sharp(classification):
    estimator, x, chance, _ = classification
    found = estimator.predict_proba(x)[:, 1]
    assert np.abs(found - chance).mean() < 0.065
    for low, high, tolerance in ((0, 0.1, 0.02), (0.1, 0.9, 0.1), (0.9, 1, 0.02)):
        within = (low <= found) & (found <= high)
        assert found[within].mean() == pytest.approx(chance[within].mean(), abs=tolerance)


@pytest.mark.parametrize(("task", "method"), [("regression", "predict"), ("classification", "predict_proba")])
def test_a_row_s_prediction_is_the_same_alone_in_another_order_and_after_pickling(request, task, method):
    """scikit-learn checks these on tables too small to get networks."""
    estimator, x, *_ = request.getfixturevalue(task)
    predict, x = getattr(estimator, method), x[:50]
    np.testing.assert_allclose(np.concatenate([predict(row[None]) for row in x[:5]]), predict(x)[:5], atol=1e-5)
    np.testing.assert_allclose(predict(x[::-1])[::-1], predict(x), atol=1e-5)
    np.testing.assert_array_equal(getattr(pickle.loads(pickle.dumps(estimator)), method)(x), predict(x))


@pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")
@pytest.mark.parametrize("kind", [DPGLMRegressor, DPLatentFactorRegressor, DPProbitClassifier])
@pytest.mark.slow
def test_a_blend_passes_the_most_telling_of_scikit_learn_s_checks(kind):
    checks = [
        pair for pair in estimator_checks_generator(kind(random_state=0)) if pair[1].func.__name__ in TELLING_CHECKS
    ]
    assert len(checks) > 10
    for estimator, check in checks:
        check(estimator)
