"""The detector's alerts, scored as they stream, beside a simple rule and, if it is installed, river's ADWIN."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.metric_kinds import CALM_METRICS, EVENT_AT, EVENTS, simulate_metric
from benchmarks.report import print_table
from benchmarks.series_kinds import CALM, CHANGING, simulate
from mvdp_torch.changepoint import ChangepointDetector
from mvdp_torch.data import load_well_log
from mvdp_torch.data.series import read_json
from mvdp_torch.data.sets.public import public_file
from mvdp_torch.evaluation.segmentation import count_matches

DEFAULT_SPLITS = 20
# An event's alert must come within so many steps. A changepoint is right within so many.
IN_TIME, MARGIN = 150, 30
# NAB's first 15% are for learning, up to so many steps. Alerts this near the one before count once, for every method.
LEARNING_STEPS, SAME_ALERT = 750, 12
# The rule's windows, its margin as a share of the range so far, and the steps for which it only watches.
RULE_WINDOWS, RULE_MARGIN, WATCHING = (1, 12), 0.05, 100
WELL_LOG_SHIFTS = (1034, 1070, 1526, 1685, 1866, 2047, 2409, 2469, 2531, 2591, 2768, 3942)
LOCKDOWNS = ["2020-03-21", "2020-07-09", "2021-02-13", "2021-05-28"]
BUDGETS = {1e-3: 2000, 1e-5: 10_000}

Rows = Iterator[list[Any]]
# From a series (time, features) to the steps at which alerts were raised.
Method = Callable[[np.ndarray], Any]


def ours(y: np.ndarray, **options: Any) -> list[int]:
    return [alert.raised_at for alert in ChangepointDetector(y.shape[1], **options).detect(y).alerts]


def beyond_range(y: np.ndarray) -> np.ndarray:
    """Whenever a value, or a mean, lies beyond the range of those so far."""
    raised = np.zeros(len(y), bool)
    for window in RULE_WINDOWS:
        means = pd.DataFrame(y).rolling(window).mean()
        low, high = means.cummin().shift(window), means.cummax().shift(window)
        margin = RULE_MARGIN * (high - low)
        raised |= ((means < low - margin) | (means > high + margin)).any(axis=1).to_numpy()
    return np.flatnonzero(raised[WATCHING:]) + WATCHING


def _adwin(y: np.ndarray) -> list[int]:
    """On each feature, standardised by the first steps."""
    from river.drift import ADWIN

    raised, first = [], y[:WATCHING]
    for column in ((y - first.mean(0)) / np.where(first.std(0) > 0, first.std(0), 1)).T:
        peer = ADWIN()
        for step, value in enumerate(column.tolist()):
            peer.update(value)
            raised += [step] * peer.drift_detected
    return raised


def _raised(method: Method, y: np.ndarray) -> np.ndarray:
    steps = np.unique(method(y)).astype(int)
    return steps[np.diff(steps, prepend=-2 * SAME_ALERT) > SAME_ALERT]


def false_rate(method: Method, kind: str, seeds: int, steps: int | None = None) -> float:
    """Alerts a step on a calm kind, after the first third of each series."""
    series = [simulate_metric(kind, seed, steps) for seed in range(seeds)]
    return sum(int((_raised(method, y) >= len(y) // 3).sum()) for y in series) / sum(len(y) * 2 / 3 for y in series)


def event_scores(method: Method, kind: str, seeds: int) -> tuple[float, float, float]:
    """The share of series with an alert in time, its median delay, and the other alerts a series."""
    delays, count = list[int](), 0
    for seed in range(seeds):
        raised = _raised(method, simulate_metric(kind, seed)) - EVENT_AT
        delays, count = delays + raised[(raised >= 0) & (raised < IN_TIME)][:1].tolist(), count + len(raised)
    return len(delays) / seeds, float(np.median(delays)) if delays else np.nan, (count - len(delays)) / seeds


def _nab(method: Method) -> list[Any]:
    """On series of the Numenta Anomaly Benchmark (Lavin and Ahmad, 2015), with its labelled windows."""
    delays, windows, false, weeks = [], 0, 0, 0.0
    for name, spans in read_json(public_file("nab/windows.json")).items():
        table = pd.read_csv(public_file(f"nab/{name}.csv.gz"), parse_dates=["timestamp"])
        times, first = table["timestamp"], min(LEARNING_STEPS, int(0.15 * len(table)))
        raised = np.unique(method(table[["value"]].to_numpy(float))).astype(int)
        outside = raised = raised[raised >= first]
        for span in spans:
            inside = np.flatnonzero(times.between(*map(pd.Timestamp, span)))
            # A window is centred on the labelled anomaly.
            delays += (np.intersect1d(raised, inside)[:1] - int(np.median(inside))).tolist()
            outside, windows = np.setdiff1d(outside, inside), windows + 1
        false += int((np.diff(outside, prepend=-2 * SAME_ALERT) > SAME_ALERT).sum())
        weeks += (times.iloc[-1] - times[first]) / pd.Timedelta("7D")
    return [f"{len(delays)} of {windows}", f"{false / weeks:.2f}", f"{np.median(delays):.0f}"]


def _large_changes(method: Method) -> list[Any]:
    """How many of the well-log's shifts and of Melbourne's lockdowns are alerted in time, and a sawtooth's alerts."""

    def alerted(y: np.ndarray, starts: Any) -> str:
        delays = np.subtract.outer(np.unique(method(y)), starts)
        return f"{((delays >= -14) & (delays <= 40)).any(0).sum()} of {len(starts)}"

    counts, rng = pd.read_csv(public_file("pedestrians.csv"), parse_dates=["ds"]), np.random.default_rng(0)
    ramps = np.concatenate([np.linspace(20, 80, steps) for steps in rng.integers(20, 41, 1000)])
    return [
        alerted(load_well_log()[0].y.numpy(), WELL_LOG_SHIFTS),
        alerted(counts[["y"]].to_numpy(float), counts["ds"].searchsorted(pd.to_datetime(LOCKDOWNS))),
        int((_raised(method, (ramps + rng.normal(size=len(ramps)))[:, None]) > 1000).sum()),
    ]


def _calm(methods: Mapping[str, Method], seeds: int) -> Rows:
    for kind in [*CALM_METRICS, *CALM]:
        rates = [false_rate(method, kind, seeds) for method in methods.values()]
        rates += [
            false_rate(partial(ours, false_alerts=rate), kind, -(-seeds // 2), steps) for rate, steps in BUDGETS.items()
        ]
        yield [kind, *(f"{1e4 * rate:.1f}" for rate in rates)]


def _events(methods: Mapping[str, Method], seeds: int) -> Rows:
    for kind in EVENTS:
        yield [kind, *("{:.2f}, {:.0f}, {:.2f}".format(*event_scores(one, kind, seeds)) for one in methods.values())]


def _segmentation(kind: str, seeds: int) -> list[Any]:
    """Of the changes reported at 0.95 or more, one near each true change is real."""
    right = sure = real = 0
    inside = []
    for seed in range(seeds):
        y, truth = (
            simulate(kind, seed) if kind in CHANGING else (simulate_metric(kind, seed), [EVENT_AT] * (kind in EVENTS))
        )
        detection = ChangepointDetector(y.shape[1]).detect(y)
        truth = [] if kind == "incident" else truth
        right += len(detection.changepoints) == len(truth) and np.allclose(detection.changepoints, truth, 0, MARGIN)
        starts = [segment.start for segment in detection.segments[1:] if segment.probability >= 0.95]
        sure, real = sure + len(starts), real + count_matches(truth, starts, MARGIN)
        assert detection.steps is not None
        inside.append(
            ((detection.steps.lower.numpy() <= y) & (y <= detection.steps.upper.numpy()))[len(y) // 3 :].mean()
        )
    return [kind, f"{right / seeds:.2f}", f"{real} of {sure}", f"{np.mean(inside):.3f}"]


def run(splits: int) -> None:
    methods: dict[str, Method] = {"Ours": ours, "Beyond the range": beyond_range}
    methods |= {"ADWIN": _adwin} if find_spec("river") else {}
    columns = ["Method", "Windows with an alert", "False alerts a week", "Median steps after a window's centre"]
    print_table("Alerts on NAB", columns, ([name, *_nab(method)] for name, method in methods.items()))
    columns = ["Method", "Well-log shifts", "Lockdowns", "Alerts in 30,000 steps of a sawtooth"]
    print_table("Large changes that recur", columns, ([name, *_large_changes(one)] for name, one in methods.items()))
    columns = ["Kind", *methods, *(f"Ours at {rate:g}" for rate in BUDGETS)]
    print_table("False alerts in 10,000 calm steps", columns, _calm(methods, splits))
    print_table(
        "Events: share alerted, median delay, other alerts a series", ["Kind", *methods], _events(methods, splits)
    )
    columns = ["Kind", "Series wholly right", "Sure changes that are real", "90% coverage"]
    kinds = [*CALM_METRICS, *EVENTS, *CHANGING, *CALM]
    print_table("The final segmentation", columns, (_segmentation(kind, splits) for kind in kinds))
