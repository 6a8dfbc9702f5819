"""Markdown tables of measured figures beside their targets."""

import operator
import time
from collections.abc import Callable, Iterable, Sequence
from statistics import median
from typing import Any, NamedTuple

RELATIONS = {"≤": operator.le, "≥": operator.ge, "<": operator.lt}


class Target(NamedTuple):
    metric: str
    relation: str
    bound: float

    def row(self, work: str, value: float, note: str = "") -> list[str]:
        held = RELATIONS[self.relation](value, self.bound)
        wanted = f"{self.metric} {self.relation} {self.bound:.4g}"
        return [work, wanted, f"{value:.4g}", "held" if held else "MISSED", note]


TARGET_COLUMNS = ["Work", "Target", "Measured", "Result", "Notes"]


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


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
