"""From a table's columns to a model's tensors, the same way in training and prediction."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.data.dataset import Dataset
from mvdp_torch.data.features.cells import is_missing, read_numbers
from mvdp_torch.data.features.classes import class_numbers, target_classes
from mvdp_torch.data.features.columns import Category, Column, Group, Number
from mvdp_torch.data.features.effects import winsorised
from mvdp_torch.data.features.kinds import date_doubts, input_kinds, named_types
from mvdp_torch.data.features.leaks import LeakWarning, leak_warnings
from mvdp_torch.data.features.learning import column_notes, explained, learn_columns
from mvdp_torch.data.features.notes import Tally, log_notes
from mvdp_torch.data.features.roles import Roles, check_named_once, group_notes, read_censored
from mvdp_torch.data.frames import as_pandas, frame_table, is_numeric
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

MAX_FEATURES = 10_000
# Rows times the features that categories add: 4 GB, which a small file can ask for.
MAX_ONE_HOT_VALUES = 500_000_000
# A column of many levels gets an effect on at most this many targets or classes.
MAX_EFFECTS = 8
# Of the columns that give a target away, this many are named.
MAX_LEAKS = 5


@dataclass(frozen=True)
class ColumnEncoder:
    """Turns tables into tensors, by what `infer` learned of their columns. A model fitted to a table has its `encoder`.

    Attributes:
        features: The columns that become x, in order.
        targets: The columns that become y.
        categories: For each column of categories, the levels that have a feature of their own.
        left_out: Why each other column is not used.
        classes: The labels of a classifier's targets; for the task "multilabel", absent and then present.
        task: "regression", "multiclass", "multilabel" or "density".
        allow_missing: Whether a missing feature becomes NaN. Otherwise it is imputed, and marked by a feature.
        weight: The column of sample weights, if any.
        missing_targets: "skip" leaves out a row that has no target, and "error" refuses it.
        partial_targets: Whether a row that has only some of its targets is kept, with NaN for the others.
        columns: How each feature is read. By default as a number, or by its `categories`.
        wide: Whether the model copes with hundreds of features, so that more levels get a feature of their own.
        groups, time, exposure: The features that have those roles.
        censored: The columns that mark a target as a lower bound: one for all targets, or one for each.
        advice: Notes on the roles that columns seem to have.
        kinds: What each input was taken or said to be, before its features were learned.

    Example:
        >>> import pandas as pd
        >>> from mvdp_torch.data.encoding import ColumnEncoder
        >>> frame = pd.DataFrame({"zone": ["north", "south", "north"], "km": [1.0, 2.5, 4.0], "fare": [5, 9, 12]})
        >>> encoder = ColumnEncoder.infer(frame, targets=["fare"])
        >>> encoder.feature_names
        ['zone=north', 'zone=south', 'km']
        >>> encoder.encode_features(frame[["km", "zone"]])[1].tolist()
        [0.0, 1.0, 2.5]
    """

    features: list[str]
    targets: list[str]
    categories: dict[str, list[str]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    classes: dict[str, list[str]] = field(default_factory=dict)
    task: str = "regression"
    allow_missing: bool = False
    weight: str | None = None
    missing_targets: str = "skip"
    partial_targets: bool = False
    columns: dict[str, Column] = field(default_factory=dict)
    # The candidate features in the table's order, those left out too: what the columns of an array stand for.
    inputs: list[str] = field(default_factory=list)
    wide: bool = False
    groups: list[str] = field(default_factory=list)
    time: str | None = None
    exposure: str | None = None
    censored: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)
    kinds: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.missing_targets not in ("skip", "error"):
            raise InputError(f"missing_targets must be skip or error, not {self.missing_targets!r}.")

    @classmethod
    def infer(
        cls,
        table: Any,
        targets: Sequence[str] = (),
        features: Sequence[str] | None = None,
        *,
        task: str = "regression",
        allow_missing: bool = False,
        weight: str | None = None,
        missing_targets: str = "skip",
        partial_targets: bool = False,
        classes: Mapping[str, list[str]] | None = None,
        wide: bool = False,
        roles: Roles | None = None,
        censored: Sequence[str] = (),
        column_types: Mapping[Any, str] | None = None,
    ) -> "ColumnEncoder":
        """Learn the columns of `table`, which is a DataFrame or what `read_table` returns.

        By default every usable column with no other role is a feature, and a classifier's `classes` are those that
        the table holds. `column_types` sets columns, by name or index, to "number", "category", "date", "duration",
        "text" or "ignore". The class describes the other arguments. A column that gives a target away is warned of.
        """
        table = _as_table(table)
        targets, weights = table.find_all(targets), [] if weight is None else [table.find(weight)]
        marks = table.find_all(censored)
        if len(marks) not in (0, 1, len(targets)):
            raise InputError(
                f"censored names {len(marks)} columns for {len(targets)} target(s); name one, or one a target."
            )
        others = targets + weights + marks
        inputs = (
            [name for name in table.columns if name not in others] if features is None else table.find_all(features)
        )
        roles = (roles or Roles()).named(table, inputs)
        inputs += [name for _, name in roles.items() if name not in inputs]
        check_named_once([*others, *inputs], "the targets, features and weight")
        unfitted = cls(
            [],
            targets,
            task=task,
            allow_missing=allow_missing,
            weight=weights[0] if weights else None,
            missing_targets=missing_targets,
            partial_targets=partial_targets,
            inputs=inputs,
            wide=wide,
            groups=list(roles.groups),
            time=roles.time,
            exposure=roles.exposure,
            censored=marks,
        )
        table = unfitted.labelled(table)
        classes = target_classes(table, targets, task) if classes is None else dict(classes)
        types = named_types(table, inputs, column_types)
        kinds = input_kinds(table, inputs, roles, types, chosen=features is not None)
        untyped = {name: kinds[name] for name in inputs if name not in types}
        advice = group_notes(table, untyped) if wide and not roles.groups else []
        advice += date_doubts(table, untyped)
        named = [*types, *(name for _, name in roles.items())]
        encoder = replace(unfitted, classes=classes, advice=advice, kinds=kinds)._learn(table, kinds, named)
        encoder._warn_of_leaks(table, named)
        return encoder

    def _warn_of_leaks(self, table: Table, trusted: list[str]) -> None:
        # A single feature is meant to predict the target, and an array's columns are features that the user chose.
        if len(self.features) < 2 or self.task == "density" or self.is_positional:
            return
        kinds = {name: self.column(name).kind for name in self.features if name not in trusted}
        targets = dict(zip(self.targets[:MAX_EFFECTS], self.encode_targets(table).numpy().T, strict=False))
        for message in leak_warnings(table, kinds, targets, classes=self.task != "regression")[:MAX_LEAKS]:
            warnings.warn(message, LeakWarning, stacklevel=3)

    @property
    def roles(self) -> Roles:
        return Roles(tuple(self.groups), self.time, self.exposure)

    def with_groups_of(self, table: Table) -> "ColumnEncoder":
        """An encoder that also knows the group labels in `table`. It is `self` if none of them is new."""
        columns = dict(self.columns)
        for name in self.groups:
            known, learned = self.column(name), Group.learn(table, table.find(name))
            assert isinstance(known, Group)
            seen = set(map(known.key, known.levels))
            columns[name] = replace(
                known, levels=known.levels + [one for one in learned.levels if known.key(one) not in seen]
            )
        return self if columns == self.columns else replace(self, columns=columns)

    def position(self, name: str) -> int:
        """The first of x's columns that the feature `name` takes."""
        return sum(self.widths[: self.features.index(name)])

    def refit(self, table: Table) -> "ColumnEncoder":
        """The same kinds of column, learned from these rows alone, so that no held-out row shapes a feature."""
        kinds = self.kinds or {name: self.column(name).kind for name in self.features}
        dropped = [name for name in self.left_out if kinds.get(name) != "words"]
        kinds = {name: kind for name, kind in kinds.items() if name not in dropped}
        return self._learn(self.labelled(table), kinds, [name for _, name in self.roles.items()])

    def _learn(self, table: Table, kinds: dict[str, str], named: Sequence[str]) -> "ColumnEncoder":
        columns, left_out = learn_columns(table, kinds, self._effect_targets(table), self.wide, named)
        left_out = {name: reason for name, reason in (self.left_out | left_out).items() if name not in columns}
        if not columns:
            reasons = "".join(f"; {name!r} {explained(reason)}" for name, reason in left_out.items())
            raise InputError(f"{table.source} has no column left to use as a feature{reasons}.")
        if (count := sum(len(column.suffixes()) for column in columns.values())) > max(MAX_FEATURES, len(columns)):
            raise InputError(
                f"With a feature for each category, {table.source} has {count:,} features, and the limit is "
                f"{MAX_FEATURES:,}; choose fewer columns with data.features."
            )
        if not self.allow_missing:
            columns = {
                name: column if name in (*self.groups, self.time) else column.imputing(table, name)
                for name, column in columns.items()
            }
        categories = {name: column.levels for name, column in columns.items() if isinstance(column, Category)}
        return replace(self, features=list(columns), categories=categories, left_out=left_out, columns=columns)

    def _effect_targets(self, table: Table) -> np.ndarray:
        """What a level's effect is measured on (n, t): the first targets, or the commonest classes."""
        y = self.encode_targets(table).numpy()
        if self.task == "multiclass" and self.targets:
            commonest = np.argsort(-np.bincount(y[:, 0].astype(np.int64)), kind="stable")
            return (y == commonest[: min(MAX_EFFECTS, max(len(commonest) - 1, 1))]).astype(np.float64)
        return winsorised(y[:, : 0 if self.task == "density" else MAX_EFFECTS])

    @classmethod
    def from_dict(cls, contents: Mapping[str, Any]) -> "ColumnEncoder":
        """The encoder that `to_dict` described."""
        try:
            columns = {name: Column.from_dict(column) for name, column in contents.get("columns", {}).items()}
            return cls(**{**contents, "columns": columns})
        except (AttributeError, KeyError, TypeError) as error:
            raise InputError("The model's metadata['columns'] was not written by ColumnEncoder.to_dict.") from error

    def to_dict(self) -> dict[str, Any]:
        """Only numbers, text, lists and dicts, so that a checkpoint can hold it."""
        contents = {one.name: getattr(self, one.name) for one in fields(self)}
        return contents | {"columns": {name: column.to_dict() for name, column in self.columns.items()}}

    def column(self, name: str) -> Column:
        """How the feature `name` is read."""
        if name in self.columns:
            return self.columns[name]
        return Category(levels=self.categories[name]) if name in self.categories else Number()

    @property
    def feature_names(self) -> list[str]:
        """The names of x's columns, such as `km`, `zone=north` and `day:elapsed`."""
        return [feature for name in self.features for feature in self.column(name).names(name)]

    @property
    def is_level(self) -> list[bool]:
        """Which of x's columns mark one level of a category."""
        return [label.startswith(f"{name}=") for name in self.features for label in self.column(name).names(name)]

    @property
    def class_names(self) -> list[str]:
        """A multi-class target's labels, in the order of their numbers."""
        return self.classes[self.targets[0]] if self.task == "multiclass" and self.targets else []

    @property
    def is_positional(self) -> bool:
        """Whether it learned from columns that had no names, which are then called 0, 1, ..."""
        return bool(self.inputs) and self.inputs == list(map(str, range(len(self.inputs))))

    @property
    def recodes_arrays(self) -> bool:
        """Whether it learned from an array whose columns were given types, and so are not its features."""
        return self.is_positional and any(kind != "number" for kind in self.kinds.values())

    def takes_as_array(self, frame: Any) -> bool:
        """Whether to match a frame's columns by position: the training columns had no names, and these are numeric."""
        return self.is_positional and all(map(is_numeric, as_pandas(frame).dtypes))

    @cached_property
    def widths(self) -> list[int]:
        """How many of x's columns each of the `features` takes."""
        return [len(self.column(name).names(name)) for name in self.features]

    @property
    def report(self) -> dict[str, str]:
        """What is done with each column that could be a feature."""
        used = {name: self.column(name).describe() for name in self.features}
        used |= {name: f"the {role}: {used[name]}" for role, name in self.roles.items()}
        uses = used | {name: f"left out: it {explained(reason)}" for name, reason in self.left_out.items()}
        return {name: uses[name] for name in self.inputs if name in uses} | uses

    @property
    def notices(self) -> list[str]:
        """The `report` in a few lines, without the plain numbers."""
        return column_notes({name: self.column(name) for name in self.features}, self.left_out) + self.advice

    def labelled(self, table: Table, tally: Tally | None = None) -> Table:
        """The rows that have the targets which the model needs. The others are counted in `tally`."""
        if not self.targets or self.task == "density":
            return table
        names = [table.find(name) for name in self.targets]
        missing = np.stack([is_missing(table, name, self.task == "regression") for name in names], 1)
        unusable = missing.all(1) if self.partial_targets else missing.any(1)
        if not unusable.any():
            return table
        if self.missing_targets == "error":
            place = table.locate(names[missing[row := int(unusable.argmax())].argmax()], row)
            raise InputError(f"{place}: the target is missing; fill it in, or set missing_targets to skip.")
        if tally is not None:
            tally.skipped += int(unusable.sum())
        elif unusable.all():
            raise InputError(f"No row of {table.source} has a value for {' and '.join(map(repr, names))}.")
        return table.take(np.flatnonzero(~unusable))

    def _find(self, table: Table, names: list[str]) -> list[str]:
        columns = [table.find(name) for name in names]
        if len(set(columns)) < len(columns):
            raise InputError(f"{table.source} needs the columns {', '.join(map(repr, names))}, in that letter case.")
        return columns

    def encode_targets(self, table: Table) -> Tensor:
        """y (n, o) of rows that `labelled` has kept."""
        y = np.empty((len(table), len(self.targets)))
        for index, (name, column) in enumerate(zip(self.targets, self._find(table, self.targets), strict=True)):
            known = self.classes.get(name)
            y[:, index] = class_numbers(table, column, known) if known else read_numbers(table, column, True)
        return torch.from_numpy(y)

    def encode_features(self, table: Any, *, tally: Tally | None = None, cross_fit: bool = False) -> Tensor:
        """x (n, d) of new rows. Columns are matched by name, and others are ignored.

        Unseen categories and unreadable dates are counted in `tally` if there is one, and otherwise give a warning.
        """
        table, counts = _as_table(table, self.features), tally or Tally()
        if (count := len(table) * (sum(self.widths) - len(self.widths))) > MAX_ONE_HOT_VALUES:
            raise InputError(
                f"The categories of {table.source} need {count:,} values, and the limit is {MAX_ONE_HOT_VALUES:,}; "
                "merge some, or choose fewer columns with data.features."
            )
        counts.start_chunk(len(table))
        x, start = np.empty((len(table), sum(self.widths))), 0
        for name, column, width in zip(self.features, self._find(table, self.features), self.widths, strict=True):
            x[:, start : start + width] = self.column(name).encode(table, column, counts, cross_fit)
            if name in (self.time, self.exposure):
                _check_role(table, column, x[:, start], "time" if name == self.time else "exposure")
            start += width
        if tally is None:
            counts.warn(table.source)
        return torch.from_numpy(x)

    def _weights(self, table: Table) -> Tensor | None:
        if self.weight is None:
            return None
        weight = read_numbers(table, column := table.find(self.weight))
        if (negative := np.flatnonzero(weight < 0)).size:
            raise InputError(f"{table.locate(column, negative[0])}: a weight cannot be negative.")
        return torch.from_numpy(weight)

    def encode(self, table: Any, *, tally: Tally | None = None, cross_fit: bool = True) -> Dataset:
        """The features, the targets and any weights of the rows of `table` that have a target.

        With `cross_fit`, the rows may be those that the encoder learned from, and no feature knows its row's target.
        What was skipped or missing is counted in `tally` if there is one, and otherwise logged.
        """
        counts = tally or Tally()
        table = self.labelled(_as_table(table), counts)
        x, y = self.encode_features(table, tally=counts, cross_fit=cross_fit), self.encode_targets(table)
        if tally is None:
            log_notes(counts.notes(table.source))
        lines = torch.tensor(table.lines)
        marks = [read_censored(table, name) for name in self.censored]
        censored = torch.from_numpy(np.stack(marks, 1) > 0).expand_as(y) if marks else None
        return Dataset(x, y, self.feature_names, self.targets, self.class_names, self._weights(table), lines, censored)


def _check_role(table: Table, column: str, values: np.ndarray, role: str) -> None:
    if (wrong := np.flatnonzero(np.isnan(values) | (values < 0) & (role == "exposure"))).size:
        fault = "cannot be negative" if values[wrong[0]] < 0 else "is missing or unreadable"
        raise InputError(f"{table.locate(column, wrong[0])}: the {role} {fault}; correct it, or drop the row.")


def _as_table(table: Any, wanted: list[str] | None = None) -> Table:
    return table if isinstance(table, Table) else frame_table(table, wanted=wanted)
