"""The inputs of mvdp-predict and mvdp-update: a stored model, and a file of new rows as that model takes them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from mvdp_torch.cli.fitting.network import make_encoder
from mvdp_torch.cli.runs.command import Settings, as_names, import_object
from mvdp_torch.cli.tasks import CHUNK_ROWS
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.notes import listing
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.data.table import Table, read_chunks
from mvdp_torch.errors import InputError
from mvdp_torch.models.network import MissingEncoderError
from mvdp_torch.training.checkpoint import load


def load_model(checkpoint: Path, settings: Settings) -> tuple[Any, Any]:
    """What the checkpoint holds, and the model in it. They differ for a scikit-learn estimator."""
    for name in (imports := as_names(settings["imports"])):
        import_object(name)
    try:
        stored = load(checkpoint)
    except MissingEncoderError as missing:
        # The file names the code, but only the user can allow it to run.
        if missing.target is None or missing.target.rpartition(".")[0] not in imports:
            raise
        stored = load(checkpoint, encoder=make_encoder(missing.target, missing.in_features, missing.options))
    return stored, getattr(stored, "model_", stored)


def _encoder(model: Any, table: Table, features: Any, targets: list[str]) -> tuple[ColumnEncoder, list[str] | None]:
    """The model's encoder and, if the model has no names for its inputs, the table's columns that they stand for."""
    encoder = model.column_encoder
    if encoder is None:
        inputs = list(map(str, range(model.in_features)))
        encoder = ColumnEncoder(inputs, model.default_target_names(), inputs=inputs)
    elif not encoder.is_positional or (features is None and set(encoder.features) <= set(table.columns)):
        if features is not None:
            raise InputError("This model knows its columns by name; remove features=...")
        return encoder, None
    names = (
        [name for name in table.columns if name not in targets]
        if features is None
        else table.find_all(as_names(features))
    )
    if len(names) != len(encoder.inputs):
        raise InputError(
            f"The model has no column names and takes {len(encoder.inputs)} columns, but got {len(names)}; "
            "list the ones to use, in order, with features=[...]."
        )
    return encoder, names


def _named(
    tables: Iterator[Table], encoder: ColumnEncoder, used: list[str] | None, targets: list[str], notices: list[str]
) -> Iterator[Table]:
    """The tables with the columns `used` renamed to the encoder's. Unnamed columns, as in an array, go in order."""
    for index, table in enumerate(tables):
        notices += table.notices
        header = list(table.columns)
        names = encoder.inputs if used or len(header) == len(encoder.inputs) else encoder.features
        if not used and header == list(map(str, range(len(names)))) and not set(encoder.features) <= set(header):
            if not index:
                notices.append(f"{table.source} has no column names, so its columns are taken as {listing(names)}.")
            table = table.renamed(dict(zip(header, names, strict=True)))
        yield table.renamed(dict(zip(used + targets, names + targets, strict=True))) if used else table


def read_input(
    model: Any, source: Path, settings: Settings, notices: list[str]
) -> tuple[ColumnEncoder, Iterator[Table]]:
    """The model's encoder, and the input in chunks. `notices` grows as they are read."""
    data = settings["data"]
    if not isinstance(data, dict) or set(data) != {"read"}:
        raise InputError("This command has only the data.read settings; name the file with input=...")
    tables = read_chunks(source, CHUNK_ROWS, options=ReadOptions.from_settings(data["read"]))
    first = next(tables)
    targets = first.find_all(as_names(settings.get("targets")))
    encoder, used = _encoder(model, first, settings["features"], targets)
    if model.column_encoder is None and used is not None:
        encoder, used = replace(encoder, features=used, inputs=used), None
    return encoder, _named(chain([first], tables), encoder, used, targets, notices)
