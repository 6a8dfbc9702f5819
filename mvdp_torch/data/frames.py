"""DataFrames and arrays as tables."""

from typing import Any

import numpy as np

from mvdp_torch.data.formats.dtypes import Typed, has_long_codes, pandas_cells, split_typed
from mvdp_torch.data.formats.spelling import tidy
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError


def is_frame(values: Any) -> bool:
    """Whether `values` is a pandas or polars DataFrame, or an Arrow table."""
    return hasattr(type(values), "columns") and hasattr(values, "shape")


def as_pandas(values: Any) -> Any:
    """A polars or Arrow table or column as pandas', and anything else as it is."""
    if not hasattr(type(values), "to_pandas"):
        return values
    converted = values.to_pandas()
    # Whole numbers with gaps have become floats, which cannot hold long codes.
    for name, column in converted.items() if is_frame(converted) else ():
        if column.dtype == np.float64 and has_long_codes(column.to_numpy()):
            codes = values[name].to_pylist() if hasattr(values[name], "to_pylist") else values[name].to_list()
            converted[name] = np.array(codes, dtype=object)
    return converted


def with_text_as_frame(values: Any, names: list[str] | None = None) -> Any:
    """A frame of `values` if it is an array or a list of rows that holds text or dates; otherwise `values` itself."""
    if not isinstance(values, np.ndarray | list) or isinstance(values, np.ma.MaskedArray):
        return values
    try:
        if (array := np.asarray(values)).ndim != 2 or array.dtype.kind not in "OUS":
            return values
    except (ValueError, TypeError, RuntimeError):
        return values
    import pandas as pd

    frame = pd.DataFrame(values, columns=names if len(names or ()) == array.shape[1] else None).infer_objects()
    kinds = {pd.api.types.infer_dtype(column) for _, column in frame.items()}
    is_text = kinds - {"floating", "integer", "mixed-integer-float", "integer-na", "empty", "complex", "mixed"}
    return frame if is_text or any(isinstance(cell, str) for cell in array.flat) else values


def is_numeric(dtype: Any) -> bool:
    """Whether a NumPy or pandas dtype holds real numbers or booleans."""
    return dtype.kind in "biuf"


def needs_encoder(values: Any) -> bool:
    """Whether `values` is a frame with named or non-numeric columns. Any other frame is treated as an array."""
    if not is_frame(values):
        return False
    if hasattr(type(values), "to_pandas"):
        return True
    unnamed = list(values.columns) == list(range(values.shape[1])) or values.columns.has_duplicates
    return not (unnamed and all(map(is_numeric, values.dtypes)))


def frame_table(frame: Any, source: str = "x", wanted: list[str] | None = None) -> Table:
    """A frame as a table whose rows count from 0. If it has all the `wanted` columns, the others are not converted."""
    frame = as_pandas(frame)
    names = [tidy(str(name)) for name in frame.columns]
    used = set(wanted) if wanted is not None and set(wanted) <= set(names) else set(names)
    typed = dict[str, Typed]()
    for name, (_, series) in zip(names, frame.items(), strict=True):
        if name in typed:
            raise InputError(f"{source} has more than one column called {name!r}; rename one.")
        if name in used:
            typed[name] = pandas_cells(name, series)
    columns, kinds = split_typed(typed)
    return Table(source, columns, np.arange(len(frame)), unit="row", kinds=kinds)


def array_table(values: np.ndarray, names: list[str]) -> Table:
    """Numbers (n, len(names)) as a table whose rows count from 0."""
    columns = dict(zip(names, values.T, strict=True))
    return Table("x", columns, np.arange(len(values)), unit="row", kinds=dict.fromkeys(names, "number"))
