"""Choosing rows to hold out: whole groups, the latest rows, stretches of a recording, or folds."""

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

STRETCHES, FOLDS = 10, 5


def count_test_rows(num_rows: int, test_size: float, name: str = "test_size") -> int:
    """How many rows to hold out. `test_size` is a share below 1, or a whole number of rows."""
    valid = isinstance(test_size, int | float) and not isinstance(test_size, bool) and test_size >= 0
    if not valid or (test_size >= 1 and test_size % 1 != 0):
        raise InputError(f"{name} must be a share below 1 or a whole number of rows, not {test_size!r}.")
    count = max(1, round(test_size * num_rows)) if 0 < test_size < 1 else int(test_size)
    if count >= num_rows:
        raise InputError(f"Holding out {count} of {num_rows} rows leaves none to train on; lower {name}.")
    return count


def _held_groups(keys: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Marks (n,) whole groups at random, with about `count` rows in all. `keys` (n,) gives each row's group."""
    # NaN keys all differ, so each row without a group counts as a group of its own.
    groups, owner, sizes = keys.unique(return_inverse=True, return_counts=True)
    if len(groups) < 2:
        raise InputError("All the rows are of one group, so none can be held back; split them at random instead.")
    order = torch.randperm(len(groups), generator=generator).to(keys.device)
    taken = int((sizes[order].cumsum(0)[:-1] - count).abs().argmin()) + 1
    return torch.isin(owner, order[: taken * bool(count)])


def _held_later(times: Tensor, count: int) -> Tensor:
    """Marks (n,) about the `count` latest of the rows at these `times` (n,). Rows of one time stay together."""
    values, sizes = times.unique(return_counts=True)
    if len(values) < 2:
        raise InputError("All the rows have one time, so no later ones can be held back; split them at random instead.")
    return (times > values[(len(times) - sizes.cumsum(0)[:-1] - count).abs().argmin()]) & bool(count)


def held_rows(
    split: str | None, keys: Tensor | None, times: Tensor | None, count: int, generator: torch.Generator
) -> Tensor | None:
    """Marks (n,) about `count` rows by their `times` or their groups' `keys`; None if they are to be drawn at random.

    With no `split`, it is the first of "time", "group" and "random" that the rows allow.
    """
    split = split or ("time" if times is not None else "group" if keys is not None else "random")
    if split == "random":
        return None
    if split not in ("group", "time"):
        raise InputError(f"split must be random, group or time, not {split!r}.")
    if (values := times if split == "time" else keys) is None:
        raise InputError(f"A split by {split} needs a {split} column; name it with {split}= (data.{split}=).")
    return _held_later(values, count) if split == "time" else _held_groups(values, count, generator)


def stretches(num_rows: int, share: float) -> Tensor:
    """Marks (num_rows,) about `share` of the rows, in evenly spaced runs."""
    phase = torch.arange(num_rows, dtype=torch.float64) * STRETCHES / num_rows % 1
    return (phase - 0.5).abs() < share / 2


def row_folds(table: Table) -> np.ndarray:
    """Each row's fold (n,), by a hash of its position: the same in any chunk, and unrelated to a period in the rows."""
    mixed = table.row_numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> np.uint64(40)).astype(np.int64) % FOLDS
