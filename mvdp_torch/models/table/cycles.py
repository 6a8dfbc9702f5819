"""Finding the periods of the cycles in a time of plain numbers, from the periodogram of a linear fit's errors."""

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.core.periods import strongest_period
from mvdp_torch.models.table.encoder.inputs import Inputs

# A period needs MIN_TIMES distinct times.
MAX_PERIODS, MIN_TIMES, MAX_BINS = 2, 24, 2**16
# A period is rounded to whole steps if that shifts the cycle by less than this share over all the times.
SNAP = 0.1


def _strongest(clock: np.ndarray, errors: np.ndarray) -> float | None:
    """The period, in steps, of the first target whose `errors` (times, o) have one."""
    if (period := next(filter(None, (strongest_period(clock, column) for column in errors.T)), None)) is None:
        return None
    # An input such as "is a working day" can remove a week's first harmonic and leave the second or third. So small
    # multiples of a short period are tried too.
    span = clock[-1] - clock[0]
    wholes = (
        round(k * period)
        for k in range(1, 4 if period < 6 else 2)
        if abs(span / period - k * span / round(k * period)) < SNAP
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
    clock, bins, counts = np.unique(steps.round(), return_inverse=True, return_counts=True)
    while len(periods) < MAX_PERIODS:
        errors = targets - np.hstack(design) @ np.linalg.lstsq(np.hstack(design), targets, rcond=1e-8)[0]
        series = np.stack([np.bincount(bins, column) for column in errors.T], 1) / counts[:, None]
        if errors.std() < 1e-9 or (period := _strongest(clock, series)) is None:
            break
        periods.append(period)
        # Remove its harmonics too, or they would be found as the next period. The encoder learns the cycle's shape.
        angles = 2 * np.pi * steps[:, None] * np.arange(1, min(period // 2, 6) + 1) / period
        design += [np.sin(angles), np.cos(angles)]
    return time.new_tensor(periods) * step
