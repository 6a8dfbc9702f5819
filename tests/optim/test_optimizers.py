import pytest
import torch
from torch import nn

import mvdp_torch as mv
from mvdp_torch.optim import SVRG, VBEM, NaturalSVRG
from mvdp_torch.posteriors import Statistics


def started(x, y, **options):
    model = mv.DPGLM(2, 2, truncation=4, **options)
    model.initialize(x, y)
    return model, model.encode(x, y)


@pytest.mark.parametrize("options", [{}, {"covariance": "diagonal"}, {"weights": "dirichlet"}, {"degree": 2}])
def test_vbem_never_lowers_the_bound_and_ends_at_zero_gradient(kinked, options):
    model, rows = started(*kinked, **options)
    optimizer, bounds = VBEM(model.posterior), []
    while len(bounds) < 2 or abs(bounds[-1] - bounds[-2]) > 1e-11:
        bounds.append(float(model.posterior.elbo(model.statistics(rows)).detach()))
        optimizer.step(lambda: model.statistics(rows))
    assert torch.tensor(bounds, dtype=torch.float64).diff().min() > -1e-8
    elbo = model.elbo(*kinked)
    assert elbo.item() == pytest.approx(bounds[-1])
    elbo.backward()
    assert max(parameter.grad.abs().max() for parameter in model.parameters()) < 1e-3


def test_empirical_bayes_never_lowers_the_bound(kinked):
    model, rows = started(*kinked)
    bounds = []
    for _ in range(30):
        statistics = model.statistics(rows)
        bounds.append(model.posterior.elbo(statistics).item())
        model.learn_prior(240)
        model.posterior.update(statistics)
    assert torch.tensor(bounds, dtype=torch.float64).diff().min() > -1e-8
    plain, plain_rows = started(*kinked)
    for _ in range(30):
        plain.posterior.update(plain.statistics(plain_rows))
    assert bounds[-1] > plain.elbo(*kinked) + 1


def test_natural_step_is_the_fisher_preconditioned_gradient(kinked):
    model, rows = started(*kinked)
    block = model.posterior.block("experts")
    parameters = list(block.parameters())
    start = [parameter.detach().clone() for parameter in parameters]
    frozen = block.distribution(4)
    frozen = frozen._replace(gram_tril=frozen.gram_tril.detach(), df=frozen.df.detach())
    gradient = torch.autograd.grad(model.elbo(*kinked), parameters)
    NaturalSVRG(model.posterior, lr=1e-7).step(lambda: model.statistics(rows))
    direction = [(parameter.detach() - old) / 1e-7 for parameter, old in zip(parameters, start, strict=True)]
    # The Fisher matrix is the Hessian of the KL divergence from the starting point.
    slope = torch.autograd.grad(block.distribution(4).kl(frozen).sum(), parameters, create_graph=True)
    for product, expected in zip(torch.autograd.grad(slope, parameters, direction), gradient, strict=True):
        torch.testing.assert_close(product, expected, rtol=1e-3, atol=1e-3)


def test_natural_svrg_is_unbiased_and_exact_at_the_anchor(kinked):
    x, y = kinked
    model, rows = started(x, y)
    optimizer = NaturalSVRG(model.posterior)
    optimizer.set_anchor(model.statistics(rows))
    batches = [model.encode(x[start::6], y[start::6]) for start in range(6)]

    def estimates():
        return torch.stack([optimizer.estimate(lambda b=b: model.statistics(b) * 6)["moments"] for b in batches])

    assert estimates().std(0).max() < 1e-10
    model.posterior.update(model.statistics(rows), 0.3)
    torch.testing.assert_close(estimates().mean(0), model.statistics(rows)["moments"])
    plain = torch.stack([model.statistics(batch)["moments"] * 6 for batch in batches])
    assert 0 < estimates().var(0).sum() < plain.var(0).sum() / 10


def test_a_full_natural_step_is_vbem(kinked):
    (first, rows), (second, _) = started(*kinked), started(*kinked)
    VBEM(first.posterior).step(lambda: first.statistics(rows))
    optimizer = NaturalSVRG(second.posterior, lr=1.0)
    optimizer.set_anchor(second.statistics(rows))
    optimizer.step(lambda: second.statistics(rows))
    torch.testing.assert_close(first.state_dict(), second.state_dict())


def test_svrg_reaches_least_squares_with_a_constant_step(kinked):
    x, y = kinked
    linear = nn.Linear(2, 2, bias=False, dtype=torch.float64)
    nn.init.zeros_(linear.weight)
    optimizer = SVRG(linear.parameters(), lr=0.1)

    def closure(index):
        loss = (linear(x[index]) - y[index]).square().mean()
        loss.backward()
        return loss

    for _ in range(20):
        optimizer.set_anchor(lambda: closure(slice(None)))
        for start in range(24):
            optimizer.step(lambda start=start: closure(slice(start, None, 24)))
    torch.testing.assert_close(linear.weight.T, torch.linalg.lstsq(x, y).solution, atol=1e-8, rtol=0)


def test_statistics_are_a_vector_space():
    one = Statistics(a=torch.tensor([1.0, 2.0]))
    assert ((one + one * 3) - one)["a"].tolist() == [3.0, 6.0]
