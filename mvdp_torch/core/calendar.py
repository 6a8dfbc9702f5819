"""The calendar: where a time on the local clock lies in its day, week, month and year, and which times are strays.

Times are seconds since 1970 as the local clock shows them, so that a cycle keeps its phase when the clocks move.
"""

from typing import NamedTuple

import numpy as np

DAY = 86_400.0
# The mean length of each cycle.
CYCLES = {"day": DAY, "week": 7 * DAY, "year": 365.2425 * DAY}
# Rows that are at least this far apart are monthly, quarterly or yearly.
SHORTEST_MONTH = 28 * DAY
# Among MIN_ROWS or more, up to STRAY_ROWS rows, or STRAY_SHARE of them, may be strays. The gap before them is over
# STRAY_SPANS of the other times' span, and STRAY_GAPS times the others' widest gap.
MIN_ROWS, STRAY_ROWS, STRAY_SHARE, STRAY_SPANS, STRAY_GAPS = 20, 2, 0.01, 0.4, 5.0


class MonthPlace(NamedTuple):
    """Where times (n,) lie in their months. A missing time has NaN."""

    month: np.ndarray  # from 0 for January
    day: np.ndarray  # from 1
    days_left: np.ndarray  # 0 on the last day
    share: np.ndarray  # of the month that has passed


def month_place(seconds: np.ndarray) -> MonthPlace:
    days = (np.nan_to_num(seconds) // DAY).astype(np.int64)
    months = days.astype("M8[D]").astype("M8[M]")
    first, following = (month.astype("M8[D]").astype(np.int64) for month in (months, months + 1))
    month, day, left = np.stack([months.astype(np.int64) % 12, days - first + 1, following - days - 1]) + 0 * seconds
    return MonthPlace(month, day, left, (seconds / DAY - first) / (following - first))


def is_monthly(seconds: np.ndarray) -> bool:
    """Whether the distinct, rising times are whole months apart, or more."""
    return bool(np.diff(np.unique(seconds // DAY)).min(initial=np.inf) * DAY >= SHORTEST_MONTH)


def in_whole_months(seconds: float) -> float:
    """A duration that may be a month, a quarter or a year of some dates, as the mean length of those. Others stay."""
    months = round(seconds / (month := CYCLES["year"] / 12))
    return months * month if months and abs(seconds - months * month) <= 0.6 * DAY + (months > 1) * DAY else seconds


def phase(seconds: np.ndarray, cycle: str, monthly: bool = False) -> np.ndarray:
    """The share (n,) of the `cycle` that has passed. A year is twelve months, whatever their lengths.

    A `monthly` row stands for its whole month, whichever day it names.
    """
    if cycle != "year":
        return seconds / CYCLES[cycle] % 1
    place = month_place(seconds)
    return (place.month + (0.5 if monthly else place.share)) / 12


def usual_range(times: np.ndarray) -> tuple[float, float]:
    """The least and the greatest of the `times` (n,), without a few far strays, such as a wrong year."""
    times = np.sort(times[~np.isnan(times)])
    count, gaps = len(times), np.diff(times)
    if count < MIN_ROWS:
        return (times[0], times[-1]) if count else (np.nan, np.nan)
    most = max(STRAY_ROWS, int(STRAY_SHARE * count))
    low, high = most, count - 1 - most
    widest = gaps[low:high].max()
    if not widest:
        return times[0], times[-1]
    # The range grows outwards from the bulk, up to the first gap that is too wide.
    for end, step in (high, 1), (low, -1):
        while 0 <= end + step < count:
            gap = abs(times[end + step] - times[end])
            if gap > max(STRAY_SPANS * (times[high] - times[low]), STRAY_GAPS * widest):
                break
            end, widest = end + step, max(widest, gap)
        low, high = (low, end) if step == 1 else (end, high)
    return times[low], times[high]
