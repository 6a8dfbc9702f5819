"""mvdp-train: from a config to a run's folder."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import hydra.utils
import torch

from mvdp_torch.cli.command import Settings, check_level, check_options, print_notices, run_command
from mvdp_torch.cli.comparison import run_comparison
from mvdp_torch.cli.prior_check import run_prior_check
from mvdp_torch.cli.run_folder import CHECKPOINT, open_run, register_sweep_dir, sweep_job, write_metrics
from mvdp_torch.cli.sources import MODELS_FOR, Needs, Splits
from mvdp_torch.cli.tasks import TASKS, Task
from mvdp_torch.errors import InputError
from mvdp_torch.evaluation.adjustment import RegressionAdjustment, check_neighbors
from mvdp_torch.models.inputs import check_choice
from mvdp_torch.training.checkpoint import save
from mvdp_torch.training.fitting import fit
from mvdp_torch.training.procedures import PROCEDURES
from mvdp_torch.training.quiet import QUIET_TRAINER, quiet_lightning

MAX_SEED = 2**32 - 1


def _group(settings: Settings, group: str) -> dict[str, Any]:
    if not isinstance(settings.get(group), dict):
        raise InputError(f"No {group} is chosen; --help lists the choices for {group}=...")
    return dict(settings[group])


def _target(settings: Settings, group: str) -> tuple[Any, dict[str, Any]]:
    """What a group's `_target_` names, and its checked options. Not `instantiate`, which wraps errors in its own."""
    options = _group(settings, group)
    target: Callable[..., Any] = hydra.utils.get_object(options.pop("_target_"))
    check_options(group, target, options)
    return target, options


def _check_seed(name: str, seed: Any) -> None:
    if type(seed) is not int or not 0 <= seed <= MAX_SEED:
        raise InputError(f"{name} must be a whole number from 0 to {MAX_SEED}, not {seed!r}.")


def _task_name(model_class: Any, model_options: dict[str, Any]) -> str:
    """The model's task, which is a setting for some models and fixed for the others."""
    if "task" not in model_options:
        return getattr(model_class, "task", "regression")
    check_choice("model.task", model_options["task"], MODELS_FOR)
    return model_options["task"]


def _load_data(settings: Settings, seed_offset: int = 0) -> Splits:
    """The `data` group's rows, as the model takes them."""
    model_class, model_options = _target(settings, "model")
    source, options = _target(settings, "data")
    _check_seed("data.seed", options.get("seed", 0))
    if "seed" in options:
        options["seed"] += seed_offset
    needs = Needs(_task_name(model_class, model_options), getattr(model_class, "takes_missing_inputs", False))
    return TASKS[needs.task].prepare(source(needs, **options))


def _fit_options(settings: Settings) -> dict[str, Any]:
    """`fit`'s keyword arguments, from the optimizer and trainer groups."""
    # Imported late: Lightning takes seconds to load, and a mistake in the data should not wait for it.
    from pytorch_lightning import Trainer
    from pytorch_lightning.utilities.exceptions import MisconfigurationException

    trainer, optimizer = _group(settings, "trainer"), _group(settings, "optimizer")
    name = optimizer.pop("name", None)
    check_choice("optimizer", name, PROCEDURES)
    check_options("optimizer", PROCEDURES[name], optimizer)
    stopping: dict[str, Any] = {key: trainer.pop(key) for key in ("max_epochs", "tolerance") if key in trainer}
    check_options("trainer", Trainer, trainer)
    # A trial, because inside `fit` Lightning's complaints could not be told from real faults.
    try:
        with quiet_lightning():
            Trainer(**{**QUIET_TRAINER, **trainer})
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning refused the trainer's settings: {error}") from error
    return {"optimizer": name, "seed": settings["seed"], "trainer": trainer, **stopping, **optimizer}


def _neighbors(settings: Settings, model: Any, data: Splits) -> int | None:
    """The adjustment's checked number of neighbours, if it is asked for."""
    adjust = settings.get("adjust") or {}
    if not isinstance(adjust, dict) or set(adjust) - {"neighbors"}:
        raise InputError("The adjustment has one setting; write, for example, adjust.neighbors=50.")
    if (neighbors := adjust.get("neighbors")) is not None:
        if model.task != "regression":
            raise InputError(f"{type(model).__name__} is not a regression, so it has no adjust.neighbors; remove it.")
        if data.train.x.isnan().any() or data.test.x.isnan().any():
            raise InputError("The adjustment cannot take missing features; remove adjust.neighbors, or fill them in.")
        check_neighbors(neighbors, len(data.train))
    return neighbors


def _fit_and_report(
    model: Any, task: Task, data: Splits, options: dict[str, Any], level: float, folder: Path, neighbors: int | None
) -> dict[str, float]:
    from mvdp_torch.training.reporting import EpochBar, Reporter

    prefix, scored = ("test", data.test) if len(data.test) else ("train", data.train)
    with Reporter(folder, partial(task.evaluate, rows=scored, level=level), prefix) as reporter:
        trainer = {**options["trainer"], "logger": reporter.logger}
        trainer["callbacks"] = [reporter, EpochBar()] if trainer.pop("enable_progress_bar", True) else [reporter]
        start = time.perf_counter()
        fit(model, data.train.x, data.train.y if data.train.target_names else None, **{**options, "trainer": trainer})
        seconds = time.perf_counter() - start
        # Saved first, so that nothing that goes wrong in reporting can lose the model.
        save(model, folder / CHECKPOINT)
        outcome = model.metadata["fit"]
        metrics = {
            **reporter.log_metrics(model, outcome["epochs"]),
            **({"train/elbo": outcome["elbo"]} if "elbo" in outcome else {}),
            **{f"{kind}/{name}": value for kind in ("r_hat", "ess") for name, value in outcome.get(kind, {}).items()},
            "train/active_components": model.num_active_components,
            "train/epochs": outcome["epochs"],
            "train/converged": int(outcome["converged"]),
            "train/seconds": seconds,
        }
        if neighbors is not None:
            adjustment = RegressionAdjustment(model, data.train.x, data.train.y, neighbors)
            save(adjustment, folder / CHECKPOINT)
            with torch.no_grad():
                scores = task.evaluate(adjustment, scored, level)
            adjusted = {f"{prefix}/adjusted/{name}": value for name, value in scores.items()}
            reporter.logger.log_metrics(adjusted, outcome["epochs"])
            metrics |= adjusted
        write_metrics(folder, metrics)
        reporter.log_figures(task.figures(model, scored, level), outcome["epochs"])
    return metrics


def _print_scores(task: Task, metrics: dict[str, float], prefix: str, level: float) -> None:
    scores = {name.removeprefix(prefix): value for name, value in metrics.items() if name.startswith(prefix)}
    for label, text in task.summary(scores, level).items():
        print(f"  {label:<20}{text}")


def _print_summary(task: Task, data: Splits, metrics: dict[str, float], level: float, folder: Path) -> None:
    quality = f" ELBO: {metrics['train/elbo']:.4g} a row." if "train/elbo" in metrics else ""
    if r_hats := [value for name, value in metrics.items() if name.startswith("r_hat/")]:
        least = min(value for name, value in metrics.items() if name.startswith("ess/"))
        quality = f" Worst R-hat: {max(r_hats):.3f}. Least effective sample size: {least:.0f}."
    print(
        f"{'Converged' if metrics['train/converged'] else 'Stopped without converging'} at epoch "
        f"{metrics['train/epochs']} ({metrics['train/seconds']:.1f} s). "
        f"Components: {metrics['train/active_components']}.{quality}"
    )
    prefix = "test/" if len(data.test) else "train/"
    print(f"On {len(data.test):,} held-out rows:" if len(data.test) else "On the training rows (none were held out):")
    _print_scores(task, metrics, prefix, level)
    if f"{prefix}adjusted/rmse" in metrics:
        print("With the regression adjustment:")
        _print_scores(task, metrics, f"{prefix}adjusted/", level)
    print(f"Checkpoint, metrics and figures: {folder}")


def _check_prior(settings: Settings) -> dict[str, float]:
    model_class, model_options = _target(settings, "model")
    if _task_name(model_class, model_options) != "regression":
        raise InputError(f"A prior check needs a regression, which {model_class.__name__} is not; use model=matrix_dp.")
    if (settings.get("adjust") or {}).get("neighbors") is not None:
        raise InputError("A prior check has its own adjustment; set prior_check.neighbors instead.")
    options = _fit_options(settings)
    options["trainer"].pop("enable_progress_bar", None)

    def fit_model(x: torch.Tensor, y: torch.Tensor) -> Any:
        model = model_class(x.shape[1], y.shape[1], **model_options)
        fit(model, x, y, **options)
        return model

    return run_prior_check(settings, fit_model)


def _compare(settings: Settings) -> dict[str, float]:
    model_class, model_options = _target(settings, "model")
    if "num_factors" not in model_options:
        raise InputError(f"A comparison is of latent factors, which {model_class.__name__} lacks; remove model=...")
    if (settings.get("adjust") or {}).get("neighbors") is not None:
        raise InputError("A comparison has no adjustment; remove adjust.neighbors.")
    options = _fit_options(settings)
    options["trainer"].pop("enable_progress_bar", None)
    return run_comparison(
        settings, partial(_load_data, settings), partial(model_class, **model_options), partial(fit, **options)
    )


def train(settings: Settings) -> dict[str, float]:
    """Run one job from resolved settings, and return what its metrics.json holds."""
    if job := sweep_job():
        print(f"\nJob {job[0].name}: {job[1]}")
    if "detector" in settings:
        raise InputError("This experiment finds changepoints; run it with mvdp-detect (scripts/detect.py).")
    _check_seed("seed", settings["seed"])
    if settings.get("prior_check"):
        return _check_prior(settings)
    if settings.get("comparison"):
        return _compare(settings)
    level = check_level(settings["level"])
    model_class, model_options = _target(settings, "model")
    task, data = TASKS[_task_name(model_class, model_options)], _load_data(settings)
    model = model_class(*task.model_sizes(data.train), **model_options)
    model.metadata["columns"] = data.encoder.to_dict()
    neighbors, options = _neighbors(settings, model, data), _fit_options(settings)
    with open_run(settings) as folder:
        print_notices(data.notices)
        sizes = f"rows: {len(data.train):,}, features: {model.in_features}, targets: {len(data.train.target_names)}"
        print(f"Fitting {model_class.__name__} by {options['optimizer']} ({sizes}).")
        metrics = _fit_and_report(model, task, data, options, level, folder, neighbors)
    _print_summary(task, data, metrics, level, folder)
    return metrics


def main(arguments: Sequence[str] | None = None) -> int:
    register_sweep_dir()
    return run_command("train", train, arguments)
