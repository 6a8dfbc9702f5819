"""Telling which rows of a file a saved detector has seen."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from mvdp_torch.cli.seen import END_ROWS, Seen, digests
from mvdp_torch.data.features.cells import read_dates
from mvdp_torch.data.features.notes import counted
from mvdp_torch.data.series import Series
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError


def _take_rows(series: Series, rows: slice) -> Series:
    parts = {name: getattr(series, name) for name in ("y", "covariates", "times", "stamps")}
    return replace(series, **{name: part[rows] for name, part in parts.items() if part is not None})


def _values(series: Series) -> np.ndarray:
    """The values and covariates, with infinity for NaN, whose bytes may differ from one reading to the next."""
    values = np.hstack([part.numpy() for part in (series.y, series.covariates) if part is not None])
    return np.where(np.isnan(values), math.inf, values).astype("<f8")


def row_digests(series: Series) -> np.ndarray:
    labels = series.times or [""] * len(series)
    return digests(label + row.tobytes().hex() for label, row in zip(labels, _values(series), strict=True))


def _saved_rows(saved: Mapping[str, Any], steps: int) -> Seen:
    # A detector that was updated in Python since has seen rows that its metadata know nothing of.
    return Seen(saved.get("rows") if saved.get("steps") == steps else None)


def metadata_after(saved: Mapping[str, Any], before: int, rows: np.ndarray, skipped: int, taken: int) -> dict[str, Any]:
    """To know rows again. The detector had seen `before`, then `skipped` a file's first `rows` and has `taken` more."""
    if not taken:
        return {}
    seen = _saved_rows(saved, before)
    seen.add_file(rows[: skipped + taken], np.arange(skipped + taken) >= (skipped if seen.stream.rows else 0))
    return {"rows": seen.to_dict(), "seen": {}, "steps": before + taken}


def _seen_by_version_0_3(series: Series, checksum: Sequence[int] | None, least: int = 1) -> int:
    """That version kept a number of rows, with CRCs of their values and their labels."""
    if not checksum or checksum[0] < least:
        return 0
    values = _values(head := _take_rows(series, slice(checksum[0])))
    labels = "".join(f"{label}\n" for label in head.times or ()).encode(errors="replace")
    is_same = [len(head), zlib.crc32(values.tobytes()), zlib.crc32(labels)] == checksum
    return checksum[0] if is_same and (series.times or (values != values[0]).any()) else 0


def _seen_by_time(series: Series, labels: list[str], repeats_last: bool) -> int:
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
    return int(repeats_last)


def without_seen(series: Series, rows: np.ndarray, saved: Mapping[str, Any], steps: int, had_times: bool) -> Series:
    """Less the first rows, which a detector of so many `steps` has seen. `rows` are the series' `row_digests`."""
    seen, labels = _saved_rows(saved, steps), saved.get("times", [])
    old = saved.get("seen", {}) if saved.get("steps") == steps else {}
    is_seen = seen.repeated(rows)
    count, sign = int(np.argmin([*is_seen, False])), "they are the very rows that were seen"
    count = (
        count
        or _seen_by_version_0_3(series, old.get("stream"))
        or _seen_by_version_0_3(series, old.get("file"), END_ROWS)
    )
    is_dated = series.stamps is not None and series.stamps.dtype.kind == "M"
    if not count and (had_times or (is_dated and (series.times or [])[:steps] == labels)):
        repeats_last = rows[:1].tolist() == seen.stream.tail[-1:] or _seen_by_version_0_3(series, old.get("row")) > 0
        count, sign = _seen_by_time(series, labels, repeats_last), f"the earlier run reached {''.join(labels[-1:])}"
    notes = [f"Skipped the first {counted(count, 'row')}, since {sign}."] * bool(count)
    if not count and is_seen.any():
        notes.append("The file has rows of an earlier one, but not as they were, so all its rows count as new.")
    known = set(labels)
    if late := [label for label in (series.times or [])[:count] if label not in known and "" not in known]:
        if len(late) == len(series):
            raise InputError(f"Every row is too late, since {sign}; give later rows, or start afresh.")
        notes.append(f"Of those, {len(late):,} had not been seen and came too late, the first at {late[0]}.")
    return replace(_take_rows(series, slice(count, None)), notices=series.notices + notes)
