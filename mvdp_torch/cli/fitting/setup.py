"""mvdp-train's settings, checked and turned into data, processes and the arguments of `fit`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from mvdp_torch.cli.fitting.network import TRAINING, build_network, encoder_settings, make_head
from mvdp_torch.cli.runs.command import Settings, check_options, import_object, read_config
from mvdp_torch.cli.runs.overrides import typed_keys
from mvdp_torch.cli.runs.run_folder import sweep_job
from mvdp_torch.cli.sources import MODELS_FOR, Needs, Splits, roles_of
from mvdp_torch.cli.streaming import Streamed
from mvdp_torch.cli.tasks import TASKS
from mvdp_torch.core.inputs import check_choice
from mvdp_torch.errors import InputError
from mvdp_torch.evaluation.adjustment import check_neighbors
from mvdp_torch.models.assembly import assemble, embeds
from mvdp_torch.models.network import Network
from mvdp_torch.models.table.outliers import BETA
from mvdp_torch.training.algorithms import ALGORITHMS
from mvdp_torch.training.distributed import DISTRIBUTED_ARGUMENTS, ProcessGroup
from mvdp_torch.training.fit import fit

MAX_SEED = 2**32 - 1


def _group(settings: Settings, group: str) -> dict[str, Any]:
    if not isinstance(settings.get(group), dict):
        raise InputError(f"No {group} is chosen; --help lists the choices for {group}=...")
    return dict(settings[group])


def group_target(settings: Settings, group: str) -> tuple[Any, dict[str, Any]]:
    """What a group's `_target_` names, and its checked options. Not `instantiate`, which wraps errors in its own."""
    options = _group(settings, group)
    if "_target_" not in options:
        raise InputError(f"{group} needs a _target_ that names a class or a function.")
    target: Callable[..., Any] = import_object(options.pop("_target_"))
    check_options(group, make_head if target is Network else target, options)
    return target, options


def check_seed(name: str, seed: Any) -> None:
    if type(seed) is not int or not 0 <= seed <= MAX_SEED:
        raise InputError(f"{name} must be a whole number from 0 to {MAX_SEED}, not {seed!r}.")


def task_name(settings: Settings) -> str:
    """The model's task, which is a setting for some models and fixed for the others."""
    model_class, model_options = group_target(settings, "model")
    if "task" not in model_options:
        return getattr(model_class, "task", "regression")
    check_choice("model.task", model_options["task"], MODELS_FOR)
    return model_options["task"]


def _assembly(settings: Settings, model_class: Any) -> dict[str, Any]:
    """The keyword arguments of `assemble`."""
    ensemble = settings.get("ensemble") or {}
    if not isinstance(ensemble, dict) or set(ensemble) - {"size", "refine", "redundancy", "blend", "beta"}:
        raise InputError(
            "An ensemble has size, refine, redundancy, blend and beta; write, for example, ensemble.size=8."
        )
    around = ensemble | {"support": settings.get("support", "auto"), "monotone": settings.get("monotone")}
    if isinstance(data := settings.get("data"), dict) and (roles := roles_of(**data)):
        around |= {"group": list(roles.groups) or None, "time": roles.time, "exposure": roles.exposure}
    around["sampled"] = _group(settings, "optimizer").get("name") == "gibbs"
    # With the default model, a null size asks for one plain DPGLM.
    if around.get("size") is None and getattr(model_class, "refinable", True):
        around["blend"] = False
    # The adjustment's residuals are those of training rows, which a refinement makes too small.
    if isinstance(adjust := settings.get("adjust"), dict) and adjust.get("neighbors") is not None:
        if around["support"] not in ("auto", "real"):
            raise InputError("The adjustment's particles keep to no support; remove support or adjust.neighbors.")
        around |= {"refine": bool(around.get("refine")), "blend": False}
    return around


def _check_stands_alone(settings: Settings) -> None:
    """Refuse the settings that would wrap a network in another model."""
    usual = {"blend": False, "beta": BETA, "support": "auto"}
    asked = _assembly(settings, Network) | (settings.get("ensemble") or {}) | (settings.get("adjust") or {})
    for name, value in asked.items():
        if value not in (None, usual.get(name)) and name != "sampled":
            advice = "use model.beta" if name == "beta" else "remove it, or choose another model"
            raise InputError(f"The setting {name!r} is not for model=network; {advice}.")


def model_builder(settings: Settings) -> Callable[..., Any]:
    """Makes the `model` group's model from its sizes and any other options; an ensemble of it if that is asked for."""
    model_class, model_options = group_target(settings, "model")
    if model_class is Network:
        _check_stands_alone(settings)
        return partial(build_network, settings, **model_options)
    around = _assembly(settings, model_class)
    if "_target_" in (encoder := encoder_settings(settings)):
        raise InputError("Only model=network takes an encoder._target_.")

    def build(*sizes: int, **options: Any) -> Any:
        return assemble(model_class, sizes, model_options | options, encoder=encoder, **around)

    return build


def load_data(settings: Settings, seed_offset: int = 0) -> Splits:
    """The `data` group's rows, as the model takes them."""
    model_class, model_options = group_target(settings, "model")
    source, options = group_target(settings, "data")
    check_seed("data.seed", options.get("seed", 0))
    if "seed" in options:
        options["seed"] += seed_offset
    gaps = model_class.allowed_gaps(model_options, _group(settings, "optimizer").get("name"))
    wide = embeds(model_class, model_options, **_assembly(settings, model_class))
    needs = Needs(task_name(settings), gaps.inputs, gaps.targets, wide)
    data = source(needs, **options)
    # `prepare` may return plain `Splits`, so its fields are copied back to keep a stream a `Streamed`.
    return replace(data, **vars(TASKS[needs.task].prepare(data)))


def as_classification(settings: Settings) -> Settings | None:
    """The settings with the default classifier for their model, unless the user has chosen or configured one."""
    typed = typed_keys()
    if typed is not None and "model.task" not in typed and group_target(settings, "model")[0] is Network:
        return settings | {"model": settings["model"] | {"task": "multiclass"}}
    if typed is None or any(key.partition(".")[0] == "model" for key in typed):
        return None
    size = {} if "ensemble.size" in typed else {"size": None}
    return settings | {"model": read_config("model/dp_probit.yaml")["model"], "ensemble": settings["ensemble"] | size}


def fit_options(settings: Settings) -> dict[str, Any]:
    """`fit`'s keyword arguments, from the optimizer and trainer groups."""
    # Imported late: Lightning takes seconds to load, and a mistake in the data should not wait for it.
    from pytorch_lightning import Trainer
    from pytorch_lightning.utilities.exceptions import MisconfigurationException

    from mvdp_torch.training.launch import QUIET_TRAINER, outside_slurm, quiet_lightning

    trainer, optimizer = _group(settings, "trainer"), _group(settings, "optimizer")
    name = optimizer.pop("name", None)
    check_choice("optimizer", name, ALGORITHMS)
    if group_target(settings, "model")[0] is Network:
        optimizer |= {key: value for key, value in encoder_settings(settings).items() if key in TRAINING}
    else:
        check_options("optimizer", ALGORITHMS[name], optimizer)
    stopping: dict[str, Any] = {key: trainer.pop(key) for key in ("max_epochs", "tolerance") if key in trainer}
    check_options("trainer", Trainer, trainer)
    # A Trainer is built just to check the settings. Inside `fit`, its errors could not be told from real faults.
    try:
        with quiet_lightning(), outside_slurm():
            Trainer(**{**QUIET_TRAINER, **trainer})
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning refused the trainer's settings: {error}") from error
    general = {"optimizer": name, "seed": settings["seed"], "validation": settings.get("validation") or 0}
    if (split := (settings.get("data") or {}).get("split")) in ("random", "group", "time"):
        general["split"] = split
    return {**general, "trainer": trainer, **stopping, **optimizer}


def quiet_fitter(settings: Settings) -> Callable[..., Any]:
    """`fit` with the run's settings and no progress bar, for the jobs that write no curves."""
    options = fit_options(settings)
    options["trainer"].pop("enable_progress_bar", None)
    return partial(fit, **options)


def callbacks_and_loggers(settings: Settings, folder: Path | None) -> tuple[list[Any], list[Any]]:
    """What the `callbacks` and `logger` groups name. A `dirpath` or `save_dir` left null is in the run's `folder`."""
    # A config saved before there was a logger group had TensorBoard.
    default: Settings = {"logger": read_config("logger/tensorboard.yaml")}
    by_kind: dict[str, list[Any]] = {"callbacks": [], "logger": []}
    for kind, made in by_kind.items():
        entries = (default | settings).get(kind) or {}
        for name in filter(entries.get, entries):
            target, options = group_target(entries, name)
            if str(options.get("monitor")).startswith("val/") and not settings.get("validation"):
                raise InputError(f"{kind}.{name} watches {options['monitor']}, so it needs rows; add validation=0.1.")
            places = {"dirpath": (folder or Path()) / "checkpoints", "save_dir": folder}
            if folder is not None or kind == "callbacks":
                made.append(target(**options | {key: places[key] for key in places if options.get(key, "") is None}))
    return by_kind["callbacks"], by_kind["logger"]


def adjustment_neighbors(settings: Settings, model: Any, data: Splits) -> int | None:
    """The adjustment's checked number of neighbours, if it is asked for."""
    adjust = settings.get("adjust") or {}
    if not isinstance(adjust, dict) or set(adjust) - {"neighbors"}:
        raise InputError("The adjustment has one setting; write, for example, adjust.neighbors=50.")
    if (neighbors := adjust.get("neighbors")) is not None:
        if model.task != "regression":
            raise InputError(f"{type(model).__name__} is not a regression, so it has no adjust.neighbors; remove it.")
        if isinstance(data, Streamed):
            raise InputError("The adjustment keeps every training row; remove adjust.neighbors, or use data=table.")
        if data.train.weight is not None:
            raise InputError("The adjustment cannot take weighted rows; remove adjust.neighbors or data.weight.")
        check_neighbors(neighbors, len(data.train))
    return neighbors


def label_threshold(settings: Settings, model: Any) -> float | str | None:
    """The checked threshold of a multi-label model, if one is asked for: a probability, or "f1"."""
    if (threshold := settings.get("threshold")) is not None:
        if model.task != "multilabel":
            raise InputError("Only model.task=multilabel has a threshold; remove it.")
        if threshold != "f1" and not (isinstance(threshold, float) and 0 < threshold < 1):
            raise InputError(f"threshold must be f1 or a probability between 0 and 1, not {threshold!r}.")
    return threshold


def training_rows(data: Splits) -> dict[str, Any]:
    """`fit`'s arguments that hold the data."""
    if isinstance(data, Streamed):
        return {"x": data.chunks()}
    return {
        "x": data.train.x,
        "y": data.train.y if data.train.target_names else None,
        "sample_weight": data.train.weight,
        "censored": data.train.censored,
    }


def join_processes(settings: Settings) -> ProcessGroup:
    """Connect the processes that the trainer's settings ask for. That comes first, since each reads its own data."""
    if not DISTRIBUTED_ARGUMENTS & set(_group(settings, "trainer")):
        return ProcessGroup()
    from mvdp_torch.training.launch import count_processes, join_group

    options, cpu = fit_options(settings), torch.device("cpu")
    is_batch = sweep_job() or settings.get("prior_check") or settings.get("comparison")
    if is_batch and count_processes(options["trainer"], cpu) > 1:
        raise InputError("Sweeps, prior checks and comparisons run in one process; use trainer=default.")
    return join_group(options["trainer"], options["optimizer"], cpu)
