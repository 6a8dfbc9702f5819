"""Fetching a public file, converting it to the form that the library reads, and checking what it holds."""

import json
import tempfile
import urllib.request
import zlib
from collections.abc import Callable
from http.client import HTTPException
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from mvdp_torch.core.files import atomic_path
from mvdp_torch.data.formats.spelling import parse_number
from mvdp_torch.data.table import read_table
from mvdp_torch.errors import InputError

TIMEOUT_SECONDS = 30
MAX_BYTES = 2**26
TOLERANCE = 0.05
GOLDEN_RATIO = (1 + 5**0.5) / 2


class Contents(NamedTuple):
    rows: int
    columns: int
    fingerprint: complex


class Original(NamedTuple):
    """`convert` reads the download at its first path, and writes the library's file to its second."""

    url: str
    convert: Callable[[Path, Path], None]
    contents: Contents


def _values(path: Path) -> np.ndarray:
    """The file as a matrix, with a checksum for each cell of text."""
    if path.suffix != ".json":
        cells = list(read_table(path).columns.values())
    elif "series" in (contents := json.loads(path.read_text(encoding="utf-8"))):
        cells = [series["raw"] for series in contents["series"]]
    else:
        cells = [np.array([json.dumps(contents[name], sort_keys=True) for name in sorted(contents)])]

    def value(cell: str) -> float:
        return zlib.crc32(cell.encode()) % 1000 if (number := parse_number(cell)) is None else number

    return np.array([[value(str(cell)) for cell in column] for column in cells]).T


def describe(path: Path) -> Contents:
    """A fingerprint of the values rather than a hash of the bytes, since copies differ in format and rounding.

    Each cell adds a vector in a direction of its own, so a changed or misplaced value moves the sum.
    """
    values = _values(path)
    scale = np.sqrt(np.square(values).mean(0))
    lengths = values / np.where(scale > 0, scale, 1) + np.arcsinh(values)
    angles = 2 * np.pi * (GOLDEN_RATIO * np.arange(values.size) ** 2 % 1)
    return Contents(len(values), values.shape[1], complex(lengths.ravel() @ np.exp(1j * angles)))


def _fetch(url: str, path: Path, title: str) -> None:
    with urllib.request.urlopen(url, timeout=TIMEOUT_SECONDS) as response, path.open("wb") as file:
        size = response.length
        with tqdm(desc=f"Downloading {title}", total=size, unit="B", unit_scale=True) as bar:
            while block := response.read(2**16):
                bar.update(file.write(block))
                if file.tell() > MAX_BYTES:
                    raise OSError(f"it is larger than {MAX_BYTES:,} bytes")
        if size is not None and file.tell() < size:
            raise OSError(f"it ended after {file.tell():,} of {size:,} bytes")


def download(original: Original, path: Path) -> None:
    """`path` appears only once it is whole and checked."""
    advice = f"put a copy of {path.name} in the folder that MVDP_DATA_DIR names"
    with tempfile.TemporaryDirectory() as folder, atomic_path(path) as converted:
        raw = Path(folder) / "download"
        try:
            _fetch(original.url, raw, path.name)
        except (OSError, HTTPException) as error:
            raise InputError(f"Could not download {original.url} ({error}); try again, or {advice}.") from error
        changed = f"{original.url} no longer holds the expected data"
        try:
            original.convert(raw, converted)
            actual, expected = describe(converted), original.contents
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{changed} (it has another format); {advice}.") from error
        if actual[:2] != expected[:2]:
            sizes = f"{actual.rows:,} by {actual.columns} values, not {expected.rows:,} by {expected.columns}"
            raise InputError(f"{changed} ({sizes}); {advice}.")
        if not abs(actual.fingerprint - expected.fingerprint) <= TOLERANCE:
            raise InputError(f"{changed} (its values differ); {advice}.")
