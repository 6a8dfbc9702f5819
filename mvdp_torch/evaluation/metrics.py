"""torchmetrics for predictive distributions, accumulated in float64. Every `update` takes the rows' `weight` (n,)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torchmetrics import Metric, MetricCollection
from torchmetrics.functional import classification as scores
from torchmetrics.utilities import dim_zero_cat

from mvdp_torch.core.inputs import as_weights, check_counts, check_level
from mvdp_torch.errors import InputError
from mvdp_torch.evaluation.censoring import censored_log_prob
from mvdp_torch.evaluation.checks import (
    as_2d,
    as_classified,
    as_marks,
    as_targets,
    cdf_jump,
    without_nan,
)
from mvdp_torch.evaluation.crps import crps

# From probabilities (n, size) and class numbers (n,) or labels (n, size) to a number.
Score = Callable[[Tensor, Tensor], Tensor]


def regression_metrics(out_features: int, level: float = 0.9, *, density: bool = True) -> MetricCollection:
    """Metrics to `update(pred, y)`, with a predictive distribution over n rows and targets (n, out_features).

    `compute()` gives:
        rmse: the mean over outputs of each one's root mean squared error.
        mape: the mean of |error / y|, as a fraction, over targets that are not zero; infinite if all are.
        explained_variance: weighted by the outputs' variances. If none varies, 1 for exact predictions and else 0.
        nll: the joint negative log density of a row; `density=False` leaves it out, for particles.
        crps: the mean continuous ranked probability score of a target, in its units. A mixture's comes from seeded
            draws: it is good to about 1%, better over many rows, and moves that much with the rows' order and batches.
        coverage: the share of targets inside their central interval of probability `level`.

    `update` also takes `censored`, (n,) or (n, out_features), which marks targets that are only lower bounds. The error
    of such a one is how far the mean falls short of it, its density is the probability beyond it, its CRPS covers the
    values below it (Avati et al., 2020), and it is covered with the probability that the predictive gives.

    Args:
        out_features: The number of targets.
        level: The probability of the central interval.
        density: Whether the predictive has a `log_prob`.

    Returns:
        A `MetricCollection`.

    Example:
        >>> import torch
        >>> from mvdp_torch.evaluation import regression_metrics
        >>> normal = torch.distributions.Normal(torch.zeros(4, 1), 1.0)
        >>> regression_metrics(1)(normal, torch.ones(4, 1))["rmse"].item()
        1.0
    """
    if out_features < 1:
        raise InputError(f"out_features is {out_features}; pass the number of targets, at least 1.")
    metrics: dict[str, Metric | MetricCollection] = {
        "rmse": _RootMeanSquaredError(out_features),
        "mape": _PercentageError(),
        "explained_variance": _ExplainedVariance(out_features),
        "nll": NegativeLogLikelihood(),
        "crps": _RankedProbabilityScore(),
        "coverage": IntervalCoverage(level),
    }
    if not density:
        del metrics["nll"]
    return MetricCollection(metrics, compute_groups=False)


def classification_metrics(size: int, *, multilabel: bool = False, threshold: float = 0.5) -> MetricCollection:
    """Metrics to `update(pred, y)`, for `size` classes or labels.

    `pred` is a Categorical and y holds class numbers (n,); or with `multilabel`, a Bernoulli, and y (n, size) 0 and 1.

    `compute()` gives:
        accuracy: the share of rows whose likeliest class is right, or of labels that are right, when those
            above the probability `threshold` are predicted.
        macro_f1, micro_f1: the mean of the classes' or labels' F1, and the F1 of their pooled counts.
        auc: the mean area under the ROC curve of each class or label against the rest. Those in no row or in every
            row are left out, and if none is left it is NaN.
        nll: the negative log probability of a row; for classes, the log loss.
        calibration_error: the mean gap between probability and frequency in 15 bins: of the likeliest class, or of
            all labels pooled.

    Args:
        size: The number of classes or labels.
        multilabel: Whether a row may have several labels.
        threshold: The probability above which a label is predicted.

    Returns:
        A `MetricCollection`.

    Example:
        >>> import torch
        >>> from mvdp_torch.evaluation import classification_metrics
        >>> predictive = torch.distributions.Categorical(torch.tensor([[0.9, 0.1], [0.8, 0.2]]))
        >>> classification_metrics(2)(predictive, torch.tensor([0, 1]))["accuracy"].item()
        0.5
    """
    check_counts(least=1 if multilabel else 2, size=size)
    check_level(threshold, "threshold")
    parts: dict[str, Score]
    if not multilabel:
        parts = {
            "accuracy": partial(scores.multiclass_accuracy, num_classes=size, average="micro"),
            "macro_f1": partial(scores.multiclass_f1_score, num_classes=size, average="macro"),
            "micro_f1": partial(scores.multiclass_f1_score, num_classes=size, average="micro"),
            "calibration_error": partial(scores.multiclass_calibration_error, num_classes=size),
        }
    else:
        # torchmetrics has no multi-label metrics for one label.
        macro_f1 = partial(scores.multilabel_f1_score, num_labels=size) if size > 1 else scores.binary_f1_score
        parts = {
            "accuracy": partial(scores.binary_accuracy, threshold=threshold),
            "macro_f1": partial(macro_f1, threshold=threshold),
            "micro_f1": partial(scores.binary_f1_score, threshold=threshold),
            "calibration_error": scores.binary_calibration_error,
        }
    parts["auc"] = _area_under_roc
    metrics: dict[str, Any] = {name: _OfProbabilities(part, size, multilabel) for name, part in parts.items()}
    return MetricCollection(metrics | {"nll": NegativeLogLikelihood()}, compute_groups=False)


def density_metrics() -> MetricCollection:
    """Metrics to `update(log_prob)`, with log densities (n,). `compute()` gives nll.

    Returns:
        A `MetricCollection`.

    Example:
        >>> import torch
        >>> from mvdp_torch.evaluation import density_metrics
        >>> density_metrics()(torch.tensor([-1.0, -3.0]))["nll"].item()
        2.0
    """
    return MetricCollection({"nll": NegativeLogLikelihood()}, compute_groups=False)


def task_metrics(task: str, out_features: int) -> MetricCollection:
    """The default metrics of a model's `task`."""
    if task in ("multiclass", "multilabel"):
        return classification_metrics(out_features, multilabel=task == "multilabel")
    return density_metrics() if task == "density" else regression_metrics(out_features)


def unsynced(metrics: Any) -> Any:
    """`metrics`, set to use this process's rows alone. Otherwise `compute` waits for all the other processes."""
    for module in metrics.modules():
        if isinstance(module, Metric):
            module.distributed_available_fn = lambda: False
    return metrics


class _Average(Metric):
    """A weighted mean. Unlike torchmetrics' MeanMetric, it never rounds through float32 nor reports 0 for no data."""

    is_differentiable = False
    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def _add(self, values: Tensor, weight: Any = None) -> None:
        """`values` (n, ...) of rows with `weight` (n,)."""
        values = torch.atleast_1d(values)
        weight, size = _row_weights(weight, values), values.shape[1:].numel()
        self.total = self.total + weight @ values.reshape(len(values), size).sum(1, dtype=torch.float64)
        self.count = self.count + weight.sum() * size

    def compute(self) -> Tensor:
        _require_rows(self.count)
        return self.total / self.count


class NegativeLogLikelihood(_Average):
    """The mean joint negative log density of a row: `update(pred, y)`, or `update(log_prob)` with shape (n,).

    Args:
        kwargs: Those of torchmetrics' `Metric`.

    Example:
        >>> import torch
        >>> from mvdp_torch.evaluation import NegativeLogLikelihood
        >>> normal = torch.distributions.Normal(torch.zeros(4, 1), 1.0)
        >>> round(NegativeLogLikelihood()(normal, torch.zeros(4, 1)).item(), 3)
        0.919
    """

    higher_is_better = False

    def update(self, pred: Distribution | Tensor, y: Any = None, weight: Any = None, censored: Any = None) -> None:
        if isinstance(pred, Distribution):
            if y is None:
                raise InputError("The targets are missing; call update(pred, y).")
            y = as_targets(pred, y)
            log_prob = pred.log_prob(y) if censored is None else censored_log_prob(pred, y, as_marks(censored, y))
            log_prob = log_prob.reshape(len(log_prob), -1).sum(1)  # Outputs in the batch shape are independent.
        else:
            log_prob = torch.as_tensor(pred, dtype=torch.float64)
            if y is not None or log_prob.shape[1:].numel() != 1:
                raise InputError("Expected update(pred, y) with a distribution, or update(log_prob) with shape (n,).")
        self._add(-without_nan("log density", log_prob), weight)


class IntervalCoverage(_Average):
    """The share of targets inside their own central interval of probability `level`: `update(pred, y)`.

    The interval includes its ends, so that of a count, or of a target with a mass at a bound, holds more than `level`.

    Args:
        level: The probability of the interval.
        kwargs: Those of torchmetrics' `Metric`.

    Example:
        >>> import torch
        >>> from mvdp_torch.evaluation import IntervalCoverage
        >>> normal = torch.distributions.Normal(torch.zeros(4, 1), 1.0)
        >>> IntervalCoverage(0.9)(normal, torch.arange(4.0)).item()
        0.5
    """

    def __init__(self, level: float = 0.9, **kwargs: Any) -> None:
        check_level(level)
        super().__init__(**kwargs)
        self.level = level

    def update(self, pred: Distribution, y: Any, weight: Any = None, censored: Any = None) -> None:
        y = as_targets(pred, y)
        below, cdf = cdf_jump(pred, y)
        covered = ((0.5 - cdf <= self.level / 2) & (below - 0.5 <= self.level / 2)).double()
        if censored is not None:
            inside = ((1 + self.level) / 2 - below.clamp_min((1 - self.level) / 2)).clamp_min(0)
            covered = covered.where(~as_marks(censored, y).to(cdf.device), inside / (1 - below).clamp_min(1e-300))
        self._add(covered, weight)


class _RankedProbabilityScore(_Average):
    higher_is_better = False

    def update(self, pred: Distribution, y: Any, weight: Any = None, censored: Any = None) -> None:
        y = as_targets(pred, y)
        self._add(
            without_nan("distribution", crps(pred, y, None if censored is None else as_marks(censored, y))), weight
        )


class _Kept(Metric):
    """Keeps each batch as a flat float64 tensor, like the empty one that a process with no rows sends to the others."""

    is_differentiable = False
    full_state_update = False
    batches: list[Tensor]

    def __init__(self) -> None:
        super().__init__()
        self.add_state("batches", [], dist_reduce_fx="cat")

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64

    def _values(self) -> Tensor:
        _require_rows(len(self.batches))
        return dim_zero_cat(self.batches)


class _OfProbabilities(_Kept):
    """A `score` of a classifier's probabilities."""

    def __init__(self, score: Score, size: int, multilabel: bool) -> None:
        super().__init__()
        self.score, self.size, self.multilabel = score, size, multilabel

    def update(self, pred: Distribution, y: Any, weight: Any = None) -> None:
        probs, labels = as_classified(pred, y)
        if probs.shape[1] != self.size or (labels.ndim == 2) != self.multilabel:
            wanted = (
                f"Bernoulli over {self.size} labels" if self.multilabel else f"Categorical over {self.size} classes"
            )
            raise InputError(f"These metrics take a {wanted}, not a {type(pred).__name__} over {probs.shape[1]}.")
        self.batches.append(torch.column_stack([probs, labels.to(probs), _row_weights(weight, probs)]).flatten())

    def forward(self, pred: Distribution, y: Any, weight: Any = None) -> Tensor:
        # Metric's own would copy all the earlier batches. Lightning reads a step's value from the cache.
        self.update(pred, y, weight)
        self._forward_cache = value = self._score(self.batches[-1])  # type: ignore[assignment]
        return value

    def compute(self) -> Tensor:
        return self._score(self._values())

    def _score(self, values: Tensor) -> Tensor:
        rows = values.view(-1, self.size + (self.size if self.multilabel else 1) + 1)
        rows = rows[_repeats(rows[:, -1]), :-1]
        labels = rows[:, self.size :] if self.multilabel else rows[:, -1]
        return self.score(rows[:, : self.size].contiguous(), labels.long())


class _RootMeanSquaredError(_Average):
    higher_is_better = False

    def __init__(self, out_features: int) -> None:
        super().__init__()
        self.out_features = out_features
        self.add_state("total", torch.zeros(out_features, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, pred: Distribution, y: Any, weight: Any = None, censored: Any = None) -> None:
        mean, y = _mean_and_targets(pred, y, censored)
        _require_columns(y, self.out_features)
        weight = _row_weights(weight, y)
        self.total, self.count = self.total + weight @ (mean - y).double().square(), self.count + weight.sum()

    def compute(self) -> Tensor:
        return self.by_target().mean()

    def by_target(self) -> Tensor:
        return super().compute().sqrt()


class _PercentageError(_Average):
    """The mean absolute percentage error. torchmetrics' version floors |y| at 1e-6, and so depends on the units."""

    higher_is_better = False

    def update(self, pred: Distribution, y: Any, weight: Any = None, censored: Any = None) -> None:
        mean, y = _mean_and_targets(pred, y, censored)
        self._add((mean / y - 1).abs()[y != 0], _row_weights(weight, y)[:, None].expand_as(y)[y != 0])

    def compute(self) -> Tensor:
        return (self.total / self.count).where(self.count > 0, math.inf)


class _ExplainedVariance(_Kept):
    """Pools centred sums of squares. torchmetrics' version subtracts raw ones, which cancel at large offsets."""

    higher_is_better = True

    def __init__(self, out_features: int) -> None:
        super().__init__()
        self.out_features = out_features

    def update(self, pred: Distribution, y: Any, weight: Any = None, censored: Any = None) -> None:
        mean, y = _mean_and_targets(pred, y, censored)
        _require_columns(y, self.out_features)
        values, weight = torch.stack([y, y - mean]).double(), _row_weights(weight, y)
        shares = weight / weight.sum()
        # From the first row, so that a constant's mean is exact.
        means = values[:, 0] + shares @ (values - values[:, :1])
        variances = shares @ (values - means[:, None]).square()
        self.batches.append(torch.stack([weight.sum().expand_as(means), means, variances]).flatten())

    def compute(self) -> Tensor:
        counts, means, variances = self._values().view(-1, 3, 2, self.out_features).unbind(1)  # (batches, 2, o)
        shares = counts / counts.sum(0)
        offsets = means - means[0]  # Exactly zero for a constant target.
        target, residual = (shares * (variances + (offsets - (shares * offsets).sum(0)).square())).sum(0)
        if not target.any():
            return ((residual == 0).all() & (means[:, 1] == 0).all()).double()
        return 1 - residual[target > 0].sum() / target.sum()


def _area_under_roc(probs: Tensor, labels: Tensor) -> Tensor:
    """The mean AUC of the classes that occur. torchmetrics' version counts an absent class as an area of 0."""
    present = labels.bool() if labels.ndim == 2 else labels[:, None] == torch.arange(probs.shape[1]).to(labels)
    areas = []
    for column, is_present in zip(probs.T, present.T, strict=True):
        ours, rest = column[is_present], column[~is_present].sort().values
        # A tie counts as half.
        below = torch.searchsorted(rest, ours) + torch.searchsorted(rest, ours, right=True)
        areas.append(below.double().mean() / (2 * len(rest)))
    return torch.stack(areas).nanmean()


def _mean_and_targets(pred: Distribution, y: Any, censored: Any) -> tuple[Tensor, Tensor]:
    y = as_2d("y", as_targets(pred, y))
    mean = without_nan("mean", pred.mean).reshape(y.shape)
    y = y.to(mean)
    return mean, y if censored is None else y.where(~as_marks(censored, y), y.maximum(mean))


def _row_weights(weight: Any, rows: Tensor) -> Tensor:
    like = rows.new_empty(0, dtype=torch.float64)
    checked = as_weights(weight, len(rows), like) if len(rows) else None
    return like.new_ones(len(rows)) if checked is None else checked


def _repeats(weight: Tensor) -> Tensor:
    """Each row's index, as often as its `weight` (n,) says: exactly for small whole numbers, and else in proportion."""
    limit = max(10 * len(weight), 100_000)
    if weight.sum() <= limit and not (weight % 1).any():
        return torch.repeat_interleave(weight.long())
    marks = (torch.arange(limit).to(weight) + 0.5) * (weight.sum() / limit)
    return torch.searchsorted(weight.cumsum(0), marks)


def _require_columns(y: Tensor, out_features: int) -> None:
    if y.shape[1] != out_features:
        raise InputError(f"y has {y.shape[1]} columns but out_features is {out_features}; make them agree.")


def _require_rows(count: Tensor | int) -> None:
    if count == 0:
        raise InputError("The metric has seen no rows; call update() before compute().")
