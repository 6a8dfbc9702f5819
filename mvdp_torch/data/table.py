"""Reading a file into a table of cells, whole or in chunks. All input tables are opened here."""

import difflib
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from mvdp_torch.data.formats import binary_formats, delimited
from mvdp_torch.data.formats.dtypes import split_typed
from mvdp_torch.data.formats.layout import Layout, Row
from mvdp_torch.data.formats.spelling import AMBIGUOUS, decimal_marks, parse_number, tidy, undecorated
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.errors import InputError

DETECT = ReadOptions()
OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def _loosely(name: str) -> str:
    """A column's name without letter case and invisible differences, for matching what the user typed."""
    # Under an ASCII locale, an accent on the command line arrives as undecoded bytes.
    name = name.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
    return tidy(name).casefold().removeprefix("# ").replace(", ", ",")


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns (n,), and the line (n,) of `source` that each row starts on, or its row if `unit` says so.

    A column is an object array of text or, from a typed file, a numeric array. `decimals` has the columns' decimal
    marks, where known; `kinds` the kinds that the columns' types declare; and `day_first` what the user said of dates.
    """

    source: str
    columns: dict[str, np.ndarray]
    lines: np.ndarray
    decimals: dict[str, str | None] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    unit: str = "line"
    kinds: dict[str, str] = field(default_factory=dict)
    day_first: bool | None = None
    # For a file, how many rows of data come before each row (n,). Unlike `lines`, it skips titles and empty lines.
    positions: np.ndarray | None = None
    is_sheet: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def row_numbers(self) -> np.ndarray:
        """Each row's number (n,) in its source, which stays the same in any chunk or sample of the table."""
        return self.lines if self.positions is None else self.positions

    def take(self, rows: np.ndarray | slice) -> "Table":
        columns = {name: one[rows] for name, one in self.columns.items()}
        positions = None if self.positions is None else self.positions[rows]
        return replace(self, columns=columns, lines=self.lines[rows], positions=positions)

    def renamed(self, names: dict[str, str]) -> "Table":
        """Only the columns that `names` has, under their new names."""
        columns = {new: self.columns[old] for old, new in names.items()}
        decimals = {new: self.decimals.get(old) for old, new in names.items()}
        kinds = {new: self.kinds[old] for old, new in names.items() if old in self.kinds}
        return replace(self, columns=columns, decimals=decimals, kinds=kinds)

    def _matches(self, name: str) -> list[str]:
        if name in self.columns:
            return [name]
        wanted = _loosely(name)
        return [column for column in self.columns if _loosely(column) == wanted]

    def find(self, name: str) -> str:
        """The table's spelling of the column `name`. Letter case matters only where it tells columns apart."""
        if len(alike := self._matches(name)) == 1:
            return alike[0]
        names = list(self.columns)
        if close := alike or difflib.get_close_matches(name, names, n=1):
            hint = f"did you mean {close[0]!r}?"
        else:
            hint = f"its columns are {', '.join(map(repr, names[:12]))}{', ...' if len(names) > 12 else '.'}"
        raise InputError(f"{self.source} has no column {name!r}; {hint}")

    def find_all(self, names: Sequence[str]) -> list[str]:
        """`find` for a list from the command line, where a name with commas may have been cut at them."""
        columns, start = [], 0
        while start < len(names):
            stops = range(start + 1, min(len(names), start + 8) + 1)
            stop = next((stop for stop in stops if self._matches(",".join(names[start:stop]))), start + 1)
            columns.append(self.find(",".join(names[start:stop])))
            start = stop
        return columns

    def place(self, row: int) -> str:
        """Where a row is, for an error message. `locate` adds the column."""
        return f"{self.source}, {self.unit} {self.lines[row]}"

    def locate(self, name: str, row: int) -> str:
        return f"{self.place(row)}, column {name!r}"


def find_column(name: str, names: Sequence[str], owner: str) -> str:
    """`Table.find` among the `names` of the `owner`'s columns."""
    return Table(owner, dict.fromkeys(names, np.zeros(0)), np.zeros(0)).find(name)


def _guess_notices(source: str, columns: dict[str, list[str]], decimals: dict[str, str | None]) -> list[str]:
    """A note on the first number like 1,250 whose decimal mark had to be guessed, if there is one."""
    for name, cells in columns.items():
        disputed = decimals[name] is None and "," in decimals.values()
        for cell in cells if decimals[name] or disputed else ():
            # With a decimal point, 1.250 is read as Python reads it. That needs a note only among columns with commas.
            is_guess = "," not in cell if disputed else "," in cell or decimals[name] == ","
            if is_guess and AMBIGUOUS.fullmatch((shown := undecorated(cell)).text):
                if shown.text != cell and decimals[name] == shown.mark:
                    break  # The currency settles it.
                value = parse_number(cell, decimals[name])
                return [f"{source}: {cell!r} in column {name!r} is read as {value:g}; data.read.decimal changes that."]
    return []


def _from_rows(
    layout: Layout, rows: Iterator[Row], size: int | None, options: ReadOptions, usual_mark: str | None = None
) -> Iterator[Table]:
    names, sample, data = layout.read(rows, options.header)
    decimals: dict[str, str | None] = dict.fromkeys(names, options.decimal)
    if options.decimal is None:
        columns = {name: [cells[index] for _, cells in sample] for index, name in enumerate(names)}
        decimals = decimal_marks(columns, usual_mark)
        layout.notices += _guess_notices(layout.source, columns, decimals)
    # A row is read ahead, so that the last chunk carries the notices that only the end of the file gives.
    ahead = list(islice(data, 1))
    while ahead:
        lines, cells = [], []
        # One flat list, since a list for each row would keep the garbage collector busy.
        for line, row in chain(ahead, islice(data, (size or sys.maxsize) - 1)):
            lines.append(line)
            cells += row
        ahead = list(islice(data, 1))
        matrix = np.array(cells, dtype=object).reshape(len(lines), -1)
        yield Table(layout.source, dict(zip(names, matrix.T, strict=True)), np.array(lines), decimals, unit=layout.unit)


def _from_columns(source: str, chunks: Iterator[binary_formats.Columns], options: ReadOptions) -> Iterator[Table]:
    done = 0
    for typed in chunks:
        columns, kinds = split_typed(typed)
        if count := len(next(iter(columns.values()), ())):
            lines = np.arange(done, done := done + count) + 1
            yield Table(source, columns, lines, dict.fromkeys(columns, options.decimal), unit="row", kinds=kinds)
    if not done:
        raise InputError(f"{source} has no rows of data.")


def _tables(path: Path, size: int | None, keep_blank: bool, options: ReadOptions, notes: list[str]) -> Iterator[Table]:
    """The format is told by the file's first bytes, whatever its name."""
    if not path.exists() or path.is_dir():
        raise InputError(f"{path} is a folder; name a file." if path.is_dir() else f"No file at {path}.")
    source = str(path)
    with path.open("rb") as file:
        start = file.peek(8)
        if start.startswith(OLD_EXCEL):
            raise InputError(f"{path} is an old .xls workbook, or has a password; save it as plain xlsx or as CSV.")
        if start.startswith(b"PAR1") and not start[4:5].decode("latin-1").isprintable():
            yield from _from_columns(source, binary_formats.parquet_chunks(source, size, notes), options)
        elif start.startswith(b"\x93NUMPY"):
            yield from _from_columns(source, binary_formats.npy_chunks(source, size), options)
        elif not start.startswith(b"PK\x03\x04"):
            rows, separator = delimited.read_rows(source, file, options, notes)
            layout = Layout(source, "line", notes, keep_blank)
            # Semicolons are what spreadsheets write where the comma is the decimal mark.
            yield from _from_rows(layout, rows, size, options, "," if separator == ";" else None)
        elif binary_formats.zip_kind(source) == "npz":
            yield from _from_columns(source, binary_formats.npz_chunks(source, size), options)
        else:
            rows = binary_formats.sheet_rows(source, options.sheet, notes)
            for table in _from_rows(Layout(source, "row", notes, keep_blank), rows, size, options):
                yield replace(table, is_sheet=True)


def read_chunks(
    path: str | os.PathLike[str], rows: int | None, keep_blank: bool = False, *, options: ReadOptions = DETECT
) -> Iterator[Table]:
    """`read_table` in pieces of `rows` rows, in bounded memory but for npz. Each notice comes with one piece."""
    if rows is not None and (type(rows) is not int or rows < 1):
        raise InputError(f"A chunk needs a whole number of rows, at least 1, not {rows!r}.")
    notices, done = list[str](), 0
    for table in _tables(Path(path).expanduser(), rows, keep_blank, options, notices):
        positions = np.arange(done, done := done + len(table))
        yield replace(table, notices=notices.copy(), day_first=options.day_first, positions=positions)
        notices.clear()


def read_table(path: str | os.PathLike[str], keep_blank: bool = False, *, options: ReadOptions = DETECT) -> Table:
    """A delimited text file, gzipped or not, or a Parquet, xlsx or NumPy file. docs/data.md says what is detected.

    `keep_blank` keeps the rows within the data that have separators but no values.
    """
    (table,) = read_chunks(path, None, keep_blank, options=options)
    return table
