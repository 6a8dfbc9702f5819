import copy

import numpy as np
import pandas as pd
import pytest
import torch

import mvdp_torch as mv
from mvdp_torch.estimators import DPGLMRegressor
from mvdp_torch.models.table import backbone
from mvdp_torch.models.table.updating import learning

RNG = np.random.default_rng(0)
X, NOISE, FIRST = RNG.normal(size=(1500, 2)), 0.3 * RNG.normal(size=1500), 100
MEAN, LATE = 2 * X[:, 0] + np.sin(2 * X[:, 1]), np.arange(1500) >= 500


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.fixture(scope="module")
def first():
    return DPGLMRegressor(random_state=0).partial_fit(X[:FIRST], (MEAN + NOISE)[:FIRST])


@pytest.fixture
def model(first, monkeypatch):
    monkeypatch.setattr(backbone, "CENTRES", 130)
    return copy.deepcopy(first)


def follow(model, y, stop=1000):
    for start in range(FIRST, stop, 300):
        model.partial_fit(X[start : start + 300], y[start : start + 300])
    return model


def test_a_calm_stream_with_outliers_converges_and_starts_no_change(model):
    y, before = np.where(np.arange(1500) % 23 == 0, 80.0, MEAN + NOISE), rms(model.predict(X[1000:]) - MEAN[1000:])
    mean, std = follow(model, y).predict(X[1000:], return_std=True)
    assert model.changes_ == [] and rms(mean - MEAN[1000:]) < min(0.07, before / 2)
    assert np.median(std) == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize(
    ("mean", "noise"),
    [(MEAN - 4 * X[:, 0] * LATE, 1), (MEAN + 1.0 * LATE, 1), (MEAN, 1 + 2 * LATE)],
    ids=["a slope flips", "the level moves", "the noise grows"],
)
def test_a_change_is_named_once_and_followed(model, mean, noise):
    found, std = follow(model, mean + noise * NOISE).predict(X[1000:], return_std=True)
    assert model.changes_ == [pytest.approx(500, abs=10)] and rms(found - mean[1000:]) < 0.12 * np.max(noise)
    assert np.median(std) == pytest.approx(0.3 * np.max(noise), rel=0.15)
    slope = model.summary().set_index("term").loc["x0"]
    assert slope["estimate"] == pytest.approx(np.polyfit(X[LATE, 0], mean[LATE], 1)[0], abs=0.15)


def test_the_update_is_the_exact_posterior_of_all_the_rows(model):
    blend = model.partial_fit(X[FIRST:140], (MEAN + NOISE)[FIRST:140]).model_
    basis, shared = blend.backbone.basis, blend.backbone.linear
    features = basis(blend.backbone.inputs.terms(blend.backbone.values(torch.tensor(X[:140])))).detach()
    z = blend.warp.standardised(torch.tensor(MEAN + NOISE)[:140, None])[0][:, :1]
    prior = torch.block_diag(
        torch.diag(z.new_tensor([1e-2, *[shared.ratios[0, 0]] * 2])), shared.ratios[1] * basis.kernel_precision()
    )
    expected = features @ torch.linalg.solve(features.T @ features + prior, features.T @ z)
    torch.testing.assert_close(features @ shared.loc.detach(), expected, rtol=0, atol=1e-3)


def test_a_saved_stream_resumes_exactly_and_does_not_grow(model, tmp_path, monkeypatch):
    monkeypatch.setattr(learning, "RECENT_ROWS", 200)
    monkeypatch.setattr("mvdp_torch.changepoint.watch.RECENT_ROWS", 200)
    monkeypatch.setattr("mvdp_torch.models.table.sample.MAX_ROWS", 200)
    y = MEAN + NOISE + 2 * (np.arange(1500) >= 695)
    mv.save(follow(model, y, stop=700), tmp_path / "early.ckpt")
    loaded = mv.load(tmp_path / "early.ckpt")
    for one in model, loaded:
        one.partial_fit(X[700:], y[700:])
    assert loaded.changes_ == model.changes_ == [695]
    np.testing.assert_array_equal(loaded.predict(X[:20]), model.predict(X[:20]))
    mv.save(model, tmp_path / "late.ckpt")
    assert (tmp_path / "late.ckpt").stat().st_size < 1.02 * (tmp_path / "early.ckpt").stat().st_size


def test_bad_rows_or_an_interrupt_leave_the_model_as_it_was(model, monkeypatch):
    before = copy.deepcopy(model.model_.state_dict())
    for arguments, options in ((X[:9], MEAN[:8]), {}), ((X[:9], MEAN[:9]), {"censored": [True]}):
        with pytest.raises(mv.InputError, match="rows"):
            model.partial_fit(*arguments, **options)
    calls, watch = iter(range(3)), learning.watch
    monkeypatch.setattr(learning, "watch", lambda *given: [next(calls), watch(*given)][1])
    with pytest.raises((StopIteration, RuntimeError)):
        model.partial_fit(X, MEAN)
    torch.testing.assert_close(model.model_.state_dict(), before, rtol=0, atol=0)
    assert not hasattr(DPGLMRegressor(blend=False), "partial_fit")
    with pytest.raises(mv.InputError, match=r"mv\.fit"):
        mv.Blend(mv.DPGLM(2, 1)).partial_fit(X, MEAN)


def test_new_groups_and_later_times_are_learned_as_they_come():
    shop, levels = np.arange(700) % 10 + 5 * (np.arange(700) >= 300), 3 * np.random.default_rng(1).normal(size=15)
    x = pd.DataFrame({"a": X[:700, 0], "shop": [f"s{one}" for one in shop], "day": np.arange(700) // 10})
    y = X[:700, 0] + levels[shop] + 0.05 * x["day"] + NOISE[:700]
    model = DPGLMRegressor(random_state=0, group="shop", time="day").fit(x[:200], y[:200])
    model.partial_fit(x[200:600], y[200:600])
    assert model.changes_ == [] and rms(model.predict(x[600:]) - y[600:]) < 0.36
    assert "s14" in model.effect("shop")["shop"].tolist()


def test_new_groups_that_come_one_after_another_are_no_change():
    patient = np.arange(600) // 10
    x, y = np.c_[X[:600, 0], patient], X[:600, 0] + 3 * np.random.default_rng(2).normal(size=60)[patient] + NOISE[:600]
    model = DPGLMRegressor(random_state=0, group=1).fit(x[:150], y[:150]).partial_fit(x[150:], y[150:])
    assert model.changes_ == [] and rms(model.predict(x) - y) < 0.31


def test_a_stream_after_one_time_does_not_depend_on_the_time_s_unit():
    month = np.arange(300) // 50
    y, found = X[:300, 0] + 0.5 * month + NOISE[:300], []
    for x in np.c_[X[:300, 0], month], np.c_[X[:300, 0], 30 * month]:
        found.append(DPGLMRegressor(random_state=0, time=1).fit(x[:50], y[:50]).partial_fit(x[50:], y[50:]).predict(x))
    np.testing.assert_allclose(*found, atol=1e-6)


def test_a_target_beyond_the_support_warns_or_is_refused():
    guessed, named = (DPGLMRegressor(support=one).fit(X[:40], 20 + MEAN[:40]) for one in ("auto", "positive"))
    with pytest.warns(mv.FitWarning, match="support"):
        assert guessed.partial_fit(X[:40], MEAN[:40] - 20).changes_ == []
    with pytest.raises(mv.InputError, match="support"):
        named.partial_fit(X[:40], MEAN[:40] - 20)
