"""mvdp-predict: from a checkpoint and a table to a table of predictions."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from mvdp_torch.cli.model_input import load_model, read_input
from mvdp_torch.cli.runs.command import Settings, as_names, exiting_on_sigterm, print_notices, run_command
from mvdp_torch.cli.runs.run_folder import as_path, checkpoint_path
from mvdp_torch.cli.tasks import TASKS, Regression
from mvdp_torch.core.inputs import check_level
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.notes import Tally
from mvdp_torch.data.formats.writing import write_csv
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError, NumericalError
from mvdp_torch.evaluation.adjustment import RegressionAdjustment


def _load(checkpoint: Path, settings: Settings) -> tuple[Any, RegressionAdjustment | None]:
    """The plain model, and its adjustment if it has one that is wanted."""
    for key in ("adjust", "particles", "explain"):
        if not isinstance(settings.setdefault(key, False), bool):
            raise InputError(f"{key} must be true or false, not {settings[key]!r}.")
    (_, model), adjustment = load_model(checkpoint, settings), None
    if hasattr(model, "neighbors"):
        model, adjustment = model.model, model if settings["adjust"] else None
    if not hasattr(model, "task"):
        raise InputError(f"{checkpoint} holds a changepoint detector; go on from it with mvdp-detect resume=...")
    if settings["particles"] and adjustment is None:
        raise InputError("Only the adjustment has particles; train with adjust.neighbors=50, and leave adjust=true.")
    if settings["explain"] and adjustment is not None:
        raise InputError("The adjustment has no attributions; add adjust=false, or remove explain=true.")
    return model, adjustment


def _attribution_columns(model: Any, x: Tensor, encoder: ColumnEncoder) -> dict[str, Tensor]:
    values = torch.tensor(model.explain(x).to_numpy())
    targets = encoder.targets if model.task == "regression" else model.reader().targets
    values = values.unflatten(1, (len(targets), -1))
    return {
        f"{target}_{part}": column
        for target, parts in zip(targets, values.unbind(1), strict=True)
        for part, column in zip([*(f"from_{name}" for name in encoder.features), "baseline"], parts.T, strict=True)
    }


def _particle_columns(particles: Tensor, targets: Sequence[str]) -> dict[str, Tensor]:
    return {
        f"{target}_particle_{index}": values
        for target, draws in zip(targets, particles.unbind(2), strict=True)
        for index, values in enumerate(draws.T)
    }


def _check_finite(columns: Mapping[str, Any], table: Table) -> None:
    for name, values in columns.items():
        if isinstance(values, Tensor) and len(bad := (~values.isfinite()).nonzero()):
            raise NumericalError(f"{table.place(int(bad[0]))}: {name} overflowed; check that row's values.")


@torch.no_grad()
def predict(settings: Settings) -> None:
    level = check_level(settings["level"])
    checkpoint = checkpoint_path(settings["checkpoint"])
    source, output = as_path(settings["input"]), as_path(settings["output"])
    notices: list[str] = []
    model, adjustment = _load(checkpoint, settings)
    encoder, tables = read_input(model, source, settings, notices)
    if output.exists() and not output.is_file():
        raise InputError(f"output {output} is not a regular file; name a CSV file.")
    if output.exists() and (output.samefile(source) or output.samefile(checkpoint)):
        raise InputError(f"output would overwrite {output}, which is being read; name another file.")
    tally = Tally()

    def predict_chunk(table: Table) -> Mapping[str, Any]:
        x = encoder.encode_features(table, tally=tally)
        if adjustment is None:
            columns = TASKS[model.task].predict(model, x, encoder, level)
        else:
            predictive = adjustment(x)
            columns = Regression().columns(predictive, encoder, level)
            if settings["particles"]:
                columns |= _particle_columns(predictive.particles, encoder.targets)
        if settings["explain"]:
            columns |= _attribution_columns(model, x, encoder)
        _check_finite(columns, table)
        kept = {name: table.columns[name] for name in table.find_all(as_names(settings.get("keep")))}
        if clash := [name for name in kept if name in columns]:
            raise InputError(f"keep names {clash[0]!r}, which is also the name of a prediction; rename that column.")
        progress.update(len(x))
        return {**kept, **columns}

    with tqdm(desc="Predicting", unit="row", unit_scale=True, delay=2, leave=False, disable=None) as progress:
        write_csv(output, map(predict_chunk, tables))
    print_notices(notices + tally.notes(str(source)))
    kind, rows = "" if adjustment is None else "adjusted ", tally.rows
    print(f"Wrote {kind}predictions for {rows:,} row{'s' if rows > 1 else ''} to {output}")


def main(arguments: Sequence[str] | None = None) -> int:
    no_sweep = "Prediction has no --multirun, since every job would write the same output."
    with exiting_on_sigterm():
        return run_command("predict", predict, arguments, no_sweep)
