"""mvdp-update: from a checkpoint and a file of new rows to a checkpoint that has learned them."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mvdp_torch.cli.model_input import load_model, read_input
from mvdp_torch.cli.runs.command import Settings, as_names, exiting_on_sigterm, print_notices, run_command
from mvdp_torch.cli.runs.run_folder import as_path, checkpoint_path
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.notes import Tally, counted
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError
from mvdp_torch.training.checkpoint import save

# A checkpoint remembers the last so many files that it has learned from.
REMEMBERED_FILES = 100


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _learn(model: Any, encoder: ColumnEncoder, table: Table, tally: Tally) -> int:
    """Update the model with the table's rows, and return how many of them had a target."""
    rows = encoder.encode(table, tally=tally, cross_fit=False)
    if len(rows):
        options = {"sample_weight": rows.weight, "censored": rows.censored}
        y = rows.y if model.out_features else None
        model.partial_fit(rows.x, y, **{name: value for name, value in options.items() if value is not None})
        if hasattr(model, "name_groups"):
            model.name_groups(table)
    return len(rows)


def update(settings: Settings) -> None:
    checkpoint, source = checkpoint_path(settings["checkpoint"]), as_path(settings["input"])
    output = checkpoint if settings["output"] is None else as_path(settings["output"])
    stored, model = load_model(checkpoint, settings)
    version, notices, tally = _digest(checkpoint), list[str](), Tally()
    if not hasattr(model, "partial_fit"):
        raise InputError(f"{checkpoint} holds a model that cannot be updated; train it again with the new rows too.")
    encoder, tables = read_input(model, source, settings, notices)
    if output.exists() and (not output.is_file() or output.samefile(source)):
        raise InputError(f"output {output} is the input, or no regular file; name a checkpoint.")
    # A pipe can be read only once.
    files, digest = model.metadata.get("updates", []), _digest(source) if source.is_file() else None
    if digest in files and settings["again"] is not True:
        raise InputError(f"{checkpoint} has learned from {source} already; again=true counts its rows twice.")
    if targets := as_names(settings["targets"]):
        encoder = replace(encoder, targets=targets)
    known = len(getattr(model, "changes_", ()))
    count = sum(_learn(model, encoder, table, tally) for table in tables)
    if not count:
        raise InputError(f"No row of {source} has a target to learn from.")
    model.metadata["updates"] = [*files, *filter(None, [digest])][-REMEMBERED_FILES:]
    if output == checkpoint and _digest(checkpoint) != version:
        raise InputError(f"{checkpoint} was replaced during this update, and is left as it is; run the update again.")
    save(stored, output)
    print_notices(notices + tally.notes(str(source)))
    for change in getattr(model, "changes_", [])[known:]:
        ago = int(model.stream.seen) - change
        print(f"The relation changed {counted(ago, 'row')} before the end, so the rows before that are discounted.")
    print(f"Learned from {counted(count, 'row')}, and wrote {output}")


def main(arguments: Sequence[str] | None = None) -> int:
    no_sweep = "An update has no --multirun, since its files must be learned in their order."
    with exiting_on_sigterm():
        return run_command("update", update, arguments, no_sweep)
