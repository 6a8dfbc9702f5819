import copy
import pickle

import pytest
import torch

import mvdp_torch as mv
from mvdp_torch.models.gaussian.mixture import GaussianMixture

X = torch.randn(40, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
Y = X.sin().sum(1, keepdim=True)


def started(seed=0):
    model = mv.DPGLM(2, 1, truncation=40, weights="dirichlet")
    model.initialize(X, Y * (seed + 1) + seed * X[:, :1], seed=seed)
    return model


def answer(model):
    predictive = model(X[0])
    return torch.cat([predictive.mean, predictive.variance]).detach()


def adam_step(model):
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1, fused=True)
    model(X).log_prob(Y).sum().backward()
    optimizer.step()


CHANGES = {
    "step": adam_step,
    "data": lambda model: model.posterior.block("experts").loc.data.add_(1),
    "numpy": lambda model: model.posterior.block("inputs").raw_scale.detach().numpy().fill(0.1),
    "prior": lambda model: model.posterior.block("experts").prior.scale.mul_(9),
    "scaler": lambda model: model.y_scaler.scale.mul_(2),
    "size": lambda model: setattr(model.posterior, "size", 1),
    "concentration": lambda model: setattr(model.posterior.weights, "concentration", 50.0),
    "load": lambda model: model.load_state_dict(started(1).state_dict()),
    "assign": lambda model: model.load_state_dict(started(1).state_dict(), assign=True),
    "float": lambda model: model.float(),
    "partial_fit": lambda model: model.partial_fit(X[:3], Y[:3]),
    "restart": lambda model: model.initialize(X[:9], Y[:9]),
}


@pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")
@pytest.mark.parametrize("change", CHANGES)
def test_predictions_without_gradients_follow_every_change(change):
    model = started()
    with torch.inference_mode():
        before = answer(model)
    CHANGES[change](model)
    with torch.no_grad():
        after = answer(model)
    assert not torch.equal(before, after)
    torch.testing.assert_close(after, answer(model))


def test_factors_are_built_once_and_never_shared_or_saved(monkeypatch):
    model, builds, build = started(), [], GaussianMixture._variational_components
    size, expected = len(pickle.dumps(model)), answer(model)
    monkeypatch.setattr(GaussianMixture, "_variational_components", lambda self: builds.append(1) or build(self))
    with torch.no_grad():
        predictive = model(X[0])
        for name in predictive.arg_constraints:
            getattr(predictive, name).zero_()
        torch.testing.assert_close(answer(model), expected)
        assert len(builds) == 1
        answer(copy.deepcopy(model))
    assert len(builds) == 2
    assert len(pickle.dumps(model)) == pytest.approx(size, abs=200)


def test_gradients_are_unaffected_by_earlier_predictions():
    model, x = started(), X[0].clone().requires_grad_()

    def gradients():
        return torch.autograd.grad(model(x).log_prob(Y[0]), [x, *model.parameters()])

    expected = gradients()
    with torch.inference_mode():
        answer(model)
    torch.testing.assert_close(gradients(), expected)
    with torch.no_grad():
        torch.testing.assert_close(torch.func.grad(lambda row: model(row).log_prob(Y[0]))(X[0]), expected[0])
