"""Fitting into a run's folder, and telling the user how it went."""

import textwrap
import time
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.distributions import Bernoulli

from mvdp_torch.cli.fitting.baselines import Baseline
from mvdp_torch.cli.fitting.outliers import gross_errors, gross_rows_by_line, write_outliers
from mvdp_torch.cli.fitting.reading import Reading, as_text, write_table
from mvdp_torch.cli.fitting.report_page import write_report
from mvdp_torch.cli.fitting.setup import callbacks_and_loggers, training_rows
from mvdp_torch.cli.runs.command import Settings
from mvdp_torch.cli.runs.run_folder import CHECKPOINT, COLUMNS, OUTLIERS, REPORT, RESUME, SUMMARY, write_metrics
from mvdp_torch.cli.sources import Splits
from mvdp_torch.cli.streaming import Streamed
from mvdp_torch.cli.tasks import Task, label_probabilities
from mvdp_torch.data.dataset import Dataset
from mvdp_torch.data.features.notes import counted
from mvdp_torch.data.formats.writing import write_csv
from mvdp_torch.evaluation.adjustment import RegressionAdjustment
from mvdp_torch.evaluation.thresholds import f1_threshold
from mvdp_torch.models import DPGMM
from mvdp_torch.models.table.head.experts import ExpertsHead
from mvdp_torch.models.table.outliers import GROSS
from mvdp_torch.training.checkpoint import save
from mvdp_torch.training.fit import fit


@torch.no_grad()
def _best_threshold(model: Any, data: Splits) -> float:
    # The default has chosen a threshold on rows that it held back, whose probabilities are like those of new rows.
    if (threshold := getattr(model, "label_threshold", None)) is not None:
        return threshold
    return f1_threshold(Bernoulli(label_probabilities(model, data.train)), data.train.y, data.train.weight)


def _fit_metrics(model: Any, seconds: float) -> dict[str, float]:
    """What the optimizer reported of the fit."""
    outcome = model.metadata["fit"]
    return {
        **({"train/elbo": outcome["elbo"]} if "elbo" in outcome else {}),
        **{f"{kind}/{name}": value for kind in ("r_hat", "ess") for name, value in outcome.get(kind, {}).items()},
        "train/active_components": model.num_active_components,
        "train/epochs": outcome["epochs"],
        "train/converged": int(outcome["converged"]),
        "train/seconds": seconds,
        **({"train/steps": outcome["steps"]} if "steps" in outcome else {}),
        **({"train/threshold": model.metadata["threshold"]} if "threshold" in model.metadata else {}),
        **({"train/redundancy": outcome["redundancy"]} if "redundancy" in outcome else {}),
        **({"train/refinement_steps": outcome["refinement"]["steps"]} if "refinement" in outcome else {}),
    }


def _stages(outcome: dict[str, Any], optimizer: str) -> str:
    """What trained each part of the default model."""
    steps, (epochs, batches) = outcome["refinement"]["steps"], (outcome["head"][key] for key in ("epochs", "batches"))
    networks = (
        f"The networks took {counted(steps, 'step')} of AdamW and Muon." if steps else "No networks were trained."
    )
    head = f"{counted(epochs * batches, 'step')} of {optimizer}"
    if optimizer == "svrg":
        head = (
            f"{head} on minibatches" if batches > 1 else f"{counted(epochs, 'exact step')}, as its rows made one batch"
        )
    regression = outcome["regression"]
    kind = "variance-reduced step" if regression["batches"] > 1 else "closed-form step"
    return f"The regression took {counted(regression['steps'], kind)}. {networks} The head took {head}."


@dataclass
class Run:
    """One model's fit in its `folder`. `fit_and_report` fills in the `metrics` and the `reading`."""

    model: Any
    task: Task
    data: Splits
    level: float
    folder: Path
    metrics: dict[str, float] = field(default_factory=dict)
    reading: Reading | None = None
    clusters: Any = None
    adjustment: RegressionAdjustment | None = None

    def fit_and_report(
        self, settings: Settings, options: dict[str, Any], neighbors: int | None, threshold: float | str | None
    ) -> None:
        """Fit with `fit`'s `options`, and write the checkpoint, the metrics, the figures and the report."""
        from mvdp_torch.training.callbacks import EpochBar, Reporter
        from mvdp_torch.training.launch import outside_slurm

        model, data, folder = self.model, self.data, self.folder
        prefix, rows = data.scored
        rows = rows.take(~rows.y.isnan().any(1))
        columns, read_as = np.array([*data.encoder.report.items()], dtype=object).T
        write_csv(folder / COLUMNS, [{"column": columns, "read_as": read_as}])
        callbacks, loggers = callbacks_and_loggers(settings, folder)
        evaluate = partial(self.task.evaluate, rows=rows, level=self.level)
        with outside_slurm(), Reporter(folder, evaluate, loggers, prefix) as reporter:
            trainer = {**options["trainer"], "logger": loggers or False}
            trainer["callbacks"] = [*callbacks, reporter, *[EpochBar()] * trainer.pop("enable_progress_bar", True)]
            seconds = self._fit(options | {"trainer": trainer}, threshold)
            epochs = model.metadata["fit"]["epochs"]
            self.metrics = reporter.log_final(model, epochs) | _fit_metrics(model, seconds)
            if neighbors is not None:
                self.adjustment = adjustment = self._adjust(neighbors)
                self.metrics |= reporter.log_final(adjustment, epochs, self._evaluate(adjustment, rows, "adjusted"))
            if "outliers" in model.metadata["fit"]:
                write_outliers(folder / OUTLIERS, model, data)
                self.metrics["train/outliers"] = model.metadata["fit"]["outliers"]
            if (gross := gross_errors(model, rows) > GROSS).any() and not gross.all():
                # A few gross errors would dominate the scores and the figures, so the other rows are scored alone too.
                rows = rows.take(~gross)
                clean = self._evaluate(model, rows, "clean") | {f"{prefix}/clean/left_out": int(gross.sum())}
                self.metrics |= reporter.log_final(model, epochs, clean)
            write_metrics(folder, self.metrics)
            self._log_hparams(reporter, settings, epochs)
            reporter.log_figures(self.task.figures(model, rows, self.level), epochs)
            # A config saved before there were reports has no such setting.
            if not settings.get("report", True):
                return
            # With an adjustment, the model's own coefficients would not describe the predictions.
            if neighbors is None and model.reader():
                self.reading = Reading(model, self.level)
                write_table(folder / SUMMARY, self.reading.table)
                reporter.log_figures(self.reading.figures(), epochs)
            elif isinstance(model, DPGMM):
                self.clusters = model.summary(self.level)
                write_table(folder / SUMMARY, self.clusters)
        self._write_page(rows)

    def _log_hparams(self, reporter: Any, settings: Settings, step: int) -> None:
        """The run's settings, with its scores and with how the fit ended."""
        outcome = _fit_metrics(self.model, self.metrics["train/seconds"])
        final = {name.replace("train/", "final/"): value for name, value in outcome.items()}
        reporter.log_final(self.model, step, final)
        chosen = {name: value for name, value in settings.items() if name not in ("run_dir", "resume")}
        scored = [name for name in self.metrics if name.startswith(f"{self.data.scored[0]}/") and name not in outcome]
        reporter.log_hparams(chosen, [*(name for name in scored if name != "train/outliers"), *final])

    def _fit(self, options: dict[str, Any], threshold: float | str | None) -> float:
        """Fit and save the model, and return the seconds that the fit took."""
        model, start = self.model, time.perf_counter()
        with gross_rows_by_line(model, self.data):
            fit(model, **training_rows(self.data), **options, resume=self.folder / RESUME)
        seconds = time.perf_counter() - start
        # Saved first, so that nothing that goes wrong in reporting can lose the model.
        save(model, self.folder / CHECKPOINT)
        if threshold is not None:
            model.metadata["threshold"] = _best_threshold(model, self.data) if threshold == "f1" else threshold
            save(model, self.folder / CHECKPOINT)
        return seconds

    def _adjust(self, neighbors: int) -> RegressionAdjustment:
        """Wrap the model in the regression adjustment, which replaces it in the checkpoint."""
        complete = self.data.train.take(~self.data.train.y.isnan().any(1))
        adjustment = RegressionAdjustment(self.model, complete.x, complete.y, neighbors)
        save(adjustment, self.folder / CHECKPOINT)
        return adjustment

    @torch.no_grad()
    def _evaluate(self, model: Any, rows: Dataset, variant: str) -> dict[str, float]:
        """Metrics under names like test/`variant`/rmse."""
        scores = self.task.evaluate(model, rows, self.level)
        return {f"{self.data.scored[0]}/{variant}/{name}": value for name, value in scores.items()}

    def _scores(self, variant: str = "") -> dict[str, float]:
        """The model's scores under their bare names, or those of the `variant` "adjusted" or "clean", if it has any."""
        prefix = f"{self.data.scored[0]}/{variant}{'/' if variant else ''}"
        return {name.removeprefix(prefix): value for name, value in self.metrics.items() if name.startswith(prefix)}

    @torch.no_grad()
    def _write_page(self, rows: Dataset) -> None:
        model, data, clean = self.model, self.data, self._scores("clean")
        scores = {"This model": clean or self._scores()}
        if adjusted := self._scores("adjusted"):
            scores["With the adjustment"] = adjusted
        text = f"On {len(rows):,} " + ("held-out rows" if len(data.test) else "training rows, since none were held out")
        text += f", without {int(clean['left_out']):,} gross errors." if clean else "."
        if model.task != "density":
            train = data.train.take(gross_errors(model, data.train) <= GROSS)
            for name, linear in ("A linear model", True), ("A constant", False):
                scores[name] = self.task.evaluate(Baseline(model, train, linear), rows, self.level)
            kind = "Bayesian ridge regression" if model.task == "regression" else "logistic regression"
            text += f" The linear model is {kind}. It knows no groups, and takes any censored target as exact."
        lines = {name: self.task.summary(values, self.level) for name, values in scores.items()}
        write_report(self.folder, model.label(), data, text, lines, self.reading, self.clusters)

    def _print_fit(self, optimizer: str) -> None:
        metrics = self.metrics
        quality = f" ELBO: {metrics['train/elbo']:.4g} a row." if "train/elbo" in metrics else ""
        if r_hats := [value for name, value in metrics.items() if name.startswith("r_hat/")]:
            least = min(value for name, value in metrics.items() if name.startswith("ess/"))
            quality = f" Worst R-hat: {max(r_hats):.3f}. Least effective sample size: {least:.0f}."
        if "train/threshold" in metrics:
            quality += f" Threshold: {metrics['train/threshold']:g}."
        stages = "head" in self.model.metadata["fit"]
        if not stages and (steps := metrics.get("train/refinement_steps")):
            quality += f" Gradient steps: {steps:,}."
        head = getattr(self.model, "head", None)
        modes = ", each at every mode of the networks" if isinstance(head, ExpertsHead) and head.with_modes else ""
        ending = "Converged" if metrics["train/converged"] else "Stopped without converging"
        if "train/steps" in metrics:
            # A network has a budget, and no test of convergence.
            ending = (
                f"{'Ended' if metrics['train/converged'] else 'Stopped early'} after {metrics['train/steps']:,} steps,"
            )
        print(
            f"{ending} at epoch "
            f"{metrics['train/epochs']} ({metrics['train/seconds']:.1f} s). "
            f"Components: {metrics['train/active_components']}{modes}.{quality}"
        )
        if stages:
            print(_stages(self.model.metadata["fit"], optimizer))
        if (redundancy := metrics.get("train/redundancy", 1)) > 1:
            print(f"Taken as a dense recording: {redundancy:g} consecutive rows counted as one (ensemble.redundancy).")

    def _print_scores(self, title: str, scores: dict[str, float]) -> None:
        print(f"{title}:")
        for label, text in self.task.summary(scores, self.level).items():
            print(f"  {label:<20}{text}")

    def print_summary(self, optimizer: str) -> None:
        self._print_fit(optimizer)
        data, folder = self.data, self.folder
        some = f"{len(data.train):,} of the" if isinstance(data, Streamed) else "the"
        rows = f"{len(data.test):,} held-out rows" if len(data.test) else f"{some} training rows (none were held out)"
        self._print_scores(f"On {rows}", self._scores())
        if (censored := data.scored[1].censored) is not None and censored.any():
            share = censored.double().mean()
            print(f"  {share:.0%} of those targets are censored, and count only by what their bounds say.")
        if adjusted := self._scores("adjusted"):
            self._print_scores("With the regression adjustment", adjusted)
        if clean := self._scores("clean"):
            title = f"Without the {clean['left_out']:,} of them whose targets look like gross errors, as in the figures"
            self._print_scores(title, clean)
        if clean or self.metrics.get("train/outliers"):
            print(f"The rows with gross errors: {folder / OUTLIERS}")
        if self.reading is not None:
            print(self.reading.verdict())
            print(textwrap.indent(as_text(self.reading.head()).to_string(index=False), "  "))
        if (folder / REPORT).is_file():
            print(f"A report to send on: {folder / REPORT}")
        print(f"Checkpoint, metrics and figures: {folder}")
