"""The detector's accuracy beside ordinary BOCPD and, if they are installed, ruptures and fast-bocpd."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.changepoint_peers import ORDINARY, Method, methods
from benchmarks.report import print_table
from benchmarks.series_kinds import CALM, CHANGING, margin, simulate
from mvdp_torch.changepoint import ChangepointDetector
from mvdp_torch.cli.runs.command import read_config
from mvdp_torch.data import load_air_pollution, load_tcpd, load_well_log
from mvdp_torch.data.sets.public import public_file
from mvdp_torch.data.sets.public_series import WELL_LOG_STRIDE, tcpd_names
from mvdp_torch.evaluation.segmentation import MARGIN, agreement, count_matches, forecast_scores

# Here a split is a seed of each simulated kind.
DEFAULT_SPLITS = 20
WELL_LOG_OUTLIERS, OUTLIER_REACH, WELL_LOG_NOISE = (355, 715, 1210, 1426), 15, 2300
SKAB, SKAB_MARGIN = ("valve1_0", "other_2", "other_5"), 30

Rows = Iterator[list[Any]]
# A series (time, features), and each annotator's changepoints.
Labelled = tuple[np.ndarray, list[list[int]]]


def _rows(data: str, scores: list[dict[str, float]]) -> Rows:
    for metric in scores[0]:
        yield [data, metric, *(f"{one[metric]:.3g}" for one in scores)]


def _well_log(detectors: Mapping[str, Method]) -> Rows:
    (series, annotations), scores = load_well_log(), []
    for method in detectors.values():
        changepoints = method(series.y.numpy())
        fooled = sum(any(abs(index - place) <= OUTLIER_REACH for place in WELL_LOG_OUTLIERS) for index in changepoints)
        scores.append(
            agreement(changepoints, annotations, len(series), WELL_LOG_STRIDE) | {"changes at outliers": fooled}
        )
    yield from _rows("well_log", scores)


def _mean_agreement(method: Method, sets: list[Labelled], within: int) -> dict[str, float]:
    each = []
    for y, annotations in sets:
        changepoints = method(y)
        each.append(agreement(changepoints, annotations, len(y), 1, within) | {"changes a series": len(changepoints)})
    return {metric: fmean(one[metric] for one in each) for metric in each[0]}


def _tcpd(detectors: Mapping[str, Method]) -> Rows:
    sets = [(series.y.numpy(), labels) for series, labels in map(load_tcpd, tcpd_names()) if len(series.names) == 1]
    scores = [_mean_agreement(method, sets, MARGIN) for method in detectors.values()]
    yield from _rows(f"tcpd, {len(sets)} univariate series", scores)


def _load_skab(name: str) -> Labelled:
    """A series of the Skoltech Anomaly Benchmark (Katser and Kozitsin, 2020), with its authors' labels."""
    frame = pd.read_csv(public_file(f"skab/{name}.csv"), sep=";")
    sensors = frame.drop(columns=["datetime", "anomaly", "changepoint"])
    return sensors.to_numpy(float), [np.flatnonzero(frame["changepoint"]).tolist()]


def _skab(detectors: Mapping[str, Method]) -> Rows:
    sets = [_load_skab(name) for name in SKAB]
    scores = [_mean_agreement(method, sets, SKAB_MARGIN) for method in detectors.values()]
    yield from _rows(f"skab, {len(sets)} series, within {SKAB_MARGIN} steps", scores)


def kind_score(method: Method, kind: str, seeds: int) -> float:
    """F1 pooled over the seeds, without the free match at index 0; for a calm kind, the false changes a series."""
    hits = declared = true = 0
    for seed in range(seeds):
        y, changes = simulate(kind, seed)
        changepoints = method(y)
        hits += count_matches(changes, changepoints, margin(kind))
        declared, true = declared + len(changepoints), true + len(changes)
    return declared / seeds if kind in CALM else 2 * hits / (declared + true)


def _kinds(detectors: Mapping[str, Method], seeds: int) -> Rows:
    for kind in CHANGING | CALM:
        metric = "false changes a series" if kind in CALM else "f1"
        yield [kind, metric, *(f"{kind_score(method, kind, seeds):.2f}" for method in detectors.values())]


def burst_scores(make: Callable[[], ChangepointDetector], length: int, seeds: int) -> tuple[float, float]:
    """As a burst of outliers streams by: how far it moves the forecast, and the old segment's probability after it."""
    scores, steps = [], np.arange(260)
    for seed in range(seeds):
        y = np.random.default_rng(seed).normal(size=len(steps)) + 5 * (steps >= 80)
        y[180 : 180 + length] -= 20 * np.sin(np.linspace(0.4, 2.7, length))
        forecasts = (detector := make()).detect(y).steps.forecast
        lengths, probabilities = detector.run_length_posterior()
        scores.append((float((forecasts[180:230] - 5).abs().max()), float(probabilities[lengths > 150].sum())))
    return fmean(moved for moved, _ in scores), fmean(kept for _, kept in scores)


def _streaming(seeds: int) -> Rows:
    makers = [partial(ChangepointDetector, **options) for options in ({}, {"method": "exact"}, ORDINARY)]
    for length in (1, 3, 10):
        moved, kept = zip(*(burst_scores(make, length, seeds) for make in makers), strict=True)
        yield [f"a burst of {length}", "the forecast's greatest move, in sd", *(f"{one:.2f}" for one in moved)]
        yield [f"a burst of {length}", "the old segment's probability", *(f"{one:.2f}" for one in kept)]
    series, annotations = load_well_log()
    detections = [make().detect(series.y) for make in makers]
    y, places = series.y[:, 0], WELL_LOG_OUTLIERS
    moves = [
        [(one.steps.forecast[at : at + 15, 0] - y[at - 40 : at - 10].median()).abs().max() for at in places]
        for one in detections
    ]
    yield [
        "well_log",
        "the forecast's move at its bursts, in sd",
        *(f"{np.mean(one) / WELL_LOG_NOISE:.1f}" for one in moves),
    ]
    scores = [agreement(one.changepoints, annotations, len(series), WELL_LOG_STRIDE) for one in detections]
    yield from _rows("well_log", scores)


def _air_pollution() -> Rows:
    (series, distances), config = load_air_pollution(), read_config("experiment/air_pollution.yaml")
    settings, models = config["detector"], config["detector"].pop("models")
    for model in models:
        if "distances" in model:
            model["distances"] = distances["road" if "road" in model["distances"] else "euclidean"]
    ordinary = {name: value for name, value in settings.items() if name not in config["ordinary_detector"]}
    runs = {
        "Robust, the paper's priors and β": settings,
        "Ordinary BOCPD, the paper's priors": settings | ORDINARY,
        "Robust, our priors and β": {},
        "Ordinary BOCPD, our priors": ordinary | ORDINARY,
    }
    for name, options in runs.items():
        detection = ChangepointDetector(len(series.names), models=models, method="exact", **options).detect(series.y)
        dates = ", ".join(series.times[index] for index in detection.changepoints if series.times) or "none"
        yield [name, dates, forecast_scores(series.y, detection.steps)["mae"]]


def run(splits: int) -> None:
    detectors = methods()
    real = (row for measure in (_well_log, _tcpd, _skab) for row in measure(detectors))
    print_table("Changepoints of real series", ["Data", "Measure", *detectors], real)
    columns = ["Data", "Measure", "Robust", "The paper's method", "Ordinary BOCPD"]
    print_table("Robustness as the values stream", columns, _streaming(min(splits, 10)))
    print_table(f"Kinds of series, {splits} of each", ["Kind", "Measure", *detectors], _kinds(detectors, splits))
    columns = ["Detector", "Changepoints", "One-step absolute error"]
    print_table("Air pollution, with the paper's models", columns, _air_pollution())
