"""A category's levels as their effects on the target, for levels too many to have a feature each."""

import numpy as np
from scipy import special

from mvdp_torch.data.features.cells import read_numbers, read_text
from mvdp_torch.data.holding import FOLDS, row_folds
from mvdp_torch.data.table import Table

# The numeric columns' linear effect is removed from the targets only if there are this many rows for each column.
ROWS_PER_COLUMN = 20
# Targets are clipped this many times the width of their central range (15% to 85%) outside that range.
CLIP_WIDTHS = 2.0


def midranks(values: np.ndarray) -> np.ndarray:
    """The ranks (n,) from 0.5 to n - 0.5. Ties share their mean rank, and NaN takes none from the others."""
    ordered = np.sort(values[~np.isnan(values)])
    return (ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right")) / 2


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """The normal quantiles of the values' ranks (n,), which no outlier can stretch; 0 where they are missing."""
    missing = np.isnan(values)
    return np.where(missing, 0.0, special.ndtri((midranks(values) + 0.5) / ((~missing).sum() + 1)))


def winsorised(targets: np.ndarray) -> np.ndarray:
    """`targets` (n, t), with extreme values clipped, so that one of them cannot make or hide every level's effect."""
    clipped = targets.copy()
    for column in clipped.T:
        if len(known := column[~np.isnan(column)]):
            low, high = np.quantile(known, [0.15, 0.85])
            if high > low:
                column.clip(low - CLIP_WIDTHS * (high - low), high + CLIP_WIDTHS * (high - low), out=column)
    return clipped


def net_of_numbers(targets: np.ndarray, table: Table, names: list[str]) -> np.ndarray:
    """`targets` (n, t) less their linear fit on the ranks of the named columns, which would blur a level's effect."""
    if not 0 < len(names) * ROWS_PER_COLUMN <= len(table) or not targets.size:
        return targets
    scores = [_normal_scores(read_numbers(table, name, allow_missing=True)) for name in names]
    design, net = np.stack([np.ones(len(table)), *scores], 1), targets.copy()
    for column in net.T:
        known = ~np.isnan(column)
        column[known] -= design[known] @ np.linalg.lstsq(design[known], column[known], rcond=1e-8)[0]
    return net


def net_of_levels(targets: np.ndarray, table: Table, names: list[str]) -> np.ndarray:
    """`targets` (n, t) less the effects of the named categories, one after another."""
    net = targets.copy()
    for name in names:
        levels, codes = np.unique(np.array(read_text(table, name), dtype=object), return_inverse=True)
        for column in net.T:
            if (known := column[~np.isnan(column)]).size and (size := np.abs(known).max()):
                effects = level_effects(codes, column, row_folds(table), len(levels))[FOLDS]
                column -= effects[codes] * (known / size).std() * size
    return net


def level_effects(codes: np.ndarray, target: np.ndarray, folds: np.ndarray, size: int) -> np.ndarray:
    """Each level's posterior mean effect on `target` (n,) in a one-way random-effects model.

    Of the result (FOLDS + 1, size), row f leaves out fold f, and the last row uses all the rows.
    """
    known = (codes >= 0) & ~np.isnan(target)
    if known.sum() < 2 or target[known].min() == target[known].max():
        return np.zeros((FOLDS + 1, size))
    cells, target = folds[known] * size + codes[known], target[known]
    # A power of two loses no digit, and keeps the squares of huge or tiny targets in range.
    target = np.ldexp(target, -np.frexp(np.abs(target).max())[1])
    target = (target - target.mean()) / target.std()
    counts, sums = (np.bincount(cells, weight, FOLDS * size).reshape(FOLDS, size) for weight in (None, target))
    count, total, rows = counts.sum(0), sums.sum(0), len(target)
    # The variances within and between the levels, by the analysis of variance.
    explained, levels = (total**2 / np.maximum(count, 1)).sum(), np.count_nonzero(count)
    within = (rows - explained + 1) / (rows - levels + 1)
    between = (explained - (levels - 1) * within) / max(rows - (count**2).sum() / rows, 1)
    return np.vstack([total - sums, total]) / (np.vstack([count - counts, count]) + within / max(between, 1e-3))
