"""A series with its changepoints, alerts and outliers, over the run-length posterior. Long series are binned."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor

from mvdp_torch.changepoint import Alert, Detection, Segment
from mvdp_torch.data.features.notes import counted
from mvdp_torch.evaluation.panels import DATA_COLOUR, GUIDE_COLOUR, MODEL_COLOUR, column_names, label
from mvdp_torch.evaluation.segmentation import describe_change, find_outliers
from mvdp_torch.evaluation.time_gaps import Gap, find_gaps

OUTLIER_COLOUR, LEVEL_COLOUR = "#e0a100", "#2ee6a8"
MAX_LINES = 4
TIME_BINS, LENGTH_BINS = 1500, 200
MIN_PROBABILITY = 1e-4
MAP_RANGE = 3.0
# At an outlying step, a feature is ringed if it is this many half-widths of its interval from its forecast.
FAR_MISS = 2.5
# The marker and colour of each kind of change; shapes too, so that they survive printing in grey.
KINDS = {
    "level": ("o", "#0072b2"),
    "slope": ("^", "#009e73"),
    "noise": ("s", "#d55e00"),
    "autocorrelation": ("D", "#cc79a7"),
    "correlation": ("P", "#56b4e9"),
    "zeros": ("v", "#882255"),
    "coefficients": ("X", "#555555"),
    "cycle": ("h", "#999933"),
}
# The same for alerts, which have a row below the probabilities.
ALERT_KINDS = {"change": ("*", "#c1121f"), "incident": ("d", "#6a3d9a")}
ALERT_ROW, GAP_COLOUR = -0.45, "#8d99a6"
# Captions go in rows above the probabilities. About this many letters fit across a panel.
CAPTION_ROWS, ROW_HEIGHT, LETTERS_ACROSS, MAX_CAPTION = 2, 0.42, 165, 40
MAX_CAPTIONED = 40


def _bins(count: int) -> np.ndarray:
    """The first step of each bin of time."""
    return np.unique(np.linspace(0, count, TIME_BINS, endpoint=False).astype(int))


def _envelope(values: np.ndarray, first: int, gaps: Sequence[Gap] = ()) -> tuple[np.ndarray, np.ndarray]:
    """A line through each bin's least and greatest value, so that no spike is lost. It breaks at the `gaps`."""
    after = np.array([gap.row for gap in gaps], dtype=int)
    bins = np.union1d(_bins(len(values)), after)
    extremes = np.stack([np.fmin.reduceat(values, bins), np.fmax.reduceat(values, bins)], 1, dtype=float)
    breaks = 2 * bins.searchsorted(after)
    return first + np.insert(bins.repeat(2), breaks, after), np.insert(extremes.ravel(), breaks, np.nan)


def _draw_line(
    axes: Axes, y: np.ndarray, forecast: np.ndarray, outliers: np.ndarray, first: int, gaps: list[Gap]
) -> None:
    """One feature and its forecast. An outlier that would flatten the rest, such as -999, is ringed at the edge."""
    axes.plot(*_envelope(y, first, gaps), color=DATA_COLOUR, linewidth=0.6, marker=".", markersize=1, label="observed")
    # The observations set the range: a forecast made after an outlier may be far outside it.
    (low, high), others = axes.get_ylim(), np.delete(y, outliers)
    if len(others := others[~np.isnan(others)]) and (room := np.ptp(others)):
        low, high = max(low, others.min() - room), min(high, others.max() + room)
    axes.set_ylim(low, high)
    axes.plot(*_envelope(forecast, first, gaps), color=MODEL_COLOUR, linewidth=1, label="one-step forecast")
    ring: dict[str, Any] = {"edgecolors": OUTLIER_COLOUR, "zorder": 3, "clip_on": False, "label": "outlier"}
    axes.scatter(first + outliers, y[outliers].clip(low, high), 22, "none", **ring)


def _draw_levels(axes: Axes, y: np.ndarray, segments: Sequence[Segment], first: int) -> None:
    """Each segment's median, which is true of it whatever its model."""
    spans = np.array([(max(one.start, first), one.stop) for one in segments if one.stop > first])
    levels = [np.ma.median(np.ma.masked_invalid(y[start:stop])) for start, stop in spans - first]
    axes.hlines(
        np.ma.array(levels),
        spans[:, 0] - 0.5,
        spans[:, 1] - 0.5,
        LEVEL_COLOUR,
        linewidth=1.6,
        zorder=2.5,
        label="segment's median",
    )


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
        steps, places = np.nonzero((probabilities > MIN_PROBABILITY) & (lengths >= 0) & (lengths < top))
        image = np.zeros((min(top, LENGTH_BINS), min(count, TIME_BINS)))
        cells = (lengths[steps, places] * len(image) // top).astype(int), steps * image.shape[1] // count
        np.maximum.at(image, cells, probabilities[steps, places])
        extent = (first - 0.5, first + count - 0.5, -0.5, top - 0.5)
        style: dict[str, Any] = {"cmap": "Greys", "norm": LogNorm(MIN_PROBABILITY, 1), "interpolation": "nearest"}
        _colour_bar(axes, axes.imshow(image, origin="lower", aspect="auto", extent=extent, **style), "probability")
    label(axes, "", "run length")


def _interval(segment: Segment) -> tuple[float, float]:
    """The left edge and the width."""
    lower, upper = segment.interval or (segment.start, segment.start)
    return lower - 0.5, upper - lower + 1


def _caption(segment: Segment, names: list[str]) -> str:
    what = ", ".join(segment.changed) if len(names) == 1 else describe_change(segment.changed, names, 2)
    what = what if len(what) <= MAX_CAPTION else f"{what[: MAX_CAPTION - 1]}…"
    return f"{segment.probability:.0%} {what}"


def _draw_captions(axes: Axes, shown: list[Segment], names: list[str], first: int, count: int) -> None:
    """Caption the changes, the likeliest first. A caption that would touch another is left out."""
    rows: list[list[tuple[float, float]]] = [[] for _ in range(CAPTION_ROWS)]
    for segment in sorted(shown, key=lambda one: -round(one.probability, 2)):
        text = _caption(segment, names)
        half = (len(text) + 2) / LETTERS_ACROSS * count / 2
        centre = min(max(segment.start, first + half), first + count - half)
        for row, taken in enumerate(rows):
            if all(abs(centre - other) >= half + reach for other, reach in taken):
                taken.append((centre, half))
                height = 1.22 + ROW_HEIGHT * row
                axes.text(centre, height, text, ha="center", va="bottom", fontsize=7.5, parse_math=False)
                break


def _draw_changes(axes: Axes, shown: list[Segment], names: list[str], first: int, count: int) -> None:
    """A marker at each change's probability, in the shape of what changed most, on a bar as wide as its interval."""
    few = len(shown) <= MAX_CAPTIONED
    for kind, (marker, colour) in KINDS.items():
        if of_kind := [one for one in shown if next(iter(one.changed), "level") == kind]:
            heights, (left, width) = (
                [one.probability for one in of_kind],
                np.transpose([_interval(one) for one in of_kind]),
            )
            axes.hlines(heights, left, left + width, colour, linewidth=2 if few else 1)
            axes.scatter(
                [one.start for one in of_kind], heights, 26 if few else 9, c=colour, marker=marker, zorder=3, label=kind
            )
    if few:
        _draw_captions(axes, shown, names, first, count)
    axes.set_ylim(2 * ALERT_ROW, 1.25 + ROW_HEIGHT * CAPTION_ROWS * few)
    axes.set_yticks([ALERT_ROW, 0, 0.5, 1], ["alerts", "0", "", "1"])
    label(axes, "", "probability")
    axes.spines["left"].set_bounds(0, 1)


def _draw_alerts(strip: Axes, panels: Sequence[Axes], alerts: Sequence[Alert]) -> None:
    """A marker where each was raised, on a bar that goes back to its start."""
    few = len(alerts) <= MAX_CAPTIONED
    strip.axhline(0, color="#c8ccd2", linewidth=0.6)
    for kind, (marker, colour) in ALERT_KINDS.items():
        if of_kind := [one for one in alerts if one.kind == kind]:
            raised, row = [one.raised_at for one in of_kind], [ALERT_ROW] * len(of_kind)
            size = (90 if marker == "*" else 36) / (1 if few else 3)
            strip.hlines(row, [one.start for one in of_kind], raised, colour, linewidth=1.5)
            strip.scatter(raised, row, size, c=colour, marker=marker, zorder=3, clip_on=False, label=f"{kind} alert")
            for axes in panels if few else ():
                axes.vlines(raised, 0, 1, colour, linewidth=0.8, alpha=0.6, transform=axes.get_xaxis_transform())


def _draw_gaps(panels: Sequence[Axes], gaps: list[Gap], first: int, count: int) -> None:
    """A grey band between the rows on either side, and the lengths of the longest that have room."""
    places, written = [first + gap.row - 0.5 for gap in gaps], list[float]()
    band: dict[str, Any] = {"linewidth": 5, "alpha": 0.45, "zorder": 1, "label": "gap in time"}
    for axes in panels if gaps else ():
        axes.vlines(places, 0, 1, GAP_COLOUR, transform=axes.get_xaxis_transform(), **band)
    text: dict[str, Any] = {"rotation": 90, "va": "top", "fontsize": 7.5, "textcoords": "offset points"}
    text["bbox"] = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    for place, gap in zip(places, gaps, strict=True):
        if all(abs(place - other) > 3 * count / LETTERS_ACROSS for other in written):
            written.append(place)
            panels[-1].annotate(gap.length, (place, 1), (4, -2), ("data", "axes fraction"), **text)


def _draw_guides(panels: Sequence[Axes], shown: list[Segment]) -> None:
    starts, intervals = [one.start for one in shown], [_interval(one) for one in shown if one.interval]
    line: dict[str, Any] = {"linewidth": 1.1 if len(shown) <= MAX_CAPTIONED else 0.4, "label": "changepoint"}
    band: dict[str, Any] = {"facecolor": GUIDE_COLOUR, "alpha": 0.2, "label": "90% interval of its position"}
    panels[0].vlines(starts, 0, [one.probability for one in shown], GUIDE_COLOUR, "dashed", **line)
    for axes in panels[1:]:
        axes.vlines(starts, 0, 1, GUIDE_COLOUR, "dashed", transform=axes.get_xaxis_transform(), **line)
        if intervals:
            axes.broken_barh(intervals, (0, 1), transform=axes.get_xaxis_transform(), **band)


def _add_legend(figure: Figure) -> None:
    """One legend for all the panels, with each entry once."""
    handles = {text: one for axes in figure.axes for one, text in zip(*axes.get_legend_handles_labels(), strict=True)}
    texts = sorted(handles, key=lambda text: (text.endswith(" alert"), text in KINDS))
    columns = len(texts) if len(texts) <= 8 else -(-len(texts) // 2)
    figure.legend(
        [handles[text] for text in texts], texts, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )


def plot_changepoints(
    y: Tensor,
    detections: Mapping[str, Detection],
    names: Sequence[str] | None = None,
    times: Sequence[str] | None = None,
    outlier_threshold: float = 4.0,
    stamps: np.ndarray | None = None,
) -> Figure:
    """y (time, features) once for each titled result of `detect`. More than four features are drawn as a heat map.

    A strip above the series shows each changepoint's probability, interval and what changed, and each alert where
    it was raised. Rows are evenly spaced, and gaps in the `stamps`, or else in the labels `times`, are marked.
    """
    y = y.detach().cpu().reshape(len(y), -1)
    names = column_names(names, y.shape[1], "y")
    heights = [3.0] if len(names) > MAX_LINES else [2.2 if len(names) == 1 else 1.4] * len(names)
    gaps = find_gaps(times if stamps is None else stamps)
    ratios = [1.3, *heights, 1.6] * len(detections)
    figure = Figure(figsize=(11, sum(ratios) + 0.9), dpi=110, layout="constrained")
    grid = figure.subplots(len(ratios), sharex=True, height_ratios=ratios).reshape(len(detections), -1)
    for (strip, *panels), (title, detection) in zip(grid, detections.items(), strict=True):
        steps, first = detection.steps, detection.segments[-1].stop - len(y)
        assert steps is not None
        outliers = find_outliers(detection, outlier_threshold, first).nonzero()[:, 0].cpu().numpy()
        if len(names) > MAX_LINES:
            _draw_map(panels[0], y, names, outliers, first)
        else:
            forecast = steps.forecast.where(steps.upper.isfinite(), np.nan).cpu().numpy()
            misses = ((y - steps.forecast.cpu()) / (steps.upper - steps.forecast).cpu()).abs().nan_to_num()[outliers]
            # Of the features of an outlying step, those that are far from their own forecast.
            far = (misses >= misses.amax(1, keepdim=True).clamp_max(FAR_MISS)).numpy()
            for column, (axes, name) in enumerate(zip(panels, names, strict=False)):
                _draw_line(axes, y[:, column].numpy(), forecast[:, column], outliers[far[:, column]], first, gaps)
                _draw_levels(axes, y[:, column].numpy(), detection.segments, first)
                label(axes, "", name)
        _draw_run_lengths(panels[-1], detection, first + np.arange(len(y)) - steps.segment_start.cpu().numpy(), first)
        shown = [one for one in detection.segments[1:] if one.start >= first]
        _draw_changes(strip, shown, names, first, len(y))
        _draw_guides([strip, *panels], shown)
        _draw_alerts(strip, panels[:-1], alerts := [one for one in detection.alerts if one.raised_at >= first])
        _draw_gaps(panels, gaps, first, len(y))
        for axes in (strip, *panels):
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params("x", labelsize=9)
        heading = f"{title}: {counted(len(shown), 'changepoint')}, {counted(len(alerts), 'alert')}"
        strip.set_title(heading, loc="left", fontweight="bold", fontsize=11, parse_math=False)
    axes.set_xlim(first - 0.5, first + len(y) - 0.5)
    if times is None:
        axes.set_xlabel("index")
    else:
        ticks = np.unique(np.linspace(0, len(y) - 1, 7).astype(int))
        axes.set_xticks(first + ticks, [times[tick][:20] for tick in ticks], parse_math=False)
    _add_legend(figure)
    return figure
