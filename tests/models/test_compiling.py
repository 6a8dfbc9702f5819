"""Predictions under `torch.compile` and `torch.export`, and the work that they skip."""

import copy
import functools
import pickle
import warnings

import pytest
import torch
from torch import nn

import mvdp_torch as mv
from mvdp_torch.models.table import linear

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(150, 3, generator=GENERATOR, dtype=torch.float64)
Y = X[:, :2].sin() + 0.1 * torch.randn(150, 2, generator=GENERATOR, dtype=torch.float64)
CLASSES = X.argmax(1)
MODELS = {
    "dpglm": (lambda: mv.DPGLM(3, 2, truncation=6), Y),
    "default": (lambda: mv.TableModel(3, 2, max_steps=60), Y),
    "positive": (lambda: mv.TableModel(3, 2, support="positive"), (2 * Y).exp()),
    "counts": (lambda: mv.TableModel(3, 1), torch.poisson(3 * Y[:, :1].exp(), generator=GENERATOR)),
    "default classes": (lambda: mv.TableModel(3, 3, "multiclass"), CLASSES),
    "mixture layer": (lambda: mv.Network(mv.nn.MLPEnsemble(3, 4, width=8), mv.nn.DPRegression(4, 2)), Y),
    "linear layer": (lambda: mv.Network(mv.nn.KernelBasis(3, 5), mv.nn.BayesianLinear(8, 2)), Y),
    "class layer": (lambda: mv.Network(nn.Identity(), mv.nn.DPClassification(3, 3)), CLASSES),
}


@functools.cache
def fitted(name):
    make, y = MODELS[name]
    with warnings.catch_warnings(action="ignore"), torch.random.fork_rng():
        model = make()
        return mv.fit(model, X, y, seed=0, **({"max_steps": 20} if isinstance(model, mv.Network) else {}))


@pytest.fixture(autouse=True)
def checked_distributions():
    """Compiling switches off torch's checks for the whole process."""
    yield
    torch.distributions.Distribution.set_default_validate_args(True)


class Everything(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, x, y):
        predictive = self.model(x)
        if hasattr(predictive, "probs"):
            return predictive.probs, predictive.log_prob(y)
        draws = [predictive.rsample()] if predictive.has_rsample else []
        return predictive.mean, predictive.variance, predictive.log_prob(y), *draws


def values_and_gradient(function, y):
    x = X[:20].clone().requires_grad_()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        values = function(x, y[:20])
    return values, torch.autograd.grad(sum(value.square().sum() for value in values), x)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_predictions_compile_as_one_graph_and_export(name):
    module, y = Everything(fitted(name)), MODELS[name][1]
    torch.compiler.reset()
    expected = values_and_gradient(module, y)
    compiled = torch.compile(module, fullgraph=True, backend="eager")
    exported = torch.export.export(module, (X[:20], y[:20])).module()
    for function in compiled, exported:
        torch.testing.assert_close(values_and_gradient(function, y), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_a_compiled_dpglm_refuses_gaps():
    model = fitted("dpglm")
    compiled = torch.compile(lambda x: model(x).mean, fullgraph=True, backend="eager")
    with pytest.raises(RuntimeError, match="cannot integrate out NaN"):
        compiled(X.masked_fill(X > 2, torch.nan))


def test_a_mean_needs_no_posterior_variance(monkeypatch):
    model, calls, norms = fitted("default"), [], linear.squared_row_norms
    monkeypatch.setattr(linear, "squared_row_norms", lambda *parts: calls.append(1) or norms(*parts))
    predictive = model(X)
    assert predictive.mean.isfinite().all() and not calls
    assert (predictive.variance == predictive.variance).all() and len(calls) == 1


def test_a_predictive_is_that_of_the_model_when_it_was_made():
    model = copy.deepcopy(fitted("default"))
    expected = model(X).variance
    with torch.no_grad():
        waiting, copied = model(X), pickle.dumps(model(X))
    model.partial_fit(X[:50], Y[:50])
    assert torch.equal(waiting.variance, pickle.loads(copied).variance) and not waiting.variance.requires_grad
    torch.testing.assert_close(waiting.variance, expected)
