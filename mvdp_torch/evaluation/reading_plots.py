"""Figures of what `summary` and `effect` return."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mvdp_torch.evaluation.panels import DATA_COLOUR, MODEL_COLOUR, label, name_rows, new_panels

MAX_REGIMES, MAX_LEVELS = 8, 12


def _named_ticks(axes: Any, names: Sequence[str]) -> None:
    name_rows(axes, names, letters=24)
    axes.set_ylim(0.5 - len(names), 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(4))


def _intervals(axes: Any, rows: Any, colours: Any) -> None:
    places = -np.arange(len(rows))
    axes.hlines(places, rows["lower"], rows["upper"], colors=colours, linewidth=2)
    axes.scatter(rows["estimate"], places, color=colours, zorder=3)


def plot_regimes(summary: Any, target: str, terms: Sequence[str], level: float = 0.9) -> Figure:
    """A panel for each of the `terms` of a model's `summary`, with every regime's estimate for the `target`."""
    rows = summary[(summary["target"] == target) & (summary["regime"] < MAX_REGIMES).fillna(False)]
    size = (3.4, 0.9 + 0.28 * rows["regime"].nunique())
    figure, panels = new_panels(f"Regimes: estimates and {100 * level:g}% intervals", len(terms), size)
    for term, axes in zip(terms, panels, strict=False):
        of_term = rows[rows["term"] == term]
        _intervals(axes, of_term, colormaps["tab10"](of_term["regime"].to_numpy(int)))
        _named_ticks(
            axes,
            [f"{regime} ({weight:.0%})" for regime, weight in zip(of_term["regime"], of_term["weight"], strict=True)],
        )
        axes.axvline(0, color=DATA_COLOUR, linewidth=0.8)
        label(axes, f"in units of {target}", "regime", term)
    return figure


def plot_effects(curves: Sequence[Any], target: str, level: float = 0.9) -> Figure:
    """A panel for each of the frames that a model's `effect` gave, of the `target`."""
    figure, panels = new_panels(f"Effects: mean prediction and {100 * level:g}% band", len(curves), size=(3.9, 2.9))
    for curve, axes in zip(curves, panels, strict=False):
        rows, name = curve[curve["target"] == target], curve.columns[0]
        if rows[name].dtype.kind in "fiuM":
            axes.plot(rows[name], rows["estimate"], color=MODEL_COLOUR, linewidth=1.8, marker="o" * (len(rows) < 10))
            axes.fill_between(rows[name], rows["lower"], rows["upper"], color=MODEL_COLOUR, alpha=0.25, linewidth=0)
            if rows[name].dtype.kind == "M":
                axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=5))
                axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
            else:
                axes.xaxis.set_major_locator(MaxNLocator(5))
            label(axes, name, target)
            continue
        # Of many levels, some from the lowest to the highest.
        shown = rows.sort_values("estimate", ascending=False).iloc[
            np.unique(np.linspace(0, len(rows) - 1, MAX_LEVELS).round())
        ]
        _intervals(axes, shown, MODEL_COLOUR)
        _named_ticks(axes, list(shown[name]))
        label(axes, target, "", name if len(shown) == len(rows) else f"{name} ({len(shown)} of {len(rows):,})")
    return figure
