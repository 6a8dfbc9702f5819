"""The inverse Wishart distribution."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Chi2, constraints

from mvdp_torch.core.linalg import log_det
from mvdp_torch.distributions.base import CheckedDistribution, as_tensor_like, broadcast_shape, check_square
from mvdp_torch.errors import InputError


class InverseWishart(CheckedDistribution):
    """A covariance matrix whose inverse is Wishart(df, P⁻¹). Moments that diverge are infinite.

    Args:
        df: degrees of freedom, above o - 1; a number or (...).
        scale_tril: the Cholesky factor of the scale matrix P, (..., o, o).

    Example:
        >>> import torch
        >>> from mvdp_torch.distributions import InverseWishart
        >>> InverseWishart(5.0, torch.eye(2)).mean.diagonal()
        tensor([0.5000, 0.5000])
    """

    support = constraints.positive_definite
    has_rsample = True

    def __init__(self, df: Tensor | float, scale_tril: Tensor, validate_args: bool | None = None) -> None:
        check_square("scale_tril", scale_tril, scale_tril.shape[-1] if scale_tril.ndim else 1)
        df = as_tensor_like(df, scale_tril)
        batch_shape = broadcast_shape("The parameters' batches", df.shape, scale_tril.shape[:-2])
        self.df = df.expand(batch_shape)
        self.scale_tril = scale_tril
        super().__init__(batch_shape, scale_tril.shape[-2:], validate_args)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {"df": constraints.greater_than(self.event_shape[0] - 1), "scale_tril": constraints.lower_cholesky}

    def _expand_parameters(self) -> None:
        self.df = self.df.expand(self.batch_shape)

    @property
    def _scale(self) -> Tensor:
        return self.scale_tril @ self.scale_tril.mT

    @property
    def mean(self) -> Tensor:
        excess = self.df[..., None, None] - self.event_shape[0] - 1
        return torch.where(excess > 0, self._scale / excess.where(excess > 0, 1.0), math.inf)

    @property
    def mode(self) -> Tensor:
        return self._scale / (self.df[..., None, None] + self.event_shape[0] + 1)

    @property
    def variance(self) -> Tensor:
        excess = self.df[..., None, None] - self.event_shape[0]
        finite = excess > 3
        excess = excess.where(finite, 4.0)
        scale = self._scale
        diagonal = scale.diagonal(dim1=-2, dim2=-1)
        spread = (excess + 1) * scale.square() + (excess - 1) * diagonal.unsqueeze(-1) * diagonal.unsqueeze(-2)
        return torch.where(finite, spread / (excess * (excess - 1).square() * (excess - 3)), math.inf)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        # Bartlett's A has AAᵀ ~ Wishart(df, I), so L A⁻ᵀA⁻¹ Lᵀ is the draw.
        size = self.event_shape[0]
        dfs = self.df.unsqueeze(-1) - torch.arange(size, device=self.df.device)
        diagonal = Chi2(dfs, validate_args=False).rsample(torch.Size(sample_shape)).sqrt()
        bartlett = diagonal.new_empty((*diagonal.shape, size)).normal_().tril(-1) + diagonal.diag_embed()
        root = torch.linalg.solve_triangular(bartlett, self.scale_tril.mT, upper=False)
        return root.mT @ root

    def log_prob(self, value: Any) -> Tensor:
        value = self._checked_value(value, self.scale_tril)
        value_tril, failed = torch.linalg.cholesky_ex(value)
        if failed.any() or value.isinf().any() or (self._validate_args and not _is_symmetric(value)):
            raise InputError("The value is not symmetric positive definite; pass a covariance matrix.")
        size = self.event_shape[0]
        trace = torch.linalg.solve_triangular(value_tril, self.scale_tril, upper=False).square().sum((-2, -1))
        return (
            self.df * (log_det(self.scale_tril) - size * math.log(2)) / 2
            - torch.special.multigammaln(self.df / 2, size)
            - (self.df + size + 1) * log_det(value_tril) / 2
            - trace / 2
        )


def _is_symmetric(matrix: Tensor) -> bool:
    """Judged on the correlations, so that units do not matter."""
    scale = matrix.diagonal(dim1=-2, dim2=-1).sqrt()
    return bool(((matrix - matrix.mT).abs() <= 1e-5 * scale.unsqueeze(-1) * scale.unsqueeze(-2)).all())
