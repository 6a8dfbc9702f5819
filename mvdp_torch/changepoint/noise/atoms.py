"""Whether a feature's noise has an atom at zero, as rainfall does, or at its last value, as a held reading does."""

import math

import numpy as np

from mvdp_torch.changepoint.kernels.state import HELD, ZERO

# A value that is left again must be so this many times, at this share of the steps; rarer ones are segments. Long
# holds, such as hourly readings filled into minutes, need more repeats.
DEPARTURES, LONG_DEPARTURES = (3, 0.03), (12, 0.015)
# The zeros of a sparser feature than one value in this many do not count among those steps.
SPARSE = 10
# Values that leave zero by no more than this many of their least steps are small counts.
SMALL_COUNT = 2
# Rarer repeats do no harm.
MIN_HELD = 0.05


def _has_zeros(y: np.ndarray) -> bool:
    departs = (y[:-1] == 0) & (y[1:] != 0)
    if departs.sum() < max(DEPARTURES[0], DEPARTURES[1] * min(len(y), SPARSE * int(np.count_nonzero(y)))):
        return False
    return bool(np.median(np.abs(y[1:][departs])) > (SMALL_COUNT + 0.1) * np.diff(np.unique(y)).min())


def _is_held(y: np.ndarray) -> bool:
    """Whether values repeat the last one clearly more often than they repeat one from a few holds before."""
    repeats = y[1:] == y[:-1]
    departures = int((repeats[:-1] & ~repeats[1:]).sum())
    if not any(departures >= max(least, share * len(y)) for least, share in (DEPARTURES, LONG_DEPARTURES)):
        return False
    near = float(repeats.mean())
    lag = min(math.ceil(2 / (1 - near)) + 1, len(y) // 2)
    far = float((y[lag:] == y[:-lag]).mean())
    is_clear = near - far > 3 * math.sqrt((near * (1 - near) + far * (1 - far)) / len(y))
    return is_clear and near > MIN_HELD and (1 - near < 0.75 * (1 - far) or near > 3 * far)


def find_atoms(y: np.ndarray) -> int:
    """For y (n,), a bit for ZERO and one for HELD."""
    y = y[~np.isnan(y)]
    zeros = _has_zeros(y)
    return zeros << ZERO | _is_held(y[y != 0] if zeros else y) << HELD
