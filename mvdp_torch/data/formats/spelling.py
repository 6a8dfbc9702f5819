"""How numbers, dates, names and missing values are spelled in a cell."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

from mvdp_torch.data.formats.dates import MONTHS, SPAN

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "?"})
MONTH = rf"(?=jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)({'|'.join(MONTHS)})\.?"
CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?"
DATE = re.compile(
    r"([a-z]{3,9},? )?"
    r"(\d{4}[-/]\d\d?([-/]\d\d?)?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}|\d{4}\.\d\d?\.\d\d?|\d\d?/\d{4}|\d{4}[- ]?[qw]\d\d?"
    rf"|\d\d?(\.|st|nd|rd|th)?[-/ ]?[^\W\d]{{3,9}}\.?[-/ ]\d{{2,4}}|\d\d{MONTH}\d{{4}}|\d{{4}}[- ]{MONTH}([- ]\d\d?)?"
    rf"|{MONTH}[- ](\d\d?(st|nd|rd|th)?,? )?\d{{2,4}}|\d{{4}}年\d\d?月(\d\d?日)?)"
    rf"((T|,? (at )?)\d\d?:\d\d.*)?|{CLOCK}|\d{{8}}T\d{{4}}[\d.+Z-]*|{SPAN.pattern}",
    re.IGNORECASE,
)
SIGNS = str.maketrans({"−": "-", "－": "-", "．": ".", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b"))
# By decimal mark. Digits may be grouped in threes by the other mark, a space or an apostrophe.
NUMBER = {
    mark: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?([eE][+-]?\d+)?")
    for mark, other in (".,", ",.")
}
# 1,250 and 1.250 can each be read both ways.
AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
CURRENCY = r"[A-Z]{0,2}\$|[€£¥₹₩₽]|USD|EUR|GBP|CHF|JPY|CAD|AUD|CNY|INR|SEK|NOK|DKK|PLN|kr\.?|zł|Kč"
# A number as a spreadsheet shows it: with a currency or a percent sign, and an accountant's brackets or last minus.
SHOWN = re.compile(
    rf"(?P<before>[-+(]?) ?(?P<prefix>{CURRENCY})? ?(?P<inside>[-+(]?) ?(?P<digits>[\d.,' ]*\d|-)"
    rf"(?P<closed>\)?) ?(?P<suffix>{CURRENCY}|%)?(?P<after>[-)]?)"
)
# Where these come before the digits, the decimal mark is a point.
POINT_CURRENCIES = ("$", "US$", "£", "¥", "₹", "₩")


class Shown(NamedTuple):
    """A number's plain text, its currency or percent sign, and the decimal mark that the currency implies."""

    text: str
    unit: str = ""
    mark: str | None = None


def undecorated(cell: str) -> Shown:
    """-1,200 and $ from ($1,200). Any other cell comes back as it is, but for the spelling of its signs."""
    cell = cell.translate(SIGNS).strip()
    if len(cell) > 64 or not (match := SHOWN.fullmatch(" ".join(cell.split()))):
        return Shown(cell)
    signs = match["before"] + match["inside"] + match["closed"] + match["after"]
    unit = match["prefix"] or match["suffix"] or ""
    # An accountant's zero is a dash beside the currency.
    is_dash = match["digits"] == "-"
    if signs not in ("", "+", "-", "()") or (match["prefix"] and match["suffix"]) or (is_dash and unit in ("", "%")):
        return Shown(cell)
    text = "-" * (signs in ("-", "()")) + ("0" if is_dash else match["digits"])
    return Shown(text, unit, "." if match["prefix"] in POINT_CURRENCIES else None)


def tidy(text: str) -> str:
    """Without the differences that cannot be seen: kinds and runs of spaces, and how accents are composed."""
    return " ".join(unicodedata.normalize("NFC", text.translate(INVISIBLE)).split())


def parse_plain_number(cell: str, mark: str | None = None) -> float | None:
    """The cell's number under the decimal `mark`, or None. Without a mark, 1.250 is 1.25 and 1,250 is not read."""
    cell = cell.translate(SIGNS).strip()
    if mark is None:
        if "," not in cell:
            return parse_plain_number(cell, ".")
        return None if AMBIGUOUS.fullmatch(cell) else parse_plain_number(cell, "." if _fits(cell, ".") else ",")
    if _fits(cell, mark):
        cell = re.sub(f"[ '{',' if mark == '.' else '.'}]", "", cell).replace(",", ".")
    elif not cell.lstrip("+-").isalpha():
        return None
    try:
        return float(cell)
    except ValueError:
        return None


def parse_number(cell: str, mark: str | None = None) -> float | None:
    """`parse_plain_number`, also for what a spreadsheet shows: $1,200, 12,50 €, (300), and 15% for 0.15."""
    text, unit, implied = undecorated(cell)
    # Few prices have three decimals, so 1.200 € is not taken for one without a sign of it.
    if not (mark or implied) and unit not in ("", "%") and AMBIGUOUS.fullmatch(text):
        return None
    value = parse_plain_number(text, mark or implied)
    # In decimal, so that 1.1% is the float that 0.011 is.
    return value if value is None or unit != "%" else float(Decimal(repr(value)) / 100)


def _fits(cell: str, mark: str) -> bool:
    return NUMBER[mark].fullmatch(cell) is not None


def cell_type(cell: str) -> str:
    """One of "missing", "number", "date" and "text"."""
    if (cell := cell.strip()).casefold() in MISSING:
        return "missing"
    if parse_number(cell, ".") is not None or parse_number(cell, ",") is not None:
        return "number"
    return "date" if DATE.fullmatch(cell) else "text"


def _own_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark that most of the cells which can be read only one way call for."""
    marked = [undecorated(cell) for cell in cells if "," in cell or "." in cell]
    lead = sum(_fits(text, ",") - _fits(text, ".") for text, _, _ in marked)
    return next((mark for _, _, mark in marked if mark), None) if not lead else "," if lead > 0 else "."


def decimal_marks(columns: Mapping[str, Sequence[str]], default: str | None) -> dict[str, str | None]:
    """Each column's decimal mark. One that shows none follows the others if they agree, or `default` if none does."""
    marks = {name: _own_mark(cells) for name, cells in columns.items()}
    # A program may write 1.2e+06 with a point whatever the locale, so that says nothing of the other columns.
    plain = ([cell for cell in columns[name] if "e" not in cell.lower()] for name in marks if marks[name])
    shown = set(filter(None, map(_own_mark, plain)))
    shared = shown.pop() if len(shown) == 1 else None
    return {
        name: mark or shared or (default if not shown and "," in "".join(columns[name]) else None)
        for name, mark in marks.items()
    }
