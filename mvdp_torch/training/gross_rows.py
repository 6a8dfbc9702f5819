"""Telling the user, once a fit, which rows its models left out for a gross outlier."""

from collections.abc import Callable, Iterable
from typing import Any

import torch

from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.outliers import warn_left_out


@torch.no_grad()
def warn_of_gross_rows(model: Any, blocks: Iterable[Rows], place: Callable[[int], str]) -> None:
    """`blocks` are the checked training rows, and `place` names one by its position among them."""
    members = model.variational_members()
    if (index := next((index for index, member in enumerate(members) if member.fence), None)) is None:
        return
    encoder, count, start, first = model.encoder, 0, 0, None
    for rows in blocks:
        seen = model.member_rows(rows := rows.to(model.initialized.device), member=index)
        cells = members[index].fence.gross_cells(seen)
        if first is None and len(cells):
            (row, column), inputs = cells[0].tolist(), rows.x.shape[1]
            names = [
                f"column {number} of {part}"
                for part, size in zip("xy", (inputs, rows.y.shape[1]), strict=True)
                for number in range(size)
            ]
            if encoder is not None and not encoder.is_positional:
                given = encoder.feature_names + encoder.targets * (model.task == "regression")
                names[: len(given)] = map(repr, given)
            # A blend's members may see only some of the columns.
            name = names[column] if seen.x.shape == rows.x.shape else None
            first = place(start + row), name, float(torch.cat([rows.x[row], rows.y[row]])[column]) if name else 0.0
        count, start = count + len(cells), start + len(rows.x)
    if first is not None:
        warn_left_out(count, *first)
