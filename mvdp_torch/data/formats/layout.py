"""Finding the table among the rows of a text file or a sheet: titles, the header, empty rows and a row of totals."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from mvdp_torch.data.formats.spelling import cell_type, parse_number, tidy
from mvdp_torch.errors import InputError

# A line number, and the cells that start on it.
Row = tuple[int, list[str]]

MAX_COLUMNS = 10_000
# The layout and the decimal marks are judged from the start of the file, however it is cut into chunks.
SAMPLE_ROWS = 1000
SAMPLE_CELLS = 50_000
HEADER_ROWS = 100
HEADER_COLUMNS = 60
TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|totale|totaal|somme|suma|合计|合計|итого) ?:?", re.IGNORECASE)


def check_width(source: str, width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(f"{source} has {width:,} columns, and the limit is {MAX_COLUMNS:,}; is it transposed?")


def header_names(source: str, header: Sequence[str]) -> list[str]:
    """The columns' names from a header's cells. An empty one is named as pandas names it."""
    check_width(source, len(header))
    names = [tidy(name) or f"Unnamed: {index}" for index, name in enumerate(header)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{source} has more than one column called {repeated[0]!r}; rename one.")
    return names


def _is_blank(cells: Sequence[str]) -> bool:
    return not any(map(str.strip, cells))


def _cell(cells: Sequence[str], index: int) -> str:
    return cells[index].strip() if index < len(cells) else ""


def _find_header(rows: Sequence[Row]) -> int:
    """The position in `rows`, none of which is blank, of the one that best names the columns."""
    types = [[cell_type(cell) for cell in cells[:HEADER_COLUMNS]] for _, cells in rows]
    # The later half is the surest to be data.
    body, usual = types[len(types) // 2 :], {}
    for index in range(max(map(len, body))):
        if counts := Counter(row[index] for row in body if index < len(row) and row[index] != "missing"):
            usual[index] = counts.most_common(1)[0][0]
    typed = {index: kind for index, kind in usual.items() if kind != "text"}

    def has_index(cells: list[str]) -> bool:
        """pandas leaves its index column without a name."""
        return 0 in usual and not cells[0].strip() and all(map(str.strip, cells[1 : len(usual)]))

    def is_wide(position: int) -> bool:
        cells = rows[position][1][:HEADER_COLUMNS]
        filled = sum(bool(cell.strip()) for cell in cells) + has_index(cells)
        return filled >= max(len(usual) / 2, min(len(usual), 2))

    def is_data(position: int) -> bool:
        return 2 * sum(_cell(types[position], index) == kind for index, kind in typed.items()) > len(typed)

    def rank(position: int) -> tuple[int, ...]:
        line, cells = rows[position]
        names = {cell for cell, kind in zip(cells, types[position], strict=False) if kind == "text"}
        names |= {""} if has_index(cells) else set()
        # In a tie, a row after a blank line beats the titles above it, and an earlier row beats the units below it.
        return len(names), not cells[0].startswith("#"), line - position, -position

    wide = [position for position in range(len(rows)) if is_wide(position)]
    first_data = next((position for position in wide if is_data(position)), 0)
    above = [position for position in wide if position < first_data]
    best = max(above, key=rank) if above else wide[0] if wide else 0
    # A header with few names, such as "y,,", is still not a title if only data follows it.
    unnamed = best and not above and is_data(best) and not all(map(str.isdigit, rows[best][1][1:] or rows[best][1]))
    return best - 1 if unnamed and len(rows[best - 1][1]) == len(rows[best][1]) and "text" not in types[best] else best


@dataclass
class Layout:
    """Where the columns are. `unit` is "line" for text, or "row" for a sheet, whose rows end at their last value."""

    source: str
    unit: str
    notices: list[str]
    keep_blank: bool = False

    def read(self, rows: Iterator[Row], header_line: int | None) -> tuple[list[str], list[Row], Iterator[Row]]:
        """The columns' names, a sample of the rows of data, and all of them. Each row has a cell for each name."""
        start, filled = self._start(rows, header_line or 0)
        if len(filled) < (1 if header_line is False else 2):
            raise InputError(f"{self.source} has no rows of data; it needs a header line and at least one row.")
        if header_line is False:
            width = max(len(cells) for _, cells in filled) if self.unit == "row" else len(filled[0][1])
            line, header = filled[0][0] - 1, [str(index) for index in range(width)]
        else:
            position = 0 if header_line else _find_header(filled[:HEADER_ROWS])
            (line, header), title, filled = filled[position], filled[:position], filled[position + 1 :]
            if not filled:
                raise InputError(f"{self.source} has no rows of data below its header at {self.unit} {line}.")
            if title:
                self.notices.append(
                    f"{self.source}: the header is taken to be {self.unit} {line}, and what is above it is skipped; "
                    "data.read.header names another."
                )
            if not header_line:
                self._check_is_header(header, filled[:HEADER_ROWS])
        if self.unit == "row":
            header = header + [""] * (max(len(cells) for _, cells in filled) - len(header))
        kept = [
            index
            for index, name in enumerate(header)
            if name.strip() or any(_cell(cells, index) for _, cells in filled)
        ]
        names = header_names(self.source, header)
        sample = [(number, [_cell(cells, index) for index in kept]) for number, cells in filled]
        usual = Counter(len(cells) for _, cells in filled).most_common(1)[0][0]
        data = self._without_blanks((row for row in chain(start, rows) if row[0] > line), len(kept))
        data = self._without_totals(self._aligned(data, len(header), usual, kept), sample)
        return [names[index] for index in kept], sample, data

    def _start(self, rows: Iterator[Row], first_line: int) -> tuple[list[Row], list[Row]]:
        """The first rows from `first_line` on, and those of them that are not blank."""
        start: list[Row] = []
        filled: list[Row] = []
        size = 0
        for row in rows:
            if row[0] < first_line:
                continue
            start.append(row)
            if not _is_blank(row[1]):
                check_width(self.source, len(row[1]))
                filled.append(row)
                size += len(row[1])
                if len(filled) >= SAMPLE_ROWS or (size >= SAMPLE_CELLS and len(filled) >= 10):
                    break
        return start, filled

    def _check_is_header(self, header: list[str], below: Sequence[Row]) -> None:
        """A first row of data must not be lost as the header. Whole numbers, such as years, can be names."""
        cells = {index: cell.strip() for index, cell in enumerate(header[:HEADER_COLUMNS]) if cell.strip()}
        types = {index: cell_type(cell) for index, cell in cells.items()}
        alike = [
            any(_cell(row, index) == cell for _, row in below)
            if types[index] in ("text", "missing")
            else any(cell_type(_cell(row, index)) == types[index] for _, row in below)
            for index, cell in cells.items()
        ]
        fractions = any(types[index] in ("number", "date") and not cell.isdigit() for index, cell in cells.items())
        if all(alike) and fractions:
            raise InputError(
                f"{self.source} starts with data; add a header line that names the columns, or set "
                "data.read.header=false. If that line is the header, give its number, as in data.read.header=1."
            )
        if all(alike) or fractions:
            self.notices.append(
                f"{self.source}: the first {self.unit} is read as the header, though it looks like data; "
                "if it is, set data.read.header=false."
            )

    def _without_blanks(self, rows: Iterator[Row], width: int) -> Iterator[Row]:
        """Blank rows count only once a row of data follows them."""
        pending: list[int] = []
        skipped, first, warned = 0, 0, False
        waiting, first_waiting = 0, 0
        for line, cells in rows:
            if not _is_blank(cells):
                if pending and width == 1 and not warned:
                    warned = True
                    self.notices.append(
                        f"{self.source} has one column, so an empty {self.unit}, such as {self.unit} {pending[0]}, "
                        "is read as a missing value; remove those that are only spacing."
                    )
                yield from ((number, []) for number in pending)
                skipped, first = skipped + waiting, first or first_waiting
                pending, waiting, first_waiting = [], 0, 0
                yield line, cells
            # Under a single column, an empty line is a missing value rather than spacing.
            elif width == 1 or (self.keep_blank and (len(cells) > 1 or self.unit == "row")):
                pending.append(line)
            else:
                waiting, first_waiting = waiting + 1, first_waiting or line
        if skipped:
            self.notices.append(
                f"{self.source}: skipped empty {self.unit}s ({skipped:,}, the first at {self.unit} {first})."
            )

    def _aligned(self, rows: Iterator[Row], width: int, usual: int, kept: list[int]) -> Iterator[Row]:
        """The `kept` cells of each row. Rows may differ from the header's `width` by a trailing separator."""
        is_whole, wanted = len(kept) == width, set(kept)
        for line, cells in rows:
            if is_whole and len(cells) == width:
                yield line, cells
                continue
            fits = not cells or self.unit == "row" or (len(cells) in (width, usual) and len(cells) > kept[-1])
            stray = [cell for index, cell in enumerate(cells) if index not in wanted and cell.strip()]
            if not fits or (stray and len(cells) > width):
                raise InputError(f"{self.source}, {self.unit} {line}: {len(cells)} cells, but the header has {width}.")
            if stray:
                raise InputError(f"{self.source}, {self.unit} {line}: {stray[0]!r} is in a column with no name.")
            yield line, [_cell(cells, index) for index in kept]

    def _without_totals(self, rows: Iterator[Row], sample: Sequence[Row]) -> Iterator[Row]:
        last = next(rows)
        for row in rows:
            yield last
            last = row
        if _is_totals(last, sample):
            self.notices.append(f"{self.source}, {self.unit} {last[0]} holds totals, so it is skipped.")
        else:
            yield last


def _is_totals(last: Row, sample: Sequence[Row]) -> bool:
    """Whether the `last` row has a label like "Total" of its own and, if the sample is the whole file, a true sum."""
    line, cells = last
    above = [row for number, row in sample if number < line]
    labels = [index for index, cell in enumerate(cells) if TOTAL.fullmatch(cell.strip())]
    if not labels or len(above) < 2 or any(TOTAL.fullmatch(row[labels[0]]) for row in above):
        return False
    return len(above) == len(sample) or any(
        math.isclose(total, sum(parse_number(row[index], mark) or 0 for row in above), rel_tol=1e-3)
        for index, cell in enumerate(cells)
        for mark in ".,"
        if (total := parse_number(cell, mark))
    )
