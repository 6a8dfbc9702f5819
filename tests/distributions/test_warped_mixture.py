import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.distributions.warp import Warp
from mvdp_torch.distributions.warped_mixture import WarpedMixture
from mvdp_torch.errors import FitWarning, InputError

WARPS = {
    "real": Warp(),
    "positive": Warp("positive", 0.0, softness=0.7),
    "nonnegative": Warp("nonnegative", -0.5, softness=0.7),
    "count": Warp("count", -1.0, softness=2.0),
    "open unit": Warp("unit", 0.0, 1.0, 0.3),
    "closed unit": Warp("unit", -0.1, 1.2, 0.3),
}
every_warp = pytest.mark.parametrize("warp", WARPS.values(), ids=WARPS)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def single(warp, loc, scale, df):
    return WarpedMixture(StudentTMixture(tensor([0.0]), df, tensor([[loc]]), tensor([[scale]]), 1.0), [warp])


def pair(warp, inflation=(1.0, 1.5)):
    parts = tensor([0.3, 0.0]), tensor([5.0, 30.0]), tensor([[0.2], [1.1]]), tensor([[[0.4]], [[0.8]]])
    return WarpedMixture(StudentTMixture(*parts, tensor(inflation)), [warp])


def batch(warps, rows=3, components=4, dtype=torch.float64):
    generator, size = torch.Generator().manual_seed(0), len(warps)

    def uniform(*shape):
        return torch.rand(rows, components, *shape, generator=generator, dtype=dtype)

    tril = 0.4 * uniform(size, size).tril() + 0.2 * torch.eye(size)
    latent = StudentTMixture(uniform(), 6 + 9 * uniform()[0], 2 * uniform(size), tril, 1 + uniform())
    return WarpedMixture(latent, warps)


def fine_moments(warp, loc, scale, df):
    u = np.linspace(-25, 25, 200_001)
    weights = stats.t.pdf(np.sinh(u), df) * np.cosh(u) * (u[1] - u[0])
    y = warp.observe(warp.bend(torch.from_numpy(loc + scale * np.sinh(u)))).numpy()
    return weights @ y, weights @ (y - weights @ y) ** 2


@every_warp
@pytest.mark.parametrize(
    ("loc", "scale", "df"), [(0.3, 0.5, 2.3), (-0.5, 1.0, 5.0), (0.6, 0.1, 1e4), (40.3, 0.3, 8.0), (5.0, 9.0, 4.0)]
)
def test_moments_match_a_fine_quadrature(warp, loc, scale, df):
    mean, variance = fine_moments(warp, loc, scale, df)
    mixture = single(warp, loc, scale, df)
    assert mixture.mean.item() == pytest.approx(mean, abs=0.005 * scale)
    assert mixture.variance.item() == pytest.approx(variance, rel=0.02, abs=3e-4 * scale**2)


@pytest.mark.parametrize("warp", [warp for name, warp in WARPS.items() if name != "count"])
def test_density_integrates_to_the_cdf_and_masses_are_its_jumps(warp):
    mixture, y = pair(warp), np.linspace(0.05, 0.9, 201)
    area = integrate.simpson(mixture.log_prob(y).exp().numpy(), x=y)
    assert area == pytest.approx((mixture.cdf(0.9) - mixture.cdf(0.05)).item(), rel=1e-6)
    for bound in (0.0, 1.0):
        jump = (mixture.cdf(bound) - mixture.cdf(bound - 1e-13)).item()
        if warp.has_mass and bound in warp.bounds:
            assert mixture.log_prob(bound).exp().item() == pytest.approx(jump)


def test_counts_match_their_enumeration():
    mixture, k = pair(WARPS["count"]), torch.arange(3000.0, dtype=torch.float64)
    mass = mixture.log_prob(k).exp()
    assert mass.sum().item() == pytest.approx(1.0, abs=1e-10)
    assert mixture.mean.item() == pytest.approx((mass @ k).item(), rel=1e-3)
    assert mixture.variance.item() == pytest.approx((mass @ k**2 - (mass @ k) ** 2).item(), rel=2e-3)
    cdf = mixture.cdf(k[:8])
    torch.testing.assert_close(cdf[:, 0], mass.cumsum(0)[:8])
    torch.testing.assert_close(mixture.cdf(k[:8] + 0.7), cdf)
    assert mixture.icdf(cdf)[:, 0].tolist() == k[:8].tolist()
    assert mixture.icdf(cdf + 1e-12)[:, 0].tolist() == k[1:9].tolist()


@every_warp
def test_quantiles_invert_the_cdf_and_end_at_the_bounds(warp):
    mixture, p = pair(warp), tensor([0.01, 0.3, 0.6, 0.99])
    quantile = mixture.icdf(p)
    assert (mixture.cdf(quantile)[:, 0] >= p - 1e-8).all()
    assert (mixture.cdf(quantile - 1e-5)[:, 0] < p).all()
    assert mixture.icdf([0.0, 1.0])[:, 0].tolist() == list(warp.bounds)
    assert mixture.cdf([-math.inf, math.inf])[:, 0].tolist() == [0.0, 1.0]


def test_masses_keep_their_digits_in_far_tails():
    count, df = WARPS["count"], 1e12
    assert single(count, 100.0, 1.0, df).log_prob(200).item() == pytest.approx(stats.norm.logsf(99.5), abs=1e-3)
    edge = count.unbend(tensor(0.5)).item()
    assert single(count, 100.0, 1.0, df).log_prob(0).item() == pytest.approx(stats.norm.logcdf(edge - 100), abs=1e-3)
    for k in (1e3, 1e6, 1e12):
        assert single(count, 3.0, 1.0, 4.0).log_prob(k).item() == pytest.approx(stats.t.logpdf(k - 3, 4), abs=1e-3)


def test_real_outputs_are_the_latent_mixture():
    mixture = batch([Warp(), Warp()])
    latent = StudentTMixture(mixture.logits, mixture.df, mixture.loc, mixture.scale_tril, mixture.inflation)
    for name in ("mean", "variance", "noise_variance", "model_variance", "covariance_matrix", "likeliest_mean"):
        torch.testing.assert_close(getattr(mixture, name), getattr(latent, name))
    value = tensor([[0.3, 0.6], [0.1, 0.9], [0.5, 0.2]])
    for name in ("log_prob", "component_log_probs", "cdf", "icdf"):
        torch.testing.assert_close(getattr(mixture, name)(value), getattr(latent, name)(value))


def test_an_output_with_a_mass_is_independent_given_the_component():
    mixture = batch([Warp(), WARPS["count"], WARPS["positive"]], rows=1, components=1)
    loc, df, warp = mixture.loc[0, 0], mixture.df.item(), WARPS["positive"]
    shape = (mixture.inflation * (mixture.scale_tril @ mixture.scale_tril.mT))[0, 0]
    joint = stats.multivariate_t(loc[::2], shape[::2, ::2], df).logpdf([0.4, warp.unbend(tensor(0.8))])
    count = single(WARPS["count"], loc[1].item(), shape[1, 1].sqrt().item(), df).log_prob(2)
    expected = joint + warp.log_derivative(tensor(0.8)) + count
    assert mixture.log_prob([0.4, 2.0, 0.8]).item() == pytest.approx(expected.item())


def test_draws_have_the_moments_and_the_cdf():
    mixture, state = batch(list(WARPS.values()), rows=2), torch.get_rng_state()
    draws = mixture.draw((60_000,), torch.Generator().manual_seed(0))
    assert torch.equal(state, torch.get_rng_state())
    assert mixture.support.check(draws).all()
    torch.testing.assert_close(draws.mean(0), mixture.mean, atol=0.02, rtol=0)
    torch.testing.assert_close((draws <= 0.5).double().mean(0), mixture.cdf(0.5), atol=0.01, rtol=0)
    torch.testing.assert_close(draws[:, 0].T.cov(), mixture.covariance_matrix[0], atol=0.025, rtol=0.03)
    torch.testing.assert_close(mixture.covariance_matrix.diagonal(dim1=-2, dim2=-1), mixture.variance)
    torch.testing.assert_close(mixture.noise_variance + mixture.model_variance, mixture.stddev**2)


@pytest.mark.parametrize("loc", [-500.0, 500.0])
def test_draws_stay_off_open_ends(loc):
    mixture = single(WARPS["open unit"], loc, 1.0, 5.0)
    assert mixture.log_prob(mixture.draw((20,), torch.Generator().manual_seed(0))).isfinite().all()


def test_noise_and_likeliest_mean_are_those_of_the_components():
    warp = WARPS["positive"]
    mixture, parts = pair(warp), [single(warp, 0.2, 0.4, 5.0), single(warp, 1.1, 0.8, 30.0)]
    torch.testing.assert_close(mixture.noise_variance, mixture.weights @ torch.stack([part.variance for part in parts]))
    torch.testing.assert_close(mixture.likeliest_mean, parts[0].mean)


@pytest.mark.parametrize(
    ("name", "near", "far"), [("positive", 0.0, -5.0), ("count", -1.0, -9.0), ("closed unit", 1.1, 4)]
)
def test_values_outside_the_support(name, near, far):
    assert pair(WARPS[name]).log_prob([near, far, math.inf]).tolist() == [-math.inf] * 3
    guessed = pair(WARPS[name]._replace(strict=False))
    with pytest.warns(FitWarning, match="set `support`"):
        inside, close, distant = guessed.log_prob([1.0, near, far]).tolist()
    assert -40 < distant < close < inside - 10
    assert guessed.log_prob(math.inf).item() == -math.inf


@every_warp
def test_gradients(warp):
    y = tensor([0.0, 1.0] if warp.has_mass else [0.2, 0.7])

    def results(logits, df, loc, scale, inflation):
        mixture = WarpedMixture(StudentTMixture(logits, df, loc, scale, inflation), [warp])
        return torch.cat([mixture.mean, mixture.variance, mixture.log_prob(y)])

    source = pair(warp, (1.2, 1.5))
    parts = source.logits, source.df, source.loc, source.scale_tril, source.inflation
    assert torch.autograd.gradcheck(results, [part.requires_grad_() for part in parts], fast_mode=True)


def test_blocks_and_expansion_change_nothing():
    small = batch([WARPS["count"], WARPS["positive"]], dtype=torch.float32)
    large = small.expand((400, 3))
    assert isinstance(large, WarpedMixture)
    assert large.sample((2,)).shape == (2, 400, 3, 2)
    assert large.log_prob([1.0, 1.0]).dtype == large.mean.dtype == torch.float32
    torch.testing.assert_close(large.variance, small.variance.expand(400, 3, 2))


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="one for each"):
        WarpedMixture(pair(Warp()), [Warp(), Warp()])
    with pytest.raises(InputError, match="df above 2"):
        single(Warp(), 0.0, 1.0, 2.0)
    with pytest.raises(InputError, match="NaN"):
        pair(WARPS["count"]).log_prob(math.nan)


def test_coupled_counts_have_masses_that_sum_to_1_and_match_their_samples(generator):
    tril = torch.tensor([[[1.5, 0.0], [1.2, 0.8]]], dtype=torch.float64)
    latent = StudentTMixture(torch.zeros(1).double(), 30.0, torch.tensor([[3.0, 4.0]]).double(), tril, 1.0)
    counts = WarpedMixture(latent, [WARPS["count"]] * 2, coupled=True)
    masses = counts.log_prob(torch.cartesian_prod(*[torch.arange(40.0).double()] * 2)).exp()
    draws = counts.draw((100_000,), generator).clamp_max(39).long()
    assert masses.sum().item() == pytest.approx(1, abs=1e-6)
    assert (masses - (draws[:, 0] * 40 + draws[:, 1]).bincount(minlength=1600) / 100_000).abs().max() < 0.004
    # The correlation is the latent one, which rounding lowers a little.
    torch.testing.assert_close(counts.covariance_matrix, draws.T.double().cov(), rtol=0.08, atol=0)
