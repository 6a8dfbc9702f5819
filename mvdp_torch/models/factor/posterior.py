"""The posterior of a mixture of factor analysers over x and y."""

import torch
from torch import Tensor

from mvdp_torch.core.linalg import cholesky, diagonal
from mvdp_torch.models.factor.loadings import FactorBlock, Loadings
from mvdp_torch.posteriors.base import Posterior, Statistics
from mvdp_torch.posteriors.weights import Weights


def joined_components(log_weights: Tensor, *blocks: Loadings) -> tuple[Tensor, Tensor, Tensor]:
    """Normalised log weights (K,), and the `blocks`' loadings (K, D, t) and noise variances (K, D) side by side."""
    loadings = torch.cat([block.loc for block in blocks], -1).mT
    return log_weights.log_softmax(0), loadings, 1 / torch.cat([block.precision for block in blocks], -1)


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

    def predictive_parts(self) -> tuple[Tensor, Loadings, Loadings]:
        """log E π (K,), and the loadings of x and of y."""
        size = self.size
        return self.weights.log_mean(size)[:-1], self.inputs.loadings(size), self.outputs.loadings(size)

    def start(self, statistics: Statistics) -> None:
        """Forget the learned priors, and go to the optimum for `statistics`."""
        self.inputs.reset_prior()
        self.outputs.reset_prior()
        self.update(statistics)

    @torch.no_grad()
    def start_from_components(self, counts: Tensor, loadings: Tensor, noise_variances: Tensor) -> None:
        """Start from the largest of some components, in the shapes of `joined_components`."""
        kept = counts.argsort(descending=True)[: self.weights.capacity]
        counts, loc, noise = (part[kept].to(self.inputs.loc) for part in (counts, loadings.mT, noise_variances))
        identity, counts = torch.eye(loc.shape[1]).to(loc), counts[:, None, None]
        squares = counts[:, 0] * (loc.square().sum(1) + noise)
        self.start(Statistics(gram=counts * identity, cross=counts * loc, squares=squares))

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
