"""An encoder of linear terms and Matérn kernels."""

from typing import Any

import torch
from torch import Tensor

from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.inputs import check_counts
from mvdp_torch.nn.inputs import check_width

JITTER = 1e-6


def matern(first: Tensor, second: Tensor) -> Tensor:
    """The Matérn 3/2 kernel (n, m) between scaled rows (n, T) and (m, T)."""
    squares = torch.addmm(first.square().sum(1, keepdim=True) + second.square().sum(1), first, second.T, alpha=-2)
    if not torch.is_grad_enabled():
        # In place, since allocating matrices of this size costs more than the arithmetic.
        distance = squares.clamp_min_(1e-12).sqrt_()
        return distance.neg().exp_().mul_(distance.add_(1))
    distance = squares.clamp_min(1e-12).sqrt()
    return (1 + distance) * (-distance).exp()


class KernelBasis(Sized):
    """An encoder of standardised inputs: each column, and `num_basis` Matérn 3/2 kernels.

    The kernels are whitened, so under a `BayesianLinear` they make a sparse Gaussian process (Quiñonero-Candela and
    Rasmussen, 2005). Their centres, and a scale for each column, are parameters. It maps (..., in_features) to
    (..., out_features).

    Args:
        in_features: The number of columns.
        num_basis: The number of kernels.

    Attributes:
        out_features: `in_features` + `num_basis`.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> basis = mv.nn.KernelBasis(3, num_basis=32)
        >>> mv.nn.BayesianLinear(basis.out_features, 1)(basis(torch.randn(5, 3))).mean.shape
        torch.Size([5, 1])
    """

    linear_scale: Tensor  # (T,)
    kernel_scale: Tensor  # (T,)
    centres: Tensor  # (C, T), among the scaled rows

    def __init__(self, in_features: int, num_basis: int = 64) -> None:
        super().__init__("linear_scale kernel_scale centres")
        check_counts(least=0, in_features=in_features)
        check_counts(num_basis=num_basis)
        self.num_basis = int(num_basis)
        # With no columns the tensors stay empty, for an owner that sizes them from its data.
        if in_features:
            scale = torch.full((in_features,), in_features**-0.5)
            self.to(scale.dtype)
            self.assign(linear_scale=scale, kernel_scale=scale, centres=scale * torch.randn(num_basis, in_features))

    @property
    def in_features(self) -> int:
        return len(self.linear_scale)

    @property
    def out_features(self) -> int:
        return self.in_features + len(self.centres)

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build this layer."""
        return {"in_features": self.in_features, "num_basis": self.num_basis}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.config.items())

    def points(self, terms: Tensor) -> Tensor:
        """The `terms` (n, T) in the space where the kernels measure distances."""
        return terms * self.kernel_scale

    def kernel_precision(self) -> Tensor:
        """The centres' kernel matrix (C, C) in float64, which is the prior precision of the kernels' weights."""
        centres = self.centres.double()
        return matern(centres, centres) + JITTER * torch.eye(len(centres)).to(centres)

    def forward(self, x: Tensor) -> Tensor:
        """The features (..., out_features) of x (..., in_features)."""
        rows = check_width(self, x).reshape(-1, self.in_features)
        # The kernel matrix is ill-conditioned.
        with torch.autocast(x.device.type, enabled=False):
            kernels = matern(self.points(rows.double()), self.centres.double())
            tril = torch.linalg.cholesky_ex(self.kernel_precision()).L
            whitened = torch.linalg.solve_triangular(tril.T, kernels, upper=True, left=False)
        features = torch.cat([rows * self.linear_scale, whitened.to(self.centres.dtype)], 1)
        return features.reshape(*x.shape[:-1], self.out_features)
