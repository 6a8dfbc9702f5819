"""The head's algebra, against exact posteriors, refits and Monte Carlo."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.gaussian_process.kernels import Matern
from sklearn.linear_model import BayesianRidge
from torch.distributions import MultivariateNormal

from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.linalg import tril_from_raw
from mvdp_torch.models.table import linear
from mvdp_torch.models.table.encoder import basis as bases
from mvdp_torch.models.table.head import experts
from mvdp_torch.models.table.head.probit import ProbitHead
from mvdp_torch.nn.growth import grow
from mvdp_torch.posteriors.gates import Gates
from mvdp_torch.posteriors.imputation import fill_gaps
from mvdp_torch.posteriors.probit import equal_argmax_log_probs

FOLDS = 8


@pytest.fixture
def normal(generator):
    return lambda *shape: torch.randn(*shape, generator=generator, dtype=torch.float64)


@pytest.fixture
def regression(normal):
    """A solver for 80 rows that are all centres, with their terms, features, targets and folds."""
    terms, basis, fold = normal(80, 2), bases.Basis(80).requires_grad_(False), torch.arange(80) % FOLDS
    z = (2 * terms[:, :1]).sin() + terms[:, 1:] + 0.2 * normal(80, 1)
    basis.start(terms, z, 80)
    statistics = linear.basis_statistics(features := basis(terms), z, torch.ones(80).double(), fold, FOLDS, gaps=False)
    return linear.FoldSolver(basis, statistics, 1), basis, features, z, fold


def test_the_kernel_is_scikit_learn_s(normal):
    first, second = normal(5, 3), normal(4, 3)
    for gradients in (True, False):
        with torch.set_grad_enabled(gradients):
            np.testing.assert_allclose(bases.matern(first, second), Matern(math.sqrt(3), nu=1.5)(first, second))


def test_the_surrogate_has_the_evidence_s_gradient(normal):
    root, y = normal(6, 6).requires_grad_(), normal(6, 2)
    covariance = root @ root.T + torch.eye(6)
    exact = -MultivariateNormal(torch.zeros(6).double(), covariance).log_prob(y.T).sum()
    losses = exact, bases._evidence_surrogate(covariance, y)
    torch.testing.assert_close(*(torch.autograd.grad(loss, root, retain_graph=True)[0] for loss in losses))


def test_with_every_row_a_centre_the_shared_regression_is_a_gaussian_process(regression, normal):
    solver, basis, features, z, _ = regression
    model, new = linear.LinearRegression(), basis(3 * normal(20, 2))
    model.start(solver)
    slopes, variance = 1 / solver.ridge.precision[0].diagonal()[:3], 1 / solver.ridge.ratios[1]
    inner, cross = (one[:, :3] * slopes @ features[:, :3].T + variance * one[:, 3:] for one in (features, new))
    dual = torch.linalg.solve(inner + torch.eye(80), cross.T).T
    torch.testing.assert_close(new @ model.loc, dual @ z, rtol=0, atol=2e-3)
    exact = new[:, :3].square() @ slopes + variance - (dual * cross).sum(1)
    torch.testing.assert_close(model.leverage(basis)(new), exact, rtol=2e-3, atol=0)
    assert float(solver.ridge.noise.sqrt()) == pytest.approx(0.2, rel=0.3)


def test_the_linear_terms_alone_are_bayesian_ridge_regression(regression):
    solver, _, features, z, _ = regression
    peer = BayesianRidge().fit(features[:, 1:3], z[:, 0]).predict(features[:, 1:3])
    np.testing.assert_allclose((features @ solver.lines)[:, 0], peer, atol=0.02)


def test_held_back_errors_from_sums_are_those_of_refits(regression):
    solver, _, features, z, fold = regression
    errors = []
    for own in fold == torch.arange(FOLDS)[:, None]:
        loc = torch.linalg.solve(
            features[~own].T @ features[~own] + solver.ridge.precision[0], features[~own].T @ z[~own]
        )
        errors.append(z[own] - features[own] @ loc)
    assert float(solver.error(solver.fold_loc)) == pytest.approx(float(torch.cat(errors).square().mean()), rel=1e-5)


@pytest.mark.parametrize(("honest", "expected"), [(True, 1.0), (False, 0.0)])
def test_networks_get_no_weight_for_the_rows_that_they_have_memorised(regression, normal, honest, expected):
    solver, _, features, z, fold = regression
    held = fold == torch.arange(FOLDS)[:, None]
    means = z.T.where(honest | ~held, z.T + 2 * normal(FOLDS, 80))[:, None]
    model = linear.LinearRegression()
    model.start(solver)
    model.add_networks(solver, linear.network_statistics(features, z, torch.ones(80).double(), fold, means))
    assert model.weight.item() == pytest.approx(expected, abs=0.1)


@torch.no_grad()
def test_the_gates_bound_mean_and_divergence_match_monte_carlo(normal):
    gates, u = Gates(4, 3, 2.0), torch.cat([torch.ones(5, 1), normal(5, 2)], 1)
    gates.loc.copy_(normal(3, 3))
    gates.raw_precision.copy_(0.2 * normal(3, 3, 3) + torch.eye(3))
    tril = tril_from_raw(gates.raw_precision)
    sticks = torch.sigmoid(gates.loc @ u.T + normal(40_000, 3, 1, 3).matmul(tril.inverse())[:, :, 0] @ u.T).mT
    left = torch.cat([torch.ones(40_000, 5, 1), (1 - sticks).cumprod(2)], 2)
    weights = left * torch.cat([sticks, torch.ones(40_000, 5, 1)], 2)
    slack = weights.log().mean(0) - gates.expected_log(u, 4)[0]
    assert slack.min() > -0.01 and slack.max() < 0.15
    torch.testing.assert_close(gates.log_mean(u, 4).exp(), weights.mean(0), rtol=0, atol=0.015)
    own = MultivariateNormal(gates.loc, precision_matrix=tril @ tril.mT)
    prior = MultivariateNormal(gates.prior_loc, precision_matrix=gates.prior_precision.diag())
    torch.testing.assert_close(gates.kl(3), torch.distributions.kl_divergence(own, prior).sum())


def head_rows(normal, size, gap):
    """A head, and 120 rows of one mode whose residuals have two peaks `gap` apart."""
    head = experts.ExpertsHead(size, 4, 1.0)
    x = normal(120, 1, 1 + head.posterior.gates.loc.shape[1])
    x[..., 0], x[..., 1] = 0, 1
    return head, Rows(x, 0.3 * normal(120, 1, size) + gap * (normal(120, 1, 1) > 0), torch.ones(120).double())


@torch.no_grad()
def test_one_expert_s_bound_is_the_exact_evidence(normal):
    head, rows = head_rows(normal, 1, 0)
    bound, prior = grow(head.posterior, rows, 120, search=False), head.posterior.experts.prior
    u, df = rows.x[:, 0, 1:], float(prior.df)
    shape = (torch.eye(120) + u / prior.precision[0] @ u.T) * prior.distribution().scale_tril.square().sum() / df
    assert bound == pytest.approx(stats.multivariate_t(shape=shape, df=df).logpdf(rows.y[:, 0, 0]), abs=1e-3)


@pytest.mark.parametrize("gaps", [False, True])
def test_closed_form_steps_raise_the_bound_until_its_gradient_vanishes(normal, gaps):
    head, rows = head_rows(normal, 2, 1.5)
    rows.y[: 15 * gaps, :, 0] = math.nan
    posterior, bounds = head.posterior, []
    with torch.no_grad():
        grow(head.posterior, rows, 120, search=True)
        for _ in range(120):
            bounds.append(float(posterior.elbo(statistics := head.e_step()(rows))))
            posterior.update(statistics)
    assert posterior.size == 2 and np.diff(bounds).min() > -1e-8
    (bound := head.row_bound()(rows) - posterior.kl()).backward()
    assert bound.item() == pytest.approx(bounds[-1], abs=1e-4)
    assert max(parameter.grad.abs().max() for parameter in posterior.parameters()) < 0.02


def test_a_missing_target_is_integrated_out(normal):
    root, values = normal(4, 4), torch.tensor([[1.0, 0.4, 0.0, -0.3]]).double()
    form = -(root @ root.T + torch.eye(4))[None] / 2
    gaps, gain = fill_gaps(values, torch.tensor([[True, False]]), torch.zeros(1, 2), form)
    grid = values.repeat(4001, 1)
    grid[:, 2] = torch.linspace(-10, 10, 4001)
    density = (((grid @ form[0]) * grid).sum(1) - values[0] @ form[0] @ values[0]).exp() * 0.005
    assert gain.item() == pytest.approx(density.sum().log().item(), abs=1e-5)
    assert gaps.values[0, 0, 2].item() == pytest.approx((density @ grid[:, 2] / density.sum()).item(), abs=1e-5)


@pytest.mark.parametrize("classes", [2, 5, 60])
def test_the_chance_of_being_the_largest_score_matches_monte_carlo(normal, classes):
    mean = 1.5 * normal(classes)
    wins = (mean + normal(100_000, classes)).argmax(1).bincount(minlength=classes) / 100_000
    torch.testing.assert_close(equal_argmax_log_probs(mean).exp(), wins.double(), rtol=0, atol=0.005)


@pytest.mark.parametrize("exclusive", [True, False])
def test_the_probit_s_steps_reach_its_bound_s_maximum_near_the_true_coefficients(normal, exclusive):
    head, features, true = (
        ProbitHead(3, exclusive, 1.0),
        normal(1500, 3, 8),
        torch.tensor([0.2, 0.5, 1.0, 0.0, -0.4, 0.3, 0.7, 0.1]),
    )
    scores = features @ true.double() + normal(1500, 3)
    rows = Rows(features, (scores == scores.amax(1, keepdim=True) if exclusive else scores > 0).double(), None)
    with torch.no_grad():
        for _ in range(25):
            head.posterior.update(head.e_step()(rows))
    (head.row_bound()(rows) - head.posterior.kl()).backward()
    assert max(parameter.grad.abs().max() for parameter in head.posterior.parameters()) < 0.05
    assert head.posterior.loc.tolist() == pytest.approx(true.tolist(), abs=0.1)
