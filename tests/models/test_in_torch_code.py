"""Models inside other people's torch code."""

import copy
import functools
import pickle
import re
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import mvdp_torch as mv
from mvdp_torch.core import chunking, tracing
from mvdp_torch.core.linalg import invert_tril
from mvdp_torch.distributions import StudentTMixture, warped_moments
from mvdp_torch.distributions.totals import Totals
from mvdp_torch.optim import SVRG, VBEM, NaturalSVRG
from mvdp_torch.optim.muon import BatchedMuon

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(100, 2, generator=GENERATOR, dtype=torch.float64)
Y = X[:, :1].sin() + 0.1 * torch.randn(100, 1, generator=GENERATOR, dtype=torch.float64)
COUNTS, CLASSES = torch.poisson(3 * Y.exp(), generator=GENERATOR), (Y > 0).long()
MODELS = {
    "dpglm": (mv.DPGLM(2, 1, truncation=8), Y, {}),
    "sampled": (mv.DPGLM(2, 1), Y, {"optimizer": "gibbs", "burn_in": 1, "chains": 1}),
    "ensemble": (mv.Ensemble(mv.DPGLM(2, 1, truncation=4), 2), Y, {}),
    "counts": (mv.Blend(mv.DPGLM(2, 1, truncation=4), 1), COUNTS, {}),
    "groups and time": (mv.TableModel(2, 1, truncation=4, group=1, time=0), Y, {}),
    "matrix": (mv.MatrixDPRegression(2, 1, num_basis=5), Y, {}),
    "beta": (mv.BetaLinearRegression(2, 1), Y, {}),
    "factor": (mv.DPLatentFactor(2, 1), Y, {}),
    "classes": (mv.Blend(mv.DPProbit(2, 2, num_basis=5), 1), CLASSES, {}),
    "density": (mv.DPGMM(2, truncation=4), None, {}),
}


@functools.cache
def fitted(name):
    model, y, options = MODELS[name]
    with warnings.catch_warnings(action="ignore"):
        return mv.fit(copy.deepcopy(model), X, y, max_epochs=4, **options)


class Mean(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.encoder, self.model = nn.Linear(2, 2).double(), model

    def forward(self, x):
        found = self.model(x)
        return found if isinstance(found, torch.Tensor) else found.probs if hasattr(found, "probs") else found.mean


def check_transforms(function):
    x = X[:4]
    expected = torch.autograd.functional.jacobian(function, x)
    torch.testing.assert_close(torch.func.jacrev(function)(x), expected)
    torch.testing.assert_close(torch.func.jacfwd(function)(x), expected)
    torch.testing.assert_close(torch.vmap(function)(x), function(x))


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_ELEMENTS", 50)
    monkeypatch.setattr(warped_moments, "_BLOCK", 50)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_a_mean_is_transformed_exported_and_made_float32(name, small_chunks):
    network = Mean(fitted(name))
    check_transforms(network)
    program = torch.export.export(network, (X[:5],), dynamic_shapes=({0: torch.export.Dim.AUTO},))
    torch.testing.assert_close(program.module()(X), network(X))
    single = copy.deepcopy(network).float()
    torch.testing.assert_close(single(X.float()), network(X).float(), atol=2e-3, rtol=2e-3)
    assert single.model.elbo(X, MODELS[name][1]).isfinite()


@pytest.mark.parametrize(
    ("name", "method", "value"), [("dpglm", "cdf", 0.3), ("dpglm", "icdf", 0.9), ("counts", "log_prob", 2.0)]
)
def test_probabilities_and_quantiles_are_transformed(name, method, value):
    check_transforms(lambda x: getattr(fitted(name)(x), method)(torch.tensor([value])))


def test_samples_follow_the_mixture_and_carry_its_gradients():
    logits, loc = torch.tensor([0.0, 1.0]).requires_grad_(), torch.tensor([[-2.0, 1.0], [1.0, 0.0]]).requires_grad_()
    tril = torch.tensor([[[1.0, 0.0], [0.8, 0.6]], [[0.5, 0.0], [-1.0, 1.0]]])
    mixture = StudentTMixture(logits, torch.tensor([8.0, 30.0]), loc, tril, torch.tensor([1.0, 2.0]))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = mixture.rsample((20_000,))
    assert min(stats.kstest(column, "uniform").pvalue for column in mixture.cdf(draws.detach()).detach().T) > 0.01
    torch.testing.assert_close(draws.T.cov(), mixture.covariance_matrix, atol=0.1, rtol=0)
    found, expected = (torch.autograd.grad(mean.sum(), [logits, loc]) for mean in (draws.mean(0), mixture.mean))
    torch.testing.assert_close(found, expected, atol=0.03, rtol=0)


@pytest.mark.parametrize("name", ["sampled", "ensemble", "counts", "classes"])
def test_a_parent_s_state_loads_whole_or_in_part(name):
    network, fresh = Mean(copy.deepcopy(fitted(name))), Mean(copy.deepcopy(MODELS[name][0]))
    before, state, blank = network(X), network.state_dict(), copy.deepcopy(fresh.state_dict())
    result = network.load_state_dict({"encoder.bias": torch.zeros(2)}, strict=False)
    assert set(result.missing_keys) == set(state) - {"encoder.bias"}
    fresh.load_state_dict(state)
    assert torch.equal(network(X), before) and torch.equal(fresh(X), before)
    network.load_state_dict(blank)
    assert network.state_dict().keys() == blank.keys()


def test_processes_may_not_start_from_their_own_batches(monkeypatch):
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "get_world_size", lambda: 2)
    with pytest.raises(mv.InputError, match="same rows in every process"):
        mv.DPGLM(2, 1).elbo(X, Y)


def test_a_warm_start_follows_targets_that_have_moved_far():
    with warnings.catch_warnings(action="ignore"):
        model = mv.fit(copy.deepcopy(fitted("dpglm")), X, Y + 1000, warm_start=True)
    assert (model(X).mean - Y - 1000).abs().median() < 1


@pytest.mark.parametrize("kind", [VBEM, NaturalSVRG])
def test_a_copied_optimizer_keeps_its_posterior(kind):
    model = copy.deepcopy(fitted("dpglm"))
    twin, optimizer = pickle.loads(pickle.dumps((model, kind(model.posterior))))
    optimizer.step(lambda: twin.statistics(twin.encode(X, Y)))
    assert optimizer.posterior is twin.posterior and twin.elbo(X, Y) > model.elbo(X, Y)


def test_svrg_takes_a_new_group_after_its_anchor():
    first, second = (torch.ones((), requires_grad=True) for _ in range(2))
    optimizer = SVRG([first], lr=0.5)

    def closure():
        (first**2 + second**2).backward()

    optimizer.set_anchor(closure)
    optimizer.add_param_group({"params": [second]})
    optimizer.step(closure)
    np.testing.assert_array_equal([first.item(), second.item()], [0, 0])


def test_an_export_spells_out_what_onnx_runtime_lacks():
    class Parts(nn.Module):
        def forward(self, x, tril):
            return tracing.asinh(x), tracing.softplus(x, 0.5, 40), invert_tril(tril)

    x = torch.tensor([-1e300, -3, -1e-3, 0, 0.5, 1e200], dtype=torch.float64)
    inputs = x, X[:16].reshape(2, 4, 4).tril() + 3 * torch.eye(4)
    program = torch.export.export(Parts(), inputs)
    assert not re.search("asinh|softplus|solve", " ".join(str(node.target) for node in program.graph.nodes))
    torch.testing.assert_close(program.module()(*inputs), Parts()(*inputs), rtol=1e-12, atol=1e-14)


def test_a_loaded_state_goes_to_the_model_s_device():
    model = copy.deepcopy(MODELS["sampled"][0]).to("meta")
    model.draws.load_state_dict({"moments": torch.ones(2)})
    assert model.draws["moments"].is_meta


def test_a_count_s_support_is_whole_and_muon_skips_a_parameter_with_no_gradient():
    ones = torch.ones(2)
    support = Totals(ones, ones, ones, torch.tensor([True, False]), ones).support
    assert support.check(torch.tensor([[2.0, 2.5], [2.5, 2.0]])).tolist() == [True, False]
    BatchedMuon([unused := torch.ones(1, 2, 2, requires_grad=True)], lr=1.0).step()
    assert (unused == 1).all()
