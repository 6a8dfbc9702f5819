import pytest
import torch
from scipy import stats

import mvdp_torch as mv
from mvdp_torch.models.probit.orthant import orthant_log_probs
from mvdp_torch.models.probit.posterior import label_bound
from mvdp_torch.optim import VBEM
from mvdp_torch.posteriors.probit import argmax_expectations, argmax_log_probs


def simulate(rows, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, 2, generator=generator, dtype=torch.float64)
    scores = torch.stack([1.5 * x[:, 0], 2 * torch.sin(1.5 * x[:, 1]), -x[:, 0]], 1)
    probs = argmax_log_probs(scores, torch.ones_like(scores)).exp()
    return 10 * x + 5, torch.multinomial(probs, 1, generator=generator)[:, 0], probs


def small(classes=3):
    return mv.DPProbit(2, classes, num_basis=12, truncation=2)


@pytest.fixture(scope="module")
def fitted():
    return mv.fit(small(), *simulate(400)[:2])


def test_the_label_bound_is_just_below_monte_carlo_and_knows_its_derivatives(generator):
    mean = (2 * torch.randn(6, 3, generator=generator, dtype=torch.float64)).requires_grad_()
    variance = torch.rand(6, 3, generator=generator, dtype=torch.float64).requires_grad_()
    chosen, noise = torch.eye(3).double().repeat(2, 1), torch.randn(1500, 6, 3, generator=generator)
    bound = label_bound(mean, variance, chosen)
    scores = (mean + variance.sqrt() * torch.cat([noise, -noise])).detach()
    gap = argmax_expectations(scores, chosen)[0].mean(0) - bound.value
    assert gap.min() > -0.02 and gap.max() < 0.25
    slope, bend = torch.autograd.grad(bound.value.sum(), [mean, variance])
    torch.testing.assert_close((bound.gradient, bound.curvature), (slope, -2 * bend))


def test_orthant_probabilities_match_simulation(generator):
    mean, root = torch.randn(1, 1, 4, generator=generator), torch.randn(1, 4, 3, generator=generator)
    winners = (mean[0] + torch.randn(100_000, 3, generator=generator) @ root[0].T).argmax(1)
    probs = orthant_log_probs(mean, root, torch.rand(1, 10_000, 3, generator=generator)).exp()
    torch.testing.assert_close(probs[0, 0], winners.bincount(minlength=4) / 100_000, atol=0.01, rtol=0)


def test_probabilities_are_recovered_and_calibrated(fitted):
    x, y, truth = simulate(3000, seed=1)
    probs = fitted(x).probs.detach()
    assert (probs - truth).abs().mean() < 0.04
    confidence, guess = probs.max(1)
    for rows in confidence.argsort().chunk(3):
        assert abs(confidence[rows].mean() - (guess == y)[rows].double().mean()) < 0.06


def test_the_bound_rises_under_vbem_to_a_stationary_point():
    (x, y, _), model = simulate(100), small()
    model.initialize(x, y)
    optimizer, rows = VBEM(model.posterior), model.encode(x, y)
    bounds = []
    for _ in range(60):
        bounds.append(model.elbo(x, y).item())
        optimizer.step(lambda: model.statistics(rows))
    assert torch.tensor(bounds).diff().min() > -1e-6 and bounds[-1] > bounds[0] + 1
    assert max(part.abs().max() for part in torch.autograd.grad(model.elbo(x, y), list(model.parameters()))) < 0.05


@pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": "vbem"},
        {"batch_size": 100},
        {"optimizer": "gibbs", "chains": 1, "burn_in": 40, "draws": 50, "thin": 2},
    ],
    ids=["vbem", "minibatches", "gibbs"],
)
def test_the_optimizers_agree_and_their_fits_reload(fitted, options, tmp_path):
    x, y, _ = simulate(400)
    model = mv.fit(small(), x, y, **options)
    assert (model(x).probs - fitted(x).probs).abs().mean() < 0.03
    mv.save(model, tmp_path / "model.ckpt")
    torch.testing.assert_close(mv.load(tmp_path / "model.ckpt")(x[:5]).probs, model(x[:5]).probs)
    assert torch.autograd.gradcheck(lambda x: model(x).probs, x[:1].clone().requires_grad_())
    assert model(x[:6].reshape(2, 3, 2)).probs.shape == (2, 3, 3)
    assert model(x[:0]).logits.shape == (0, 3)


def test_adam_climbs_to_the_same_bound():
    x, y, _ = simulate(60)
    best, model = (mv.DPProbit(2, 3, num_basis=0, truncation=1) for _ in range(2))
    model.initialize(x, y)
    start, goal = model.elbo(x, y), mv.fit(best, x, y).elbo(x, y)
    assert goal - mv.fit(model, x, y, optimizer="adam", lr=0.03, tolerance=1e-3).elbo(x, y) < (goal - start) / 5


def test_flipped_labels_get_a_component(generator):
    x = torch.randn(1000, 1, generator=generator)
    y = (4 * x[:, 0] + torch.randn(1000, generator=generator) > 0) ^ (torch.rand(1000, generator=generator) < 0.2)
    model = mv.fit(mv.DPProbit(1, 2, num_basis=0), x, y)
    assert model.num_active_components == 2
    grid = torch.tensor([[-2.0], [-0.5], [0.5], [2.0]])
    assert model(grid).probs[:, 1].tolist() == pytest.approx(0.2 + 0.6 * stats.norm.cdf(4 * grid[:, 0]), abs=0.05)


def test_an_absent_class_keeps_a_small_probability():
    x, y, _ = simulate(100)
    absent = mv.fit(small(4), x, y)(x).probs[:, 3]
    assert absent.min() > 1e-4 and absent.mean() < 0.03


@pytest.mark.parametrize(("y", "message"), [([1, 1], "at least two"), ([0, 3], "0 to 2"), ([0, 0.5], "0 to 2")])
def test_bad_labels_are_named(y, message):
    with pytest.raises(mv.InputError, match=message):
        mv.fit(small(), torch.eye(2), y)
