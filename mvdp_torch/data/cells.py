"""Reading a column's cells as numbers or categories, and telling which they are."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from mvdp_torch.data.spelling import AMBIGUOUS, DATE, MISSING, cell_type, parse_number, tidy
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

# A column of few distinct values that mixes numbers and words, like 2, 4, "more", is one of categories.
MAX_MIXED_CATEGORIES = 10
MIN_WORD_SHARE = 0.1
MIN_ID_ROWS = 10
ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|uuid)|id[ _.-].*|index|row|rownames|unnamed: \d+|__index_level_\d+__)|.*[a-z]I[dD]"
)
DATE_NAME = re.compile(r"(?i:(.*[ _.-])?(date|datum|datetime))|.*[a-z]Date")
# 1927 as a spreadsheet's serial number. Dates like 20240131 and Unix times are larger still.
LEAST_DATE_NUMBER = 10_000
# Numbers with a unit, a currency or an accountant's minus are a mistake to report rather than names.
DECORATED = re.compile(r"[-+−(]?[$€£¥]? ?[-+−]?\d[\d.,' ]*( ?[-)%$€£]| ?°\w?| [^\W\d][^\s\d]*)?")
# What stands in for a number that could not be had: a dash, or a spreadsheet's error.
PLACEHOLDER = re.compile(r"[-–—.*]+|#.*[!?]|#+|err(or)?(:\d+)?|missing|none", re.IGNORECASE)


def _parse(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's number (n,), or NaN, and whether it is a word (n,). Python's parser rounds floats correctly."""
    column, mark = table.columns[name], table.decimals.get(name)
    no_words = np.zeros(len(column), dtype=bool)
    if column.dtype != object:
        return column.astype(np.float64), no_words
    cells = column.tolist()
    joined = "".join(cells)
    # Python would read the label 1_2 as twelve.
    if "_" not in joined and not (mark == "," and "." in joined):
        plain = [cell.replace(",", ".") for cell in cells] if mark == "," else cells
        try:
            return np.array([float(cell) if cell else np.nan for cell in plain]), no_words
        except ValueError:
            pass
    numbers = {cell: np.nan if cell.strip().casefold() in MISSING else parse_number(cell, mark) for cell in set(cells)}
    values = [numbers[cell] for cell in cells]
    return np.array(values, dtype=np.float64), np.array([value is None for value in values], dtype=bool)


def _explain(cell: str, is_word: bool, is_heading: bool) -> tuple[str, str]:
    """What is wrong with a cell that should hold a number, and what to do."""
    advice = "correct it or remove the row"
    if not is_word:
        return f"{cell!r} is not a finite number" if cell else "the cell is empty", advice
    if AMBIGUOUS.fullmatch(cell):
        return f"the comma in {cell!r} may mark decimals or thousands", "set data.read.decimal to ',' or '.'"
    if cell_type(cell) == "number":
        return f"{cell!r} has another decimal mark than the rest", "correct it, or check data.read.decimal"
    if DECORATED.fullmatch(cell):
        advice = "write plain numbers, like -1234.5"
    elif is_heading:
        advice = "remove the row if it holds units, or give its number as data.read.header if it names the columns"
    return f"{cell!r} is not a number", advice


def read_numbers(table: Table, name: str, allow_missing: bool = False) -> np.ndarray:
    """The column as finite float64 (n,), with NaN for a missing value if that is allowed."""
    values, words = _parse(table, name)
    if (bad := np.flatnonzero(words | np.isinf(values) if allow_missing else ~np.isfinite(values))).size:
        row = bad[0]
        is_heading = not row and not any(cell_type(str(cells[0])) == "number" for cells in table.columns.values())
        problem, advice = _explain(str(table.columns[name][row]).strip(), words[row], is_heading)
        others = f" ({bad.size:,} such cells in this column)" if bad.size > 1 else ""
        raise InputError(f"{table.locate(name, row)}: {problem}{others}; {advice}.")
    return values


def read_text(table: Table, name: str) -> list[str]:
    """The column's cells as tidy text. One file's 1.0 is another's 1."""
    cells = table.columns[name]
    cells = cells if cells.dtype == object else cells.astype(str).tolist()
    labels = {cell: re.sub(r"^(-?\d+)\.0+$", r"\1", tidy(cell)) for cell in set(cells)}
    return ["" if cell in ("NaN", "nan") else cell for cell in map(labels.__getitem__, cells)]


def read_labels(table: Table, name: str, allow_missing: bool = False) -> list[str]:
    """The column as text, with "" for a missing value if that is allowed.

    "NA" may be a real category, so only an empty cell or NaN counts as missing.
    """
    labels = read_text(table, name)
    if not allow_missing and "" in labels:
        raise InputError(f"{table.locate(name, labels.index(''))}: the value is missing; fill it in or remove the row.")
    return labels


def _same_label(label: str) -> str:
    """Letter case tells short codes apart, like Aa and AA, but not words."""
    return label.casefold() if len(label) > 2 or label.casefold() == "no" else label


def distinct_labels(labels: Iterable[str]) -> list[str]:
    """In alphabetical order, each in its commonest spelling."""
    spellings: dict[str, str] = {}
    for label, _ in Counter(labels).most_common():
        spellings.setdefault(_same_label(label), label)
    return sorted(set(spellings.values()) - {""}, key=lambda label: (label.casefold(), label))


def label_positions(labels: Sequence[str], known: Sequence[str]) -> np.ndarray:
    """Each label's position (n,) in `known`, or -1. Letter case is ignored where that is unambiguous."""
    counts = Counter(label.casefold() for label in known)
    folded = {label.casefold(): index for index, label in enumerate(known) if counts[label.casefold()] == 1}
    exact = {label: index for index, label in enumerate(known)}
    return np.array([exact.get(label, folded.get(label.casefold(), -1)) for label in labels], dtype=np.int64)


def _numeric_kind(name: str, values: np.ndarray) -> str:
    """Numbers may well be measurements, so the name has to say ID or date too."""
    if DATE_NAME.fullmatch(name) and values.min() >= LEAST_DATE_NUMBER:
        return "date"
    is_id = ID_NAME.fullmatch(name) and np.array_equal(values, values.round())
    return "ID" if is_id and len(np.unique(values)) > max(1, len(values) / 2) else "number"


def column_kind(table: Table, name: str) -> str:
    """One of "number", "category", "ID", "date" and "empty". A "number" may still have cells that are not."""
    values, is_word = _parse(table, name)
    numbers = values[~np.isnan(values)]
    if not is_word.any():
        return _numeric_kind(name, numbers) if len(numbers) else "empty"
    words = Counter(cell.strip() for cell in table.columns[name][is_word])
    num_words, num_cells = words.total(), words.total() + len(numbers)
    if sum(count for word, count in words.items() if DATE.fullmatch(word)) >= 0.8 * num_cells:
        return "date"
    num_values = len(np.unique(numbers))
    num_distinct = num_values + len(words)
    mostly_distinct = num_distinct > num_cells / 2
    if mostly_distinct and ID_NAME.fullmatch(name):
        return "ID"
    misspelt = sum(count for word, count in words.items() if cell_type(word) == "number")
    decorated = sum(count for word, count in words.items() if DECORATED.fullmatch(word))
    many = num_distinct > MAX_MIXED_CATEGORIES or mostly_distinct
    if misspelt > num_words / 2 or (many and len(numbers) + decorated >= 0.9 * num_cells):
        return "number"
    if len(numbers) >= num_words or num_values > len(words):
        recurring = min(words.values()) > 1 and num_words >= MIN_WORD_SHARE * num_cells
        meaningful = not any(PLACEHOLDER.fullmatch(word) for word in words)
        return "category" if recurring and meaningful and num_distinct <= MAX_MIXED_CATEGORIES else "number"
    return "ID" if mostly_distinct and num_cells >= MIN_ID_ROWS else "category"
