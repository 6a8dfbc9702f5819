"""Online changepoint detection that outliers do not fool.

A call goes from `detector.py`, which checks its `inputs` and keeps a `journal` so that steps are atomic, to an `engine`
with a `stream` for each series. A stream has three parts. Its `recursion` steps through the `kernels/` over a segment
`posterior`, which is the compiled `filters` or the paper's `variational/` one. Its `learner` finds what is `usual/`,
and its alerter raises `alerts/`. `reports/` turns the recursion's back pointers into segments, and `stored/` runs
the detectors that earlier formats saved.
"""

from mvdp_torch.changepoint.detector import ChangepointDetector
from mvdp_torch.changepoint.many import Detections, detect_many
from mvdp_torch.changepoint.results import Alert, Detection, Segment, Step
from mvdp_torch.changepoint.scores import beta_for_influence, growth_odds_bound
from mvdp_torch.changepoint.segment_models import (
    AR,
    VAR,
    Binary,
    Constant,
    Correlated,
    Counts,
    Covariates,
    Growth,
    RandomWalk,
    SegmentModel,
    Smooth,
    SpatialVAR,
    Trend,
    Volatile,
)

__all__ = [
    "AR",
    "VAR",
    "Alert",
    "Binary",
    "ChangepointDetector",
    "Constant",
    "Correlated",
    "Counts",
    "Covariates",
    "Detection",
    "Detections",
    "Growth",
    "RandomWalk",
    "Segment",
    "SegmentModel",
    "Smooth",
    "SpatialVAR",
    "Step",
    "Trend",
    "Volatile",
    "beta_for_influence",
    "detect_many",
    "growth_odds_bound",
]
