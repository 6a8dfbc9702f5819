"""Deciding what each column is to a model: by its role, by the type that the user set, or by its cells."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np

from mvdp_torch.data.features.cells import (
    CODE_NAME,
    MIN_ID_ROWS,
    column_kind,
    is_duration,
    is_missing,
    read_numbers,
    read_text,
)
from mvdp_torch.data.features.roles import Roles, check_index
from mvdp_torch.data.features.text import has_words
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

TYPES = ("number", "category", "date", "duration", "text", "ignore")
# The kinds that give no features, and why.
UNUSABLE = {
    "ID": "looks like an ID",
    "counter": "only counts the rows",
    "empty": "is empty",
    "nested": "holds lists or records",
    "ignore": "has the type ignore",
}
TIME_WORD = re.compile(
    r"(?i)(?<![^\W\d_])(time|timestamp|timestep|date|datetime|second|sec|minute|hour|day|week|month|quarter|year|yr|"
    r"season|period|step|epoch|cycle|age|zeit|tag|woche|monat|jahr|temps|jour|semaine|mois|année|annee|tiempo|d[ií]a|"
    r"semana|m[eê]s|a[ñn]n?o)s?(?![^\W\d_])|^t$"
)
SERIAL_NAME = re.compile(r"(?i)(.*[ _.-]|s[rl]?|row|obs)?(no|nr|num|number|n[°º]|#|№|serial|idx|obs|seq|record)\.?")
# Consecutive numbers that start above 1 may be the settings of an experiment, unless there are this many.
MIN_OFFSET_ROWS = 50
YEARS = 1500, 2100
QUARTER = re.compile(r"(?i)\d{4}[- ]?q\d")
# 1980 and 2050 as a spreadsheet counts days, and the days from one date to the next in a daily to a quarterly table.
SERIAL_DAYS, CALENDAR_STEPS = (29_221, 54_789), ((1, 1), (7, 7), (28, 31), (89, 92))


def is_named_like_time(name: str) -> bool:
    return TIME_WORD.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)) is not None


def counts_rows(table: Table, name: str) -> bool:
    """Whether a column of numbers only numbers the rows, and is not plainly their time.

    Its values are whole and distinct, and mostly step by one. Shuffled values might be ranks, so those count only under
    a name like "no." or "serial".
    """
    if name in table.kinds or len(table) < MIN_ID_ROWS or is_named_like_time(name):
        return False
    try:
        values = read_numbers(table, name, allow_missing=True)
    except InputError:
        return False
    known = ~np.isnan(values)
    values, places = values[known], table.row_numbers[known]
    if 2 * len(values) <= len(table) or (values % 1).any() or len(np.unique(values)) < len(values):
        return False
    low, high = values.min(), values.max()
    if low < 0 or YEARS[0] <= low <= high <= YEARS[1] or is_duration(table, name):
        return False
    if SERIAL_NAME.fullmatch(name) and high - low < 4 * len(values):
        return True
    # The rows may be a sample of their source, or the source may have lost some of its own.
    steps = np.diff(values)
    in_step = max(((steps == sign) | (steps == sign * np.diff(places))).mean() for sign in (1, -1))
    return bool(in_step > 0.5 and (low <= 1 or len(values) >= MIN_OFFSET_ROWS))


def _first_serial_day(table: Table, name: str) -> int | None:
    """If a column's numbers look like a spreadsheet's dates: days, weeks or months of recent years."""
    try:
        values = read_numbers(table, name, allow_missing=True)
    except InputError:
        return None
    values = values[~np.isnan(values)]
    if len(values) < MIN_ID_ROWS or values.min() < SERIAL_DAYS[0] or values.max() > SERIAL_DAYS[1]:
        return None
    steps = np.diff(np.unique(np.floor(values)))
    is_calendar = any(((low <= steps) & (steps <= high)).sum() > 0.75 * len(steps) for low, high in CALENDAR_STEPS)
    # Dense measurements fill every whole number too, but times of day come in order.
    is_measured = (values % 1 > 0).any() and (np.diff(values) < 0).any()
    return int(values.min()) if is_calendar and not is_measured else None


def date_doubts(table: Table, kinds: Mapping[str, str | None]) -> Iterator[str]:
    """Notes on the columns whose dates a file cannot show for what they are."""
    for name, kind in kinds.items():
        if kind in ("number", "counter") and (day := _first_serial_day(table, name)):
            first = np.datetime64("1899-12-30") + day
            yield f"Column {name!r} holds numbers. If they are a spreadsheet's dates, from {first}, head it 'date'."
        elif kind == "date" and QUARTER.fullmatch(read_text(table.take(slice(1)), name)[0]):
            yield f"Column {name!r} is read as calendar quarters, with Q1 from January. Write fiscal ones as dates."


def _own_kind(table: Table, name: str, chosen: bool) -> str:
    """The kind that the cells suggest. A column that the user has `chosen` is used if it holds anything."""
    kind = column_kind(table, name)
    if chosen and kind in ("empty", "nested"):
        raise InputError(f"Column {name!r} of {table.source} {UNUSABLE[kind]}; leave it out of the features.")
    if kind == "text" or (kind in ("ID", "category") and has_words(table, name)):
        return "text" if chosen else "words"
    if chosen and kind == "ID":
        try:
            read_numbers(table, name, allow_missing=True)
        except InputError:
            return "category"
        return "number"
    if kind != "number":
        return kind
    if CODE_NAME.fullmatch(name) and name not in table.kinds:
        with suppress(InputError):
            codes = np.unique(read_numbers(table, name, allow_missing=True))
            if 2 < len(codes) <= len(table) / 2 and not (codes % 1 > 0).any():
                return "category"
    if not chosen and counts_rows(table, name):
        return "counter"
    return "duration" if is_duration(table, name) else kind


def _role_kind(table: Table, name: str, role: str, given: str | None) -> str:
    if given == "ignore" or (role == "group" and given not in (None, "category")):
        raise InputError(f"Column {name!r} is the {role}, so column_types cannot give it the type {given}.")
    if role == "group":
        if is_missing(table, name, words=False).all():
            raise InputError(f"Column {name!r} of {table.source} is empty, so it cannot be the group.")
        return "group"
    kind = given or _own_kind(table, name, chosen=True)
    if kind not in ("number", "duration") and (role, kind) != ("time", "date"):
        wanted = "numbers or dates" if role == "time" else "numbers"
        raise InputError(f"Column {name!r} of {table.source} is the {role}, so it must hold {wanted}.")
    return kind


def named_types(table: Table, inputs: Sequence[str], column_types: Any) -> dict[str, str]:
    """The user's `column_types`, checked, by the `table`'s names. An index counts among the `inputs`."""
    if not isinstance(column_types, Mapping | None):
        raise InputError(f"column_types must map columns to types, as in {{'zip': 'category'}}, not {column_types!r}.")
    kinds = {}
    for column, kind in (column_types or {}).items():
        if not isinstance(kind, str) or kind not in TYPES:
            raise InputError(f"column_types gives {column!r} the type {kind!r}; choose from {', '.join(TYPES)}.")
        if isinstance(column, Integral) and str(column) not in table.columns:
            column = inputs[check_index("column_types", int(column), len(inputs))]
        try:
            name = table.find(str(column))
        except InputError as error:
            raise InputError(f"column_types names no column: {error}") from None
        if name not in inputs and kind != "ignore":
            raise InputError(f"column_types names {name!r}, which is not among the features.")
        kinds[name] = kind
    return kinds


def input_kinds(
    table: Table, inputs: Sequence[str], roles: Roles, types: dict[str, str], chosen: bool
) -> dict[str, str]:
    """Each input's kind: one of `TYPES` or `UNUSABLE`, "group", or "words" for text that is used only if it helps."""
    kinds = types | {name: _role_kind(table, name, role, types.get(name)) for role, name in roles.items()}
    kinds = {name: kinds.get(name) or _own_kind(table, name, chosen) for name in inputs}
    if all(kind in UNUSABLE for kind in kinds.values()):
        # If no other column is usable, the row counter is the input, as the x axis of a curve is.
        return {name: "number" if kind == "counter" else kind for name, kind in kinds.items()}
    return kinds


def type_advice(name: str, kind: str) -> str:
    """How to give the column `name` the type `kind`, in Python and on the command line."""
    return f"column_types={{{name!r}: {kind!r}}} ('data.column_types={{{name}: {kind}}}' in the train command)"
