"""DataFrames and arrays as tables. Neither pandas nor polars is imported here: a frame brings its own library."""

import math
from typing import Any

import numpy as np

from mvdp_torch.data.binary_formats import as_cells
from mvdp_torch.data.spelling import tidy
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError


def is_frame(values: Any) -> bool:
    """Whether `values` is a pandas or polars DataFrame, or an Arrow table."""
    return hasattr(type(values), "columns") and hasattr(values, "shape")


def as_pandas(values: Any) -> Any:
    """A polars or Arrow table or column as pandas', and anything else as it is."""
    return values.to_pandas() if hasattr(type(values), "to_pandas") else values


def is_numeric(dtype: Any) -> bool:
    """Whether a NumPy or pandas dtype holds real numbers or booleans."""
    return dtype.kind in "biuf"


def needs_encoder(values: Any) -> bool:
    """Whether `values` is a frame that is more than an array: it has names of its own, or more than numbers."""
    if not is_frame(values):
        return False
    if hasattr(type(values), "to_pandas"):
        return True
    unnamed = list(values.columns) == list(range(values.shape[1])) or values.columns.has_duplicates
    return not (unnamed and all(map(is_numeric, values.dtypes)))


def _column(name: str, series: Any) -> tuple[np.ndarray, str | None]:
    """The cells (n,) of a pandas Series, and the kind that its dtype declares."""
    dtype = series.dtype
    if dtype.kind == "c":
        raise InputError(f"Column {name!r} holds complex numbers; give the real and imaginary parts as columns.")
    if dtype.kind == "m":
        return series.dt.total_seconds().to_numpy(np.float64, na_value=math.nan), "number"
    if isinstance(dtype, np.dtype) and dtype.kind in "fi":
        # pandas' search for gaps would be most of the time that one row's prediction takes.
        return series.values.astype(np.float64 if dtype.kind == "f" else np.int64), None
    if dtype.kind in "iuf" or (dtype.kind == "b" and not series.hasnans):
        # Whole numbers stay whole, since float64 cannot tell long codes apart.
        exact = dtype.kind in "biu" and not series.hasnans
        return np.array(series.tolist()) if exact else series.to_numpy(np.float64, na_value=math.nan), None
    if dtype.name.startswith("period"):
        series = series.dt.to_timestamp()
    cells = as_cells(series.astype(object).where(series.notna(), None).tolist())
    return cells, "category" if dtype.name == "category" else "date" if series.dtype.kind == "M" else None


def frame_table(frame: Any, source: str = "x", wanted: list[str] | None = None) -> Table:
    """A frame as a table whose rows count from 0. If it has all the `wanted` columns, the others are not converted."""
    frame = as_pandas(frame)
    names = [tidy(str(name)) for name in frame.columns]
    used = set(wanted) if wanted is not None and set(wanted) <= set(names) else set(names)
    columns, kinds = {}, dict[str, str]()
    for name, (_, series) in zip(names, frame.items(), strict=True):
        if name in columns:
            raise InputError(f"{source} has more than one column called {name!r}; rename one.")
        if name in used:
            columns[name], kind = _column(name, series)
            kinds |= {name: kind} if kind else {}
    return Table(source, columns, np.arange(len(frame)), unit="row", kinds=kinds)


def array_table(values: np.ndarray, names: list[str], source: str = "x") -> Table:
    """Numbers (n, len(names)) as a table whose rows count from 0."""
    return Table(source, dict(zip(names, values.T, strict=True)), np.arange(len(values)), unit="row")
