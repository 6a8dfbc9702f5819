"""The reports of Knoblauch, Jewson and Damoulas (2018) on a detector's run."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mvdp_torch.changepoint import ChangepointDetector, Detection
from mvdp_torch.cli.detection.files import Result
from mvdp_torch.cli.papers.published import Reproduction
from mvdp_torch.cli.papers.robustness import influence, student_t_run_lengths
from mvdp_torch.cli.runs.command import read_config
from mvdp_torch.evaluation.segmentation import count_matches

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The stretches of the appendix's figures 1 and 2, with their β_p and β_rlm.
STRETCHES = {(300, 500): (0.25, 0.5), (1100, 1300): (0.5, 1.0)}
STUDENT_DF, SAME_CHANGE = 5, 5


class Detected(NamedTuple):
    """A finished run: its first series, the detector's config, its diagnostics by step, and its metrics."""

    result: Result
    config: Mapping[str, Any]
    curves: Mapping[int, Mapping[str, float]]
    metrics: Mapping[str, float]


def contrast(run: Detected) -> Reproduction:
    """The run's own figure has the robust detector above the ordinary one."""
    names = {name: name.removeprefix("detect/").replace("/", "_") for name in run.metrics}
    return Reproduction({names[name]: value for name, value in run.metrics.items()}, {})


def _dense(detection: Detection) -> np.ndarray:
    """The run-length posterior (T, T)."""
    assert detection.run_lengths is not None and detection.run_length_probabilities is not None
    posterior = np.zeros((count := len(detection.run_lengths), count))
    places = np.arange(count)[:, None], detection.run_lengths.clamp(0, count - 1).numpy()
    np.add.at(posterior, places, detection.run_length_probabilities.numpy())
    return posterior


def _error_models(y: np.ndarray) -> "Figure":
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    from mvdp_torch.evaluation.panels import GUIDE_COLOUR

    paper = read_config("experiment/papers/knoblauch_well_log.yaml")["model"]
    options = {key: value for key, value in paper.items() if key not in ("beta_p", "beta_rlm", "learn_beta", "window")}
    figure = Figure(figsize=(11, 8), layout="constrained")
    stretches = {span: betas for span, betas in STRETCHES.items() if span[1] <= len(y)} or {(0, len(y)): (0.25, 0.5)}
    grid = figure.subplots(4, len(stretches), sharex="col", squeeze=False)
    for (top, *panels), ((start, stop), betas) in zip(grid.T, stretches.items(), strict=True):
        part = (y[start:stop] - np.median(y[start:stop])) / y.std()
        top.plot(range(start, stop), part, color="black", linewidth=0.7)
        top.set_ylabel("standardised")
        gaussian, robust = (
            _dense(ChangepointDetector(beta_p=p, beta_rlm=rlm, **options).detect(part, run_lengths=True))
            for p, rlm in ((0, 0), betas)
        )
        titles = "Gaussian", f"Student-t, {STUDENT_DF} df", "β-divergence, β_p = {}, β_rlm = {}".format(*betas)
        posteriors = gaussian, student_t_run_lengths(part, STUDENT_DF, options), robust
        for axes, title, posterior in zip(panels, titles, posteriors, strict=True):
            style: dict[str, Any] = {"cmap": "Greys", "norm": LogNorm(1e-6, 1), "origin": "lower", "aspect": "auto"}
            axes.imshow(posterior.T + 1e-9, extent=(start - 0.5, stop - 0.5, -0.5, stop - start - 0.5), **style)
            axes.plot(range(start, stop), posterior.argmax(1), color=GUIDE_COLOUR, linewidth=1)
            axes.set(title=title, ylabel="run length")
    figure.suptitle("Run-length posteriors, with the likeliest in red", fontweight="bold")
    return figure


def _optimisation(run: Detected, full: Detection) -> "Figure":
    from mvdp_torch.evaluation.panels import label, new_panels

    figure, (lengths, curve, *paths) = new_panels("The β-divergence detector", 4)
    ours = run.result.detection
    for title, steps, style in ("variance-reduced steps", ours.steps, "-"), ("full optimisation", full.steps, ":"):
        assert steps is not None
        starts = steps.segment_start.numpy()
        lengths.plot(np.arange(len(starts)) - starts, style, linewidth=1, label=title)
    label(lengths, "step", "the likeliest run length")
    distance = np.linspace(0, 8, 200)
    for beta in 0, 0.05, 0.25, 0.5:
        curve.plot(distance, influence(distance, beta), label=f"β_p = {beta}")
    curve.set_ylim(0, 14)
    label(curve, "standard deviations from the mean", "a value's influence")
    for axes, name in zip(paths, ("beta_p", "beta_rlm"), strict=True):
        axes.plot(list(run.curves), [one[f"beta/{name}"] for one in run.curves.values()])
        label(axes, "step", name.replace("beta", "β"))
    for axes in lengths, curve:
        axes.legend(frameon=False, fontsize=8)
    return figure


def robustness(run: Detected) -> Reproduction:
    print("Running the same detector with full optimisation, and the other error models.")
    y, ours = run.result.series.y, run.result.detection.changepoints
    config: dict[str, Any] = {**run.config, "method": "exact"}
    full = _FullyOptimised(**config).detect(y)
    unlike = len(ours) + len(full.changepoints) - 2 * count_matches(ours, full.changepoints, SAME_CHANGE)
    scores = {"changes_unlike_full_optimisation": unlike, "seconds_a_step": run.metrics["detect/seconds"] / len(y)}
    scores["changes_in_the_two_stretches"] = sum(start < one < stop for one in ours for start, stop in STRETCHES)
    return Reproduction(scores, {"paper": _error_models(y[:, 0].numpy()), "optimisation": _optimisation(run, full)})


class _FullyOptimised(ChangepointDetector):
    """Each step optimises every posterior on its whole window."""

    def _configure(self, arguments: Mapping[str, Any]) -> None:
        super()._configure(arguments)
        self._method.optimises_fully = True


REPORTS: dict[str, Callable[[Detected], Reproduction]] = {"contrast": contrast, "robustness": robustness}
