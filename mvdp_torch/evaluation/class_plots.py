"""Figures for classifiers, and for any model's embedding. `pred` is a Categorical or, for labels, a Bernoulli."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.stats import beta
from torch.distributions import Distribution

from mvdp_torch.errors import InputError
from mvdp_torch.evaluation.checks import as_2d, as_classified
from mvdp_torch.evaluation.panels import (
    GUIDE_COLOUR,
    MODEL_COLOUR,
    add_legend,
    column_names,
    dots,
    label,
    new_panels,
)

BINS = 10
MAX_WRITTEN_CELLS = 400
MAX_TICKS = 40
MAX_COLOURS = 10
MUTED_COLOUR = "#b9bfc7"
OUTCOMES = ("present,\nfound", "present,\nmissed", "absent,\npredicted", "absent,\nnot predicted")


def _arrays(pred: Distribution, y: Any) -> tuple[np.ndarray, np.ndarray]:
    probs, labels = as_classified(pred, y)
    return probs.cpu().numpy(), labels.cpu().numpy()


def plot_reliability(pred: Distribution, y: Any, names: Sequence[str] | None = None) -> Figure:
    """How often an event happened, against its probability: the likeliest class being right, or a label present.

    Given the `names` of two classes, the event is the second class, so that a rare one's probabilities are seen.
    """
    probs, labels = _arrays(pred, y)
    if labels.ndim == 2:
        stated, happened, titles = probs.ravel(), labels.ravel(), ("probability of a label", "share that are present")
    elif names is not None and probs.shape[1] == 2:
        name = repr(column_names(names, 2, "class ")[1][:24])
        stated, happened, titles = probs[:, 1], labels, (f"probability of {name}", f"share that are {name}")
    else:
        stated, happened = probs.max(1), probs.argmax(1) == labels
        titles = "probability of the likeliest class", "share that are right"
    bins = np.minimum((stated * BINS).astype(int), BINS - 1)
    used = np.unique(bins)
    counts, totals, hits = (np.bincount(bins, weights)[used] for weights in (None, stated, happened))
    share = hits / counts
    lower, upper = beta.ppf([[0.05], [0.95]], hits + 0.5, counts - hits + 0.5)  # Jeffreys' interval.
    figure, (axes,) = new_panels("Reliability", size=(4.0, 3.6))
    axes.bar((used + 0.5) / BINS, counts / counts.sum(), 0.9 / BINS, color="#dfe3e8", label="share of predictions")
    axes.plot([0, 1], [0, 1], "--", color=GUIDE_COLOUR, linewidth=1, label="calibrated")
    spread = np.maximum([share - lower, upper - share], 0)
    axes.errorbar(totals / counts, share, spread, fmt="o-", color=MODEL_COLOUR, elinewidth=0.8, label="90% interval")
    axes.set(xlim=(-0.02, 1.02), ylim=(0, 1.02))
    label(axes, *titles)
    add_legend(figure)
    return figure


def _ticks(names: Sequence[str]) -> tuple[range, list[str]]:
    places = range(0, len(names), -(-len(names) // MAX_TICKS))
    return places, [names[place] if len(names[place]) <= 24 else f"{names[place][:23]}…" for place in places]


def plot_confusion(pred: Distribution, y: Any, names: Sequence[str] | None = None, threshold: float = 0.5) -> Figure:
    """Counts of true against predicted classes or, for labels, of each one's four outcomes at that `threshold`."""
    probs, labels = _arrays(pred, y)
    size, multilabel = probs.shape[1], labels.ndim == 2
    names = column_names(names, size, "label " if multilabel else "class ")
    if multilabel:
        outcome = 2 * (1 - labels) + (probs <= threshold)
        counts = np.stack([(outcome == index).sum(0) for index in range(len(OUTCOMES))], 1)
        totals = counts.reshape(size, 2, 2).sum(2).repeat(2, 1)
    else:
        counts = np.bincount(labels * size + probs.argmax(1), minlength=size**2).reshape(size, size)
        totals = counts.sum(1, keepdims=True)
    shares, side = counts / np.maximum(totals, 1), float(np.clip(0.28 * size, 3.4, 7))
    figure, (axes,) = new_panels("Confusion matrix", size=(4.6 if multilabel else side + 1, side))
    image = axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    figure.colorbar(image, label=f"share of the rows with that true {'value' if multilabel else 'class'}")
    axes.grid(False)
    axes.set_yticks(*_ticks(names), parse_math=False)
    columns = OUTCOMES if multilabel else names
    slanted = not multilabel and size * max(map(len, names)) > 40
    style: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axes.set_xticks(*_ticks(columns), parse_math=False, **style)
    if counts.size <= MAX_WRITTEN_CELLS:
        for (row, column), count in np.ndenumerate(counts):
            colour = "white" if shares[row, column] > 0.55 else "black"
            axes.text(column, row, f"{count:,}", ha="center", va="center", color=colour, fontsize=9)
    label(axes, *(("", "") if multilabel else ("predicted class", "true class")))
    return figure


def _scatter_groups(axes: Axes, points: np.ndarray, groups: list[tuple[str, np.ndarray, Any]]) -> None:
    """`groups` holds each one's name, rows and colour."""
    handles = [axes.scatter(*points[rows].T, color=colour, **dots(len(points))) for _, rows, colour in groups]
    if axes is axes.figure.axes[0]:
        # The names are set afterwards, since older matplotlib leaves out those that begin with an underscore.
        legend = axes.figure.legend(
            handles, [""] * len(groups), loc="outside right center", frameon=False, markerscale=1.8
        )
        for text, (name, _, _) in zip(legend.get_texts(), groups, strict=True):
            text.set_text(name[:24])
            text.set_parse_math(False)


def plot_embedding(embedding: Any, y: Any, names: Sequence[str], task: str = "regression") -> Figure:
    """The first two factors of `embedding` (n, factors), coloured by y. `names` are those of the classes or targets.

    A lone factor is drawn against the row's number.
    """
    factors, targets = as_2d("embedding", embedding).cpu().numpy(), as_2d("y", y).cpu().numpy()
    if len(factors) != len(targets):
        raise InputError(f"The embedding has {len(factors)} rows but y has {len(targets)}.")
    lone = factors.shape[1] == 1
    points = np.column_stack([factors, np.arange(len(factors))]) if lone else factors[:, :2]
    figure, panels = new_panels("Embedding", targets.shape[1], size=(4.6, 3.5))
    for axes, values, name in zip(panels, targets.T, names, strict=False):
        if task == "multiclass":
            # Commonest first, so that rare classes are drawn on top.
            classes, counts = np.unique(values.astype(int), return_counts=True)
            shown = classes[np.argsort(-counts, kind="stable")][:MAX_COLOURS]
            groups: list[tuple[str, np.ndarray, Any]] = [
                (names[one], values == one, colormaps["tab10"](index)) for index, one in enumerate(shown)
            ]
            others = [("others", ~np.isin(values, shown), MUTED_COLOUR)] if len(classes) > len(shown) else []
            _scatter_groups(axes, points, others + groups)
        elif task == "multilabel":
            _scatter_groups(
                axes, points, [("absent", values == 0, MUTED_COLOUR), ("present", values == 1, MODEL_COLOUR)]
            )
        else:
            figure.colorbar(axes.scatter(points[:, 0], points[:, 1], c=values, **dots(len(points))), ax=axes)
        if lone:
            axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        label(axes, "factor 1", "row" if lone else "factor 2", "" if task == "multiclass" else name)
    return figure
