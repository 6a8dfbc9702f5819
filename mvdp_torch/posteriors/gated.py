"""What the posteriors of gated mixtures share: the gates, and the number of experts in use."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from mvdp_torch.core.inputs import Rows
from mvdp_torch.posteriors.base import Posterior, Statistics
from mvdp_torch.posteriors.gates import Gates


class GatedPosterior(Posterior):
    """q of the first `size` of `capacity` experts, and of their gates. The experts' parameters have a row for each."""

    experts: nn.Module
    used: Tensor

    def __init__(self, capacity: int, inputs: int, concentration: float) -> None:
        super().__init__()
        self.capacity, self.size = capacity, 1
        self.gates = Gates(capacity, inputs, concentration)
        self.register_buffer("used", torch.tensor(1))

    def resize(self, size: int) -> None:
        """Use `size` experts. The attribute repeats the buffer, since an exported program cannot slice by a tensor."""
        self.size = size
        self.used.fill_(size)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *arguments)
        self.size = int(self.used)

    @property
    @abstractmethod
    def counts(self) -> Tensor:
        """How many training rows (K,) each expert explains."""

    @abstractmethod
    def bound(self, rows: Rows) -> Tensor:
        """The rows' share of the ELBO, which is differentiable."""

    @abstractmethod
    def statistics(self, rows: Rows) -> Statistics:
        """The E-step. Only its "log_likelihood", which is the `bound`, is differentiable."""

    @abstractmethod
    def learn_prior(self) -> None:
        """Raise the ELBO over the prior's precisions."""

    def use_all(self, precision: float) -> None:
        """Use every expert, under gates that weigh them equally and have this `precision`."""
        self.resize(self.capacity)
        self.gates.start(-torch.arange(self.capacity - 1, 0, -1).log(), precision)

    @torch.no_grad()
    def keep(self, experts: Tensor) -> None:
        """Use only these `experts` (K,), in rising order. The others' sticks took next to nothing, and go with them."""
        for module, index in (self.experts, experts), (self.gates, experts[:-1]):
            for parameter in module.parameters():
                parameter[: len(index)] = parameter[index]
        self.resize(len(experts))


def responsibilities(log_joint: Tensor) -> tuple[Tensor, Tensor]:
    """The softmax (n, K) of `log_joint` (n, K), without gradients, and its log normaliser (n,), with them."""
    total = log_joint.logsumexp(1)
    # Floored, since subnormal numbers would slow the products.
    return (log_joint.detach() - total.detach()[:, None]).clamp_min(-100).exp(), total
