"""The `data` config group: each function takes the model's needs and its YAML's settings, and returns the rows."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch

from mvdp_torch.cli.runs.command import as_names
from mvdp_torch.cli.seen import seen_after, table_digests
from mvdp_torch.data.dataset import Dataset
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.notes import Tally
from mvdp_torch.data.features.roles import Roles
from mvdp_torch.data.holding import count_test_rows, held_rows
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.data.sets import simulated
from mvdp_torch.data.sets.public import PUBLIC_SETS, public_file, public_path
from mvdp_torch.data.table import Table, read_table
from mvdp_torch.errors import InputError

MODELS_FOR = {
    "regression": "a regression, such as model=dpglm",
    "multiclass": "model=dp_probit, or model=dp_latent_factor model.task=multiclass",
    "multilabel": "model=dp_latent_factor model.task=multilabel",
}


class Needs(NamedTuple):
    """What the model asks of the data. `ColumnEncoder` describes the fields."""

    task: str = "regression"
    allow_missing: bool = False
    partial_targets: bool = False
    wide: bool = False

    def check(self, task: str) -> None:
        """Refuse a data set that is meant for another `task`."""
        if self.task not in (task, "density"):
            raise InputError(f"This is a {task} data set, and the model's task is {self.task}; use {MODELS_FOR[task]}.")


@dataclass(frozen=True)
class Splits:
    """A run's rows, their encoder, and the notes on how they were read. `test` may have no rows."""

    train: Dataset
    test: Dataset
    encoder: ColumnEncoder
    notices: list[str] = field(default_factory=list)
    # Of a user's file, by which an update knows its rows again.
    seen: dict[str, Any] | None = None

    @property
    def scored(self) -> tuple[str, Dataset]:
        """The prefix of the run's metrics and the rows that they are of: the test rows, if there are any."""
        return ("test", self.test) if len(self.test) else ("train", self.train)


def _hold_out(rows: Dataset, test_size: float, split: str, seed: int) -> tuple[Dataset, Dataset]:
    if split == "position":
        return rows.split_at(len(rows) - count_test_rows(len(rows), test_size))
    if split != "random":
        raise InputError(f"data.split must be time, group, random or position, not {split!r}.")
    return rows.split_by_class(test_size, seed) if rows.class_names else rows.split(test_size, seed)


def roles_of(group: Any = None, time: Any = None, exposure: Any = None, **_: Any) -> Roles:
    """The roles that the `data` settings name. There a number is a column's name, and never its index."""
    return Roles(tuple(as_names(group)), *(None if one is None else str(one) for one in (time, exposure)))


def _column_types(setting: Any) -> dict[str, Any] | None:
    """`data.column_types`, which is a mapping or, from the command line, a list of "name: type"."""
    if setting is None or isinstance(setting, dict):
        return setting and {str(name): kind for name, kind in setting.items()}
    pairs = [item.rpartition(":") for item in as_names(setting)]
    if not all(name for name, _, _ in pairs):
        raise InputError("data.column_types gives each column a type, as in 'data.column_types={zip: category}'.")
    return {name.strip().strip("'\""): kind.strip(" '\"") for name, _, kind in pairs}


def infer_encoder(
    cells: Table,
    needs: Needs,
    targets: Any,
    features: Any,
    weight: Any,
    missing_targets: str,
    roles: Roles,
    censored: Any,
    column_types: Any,
) -> ColumnEncoder:
    """`ColumnEncoder.infer`, from the settings that `data=table` and `data=stream` share."""
    return ColumnEncoder.infer(
        cells,
        as_names(targets),
        None if features is None else as_names(features),
        weight=None if weight is None else str(weight),
        missing_targets=missing_targets,
        roles=roles,
        censored=as_names(censored),
        column_types=_column_types(column_types),
        **needs._asdict(),
    )


def _split(
    cells: Table, encoder: ColumnEncoder, test_size: float, split: str | None, seed: int
) -> tuple[Table, Table, list[str]]:
    """The training rows, the test rows, and any note on which those are."""
    if split in (None, "group", "time") and test_size:
        keys, times = (
            None if name is None else torch.from_numpy(encoder.column(name).read(cells, name, Tally(), False)[:, 0])
            for name in (next(iter(encoder.groups), None), encoder.time)
        )
        held = held_rows(
            split, keys, times, count_test_rows(len(cells), test_size), torch.Generator().manual_seed(seed)
        )
        if held is not None:
            which = "the latest" if times is not None and split != "group" else f"whole groups of {encoder.groups[0]!r}"
            return (
                cells.take(~held.numpy()),
                cells.take(held.numpy()),
                [f"The held-out rows are {which}; data.split chooses others."],
            )
    # A `Dataset` knows how to split by class, so one is made whose only feature is the row's number.
    numbers = torch.arange(len(cells), dtype=torch.float64)[:, None]
    numbered = Dataset(numbers, encoder.encode_targets(cells), ["row"], encoder.targets, encoder.class_names)
    parts = _hold_out(numbered, test_size, "random" if split in (None, "group", "time") else str(split), seed)
    train, test = (cells.take(part.x[:, 0].long().numpy()) for part in parts)
    return train, test, []


def _simulated(needs: Needs, rows: Dataset, test_size: float) -> Splits:
    needs.check("regression")
    # The rows are independent draws, so the last ones are a random sample.
    return Splits(
        *_hold_out(rows, test_size, "position", 0),
        ColumnEncoder(rows.feature_names, rows.target_names, allow_missing=needs.allow_missing),
    )


def sine(needs: Needs, /, num_rows: int, test_size: float, seed: int) -> Splits:
    return _simulated(needs, simulated.sine(num_rows, seed), test_size)


def branches(needs: Needs, /, num_rows: int, test_size: float, seed: int) -> Splits:
    return _simulated(needs, simulated.branches(num_rows, seed), test_size)


def arm(needs: Needs, /, joints: int, num_rows: int, test_size: float, seed: int) -> Splits:
    return _simulated(needs, simulated.arm(num_rows, joints, seed), test_size)


def latent_classes(needs: Needs, /, num_rows: int, test_size: float, seed: int) -> Splits:
    needs.check("multiclass")
    rows = simulated.latent_classes(num_rows, seed)
    classes = {rows.target_names[0]: rows.class_names}
    encoder = ColumnEncoder(rows.feature_names, rows.target_names, classes=classes, **needs._asdict())
    return Splits(*rows.split_by_class(test_size, seed), encoder)


def table(
    needs: Needs,
    /,
    path: Any,
    targets: Any,
    features: Any,
    test_path: Any,
    test_size: float,
    split: str | None,
    seed: int,
    weight: Any = None,
    read: Any = None,
    missing_targets: str = "skip",
    group: Any = None,
    time: Any = None,
    exposure: Any = None,
    censored: Any = None,
    column_types: Any = None,
) -> Splits:
    if not path:
        raise InputError("data.path is empty; name a file.")
    options = ReadOptions.from_settings(read)
    cells = read_table(str(path), options=options)
    roles = roles_of(group, time, exposure)
    encoder = infer_encoder(cells, needs, targets, features, weight, missing_targets, roles, censored, column_types)
    tally = Tally()
    if test_path is not None:
        rows, (test, notices) = encoder.encode(cells, tally=tally), read_test_rows(test_path, encoder, options)
    else:
        train, held, notices = _split(encoder.labelled(cells, tally), encoder, test_size, split, seed)
        # The features are learned again from the training rows, so that no held-out row shapes one.
        encoder = encoder.refit(train) if len(held) else encoder
        rows, test = encoder.encode(train, tally=tally), encoder.encode(held, tally=tally, cross_fit=False)
    notices = cells.notices + encoder.notices + tally.notes(cells.source) + notices
    return Splits(rows, test, encoder, notices, seen_after(table_digests(cells, encoder)))


def read_test_rows(path: Any, encoder: ColumnEncoder, options: ReadOptions) -> tuple[Dataset, list[str]]:
    """The rows of a test file, and the notes on it."""
    cells, tally = read_table(str(path), options=options), Tally()
    rows = replace(encoder, weight=None).encode(cells, tally=tally, cross_fit=False)
    return rows, cells.notices + tally.notes(cells.source)


def public(needs: Needs, /, name: str, test_size: float, split: str | None, seed: int) -> Splits:
    path, entry = public_path(str(name)), PUBLIC_SETS[name]
    needs.check(entry.task)
    test_path = public_file(entry.test_file) if entry.test_file and split is None else None
    split = split or ("position" if entry.split_by_position else "random")
    return table(needs, path, entry.targets, None, test_path, test_size, split, seed)
