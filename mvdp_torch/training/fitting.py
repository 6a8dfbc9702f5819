"""`fit`: from arrays to a trained model, through Lightning."""

import inspect
from collections.abc import Mapping
from typing import Any, TypeVar

import torch

from mvdp_torch.errors import InputError
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.inputs import Rows, check_choice, check_counts
from mvdp_torch.training.procedures import PROCEDURES
from mvdp_torch.training.quiet import quiet_lightning
from mvdp_torch.training.source import RowSource

Model = TypeVar("Model", bound=VariationalModel[Any])

QUIET_TRAINER = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "log_every_n_steps": 1,
}


def fit(
    model: Model,
    x: Any,
    y: Any = None,
    *,
    optimizer: str = "svrg",
    seed: int = 0,
    sample_weight: Any = None,
    max_epochs: int | None = None,
    tolerance: float = 1e-4,
    warm_start: bool = False,
    trainer: Mapping[str, Any] | None = None,
    **optimizer_options: Any,
) -> Model:
    """Train `model` in place on x (rows, in_features) and y (rows, out_features), and return it.

    It prints nothing, writes no file and leaves torch's global state alone. `model.metadata["fit"]` then holds the
    number of epochs, whether the fit converged, and the ELBO a row or a sampler's diagnostics.

    Args:
        optimizer: "svrg", "vbem", "adam", "gradient_svrg", "lbfgs", "vsugs" or "gibbs".
        sample_weight: How many times each row counts, (rows,).
        max_epochs: By default, far more than convergence usually takes.
        tolerance: The gain in ELBO a row below which an epoch counts as converged.
        warm_start: Go on from the model's present posterior and scaling, rather than starting afresh.
        trainer: Arguments for `pytorch_lightning.Trainer`, such as a logger or callbacks.
        optimizer_options: Such as `batch_size`; docs/training.md lists them.
    """
    if not isinstance(model, VariationalModel):
        raise InputError(f"mv.fit takes one of this library's models, not a {type(model).__name__}.")
    check_choice("optimizer", optimizer, PROCEDURES)
    procedure_class = PROCEDURES[optimizer]
    known = list(inspect.signature(procedure_class).parameters)[1:]
    if unknown := sorted(set(optimizer_options) - set(known)):
        raise InputError(f"Optimizer {optimizer!r} has no option {unknown[0]!r}; it has {', '.join(known) or 'none'}.")
    if max_epochs is not None:
        check_counts(max_epochs=max_epochs)
    if not isinstance(tolerance, int | float) or not tolerance >= 0:
        raise InputError(f"tolerance must be a number of at least 0, not {tolerance!r}.")
    checked = model.check(x, y, sample_weight)
    rows = Rows(checked.x.detach(), checked.y.detach(), checked.weight)
    procedure = procedure_class(RowSource(model, rows), **optimizer_options)

    import pytorch_lightning as pl

    from mvdp_torch.training.module import VariationalModule

    device = model.initialized.device
    placement = {"accelerator": device.type, "devices": [device.index] if device.type == "cuda" else 1}
    epochs = max_epochs or procedure.max_epochs
    arguments: dict[str, Any] = {**QUIET_TRAINER, **placement, "max_epochs": epochs, **(trainer or {})}
    # Lightning switches gradients on and leaves them so; this puts the caller's mode back.
    with quiet_lightning(), torch.enable_grad():
        runner = pl.Trainer(**arguments)
        if runner.world_size > 1:
            raise InputError("Training runs in one process; set the trainer's devices and num_nodes to 1.")
        fresh = not (warm_start and model.initialized)
        if fresh:
            model.initialize_rows(rows, rows.count, seed)
        model.draws.replace({})
        procedure.start(seed, tolerance, fresh)
        runner.fit(VariationalModule(procedure))
    model.to(device).zero_grad()
    model.metadata["fit"] = {"epochs": procedure.epoch, **procedure.outcome()}
    return model
