"""The `data` config group: each function takes its YAML's settings and returns training and test rows."""

from dataclasses import dataclass, field
from typing import Any

from mvdp_torch.cli.command import column_names
from mvdp_torch.data import simulated
from mvdp_torch.data.dataset import Dataset, count_test_rows
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.public import PUBLIC_SETS, public_path
from mvdp_torch.data.table import read_table
from mvdp_torch.errors import InputError


@dataclass(frozen=True)
class Splits:
    """`test` may have no rows."""

    train: Dataset
    test: Dataset
    encoder: ColumnEncoder
    notices: list[str] = field(default_factory=list)


def _hold_out(rows: Dataset, test_size: float, split: str, seed: int) -> tuple[Dataset, Dataset]:
    if split == "position":
        return rows.split_at(len(rows) - count_test_rows(len(rows), test_size))
    if split != "random":
        raise InputError(f"data.split must be random or position, not {split!r}.")
    return rows.split(test_size, seed)


def _simulated(rows: Dataset, test_size: float) -> Splits:
    # The rows are independent draws, so the last ones are a random sample.
    return Splits(*_hold_out(rows, test_size, "position", 0), ColumnEncoder(rows.feature_names, rows.target_names))


def sine(num_rows: int, test_size: float, seed: int) -> Splits:
    return _simulated(simulated.sine(num_rows, seed), test_size)


def arm(joints: int, num_rows: int, test_size: float, seed: int) -> Splits:
    return _simulated(simulated.arm(num_rows, joints, seed), test_size)


def table(path: Any, targets: Any, features: Any, test_path: Any, test_size: float, split: str, seed: int) -> Splits:
    if not path:
        raise InputError("data.path is empty; name a CSV file.")
    cells = read_table(str(path))
    encoder = ColumnEncoder.infer(cells, column_names(targets), None if features is None else column_names(features))
    rows, notices = encoder.encode(cells), cells.notices + encoder.notices
    if test_path is None:
        return Splits(*_hold_out(rows, test_size, split, seed), encoder, notices)
    test_cells = read_table(str(test_path))
    return Splits(rows, encoder.encode(test_cells), encoder, notices + test_cells.notices)


def public(name: str, test_size: float, split: str | None, seed: int) -> Splits:
    path = public_path(str(name))
    split = split or ("position" if PUBLIC_SETS[name].split_by_position else "random")
    return table(path, PUBLIC_SETS[name].targets, None, None, test_size, split, seed)
