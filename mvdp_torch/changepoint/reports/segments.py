"""From the summaries that the back pointers hold to a series' segments."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from mvdp_torch.changepoint.kernels.hypotheses import NEARBY
from mvdp_torch.changepoint.kernels.state import SUMMARY
from mvdp_torch.changepoint.posterior import Fit
from mvdp_torch.changepoint.reports.changes import size_of, what_changed
from mvdp_torch.changepoint.reports.pieces import Piece
from mvdp_torch.changepoint.results import Segment
from mvdp_torch.changepoint.times import Calendar


def piece_of(
    summary: Iterable[float],
    fits: Sequence[Fit],
    stop: int,
    declared_at: int,
    sure: Mapping[int, Any],
    calendar: Calendar,
) -> Piece:
    """`sure` maps starts to the step and the time stamp at which they became sure."""
    head = dict(zip(SUMMARY, map(float, summary), strict=False))
    start, lower, upper = (int(head[name]) for name in ("start", "lower", "upper"))
    near = [when for other, when in sure.items() if lower - NEARBY <= other <= upper + NEARBY and when[0] >= start]
    sure_at, sure_stamp = min(near, default=(None, None)) if start else (None, None)
    ends, likeliest = (calendar.time(head["lower_stamp"]), calendar.time(head["upper_stamp"])), max(fits, key=_changed)
    segment = Segment(
        start,
        stop,
        likeliest.model,
        {},
        head["probability"] if start else 1.0,
        declared_at,
        interval=(lower, upper),
        sure_at=sure_at,
        time=calendar.time(head["stamp"]),
        time_interval=None if calendar.kind == "steps" else ends,
        sure_time=None if sure_stamp is None else calendar.time(sure_stamp),
    )
    fresh = [f for f, fit in enumerate(fits) if fit.changed >= min(0.5, likeliest.changed)]
    kinds, parameters = [fit.kind for fit in fits], [fit.parameters for fit in fits]
    return Piece(segment, kinds, parameters, fresh, any(fits[f].settling for f in fresh))


def _changed(fit: Fit) -> float:
    return fit.changed


def _parameters(piece: Piece) -> dict[str, list[float]]:
    """A term that a feature's model lacks is 0, and a level that stays ends where it began."""
    names = dict.fromkeys(name for parameters in piece.parameters for name in parameters)
    return {
        name: [
            float(parameters.get(name, parameters["level"] if name == "final_level" else 0.0))
            for parameters in piece.parameters
        ]
        for name in names
    }


def _walks(before: Piece, after: Piece) -> list[int]:
    return [f for f in after.fresh if "random_walk" in (before.kinds[f], after.kinds[f])]


def changed_between(before: Piece, after: Piece) -> dict[str, list[int]]:
    """`Segment.changed` of `after`, but for its cycles."""
    return what_changed(
        before.parameters, after.parameters, after.fresh, min(before.steps, after.steps), _walks(before, after)
    )


def segments_of(pieces: list[Piece], cycle_ends: Mapping[int, int]) -> list[Segment]:
    """With what changed at each start."""
    segments = [replace(pieces[0].segment, parameters=_parameters(pieces[0]))]
    for before, after in pairwise(pieces):
        changed = changed_between(before, after)
        counts = [one.steps * one.observed for one in (before, after)]
        size = size_of(
            before.parameters, after.parameters, changed, min(before.steps, after.steps), counts, _walks(before, after)
        )
        changed |= {"cycle": [cycle_ends[after.segment.start]]} if after.segment.start in cycle_ends else {}
        segments.append(replace(after.segment, parameters=_parameters(after), changed=changed, size=size))
    return segments
