"""Finding the periods of the cycles in a time of plain numbers, from the periodogram of a linear fit's errors."""

import math

import numpy as np
import torch
from scipy.ndimage import median_filter
from torch import Tensor

from mvdp_torch.models.table.encoder.inputs import Inputs

# A period needs MIN_TIMES distinct times, and must repeat MIN_CYCLES times within them.
MAX_PERIODS, MIN_CYCLES, MIN_TIMES, MAX_BINS = 2, 2.5, 24, 2**16
# A peak must exceed the median power of the NEARBY frequencies by a factor of about log(frequencies) + PEAK_MARGIN. The
# series is zero-padded to PADDING times its length. The LOWEST frequencies measure a wandering level.
PEAK_MARGIN, NEARBY, PADDING, LOWEST = 6.0, 61, 16, 12
# A period is rounded to whole steps if that shifts the cycle by less than this share over all the times.
SNAP = 0.1


def _strongest(series: np.ndarray) -> float | None:
    """The period, in bins, of the highest significant peak of `series` (bins, o)."""
    size = len(series)
    power = (np.abs(np.fft.rfft(series, PADDING * size, axis=0)) ** 2).T
    usual = median_filter(power[:, ::PADDING], (1, NEARBY), mode="mirror").repeat(PADDING, 1)[:, : power.shape[1]]
    # A random walk's power grows as 1 / frequency², and must not be taken for a long cycle.
    squares, lowest = (np.arange(power.shape[1]).clip(1) / PADDING) ** 2, slice(PADDING, LOWEST * PADDING, PADDING)
    usual = np.maximum(usual, np.median((power * squares)[:, lowest], 1, keepdims=True) / squares)
    significant = power > (math.log(size / 2) + PEAK_MARGIN) / math.log(2) * usual
    significant[:, : int(MIN_CYCLES * PADDING)] = False
    if not significant.any():
        return None
    period = PADDING * size / (power * significant).max(0).argmax()
    # An input such as "is a working day" can remove a week's first harmonic and leave the second or third. So small
    # multiples of a short period are tried too.
    wholes = (
        round(k * period)
        for k in range(1, 4 if period < 6 else 2)
        if abs(size / period - k * size / round(k * period)) < SNAP
    )
    return next(wholes, period)


def find_periods(time: Tensor, x: Tensor, z: Tensor) -> Tensor:
    """Up to `MAX_PERIODS` periods in the residuals of z (n, o) on x (n, d), in the units of `time` (n,) from 0."""
    distinct, periods = time.unique(), list[float]()
    if len(distinct) < MIN_TIMES:
        return time.new_zeros(0)
    inputs = Inputs().to(x)
    inputs.fit(x, z, torch.ones_like(time), size=min(64, len(x) // 10))
    step = max(float(distinct.diff().median()), float(distinct[-1]) / MAX_BINS)
    steps, targets = (time / step).double().cpu().numpy(), z.nan_to_num(0.0).double().cpu().numpy()
    design = [np.ones((len(x), 1)), inputs.terms(inputs(x)).double().cpu().numpy()]
    counts = np.bincount(bins := steps.round().astype(int))
    while len(periods) < MAX_PERIODS:
        errors = targets - np.hstack(design) @ np.linalg.lstsq(np.hstack(design), targets, rcond=1e-8)[0]
        series = np.stack([np.bincount(bins, column) for column in errors.T], 1) / counts.clip(1)[:, None]
        if errors.std() < 1e-9 or (period := _strongest(series)) is None:
            break
        periods.append(period)
        # Remove its harmonics too, or they would be found as the next period. The encoder learns the cycle's shape.
        angles = 2 * np.pi * steps[:, None] * np.arange(1, min(period // 2, 6) + 1) / period
        design += [np.sin(angles), np.cos(angles)]
    return time.new_tensor(periods) * step
