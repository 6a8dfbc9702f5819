"""Which of x's columns hold a row's groups, time and exposure, and what the encoder sees in their place."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mvdp_torch.core.buffers import Sized, store_constants
from mvdp_torch.core.calendar import CYCLES, DAY, usual_range
from mvdp_torch.core.tracing import holds
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.columns import MIN_PERIODS, Date
from mvdp_torch.data.features.roles import Roles, check_index
from mvdp_torch.errors import InputError
from mvdp_torch.models.table.cycles import find_periods
from mvdp_torch.models.table.effects import Place
from mvdp_torch.models.table.effects.features import SlopeFeatures
from mvdp_torch.models.table.effects.kernel import LongCycle

# A date column is taken as the time unasked only if it has MIN_DATES distinct values, and the table has at most
# MAX_DATED_TARGETS targets.
MIN_DATES, MAX_DATED_TARGETS = 8, 8
# How far a trend is extrapolated, in multiples of the training period. It limits the harm of a mistyped year.
MAX_AHEAD = 20.0
# A trend may be part of the next longer cycle of the calendar, if that is at most this many training periods.
CALENDAR_SPANS = 4.0
STRAY_NOTE = "Left out {rows} with a time far from all the others, as a mistyped year would be."
# How many harmonics of a cycle a group may have of its own.
HARMONICS = {"day": 4, "week": 3, "year": 4, None: 3}


def locate(roles: Roles, encoder: ColumnEncoder | None, width: int) -> Roles:
    """The `roles` as positions among the `width` columns of x, which the `encoder` made if there is one."""

    def find(role: str, column: Any) -> int:
        if encoder is None:
            if isinstance(column, str):
                raise InputError(f"{role}={column!r} names no column: x has no names; pass a frame, or the index.")
            return check_index(role, column, width)
        names = encoder.inputs or encoder.features
        name = column if isinstance(column, str) else names[check_index(role, column, len(names))]
        if name not in encoder.features:
            raise InputError(f"{role}={column!r} names no column that the model reads.")
        return encoder.position(name)

    return (encoder.roles if encoder is not None and encoder.roles and roles else roles).mapped(find)


def check_roles(x: Tensor, columns: Roles) -> None:
    """Refuse rows x (n, d) whose time or exposure is missing, or whose exposure is negative."""
    for role, column in columns.items()[len(columns.groups) :]:
        wrong = x[:, column].isnan() | ((x[:, column] < 0) & (role == "exposure"))
        if holds(wrong.any(), False):
            row = int(wrong.nonzero()[0])
            fault = "is missing" if x[row, column].isnan() else "cannot be negative"
            raise InputError(f"x, row {row} (counting from 0): the {role} {fault}; correct it, or drop the row.")


def dated_column(encoder: ColumnEncoder | None, x: Tensor, z: Tensor) -> int | None:
    """Of the dates in x (n, d) that could be the time, the one along which the targets z (n, o) move most."""
    if encoder is None or z.shape[1] > MAX_DATED_TARGETS:
        return None
    candidates = {}
    for name in encoder.features:
        # A time of day with no date has its origin on the first day of 1970.
        if isinstance(column := encoder.column(name), Date) and not 0 <= column.origin < DAY:
            days = x[:, position := encoder.position(name)]
            if not days.isnan().any() and len(days.unique()) >= MIN_DATES:
                days = days.clamp(*usual_range(days.double().cpu().numpy())).to(z)
                candidates[position] = float((((days - days.mean()) / days.std()) @ z.nan_to_num(0.0)).norm())
    return max(candidates, key=candidates.__getitem__, default=None)


class RoleColumns(Sized):
    """The positions of the groups, the time and the exposure in x, and the range of the training times.

    `columns` repeats the buffer `positions` as plain numbers, since an exported program cannot index by a tensor.
    """

    positions: Tensor  # the time's, the exposure's and the groups', with -1 for none
    span: Tensor  # (3,), the first and the last training time, and the last of any later rows
    periods: Tensor  # of the cycles that a time of plain numbers shows
    fence: Tensor  # (2,), beyond which a training row's time is a stray
    max_ahead: Tensor

    def __init__(self) -> None:
        super().__init__(buffers="positions span periods fence")
        self.slopes = SlopeFeatures()
        store_constants(self, max_ahead=MAX_AHEAD)
        self.columns = Roles()

    def start(self, columns: Roles, x: Tensor) -> None:
        """Note the `columns`, and the range of the times in the training rows x (n, d)."""
        positions = [-1 if at is None else at for at in (columns.time, columns.exposure)] + list(columns.groups)
        times = x[:, 0] * 0 if columns.time is None else x[:, columns.time]
        first, last = usual_range(times.double().cpu().numpy())
        self.assign(positions=torch.tensor(positions), span=x.new_tensor([first, last, last]).nan_to_num(0.0))
        self.assign(periods=x.new_zeros(0))
        self.columns, self.slopes = columns, SlopeFeatures().to(self.span)
        self.set_fence(x)

    def set_fence(self, x: Tensor) -> None:
        """Put the fence halfway to the nearest strays among the training rows x (n, d)."""
        fence = [-math.inf, math.inf]
        if self.columns.time is not None:
            first, last = usual_range(times := x[:, self.columns.time].double().cpu().numpy())
            fence = [
                (first + times[times < first].max(initial=-math.inf)) / 2,
                (last + times[times > last].min(initial=math.inf)) / 2,
            ]
        self.assign(fence=x.new_tensor(fence))

    def strays(self, x: Tensor) -> Tensor:
        """Which of the training rows x (n, d) have a time beyond the fence."""
        if self.columns.time is None or not len(self.fence):
            return torch.zeros_like(x[:, 0], dtype=torch.bool)
        return (x[:, self.columns.time] < self.fence[0]) | (x[:, self.columns.time] > self.fence[1])

    def long_cycle(self, date: Date | None) -> LongCycle | None:
        """The cycle that a trend may be part of, if there is a time. `date` is its column, if that holds dates."""
        if self.columns.time is None:
            return None
        span = float(self.span[1] - self.span[0]) * DAY
        unseen = [] if date is None else [period for name, period in CYCLES.items() if name not in date.cycles]
        periods = (period for period in unseen if span / MIN_PERIODS < period <= CALENDAR_SPANS * span)
        return next((LongCycle(2 * math.pi * span / period, 0.0) for period in periods), LongCycle())

    def find_slopes(self, x: Tensor, z: Tensor, encoder: ColumnEncoder | None, free: Tensor) -> None:
        """Choose the effects' possible slopes among the `free` (d,) features, from rows x and standardised z."""
        inputs, count, time = self.inputs(x), len(self.periods), self.columns.time
        waves = [
            (x.shape[1] + index, x.shape[1] + count + index, harmonic)
            for index in range(count)
            for harmonic in range(1, 1 + HARMONICS[None])
        ]
        ordinary, days = free & bool(self.columns.groups), []
        ordinary[[column for _, column in self.columns.items()]] = False
        for name in encoder.features if encoder is not None and self.columns else ():
            if isinstance(date := encoder.column(name), Date):  # type: ignore[union-attr]
                first, suffixes = encoder.position(name), date.suffixes()  # type: ignore[union-attr]
                at = {suffix: first + index for index, suffix in enumerate(suffixes)}
                ordinary[first + 1 : first + len(suffixes)] = False
                for cycle in date.cycles if self.columns.groups else ():
                    waves += [(at[f":{cycle}_sin"], at[f":{cycle}_cos"], 1 + k) for k in range(HARMONICS[cycle])]
                if first == time and date.month_days:
                    days = [at[":day_of_month"], at[":days_left_in_month"]]
        self.slopes.fit(inputs, z, ordinary.nonzero()[:, 0], waves, days)

    def seek_cycles(self, x: Tensor, z: Tensor) -> None:
        """Find the periods of any cycles that the targets z (n, o) show along the time of the rows x (n, d)."""
        self.assign(periods=find_periods(x[:, self.columns.time] - self.span[0], self.inputs(x), z))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *rest)
        time, exposure, *groups = [None if at < 0 else at for at in self.positions.tolist() or [-1, -1]]
        self.columns = Roles(tuple(groups), time, exposure)

    def place(self, x: Tensor) -> Place:
        keys, features = x[:, list(self.columns.groups)].double(), self.slopes(self.inputs(x))
        if self.columns.time is None:
            return Place(keys, zeros := torch.zeros_like(x[:, 0], dtype=torch.float64), zeros, features)
        first, last, latest = self.span.double()
        unit = (last - first).where(last > first, math.inf)
        time = ((x[:, self.columns.time].double() - first) / unit).nan_to_num(0.5)
        end = (latest - first) / unit
        time = time.clamp(min=-self.max_ahead).minimum(end + self.max_ahead)
        return Place(keys, time, (time - end).maximum(-time).clamp_min(0), features)

    def set_unit(self, x: Tensor) -> None:
        """If all the training rows had one time, take the unit of time from the first later rows x (n, d)."""
        if self.columns.time is not None and len(x) and self.span[1] == self.span[0]:
            self.span[1] = x[:, self.columns.time].nan_to_num(-math.inf).max().maximum(self.span[0])

    def reach(self, x: Tensor) -> None:
        """Extend the range of known times to that of more training rows x (n, d)."""
        if self.columns.time is not None and len(x):
            self.span[2] = x[:, self.columns.time].nan_to_num(-math.inf).max().maximum(self.span[2])

    def exposure(self, x: Tensor) -> Tensor | None:
        return None if self.columns.exposure is None else x[:, self.columns.exposure].to(self.span)

    def inputs(self, x: Tensor, with_time: bool = True) -> Tensor:
        """What the encoder sees of x (n, d).

        The groups and the exposure are zeroed, the time is clamped to its training range, and the sine and cosine of
        each cycle are appended.
        """
        if not self.columns:
            return x
        index, time = torch.arange(x.shape[1], device=x.device), self.columns.time
        hidden = [column for role, column in self.columns.items() if role != "time" or not with_time]
        visible = x.masked_fill((index[:, None] == index.new_tensor(hidden)).any(1), 0.0)
        if time is None:
            return visible.to(self.span)
        angles = (x[:, time, None] - self.span[0]) * (2 * math.pi / self.periods)
        visible = visible.where(index != time, visible.clamp(self.span[0], self.span[1])) if with_time else visible
        return torch.cat([visible, angles.sin(), angles.cos()], 1).to(self.span)

    def sources(self, sources: Tensor) -> Tensor:
        """Each input's column of the table, given those (d,) of x."""
        return pad(sources, (0, 2 * len(self.periods)), value=int(sources[self.columns.time or 0]))
