"""Finding the gaps in a series' times."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mvdp_torch.data.formats.dates import parse_date

# A gap is a step of over 2.5 times the 90% quantile of the steps, so weekends and random arrivals make none.
GAP_STEPS, USUAL_SHARE = 2.5, 0.9
MAX_GAPS = 40
UNITS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}


class Gap(NamedTuple):
    """The row that comes after a gap, and the time since the row before, in words."""

    row: int
    length: str


def describe_duration(seconds: float) -> str:
    unit = next((unit for unit, size in UNITS.items() if seconds >= 1.5 * size), "seconds")
    count = seconds / UNITS[unit]
    return f"{count:,.0f} {unit}" if count >= 100 else f"{count:.3g} {unit}"


def _as_numbers(times: np.ndarray) -> tuple[np.ndarray, bool]:
    """The times, NaN where they cannot be read, and whether they are dates in seconds."""
    if times.dtype.kind == "M":
        return (times - times[0]) / np.timedelta64(1, "s"), True
    try:
        return times.astype(float), False
    except (TypeError, ValueError):
        return np.array([parse_date(str(time)) for time in times]), True


def find_gaps(times: Sequence[str] | np.ndarray | None) -> list[Gap]:
    """The longest gaps, longest first. Times that are not rising numbers or dates have none."""
    if times is None or len(times) < 3:
        return []
    numbers, dated = _as_numbers(np.asarray(times))
    steps = np.diff(numbers)
    if not (steps >= 0).all() or not 0 < steps.sum() < math.inf:
        return []
    rows = np.flatnonzero(steps > GAP_STEPS * np.quantile(steps[steps > 0], USUAL_SHARE, method="lower"))
    rows = rows[np.argsort(-steps[rows], kind="stable")[:MAX_GAPS]]
    return [Gap(int(row) + 1, describe_duration(steps[row]) if dated else f"{steps[row]:g}") for row in rows]
