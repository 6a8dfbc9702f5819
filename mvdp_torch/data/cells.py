"""Reading a column's text cells as numbers or categories, and telling which they are."""

import re

import numpy as np

from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "?"})
# A column of few distinct values that mixes numbers and words, like 2, 4, "more", is one of categories.
MAX_MIXED_CATEGORIES = 10
MIN_WORD_SHARE = 0.1
MIN_ID_ROWS = 10
DATE = re.compile(
    r"(\d{4}[-/]\d\d?([-/]\d\d?)?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d{4}\.\d\d?\.\d\d?|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4})"
    r"([T ]\d\d?:\d\d.*)?|\d\d?:\d\d(:\d\d(\.\d+)?)?"
)
ID_NAME = re.compile(r"(?i:(.*[ _.-])?(id|uuid)|index|row|rownames|unnamed: \d+)|.*[a-z]I[dD]")


def _parse(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's number (n,), or NaN, and whether it is a word (n,). Python's parser rounds floats correctly."""
    cells = table.columns[name]
    words = np.zeros(len(cells), dtype=bool)
    joined = "".join(cells)
    if table.separator != "," and "," in joined and "." not in joined:
        cells = np.array([cell.replace(",", ".") for cell in cells], dtype=object)
    # Python would read the label 1_2 as twelve.
    if "_" not in joined:
        try:
            return cells.astype(np.float64), words
        except ValueError:
            pass
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        try:
            values[row] = float(cell.replace("_", "!"))
        except ValueError:
            words[row] = cell.strip().casefold() not in MISSING
    return values, words


def read_numbers(table: Table, name: str, allow_missing: bool = False) -> np.ndarray:
    """The column as finite float64 (n,), with NaN for a missing value if that is allowed."""
    values, words = _parse(table, name)
    if words.all():
        raise InputError(
            f"{table.locate(name, 0)}: {table.columns[name][0]!r} is not a number, nor is any cell below it."
        )
    if (bad := np.flatnonzero(words | np.isinf(values) if allow_missing else ~np.isfinite(values))).size:
        cell = table.columns[name][bad[0]].strip()
        problem = f"{cell!r} is not a {'' if words[bad[0]] else 'finite '}number" if cell else "the cell is empty"
        others = f" ({bad.size} such cells in this column)" if bad.size > 1 else ""
        raise InputError(f"{table.locate(name, bad[0])}: {problem}{others}; correct it or remove the row.")
    return values


def read_labels(table: Table, name: str, allow_missing: bool = False) -> list[str]:
    """The column as text, with "" for a missing value if that is allowed.

    "NA" may be a real category, so only an empty cell or NaN counts as missing.
    """
    labels = ["" if cell.strip() in ("NaN", "nan") else cell.strip() for cell in table.columns[name]]
    if not allow_missing and "" in labels:
        raise InputError(f"{table.locate(name, labels.index(''))}: the value is missing; fill it in or remove the row.")
    return labels


def column_kind(table: Table, name: str) -> str:
    """One of "number", "category", "ID", "date" and "empty"."""
    values, words = _parse(table, name)
    num_words, num_numbers = int(words.sum()), int((~np.isnan(values)).sum())
    if not num_words and not num_numbers:
        return "empty"
    if not num_words:
        # Whole numbers may well be measurements, so the name has to say ID too.
        is_id = ID_NAME.fullmatch(name) and np.array_equal(values, values.round())
        return "ID" if is_id and len(np.unique(values)) == len(values) > 1 else "number"
    distinct = {cell.strip() for cell in table.columns[name]}
    present = {cell for cell in distinct if cell.casefold() not in MISSING}
    if sum(bool(DATE.fullmatch(cell)) for cell in present) >= 0.9 * len(present):
        return "date"
    if num_numbers >= num_words:
        recurring = num_words > 1 and num_words >= MIN_WORD_SHARE * len(table)
        return "category" if recurring and len(distinct) <= MAX_MIXED_CATEGORIES else "number"
    if len(distinct) > len(table) / 2 and (len(table) >= MIN_ID_ROWS or ID_NAME.fullmatch(name)):
        # Numbers with units or separators, like "1,250" or "3.5 kg", are a mistake to report rather than names.
        numeric = sum(bool(re.fullmatch(r"[$€£]?[+-]?\d[\d.,' ]*( ?[%$€£]| [^\W\d]+)?", cell)) for cell in present)
        return "number" if numeric >= 0.9 * len(present) and not ID_NAME.fullmatch(name) else "ID"
    return "category"
