"""Statistics that jumps and outliers barely move."""

import numpy as np

CLIP = 3.5


def median(values: np.ndarray) -> float:
    """Of (n,) values. For the sizes here it is several times quicker than NumPy's."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def spread(centred: np.ndarray) -> float:
    """A standard deviation, from the median size or, if most values are 0, from the mean one."""
    sizes = np.abs(centred)
    return float(1.48 * median(sizes) or 2 * sizes.mean())


def clipped(values: np.ndarray) -> np.ndarray:
    """Centred, with jumps and outliers cut down to the size of the noise."""
    centred = values - median(values)
    limit = CLIP * spread(centred)
    return np.minimum(np.maximum(centred, -limit), limit)


def lag_correlation(values: np.ndarray) -> float:
    """Of centred values with the ones before them."""
    return float(values[1:] @ values[:-1] / (values @ values + 1e-300))
