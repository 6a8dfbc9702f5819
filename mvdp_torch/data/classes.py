"""Target columns as classes: finding their labels, and numbering them."""

import math

import numpy as np

from mvdp_torch.data.cells import distinct_labels, label_positions, read_labels
from mvdp_torch.data.spelling import MISSING
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

MAX_CLASSES = 200
# With this many rows, a target that differs in most of them is a measurement or a name.
MIN_ROWS_TO_JUDGE = 20
ABSENT_PRESENT = (("0", "1"), ("-1", "1"), ("false", "true"), ("no", "yes"), ("n", "y"), ("f", "t"))


def listing(labels: list[str]) -> str:
    return ", ".join(map(repr, labels[:8])) + (", ..." if len(labels) > 8 else "")


def _is_number(label: str) -> bool:
    try:
        return "_" not in label and math.isfinite(float(label))
    except ValueError:
        return False


def _distinct(table: Table, column: str) -> list[str]:
    """The column's distinct labels, in numerical order if they are numbers."""
    labels = read_labels(table, column)
    distinct = distinct_labels(labels)
    words = [label for label in distinct if not _is_number(label)]
    if 0 < len(words) < len(distinct) and all(word.casefold() in MISSING for word in words):
        place = table.locate(column, labels.index(words[0]))
        raise InputError(f"{place}: the label is missing ({words[0]!r}); fill it in or remove the row.")
    return distinct if words else sorted(distinct, key=float)


def find_classes(table: Table, column: str) -> list[str]:
    """The classes of a multi-class target."""
    classes = _distinct(table, column)
    if len(classes) > MAX_CLASSES or (len(table) >= MIN_ROWS_TO_JUDGE and len(classes) > len(table) / 2):
        raise InputError(
            f"Column {column!r} has {len(classes):,} different values in {len(table):,} rows, too many for classes; "
            "merge some, or use a regression such as model=dpglm."
        )
    return classes


def find_absent_present(table: Table, column: str) -> list[str]:
    """The two values of a multi-label target: the one that means absent, then the one that means present."""
    values = _distinct(table, column)
    spellings = {value.casefold(): value for value in values}
    for pair in ABSENT_PRESENT:
        if set(spellings) <= set(pair):
            return [spellings.get(word, word) for word in pair]
    if len(values) != 2:
        raise InputError(
            f"Column {column!r} holds {listing(values)}, but each multi-label target needs two values, such as 0 and "
            "1; for one column of classes, use model.task=multiclass."
        )
    return values


def class_numbers(table: Table, column: str, classes: list[str]) -> np.ndarray:
    """Each row's position (n,) in `classes`, as float64. Letter case is ignored where that is unambiguous."""
    labels = read_labels(table, column)
    numbers = label_positions(labels, classes).astype(np.float64)
    if (unseen := np.flatnonzero(numbers < 0)).size:
        raise InputError(
            f"{table.locate(column, unseen[0])}: the class {labels[unseen[0]]!r} was not seen in training, only "
            f"{listing(classes)}; add training rows of it, or remove its test rows."
        )
    return numbers
