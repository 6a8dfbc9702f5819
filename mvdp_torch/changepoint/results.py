"""What a detector answers."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class Step(NamedTuple):
    """What is known after one observation. A batch adds a first dimension of series; `Detection` adds one of time."""

    forecast: Tensor  # (d,), made before the observation was seen
    lower: Tensor  # (d,), the forecast's central interval; infinite during the warm-up
    upper: Tensor  # (d,)
    outlier_score: Tensor  # the observation's root mean square distance from the forecast, in standard deviations
    segment_start: Tensor  # where the present segment most likely began
    change_declared: Tensor  # whether that start is a changepoint that was never the likeliest before


@dataclass(frozen=True)
class Segment:
    """Observations `start` to `stop` - 1. Parameters are posterior means in the user's units, a value a feature."""

    start: int
    stop: int
    model: str
    parameters: dict[str, list[float]]
    probability: float  # the highest posterior probability reached by a start within 5 steps of `start`
    declared_at: int  # the observation after which `start` first was the likeliest


@dataclass(frozen=True)
class Detection:
    """The likeliest segmentation of one series and, from `detect`, what each step gave."""

    segments: list[Segment]
    steps: Step | None = None
    run_lengths: Tensor | None = None  # (time, R), on request: how many observations came before in the segment
    run_length_probabilities: Tensor | None = None  # (time, R)

    @property
    def changepoints(self) -> list[int]:
        """The 0-based first index of each segment but the first."""
        return [segment.start for segment in self.segments[1:]]

    @property
    def probabilities(self) -> list[float]:
        return [segment.probability for segment in self.segments[1:]]

    @property
    def declared_at(self) -> list[int]:
        return [segment.declared_at for segment in self.segments[1:]]
