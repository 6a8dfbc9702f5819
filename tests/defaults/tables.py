"""A rule that the kernels cannot learn from so few rows, so that a fit is accurate only if its networks train."""

import numpy as np

NOISE = 0.2


def folded(rows, seed=0):
    """Inputs (rows, 6), a mean that is folded twice along the sum of the first five, and the generator."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, (rows, 6))
    return x, np.abs(np.abs(x[:, :5].sum(1)) - 2) - 1, rng


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def coverage_and_width(estimator, x, y):
    """Of the 90% intervals."""
    low, high = np.moveaxis(estimator.predict_quantiles(x, [0.05, 0.95]), -1, 0)
    return float(np.mean((low <= y) & (y <= high))), float(np.mean(high - low))
