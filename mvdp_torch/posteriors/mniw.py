"""The matrix-normal inverse-Wishart family, as plain values.

v ~ N(Bᵀu, Σ) with B | Σ ~ MN(M, K⁻¹, Σ) and Σ ~ IW(P, ν); u has i entries and v has o. The natural parameters are ν
and the Gram matrix [[K, KM], [MᵀK, P + MᵀKM]], to which a row adds 1 and [u, v][u, v]ᵀ.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.linalg import diagonal, invert_tril, log_det, wishart_digamma, wishart_lgamma


class MNIW(NamedTuple):
    """A batch of distributions, held as the Cholesky factor [[chol K, 0], [Mᵀ chol K, chol P]] of the Gram matrix."""

    gram_tril: Tensor  # (..., i + o, i + o)
    df: Tensor  # (...)
    inputs: int

    @classmethod
    def of(cls, loc: Tensor, precision_tril: Tensor, scale_tril: Tensor, df: Tensor) -> MNIW:
        """From M (..., i, o), chol K (..., i, i), chol P (..., o, o) and ν (...)."""
        top = torch.cat([precision_tril, torch.zeros_like(loc)], -1)
        bottom = torch.cat([loc.mT @ precision_tril, scale_tril], -1)
        return cls(torch.cat([top, bottom], -2), df, loc.shape[-2])

    @property
    def outputs(self) -> int:
        return self.gram_tril.shape[-1] - self.inputs

    @property
    def precision_tril(self) -> Tensor:
        return self.gram_tril[..., : self.inputs, : self.inputs]

    @property
    def scale_tril(self) -> Tensor:
        return self.gram_tril[..., self.inputs :, self.inputs :]

    @property
    def loc(self) -> Tensor:
        cross = self.gram_tril[..., self.inputs :, : self.inputs].mT
        if self.inputs == 1:
            return cross / self.precision_tril
        return torch.linalg.solve_triangular(self.precision_tril.mT, cross, upper=True)

    @property
    def gram(self) -> Tensor:
        return self.gram_tril @ self.gram_tril.mT

    @property
    def predictive_df(self) -> Tensor:
        return self.df - self.outputs + 1

    def whitening(self) -> Tensor:
        """(..., i + o, i + o): maps [u, v] to vectors whose squares are uᵀK⁻¹u and eᵀP⁻¹e, with e = v - Mᵀu."""
        return invert_tril(self.gram_tril)

    def _weighted_whitening(self) -> Tensor:
        weight = torch.full_like(diagonal(self.gram_tril), self.outputs)
        weight[..., self.inputs :] = self.df[..., None]
        return self.whitening() * weight.sqrt()[..., None]

    def expected_log_density_root(self) -> tuple[Tensor, Tensor]:
        """R (..., i + o, i + o) and c (...) such that E log N(v | Bᵀu, Σ) = c - |Rz|² / 2, with z = [u, v]."""
        constant = wishart_digamma(self.df, self.outputs) - self.outputs * math.log(math.pi) - log_det(self.scale_tril)
        return self._weighted_whitening(), constant / 2

    def expected_log_density(self) -> tuple[Tensor, Tensor]:
        """A (..., i + o, i + o) and c (...) such that E log N(v | Bᵀu, Σ) = c + zᵀAz, with z = [u, v]."""
        root, constant = self.expected_log_density_root()
        return (root.mT @ root) * -0.5, constant

    def log_normalizer(self) -> Tensor:
        """(...), scaled so that the posterior's less the prior's is the log evidence."""
        size = self.outputs
        volume = size * log_det(self.precision_tril) + self.df * (log_det(self.scale_tril) + size * math.log(math.pi))
        return wishart_lgamma(self.df, size) - volume / 2

    def kl(self, prior: MNIW) -> Tensor:
        """KL(self || prior), (...)."""
        size = self.outputs
        trace = (self._weighted_whitening() @ prior.gram_tril).square().sum((-2, -1))
        return (
            (trace - size * (self.inputs + self.df)) / 2
            + size / 2 * (log_det(self.precision_tril) - log_det(prior.precision_tril))
            + prior.df / 2 * (log_det(self.scale_tril) - log_det(prior.scale_tril))
            + (self.df - prior.df) / 2 * wishart_digamma(self.df, size)
            + wishart_lgamma(prior.df, size)
            - wishart_lgamma(self.df, size)
        )
