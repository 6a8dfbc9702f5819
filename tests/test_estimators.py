import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import config_context
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import mvdp_torch as mv
from mvdp_torch import estimators
from mvdp_torch.estimators import (
    BetaLinearRegressor,
    DPGLMRegressor,
    DPGMMDensity,
    DPLatentFactorClassifier,
    DPLatentFactorRegressor,
    DPProbitClassifier,
    MatrixDPRegressor,
)

# Fits this short stop before they converge.
pytestmark = pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")

PLAIN = {"ensemble_size": 1, "refine": False, "truncation": 4, "max_epochs": 5, "random_state": 0}
# The plain models. tests/defaults checks the estimators as they come, most of them blends.
SMALL = [
    DPGLMRegressor(ensemble_size=1, refine=False, truncation=2, infer_components=False, max_epochs=2),
    MatrixDPRegressor(basis="gaussian", num_basis=30, truncation=1, omega_prior=(2, 2), max_epochs=2),
    BetaLinearRegressor(max_epochs=1),
    DPLatentFactorRegressor(truncation=1, max_epochs=3, blend=False),
    DPProbitClassifier(num_basis=5, truncation=1, max_epochs=1, blend=False),
    DPLatentFactorClassifier(truncation=2, max_epochs=1, blend=False),
    DPGMMDensity(truncation=3, max_epochs=1),
]


@pytest.fixture
def data(kinked):
    return kinked[0].numpy(), kinked[1].numpy()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", SMALL, ids=lambda estimator: type(estimator).__name__)
def test_scikit_learns_checks_pass(estimator):
    check_estimator(estimator, on_skip=None)


@pytest.mark.parametrize("name", estimators.__all__)
def test_parameters_mirror_the_model_and_the_fit(name):
    estimator = getattr(estimators, name)()
    options = inspect.signature(estimator._model_class).parameters.values()
    wanted = {option.name: option.default for option in options if option.default is not option.empty}
    wanted |= {
        key: inspect.signature(mv.fit).parameters[key].default for key in ("optimizer", "max_epochs", "tolerance")
    }
    wanted.pop("task", None)
    assert {key: estimator.get_params()[key] for key in wanted} == wanted


def test_a_regressor_is_the_model_that_the_same_seed_gives(data, monkeypatch):
    monkeypatch.setattr(estimators.base, "SLICE_ROWS", 100)
    (x, y), weight = data, np.arange(240) % 3
    estimator = DPGLMRegressor(**PLAIN).fit(x, y, sample_weight=weight)
    with torch.no_grad():
        wanted = mv.fit(mv.DPGLM(2, 2, truncation=4), x, y, sample_weight=weight, max_epochs=5, seed=0)(x)
    assert type(estimator.model_) is mv.DPGLM
    np.testing.assert_allclose(estimator.predict(x, return_std=True), (wanted.mean, wanted.stddev))
    np.testing.assert_allclose(estimator.predict_distribution(x).log_prob(y), wanted.log_prob(y))
    quantiles = estimator.predict_quantiles(x, [0.1, 0.7])
    np.testing.assert_allclose(wanted.cdf(np.moveaxis(quantiles, -1, 0)[1]), np.full((240, 2), 0.7))
    np.testing.assert_allclose(estimator.predict_quantiles(x, 0.1), quantiles[..., 0])


def test_the_default_regressor_is_a_blend_that_pickles(data):
    x, y = data[0], data[1][:, 0]
    estimator = DPGLMRegressor(ensemble_size=2, truncation=2, max_epochs=2, random_state=0).fit(x[:200], y[:200])
    assert estimator.model_.head.num_active_components <= 2 and estimator.outlier_probability_.shape == (200,)
    assert estimator.score(x[200:], y[200:]) > 0.9
    assert estimator.predict_quantiles(x).shape == (240, 3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(estimator)).predict(x), estimator.predict(x))


def test_a_search_over_a_pipeline_finds_that_a_kink_needs_components(data):
    frame, y = pd.DataFrame(data[0], columns=["a", "b"]), pd.Series(data[1][:, 0])
    pipeline = make_pipeline(StandardScaler(), DPGLMRegressor(**PLAIN))
    search = GridSearchCV(pipeline, {"dpglmregressor__truncation": np.array([1, 4])}, cv=2).fit(frame, y)
    assert search.best_params_ == {"dpglmregressor__truncation": 4}
    assert [part.shape for part in search.best_estimator_.predict(frame, return_std=True)] == [(240,), (240,)]


def test_missing_cells_go_to_the_models_that_take_them(data):
    x, y = pd.DataFrame(data[0]).astype("Float64"), data[1].copy()
    x.iloc[0, 0], y[1, 1] = pd.NA, np.nan
    estimator = DPGLMRegressor(**PLAIN).fit(x, y)
    spread = estimator.predict(x, return_std=True)[1][:, 0]
    assert spread[0] > 3 * np.median(spread)
    with pytest.raises(mv.InputError, match="y is missing in row 1"):
        BetaLinearRegressor(missing_targets="error").fit(data[0], y)
    with pytest.raises(ValueError, match="infinity"):
        estimator.fit(data[0] * np.inf, y)
    np.testing.assert_array_equal(estimator.predict(x, return_std=True)[1][:, 0], spread)


def test_classifiers_take_text_labels_and_several_labels_a_row(data):
    x = data[0]
    labels = pd.Series(np.where(x[:, 0] > x[:, 1], "über", "below"), dtype="category")
    ensemble = DPProbitClassifier(num_basis=0, ensemble_size=2, max_epochs=3, random_state=0)
    assert cross_val_score(ensemble, x, labels, cv=2).min() > 0.9
    tagger = DPLatentFactorClassifier(truncation=4, max_epochs=10, random_state=0).fit(x, x > 0)
    assert (tagger.predict(x) == (x > 0)).mean() > 0.85
    with pytest.raises(ValueError, match="use DPLatentFactorClassifier"):
        ensemble.fit(x, x > 0)


def test_the_density_integrates_to_one_and_finds_two_clusters():
    x = np.random.default_rng(0).normal(np.repeat([-6, 6], 60))[:, None]
    density = DPGMMDensity(random_state=0)
    assert abs(np.corrcoef(density.fit_predict(x), x[:, 0] > 0)[0, 1]) == pytest.approx(1)
    assert np.exp(density.score_samples(np.arange(-30, 30, 0.01)[:, None])).sum() * 0.01 == pytest.approx(1, abs=1e-3)
    assert density.score(x, sample_weight=x[:, 0] > 0) == pytest.approx(density.score_samples(x[60:]).mean())


def test_a_fit_leaves_a_basis_module_as_it_was(data):
    basis = torch.nn.Linear(2, 3)
    before = basis.weight.detach().clone()
    estimator = MatrixDPRegressor(basis=basis, optimizer="adam", max_epochs=2, fit_options={"lr": 0.1}).fit(*data)
    assert basis.weight.equal(before)
    assert not estimator.model_.basis.weight.equal(before)


@pytest.mark.parametrize(
    "settings",
    [{"ensemble_size": 0}, {"refine": "no"}, {"truncation": 0}, {"fit_options": {"seed": 1}}, {"fit_options": 3}],
    ids=str,
)
def test_a_bad_setting_is_named(data, settings):
    with pytest.raises(mv.InputError, match=next(iter(settings))):
        DPGLMRegressor(**settings).fit(*data)


def test_bad_quantiles_are_refused(data):
    estimator = BetaLinearRegressor(max_epochs=1).fit(*data)
    for quantiles, cause in (([], "empty"), ([5, 95], "outside"), ("median", "numbers")):
        with pytest.raises(mv.InputError, match=cause):
            estimator.predict_quantiles(data[0], quantiles)


def test_scikit_learn_s_tools_take_the_estimators():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(60, 2)), columns=["a", "b"])
    y, quick = x.a + 0.1 * rng.normal(size=60), {"max_epochs": 3, "random_state": 0, "blend": False}
    x.iloc[::7, 1] = np.nan
    with config_context(transform_output="pandas"):
        pipeline = make_pipeline(StandardScaler(), DPGLMRegressor(ensemble_size=1, refine=False, **quick))
        search = GridSearchCV(pipeline, {"dpglmregressor__max_epochs": np.array([2, 3])}, cv=2, error_score="raise")
        assert search.fit(x, y, dpglmregressor__sample_weight=2.0).best_score_ > 0.9
    for labels in (x.a > 0, np.c_[x.a > 0, y < 0.3].astype(int)):
        fitted = DPLatentFactorClassifier(**quick).fit(x, labels)
        assert get_scorer("roc_auc")(fitted, x, labels) > 0.9
