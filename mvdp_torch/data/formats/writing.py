"""Writing a CSV file in which users' text stays text."""

import csv
import gzip
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mvdp_torch.core.files import atomic_path
from mvdp_torch.data.formats.spelling import parse_plain_number
from mvdp_torch.errors import InputError

FORMULA_STARTS = ("=", "+", "-", "@")
OTHER_FORMATS = (".parquet", ".xlsx", ".xls", ".npy", ".npz")


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe before it is the usual guard."""
    if not isinstance(value, str):
        return "" if isinstance(value, float) and math.isnan(value) else value
    text = value.strip()
    is_formula = len(text) > 1 and text.startswith(FORMULA_STARTS) and parse_plain_number(text) is None
    return f"'{value}" if is_formula else value


def write_csv(path: Path, chunks: Iterable[Mapping[str, Any]]) -> None:
    """Each chunk maps the same names to tensors, arrays or series (n,). The name may end in .tsv and in .gz."""
    name = path.name.lower()
    if name.endswith(OTHER_FORMATS):
        raise InputError(f"{path} would be written as text; end its name in .csv, .tsv or .csv.gz.")
    opener: Any = gzip.open if name.endswith(".gz") else open
    separator = "\t" if name.removesuffix(".gz").endswith(".tsv") else ","
    with atomic_path(path) as temporary, opener(temporary, "wt", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=separator, lineterminator="\n")
        for index, columns in enumerate(chunks):
            if not index:
                writer.writerow(map(_cell, columns))
            writer.writerows(zip(*(map(_cell, values.tolist()) for values in columns.values()), strict=True))
