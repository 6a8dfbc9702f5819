"""From a table's columns to a model's tensors, the same way in training and prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.data.cells import column_kind, read_labels, read_numbers
from mvdp_torch.data.classes import class_numbers, find_absent_present, find_classes, listing
from mvdp_torch.data.dataset import Dataset
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

MAX_CATEGORIES = 200
UNUSABLE = {"ID": "looks like an ID", "date": "holds dates or times", "empty": "is empty"}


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
    `allow_missing`, a missing feature becomes NaN.
    """

    features: list[str]
    targets: list[str]
    categories: dict[str, list[str]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    classes: dict[str, list[str]] = field(default_factory=dict)
    task: str = "regression"
    allow_missing: bool = False

    @classmethod
    def infer(
        cls,
        table: Table,
        targets: Sequence[str] = (),
        features: Sequence[str] | None = None,
        *,
        task: str = "regression",
        allow_missing: bool = False,
    ) -> "ColumnEncoder":
        """The encoder for `table`. By default every usable column that is not a target is a feature."""
        targets = [table.find(name) for name in targets]
        if features is None:
            candidates = [name for name in table.columns if name not in targets]
        else:
            candidates = [table.find(name) for name in features]
        named = [*targets, *candidates]
        if len(set(named)) < len(named):
            raise InputError(f"Column {max(named, key=named.count)!r} is named twice among the targets and features.")
        categories, left_out = {}, {}
        for name in candidates:
            kind = column_kind(table, name)
            if kind in UNUSABLE and features is None:
                left_out[name] = UNUSABLE[kind]
            elif kind == "category":
                categories[name] = sorted(set(read_labels(table, name, allow_missing)) - {""})
                if (count := len(categories[name])) > MAX_CATEGORIES:
                    raise InputError(
                        f"Column {name!r} has {count} categories, and the limit is {MAX_CATEGORIES}; "
                        "merge some, or leave it out of the features."
                    )
        kept = [name for name in candidates if name not in left_out]
        if not kept:
            reasons = "".join(f"; {name!r} {reason}" for name, reason in left_out.items())
            raise InputError(f"{table.source} has no column left to use as a feature{reasons}.")
        return cls(kept, targets, categories, left_out, _target_classes(table, targets, task), task, allow_missing)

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
            f"Column {name!r} is text, read as {len(labels)} categories." for name, labels in self.categories.items()
        ]

    def _one_hot(self, table: Table, column: str, known: list[str]) -> np.ndarray:
        positions = {label: index for index, label in enumerate([*known, ""])}
        labels = read_labels(table, column, self.allow_missing)
        codes = np.array([positions.get(label, -1) for label in labels])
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
        return self._encode(table, self.features)

    def encode(self, table: Table) -> Dataset:
        """The features and the targets of `table`."""
        x, y = self.encode_features(table), self._encode(table, self.targets)
        class_names = self.classes[self.targets[0]] if self.task == "multiclass" and self.targets else []
        return Dataset(x, y, self.feature_names, self.targets, class_names)


def missing_notices(x: Tensor, source: str) -> list[str]:
    """What the user should be told about the NaN in the features x (n, d) of the file `source`."""
    if not (rows := int(x.isnan().any(1).sum())):
        return []
    return [f"{source} has missing features in {rows:,} of {len(x):,} rows; the model uses the cells that are there."]
