import numpy as np
import pytest
import torch
from scipy import stats

from mvdp_torch import FitWarning, NumericalError
from mvdp_torch.core.linalg import cholesky
from mvdp_torch.models.gaussian.products import Layout, Products, SparseProducts, WideProducts
from mvdp_torch.posteriors.mniw import MNIW
from mvdp_torch.posteriors.mniw_factor import MNIWFactor
from mvdp_torch.posteriors.weights import FiniteDirichlet, StickBreaking


def random_conjugate(generator, df):
    root = torch.randn(5, 12, generator=generator, dtype=torch.float64)
    return MNIW(torch.linalg.cholesky(root @ root.T), torch.tensor(df, dtype=torch.float64), 3)


def scipy_parts(value):
    scale, precision = value.scale_tril @ value.scale_tril.T, value.precision_tril @ value.precision_tril.T
    return stats.invwishart(float(value.df), scale.numpy()), value.loc.numpy(), np.linalg.inv(precision.numpy())


def test_kl_and_expected_log_density_match_monte_carlo(generator):
    q, prior = random_conjugate(generator, 9.0), random_conjugate(generator, 6.0)
    (q_noise, q_loc, q_rows), (p_noise, p_loc, p_rows) = scipy_parts(q), scipy_parts(prior)
    rng, z = np.random.default_rng(0), np.array([1.0, 0.3, -0.8, 0.5, 1.1])
    ratios, densities = [], []
    for noise in q_noise.rvs(1500, random_state=rng):
        given = stats.matrix_normal(q_loc, q_rows, noise)
        b = given.rvs(random_state=rng)
        ratio = given.logpdf(b) - stats.matrix_normal.logpdf(b, p_loc, p_rows, noise)
        ratios.append(ratio + q_noise.logpdf(noise) - p_noise.logpdf(noise))
        densities.append(stats.multivariate_normal.logpdf(z[3:], z[:3] @ b, noise))
    form, constant = q.expected_log_density()
    assert float(q.kl(prior)) == pytest.approx(np.mean(ratios), abs=4 * stats.sem(ratios))
    assert float(constant) + z @ form.numpy() @ z == pytest.approx(np.mean(densities), abs=4 * stats.sem(densities))


def test_a_step_out_of_the_cone_is_shortened_for_that_component_alone():
    block = MNIWFactor(2, 1, 1, 1)
    block.update(torch.tensor([[5.0, 0], [0, 5]], dtype=torch.float64).expand(2, 1, 2, 2))
    before = block.distribution(2).gram.detach()
    moments = torch.tensor([[[[9.0, 0], [0, 9]]], [[[5, 0], [0, -50]]]], dtype=torch.float64)
    block.update(moments, 0.5)
    after, target = block.distribution(2).gram, block.natural_optimum(moments)[0]
    torch.testing.assert_close(after[0], torch.lerp(before, target, 0.5)[0])
    torch.testing.assert_close(after[1], torch.lerp(before, target, 1 / 16)[1])


def test_jitter_is_warned_about_and_spares_good_matrices():
    matrices = torch.tensor([[[2.0, 1], [1, 2]], [[1e8, 1e8], [1e8, 1e8]]], dtype=torch.float64)
    with pytest.warns(FitWarning, match="jitter"):
        factors = cholesky(matrices)
    assert torch.equal(factors[0], torch.linalg.cholesky(matrices[0]))
    torch.testing.assert_close(factors[1] @ factors[1].T, matrices[1])
    with pytest.raises(NumericalError):
        cholesky(matrices * torch.nan)


@pytest.mark.parametrize("kind", [Products, SparseProducts, WideProducts])
@pytest.mark.parametrize(("width", "density"), [(4, 1.0), (16, 1.0), (16, 0.05)])
def test_products_equal_the_plain_quadratic_forms(kind, width, density, generator):
    layout = Layout(width)
    z = torch.randn(60, width, generator=generator, dtype=torch.float64)
    coefficients = torch.randn(7, layout.size, generator=generator, dtype=torch.float64)
    share = torch.rand(7, 60, generator=generator, dtype=torch.float64)
    share *= share < density
    plain = (z[:, :, None] * z[:, None, :])[:, layout.left, layout.right]
    torch.testing.assert_close(kind(layout, z).evaluate(coefficients), coefficients @ plain.T)
    torch.testing.assert_close(kind(layout, z).sum(share), share @ plain)


@pytest.mark.parametrize("kind", [Products, SparseProducts, WideProducts])
@pytest.mark.parametrize("sharpness", [0.1, 30.0, 1e18])
@torch.no_grad()
def test_an_e_step_equals_the_plain_softmax(kind, sharpness, generator, monkeypatch):
    monkeypatch.setattr("mvdp_torch.models.gaussian.products.BLOCK_ROWS", 25)
    layout = Layout(16)
    z = torch.randn(60, 16, generator=generator, dtype=torch.float64)
    weight = torch.rand(60, generator=generator, dtype=torch.float64)
    coefficients = sharpness * torch.randn(30, layout.size, generator=generator, dtype=torch.float64)
    plain = (z[:, :, None] * z[:, None, :])[:, layout.left, layout.right]
    logits = coefficients @ plain.T
    found = kind(layout, z, weight).expectation(coefficients)
    torch.testing.assert_close(found["moments"], (logits.softmax(0) * weight) @ plain)
    torch.testing.assert_close(found["log_likelihood"], logits.logsumexp(0) @ weight)
    coefficients[3, 5] = torch.nan
    assert kind(layout, z, weight).expectation(coefficients)["log_likelihood"].isnan()


def test_weights_match_monte_carlo():
    counts, rng = torch.tensor([6.0, 3.0, 1.5], dtype=torch.float64), np.random.default_rng(0)
    sticks = rng.beta([7, 4, 2.5], [6.5, 3.5, 2], (100_000, 3))
    draws = {
        StickBreaking: sticks * np.cumprod(1 - sticks, 1) / (1 - sticks),
        FiniteDirichlet: rng.dirichlet([6.4, 3.4, 1.9, 0.4, 0.4], 100_000)[:, :3],
    }
    for kind, sample in draws.items():
        weights = kind(5, 2.0).requires_grad_(False)
        weights.update(counts)
        expected_log = weights.expected_log(weights.value(3))
        np.testing.assert_allclose(expected_log, np.log(sample).mean(0), atol=0.01)
        np.testing.assert_allclose(weights.log_mean(3).exp(), [*sample.mean(0), 1 - sample.sum(1).mean()], atol=0.003)
        torch.testing.assert_close(counts @ expected_log - weights.kl(3), weights.log_evidence(counts))
