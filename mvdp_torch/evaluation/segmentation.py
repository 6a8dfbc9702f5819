"""Scoring one segmentation, after van den Burg and Williams (2020), and the forecasts made along the way."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from mvdp_torch.changepoint import Detection, Step
from mvdp_torch.errors import InputError

MARGIN = 5


def as_indices(values: Any, name: str, length: int | None = None) -> list[int]:
    """The `values`, checked, as sorted and distinct indices."""
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, list | tuple | set | range):
        raise InputError(f"{name} must be a list of indices, not {values!r}.")
    for value in values:
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or float(value) < 0:
            raise InputError(f"{name} must be whole numbers of at least 0, not {value!r}.")
        if length is not None and float(value) >= length:
            raise InputError(f"{name} hold {value}, but the series has {length} points; give 0-based indices into it.")
    return sorted({int(value) for value in values})


def as_annotators(annotations: Any, length: int | None = None) -> list[list[int]]:
    """Each annotator's indices, from a single list of indices, or from a list or dict of such lists."""
    annotations = annotations.tolist() if hasattr(annotations, "tolist") else annotations
    annotations = list(annotations.values()) if isinstance(annotations, Mapping) else annotations
    several = isinstance(annotations, list | tuple) and not all(isinstance(one, numbers.Real) for one in annotations)
    return [as_indices(one, "annotations", length) for one in (annotations if several else [annotations])]


def count_matches(truth: list[int], declared: list[int], margin: int = MARGIN) -> int:
    """In order, each true changepoint takes the nearest one found within `margin` that is still free."""
    free = set(declared)
    for index in sorted(truth):
        if near := [(abs(other - index), other) for other in free if abs(other - index) <= margin]:
            free.remove(min(near)[1])
    return len(set(declared)) - len(free)


def f1_score(changepoints: Any, annotations: Any, margin: int = MARGIN) -> float:
    declared = sorted({0, *as_indices(changepoints, "changepoints")})
    annotators = [sorted({0, *one}) for one in as_annotators(annotations)]
    precision = count_matches(sorted(set().union(*annotators)), declared, margin) / len(declared)
    recall = sum(count_matches(one, declared, margin) / len(one) for one in annotators) / len(annotators)
    return 2 * precision * recall / (precision + recall)


def covering(changepoints: Any, annotations: Any, length: int) -> float:
    if not isinstance(length, numbers.Integral) or length < 1:
        raise InputError(f"length must be the series' number of points, not {length!r}.")
    declared, scores = np.unique([0, *as_indices(changepoints, "changepoints", length), length]), []
    for one in as_annotators(annotations, length):
        truth = np.unique([0, *one, length])
        # Two segments overlap in exactly one piece of the common refinement, or not at all.
        edges = np.union1d(truth, declared)
        in_truth, other = (np.searchsorted(bounds, edges[:-1], side="right") - 1 for bounds in (truth, declared))
        overlap, best = np.diff(edges), np.zeros(len(truth) - 1)
        np.maximum.at(best, in_truth, overlap / (np.diff(truth)[in_truth] + np.diff(declared)[other] - overlap))
        scores.append(best @ np.diff(truth) / length)
    return float(np.mean(scores))


def agreement(
    changepoints: list[int], annotations: Any, length: int, stride: int = 1, margin: int = MARGIN
) -> dict[str, float]:
    """F1 and cover against annotations made on every `stride`-th point."""
    declared, length = [index // stride for index in changepoints], -(-length // stride)
    return {"f1": f1_score(declared, annotations, margin), "cover": covering(declared, annotations, length)}


def forecast_scores(y: Tensor, steps: Step) -> dict[str, float]:
    """The error and coverage of the forecasts of y (time, features) past the warm-up; NaN if there are none."""
    scored = ~y.isnan() & steps.upper.isfinite()
    inside = (steps.lower <= y) & (y <= steps.upper)
    return {"mae": float((y - steps.forecast)[scored].abs().mean()), "coverage": float(inside[scored].double().mean())}


def describe_change(changed: Mapping[str, list[int]], names: Sequence[str], most: int | None = None) -> str:
    """`Segment.changed` in words, such as "level of a, b; noise of a", with at `most` so many names for each kind."""
    parts = []
    for kind, features in changed.items():
        listed = [names[feature] for feature in features[:most]]
        rest = f" and {len(features) - len(listed)} more" if len(features) > len(listed) else ""
        parts.append(f"{kind} of {', '.join(listed)}{rest}")
    return "; ".join(parts)


def find_outliers(detection: Detection, threshold: float, first: int = 0) -> Tensor:
    """Which steps (time,), numbered from `first`, score above `threshold` without being the start of a change."""
    assert detection.steps is not None
    outliers = detection.steps.outlier_score > threshold
    for segment in detection.segments[1:]:
        # Until the detector has followed a change, the new segment's points are far from its forecasts too.
        begin, end = max(segment.start - first, 0), max(segment.stop - first, 0)
        behind = int((detection.steps.segment_start[begin:end] < segment.start - MARGIN).cumprod(0).sum())
        if behind or segment.start >= first:
            outliers[begin : begin + behind + 1] = False
    return outliers
