"""The posterior of a mixture whose components are products of conjugate blocks."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from mvdp_torch.models.gaussian.products import Layout
from mvdp_torch.posteriors.base import Posterior, Statistics
from mvdp_torch.posteriors.levels import LevelsFactor
from mvdp_torch.posteriors.mniw import MNIW
from mvdp_torch.posteriors.mniw_factor import MNIWFactor
from mvdp_torch.posteriors.weights import Weights

MERGE_ELEMENTS = 2**22
# With fewer rows for each column of z, empirical Bayes overfits.
ROWS_PER_COLUMN = 8


class MixturePosterior(Posterior):
    """Weights and blocks for the `size` components in use. The rest, up to the capacity, cost nothing.

    Its one statistic, "moments" (K, F), is each component's sum of the products in `layout`. `blocks` gives each block
    with the columns of z (G, i + o) that it models; for a `LevelsFactor`, (L,).
    """

    def __init__(self, layout: Layout, weights: Weights, blocks: Mapping[str, tuple[Any, Tensor]]) -> None:
        super().__init__()
        self.layout, self.weights = layout, weights
        self.blocks = nn.ModuleDict({name: block for name, (block, _) in blocks.items()})
        for name, (_, columns) in blocks.items():
            positions = layout.position[(0, columns) if columns.ndim == 1 else (columns[..., None], columns[:, None])]
            self.register_buffer(f"{name}_positions", positions, persistent=False)
        self.size = 1

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.size)

    def set_extra_state(self, state: Tensor) -> None:
        self.size = int(state)

    @property
    def capacity(self) -> int:
        return self.weights.capacity

    def block(self, name: str) -> MNIWFactor:
        block = self.blocks[name]
        assert isinstance(block, MNIWFactor)
        return block

    def parts(self) -> list[tuple[Any, Tensor]]:
        return [(block, getattr(self, f"{name}_positions")) for name, block in self.blocks.items()]

    def gaussians(self) -> list[MNIWFactor]:
        return [block for block in self.blocks.values() if isinstance(block, MNIWFactor)]

    @staticmethod
    def _gather(moments: Tensor, positions: Tensor) -> Tensor:
        return moments.index_select(1, positions.flatten()).view(-1, *positions.shape)

    def checksum(self) -> float:
        """Changes whenever the parameters do, which shows that something else has trained them."""
        return sum(float(parameter.detach().abs().sum()) for parameter in self.parameters())

    def kl(self) -> Tensor:
        return sum((block.kl(self.size) for block, _ in self.parts()), self.weights.kl(self.size))

    @torch.no_grad()
    def update(self, statistics: Statistics, step_size: float | None = None) -> None:
        """Without a `step_size` the statistics may be those of another number of components."""
        moments = statistics["moments"]
        self.size = len(moments)
        self.weights.update(moments[:, 0], step_size)
        for block, positions in self.parts():
            block.update(self._gather(moments, positions), step_size)

    def coefficients(self) -> Tensor:
        """(K, F): the expected log joint of each component, as coefficients of the products."""
        values = [block.distribution(self.size) for block, _ in self.parts()]
        return self.coefficients_of(values, self.weights.expected_log(self.weights.value(self.size)))

    def coefficients_of(self, values: list[MNIW], log_weights: Tensor) -> Tensor:
        coefficients = log_weights.new_zeros(len(log_weights), self.layout.size)
        coefficients[:, 0] = log_weights
        for (block, positions), value in zip(self.parts(), values, strict=True):
            coefficients.index_add_(1, positions.flatten(), block.quadratic_form(value).flatten(1))
        return coefficients

    def optima(self, moments: Tensor) -> list[MNIW]:
        """What `update` would make of each block, leaving the parameters alone."""
        return [block.optimum(self._gather(moments, positions)) for block, positions in self.parts()]

    def moments(self) -> Tensor:
        """The summed products (K, F) that the parameters stand for."""
        moments = pad(self.weights.counts(self.size)[:, None].detach(), (0, self.layout.size - 1))
        for block, positions in self.parts():
            sums = block.moments(self.size).flatten(1)
            moments.scatter_reduce_(1, positions.flatten().expand_as(sums), sums, "mean", include_self=False)
            if isinstance(block, LevelsFactor):
                # Nothing reads a level's products with other columns, so it is taken as constant within a component.
                left, right = self.layout.left, self.layout.right
                products = moments[:, left] * moments[:, right] / moments[:, :1].clamp_min(1e-100)
                moments = products.where(torch.isin(left, positions) | torch.isin(right, positions), moments)
        return moments

    def merged_evidence(self, moments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Every pair of components, as two indices, with the `log_evidence` of the two merged."""
        first, second = torch.triu_indices(len(moments), len(moments), 1, device=moments.device)
        at_once = max(1, MERGE_ELEMENTS // self.layout.size)
        pairs = zip(first.split(at_once), second.split(at_once), strict=True)
        return first, second, torch.cat([self.log_evidence(self.optima(moments[a] + moments[b])) for a, b in pairs])

    def log_evidence(self, optima: list[MNIW]) -> Tensor:
        """Each component's share (K,) of the ELBO, without the weights and the assignments' entropy."""
        pairs = zip(self.parts(), optima, strict=True)
        return torch.stack([block.log_evidence(value) for (block, _), value in pairs]).sum(0)

    @torch.no_grad()
    def learn_prior(self, num_rows: float) -> None:
        for block in self.gaussians():
            block.prior.learn(
                block.distribution(self.size), num_rows, scarce=num_rows < ROWS_PER_COLUMN * self.layout.width
            )
