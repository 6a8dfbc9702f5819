"""Several small networks that learn which columns to use, as one batched module."""

from itertools import product
from typing import Any

import scipy
import torch
from torch import Tensor
from torch.nn.functional import pad

from mvdp_torch.core.linalg import cholesky, invert_tril
from mvdp_torch.models.table.encoder.ramps import Ramps, cells_of
from mvdp_torch.nn import MLPEnsemble

LAST_SCALE, ISOTONIC_RIDGE = 0.01, 2.0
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

    def constrain(self, signs: Tensor, is_binary: bool) -> None:
        """Make the means monotone in the inputs with these `signs` (d,). Of two classes, the second follows them."""
        outputs = pad(signs.new_ones(len(self.unit)), (0, self.out_features - len(self.unit)))
        outputs[0] = -1 if is_binary else 1
        self.signs.replace({"inputs": pad(signs, (0, len(signs)))[self.get_buffer("column")], "outputs": outputs})

    @torch.no_grad()
    def start_isotonic(self, features: Tensor, y: Tensor, fold: Tensor, weight: Tensor) -> None:
        """Start each linear path at the monotone curves that best fit its folds of `features` (n, F) and y (n, o).

        The kernels cannot supply those curves, and on a small table the networks would overfit before finding them.
        """
        signs = self.signs["inputs"]
        used = ((signs != 0) | (self.is_ramp == 0)).nonzero()[:, 0]
        design = (features * signs.where(signs != 0, 1))[:, used].double()
        is_monotone, scales = signs[used] != 0, torch.mul(*self.feature_scales())[:, 0, used]
        bounds = torch.where(is_monotone, 0.0, -torch.inf).numpy(force=True), torch.inf
        for network, target in product(range(self.size), range(y.shape[1])):
            weighted = design.T * (weight * (fold != network) * ~y[:, target].isnan())
            tril = cholesky(weighted @ design + ISOTONIC_RIDGE * torch.eye(len(used)).to(design))
            whitened = invert_tril(tril) @ weighted @ y[:, target].nan_to_num(0.0).double()
            slopes = scipy.optimize.lsq_linear(tril.T.numpy(force=True), whitened.numpy(force=True), bounds, "bvls").x
            slopes = scales.new_tensor(slopes).clamp_min(1e-4) * is_monotone
            self.first[network, self.width + target, used] = slopes / scales[network]

    @torch.no_grad()
    def keep(self, features: Tensor) -> None:
        """Drop all but the `features` (F,) that are marked."""
        self.assign(**{name: getattr(self, name)[..., features] for name in ("first", "source", *Ramps._fields)})
        if self.signs:
            self.signs.replace({"inputs": self.signs["inputs"][features], "outputs": self.signs["outputs"]})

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
        first = self._first_weights()
        if features.ndim == 3:
            sums = first * (whole * ramps) @ features
        elif not torch.compiler.is_compiling() and features.shape[1] < self.width:
            # Fewer rows than units are cheaper to scale.
            sums = first @ ((whole * ramps).mT * features)
        else:
            sums = ((first * (whole * ramps)).flatten(0, 1) @ features).unflatten(0, first.shape[:2])
        hidden, linear = sums.split([self.second.shape[1], len(self.unit)], 1)
        return self._upper_layers(hidden, self.last_bias + pad(linear, (0, 0, 0, self.out_features - len(self.unit))))
