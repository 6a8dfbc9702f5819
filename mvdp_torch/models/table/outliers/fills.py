"""Finding the codes that stand for "no value" in a column, such as -999, 99999 or -1."""

import re

from torch import Tensor

MIN_COPIES, MAX_SHARE, MAX_FILLS = 3, 0.25, 4
# With fewer than MIN_LEVELS other values, a distant one may be a real outcome. A rare code needs MANY_LEVELS.
MIN_LEVELS, MANY_LEVELS = 5, 20
NINES = re.compile(r"9{2,}(\.9+)?")


def is_code(value: float) -> bool:
    """Whether people commonly write `value` for "no value"."""
    return value == -1 or bool(NINES.fullmatch(f"{abs(value):.15g}"))


def _is_fill(value: float, copies: int, others: Tensor) -> bool:
    """Whether `value`, which lies beyond one end of the sorted distinct `others`, is set apart from them."""
    least, most = float(others[0]), float(others[-1])
    gap, span, step = max(least - value, value - most), most - least, float(others.diff().median())
    if copies < MIN_COPIES:
        # A rare value is a fill only if it is a usual negative code, and the other values lie well above 0.
        return is_code(value) and value < 0 and len(others) >= MANY_LEVELS and least > span / 4
    if is_code(value) and value != -1:
        return gap > 3 * step or value < 0 <= least
    if len(others) < MIN_LEVELS or value == 0:
        return False
    return gap > max(span / 2, 3 * step) or (value <= -1 and value % 1 == 0 and least >= 0)


def find_fills(y: Tensor) -> list[float]:
    """The fill values among y (n,), which has no NaN. They are peeled off its ends."""
    values, counts = y.unique(return_counts=True)
    fills: list[float] = []
    while len(fills) < MAX_FILLS and len(values) > 2:
        for end, rest in (0, slice(1, None)), (-1, slice(-1)):
            if counts[end] <= MAX_SHARE * len(y) and _is_fill(float(values[end]), int(counts[end]), values[rest]):
                fills.append(float(values[end]))
                values, counts = values[rest], counts[rest]
                break
        else:
            break
    return fills
