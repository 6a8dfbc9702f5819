"""Time series from tables: their values, covariates, time labels, and files that go with them."""

import json
import operator
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.data.cells import column_kind, is_boolean, read_numbers, read_text
from mvdp_torch.data.encoding import UNUSABLE, check_named_once
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.data.table import DETECT, Table, read_table
from mvdp_torch.errors import InputError

TIME_NAME = re.compile(r"t|time|timestamp|date|datetime|year|step", re.IGNORECASE)
REASONS = UNUSABLE | {"date": "holds dates or times"}
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass(frozen=True, eq=False)
class Series:
    """Values y (time, features) in float64, NaN where missing, with covariates (time, c) and time labels if any.

    Example:
        >>> import torch
        >>> from mvdp_torch.data import Series
        >>> Series(torch.tensor([[1.0], [3.0]]), ["level"]).standardized().y.tolist()
        [[-1.0], [1.0]]
    """

    y: Tensor
    names: list[str]
    covariates: Tensor | None = None
    covariate_names: list[str] = field(default_factory=list)
    times: list[str] | None = None
    time_name: str | None = None
    notices: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.y)

    def without_season(self, period: int) -> "Series":
        """Less each column's mean at each phase: for daily rows, a period of 7 removes the weekday means."""
        if type(period) is not int or not 2 <= period <= len(self) // 2:
            raise InputError(f"The season must be a whole number of rows from 2 to half the series, not {period!r}.")
        means = torch.stack([self.y[phase::period].nanmean(0) for phase in range(period)])
        return replace(self, y=self.y - means[torch.arange(len(self)) % period])

    def standardized(self) -> "Series":
        """With mean 0 and standard deviation 1 in each column that varies."""
        centred = self.y - self.y.nanmean(0)
        scale = centred.square().nanmean(0).sqrt()
        return replace(self, y=centred / scale.where(scale > 0, 1))


def _rises(values: np.ndarray) -> bool:
    return bool((np.diff(values[~np.isnan(values)]) > 0).all())


def _without_spacing(table: Table, time: str, notices: list[str]) -> Table:
    """Where steps have times, a wholly empty row is spacing rather than a step with missing values."""
    rows = np.flatnonzero([not label for label in read_text(table, time)])
    for name in table.columns:
        rows = rows[[not label for label in read_text(table.take(rows), name)]]
    if not len(rows):
        return table
    notices.append(
        f"{table.source}: skipped empty rows ({len(rows):,}, the first at {table.unit} {table.lines[rows[0]]})."
    )
    return table.take(np.delete(np.arange(len(table)), rows))


def _find_time(table: Table, kinds: dict[str, str]) -> str | None:
    """The lone date column or, with none, the lone column of rising numbers that is named like a time."""
    found = [name for name, kind in kinds.items() if kind == "date"] or [
        name
        for name, kind in kinds.items()
        if kind == "number"
        and len(table.columns) > 1
        and TIME_NAME.fullmatch(name)
        and _rises(read_numbers(table, name, allow_missing=True))
    ]
    return found[0] if len(found) == 1 else None


def _matrix(table: Table, names: Sequence[str], allow_missing: bool = False) -> Tensor:
    return torch.from_numpy(np.stack([read_numbers(table, name, allow_missing) for name in names], 1))


def read_series(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    time: str | None = None,
    covariates: Sequence[str] = (),
    *,
    options: ReadOptions = DETECT,
) -> Series:
    """A table with a row a step. By default the series is every numeric column with no other role.

    Args:
        path: Any file that the commands read.
        columns: The columns of the series.
        time: The column of time labels; by default a lone date column.
        covariates: The columns to regress on.
        options: How to read the file, where detection cannot tell.

    Returns:
        A `Series`.

    Example:
        >>> from mvdp_torch.data import read_series
        >>> import pandas as pd
        >>> pd.DataFrame({"day": ["2024-01-01", "2024-01-02"], "sales": [3, 5]}).to_csv("sales.csv", index=False)
        >>> read_series("sales.csv").y.tolist()
        [[3.0], [5.0]]
    """
    table = read_table(path, keep_blank=True, options=options)
    notices = list(table.notices)
    names, given = table.find_all(columns or ()), table.find_all(covariates)
    time = None if time is None else table.find(time)
    named = [*names, *given, *([time] if time else [])]
    check_named_once(named, "series, time and covariates")
    kinds = {name: column_kind(table, name) for name in table.columns if name not in named}
    kinds |= {name: "category" for name in kinds if is_boolean(table, name)}
    if time is None and (time := _find_time(table, kinds)):
        notices.append(f"Column {time!r} is taken as the time.")
        del kinds[time]
    if not names:
        names = [name for name, kind in kinds.items() if kind == "number"]
        reasons = [f"{name!r} {REASONS.get(kind, 'is text')}" for name, kind in kinds.items() if kind != "number"]
        if not names:
            raise InputError("; ".join([f"{table.source} has no numeric column to use as the series", *reasons]) + ".")
        notices += [f"Column {reason}, so it is left out." for reason in reasons]
    if time is not None:
        table = _without_spacing(table, time, notices)
    y = _matrix(table, names, allow_missing=True)
    if len(empty := y.isnan().all(0).nonzero()) == len(names):
        raise InputError(f"Column {names[int(empty[0])]!r} of {table.source} has no values; choose another.")
    if missing := int(y.isnan().sum()):
        notices.append(f"Missing values: {missing:,} of {y.numel():,}. Their rows keep their place.")
    times = None if time is None else read_text(table, time)
    if times and len(times) > 2 and all(map(ISO_DATE.match, times)) and all(map(operator.gt, times, times[1:])):
        notices.append(f"The dates in {time!r} run backwards, and the rows are read in the file's order.")
    return Series(y, names, _matrix(table, given) if given else None, given, times, time, notices)


def read_distances(path: str | os.PathLike[str], names: Sequence[str]) -> Tensor:
    """The distances (d, d) between the sites `names`, from a square table whose rows are in its header's order."""
    table = read_table(path)
    # A first column of row labels, as pandas writes, is skipped.
    sites = list(table.columns)[len(table.columns) == len(table) + 1 :]
    if len(sites) != len(table):
        raise InputError(f"{table.source} has {len(table)} rows and {len(sites)} columns; distances must be square.")
    order = [sites.index(table.find(name)) for name in names]
    return _matrix(table, sites)[order][:, order]


def read_json(path: str | os.PathLike[str]) -> Any:
    try:
        return json.loads(Path(path).expanduser().read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise InputError(f"{path} is not a JSON file: {error}.") from error


def read_annotations(path: str | os.PathLike[str], name: str | None = None) -> Any:
    """A JSON list of indices, or a list or dict of such lists. `name` picks one series' from a dict of those."""
    contents = read_json(path)
    by_series = isinstance(contents, dict) and any(isinstance(value, dict) for value in contents.values())
    if by_series or name is not None:
        if not isinstance(contents, dict) or name not in contents:
            choices = f"; choose from {', '.join(contents)}" if isinstance(contents, dict) else ""
            raise InputError(f"{path} has no annotations for a series with the name {name!r}{choices}.")
        contents = contents[name]
    return list(contents.values()) if isinstance(contents, dict) else contents
