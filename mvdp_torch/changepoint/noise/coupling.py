"""Which features move together. Each regresses on one weighted sum of the surprises of those before it."""

import math

import numpy as np

from mvdp_torch.core.robust import clipped

WINDOW, MARGIN = 32, 4.0
# Differenced noise has correlations of this variance, over the number of steps.
DIFFERENCED = 1.5
# New weights are taken if they explain this much more of the mean feature's variance.
MIN_GAIN = 0.02


def _partners(steps: np.ndarray) -> np.ndarray:
    """For each feature, the earlier one that is most correlated with it at times, with either sign, or -1."""
    features, windows = steps.shape[1], len(steps) // WINDOW
    # With so few features, a correlation that is yet to come can be waited for.
    partners = np.arange(features) - 1 if features <= 3 else np.full(features, -1)
    if features < 3 or not windows:
        return partners
    parts = steps[-windows * WINDOW :].reshape(windows, WINDOW, features)
    parts = parts / (np.linalg.norm(parts, axis=1, keepdims=True) + 1e-300)
    squares = sum((part.T @ part) ** 2 for part in parts) * WINDOW / DIFFERENCED
    margin = MARGIN + 2 * math.log(features)
    excess = np.tril(squares - windows - 2 * math.sqrt(windows * margin) - 2 * margin, -1)
    return np.where(excess.max(1) > 0, excess.argmax(1), partners)


def _common_factors(correlation: np.ndarray, count: int) -> np.ndarray:
    """The `correlation` of `count` steps, with only the factors that stand above the Marchenko-Pastur edge."""
    values, vectors = np.linalg.eigh(correlation)
    kept = values > (1.05 + math.sqrt(DIFFERENCED * len(values) / count)) ** 2
    shared = vectors[:, kept] * (values[kept] - values[~kept].mean()) @ vectors[:, kept].T
    return shared + np.diag(np.maximum(1 - shared.diagonal(), 0.02))


def _explained(weights: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The share (d,) of each feature's variance that its regressor explains."""
    mixed = weights @ correlation
    return mixed.diagonal() ** 2 / ((mixed * weights).sum(1) + 1e-300)


def find_coupling(y: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The weights (d, d), lower triangular, for y (n, d). They are the very array `before` if that is about as good."""
    if y.shape[1] < 2 or len(y) < 3:
        return before
    steps = np.stack([clipped(column) for column in np.nan_to_num(np.diff(y, axis=0)).T], 1)
    steps = steps / (np.abs(steps).max(0) + 1e-300)
    steps = steps / (np.linalg.norm(steps, axis=0) + 1e-300)
    correlation, partners = steps.T @ steps, _partners(steps)
    single = np.where((partners >= 0)[:, None], np.eye(len(partners))[partners], before)
    model = _common_factors(correlation, len(steps))
    # The rows of the inverse Cholesky factor are each feature's error given the earlier ones.
    several = -np.tril(np.linalg.solve(np.linalg.cholesky(model), np.eye(len(model))), -1)
    several /= np.sqrt((several @ model * several).sum(1, keepdims=True)) + 1e-300
    is_better = _explained(several, correlation) > _explained(single, correlation) + MIN_GAIN / 2
    weights = np.where(is_better[:, None], several, single)
    gain = (_explained(weights, correlation) - _explained(before, correlation)).mean()
    return weights if gain > MIN_GAIN or ((partners >= 0) & ~before.any(1)).any() else before
