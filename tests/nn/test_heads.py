"""The last layers, against exact posteriors, Monte Carlo and known truths."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Bernoulli, Categorical

import mvdp_torch as mv
from mvdp_torch.nn import BayesianLinear, DPClassification, DPRegression
from mvdp_torch.optim import VBEM, NaturalSVRG

HEADS = {
    "mixture": (lambda **options: DPRegression(3, 2, truncation=3, **options), lambda x: x[..., :2].abs()),
    "linear": (lambda **options: BayesianLinear(3, 2, **options), lambda x: x[..., :2]),
    "classes": (lambda **options: DPClassification(3, 3, truncation=2, **options), lambda x: x.argmax(-1)),
    "labels": (lambda **options: DPClassification(3, 2, "multilabel", 2, **options), lambda x: x[..., :2] > 0),
}
each_head = pytest.mark.parametrize("kind", HEADS)


def problem(kind, *shape, **options):
    (build, targets), x = HEADS[kind], torch.randn(*shape, 3)
    return build(**options), x, targets(x + 0.3 * torch.randn_like(x))


def settle(head, x, y, steps=100, lr=1.0):
    for _ in range(steps):
        head.natural_step(x, y, len(x), lr=lr)
    return head


def nll(head, x, y):
    predictive = head(x)
    return -predictive.log_prob(y.float() if isinstance(predictive, Bernoulli) else y).mean().item()


def test_bayesian_linear_has_the_exact_evidence_and_predictive():
    head, x = BayesianLinear(3, 1), torch.randn(41, 3).double()
    y = 100 + 5 * x[:, 0] + torch.randn(41)
    VBEM(head.posterior).step(lambda: head.statistics(x[:40], y[:40]))
    prior, (loc, scale) = head.posterior.experts.prior, (head.y_scaler.loc.item(), head.y_scaler.scale.item())
    u = torch.cat([torch.ones(41, 1), x], 1)
    shape = ((torch.eye(41) + u / prior.precision[0] @ u.T) * prior.scale.item() / prior.df.item() * scale**2).numpy()
    evidence = [stats.multivariate_t(np.full(n, loc), shape[:n, :n], prior.df.item()).logpdf(y[:n]) for n in (40, 41)]
    assert -40 * head.loss(x[:40], y[:40]).item() == pytest.approx(evidence[0])
    assert head(x[40]).log_prob(y[40]).item() == pytest.approx(evidence[1] - evidence[0])


@each_head
def test_the_loss_has_the_right_gradient_in_the_features(kind):
    head, x, y = problem(kind, 30)
    settle(head, x, y, 3)
    assert torch.autograd.gradcheck(lambda x: head.loss(x, y[:4], 30), x[:4].double().requires_grad_(), atol=1e-4)


@each_head
@pytest.mark.parametrize("beta", [0, 0.3])
@pytest.mark.slow
def test_closed_form_steps_end_where_the_loss_s_gradient_vanishes(kind, beta):
    head, x, y = problem(kind, 60, beta=beta)
    optimizer, losses = VBEM(head.posterior), []
    for _ in range(300):
        optimizer.step(lambda: head.statistics(x, y))
        losses.append(head.loss(x.double(), y).item())
    assert beta or np.diff(losses).max() < 1e-7
    head.loss(x, y).backward()
    assert (
        max(
            parameter.grad.abs().max()
            for parameter in head.parameters()
            if parameter.numel() and parameter.grad is not None
        )
        < 2e-3
    )


@each_head
def test_minibatch_losses_average_to_the_whole_and_weights_are_repeats(kind):
    head, x, y = problem(kind, 40)
    whole, weight = settle(head, x, y, 2).loss(x, y), torch.arange(40) % 3
    torch.testing.assert_close(sum(head.loss(x[part::4], y[part::4], 40) for part in range(4)) / 4, whole)
    repeated = (values.repeat_interleave(weight, 0) for values in (x, y))
    torch.testing.assert_close(head.loss(x, y, sample_weight=weight), head.loss(*repeated))


@each_head
def test_svrg_reaches_the_bound_of_vbem(kind):
    head, x, y = problem(kind, 200)
    exact = HEADS[kind][0]()
    for _ in range(60):
        VBEM(exact.posterior).step(lambda: exact.statistics(x, y))
    optimizer = NaturalSVRG(head.posterior, lr=0.5)
    for _ in range(30):
        optimizer.set_anchor(head.statistics(x, y))
        for rows in torch.randperm(200).chunk(4):
            optimizer.step(lambda rows=rows: head.statistics(x[rows], y[rows], 200))
    assert head.loss(x, y) < exact.loss(x, y) + 0.02


@each_head
def test_plain_adam_trains_a_head_as_built(kind):
    head, x, y = problem(kind, 300)
    optimizer = torch.optim.Adam(head.parameters(), 0.05)
    for _ in range(120):
        optimizer.zero_grad()
        head.loss(x, y).backward()
        optimizer.step()
    assert nll(head, x, y) < nll(settle(HEADS[kind][0](), x, y, 60), x, y) + 0.15


@each_head
def test_any_leading_shape_and_precision(kind):
    head, x, y = problem(kind, 4, 5)
    encoder = torch.nn.Linear(3, 3)
    with torch.autocast("cpu", torch.bfloat16):
        head.loss(encoder(x), y, 100).backward()
        head.natural_step(encoder(x), y, 100).backward()
        predictive = head(encoder(x))
    assert encoder.weight.grad.isfinite().all() and encoder.weight.grad.any()
    assert predictive.epistemic_variance.shape == (4, 5, head.out_features)
    assert predictive.epistemic_variance.dtype == torch.float32
    flat, shaped = (head.half()(one).epistemic_variance for one in (x.flatten(0, 1), x))
    torch.testing.assert_close(shaped.flatten(0, 1), flat)
    torch.testing.assert_close(head(x[0, 0]).epistemic_variance, flat[0])
    assert {parameter.dtype for parameter in head.parameters()} == {torch.float64}


@each_head
def test_epistemic_variance_falls_with_more_rows(kind):
    new = torch.randn(50, 3)
    few, many = (settle(*problem(kind, rows), 30)(new).epistemic_variance.mean() for rows in (40, 1000))
    assert 0 < many < few / 3


def test_a_label_s_probability_and_its_variance_match_monte_carlo():
    x = torch.randn(30, 2)
    head = settle(DPClassification(2, 1, "multilabel", 1, concentration=1e-9), x, x[:, 0] + torch.randn(30) > 0, 10)
    experts, u = head.posterior.experts, torch.cat([torch.ones(5, 1), 2 * x[:5]], 1).double()
    tril = experts.precision_tril(1)[0]
    draws = torch.distributions.MultivariateNormal(experts.loc[0, :, 0], precision_matrix=tril @ tril.T).sample(
        [50_000]
    )
    probs, predictive = torch.special.ndtr(draws @ u.T).float(), head(2 * x[:5])
    torch.testing.assert_close(predictive.probs[:, 0], probs.mean(0), rtol=0, atol=0.005)
    torch.testing.assert_close(predictive.epistemic_variance[:, 0], probs.var(0), rtol=0.15, atol=3e-4)


def test_a_mixture_finds_two_branches_and_leaves_the_other_experts_empty():
    x = torch.rand(600, 1) * 2 - 1
    y = 5000 + 100 * (torch.randn(600).sign() * (2 + x[:, 0]) + 0.1 * torch.randn(600))
    head = settle(DPRegression(1, 1), x, y, 200)
    assert head.num_active_components <= 3
    assert nll(head, x, y) < math.log(2 * 10 * math.sqrt(2 * math.pi * math.e)) + 0.05


def test_a_classifier_s_experts_make_a_boundary_that_no_line_can():
    x = torch.randn(600, 2)
    head = settle(DPClassification(2, 2), x, y := (x.prod(1) > 0).long(), 200)
    assert isinstance(head(x), Categorical) and (head(x).probs.argmax(1) == y).float().mean() > 0.9


@pytest.mark.parametrize(("size", "noise"), [(1e-3, 1e-1), (1e3, 1e-1), (1, 1e-4)])
def test_the_prior_adapts_to_any_scale_of_features_and_noise(size, noise):
    x = torch.randn(500, 4).double()
    head = settle(BayesianLinear(4, 1), size * x, 3 + x.sum(1) + noise * torch.randn(500), 400)
    assert head(size * x).stddev.mean().item() == pytest.approx(noise, rel=0.1)


@pytest.mark.parametrize("build", [BayesianLinear, DPRegression])
def test_beta_ignores_wrong_targets_and_keeps_the_noise(build):
    x, wrong = torch.randn(1500, 2), torch.rand(1500) < 0.1
    y = x.sum(1) + 0.2 * torch.randn(1500) + 30 * wrong
    robust, trusting = (settle(build(2, 1, beta=beta), x, y)(x) for beta in (0.25, 0))
    assert (robust.mean[:, 0] - x.sum(1)).abs().mean() < 0.03 and (trusting.mean[:, 0] - x.sum(1)).mean() > 2
    assert robust.stddev.mean().item() == pytest.approx(0.2, rel=0.08)


def test_beta_ignores_wrong_labels_and_keeps_the_probabilities():
    x = 1.5 * torch.randn(3000, 1)
    y, truth = (2 * x[:, 0] + torch.randn(3000) > 0).long(), torch.special.ndtr(2 * x[:, 0])
    y[x[:, 0].argsort()[:100]] = 1
    heads = (settle(DPClassification(1, 2, truncation=1, beta=beta), x, y, 150) for beta in (0.5, 0))
    robust, trusting = ((head(x).probs[:, 1] - truth).abs().mean() for head in heads)
    assert robust < 0.05 and trusting > 0.1


def test_missing_targets_are_integrated_out():
    x, noise = torch.randn(800, 1), torch.randn(800, 2) @ torch.tensor([[0.3, 0.3], [0.0, 0.1]])
    y = (x + noise).masked_fill(torch.rand(800, 2) < 0.3, math.nan)
    covariance = settle(BayesianLinear(1, 2), x, y)(x[0]).covariance_matrix
    torch.testing.assert_close(covariance, noise.T.cov(), rtol=0.15, atol=0)


def test_validation_rows_do_not_set_the_units():
    head = BayesianLinear(1, 1).eval()
    head.loss(torch.randn(5, 1), 100 + torch.randn(5))
    assert not head.initialized


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: DPRegression(4, 1)(torch.zeros(2, 3)), mv.InputError, r"in_features=4.*\(2, 3\)"),
        (lambda: DPRegression(2, 1)(torch.tensor([[0, 0], [0, math.nan]])), mv.NumericalError, "1 of row 1.*NaN"),
        (lambda: DPRegression(1, 1).loss(torch.tensor([[1e20]]), [0.0]), mv.NumericalError, "diverged"),
        (lambda: DPRegression(1, 1).loss(torch.zeros(3, 1), torch.zeros(2)), mv.InputError, "3 rows of features and 2"),
        (lambda: DPRegression(1, 2).loss(torch.zeros(3, 1), torch.zeros(3)), mv.InputError, r"expects \(rows, 2\)"),
        (lambda: DPRegression(1, 1).loss(torch.zeros(1, 1), [math.inf]), mv.InputError, "infinity"),
        (lambda: DPRegression(1, 1).loss(torch.zeros(1, 1), [math.nan]), mv.InputError, "no value"),
        (lambda: DPClassification(1, 3).loss(torch.zeros(1, 1), [3]), mv.InputError, "from 0 to 2"),
        (lambda: DPClassification(1, 1), mv.InputError, "at least 2"),
        (lambda: DPClassification(1, 2, "binary"), mv.InputError, "multiclass, multilabel"),
        (lambda: BayesianLinear(1, 1, beta=1), mv.InputError, "beta"),
    ],
)
def test_a_mistake_is_named(call, error, cause):
    with pytest.raises(error, match=cause):
        call()
