"""`fit`: from arrays to a trained model, through Lightning."""

import inspect
import os
from collections.abc import Mapping
from typing import Any, TypeVar

from mvdp_torch.core.inputs import check_choice, check_counts, check_seed
from mvdp_torch.errors import InputError
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.ensemble.model import Ensemble
from mvdp_torch.training.algorithms import ALGORITHMS
from mvdp_torch.training.ensembles import choose_redundancy, fit_ensemble
from mvdp_torch.training.resume import ResumeFile, describe_fit
from mvdp_torch.training.source import RowSource
from mvdp_torch.training.stores import open_rows
from mvdp_torch.training.tables import TableReader

Model = TypeVar("Model", bound=VariationalModel[Any] | Ensemble)


def _all_options(optimizer: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The optimizer's defaults, replaced by `options`."""
    check_choice("optimizer", optimizer, ALGORITHMS)
    _, *parameters = inspect.signature(ALGORITHMS[optimizer]).parameters.values()
    known = {parameter.name: parameter.default for parameter in parameters}
    if unknown := sorted(set(options) - set(known)):
        raise InputError(f"Optimizer {optimizer!r} has no option {unknown[0]!r}; it has {', '.join(known) or 'none'}.")
    return {**known, **options}


def _check_settings(model: Any, max_epochs: Any, tolerance: Any, resume: Any) -> None:
    if not isinstance(model, VariationalModel | Ensemble):
        raise InputError(f"mv.fit takes one of this library's models, not a {type(model).__name__}.")
    if max_epochs is not None:
        check_counts(max_epochs=max_epochs)
    if not isinstance(tolerance, int | float) or not tolerance >= 0:
        raise InputError(f"tolerance must be a number of at least 0, not {tolerance!r}.")
    if not isinstance(resume, str | os.PathLike | None):
        raise InputError(f"resume must be the path of a file to keep the fit's state in, not {resume!r}.")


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
    missing_targets: str = "skip",
    **optimizer_options: Any,
) -> Model:
    """Train `model` in place on x (rows, in_features) and y (rows, out_features), and return it.

    x and y are arrays, tensors or DataFrames. A frame's columns are encoded as docs/data.md says, by `model.encoder`;
    build the model for as many inputs as the frame has columns.

    It prints only notes on how a table was read, leaves no file and leaves torch's global state alone.
    `model.metadata["fit"]` then holds the number of epochs, whether the fit converged, and the ELBO a row or a
    sampler's diagnostics.
    An `Ensemble`'s members are each fitted with these settings, and then refined.

    For data larger than memory, `x` is instead an iterable of chunks: x, (x, y) or (x, y, sample_weight).

    Args:
        optimizer: "svrg", "vbem", "adam", "gradient_svrg", "lbfgs", "vsugs" or "gibbs".
        sample_weight: How many times each row counts, (rows,).
        max_epochs: By default, far more than convergence usually takes.
        tolerance: The gain in ELBO a row below which an epoch counts as converged.
        warm_start: Go on from the model's present posterior and scaling, rather than starting afresh.
        resume: A file to keep the fit's state in. If it exists, the fit goes on from there to the same result.
        trainer: Arguments for `pytorch_lightning.Trainer`, such as a logger or callbacks. With `{"strategy": "ddp"}`,
            several processes fit one model, each given its own rows; see docs/scale.md.
        missing_targets: "skip" leaves out the rows that have no target, and "error" refuses them.
        optimizer_options: Such as `batch_size`; docs/training.md lists them.
    """
    _check_settings(model, max_epochs, tolerance, resume)
    options, seed = _all_options(optimizer, optimizer_options), check_seed(seed)

    from mvdp_torch.training.launch import join_group
    from mvdp_torch.training.running import run

    group = join_group(trainer or {}, optimizer, model.initialized.device)
    first = next(iter(model)) if isinstance(model, Ensemble) else model
    described = {"optimizer": optimizer, "tolerance": tolerance, "warm_start": warm_start, **options}
    if isinstance(model, Ensemble):
        described |= {f"ensemble.{name}": value for name, value in model.config.items()}
    reader = TableReader(model, optimizer, missing_targets, keep=warm_start and bool(model.initialized))
    with group.sharing_errors(), reader.undone_if_refused(), open_rows(reader, x, y, sample_weight) as rows:
        if any(other != model.metadata.get("columns") for other in group.gather(model.metadata.get("columns"))):
            raise InputError(
                "The processes' tables differ in their columns or categories; encode them all with one ColumnEncoder, "
                "or use data=stream."
            )
        if group.is_leader:
            reader.log_notes()
        redundancy = choose_redundancy(model, rows, optimizer, group) if isinstance(model, Ensemble) else 1.0
        counted = rows if redundancy == 1 else rows.scaled(1 / redundancy)

        def fit_one(one: VariationalModel[Any], seed: int, resume: Any, first_step: int = 0) -> RowSource:
            procedure = ALGORITHMS[optimizer](RowSource(one, counted, group), **options)
            settings = describe_fit(procedure, seed=seed, **described)
            run(procedure, ResumeFile(resume, procedure, settings), trainer or {}, max_epochs, first_step)
            one.metadata["fit"] = {"epochs": procedure.epoch, **procedure.outcome()}
            procedure.source.clear_cache()
            return procedure.source

        if isinstance(model, Ensemble):
            fit_ensemble(model, fit_one, seed, resume, trainer or {}, redundancy)
        else:
            fit_one(first, seed, resume)
    return model
