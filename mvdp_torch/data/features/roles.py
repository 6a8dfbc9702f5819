"""Columns that say where a row comes from, and are no ordinary features: its groups, its time and its exposure."""

import re
from collections import Counter
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from mvdp_torch.data.features.cells import ID_NAME, read_numbers, read_text
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

GROUP_NAME = re.compile(
    r"(?i)(.*[ _.-])?(subject|patient|participant|person|customer|client|user|student|pupil|child|animal|household|"
    r"shop|store|school|hospital|site|device|machine|batch)[ _.-]?(id|no|nr|number|code|name)?"
)
# A column may be a group if it has this many levels under a telling name, or this many text levels under any.
NAMED_LEVELS, MANY_LEVELS = 5, 15
GROUP_NOTE = (
    "Column {name!r} looks like a group: its {count:,} values each recur. If rows that share one are alike, pass "
    "group={name!r} (data.group={name} in the train command); otherwise intervals for new ones are too narrow."
)


def check_named_once(names: Sequence[Any], among: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Column {repeated[0]!r} is named twice among {among}.")


class Roles(NamedTuple):
    """Columns by name or by index, as the user gave them."""

    groups: tuple[Any, ...] = ()
    time: Any = None
    exposure: Any = None

    @classmethod
    def checked(cls, group: Any = None, time: Any = None, exposure: Any = None) -> "Roles":
        groups = () if group is None else tuple(group) if isinstance(group, list | tuple) else (group,)
        roles = cls(groups, time, exposure)
        for role, column in roles.items():
            if isinstance(column, bool) or not isinstance(column, str | Integral):
                raise InputError(
                    f"{role} must be the name or the index of a column of x, not a {type(column).__name__}."
                )
        return roles

    def items(self) -> list[tuple[str, Any]]:
        """Pairs such as ("group", column), one for each column that has a role."""
        pairs = [*(("group", column) for column in self.groups), ("time", self.time), ("exposure", self.exposure)]
        return [(role, column) for role, column in pairs if column is not None]

    def __bool__(self) -> bool:
        return bool(self.items())

    def mapped(self, find: Any) -> "Roles":
        """A copy with each column replaced by `find(role, column)`. No column may have two roles."""
        time, exposure = (
            None if name is None else find(role, name) for role, name in zip(self._fields[1:], self[1:], strict=True)
        )
        roles = Roles(tuple(find("group", column) for column in self.groups), time, exposure)
        check_named_once([column for _, column in roles.items()], "group, time and exposure")
        return roles

    def named(self, table: Table, inputs: Sequence[str]) -> "Roles":
        """A copy with each column under its name in the `table`. An index is a position in `inputs`."""

        def find(role: str, column: Any) -> str:
            if not isinstance(column, str):
                return inputs[check_index(role, column, len(inputs))]
            try:
                return table.find(column)
            except InputError as error:
                raise InputError(f"{role}={column!r} names no column: {error}") from None

        return self.mapped(find)


def check_index(role: str, column: int, count: int) -> int:
    if not -count <= column < count:
        raise InputError(f"{role}={column} names no column: x has {count}, counting from 0.")
    return int(column) % count


def read_censored(table: Table, name: str) -> np.ndarray:
    """The marks (n,), 1 or true for a target that is only a lower bound."""
    marks = read_numbers(table, column := table.find(name))
    if (wrong := np.flatnonzero((marks != 0) & (marks != 1))).size:
        raise InputError(f"{table.locate(column, wrong[0])}: a mark of censoring must be 0, 1, true or false.")
    return marks


def group_notes(table: Table, kinds: dict[str, str]) -> list[str]:
    """A note on the first column that looks like a group, among those of these `kinds`."""
    for name, kind in kinds.items():
        named = bool(GROUP_NAME.fullmatch(name) or ID_NAME.fullmatch(name))
        if not named and kind != "category":
            continue
        _, owner, counts = np.unique(read_text(table, name), return_inverse=True, return_counts=True)
        if len(counts) < (NAMED_LEVELS if named else MANY_LEVELS) or np.median(counts) < 2:
            continue
        # A group's rows are usually adjacent, or share a number that describes the group, such as a patient's age.
        together = np.count_nonzero(np.diff(owner)) < 2 * len(counts)
        if (
            named
            or together
            or any(_is_constant_within(table.columns[other], owner) for other in kinds if kinds[other] == "number")
        ):
            return [GROUP_NOTE.format(name=name, count=len(counts))]
    return []


def _is_constant_within(cells: np.ndarray, owner: np.ndarray) -> bool:
    """Whether the `cells` (n,) differ between the groups that `owner` (n,) numbers, and never within one."""
    by_group = np.empty(owner.max() + 1, dtype=cells.dtype)
    by_group[owner] = cells
    return bool((by_group[owner] == cells).all() and (by_group != by_group[0]).any())
