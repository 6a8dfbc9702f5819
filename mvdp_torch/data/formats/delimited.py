"""From the bytes of a delimited text file to rows of cells: compression, encoding and separator."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import chardet

from mvdp_torch.data.formats.layout import Row
from mvdp_torch.data.formats.spelling import cell_type
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.errors import InputError

# In order of preference: commas lose a tie, since they may be decimal ones.
SEPARATORS = ("\t", ";", "|", ",")
# Splits nothing, for a file of one column.
NO_SEPARATOR = "\x1f"
SNIFFED_LINES = 200
SNIFFED_CHARACTERS = 2**20
MAX_LINE_LENGTH = 2**22
UNDECODED = re.compile("[\udc80-\udcff]+")
UNUSUAL = re.compile("[^ -~\r\n\x1b]")
WIDE = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
# Code pages of other scripts, which are told from Windows-1252 with at least this confidence.
OTHER_SCRIPTS, SURE = ("cp1251", "koi8-r", "cp866", "cp1253", "cp1255", "cp1256", "gb18030", "cp932", "cp949"), 0.05


def _encoding(data: bytes) -> str | None:
    """The likeliest, or None if the `data` are no text. A few bytes seldom show a code page, so Windows-1252 leads."""
    guess = chardet.detect(data, include_encodings=["ascii", "utf-8", "utf-8-sig", "cp1252", *WIDE, *OTHER_SCRIPTS])
    return guess["encoding"] and (codecs.lookup(guess["encoding"]).name if guess["confidence"] >= SURE else "cp1252")


def as_western(line: str) -> str:
    """`line` with the bytes that are not UTF-8 read as Windows-1252, since files of both get joined."""
    return UNDECODED.sub(lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"), line)


def _western_notice(source: str, number: int, line: str) -> str:
    """For the first `line` that is not UTF-8, unless it is not Western text either."""
    # Numbers and repeats would only dilute the evidence.
    words = " ".join(dict.fromkeys(word for word in re.split(r"[,;|\t]", line) if UNUSUAL.search(word)))
    if (encoding := _encoding(words.encode("utf-8", "surrogateescape"))) is None:
        raise InputError(f"{source} is not a text table, nor a Parquet, xlsx or NumPy file; save it as CSV in UTF-8.")
    if encoding in OTHER_SCRIPTS or "\ufffd" in as_western(line):
        raise InputError(
            f"{source}, line {number}: the encoding is neither UTF-8 nor Western European; save the file as UTF-8, "
            f"or name its encoding, as in data.read.encoding={encoding if encoding in OTHER_SCRIPTS else 'cp1251'}."
        )
    start, end = next(UNDECODED.finditer(line)).span()
    return (
        f"{source}, line {number} is not UTF-8, so it is read as Windows-1252: "
        f"{as_western(line[max(0, start - 8) : end + 8]).strip()!r}. If that looks wrong, set data.read.encoding."
    )


def _lines(source: str, file: Any, encoding: str | None, notices: list[str]) -> Iterator[str]:
    guessing, guessed = encoding is None, False
    try:
        if file.peek(2).startswith(b"\x1f\x8b"):
            file = gzip.GzipFile(fileobj=file)
        if encoding is None:
            encoding = wide if (wide := _encoding(file.peek(4096)[:4096])) in WIDE else "utf-8"
        text = io.TextIOWrapper(file, encoding, "surrogateescape", newline="")
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH), ""), 1):
            if len(line) == MAX_LINE_LENGTH:
                raise InputError(f"{source}, line {number} is over the limit of {MAX_LINE_LENGTH:,} characters.")
            if not line.isascii():
                line = line.lstrip("\ufeff")
                if UNDECODED.search(line):
                    if not guessing or encoding != "utf-8":
                        raise InputError(f"{source}, line {number} is not {encoding} text; check data.read.encoding.")
                    notices += [] if guessed else [_western_notice(source, number, line)]
                    line, guessed = as_western(line), True
            # The fence around a table that was copied from Markdown.
            yield "\n" if line.startswith("```") and re.fullmatch(r"```\w*\s*", line) else line
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{source} is a damaged or cut-short gzip file.") from error
    except UnicodeError as error:
        raise InputError(f"{source} is cut short or is not {encoding} text; check data.read.encoding.") from error


def row_reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    if separator == " ":
        # As numpy.savetxt writes: aligned columns, under a header that is a comment.
        lines = (line.strip().removeprefix("# ") + "\n" for line in lines)
    # The csv module rather than pandas, which pads short rows, renames repeated columns and loses line numbers.
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _agreement(sample: list[str], separator: str) -> float:
    """The share of the rows that `separator` cuts into the usual number of cells, or 0 if it makes no table."""
    try:
        rows = [row for row in row_reader(sample, separator) if "".join(row).strip()]
    except csv.Error:
        return 0
    widths = [len(row) for row in rows]
    if not (split := [width for width in widths if width > 1]):
        return 0
    width, count = Counter(split).most_common(1)[0]
    first = widths.index(split[0])
    if separator == " ":
        numeric = sum(cell_type(cell) != "text" for cell in rows[-1]) > width / 2
        return 0.01 if numeric and count == len(rows) else 0
    # A lone name over 1,5 and 2,5 is one column with decimal commas.
    if first and separator == ",":
        numbers = sum(cell_type(",".join(row)) == "number" for row in rows[first:])
        if cell_type(",".join(rows[first])) == "number" and numbers > (len(rows) - first) / 2:
            return 0
    return count / len(rows) if count >= (len(rows) - first) / 2 or len(split) > len(rows) / 2 else 0


def read_rows(source: str, file: Any, options: ReadOptions, notices: list[str]) -> tuple[Iterator[Row], str]:
    """The rows of the open binary `file`, and their separator. `notices` grows as they are read."""
    lines = _lines(source, file, options.encoding, notices)
    sample, size = [], 0
    for line in islice(lines, SNIFFED_LINES + (options.header or 0)):
        sample.append(line)
        if (size := size + len(line)) > SNIFFED_CHARACTERS and len(sample) > (options.header or 0) + 1:
            break
    separator = options.delimiter
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.IGNORECASE)):
        separator, sample[0] = separator or declared[1], "\n"
    # Titles may hold anything, such as a lone quotation mark.
    skipped = (options.header or 1) - 1
    sample[:skipped] = ["\n"] * len(sample[:skipped])
    if separator is None:
        scores = {one: _agreement(sample, one) for one in (*SEPARATORS, " ")}
        separator = max(scores, key=scores.__getitem__) if any(scores.values()) else NO_SEPARATOR

    def rows() -> Iterator[Row]:
        reader, line = row_reader(chain(sample, lines), separator, strict=True), 1
        try:
            for cells in reader:
                yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{source}, line {line}: {error}; check the quotation marks.") from error

    return rows(), separator
