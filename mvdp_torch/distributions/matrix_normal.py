"""The matrix normal distribution."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from mvdp_torch.core.linalg import LOG_2PI, log_det
from mvdp_torch.distributions.base import CheckedDistribution, broadcast_shape, check_square
from mvdp_torch.errors import InputError


class MatrixNormal(CheckedDistribution):
    """A Gaussian matrix X with Cov(X[i, j], X[k, l]) = U[i, k] V[j, l].

    Args:
        loc: the mean, (..., rows, columns).
        row_scale_tril: the Cholesky factor of U, (..., rows, rows).
        column_scale_tril: the Cholesky factor of V, (..., columns, columns).

    Example:
        >>> import torch
        >>> from mvdp_torch.distributions import MatrixNormal
        >>> MatrixNormal(torch.zeros(3, 2), torch.eye(3), torch.eye(2)).sample((5,)).shape
        torch.Size([5, 3, 2])
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.independent(constraints.real, 2),
        "row_scale_tril": constraints.lower_cholesky,
        "column_scale_tril": constraints.lower_cholesky,
    }
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(
        self, loc: Tensor, row_scale_tril: Tensor, column_scale_tril: Tensor, validate_args: bool | None = None
    ) -> None:
        if loc.ndim < 2:
            raise InputError(f"loc has shape {tuple(loc.shape)}; pass one of shape (..., rows, columns).")
        check_square("row_scale_tril", row_scale_tril, loc.shape[-2])
        check_square("column_scale_tril", column_scale_tril, loc.shape[-1])
        batch_shape = broadcast_shape(
            "The parameters' batches", loc.shape[:-2], row_scale_tril.shape[:-2], column_scale_tril.shape[:-2]
        )
        self.loc = loc.expand(batch_shape + loc.shape[-2:])
        self.row_scale_tril = row_scale_tril
        self.column_scale_tril = column_scale_tril
        super().__init__(batch_shape, loc.shape[-2:], validate_args)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def mode(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        rows, columns = self.row_scale_tril.square().sum(-1), self.column_scale_tril.square().sum(-1)
        return (rows.unsqueeze(-1) * columns.unsqueeze(-2)).expand_as(self.loc)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        noise = self.loc.new_empty((*sample_shape, *self.loc.shape)).normal_()
        return self.loc + self.row_scale_tril @ noise @ self.column_scale_tril.mT

    def log_prob(self, value: Any) -> Tensor:
        residual = self._checked_value(value, self.loc) - self.loc
        rows, columns = self.event_shape
        whitened = torch.linalg.solve_triangular(self.row_scale_tril, residual, upper=False)
        whitened = torch.linalg.solve_triangular(self.column_scale_tril, whitened.mT, upper=False)
        log_volume = columns * log_det(self.row_scale_tril) + rows * log_det(self.column_scale_tril)
        log_prob = -0.5 * (whitened.square().sum((-2, -1)) + rows * columns * LOG_2PI + log_volume)
        return log_prob.masked_fill(residual.isinf().flatten(-2).any(-1), -math.inf)
