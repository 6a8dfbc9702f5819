"""The papers' reports on a fitted model."""

from collections.abc import Callable

import torch
from torch import Tensor

from mvdp_torch.cli.fitting.report import Run
from mvdp_torch.cli.papers.published import Reproduction


def errors(predicted: Tensor, y: Tensor) -> tuple[float, float]:
    """The RMSE and the MAPE of Ong, Nott and Jasra (2017), each a mean over the standardised outputs (n, o)."""
    return float((predicted - y).square().mean(0).sqrt().mean()), float(((predicted - y) / y).abs().mean())


def scores(run: Run) -> Reproduction:
    """The run's own metrics. Its usual figures are the paper's."""
    return Reproduction({name.partition("/")[2]: value for name, value in run.metrics.items()}, {})


def clusters(run: Run) -> Reproduction:
    from mvdp_torch.evaluation.expert_plot import plot_experts

    rows = run.data.train
    figure = plot_experts(run.model, rows.x, rows.y, rows.feature_names, rows.target_names)
    return Reproduction(scores(run).scores, {"paper": figure})


@torch.no_grad()
def adjustment(run: Run) -> Reproduction:
    from mvdp_torch.evaluation.panels import add_legend, dots, label, new_panels

    train, test, metrics = run.data.train, run.data.scored[1], dict[str, float]()
    centre, scale = train.y.mean(0), train.y.std(0)
    figure, panels = new_panels("Held-out rows, before and after the regression adjustment", test.y.shape[1])
    for prefix, title, model in ("", run.model.label(), run.model), ("adjusted_", "adjusted", run.adjustment):
        if model is not None:
            mean = model(test.x).mean
            rmse, mape = errors((mean - centre) / scale, (test.y - centre) / scale)
            metrics |= {f"{prefix}rmse": rmse, f"{prefix}mape": mape}
            for output, axes in enumerate(panels):
                axes.scatter(test.y[:, output], mean[:, output], label=title, **dots(len(test)))
    for axes, target in zip(panels, test.target_names, strict=False):
        axes.axline((axes.get_xlim()[0],) * 2, slope=1, color="black", linewidth=0.7)
        label(axes, f"observed {target}", "predicted")
    add_legend(figure)
    return Reproduction(metrics, {"paper": figure})


REPORTS: dict[str, Callable[[Run], Reproduction]] = {"scores": scores, "clusters": clusters, "adjustment": adjustment}
