"""Figures of fits and predictions. Each function returns a Figure that pyplot knows nothing about.

Arrays may be tensors or NumPy arrays. Large data is subsampled, and at most nine targets get a panel.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from torch import Tensor
from torch.distributions import Distribution

from mvdp_torch.core.inputs import check_level
from mvdp_torch.errors import InputError
from mvdp_torch.evaluation.checks import as_2d, as_marks, as_targets, cdf_jump, without_nan
from mvdp_torch.evaluation.panels import (
    DATA_COLOUR,
    GUIDE_COLOUR,
    MODEL_COLOUR,
    add_legend,
    column_names,
    dots,
    label,
    name_rows,
    new_panels,
    subsample,
)

__all__ = ["plot_calibration", "plot_density", "plot_fit", "plot_predicted_observed", "plot_weights"]

_MAX_POINTS = 2000
_MAX_SORTED_ROWS = 300  # More would draw a band of solid ink.
_GRID_POINTS = 400


@torch.no_grad()
def plot_fit(
    predict: Callable[[Tensor], Distribution],
    x: Any,
    y: Any,
    feature_names: Sequence[str] | None = None,
    target_names: Sequence[str] | None = None,
    level: float = 0.9,
    censored: Any = None,
) -> Figure:
    """The targets y (n, o), with the mean and central interval that `predict` gives for x (n, d).

    One input is drawn along its own axis. With several, the rows are sorted by their predicted mean. Targets that are
    `censored` are drawn as triangles that point up.
    """
    check_level(level)
    # Several inputs are not drawn, so a tensor of them may have NaN if `predict` takes that.
    undrawn = isinstance(x, Tensor) and x.dim() == 2 and x.shape[1] > 1 and bool(x.isnan().any())
    x, y = x if undrawn else as_2d("x", x), as_2d("y", y)
    if len(x) != len(y):
        raise InputError(f"x has {len(x)} rows but y has {len(y)}; pass the same rows of both.")
    features, targets = column_names(feature_names, x.shape[1], "x"), column_names(target_names, y.shape[1], "y")
    one_input = x.shape[1] == 1
    rows = subsample(len(x), _MAX_POINTS if one_input else _MAX_SORTED_ROWS)
    inputs = _grid(x) if one_input else x[rows]
    pred = predict(inputs)
    mean = _columns("mean", pred.mean)
    if mean.shape != (len(inputs), len(targets)):
        raise InputError(f"The prediction has {mean.shape[1]} outputs but y has {len(targets)}; make them agree.")
    lower, upper = (_columns("quantile", pred.icdf(x.new_tensor((1 + side * level) / 2))) for side in (-1, 1))
    observed, bounds = _columns("y", y[rows]), _is_censored(censored, y)[rows]

    figure, panels = new_panels("Fit", len(targets))
    for output, axes in enumerate(panels):
        if one_input:
            order = np.arange(len(inputs))
            along, data = _columns("x", inputs)[:, 0], (_columns("x", x[rows])[:, 0], observed[:, output])
        else:
            order = mean[:, output].argsort()
            along = np.arange(1, len(rows) + 1)
            data = (along, observed[order, output])
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        marked = bounds[:, output] if one_input else bounds[order, output]
        _scatter(axes, np.stack(data), marked, "^", color=DATA_COLOUR, label="observed", zorder=2)
        axes.plot(along, mean[order, output], color=MODEL_COLOUR, linewidth=1.8, label="predicted mean", zorder=3)
        axes.fill_between(
            along,
            lower[order, output],
            upper[order, output],
            step=None if one_input else "mid",
            color=MODEL_COLOUR,
            alpha=0.25,
            linewidth=0,
            label=f"{100 * level:g}% interval",
        )
        label(axes, features[0] if one_input else "rows, sorted by predicted mean", targets[output])
    add_legend(figure)
    return figure


@torch.no_grad()
def plot_predicted_observed(
    pred: Distribution, y: Any, target_names: Sequence[str] | None = None, censored: Any = None
) -> Figure:
    """The predictive mean against the targets y (n, o). The RMSE in each title is over all rows.

    A target that is `censored` points right, and its error is how far the mean falls short of it.
    """
    y = as_targets(pred, y)
    observed, mean = _columns("y", y), _columns("mean", pred.mean)
    targets = column_names(target_names, observed.shape[1], "y")
    bounds = _is_censored(censored, y)
    rmse = np.sqrt(np.square((mean - observed) * ~(bounds & (mean > observed))).mean(0))
    rows = subsample(len(observed), _MAX_POINTS)
    figure, panels = new_panels("Predicted against observed", len(targets), size=(3.7, 3.6))
    for output, axes in enumerate(panels):
        points = np.stack([observed[rows, output], mean[rows, output]])
        ends = [points.min(), points.max()]
        _scatter(axes, points, bounds[rows, output], ">", color=MODEL_COLOUR)
        axes.plot(ends, ends, color=GUIDE_COLOUR, linestyle="--", linewidth=1.2)
        label(axes, "observed", "predicted mean", f"{targets[output]} (RMSE {rmse[output]:.3g})")
    if bounds.any():
        add_legend(figure)
    return figure


@torch.no_grad()
def plot_calibration(
    pred: Distribution, y: Any, target_names: Sequence[str] | None = None, censored: Any = None
) -> Figure:
    """How often central intervals hold the targets y (n, o). Below the diagonal, they are too narrow.

    A value with a mass, such as a count, is placed at random within it (Czado, Gneiting and Held, 2009), and one
    that is `censored` at random beyond its bound.
    """
    y = as_targets(pred, y)
    below, above = (_columns("cdf", side) for side in cdf_jump(pred, y))
    above = np.where(_is_censored(censored, y), 1.0, above)
    cdf = below + (above - below) * np.random.default_rng(0).random(below.shape)
    targets = column_names(target_names, cdf.shape[1], "y")
    needed = np.sort(np.abs(2 * cdf - 1), axis=0)  # The level of the narrowest interval that holds each target.
    levels = np.linspace(0, 1, 101)
    chance = 1.96 * np.sqrt(levels * (1 - levels) / len(cdf))
    band = np.clip([levels - chance, levels + chance], 0, 1)
    figure, panels = new_panels("Calibration", len(targets), size=(3.7, 3.6))
    for output, axes in enumerate(panels):
        coverage = np.searchsorted(needed[:, output], levels, side="right") / len(cdf)
        axes.plot(levels, coverage, color=MODEL_COLOUR, linewidth=1.8, label="model", zorder=3)
        axes.plot([0, 1], [0, 1], color=GUIDE_COLOUR, linestyle="--", linewidth=1.2, label="ideal")
        axes.fill_between(levels, *band, color=GUIDE_COLOUR, alpha=0.15, linewidth=0, label="95% sampling range")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        label(axes, "interval level", "observed coverage", targets[output])
    add_legend(figure)
    return figure


def plot_weights(weights: Any) -> Figure:
    """A mixture's weights (K,), heaviest first. Those that are zero are left out."""
    table = _columns("weights", as_2d("weights", weights))
    if table.shape[1] != 1 or table.min() < 0 or table.max() == 0:
        raise InputError("The weights must have shape (components,), none negative and some positive.")
    heights = np.sort(table[table > 0])[::-1]
    figure, (axes,) = new_panels("Component weights", size=(4.6, 2.6 if len(heights) > 1 else 0.7))
    if len(heights) == 1:
        axes.text(0.5, 0.5, "One component holds all the rows.", ha="center", va="center")
        axes.set_axis_off()
        return figure
    axes.bar(np.arange(1, len(heights) + 1), heights, color=MODEL_COLOUR)
    axes.set_xlim(0.4, len(heights) + 0.6)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(False, axis="x")
    label(axes, "component, heaviest first", "weight")
    return figure


def plot_importances(importances: Any, names: Sequence[str] | None = None) -> Figure:
    """The 25 most important columns as bars, from their `importances` (columns,) and `names`."""
    values = _columns("importances", as_2d("importances", importances))[:, 0]
    names, order = column_names(names, len(values), "x"), np.argsort(-values, kind="stable")[:25]
    title = "Feature importances" + (f" (first {len(order)} of {len(values)})" if len(values) > len(order) else "")
    figure, (axes,) = new_panels(title, size=(4.6, 0.7 + 0.16 * len(order)))
    axes.barh(-np.arange(len(order)), values[order], color=MODEL_COLOUR)
    name_rows(axes, [names[index] for index in order], letters=30)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    label(axes, "share of the change in predictions when a column is shuffled", "")
    return figure


@torch.no_grad()
def plot_density(
    log_prob: Callable[[Tensor], Tensor], x: Any, labels: Any = None, feature_names: Sequence[str] | None = None
) -> Figure:
    """A density model's view of x (n, d).

    One column gives a histogram under the curve of `log_prob`, which maps (m, 1) to (m,). More give a scatter of the
    first two, coloured by the rows' component `labels` (n,).
    """
    x = as_2d("x", x)
    features = column_names(feature_names, x.shape[1], "x")
    labels = np.zeros(len(x)) if labels is None else np.asarray(labels.cpu() if isinstance(labels, Tensor) else labels)
    if labels.shape != (len(x),):
        raise InputError(f"labels has shape {labels.shape}; pass one label for each of the {len(x)} rows.")
    if x.shape[1] == 1:
        figure, (axes,) = new_panels("Density")
        grid = _grid(x)
        along = _columns("x", grid)[:, 0]
        edges = np.linspace(along[0], along[-1], int(np.clip(2 * np.sqrt(len(x)), 10, 80)) + 1)
        heights, _ = np.histogram(_columns("x", x), edges, density=True)
        axes.stairs(heights, edges, fill=True, color="#c5cad1", label="observed")
        axes.plot(along, _columns("density", log_prob(grid).exp()), color=MODEL_COLOUR, linewidth=1.8, label="model")
        label(axes, features[0], "density")
        add_legend(figure)
        return figure

    figure, (axes,) = new_panels("Components" if x.shape[1] == 2 else f"Components (first 2 of {x.shape[1]} columns)")
    rows = subsample(len(x), 2 * _MAX_POINTS)
    _, groups, sizes = np.unique(labels[rows], return_inverse=True, return_counts=True)
    ranks = np.argsort(np.argsort(-sizes))[groups]
    # tab20 alternates strong and pale colours; the ten largest components get the strong ones.
    colours = colormaps["tab20"](2 * (ranks % 10) + ranks // 10 % 2)
    points = _columns("x", x[rows])
    axes.scatter(points[:, 0], points[:, 1], c=colours, **dots(len(rows)))
    label(axes, features[0], features[1])
    return figure


def _is_censored(censored: Any, y: Tensor) -> np.ndarray:
    """Which of the targets are censored, (n, o)."""
    return _columns("censored", torch.zeros_like(y) if censored is None else as_marks(censored, y)) > 0


def _scatter(axes: Any, points: np.ndarray, bounds: np.ndarray, marker: str, **style: Any) -> None:
    """The `points` (2, n), with a `marker` of another colour for those that are `bounds` (n,)."""
    axes.scatter(*points[:, ~bounds], **style, **dots(len(bounds)))
    if bounds.any():
        style |= {"color": "#d9822b", "marker": marker, "label": "censored: at least this"}
        axes.scatter(*points[:, bounds], **style, **dots(len(bounds)) | {"s": 22})


def _columns(name: str, values: Tensor) -> np.ndarray:
    return without_nan(name, values).reshape(len(values), -1).cpu().numpy()


def _grid(x: Tensor) -> Tensor:
    """Even steps (m, 1) that reach a little past the column x (n, 1)."""
    low, high = x.min().item(), x.max().item()
    margin = 0.03 * ((high - low) or abs(low) or 1.0)
    return torch.linspace(low - margin, high + margin, _GRID_POINTS, dtype=x.dtype, device=x.device).unsqueeze(1)
