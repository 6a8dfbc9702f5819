"""Finding the columns that give a target away, such as a copy of it in another unit or a note made after the fact."""

from contextlib import suppress

import numpy as np

from mvdp_torch.data.features.cells import is_missing, read_numbers, read_text
from mvdp_torch.data.features.effects import midranks
from mvdp_torch.data.features.kinds import is_named_like_time, type_advice
from mvdp_torch.data.table import Table
from mvdp_torch.errors import FitWarning, InputError

# Fewer rows could match by chance, and more would add nothing.
MIN_ROWS, MAX_ROWS = 30, 2000
# A column gives a target away if it leaves less than this share unexplained: of the variance of the target's ranks, or
# of the changes of class between neighbouring rows that chance would give.
UNEXPLAINED_RANKS, UNEXPLAINED_CLASSES = 0.002, 0.02
# A target of so few values is judged as classes.
FEW_VALUES = 10
WARNING = (
    "Column {name!r} gives the target {target!r} away: alone, it predicts it almost exactly. If it will not be known "
    "when predicting, leave it out with {advice}; any other type silences this warning."
)


class LeakWarning(FitWarning):
    """A column gives a target away."""


def _orders_target(values: np.ndarray, target: np.ndarray) -> bool:
    """Whether numbers (n,), most of them known, put the rows in the target's order or the reverse."""
    known = ~np.isnan(values)
    if known.sum() < max(MIN_ROWS, len(values) / 2) or not np.ptp(values[known]) or not np.ptp(target[known]):
        return False
    return bool(np.corrcoef(midranks(values[known]), midranks(target[known]))[0, 1] ** 2 > 1 - UNEXPLAINED_RANKS)


def _sorts_target(values: np.ndarray, target: np.ndarray, is_ordered: bool, as_classes: bool) -> bool:
    """Whether rows that are neighbours by their `values` (n,) have the same target. The rows come shuffled.

    Levels have no order, so only rows of one level are neighbours.
    """
    order = np.argsort(values, kind="stable")
    pairs = np.ones(len(order) - 1, dtype=bool) if is_ordered else values[order][1:] == values[order][:-1]
    if pairs.mean() < 0.5:
        return False
    if not as_classes:
        ranks = midranks(target)
        return bool((np.diff(ranks[order])[pairs] ** 2).mean() < 2 * UNEXPLAINED_RANKS * ranks.var())
    shares = np.unique(target, return_counts=True)[1] / len(target)
    by_chance = pairs.sum() * (1 - shares @ shares)
    changes = (target[order][1:] != target[order][:-1])[pairs].sum() - is_ordered * (len(shares) - 1)
    return bool(by_chance >= MIN_ROWS / 2 and changes <= UNEXPLAINED_CLASSES * by_chance)


def _values(table: Table, name: str, kind: str) -> tuple[np.ndarray, bool]:
    """The column as numbers or as codes (n,), and whether their order means anything."""
    if kind == "category":
        return np.unique(np.array(read_text(table, name), dtype=object), return_inverse=True)[1], False
    # A target may well rise steadily with time.
    if kind == "number" and not is_named_like_time(name):
        with suppress(InputError):
            return read_numbers(table, name, allow_missing=True), True
    return is_missing(table, name).astype(int), False


def leak_warnings(table: Table, kinds: dict[str, str], targets: dict[str, np.ndarray], classes: bool) -> list[str]:
    """A warning for each of the columns of these `kinds` that gives away one of the `targets`, (n,) each."""
    rows = np.random.default_rng(0).permutation(len(table))[:MAX_ROWS]
    table, messages = table.take(rows), []
    usable = {
        label: (sample[known], known, classes or count <= FEW_VALUES)
        for label, sample in ((label, target[rows]) for label, target in targets.items())
        if (known := ~np.isnan(sample)).sum() >= MIN_ROWS and (count := len(np.unique(sample[known]))) > 1
    }
    for name, kind in kinds.items() if usable else ():
        values, is_ordered = _values(table, name, kind)
        for label, (target, known, as_classes) in usable.items():
            if (is_ordered and _orders_target(values[known], target)) or (
                (as_classes or not is_ordered) and _sorts_target(values[known], target, is_ordered, as_classes)
            ):
                messages.append(WARNING.format(name=name, target=label, advice=type_advice(name, "ignore")))
                break
    return messages
