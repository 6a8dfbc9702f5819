"""`fit`: from arrays or frames to a trained model, with a Trainer made for the purpose."""

import os
from collections.abc import Mapping
from typing import Any, TypeVar

import torch

from mvdp_torch.errors import InputError
from mvdp_torch.models.trainable import Trainable
from mvdp_torch.training.tables import restored_if_refused

Model = TypeVar("Model", bound=Trainable)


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
    resume: str | os.PathLike[str] | None = None,
    trainer: Mapping[str, Any] | None = None,
    validation: Any = 0,
    missing_targets: str = "skip",
    censored: Any = None,
    split: str | None = None,
    column_types: Mapping[str | int, str] | None = None,
    **optimizer_options: Any,
) -> Model:
    """Train `model` in place, by a `VariationalModule` and a `TableDataModule`.

    It leaves no file, leaves torch's global state alone, and prints only notes on how a table was read.

    Args:
        model: Any model here, or an ensemble. For a frame, build it for as many inputs as the frame has columns.
        x: The inputs (rows, in_features), as an array, a tensor or a DataFrame. For data larger than memory, an
            iterable of chunks: x, (x, y) or (x, y, sample_weight). A `Network` takes (rows, ...), or a DataLoader.
        y: The targets (rows, out_features), or classes (rows,); None for a density.
        optimizer: "svrg", "vbem", "adam", "gradient_svrg", "lbfgs", "vsugs" or "gibbs".
        seed: Decides the start, any dropout, and the order of the rows.
        sample_weight: How many times each row counts, (rows,). In a `TableModel`, only the ratios matter.
        max_epochs: Of each variational model. By default, far more than convergence usually takes.
        tolerance: The gain in ELBO a row below which an epoch counts as converged.
        warm_start: Go on from the model's present posterior and scaling, rather than starting afresh. A network's
            encoder keeps its weights either way.
        resume: A file to keep the fit's state in. If it exists, the fit goes on from there to the same result.
        trainer: Arguments for `pytorch_lightning.Trainer`, such as a logger or callbacks. With `{"strategy": "ddp"}`,
            several processes fit one model, each given its own rows.
        validation: A share or a number of rows to hold back, or their own (x, y), for the `val/` metrics.
        missing_targets: "skip" leaves out the rows that have no target, and "error" refuses them.
        censored: True where a target is only a lower bound, (rows,) or in the shape of y. It needs an `mv.TableModel`.
        split: Which rows `validation` holds back: "time" for the latest, "group" for whole groups, or "random". By
            default the first of these that the model has a column for.
        column_types: For columns of x, by name or index, how to read them: "number", "category", "date", "duration",
            "text" or "ignore". The others are told by their dtypes and cells.
        optimizer_options: Such as `batch_size`, or a network's `lr` and `max_steps`; see `VariationalModule`.

    Returns:
        `model`. Its `metadata["fit"]` holds the number of epochs, whether the fit converged, and the ELBO a row or a
        sampler's diagnostics.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> model = mv.fit(mv.DPGLM(2, 1), x, y, seed=0)
        >>> model.metadata["fit"]["converged"]
        True
    """
    # Lightning takes seconds to load, and predicting never needs it.
    from mvdp_torch.training.data_module import TableDataModule
    from mvdp_torch.training.launch import join_group, run_trainer
    from mvdp_torch.training.module import VariationalModule
    from mvdp_torch.training.resume import ResumeFile

    if not isinstance(resume, str | os.PathLike | None):
        raise InputError(f"resume must be the path of a file to keep the fit's state in, not {resume!r}.")
    settings: dict[str, Any] = {
        "seed": seed,
        "tolerance": tolerance,
        "warm_start": warm_start,
        "max_epochs": max_epochs,
    }
    module = VariationalModule(model, optimizer, **settings, **optimizer_options)
    data = TableDataModule(
        x,
        y,
        sample_weight=sample_weight,
        censored=censored,
        validation=validation,
        split=split,
        column_types=column_types,
        missing_targets=missing_targets,
    )
    device = module.model.initialized.device
    group = join_group(trainer or {}, optimizer, device)
    try:
        # Lightning switches gradients on and leaves them so; this puts the caller's mode back.
        with group.sharing_errors(), restored_if_refused(model), torch.enable_grad():
            run_trainer(module, data, trainer or {}, [] if resume is None else [ResumeFile(resume)], group, device)
    finally:
        data.teardown()
        model.to(device)
    return model
