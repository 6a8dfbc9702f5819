"""The detector's accuracy, beside ordinary BOCPD, no changepoints and, if it is installed, ruptures' BinSeg."""

import math
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from benchmarks.report import TARGET_COLUMNS, Target, print_table
from mvdp_torch.changepoint import AR, ChangepointDetector, SpatialVAR
from mvdp_torch.data import load_air_pollution, load_tcpd, load_well_log, mean_shifts
from mvdp_torch.data.public_series import WELL_LOG_STRIDE, tcpd_names
from mvdp_torch.evaluation.segmentation import agreement, count_matches, forecast_scores

ORDINARY: dict[str, Any] = {"beta_p": 0, "beta_rlm": 0}
WELL_LOG_OUTLIERS, OUTLIER_REACH = (355, 715, 1210, 1426), 15
SIMULATED_SERIES, SIMULATED_ROWS = 20, 600
# These are the settings of experiment=air_pollution.
AIR_BETAS = {"beta_p": 0.005, "beta_rlm": 0.1}
AIR_SETTINGS: dict[str, Any] = {
    "hazard": 0.001,
    "prior_shape": 1,
    "prior_rate": 25,
    "prior_variance": 20,
    "loc": 0,
    "scale": 1,
    "window": 64,
}
AIR_RADII = {"euclidean": [8, 18], "road": [10, 28]}

Rows = Iterator[list[str]]
# From series (S, time, 1) to each one's changepoints.
Method = Callable[[Tensor], list[list[int]]]


def _binary_segmentation(y: Tensor) -> list[int]:
    """On the standardised values that are present, with a penalty of 3 log n."""
    import ruptures

    present = (~y[:, 0].isnan()).nonzero()[:, 0]
    values = (y[present] - y[present].mean()) / y[present].std()
    ends = ruptures.Binseg("l2", min_size=2, jump=1).fit(values.numpy()).predict(pen=3 * math.log(len(values)))
    return present[ends[:-1]].tolist()


def _methods() -> dict[str, Method]:
    methods: dict[str, Method] = {
        "robust": lambda y: [one.changepoints for one in ChangepointDetector().detect(y)],
        "ordinary BOCPD": lambda y: [one.changepoints for one in ChangepointDetector(**ORDINARY).detect(y)],
        "no changepoints": lambda y: [[] for _ in y],
    }
    if find_spec("ruptures"):
        methods["BinSeg"] = lambda y: [_binary_segmentation(one) for one in y]
    return methods


def _rows(work: str, scores: dict[str, dict[str, float]], *targets: Target) -> Rows:
    for target in targets:
        values = {name: own[target.metric] for name, own in scores.items() if target.metric in own}
        ours = values.pop("robust", 0.0)
        yield target.row(work, ours, "; ".join(f"{name} {value:.3g}" for name, value in values.items()))


def _well_log() -> Rows:
    (series, annotations), scores = load_well_log(), {}
    for name, method in _methods().items():
        found = method(series.y[None])[0]
        fooled = sum(any(abs(index - place) <= OUTLIER_REACH for place in WELL_LOG_OUTLIERS) for index in found)
        scores[name] = agreement(found, annotations, len(series), WELL_LOG_STRIDE) | {"changes at outliers": fooled}
    targets = Target("f1", "≥", 0.88), Target("cover", "≥", 0.8), Target("changes at outliers", "≤", 0)
    yield from _rows("well_log", scores, *targets)


def _tcpd() -> Rows:
    sets, scores = [one for one in map(load_tcpd, tcpd_names()) if len(one[0].names) == 1], {}
    for name, method in _methods().items():
        each = [agreement(method(series.y[None])[0], annotations, len(series)) for series, annotations in sets]
        scores[name] = {metric: fmean(one[metric] for one in each) for metric in each[0]}
    yield from _rows(f"{len(sets)} univariate TCPD series", scores, Target("f1", "≥", 0.7), Target("cover", "≥", 0.6))


def _simulated() -> Rows:
    """Pooled over the series, and without the free match at index 0. Declaring nothing has no precision."""
    series, truths = zip(*(mean_shifts(SIMULATED_ROWS, seed=seed) for seed in range(SIMULATED_SERIES)), strict=True)
    scores = {}
    for name, method in _methods().items():
        found = method(torch.stack(series))
        hits, declared = sum(map(count_matches, truths, found)), sum(map(len, found))
        scores[name] = {"recall": hits / sum(map(len, truths))} | ({"precision": hits / declared} if declared else {})
    work = f"{SIMULATED_SERIES} series, shifts of 3σ, 2% outliers at 10σ"
    yield from _rows(work, scores, Target("precision", "≥", 0.9), Target("recall", "≥", 0.9))


def _air_pollution() -> Rows:
    series, distances = load_air_pollution()
    models = [AR(lags) for lags in (1, 2, 3)]
    for kind, radii in AIR_RADII.items():
        models += [SpatialVAR(lags=lags, distances=distances[kind], radii=radii) for lags in (1, 2, 3)]

    def measure(**options: Any) -> tuple[int, float, str]:
        found = ChangepointDetector(len(series.names), models=models, **options).detect(series.y)
        dates = ", ".join(series.times[index] for index in found.changepoints if series.times) or "none"
        return len(found.changepoints), forecast_scores(series.y, found.steps)["mae"], dates

    (count, error, ours), (most, worst, theirs) = measure(), measure(**ORDINARY)
    yield Target("changepoints", "<", most).row("air_pollution", count, f"{ours}; ordinary BOCPD: {theirs}")
    yield Target("one-step absolute error", "<", worst).row("air_pollution", error, "the bound is ordinary BOCPD's")
    (count, error, ours), (_, worst, theirs) = (measure(**AIR_SETTINGS, **betas) for betas in (AIR_BETAS, ORDINARY))
    note = f"{ours}, error {error:.4g}; ordinary BOCPD: {theirs}, error {worst:.4g}"
    yield ["air_pollution, the paper's priors and β", "changepoints", str(count), "reported", note]


def run(splits: int) -> None:
    measures = (_well_log, _tcpd, _simulated, _air_pollution)
    print_table("Changepoints", TARGET_COLUMNS, (row for measure in measures for row in measure()))
