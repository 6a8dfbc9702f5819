"""Reading a column's cells as numbers, categories or dates, and telling which they are."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from mvdp_torch.data.formats.dates import (
    DURATION,
    dates_from_numbers,
    day_comes_first,
    is_ambiguous,
    parse_date,
    parse_duration,
)
from mvdp_torch.data.formats.spelling import AMBIGUOUS, DATE, MISSING, cell_type, parse_number, tidy, undecorated
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

# A column that mixes numbers and words, like 2, 4 and "more", holds categories if it has at most so many values.
MAX_MIXED_CATEGORIES = 10
MIN_WORD_SHARE = 0.1
MIN_ID_ROWS = 10
# From this many cells on, text is an ID only if this share of them occur once; below, if most of them differ.
MANY_CELLS, ID_SHARE = 200, 0.8
# Text is free, and no category, if it has more than so many spellings, of this many words on average.
FREE_TEXT_SPELLINGS, FREE_TEXT_WORDS = 64, 6
BOOLEANS = {"true": 1.0, "false": 0.0}
ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|uuid)|id[ _.-].*|index|row|rownames|unnamed: \d+|__index_level_\d+__)|.*[a-z]I[dD]"
)
# Whole numbers that recur under such a name are labels, and their order means nothing.
CODE_NAME = re.compile(r"(?i:.*[ _.-]id|(.*[ _.-])?(zip|zip[ _.-]?code|post(al)?[ _.-]?code|plz))|.*[a-z]I[dD]")
DATE_NAME = re.compile(r"(?i:(.*[ _.-])?(date|datum|datetime))|.*[a-z]Date")
# 1927 as a spreadsheet's serial number. Dates like 20240131 and Unix times are larger still.
MIN_DATE_NUMBER = 10_000
# A number with a unit, such as "12 kg". It is reported as a mistake, and not taken for a category.
DECORATED = re.compile(r"[-+−(]?[$€£¥]? ?[-+−]?\d[\d.,' ]*( ?[-)%$€£]| ?°\w?| [^\W\d][^\s\d]*)?")
FRACTION = re.compile(r"-?[0-9]{1,4}\.[0-9]+(e-[0-9]+)?")
NEEDLESS_ZEROS = re.compile(r"\.0(?=, \S+[\])]$|[\])]$)| 00:00:00$")
# What stands in for a number that could not be had: a dash, or a spreadsheet's error.
PLACEHOLDER = re.compile(r"[-–—.*]+|#.*[!?]|#+|err(or)?(:\d+)?|missing|none", re.IGNORECASE)


def is_duration(table: Table, name: str) -> bool:
    """Whether the column's type says so, or most of its cells are durations and some can be nothing else."""
    if name in table.kinds or (cells := table.columns[name]).dtype != object:
        return table.kinds.get(name) == "duration"
    distinct = {cell.strip() for cell in set(cells)}
    if not any(map(DURATION.fullmatch, distinct)):
        return False
    filled = [cell for cell in distinct if cell.casefold() not in MISSING]
    return sum(parse_duration(cell) is not None for cell in filled) >= 0.9 * len(filled)


def _parse(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's number (n,), or NaN, and whether it is a word (n,). A duration's number is its seconds."""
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
    folded = {cell: cell.strip().casefold() for cell in set(cells)}
    if set(folded.values()) <= MISSING | BOOLEANS.keys():
        return np.array([BOOLEANS.get(folded[cell], np.nan) for cell in cells]), no_words
    numbers = {cell: np.nan if word in MISSING else parse_number(cell, mark) for cell, word in folded.items()}
    if is_duration(table, name):
        numbers |= {cell: parse_duration(cell.strip()) for cell, number in numbers.items() if number is None}
    values = [numbers[cell] for cell in cells]
    return np.array(values, dtype=np.float64), np.array([value is None for value in values], dtype=bool)


def _explain(cell: str, is_word: bool, is_heading: bool) -> tuple[str, str]:
    """What is wrong with a cell that should hold a number, and what to do."""
    advice = "correct it or remove the row"
    if not is_word:
        return f"{cell!r} is not a finite number" if cell else "the cell is empty", advice
    if AMBIGUOUS.fullmatch(undecorated(cell).text):
        mark = "comma" if "," in cell else "point"
        return f"the {mark} in {cell!r} may mark decimals or thousands", "set data.read.decimal to ',' or '.'"
    if cell_type(cell) == "number":
        return f"{cell!r} has another decimal mark than the rest", "correct it, or check data.read.decimal"
    if DECORATED.fullmatch(cell):
        advice = "write plain numbers, like -1234.5"
    elif is_heading:
        advice = "remove the row if it holds units, or give its number as data.read.header if it names the columns"
    return f"{cell!r} is not a number", advice


def _check_one_unit(table: Table, name: str, values: np.ndarray) -> None:
    """Refuse two currencies in a column, and a plain 20 among percentages, which may mean 20% or 2,000%."""
    cells = table.columns[name]
    if cells.dtype != object or not re.search(r"[^\d\s.,eE+-]", "".join(cells)):
        return
    units = {cell: undecorated(cell).unit for cell in set(cells)}
    if not (usual := Counter(units[cell] for cell in cells if units[cell]).most_common(1)):
        return
    unit = usual[0][0]
    for row, cell in enumerate(cells):
        if units[cell] != unit and (units[cell] or (unit == "%" and abs(values[row]) > 0)):
            raise InputError(f"{table.locate(name, row)}: {cell!r} is not in {unit}, as other cells are; use one unit.")


def read_numbers(table: Table, name: str, allow_missing: bool = False) -> np.ndarray:
    """The column as finite float64 (n,), with NaN for a missing value if that is allowed."""
    values, words = _parse(table, name)
    if (bad := (words | np.isinf(values) if allow_missing else ~np.isfinite(values)).nonzero()[0]).size:
        row = bad[0]
        is_heading = not row and not any(cell_type(str(cells[0])) == "number" for cells in table.columns.values())
        problem, advice = _explain(str(table.columns[name][row]).strip(), words[row], is_heading)
        others = f" ({bad.size:,} such cells in this column)" if bad.size > 1 else ""
        raise InputError(f"{table.locate(name, row)}: {problem}{others}; {advice}.")
    _check_one_unit(table, name, values)
    return values


def read_dates(table: Table, name: str, day_first: bool | None) -> tuple[np.ndarray, np.ndarray]:
    """The seconds since 1970 (n,), NaN where missing, and the rows whose cells are neither missing nor dates.

    With `day_first` None, the column has to show the order of day and month if that matters.
    """
    if is_duration(table, name):
        return read_numbers(table, name, allow_missing=True), np.zeros(0, dtype=np.int64)
    cells = read_text(table, name)
    distinct = list(dict.fromkeys(cells))
    day_first = day_comes_first(distinct) if day_first is None else day_first
    if day_first is None and (cell := next(filter(is_ambiguous, distinct), None)):
        raise InputError(
            f"{table.locate(name, cells.index(cell))}: {cell!r} may begin with the day or the month; "
            "set data.read.day_first, or write dates like 2024-01-31."
        )
    numbers = np.array([float(cell) if re.fullmatch(r"[0-9]{1,19}(\.[0-9]+)?", cell) else np.nan for cell in distinct])
    parsed = {
        cell: parse_date(cell, bool(day_first)) if np.isnan(number) else seconds
        for cell, number, seconds in zip(distinct, numbers, dates_from_numbers(numbers), strict=True)
    }
    seconds = np.array([parsed[cell] for cell in cells], dtype=np.float64)
    unreadable = np.array([row for row in np.flatnonzero(np.isnan(seconds)) if cells[row].casefold() not in MISSING])
    for row in unreadable:
        if not np.isnan(parse_date(cells[row], not day_first)):
            first = "day" if day_first else "month"
            raise InputError(
                f"{table.locate(name, row)}: {cells[row]!r} does not begin with the {first}, as others do."
            )
    if len(unreadable) > np.isfinite(seconds).sum():
        raise InputError(f"{table.locate(name, unreadable[0])}: {cells[unreadable[0]]!r} is not a date.")
    return seconds, unreadable


def is_missing(table: Table, name: str, words: bool = True) -> np.ndarray:
    """Which cells (n,) are empty. With `words`, or among numbers, spellings such as NA count too."""
    if table.columns[name].dtype != object:
        return np.isnan(table.columns[name])
    if words or column_kind(table, name) == "number":
        return np.array([cell.strip().casefold() in MISSING for cell in table.columns[name]], dtype=bool)
    return np.array([not label for label in read_text(table, name)], dtype=bool)


def read_text(table: Table, name: str) -> list[str]:
    """The column's cells as tidy text, "" where empty or NaN. One file's 1.0 is another's 1, and "NA" may be a name."""
    cells = table.columns[name]
    cells = cells if cells.dtype == object else cells.astype(str).tolist()
    labels = {cell: re.sub(r"^(-?\d+)\.0+$", r"\1", tidy(cell)) for cell in set(cells)}
    return ["" if cell in ("NaN", "nan") else cell for cell in map(labels.__getitem__, cells)]


def _folded(label: str) -> str:
    """Without letter case, full-width forms and a last full stop."""
    folded = unicodedata.normalize("NFKC", label).casefold()
    return folded.removesuffix(".") or folded


def same_label(label: str) -> str:
    """A key that all spellings of a label share. Letter case is ignored, except in short codes like Aa and AA."""
    return _folded(label) if len(label) > 2 or label.casefold() == "no" else label


def distinct_labels(labels: Iterable[str]) -> list[str]:
    """The distinct labels in alphabetical order, each in its commonest spelling."""
    spellings: dict[str, str] = {}
    for label, _ in Counter(labels).most_common():
        spellings.setdefault(same_label(label), label)
    return sorted(set(spellings.values()) - {""}, key=lambda label: (label.casefold(), label))


def _loose_key(label: str) -> str:
    """Without what depends on the file or the dtype: 1.1 is 1.10 and 1.100000023841858, and (0, 5] is (0.0, 5.0]."""
    return f"{np.float32(label)} " if FRACTION.fullmatch(label) else _folded(NEEDLESS_ZEROS.sub("", label))


def label_finder(known: Sequence[str]) -> Callable[[Sequence[str]], np.ndarray]:
    """A function from labels to their positions (n,) in `known`, or -1. It ignores letter case where it can."""
    counts = Counter(keys := list(map(_loose_key, known)))
    folded = {key: index for index, key in enumerate(keys) if counts[key] == 1}
    return partial(_positions, {label: index for index, label in enumerate(known)}, folded)


def _positions(exact: dict[str, int], folded: dict[str, int], labels: Sequence[str]) -> np.ndarray:
    places = {label: exact[label] if label in exact else folded.get(_loose_key(label), -1) for label in set(labels)}
    return np.array([places[label] for label in labels], dtype=np.int64)


def _numeric_kind(name: str, values: np.ndarray) -> str:
    """The kind of a column of numbers. They count as dates or IDs only if the column's name says so too."""
    if DATE_NAME.fullmatch(name) and values.min() >= MIN_DATE_NUMBER:
        return "date"
    is_id = ID_NAME.fullmatch(name) and np.array_equal(values, values.round())
    return "ID" if is_id and len(np.unique(values)) > max(1, len(values) / 2) else "number"


def column_kind(table: Table, name: str) -> str:
    """One of "number", "category", "ID", "text", "date" and "empty". A "number" may have cells that are not."""
    if is_duration(table, name):
        return "number"
    if name in table.kinds:
        return table.kinds[name]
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
    if len(words) > FREE_TEXT_SPELLINGS and sum(len(word.split()) for word in words) >= FREE_TEXT_WORDS * len(words):
        return "text"
    single = sum(count == 1 for count in words.values()) + num_values
    is_id = single > ID_SHARE * num_cells if num_cells >= MANY_CELLS else mostly_distinct and num_cells >= MIN_ID_ROWS
    return "ID" if is_id else "category"


def is_boolean(table: Table, name: str) -> bool:
    """Whether the column holds true and false, and nothing else but missing cells."""
    if (cells := table.columns[name]).dtype != object:
        return cells.dtype == bool
    words = {cell.strip().casefold() for cell in set(cells)} - MISSING
    return bool(words) and words <= BOOLEANS.keys()
