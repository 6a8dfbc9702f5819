"""Slow drift in `partial_fit`, for regressions and classifiers, and the mixtures' `memory`."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import mvdp_torch as mv
from mvdp_torch.estimators import DPGLMRegressor, DPProbitClassifier
from mvdp_torch.models.table.updating.drift import WINDOWS, Drift
from tests.models.table.test_panels import QUICK
from tests.models.table.test_roles import rms


def test_each_filter_s_evidence_and_mean_are_a_dense_normal_s(generator, monkeypatch):
    monkeypatch.setattr("mvdp_torch.models.table.updating.drift.MEMORY", np.inf)
    terms, errors = (torch.randn(1, 12, size, generator=generator).double() for size in (2, 1))
    drift, steps, block = Drift(), torch.tensor([900.0, 300.0]).double(), torch.arange(12) // 4 + 1
    drift.start(4 * torch.eye(2).double()[None], 1)
    for rows in torch.arange(12).chunk(3):
        drift.filter(terms[:, rows], errors[:, rows], torch.ones(1), steps)
    design, evidence = terms[0], []
    for index, window in enumerate(WINDOWS):
        covariance = (
            design @ design.T / 4
            + block[:, None].minimum(block) * (design * steps @ design.T) / window**2
            + torch.eye(12)
        )
        evidence.append(stats.multivariate_normal(cov=covariance).logpdf(errors[0, :, 0]))
        last = (design * (1 / 4 + block[:, None] * steps / window**2)).T @ torch.linalg.solve(covariance, errors[0])
        torch.testing.assert_close(drift.offsets[index, 0], last)
    np.testing.assert_allclose(drift.evidence[:, 0], np.array(evidence) - max(evidence), atol=1e-9)


@pytest.mark.parametrize(("fall", "limit"), [(0, 0.06), (1, 0.11)], ids=["calm", "drifting"])
def test_a_slope_is_followed_at_the_pace_that_the_rows_show(fall, limit):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2400, 3))
    mean = np.linspace(2, 2 - fall, 2400) * x[:, 0] + np.sin(2 * x[:, 1])
    y, errors = mean + 0.3 * rng.normal(size=2400), []
    model = DPGLMRegressor(**QUICK).fit(x[:400], y[:400])
    for rows in np.arange(400, 2400).reshape(-1, 100):
        errors.append(model.predict(x[rows]) - mean[rows])
        model.partial_fit(x[rows], y[rows])
    assert rms(errors[5:]) < limit and model.changes_ == []
    assert model.model_.stream.regression.drift.window.isinf().item() == (not fall)


@pytest.mark.parametrize("kind", ["calm", "turning", "flipped"])
@pytest.mark.slow
def test_a_classifier_learns_a_stream(kind):
    rng, share = np.random.default_rng(0), np.arange(3000) / 3000
    x, angle = rng.normal(size=(3000, 2)), {"calm": 0, "turning": 1.5 * share, "flipped": np.pi * (share >= 0.4)}[kind]
    score = 3 * (x[:, 0] * np.cos(angle) + x[:, 1] * np.sin(angle))
    y = np.where(score + rng.normal(size=3000) > 0, "yes", "no")
    model = DPProbitClassifier(**QUICK).partial_fit(x[:150], y[:150], classes=["no", "yes"])
    for rows in np.arange(150, 2800).reshape(-1, 106):
        model.partial_fit(x[rows], y[rows])
    assert rms(model.predict_proba(x[2800:])[:, 1] - stats.norm.cdf(score[2800:])) < (0.05 if kind == "calm" else 0.15)
    assert model.changes_ == [pytest.approx(1200, abs=25)] * (kind == "flipped")


def test_a_class_may_come_late_if_it_was_declared_and_another_is_refused():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"a": rng.normal(size=900)})
    y = np.array(["low", "middle", "high"])[np.digitize(x["a"], [-0.5, 0.5])]
    first = np.flatnonzero(y != "high")[:100]
    model = DPProbitClassifier(**QUICK).partial_fit(x.iloc[first], y[first], classes=["low", "middle", "high"])
    assert model.partial_fit(x[200:700], y[200:700]).score(x[700:], y[700:]) > 0.9
    model.model_.partial_fit(x[:5], y[:5])
    with pytest.raises(mv.InputError, match="'other', which is not among the classes"):
        model.partial_fit(x[:1], ["other"])


@pytest.mark.parametrize("memory", [None, 100])
def test_a_mixture_with_a_memory_forgets(generator, memory):
    x = torch.randn(900, 1, generator=generator).double()
    y = x * (1 - 2 * (torch.arange(900) >= 400))[:, None] + 0.1 * torch.randn(900, 1, generator=generator)
    model = mv.fit(mv.DPGLM(1, 1, truncation=6, memory=memory), x[:400], y[:400]).partial_fit(x[400:], y[400:])
    assert model(torch.ones(1)).mean.item() == pytest.approx(-1 if memory else -1 / 9, abs=0.12)
    density = mv.DPGMM(1, truncation=6, memory=memory).partial_fit(x[:300]).partial_fit(x[300:] + 20)
    assert density.log_prob(torch.full((1, 1), 20.0)).exp().item() == pytest.approx(0.4 if memory else 0.27, abs=0.06)
    with pytest.raises(mv.InputError, match="memory"):
        mv.DPGMM(1, memory=0)
