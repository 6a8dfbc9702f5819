import numpy as np
import pytest
import torch
from scipy import stats

import mvdp_torch as mv
from mvdp_torch.evaluation import conflict


def normal_mean(scale, generator):
    """One unit-variance observation of a mean whose prior is N(0, scale²)."""
    return (1 + scale.square()).sqrt() * torch.randn(scale.shape, generator=generator, dtype=scale.dtype)


@pytest.fixture(scope="module")
def check():
    return mv.PriorCheck(
        normal_mean, [[0.2, 4.0]], [1.0], num_simulations=8000, neighbors=2000, num_reference=4000, num_direct=4000
    )


@pytest.mark.parametrize("direct", [False, True])
def test_a_normal_mean_has_its_known_answers(check, direct):
    scales, observed = np.array([0.4, 1.5, 2.0, 3.5]), np.array([2.5, -4.0, 40.0])
    spread = np.hypot(1, scales)
    exact = 2 * stats.norm.sf(np.abs(observed) / spread[:, None])
    np.testing.assert_allclose(check.p_values(scales, observed, direct=direct), exact, atol=0.06)
    exact = np.maximum(0, 1 - 2 * stats.norm.sf(1.96 * spread / np.sqrt(2)) / 0.05)
    np.testing.assert_allclose(check.weak_informativity(scales, direct=direct), exact, atol=0.12)
    assert check.threshold == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize("block", [500, 2**18])
def test_p_values_agree_with_scipys_kernel_estimate(generator, monkeypatch, block):
    monkeypatch.setattr(conflict, "BLOCK", block)
    points = torch.randn(4, 60, 2, generator=generator, dtype=torch.float64).cumsum(-1) + 1e6
    for samples, found in zip(points[1:].numpy(), conflict.conflict_p_values(points[1:], points[0]), strict=True):
        estimate = stats.gaussian_kde(samples.T)
        own = (60 * estimate(samples.T) - stats.multivariate_normal(cov=estimate.covariance).pdf([0, 0])) / 59
        np.testing.assert_allclose(found, (own <= estimate(points[0].numpy().T)[:, None]).mean(1))


def test_a_constant_statistic_conflicts_only_with_other_values():
    samples = torch.ones(1, 20, 2, dtype=torch.float64)
    assert conflict.conflict_p_values(samples, samples.new_tensor([[1, 1], [1, 2]])).tolist() == [[1, 0]]


def test_mistakes_are_named(check):
    for message, call in {
        "outside the bounds": lambda: check.weak_informativity([5.0]),
        "grid_size": lambda: check.grid(1),
        "low below high": lambda: mv.PriorCheck(normal_mean, [[2, 1]], [1.0]),
        "gamma": lambda: mv.PriorCheck(normal_mean, [[1, 2]], [1.0], gamma=5),
        "NaN": lambda: mv.PriorCheck(lambda scale, _: scale * torch.nan, [[1, 2]], [1.0]),
        "one for each": lambda: mv.PriorCheck(lambda scale, _: scale[:3], [[1, 2]], [1.0]),
    }.items():
        with pytest.raises(mv.InputError, match=message):
            call()
