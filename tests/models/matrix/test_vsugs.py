import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import special, stats

import mvdp_torch as mv
from benchmarks.vsugs import row_by_row
from mvdp_torch.optim import VSUGS


def warm(x, y, truncation=3):
    model = mv.MatrixDPRegression(
        2, 2, num_basis=6, truncation=truncation, concentration=3.0, weights="polya_urn", warmup_rows=40
    )
    return model.partial_fit(x[:40], y[:40]).requires_grad_(False)


def log_det(matrix):
    return np.linalg.slogdet(matrix)[1]


def literal(model, x, y):
    """Algorithm 1 and appendix D as the paper prints them, with full inverses and determinants."""
    posterior, m = model.posterior, 2
    value, (rows,) = posterior.regressions.distribution(), model.encode(x, y)
    beta, v = value.loc.numpy().copy(), (value.precision_tril @ value.precision_tril.mT).numpy()
    s, nu, (a, b) = (value.scale_tril @ value.scale_tril.T).numpy(), float(value.df), posterior.tau.value[0].tolist()
    counts, bound = posterior.weights.counts(posterior.size).numpy(), 0.0
    for e, target in zip(rows.features.numpy(), rows.targets.numpy(), strict=True):
        kappa, r = a / b, (counts + 3 / len(counts)) / (counts.sum() + 3)

        def absorb(q, kappa=kappa, e=e, target=target, v=v, beta=beta):
            new_v = v + kappa * q[:, None, None] * np.outer(e, e)
            new_beta = np.linalg.inv(new_v) @ (v @ beta + kappa * q[:, None, None] * np.outer(e, target))
            scatter = beta.swapaxes(1, 2) @ v @ beta - new_beta.swapaxes(1, 2) @ new_v @ new_beta
            return new_v, new_beta, scatter + kappa * q[:, None, None] * np.outer(target, target)

        whole_v, _, scatter = absorb(np.ones(len(counts)))
        q = special.softmax(np.log(r) + m / 2 * (log_det(v) - log_det(whole_v)) - (nu + 1) / 2 * log_det(s + scatter))
        new_v, new_beta, scatter = absorb(q)
        new_s, new_a = s + scatter.sum(0), a + m / 2
        precision, error, covariance = (nu + 1) * np.linalg.inv(new_s), target - e @ new_beta, np.linalg.inv(new_v)
        squares = ((error @ precision) * error).sum(1) + m * (covariance @ e) @ e
        new_b = b + q @ squares / 2

        mean_log_det = log_det(new_s) - m * np.log(2) - special.digamma((nu + 1 - np.arange(m)) / 2).sum()
        mean_log_tau = np.log(new_b) - special.digamma(new_a)
        bound += q @ (
            np.log(r / q) - (m * np.log(2 * np.pi) + m * mean_log_tau + mean_log_det + new_a / new_b * squares) / 2
        )
        for sign, df, scale in ((1, nu, s), (-1, nu + 1, new_s)):
            normaliser = df / 2 * (log_det(scale) - m * np.log(2)) - special.multigammaln(df / 2, m)
            bound += sign * (normaliser - np.trace(scale @ precision) / 2 - (df + m + 1) / 2 * mean_log_det)
        bound += stats.invgamma(new_a, scale=new_b).entropy()
        bound += a * np.log(b) - special.gammaln(a) - (a + 1) * mean_log_tau - b * new_a / new_b
        shift = np.trace(precision @ (new_beta - beta).swapaxes(1, 2) @ v @ (new_beta - beta), axis1=1, axis2=2)
        spread = np.trace(covariance @ v, axis1=1, axis2=2) - len(e)
        bound += (m * (log_det(v) - log_det(new_v) - spread) - shift).sum() / 2
        v, beta, s, nu, a, b, counts = new_v, new_beta, new_s, nu + 1, new_a, new_b, counts + q
    return beta, v, s, [a, b], counts, bound


@pytest.mark.parametrize("truncation", [3, 12])
def test_blocks_equal_the_papers_formulas(kinked, truncation):
    x, y = kinked
    model = warm(x, y, truncation)
    if truncation > 3:
        # Some components are unused and equal, and so are updated as one.
        assert len(model.posterior.regressions.loc.unique(dim=0)) < truncation
    before, (beta, v, s, tau, counts, bound) = float(model.posterior.online_bound), literal(model, x[40:], y[40:])
    np.testing.assert_allclose(row_by_row(model, x[40:], y[40:]), beta, atol=1e-8)
    posterior = model.partial_fit(x[40:], y[40:]).posterior
    value = posterior.regressions.distribution()
    np.testing.assert_allclose(value.loc, beta, atol=1e-8)
    np.testing.assert_allclose(value.precision_tril @ value.precision_tril.mT, v, rtol=1e-8)
    np.testing.assert_allclose(value.scale_tril @ value.scale_tril.T, s, rtol=1e-8)
    np.testing.assert_allclose(posterior.tau.value[0], tau, rtol=1e-8)
    np.testing.assert_allclose(posterior.weights.counts(truncation), counts, atol=1e-7)
    assert float(posterior.online_bound) - before == pytest.approx(bound, abs=1e-6)


def test_batching_and_checkpoints_do_not_change_a_stream(kinked, tmp_path):
    x, y = kinked
    whole = warm(x, y).partial_fit(x[40:], y[40:])
    model = mv.MatrixDPRegression(**whole.config)
    for start, stop in [(0, 1), (1, 2), (2, 30), (30, 47), (47, 48), (48, 240)]:
        model.partial_fit(x[start:stop].squeeze(0), y[start:stop].squeeze(0))
        assert model(x).log_prob(y).isfinite().all()
        mv.save(model, tmp_path / "stream.ckpt")
        model = mv.load(tmp_path / "stream.ckpt")
    torch.testing.assert_close(model.state_dict(), whole.state_dict())
    assert not model.warmup


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_copied_optimizer_keeps_a_posterior_of_its_own(kinked, duplicate):
    x, y = kinked
    model = warm(x, y)
    original, rows = VSUGS(model.posterior), list(model.encode(x[40:], y[40:]))
    copied = duplicate(original)
    assert copied.param_groups[0]["params"][0] is next(copied.posterior.parameters())
    assert copied.step(lambda: rows) == original.step(lambda: rows)
    torch.testing.assert_close(copied.posterior.state_dict(), model.posterior.state_dict())


def test_a_stream_in_single_precision_follows_that_in_double(kinked):
    x, y = kinked
    double = warm(x, y)
    single = copy.deepcopy(double).float().partial_fit(x[40:].float(), y[40:].float())
    expected = double.partial_fit(x[40:], y[40:])(x).mean.float()
    torch.testing.assert_close(single(x.float()).mean, expected, atol=1e-2, rtol=0)


def test_a_long_stream_of_collinear_features_stays_exact(generator):
    x = torch.rand(20_000, 1, generator=generator, dtype=torch.float64)
    y = (3 * x).sin() + 1e-3 * torch.randn(x.shape, generator=generator)
    model = mv.MatrixDPRegression(1, 1, basis="gaussian", num_basis=30, truncation=1).partial_fit(x, y)
    tril = model.posterior.regressions.distribution().precision_tril
    assert torch.linalg.eigvalsh(tril @ tril.mT).min() > 1
    assert (model(x[:500]).mean - (3 * x[:500]).sin()).abs().max() < 5e-3


def test_a_bad_batch_leaves_the_stream_as_it_was(kinked):
    x, y = kinked
    model = warm(x, y)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(mv.InputError, match="NaN"):
        model.partial_fit(x, y * torch.nan)
    with pytest.warns(mv.FitWarning, match="outlier"):
        model.partial_fit(x, y * 1e200)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    model.fence.replace({})
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(mv.NumericalError):
        model.partial_fit(x, torch.cat([y[:-1], y[-1:] * 1e200]))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
