"""mvdp-predict: from a checkpoint and a table to a table of predictions."""

import csv
import gzip
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from mvdp_torch.changepoint import ChangepointDetector
from mvdp_torch.cli.command import Settings, check_level, column_names, print_error, print_notices, run_command
from mvdp_torch.cli.overrides import MULTIRUN_FLAGS
from mvdp_torch.cli.run_folder import CHECKPOINT
from mvdp_torch.cli.tasks import CHUNK_ROWS, TASKS, Regression
from mvdp_torch.data.encoding import ColumnEncoder, missing_notices
from mvdp_torch.data.table import Table, read_table
from mvdp_torch.errors import InputError, NumericalError
from mvdp_torch.evaluation.adjustment import RegressionAdjustment
from mvdp_torch.files import atomic_path
from mvdp_torch.training.checkpoint import load


def _encoder(model: Any, table: Table, features: Any) -> ColumnEncoder:
    """The model's own encoder or, for a model saved from Python without one, the table's columns in order."""
    allow_missing = getattr(model, "takes_missing_inputs", False)
    if "columns" in model.metadata:
        if features is not None:
            raise InputError("This model knows its columns by name; remove features=...")
        return replace(ColumnEncoder.from_dict(model.metadata["columns"]), allow_missing=allow_missing)
    names = list(table.columns) if features is None else column_names(features)
    if len(names) != model.in_features:
        raise InputError(
            f"The model has no column names and takes {model.in_features} columns, but got {len(names)}; "
            "list the ones to use, in order, with features=[...]."
        )
    single = model.task == "multiclass" or model.out_features == 1
    targets = ["y"] if single else [f"y{index + 1}" for index in range(model.out_features)]
    return ColumnEncoder(names, targets, allow_missing=allow_missing)


def _load(checkpoint: Path, settings: Settings) -> tuple[Any, RegressionAdjustment | None]:
    """The plain model, and its adjustment if it has one that is wanted."""
    for key in ("adjust", "particles"):
        if not isinstance(settings[key], bool):
            raise InputError(f"{key} must be true or false, not {settings[key]!r}.")
    model, adjustment = load(checkpoint), None
    if isinstance(model, ChangepointDetector):
        raise InputError(f"{checkpoint} holds a changepoint detector; go on from it with mvdp-detect resume=...")
    if isinstance(model, RegressionAdjustment):
        model, adjustment = model.model, model if settings["adjust"] else None
    if settings["particles"] and adjustment is None:
        raise InputError("Only the adjustment has particles; train with adjust.neighbors=50, and leave adjust=true.")
    return model, adjustment


def _particle_columns(particles: Tensor, targets: Sequence[str]) -> dict[str, Tensor]:
    return {
        f"{target}_particle_{index}": values
        for target, own in zip(targets, particles.unbind(2), strict=True)
        for index, values in enumerate(own.T)
    }


def _check_finite(columns: Mapping[str, Any], lines: Sequence[int], source: str) -> None:
    for name, values in columns.items():
        if isinstance(values, Tensor) and len(bad := (~values.isfinite()).nonzero()):
            raise NumericalError(f"{source}, line {lines[int(bad[0])]}: {name} overflowed; check that row's values.")


def write_csv(path: Path, chunks: Iterable[Mapping[str, Any]]) -> None:
    opener: Any = gzip.open if path.suffix == ".gz" else open
    with atomic_path(path) as temporary, opener(temporary, "wt", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for index, columns in enumerate(chunks):
            if not index:
                writer.writerow(columns)
            writer.writerows(zip(*(values.tolist() for values in columns.values()), strict=True))


@torch.no_grad()
def predict(settings: Settings) -> None:
    level = check_level(settings["level"])
    checkpoint, source, output = (Path(str(settings[key])).expanduser() for key in ("checkpoint", "input", "output"))
    checkpoint = checkpoint / CHECKPOINT if checkpoint.is_dir() else checkpoint
    (model, adjustment), table = _load(checkpoint, settings), read_table(source)
    if output.exists() and not output.is_file():
        raise InputError(f"output {output} is not a regular file; name a CSV file.")
    if output.exists() and (output.samefile(source) or output.samefile(checkpoint)):
        raise InputError(f"output would overwrite {output}, which is being read; name another file.")
    encoder = _encoder(model, table, settings["features"])
    x = encoder.encode_features(table)
    if adjustment is not None and x.isnan().any():
        raise InputError(f"{table.source} has missing features, which the adjustment cannot take; add adjust=false.")

    def predict_chunk(start: int) -> Mapping[str, Any]:
        rows = x[start : start + CHUNK_ROWS]
        if adjustment is None:
            columns = TASKS[model.task].predict(model, rows, encoder, level)
        else:
            predictive = adjustment(rows)
            columns = Regression().columns(predictive, encoder, level)
            if settings["particles"]:
                columns |= _particle_columns(predictive.particles, encoder.targets)
        _check_finite(columns, table.lines[start : start + CHUNK_ROWS].tolist(), table.source)
        return columns

    starts = range(0, len(x), CHUNK_ROWS)
    with tqdm(starts, "Predicting", unit="chunk", delay=2, leave=False, disable=None) as progress:
        write_csv(output, map(predict_chunk, progress))
    print_notices(table.notices + missing_notices(x, table.source))
    kind = "" if adjustment is None else "adjusted "
    print(f"Wrote {kind}predictions for {len(x):,} row{'s' if len(x) > 1 else ''} to {output}")


def main(arguments: Sequence[str] | None = None) -> int:
    if MULTIRUN_FLAGS.intersection(sys.argv[1:] if arguments is None else arguments):
        print_error(InputError("Prediction has no --multirun, since every job would write the same output."))
        return 1
    return run_command("predict", predict, arguments)
