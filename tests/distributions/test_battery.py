"""What every distribution must do, and their densities and moments against SciPy."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from mvdp_torch.distributions import InverseWishart, MatrixNormal, MultivariateStudentT, StudentTMixture
from mvdp_torch.errors import InputError

every_class = pytest.mark.parametrize("cls", [MatrixNormal, InverseWishart, MultivariateStudentT, StudentTMixture])


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def tril(*shape):
    return 0.5 * normal(*shape, shape[-1]).tril(-1) + (0.3 * normal(*shape)).exp().diag_embed()


def parameters(cls, batch=()):
    return {
        MatrixNormal: {"loc": normal(*batch, 3, 2), "row_scale_tril": tril(3), "column_scale_tril": tril(*batch, 2)},
        InverseWishart: {"df": 25 + normal(*batch), "scale_tril": tril(*batch[1:], 3)},
        MultivariateStudentT: {"df": 12 + normal(*batch), "loc": normal(3), "scale_tril": tril(*batch[1:], 3)},
        StudentTMixture: {
            "logits": normal(*batch, 4),
            "df": 12 + normal(4),
            "loc": normal(*batch, 4, 2),
            "scale_tril": tril(4, 2),
            "inflation": 1 + normal(*batch, 4).exp(),
        },
    }[cls]


@every_class
@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
def test_shapes_and_expand(cls, batch):
    given = parameters(cls, batch)
    original = cls(**given)
    assert set(original.arg_constraints) == set(given)
    expanded = original.expand((5, *batch))
    for dist, shape in ((original, batch), (expanded, (5, *batch))):
        draws = dist.sample((4,))
        assert dist.batch_shape == shape
        assert dist.mean.shape == dist.variance.shape == draws.shape[1:] == shape + dist.event_shape
        assert dist.support.check(draws).all()
        assert dist.log_prob(draws).shape == (4, *shape)
    assert_close(expanded.log_prob(draws), original.log_prob(draws))


@every_class
def test_samples_have_the_stated_moments(cls):
    dist = cls(**parameters(cls, (2,)))
    draws = dist.sample((30_000,))
    assert ((draws.mean(0) - dist.mean).abs() < 0.03 * dist.stddev).all()
    assert_close(draws.var(0), dist.variance, rtol=0.08, atol=0)


@every_class
def test_gradients_of_density_and_reparameterised_draws(cls):
    given = {name: value.requires_grad_() for name, value in parameters(cls, (2,)).items()}
    dist = cls(**given)
    value = dist.sample()
    assert torch.autograd.gradcheck(
        lambda *args: cls(*args, validate_args=False).log_prob(value), tuple(given.values()), fast_mode=True
    )
    if dist.has_rsample:
        assert all(grad.abs().sum() > 0 for grad in torch.autograd.grad(dist.rsample().sum(), list(given.values())))


@every_class
def test_bad_input_is_named(cls):
    given = parameters(cls, (2,))
    for name, value in given.items():
        with pytest.raises(InputError, match=name):
            cls(**given | {name: value * math.nan}, validate_args=True)
    dist = cls(**given)
    with pytest.raises(InputError, match="NaN"):
        dist.log_prob(dist.mean * math.nan)
    with pytest.raises(InputError, match="shape"):
        dist.log_prob(dist.mean[..., :1])
    with pytest.raises(InputError, match="broadcast"):
        dist.expand((3,))


def test_matrix_normal_matches_scipy():
    loc, rows, columns = parameters(MatrixNormal).values()
    dist = MatrixNormal(loc, rows, columns)
    reference = stats.matrix_normal(loc.numpy(), (rows @ rows.T).numpy(), (columns @ columns.T).numpy())
    draws = dist.sample((20_000,))
    np.testing.assert_allclose(dist.log_prob(draws[:5]), reference.logpdf(draws[:5].numpy()))
    assert_close(draws.flatten(1).T.cov(), torch.kron(rows @ rows.T, columns @ columns.T), atol=0.15, rtol=0.05)


def test_inverse_wishart_matches_scipy():
    root = tril(3)
    dist, reference = InverseWishart(7.3, root), stats.invwishart(7.3, (root @ root.T).numpy())
    draws = dist.sample((5,))
    np.testing.assert_allclose(dist.log_prob(draws), reference.logpdf(draws.permute(1, 2, 0).numpy()))
    for ours, theirs in ((dist.mean, reference.mean), (dist.variance, reference.var), (dist.mode, reference.mode)):
        np.testing.assert_allclose(ours, theirs())
    assert InverseWishart(3.5, root).mean.isinf().all()
    with pytest.raises(InputError, match="positive definite"):
        dist.log_prob(-draws)


@pytest.mark.parametrize("df", [0.7, 4.2, 3e6])
def test_multivariate_t_matches_scipy(df):
    loc, roots, values = normal(3), tril(2, 1, 3), normal(5, 2, 4, 3)
    log_prob = MultivariateStudentT(df, loc, roots).log_prob(values)
    for index, root in enumerate(roots[:, 0]):
        reference = stats.multivariate_t(loc.numpy(), (root @ root.T).numpy(), df)
        np.testing.assert_allclose(log_prob[:, index], reference.logpdf(values[:, index].numpy()), atol=1e-7)
