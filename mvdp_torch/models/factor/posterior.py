"""The posterior of a mixture of factor analysers over x and y."""

import torch
from torch import Tensor

from mvdp_torch.core.linalg import cholesky, diagonal
from mvdp_torch.models.factor.loadings import FactorBlock
from mvdp_torch.posteriors.base import Posterior, Statistics
from mvdp_torch.posteriors.weights import Weights


class LatentFactorPosterior(Posterior):
    """Weights, and a block each for x and y, for the `size` components in use.

    Its statistics are the sums "gram" (K, t, t), "cross" (K, t, d + o) and "squares" (K, d + o) of `FactorBlock`.
    """

    def __init__(self, weights: Weights, inputs: FactorBlock, outputs: FactorBlock) -> None:
        super().__init__()
        self.weights, self.inputs, self.outputs, self.size = weights, inputs, outputs, 1

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.size)

    def set_extra_state(self, state: Tensor) -> None:
        self.size = int(state)

    def kl(self) -> Tensor:
        return self.weights.kl(self.size) + self.inputs.kl(self.size) + self.outputs.kl(self.size)

    @torch.no_grad()
    def update(self, statistics: Statistics, step_size: float | None = None) -> None:
        gram, split = statistics["gram"], self.inputs.loc.shape[-1]
        self.size = len(gram)
        self.weights.update(gram[:, 0, 0], step_size)
        for block, columns in ((self.inputs, slice(split)), (self.outputs, slice(split, None))):
            block.update(gram, statistics["cross"][..., columns], statistics["squares"][:, columns], step_size)
        if step_size is None:
            self._realign(gram)

    def _realign(self, gram: Tensor) -> None:
        """Make the factors standard and their loadings orthogonal (Luttinen and Ilin, 2010).

        The fit stays the same and the bound rises. Plain iterations would take thousands of steps to do this.
        """
        identity, counts = torch.eye(gram.shape[1]).to(gram), gram[:, :1, :1]
        basis = cholesky(torch.where(counts > 1, gram / counts, identity))
        value = self.inputs.loadings(self.size)
        squares = (value.loc * value.precision[:, None]) @ value.loc.mT + value.loc.shape[-1] * value.covariance
        axes = torch.linalg.eigh((basis.mT @ squares @ basis)[:, 1:, 1:]).eigenvectors.flip(-1)
        # Each axis keeps its sign, so that statistics from before and after stay alike.
        basis[:, 1:, 1:] = basis[:, 1:, 1:] @ (axes * torch.where(diagonal(axes) < 0, -1, 1)[:, None])
        self.inputs.change_basis(basis)
        self.outputs.change_basis(basis)
        self.learn_relevance()

    def learn_relevance(self) -> None:
        self.inputs.learn_relevance(self.size)
        self.outputs.learn_relevance(self.size)

    @torch.no_grad()
    def keep(self, components: Tensor) -> None:
        """Use just these components, in this order."""
        counts, self.size = self.weights.counts(self.size)[components], len(components)
        self.weights.update(counts)
        for block in (self.inputs, self.outputs):
            for tensor in (*block.parameters(), block.relevance):
                tensor[: self.size] = tensor[components]
