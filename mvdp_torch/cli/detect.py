"""mvdp-detect: from a table of observations to a run's folder of changepoints."""

import math
import sys
import time
from collections.abc import Sequence
from statistics import fmean

import torch
from omegaconf import OmegaConf
from tqdm import tqdm

from mvdp_torch.changepoint import ChangepointDetector, Detection, Step
from mvdp_torch.cli import detection_setup as setup
from mvdp_torch.cli.command import Settings, print_notices, run_command
from mvdp_torch.cli.detection_files import TABLES, write_events_and_figures, write_tables
from mvdp_torch.cli.run_folder import CHECKPOINT, open_run, register_sweep_dir, sweep_job, write_metrics
from mvdp_torch.data.public import public_file
from mvdp_torch.data.series import Series
from mvdp_torch.evaluation.segmentation import agreement, find_outliers, forecast_scores
from mvdp_torch.training.checkpoint import save

# Beyond this many kept probabilities, the figure shows only the likeliest run length.
MAX_POSTERIOR_SIZE = 20_000_000
LISTED_CHANGEPOINTS = 12


def _run(detector: ChangepointDetector, series: Series, title: str) -> list[Detection]:
    independent = detector.metadata["independent"]
    y = series.y.T[..., None] if independent else series.y
    keep = y[..., 0].numel() * detector.config["max_run_lengths"] <= MAX_POSTERIOR_SIZE
    # A log file keeps every redraw.
    interval = 0.1 if sys.stdout.isatty() else 10
    with tqdm(desc=title, total=len(series), unit="step", file=sys.stdout, mininterval=interval) as bar:
        found = detector.detect(y, series.covariates, run_lengths=keep, resume=True, on_step=bar.update)
    detector.metadata["times"] = detector.metadata["times"] + (series.times or [])
    return found if independent else [found]


def _scores(
    detections: list[Detection], series: Series, annotators: list[list[int]] | None, settings: Settings
) -> dict[str, float]:
    """Counts are totals over the series; the rest are means."""
    length, scoring = detections[0].segments[-1].stop, settings["scoring"]
    own = [one.steps for one in detections if one.steps]
    steps = Step(*(torch.column_stack(parts) for parts in zip(*own, strict=True)))
    outliers = [find_outliers(one, settings["outlier_threshold"], length - len(series)) for one in detections]
    scores = {
        "changepoints": sum(len(one.changepoints) for one in detections),
        "outliers": int(torch.stack(outliers).sum()),
        **forecast_scores(series.y, steps),
    }
    if annotators is not None:
        each = [
            agreement(one.changepoints, annotators, length, scoring["stride"], scoring["margin"]) for one in detections
        ]
        scores |= {name: fmean(one[name] for one in each) for name in each[0]}
    return scores


def _print_summary(detector: ChangepointDetector, detections: list[Detection], scores: dict[str, float]) -> None:
    places = ""
    if len(detections) == 1 and (found := detections[0].changepoints):
        times = detector.metadata["times"]
        listed = [f"{index} ({times[index]})" if times else str(index) for index in found[:LISTED_CHANGEPOINTS]]
        places = f", at {', '.join(listed)}{', ...' if len(found) > len(listed) else ''}"
    lines = {"Changepoints": f"{scores['changepoints']}{places}", "Outliers": f"{scores['outliers']}"}
    if not math.isnan(scores["mae"]):
        lines["One-step error"] = f"{scores['mae']:.4g} (mean absolute)"
        lines["Coverage"] = f"{scores['coverage']:.1%} of values lie in their {100 * detector.level:g}% interval"
    if "f1" in scores:
        lines["Annotations"] = f"F1 {scores['f1']:.3f}, cover {scores['cover']:.3f}"
    for label, text in lines.items():
        print(f"  {label:<20}{text}")


def detect(settings: Settings) -> dict[str, float]:
    """Run one job from resolved settings, and return what its metrics.json holds."""
    if job := sweep_job():
        print(f"\nJob {job[0].name}: {job[1]}")
    setup.check_settings(settings)
    series, detectors = setup.start(settings) if settings["resume"] is None else setup.resume(settings)
    annotators = setup.read_annotators(settings, detectors[0].time + len(series))
    threshold, config = settings["outlier_threshold"], detectors[0].config
    titles = ["BOCPD" if config["beta_p"] == config["beta_rlm"] == 0 else "Robust", "Ordinary"]
    metrics: dict[str, float] = {}
    results = {}
    with open_run(settings, (*TABLES, setup.ORDINARY)) as folder:
        print_notices(series.notices)
        columns = ", ".join(series.names[:6]) + (f" and {len(series.names) - 6} more" if len(series.names) > 6 else "")
        print(f"Reading {len(series):,} steps of {columns}, from index {detectors[0].time:,}.")
        for detector, title, prefix in zip(detectors, titles, ("", f"{setup.ORDINARY}/"), strict=False):
            start = time.perf_counter()
            results[title] = detections = _run(detector, series, title)
            seconds = time.perf_counter() - start
            # Saved first, so that nothing that goes wrong in reporting can lose the state.
            save(detector, folder / prefix / CHECKPOINT)
            write_tables(folder / prefix, series, detections, detector.metadata, threshold)
            scores = _scores(detections, series, annotators, settings) | {"seconds": seconds}
            scores |= {
                name: fmean(torch.tensor(getattr(detector, name), dtype=torch.float64).view(-1).tolist())
                for name in ("beta_p", "beta_rlm")
            }
            metrics |= {f"{prefix or 'detect/'}{name}": value for name, value in scores.items()}
            write_metrics(folder, metrics)
            _print_summary(detector, detections, scores)
        write_events_and_figures(folder, series, results, metrics, detectors[0].metadata["independent"], threshold)
    print(f"Changepoints, per-step results and figures: {folder}")
    return metrics


def main(arguments: Sequence[str] | None = None) -> int:
    register_sweep_dir()
    OmegaConf.register_new_resolver("public", lambda file: str(public_file(file)), replace=True)
    return run_command("detect", detect, arguments)
