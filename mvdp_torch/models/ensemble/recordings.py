"""Telling a recording, such as a robot's trajectory, whose consecutive rows are nearly copies, from other tables."""

import torch

from mvdp_torch.core.inputs import Rows

PROBES = 256
# Rows this share of the recording apart belong to different passes through a region.
PASS_SHARE = 0.02
# A lower redundancy is not worth acting on, and none may leave fewer rows than this.
MIN_REDUNDANCY, MIN_ROWS_LEFT = 1.5, 1000
# The mean squared step between standardised rows is 2 if they are independent.
SHUFFLED_STEP = 1.5


def measure_redundancy(rows: Rows) -> float:
    """How many consecutive rows it takes to move as far as the nearest other pass of the recording lies; at least 1.

    It is 1 for shuffled rows, for rows sorted by a column, and for a grid or a panel.
    """
    x = rows.with_weight().x
    x = x[x.isfinite().all(1)].double()
    if len(x) < MIN_REDUNDANCY * MIN_ROWS_LEFT:
        return 1.0
    x = x.unique_consecutive(dim=0)
    # A column that rarely changes, such as a subject's id in a panel, only labels the passes. It is left out.
    x = x[:, (x.diff(dim=0) != 0).sum(0) > len(x) / 2]
    if x.shape[1] < 2:
        return 1.0
    x, window = (x - x.mean(0)) / x.std(0), PASS_SHARE * len(x)
    # Shuffled rows lie as far from the next as from any, and the search below would cost more than it could find.
    if x.diff(dim=0).square().mean() > SHUFFLED_STEP:
        return 1.0
    probes = torch.linspace(0, len(x) - 2, PROBES, dtype=torch.float64, device=x.device).long()
    lags = (torch.arange(len(x), device=x.device) - probes[:, None]).abs()
    gaps, nearest = torch.cdist(x[probes], x).masked_fill(lags <= window, torch.inf).min(1)
    # On a curve that never returns, the nearest row outside the window is just the curve's continuation.
    returns = lags.gather(1, nearest[:, None])[:, 0] > 2 * window
    ratios = (gaps / (x[probes + 1] - x[probes]).norm(dim=1)).where(returns, 1.0)
    redundancy = min(float(ratios.nanmedian()), len(x) / MIN_ROWS_LEFT)
    # Rounded, so that it does not depend on the units.
    return round(redundancy, 1) if redundancy >= MIN_REDUNDANCY else 1.0
