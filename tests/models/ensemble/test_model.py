import copy
import math

import pytest
import torch

import mvdp_torch as mv
from mvdp_torch.models.ensemble import refinement
from mvdp_torch.models.ensemble.experts import Experts

pytestmark = pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")
QUICK = {"max_epochs": 8}


def smooth(rows, seed):
    """Two responses of two inputs, beside a third that is irrelevant."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, 3, generator=generator, dtype=torch.float64)
    y = torch.stack([(2 * x[:, 0]).sin() + x[:, 1], x[:, 0] * x[:, 1]], 1)
    return x, y + 0.1 * torch.randn(rows, 2, generator=generator, dtype=torch.float64)


X, Y = smooth(400, 0)
X_NEW, Y_NEW = smooth(500, 1)


@pytest.fixture(autouse=True, scope="module")
def longer_refinements():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(refinement, "MIN_STEPS", 150)
        yield


@pytest.fixture(scope="module")
def refined(longer_refinements):
    return mv.fit(mv.Ensemble(mv.DPGLM(3, 2), size=2), X, Y, **QUICK)


def unrefined(model):
    model = copy.deepcopy(model)
    model.refinement.clear()
    return model


@torch.no_grad()
def test_the_predictive_is_the_members_average(refined):
    parts, whole = [member(X_NEW) for member in refined.members], unrefined(refined)(X_NEW)
    assert not torch.allclose(parts[0].mean, parts[1].mean)
    torch.testing.assert_close(whole.log_prob(Y_NEW).exp(), sum(part.log_prob(Y_NEW).exp() for part in parts) / 2)
    torch.testing.assert_close(whole.cdf(Y_NEW), sum(part.cdf(Y_NEW) for part in parts) / 2)
    torch.testing.assert_close(parts[0].mean, mv.fit(mv.DPGLM(3, 2), X, Y, **QUICK)(X_NEW).mean)


@pytest.mark.parametrize("degree", [1, 2])
@torch.no_grad()
def test_a_refinement_starts_as_the_variational_predictive(degree):
    model = mv.fit(mv.Ensemble(mv.DPGLM(3, 2, degree=degree), size=2, refine=False), X, Y, max_epochs=3)
    expected, experts, first = model(X_NEW).log_prob(Y_NEW), Experts.of(list(model)), model.members[0]
    model.refinement.replace(experts._asdict())
    torch.testing.assert_close(model(X_NEW).log_prob(Y_NEW), expected)
    trained_on = experts.scores(experts.evaluate(first._terms(first.x_scaler(X_NEW))), first.y_scaler(Y_NEW))[0]
    torch.testing.assert_close(trained_on.logsumexp(0) - math.log(2) + first.y_scaler.log_jacobian(), expected)


@torch.no_grad()
def test_refinement_is_more_accurate_and_stays_calibrated(refined):
    before, after = unrefined(refined)(X_NEW), refined(X_NEW)
    assert (after.mean - Y_NEW).square().mean() < 0.8 * (before.mean - Y_NEW).square().mean()
    assert after.log_prob(Y_NEW).mean() > before.log_prob(Y_NEW).mean() + 0.1
    assert 0.84 < ((after.cdf(Y_NEW) - 0.5).abs() < 0.45).double().mean() < 0.96
    far = refined(torch.tensor([[30.0, 0, 0], [1e300, 0, 0]], dtype=torch.float64))
    assert (far.variance[0] > 100 * after.variance.median()).all() and far.mean.isfinite().all()


@torch.no_grad()
def test_refinement_keeps_two_modes_apart():
    generator = torch.Generator().manual_seed(0)
    x, noise = torch.rand(300, 1, generator=generator), torch.randn(300, 1, generator=generator)
    y = (1 + x) * (-1) ** torch.arange(300)[:, None] + 0.05 * noise
    predictive = mv.fit(mv.Ensemble(mv.DPGLM(1, 1), size=1), x, y, **QUICK)(torch.tensor([[0.5]]))
    low, middle, high = (float(predictive.log_prob(torch.tensor([[value]]))) for value in (-1.5, 0.0, 1.5))
    assert min(low, high) > 0.8 and middle < -4


@torch.no_grad()
def test_units_and_order_change_nothing_else(refined):
    model = mv.fit(mv.Ensemble(mv.DPGLM(3, 2), size=2), 100 * X.flip(0) + 7, Y.flip(0) / 8 - 3, **QUICK)
    torch.testing.assert_close((model(100 * X_NEW + 7).mean + 3) * 8, refined(X_NEW).mean, atol=1e-4, rtol=0)


@torch.no_grad()
def test_rows_with_gaps_get_the_unrefined_predictive(refined):
    x = X_NEW[:4].clone()
    x[1, 0] = torch.nan
    expected = refined(X_NEW[:4]).log_prob(Y_NEW[:4])
    expected[1] = unrefined(refined)(x).log_prob(Y_NEW[:4])[1]
    torch.testing.assert_close(refined(x).log_prob(Y_NEW[:4]), expected)
    assert refined(x).icdf(0.9).isfinite().all() and refined(x).variance.isfinite().all()


@torch.no_grad()
def test_gaps_outliers_and_constant_columns_in_training_do_no_harm():
    x, y = torch.cat([X, torch.ones_like(X[:, :1])], 1), Y.clone()
    x[::20, 1], x[7, 0], y[9], y[11, 0] = torch.nan, 1e9, -1e12, torch.nan
    model = mv.fit(mv.Ensemble(mv.DPGLM(4, 2, covariance="diagonal"), size=1), x, y, **QUICK)
    assert model.refinement
    assert (model(torch.nn.functional.pad(X_NEW, (0, 1), value=1.0)).mean - Y_NEW).square().mean().sqrt() < 0.35


def test_it_is_saved_whole_and_differentiable(refined, tmp_path):
    mv.save(refined, tmp_path / "model.ckpt")
    model, x = mv.load(tmp_path / "model.ckpt"), X_NEW[:6].view(2, 3, 3).clone().requires_grad_()
    log_prob = model(x).log_prob(Y_NEW[:6].view(2, 3, 2))
    torch.testing.assert_close(log_prob.flatten(), refined(X_NEW[:6]).log_prob(Y_NEW[:6]))
    assert model.metadata == refined.metadata and model.metadata["fit"]["refinement"]["steps"] > 0
    gradients = torch.autograd.grad(log_prob.sum(), [x, *model.refinement.parameters()])
    assert all(gradient.isfinite().all() and gradient.abs().sum() > 0 for gradient in gradients)


@torch.no_grad()
def test_a_stream_and_a_resumed_fit_give_the_same(refined, tmp_path):
    for _ in range(2):
        chunks = zip(X.split(150), Y.split(150), strict=True)
        model = mv.fit(mv.Ensemble(mv.DPGLM(3, 2), size=2), chunks, resume=tmp_path / "state", **QUICK)
        torch.testing.assert_close(model(X_NEW).mean, refined(X_NEW).mean, atol=1e-4, rtol=0)
    with pytest.raises(mv.InputError, match="size is 2, not 1"):
        mv.fit(mv.Ensemble(mv.DPGLM(3, 2), size=1), X, Y, resume=tmp_path / "state", **QUICK)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (mv.DPGMM(3), None),
        (mv.DPProbit(3, 2, num_basis=5), Y[:, 0] > 0),
        (mv.DPLatentFactor(3, 2, "multilabel", truncation=3), Y > 0),
        (mv.DPLatentFactor(3, 2, truncation=3), Y),
        (mv.MatrixDPRegression(3, 2, num_basis=5), Y),
    ],
    ids=lambda value: getattr(value, "task", ""),
)
@torch.no_grad()
def test_every_task_is_averaged(model, y):
    ensemble = mv.fit(mv.Ensemble(model, size=2), X[:80], None if y is None else y[:80], max_epochs=2)

    def likelihood(one):
        return (one.log_prob(X) if y is None else one(X).log_prob(y.double())).exp()

    torch.testing.assert_close(likelihood(ensemble), sum(map(likelihood, ensemble.members)) / 2)
    assert not model.initialized


def test_bad_settings_are_named():
    with pytest.raises(mv.InputError, match="size"):
        mv.Ensemble(mv.DPGLM(1, 1), size=0)
    with pytest.raises(mv.InputError, match="Only a DPGLM"):
        mv.Ensemble(mv.DPGMM(1), refine=True)
    with pytest.raises(mv.InputError, match="not a Linear"):
        mv.Ensemble(torch.nn.Linear(1, 1))


def test_a_region_of_rows_with_gaps_is_not_refined_away():
    y = Y.clone()
    y[X[:, 0] > 0.3, 1] = torch.nan
    assert not mv.fit(mv.Ensemble(mv.DPGLM(3, 2), size=1), X, y, **QUICK).refinement


def test_a_constant_target_keeps_its_variance_floor_even_in_inference_mode():
    with torch.inference_mode():
        y = torch.cat([Y, torch.ones_like(Y[:, :1])], 1)
        model = mv.fit(mv.Ensemble(mv.DPGLM(3, 3), size=1), X, y, **QUICK)
        assert model.refinement and model(X_NEW).variance[:, 2].min() >= 1e-9


def test_a_refused_fit_or_a_partial_state_keeps_the_refinement(refined, tmp_path):
    model, before = copy.deepcopy(refined), refined(X_NEW).mean
    parameters = list(model.parameters())
    with pytest.raises(mv.InputError, match="batch_size"):
        mv.fit(model, X, Y, batch_size=-1)
    model.load_state_dict({}, strict=False)
    model.load_state_dict(refined.state_dict())
    assert set(map(id, parameters)) == set(map(id, model.parameters()))
    assert torch.equal(model(X_NEW).mean, before)
    mv.save(model.float(), tmp_path / "model.ckpt")
    torch.testing.assert_close(mv.load(tmp_path / "model.ckpt")(X_NEW).mean, before, atol=1e-4, rtol=0)
    model.load_state_dict(unrefined(refined).state_dict())
    assert not model.refinement
