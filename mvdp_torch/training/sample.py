"""A bounded sample of the rows that does not depend on their order, or on how they are split among processes."""

from collections.abc import Iterable

import numpy as np

from mvdp_torch.training.distributed import ProcessGroup

Keyed = tuple[np.ndarray, np.ndarray]


def _keys(values: np.ndarray) -> np.ndarray:
    """A hash (n,) of each row of `values` (n, d), by the SplitMix64 finaliser."""
    # All NaNs are one value, and so are both zeros.
    bits = np.ascontiguousarray(np.where(np.isnan(values), np.inf, values + 0.0).T).view(np.uint64)
    keys = np.full(len(values), np.uint64(0x9E3779B97F4A7C15))
    for column in bits:
        keys ^= column
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            keys ^= keys >> np.uint64(shift)
            keys *= np.uint64(factor)
    return keys


def _lowest(parts: list[Keyed], size: int) -> Keyed:
    keys, table = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    keys, first, owner = np.unique(keys, return_index=True, return_inverse=True)
    kept = table[first[:size]]
    kept[:, -1] = np.bincount(owner, table[:, -1])[:size]
    return keys[:size], kept


def sample_distinct(tables: Iterable[np.ndarray], size: int, group: ProcessGroup) -> np.ndarray:
    """The `size` distinct rows of lowest hash. The last column is a weight, which is summed over a row's copies."""
    kept: list[Keyed] = []
    for table in tables:
        keys, wanted = _keys(table[:, :-1]), table[:, -1] > 0
        if kept and len(kept[0][0]) == size:
            wanted &= keys <= kept[0][0][-1]
        kept = [_lowest([*kept, (keys[wanted], table[wanted])], size)]
    return _lowest(group.gather(kept[0]), size)[1]
