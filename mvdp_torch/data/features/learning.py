"""Learning each column's features from the training rows, within the table's budget, and telling the user of them."""

from collections.abc import Sequence

import numpy as np

from mvdp_torch.data.features.cells import is_boolean, is_missing
from mvdp_torch.data.features.columns import Category, Column, Date, Group, Number, has_many_levels
from mvdp_torch.data.features.effects import net_of_levels, net_of_numbers
from mvdp_torch.data.features.kinds import UNUSABLE, type_advice
from mvdp_torch.data.features.notes import listing
from mvdp_torch.data.features.text import Text
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

# For a model that takes them, columns of many levels share this many 0/1 features, or cells if that is fewer.
SPARE_FEATURES, SPARE_CELLS = 300, 10_000_000
# The columns of text share this many features for single words, by whether the model takes wide tables.
WORD_FEATURES = {True: 32, False: 8}
# With more columns of one kind than this, the notes name them together.
MAX_NOTES = 6
UNINFORMATIVE, NO_WORDS = "holds free text", "has no word that recurs"
# By the reason for leaving a column out, the type that would bring it back.
LIKELY_TYPES = {UNUSABLE["counter"]: "number", UNUSABLE["ID"]: "category", UNINFORMATIVE: "text"}


def learn_columns(
    table: Table, kinds: dict[str, str], targets: np.ndarray, wide: bool, named: Sequence[str]
) -> tuple[dict[str, Column], dict[str, str]]:
    """The columns of these `kinds` that give features, and why each other one is left out.

    Levels and words are judged by the `targets` (n, t). A date that the user has `named` must be readable.
    """
    columns: dict[str, Column] = {}
    left_out: dict[str, str] = {}
    levels = {name: has_many_levels(table, name) for name, kind in kinds.items() if kind == "category"}
    texts = sum(kind in ("text", "words") for kind in kinds.values())
    if (many := sum(levels.values())) or texts:
        numbers = [name for name, kind in kinds.items() if kind in ("number", "duration")]
        targets = net_of_numbers(targets, table, numbers)
    room = wide * min(SPARE_FEATURES, SPARE_CELLS // len(table)) // many if many else 0
    unexplained = net_of_levels(targets, table, [name for name in levels if not levels[name]]) if texts else targets
    for name, kind in kinds.items():
        if kind == "group":
            columns[name] = Group.learn(table, name)
        elif kind in UNUSABLE or is_missing(table, name, words=kind != "category").all():
            left_out[name] = UNUSABLE.get(kind, UNUSABLE["empty"])
        elif kind == "date":
            try:
                columns[name] = Date.learn(table, name, wide)
            except InputError as error:
                if name in named:
                    raise
                left_out[name] = f"holds dates that cannot be read ({str(error).rstrip('.')})"
        elif kind in ("text", "words"):
            if text := Text.learn(table, name, unexplained, max(1, WORD_FEATURES[wide] // texts), kind == "text"):
                columns[name] = text
            else:
                left_out[name] = NO_WORDS if kind == "text" else UNINFORMATIVE
        elif kind == "category":
            columns[name] = Category.learn(table, name, targets, room)
        else:
            columns[name] = Number(duration=kind == "duration", boolean=is_boolean(table, name))
    return columns, left_out


def column_notes(columns: dict[str, Column], left_out: dict[str, str]) -> list[str]:
    """What became of the columns that are no plain numbers, in a few lines, and how to change that."""
    notes, example = [], None
    for reason in dict.fromkeys(left_out.values()):
        names = [name for name, why in left_out.items() if why == reason]
        subject = f"Column {names[0]!r}" if len(names) == 1 else f"Each of the columns {listing(names)}"
        notes.append(f"{subject} {explained(reason)}, so it is left out.")
        if reason == UNUSABLE["counter"]:
            notes[-1] += f" If it is the time, pass time={names[0]!r} ('data.time={names[0]}')."
        if example is None and reason in LIKELY_TYPES:
            example = names[0], LIKELY_TYPES[reason]
    for kind, plural in (("date", "dates"), ("category", "categories"), ("text", "free text")):
        if len(names := [name for name, column in columns.items() if column.kind == kind]) > MAX_NOTES:
            notes.append(f"{len(names)} columns are read as {plural}: {listing(names, MAX_NOTES)}")
        else:
            notes += [f"Column {name!r} is read as {columns[name].summary()}." for name in names]
        example = example or next(((name, "ignore") for name in names), None)
    if marked := [name for name, column in columns.items() if column.indicator]:
        notes.append(f"Missing cells are imputed, and marked by a feature, in {listing(marked)}.")
    if example is not None:
        notes.append(f"To read a column otherwise, set its type, as in {type_advice(*example)}.")
    return notes


def explained(reason: str) -> str:
    """A stored `reason` for leaving a column out, as the user is told it."""
    return f"{reason} that says nothing clear of the target" if reason == UNINFORMATIVE else reason
