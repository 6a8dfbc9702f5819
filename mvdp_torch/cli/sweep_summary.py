"""The table and the figure that a multirun leaves beside its jobs' folders."""

import json
import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from mvdp_torch.cli.runs.command import print_error
from mvdp_torch.cli.runs.run_folder import METRICS
from mvdp_torch.cli.runs.sweep_jobs import job_records
from mvdp_torch.core.files import atomic_path
from mvdp_torch.evaluation.saving import save_figure

TABLE, FIGURE = "sweep.csv", "sweep.png"


class SweepSummary(Callback):
    """Gathers each job's overrides and metrics. A single run is left alone."""

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            jobs = {Path(record.folder): _as_settings(record.overrides) for record in job_records(config)}
            summarise(jobs, Path(config.hydra.sweep.dir))
        except OSError as error:
            print_error(error)


def _as_settings(overrides: list[str]) -> dict[str, str]:
    return {key.lstrip("+"): _unquoted(text) for key, _, text in (override.partition("=") for override in overrides)}


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def summarise(jobs: dict[Path, dict[str, str]], folder: Path) -> None:
    """Write a row for each job's folder, with the overrides that differ between the jobs, and draw the rows."""
    import pandas as pd

    from mvdp_torch.evaluation.sweep_plot import plot_sweep

    scores = {job: json.loads((job / METRICS).read_text("utf-8")) for job in jobs if (job / METRICS).is_file()}
    if failed := [job.name for job in jobs if job not in scores]:
        print(f"warning: These jobs left no metrics: {', '.join(failed)}.", file=sys.stderr)
    if not scores:
        return
    settings = pd.DataFrame(jobs.values())
    settings = settings.loc[:, settings.nunique() > 1]
    metrics = pd.DataFrame([scores.get(job, {}) for job in jobs], dtype=float)
    table = pd.concat([pd.Series([job.name for job in jobs], name="job"), settings, metrics], axis=1)
    with atomic_path(folder / TABLE) as temporary:
        table.to_csv(temporary, index=False)
    print(f"\nThe sweep's table: {folder / TABLE}")
    finished = metrics.notna().any(axis=1)
    if len(settings.columns) and finished.any():
        save_figure(folder / FIGURE, plot_sweep(settings[finished], metrics[finished]))
        print(f"The sweep's figure: {folder / FIGURE}")
