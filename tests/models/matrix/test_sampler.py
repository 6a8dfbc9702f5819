import numpy as np
import pytest
import torch
from scipy import signal, stats

import mvdp_torch as mv
from mvdp_torch.models.matrix.sampler import MatrixDPSampler
from mvdp_torch.samplers import effective_sample_size, r_hat
from mvdp_torch.samplers.base import Random
from mvdp_torch.samplers.urn import Concentration


def test_diagnostics_on_autoregressive_chains():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((4, 5000)))
    assert effective_sample_size(chains) == pytest.approx(20_000 * 0.2 / 1.8, rel=0.15)
    assert r_hat(chains) < 1.01
    assert r_hat(chains + np.array([[0], [0], [0], [3]])) > 1.1
    assert r_hat(chains[0] + np.linspace(0, 8, 5000)) > 1.1
    assert (r_hat(np.ones((2, 10))), effective_sample_size(np.ones((2, 10)))) == (1, 20)
    with pytest.raises(mv.InputError, match="at least 4"):
        r_hat([[1, 2]])


def test_inverse_wishart_draws_match_scipy():
    scale = torch.tensor([[2.0, 0.9, 0], [0.9, 1, 0.3], [0, 0.3, 3]], dtype=torch.float64)
    tril = Random([0]).inverse_wishart_tril(torch.linalg.cholesky(scale).expand(4000, 3, 3), scale.new_tensor(5.0))
    ours, theirs = (tril @ tril.mT).numpy(), stats.invwishart.rvs(5, scale.numpy(), 4000, random_state=0)
    assert min(stats.ks_2samp(ours[:, i, j], theirs[:, i, j]).pvalue for i in range(3) for j in range(3)) > 0.001


@torch.no_grad()
@pytest.mark.slow
def test_matrix_dp_sampler_keeps_the_prior_when_the_data_are_redrawn(kinked):
    """Geweke (2004): alternating a sweep with fresh data leaves the prior as the parameters' distribution."""
    x, y = (part[:4] for part in kinked)
    options = {"tau_prior": (4, 3), "omega_prior": (4, 2), "covariance_prior": {"df": 6}}
    model = mv.MatrixDPRegression(2, 2, num_basis=2, **options)
    model.initialize(x, y)
    random, seen = Random([0]), []
    chain = MatrixDPSampler(model, model.check(x, y), random, Concentration(1.0, (2.0, 1.5)))
    for _ in range(4000):
        own, tril = chain.coefficients[chain.labels], chain.covariance_tril
        chain.targets = (chain.features[:, None] @ own)[:, 0] + chain.tau.sqrt() * random.normal(4, 2) @ tril.T
        chain.sweep()
        precision, own = torch.cholesky_inverse(chain.covariance_tril), chain.coefficients[chain.labels[0], 1]
        parts = [1 / chain.tau, 1 / chain.omega[0], *precision[0], own @ precision @ own / chain.omega[1]]
        seen.append([*map(float, parts), chain.concentration.value, len(chain.coefficients)])
    clusters = stats.gamma(2, scale=1 / 1.5).expect(lambda alpha: sum(alpha / (alpha + i) for i in range(4)))
    for trace, mean in zip(np.array(seen).T, [4 / 3, 2, 4.5, -1.5, 2, 4 / 3, clusters], strict=True):
        assert abs(trace.mean() - mean) < 4 * trace.std() / np.sqrt(effective_sample_size(trace))


def test_a_fit_keeps_thinned_draws_and_reports_on_them(kinked):
    x, y = kinked
    model = mv.MatrixDPRegression(2, 2, num_basis=5)
    with pytest.warns(mv.FitWarning, match="R-hat"):
        mv.fit(model, x, y, optimizer="gibbs", chains=3, burn_in=0, draws=4, thin=3)
    outcome = model.metadata["fit"]
    assert (outcome["epochs"], outcome["converged"], len(model.draws["draw"].unique())) == (12, False, 12)
    assert set(outcome["r_hat"]) == set(outcome["ess"]) >= {"log_likelihood", "components", "concentration"}
    with pytest.raises(mv.InputError, match="draws"):
        model.partial_fit(x, y)
    assert not mv.fit(model, x, y, warm_start=True, max_epochs=2).draws
