"""Learning from a feed's first lines how it is written, and what each column is for."""

import csv
import io
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mvdp_torch.cli.runs.command import as_names
from mvdp_torch.data import series
from mvdp_torch.data.features.cells import read_text
from mvdp_torch.data.formats import delimited
from mvdp_torch.data.formats.dates import CLOCK, YEAR_LAST
from mvdp_torch.data.formats.layout import Layout, Row, header_names
from mvdp_torch.data.formats.spelling import cell_type, decimal_marks
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

# A column of numbers that is named like a time is one if this share of its steps rise. The other rows are late.
RISING_SHARE = 0.7


@dataclass
class Columns:
    """`header` names the cells of a line, and `preamble` has the first lines as they came, down to that header.

    `key` names each row's series in a long table. `time_kind` is "date" or "number" if the `time` column
    puts the rows in order, and None if it only labels them.
    """

    header: list[str]
    preamble: list[str]
    separator: str
    decimals: dict[str, str | None]
    names: list[str]
    covariates: list[str]
    key: str | None
    time: str | None
    time_kind: str | None
    day_first: bool | None

    @property
    def used(self) -> list[str]:
        return [*self.names, *self.covariates, *filter(None, (self.key, self.time))]


def split_line(line: str, separator: str) -> list[str]:
    """The line's cells, or a csv.Error. Each line is read alone, so that a stray quotation mark spoils no other."""
    if len(line) >= delimited.MAX_LINE_LENGTH:
        raise csv.Error(f"it is over the limit of {delimited.MAX_LINE_LENGTH:,} characters")
    return next(delimited.row_reader([line], separator, strict=True), [])


def as_table(source: str, header: Sequence[str], rows: Sequence[Row], decimals: Mapping[str, str | None]) -> Table:
    cells = np.array([cells for _, cells in rows], dtype=object).reshape(len(rows), len(header))
    return Table(source, dict(zip(header, cells.T, strict=True)), np.array([line for line, _ in rows]), dict(decimals))


def _split_sample(source: str, lines: Sequence[str], options: ReadOptions) -> tuple[list[Row], str]:
    text = io.BufferedReader(io.BytesIO("".join(f"{line[:100_000]}\n" for line in lines).encode()))
    _, separator = delimited.read_rows(source, text, ReadOptions("utf-8", options.separator, header=options.header), [])
    rows = []
    for number, line in enumerate(lines, 1):
        try:
            rows.append((number, split_line(line, separator)))
        except csv.Error:
            continue
    return rows, separator


def _typical(rows: Sequence[Row], width: int) -> list[Row]:
    """The rows that have `width` cells, and no text where most have a number or a date."""
    rows = [row for row in rows if len(row[1]) == width]
    types = [[cell_type(cell) for cell in cells] for _, cells in rows]
    usual = [
        Counter(kind for kind in column if kind != "missing").most_common(1) for column in zip(*types, strict=True)
    ]
    allowed = [{"missing", one[0][0]} if one and one[0][0] != "text" else None for one in usual]
    fits = (
        all(not kinds or kind in kinds for kind, kinds in zip(row_types, allowed, strict=True)) for row_types in types
    )
    return [row for row, fit in zip(rows, fits, strict=True) if fit] or rows


def _ordering(table: Table, time: str, roles: series.SeriesColumns) -> str | None:
    """The time's kind if it can put a feed's rows in order."""
    if roles.time_kind != "date":
        return "number" if roles.time_kind == "number" else None
    if roles.day_first is None and (cell := next(filter(YEAR_LAST.match, read_text(table, time)), None)):
        raise InputError(f"{cell!r} in {table.source} may begin with the day or the month; set data.read.day_first.")
    # A clock with no date starts again at midnight.
    return None if any(map(CLOCK.fullmatch, read_text(table, time))) else "date"


def learn_columns(source: str, lines: Sequence[str], data: Mapping[str, Any]) -> tuple[Columns, list[str]]:
    """The columns under the `data` settings, and notes on what was decided."""
    options, notices = ReadOptions.from_settings(data.get("read")), list[str]()
    rows, separator = _split_sample(source, lines, options)
    _, sample, _ = Layout(source, "line", notices).read(iter(rows), options.header)
    if options.header is False:
        width = Counter(len(cells) for _, cells in rows if cells).most_common(1)[0][0]
        skipped, header = 0, [str(index) for index in range(width)]
    else:
        skipped, cells = [row for row in rows if row[0] < sample[0][0] and "".join(row[1]).strip()][-1]
        header = header_names(source, cells)
    if not (rows := _typical([row for row in rows if row[0] > skipped], len(header))):
        raise InputError(f"No row of {source} has the header's {len(header)} cells; check data.read.separator.")
    columns = {name: [cells[index] for _, cells in rows] for index, name in enumerate(header)}
    decimals = decimal_marks(columns, "," if separator == ";" else None)
    decimals = dict.fromkeys(header, options.decimal) if options.decimal else decimals
    table = replace(as_table(source, header, rows, decimals), day_first=options.day_first)
    key, time = (None if data[role] is None else table.find(str(data[role])) for role in ("series", "time"))
    names, covariates = (table.find_all(as_names(data[role])) for role in ("columns", "covariates"))
    roles = series.find_roles(table, names, time, covariates, notices, key, RISING_SHARE)
    names, time, covariates, _, day_first = roles
    kind = None if time is None else _ordering(table, time, roles)
    if time is not None and kind is None:
        notices.append(f"Column {time!r} holds neither dates nor numbers, so it only labels the rows.")
    preamble = list(lines[:skipped])
    return Columns(header, preamble, separator, decimals, names, covariates, key, time, kind, day_first), notices
