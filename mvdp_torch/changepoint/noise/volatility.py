"""Whether a feature's noise comes in calm and wild spells."""

import math
from collections.abc import Sequence

import numpy as np

from mvdp_torch.core.robust import clipped

# The size of a step is set against those of so many before it. The latest steps may hold a change that is yet to be
# found, and are left out. A correlation must reach this many standard errors.
SPELL, LATEST, STANDARD_ERRORS = 24, 40, 3.0
# In a long series a negligible correlation is significant, so only what exceeds this counts.
MIN_CORRELATION = 0.01


def is_volatile(y: np.ndarray, changes: Sequence[int]) -> bool:
    """Whether large steps of y (n,) follow large ones, within the segments that begin at the `changes`."""
    total = count = 0
    for segment in np.split(y[:-LATEST], [change for change in changes if change < len(y) - LATEST]):
        steps = np.diff(segment[~np.isnan(segment)])
        if len(steps) <= 2 * SPELL:
            continue
        sizes = np.abs(clipped(steps))
        sizes -= sizes.sum() / len(sizes)
        if variance := sizes @ sizes / len(sizes):
            # Neighbouring steps share a value.
            total += sizes[SPELL + 1 :] @ np.convolve(sizes[:-2], np.ones(SPELL), "valid") / variance
            count += len(sizes) - SPELL - 1
    # For the same reason, the sum's variance is about twice that of independent products.
    return bool(total - MIN_CORRELATION * SPELL * count > STANDARD_ERRORS * math.sqrt(2 * SPELL * count))
