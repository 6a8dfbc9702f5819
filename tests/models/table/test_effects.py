"""The effects' algebra against a dense Gaussian process, and the working targets against derivatives."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from mvdp_torch.models.table.cycles import find_periods
from mvdp_torch.models.table.effects import Effects, Place, term
from mvdp_torch.models.table.effects.evidence import varying_slopes
from mvdp_torch.models.table.effects.kernel import LongCycle
from mvdp_torch.models.table.likelihood import Observed
from mvdp_torch.posteriors import imputation

ROWS, OLD = 70, 50


def placed(keys, time):
    features = torch.stack([torch.arange(len(time)).double().sin(), 1 + keys[:, 0].nan_to_num(0.0)], 1)
    return Place(keys.double(), time.double(), torch.zeros(len(time)).double(), features)


def started(groups, slopes):
    """With `slopes`, the first column's groups have two, of which one is on a feature that is constant within them."""
    effects = Effects(groups, 1, pooled=False)
    effects[0].start(LongCycle())
    if slopes:
        effects[0].terms[1].choose_slopes(torch.arange(2), torch.arange(2), 1)
    return effects


def dense_prior(effects, place):
    return sum(
        (term.kernel(rows.time[:, None], rows.time) + (rows.features * term.slope_variances) @ rows.features.T)
        * (rows.key[:, None] == rows.key).fill_diagonal_(True)
        for term, rows in effects[0].queries(place)
    )


@pytest.fixture(params=[(1, False), (2, False), (2, True)], ids=["one column", "two crossed", "with slopes"])
def case(request, generator):
    """Effects, rows, and the rows' covariance. The last rows have later times and new groups, and one has no group."""
    later = torch.arange(ROWS) >= OLD
    keys = (torch.randint(5, (ROWS, request.param[0]), generator=generator) + 2 * later[:, None]).double()
    keys[3, 0] = torch.nan
    place = placed(keys, torch.randint(6, (ROWS,), generator=generator) / 5 + 0.4 * later)
    effects = started(*request.param)
    values, weight = torch.randn(ROWS, 1, generator=generator), 0.5 + torch.rand(ROWS, 1, generator=generator)
    with torch.no_grad():
        yield effects, place, dense_prior(effects, place), values.double(), weight.double()


def test_the_means_and_the_generalised_sums_are_a_dense_process_s(case):
    effects, place, covariance, values, weight = case
    total = covariance[:OLD, :OLD] + (effects.noise / weight[:OLD, 0]).diag()
    effects.absorb(place.take(slice(OLD)), values[:OLD], weight[:OLD])
    expected = covariance[:, :OLD] @ torch.linalg.solve(total, values[:OLD])
    grouped = ~place.keys.isnan().any(1)
    torch.testing.assert_close(effects(place).mean[grouped], expected[grouped], rtol=0, atol=5e-3)
    effects[0].clear()
    columns = torch.cat([values, weight], 1)[:OLD]
    gram = effects[0].smoother(place.take(slice(OLD)), weight[:OLD, 0]).gram(columns)
    torch.testing.assert_close(
        gram, effects.noise * columns.T @ torch.linalg.solve(total, columns), rtol=1e-3, atol=1e-3
    )


def test_rows_in_two_batches_give_about_what_they_give_in_one(case):
    effects, place, covariance, values, weight = case
    for rows in slice(OLD), slice(OLD, None):
        effects.absorb(place.take(rows), values[rows], weight[rows])
    expected = covariance @ torch.linalg.solve(covariance + (effects.noise / weight[:, 0]).diag(), values)
    assert (effects(place).mean - expected).square().mean().sqrt() < 0.3 * expected.std()


@pytest.mark.parametrize("slopes", [False, True])
def test_one_term_s_variances_draws_left_out_means_and_kl_are_exact(generator, slopes):
    time, key = torch.arange(24).double() % 8 / 7, (torch.arange(24) // 8).double()
    values, weight = torch.randn(24, 1, generator=generator).double(), torch.linspace(0.5, 2, 24).double()[:, None]
    effects, place = started(1, slopes), placed(key[:, None], time)
    effects[0].terms[0].assign(logs=torch.zeros(0))
    prior = dense_prior(effects, place)
    precision = torch.linalg.inv(prior + (effects.noise / weight[:, 0]).diag())
    with torch.no_grad():
        effects.absorb(place, values, weight)
        found, posterior = effects(place), prior - prior @ precision @ prior
        draws = effects.draws(place, 20_000, generator)[0][..., 0]
    torch.testing.assert_close(found.variance[:, 0], posterior.diagonal())
    torch.testing.assert_close(draws.T.cov(), posterior, rtol=0, atol=0.003)
    torch.testing.assert_close(effects.between_rows(place)[0].detach() * effects.noise, posterior)
    sequential = found.sequential(posterior[None] / effects.noise, values, weight)
    gain = torch.linalg.solve(posterior[:5, :5] + (effects.noise / weight[:5, 0]).diag(), posterior[:5, 5])
    torch.testing.assert_close((sequential.mean - found.mean)[5], gain @ values[:5])
    torch.testing.assert_close(sequential.variance[5, 0], posterior[5, 5] - gain @ posterior[:5, 5])
    left_out = values - precision @ values / precision.diagonal()[:, None]
    torch.testing.assert_close(found.left_out(values, weight).mean, left_out)
    # The ELBO of an exact posterior is the evidence.
    variances = effects.noise / weight[:, 0]
    fit = (
        stats.norm.logpdf(values[:, 0], found.mean[:, 0], variances.sqrt()).sum()
        - (posterior.diagonal() / variances).sum() / 2
    )
    evidence = stats.multivariate_normal(cov=prior + variances.diag()).logpdf(values[:, 0])
    assert (fit - effects.kl()).item() == pytest.approx(evidence, abs=1e-4)


@torch.no_grad()
def test_a_group_s_cells_are_bounded_and_keep_all_its_weight():
    effects, ones = started(1, slopes=True), torch.ones(150, 1).double()
    for start in range(4):
        effects.absorb(placed(ones, start + torch.arange(150) / 150), ones, ones)
    assert [one.counts.shape for one in effects[0].terms] == [(1, term.SHARED_CELLS), (2, term.MAX_CELLS)]
    assert [float(one.counts.sum()) for one in effects[0].terms] == [600, 600]


def test_a_censored_target_s_working_value_is_a_newton_step_and_its_count_gives_the_likeliest_noise(generator):
    z, mean = torch.randn(400, 1, generator=generator).double(), torch.zeros(400, 1).double().requires_grad_()
    observed = Observed(z.clamp(-0.8, 0.3), (z > 0.3).double() - (z < -0.8).double())

    def log_likelihood(scale):
        errors = (observed.values - mean) / scale
        return (
            torch.special.log_ndtr(-errors * observed.sides)
            .where(observed.sides != 0, -errors.square() / 2 - np.log(scale))
            .sum()
        )

    scale = optimize.minimize_scalar(lambda one: -log_likelihood(one).item(), bounds=(0.5, 2)).x
    (slope,) = torch.autograd.grad(log_likelihood(scale), mean, create_graph=True)
    (bend,) = torch.autograd.grad(-slope.sum(), mean)
    values, precision, count = observed.working(mean.detach(), z.new_tensor([scale**2]), None)
    torch.testing.assert_close((values, precision), (slope.detach() / bend, bend * scale**2))
    assert float((precision * values.square()).sum() / count.sum()) == pytest.approx(scale**2, rel=1e-3)


@pytest.mark.parametrize("side", [1, -1])
def test_an_expert_integrates_a_censored_target_beyond_its_bound(side):
    form = -torch.tensor([[[1.0, -0.3, 0.2], [-0.3, 2.0, 0.8], [0.2, 0.8, 1.5]]]).double() / 2
    values, marks = torch.tensor([[1.0, 0.4, -0.3]]).double(), torch.tensor([[side, 0]]).double()
    gaps, gain = imputation.fill_gaps(values, marks > 1, marks, form)
    grid = values.repeat(8000, 1)
    grid[:, 1] += side * (torch.arange(8000) + 0.5) / 1000
    density = (((grid @ form[0]) * grid).sum(1) - values[0] @ form[0] @ values[0]).exp() / 1000
    mean = density @ grid[:, 1] / density.sum()
    expected = [density.sum().log(), mean, density @ (grid[:, 1] - mean).square() / density.sum()]
    assert [gain.item(), gaps.values[0, 0, 1], gaps.covariance[0, 0, 0, 0]] == pytest.approx(
        list(map(float, expected)), abs=1e-5
    )


@pytest.mark.parametrize("periods", [[], [12], [7, 30.5]], ids=str)
def test_cycles_are_found_on_a_wandering_level_and_none_is_made_up(periods):
    rng, time = np.random.default_rng(0), np.arange(400.0)
    z = 0.15 * rng.normal(size=400).cumsum() + 0.3 * rng.normal(size=400)
    z = stats.zscore(z + sum(np.sin(2 * np.pi * time / period) for period in periods))
    found = find_periods(torch.tensor(time), torch.tensor(time)[:, None], torch.tensor(z)[:, None])
    assert sorted(found.tolist()) == pytest.approx(periods, rel=0.01)


@pytest.mark.parametrize("rows", [2, 5, 40])
def test_slopes_are_seldom_found_where_groups_are_alike(generator, rows):
    group, blocks, weight = (
        torch.arange(100 * rows) % 100,
        torch.arange(300),
        0.5 + torch.rand(100 * rows, generator=generator),
    )
    features, errors = (torch.randn(len(group), size, generator=generator).double() for size in (300, 1))
    errors = errors / weight[:, None].sqrt() + group[:, None]
    assert len(varying_slopes(group, features, blocks, errors, weight.double())) <= 6
    tilted = errors + features[:, 7:8] * torch.randn(100, 1, generator=generator)[group]
    assert rows == 2 or varying_slopes(group, features, blocks, tilted, weight.double())[0] == 7
