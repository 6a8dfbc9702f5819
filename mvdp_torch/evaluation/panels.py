"""The look that all figures share, set on each figure rather than in matplotlib's global settings."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mvdp_torch.errors import InputError

MODEL_COLOUR = "#1f6fb2"
DATA_COLOUR = "#30343b"
GUIDE_COLOUR = "#d1603d"
MAX_PANELS = 9


def new_panels(title: str, count: int = 1, size: tuple[float, float] = (4.6, 3.3)) -> tuple[Figure, list[Axes]]:
    """A figure with a panel for each of `count` targets, up to MAX_PANELS."""
    shown = min(count, MAX_PANELS)
    columns = 2 if shown == 4 else min(shown, 3)
    rows = math.ceil(shown / columns)
    zoom = 1.4 if shown == 1 else 1.0
    figure = Figure(figsize=(size[0] * columns * zoom, size[1] * rows * zoom + 0.4), dpi=110, layout="constrained")
    figure.suptitle(title if shown == count else f"{title} (first {shown} of {count} targets)", fontweight="bold")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(shown)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e6e8eb", linewidth=0.7)
        axes.set_axisbelow(True)
        axes.tick_params(labelsize=9)
    return figure, panels


def label(axes: Axes, x: str, y: str, title: str = "") -> None:
    """Set the axis labels and the title as plain text. They come from users' files, where $ is not mathematics."""
    for setter, text in ((axes.set_xlabel, x), (axes.set_ylabel, y), (axes.set_title, title)):
        setter(textwrap.fill(text, 40, max_lines=2, placeholder="…"), parse_math=False, usetex=False, fontsize=10)


def name_rows(axes: Axes, names: Sequence[str], letters: int) -> None:
    """Label rows that are drawn downwards, at heights 0, -1, ..., with the first `letters` of their names."""
    axes.set_yticks(-np.arange(len(names)), [name[:letters] for name in names], parse_math=False, usetex=False)
    axes.grid(False, axis="y")


def add_legend(figure: Figure) -> None:
    """One legend, under the panels, where it hides no data."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False, fontsize=9)


def dots(count: int) -> dict:
    """Scatter settings that stay readable from ten points to thousands."""
    return {"s": float(np.clip(250 / math.sqrt(count), 6, 26)), "alpha": 0.75 if count < 300 else 0.5, "linewidths": 0}


def subsample(count: int, limit: int) -> np.ndarray:
    """At most `limit` row indices, the same every time. They are random because a stride aliases periodic data."""
    if count <= limit:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, limit, replace=False))


def column_names(names: Sequence[str] | None, count: int, stem: str) -> list[str]:
    """The given `names`, checked, or else `stem` numbered from 0."""
    if names is None:
        return [stem] if count == 1 else [f"{stem}{index}" for index in range(count)]
    names = [names] if isinstance(names, str) else names
    if len(names) != count:
        raise InputError(f"Got {len(names)} names for the {count} columns of {stem}; pass one name a column.")
    return [str(name) for name in names]
