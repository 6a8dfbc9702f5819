"""The features on which a group may have coefficients of its own: columns, cycles, and the day of the month."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mvdp_torch.core.buffers import Sized, store_constants
from mvdp_torch.models.table.encoder.ramps import fitted_scaler

MAX_COLUMNS, REACH = 48, 8.0
# A month's days are counted from its start, and this many of them from its end too.
DAYS, LAST_DAYS = 31, 7


class SlopeFeatures(Sized):
    """V features of the encoder's inputs, in blocks that share a prior variance. There are none until it is fitted.

    A standardised column is a block, as is each harmonic of a cycle. The days of the month are the last block.
    """

    columns: Tensor  # (L,)
    loc: Tensor
    scale: Tensor
    waves: Tensor  # (C, 3): the inputs that hold a cycle's sine and cosine, and a harmonic
    days: Tensor  # the inputs that hold the day of the month and the days left, if any do
    slope_reach: Tensor

    def __init__(self) -> None:
        super().__init__(buffers="columns loc scale waves days")
        store_constants(self, slope_reach=REACH)

    def fit(self, x: Tensor, z: Tensor, columns: Tensor, waves: Sequence[Sequence[int]], days: Sequence[int]) -> None:
        """From inputs x (n, d) and standardised targets z (n, o). Of many `columns`, those most like z are kept."""
        scaler = fitted_scaler(x[:, columns], torch.ones_like(x[:, 0]))
        values = scaler(x[:, columns]).nan_to_num(0.0)
        order = (values.T @ z.nan_to_num(0.0)).norm(dim=1).argsort(descending=True, stable=True)
        kept = order[values.any(0)[order]][:MAX_COLUMNS]
        self.assign(columns=columns[kept], loc=scaler.loc[kept], scale=scaler.scale[kept])
        self.assign(waves=torch.tensor(waves, dtype=torch.long).view(-1, 3), days=torch.tensor(days, dtype=torch.long))

    @property
    def blocks(self) -> Tensor:
        """Each feature's block (V,). That of the days is -1."""
        first = len(self.columns)
        numbers = torch.arange(first + len(self.waves), device=self.loc.device)
        days = numbers.new_full(((DAYS + LAST_DAYS) * bool(len(self.days)),), -1)
        return torch.cat([numbers, numbers[first:], days])

    def forward(self, x: Tensor) -> Tensor:
        """The features (n, V) in float64, which are 0 where an input is missing."""
        parts = [x[:, :0]]
        if len(self.columns):
            parts.append(((x[:, self.columns] - self.loc) / self.scale).clamp(-self.slope_reach, self.slope_reach))
        if len(self.waves):
            sine, cosine, harmonic = self.waves.T
            angles = torch.atan2(x[:, sine], x[:, cosine]) * harmonic
            parts += [angles.sin(), angles.cos()]
        if len(self.days):
            numbers, (day, left) = torch.arange(DAYS, device=x.device), x[:, self.days, None].unbind(1)
            parts += [day == numbers + 1, left == numbers[:LAST_DAYS]]
        return torch.cat([part.double() for part in parts], 1).nan_to_num(0.0)
