"""GPyTorch's exact and sparse variational Gaussian processes with an ARD-RBF kernel, each for one output."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import gpytorch
import torch
from gpytorch.kernels import InducingPointKernel, RBFKernel, ScaleKernel
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from benchmarks.splits import Predictor

# A first search on few rows is cheap, and leaves the one on many little to do.
_PILOT_ROWS = 500
# Of standardised data: the bounds on length scales and the signal's variance, and the least noise variance.
_LOG_BOUNDS = (math.log(1e-2), math.log(1e4))
_LEAST_NOISE = 1e-6


class _Process(gpytorch.models.ExactGP):
    """Zero mean. The raw parameters are logarithms, in which L-BFGS needs the fewest steps."""

    def __init__(self, x: Tensor, y: Tensor, length: float) -> None:
        def above(least: float) -> gpytorch.constraints.Interval:
            return gpytorch.constraints.GreaterThan(least, transform=torch.exp, inv_transform=torch.log)

        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(noise_constraint=above(_LEAST_NOISE)))
        shape = RBFKernel(ard_num_dims=x.shape[1], lengthscale_constraint=above(0.0))
        self.kernel = ScaleKernel(shape, outputscale_constraint=above(0.0))
        self.double()
        shape.lengthscale, self.likelihood.noise = length, 0.1

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


@contextmanager
def _by_cholesky() -> Iterator[None]:
    """Exact solves, with the factor kept between predictions, in place of GPyTorch's iterative approximations."""
    settings = gpytorch.settings
    with settings.fast_computations(False, False, False), settings.fast_pred_var(), warnings.catch_warnings():
        warnings.simplefilter("ignore", gpytorch.utils.warnings.NumericalWarning)
        yield


def _thinned(x: Tensor, y: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """At most `most` evenly spaced rows."""
    rows = torch.linspace(0, len(x) - 1, min(len(x), most)).round().long()
    return x[rows], y[rows]


def _minimise(model: _Process, backward: Callable[[], float], steps: int) -> float:
    """L-BFGS on the model's parameters. `backward` returns the loss and leaves its gradient in them."""
    parameters = list(model.parameters())
    bounds = [
        (None, None) if "inducing" in name else (math.log(_LEAST_NOISE), 2) if "noise" in name else _LOG_BOUNDS
        for name, parameter in model.named_parameters()
        for _ in range(parameter.numel())
    ]

    def loss_and_gradient(vector: object) -> tuple[float, object]:
        vector_to_parameters(torch.tensor(vector), parameters)
        model.zero_grad()
        return backward(), torch.cat([parameter.grad.flatten() for parameter in parameters]).numpy()

    start = parameters_to_vector(parameters).detach().numpy()
    options = {"maxiter": steps, "maxcor": 30, "ftol": 1e-5}
    with _by_cholesky():
        optimum = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    vector_to_parameters(torch.tensor(optimum.x), parameters)
    return optimum.fun


def _maximise_evidence(model: _Process, x: Tensor, y: Tensor) -> float:
    """Tune `model` on these rows, and return its negative log evidence a row, less a constant."""

    def backward() -> float:
        covariance = model.kernel(x).to_dense()
        covariance.diagonal().add_(model.likelihood.noise)
        with torch.no_grad():  # The closed form is several times faster than autograd through the factorisation.
            factor = torch.linalg.cholesky(covariance)
            precision = torch.cholesky_inverse(factor)
            weights = precision @ y
        covariance.backward(precision.addr_(weights, weights, alpha=-1).div_(2 * len(x)))
        return float(weights @ y / 2 + factor.diagonal().log().sum()) / len(x)

    return _minimise(model, backward, steps=200)


def _pilot(x: Tensor, y: Tensor) -> _Process:
    """The better of a smooth and a rough start, since the evidence has local maxima."""
    starts = [_Process(x, y, share * math.sqrt(x.shape[1])) for share in (1.0, 0.3)]
    return min(starts, key=lambda model: _maximise_evidence(model, *_thinned(x, y, _PILOT_ROWS)))


def _predictor(model: _Process, x: Tensor, y: Tensor) -> Predictor:
    @torch.no_grad()
    def predict(new: Tensor) -> tuple[Tensor, Tensor]:
        with _by_cholesky():
            pred = model.likelihood(model(new))
            return pred.mean, pred.stddev

    model.set_train_data(x, y, strict=False)
    model.eval()
    predict(x[:1])  # The first call factorises, which is part of the fit.
    return predict


def fit_exact(x: Tensor, y: Tensor, tuning_rows: int, kept_rows: int) -> Predictor:
    """Tune on at most `tuning_rows` of x (n, d) and y (n,), and condition on at most `kept_rows`."""
    model = _pilot(x, y)
    if len(x) > _PILOT_ROWS:
        _maximise_evidence(model, *_thinned(x, y, tuning_rows))
    return _predictor(model, *_thinned(x, y, kept_rows))


def fit_sparse(x: Tensor, y: Tensor, inducing: Tensor, tuning_rows: int, steps: int) -> Predictor:
    """Raise Titsias's (2009) bound, whose variational distribution is optimal at every step, from `inducing` (m, d)."""
    model = _pilot(x, y)
    model.kernel = InducingPointKernel(model.kernel, inducing.clone(), model.likelihood)
    model.set_train_data(*_thinned(x, y, tuning_rows), strict=False)
    bound = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

    def backward() -> float:
        with gpytorch.settings.fast_computations(False, True, False):  # Woodbury's identity here, and so exact.
            loss = -bound(model(*model.train_inputs), model.train_targets)
        loss.backward()
        return loss.item()

    _minimise(model, backward, steps)
    return _predictor(model, x, y)
