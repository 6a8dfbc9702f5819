"""Data that trips mixture libraries. Every model is scored as a regression of y on x, where the truth is a plane."""

import warnings

import pandas as pd
import pytest
import torch

import mvdp_torch as mv

pytestmark = pytest.mark.slow
NOISE = 0.1
MODELS = {
    "dpglm": lambda inputs: mv.DPGLM(inputs, 1, truncation=8),
    "dpgmm": lambda inputs: mv.DPGMM(inputs + 1, truncation=8),
    # The default prior on the coefficients is meant for hundreds of kernels.
    "matrix_dp": lambda inputs: mv.MatrixDPRegression(
        inputs, 1, basis="gaussian", num_basis=15, truncation=1, omega_prior=(20, 2000)
    ),
    "beta_linear": lambda inputs: mv.BetaLinearRegression(inputs, 1),
    "latent_factor": lambda inputs: mv.DPLatentFactor(inputs, 1, truncation=2),
}
each_model = pytest.mark.parametrize("name", MODELS)


def plane(rows, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(rows, 2, generator=generator, dtype=torch.float64) * 4 - 2
    return x, x[:, :1] - 0.5 * x[:, 1:] + NOISE * torch.randn(rows, 1, generator=generator, dtype=torch.float64)


X, Y = plane(80)
X_NEW, Y_NEW = plane(100, seed=1)


def fitted(name, x, y, warning=None, **options):
    """The fitted model's predictive, as a function of x. Any warning but the one expected, such as of jitter, fails."""
    model, inputs = MODELS[name](x.shape[1]), x.shape[1]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mv.FitWarning)
        mv.fit(model, *([torch.cat([x, y], 1)] if name == "dpgmm" else [x, y]), **{"tolerance": 2e-3} | options)
    messages = [
        str(one.message) for one in caught if one.category is mv.FitWarning and "truncation" not in str(one.message)
    ]
    assert all(warning and warning in message for message in messages)
    assert bool(messages) == bool(warning)
    model.requires_grad_(False)
    return (lambda rows: model.conditional(rows, range(inputs))) if name == "dpgmm" else model


def assert_accurate(pred, y=Y_NEW, unit=1.0):
    """Errors near the noise, which is a thirteenth of y's spread, and error bars to match."""
    assert (pred.mean - y).square().mean().sqrt() < 2 * NOISE * unit
    assert 0.5 * NOISE * unit < pred.stddev.median() < 3.5 * NOISE * unit
    assert ((pred.icdf(0.025) < y) & (y < pred.icdf(0.975))).double().mean() > 0.7


@each_model
def test_float32_values_near_1e4(name):
    predict = fitted(name, (X + 1e4).float(), (Y + 1e4).float())
    assert_accurate(predict((X_NEW + 1e4).float()), Y_NEW + 1e4)


@each_model
def test_offsets_near_1e9(name):
    # float32 holds such values in steps of 64.
    predict = fitted(name, (2e3 * X + 1e9).float(), Y - 1e9)
    assert_accurate(predict((2e3 * X_NEW + 1e9).float()), Y_NEW - 1e9)


@each_model
def test_constant_duplicated_and_collinear_columns(name):
    def widen(x):
        return torch.cat([x, 0 * x[:, :1], 0 * x[:, :1] + 1e9 / 3, x[:, :1], 2 * x[:, :1] - 3 * x[:, 1:]], 1)

    assert_accurate(fitted(name, widen(X), Y)(widen(X_NEW)))


@each_model
def test_a_constant_output(name):
    pred = fitted(name, X, 0 * Y + 7)(X_NEW)
    assert (pred.mean - 7).abs().max() < 0.01
    assert (pred.icdf(0.9) - pred.icdf(0.1)).median() < 1.5


@each_model
def test_weights_act_as_repeated_rows(name):
    counts = torch.arange(len(X)) % 4
    repeated = fitted(name, X.repeat_interleave(counts, 0), Y.repeat_interleave(counts, 0))(X_NEW)
    weighted = fitted(name, X, Y, sample_weight=counts)(X_NEW)
    assert_accurate(repeated)
    torch.testing.assert_close(weighted.mean, repeated.mean, atol=1e-5, rtol=0)
    torch.testing.assert_close(weighted.stddev, repeated.stddev, atol=1e-5, rtol=0)
    with pytest.raises(mv.InputError, match=r"sample_weight has shape \(79,\), but there are 80 rows"):
        fitted(name, X, Y, sample_weight=counts[1:])


@each_model
@pytest.mark.parametrize("distinct", [1, 3])
def test_a_few_rows_many_times(name, distinct):
    x, y = X[:distinct], Y[:distinct]
    pred = fitted(name, x.repeat(50, 1), y.repeat(50, 1))(x)
    assert (pred.mean - y).abs().max() < 0.1


@each_model
@pytest.mark.parametrize(("rows", "copies"), [(1, 1), (5, 8)])
def test_fewer_rows_than_components_and_columns(name, rows, copies):
    x, x_new = (
        part.repeat(1, copies) + 0.01 * plane(len(part) * copies, 2)[0].view(len(part), -1) for part in (X, X_NEW)
    )
    predict = fitted(name, x[:rows], Y[:rows])
    assert predict(x[:rows]).mean.mean().item() == pytest.approx(Y[:rows].mean().item(), abs=0.3)
    pred = predict(x_new)
    assert pred.log_prob(Y_NEW).isfinite().all()
    if rows > 1:
        assert (pred.mean - Y_NEW).square().mean() < 1.05 * (Y[:rows].mean() - Y_NEW).square().mean()
        assert ((pred.icdf(0.025) < Y_NEW) & (pred.icdf(0.975) > Y_NEW)).double().mean() > 0.6


@each_model
@pytest.mark.parametrize(("in_x", "in_y"), [(1e6, 0), (0, -1e6), (1e12, 1e12)])
def test_one_gross_outlier(name, in_x, in_y):
    x, y = X.clone(), Y.clone()
    x[5] += in_x
    y[5] += in_y
    predict = fitted(name, x, y, warning=None if name == "beta_linear" else "gross outlier")
    assert_accurate(predict(X_NEW))
    assert predict(x).log_prob(y).isfinite().all()


@each_model
@pytest.mark.parametrize("seed", [-(10**30), 2**64 + 5])
def test_any_seed_and_queries_far_outside(name, seed):
    predict = fitted(name, X, Y, seed=seed)
    near = predict(X_NEW)
    assert_accurate(near)
    farthest = 1e300
    far = predict(torch.tensor([[1e3, 0], [-1e12, 1e12], [farthest, farthest]], dtype=torch.float64))
    for values in (far.mean, far.stddev, far.icdf(0.05), far.log_prob(Y[:3])):
        assert values.isfinite().all()
    assert (far.stddev > near.stddev.median()).all()


def test_a_seed_is_a_whole_number():
    with pytest.raises(mv.InputError, match="seed"):
        mv.DPGMM(2).initialize(X, seed=0.5)


@pytest.mark.filterwarnings("ignore:The chains", "ignore:All 8")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("dpglm", {"batch_size": 1, "max_epochs": 2, "step_size": 0.02}),
        ("dpglm", {"optimizer": "gibbs", "burn_in": 5, "draws": 3, "thin": 1, "chains": 1}),
        ("matrix_dp", {"optimizer": "gibbs", "burn_in": 10, "draws": 3, "thin": 1, "chains": 1}),
        ("matrix_dp", {"optimizer": "vsugs"}),
    ],
)
def test_every_optimizer_leaves_an_outlier_out(name, options):
    with pytest.warns(mv.FitWarning, match=r"1e\+09 in column 0 of y"):
        model = mv.fit(MODELS[name](2), X, Y.index_fill(0, torch.tensor(3), 1e9), **options)
    assert (model(X_NEW).mean - Y_NEW).square().mean().sqrt() < 3 * NOISE


def test_a_small_far_cluster_is_data_not_outliers():
    x = torch.cat([plane(800)[0], X[:6] + 1e7])
    model = mv.fit(mv.DPGMM(2, truncation=8), x)
    assert model.log_prob(X_NEW).mean() > -3.3
    assert model.log_prob(X_NEW + 1e7).mean() > -25


@pytest.mark.parametrize(
    "build",
    [
        lambda: mv.DPGLM(10**9, 1, degree=10**9),
        lambda: mv.DPGLM(2, 10**6),
        lambda: mv.DPGLM(2, 1, truncation=10**12),
        lambda: mv.DPGMM(10**5),
        lambda: mv.DPGMM(10**400, covariance="diagonal"),
        lambda: mv.MatrixDPRegression(2, 1, num_basis=10**10),
        lambda: mv.MatrixDPRegression(2, 1, basis=torch.nn.Linear(2, 10**4)),
        lambda: mv.BetaLinearRegression(10**6, 1),
        lambda: mv.DPProbit(2, 10**6),
    ],
)
def test_an_enormous_model_is_refused_before_it_is_built(build):
    with pytest.raises(mv.InputError, match="limit"):
        build()


@pytest.mark.parametrize("model", [mv.Ensemble(mv.DPGLM(2, 1, truncation=4), 2), mv.Blend(mv.DPLatentFactor(2, 1))])
def test_gross_inputs_are_warned_of_once_by_their_row_and_column(model):
    frame, y = pd.DataFrame(X.numpy().copy(), columns=["a", "b"]), Y.clone()
    frame.loc[[40, 70], "b"], y[3] = -1e9, torch.nan
    with pytest.warns(mv.FitWarning) as caught:
        mv.fit(model, frame, y, max_epochs=3, batch_size=20)
    (message,) = [str(one.message) for one in caught if "gross outlier" in str(one.message)]
    assert "2 rows, the first of them row 40 (counting from 0), with -1e+09 in 'b'" in message
