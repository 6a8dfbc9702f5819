"""Reading dates and times, however they are spelled, as seconds since 1970 in UTC."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

import numpy as np

DAY = 86_400.0
# The first letters of each month in English, German, French, Spanish, Italian, Portuguese and Dutch.
MONTHS = (
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|maa|mrt",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|déc|dic",
)
CLOCK = re.compile(
    r"(?:^|T|,? (?:at )?)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(?:Z|UTC|GMT)? ?(?:([+-]\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
# The one spelling whose order of day and month has to be found out.
YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d\d|\d{4})(?!\d)")
QUARTER_OR_WEEK = re.compile(r"(\d{4})[- ]?([qw])(\d\d?)", re.IGNORECASE)
WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
SPREADSHEET_EPOCH = datetime(1899, 12, 30, tzinfo=UTC).timestamp()
LATEST = datetime(9999, 12, 31, tzinfo=UTC).timestamp()


def _year(text: str) -> int:
    """Two digits stand for 1969 to 2068, as in POSIX."""
    return int(text) + (0 if len(text) > 2 else 1900 if int(text) >= 69 else 2000)


def _calendar_day(text: str, day_first: bool) -> datetime:
    """Raises ValueError or StopIteration if `text` names no day."""
    if found := YEAR_LAST.fullmatch(text):
        day, month = (found[1], found[3]) if day_first else (found[3], found[1])
        return datetime(_year(found[4]), int(month), int(day))
    if found := QUARTER_OR_WEEK.fullmatch(text):
        year, count = int(found[1]), int(found[3])
        return datetime(year, 3 * count - 2, 1) if found[2] in "qQ" else datetime.fromisocalendar(year, count, 1)
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", re.sub("[年月日]", " ", WEEKDAY.sub("", text)))
    numbers, words = re.findall(r"\d+", text), re.findall(r"[^\W\d]+", text)
    if words:
        (word,) = words
        named = next(index for index, starts in enumerate(MONTHS, 1) if re.match(starts, word, re.IGNORECASE))
        *days, last = numbers[::-1] if numbers and len(numbers[0]) == 4 else numbers
        (day,) = days or ["1"]
        return datetime(_year(last), named, int(day))
    first, month, day = numbers if len(numbers) == 3 else [*sorted(numbers, key=len, reverse=True), "1"]
    if len(first) != 4:
        raise ValueError(text)
    return datetime(int(first), int(month), int(day))


def _seconds_into_day(clock: re.Match[str]) -> float:
    hours, minutes, seconds, half, zone_hours, zone_minutes = clock.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    zone = timedelta(hours=int(zone_hours), minutes=int(zone_hours[0] + (zone_minutes or "0"))) if zone_hours else None
    local = 3600 * hour + 60 * int(minutes) + float((seconds or "0").replace(",", "."))
    return local - (zone.total_seconds() if zone else 0)


def parse_date(text: str, day_first: bool = False) -> float:
    """The seconds since 1970, or NaN if `text` is no date. With no zone it is UTC, and with no day 1970-01-01."""
    try:
        moment = datetime.fromisoformat(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        pass
    clock = CLOCK.search(text)
    day = text[: clock.start()] if clock else text
    try:
        start = 0.0 if clock and not day else _calendar_day(day, day_first).replace(tzinfo=UTC).timestamp()
    except (ValueError, OverflowError, StopIteration):
        return math.nan
    return start + (_seconds_into_day(clock) if clock else 0)


def dates_from_numbers(values: np.ndarray) -> np.ndarray:
    """Seconds (n,) from numbers such as 20240131, a spreadsheet's serial days, or Unix times in any unit."""
    seconds = np.where(values < 100_000, SPREADSHEET_EPOCH + values * DAY, values)
    for _ in range(3):
        seconds = np.where(seconds > 1e11, seconds / 1000, seconds)
    for digits, pattern in ((6, "{}01"), (8, "{}"), (14, "{:.8}T{}")):
        spelled = np.flatnonzero((values >= 10 ** (digits - 1)) & (values < 3 * 10 ** (digits - 1)))
        distinct, owner = np.unique(values[spelled], return_inverse=True)
        texts = [f"{value:.0f}" for value in distinct]
        seconds[spelled] = np.array([parse_date(pattern.format(text, text[8:])) for text in texts])[owner]
    return np.where((values > 0) & (seconds <= LATEST), seconds, np.nan)


def day_comes_first(cells: Iterable[str]) -> bool | None:
    """Whether cells such as 31/01/2024 begin with the day, or None if they do not show it. With points, they do."""
    lead = 0
    for found in filter(None, map(YEAR_LAST.match, cells)):
        first, second = int(found[1]), int(found[3])
        lead += -1 if second > 12 >= first else first > 12 >= second or found[2] == "."
    return lead > 0 if lead else None


def is_ambiguous(cell: str) -> bool:
    """Whether the cell is one day with the day first, and another with the month first."""
    found = YEAR_LAST.match(cell)
    return found is not None and int(found[1]) != int(found[3]) and max(int(found[1]), int(found[3])) <= 12
