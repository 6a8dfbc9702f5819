"""Reading a file into a table of cells. All input files are opened here."""

import codecs
import csv
import difflib
import gzip
import io
import os
import re
import zlib
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from mvdp_torch.errors import InputError

SEPARATORS = ("\t", ";", ",", "|")
SNIFFED_ROWS = 50
# UTF-32 first: its little-endian mark begins with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
DECIMAL = re.compile(r"[+-]?\d*[.,]\d+([eE][+-]?\d+)?")


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of text cells, each an object array (n,), and the line (n,) of `source` that each row starts on."""

    source: str
    columns: dict[str, np.ndarray]
    lines: np.ndarray
    separator: str = ","
    notices: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: str) -> str:
        """The table's spelling of the column `name`. Letter case matters only where it tells columns apart."""
        if name in self.columns:
            return name
        alike = [column for column in self.columns if column.casefold() == name.strip().casefold()]
        if len(alike) == 1:
            return alike[0]
        names = list(self.columns)
        if close := difflib.get_close_matches(name, names, n=1):
            hint = f"did you mean {close[0]!r}?"
        else:
            hint = f"its columns are {', '.join(map(repr, names[:12]))}{', ...' if len(names) > 12 else '.'}"
        raise InputError(f"{self.source} has no column {name!r}; {hint}")

    def locate(self, name: str, row: int) -> str:
        return f"{self.source}, line {self.lines[row]}, column {name!r}"


def _read_text(path: Path) -> str:
    if not path.exists() or path.is_dir():
        raise InputError(f"{path} is a folder; name a CSV file." if path.is_dir() else f"No file at {path}.")
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (EOFError, OSError, zlib.error) as error:
            raise InputError(f"{path} is a damaged or cut-short gzip file.") from error
    marked = [encoding for mark, encoding in BYTE_ORDER_MARKS.items() if raw.startswith(mark)]
    for encoding in marked[:1] or ["utf-8-sig", "cp1252", "latin-1"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError(f"{path} is not a text table; save it as CSV in UTF-8.")


def _sniff_separator(text: str) -> str:
    """The separator that splits the header, and gives the most of the first rows as many cells."""

    def agreement(separator: str) -> tuple[float, int]:
        rows = filter(None, csv.reader(io.StringIO(sample, newline=""), delimiter=separator, skipinitialspace=True))
        try:
            widths = [len(row) for row in islice(rows, SNIFFED_ROWS)]
        except csv.Error:
            return 0, 0
        # Commas lose a tie, since they may be decimal ones.
        return (widths.count(widths[0]) / len(widths), separator != ",") if widths and widths[0] > 1 else (0, 0)

    sample = text[: 2**20]
    best = max(SEPARATORS, key=agreement)
    return best if agreement(best)[0] else ","


def _read_rows(path: Path, text: str, separator: str, keep_blank: bool) -> tuple[list[list[str]], list[int], list[int]]:
    """The rows, the line of each, and the empty lines that were skipped between them."""
    # The csv module rather than pandas, which pads short rows, renames repeated columns and loses line numbers.
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True)
    rows: list[list[str]] = []
    lines, empty, line = [], [], 1
    try:
        for row in reader:
            # Under a single column, an empty line is a missing value rather than spacing.
            if any(cell.strip() for cell in row) or (rows and (len(rows[0]) == 1 or (keep_blank and len(row) > 1))):
                rows.append(row or [""])
                lines.append(line)
            elif rows:
                empty.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}; check the quotation marks.") from error
    while rows and not "".join(rows[-1]).strip():
        del rows[-1], lines[-1]
    return rows, lines, [line for line in empty if line < lines[-1]]


def read_table(path: str | os.PathLike[str], keep_blank: bool = False) -> Table:
    """A CSV file with a header line. Compression, encoding and separator are detected.

    `keep_blank` keeps the rows within the data that have separators but no values.
    """
    path = Path(path).expanduser()
    text = _read_text(path)
    separator = _sniff_separator(text)
    rows, lines, empty = _read_rows(path, text, separator, keep_blank)
    if len(rows) < 2:
        raise InputError(f"{path} has no rows of data; it needs a header line and at least one row.")
    header = [name.strip() for name in rows[0]]
    if all(DECIMAL.fullmatch(name) or name.lstrip("+-").isdigit() for name in header) and any(
        DECIMAL.fullmatch(name) for name in header
    ):
        raise InputError(f"{path} starts with numbers; add a header line that names the columns.")
    for row, line in zip(rows, lines, strict=True):
        if len(row) != len(header):
            raise InputError(f"{path}, line {line}: {len(row)} cells, but the header has {len(header)}.")
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise InputError(f"{path} has more than one column called {repeated[0]!r}; rename one.")
    cells = np.array(rows[1:], dtype=object)
    columns = {
        name or f"Unnamed: {index}": cells[:, index]
        for index, name in enumerate(header)
        if name or any(cell.strip() for cell in cells[:, index])
    }
    notices = [f"{path}: skipped empty lines ({len(empty)}, the first at line {empty[0]})."] if empty else []
    return Table(str(path), columns, np.array(lines[1:]), separator, notices)
