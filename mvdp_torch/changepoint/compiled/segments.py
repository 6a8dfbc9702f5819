"""From the kernels' summaries and back pointers to a series' segments."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mvdp_torch.changepoint.changes import what_changed
from mvdp_torch.changepoint.compiled.slots import HEAD, NEARBY, summarise
from mvdp_torch.changepoint.compiled.state import SUMMARY
from mvdp_torch.changepoint.compiled.stream import Stream
from mvdp_torch.changepoint.compiled.universe import parameters
from mvdp_torch.changepoint.results import Segment
from mvdp_torch.changepoint.segment_models import SegmentModel, distinct_names
from mvdp_torch.changepoint.times import Calendar

# A stretch is a spike, or the blur of one change, if it is this short; or short and this much rougher than both sides.
SPIKE_STEPS, BURST_STEPS, ROUGHNESS = 4, 16, 2.0
# After a spike, a series has gone back to how it was if its level and its noise are this near.
SAME_LEVEL, SAME_NOISE = 2.0, 2.0


class Piece(NamedTuple):
    """A segment, each feature's parameters, and the features that changed at its start."""

    segment: Segment
    own: list[dict[str, float]]
    fresh: list[int]

    @property
    def steps(self) -> int:
        return self.segment.stop - self.segment.start


def _piece(
    stream: Stream, s: int, summary: Any, stop: int, models: Sequence[SegmentModel], calendar: Calendar
) -> Piece:
    head, features = dict(zip(SUMMARY, summary, strict=False)), stream.state.features[s]
    start, lower, upper = (int(head[name]) for name in ("start", "lower", "upper"))
    values = np.reshape(summary[HEAD:], (len(features), -1)).tolist()
    own = [
        parameters(models[int(one[0])], one, head["length"], stream.state.covariates[s], partner >= 0)
        for one, partner in zip(values, features["partner"], strict=True)
    ]
    names = distinct_names(models)
    near = [
        when for other, when in stream.sure[s].items() if lower - NEARBY <= other <= upper + NEARBY and when[0] >= start
    ]
    sure_at, sure_stamp = min(near, default=(None, None)) if start else (None, None)
    segment = Segment(
        start,
        stop,
        ", ".join(dict.fromkeys(names[int(one[0])] for one in values)),
        {name: [one.get(name, math.nan) for one in own] for name in dict.fromkeys(key for one in own for key in one)},
        head["probability"] if start else 1.0,
        stream.links[s].get(start, [0])[0],
        interval=(lower, upper),
        sure_at=sure_at,
        time=calendar.time(head["stamp"]),
        sure_time=None if sure_stamp is None else calendar.time(sure_stamp),
    )
    if calendar.kind != "steps":
        segment = replace(
            segment, time_interval=(calendar.time(head["lower_stamp"]), calendar.time(head["upper_stamp"]))
        )
    changed = [one[1] for one in values]
    return Piece(segment, own, [f for f, chance in enumerate(changed) if chance >= min(0.5, max(changed))])


def _is_burst(before: Piece, middle: Piece, after: Piece) -> bool:
    def rough(f: int) -> bool:
        return middle.own[f]["noise_std"] > ROUGHNESS * max(before.own[f]["noise_std"], after.own[f]["noise_std"])

    short = middle.steps <= SPIKE_STEPS and min(before.steps, after.steps) > 2 * middle.steps
    return short or (
        middle.steps <= BURST_STEPS and min(before.steps, after.steps) >= middle.steps and all(map(rough, middle.fresh))
    )


def _went_back(before: Piece, after: Piece, features: list[int]) -> bool:
    def same(old: dict[str, float], new: dict[str, float]) -> bool:
        least, most = sorted((old["noise_std"], new["noise_std"]))
        return (
            abs(new["level"] - old.get("final_level", old["level"])) <= SAME_LEVEL * most and most <= SAME_NOISE * least
        )

    return all(same(before.own[f], after.own[f]) for f in features)


def without_bursts(pieces: list[Piece]) -> list[Piece]:
    """Take out runs of outliers. Each point's evidence is bounded, but a run adds up to a segment."""
    kept = pieces[1:2] if len(pieces) > 1 and pieces[0].steps <= 2 < pieces[1].steps else pieces[:1]
    rest = pieces[1 + (kept[0] is not pieces[0]) :]
    first = pieces[0].segment
    kept[0] = kept[0]._replace(
        segment=replace(
            first, stop=kept[0].segment.stop, model=kept[0].segment.model, parameters=kept[0].segment.parameters
        )
    )
    for after in rest:
        if len(kept) < 2 or not _is_burst(kept[-2], kept[-1], after):
            kept.append(after)
            continue
        burst, before = kept.pop(), kept.pop()
        features = sorted({*burst.fresh, *after.fresh})
        if _went_back(before, after, features):
            longer = max(before, after, key=lambda piece: piece.steps)
            own = [
                old | {"final_level": new.get("final_level", new["level"])}
                for old, new in zip(longer.own, after.own, strict=True)
            ]
            whole = replace(
                before.segment,
                stop=after.segment.stop,
                model=longer.segment.model,
                parameters=longer.segment.parameters,
            )
            kept.append(Piece(whole, own, before.fresh))
            continue
        began, ended = burst.segment, after.segment
        assert began.interval and ended.interval
        times = began.time_interval and ended.time_interval and (began.time_interval[0], ended.time_interval[1])
        blurred = replace(
            began,
            stop=ended.stop,
            model=ended.model,
            parameters=ended.parameters,
            interval=(began.interval[0], ended.interval[1]),
            time_interval=times,
        )
        kept += [before, Piece(blurred, after.own, features)]
    return kept


def segments(stream: Stream, s: int, models: Sequence[SegmentModel], calendar: Calendar) -> list[Segment]:
    """The likeliest segmentation of series `s`, whose warm-up has ended."""
    summary: Any = np.zeros(stream.state.parents.shape[2])
    summarise(stream.posterior, stream.state, s, summary)
    pieces, stop, summary = [], stream.time, summary.tolist()
    while stop:
        pieces.append(_piece(stream, s, summary, stop, models, calendar))
        stop = pieces[-1].segment.start
        summary = stream.links[s][stop][1] if stop else None
    pieces = without_bursts(pieces[::-1]) if stream.options["beta_rlm"][0] else pieces[::-1]
    later = [
        replace(after.segment, changed=what_changed(before.segment, after.segment, after.fresh))
        for before, after in pairwise(pieces)
    ]
    return [pieces[0].segment, *later]
