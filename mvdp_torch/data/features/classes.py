"""Target columns as classes: finding their labels, and numbering them."""

import math
from collections.abc import Sequence

import numpy as np

from mvdp_torch.data.features.cells import column_kind, distinct_labels, is_boolean, label_finder, read_text
from mvdp_torch.data.features.notes import listing
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

MAX_CLASSES = 200
# With this many rows, a target that differs in most of them is a measurement or a name.
MIN_ROWS_TO_JUDGE = 20
ABSENT_PRESENT = (("0", "1"), ("-1", "1"), ("false", "true"), ("no", "yes"), ("n", "y"), ("f", "t"))


class TextTargetError(InputError):
    """A regression was given a target that holds classes."""


def _is_number(label: str) -> bool:
    try:
        return "_" not in label and math.isfinite(float(label))
    except ValueError:
        return False


def _distinct(table: Table, column: str) -> list[str]:
    """The column's distinct labels, in numerical order if they are numbers."""
    distinct = distinct_labels(read_text(table, column))
    return sorted(distinct, key=float) if all(map(_is_number, distinct)) else distinct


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


def target_classes(table: Table, targets: Sequence[str], task: str) -> dict[str, list[str]]:
    """The labels of each target of a classifier. A regression has none, and is refused targets that are labels."""
    if task == "multilabel":
        return {name: find_absent_present(table, name) for name in targets}
    if task == "multiclass":
        if len(targets) > 1:
            raise InputError(
                f"A multi-class model predicts one column, not {len(targets)}; "
                "for several 0/1 columns, use model=dp_latent_factor model.task=multilabel."
            )
        return {name: find_classes(table, name) for name in targets}
    for name in targets:
        if task == "regression" and (column_kind(table, name) == "category" or is_boolean(table, name)):
            raise TextTargetError(
                f"The target {name!r} is text, which a regression cannot predict; "
                "use a classifier: model=dp_probit, or model=dp_latent_factor model.task=multiclass."
            )
    return {}


def class_numbers(table: Table, column: str, classes: list[str]) -> np.ndarray:
    """Each row's position (n,) in `classes`, as float64. Letter case is ignored where that is unambiguous."""
    labels = read_text(table, column)
    numbers = label_finder(classes)(labels).astype(np.float64)
    if (unseen := np.flatnonzero(numbers < 0)).size:
        raise InputError(
            f"{table.locate(column, unseen[0])}: the class {labels[unseen[0]]!r} was not seen in training, only "
            f"{listing(classes)}; add training rows of it, or remove its test rows."
        )
    return numbers
