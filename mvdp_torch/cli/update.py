"""mvdp-update: from a checkpoint and a file of new rows to a checkpoint that has learned them."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from itertools import tee
from pathlib import Path
from typing import Any

import numpy as np

from mvdp_torch.cli.model_input import load_model, read_input
from mvdp_torch.cli.runs.command import Settings, as_names, exiting_on_sigterm, print_notices, run_command
from mvdp_torch.cli.runs.run_folder import as_path, checkpoint_path
from mvdp_torch.cli.seen import Seen, table_digests
from mvdp_torch.core.files import waiting_lock
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.notes import Tally, counted
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError
from mvdp_torch.training.checkpoint import save


def _is_known_to_version_0_3(model: Any, source: Path) -> bool:
    """That version kept a digest of each whole file."""
    if not model.metadata.get("updates") or not source.is_file():
        return False
    with source.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16] in model.metadata["updates"]


def _new_rows(model: Any, rows: np.ndarray, checkpoint: Path, source: Path, again: bool) -> np.ndarray:
    """Which of the file's `rows` (n,) to learn. The model's metadata note them."""
    seen = Seen(model.metadata.get("rows"))
    is_new = ~seen.repeated(rows, least=1) | again
    if not again and (not is_new.any() or _is_known_to_version_0_3(model, source)):
        raise InputError(f"{checkpoint} has learned from {source} already; again=true counts its rows twice.")
    if not again and seen.is_unclear(rows, is_new):
        raise InputError(
            f"{source} has rows of a file that {checkpoint} has learned, but it is unclear which of the others are "
            "new; give only the new rows, or count all of them with again=true."
        )
    seen.add_file(rows, is_new)
    model.metadata["rows"] = seen.to_dict()
    return is_new


def _learn(model: Any, encoder: ColumnEncoder, table: Table, tally: Tally) -> None:
    rows = encoder.encode(table, tally=tally, cross_fit=False)
    options = {"sample_weight": rows.weight, "censored": rows.censored}
    y = rows.y if model.out_features else None
    model.partial_fit(rows.x, y, **{name: value for name, value in options.items() if value is not None})
    if hasattr(model, "name_groups"):
        model.name_groups(table)


def _update(settings: Settings, checkpoint: Path, source: Path, output: Path) -> None:
    stored, model = load_model(checkpoint, settings)
    notices, tally, known = list[str](), Tally(), len(getattr(model, "changes_", ()))
    if not hasattr(model, "partial_fit"):
        raise InputError(f"{checkpoint} holds a model that cannot be updated; train it again with the new rows too.")
    encoder, tables = read_input(model, source, settings, notices)
    if output.exists() and (not output.is_file() or output.samefile(source)):
        raise InputError(f"output {output} is the input, or no regular file; name a checkpoint.")
    if targets := as_names(settings["targets"]):
        encoder = replace(encoder, targets=targets)
    # The rows are gone through twice, and a pipe can be read only once.
    ahead, tables = (read_input(model, source, settings, [])[1], tables) if source.is_file() else tee(tables)
    chunks = [table_digests(table, encoder) for table in ahead]
    if not len(rows := np.concatenate(chunks)):
        raise InputError(f"No row of {source} has a target to learn from.")
    is_new = _new_rows(model, rows, checkpoint, source, settings["again"] is True)
    # Rows that the file has gained since are left for the next update.
    for table, wanted in zip(tables, np.split(is_new, np.cumsum(list(map(len, chunks)))[:-1]), strict=False):
        if wanted.any():
            _learn(model, encoder, encoder.labelled(table, tally).take(np.flatnonzero(wanted)), tally)
    save(stored, output)
    skipped = int((~is_new).sum())
    notices += [f"Skipped {counted(skipped, 'row')} that the checkpoint had seen."] * bool(skipped)
    print_notices(notices + tally.notes(str(source)))
    for change in getattr(model, "changes_", [])[known:]:
        ago = int(model.stream.seen) - change
        print(f"The relation changed {counted(ago, 'row')} before the end, so the rows before that are discounted.")
    print(f"Learned from {counted(len(rows) - skipped, 'row')}, and wrote {output}")


def update(settings: Settings) -> None:
    """Updates that write the same file take turns, each from the state that the one before it left."""
    checkpoint, source = checkpoint_path(settings["checkpoint"]), as_path(settings["input"])
    output = checkpoint if settings["output"] is None else as_path(settings["output"])
    if not checkpoint.is_file():
        load_model(checkpoint, settings)  # For its error, before a lock leaves a file.
    lock = waiting_lock(output)
    try:
        held = lock.acquire(blocking=False)
    except TimeoutError:
        print_notices([f"Waiting for another update of {output}."])
        held = lock.acquire()
    with held:
        _update(settings, checkpoint, source, output)


def main(arguments: Sequence[str] | None = None) -> int:
    no_sweep = "An update has no --multirun, since its files must be learned in their order."
    with exiting_on_sigterm():
        return run_command("update", update, arguments, no_sweep)
