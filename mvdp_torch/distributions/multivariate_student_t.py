"""The multivariate Student-t distribution."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Chi2, constraints

from mvdp_torch.core.linalg import log_det
from mvdp_torch.distributions.base import CheckedDistribution, as_tensor_like, broadcast_shape, check_square
from mvdp_torch.distributions.linalg import squared_mahalanobis
from mvdp_torch.distributions.student_t import log_density, variance_factor
from mvdp_torch.errors import InputError


class MultivariateStudentT(CheckedDistribution):
    """A Gaussian vector divided by the root of an independent χ²(df) / df.

    With df ≤ 2 the variance is infinite. With df ≤ 1 there is no mean, and `mean` is the centre of symmetry.

    Args:
        df: degrees of freedom; a number or (...).
        loc: the centre, (..., o).
        scale_tril: the Cholesky factor of the scale matrix, which is (df - 2) / df of the covariance; (..., o, o).

    Example:
        >>> import torch
        >>> from mvdp_torch.distributions import MultivariateStudentT
        >>> MultivariateStudentT(4.0, torch.zeros(2), torch.eye(2)).variance
        tensor([2., 2.])
    """

    arg_constraints = {  # noqa: RUF012
        "df": constraints.positive,
        "loc": constraints.real_vector,
        "scale_tril": constraints.lower_cholesky,
    }
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, df: Tensor | float, loc: Tensor, scale_tril: Tensor, validate_args: bool | None = None) -> None:
        if loc.ndim < 1:
            raise InputError("loc is a scalar; pass one of shape (..., o).")
        check_square("scale_tril", scale_tril, loc.shape[-1])
        self.df = as_tensor_like(df, loc)
        batch_shape = broadcast_shape("The parameters' batches", self.df.shape, loc.shape[:-1], scale_tril.shape[:-2])
        self.loc = loc.expand(batch_shape + loc.shape[-1:])
        self.scale_tril = scale_tril
        super().__init__(batch_shape, loc.shape[-1:], validate_args)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def mode(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        df = self.df.unsqueeze(-1)
        return torch.where(df > 2, variance_factor(df) * self.scale_tril.square().sum(-1), math.inf).expand_as(self.loc)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        noise = self.loc.new_empty((*sample_shape, *self.loc.shape)).normal_()
        chi_square = Chi2(self.df.expand(self.batch_shape), validate_args=False).rsample(torch.Size(sample_shape))
        correlated = torch.einsum("...ij,...j->...i", self.scale_tril, noise)
        return self.loc + correlated * (self.df / chi_square).sqrt().unsqueeze(-1)

    def log_prob(self, value: Any) -> Tensor:
        residual = self._checked_value(value, self.loc) - self.loc
        infinite = residual.isinf()
        distance = squared_mahalanobis(self.scale_tril, residual.masked_fill(infinite, 0.0))
        log_prob = log_density(distance, self.df, self.event_shape[0]) - log_det(self.scale_tril) / 2
        return log_prob.masked_fill(infinite.any(-1), -math.inf)
