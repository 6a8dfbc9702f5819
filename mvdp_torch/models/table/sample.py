"""The few training rows that a model keeps, so that it can be read without its data."""

import torch
from torch import Tensor

from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.inputs import Rows, split_censored
from mvdp_torch.models.table.backbone import Summary

# The sample holds MAX_CELLS cells of x, within these limits on its rows.
MAX_CELLS, MIN_ROWS, MAX_ROWS = 200_000, 500, 4000


class RowSample(Sized):
    """A uniform sample of the rows since the last change, each with its held-back prediction."""

    float64 = ("x",)

    x: Tensor
    y: Tensor  # (n, o), in the user's units, with NaN for gross errors and for rows before the last change
    censored: Tensor
    weight: Tensor
    mean: Tensor  # (n, o), on the standardised latent scale, without the effects
    total: Tensor  # the same with them
    rank: Tensor  # (n,), uniform from 0 to 1 over all rows; the lowest are kept

    def __init__(self) -> None:
        super().__init__(buffers="x y censored weight mean total rank")

    def add(self, rows: Rows, summary: Summary, rank: Tensor, afresh: bool = False) -> None:
        (y, censored), used = split_censored(rows.y, summary.mean.shape[1]), rows.weight_or_ones > 0
        censored = torch.zeros_like(y) if censored is None else censored.to(y)
        columns = rows.x, y, censored, rows.weight_or_ones, summary.mean, summary.total, rank.to(y)
        new = dict(zip(self._buffers, columns, strict=True))
        both = {
            name: field[used] if afresh else torch.cat([getattr(self, name), field[used]])
            for name, field in new.items()
        }
        kept = both["rank"].argsort(stable=True)[: min(max(MAX_CELLS // rows.x.shape[1], MIN_ROWS), MAX_ROWS)]
        self.assign(**{name: field[kept] for name, field in both.items()})

    def outdate(self) -> None:
        """After a change: drop the targets, but keep the inputs until newer rows replace them."""
        self.assign(y=self.y * torch.nan, rank=self.rank + 1)
