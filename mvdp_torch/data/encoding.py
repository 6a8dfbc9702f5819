"""From a table's columns to a model's tensors, the same way in training and prediction."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.data.cells import column_kind, distinct_labels, label_positions, read_labels, read_numbers
from mvdp_torch.data.classes import class_numbers, find_absent_present, find_classes, listing
from mvdp_torch.data.dataset import Dataset
from mvdp_torch.data.spelling import MISSING, cell_type
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

MAX_CATEGORIES = 200
MAX_FEATURES = 10_000
# Rows times one-hot columns: 4 GB, which a small file can ask for.
MAX_ONE_HOT_VALUES = 500_000_000
UNUSABLE = {"ID": "looks like an ID", "date": "holds dates or times", "empty": "is empty"}


def check_named_once(names: Sequence[str], roles: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Column {repeated[0]!r} is named twice among the {roles}.")


def _target_classes(table: Table, targets: Sequence[str], task: str) -> dict[str, list[str]]:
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
        if task == "regression" and column_kind(table, name) == "category":
            raise InputError(
                f"The target {name!r} is text, which a regression cannot predict; "
                "use a classifier: model=dp_probit, or model=dp_latent_factor model.task=multiclass."
            )
    return {}


@dataclass(frozen=True)
class ColumnEncoder:
    """Which columns are features and targets, the `categories` of the text ones, and why others were `left_out`.

    `classes` holds the labels of a classifier's targets; for the task "multilabel", absent and then present. With
    `allow_missing`, a missing feature becomes NaN. `weight` is the column of sample weights, if any.
    """

    features: list[str]
    targets: list[str]
    categories: dict[str, list[str]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    classes: dict[str, list[str]] = field(default_factory=dict)
    task: str = "regression"
    allow_missing: bool = False
    weight: str | None = None

    @classmethod
    def infer(
        cls,
        table: Table,
        targets: Sequence[str] = (),
        features: Sequence[str] | None = None,
        *,
        task: str = "regression",
        allow_missing: bool = False,
        weight: str | None = None,
    ) -> "ColumnEncoder":
        """The encoder for `table`. By default every usable column that is not a target is a feature."""
        targets, weights = table.find_all(targets), [] if weight is None else [table.find(weight)]
        if features is None:
            candidates = [name for name in table.columns if name not in targets + weights]
        else:
            candidates = table.find_all(features)
        check_named_once([*targets, *candidates, *weights], "targets, features and weight")
        categories, left_out = {}, {}
        for name in candidates:
            kind = column_kind(table, name)
            if kind in UNUSABLE and features is None:
                left_out[name] = UNUSABLE[kind]
            elif kind == "empty":
                raise InputError(f"Column {name!r} of {table.source} is empty; leave it out of the features.")
            elif kind == "category" or (kind == "ID" and cell_type(str(table.columns[name][0])) == "text"):
                categories[name] = distinct_labels(read_labels(table, name, allow_missing))
                if (count := len(categories[name])) > MAX_CATEGORIES:
                    raise InputError(
                        f"Column {name!r} has {count:,} categories, and the limit is {MAX_CATEGORIES}; "
                        "merge some, or leave it out of the features."
                    )
        kept = [name for name in candidates if name not in left_out]
        if not kept:
            reasons = "".join(f"; {name!r} {reason}" for name, reason in left_out.items())
            raise InputError(f"{table.source} has no column left to use as a feature{reasons}.")
        if (count := len(kept) + sum(len(labels) - 1 for labels in categories.values())) > MAX_FEATURES:
            raise InputError(
                f"With a feature for each category, {table.source} has {count:,} features, and the limit is "
                f"{MAX_FEATURES:,}; choose fewer columns with data.features."
            )
        classes = _target_classes(table, targets, task)
        return cls(kept, targets, categories, left_out, classes, task, allow_missing, *weights)

    @classmethod
    def from_dict(cls, contents: Mapping[str, Any]) -> "ColumnEncoder":
        try:
            return cls(**contents)
        except TypeError as error:
            raise InputError("The model's metadata['columns'] was not written by ColumnEncoder.to_dict.") from error

    def to_dict(self) -> dict[str, Any]:
        """Only text, lists and dicts, so that a checkpoint can hold it."""
        return asdict(self)

    @property
    def feature_names(self) -> list[str]:
        """The names of x's columns, with `column=category` for each one-hot column."""
        names = []
        for name in self.features:
            names += [f"{name}={label}" for label in self.categories[name]] if name in self.categories else [name]
        return names

    @property
    def notices(self) -> list[str]:
        """What the user should be told about how the columns were read."""
        return [f"Column {name!r} {reason}, so it is left out." for name, reason in self.left_out.items()] + [
            f"Column {name!r} is text, read as {len(labels)} categories: {listing(labels)}."
            for name, labels in self.categories.items()
        ]

    def _one_hot(self, table: Table, column: str, known: list[str]) -> np.ndarray:
        labels = read_labels(table, column, self.allow_missing)
        codes = label_positions(labels, known)
        for row in np.flatnonzero(codes < 0) if self.allow_missing else ():
            codes[row] = len(known) if labels[row].casefold() in MISSING else -1
        if (unseen := np.flatnonzero(codes < 0)).size:
            raise InputError(
                f"{table.locate(column, unseen[0])}: {labels[unseen[0]]!r} was not seen in training, "
                f"only {listing(known)}."
            )
        return np.vstack([np.eye(len(known)), np.full(len(known), np.nan)])[codes]

    def _block(self, table: Table, name: str, column: str) -> np.ndarray:
        if name in self.classes:
            return class_numbers(table, column, self.classes[name])[:, None]
        if name in self.categories:
            return self._one_hot(table, column, self.categories[name])
        return read_numbers(table, column, self.allow_missing and name not in self.targets)[:, None]

    def _encode(self, table: Table, names: list[str]) -> Tensor:
        columns = [table.find(name) for name in names]
        if len(set(columns)) < len(columns):
            raise InputError(f"{table.source} needs the columns {', '.join(map(repr, names))}, in that letter case.")
        blocks = [self._block(table, name, column) for name, column in zip(names, columns, strict=True)]
        return torch.from_numpy(np.hstack([np.empty((len(table), 0)), *blocks]))

    def encode_features(self, table: Table) -> Tensor:
        """x (n, d). Columns are matched by name, and others are ignored."""
        if (count := len(table) * sum(map(len, self.categories.values()))) > MAX_ONE_HOT_VALUES:
            raise InputError(
                f"The categories of {table.source} need {count:,} values, and the limit is {MAX_ONE_HOT_VALUES:,}; "
                "merge some, or choose fewer columns with data.features."
            )
        return self._encode(table, self.features)

    def _weights(self, table: Table) -> Tensor | None:
        if self.weight is None:
            return None
        weight = read_numbers(table, column := table.find(self.weight))
        if (negative := np.flatnonzero(weight < 0)).size:
            raise InputError(f"{table.locate(column, negative[0])}: a weight cannot be negative.")
        return torch.from_numpy(weight)

    def encode(self, table: Table) -> Dataset:
        """The features, the targets and any weights of `table`."""
        x, y = self.encode_features(table), self._encode(table, self.targets)
        class_names = self.classes[self.targets[0]] if self.task == "multiclass" and self.targets else []
        return Dataset(x, y, self.feature_names, self.targets, class_names, self._weights(table))


def count_missing(x: Tensor, encoder: ColumnEncoder | None = None) -> np.ndarray:
    """The missing cells, the rows with any, and all rows of x (n, d). With its `encoder`, a category is one cell."""
    if encoder is not None:
        widths = [len(encoder.categories.get(name, [name])) for name in encoder.features]
        missing = x.isnan()[:, np.cumsum(widths) - 1]
    else:
        missing = x.isnan()
    return np.array([int(missing.sum()), int(missing.any(1).sum()), len(x)])


def missing_notices(x: Tensor, source: str, encoder: ColumnEncoder | None = None) -> list[str]:
    """What the user should be told about the NaN in the features x (n, d) of the file `source`."""
    return describe_missing(count_missing(x, encoder), source)


def describe_missing(counts: np.ndarray, source: str) -> list[str]:
    """The notice, if one is due, for a sum of what `count_missing` gave."""
    cells, rows, total = counts.tolist()
    notice = (
        f"{source} has missing features in {rows:,} of {total:,} rows ({cells:,} cell{'s' * (cells > 1)}); "
        "the model uses the cells that are there."
    )
    return [notice] if cells else []
