"""mvdp-train: from a config to a run's folder."""

import io
import math
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout

from hydra.core.hydra_config import HydraConfig

from mvdp_torch.cli.fitting.comparison import run_comparison
from mvdp_torch.cli.fitting.detection import detection_settings, is_detection
from mvdp_torch.cli.fitting.prior_check import run_prior_check
from mvdp_torch.cli.fitting.report import Run
from mvdp_torch.cli.fitting.resuming import advising_resume, resumed_settings
from mvdp_torch.cli.fitting.setup import (
    adjustment_neighbors,
    as_classification,
    callbacks_and_loggers,
    check_seed,
    fit_options,
    join_processes,
    label_threshold,
    load_data,
    model_builder,
    task_name,
    training_rows,
)
from mvdp_torch.cli.papers import fits, published
from mvdp_torch.cli.runs.command import Settings, exiting_on_sigterm, print_notices, run_command
from mvdp_torch.cli.runs.overrides import with_table_source
from mvdp_torch.cli.runs.requeue import job_mark
from mvdp_torch.cli.runs.run_folder import (
    RESUME,
    open_run,
    print_sweep_job,
    register_sweep_dir,
    reopen_run,
    sweep_job,
    write_metrics,
)
from mvdp_torch.cli.streaming import Streamed
from mvdp_torch.cli.tasks import TASKS
from mvdp_torch.core.inputs import check_level
from mvdp_torch.data.features.classes import TextTargetError
from mvdp_torch.errors import InputError
from mvdp_torch.models import TableModel
from mvdp_torch.training.distributed import ProcessGroup
from mvdp_torch.training.fit import fit


def _fit_one(settings: Settings, group: ProcessGroup, resume: bool, mark: str | None) -> dict[str, float]:
    level = check_level(settings["level"])
    try:
        data = load_data(settings)
    except TextTargetError:
        if (chosen := as_classification(settings)) is None:
            raise
        settings, data = chosen, load_data(chosen)
        kind = "a classifier" if "task" in settings["model"] else "the classifier dp_probit; model= picks another"
        data.notices.append(f"The target holds classes, so the model is {kind}.")
    task = TASKS[task_name(settings)]
    model = model_builder(settings)(*task.model_sizes(data.train))
    model.metadata["columns"] = data.encoder.to_dict()
    model.metadata |= {} if data.seen is None else {"rows": data.seen}
    neighbors, options = adjustment_neighbors(settings, model, data), fit_options(settings)
    threshold = label_threshold(settings, model)
    if not group.is_leader:
        options["trainer"] |= {"enable_progress_bar": False, "callbacks": callbacks_and_loggers(settings, None)[0]}
        # Warnings are kept, since they may be about this process's rows.
        with redirect_stdout(io.StringIO()):
            fit(model, **training_rows(data), **options, resume=RESUME)
        return {}
    with reopen_run(settings) if resume else open_run(settings, mark=mark) as folder, advising_resume(folder):
        print_notices(data.notices)
        if resume:
            print(f"Resuming the run in {folder}." if (folder / RESUME).exists() else f"Nothing to resume in {folder}.")
        rows = data.num_rows if isinstance(data, Streamed) else len(data.train)
        sizes = f"rows: {rows:,}, features: {model.in_features}, targets: {len(data.train.target_names)}"
        processes = f" in {group.size} processes" if group.size > 1 else ""
        # The optimizer trains only the default model's head, and the summary says what trained the rest.
        optimizer = "" if isinstance(model, TableModel) else f" by {options['optimizer']}"
        print(f"Fitting {model.label()}{optimizer}{processes} ({sizes}).")
        run = Run(model, task, data, level, folder)
        run.fit_and_report(settings, options, neighbors, threshold)
    run.print_summary(options["optimizer"])
    if paper := settings.get("paper"):
        run.metrics |= published.report(settings, fits.REPORTS[paper["report"]](run), model.label(), folder)
        write_metrics(folder, run.metrics)
    return run.metrics


def train(settings: Settings) -> dict[str, float]:
    """Run one job from resolved settings, and return what its metrics.json holds; in other processes, nothing."""
    if is_detection(settings):
        # Imported late, so that a fit does not load the other command.
        from mvdp_torch.cli.detect import detect

        with exiting_on_sigterm():
            return detect(detection_settings(settings))
    print_sweep_job()
    mark = job_mark(settings)
    settings, resume = resumed_settings(settings, mark)
    check_seed("seed", settings["seed"])
    group = join_processes(settings)
    if settings.get("prior_check"):
        return run_prior_check(settings)
    if settings.get("comparison"):
        return run_comparison(settings)
    with group.sharing_errors():
        return _fit_one(settings, group, resume, mark)


def score(settings: Settings) -> float:
    """Run one job, and return its held-out NLL a row for a sweeper to minimise; infinity if it has none."""
    nll = train(settings).get("test/nll")
    if nll is None and sweep_job() and "optuna" in HydraConfig.get().sweeper._target_:
        raise InputError("Optuna minimises test/nll, which this run lacks; fit one model, with data.test_size above 0.")
    return math.inf if nll is None or math.isnan(nll) else nll


def main(arguments: Sequence[str] | None = None) -> int:
    register_sweep_dir(resumable=True)
    return run_command("train", score, with_table_source(sys.argv[1:] if arguments is None else arguments))
