"""Judging predictions. Figures are in `mvdp_torch.evaluation.plots`."""

from mvdp_torch.evaluation.metrics import IntervalCoverage, NegativeLogLikelihood, density_metrics, regression_metrics

__all__ = ["IntervalCoverage", "NegativeLogLikelihood", "density_metrics", "regression_metrics"]
