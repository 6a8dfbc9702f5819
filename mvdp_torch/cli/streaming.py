"""`data=stream`: files larger than memory, and a file or a share of one for each process."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.cli.runs.command import print_notices
from mvdp_torch.cli.seen import seen_after, table_digests
from mvdp_torch.cli.sources import Needs, Splits, infer_encoder, read_test_rows, roles_of
from mvdp_torch.core.inputs import check_counts
from mvdp_torch.data.dataset import Dataset
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.notes import Tally
from mvdp_torch.data.holding import count_test_rows
from mvdp_torch.data.read_options import ReadOptions
from mvdp_torch.data.survey import Survey, highest_kept, join_tables, survey
from mvdp_torch.data.table import Table, read_chunks
from mvdp_torch.errors import InputError
from mvdp_torch.training.distributed import ProcessGroup

CHUNK_CELLS = 2**17
# The survey keeps this many rows besides those that may be held out, and the encoder learns from them.
SPARE_ROWS = 2000

Chunks = Iterator[tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]]


@dataclass(frozen=True, kw_only=True)
class Streamed(Splits):
    """`train` is a sample of the `num_rows` training rows, and `chunks()` reads all of this process's.

    `file_rows()` reads all the training rows of this process's file, also those that others train on.
    `seen` is empty until `chunks()` has been read, which a fit does before it saves anything.
    """

    num_rows: int
    chunks: Callable[[], Chunks]
    file_rows: Callable[[], Iterator[Dataset]]


def _own_path(pattern: str, group: ProcessGroup) -> Path:
    path, beyond = (Path(pattern.replace("{rank}", str(rank))).expanduser() for rank in (group.rank, group.size))
    if "{rank}" in pattern and beyond.exists():
        raise InputError(f"No process would read {beyond}; run as many processes as there are files.")
    if path.exists() and not path.is_file() and not path.is_dir():
        raise InputError(f"{path} is a pipe or a device, and a stream is read twice; save it as a file.")
    return path


def _share_surveys(surveyed: Survey, size: int, group: ProcessGroup) -> tuple[list[Survey], int, range]:
    """A survey of each distinct file, which of them is this process's, and its share of that file's rows."""
    digests = group.gather(surveyed.digest)
    readers = [rank for rank, digest in enumerate(digests) if digest == digests[group.rank]]
    place, distinct = readers.index(group.rank), sorted({digests.index(digest) for digest in digests})
    keys = group.gather(surveyed.keys)
    surveys = group.gather(surveyed.up_to(highest_kept(np.concatenate([keys[rank] for rank in distinct]), size)))
    share = range(surveyed.num_rows * place // len(readers), surveyed.num_rows * (place + 1) // len(readers))
    return [surveys[rank] for rank in distinct], distinct.index(readers[0]), share


def _held_out(surveys: list[Survey], encoder: ColumnEncoder, count: int) -> list[np.ndarray]:
    """Which of each survey's rows to hold out. The first of each category and class stays, so that none is unseen."""
    kept = [
        one.is_first([*encoder.categories, *encoder.classes])
        | ~np.isin(one.table.lines, encoder.labelled(one.table, Tally()).lines)
        for one in surveys
    ]
    keys = np.concatenate([np.where(stays, np.inf, one.keys) for one, stays in zip(surveys, kept, strict=True)])
    held = (keys.argsort(kind="stable").argsort() < count) & np.isfinite(keys)
    return np.split(held, np.cumsum([len(one.keys) for one in surveys])[:-1])


def _encode_all(tables: list[Table], encoder: ColumnEncoder, cross_fit: bool) -> Dataset:
    """The tables as one data set. Each is encoded alone, so that a bad cell is reported where it is."""
    parts = [encoder.encode(table, tally=Tally(), cross_fit=cross_fit) for table in tables]
    names = ["x", "y", "lines"] + ["censored"] * bool(encoder.censored)
    joined = {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
    return replace(parts[0], **joined, weight=None)  # type: ignore[arg-type]


def _training_rows(
    surveyed: Survey,
    share: range,
    held: np.ndarray,
    encoder: ColumnEncoder,
    options: ReadOptions,
    seen: dict[str, Any],
    tally: Tally,
) -> Iterator[Dataset]:
    """The rows of this process's file whose numbers are in `share` and not in `held`. The first pass fills `seen`."""
    size, done = max(1, CHUNK_CELLS // max(len(surveyed.table.columns), len(encoder.feature_names))), 0
    # Only the first pass reads beyond its share.
    digests, stop = [], share.stop if seen else surveyed.num_rows
    for table in read_chunks(surveyed.table.source, size, options=options):
        numbers, done = table.row_numbers, done + len(table)
        wanted = (numbers >= share.start) & (numbers < share.stop) & ~np.isin(numbers, held)
        if wanted.any():
            yield encoder.encode(table.take(wanted), tally=tally)
        if not seen:
            digests.append(table_digests(table.take(numbers < surveyed.num_rows), encoder))
        if done >= stop:
            if not seen:
                seen.update(seen_after(np.concatenate(digests)))
            return
    raise InputError(f"{surveyed.table.source} became shorter while it was being read.")


def _training_chunks(read: Callable[[Tally], Iterator[Dataset]], task: str, group: ProcessGroup) -> Chunks:
    for rows in read(tally := Tally()):
        if task == "density":
            yield torch.cat([rows.x, rows.y], 1), None, rows.weight, None
        else:
            yield rows.x, rows.y, rows.weight, rows.censored
    for rank, counts in enumerate(group.gather(tally)):
        print_notices(counts.notes("The stream" if group.size == 1 else f"The stream of process {rank}"))


def stream(
    needs: Needs,
    /,
    path: Any,
    targets: Any,
    features: Any,
    weight: Any,
    test_path: Any,
    test_size: float,
    max_test_rows: int,
    seed: int,
    read: Any,
    missing_targets: str = "skip",
    group: Any = None,
    time: Any = None,
    exposure: Any = None,
    censored: Any = None,
    column_types: Any = None,
) -> Streamed:
    if not path:
        raise InputError("data.path is empty; name a file.")
    roles = roles_of(group, time, exposure)
    check_counts(**{"data.max_test_rows": max_test_rows})
    count_test_rows(2**62, test_size)  # Refuses a bad test_size before the long pass over the file.
    processes, options = ProcessGroup(joined=torch.distributed.is_initialized()), ReadOptions.from_settings(read)
    file, size = _own_path(str(path), processes), max_test_rows + SPARE_ROWS
    width = len(next(read_chunks(file, 1, options=options)).columns)
    surveyed = survey(read_chunks(file, max(1, CHUNK_CELLS // width), options=options), size, seed)
    surveys, index, share = _share_surveys(surveyed, size, processes)
    cells = join_tables([one.table for one in surveys])
    encoder = infer_encoder(cells, needs, targets, features, weight, missing_targets, roles, censored, column_types)
    num_rows, notices = sum(one.num_rows for one in surveys), [note for one in surveys for note in one.notices]
    count = min(count_test_rows(num_rows, test_size), max_test_rows) if test_path is None else 0
    if count == max_test_rows < test_size:
        notices.append(f"Only {count:,} rows are held out; data.max_test_rows raises that.")
    if count and (roles.groups or roles.time is not None):
        notices.append("A stream's held-out rows are random; give new groups or later rows as data.test_path.")
    held = _held_out(surveys, encoder, count)
    kept, tested = (
        [one.table.take(out == side) for one, out in zip(surveys, held, strict=True)] for side in (False, True)
    )
    encoder = encoder.refit(join_tables(kept))
    sample, test = _encode_all(kept, encoder, cross_fit=True), _encode_all(tested, encoder, cross_fit=False)
    num_rows -= len(test)
    if test_path is not None:
        test, on_test = read_test_rows(test_path, encoder, options)
        notices += on_test
    seen: dict[str, Any] = {}
    reading = surveys[index].table.row_numbers[held[index]], encoder, options, seen
    chunks = partial(_training_chunks, partial(_training_rows, surveyed, share, *reading), encoder.task, processes)
    file_rows = partial(_training_rows, surveyed, range(surveyed.num_rows), *reading, Tally())
    notices += encoder.notices
    return Streamed(sample, test, encoder, notices, seen, num_rows=num_rows, chunks=chunks, file_rows=file_rows)
