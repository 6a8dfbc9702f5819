"""Timing, and Markdown tables of measured figures."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import median
from typing import Any

COLUMNS = ["Work", "Figure", "Measured", "Notes"]


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{' --- |' * len(columns)}", flush=True)
    for row in rows:
        cells = [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row]
        print(f"| {' | '.join(cells)} |", flush=True)


def median_turns(turn: Callable[[], tuple[float, float]], count: int) -> tuple[float, float]:
    """The medians of our time and the peer's. `turn` times one and then the other, so that both meet the same load."""
    ours, theirs = zip(*(turn() for _ in range(count)), strict=True)
    return median(ours), median(theirs)


def python_output(*arguments: str) -> bytes:
    """What Python prints for these `arguments`, in a new process that imports this checkout."""
    paths = [str(Path(__file__).resolve().parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}
    return subprocess.check_output([sys.executable, *arguments], env=environment)


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
