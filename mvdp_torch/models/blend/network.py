"""M small networks as one batch, with their gradients written out: autograd's overhead would exceed the arithmetic."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import silu

HIDDEN = 64


class Activations(NamedTuple):
    """Each hidden layer before and after its SiLU, (M, H, n), and the networks' outputs (M, P, n)."""

    first_sums: Tensor
    first: Tensor
    second_sums: Tensor
    second: Tensor
    outputs: Tensor


class Networks(NamedTuple):
    """Two hidden layers, and a linear path from the features to the first o outputs."""

    first: Tensor  # (M, H + o, F); its last o rows are the linear path
    first_bias: Tensor  # (M, H, 1)
    second: Tensor  # (M, H, H)
    second_bias: Tensor  # (M, H, 1)
    last: Tensor  # (M, P, H)
    last_bias: Tensor  # (M, P, 1)

    @classmethod
    def random(cls, features: Tensor, last_bias: Tensor, linear: int, generator: torch.Generator) -> "Networks":
        """A start for `features` (F, n) whose outputs are nearly `last_bias`."""
        size, outputs, _ = last_bias.shape

        def normal(scale: float, *shape: int) -> Tensor:
            return scale * torch.randn(size, *shape, generator=generator, dtype=torch.float32).to(features)

        first = normal((float(features.square().mean(1).sum()) + 1e-6) ** -0.5, HIDDEN + linear, len(features))
        first[:, HIDDEN:] = 0
        second = normal(HIDDEN**-0.5, HIDDEN, HIDDEN)
        return cls(
            first, normal(0.3, HIDDEN, 1), second, normal(0, HIDDEN, 1), normal(0.01, outputs, HIDDEN), last_bias
        )

    def __call__(self, features: Tensor) -> Activations:
        """At `features` (F, n) that all networks share, or (M, F, n)."""
        if features.ndim == 3:
            return self.after_first(self.first @ features)
        return self.after_first((self.first.flatten(0, 1) @ features).unflatten(0, self.first.shape[:2]))

    def after_first(self, sums: Tensor) -> Activations:
        """From the product (M, H + o, n) of `first` and the features."""
        width, hidden = sums.shape[1], self.second.shape[1]
        first_sums = sums[:, :hidden] + self.first_bias
        first = silu(first_sums)
        second_sums = torch.baddbmm(self.second_bias, self.second, first)
        second = silu(second_sums)
        outputs = torch.baddbmm(self.last_bias, self.last, second)
        outputs[:, : width - hidden] += sums[:, hidden:]
        return Activations(first_sums, first, second_sums, second, outputs)

    def backward(self, features: Tensor, found: Activations, slopes: Tensor) -> tuple["Networks", Tensor]:
        """Back-propagate the loss's `slopes` (M, P, n), which are overwritten, for rows in M equal blocks.

        Network m holds block m back. Returns the weights' gradients from the other blocks, and the gradient (F, n) of
        each row's features in the network that holds it back.
        """
        size, width, _ = self.first.shape
        second = torch.ops.aten.silu_backward(self.last.mT @ slopes, found.second_sums)
        first = torch.ops.aten.silu_backward(self.second.mT @ second, found.first_sums)
        sums = torch.cat([first, slopes[:, : width - first.shape[1]]], 1)
        held = (self.first.mT @ own_blocks(sums)).transpose(0, 1).flatten(1)
        for part in (slopes, second, sums):
            own_blocks(part).zero_()
        gradients = Networks(
            (sums.flatten(0, 1) @ features.T).view(size, width, -1),
            sums[:, : first.shape[1]].sum(2, keepdim=True),
            second @ found.first.mT,
            second.sum(2, keepdim=True),
            slopes @ found.second.mT,
            slopes.sum(2, keepdim=True),
        )
        return gradients, held


def own_blocks(values: Tensor) -> Tensor:
    """A view (M, P, n / M) of block m of `values[m]`, for `values` (M, P, n)."""
    return values.unflatten(2, (len(values), -1)).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
