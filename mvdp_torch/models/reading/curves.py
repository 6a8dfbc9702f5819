"""A column's effect: the mean prediction over rows like the training rows, as that column alone is moved."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.core.calendar import DAY
from mvdp_torch.data.features.columns import Category, Date
from mvdp_torch.data.features.notes import Tally
from mvdp_torch.data.features.text import EMPTY, Text
from mvdp_torch.data.frames import frame_table
from mvdp_torch.errors import InputError
from mvdp_torch.models.reading.reader import Reader

# The curve's shape is averaged over ROWS rows, and its band over BAND_ROWS. Its height needs only one point of the
# curve, and so uses all BACKGROUND rows.
BACKGROUND, ROWS, BAND_ROWS, DRAWS = 512, 48, 16, 200
POINTS, DATES, MAX_LEVELS, MAX_WORDS, TAIL = 30, 100, 30, 12, 0.005


def _grid(column: Any, cells: Tensor) -> Any:
    """The values to draw at, given the column's first feature in the background (n,)."""
    if isinstance(column, Category):
        return [level for level in column.levels + column.rare if level][:MAX_LEVELS]
    if isinstance(column, Text):
        return ["", *(word for word in column.main_words[:MAX_WORDS] if word != EMPTY)]
    known = cells[~cells.isnan()].double().cpu().numpy()
    values, count = np.unique(known), DATES if isinstance(column, Date) else POINTS
    low, high = np.quantile(known, [TAIL, 1 - TAIL])
    values = values if len(values) <= count else np.linspace(low, high, count)
    return (
        (column.origin + values * DAY).round().astype("int64").astype("M8[s]") if isinstance(column, Date) else values
    )


@torch.no_grad()
def curve(reader: Reader, name: str, values: Any, level: float) -> tuple[Any, Tensor]:
    """The values of the column `name`, and at each the estimate and its interval (values, o, 3)."""
    import pandas as pd

    column, start = reader.encoder.column(name), reader.encoder.position(name)
    background, tally = reader.background(BACKGROUND), Tally()
    values = pd.Series(_grid(column, background[:, start]) if values is None else np.atleast_1d(values))
    block = column.encode(frame_table(pd.DataFrame({name: values}), "values"), name, tally, cross_fit=False)
    if surprises := tally.surprises("values") or ["values is empty."] * (not len(values)):
        raise InputError(surprises[0])
    rows = background[: 1 if len(reader.encoder.features) == 1 else ROWS]
    x = rows.repeat(len(values), 1, 1)
    x[..., start : start + block.shape[1]] = torch.from_numpy(block).to(x)[:, None]
    estimate = reader.mean(x).mean(1)
    if len(rows) > 1:
        background = background.clone()
        background[:, start : start + block.shape[1]] = x[len(x) // 2, 0, start : start + block.shape[1]]
        means = reader.mean(background)
        estimate = estimate + means.mean(0) - means[: len(rows)].mean(0)
    x = x[:, :BAND_ROWS]
    draws = reader.draws(x.flatten(0, 1), DRAWS, torch.Generator().manual_seed(0))
    draws = draws[..., reader.outputs].unflatten(1, x.shape[:2]).mean(2)
    ends = (draws - draws.median(0).values).quantile(draws.new_tensor([1 - level, 1 + level]) / 2, 0)
    band = torch.stack([estimate, *(estimate + ends)], 2)
    return values, band if reader.model.task == "regression" else band.clamp(0, 1)
