"""The components that a Gaussian mixture's predictive mixes, and what evaluating them at x needs."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from mvdp_torch.core.chunking import map_rows, squared_norms
from mvdp_torch.core.linalg import invert_tril, log_det


class Regressions(NamedTuple):
    """The experts' Student-t predictives, for t terms and o outputs."""

    coefficients: Tensor  # (t, K × o)
    whitening: Tensor  # (K, 1, t, t), which maps terms u to a vector whose square is uᵀK⁻¹u
    df: Tensor  # (K,)
    scale_tril: Tensor  # (K, o, o), chol(P / df)


@dataclass
class Components:
    """Log weights (K,), and each block's distribution, of batch shape (K, G). All is in standardised units."""

    log_weights: Tensor
    blocks: dict[str, Any]

    @lazy_property
    def regressions(self) -> Regressions:
        experts = self.blocks["experts"]
        df = experts.predictive_df[:, 0]
        return Regressions(
            experts.loc[:, 0].transpose(0, 1).flatten(1),
            invert_tril(experts.precision_tril).contiguous(),
            df,
            experts.scale_tril[:, 0] / df.sqrt()[:, None, None],
        )

    @lazy_property
    def _gates(self) -> tuple[Tensor, Tensor, Tensor]:
        """c (K,), p (K, G) and A (K, G, m, 1 + m) such that the log joint is c - Σ p log(1 + |A [1, x]|²)."""
        density = self.blocks["inputs"]
        power, inflation = (density.df + 1) / 2, 1 + density.precision_tril[..., 0, 0] ** -2
        constant = power.lgamma() - (density.predictive_df / 2).lgamma()
        constant = constant - (density.outputs * (math.pi * inflation).log() + log_det(density.scale_tril)) / 2
        whitening = density.whitening()[..., 1:, :] / inflation.sqrt()[..., None, None]
        return self.log_weights + constant.sum(-1), power, whitening.contiguous()

    def log_joint(self, x: Tensor) -> Tensor:
        """log E[π_k] plus the Student-t log density of x (n, d), as (n, K)."""
        peak, power, whitening = self._gates
        components, groups, size, _ = whitening.shape
        z = torch.nn.functional.pad(x.reshape(-1, groups, size), (1, 0), value=1.0)
        return peak - map_rows(
            lambda chunk: (squared_norms(chunk, whitening).log1p() * power).sum(-1), z, components * groups * size
        )
