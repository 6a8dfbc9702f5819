"""What a detector answers."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor


class Step(NamedTuple):
    """What is known after one observation. A batch adds a first dimension of series; `Detection` adds one of time.

    Example:
        >>> import mvdp_torch as mv
        >>> mv.ChangepointDetector(2).update([0.5, 7.0]).forecast.shape
        torch.Size([2])
    """

    forecast: Tensor  # (d,), made before the observation was seen
    lower: Tensor  # (d,), the forecast's central interval; infinite during the warm-up
    upper: Tensor  # (d,)
    outlier_score: Tensor  # the observation's root mean square distance from the forecast, in standard deviations
    segment_start: Tensor  # where the present segment most likely began
    change_declared: Tensor  # whether that start is a changepoint that was never the likeliest before


@dataclass(frozen=True)
class Segment:
    """Observations `start` to `stop` - 1, and the change that began them.

    Attributes:
        model: The likeliest segment model; with several features, that of the one likeliest to have changed.
        parameters: Posterior means in the user's units, a value a feature, and 0 where its model has no such term.
        probability: The posterior probability of a change near `start`.
        declared_at: The observation after which `start` first was the likeliest.
        interval: The first and last index of a 90% interval for `start`.
        changed: For each of "level", "slope", "noise", "autocorrelation", "correlation", "zeros" and "coefficients"
            that changed at `start`, the features in which it did. The greatest change comes first.
        sure_at: The observation after which `probability` first reached 0.95, if it has.
        time, time_interval, sure_time: `start`, `interval` and `sure_at` as times, if the detector was given any.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> last = mv.ChangepointDetector().detect(torch.randn(120) + 8 * (torch.arange(120) >= 70)).segments[-1]
        >>> last.start, last.stop, round(last.parameters["level"][0])
        (70, 120, 8)
    """

    start: int
    stop: int
    model: str
    parameters: dict[str, list[float]]
    probability: float
    declared_at: int
    interval: tuple[int, int] | None = None
    changed: dict[str, list[int]] = field(default_factory=dict)
    sure_at: int | None = None
    time: Any = None
    time_interval: tuple[Any, Any] | None = None
    sure_time: Any = None


@dataclass(frozen=True)
class Detection:
    """The likeliest segmentation of one series and, from `detect`, what each step gave.

    The properties list a field of each `Segment` but the first, so they have an entry a changepoint.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> found = mv.ChangepointDetector().detect(torch.randn(120) + 8 * (torch.arange(120) >= 70))
        >>> found.changepoints, found.intervals, found.changes
        ([70], [(70, 70)], [{'level': [0]}])
    """

    segments: list[Segment]
    steps: Step | None = None
    run_lengths: Tensor | None = None  # (time, R), on request: how many observations came before in the segment
    run_length_probabilities: Tensor | None = None  # (time, R)
    periods: list[Any] = field(default_factory=list)  # of each feature's main cycle, or None

    def _listed(self, name: str) -> list[Any]:
        return [getattr(segment, name) for segment in self.segments[1:]]

    @property
    def changepoints(self) -> list[int]:
        """The 0-based first index of each segment but the first."""
        return self._listed("start")

    @property
    def probabilities(self) -> list[float]:
        return self._listed("probability")

    @property
    def declared_at(self) -> list[int]:
        return self._listed("declared_at")

    @property
    def sure_at(self) -> list[int | None]:
        return self._listed("sure_at")

    @property
    def intervals(self) -> list[tuple[int, int] | None]:
        return self._listed("interval")

    @property
    def changes(self) -> list[dict[str, list[int]]]:
        return self._listed("changed")

    @property
    def times(self) -> list[Any]:
        return self._listed("time")
