"""What a detector answers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor


@dataclass(frozen=True)
class Alert:
    """One event, reported once and never withdrawn.

    Attributes:
        kind: "change" if the series has stayed different, or "incident" if it came back.
        start: The index of the event's first observation.
        raised_at: The observation after which the alert was raised.
        features: Those that moved, the furthest first.
        before, after: For each of those, the `measure` before and since, without its cycles. An incident's `after` is
            its most extreme value.
        probability: That the event is more than the series' usual variation.
        measure: What moved: "level", or for a change any other key of `Segment.changed`.
        time, raised_time: `start` and `raised_at` as times, if the detector was given any.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> (alert,) = mv.ChangepointDetector().detect(torch.randn(400) + 8 * (torch.arange(400) >= 300)).alerts
        >>> alert.kind, alert.start, alert.features, round(alert.after[0] - alert.before[0])
        ('change', 300, [0], 8)
    """

    kind: str
    start: int
    raised_at: int
    features: list[int]
    before: list[float]
    after: list[float]
    probability: float
    measure: str = "level"
    time: Any = None
    raised_time: Any = None


class Size(NamedTuple):
    """How much a parameter rose at a change, in your units, with a 90% interval."""

    estimate: float
    lower: float
    upper: float


class _StepFields(NamedTuple):
    forecast: Tensor
    lower: Tensor
    upper: Tensor
    outlier_score: Tensor
    segment_start: Tensor
    change_declared: Tensor


class Step(_StepFields):
    """What is known after one observation. A batch adds a first dimension of series; `Detection` adds one of time.

    It unpacks as its first six attributes.

    Attributes:
        forecast: (d,), made before the observation was seen.
        lower, upper: (d,), the forecast's central interval; infinite during the warm-up.
        outlier_score: The observation's root mean square distance from the nearest usual mode of the forecast, in
            standard deviations. Beyond 100, it grows only with the log of the distance.
        segment_start: Where the present segment most likely began.
        change_declared: Whether that start is a changepoint that was never the likeliest before.
        tail_probability: How often the series has been at least this surprising. On calm data it is about uniform.
        alerts: The `Alert`s that were raised; for a batch, a list for each series.

    Example:
        >>> import mvdp_torch as mv
        >>> step = mv.ChangepointDetector(2).update([0.5, 7.0])
        >>> step.forecast.shape, step.alerts
        (torch.Size([2]), [])
    """

    tail_probability: Tensor = None  # type: ignore[assignment]
    alerts: Sequence[Any] = ()


def make_step(parts: Sequence[Tensor], alerts: Sequence[Any]) -> Step:
    """From its first seven attributes, in order."""
    step = tuple.__new__(Step, parts[:6])
    step.tail_probability, step.alerts = parts[6], alerts
    return step


@dataclass(frozen=True)
class Segment:
    """Observations `start` to `stop` - 1, and the change that began them.

    Attributes:
        model: The likeliest segment model; with several features, that of the one likeliest to have changed.
        parameters: Posterior means in the user's units, a value a feature, and 0 where its model has no such term.
        probability: The posterior probability of a change near `start`.
        declared_at: The observation after which `start` first was the likeliest.
        interval: The first and last index of a 90% interval for `start`.
        changed: For each of "level", "slope", "noise", "autocorrelation", "correlation", "zeros", "coefficients" and
            "cycle" that changed at `start`, the features in which it did. The greatest change comes first.
        size: Of that greatest change: its `estimate`, and the `lower` and `upper` ends of a 90% interval.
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
    size: Size | None = None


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
    alerts: list[Alert] = field(default_factory=list)  # all since the stream began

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

    @property
    def sizes(self) -> list[Size | None]:
        return self._listed("size")
