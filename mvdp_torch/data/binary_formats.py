"""Parquet, NumPy and xlsx files. Their libraries are imported only when such a file is met."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain
from typing import Any

import numpy as np

from mvdp_torch.data.layout import Row, check_width, column_names
from mvdp_torch.data.spelling import AMBIGUOUS
from mvdp_torch.errors import InputError

Columns = dict[str, np.ndarray]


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


def _text(value: Any) -> str:
    """A typed value as a CSV file would hold it."""
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    text = str(value)
    # A further 0 keeps the number 1.234 from being taken for a thousand and more.
    return f"{text}0" if not isinstance(value, str) and AMBIGUOUS.fullmatch(text) else text


def as_cells(values: list[Any]) -> np.ndarray:
    """Typed values as the text (n,) that a CSV file would hold."""
    return np.array([_text(value) for value in values], dtype=object)


def parquet_chunks(source: str, rows: int | None, notices: list[str]) -> Iterator[Columns]:
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    def convert(column: Any) -> np.ndarray:
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            return column.to_numpy()
        return as_cells(column.to_pylist())

    # Without a buffer size, a whole row group would be read at once.
    with (
        _damage_reported(source, "Parquet"),
        open(source, "rb") as raw,
        ParquetFile(raw, buffer_size=2**16, pre_buffer=False) as file,
    ):
        schema = file.schema_arrow
        names = column_names(source, schema.names)
        flat = [index for index, kind in enumerate(schema.types) if not pa.types.is_nested(kind)]
        for index in sorted(set(range(len(names))) - set(flat)):
            notices.append(f"Column {names[index]!r} holds lists or records, so it is left out.")
        size, held = rows or max(1, file.metadata.num_rows), schema.empty_table()
        # A batch may end early, with its row group. None marks the end of the file.
        for batch in chain(file.iter_batches(size, use_threads=False), [None]):
            held = held if batch is None else pa.Table.from_batches([*held.to_batches(), batch])
            while len(held) >= (1 if batch is None else size):
                yield {names[index]: convert(held.column(index)[:size]) for index in flat}
                held = held.slice(min(size, len(held)))


def _array_columns(source: str, array: np.ndarray, name: str = "") -> Columns:
    """The columns of a plain array are 0, 1, ..., or name_0, name_1, ... if it has a `name`."""
    if array.ndim not in (1, 2):
        raise InputError(f"{source} holds an array of shape {array.shape}; it must be (rows,) or (rows, columns).")
    if array.dtype.names:
        fields = zip(column_names(source, array.dtype.names), array.dtype.names, strict=True)
        parts = [_array_columns(source, array[field], own) for own, field in fields]
        return {key: column for part in parts for key, column in part.items()}
    if array.dtype.kind == "c":
        raise InputError(f"{source} holds complex numbers; give the real and imaginary parts as columns.")
    matrix = array[:, None] if array.ndim == 1 else array
    check_width(source, width := matrix.shape[1])
    names = [name] if name and width == 1 else [f"{name}_{index}" if name else str(index) for index in range(width)]
    if array.dtype.kind == "M":
        matrix = np.where(np.isnat(matrix), "", matrix.astype(str))
    return {
        key: np.array(column) if array.dtype.kind in "iuf" else as_cells(column.tolist())
        for key, column in zip(names, matrix.T, strict=True)
    }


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
    names = column_names(source, [name for part in parts for name in part])
    columns = [column for part in parts for column in part.values()]
    if len(lengths := sorted({len(column) for column in columns})) != 1:
        raise InputError(f"{source} holds arrays with {lengths} rows; all need the same number.")
    step = rows or max(1, lengths[0])
    for start in range(0, lengths[0], step):
        yield {name: column[start : start + step] for name, column in zip(names, columns, strict=True)}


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


def sheet_rows(source: str, wanted: str | None, notices: list[str]) -> Iterator[Row]:
    """The rows of an xlsx sheet, each up to its last value. A formula gives the result that was saved with it."""
    with _damage_reported(source, "xlsx"), ExitStack() as stack:
        sheet = _choose_sheet(source, _open_workbook(stack, source, results=False), wanted, notices)
        results = None
        for number, row in enumerate(sheet.iter_rows(), 1):
            if any(cell.data_type == "f" for cell in row):
                results = results or enumerate(_open_workbook(stack, source, results=True)[sheet.title].iter_rows(), 1)
                formulas, row = row, next(saved for other, saved in results if other == number)
                for formula, cell in zip(formulas, row, strict=True):
                    if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                        raise InputError(
                            f"{source}, cell {formula.coordinate}: the formula has no saved result; "
                            "open the file in a spreadsheet program and save it again."
                        )
            cells = [_text(cell.value) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            yield number, cells
