"""Thompson sampling with the default regressor's function draws, beside a Gaussian process's and random choice."""

import warnings
from collections.abc import Callable

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from benchmarks.report import print_table
from mvdp_torch.errors import FitWarning
from mvdp_torch.estimators import DPGLMRegressor

DEFAULT_SPLITS = 10
POOL, FIRST, ROUNDS, BATCH, NOISE = 500, 20, 10, 8, 0.3
PREAMBLE = f"""
From {FIRST} random trials, each of {ROUNDS} rounds fits a model and tries the peaks of {BATCH} of its draws, among
{POOL} settings. The noise has {NOISE} of the function's standard deviation. The figure is the mean shortfall of those
trials from the best setting, in that standard deviation, ± its standard error. The Gaussian process is
scikit-learn's, with a Matérn 5/2 kernel and a scale for each input."""

Array = np.ndarray


def branin(x: Array) -> Array:
    a, b = 15 * x[:, 0] - 5, 15 * x[:, 1]
    return -((b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2) - 10 * (1 - 1 / (8 * np.pi)) * np.cos(a)


def peaks(x: Array) -> Array:
    """A broad peak and a higher, narrower one, in three of the inputs."""
    return sum(
        height * np.exp(-((x[:, :3] - centre) ** 2).sum(1) / width)
        for height, centre, width in ((1, 0.3, 0.2), (1.5, 0.8, 0.08))
    )  # type: ignore[return-value]


def ours(x: Array, y: Array, pool: Array, seed: int) -> Array:
    return DPGLMRegressor(support="real", beta=0, random_state=seed).fit(x, y).sample_functions(pool, BATCH, seed)


def gaussian_process(x: Array, y: Array, pool: Array, seed: int) -> Array:
    kernel = kernels.ConstantKernel() * kernels.Matern(
        np.full(x.shape[1], 0.5), (0.03, 30), nu=2.5
    ) + kernels.WhiteKernel(0.1)
    model = GaussianProcessRegressor(kernel, normalize_y=True).fit(x, y)
    # The draws are of the mean, without the noise.
    model.kernel_ = model.kernel_.k1
    return model.sample_y(pool, BATCH, seed).T


def at_random(x: Array, y: Array, pool: Array, seed: int) -> Array:
    return np.random.default_rng(seed).random((BATCH, len(pool)))


def regret(
    draw: Callable[..., Array], function: Callable[[Array], Array], inputs: int, skewed: bool, seed: int
) -> float:
    rng = np.random.default_rng(seed)
    means = function(pool := rng.random((POOL, inputs)))
    means, size = means / means.std(), FIRST + ROUNDS * BATCH
    noise = NOISE * ((rng.lognormal(size=size) - 1.65) / 2.16 if skewed else rng.normal(size=size))
    tried = np.arange(FIRST)
    for turn in range(ROUNDS):
        tried = np.r_[
            tried, draw(pool[tried], means[tried] + noise[: len(tried)], pool, seed * ROUNDS + turn).argmax(1)
        ]
    return float(means.max() - means[tried[FIRST:]].mean())


def run(splits: int) -> None:
    print(PREAMBLE)
    problems = {
        "Branin, normal noise": (branin, 2, False),
        "two peaks in 3 inputs, skewed noise": (peaks, 3, True),
        "the same, and 5 useless inputs": (peaks, 8, True),
    }

    def row(name: str) -> list[str]:
        regrets = np.array(
            [
                [regret(draw, *problems[name], seed) for seed in range(splits)]
                for draw in (ours, gaussian_process, at_random)
            ]
        )
        return [name, *(f"{column.mean():.2f} ± {column.std() / np.sqrt(splits):.2f}" for column in regrets)]

    with warnings.catch_warnings():
        for category in (ConvergenceWarning, FitWarning):
            warnings.simplefilter("ignore", category)
        print_table("Thompson sampling", ["Function", "TableModel", "Gaussian process", "Random"], map(row, problems))
