"""A mixture's experts: the rows that each one explains, and its own prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from torch import Tensor

from mvdp_torch.evaluation.panels import DATA_COLOUR, dots, label, new_panels, subsample

MAX_ROWS, GRID_POINTS = 3000, 300
# An expert's curve is faint below this share of the heaviest one's weight.
FAINT = 0.3


def _draw_curve(axes: Any, x: np.ndarray, mean: np.ndarray, opacity: np.ndarray, colour: Any) -> None:
    points, colours = np.stack([x, mean], 1), np.tile(to_rgba(colour), (len(x) - 1, 1))
    colours[:, 3] = opacity[1:]
    steps = list(np.stack([points[:-1], points[1:]], 1))
    axes.add_collection(LineCollection(steps, colors=colours, linewidths=1.6), autolim=False)


@torch.no_grad()
def plot_experts(model: Any, x: Tensor, y: Tensor, features: Sequence[str], targets: Sequence[str]) -> Figure:
    """y (n, o) against the first column of x (n, d), with each expert's mean where that expert has weight.

    Rows have their likeliest expert's colour, unless an ensemble's experts share them. With several inputs the means
    are drawn at the rows, and not as curves.
    """
    x, y = (part[subsample(len(x), MAX_ROWS)] for part in (x, y))
    at_rows = model(x)
    experts = (at_rows.logits + at_rows.component_log_probs(y)).argmax(1).cpu().numpy()
    grid = torch.linspace(float(x[:, 0].min()), float(x[:, 0].max()), GRID_POINTS).to(x)[:, None]
    along = model(grid) if x.shape[1] == 1 else at_rows
    means, weights = along.component_means.cpu().numpy(), along.weights.cpu().numpy()
    opacities = (weights / weights.max(1, keepdims=True) / FAINT).clip(0, 1) ** 2
    first, observed, used = x[:, 0].cpu().numpy(), y.cpu().numpy(), np.unique(experts)
    is_shared = len(used) > model.num_active_components + 1
    figure, panels = new_panels("The experts' means, fading with their weights", y.shape[1])
    for rank, k in enumerate(sorted(used, key=lambda k: first[experts == k].mean())):
        colour, rows = colormaps["tab10"](rank % 10)[:3], experts == k
        for output, axes in enumerate(panels):
            axes.scatter(
                first[rows], observed[rows, output], color=DATA_COLOUR if is_shared else colour, **dots(len(x))
            )
            if x.shape[1] > 1:
                axes.scatter(first[rows], means[rows, k, output], 2, "black", linewidths=0)
            else:
                shade = colour if is_shared else np.multiply(colour, 0.55)
                _draw_curve(axes, grid[:, 0].cpu().numpy(), means[:, k, output], opacities[:, k], shade)
    for axes, target in zip(panels, targets, strict=False):
        label(axes, features[0], target)
    return figure
