"""Inverse-gamma variational factors for variances."""

import torch
from torch import Tensor, nn

from mvdp_torch.posteriors.base import positive_step


def gamma_kl(shape: Tensor, rate: Tensor, prior_shape: Tensor, prior_rate: Tensor) -> Tensor:
    """KL between two gamma distributions, or equally between two inverse-gamma ones."""
    return (
        (shape - prior_shape) * shape.digamma()
        - shape.lgamma()
        + prior_shape.lgamma()
        + prior_shape * (rate / prior_rate).log()
        + shape * (prior_rate - rate) / rate
    )


class InverseGamma(nn.Module):
    """q = IG(shape, rate) for `size` independent variables with one prior."""

    prior: Tensor

    def __init__(self, size: int, shape: float, rate: float) -> None:
        super().__init__()
        self.register_buffer("prior", torch.tensor([shape, rate], dtype=torch.float64))
        self.raw = nn.Parameter(self.prior.log().repeat(size, 1))

    @property
    def value(self) -> Tensor:
        """Shapes and rates, (size, 2)."""
        return self.raw.exp()

    def mean_inverse(self) -> Tensor:
        return (self.raw[:, 0] - self.raw[:, 1]).exp()

    def mean_log(self) -> Tensor:
        return self.raw[:, 1] - self.raw[:, 0].exp().digamma()

    def kl(self) -> Tensor:
        shape, rate = self.value.unbind(-1)
        return gamma_kl(shape, rate, self.prior[0], self.prior[1]).sum()

    @torch.no_grad()
    def assign(self, value: Tensor) -> None:
        self.raw.copy_(value.log())

    @torch.no_grad()
    def update(self, count: Tensor | float, squares: Tensor, step_size: float | None = None) -> None:
        """For `count` zero-mean normal values of each variance, whose expected `squares` (size,) are summed."""
        target = self.prior + torch.stack([torch.zeros_like(squares) + count, squares], -1) / 2
        self.assign(positive_step(self.value, target, step_size))
