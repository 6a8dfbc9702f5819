"""The tables, curves and figures that mvdp-detect writes."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from mvdp_torch.changepoint import Detection, Segment
from mvdp_torch.cli.detection.alert_records import ALERTS, Record, alert_record, as_line
from mvdp_torch.core.files import atomic_path
from mvdp_torch.data.formats.writing import write_csv
from mvdp_torch.data.series import Series
from mvdp_torch.evaluation.saving import save_figure
from mvdp_torch.evaluation.segmentation import describe_change, find_outliers

TABLES = ("changepoints.csv", "segments.csv", "steps.csv")
SIZE_COLUMNS = ("size", "size_lower", "size_upper")
FAILED = "failed.csv"
MAX_FIGURES = 8
MAX_CURVE_POINTS = 1000
FIGURE_DPI = 150


class Result(NamedTuple):
    """One series and what was found in it. `name` is None if it is the only one, and `labels` go back to index 0."""

    name: str | None
    series: Series
    labels: Sequence[str]
    detection: Detection


def _changepoints(result: Result) -> dict[str, list[Any]]:
    later = result.detection.segments[1:]

    def column(name: str) -> list[Any]:
        return [getattr(one, name) for one in later]

    def labelled(indices: list[Any]) -> list[str | None]:
        return [None if index is None else result.labels[index] for index in indices]

    def ends(one: Segment) -> tuple[int | None, int | None]:
        return one.interval or (None, None)

    starts, stops, sure = [ends(one)[0] for one in later], [ends(one)[1] for one in later], column("sure_at")
    timed = result.series.time_name is not None
    return {
        "index": column("start"),
        **{name: column(name) for name in ("probability", "declared_at", "model")},
        "interval_start": starts,
        "interval_end": stops,
        **({"interval_start_time": labelled(starts), "interval_end_time": labelled(stops)} if timed else {}),
        "changed": [describe_change(one.changed, result.series.names) for one in later],
        "sure_at": sure,
        **({"sure_time": labelled(sure)} if timed else {}),
        **{name: [one.size and one.size[part] for one in later] for part, name in enumerate(SIZE_COLUMNS)},
    }


def _segments(result: Result) -> dict[str, list[Any]]:
    segments = result.detection.segments
    return {
        "index": [one.start for one in segments],
        "stop": [one.stop for one in segments],
        "model": [one.model for one in segments],
        "parameters": [json.dumps(one.parameters) for one in segments],
    }


def _steps(result: Result, names: Sequence[str], threshold: float) -> dict[str, Any]:
    y, steps, stop = result.series.y, result.detection.steps, result.detection.segments[-1].stop
    assert steps is not None
    parts = {"observed": y, "forecast": steps.forecast, "lower": steps.lower, "upper": steps.upper}
    return {
        "index": range(stop - len(y), stop),
        **{f"{name}_{part}": values[:, index] for index, name in enumerate(names) for part, values in parts.items()},
        "outlier_score": steps.outlier_score,
        "outlier": find_outliers(result.detection, threshold, stop - len(y)).long(),
        "segment_start": steps.segment_start.long(),
        "change_declared": steps.change_declared.long(),
        "tail_probability": steps.tail_probability,
    }


def _with_keys(result: Result, table: dict[str, Any]) -> dict[str, Any]:
    """The `table` with the time and the series after its index, and every column as an array."""
    indices = table["index"]
    keys: dict[str, Any] = {} if result.name is None else {"series": [result.name] * len(indices)}
    if name := result.series.time_name:
        keys = {f"time_{name}" if name in table | keys else name: [result.labels[index] for index in indices]} | keys
    columns = {"index": indices} | keys | table
    return {name: one if isinstance(one, Tensor) else np.array(one, dtype=object) for name, one in columns.items()}


def write_tables(folder: Path, results: Sequence[Result], independent: bool, threshold: float) -> None:
    steps = partial(_steps, names=["value"] if independent else results[0].series.names, threshold=threshold)
    tables: list[Callable[[Result], dict[str, Any]]] = [_changepoints, _segments, steps]
    for file, table in zip(TABLES, tables, strict=True):
        write_csv(folder / file, (_with_keys(result, table(result)) for result in results))


def alert_records(results: Sequence[Result]) -> list[Record]:
    """All alerts since the stream began, series by series."""
    return [
        alert_record(alert, name, series.names, labels.__getitem__ if labels else lambda _: None)
        for name, series, labels, detection in results
        for alert in detection.alerts
    ]


def write_alerts(folder: Path, results: Sequence[Result]) -> None:
    with atomic_path(folder / ALERTS) as temporary:
        temporary.write_text("".join(map(as_line, alert_records(results))), encoding="utf-8")


def write_failures(folder: Path, failed: Mapping[str, str]) -> None:
    write_csv(folder / FAILED, [{"series": np.array(list(failed)), "cause": np.array(list(failed.values()))}])


def _log_curves(writer: Any, prefix: str, detection: Detection) -> None:
    """Log the per-step curves to TensorBoard. A long series gives the greatest value of each stretch."""
    steps, stop = detection.steps, detection.segments[-1].stop
    assert steps is not None
    count = len(steps.outlier_score)
    stride = -(-count // MAX_CURVE_POINTS)
    for name in ("outlier_score", "segment_start"):
        for index, stretch in enumerate(getattr(steps, name).split(stride)):
            writer.add_scalar(f"{prefix}/{name}", float(stretch.max()), stop - count + index * stride)


def write_events_and_figures(
    folder: Path,
    results: Mapping[str, list[Result]],
    metrics: Mapping[str, float],
    curves: Mapping[int, Mapping[str, float]],
    config: Mapping[str, Any],
    threshold: float,
) -> None:
    """Write the TensorBoard events and the figures. `results` maps each detector's title to its results.

    `curves` maps a step to the diagnostics after it, and `config` is the detector's.
    """
    # Imported late: they are slow to load, and a mistake in the data should not wait for them.
    from matplotlib.image import imread
    from torch.utils.tensorboard import SummaryWriter

    from mvdp_torch.evaluation.changepoint_plot import plot_changepoints
    from mvdp_torch.training.curves import write_hparams

    with SummaryWriter(str(folder), max_queue=10_000) as writer:
        for tag, value in metrics.items():
            writer.add_scalar(tag, value, 0)
        write_hparams(writer, {"model": config}, metrics)
        for step, values in list(curves.items())[:: max(len(curves) // MAX_CURVE_POINTS, 1)]:
            for tag, value in values.items():
                writer.add_scalar(tag, value, step)
        for index, (name, series, _, _) in enumerate(next(iter(results.values()))[:MAX_FIGURES]):
            suffix = "" if name is None else f"_{index}"
            detections = {title: one.detection for title, each in results.items() for one in each if one.name == name}
            for title, detection in detections.items():
                _log_curves(writer, f"{title.lower()}_steps{suffix}", detection)
            titled = {title if name is None else f"{name}, {title.lower()}": one for title, one in detections.items()}
            figure = plot_changepoints(series.y, titled, series.names, series.times, threshold, series.stamps)
            path = folder / "figures" / f"changepoints{suffix}.png"
            save_figure(path, figure, FIGURE_DPI)
            writer.add_image(f"figures/{path.stem}", imread(path)[..., :3], 0, dataformats="HWC")
