"""A series with its changepoints and outliers, over the run-length posterior. Long series are binned to the pixels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor

from mvdp_torch.changepoint import Detection
from mvdp_torch.evaluation.panels import DATA_COLOUR, GUIDE_COLOUR, MODEL_COLOUR, add_legend, column_names, label
from mvdp_torch.evaluation.segmentation import find_outliers

OUTLIER_COLOUR = "#e0a100"
MAX_LINES = 4
TIME_BINS, LENGTH_BINS = 1500, 200
LEAST_PROBABILITY = 1e-4
MAP_RANGE = 3.0


def _bins(count: int) -> np.ndarray:
    """The first step of each bin of time."""
    return np.unique(np.linspace(0, count, TIME_BINS, endpoint=False).astype(int))


def _envelope(values: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """A line through each bin's least and greatest value, so that no spike is lost."""
    bins = _bins(len(values))
    extremes = np.stack([np.fmin.reduceat(values, bins), np.fmax.reduceat(values, bins)], 1)
    return first + bins.repeat(2), extremes.ravel()


def _draw_line(axes: Axes, y: np.ndarray, forecast: np.ndarray, outliers: np.ndarray, first: int) -> None:
    axes.plot(*_envelope(y, first), color=DATA_COLOUR, linewidth=0.6, marker=".", markersize=1, label="observed")
    # The observations set the range: a forecast made after an outlier may be far outside it.
    axes.set_ylim(axes.get_ylim())
    axes.plot(*_envelope(forecast, first), color=MODEL_COLOUR, linewidth=1, label="one-step forecast")
    axes.scatter(first + outliers, y[outliers], 22, "none", edgecolors=OUTLIER_COLOUR, zorder=3, label="outlier")


def _draw_map(axes: Axes, series: Tensor, names: list[str], outliers: np.ndarray, first: int) -> None:
    centred = series - series.nanmedian(0).values
    scale = centred.square().nanmean(0).sqrt()
    y, bins = (centred / scale.where(scale > 0, 1)).numpy(), _bins(len(series))
    counts = np.add.reduceat(~np.isnan(y), bins, dtype=float)
    means = np.add.reduceat(np.nan_to_num(y), bins) / np.where(counts > 0, counts, np.nan)
    extent = (first - 0.5, first + len(y) - 0.5, len(names) - 0.5, -0.5)
    style: dict[str, Any] = {"cmap": "PuOr_r", "vmin": -MAP_RANGE, "vmax": MAP_RANGE, "interpolation": "nearest"}
    _colour_bar(axes, axes.imshow(means.T, aspect="auto", extent=extent, **style), "standard deviations")
    rows = range(0, len(names), -(-len(names) // 30))
    axes.set_yticks(rows, [names[row][:16] for row in rows], fontsize=6, parse_math=False)
    top = np.full(len(outliers), -0.5)
    axes.scatter(first + outliers, top, 28, OUTLIER_COLOUR, marker="v", clip_on=False, zorder=3, label="outlier")


def _colour_bar(axes: Axes, image: Any, text: str) -> None:
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.01, 0, 0.012, 1)))
    bar.set_label(text, fontsize=8)
    bar.ax.tick_params(labelsize=7)


def _draw_run_lengths(axes: Axes, detection: Detection, likeliest: np.ndarray, first: int) -> None:
    count, top = len(likeliest), int(1.1 * likeliest.max()) + 2
    if detection.run_lengths is None or detection.run_length_probabilities is None:
        axes.plot(*_envelope(likeliest, first), color=DATA_COLOUR, linewidth=0.8)
    else:
        lengths, probabilities = detection.run_lengths.cpu().numpy(), detection.run_length_probabilities.cpu().numpy()
        steps, places = np.nonzero((probabilities > LEAST_PROBABILITY) & (lengths >= 0) & (lengths < top))
        image = np.zeros((min(top, LENGTH_BINS), min(count, TIME_BINS)))
        cells = (lengths[steps, places] * len(image) // top).astype(int), steps * image.shape[1] // count
        np.maximum.at(image, cells, probabilities[steps, places])
        extent = (first - 0.5, first + count - 0.5, -0.5, top - 0.5)
        style: dict[str, Any] = {"cmap": "Greys", "norm": LogNorm(LEAST_PROBABILITY, 1), "interpolation": "nearest"}
        _colour_bar(axes, axes.imshow(image, origin="lower", aspect="auto", extent=extent, **style), "probability")
    label(axes, "", "run length")


def plot_changepoints(
    y: Tensor,
    detections: Mapping[str, Detection],
    names: Sequence[str] | None = None,
    times: Sequence[str] | None = None,
    outlier_threshold: float = 4.0,
) -> Figure:
    """y (time, features) once for each titled result of `detect`. More than four features are drawn as a heat map."""
    y = y.detach().cpu().reshape(len(y), -1)
    names = column_names(names, y.shape[1], "y")
    heights = [3.0] if len(names) > MAX_LINES else [2.2 if len(names) == 1 else 1.4] * len(names)
    ratios = [*heights, 1.6] * len(detections)
    figure = Figure(figsize=(11, sum(ratios) + 0.9), dpi=110, layout="constrained")
    grid = figure.subplots(len(ratios), sharex=True, height_ratios=ratios).reshape(len(detections), -1)
    for panels, (title, detection) in zip(grid, detections.items(), strict=True):
        steps, first = detection.steps, detection.segments[-1].stop - len(y)
        assert steps is not None
        outliers = find_outliers(detection, outlier_threshold, first).nonzero()[:, 0].cpu().numpy()
        if len(names) > MAX_LINES:
            _draw_map(panels[0], y, names, outliers, first)
        else:
            forecast = steps.forecast.where(steps.upper.isfinite(), np.nan).cpu().numpy()
            for column, (axes, name) in enumerate(zip(panels, names, strict=False)):
                _draw_line(axes, y[:, column].numpy(), forecast[:, column], outliers, first)
                label(axes, "", name)
        _draw_run_lengths(panels[-1], detection, first + np.arange(len(y)) - steps.segment_start.cpu().numpy(), first)
        shown = [index for index in detection.changepoints if index >= first]
        for axes in panels:
            style = {"linewidth": 1.1 if len(shown) < 50 else 0.4, "transform": axes.get_xaxis_transform()}
            axes.vlines(shown, 0, 1, GUIDE_COLOUR, "dashed", label="changepoint", **style)
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params("x", labelsize=9)
        heading = f"{title}: {len(shown)} changepoint{'' if len(shown) == 1 else 's'}"
        panels[0].set_title(heading, loc="left", fontweight="bold", fontsize=11, parse_math=False)
    axes.set_xlim(first - 0.5, first + len(y) - 0.5)
    if times is None:
        axes.set_xlabel("index")
    else:
        ticks = np.unique(np.linspace(0, len(y) - 1, 7).astype(int))
        axes.set_xticks(first + ticks, [times[tick][:20] for tick in ticks], parse_math=False)
    add_legend(figure)
    return figure
