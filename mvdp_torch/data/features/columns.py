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

from mvdp_torch.core.calendar import CYCLES, DAY, is_monthly, month_place, phase, usual_range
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
from mvdp_torch.data.formats.dates import day_comes_first, utc_offset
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
# Over fewer periods, a cycle cannot be told from a trend.
MIN_PERIODS = 1.5
# The days of the month must each have come this often.
MIN_MONTHS = 3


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
    boolean: bool = False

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
        has_feature = counts >= (max(MIN_LEVEL_ROWS, MIN_LEVEL_SHARE * len(table)) if many else least)
        commonest = np.argsort(-counts, kind="stable")[:room]
        has_feature[commonest] |= counts[commonest] >= max(MIN_LEVEL_ROWS, MIN_ROOM_SHARE * len(table))
        has_feature[0] = counts[0] >= MIN_LEVEL_ROWS
        rare = 1 + np.flatnonzero(~has_feature[1:])
        rare = np.sort(rare[np.argsort(-counts[rare], kind="stable")[:MAX_LEVELS]])
        levels = np.flatnonzero(has_feature)
        column = cls(
            levels=[distinct[index] for index in levels],
            rare=[distinct[index] for index in rare],
            pools_unseen=bool(len(rare) > 1 and counts[rare].sum() >= 2 * MIN_LEVEL_ROWS),
        )
        if not many or not len(rare) or not targets.shape[1]:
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


def _utc_offsets(table: Table, name: str) -> np.ndarray:
    cells = read_text(table, name)
    offsets = {cell: utc_offset(cell) for cell in set(cells)}
    return np.array([offsets[cell] for cell in cells], dtype=np.float64)


@dataclass(frozen=True, kw_only=True)
class Date(Column):
    """The days since `origin`, which is in seconds since 1970, and the sine and cosine of each of the `cycles`.

    With `month_days`, the day of the month follows, counted from both ends. `offsets` holds the training times'
    distances from UTC, the latest last, and is empty if they had no zone. Cycles follow the local clock and the months;
    if `offsets` is None, as before format 4, they follow UTC and a year of fixed length.
    """

    kind = "date"

    origin: float
    cycles: list[str]
    day_first: bool | None = None
    offsets: list[float] | None = None
    monthly: bool = False
    month_days: bool = False

    @classmethod
    def learn(cls, table: Table, name: str, wide: bool = False) -> "Date":
        """The day of the month is only for a model that takes `wide` tables."""
        day_first = day_comes_first(set(read_text(table, name))) if table.day_first is None else table.day_first
        seconds, offsets = read_dates(table, name, day_first)[0], _utc_offsets(table, name)
        first, last = usual_range(seconds)
        order = np.flatnonzero((seconds >= first) & (seconds <= last))
        order = order[seconds[order].argsort()]
        local = np.unique(seconds[order] + np.nan_to_num(offsets[order]))
        monthly, place = is_monthly(local), month_place(local)
        # Monthly dates fall on every weekday, and yet have no weekly cycle.
        phases = {"day": local % DAY, "week": local[: 0 if monthly else None] // DAY % 7, "year": place.month}
        cycles = [
            cycle
            for cycle, period in CYCLES.items()
            if len(np.unique(phases[cycle])) >= 3 and last - first >= MIN_PERIODS * period
        ]
        latest_first = dict.fromkeys(offset for offset in offsets[order][::-1].tolist() if not math.isnan(offset))
        return cls(
            origin=float(first),
            # A time of day with no date wraps at midnight.
            cycles=["day"] if set(local // DAY) == {0} else cycles,
            day_first=day_first,
            offsets=list(latest_first)[::-1],
            monthly=monthly,
            month_days=bool(wide and "week" in cycles and last - first >= MIN_MONTHS * CYCLES["year"] / 12),
        )

    def suffixes(self) -> list[str]:
        waves = [f":{cycle}_{wave}" for wave in ("sin", "cos") for cycle in self.cycles]
        return [":elapsed", *waves, *(":day_of_month", ":days_left_in_month") * self.month_days]

    def _clocks(
        self, seconds: np.ndarray, offsets: np.ndarray, name: str, tally: Tally
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `seconds` (n,) as the training times counted them, and on the local clock."""
        local, has_zone = seconds + np.nan_to_num(offsets), ~np.isnan(offsets)
        if not self.offsets:
            if has_zone.any() and self.cycles:
                tally.mark_doubt(
                    f"column {name!r} has time zones, which training's had not; its clocks are read as shown"
                )
            return local, local
        if (~has_zone & ~np.isnan(seconds)).any():
            tally.mark_doubt(f"column {name!r} has times with no zone, unlike training's; they are read as local times")
        # Summer time moves a clock by an hour.
        foreign = np.abs(offsets[:, None] - self.offsets).min(1) > 3600
        if foreign.any() and self.cycles:
            tally.mark_doubt(f"column {name!r} has another time zone than in training; cycles follow its own clock")
        return np.where(has_zone, seconds, seconds - self.offsets[-1]), local

    def read(self, table: Table, name: str, tally: Tally, cross_fit: bool) -> np.ndarray:
        seconds, unreadable = read_dates(table, name, self.day_first if table.day_first is None else table.day_first)
        if len(unreadable):
            cell = str(table.columns[name][unreadable[0]])
            tally.mark_unreadable(name, len(unreadable), f"{table.locate(name, unreadable[0])}: {cell!r}")
        tally.mark_missing(np.isnan(seconds))
        if self.offsets is None:
            local, phases = seconds, [seconds / CYCLES[cycle] % 1 for cycle in self.cycles]
        else:
            seconds, local = self._clocks(seconds, _utc_offsets(table, name), name, tally)
            phases = [phase(local, cycle, self.monthly) for cycle in self.cycles]
        waves = [wave(2 * np.pi * share) for wave in (np.sin, np.cos) for share in phases]
        return np.stack(
            [(seconds - self.origin) / DAY, *waves, *(month_place(local)[1:3] if self.month_days else ())], 1
        )

    def summary(self) -> str:
        order = {None: "", True: " with the day first", False: " with the month first"}[self.day_first]
        parts = ["elapsed time", *(f"time of {cycle}" for cycle in self.cycles), *["day of month"] * self.month_days]
        return f"a date{order}: {', '.join(parts)}"


@dataclass(frozen=True, kw_only=True)
class Group(Column):
    """One feature, the `key` of the row's group. `levels` only names the groups, so unseen ones need no care.

    With `exact`, only letter case is ignored. Before format 4, spellings of one number, such as 7 and 007, were too.
    """

    kind = "group"

    levels: list[str]
    exact: bool = False

    @classmethod
    def learn(cls, table: Table, name: str) -> "Group":
        spellings = {
            label.casefold(): label for label, _ in reversed(Counter(_labels(table, name)).most_common()) if label
        }
        return cls(levels=[spellings[folded] for folded in sorted(spellings)], exact=True)

    def key(self, label: str) -> float:
        """A number that stands for the `label` in any file: itself if it is one, and otherwise its hash."""
        if not label:
            return math.nan
        if PLAIN_NUMBER.fullmatch(label) and (not self.exact or label == repr(float(label)).removesuffix(".0") != "-0"):
            return float(label)
        folded = label.casefold() if self.exact else same_label(label)
        digest = hashlib.blake2b(folded.encode("utf-8", "surrogatepass"), digest_size=7).digest()
        return float(2**52 + (int.from_bytes(digest) >> 4))

    def suffixes(self) -> list[str]:
        return [""]

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return {label.casefold(): label for label in self.levels} if self.exact else {}

    def read(self, table: Table, name: str, tally: Tally, cross_fit: bool) -> np.ndarray:
        labels = _labels(table, name)
        keys = {label: self.key(label) for label in dict.fromkeys(labels)}
        _check_digits(name, keys, tally)
        if other := next((label for label in keys if self._spellings.get(label.casefold(), label) != label), None):
            usual = self._spellings[other.casefold()]
            tally.mark_doubt(
                f"ids in column {name!r} that differ only in letter case are one group, as {other!r} and {usual!r}"
            )
        return np.array([keys[label] for label in labels], dtype=np.float64)[:, None]

    def summary(self) -> str:
        return f"{len(self.levels):,} groups, each with its own effect"
