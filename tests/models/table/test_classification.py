import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import mvdp_torch as mv
from mvdp_torch.estimators import DPLatentFactorClassifier, DPLatentFactorRegressor, DPProbitClassifier


def table(rows, columns, odds, seed=0):
    """`rows` to train on, and 3,000 to test on."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows + 3000, columns))
    y = rng.random(len(x)) < expit(odds(x))
    return (x[:rows], y[:rows]), (x[rows:], y[rows:])


def loss(estimator, train, test):
    return log_loss(test[1], estimator.fit(*train).predict_proba(test[0]))


@pytest.mark.parametrize("blend", [True, False])
@pytest.mark.slow
def test_a_rare_class_is_predicted(blend):
    data = table(1000, 5, lambda x: 1.5 * x[:, 0] + x[:, 1] - 5)
    assert loss(DPProbitClassifier(blend=blend, random_state=0), *data) < 1.1 * loss(LogisticRegression(), *data)


@pytest.mark.parametrize("kind", [DPProbitClassifier, DPLatentFactorClassifier])
@pytest.mark.slow
def test_an_interaction_among_useless_columns_is_found_and_stored(kind, tmp_path):
    train, test = table(600, 12, lambda x: 4 * x[:, 3] * x[:, 7])
    estimator = kind(random_state=0)
    assert loss(estimator, train, test) < 0.5
    assert set(estimator.feature_importances_.argsort()[-2:]) == {3, 7}
    found = estimator.predict_proba(test[0])[:, 1]
    for low, high in ((0, 0.2), (0.2, 0.8), (0.8, 1)):
        within = (low < found) & (found <= high)
        assert found[within].mean() == pytest.approx(test[1][within].mean(), abs=0.07)
    mv.save(estimator, tmp_path / "model.ckpt")
    np.testing.assert_array_equal(mv.load(tmp_path / "model.ckpt").predict_proba(test[0])[:, 1], found)


@pytest.mark.parametrize(("columns", "blend"), [(120, True), (5, False)])
def test_labels_that_are_noise_are_reported(columns, blend):
    data = table(300, columns, lambda x: 0 * x[:, 0] - 0.8)
    with pytest.warns(mv.FitWarning, match="no better than the base rate"):
        assert loss(DPProbitClassifier(blend=blend, random_state=0), *data) < 0.66


def test_a_wide_table_suits_the_factor_regressor_which_still_embeds():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 100))
    y = x[:, :4].sum(1) + 0.5 * rng.normal(size=600)
    estimator = DPLatentFactorRegressor(num_factors=6, random_state=0).fit(x[:260], y[:260])
    assert estimator.score(x[260:], y[260:]) > 0.85
    assert estimator.model_.embed(x[:3]).shape == (3, 6)


def test_several_labels_get_a_threshold_that_suits_rare_ones():
    (x, y), _ = table(400, 3, lambda x: 1.5 * x[:, 0] - 2.5)
    model = mv.fit(mv.Blend(mv.DPLatentFactor(3, 2, "multilabel"), size=1), x, np.c_[y, x[:, 1] > 1.5])
    assert 0.1 < model.label_threshold < 0.5
    assert model(x[:6].reshape(2, 3, 3)).probs.shape == (2, 3, 2)


def test_noisy_labels_of_few_rows_are_not_memorised():
    train, test = table(80, 2, lambda x: np.where(x[:, 0] > 0, -0.6, -3.9))
    estimator = DPProbitClassifier(random_state=0)
    assert loss(estimator, train, test) < 0.95 * log_loss(test[1], np.full(3000, train[1].mean()))
    assert log_loss(train[1], estimator.predict_proba(train[0])) > 0.2


@pytest.mark.slow
def test_a_hundred_classes_share_the_head_s_few_coefficients():
    rng = np.random.default_rng(0)
    y = np.arange(900) % 100
    x = 2 * rng.normal(size=(100, 8))[y] + rng.normal(size=(900, 8))
    estimator = DPProbitClassifier(random_state=0).fit(x[:600], y[:600])
    assert estimator.score(x[600:], y[600:]) > LogisticRegression().fit(x[:600], y[:600]).score(x[600:], y[600:]) - 0.05
    assert estimator.model_.head.posterior.loc.shape == (8,)


def test_the_factors_and_the_head_take_the_same_batches():
    """The rows fill several of a factor model's usual batches, and one of a head's."""
    (x, y), test = table(2100, 2, lambda x: 3 * x[:, 0])
    model = mv.fit(mv.Blend(mv.DPLatentFactor(2, 2, "multiclass")), x, y, trainer={"max_time": "00:00:00:40"})
    assert model.metadata["fit"]["converged"] and log_loss(test[1], model(test[0]).probs.detach()) < 0.38
