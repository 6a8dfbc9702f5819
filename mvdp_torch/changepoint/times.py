"""The user's times, numbers or dates, as stamps for the kernels, and back."""

import math
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta, timezone
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch

from mvdp_torch.data.formats.dates import utc_offset
from mvdp_torch.data.frames import as_pandas
from mvdp_torch.errors import InputError


class Calendar(NamedTuple):
    """`kind` is "steps", "numbers" or "dates". A date's stamp is the seconds since `origin`, in UTC microseconds."""

    kind: str = "steps"
    origin: int = 0
    zone: str | None = None

    def time(self, stamp: float) -> Any:
        if self.kind != "dates":
            return stamp if self.kind == "numbers" else None
        import pandas as pd

        date = pd.Timestamp(self.origin + round(stamp * 1e6), unit="us")
        return date if self.zone is None else date.tz_localize("UTC").tz_convert(self.zone)

    def duration(self, stamps: float) -> Any:
        if math.isnan(stamps) or self.kind != "dates":
            return None if math.isnan(stamps) else stamps
        import pandas as pd

        return pd.Timedelta(seconds=round(stamps, 6))


class LocalTimes(NamedTuple):
    """Dates in UTC with no zone, and the seconds by which their local clocks were ahead, or NaN."""

    dates: np.ndarray
    offsets: np.ndarray


def _dates(times: Any, calendar: Calendar | None) -> tuple[np.ndarray, np.ndarray | None, str | None]:
    """UTC microseconds, the local clock's offsets from them in seconds, and the time zone.

    Where only the earlier times of the `calendar` have a zone, or only these, both are read on one clock.
    """
    import pandas as pd

    values = np.asarray(times).ravel()
    values = values.astype(object) if values.dtype.kind == "U" else values
    try:
        if values.dtype == object and len(values) and isinstance(values[0], pd.Period):
            values = pd.PeriodIndex(values).to_timestamp().to_numpy()
        # Other spellings can be read day first or month first.
        dates = pd.to_datetime(values, utc=True, format="ISO8601" if values.dtype.kind != "M" else None)
        first = pd.Timestamp(values[0])
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"times must be numbers, dates or ISO 8601 text: {str(error).splitlines()[0]}") from error
    if dates.hasnans:
        raise InputError(f"times is missing at {int(dates.isna().argmax())}; every observation needs its time.")
    zone = _zone_name(first)
    if calendar is not None and calendar.kind == "dates" and (zone is None) != (calendar.zone is None):
        clock = dates.tz_convert(zone or "UTC").tz_localize(None)
        if (dates := clock.tz_localize(calendar.zone or "UTC", ambiguous="NaT", nonexistent="NaT")).hasnans:
            raise InputError(f"{clock[dates.isna()][0]} is skipped or repeated in {calendar.zone}; give times a zone.")
    offsets, local_zone = None, zone if calendar is None else calendar.zone
    if local_zone is not None and "/" in local_zone:
        offsets = (dates.tz_convert(local_zone).tz_localize(None) - dates.tz_convert(None)).total_seconds().to_numpy()
    elif local_zone is not None and zone is not None:
        # Text such as +01:00 names no rule, so each time has to say where its clock stands.
        offsets = np.array([(pd.Timestamp(value).utcoffset() or timedelta()).total_seconds() for value in values])
    shape = np.shape(times)
    return dates.as_unit("us").asi8.reshape(shape), None if offsets is None else offsets.reshape(shape), zone


def _zone_name(date: Any) -> str | None:
    """Text from which pandas finds the date's zone again, or failing that its offset."""
    if date.tz is None:
        return None
    with suppress(KeyError, ValueError, OSError):
        if date.tz_convert(str(date.tz)).utcoffset() == date.utcoffset():
            return str(date.tz)
    return str(timezone(timedelta(minutes=round(date.utcoffset().total_seconds() / 60))))


def read_times(times: Any, calendar: Calendar | None) -> tuple[np.ndarray, np.ndarray | None, Calendar]:
    """Stamps and any offsets from UTC, in the shape of `times`; and the `calendar`, or a new one if that is None."""
    if isinstance(times, LocalTimes):
        stamps, _, calendar = read_times(times.dates, calendar)
        return stamps, times.offsets, calendar
    # NumPy would drop the zone of a polars or an Arrow column.
    times = as_pandas(times)
    values = times.numpy(force=True) if isinstance(times, torch.Tensor) else np.asarray(times)
    if not values.size:
        raise InputError("times is empty; give a time for each observation.")
    if values.dtype.kind in "iufm":
        stamps = values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values.astype(np.float64)
        if not (np.abs(stamps) < 1e150).all():
            raise InputError("times holds NaN or infinity; every observation needs its time.")
        offsets, given = None, Calendar("numbers")
    else:
        microseconds, offsets, zone = _dates(times, calendar)
        given = Calendar("dates", int(microseconds.min()), zone)
        stamps = (microseconds - (calendar or given).origin) / 1e6
    if calendar is not None and calendar.kind != given.kind:
        raise InputError(f"The earlier observations came with {_said(calendar)}, and these with {given.kind}.")
    return stamps, offsets, calendar or given


def with_offsets(stamps: Any, labels: Any) -> Any:
    """A file's `stamps`, as `LocalTimes` if they are dates whose `labels` give their offsets from UTC."""
    if stamps is None or stamps.dtype.kind != "M" or not labels or math.isnan(utc_offset(labels[0] or "")):
        return stamps
    return LocalTimes(stamps, np.reshape([utc_offset(label) for label in labels], np.shape(stamps)))


def _said(calendar: Calendar) -> str:
    return "no times" if calendar.kind == "steps" else calendar.kind


def check_rising(stamps: np.ndarray, last: np.ndarray) -> None:
    """Of `stamps` (S, T), which follow the `last` (S,)."""
    if len(falls := np.argwhere(np.diff(stamps, prepend=last[:, None]) < 0)):
        raise InputError(f"times go backwards at observation {falls[0, 1]} of those given; sort the rows by time.")


def check_period(period: Any) -> Any:
    """`period` in built-in types: "auto", None, or a list of numbers and of durations as text."""
    if period is None or (isinstance(period, str) and period == "auto"):
        return period
    listed = period if isinstance(period, Sequence) and not isinstance(period, str) else [period]
    checked = [
        float(one) if isinstance(one, Real) and not isinstance(one, np.timedelta64) else str(one) for one in listed
    ]
    if not checked or not all(0 < (seconds(one) if isinstance(one, str) else one) < math.inf for one in checked):
        raise InputError(f"period must be 'auto', None, a number, a duration such as '7D', or a list; not {period!r}.")
    return checked


def seconds(duration: str) -> float:
    import pandas as pd

    try:
        return pd.Timedelta(duration).total_seconds()
    except ValueError:
        return math.nan


def check_rate(rate: Any) -> float | str:
    """`false_alerts` as a number, or as text such as "1/30D" if it counts by a duration."""
    count, slash, per = str(rate).partition("/")
    with suppress(ValueError, ZeroDivisionError):
        if slash and not per.replace(".", "").strip().isdecimal() and 0 < alerts_a_second(str(rate)) < math.inf:
            return str(rate)
        if not isinstance(rate, bool) and 0 < (number := float(count) / float(per or 1)) < 1:
            return number
    raise InputError(f"false_alerts must be a rate a step, such as 1e-4, or text such as '1/30D'; not {rate!r}.")


def alerts_a_second(rate: str) -> float:
    count, _, per = (part.strip() for part in rate.partition("/"))
    return float(count) / seconds(per if per[:1].isdigit() else f"1{per}")
