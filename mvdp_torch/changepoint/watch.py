"""Watching a model's predictive errors for a lasting change."""

from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtri

from mvdp_torch.changepoint.detector import ChangepointDetector

# The detector first sees this many scores of a model that is right, so that it can find a change at the first row.
CALM_ROWS, HAZARD = 200, 1e-4
# A change needs this probability and this many rows since. Their mean squared score, which is 1 for a model that is
# right, must reach WORSE: errors that shrink only show that the model is learning.
SURE, MIN_ROWS, WORSE = 0.99, 12, 1.5
MEDIAN_SQUARE, RECENT_ROWS = 0.455, 1024


def _detector(size: int) -> ChangepointDetector:
    return ChangepointDetector(size, models=["constant"], period=None, hazard=HAZARD, max_run_lengths=24)


@cache
def _calm_state(size: int) -> dict[str, Any]:
    steps = torch.arange(2, 2 + size, dtype=torch.float64).mul(8).sub(11).sqrt() / 2
    detector = _detector(size)
    detector.detect(ndtri((torch.arange(1, CALM_ROWS + 1)[:, None] * steps % 1).clamp(1e-3, 1 - 1e-3)))
    return detector.state_dict()


def watch(state: dict[str, Any], scores: Tensor) -> tuple[dict[str, Any], int]:
    """Take in the normal `scores` (n, o) of more rows' targets, NaN where they say nothing.

    `state` is empty at first, and is left as it is. Returns the next one, and how many rows have come since a change,
    or 0 if there is none. After a change it starts afresh.
    """
    detector, scores = _detector(scores.shape[1]), scores.cpu().double()
    detector.load_state_dict(state["detector"] if state else _calm_state(scores.shape[1]))
    recent = torch.cat([state["recent"], scores] if state else [scores])[-RECENT_ROWS:]
    for segment in detector.detect(scores, resume=True).segments[1:]:
        since = detector.time - max(segment.start, CALM_ROWS)
        is_sure = segment.probability >= SURE and MIN_ROWS <= since <= len(recent)
        # By the median, so that outliers do not count.
        if is_sure and (recent[-since:].square().nanmedian(0).values >= WORSE * MEDIAN_SQUARE).any():
            return {}, since
    return {"detector": dict(detector.state_dict()), "recent": recent}, 0
