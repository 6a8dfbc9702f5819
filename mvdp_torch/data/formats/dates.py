"""Reading dates and times, however they are spelled, as seconds since 1970 in UTC."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

import numpy as np

from mvdp_torch.core.calendar import DAY

# In English, German, French, Spanish, Italian, Portuguese and Dutch, and like spellings in other languages.
MONTH_NAMES = (
    "january januari januar január janvier janeiro jänner enero gennaio",
    "february februari februar február februarie febuary février fevrier febrero febbraio fevereiro",
    "march märz marz maerz mrz mars marzo março marco maart mrt marts martie maret marca marzec",
    "april aprile aprilie avril abril",
    "may mayo maio maggio mei",
    "june juni junio junho juin giugno",
    "july juli julio julho juillet luglio",
    "august augustus augusti août aout agosto",
    "september septembre septiembre septembrie setiembre settembre setembro",
    "october octobre octubre octombrie oktober október ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre decembrie dezember dezembro décembre diciembre dicembre",
)
# A name may be cut short, but "Market" and "Junior" are no months. "Jui" could be either of two.
MONTHS = {
    name[:length]: month
    for month, names in enumerate(MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
CLOCK = re.compile(
    r"(?:^|T|,? (?:at )?)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(?:Z|UTC|GMT)? ?(?:([+-]\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
ZONE = re.compile(r"[:T][\d.,]+ ?(?:[ap]m)? ?(?:(?:Z|UTC|GMT)? ?([+-])(\d\d):?(\d\d)?|Z|UTC|GMT)$", re.IGNORECASE)
# The one spelling whose order of day and month has to be found out.
YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d\d|\d{4})(?!\d)")
QUARTER_OR_WEEK = re.compile(r"(\d{4})[- ]?([qw])(\d\d?)", re.IGNORECASE)
WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
# As pandas writes a week.
SPAN = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")
# As pandas, Python and ISO 8601 write a duration. A bare clock is one only among these, or if the user says so.
DURATION = re.compile(
    r"(?P<days>-?\d{1,9}) days?(,? \+?(?P<clock>\d\d?:\d\d:\d\d(\.\d+)?))?|(?P<sign>-?)P(?=\d+DT|T\d)"
    r"((?P<D>\d+)D)?T((?P<H>\d+)H)?((?P<M>\d+)M)?((?P<S>\d+(\.\d+)?)S)?"
)
STOPWATCH = re.compile(r"(-?)(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
SPREADSHEET_EPOCH = datetime(1899, 12, 30, tzinfo=UTC).timestamp()
LATEST = datetime(9999, 12, 31, tzinfo=UTC).timestamp()


def _year(text: str) -> int:
    """Two digits stand for 1969 to 2068, as in POSIX."""
    if len(text) not in (2, 4):
        raise ValueError(text)
    return int(text) + (0 if len(text) > 2 else 1900 if int(text) >= 69 else 2000)


def _calendar_day(text: str, day_first: bool) -> datetime:
    """Raises ValueError or KeyError if `text` names no day."""
    if match := SPAN.fullmatch(text):
        return datetime.fromisoformat(match[1])
    if match := YEAR_LAST.fullmatch(text):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        return datetime(_year(match[4]), int(month), int(day))
    if match := QUARTER_OR_WEEK.fullmatch(text):
        year, count = int(match[1]), int(match[3])
        return datetime(year, 3 * count - 2, 1) if match[2] in "qQ" else datetime.fromisocalendar(year, count, 1)
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", re.sub("[年月日]", " ", WEEKDAY.sub("", text)))
    if re.search(r"[^\w\s,./'’‐–-]", text):
        raise ValueError(text)
    numbers, words = re.findall(r"\d+", text), re.findall(r"[^\W\d]+", text)
    if words:
        (word,) = words
        named = MONTHS[word.lower()]
        *days, last = numbers[::-1] if numbers and len(numbers[0]) == 4 else numbers
        (day,) = days or ["1"]
        return datetime(_year(last), named, int(day))
    first, month, day = numbers if len(numbers) == 3 else [*sorted(numbers, key=len, reverse=True), "1"]
    if len(first) != 4:
        raise ValueError(text)
    return datetime(int(first), int(month), int(day))


def _seconds_into_day(clock: re.Match[str], dated: bool) -> float:
    """NaN if no clock shows it. With no date it may be a duration, such as 36:15."""
    hours, minutes, seconds, half, zone_hours, zone_minutes = clock.groups()
    second = float((seconds or "0").replace(",", "."))
    if int(minutes) > 59 or second >= 61 or abs(int(zone_hours or 0)) > 23 or int(zone_minutes or 0) > 59:
        return math.nan
    if half and int(hours) > (12 if half.lower() == "am" else 23):
        return math.nan
    if dated and (int(hours), int(minutes), second) > (24, 0, 0):
        return math.nan
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    zone = timedelta(hours=int(zone_hours), minutes=int(zone_hours[0] + (zone_minutes or "0"))) if zone_hours else None
    local = 3600 * hour + 60 * int(minutes) + second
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
    except (ValueError, OverflowError, KeyError):
        return math.nan
    return start + (_seconds_into_day(clock, bool(day)) if clock else 0)


def utc_offset(text: str) -> float:
    """The seconds by which the clock of a date's `text` is ahead of UTC, or NaN if it names no zone."""
    if (zone := ZONE.search(text)) is None:
        return math.nan
    return 0.0 if zone[1] is None else float(f"{zone[1]}1") * (3600 * int(zone[2]) + 60 * int(zone[3] or 0))


def parse_duration(text: str) -> float | None:
    """The seconds in "2 days 01:30:00", "49:30:00" or "P2DT1H30M", or None if `text` is no duration."""
    if match := STOPWATCH.fullmatch(text):
        return (-1 if match[1] else 1) * (3600 * float(match[2]) + 60 * float(match[3]) + float(match[4]))
    if not (match := DURATION.fullmatch(text)):
        return None
    if match["days"]:
        clock = parse_duration(match["clock"] or "0:00:00")
        return None if clock is None else DAY * int(match["days"]) + clock
    units = {"D": DAY, "H": 3600, "M": 60, "S": 1}
    return (-1 if match["sign"] else 1) * sum(float(match[unit] or 0) * size for unit, size in units.items())


def dates_from_numbers(values: np.ndarray) -> np.ndarray:
    """Seconds (n,) from numbers such as 2024 or 20240131, a spreadsheet's serial days, or Unix times in any unit."""
    seconds = np.where(values < 100_000, SPREADSHEET_EPOCH + values * DAY, values)
    for _ in range(3):
        seconds = np.where(seconds > 1e11, seconds / 1000, seconds)
    for digits, pattern in ((4, "{}0101"), (6, "{}01"), (8, "{}"), (14, "{:.8}T{}")):
        spelled = np.flatnonzero((values >= 10 ** (digits - 1)) & (values < 3 * 10 ** (digits - 1)))
        distinct, owner = np.unique(values[spelled], return_inverse=True)
        texts = [f"{value:.0f}" for value in distinct]
        seconds[spelled] = np.array([parse_date(pattern.format(text, text[8:])) for text in texts])[owner]
    return np.where((values > 0) & (seconds <= LATEST), seconds, np.nan)


def day_comes_first(cells: Iterable[str]) -> bool | None:
    """Whether cells such as 31/01/2024 begin with the day, or None if they do not show it. With points, they do."""
    lead = 0
    for match in filter(None, map(YEAR_LAST.match, cells)):
        first, second = int(match[1]), int(match[3])
        lead += -1 if second > 12 >= first else first > 12 >= second or match[2] == "."
    return lead > 0 if lead else None


def is_ambiguous(cell: str) -> bool:
    """Whether the cell is one day with the day first, and another with the month first."""
    match = YEAR_LAST.match(cell)
    return match is not None and int(match[1]) != int(match[3]) and max(int(match[1]), int(match[3])) <= 12
