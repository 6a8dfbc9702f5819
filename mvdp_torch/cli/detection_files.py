"""The tables, curves and figures that mvdp-detect writes."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from torch import Tensor

from mvdp_torch.changepoint import Detection
from mvdp_torch.core.files import atomic_path
from mvdp_torch.data.series import Series
from mvdp_torch.data.writing import write_csv
from mvdp_torch.evaluation.segmentation import find_outliers

TABLES = ("changepoints.csv", "segments.csv", "steps.csv")
MAX_FIGURES = 8
MAX_CURVE_POINTS = 1000
FIGURE_DPI = 150


def split_series(series: Series, independent: bool) -> list[tuple[list[str], Tensor]]:
    """The names and values (time, features) of each series that the detector follows."""
    if independent:
        return [([name], y) for name, y in zip(series.names, series.y.split(1, 1), strict=True)]
    return [(series.names, series.y)]


def _tables(detection: Detection, names: list[str], y: Tensor, threshold: float) -> list[pd.DataFrame]:
    steps, stop = detection.steps, detection.segments[-1].stop
    assert steps is not None
    segments = pd.DataFrame(
        {"index": one.start, **vars(one), "parameters": json.dumps(one.parameters)} for one in detection.segments
    )
    parts = {"observed": y, "forecast": steps.forecast, "lower": steps.lower, "upper": steps.upper}
    columns: dict[str, Any] = {
        f"{name}_{part}": values[:, index] for index, name in enumerate(names) for part, values in parts.items()
    }
    columns |= {
        "outlier_score": steps.outlier_score,
        "outlier": find_outliers(detection, threshold, stop - len(y)).long(),
        "segment_start": steps.segment_start.long(),
        "change_declared": steps.change_declared.long(),
    }
    return [
        segments[["index", "probability", "declared_at", "model"]][1:],
        segments[["index", "stop", "model", "parameters"]],
        pd.DataFrame({"index": range(stop - len(y), stop)} | {name: one.numpy() for name, one in columns.items()}),
    ]


def write_tables(
    folder: Path, series: Series, detections: list[Detection], metadata: Mapping[str, Any], threshold: float
) -> None:
    """`metadata` is the detector's, whose "times" go back to its first observation."""
    independent, found = metadata["independent"], []
    for (names, y), detection in zip(split_series(series, independent), detections, strict=True):
        tables = _tables(detection, ["value"] if independent else names, y, threshold)
        found.append([table.assign(series=names[0]) for table in tables] if independent else tables)
    for file, parts in zip(TABLES, zip(*found, strict=True), strict=True):
        table = pd.concat(parts, ignore_index=True)
        if independent:
            table.insert(1, "series", table.pop("series"))
        if name := series.time_name:
            times = [metadata["times"][index] for index in table["index"]]
            table.insert(1, f"time_{name}" if name in table else name, times)
        write_csv(folder / file, [dict(table.items())])


def _log_curves(writer: Any, prefix: str, detection: Detection) -> None:
    """A long series is logged as the greatest value of each stretch."""
    steps, stop = detection.steps, detection.segments[-1].stop
    assert steps is not None
    count = len(steps.outlier_score)
    stride = -(-count // MAX_CURVE_POINTS)
    for name in ("outlier_score", "segment_start"):
        for index, stretch in enumerate(getattr(steps, name).split(stride)):
            writer.add_scalar(f"{prefix}/{name}", float(stretch.max()), stop - count + index * stride)


def write_events_and_figures(
    folder: Path,
    series: Series,
    results: Mapping[str, list[Detection]],
    metrics: Mapping[str, float],
    independent: bool,
    threshold: float,
) -> None:
    """`results` holds each detector's detections, one for each series."""
    # Imported late: they are slow to load, and a mistake in the data should not wait for them.
    from matplotlib.image import imread
    from torch.utils.tensorboard import SummaryWriter

    from mvdp_torch.evaluation.changepoint_plot import plot_changepoints

    with SummaryWriter(str(folder), max_queue=10_000) as writer:
        for name, value in metrics.items():
            writer.add_scalar(name, value, 0)
        for index, (names, y) in enumerate(split_series(series, independent)[:MAX_FIGURES]):
            suffix = f"_{index}" if independent else ""
            detections = {title: own[index] for title, own in results.items()}
            for title, detection in detections.items():
                _log_curves(writer, f"{title.lower()}_steps{suffix}", detection)
            path = folder / "figures" / f"changepoints{suffix}.png"
            with atomic_path(path) as temporary:
                plot_changepoints(y, detections, names, series.times, threshold).savefig(temporary, dpi=FIGURE_DPI)
            writer.add_image(f"figures/{path.stem}", imread(path)[..., :3], 0, dataformats="HWC")
