"""How one column of a table becomes features: as a number, a category, a date or a group. Text is in text.py.

Each kind is learned from the training rows, holds only built-in types, and reads a column into features (rows, width)
with NaN where a cell is missing.
"""

import hashlib
import math
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from mvdp_torch.data.features.cells import (
    CODE_NAME,
    distinct_labels,
    is_duration,
    label_finder,
    read_dates,
    read_numbers,
    read_text,
    same_label,
)
from mvdp_torch.data.features.effects import level_effects
from mvdp_torch.data.features.notes import Tally, listing
from mvdp_torch.data.formats.dates import DAY, day_comes_first
from mvdp_torch.data.formats.spelling import MISSING, cell_type
from mvdp_torch.data.holding import FOLDS, row_folds
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

# A level is rare below this many rows; in a small table, below this share of them.
MIN_LEVEL_ROWS, MIN_LEVEL_SHARE = 5, 0.01
# With more levels than this, only those that hold MIN_LEVEL_SHARE of the rows are sure to get a feature of their own.
# The commonest of the others get one if the table's budget of features has room.
MAX_ONE_HOT = 64
# A feature slows every row of a fit, so a level that holds less than this share of them gets none.
MIN_ROOM_SHARE = 0.0004
MAX_LEVELS = 20_000
GROUPED = re.compile(r"\d{1,3}([,. ']\d{3})+")
PLAIN_NUMBER = re.compile(r"-?\d{1,15}(\.\d+)?")
ROUNDED_CODE = re.compile(r"\d(\.\d+)?[eE]\+\d\d")
CYCLES = {"day": DAY, "week": 7 * DAY, "year": 365.2425 * DAY}
# Over fewer periods, a cycle cannot be told from a trend.
MIN_PERIODS = 1.5


@dataclass(frozen=True, kw_only=True)
class Column(ABC):
    """`fill` holds the features of a missing cell, if the model takes no NaN. `indicator` marks such cells."""

    kind: ClassVar[str]

    fill: list[float] | None = None
    indicator: bool = False

    @abstractmethod
    def suffixes(self) -> list[str]:
        """What follows the column's name in the name of each feature that `read` gives."""

    @abstractmethod
    def read(self, table: Table, name: str, tally: Tally, cross_fit: bool) -> np.ndarray:
        """The features (n, width) before any imputation. `cross_fit` says that the rows may be training rows."""

    @abstractmethod
    def summary(self) -> str:
        """What the column is read as, in a few words."""

    def names(self, name: str) -> list[str]:
        return [name + suffix for suffix in self.suffixes() + [":missing"] * self.indicator]

    def describe(self) -> str:
        return self.summary() + "; missing cells are imputed and marked" * self.indicator

    def imputing(self, table: Table, name: str) -> Self:
        """A copy that fills missing cells with the training rows' mean, and marks them if those rows have any."""
        block = self.read(table, name, Tally(), cross_fit=False)
        present = ~np.isnan(block[:, 0])
        return replace(self, fill=(block[present] / present.sum()).sum(0).tolist(), indicator=not present.all())

    def encode(self, table: Table, name: str, tally: Tally, cross_fit: bool) -> np.ndarray:
        block = self.read(table, name, tally, cross_fit)
        if self.fill is None:
            return block
        block = np.where(missing := np.isnan(block[:, :1]), self.fill, block)
        return np.hstack([block, missing]) if self.indicator else block

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind, **{one.name: getattr(self, one.name) for one in fields(self)}}

    @staticmethod
    def from_dict(contents: Mapping[str, Any]) -> "Column":
        kinds: dict[str, type[Column]] = {one.kind: one for one in Column.__subclasses__()}
        return kinds[contents["kind"]](**{key: value for key, value in contents.items() if key != "kind"})


@dataclass(frozen=True, kw_only=True)
class Number(Column):
    """One feature, read exactly. True and false are 1 and 0, and a `duration` is in seconds."""

    kind = "number"

    duration: bool = False

    def suffixes(self) -> list[str]:
        return [""]

    def read(self, table: Table, name: str, tally: Tally, cross_fit: bool) -> np.ndarray:
        has_durations = is_duration(table, name)
        if self.duration and not has_durations:
            if table.is_sheet and (row := _first_number(table, name)) is not None:
                raise InputError(
                    f"{table.locate(name, row)}: training had durations, and a sheet's plain number may be days or "
                    "seconds; format the column as [h]:mm:ss, or save the table as CSV or Parquet."
                )
            table = replace(table, kinds=table.kinds | {name: "duration"})
        elif has_durations and not self.duration:
            tally.mark_doubt(f"column {name!r} holds durations, which are read as seconds; check that training's were")
        values = read_numbers(table, name, allow_missing=True)
        tally.mark_missing(np.isnan(values))
        return values[:, None]

    def summary(self) -> str:
        return "a duration, in seconds" if self.duration else "a number"


def _first_number(table: Table, name: str) -> int | None:
    return next((row for row, cell in enumerate(read_text(table, name)) if cell_type(cell) == "number"), None)


def _labels(table: Table, name: str) -> list[str]:
    """The column's text. A spreadsheet may have grouped the digits of a code: 98,178 is 98178."""
    labels = read_text(table, name)
    if not CODE_NAME.fullmatch(name):
        return labels
    return [re.sub(r"\D", "", label) if GROUPED.fullmatch(label) else label for label in labels]


def _check_digits(name: str, labels: Iterable[str], tally: Tally) -> None:
    if any(map(ROUNDED_CODE.fullmatch, labels)):
        tally.mark_doubt(f"the long codes in column {name!r} lost digits when they became floats; store them as text")


def has_many_levels(table: Table, name: str) -> bool:
    return len(distinct_labels(_labels(table, name))) > MAX_ONE_HOT


@dataclass(frozen=True, kw_only=True)
class Category(Column):
    """A 0/1 feature for each of `levels`, where "" stands for a missing cell, and one for all the `rare` levels.

    With `pools_unseen` a level that training lacked counts as rare, and otherwise as missing.

    In a column of many levels, a rare level also gives the log of its count and its effect on each target (target
    encoding). `effects` (FOLDS + 1, levels + rare, targets) is cross-fitted: a training row takes the effect from the
    other folds, so that no feature knows its own target. Both are 0 for a level that has its own 0/1 feature, since the
    model could otherwise work out a row's fold, and from that its target.
    """

    kind = "category"

    levels: list[str]
    rare: list[str] = field(default_factory=list)
    pools_unseen: bool = False
    effects: list[list[list[float]]] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)

    @classmethod
    def learn(cls, table: Table, name: str, targets: np.ndarray, room: int = 0) -> "Category":
        """From the training rows, whose `targets` (n, t) may hold NaN and may have no columns.

        Of many levels, the `room` commonest may have features of their own.
        """
        labels = _labels(table, name)
        distinct = ["", *distinct_labels(labels)]
        codes = label_finder(distinct)(labels)
        counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
        least = min(MIN_LEVEL_ROWS, math.ceil(MIN_LEVEL_SHARE * len(table)))
        many = len(distinct) > 1 + MAX_ONE_HOT
        own = counts >= (max(MIN_LEVEL_ROWS, MIN_LEVEL_SHARE * len(table)) if many else least)
        commonest = np.argsort(-counts, kind="stable")[:room]
        own[commonest] |= counts[commonest] >= max(MIN_LEVEL_ROWS, MIN_ROOM_SHARE * len(table))
        own[0] = counts[0] >= MIN_LEVEL_ROWS
        rare = 1 + np.flatnonzero(~own[1:])
        rare = np.sort(rare[np.argsort(-counts[rare], kind="stable")[:MAX_LEVELS]])
        levels = np.flatnonzero(own)
        column = cls(
            levels=[distinct[index] for index in levels],
            rare=[distinct[index] for index in rare],
            pools_unseen=bool(len(rare) > 1 and counts[rare].sum() >= 2 * MIN_LEVEL_ROWS),
        )
        if not many or not len(rare):
            return column
        codes, size = column._find(labels), len(levels) + len(rare)
        effects = [level_effects(codes, target, row_folds(table), size) for target in targets.T]
        is_rare = np.arange(size) >= len(levels)
        stacked = (np.stack(effects, -1) * is_rare[:, None]).round(6).tolist() if effects else []
        return replace(column, effects=stacked, counts=(counts[np.r_[levels, rare]] * is_rare).tolist())

    @cached_property
    def _find(self) -> Any:
        return label_finder(self.levels + self.rare)

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The effects and the counts, each followed by an entry for an unseen level."""
        effects = np.array(self.effects) if self.effects else np.zeros((FOLDS + 1, len(self.counts), 0))
        return np.pad(effects, ((0, 0), (0, 1), (0, 0))), np.array([*self.counts, 0])

    def suffixes(self) -> list[str]:
        names = [f"={level or '(missing)'}" for level in self.levels] + ["=(rare)"] * bool(self.rare)
        targets = len(self.effects[0][0]) if self.effects else 0
        return names + [f":effect{index + 1}" for index in range(targets)] + [":count"] * bool(self.counts)

    def read(self, table: Table, name: str, tally: Tally, cross_fit: bool) -> np.ndarray:
        labels = _labels(table, name)
        codes = self._find(labels)
        missing = np.zeros(len(codes), dtype=bool)
        if (unknown := np.flatnonzero(codes < 0)).size:
            missing[unknown] = [labels[row].casefold() in MISSING for row in unknown]
            unseen = Counter(labels[row] for row in unknown if not missing[row])
            tally.mark_unseen(name, unseen, "rare" if self.pools_unseen else "missing")
            _check_digits(name, unseen, tally)
            if "" in self.levels:
                codes[missing], missing = self.levels.index(""), np.zeros_like(missing)
        tally.mark_missing(missing)
        position = np.where(codes < 0, len(self.levels), np.minimum(codes, len(self.levels)))
        block = (position[:, None] == np.arange(len(self.levels) + bool(self.rare))).astype(np.float64)
        if self.counts:
            effects, counts = self._tables
            # A training row does not count itself, so that a level seen once looks like an unseen one. The count is
            # rounded, or the model would identify levels by it, and mistake them in new rows, whose count is 1 more.
            count = np.floor(np.log2(1 + np.maximum(counts[codes] - cross_fit, 0)))
            block = np.hstack([block, effects[row_folds(table) if cross_fit else FOLDS, codes], count[:, None]])
        block[missing if self.pools_unseen else codes < 0] = np.nan
        return block

    def summary(self) -> str:
        named = [level for level in self.levels if level]
        if self.counts:
            read = "its effect on the target and its count" if self.effects else "its count"
            each = f"each of the {len(self.rare):,} rarer ones" if named else "each"
            return f"{len(named) + len(self.rare):,} categories, {each} read as {read}"
        pooled = f"; {len(self.rare)} rare pooled" if self.rare else ""
        shown = f" ({listing(named, 4)})" if named else ""
        return f"{len(named) + len(self.rare)} categories{shown}{pooled}{'; missing is one more' * ('' in self.levels)}"


@dataclass(frozen=True, kw_only=True)
class Date(Column):
    """The days since `origin`, which is in seconds since 1970, and the sine and cosine of each of the `cycles`."""

    kind = "date"

    origin: float
    cycles: list[str]
    day_first: bool | None = None

    @classmethod
    def learn(cls, table: Table, name: str) -> "Date":
        day_first = day_comes_first(set(read_text(table, name))) if table.day_first is None else table.day_first
        seconds = read_dates(table, name, day_first)[0]
        seconds = np.unique(seconds[~np.isnan(seconds)])
        days = np.unique(seconds // DAY).astype(np.int64)
        # Monthly dates fall on every weekday, and yet have no weekly cycle.
        weekdays = days % 7 if np.diff(days).min(initial=28) < 28 else days[:1]
        phases = {"day": seconds % DAY, "week": weekdays, "year": days.astype("M8[D]").astype("M8[M]").astype(int) % 12}
        cycles = [
            cycle
            for cycle, period in CYCLES.items()
            if len(np.unique(phases[cycle])) >= 3 and np.ptp(seconds) >= MIN_PERIODS * period
        ]
        # A time of day with no date wraps at midnight.
        cycles = ["day"] if days.tolist() == [0] else cycles
        return cls(origin=float(seconds[0]), cycles=cycles, day_first=day_first)

    def suffixes(self) -> list[str]:
        return [":elapsed"] + [f":{cycle}_{wave}" for wave in ("sin", "cos") for cycle in self.cycles]

    def read(self, table: Table, name: str, tally: Tally, cross_fit: bool) -> np.ndarray:
        seconds, unreadable = read_dates(table, name, self.day_first if table.day_first is None else table.day_first)
        if len(unreadable):
            cell = str(table.columns[name][unreadable[0]])
            tally.mark_unreadable(name, len(unreadable), f"{table.locate(name, unreadable[0])}: {cell!r}")
        tally.mark_missing(np.isnan(seconds))
        angles = 2 * np.pi * (seconds[:, None] / np.array([CYCLES[cycle] for cycle in self.cycles]) % 1)
        return np.hstack([(seconds[:, None] - self.origin) / DAY, np.sin(angles), np.cos(angles)])

    def summary(self) -> str:
        order = {None: "", True: " with the day first", False: " with the month first"}[self.day_first]
        return f"a date{order}: elapsed time" + "".join(f", time of {cycle}" for cycle in self.cycles)


def group_key(label: str) -> float:
    """A number that stands for the `label` in any file: itself if it is one, and otherwise its hash."""
    if not label:
        return math.nan
    if PLAIN_NUMBER.fullmatch(label):
        return float(label)
    digest = hashlib.blake2b(same_label(label).encode("utf-8", "surrogatepass"), digest_size=7).digest()
    return float(2**52 + (int.from_bytes(digest) >> 4))


@dataclass(frozen=True, kw_only=True)
class Group(Column):
    """One feature, the `group_key` of the row's group. `levels` only names the groups, so unseen ones need no care."""

    kind = "group"

    levels: list[str]

    @classmethod
    def learn(cls, table: Table, name: str) -> "Group":
        return cls(levels=distinct_labels(_labels(table, name)))

    def suffixes(self) -> list[str]:
        return [""]

    def read(self, table: Table, name: str, tally: Tally, cross_fit: bool) -> np.ndarray:
        labels = _labels(table, name)
        keys = {label: group_key(label) for label in set(labels)}
        _check_digits(name, keys, tally)
        return np.array([keys[label] for label in labels], dtype=np.float64)[:, None]

    def summary(self) -> str:
        return f"{len(self.levels):,} groups, each with its own effect"
