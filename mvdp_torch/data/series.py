"""Time series from tables: their values, covariates, time labels, and files that go with them."""

import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.core.calendar import DAY
from mvdp_torch.data.features.cells import column_kind, is_boolean, read_dates, read_numbers, read_text
from mvdp_torch.data.features.kinds import SERIAL_NAME, UNUSABLE, counts_rows, date_doubts
from mvdp_torch.data.features.roles import check_named_once
from mvdp_torch.data.formats.dates import dates_from_numbers, day_comes_first
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.data.table import DETECT, Table, read_table
from mvdp_torch.errors import InputError

TIME_NAME = re.compile(r"t|time|timestamp|date|datetime|year|step", re.IGNORECASE)
REASONS = UNUSABLE | {"date": "holds dates or times", "text": "holds free text"}
# Numbers under these names are a time even if they are unsorted. A column called "time" may be a measurement.
CALENDAR_NAME = re.compile(r"timestamp|date|datetime|year", re.IGNORECASE)
# Such as 202401, 20240131 and 20240131093000, which as plain numbers would leap at the end of each month or year.
PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d(\d{6})?)?")


@dataclass(frozen=True, eq=False)
class Series:
    """Values y (time, features) in float64, NaN where missing, with covariates (time, c) and time labels if any.

    `stamps` (time,) are the labels as float64 or datetime64, if they are numbers or dates that do not go backwards;
    otherwise `no_stamps` says why not. `day_first` is the order in which dates like 01/02/2024 were read.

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
    stamps: np.ndarray | None = None
    no_stamps: str | None = None
    day_first: bool | None = None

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


class LongTable(NamedTuple):
    """The series that could be read, in the order of their names; the cause for each of the others; and notes."""

    series: dict[str, Series]
    failed: dict[str, str]
    notices: list[str]


class SeriesColumns(NamedTuple):
    """The columns of values, of time and of covariates; the time's kind, and whether its dates begin with the day."""

    names: list[str]
    time: str | None
    covariates: list[str]
    time_kind: str | None
    day_first: bool | None


def _can_be_time(name: str, values: np.ndarray, rising: float) -> bool:
    values = values[~np.isnan(values)]
    steps = np.diff(np.sort(values) if CALENDAR_NAME.fullmatch(name) else values)
    return bool((steps > 0).sum() >= rising * len(steps) or (steps < 0).all())


def _without_spacing(table: Table, time: str, notices: list[str]) -> Table:
    """Drop the wholly empty rows. In a table with times they are only spacing, and not steps with missing values."""
    rows = np.flatnonzero([not label for label in read_text(table, time)])
    for name in table.columns:
        rows = rows[[not label for label in read_text(table.take(rows), name)]]
    if not len(rows):
        return table
    notices.append(
        f"{table.source}: skipped empty rows ({len(rows):,}, the first at {table.unit} {table.lines[rows[0]]})."
    )
    return table.take(np.delete(np.arange(len(table)), rows))


def _find_time(table: Table, kinds: dict[str, str], rising: float) -> str | None:
    """The lone date column or, with none, the lone column of ordered numbers that is named like a time."""
    candidates = [name for name, kind in kinds.items() if kind == "date"] or [
        name
        for name, kind in kinds.items()
        if kind == "number"
        and len(table.columns) > 1
        and TIME_NAME.fullmatch(name)
        and (not rising or _can_be_time(name, read_numbers(table, name, allow_missing=True), rising))
    ]
    return candidates[0] if len(candidates) == 1 else None


def _matrix(table: Table, names: Sequence[str], allow_missing: bool = False) -> Tensor:
    return torch.from_numpy(np.stack([read_numbers(table, name, allow_missing) for name in names], 1))


def find_roles(
    table: Table,
    columns: Sequence[str] | None,
    time: str | None,
    covariates: Sequence[str],
    notices: list[str],
    key: str | None = None,
    rising: float = 1.0,
) -> SeriesColumns:
    """The columns of values, of time and of covariates: those given, or else inferred, with a note in `notices`.

    `key` is the column that names the series of a long table. Otherwise numbers are a time only if they are `rising` at
    this share of their steps. Files, long tables and feeds all find their columns here.
    """
    names, given = table.find_all(columns or ()), table.find_all(covariates)
    time = None if time is None else table.find(time)
    named = [*names, *given, *filter(None, (time, key))]
    check_named_once(named, "the series, time and covariates")
    kinds = {name: column_kind(table, name) for name in table.columns if name not in named}
    kinds |= {name: "category" for name in kinds if is_boolean(table, name)}
    if time is None and (time := _find_time(table, kinds, rising * (key is None))):
        notices.append(f"Column {time!r} is taken as the time.")
        del kinds[time]
    if not names:
        names = [name for name, kind in kinds.items() if kind == "number"]
        # A file's only column of values is its series, even if it rises by one.
        if len(kinds) > 1 or any(map(SERIAL_NAME.fullmatch, names)):
            kinds |= {name: "counter" for name in names if counts_rows(table, name)}
            names = [name for name in names if kinds[name] == "number"]
        reasons = [f"{name!r} {REASONS.get(kind, 'is text')}" for name, kind in kinds.items() if kind != "number"]
        if not names:
            raise InputError("; ".join([f"{table.source} has no numeric column to use as the series", *reasons]) + ".")
        notices += [f"Column {reason}, so it is left out." for reason in reasons]
    kind, day_first = (None, None) if time is None else _time_kind(table, time)
    notices += date_doubts(table, dict.fromkeys(names, "number") | ({} if time is None else {time: kind}))
    return SeriesColumns(names, time, given, kind, day_first)


def _time_kind(table: Table, time: str) -> tuple[str, bool | None]:
    """The column's kind, and whether its dates begin with the day."""
    labels, kind = list(filter(None, dict.fromkeys(read_text(table, time)))), column_kind(table, time)
    if kind != "date" and labels and all(map(PACKED_DATE.fullmatch, labels)):
        kind = "date" if np.isfinite(dates_from_numbers(np.array(labels, dtype=float))).all() else kind
    if kind == "ID" and all(map(str.isdecimal, labels)):
        kind = "number"
    return kind, day_comes_first(labels) if table.day_first is None else table.day_first


def read_stamps(table: Table, time: str, kind: str | None, day_first: bool | None) -> np.ndarray:
    """The times (n,) as float64 or datetime64. `kind` and `day_first` are those of its `SeriesColumns`."""
    if kind == "number":
        return read_numbers(table, time)
    if kind != "date":
        raise InputError(f"Column {time!r} holds neither dates nor numbers.")
    seconds = read_dates(table, time, day_first)[0]
    if len(bad := np.flatnonzero(np.isnan(seconds))):
        label = read_text(table, time)[bad[0]]
        problem = f"{label!r} is not a date" if label else "the cell is empty"
        raise InputError(f"{table.locate(time, bad[0])}: {problem}.")
    return np.rint(seconds * 1e6).astype(np.int64).astype("datetime64[us]")


def _sorted_by_time(table: Table, time: str, kind: str | None, day_first: bool | None, notices: list[str]) -> Table:
    """The rows in time order, if the times can be sorted. A row whose time is missing stays below the one above it."""
    try:
        times = read_dates(table, time, day_first)[0] if kind == "date" else read_numbers(table, time, True)
    except InputError:
        return table
    dated = np.flatnonzero(~np.isnan(times))
    if not len(falls := np.flatnonzero(np.diff(known := times[dated]) < 0)):
        return table
    repeats = len(np.unique(known)) < len(known)
    # A clock with no date starts again at midnight, and so may numbers that recur, such as hours.
    if ((known >= 0) & (known <= DAY)).all() if kind == "date" else repeats:
        return table
    notices.append(
        f"{table.locate(time, dated[falls[0] + 1])}: the time goes backwards, so the rows are sorted by it, and "
        "indices count the sorted rows."
        + " Some times recur; if those rows are of several series, set data.series."
        * repeats
    )
    above = np.maximum(dated.searchsorted(np.arange(len(table)), "right") - 1, 0)
    return table.take(np.argsort(known[above], kind="stable"))


def _values(table: Table, roles: SeriesColumns) -> Series:
    names, time, given = roles[:3]
    y = _matrix(table, names, allow_missing=True)
    if y.isnan().all():
        raise InputError(f"Column {names[0]!r} of {table.source} has no values; choose another.")
    times = None if time is None else read_text(table, time)
    return Series(y, names, _matrix(table, given) if given else None, given, times, time)


def _missing_notices(series: Sequence[Series]) -> list[str]:
    missing, total = sum(int(one.y.isnan().sum()) for one in series), sum(one.y.numel() for one in series)
    return [f"Missing values: {missing:,} of {total:,}. Their rows keep their place."] if missing else []


def read_series(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    time: str | None = None,
    covariates: Sequence[str] = (),
    *,
    options: ReadOptions = DETECT,
    sort: bool = True,
) -> Series:
    """A table with a row a step. By default the series is every numeric column with no other role.

    Args:
        path: Any file that the commands read.
        columns: The columns of the series.
        time: The column of time labels; by default a lone date column.
        covariates: The columns to regress on.
        options: How to read the file, where detection cannot tell.
        sort: Whether rows that are out of time order are sorted, with a note. Rows of one time keep their order.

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
    roles = find_roles(table, columns, time, covariates, notices)
    time, kind, day_first = roles.time, roles.time_kind, roles.day_first
    if time is not None:
        table = _without_spacing(table, time, notices)
        table = _sorted_by_time(table, time, kind, day_first, notices) if sort else table
    series = _values(table, roles)
    series = replace(series, notices=notices + _missing_notices([series]))
    if time is None:
        return series
    try:
        stamps = read_stamps(table, time, kind, day_first)
    except InputError as error:
        return replace(series, no_stamps=str(error))
    if len(falls := np.flatnonzero(stamps[1:] < stamps[:-1])):
        return replace(series, no_stamps=f"{table.locate(time, falls[0] + 1)}: the time goes backwards.")
    return replace(series, stamps=stamps, day_first=day_first)


def _in_time_order(table: Table, roles: SeriesColumns) -> Series:
    assert roles.time is not None
    stamps = read_stamps(table, roles.time, roles.time_kind, roles.day_first)
    order = np.argsort(stamps, kind="stable")
    table, stamps = table.take(order), stamps[order]
    if len(twice := np.flatnonzero(stamps[1:] == stamps[:-1])):
        place, other = table.locate(roles.time, twice[0] + 1), f"{table.unit} {table.lines[twice[0]]}"
        raise InputError(f"{place}: {other} has the same time; keep one row for each series and time.")
    return replace(_values(table, roles), stamps=stamps, day_first=roles.day_first)


def _natural(name: str) -> tuple[list[Any], str]:
    """A key that puts shop2 before shop10."""
    parts = re.split(r"([0-9]{1,18})", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def _join_spellings(rows: dict[str, list[int]], times: Sequence[str] | None) -> list[str]:
    """Join the `rows` of names that differ only in letter case, unless they share a time. Returns notes."""
    commonest, notes = dict[str, str](), []
    for name in sorted(rows, key=lambda name: -len(rows[name])):
        if (first := commonest.setdefault(name.casefold(), name)) != name:
            joins = times is not None and {times[row] for row in rows[name]}.isdisjoint(
                times[row] for row in rows[first]
            )
            rows[first] += rows.pop(name) if joins else []
            verdict = "its rows are added to that series" if joins else "it stays a series of its own"
            notes.append(f"{name!r} differs from {first!r} only in letter case; {verdict}.")
    return notes


def read_long_table(
    path: str | os.PathLike[str],
    key: str,
    columns: Sequence[str] | None = None,
    time: str | None = None,
    covariates: Sequence[str] = (),
    *,
    options: ReadOptions = DETECT,
) -> LongTable:
    """A table with a row for each series and time, in any order. A bad cell costs only its own series.

    Args:
        path: Any file that the commands read.
        key: The column that names each row's series.
        columns, time, covariates, options: As for `read_series`.

    Returns:
        A `LongTable`, each of whose series is sorted by time.

    Example:
        >>> from pathlib import Path
        >>> from mvdp_torch.data.series import read_long_table
        >>> _ = Path("shops.csv").write_text("shop,year,sales\\nb,2024,7\\na,2024,5\\na,2023,3\\n")
        >>> {name: one.y.tolist() for name, one in read_long_table("shops.csv", "shop").series.items()}
        {'a': [[3.0], [5.0]], 'b': [[7.0]]}
    """
    table = read_table(path, keep_blank=True, options=options)
    key, notices = table.find(key), list(table.notices)
    table = _without_spacing(table, key, notices)
    roles = find_roles(table, columns, time, covariates, notices, key)
    if not (timed := roles.time_kind in ("date", "number")):
        notices.append("No time column of dates or numbers was found, so each series keeps the file's order.")
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(read_text(table, key)):
        rows.setdefault(name, []).append(row)
    notices += _join_spellings(rows, read_text(table, roles.time) if timed and roles.time else None)
    series, failed = {}, {}
    for name in sorted(rows, key=_natural):
        part = table.take(np.array(rows[name]))
        try:
            if not name:
                raise InputError(f"{part.locate(key, 0)}: the cell is empty, so the row belongs to no series.")
            series[name] = _in_time_order(part, roles) if timed else _values(part, roles)
        except InputError as error:
            failed[name] = str(error)
    return LongTable(series, failed, notices + _missing_notices(list(series.values())))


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
