import numpy as np
import pytest
import torch
from mvdp_torch.models.blend.labels import LabelsHead
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import mvdp_torch as mv
from mvdp_torch.core.inputs import Rows
from mvdp_torch.estimators import DPLatentFactorClassifier, DPLatentFactorRegressor, DPProbitClassifier
from mvdp_torch.models.blend import logistic
from mvdp_torch.models.blend.folds import Folds


def table(rows, columns, odds, seed=0):
    """`rows` to train on, and 3,000 to test on."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows + 3000, columns))
    y = rng.random(len(x)) < expit(odds(x))
    return (x[:rows], y[:rows]), (x[rows:], y[rows:])


def loss(estimator, train, test):
    return log_loss(test[1], estimator.fit(*train).predict_proba(test[0]))


@pytest.mark.parametrize("exclusive", [True, False])
def test_the_head_s_slopes_are_the_gradient_of_its_loss(exclusive, generator):
    head, outputs = LabelsHead(torch.full((3,), 1 / 3), exclusive), torch.randn(2, 3, 5, generator=generator)
    targets = torch.eye(3)[:, [0, 2, 1, 1, 0]]
    total = head.row_losses(head.log_probabilities(outputs.requires_grad_()), targets).sum() * (1 if exclusive else 3)
    torch.testing.assert_close(head.slopes(outputs, targets, None, generator), torch.autograd.grad(total, outputs)[0])


def test_the_logistic_regression_matches_scikit_learn_s(generator, monkeypatch):
    monkeypatch.setattr(logistic, "SCORE_VARIANCES", (2.0,))
    (x, y), _ = table(200, 4, lambda x: x[:, 0] - x[:, 1] + 1)
    rows = Rows(torch.tensor(x), torch.tensor(y[:, None] * 1.0), torch.ones(200).double())
    folds, head = Folds.of(rows, False, generator), LabelsHead(torch.tensor([0.5]).double(), False)
    found = logistic.fit_logistic(rows.x[folds.index], rows.y[folds.index].mT, folds, head)
    peer = LogisticRegression(C=2 / x.var(0).sum(), tol=1e-9).fit(x, y)
    np.testing.assert_allclose(np.c_[found.slopes, found.bias], np.c_[peer.coef_, peer.intercept_], atol=2e-3)
    others = np.setdiff1d(range(200), folds.index[3])
    held = peer.fit(x[others], y[others]).decision_function(x[folds.index[3]])
    np.testing.assert_allclose(found.held_back[3, 0], held, atol=0.01)


@pytest.mark.parametrize("blend", [True, False])
def test_a_rare_class_is_predicted(blend):
    data = table(1000, 5, lambda x: 1.5 * x[:, 0] + x[:, 1] - 5)
    assert loss(DPProbitClassifier(blend=blend, random_state=0), *data) < 1.1 * loss(LogisticRegression(), *data)


@pytest.mark.parametrize("kind", [DPProbitClassifier, DPLatentFactorClassifier])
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
