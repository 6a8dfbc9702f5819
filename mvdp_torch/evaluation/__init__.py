"""Judging predictions, changepoints and priors. Figures of fits are in `mvdp_torch.evaluation.plots`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mvdp_torch.evaluation.thresholds import f1_threshold

if TYPE_CHECKING:
    from mvdp_torch.evaluation.changepoint_metrics import ChangepointF1, SegmentCovering
    from mvdp_torch.evaluation.metrics import (
        IntervalCoverage,
        NegativeLogLikelihood,
        classification_metrics,
        density_metrics,
        regression_metrics,
    )

__all__ = [
    "ChangepointF1",
    "IntervalCoverage",
    "NegativeLogLikelihood",
    "SegmentCovering",
    "classification_metrics",
    "density_metrics",
    "f1_threshold",
    "regression_metrics",
]


def __getattr__(name: str) -> Any:
    # On first use, because torchmetrics is slow to load and `import mvdp_torch` passes through here.
    if name in __all__:
        module = "changepoint_metrics" if name in ("ChangepointF1", "SegmentCovering") else "metrics"
        return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
