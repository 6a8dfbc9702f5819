"""Naming the rows of a run whose targets look like gross errors."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.cli.sources import Splits
from mvdp_torch.cli.streaming import Streamed
from mvdp_torch.core.outliers import LEFT_OUT
from mvdp_torch.data.dataset import Dataset
from mvdp_torch.data.formats.writing import write_csv
from mvdp_torch.models.table.outliers import GROSS
from mvdp_torch.training.gross_rows import warn_of_gross_rows


@contextmanager
def gross_rows_by_line(model: Any, data: Splits) -> Iterator[None]:
    """Make a fit's warning of gross outliers name their lines in the file, not their places among shuffled rows."""
    rows, lines = data.train, data.train.lines
    if isinstance(data, Streamed) or lines is None:
        yield
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", LEFT_OUT)
        yield
    if any(getattr(member, "fence", None) for member in model.variational_members()):
        rows = rows.take(lines.argsort())
        checked = model.check(rows.x, rows.y if rows.target_names else None, rows.weight)
        warn_of_gross_rows(model, [checked], lambda row: f"line {int(lines.sort().values[row])}")


def gross_errors(model: Any, rows: Dataset) -> Tensor:
    """For each of the `rows` (n,), the probability that a target is a gross error; 0 if the model seeks none."""
    if "outliers" not in model.metadata["fit"] or not len(rows):
        return rows.x.new_zeros(len(rows))
    return model.outlier_probability(rows.x, rows.y, rows.censored).cpu()


def _columns(model: Any, rows: Dataset, split: str) -> dict[str, Any]:
    probability = gross_errors(model, rows)
    lines = torch.arange(1, len(rows) + 1) if rows.lines is None else rows.lines
    index = (probability > GROSS).nonzero()[:, 0]
    index = index[lines[index].argsort()]
    columns = {"line": lines[index], "split": np.full(len(index), split), "outlier_probability": probability[index]}
    for name, given, expected in zip(rows.target_names, rows.y[index].T, model(rows.x[index]).mean.T, strict=True):
        columns |= {f"{name}_given": given, f"{name}_mean": expected}
    return columns


@torch.no_grad()
def write_outliers(path: Path, model: Any, data: Splits) -> None:
    """A line for each training or test row with a gross error: its place in the file, its targets, and the model's."""

    def chunks() -> Iterator[dict[str, Any]]:
        # A stream is read again only if it has any.
        count = model.metadata["fit"]["outliers"]
        for rows in data.file_rows() if isinstance(data, Streamed) and count else [data.train]:
            yield _columns(model, rows, "train")
        yield _columns(model, data.test, "test")

    write_csv(path, chunks())
