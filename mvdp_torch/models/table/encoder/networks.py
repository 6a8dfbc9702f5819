"""Several small networks that learn which columns to use, as one batched module."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mvdp_torch.models.table.encoder.ramps import Ramps, cells_of
from mvdp_torch.nn import MLPEnsemble

LAST_SCALE = 0.01
FIRST_COLUMN_SCALES = (0.5, 1.0)


class Networks(MLPEnsemble):
    """An `MLPEnsemble` on F features of the columns. The last o rows of `first` are a linear path to the outputs.

    Each network has two learned scales for each column of the table: one multiplies all the column's features, and
    the other only its ramps. A penalty drives those of useless columns towards 0. It is false until it is started.
    """

    column_scales: Tensor  # (2, M, sources)
    whitening: Tensor  # (o, o); its strictly lower part undoes the correlation of the targets' errors
    source: Tensor  # (F,)
    is_ramp: Tensor  # (F,)
    unit: Tensor  # (o,), the held-back root mean squared error, which is the unit of the modes

    def __init__(self, size: int, width: int) -> None:
        super().__init__(0, 1, size, width)
        self.declare("column_scales whitening", " ".join(["source", "unit", *Ramps._fields]))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Format 3's name, which the networks in a stopped fit's state have too.
        if prefix + "gates" in state_dict:
            state_dict[prefix + "column_scales"] = state_dict.pop(prefix + "gates")
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def empty_like(self) -> "Networks":
        return Networks(self.size, self.width)

    def __bool__(self) -> bool:
        return bool(self.first.numel())

    @torch.no_grad()
    def start(self, values: Tensor, sources: Tensor, bias: Tensor, targets: int, generator: torch.Generator) -> None:
        """Start from standardised `values` (n, d) of the `sources` (d,), with outputs near `bias` (M, P, 1)."""
        ramps = Ramps.of(cells_of(values))
        self.assign(**ramps._asdict(), source=sources.repeat(2)[ramps.column])
        spread = float(self.features(values[:256]).square().mean(1).sum()) + 1e-6
        self.draw_weights(len(ramps.column), bias.shape[1], spread**-0.5, LAST_SCALE, generator)
        self.assign(
            first=pad(self.first, (0, 0, 0, targets)),
            last_bias=bias,
            column_scales=torch.tensor(FIRST_COLUMN_SCALES)[:, None, None].repeat(1, self.size, int(sources.max()) + 1),
            whitening=torch.zeros(targets, targets),
            unit=torch.ones(targets),
        )

    @torch.no_grad()
    def keep(self, features: Tensor) -> None:
        """Drop all but the `features` (F,) that are marked."""
        self.assign(**{name: getattr(self, name)[..., features] for name in ("first", "source", *Ramps._fields)})

    def features(self, values: Tensor) -> Tensor:
        """The unscaled features (F, n) of standardised `values` (n, d)."""
        ramps = Ramps._make(getattr(self, name) for name in Ramps._fields)
        return ramps(cells_of(values.to(self.first.dtype)))

    def feature_scales(self) -> tuple[Tensor, Tensor]:
        """The two column scales (M, 1, F) on each feature."""
        whole, ramps = self.column_scales.index_select(-1, self.source).unsqueeze(-2)
        return whole, torch.where(self.is_ramp > 0, ramps, 1.0)

    def forward(self, features: Tensor) -> Tensor:
        """The outputs (M, P, n) at `features` (F, n) that all networks share, or at each one's own (M, F, n)."""
        whole, ramps = self.feature_scales()
        if features.ndim == 3:
            sums = self.first * (whole * ramps) @ features
        elif not torch.compiler.is_compiling() and features.shape[1] < self.width:
            # Fewer rows than units are cheaper to scale.
            sums = self.first @ ((whole * ramps).mT * features)
        else:
            sums = ((self.first * (whole * ramps)).flatten(0, 1) @ features).unflatten(0, self.first.shape[:2])
        hidden, linear = sums.split([self.second.shape[1], len(self.unit)], 1)
        return self._upper_layers(hidden, self.last_bias + pad(linear, (0, 0, 0, self.out_features - len(self.unit))))
