"""Telling which rows of a file a saved detector has seen."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from mvdp_torch.data.features.cells import read_dates
from mvdp_torch.data.features.notes import counted
from mvdp_torch.data.series import Series
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError

# Fewer rows than this may equal those of the last file by chance.
MIN_REPEATED_ROWS = 20


def take_rows(series: Series, rows: slice) -> Series:
    parts = {name: getattr(series, name) for name in ("y", "covariates", "times", "stamps")}
    return replace(series, **{name: part[rows] for name, part in parts.items() if part is not None})


def _values(series: Series) -> np.ndarray:
    """The values and covariates, with infinity for NaN, whose bytes may differ from one reading to the next."""
    values = np.hstack([part.numpy() for part in (series.y, series.covariates) if part is not None])
    return np.where(np.isnan(values), math.inf, values).astype("<f8")


def _extended(checksum: list[int], series: Series) -> list[int]:
    """The checksum with the series' rows added. It holds the number of rows, and CRCs of their values and labels."""
    labels = "".join(f"{label}\n" for label in series.times or ()).encode(errors="replace")
    count, of_values, of_labels = checksum
    return [count + len(series), zlib.crc32(_values(series).tobytes(), of_values), zlib.crc32(labels, of_labels)]


def _checksum(series: Series) -> list[int]:
    return _extended([0, 0, 0], series)


def checksums_after(saved: Mapping[str, Any], before: int, skipped: Series, taken: Series) -> dict[str, Any]:
    """The metadata by which to know again the whole stream, the last file and the last row.

    The detector had seen `before` rows. Of the file, it `skipped` the first and has `taken` the next.
    """
    if not len(taken):
        return {}
    stream = saved.get("seen", {}).get("stream") or [0, 0, 0]
    checksums = {"file": _extended(_checksum(skipped), taken), "row": _checksum(take_rows(taken, slice(-1, None)))}
    return {
        "seen": checksums | {"stream": _extended(stream, taken) if stream[0] == before else None},
        "steps": before + len(taken),
    }


def _seen_by_content(series: Series, checksums: Mapping[str, Any]) -> int:
    for checksum, least in ((checksums.get("stream"), 1), (checksums.get("file"), MIN_REPEATED_ROWS)):
        if checksum and checksum[0] >= least and _checksum(head := take_rows(series, slice(checksum[0]))) == checksum:
            # New rows of a flat series look like the old ones.
            values = _values(head)
            if series.times or (values != values[0]).any():
                return checksum[0]
    return 0


def _seen_by_time(series: Series, labels: list[str], checksums: Mapping[str, Any]) -> int:
    if series.stamps is None or not labels or not labels[-1]:
        return 0
    try:
        if series.stamps.dtype.kind == "M":
            table = Table("", {"time": np.array(labels[-1:], dtype=object)}, np.ones(1))
            seconds = read_dates(table, "time", series.day_first)[0][0]
            last: Any = np.datetime64(round(seconds * 1e6), "us")
        else:
            last = float(labels[-1].replace(",", "."))
    except ValueError:
        return 0
    earlier, equal = int((series.stamps < last).sum()), int((series.stamps == last).sum())
    if earlier:
        return earlier + min(equal, len(list(takewhile(labels[-1].__eq__, reversed(labels)))))
    # Rows may share a time, so one that begins the file at the last time is new unless it is the same row.
    return int(_checksum(take_rows(series, slice(1))) == checksums.get("row"))


def split_seen(series: Series, saved: Mapping[str, Any], steps: int, timed: bool) -> tuple[Series, Series]:
    """The first rows, which a detector of so many `steps` has seen, and the rest. `timed` is whether it had times."""
    # A detector that was updated in Python since has seen rows that its metadata know nothing of.
    checksums, labels = saved.get("seen", {}) if saved.get("steps") == steps else {}, saved.get("times", [])
    count, sign = _seen_by_content(series, checksums), "they are the very rows that were seen"
    is_dated = series.stamps is not None and series.stamps.dtype.kind == "M"
    if not count and (timed or (is_dated and (series.times or [])[:steps] == labels)):
        count, sign = _seen_by_time(series, labels, checksums), f"the earlier run reached {''.join(labels[-1:])}"
    notes = [f"Skipped the first {counted(count, 'row')}, since {sign}."] * bool(count)
    known = set(labels)
    if late := [label for label in (series.times or [])[:count] if label not in known and "" not in known]:
        if len(late) == len(series):
            raise InputError(f"Every row is too late, since {sign}; give later rows, or start afresh.")
        notes.append(f"Of those, {len(late):,} had not been seen and came too late, the first at {late[0]}.")
    rest = take_rows(series, slice(count, None))
    return take_rows(series, slice(count)), replace(rest, notices=series.notices + notes)
