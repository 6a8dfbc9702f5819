import itertools

import numpy as np
import pytest
import torch
from scipy import integrate, signal, special, stats

import mvdp_torch as mv
from mvdp_torch.changepoint import AR, VAR, Correlated, SpatialVAR, scores
from mvdp_torch.changepoint.segment_models import CORRELATION_SHRINKAGE, LAG_SHRINKAGE, TREND_STEPS
from mvdp_torch.core.linalg import tril_from_raw
from mvdp_torch.posteriors import nig

FIXED = {"method": "exact", "loc": 0, "scale": 1, "prior_shape": 2, "prior_rate": 1, "prior_variance": 9}


def recursion_of(detector):
    return detector._engine.streams[0].recursion


def stepped(length=120, seed=0):
    return np.random.default_rng(seed).standard_normal(length) + 6 * (np.arange(length) >= length // 2)


def segment_score(x, y, beta):
    """The sum of one-step scores of y (n, d) on regressors x (n, d, q), conditioning SciPy's joint Student-t."""
    total, x, y, size = 0.0, x.reshape(-1, x.shape[-1]), y.ravel(), y.shape[1]
    scale = (np.eye(len(y)) + 9 * x @ x.T) / 2
    if not beta:
        seen = ~np.isnan(y)
        return stats.multivariate_t.logpdf(y[seen], shape=scale[seen][:, seen], df=4)
    assert size == 1
    for i in range(len(y)):
        gain = np.linalg.solve(scale[:i, :i], scale[:i, i])
        spread = (4 + y[:i] @ np.linalg.solve(scale[:i, :i], y[:i])) / (4 + i) * (scale[i, i] - gain @ scale[:i, i])
        grid = np.linspace(-60, 60, 4001) * spread**0.5
        integral = integrate.trapezoid(stats.t.pdf(grid, 4 + i, scale=spread**0.5) ** (1 + beta), grid)
        total += stats.t.pdf(y[i], 4 + i, gain @ y[:i], spread**0.5) ** beta / beta - integral / (1 + beta)
    return total


@pytest.mark.parametrize("beta", [0, 0.1])
def test_the_posterior_and_the_viterbi_path_match_enumeration(beta):
    y, hazard = np.array([0.1, -0.3, 0.2, 5.0, 5.4, 5.9, -3.0, -3.2])[:, None], 0.2
    evidence, paths = {}, {}
    for start, stop in itertools.combinations(range(9), 2):
        x = np.c_[np.ones(stop - start), np.arange(stop - start) / TREND_STEPS][:, None]
        evidence[start, stop] = [segment_score(x[..., :terms], y[start:stop], beta) for terms in (1, 2)]
    for cuts in itertools.chain.from_iterable(itertools.combinations(range(1, 8), k) for k in range(8)):
        spans = list(itertools.pairwise([0, *cuts, 8]))
        prior = len(cuts) * np.log(hazard) + (7 - len(cuts)) * np.log1p(-hazard) - len(spans) * np.log(2)
        for models in itertools.product((0, 1), repeat=len(spans)):
            paths[cuts, models] = prior + sum(evidence[span][model] for span, model in zip(spans, models, strict=True))
    detector = mv.ChangepointDetector(beta_p=0, beta_rlm=beta, hazard=hazard, models=["constant", "trend"], **FIXED)
    found, (cuts, models) = detector.detect(y), max(paths, key=paths.get)
    assert found.changepoints == list(cuts) != []
    assert [segment.model for segment in found.segments] == [("constant", "trend")[model] for model in models]
    weights = special.softmax(list(paths.values()))
    expected = np.bincount([7 - max(cuts, default=0) for cuts, _ in paths], weights)
    np.testing.assert_allclose(np.bincount(*detector.run_length_posterior()), expected, atol=1e-7)
    assert detector.model_posterior()["trend"] == pytest.approx(weights @ [models[-1] for _, models in paths])


def test_the_correlated_model_matches_its_evidence_and_carries_no_outlier():
    y = np.array([0.4, 1.1, 0.9, 7.0, -0.2, -0.8])[:, None]
    lag = np.array([0, 0.4, 1.1, 0.9, 0, -0.2])[:, None]
    x = np.c_[np.ones(6), lag * CORRELATION_SHRINKAGE][:, None]
    odds = segment_score(x, y - 0.5 * lag, 0) - segment_score(x[..., :1], y, 0)
    models = ["constant", Correlated(0.5)]
    detector = mv.ChangepointDetector(beta_p=0, beta_rlm=0, hazard=1e-30, models=models, **FIXED)
    detector.detect(y)
    assert detector.model_posterior()["correlated"] == pytest.approx(special.expit(odds))


DISTANCES = np.array([[0, 1, 3], [1, 0, 2], [3, 2, 0]])


@pytest.mark.parametrize("kind", ["ar", "var", "sites", "shared"])
def test_lagged_models_with_a_missing_value_match_their_evidence(kind):
    y = np.random.default_rng(0).standard_normal((6, 3))
    y[-1, 1] = np.nan
    lag = np.r_[np.zeros((1, 3)), y[:-1]] * LAG_SHRINKAGE
    spatial = np.stack([lag, lag @ (DISTANCES == 1), lag @ (DISTANCES == 2)], -1)
    model, terms = {
        "ar": (AR(1), lag[..., None]),
        "var": (VAR(1), lag[:, None].repeat(3, 1)),
        "sites": (SpatialVAR(distances=DISTANCES, radii=[1.5, 2.5]), spatial),
        "shared": (SpatialVAR(distances=DISTANCES, radii=[1.5, 2.5], shared=True), spatial),
    }[kind]
    own = np.eye(3)[None].repeat(6, 0)
    terms = terms if kind == "shared" else (own[..., None] * terms[:, :, None]).reshape(6, 3, -1)
    odds = segment_score(np.concatenate([own, terms], -1), y, 0) - segment_score(own, y, 0)
    detector = mv.ChangepointDetector(3, beta_p=0, beta_rlm=0, hazard=1e-30, models=["constant", model], **FIXED)
    detector.detect(y)
    assert detector.model_posterior()[model.name] == pytest.approx(special.expit(odds))


@pytest.mark.parametrize(("length", "slack"), [(45, 0.02), (300, 0.1)])
def test_the_windowed_optimiser_nears_full_optimisation(generator, length, slack):
    """300 points are several windows, so those that left must have been remembered."""
    time = torch.arange(length, dtype=torch.float64) / TREND_STEPS
    y = 1 + 0.5 * time + torch.randn(length, generator=generator)
    y[5::11] += 9
    detector = mv.ChangepointDetector(beta_p=0.3, hazard=1e-30, models=["trend"], **FIXED)
    detector.detect(y)
    online = nig.NIG(*(detector.posterior[f"bank0_{name}"][0, 0, 0].clone() for name in nig.NIG._fields))
    design = nig.Design(torch.stack([time**0, time])[None, None], y[None, None], torch.ones(1).double())
    prior = nig.NIG(torch.zeros(1, 2).double(), 9 * torch.eye(2).double()[None], *torch.tensor([2.0, 1]).double())
    raw = torch.zeros(8, dtype=torch.float64, requires_grad=True)

    def unpack():
        tril = tril_from_raw(raw[2:6].view(1, 2, 2)) / 10
        return nig.NIG(raw[None, :2] + 1, tril @ tril.mT, 10 * raw[6].exp(), 10 * (raw[6] + raw[7]).exp())

    def closure():
        raw.grad = None
        loss = unpack().kl(prior) - nig.gain(unpack(), design, torch.tensor([0.3]).double()).sum()
        loss.backward()
        return loss

    torch.optim.LBFGS([raw], max_iter=200, line_search_fn="strong_wolfe").step(closure)
    assert online.kl(unpack()) < slack
    assert nig.NIG(*prior).kl(unpack()) > 50


def test_the_derivative_in_beta_rlm_matches_finite_differences(generator):
    y = torch.randn(7, generator=generator, dtype=torch.float64) + torch.tensor([0, 0, 0, 3, 3, 3, 3])

    def run(beta, rows, learn=False):
        detector = mv.ChangepointDetector(beta_p=0, beta_rlm=beta, hazard=0.2, learn_beta=learn, **FIXED)
        errors = (detector.detect(y[:rows]).steps.forecast[:, 0] - y[:rows]).abs()
        recursion = recursion_of(detector)
        return (
            recursion.posterior.tuner,
            recursion.state.hypotheses["joint"][:7, None] + recursion.posterior.log_weights[:7],
            errors,
        )

    (tuner, joint, _), (_, above, higher), (_, below, lower) = run(0.3, 7, True), run(0.3 + 1e-6, 7), run(0.3 - 1e-6, 7)
    assert np.exp(joint).sum() == pytest.approx(1)
    torch.testing.assert_close(tuner.joint_slope[:7], (above - below) / 2e-6)
    assert tuner.loss_slope[1] == pytest.approx(0.3 * float((higher - lower).sum()) / 2e-6, rel=1e-4)


@pytest.mark.parametrize("options", [{"learn_beta": True}, {"beta_p": 0, "beta_rlm": 0}], ids=str)
def test_updates_checkpoints_and_batches_equal_detect_despite_gaps(generator, options, tmp_path):
    y = torch.randn(2, 26, 2, generator=generator, dtype=torch.float64) + 9 * (torch.arange(26) > 12)[:, None]
    y[0, 9, 1] = y[1, 14:17] = torch.nan
    together, alone = (mv.ChangepointDetector(2, warmup=4, max_run_lengths=8, method="exact", **options) for _ in "ab")
    found, steps = together.detect(y), []
    for time, row in enumerate(y[1]):
        steps.append(alone.update(row))
        if time in (1, 10, 15):
            assert alone.forecast(horizon=2).mean.isfinite().all()
            mv.save(alone, tmp_path / "detector.ckpt")
            alone = mv.load(tmp_path / "detector.ckpt")
    assert all(map(torch.equal, map(torch.stack, zip(*steps, strict=True)), found[1].steps))
    assert alone.result().segments == found[1].segments
    assert not any(part.isnan().any() for one in found for part in one.steps)


def test_the_posteriors_are_parameters_that_are_stepped_in_place():
    detector = mv.ChangepointDetector(method="exact", max_run_lengths=8)
    detector.detect(stepped()[:30])
    parameters = dict(detector.named_parameters())
    before = {name: value.clone() for name, value in parameters.items()}
    detector.update(0.5)
    assert set(parameters) == {f"posterior.bank0_{name}" for name in nig.NIG._fields}
    assert all(
        value is parameters[name] and (value != before[name]).any() for name, value in detector.named_parameters()
    )


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_a_series_that_starts_flat_takes_its_unit_from_its_first_move(size):
    found = mv.ChangepointDetector(method="exact", max_run_lengths=12).detect(3 + size * (np.arange(70) >= 40))
    assert (found.changepoints, found.changes) == ([40], [{"level": [0]}])


def test_correlated_forecasts_fade_and_widen_as_an_autoregression_does():
    y = signal.lfilter([1], [1, -0.7], np.random.default_rng(0).standard_normal(150))
    y[-1] = 3.0
    detector = mv.ChangepointDetector(beta_p=0, beta_rlm=0, hazard=1e-30, models=[Correlated(0.7)], **FIXED)
    (level,), (rho,), _ = detector.detect(y).segments[0].parameters.values()
    ahead, powers = detector.forecast(horizon=6), rho ** np.arange(1, 7)
    np.testing.assert_allclose(ahead.mean[:, 0], level + (3 - level) * powers)
    np.testing.assert_allclose(ahead.variance[:, 0] / ahead.variance[0, 0], (1 - powers**2) / (1 - rho**2))


def test_models_with_lags_forecast_only_one_step():
    detector = mv.ChangepointDetector(method="exact", models=["constant", AR(2)], max_run_lengths=8)
    detector.detect(stepped(30))
    torch.testing.assert_close(detector.forecast(horizon=1).mean[0], detector.forecast().mean, rtol=1e-14, atol=0)
    with pytest.raises(mv.InputError, match=r"ar\(2\) forecasts only one step"):
        detector.forecast(horizon=2)


def test_a_score_that_breaks_down_is_an_error_and_leaves_a_whole_step(monkeypatch):
    detector = mv.ChangepointDetector(method="exact", max_run_lengths=8)
    detector.detect(stepped(30))
    before = detector.forecast().mean
    with monkeypatch.context() as patch, pytest.raises(mv.NumericalError, match="observation 30"):
        patch.setattr(scores, "beta_score", lambda density, *_: density * torch.nan)
        detector.update(0.0)
    assert detector.time == 30 and torch.equal(detector.forecast().mean, before)


def test_awkward_series_give_no_nan():
    y = stepped(60)
    cases = [y * 1e250, y * 1e-250, np.r_[1e300, y[1:]], np.full(60, np.nan), np.where(np.arange(60) % 3, np.nan, y)]
    found = mv.ChangepointDetector(method="exact", max_run_lengths=12).detect(np.stack(cases)[..., None])
    assert [one.changepoints for one in found[:2]] == [[30], [30]]
    assert not any(part.isnan().any() for one in found for part in one.steps)
