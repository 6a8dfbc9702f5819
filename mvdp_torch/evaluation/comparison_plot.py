"""Methods' scores side by side, as in figures 3 and 4 of Zhang, Wang, Dai and Jordan."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mvdp_torch.evaluation.panels import DATA_COLOUR, GUIDE_COLOUR, MODEL_COLOUR, add_legend, label, new_panels

COLOURS = (MODEL_COLOUR, GUIDE_COLOUR, "#9aa3ad")
SCORES = {"accuracy": "accuracy", "macro_f1": "macro F1"}


def _bars(axes: Axes, table: pd.DataFrame, group: str, score: str) -> None:
    methods, groups = table["method"].unique(), table[group].unique()
    width = 0.8 / len(methods)
    for index, (method, colour) in enumerate(zip(methods, COLOURS, strict=False)):
        values = table[table["method"] == method].groupby(group, sort=False)[score]
        places = np.arange(len(groups)) + (index - (len(methods) - 1) / 2) * width
        style = {"ecolor": DATA_COLOUR, "elinewidth": 0.8}
        axes.bar(places, values.mean(), width, yerr=values.sem().fillna(0), color=colour, label=method, error_kw=style)
    axes.set_xticks(range(len(groups)), [str(name)[:12] for name in groups], parse_math=False)
    axes.grid(False, axis="x")


def plot_comparison(table: pd.DataFrame) -> Figure:
    """`table` has a row a fit: `factors`, `method`, and either `accuracy` and `macro_f1` or each `mse/<target>`."""
    title = "Held-out scores, with standard errors over the repeats"
    if "accuracy" in table:
        figure, panels = new_panels(title, len(SCORES))
        for axes, (score, name) in zip(panels, SCORES.items(), strict=True):
            _bars(axes, table, "factors", score)
            label(axes, "factors", name)
    else:
        errors = table.drop(columns="mse").melt(["factors", "method"], var_name="target")
        errors["target"] = errors["target"].str.removeprefix("mse/")
        figure, panels = new_panels(title, errors["factors"].nunique())
        for axes, (factors, panel_rows) in zip(panels, errors.groupby("factors"), strict=False):
            _bars(axes, panel_rows, "target", "value")
            label(axes, "response", "mean squared error / variance", f"factors: {factors}")
    add_legend(figure)
    return figure
