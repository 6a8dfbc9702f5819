import numpy as np
import pytest
import torch
from scipy import special, stats

from mvdp_torch.posteriors.probit import argmax_expectations, argmax_log_probs, sign_expectations


def test_links_match_monte_carlo():
    mean, std = torch.tensor([[0.5, -0.7, 1.2, 0.0], [1.0, 1.5, 1.2, 2.0]], dtype=torch.float64)
    noise = np.random.default_rng(0).standard_normal((400_000, 4))
    z, labels = mean.numpy() + noise, torch.eye(4).double()[1]
    for link, kept in (
        (argmax_expectations, z.argmax(1) == 1),
        (sign_expectations, ((z > 0) == labels.numpy()).all(1)),
    ):
        log_prob, expected = link(mean, labels)
        assert float(log_prob.exp()) == pytest.approx(kept.mean(), abs=4 * stats.sem(kept))
        assert (np.abs(expected.numpy() - z[kept].mean(0)) < 4 * stats.sem(z[kept])).all()
    wins = np.bincount((mean.numpy() + std.numpy() * noise).argmax(1)) / len(noise)
    np.testing.assert_allclose(argmax_log_probs(mean, std).exp(), wins, atol=0.003)


@pytest.mark.parametrize("lead", [-60.0, -8.0, 0.0, 9.0])
def test_quadrature_and_the_two_class_form_agree_far_in_the_tails(lead):
    mean, chosen = torch.tensor([[lead, 0, -500], [1, 0, 0]]).double()
    log_prob, expected = argmax_expectations(mean, chosen)
    torch.testing.assert_close(argmax_expectations(mean[:2], chosen[:2]), (log_prob, expected[:2]), atol=1e-4, rtol=0)
    assert float(log_prob) == pytest.approx(special.log_ndtr(lead / 2**0.5), abs=1e-4)
