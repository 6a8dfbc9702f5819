"""mvdp-detect: from a table of observations to a run's folder of changepoints."""

import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from tqdm import tqdm

from mvdp_torch.changepoint import ChangepointDetector
from mvdp_torch.changepoint.many import Finished, describe_failures, spread
from mvdp_torch.changepoint.results import make_step
from mvdp_torch.changepoint.times import with_offsets
from mvdp_torch.cli.detection import setup
from mvdp_torch.cli.detection.compiling import compile_detector
from mvdp_torch.cli.detection.files import (
    FAILED,
    MAX_FIGURES,
    Result,
    write_alerts,
    write_events_and_figures,
    write_failures,
    write_tables,
)
from mvdp_torch.cli.detection.folder import open_detection
from mvdp_torch.cli.detection.resuming import metadata_after
from mvdp_torch.cli.detection.summary import print_failures, print_summary, score
from mvdp_torch.cli.follow.run import follow
from mvdp_torch.cli.papers import detections, published
from mvdp_torch.cli.runs.command import Settings, exiting_on_sigterm, print_notices, run_command
from mvdp_torch.cli.runs.run_folder import CHECKPOINT, print_sweep_job, register_sweep_dir, write_metrics
from mvdp_torch.data.features.notes import printable
from mvdp_torch.data.series import Series
from mvdp_torch.errors import InputError
from mvdp_torch.training.checkpoint import save

# Beyond this many kept probabilities, the figure shows only the likeliest run length.
MAX_POSTERIOR_SIZE = 20_000_000
BETAS = ("beta_p", "beta_rlm")

# Each series' result, and the metrics that only the run itself knows.
Outcome = tuple[list[Result], dict[str, float]]


def _progress(title: str, total: int, unit: str) -> tqdm:
    # A log file keeps every redraw, so there the bar is redrawn seldom.
    return tqdm(desc=title, total=total, unit=unit, file=sys.stdout, mininterval=0.1 if sys.stdout.isatty() else 10)


def _columns(names: list[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


class _Stream:
    """A table with a row a step. Its detector is saved, so that a later run can go on."""

    def __init__(self, settings: Settings) -> None:
        start = setup.start if settings["resume"] is None else setup.resume
        self.series, self.digests, self.detectors = start(settings)
        first = self.detectors[0].time
        self.curves: dict[int, dict[str, float]] = {}
        self.length, self.notices = first + len(self.series), list(self.series.notices)
        self.heading = f"{len(self.series):,} steps of {_columns(self.series.names)}, from index {first:,}"
        if settings["n_jobs"] not in (None, 1):
            self.notices.append("n_jobs spreads the series of a long table, so without data.series it has no effect.")

    def _save(self, detector: ChangepointDetector, before: int, folder: Path) -> None:
        """Save the detector, with checksums and time labels of the rows that it has taken since step `before`."""
        saved, skipped, taken = detector.metadata, len(self.digests) - len(self.series), detector.time - before
        saved |= metadata_after(saved, before, self.digests, skipped, taken)
        saved["times"] = saved["times"] + (self.series.times or [])[:taken]
        save(detector, folder / CHECKPOINT)

    def _note_step(self, detector: ChangepointDetector, bar: tqdm) -> None:
        bar.update()
        if detector is self.detectors[0] and detector.time not in self.curves:
            self.curves[detector.time] = detector.diagnostics()

    def _detect(self, detector: ChangepointDetector, y: torch.Tensor, title: str) -> Any:
        series = self.series
        if not len(series):
            none = make_step([*[y.new_empty(0, y.shape[-1])] * 3, *[y.new_empty(0)] * 4], [])
            detected = detector.result()
            return [replace(one, steps=none) for one in detected] if y.ndim == 3 else replace(detected, steps=none)
        keep = y[..., 0].numel() * detector.config["max_run_lengths"] <= MAX_POSTERIOR_SIZE
        with _progress(title, len(series), "step") as bar:
            return detector.detect(
                y,
                series.covariates,
                times=with_offsets(series.stamps, series.times),
                run_lengths=keep,
                resume=True,
                on_step=partial(self._note_step, detector, bar),
            )

    def run(self, detector: ChangepointDetector, title: str, folder: Path) -> Outcome:
        series, independent = self.series, detector.metadata["independent"]
        y, start = series.y.T[..., None] if independent else series.y, time.perf_counter()
        before = detector.time
        try:
            detected = self._detect(detector, y, title)
        except (KeyboardInterrupt, SystemExit) as stop:
            if detector.time > before:
                self._save(detector, before, folder)
                stop.add_note(f"The state after {detector.time:,} rows is saved, and resume={folder} goes on from it.")
            raise
        measured = {"seconds": time.perf_counter() - start}
        measured |= {name: float(torch.tensor(getattr(detector, name), dtype=torch.float64).mean()) for name in BETAS}
        # Saved first, so that nothing that goes wrong in reporting can lose the state.
        self._save(detector, before, folder)
        labels = detector.metadata["times"]
        if not independent:
            return [Result(None, series, labels, detected)], measured
        each = zip(series.names, y, detected, strict=True)
        return [Result(name, replace(series, y=part, names=[name]), labels, one) for name, part, one in each], measured


class _LongTable:
    """A table with a row for each series and time."""

    def __init__(self, settings: Settings) -> None:
        (self.series, self.failed, self.notices), self.detectors = setup.start_long(settings)
        self.curves: dict[int, dict[str, float]] = {}
        self.n_jobs, lengths = settings["n_jobs"], [len(one) for one in self.series.values()]
        self.length, names = min(lengths), next(iter(self.series.values())).names
        self.heading = f"{len(lengths):,} series of {_columns(names)}, with {sum(lengths):,} steps in all"

    @staticmethod
    def _call(series: Series, drawn: bool, config: Mapping[str, Any]) -> dict[str, Any]:
        keep = drawn and len(series) * config["max_run_lengths"] * MAX_FIGURES <= MAX_POSTERIOR_SIZE
        return {
            "y": series.y,
            "covariates": series.covariates,
            "times": with_offsets(series.stamps, series.times),
            "run_lengths": keep,
        }

    def run(self, detector: ChangepointDetector, title: str, folder: Path) -> Outcome:
        config, start = detector.config, time.perf_counter()
        calls = [self._call(one, index < MAX_FIGURES, config) for index, one in enumerate(self.series.values())]
        with _progress(title, len(calls), "series") as bar:
            outcomes = dict(zip(self.series, spread(config, calls, self.n_jobs, bar.update), strict=True))
        done = {name: one for name, one in outcomes.items() if isinstance(one, Finished)}
        failed = self.failed | {name: one for name, one in outcomes.items() if isinstance(one, str)}
        if not done:
            raise InputError(describe_failures(failed, len(failed)))
        measured = {"seconds": time.perf_counter() - start, "series": len(done), "failed": len(failed)}
        measured |= {name: fmean(getattr(one, name) for one in done.values()) for name in BETAS}
        write_failures(folder, failed)
        print_failures(failed, folder / FAILED)
        return [
            Result(name, self.series[name], self.series[name].times or [], one.detection) for name, one in done.items()
        ], measured


def detect(settings: Settings) -> dict[str, float]:
    """Run one job from resolved settings, and return what its metrics.json holds."""
    settings = setup.checked(settings)
    if settings["follow"]:
        return follow(settings)
    print_sweep_job()
    source = _Stream(settings) if settings["data"]["series"] is None else _LongTable(settings)
    annotators = setup.read_annotators(settings, source.length)
    threshold, config = settings["outlier_threshold"], source.detectors[0].config
    compile_detector(config["method"])
    titles = ["BOCPD" if config["beta_p"] == config["beta_rlm"] == 0 else "Robust", "Ordinary"]
    metrics: dict[str, float] = {}
    results = {}
    with open_detection(settings) as folder:
        print_notices(source.notices)
        print(f"Reading {printable(source.heading)}.")
        for detector, title, prefix in zip(source.detectors, titles, ("", f"{setup.ORDINARY}/"), strict=False):
            results[title], measured = source.run(detector, title, folder / prefix)
            write_tables(folder / prefix, results[title], detector.metadata.get("independent", False), threshold)
            write_alerts(folder / prefix, results[title])
            scores = score(results[title], annotators, settings) | measured
            metrics |= {f"{prefix or 'detect/'}{name}": value for name, value in scores.items()}
            write_metrics(folder, metrics)
            print_summary(results[title], scores, detector.level)
        if any(len(one.series) for one in results[titles[0]]):
            write_events_and_figures(folder, results, metrics, source.curves, config, threshold)
        if paper := settings.get("paper"):
            run = detections.Detected(results[titles[0]][0], config, source.curves, metrics)
            metrics |= published.report(settings, detections.REPORTS[paper["report"]](run), "detector", folder)
            write_metrics(folder, metrics)
    print(f"Changepoints, alerts, per-step results and figures: {folder}")
    return metrics


def main(arguments: Sequence[str] | None = None) -> int:
    register_sweep_dir()
    with exiting_on_sigterm():
        return run_command("detect", detect, arguments)
