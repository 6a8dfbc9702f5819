"""Whole lines from a pipe, or from a file that grows and may be rotated."""

import codecs
import os
import re
import select
import sys
import time
import zlib
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from mvdp_torch.cli.follow.skips import note
from mvdp_torch.data.formats.delimited import MAX_LINE_LENGTH, as_western
from mvdp_torch.errors import InputError

STANDARD_INPUT = "-"
READ_BYTES = 2**18
POLL_SECONDS = 0.1
# A file is known again by this many of its first bytes, and as many before the place that was reached.
MARK_BYTES = 1024
# A carriage return ends lines if the first one is not followed by a line feed.
LINE_BREAK = re.compile(rb"\n|\r[^\r\n]")
# On Windows, an open file could not be renamed by its writer.
KEEPS_OPEN = sys.platform != "win32"
NOT_LINES = (b"\x1f\x8b", b"PAR1\x15", b"PK\x03\x04", b"\x93NUMPY", codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


class Place(NamedTuple):
    """How many bytes of a file have been read, and how to tell that file from another."""

    inode: int
    offset: int
    checksum: int


class Batch(NamedTuple):
    """`opens` says that the `lines` are the first of a pipe or a file, and `place` is where they end in a file."""

    lines: list[str]
    opens: bool = False
    place: Place | None = None


def _line_break(start: bytes) -> bytes | None:
    """What ends the lines of a source, if its `start` shows that yet."""
    return first[0][:1] if (first := LINE_BREAK.search(start)) else None


class Source:
    """Cuts bytes into lines. A line counts once its line break has come."""

    def __init__(self, name: str, file: BinaryIO | None, encoding: str | None) -> None:
        self.name, self.file, self.encoding = name, file, encoding
        self.rest, self.opens, self.ended = b"", True, False
        self.line_break: bytes | None = None

    def read(self) -> Batch:
        """The lines that have come, after a short wait if there are none."""
        raise NotImplementedError

    def close(self) -> None:
        if self.file is not None:
            self.file.close()

    def _decoded(self, line: bytes) -> str:
        text = (
            line.decode(self.encoding, "replace")
            if self.encoding
            else as_western(line.decode(errors="surrogateescape"))
        )
        # A file that is truncated under its writer begins with zero bytes.
        return text.lstrip("\0\ufeff").rstrip("\r")

    def _cut(self, data: bytes) -> Batch:
        if self.opens and (self.rest + data).startswith(NOT_LINES):
            raise InputError(f"{self.name} is not plain text, so it cannot be followed; write CSV lines in UTF-8.")
        data = self.rest + data
        self.line_break = self.line_break or _line_break(data)
        *lines, self.rest = data.split(self.line_break or b"\n")
        if len(self.rest) > MAX_LINE_LENGTH:
            # Enough is kept for the line to be reported as too long.
            self.rest = self.rest.lstrip(b"\0")[:MAX_LINE_LENGTH]
        opens, self.opens = self.opens, self.opens and not lines
        return Batch([self._decoded(line) for line in lines], opens)

    def _drop_rest(self) -> None:
        if self.rest.strip():
            note(
                f"The last line of {self.name} has no line break, so it is skipped: {self._decoded(self.rest[:60])!r}."
            )
        self.rest = b""


class Pipe(Source):
    """A source that can be read only once, and that ends."""

    @staticmethod
    def _is_ready(file: BinaryIO, seconds: float) -> bool:
        # Windows cannot poll a pipe, so there the read itself waits.
        return bool(seconds) if sys.platform == "win32" else bool(select.select([file], [], [], seconds)[0])

    def read(self) -> Batch:
        assert self.file is not None
        data = b""
        while not self.ended and len(data) < READ_BYTES and self._is_ready(self.file, 0 if data else POLL_SECONDS):
            more = os.read(self.file.fileno(), READ_BYTES)
            data, self.ended = data + more, not more
        batch = self._cut(data)
        if self.ended:
            self._drop_rest()
        return batch


def _bytes_at(file: BinaryIO, offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)


def _place(file: BinaryIO, offset: int) -> Place:
    count = min(offset, MARK_BYTES)
    marks = _bytes_at(file, 0, count) + _bytes_at(file, offset - count, count)
    return Place(os.fstat(file.fileno()).st_ino, offset, zlib.crc32(marks))


def _holds(file: BinaryIO, place: Place) -> bool:
    """Whether the file still has the bytes that led up to the `place`."""
    return _place(file, place.offset).checksum == place.checksum


class GrowingFile(Source):
    """A source that never ends. When another file takes its name, the rest of the old one is read first."""

    def __init__(self, path: Path, encoding: str | None, place: Place | None) -> None:
        super().__init__(str(path), None, encoding)
        self.path, self.place, self.offset = path, place, 0
        if place is not None:
            self._find_again(place)

    def _find_again(self, place: Place) -> None:
        """Open the file that was being read at `place`, even if it has been renamed since."""
        renamed = []
        with suppress(OSError), os.scandir(self.path.parent) as entries:
            renamed = [Path(entry) for entry in entries if entry.inode() == place.inode and entry.is_file()]
        for path in [self.path, *renamed]:
            with suppress(OSError):
                if _holds(file := path.open("rb", buffering=0), place):
                    self.file, self.offset, self.opens = file, place.offset, False
                    self.line_break = self.line_break or _line_break(_bytes_at(file, 0, READ_BYTES))
                    return
                file.close()
        self._restart("is not the file that was being read")

    def _restart(self, cause: str) -> None:
        self._drop_rest()
        note(f"{self.name} {cause}, so it is read from its start.")
        self.place, self.offset, self.opens = None, 0, True
        self.line_break = None

    def _is_replaced(self, file: BinaryIO) -> bool:
        """Whether another file has the name, and holds data. Until it does, the writer may still use the old one."""
        with suppress(OSError):
            status = self.path.stat()
            return status.st_size > 0 and not os.path.samestat(status, os.fstat(file.fileno()))
        return False

    def _more(self) -> bytes:
        if self.file is None:
            try:
                self.file = self.path.open("rb", buffering=0)
            except FileNotFoundError:
                return b""
        # Asked before the read, so that nothing that the old file gets in between is missed.
        replaced = self._is_replaced(self.file)
        data = _bytes_at(self.file, self.offset, READ_BYTES)
        if os.fstat(self.file.fileno()).st_size < self.offset or (self.place and not _holds(self.file, self.place)):
            self._restart("was truncated or rewritten")
            return self._more()
        if replaced and not data:
            self.file.close()
            self.file = self.path.open("rb", buffering=0)
            if self.place and _holds(self.file, self.place):
                self.offset, self.rest = self.place.offset, b""
            else:
                self._restart("was rotated")
            return self._more()
        return data

    def read(self) -> Batch:
        if self.file is None and self.place is not None and not KEEPS_OPEN:
            self._find_again(self.place)
        data = self._more()
        self.offset += len(data)
        if (batch := self._cut(data)).lines:
            assert self.file is not None
            self.place = _place(self.file, self.offset - len(self.rest))
        if not KEEPS_OPEN and self.file is not None:
            self.file.close()
            self.file, self.offset, self.rest = None, self.place.offset if self.place else 0, b""
        if not (data if KEEPS_OPEN else batch.lines):
            time.sleep(POLL_SECONDS)
        return batch._replace(place=self.place)


def source_name(path: str) -> str:
    return "standard input" if path == STANDARD_INPUT else path


def open_source(path: str, encoding: str | None, place: Place | None) -> Source:
    """The source of lines at `path`. `place` is where an earlier run stopped, if it read a file."""
    if encoding is not None and not "a\n".encode(encoding).endswith(b"a\n"):
        raise InputError(f"{encoding} text cannot be followed; write CSV lines in UTF-8.")
    if path == STANDARD_INPUT:
        return Pipe(source_name(path), os.fdopen(os.dup(sys.stdin.fileno()), "rb", buffering=0), encoding)
    file = Path(path).expanduser()
    if file.is_dir() or (place is None and not file.exists()):
        raise InputError(f"{file} is a folder; name a file." if file.is_dir() else f"No file at {file}.")
    if file.is_file() or not file.exists():
        return GrowingFile(file, encoding, place)
    # A named pipe would otherwise not open until it has a writer.
    flags = os.O_RDONLY | (os.O_NONBLOCK if sys.platform == "linux" else 0)
    return Pipe(path, os.fdopen(os.open(file, flags), "rb", buffering=0), encoding)
