"""The fitted networks as a module: their outputs, how much each column matters, and how new a row is to them."""

from collections.abc import Generator

import torch
from torch import Tensor, nn

from mvdp_torch.core.buffers import ResizableBuffers, ResizableParameters
from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.tracing import row_chunks
from mvdp_torch.models.blend.descent import Descent, Fitted, Head
from mvdp_torch.models.blend.experts import CROWDED, ExpertsHead
from mvdp_torch.models.blend.folds import FOLDS, Folds
from mvdp_torch.models.blend.network import Networks
from mvdp_torch.models.blend.ramps import Ramps, cells_of, fitted_scaler
from mvdp_torch.models.blend.ridge import fit_ridge

# Beyond this many standard deviations the features have long levelled off.
MAX_DEVIATIONS = 1e6
GATE_OPTIMISM, MAX_OPTIMISM = 0.25, 0.15
IMPORTANCE_ROWS = 64
CHUNK_ROWS = 1024


class Embedding(nn.Module):
    """Empty, and false, until `fit` has run."""

    def __init__(self) -> None:
        super().__init__()
        self.weights, self.fixed = ResizableParameters(), ResizableBuffers()
        # The gates are fitted to the held-back rows, so the log of those rows' errors is about this much too small.
        self.optimism = 0.0

    def __bool__(self) -> bool:
        return bool(self.weights)

    def clear(self) -> None:
        self.weights.replace({})
        self.fixed.replace({})

    def fit(
        self, rows: Rows, targets: Tensor, sources: Tensor, folds: Folds, head: Head, generator: torch.Generator
    ) -> Generator[dict[str, float], None, Fitted]:
        """Run a `Descent` on the weighted `rows`' x and keep its result. `targets` (T, n) are the `head`'s."""
        assert rows.weight is not None
        scaler = fitted_scaler(rows.x, rows.weight)
        standardised = scaler(rows.x).clamp(-MAX_DEVIATIONS, MAX_DEVIATIONS).float()
        cells = cells_of(standardised)
        fitted = yield from Descent(cells, targets, sources, folds, head, generator).run()
        if isinstance(head, ExpertsHead):
            self.optimism = min(GATE_OPTIMISM * head.crowding, MAX_OPTIMISM)
            linear = fit_ridge(cells, targets, folds, head, generator) if head.crowding > CROWDED else None
            if linear is not None and linear.loss < fitted.loss + self.optimism:
                fitted, self.optimism = linear, 0.0
        head.state = fitted.state
        importance = _importance(fitted, cells[folds.first(IMPORTANCE_ROWS).index.flatten()], sources, head)
        known = standardised.nan_to_num(0.0)
        fixed = fitted.ramps._asdict() | {
            "loc": scaler.loc,
            "scale": scaler.scale,
            "least": known.amin(0),
            "most": known.amax(0),
            "complete": 1 - cells[:, len(sources) :].amax(0),
            "importance": importance,
            "sensitivity": (importance / sources.bincount())[sources],
            "head": fitted.state,
        }
        self.fixed.replace({name: v.to(rows.x) if v.is_floating_point() else v for name, v in fixed.items()})
        self.weights.replace({name: value.to(rows.x) for name, value in fitted.networks._asdict().items()})
        return fitted

    def standardised(self, x: Tensor) -> Tensor:
        return ((x - self.fixed["loc"]) / self.fixed["scale"]).clamp(-MAX_DEVIATIONS, MAX_DEVIATIONS)

    def forward(self, x: Tensor) -> Tensor:
        """The networks' outputs (M, P, n) at x (n, d), or at each network's own rows (M, n, d)."""
        ramps = Ramps._make(map(self.fixed.__getitem__, Ramps._fields))
        networks = Networks._make(map(self.weights.__getitem__, Networks._fields))
        cells = cells_of(self.standardised(x.flatten(0, -2)))
        if x.ndim == 3:
            return networks(_by_network(ramps(cells))).outputs
        found = [networks(ramps(chunk)).outputs for chunk in row_chunks(cells, CHUNK_ROWS)]
        return found[0] if len(found) == 1 else torch.cat(found, 2)

    def novelty(self, x: Tensor) -> Tensor:
        """The variance (n,) that is owed to inputs beyond the training range, or missing where none was in training.

        The networks know nothing of either, and would be as sure as ever.
        """
        values, fixed = self.standardised(x), self.fixed
        known = values.nan_to_num(0.0)
        beyond = (known - known.clamp(fixed["least"], fixed["most"])).square()
        return (beyond + values.isnan() * fixed["complete"]) @ fixed["sensitivity"]


def _by_network(features: Tensor) -> Tensor:
    """(F, M n) as (M, F, n)."""
    return features.unflatten(1, (FOLDS, -1)).transpose(0, 1)


def _importance(fitted: Fitted, cells: Tensor, sources: Tensor, head: Head) -> Tensor:
    """For each source, half the mean squared change of the predictions at held-back `cells` when it is shuffled."""
    networks, features = fitted.networks, _by_network(fitted.ramps(cells))
    owner = sources.repeat(2)[fitted.ramps.column]
    sums, shuffled = networks.first @ features, features.roll(1, 2) - features
    before = head.summary(networks.after_first(sums).outputs)
    importance = cells.new_zeros(int(sources.max()) + 1)
    for source in owner.unique().tolist():
        own = (owner == source).nonzero()[:, 0]
        after = head.summary(networks.after_first(sums.baddbmm(networks.first[..., own], shuffled[:, own])).outputs)
        importance[source] = (after - before).square().mean()
    return importance
