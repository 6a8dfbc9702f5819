"""What makes a detector's steps atomic: a snapshot of its engine, and the rows that were taken in whole since."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from mvdp_torch.changepoint.observations import Observations
from mvdp_torch.changepoint.times import Calendar

if TYPE_CHECKING:
    from mvdp_torch.changepoint.engine import Engine

# The most steps between snapshots. An interrupted call loses at most so many, and recovery repeats at most twice that.
SNAPSHOT_STEPS = 1024


class Snapshot(NamedTuple):
    state: dict[str, Any]
    parameters: dict[str, Tensor]

    @classmethod
    def of(cls, engine: "Engine") -> "Snapshot":
        return cls(engine.to_dict(), {name: value.detach().clone() for name, value in engine.parameters.items()})


class Journal(NamedTuple):
    """An engine changes its arrays in place, so an interrupt can leave it between two steps.

    A journal never changes, and so can be replaced in one assignment. `entries` is empty, or the earlier entries and
    the latest rows. With no `snapshot`, they go into a new engine.
    """

    series: int
    batched: bool
    calendar: Calendar
    snapshot: Snapshot | None = None
    entries: tuple = ()
    steps: int = 0

    def after(self, rows: Observations) -> "Journal":
        return Journal(*self[:4], (self.entries, rows), self.steps + rows.y.shape[1])

    def restarted(self, engine: "Engine") -> "Journal":
        return Journal(*self[:3], Snapshot.of(engine))

    @torch.no_grad()
    def replay(self, open_engine: Callable[..., "Engine"]) -> "Engine":
        engine = open_engine(self.series, self.calendar, self.snapshot and self.snapshot.state)
        entries, taken = self.entries, []
        if self.snapshot is not None:
            for name, value in self.snapshot.parameters.items():
                engine.parameters[name].copy_(value)
        while entries:
            entries, rows = entries
            taken.append(rows)
        for rows in reversed(taken):
            engine.take(rows)
        return engine


def pieces(rows: Observations, singly: bool = False) -> Iterator[Observations]:
    """The `rows`, `singly` or `SNAPSHOT_STEPS` at a time."""
    size = 1 if singly else SNAPSHOT_STEPS
    for start in range(0, rows.y.shape[1], size):
        yield Observations._make(None if part is None else part[:, start : start + size] for part in rows)
