"""Typed values as a table's cells. Frames and typed files all pass through here, so that they agree.

A column becomes its cells (n,), which are numbers or text, and the kind that its type declares, if any.
"""

import datetime
import math
from typing import Any

import numpy as np

from mvdp_torch.data.formats.spelling import AMBIGUOUS
from mvdp_torch.errors import InputError

Typed = tuple[np.ndarray, str | None]

# From here on, float64 cannot tell whole numbers apart.
LONG_CODE = 2**53
NESTED = (list, tuple, dict, set, np.ndarray)


def as_text(value: Any) -> str:
    """A typed value as a CSV file would hold it."""
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        # Without its days it would be a time of day.
        return f"{value.days} days +{datetime.timedelta(0, value.seconds, value.microseconds)}"
    text = str(value)
    # A further 0 keeps the number 1.234 from being taken for a thousand and more.
    return f"{text}0" if not isinstance(value, str) and AMBIGUOUS.fullmatch(text) else text


def as_cells(values: list[Any]) -> np.ndarray:
    """Typed values as the text (n,) that a CSV file would hold."""
    return np.array([as_text(value) for value in values], dtype=object)


def split_typed(typed: dict[str, Typed]) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The columns' cells, and the kinds of those that declare one."""
    kinds = {name: kind for name, (_, kind) in typed.items() if kind}
    return {name: cells for name, (cells, _) in typed.items()}, kinds


def has_long_codes(values: np.ndarray) -> bool:
    return bool((np.abs(values) >= LONG_CODE).any())


def numpy_cells(values: np.ndarray) -> Typed:
    """The cells and the declared kind of a NumPy column (n,)."""
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s"), "duration"
    if values.dtype.kind == "M":
        return np.where(np.isnat(values), "", values.astype(str)).astype(object), "date"
    return np.array(values) if values.dtype.kind in "iuf" else as_cells(values.tolist()), None


def arrow_cells(name: str, column: Any) -> Typed:
    """The cells and the declared kind of an Arrow array, chunked or not."""
    from pyarrow import types

    kind = column.type
    if types.is_dictionary(kind):
        return arrow_cells(name, column.cast(kind.value_type))[0], "category"
    if getattr(kind, "extension_name", "").startswith("pandas."):
        return pandas_cells(name, column.to_pandas())
    if types.is_duration(kind):
        return numpy_cells(column.to_numpy(zero_copy_only=False))
    if types.is_integer(kind) or types.is_floating(kind):
        values = column.to_numpy(zero_copy_only=False)
        if not (types.is_integer(kind) and column.null_count and has_long_codes(values)):
            return values, None
    is_date = types.is_timestamp(kind) or types.is_date(kind)
    return as_cells(column.to_pylist()), "date" if is_date else "nested" if types.is_nested(kind) else None


def pandas_cells(name: str, series: Any) -> Typed:
    """The cells and the declared kind of a pandas Series."""
    dtype = series.dtype
    if hasattr(dtype, "pyarrow_dtype"):
        return arrow_cells(name, series.array.__arrow_array__())
    if dtype.kind == "c":
        raise InputError(f"Column {name!r} holds complex numbers; give the real and imaginary parts as columns.")
    if dtype.kind == "m":
        return numpy_cells(series.to_numpy())
    if isinstance(dtype, np.dtype) and dtype.kind in "fi":
        # pandas' search for gaps would be most of the time that one row's prediction takes.
        return series.values.astype(np.float64 if dtype.kind == "f" else np.int64), None
    if dtype.name == "category":
        labels = pandas_cells(name, dtype.categories.to_series())[0]
        labels = labels if labels.dtype == object else labels.astype(str).astype(object)
        return np.append(labels, "")[series.cat.codes.to_numpy()], "category"
    if dtype.kind in "biu" and not series.hasnans:
        return np.array(series.tolist(), dtype=np.uint64 if dtype.kind == "u" else None), None
    if dtype.kind in "iuf":
        values = series.to_numpy(np.float64, na_value=math.nan)
        if dtype.kind == "f" or not has_long_codes(values):
            return values, None
    if dtype.kind == "O" and set(map(type, cells := np.array(series.array, dtype=object))) == {str}:
        return cells, None
    if dtype.name.startswith("period"):
        series = series.dt.to_timestamp()
    objects = series.astype(object).where(series.notna(), None).tolist()
    if isinstance(next((value for value in objects if value is not None), None), NESTED):
        return as_cells(objects), "nested"
    return as_cells(objects), "date" if series.dtype.kind == "M" else None
