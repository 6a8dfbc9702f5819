"""mvdp-predict: from a checkpoint and a table to a table of predictions."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from mvdp_torch.changepoint import ChangepointDetector
from mvdp_torch.cli.command import Settings, check_level, column_names, print_error, print_notices, run_command
from mvdp_torch.cli.overrides import MULTIRUN_FLAGS
from mvdp_torch.cli.run_folder import CHECKPOINT
from mvdp_torch.cli.tasks import CHUNK_ROWS, TASKS, Regression
from mvdp_torch.data.classes import listing
from mvdp_torch.data.encoding import ColumnEncoder, count_missing, describe_missing
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.data.table import Table, read_chunks
from mvdp_torch.data.writing import write_csv
from mvdp_torch.errors import InputError, NumericalError
from mvdp_torch.evaluation.adjustment import RegressionAdjustment
from mvdp_torch.training.checkpoint import load


def _encoder(model: Any, table: Table, features: Any) -> ColumnEncoder:
    """The model's own encoder or, for a model saved from Python without one, the table's columns in order."""
    allow_missing = getattr(model, "takes_missing_inputs", False)
    if "columns" in model.metadata:
        if features is not None:
            raise InputError("This model knows its columns by name; remove features=...")
        return replace(ColumnEncoder.from_dict(model.metadata["columns"]), allow_missing=allow_missing)
    names = list(table.columns) if features is None else table.find_all(column_names(features))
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


def _check_finite(columns: Mapping[str, Any], table: Table) -> None:
    for name, values in columns.items():
        if isinstance(values, Tensor) and len(bad := (~values.isfinite()).nonzero()):
            raise NumericalError(f"{table.place(int(bad[0]))}: {name} overflowed; check that row's values.")


def _named(tables: Iterator[Table], features: list[str], notices: list[str]) -> Iterator[Table]:
    """Columns without names, as in a NumPy array, are the model's features if there are just as many."""
    for index, table in enumerate(tables):
        notices += table.notices
        if list(table.columns) == list(map(str, range(len(features)))) and set(table.columns) != set(features):
            if not index:
                notices.append(f"{table.source} has no column names, so its columns are taken as {listing(features)}.")
            columns = dict(zip(features, table.columns.values(), strict=True))
            table = replace(table, columns=columns, decimals=dict(zip(features, table.decimals.values(), strict=True)))
        yield table


def _read(model: Any, source: Path, settings: Settings, notices: list[str]) -> tuple[ColumnEncoder, Iterator[Table]]:
    """The model's encoder, and the input in chunks. `notices` grows as they are read."""
    data = settings["data"]
    if not isinstance(data, dict) or set(data) != {"read"}:
        raise InputError("Prediction has only the data.read settings; name the file with input=...")
    tables = read_chunks(source, CHUNK_ROWS, options=ReadOptions.from_settings(data["read"]))
    first = next(tables)
    encoder = _encoder(model, first, settings["features"])
    return encoder, _named(chain([first], tables), encoder.features, notices)


@torch.no_grad()
def predict(settings: Settings) -> None:
    level = check_level(settings["level"])
    checkpoint, source, output = (Path(str(settings[key])).expanduser() for key in ("checkpoint", "input", "output"))
    checkpoint = checkpoint / CHECKPOINT if checkpoint.is_dir() else checkpoint
    notices: list[str] = []
    model, adjustment = _load(checkpoint, settings)
    encoder, tables = _read(model, source, settings, notices)
    if output.exists() and not output.is_file():
        raise InputError(f"output {output} is not a regular file; name a CSV file.")
    if output.exists() and (output.samefile(source) or output.samefile(checkpoint)):
        raise InputError(f"output would overwrite {output}, which is being read; name another file.")
    counts = np.zeros(3, dtype=np.int64)

    def predict_chunk(table: Table) -> Mapping[str, Any]:
        x = encoder.encode_features(table)
        counts[:] += count_missing(x, encoder)
        if adjustment is None:
            columns = TASKS[model.task].predict(model, x, encoder, level)
        elif x.isnan().any():
            place = table.place(int(x.isnan().nonzero()[0, 0]))
            raise InputError(f"{place} has missing features, which the adjustment cannot take; add adjust=false.")
        else:
            predictive = adjustment(x)
            columns = Regression().columns(predictive, encoder, level)
            if settings["particles"]:
                columns |= _particle_columns(predictive.particles, encoder.targets)
        _check_finite(columns, table)
        progress.update(len(x))
        return columns

    with tqdm(desc="Predicting", unit="row", unit_scale=True, delay=2, leave=False, disable=None) as progress:
        write_csv(output, map(predict_chunk, tables))
    print_notices(notices + describe_missing(counts, str(source)))
    kind, rows = "" if adjustment is None else "adjusted ", counts[-1]
    print(f"Wrote {kind}predictions for {rows:,} row{'s' if rows > 1 else ''} to {output}")


def main(arguments: Sequence[str] | None = None) -> int:
    if MULTIRUN_FLAGS.intersection(sys.argv[1:] if arguments is None else arguments):
        print_error(InputError("Prediction has no --multirun, since every job would write the same output."))
        return 1
    return run_command("predict", predict, arguments)
