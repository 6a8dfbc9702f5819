"""Fitting into a run's folder, and telling the user how it went."""

import textwrap
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.distributions import Bernoulli

from mvdp_torch.cli.fitting.baselines import Baseline
from mvdp_torch.cli.fitting.outliers import gross_errors, gross_rows_by_line, write_outliers
from mvdp_torch.cli.fitting.reading import Reading, as_text
from mvdp_torch.cli.fitting.report_page import write_report
from mvdp_torch.cli.fitting.setup import callbacks_and_loggers, training_rows
from mvdp_torch.cli.runs.command import Settings
from mvdp_torch.cli.runs.run_folder import CHECKPOINT, COLUMNS, OUTLIERS, REPORT, RESUME, SUMMARY, write_metrics
from mvdp_torch.cli.sources import Splits
from mvdp_torch.cli.streaming import Streamed
from mvdp_torch.cli.tasks import Task, label_probabilities
from mvdp_torch.data.dataset import Dataset
from mvdp_torch.data.formats.writing import write_csv
from mvdp_torch.evaluation.adjustment import RegressionAdjustment
from mvdp_torch.evaluation.thresholds import f1_threshold
from mvdp_torch.models.blend.outliers import GROSS
from mvdp_torch.training.checkpoint import save
from mvdp_torch.training.fit import fit


@torch.no_grad()
def _best_threshold(model: Any, data: Splits) -> float:
    # A blend's is from rows that it held back, whose probabilities are like those of new rows.
    if (threshold := getattr(model, "label_threshold", None)) is not None:
        return threshold
    return f1_threshold(Bernoulli(label_probabilities(model, data.train)), data.train.y, data.train.weight)


def fit_and_report(
    model: Any,
    task: Task,
    data: Splits,
    options: dict[str, Any],
    level: float,
    folder: Path,
    neighbors: int | None,
    threshold: float | str | None,
    settings: Settings,
) -> tuple[dict[str, float], Reading | None]:
    from mvdp_torch.training.callbacks import EpochBar, Reporter
    from mvdp_torch.training.launch import outside_slurm

    prefix, scored = ("test", data.test) if len(data.test) else ("train", data.train)
    scored = scored.take(~scored.y.isnan().any(1))
    write_csv(
        folder / COLUMNS,
        [dict(zip(("column", "read_as"), np.array([*data.encoder.report.items()], dtype=object).T, strict=True))],
    )
    callbacks, loggers = callbacks_and_loggers(settings, folder)
    with (
        outside_slurm(),
        Reporter(folder, partial(task.evaluate, rows=scored, level=level), loggers, prefix) as reporter,
    ):
        trainer = {**options["trainer"], "logger": loggers or False}
        trainer["callbacks"] = [*callbacks, reporter, *[EpochBar()] * trainer.pop("enable_progress_bar", True)]
        start = time.perf_counter()
        with gross_rows_by_line(model, data):
            fit(model, **training_rows(data), **{**options, "trainer": trainer}, resume=folder / RESUME)
        seconds = time.perf_counter() - start
        # Saved first, so that nothing that goes wrong in reporting can lose the model.
        save(model, folder / CHECKPOINT)
        if threshold is not None:
            model.metadata["threshold"] = _best_threshold(model, data) if threshold == "f1" else threshold
            save(model, folder / CHECKPOINT)
        outcome = model.metadata["fit"]
        metrics = {
            **reporter.log_final(model, outcome["epochs"]),
            **({"train/elbo": outcome["elbo"]} if "elbo" in outcome else {}),
            **{f"{kind}/{name}": value for kind in ("r_hat", "ess") for name, value in outcome.get(kind, {}).items()},
            "train/active_components": model.num_active_components,
            "train/epochs": outcome["epochs"],
            "train/converged": int(outcome["converged"]),
            "train/seconds": seconds,
            **({"train/threshold": model.metadata["threshold"]} if threshold is not None else {}),
            **({"train/redundancy": outcome["redundancy"]} if "redundancy" in outcome else {}),
            **({"train/refinement_steps": outcome["refinement"]["steps"]} if "refinement" in outcome else {}),
        }
        if neighbors is not None:
            complete = data.train.take(~data.train.y.isnan().any(1))
            adjustment = RegressionAdjustment(model, complete.x, complete.y, neighbors)
            save(adjustment, folder / CHECKPOINT)
            with torch.no_grad():
                scores = task.evaluate(adjustment, scored, level)
            adjusted = {f"{prefix}/adjusted/{name}": value for name, value in scores.items()}
            metrics |= reporter.log_final(adjustment, outcome["epochs"], adjusted)
        if "outliers" in outcome:
            write_outliers(folder / OUTLIERS, model, data)
            metrics["train/outliers"] = outcome["outliers"]
        if (gross := gross_errors(model, scored) > GROSS).any() and not gross.all():
            # They would hide the rest in the scores and the figures.
            scored = scored.take(~gross)
            with torch.no_grad():
                scores = task.evaluate(model, scored, level) | {"left_out": int(gross.sum())}
            clean = {f"{prefix}/clean/{name}": value for name, value in scores.items()}
            metrics |= reporter.log_final(model, outcome["epochs"], clean)
        write_metrics(folder, metrics)
        reporter.log_figures(task.figures(model, scored, level), outcome["epochs"])
        # A config saved before there were reports has no such setting.
        if not settings.get("report", True):
            return metrics, None
        # The adjustment, where there is one, is what predicts.
        reading = Reading(model, level) if neighbors is None and model.reader() else None
        if reading is not None:
            reading.write(folder / SUMMARY)
            reporter.log_figures(reading.figures(), outcome["epochs"])
    _write_page(model, task, data, scored, metrics, level, folder, reading)
    return metrics, reading


def _scores(metrics: dict[str, float], prefix: str) -> dict[str, float]:
    return {name.removeprefix(prefix): value for name, value in metrics.items() if name.startswith(prefix)}


@torch.no_grad()
def _write_page(
    model: Any,
    task: Task,
    data: Splits,
    scored: Dataset,
    metrics: dict[str, float],
    level: float,
    folder: Path,
    reading: Reading | None,
) -> None:
    prefix = "test/" if len(data.test) else "train/"
    left_out = int(metrics.get(f"{prefix}clean/left_out", 0))
    scores = {"This model": _scores(metrics, prefix + "clean/" * bool(left_out))}
    if f"{prefix}adjusted/rmse" in metrics:
        scores["With the adjustment"] = _scores(metrics, f"{prefix}adjusted/")
    rows = (
        f"{len(scored):,} held-out rows"
        if len(data.test)
        else f"{len(scored):,} training rows, since none were held out"
    )
    text = f"On {rows}{f', without {left_out:,} gross errors' * bool(left_out)}."
    if model.task != "density":
        clean = data.train.take(gross_errors(model, data.train) <= GROSS)
        for name, linear in ("A linear model", True), ("A constant", False):
            scores[name] = task.evaluate(Baseline(model, clean, linear), scored, level)
        kind = "Bayesian ridge regression" if model.task == "regression" else "logistic regression"
        text += f" The linear model is {kind}. It knows no groups, and takes any censored target as exact."
    write_report(
        folder, model.label(), data, text, {name: task.summary(own, level) for name, own in scores.items()}, reading
    )


def _print_scores(task: Task, metrics: dict[str, float], prefix: str, level: float) -> None:
    for label, text in task.summary(_scores(metrics, prefix), level).items():
        print(f"  {label:<20}{text}")


def print_summary(
    task: Task, data: Splits, metrics: dict[str, float], level: float, folder: Path, reading: Reading | None
) -> None:
    quality = f" ELBO: {metrics['train/elbo']:.4g} a row." if "train/elbo" in metrics else ""
    if r_hats := [value for name, value in metrics.items() if name.startswith("r_hat/")]:
        least = min(value for name, value in metrics.items() if name.startswith("ess/"))
        quality = f" Worst R-hat: {max(r_hats):.3f}. Least effective sample size: {least:.0f}."
    if "train/threshold" in metrics:
        quality += f" Threshold: {metrics['train/threshold']:g}."
    if steps := metrics.get("train/refinement_steps"):
        quality += f" Gradient steps: {steps:,}."
    print(
        f"{'Converged' if metrics['train/converged'] else 'Stopped without converging'} at epoch "
        f"{metrics['train/epochs']} ({metrics['train/seconds']:.1f} s). "
        f"Components: {metrics['train/active_components']}.{quality}"
    )
    if (redundancy := metrics.get("train/redundancy", 1)) > 1:
        print(f"Taken as a dense recording: {redundancy:g} consecutive rows counted as one (ensemble.redundancy).")
    prefix = "test/" if len(data.test) else "train/"
    training = f"{len(data.train):,} of the" if isinstance(data, Streamed) else "the"
    print(
        f"On {len(data.test):,} held-out rows:"
        if len(data.test)
        else f"On {training} training rows (none were held out):"
    )
    _print_scores(task, metrics, prefix, level)
    if (marks := (data.test if len(data.test) else data.train).censored) is not None and marks.any():
        print(f"  {marks.double().mean():.0%} of those targets are censored, and count only by what their bounds say.")
    if f"{prefix}adjusted/rmse" in metrics:
        print("With the regression adjustment:")
        _print_scores(task, metrics, f"{prefix}adjusted/", level)
    if count := metrics.get(f"{prefix}clean/left_out"):
        print(f"Without the {count:,} of them whose targets look like gross errors, as in the figures:")
        _print_scores(task, metrics, f"{prefix}clean/", level)
    if count or metrics.get("train/outliers"):
        print(f"The rows with gross errors: {folder / OUTLIERS}")
    if reading is not None:
        print(reading.verdict())
        print(textwrap.indent(as_text(reading.head()).to_string(index=False), "  "))
    if (folder / REPORT).is_file():
        print(f"A report to send on: {folder / REPORT}")
    print(f"Checkpoint, metrics and figures: {folder}")
