"""Each row's factors η given each component, with missing cells integrated out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.linalg import cholesky, log_det
from mvdp_torch.models.factor.loadings import Loadings


class Potential(NamedTuple):
    """constant + shiftᵀu - ½ uᵀ curvature u, in u = [1, η], for K components and n rows."""

    curvature: Tensor  # (K, 1, t, t), or (K, n, t, t) where cells are missing
    shift: Tensor  # (K, n, t)
    constant: Tensor  # (K, n)

    @classmethod
    def of(
        cls, block: Loadings, values: Tensor, missing: Tensor | None = None, variance_floor: Tensor | float = 0.0
    ) -> "Potential":
        """The expected log likelihood of `values` (n, D), which are 0 where `missing` (n, D) is 1."""
        scaled = block.loc * block.precision[:, None]
        curvature = (scaled @ block.loc.mT + values.shape[1] * block.covariance)[:, None]
        constant = (block.log_precision - math.log(2 * math.pi) - block.precision * variance_floor).sum(1, keepdim=True)
        constant = constant - block.precision @ values.square().T
        if missing is not None:
            used = missing.any(0)
            outer = (scaled[:, :, None, used] * block.loc[:, None, :, used]).flatten(1, 2)
            curvature = curvature - (missing[:, used] @ outer.mT).unflatten(-1, curvature.shape[-2:])
            constant = constant - (block.precision / (2 * math.pi)).log() @ missing.T
        return cls(curvature, values @ scaled.mT, constant / 2)

    def plus(self, other: "Potential") -> "Potential":
        return Potential(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def scores(self) -> "Scores":
        """The posterior of η under the prior N(0, I)."""
        inner = self.curvature[..., 1:, 1:]
        tril = cholesky(inner + torch.eye(inner.shape[-1], dtype=inner.dtype, device=inner.device))
        covariance, pull = torch.cholesky_inverse(tril), self.shift[..., 1:] - self.curvature[..., 1:, 0]
        mean = times(covariance, pull)
        rest = (mean * pull).sum(-1) - self.curvature[..., 0, 0] - log_det(tril)
        return Scores(mean, covariance, self.constant + self.shift[..., 0] + rest / 2)


class Scores(NamedTuple):
    mean: Tensor  # (K, n, r)
    covariance: Tensor  # (K, 1, r, r) or (K, n, r, r)
    log_evidence: Tensor  # (K, n)

    @property
    def terms(self) -> Tensor:
        """E[u], (K, n, t)."""
        return torch.nn.functional.pad(self.mean, (1, 0), value=1.0)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Symmetric `matrices` (K, 1 or n, r, r) times `vectors` (K, n, r), without copying a shared one."""
    return vectors @ matrices[:, 0] if matrices.shape[1] == 1 else (matrices @ vectors[..., None])[..., 0]
