"""The pieces of the best segmentation, and which of them are no changes after all."""

from collections.abc import Container, Mapping
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

from mvdp_torch.changepoint.kernels.step import SURE
from mvdp_torch.changepoint.reports.changes import (
    MOVING_LEVEL,
    ZERO_SHARE,
    change_sizes,
    have_modes,
    within_a_mode,
)
from mvdp_torch.changepoint.results import Segment

# So few first values may be a spike.
SPIKE_STEPS = 4
# Changes of different features within SPREAD_STEPS are one. If they share a feature, it may take SHARED_STEPS.
SPREAD_STEPS, SHARED_STEPS = 16, 32
# So many values may be too few to show the noise's modes.
MODE_STEPS = 24
# After a spike, a series has gone back to how it was if its level and its noise are this near.
SAME_LEVEL, SAME_NOISE = 2.0, 2.0
# While its noise settles, a segment goes on if its level stays this near.
SETTLED_LEVEL = 0.75
# Beside a trend, a step must be this many standard deviations.
DRIFTING_LEVEL = 0.75
WANDERING = ("random_walk", "smooth")


class Piece(NamedTuple):
    """A segment, each feature's model and parameters, and the features that changed at its start."""

    segment: Segment
    kinds: list[str]
    parameters: list[dict[str, float]]
    fresh: list[int]
    # Whether, in one of those, the noise was still falling from its prior's when the segment ended.
    settling: bool = False
    # The share of its values that are not missing.
    observed: float = 1.0

    @property
    def steps(self) -> int:
        return self.segment.stop - self.segment.start

    @property
    def values(self) -> int:
        """Its steps, less those that only hold the last value."""
        return round(self.steps * (1 - min(parameters.get("held_share", 0.0) for parameters in self.parameters)))


def _is_spreading(middle: Piece, after: Piece) -> bool:
    """Whether one change reached some features only a few steps after the others."""
    first, later = set(middle.fresh), set(after.fresh)
    return first != later and middle.steps <= (SHARED_STEPS if first & later else SPREAD_STEPS)


def went_back(before: Piece, after: Piece, features: list[int], reach: float = SAME_LEVEL) -> bool:
    def same(old: Mapping[str, float], new: Mapping[str, float]) -> bool:
        least, most = sorted((old["noise_std"], new["noise_std"]))
        jump = abs(new["level"] - old.get("final_level", old["level"]))
        zeros = abs(new.get("zero_share", 0.0) - old.get("zero_share", 0.0))
        return jump <= reach * most + 1e-9 * abs(new["level"]) and most <= SAME_NOISE * least and zeros < ZERO_SHARE

    return all(same(*within_a_mode(before.parameters[f], after.parameters[f])) for f in features)


def _is_handover(before: Piece, after: Piece) -> bool:
    """Whether only the model or the learned modes were replaced, and no parameter changed by enough to be named."""
    steps = min(before.steps, after.steps)
    for f in after.fresh:
        old, new = before.parameters[f], after.parameters[f]
        wanders = before.kinds[f] in WANDERING or after.kinds[f] in WANDERING
        sizes = change_sizes(old, new, steps) | {"autocorrelation": 0}
        if not wanders and ("slope" in old or "slope" in new):
            sizes["level"] *= MOVING_LEVEL / DRIFTING_LEVEL
        elif not wanders and not have_modes(old, new):
            return False
        if max(sizes.values()) >= 1:
            return False
    return True


def _has_settled(before: Piece, after: Piece) -> bool:
    """Whether `after` began only because a fresh prior learns a great fall of the noise sooner."""
    if not before.settling or not set(after.fresh) <= set(before.fresh):
        return False
    return went_back(before, after, after.fresh, SETTLED_LEVEL)


def merge(before: Piece, after: Piece) -> Piece:
    """One piece from the start of `before` to the end of `after`, described as the longer is."""
    longer, parameters = max(before, after, key=lambda piece: piece.steps), []
    for old, main, new in zip(before.parameters, longer.parameters, after.parameters, strict=True):
        ends = {"level": old["level"], "final_level": new.get("final_level", new["level"])}
        parameters.append(main | ends if "final_level" in main else main)
    whole = replace(before.segment, stop=after.segment.stop, model=longer.segment.model)
    return Piece(whole, longer.kinds, parameters, before.fresh, after.settling, longer.observed)


def blurred(middle: Piece, after: Piece) -> Piece:
    """`after`, begun somewhere within the short piece `middle` before it."""
    began, ended = middle.segment, after.segment
    assert began.interval and ended.interval
    times = began.time_interval and ended.time_interval and (began.time_interval[0], ended.time_interval[1])
    whole = replace(
        began, stop=ended.stop, model=ended.model, interval=(began.interval[0], ended.interval[1]), time_interval=times
    )
    return Piece(
        whole, after.kinds, after.parameters, sorted({*middle.fresh, *after.fresh}), after.settling, after.observed
    )


def _with_whole_start(pieces: list[Piece]) -> list[Piece]:
    """A first few values cannot show several modes, so they belong to a piece of several that follows."""
    early = [piece for piece in pieces if piece.segment.start <= MODE_STEPS]
    parameters = early[-1].parameters
    if not any("mode_spread" in parameters[f] for f in early[-1].fresh):
        return pieces
    return [reduce(merge, early), *pieces[len(early) :]]


def joined(pieces: list[Piece], firm: Container[int], format_2: bool = False) -> list[Piece]:
    """Join the pieces between which nothing changed that a user would name. One whose start is `firm` stays."""
    pieces = _with_whole_start(pieces) if pieces[0].segment.start == 0 else pieces
    kept = pieces[:1]
    for after in pieces[1:]:
        if len(kept) > 1 and not format_2 and _is_spreading(kept[-1], after):
            after = blurred(kept.pop(), after)
            same = went_back(kept[-1], after, after.fresh)
        else:
            # The first values have no forecast to be outliers from.
            few = SPIKE_STEPS // 2 if format_2 or after.segment.probability >= SURE else 2 * SPIKE_STEPS
            same = len(kept) == 1 and kept[0].values <= few < after.steps
        same = same or _is_handover(kept[-1], after) or _has_settled(kept[-1], after)
        kept.append(merge(kept.pop(), after) if same and after.segment.start not in firm else after)
    return kept
