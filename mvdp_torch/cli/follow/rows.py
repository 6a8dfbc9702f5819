"""From a feed's lines to rows of numbers. A bad line costs only itself."""

import csv
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mvdp_torch.cli.follow.columns import Columns, as_table, split_line
from mvdp_torch.data import series
from mvdp_torch.data.features.cells import read_numbers, read_text
from mvdp_torch.data.features.notes import counted
from mvdp_torch.data.formats.layout import Row as Cells
from mvdp_torch.data.formats.layout import header_names
from mvdp_torch.data.formats.spelling import tidy
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

# The detector refuses more, since it squares the values.
MAX_MAGNITUDE = 1e100

# A line's number in its pipe or file, and its text.
Line = tuple[int, str]


class Row(NamedTuple):
    """`stamp` is the time as a number, in microseconds for a date. `values` are the series' and then the covariates."""

    line: int
    series: str | None
    label: str | None
    stamp: float | None
    values: list[float]


def _numbers(table: Table, name: str, allow_missing: bool) -> np.ndarray:
    values = read_numbers(table, name, allow_missing)
    if len(large := np.flatnonzero(np.abs(values) > MAX_MAGNITUDE)):
        raise InputError(f"{table.locate(name, large[0])}: {values[large[0]]:g} is beyond ±{MAX_MAGNITUDE:g}.")
    return values


def _stamps(table: Table, columns: Columns) -> list[float] | list[None]:
    if columns.time is None or columns.time_kind is None:
        return [None] * len(table)
    if columns.time_kind == "number":
        return _numbers(table, columns.time, allow_missing=False).tolist()
    return series.read_stamps(table, columns.time, "date", columns.day_first).astype(np.int64).tolist()


def _labels(table: Table, name: str | None) -> Sequence[str | None]:
    return [None] * len(table) if name is None else read_text(table, name)


def _read(table: Table, columns: Columns) -> list[Row]:
    values = [_numbers(table, name, name in columns.names) for name in (*columns.names, *columns.covariates)]
    keys, labels = _labels(table, columns.key), _labels(table, columns.time)
    if columns.key is not None and "" in keys:
        raise InputError(f"{table.locate(columns.key, keys.index(''))}: the cell is empty, so it names no series.")
    parts = table.lines.tolist(), keys, labels, _stamps(table, columns), np.stack(values, 1).tolist()
    return list(map(Row._make, zip(*parts, strict=True)))


def _good_rows(table: Table, columns: Columns, reject: Callable[[str], None]) -> list[Row]:
    """The readable rows. One bad cell fails its whole column, so the table is halved until each bad row is alone."""
    try:
        return _read(table, columns)
    except InputError as error:
        if len(table) == 1:
            reject(str(error).replace("; correct it or remove the row", ""))
            return []
    halves = slice(len(table) // 2), slice(len(table) // 2, None)
    return [row for half in halves for row in _good_rows(table.take(half), columns, reject)]


def header_in(line: str, columns: Columns) -> list[str] | None:
    """The names in the line, if it is a header with every column that is used, in whatever order."""
    # Names that are all numbers could be a row of data.
    if columns.names[0] in tidy(line) and not all(map(str.isdecimal, columns.used)):
        with suppress(csv.Error, InputError):
            names = header_names("", split_line(line, columns.separator))
            return names if set(columns.used) <= set(names) else None
    return None


def _cells(source: str, lines: Sequence[Line], columns: Columns, reject: Callable[[str], None]) -> Iterator[Cells]:
    width = len(columns.header)
    for number, line in lines:
        try:
            cells = split_line(line, columns.separator)
        except csv.Error as error:
            reject(f"{source}, line {number}: {error}.")
            continue
        # Under a single column an empty line is a missing value. Where rows have times, it is only spacing.
        if not "".join(cells).strip() and (width == 1 or len(cells) != width or columns.time or columns.key):
            yield from [(number, [""])] * (width == 1)
        elif len(cells) == width or (len(cells) == width + 1 and not cells[-1].strip()):
            yield number, cells[:width]
        else:
            reject(f"{source}, line {number}: {counted(len(cells), 'cell')}, but the header has {width}.")


def read_lines(source: str, lines: Sequence[Line], columns: Columns, reject: Callable[[str], None]) -> list[Row]:
    """The rows that can be read. `reject` is told what is wrong with each of the others."""
    cells = list(_cells(source, lines, columns, reject))
    return _good_rows(as_table(source, columns.header, cells, columns.decimals), columns, reject) if cells else []
