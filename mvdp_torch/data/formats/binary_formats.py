"""Parquet, NumPy and xlsx files. Their libraries are imported only when such a file is met."""

import base64
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain
from typing import Any

import numpy as np

from mvdp_torch.data.formats.dtypes import Typed, arrow_cells, as_text, numpy_cells
from mvdp_torch.data.formats.layout import Row, check_width, header_names
from mvdp_torch.errors import InputError

Columns = dict[str, Typed]


@contextmanager
def _damage_reported(source: str, kind: str) -> Iterator[None]:
    # These libraries raise a dozen kinds of error on a damaged file.
    try:
        yield
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise InputError(f"{source} cannot be read as {kind}; it may be damaged or cut short ({reason}).") from error


def parquet_chunks(source: str, rows: int | None, notices: list[str]) -> Iterator[Columns]:
    import pandas as pd
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    # This makes pandas register its types with Arrow, without which a period would be read as its ordinal.
    pa.array(pd.array([], dtype="period[D]"))
    # Without a buffer size, a whole row group would be read at once.
    with (
        _damage_reported(source, "Parquet"),
        open(source, "rb") as raw,
        ParquetFile(raw, buffer_size=2**16, pre_buffer=False) as file,
    ):
        schema = file.schema_arrow
        names = header_names(source, schema.names)
        flat = [index for index, kind in enumerate(schema.types) if not pa.types.is_nested(kind)]
        for index in sorted(set(range(len(names))) - set(flat)):
            notices.append(f"Column {names[index]!r} holds lists or records, so it is left out.")
        categories = _saved_categories(schema, file.metadata.metadata or {})

        def convert(index: int, column: Any) -> Typed:
            cells, kind = arrow_cells(names[index], column)
            return cells, "category" if schema.names[index] in categories else kind

        size, held = rows or max(1, file.metadata.num_rows), pa.Table.from_batches([], schema)
        # A batch may end early, with its row group. None marks the end of the file.
        for batch in chain(file.iter_batches(size, use_threads=False), [None]):
            held = held if batch is None else pa.Table.from_batches([*held.to_batches(), batch])
            while len(held) >= (1 if batch is None else size):
                yield {names[index]: convert(index, held.column(index)[:size]) for index in flat}
                held = held.slice(min(size, len(held)))


def _saved_categories(schema: Any, metadata: dict[bytes, bytes]) -> set[str]:
    """The columns that were saved as categories. Arrow itself restores only those of text."""
    import pyarrow as pa

    if saved := metadata.get(b"ARROW:schema"):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(saved)))
    described = (schema.pandas_metadata or {}).get("columns", [])
    names = {column.get("field_name") for column in described if column.get("pandas_type") == "categorical"}
    return names | {field.name for field in schema if pa.types.is_dictionary(field.type)}


def _array_columns(source: str, array: np.ndarray, name: str = "") -> Columns:
    """The columns of a plain array are 0, 1, ..., or name_0, name_1, ... if it has a `name`."""
    if array.ndim not in (1, 2):
        raise InputError(f"{source} holds an array of shape {array.shape}; it must be (rows,) or (rows, columns).")
    if array.dtype.names:
        fields = zip(header_names(source, array.dtype.names), array.dtype.names, strict=True)
        parts = [_array_columns(source, array[field], label) for label, field in fields]
        return {key: column for part in parts for key, column in part.items()}
    if array.dtype.kind == "c":
        raise InputError(f"{source} holds complex numbers; give the real and imaginary parts as columns.")
    matrix = array[:, None] if array.ndim == 1 else array
    check_width(source, width := matrix.shape[1])
    names = [name] if name and width == 1 else [f"{name}_{index}" if name else str(index) for index in range(width)]
    return dict(zip(names, map(numpy_cells, matrix.T), strict=True))


@contextmanager
def _numpy_errors(source: str) -> Iterator[None]:
    with _damage_reported(source, "NumPy"):
        try:
            yield
        except ValueError as error:
            if "object" not in str(error).lower() or isinstance(error, InputError):
                raise
            raise InputError(f"{source} holds Python objects, which could run code; save numbers or text.") from error


def npy_chunks(source: str, rows: int | None) -> Iterator[Columns]:
    with _numpy_errors(source):
        if not (shape := np.load(source, mmap_mode="r").shape):
            raise InputError(f"{source} holds a single value; it must be (rows,) or (rows, columns).")
        step = rows or max(1, shape[0])
        for start in range(0, shape[0], step):
            # Mapped afresh, so that the pages already read are given back.
            yield _array_columns(source, np.load(source, mmap_mode="r")[start : start + step])


def npz_chunks(source: str, rows: int | None) -> Iterator[Columns]:
    with _numpy_errors(source), np.load(source) as arrays:
        named = arrays.files != ["arr_0"]
        parts = [_array_columns(source, arrays[name], name if named else "") for name in arrays.files]
    names = header_names(source, [name for part in parts for name in part])
    columns = [column for part in parts for column in part.values()]
    if len(lengths := sorted({len(cells) for cells, _ in columns})) != 1:
        raise InputError(f"{source} holds arrays with {lengths} rows; all need the same number.")
    step = rows or max(1, lengths[0])
    for start in range(0, lengths[0], step):
        yield {name: (cells[start : start + step], kind) for name, (cells, kind) in zip(names, columns, strict=True)}


def zip_kind(source: str) -> str:
    """Either "xlsx" or "npz"."""
    with _damage_reported(source, "xlsx or npz"), zipfile.ZipFile(source) as archive:
        names = archive.namelist()
    if any(name.startswith("xl/") for name in names):
        return "xlsx"
    if names and all(name.endswith(".npy") for name in names):
        return "npz"
    raise InputError(f"{source} is a zip archive, but not xlsx or npz; unpack it, or save the table as CSV.")


def _open_workbook(stack: ExitStack, source: str, results: bool) -> Any:
    from openpyxl import load_workbook

    # An open file, because openpyxl would judge a path by its ending. It warns of styles, which do not matter here.
    with warnings.catch_warnings(action="ignore"):
        book = load_workbook(stack.enter_context(open(source, "rb")), read_only=True, data_only=results)  # noqa: SIM115
    for sheet in book.worksheets:
        # Some programs record a wrong size.
        sheet.reset_dimensions()
    return stack.enter_context(closing(book))


def _choose_sheet(source: str, book: Any, wanted: str | None, notices: list[str]) -> Any:
    titles = ", ".join(repr(sheet.title) for sheet in book.worksheets)
    if wanted is not None:
        for sheet in book.worksheets:
            if sheet.title.casefold() == str(wanted).casefold():
                return sheet
        raise InputError(f"{source} has no sheet {wanted!r}; its sheets are {titles}.")
    filled = [
        sheet
        for sheet in book.worksheets
        if sheet.sheet_state == "visible" and any(value is not None for row in sheet.values for value in row)
    ]
    if len(filled) > 1:
        # A cover or a page of notes may come first.
        filled.sort(key=lambda sheet: not any(type(value) in (int, float) for row in sheet.values for value in row))
        notices.append(f"{source}: reading the sheet {filled[0].title!r} of {titles}; data.read.sheet names another.")
    return (filled or book.worksheets)[0]


def _awaits_calculation(source: str) -> bool:
    """Whether the workbook asks to be calculated when it is opened. openpyxl says so of any that does not deny it."""
    with zipfile.ZipFile(source) as archive:
        book = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    return re.search(rb"""fullCalcOnLoad\s*=\s*["'](1|true)""", book) is not None


def _uncalculated(source: str, sheet: Any, results: Any) -> set[int]:
    """The columns, from 0, in which every formula has the 0 that XlsxWriter stores in place of a result."""
    only_zeros: dict[int, bool] = {}
    if _awaits_calculation(source):
        for formulas, saved in zip(sheet.iter_rows(), results.iter_rows(values_only=True), strict=True):
            for index, (formula, value) in enumerate(zip(formulas, saved, strict=True)):
                if formula.data_type == "f":
                    only_zeros[index] = only_zeros.get(index, True) and value == 0
    return {index for index, zeros in only_zeros.items() if zeros}


def sheet_rows(source: str, wanted: str | None, notices: list[str]) -> Iterator[Row]:
    """The rows of an xlsx sheet, each up to its last value. A formula gives the result that was saved with it."""
    with _damage_reported(source, "xlsx"), ExitStack() as stack:
        sheet = _choose_sheet(source, _open_workbook(stack, source, results=False), wanted, notices)
        results, uncalculated = None, set[int]()
        for number, row in enumerate(sheet.iter_rows(), 1):
            if any(cell.data_type == "f" for cell in row):
                if results is None:
                    saved = _open_workbook(stack, source, results=True)[sheet.title]
                    results, uncalculated = enumerate(saved.iter_rows(), 1), _uncalculated(source, sheet, saved)
                formulas, row = row, next(saved_row for other, saved_row in results if other == number)
                for index, (formula, cell) in enumerate(zip(formulas, row, strict=True)):
                    is_empty = cell.value is None and cell.data_type == "n"
                    if formula.data_type == "f" and (is_empty or index in uncalculated):
                        raise InputError(
                            f"{source}, cell {formula.coordinate}: the formula has no saved result"
                            f"{'' if is_empty else ', only a 0 in its place'}; "
                            "open the file in a spreadsheet program, recalculate it and save it again."
                        )
            cells = [as_text(cell.value) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            yield number, cells
