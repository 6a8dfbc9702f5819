"""Scores against a swept setting, after the figures in chapter 6 of Nickl (2020)."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mvdp_torch.evaluation.panels import DATA_COLOUR, GUIDE_COLOUR, MODEL_COLOUR, label, new_panels

COLOURS = (MODEL_COLOUR, GUIDE_COLOUR, "#3d9970", "#8e5ea2", "#c9a227", DATA_COLOUR)
DASHES = ("-", "--", ":", "-.")
SCORES = {"explained_variance": "explained variance", "rmse": "RMSE", "accuracy": "accuracy", "nll": "NLL"}
LABELS = {
    **{f"test/{name}": f"held-out {text}" for name, text in SCORES.items()},
    **{f"train/{name}": f"training {text}" for name, text in SCORES.items()},
    "train/active_components": "components",
}
PANELS = 4


def _numbers(values: pd.Series) -> pd.Series | None:
    numbers = pd.to_numeric(values, errors="coerce")
    return numbers if np.isfinite(numbers).all() else None


def _place_along(axes: Axes, values: pd.Series) -> pd.Series:
    """Set up the horizontal axis for a setting, and return each job's place on it."""
    numbers = _numbers(values)
    if numbers is None:
        codes, names = values.factorize()
        axes.set_xticks(range(len(names)), [name[-20:] for name in names], parse_math=False)
        axes.set_xlim(-0.5, len(names) - 0.5)
        return pd.Series(codes, values.index)
    if numbers.min() > 0 and numbers.max() >= 20 * numbers.min():
        axes.set_xscale("log")
    if numbers.nunique() <= 8:
        axes.set_xticks(numbers.unique(), [f"{number:g}" for number in numbers.unique()])
        axes.minorticks_off()
    return numbers


def plot_sweep(settings: pd.DataFrame, metrics: pd.DataFrame) -> Figure:
    """Both tables have a row a job; the settings are text. Seeds are repeats, unless nothing else is swept.

    The numeric setting with the most values runs along the axis, and each combination of the others has a line.
    """
    swept = [key for key in settings if key.rpartition(".")[2] != "seed"] or list(settings)[:1]
    along = max(swept, key=lambda key: (_numbers(settings[key]) is not None, settings[key].nunique()))
    others = [key for key in swept if key != along]
    lines = pd.Series(
        [", ".join(f"{key}={job[key]}" for key in others) for _, job in settings.iterrows()], settings.index
    )
    metrics = metrics.dropna(axis=1, how="all")
    shown = ([name for name in LABELS if name in metrics] or list(metrics))[:PANELS]
    title = "Each job, and the median over seeds" if len(swept) < len(settings.columns) else "Each job's scores"
    figure, panels = new_panels(title, len(shown), size=(4.0, 2.6))
    for axes, name in zip(panels, shown, strict=True):
        places = _place_along(axes, settings[along])
        for index, (line, scores) in enumerate(metrics[name].groupby(lines, sort=False)):
            turn, colour = index // len(COLOURS), COLOURS[index % len(COLOURS)]
            axes.scatter(places[scores.index], scores, s=14, color=colour, alpha=0.45, linewidths=0)
            dash = DASHES[turn % len(DASHES)]
            axes.plot(scores.groupby(places).median(), dash, color=colour, marker="_", markersize=10, label=line)
        label(axes, along, LABELS.get(name, name))
    if others:
        legend = figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure
