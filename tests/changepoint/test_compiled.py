"""The kernels against SciPy, a plain recursion and the exact method."""

import importlib
import itertools
import os
import subprocess
import sys
from unittest.mock import Mock

import numba
import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import mvdp_torch as mv
from mvdp_torch.changepoint import Binary, Counts, RandomWalk, Smooth, Trend
from mvdp_torch.changepoint.filters import FilterPosterior, model_table
from mvdp_torch.changepoint.kernels import densities, intervals, noise
from mvdp_torch.changepoint.kernels.state import FRESH, PART, SETTINGS
from mvdp_torch.core import compiling


def t_score(y, loc, scale, shape, beta):
    law = stats.t(2 * shape, loc, scale)
    if not beta:
        return law.logpdf(y)
    grid = loc + scale * np.sinh(np.linspace(-9, 9, 601))
    return (law.pdf(y) ** beta - 1) / beta - integrate.simpson(law.pdf(grid) ** (1 + beta), x=grid) / (1 + beta)


@pytest.mark.parametrize(("shape", "beta"), [(1, 0.25), (3.5, 0.6), (40, 0.1), (2, 0)])
def test_the_beta_score_matches_quadrature(shape, beta):
    found = densities.beta_score(*densities.student_t(2.2, 0.49, float(shape)), float(shape), float(beta))
    assert found == pytest.approx(t_score(2.2, 0, 0.7, shape, beta), abs=1e-3)


@pytest.mark.parametrize(
    ("model", "exposure", "law"),
    [
        (Binary(), 1.0, stats.betabinom(1, 3, 5)),
        (Counts(), 1.0, stats.nbinom(3, 5 / 6)),
        (Counts(), 2.0, stats.nbinom(3, 5 / 7)),
        (Counts(2), 1.0, stats.betanbinom(2, 5, 3)),
        (Counts(2), 2.0, stats.betanbinom(4, 5, 3)),
    ],
)
def test_count_masses_match_scipy(model, exposure, law):
    row = model_table((model,), 0.25).view(np.recarray)[0]
    found = [densities.count_log_mass(row, 3.0, 5.0, exposure, float(y)) for y in range(5)]
    np.testing.assert_allclose(found, law.logpmf(range(5)))


@pytest.mark.parametrize("far", [3.0, -40.0, 1e6])
def test_the_interval_of_two_modes_holds_its_level(far):
    parts, settings = np.zeros(FRESH + 2, PART).view(np.recarray), np.zeros(1, SETTINGS).view(np.recarray)[0]
    settings.level, settings.quantile = 0.9, (z := stats.norm.ppf(0.95))
    parts[FRESH], parts[FRESH + 1] = (0.7, 0.0, 1.0, np.inf, z), (0.3, far, 0.1 * abs(far), np.inf, z)
    ends = intervals.interval(parts, settings)
    below = 0.7 * stats.norm.cdf(ends) + 0.3 * stats.norm.cdf(ends, far, 0.1 * abs(far))
    np.testing.assert_allclose(below, [0.05, 0.95], atol=1e-4)


def reference(y, units, beta, hazard):
    """The constant model's run-length posterior, with nothing pruned. `units` are the detector's own."""
    # For each start: its log posterior, and each filter's [log weight, level, its variance over σ², shape, rate].
    joint, held, best = [], [], []
    for time, (value, unit) in enumerate(zip(y, units, strict=True)):
        fresh, loc, scale = [[0.0, value, 1.0, 1.0, unit**2]], value, unit
        if time:
            _, loc, variance, shape, rate = max(held[int(np.argmax(best))], key=lambda one: one[0])
            scale, kept = np.sqrt((1 + variance) * rate / shape), min(shape, noise.KEPT_SHAPE)
            loc = sum(np.exp(weight + one[0]) * one[1] for weight, own in zip(joint, held, strict=True) for one in own)
            fresh = [[np.log(0.5), *fresh[0][1:]], [np.log(0.5), value, 1.0, kept, rate * kept / shape]]
        for start, own in enumerate(held):
            for one in own:
                _, level, variance, shape, rate = one
                error, spread = value - level, np.sqrt((1 + variance) * rate / shape)
                one[0] += t_score(error / scale, 0, spread / scale, shape, beta)
                weight = (stats.t.pdf(error / spread, 2 * shape) / stats.t.pdf(0, 2 * shape)) ** beta
                gain = min(1, weight * (1 + 2 * beta)) * variance / (1 + variance)
                one[1:3] = level + gain * error, variance * (1 - gain)
                one[3:] = shape + weight / 2, rate + weight * (1 + beta) * error**2 / (2 + 2 * variance)
            score = special.logsumexp([one[0] for one in own])
            joint[start], best[start] = joint[start] + score, best[start] + score
            for one in own:
                one[0] -= score
        jump = t_score((value - loc) / scale, 0, np.sqrt(1 + 10 * max(1, unit / scale) ** 2), 1, beta)
        start = np.log(hazard / (1 - hazard)) + jump
        joint, best, held = [*joint, start], [*best, start], [*held, fresh]
        joint, best = list(joint - special.logsumexp(joint)), list(np.subtract(best, max(best)))
    return np.exp(joint)


def with_one_component(initialise):
    def wrapped(posterior, *arguments):
        initialise(posterior, *arguments)
        posterior.settings["components"] = 1

    return wrapped


@pytest.mark.parametrize("beta", [0.0, 0.25])
def test_the_kernels_match_a_plain_recursion(beta, monkeypatch):
    """With noise of one component."""
    monkeypatch.setattr(FilterPosterior, "__init__", with_one_component(FilterPosterior.__init__))
    y = np.random.default_rng(0).standard_normal(16) + 2.5 * (np.arange(16) >= 9)
    y[6] = 6.0
    detector = mv.ChangepointDetector(beta_p=beta, beta_rlm=beta, hazard=0.1, models=["constant"], warmup=16)
    detector.detect(y)
    steps = np.diff(y)
    unit = np.median(np.abs(steps - np.median(steps))) / 0.9539
    lengths, probabilities = detector.run_length_posterior()
    found = np.bincount(15 - lengths, probabilities)
    np.testing.assert_allclose(found, reference(y, [unit] * 16, beta, 0.1), atol=1e-3)


def plain_forecast(y, kind):
    """The forecast after y under a model with dynamics, by a textbook Kalman filter."""
    row, transition = model_table((MODELS[kind],), 0.0)[0], np.array([[1.0, 1.0], [0.0, 1.0]])
    added = row["slope_noise"] * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]) + np.diag([row["level_noise"], 0.0])
    mean, covariance = (
        np.array([y[0], 0.0]),
        np.diag([row["noise"], row["slope_variance"] + np.median(np.diff(y)) ** 2]),
    )
    for value in y[1:]:
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + added
        gain = covariance[0] / (covariance[0, 0] + row["noise"])
        mean, covariance = mean + gain * (value - mean[0]), covariance - np.outer(gain, covariance[0])
    return mean.sum()


MODELS = {"trend": Trend(), "smooth": Smooth(0.01), "random_walk": RandomWalk(1.0)}


@pytest.mark.parametrize("kind", MODELS)
def test_a_model_with_dynamics_forecasts_as_a_plain_kalman_filter(kind):
    y = np.random.default_rng(0).standard_normal(24) + 0.5 * np.arange(24)
    options = {"beta_p": 0, "beta_rlm": 0, "hazard": 1e-30, "models": [MODELS[kind]], "scale": 1.0, "warmup": 24}
    (detector := mv.ChangepointDetector(**options)).detect(y)
    assert float(detector.forecast().mean) == pytest.approx(plain_forecast(y, kind), rel=1e-3)


def test_the_noise_mixture_allocates_as_the_true_labels_do():
    """With modes far apart, each component's count, centre and spread are those of its own values."""
    rng = np.random.default_rng(0)
    labels = np.r_[rng.choice(2, 200, p=[0.7, 0.3]), rng.choice(3, 700, p=[0.6, 0.3, 0.1])]
    y = np.array([0.0, 30.0, -60.0])[labels] + np.array([1.0, 2.0, 1.0])[labels] * rng.standard_normal(900)
    (detector := mv.ChangepointDetector(hazard=1e-30, models=["constant"], period=None)).detect(y)
    forecast, edges = detector.forecast(), torch.tensor([[-30.0], [15.0]], dtype=torch.float64)
    below = np.r_[0, forecast.cdf(edges)[:, 0], 1]
    np.testing.assert_allclose(np.diff(below), np.bincount(labels)[[2, 0, 1]] / 900, atol=0.01)
    for label, low, high in zip((2, 0, 1), below, below[1:], strict=False):
        quartiles = [float(forecast.icdf(low + share * (high - low))) for share in (0.25, 0.75)]
        np.testing.assert_allclose(quartiles, np.quantile(y[labels == label], [0.25, 0.75]), atol=0.45)


@pytest.mark.parametrize(("model", "seed"), list(itertools.product(["constant", "trend"], range(2))))
def test_weighting_each_point_once_stays_near_the_exact_fit(model, seed):
    """With 5% outliers at 10σ, whose pull on a plain mean would be 0.5σ."""
    y = np.random.default_rng(seed).standard_normal(160) + 0.05 * (model == "trend") * np.arange(160)
    y[7::20] += 10
    options = {"beta_p": 0.25, "hazard": 1e-30, "models": [model]}
    ours, exact = (mv.ChangepointDetector(method=name, **options).detect(y) for name in ("compiled", "exact"))
    assert (ours.steps.forecast - exact.steps.forecast)[80:].abs().max() < 0.15
    noises = [found.segments[0].parameters["noise_std"][0] for found in (ours, exact)]
    assert noises[0] == pytest.approx(noises[1], rel=0.15)


def test_atoms_are_forecast_by_the_counts_of_a_markov_chain():
    rng = np.random.default_rng(0)
    y = np.repeat(rng.normal(50, 5, 200) * (rng.random(200) < 0.6), rng.integers(1, 4, 200))
    detector = mv.ChangepointDetector(hazard=1e-30, models=["constant"], period=None)
    detector.detect(y)
    outcomes = np.r_[2, np.where(y == 0, 0, np.where(y == np.r_[np.nan, y[:-1]], 1, 2))]
    counts = np.bincount(outcomes[1:][outcomes[:-1] == outcomes[-1]], minlength=3) + 0.5
    forecast, chances = detector.forecast(), counts / counts.sum()
    assert float(forecast.cdf(torch.tensor([1e-3])) - forecast.cdf(torch.tensor([-1e-3]))) == pytest.approx(
        chances[0] + chances[1] * (y[-1] == 0)
    )
    shares = detector.result().segments[0].parameters
    assert [*shares["zero_share"], *shares["held_share"]] == pytest.approx(np.bincount(outcomes[1:])[:2] / len(y))


def test_the_noise_learns_the_mixture_that_the_labels_give():
    rng = np.random.default_rng(0)
    labels = rng.choice(3, 1500, p=[0.5, 0.3, 0.2])
    y = np.array([0, 25, 70])[labels] + np.array([1, 2, 1])[labels] * rng.standard_normal(1500)
    detector = mv.ChangepointDetector(period=None)
    steps = detector.detect(y).steps
    grid = np.array([-1, 1, 12, 23, 27, 50, 69, 71.0])
    expected = sum(
        (labels == k).mean() * stats.norm.cdf(grid, y[labels == k].mean(), y[labels == k].std()) for k in range(3)
    )
    np.testing.assert_allclose(detector.forecast().cdf(torch.tensor(grid)[:, None])[:, 0], expected, atol=0.02)
    shares = np.array([(y < float(bound[-1])).mean() for bound in (steps.lower, steps.upper)])
    np.testing.assert_allclose(shares, [0.05, 0.95], atol=0.015)


def test_the_kernels_write_into_the_parameters():
    detector = mv.ChangepointDetector()
    detector.detect(np.random.default_rng(0).standard_normal(30))
    parameters = dict(detector.named_parameters())
    before = parameters["posterior.mean"].clone()
    detector.update(0.3)
    assert not torch.equal(parameters["posterior.mean"], before)


@pytest.mark.slow
def test_a_second_start_compiles_nothing():
    mv.ChangepointDetector().detect(np.arange(30.0))
    program = (
        "import mvdp_torch as mv; from mvdp_torch.changepoint.kernels.step import run;"
        "mv.ChangepointDetector().detect(list(range(30))); print(len(run.stats.cache_misses))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], env=os.environ, text=True).strip() == "0"


def test_an_upgraded_or_damaged_cache_runs_no_old_code_and_stops_nothing(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "scaled.py").write_text("from factor import FACTOR\ndef scale(value):\n    return FACTOR * value\n")

    def start(factor):
        """What a new process gets, and whether it had to compile."""
        (tmp_path / "factor.py").write_text(f"FACTOR = {factor}")
        compiling._digest.cache_clear()
        try:
            found = compiling.kernel(importlib.import_module("scaled").scale)
            return found(1.0), bool(found.stats.cache_misses)
        finally:
            del sys.modules["scaled"], sys.modules["factor"]

    assert [start(2), start(2), start(3)] == [(2, True), (2, False), (3, True)]
    for ending in "nbc", "nbi":
        for path in tmp_path.rglob(f"*.{ending}"):
            path.write_bytes(b"")
        assert [start(3), start(3)] == [(3, True), (3, False)]
    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_save_data", Mock(side_effect=OSError(28, "full")))
    assert start(4) == (4, True)


def test_a_kernel_works_where_no_cache_can_be_written(monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    assert compiling.kernel(lambda value: 2 * value)(2.0) == 4
