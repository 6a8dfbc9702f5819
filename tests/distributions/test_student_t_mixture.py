import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.testing import assert_close

from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.distributions.student_t import cdf_values
from mvdp_torch.errors import InputError


def parameters(rows=3, components=4, outputs=2, df=(3, 30), separation=1.0, unevenness=1.0, unit=1.0):
    rng = np.random.default_rng(0)
    roots = np.tril(rng.normal(size=(components, outputs, outputs)), -1)
    roots += np.eye(outputs) * rng.lognormal(size=(components, 1, 1))
    arrays = (
        unevenness * rng.normal(size=(rows, components)),
        np.exp(rng.uniform(*np.log(df), components)),
        unit * separation * rng.normal(size=(rows, components, outputs)),
        unit * roots,
        1.1 + rng.random((rows, components)),
    )
    return [torch.tensor(array) for array in arrays]


def scipy_tail(dist, x, side=1):
    scale = (dist.inflation[..., None] * dist.scale_tril.square().sum(-1)).sqrt()
    t = (x[..., None, :] - dist.loc) / scale
    return (dist.weights[..., None].numpy() * special.stdtr(dist.df[:, None].numpy(), side * t.numpy())).sum(-2)


def test_density_matches_scipy():
    logits, df, loc, roots, inflation = given = parameters(rows=1)
    dist, y = StudentTMixture(*given), np.random.default_rng(1).normal(size=(6, 2))
    density = sum(
        weight * stats.multivariate_t(loc[0, k], inflation[0, k] * roots[k] @ roots[k].T, float(df[k])).pdf(y)
        for k, weight in enumerate(special.softmax(logits[0].numpy()))
    )
    np.testing.assert_allclose(dist.log_prob(y).exp(), density)
    assert dist.log_prob([math.inf, 0.0]) == -math.inf


def test_moments_split_and_survive_an_offset():
    logits, df, loc, roots, inflation = given = parameters(rows=1, df=(10, 30))
    dist = StudentTMixture(*given)
    draws = dist.draw((50_000,), torch.Generator().manual_seed(0))[:, 0]
    assert_close(draws.T.cov(), dist.covariance_matrix[0], rtol=0.05, atol=0.1)
    assert_close(dist.covariance_matrix.diagonal(dim1=1, dim2=2), dist.variance)
    assert_close(dist.noise_variance + dist.model_variance, dist.variance)
    assert_close(dist.noise_variance, StudentTMixture(logits, df, 0 * loc, roots, 1.0).variance)
    assert_close(dist.likeliest_mean[0], loc[0, logits.argmax()])
    assert_close(StudentTMixture(logits, df, loc + 1e9, roots, inflation).variance, dist.variance, rtol=1e-6, atol=0)
    assert StudentTMixture(logits, 1.5, loc, roots, inflation).variance.isinf().all()


@pytest.mark.parametrize("df", [0.5, 99, 100, 1e3, 1e5, 4e5, 1e12])
def test_fast_cdf_matches_scipy_into_the_far_tail(df):
    t = torch.linspace(-36, 9, 500, dtype=torch.float64)
    np.testing.assert_allclose(cdf_values(t, torch.full_like(t, df)), special.stdtr(df, t.numpy()), rtol=1e-10)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"df": (0.5, 3)},
        {"df": (2e5, 6e5)},
        {"df": (2e5, 6e5), "separation": 1e4},
        {"separation": 1e3, "unit": 1e-9},
        {"separation": 30, "unit": 1e9},
        {"components": 1},
        {"components": 30, "df": (2, 1e4), "unevenness": 40, "separation": 20},
    ],
    ids=str,
)
def test_quantiles_and_cdf_match_scipy(settings):
    dist = StudentTMixture(*parameters(rows=20, **settings))
    p = torch.tensor([1e-40, 1e-9, 0.05, 0.3, 0.5, 0.95, 1 - 1e-12], dtype=torch.float64)[:, None, None]
    x = dist.icdf(p)
    p = p.expand_as(x)
    np.testing.assert_allclose(scipy_tail(dist, x), p, rtol=1e-8)
    np.testing.assert_allclose(scipy_tail(dist, x, side=-1), 1 - p, rtol=1e-8)
    np.testing.assert_allclose(dist.cdf(x), p, rtol=1e-8)


def test_quantiles_across_several_blocks_of_samples():
    dist = StudentTMixture(*parameters(rows=7, df=(2e5, 6e5)))
    p = torch.rand(2500, 7, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    np.testing.assert_allclose(scipy_tail(dist, dist.icdf(p)), p, rtol=1e-8)


def test_ends_of_the_unit_interval():
    dist = StudentTMixture(*parameters())
    ends = dist.icdf([0.0, 1.0])
    assert ends.tolist() == [[-math.inf, math.inf]] * 3
    assert dist.cdf(ends).tolist() == [[0, 1]] * 3
    for p in (-0.1, 1.1, math.nan):
        with pytest.raises(InputError, match="probability"):
            dist.icdf(p)


@pytest.mark.parametrize("method", ["cdf", "icdf"])
def test_gradients_match_finite_differences(method):
    inputs = [torch.tensor([0.2, 0.9], dtype=torch.float64), *parameters(rows=2, components=2)]
    assert torch.autograd.gradcheck(
        lambda value, *given: getattr(StudentTMixture(*given, validate_args=False), method)(value),
        [part.requires_grad_() for part in inputs],
    )


@pytest.mark.parametrize(
    "name", ["mean", "stddev", "noise_variance", "model_variance", "covariance_matrix", "log_prob", "cdf", "icdf"]
)
def test_a_component_without_weight_changes_nothing(name):
    def evaluate(*given):
        result = getattr(StudentTMixture(*given), name)
        return result([0.3, 0.8]) if callable(result) else result

    logits, df, loc, roots, inflation = given = parameters()
    logits[:, 0], df[0], loc[:, 0] = -math.inf, 2.0, 1e30
    expected = evaluate(logits[:, 1:], df[1:], loc[:, 1:], roots[1:], inflation[:, 1:])
    result = evaluate(*(part.requires_grad_() for part in given))
    assert_close(result, expected)
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(result.sum(), given, materialize_grads=True))


def test_one_output_reads_a_vector_as_a_column():
    dist = StudentTMixture(*parameters(outputs=1))
    y = np.array([0.25, 0.5, 0.75], dtype=np.float32)
    for method in (dist.log_prob, dist.cdf, dist.icdf):
        assert_close(method(y), method(torch.tensor(y).double()[:, None]))
        with pytest.raises(InputError, match="shape"):
            method(y[:2])
    assert dist.log_prob(y).shape == (3,)


def test_single_precision_and_empty_batches():
    given = parameters()
    single = StudentTMixture(*(part.float() for part in given))
    assert_close(single.icdf(0.9), StudentTMixture(*given).icdf(0.9).float())
    empty = StudentTMixture(*parameters(rows=0))
    assert empty.icdf(0.5).shape == empty.sample().shape == empty.variance.shape == (0, 2)
    assert empty.log_prob(empty.mean).shape == (0,)


def test_a_generator_repeats_draws_and_spares_the_global_state():
    dist, state = StudentTMixture(*parameters()), torch.get_rng_state()
    first, second = (dist.draw((2000,), torch.Generator().manual_seed(1)) for _ in range(2))
    assert torch.equal(first, second)
    assert torch.equal(state, torch.get_rng_state())
    assert stats.kstest(scipy_tail(dist, first)[..., 1].ravel(), "uniform").pvalue > 0.01
