import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import nn

import mvdp_torch as mv
from mvdp_torch.optim import VBEM


def small(**options):
    return mv.MatrixDPRegression(2, 2, **{"num_basis": 25, "truncation": 3, "warmup_rows": 100, **options})


def test_vbem_never_lowers_the_bound_and_ends_at_zero_gradient(kinked):
    model, bounds = small(num_basis=4, truncation=2), []
    model.initialize(*kinked)
    rows, optimizer = model.encode(*kinked), VBEM(model.posterior)
    while len(bounds) < 2 or bounds[-1] - bounds[-2] > 1e-9:
        bounds.append(model.posterior.elbo(model.statistics(rows)).item())
        optimizer.step(lambda: model.statistics(rows))
    assert bounds[-1] > bounds[-2] - 1e-9
    model.elbo(*kinked).backward()
    assert max(parameter.grad.abs().max() for parameter in model.parameters()) < 0.01


def test_the_elbo_and_the_predictive_match_monte_carlo(kinked):
    x, y = (part[:40] for part in kinked)
    model = mv.fit(small(num_basis=2, truncation=2, weights="polya_urn"), x, y, max_epochs=3).requires_grad_(False)
    posterior, (rows,), rng, size = model.posterior, model.encode(x, y), np.random.default_rng(0), 4000
    value, features, targets = posterior.regressions.distribution(), rows.features.numpy(), rows.targets.numpy()
    ratio, draws = 0.0, []
    for q, prior in [
        (stats.invgamma(posterior.tau.value[:, 0], scale=posterior.tau.value[:, 1]), stats.invgamma(5, scale=0.5)),
        (stats.invgamma(posterior.omega.value[:, 0], scale=posterior.omega.value[:, 1]), stats.invgamma(20, scale=0.5)),
        (stats.beta(*posterior.weights.value(2)[:, None].numpy()), stats.beta(1.5, 1.5)),
    ]:
        draws.append(q.rvs((size, len(q.mean())), random_state=rng))
        ratio += (prior.logpdf(draws[-1]) - q.logpdf(draws[-1])).sum(1)
    tau, omega, first = draws
    noise = stats.invwishart(float(value.df), (value.scale_tril @ value.scale_tril.T).numpy())
    sigma = noise.rvs(size, random_state=rng)
    ratio += stats.invwishart.logpdf(sigma.T, 3, np.eye(2) + 0.5) - noise.logpdf(sigma.T)
    root, white = np.linalg.cholesky(sigma)[:, None], rng.standard_normal((size, 2, 3, 2))
    b = value.loc.numpy() + np.linalg.solve(value.precision_tril.mT.numpy(), white) @ root.swapaxes(-1, -2)
    ratio += (
        (white**2).sum((1, 2, 3))
        - (np.linalg.solve(root, b.swapaxes(-1, -2)) ** 2 / omega[:, None, None]).sum((1, 2, 3))
    ) / 2
    ratio -= 2 * np.log(omega).sum(1) + 2 * np.log(value.precision_tril.diagonal(0, 1, 2).numpy()).sum()
    squares = (np.linalg.solve(root, (targets - features @ b).swapaxes(-1, -2)) ** 2).sum(2) / tau[:, None]
    volume = (
        2 * np.log(2 * np.pi * tau) + np.linalg.slogdet(sigma)[1][:, None] - 2 * float(model.y_scaler.log_jacobian())
    )
    joint = np.log(np.c_[first, 1 - first])[..., None] - (squares + volume[:, None]) / 2
    assert float(model.elbo(x, y)) == pytest.approx(ratio.mean() + special.logsumexp(joint.mean(0), 0).sum(), abs=0.3)
    # The predictive fixes τ at its mean, so it is close rather than equal.
    np.testing.assert_allclose(model(x).log_prob(y), special.logsumexp(joint, (0, 1)) - np.log(size), atol=0.15)


@pytest.mark.filterwarnings("ignore:The chains disagree")
@pytest.mark.parametrize(
    ("weights", "options"),
    [
        ("stick_breaking", {"batch_size": 60, "max_epochs": 30}),
        ("stick_breaking", {"optimizer": "vbem"}),
        ("polya_urn", {"optimizer": "vbem"}),
        ("stick_breaking", {"optimizer": "vsugs"}),
        ("polya_urn", {"optimizer": "gibbs", "burn_in": 60, "draws": 10, "thin": 2}),
    ],
    ids=str,
)
def test_every_method_finds_both_branches_and_survives_saving(generator, tmp_path, weights, options):
    x = torch.rand(300, 1, generator=generator, dtype=torch.float64) * 3
    upper = torch.rand(300, 1, generator=generator) < 0.7
    y = 100 * (x.sin() + 2 * upper + 0.1 * torch.randn(300, 1, generator=generator))
    model = mv.MatrixDPRegression(1, 1, num_basis=10, truncation=4, weights=weights, warmup_rows=150)
    mv.save(mv.fit(model, x, y, **options), tmp_path / "model.ckpt")
    pred = mv.load(tmp_path / "model.ckpt")(x)
    assert torch.equal(pred.mean, model(x).mean)
    assert pred.cdf(100 * (x.sin() + 1)).mean().item() == pytest.approx(0.3, abs=0.07)
    assert (pred.log_prob(100 * x.sin()) > pred.log_prob(100 * (x.sin() + 1)) + 2).all()
    assert (model.fitted(x, y) - y).std() < 15


def test_a_neural_basis_is_trained_by_adam_and_reloaded(kinked, tmp_path):
    def network():
        return nn.Sequential(nn.Linear(2, 8), nn.ReLU())

    torch.manual_seed(0)
    x, y = kinked
    model = mv.fit(small(basis=network(), truncation=1), x, y, optimizer="vbem")
    fixed, before = model.metadata["fit"]["elbo"], model.basis[0].weight.clone()
    mv.fit(model, x, y, optimizer="adam", warm_start=True, max_epochs=40)
    assert model.metadata["fit"]["elbo"] == pytest.approx(model.elbo(x, y).item() / 240)
    assert model.metadata["fit"]["elbo"] > fixed + 0.05
    assert not torch.equal(model.basis[0].weight, before)
    mv.save(model, tmp_path / "model.ckpt")
    with pytest.raises(mv.InputError, match="basis=module"):
        mv.load(tmp_path / "model.ckpt")
    assert torch.equal(mv.load(tmp_path / "model.ckpt", basis=network())(x).mean, model(x).mean)


def test_units_change_nothing_and_gradients_are_true(kinked):
    x, y = kinked
    first, second = (mv.fit(small(), *rows, max_epochs=5) for rows in ((x, y), (x * 1e3 + 5, y * 1e-3)))
    torch.testing.assert_close(second(x * 1e3 + 5).stddev * 1e3, first(x).stddev)
    assert torch.autograd.gradcheck(lambda rows: first(rows).log_prob(y[:3]), (x[:3] + 0.01).requires_grad_())


def test_bad_options_are_named(kinked):
    for options, message in [
        ({"basis": "cubic"}, "laplace"),
        ({"basis": nn.Linear(5, 3)}, "cannot take 2 inputs"),
        ({"tau_prior": 5}, "pair"),
        ({"omega_prior": (1, 0)}, "rate"),
        ({"covariance_prior": {"scale": [[1, 2], [2, 1]]}}, "positive definite"),
        ({"covariance_prior": {"df": 1}}, "df"),
    ]:
        with pytest.raises(mv.InputError, match=message):
            small(**options)
    with pytest.raises(mv.InputError, match="no online optimizer"):
        mv.fit(mv.DPGLM(2, 2), *kinked, optimizer="vsugs")
    with pytest.raises(mv.InputError, match="whole numbers"):
        mv.fit(small(), *kinked, optimizer="gibbs", sample_weight=torch.full((240,), 0.5))
