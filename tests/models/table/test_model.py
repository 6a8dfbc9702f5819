"""Each kind of table that a mixture on the raw columns gets wrong, and what a blend must keep from it."""

import copy
import math

import numpy as np
import pandas as pd
import pytest
import torch

import mvdp_torch as mv
from mvdp_torch.estimators import DPGLMRegressor
from mvdp_torch.models.table import backbone
from mvdp_torch.training.table import networks


@pytest.fixture
def trained(monkeypatch):
    monkeypatch.setattr(networks, "MIN_STEPS", 180)


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def fitted(x, y, rows, **options):
    return DPGLMRegressor(random_state=0, ensemble_size=1, **options).fit(x[:rows], y[:rows])


def rmse(model, x, y):
    return float(np.sqrt(np.mean((model.predict(x) - y) ** 2)))


@pytest.mark.slow
def test_useless_columns_are_closed(trained, rng):
    x = rng.uniform(-2, 2, (1000, 20))
    y = 2 * np.cos(2 * x[:, 3]) + x[:, 7] ** 2 + 0.3 * rng.normal(size=1000)
    model = fitted(x, y, 400)
    assert rmse(model, x[400:], y[400:]) < 0.4
    assert model.feature_importances_[[3, 7]].sum() > 0.98
    low, high = model.predict_quantiles(x[400:], [0.05, 0.95]).T
    assert 0.85 < np.mean((low < y[400:]) & (y[400:] < high)) < 0.95


@pytest.mark.parametrize(("rows", "columns", "useful"), [(100, 150, 4), (150, 60, 60)])
@pytest.mark.slow
def test_a_table_of_many_columns_and_few_rows_is_not_memorised(trained, rng, rows, columns, useful):
    x = rng.normal(size=(rows + 500, columns))
    y = x[:, :useful].sum(1) + rng.normal(size=len(x))
    model = fitted(x, y, rows)
    low, high = model.predict_quantiles(x[rows:], [0.05, 0.95]).T
    assert rmse(model, x[rows:], y[rows:]) < 1.45 and np.mean((low < y[rows:]) & (y[rows:] < high)) > 0.82


@pytest.mark.slow
def test_each_of_a_hundred_levels_has_its_own_slope(trained, rng):
    level, x = rng.integers(100, size=2500), rng.normal(size=2500)
    frame, y = (
        pd.DataFrame({"shop": [f"s{one}" for one in level], "x": x}),
        rng.normal(size=100)[level] * x + 0.2 * rng.normal(size=2500),
    )
    assert rmse(fitted(frame, y, 2000), frame[2000:], y[2000:]) < 0.35


def test_columns_that_act_only_together_are_found_beside_a_strong_one(trained):
    rng = np.random.default_rng(1)
    x, effect = rng.integers(0, 4, (700, 6)), rng.normal(size=(4, 4))
    effect -= effect.mean(0)
    effect -= effect.mean(1, keepdims=True)
    y = 10 * x[:, 0] + effect[x[:, 1], x[:, 2]] + 0.05 * rng.normal(size=700)
    assert rmse(fitted(x, y, 400), x[400:], y[400:]) < 0.3 * effect.std()


@pytest.mark.parametrize("support", ["real", "positive"])
def test_a_model_on_the_raw_columns_says_that_it_is_lost(rng, support):
    x = rng.uniform(-2, 2, (400, 20))
    y = 4 + np.sin(3 * x[:, 3]) * x[:, 7] + 0.3 * rng.normal(size=400)
    with pytest.warns(mv.FitWarning, match="no better than a constant"):
        fitted(x, y, 400, refine=False, support=support)


def test_a_category_beside_a_curve_has_one_importance_and_a_left_out_column_none(trained, rng):
    level, z = rng.integers(0, 25, 1000), rng.uniform(-2, 2, 1000)
    y = rng.normal(size=25)[level] + 2 * np.sin(2 * z) + 0.3 * rng.normal(size=1000)
    frame = pd.DataFrame({"key": [f"row {i}" for i in range(1000)], "site": [f"s{i}" for i in level], "z": z})
    model = fitted(frame, y, 500)
    assert rmse(model, frame[500:], y[500:]) < 0.38
    key, site, curve = model.feature_importances_
    assert key == 0 and 0.15 < site < curve


def test_more_columns_than_a_member_takes(trained, rng):
    x = rng.normal(size=(600, 80))
    y = x[:, 70:73].sum(1) + 0.5 * rng.normal(size=600)
    model = fitted(x, y, 200)
    assert rmse(model, x[200:], y[200:]) < 0.6
    assert set(model.feature_importances_.argsort()[-3:]) == {70, 71, 72}
    headless = mv.fit(mv.Blend(mv.DPGLM(80, 1, truncation=2), size=1, refine=False), x[:200], y[:200], max_epochs=2)
    assert headless.plan["columns"].tolist() == [70, 71, 72]


def test_two_modes_and_a_changing_spread(trained, rng):
    x = rng.uniform(0, 1, (800, 1))
    y = rng.choice([-1.0, 1.0], 800) + (0.03 + 0.2 * x[:, 0]) * rng.normal(size=800)
    predictive = fitted(x, y, 800).predict_distribution(np.array([[0.1], [0.9]]))
    at_mode, between = (predictive.log_prob(torch.full((2, 1), value)).exp() for value in (1.0, 0.0))
    assert at_mode[0] > 2 * at_mode[1] > 1 and between.max() < 0.05


@pytest.mark.slow
def test_correlated_targets_with_gaps_in_both_x_and_y(trained, rng):
    x, noise = rng.normal(size=(700, 3)), 0.3 * rng.normal(size=(700, 1))
    y = np.c_[np.abs(x[:, 0]) - 1, x[:, 1]] + noise + 0.05 * rng.normal(size=(700, 2))
    gappy_x, gappy_y = (np.where(rng.random(values.shape) < 0.05, np.nan, values) for values in (x, y))
    model = fitted(gappy_x, gappy_y, 500)
    assert rmse(model, x[500:], y[500:]) < 0.36
    covariance = model.predict_distribution(x[500:]).covariance_matrix.mean(0)
    assert covariance[0, 1] > 0.7 * covariance[0, 0]
    known, unknown = model.predict(np.array([[1.0, 0, 0], [1, np.nan, 0]]), return_std=True)[1][:, 1]
    assert unknown > 2 * known


@pytest.mark.slow
def test_weights_decide_between_two_rules_and_far_rows_are_uncertain(trained, rng):
    x, first = rng.normal(size=(400, 2)), np.arange(400) % 2 == 0
    y = np.where(first, 1, -1) * x[:, 0] + 0.1 * rng.normal(size=400)
    model = DPGLMRegressor(random_state=0, ensemble_size=1).fit(x, y, sample_weight=np.where(first, 1, 0.01))
    mean, std = model.predict(np.array([[1.0, 0], [30, 0], [1, np.nan]]), return_std=True)
    assert mean[0] == pytest.approx(1, abs=0.1) and std[1] > 10 * std[0] and std[2] < 2 * std[0]


def test_noise_is_called_noise(rng):
    with pytest.warns(mv.FitWarning, match="no better than a constant"):
        fitted(rng.normal(size=(400, 3)), rng.normal(size=400), 400)


TARGETS = {
    "real": lambda signal, rng: signal + 0.5 * rng.normal(size=len(signal)),
    "positive": lambda signal, rng: np.exp(9 + signal + 0.5 * rng.normal(size=len(signal))),
    "nonnegative": lambda signal, rng: np.maximum(signal + 0.5 * rng.normal(size=len(signal)), 0),
    "count": lambda signal, rng: rng.poisson(np.exp(signal)).astype(float),
    "unit": lambda signal, rng: 1 / (1 + np.exp(-2 * signal - rng.normal(size=len(signal)))),
}


@pytest.mark.parametrize("support", TARGETS)
def test_a_support_is_found_and_kept_to(support, rng, caplog, monkeypatch):
    monkeypatch.setattr(networks, "MIN_STEPS", 80)
    x = rng.normal(size=(1000, 2))
    y = TARGETS[support](0.8 * x[:, 0], rng)
    model = fitted(x, y, 400)
    predictive, (warp,) = model.predict_distribution(x[400:]), model.model_.warp.warps
    assert model.model_.supports == [support] and (f"support={support}" in caplog.text) == (support != "real")
    assert warp.contains(predictive.draw((5,), torch.Generator().manual_seed(0))).all()
    assert predictive.log_prob(y[400:]).isfinite().all()
    assert float(predictive.mean.mean()) == pytest.approx(y[400:].mean(), abs=0.12 * y.std())
    if warp.has_mass:
        assert float(predictive.cdf(0.0).mean()) == pytest.approx(np.mean(y[400:] == 0), abs=0.05)


def test_a_named_support_is_strict_and_a_guessed_one_is_not(rng):
    x = rng.normal(size=(60, 1))
    y = np.exp(x[:, 0] + 0.1 * rng.normal(size=60))
    assert fitted(x, y, 60, support="positive").predict_distribution(x[:1]).log_prob([-1.0]) == -np.inf
    with pytest.warns(mv.FitWarning, match="support"):
        assert fitted(x, y, 60).predict_distribution(x[:1]).log_prob([-1.0]).isfinite()
    assert fitted(x, np.c_[y, y], 60, support=["real", "nonnegative"], refine=False).model_.supports[0] == "real"
    for support, cause in ("count", "has the value"), ("binary", "must be auto"), (["real", "real"], "2 entries"):
        with pytest.raises(mv.InputError, match=cause):
            fitted(x, y, 60, support=support)


@pytest.mark.parametrize("rows", [3, 120])
def test_a_blend_survives_saving_copying_and_a_state_dict(rng, tmp_path, rows):
    x = torch.from_numpy(rng.normal(size=(rows, 30)))
    y = x[:, 28].exp()
    model = mv.fit(mv.Blend(mv.DPGLM(30, 1, truncation=4), size=2, support="positive"), x, y)
    mv.save(model, tmp_path / "model.ckpt")
    other = mv.Blend(mv.DPGLM(30, 1, truncation=4), size=2, support="positive")
    other.load_state_dict(model.state_dict())
    for twin in (mv.load(tmp_path / "model.ckpt"), copy.deepcopy(model), other):
        assert torch.equal(twin(x).log_prob(y), model(x).log_prob(y))
    assert model(x[None, :2]).mean.shape == (1, 2, 1) and model(x[0]).mean.shape == (1,)
    assert model(x[:0]).mean.shape == (0, 1) and model.elbo(x, y).isfinite()


def test_a_mistyped_input_leaves_the_mean_of_a_positive_target_sane():
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(300, 2, generator=generator).double()
    y = (3 * x[:, 0].sqrt() + 0.1 * torch.randn(300, generator=generator)).exp()
    model = mv.fit(mv.TableModel(2, 1), x, y)
    # The linear terms carry on for eight standard deviations, and then level off.
    assert (model([[100.0, 0.5], [1e6, 0.5]]).mean < math.exp(3 * math.sqrt(0.5 + 8 * 0.29))).all()


def test_accuracy_has_no_cliff_at_any_number_of_rows(rng):
    x = rng.normal(size=(800, 3))
    y = x @ [2.0, -1.0, 0.0] + 0.5 * rng.normal(size=800)
    for rows in (12, 31, 33, 199, 205):
        design = np.c_[np.ones(800), x]
        best = design[300:] @ np.linalg.lstsq(design[:rows], y[:rows])[0] - y[300:]
        assert rmse(fitted(x, y, rows), x[300:], y[300:]) < (1.1 + 3 / rows) * np.sqrt(np.mean(best**2))


@pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")
def test_a_handful_of_rows_gives_wide_and_finite_intervals(rng):
    covered = []
    for rows in range(1, 9):
        x, y = rng.normal(size=(300, 2)), rng.normal(size=300)
        low, high = fitted(x, y, rows).predict_quantiles(x, [0.05, 0.95]).T
        assert np.isfinite(high - low).all()
        covered.append(np.mean((low < y) & (y < high)))
    assert np.mean(covered[2:]) > 0.7


def test_noiseless_targets_are_covered_by_narrow_intervals(rng):
    x = rng.normal(size=(450, 2))
    y = x.sum(1)
    low, high = fitted(x, y, 150).predict_quantiles(x[150:], [0.05, 0.95]).T
    assert np.mean((low <= y[150:]) & (y[150:] <= high)) > 0.85 and np.median(high - low) < 0.01


def test_whole_number_targets_keep_their_correlation(rng):
    x = rng.normal(size=(190, 1))
    y = rng.poisson(np.exp(2 + 0.3 * x + 0.6 * rng.normal(size=(190, 1))), (190, 2))
    model = fitted(x, y, 190)
    draws = model.predict_distribution(np.zeros((1, 1))).draw((4000,), torch.Generator().manual_seed(0))[:, 0]
    assert model.model_.supports == ["count", "count"] and torch.equal(draws, draws.round())
    assert float(draws.T.corrcoef()[0, 1]) == pytest.approx(0.79, abs=0.12)


def test_only_the_ratios_of_weights_matter(rng):
    x, y, weight = rng.normal(size=(60, 2)), rng.normal(size=60), rng.uniform(0.5, 2, 60)
    models = [DPGLMRegressor(random_state=0).fit(x, y + 3 * x[:, 0], weight * scale) for scale in (1 / 400, 5000)]
    np.testing.assert_allclose(*(model.predict_quantiles(x) for model in models), atol=1e-5)


def test_the_mixture_chooses_its_number_of_experts(rng):
    x, noise = rng.uniform(-1, 1, (190, 1)), 0.1 * rng.normal(size=190)
    one, two = (fitted(x, x[:, 0] + gap * rng.choice([-1, 1], 190) + noise, 190).model_ for gap in (0, 1))
    assert (one.num_active_components, two.num_active_components) == (1, 2)
    assert two.component_weights.tolist() == pytest.approx([0.5, 0.5], abs=0.1)


def test_what_only_a_joint_density_answers_is_refused_clearly(kinked):
    x, y = (part[:40] for part in kinked)
    model = mv.fit(mv.Blend(mv.DPGLM(2, 2)), x, y)
    for method in (model.log_prob, model.responsibilities):
        with pytest.raises(mv.InputError, match="models y given x"):
            method(x)
    with pytest.raises(mv.InputError, match="call the model"):
        model.head(x)


def test_a_float32_model_fits(kinked):
    x, y = (part.float() for part in kinked)
    mean = mv.fit(mv.TableModel(2, 2).float(), x[:210], y[:210])(x[210:]).mean
    assert mean.dtype == torch.float32 and (mean - y[210:]).square().mean().sqrt() < 0.16


def test_an_option_that_the_head_has_no_use_for_gets_a_note(rng, caplog):
    x = rng.normal(size=(30, 1))
    fitted(x, x[:, 0], 30, concentration=2.0)
    assert "is an option of" not in caplog.text
    fitted(x, x[:, 0], 30, degree=2)
    assert caplog.text.count("is an option of") == caplog.text.count("degree is an option of DPGLM") == 1


def test_a_quick_wave_in_few_rows_is_not_taken_for_noise():
    errors = []
    for rng in map(np.random.default_rng, range(4)):
        x = rng.uniform(-1.5, 1.5, (330, 3))
        truth = np.sin(3 * x[:, 0]) + 0.5 * x[:, 1]
        errors.append(rmse(fitted(x, truth + 0.2 * rng.normal(size=330), 30), x[30:], truth[30:]))
    assert max(errors) < 0.35


@pytest.mark.parametrize("rule", [lambda x: np.where(x > 1, 105.0, 5.0), lambda x: 1 / (0.01 + x**2)])
def test_a_noiseless_positive_step_or_peak_keeps_a_sane_mean_beyond_the_rows(rng, rule):
    x = rng.normal(size=(2150, 3))
    y = rule(x[:, 0])
    assert rmse(fitted(x, y, 150), x[150:], y[150:]) < 0.35 * y.std()


def test_a_curved_function_of_a_spectrum_s_faint_shape_is_learned(rng):
    amounts, bands = rng.normal(size=(500, 3)), np.linspace(0, 1, 12)
    x = amounts @ np.stack([bands**0, 0.03 * bands, 0.01 * np.sin(6 * bands)]) + 1e-5 * rng.normal(size=(500, 12))
    y = amounts[:, 1] * amounts[:, 2] + 0.1 * rng.normal(size=500)
    assert rmse(fitted(x, y, 150), x[150:], y[150:]) < 0.25


def test_the_usual_leverage_is_that_of_new_rows_when_rows_outnumber_the_kernels(rng, monkeypatch):
    monkeypatch.setattr(backbone, "CENTRES", 64)
    monkeypatch.setattr(backbone, "PROBE_ROWS", 32)
    x = rng.uniform(-2, 2, (1500, 4))
    y = np.sin(2 * x[:, 0] + x[:, 1]) * np.cos(x[:, 2] - x[:, 3]) + 0.1 * rng.normal(size=1500)
    found = fitted(x, y, 1000).model_.backbone
    features = found.basis(found.inputs.terms(found.values(torch.tensor(x[1000:]))))
    leverage = found.linear.leverage(found.basis)(features).detach()
    assert float(found.leverage) == pytest.approx(float(leverage.median()), rel=0.3)
