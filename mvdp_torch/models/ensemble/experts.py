"""Gated experts as free tensors, which a refinement copies from the members' posteriors and then tunes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.linalg import invert_tril
from mvdp_torch.core.scaling import Standardizer
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.distributions.student_t import log_density
from mvdp_torch.models.gaussian.dpglm import DPGLM

# The log weight of the components that pad a member to the common size.
UNUSED = -1e9
# Smaller gates are lost in rounding, and as subnormals would slow the products.
MIN_LOG_GATE = -200.0


class Outputs(NamedTuple):
    """What M members of K experts make of n rows, in standardised units."""

    log_gates: Tensor  # (M, K, n), which sum to 1 in each member
    loc: Tensor  # (M, K, o, n)
    inflation: Tensor  # (M, K, n)


class Experts(NamedTuple):
    """All are unconstrained, and in standardised units. With u = [1, x] and v the experts' t terms,

    log gate = log_weight - exp(log_power) log(1 + |gate_map u|²), and inflation = 1 + |leverage_map v|².

    Neighbouring experts of a smooth function disagree far more than their blend errs. So each expert's centre is drawn
    towards its member's blend, and each blend towards the ensemble's, which leaves the mean as it is.
    """

    log_weight: Tensor  # (M, K)
    log_power: Tensor  # (M, K)
    gate_map: Tensor  # (M, K, d, 1 + d)
    coefficients: Tensor  # (M, K, o, t)
    leverage_map: Tensor  # (M, K, t, t)
    log_noise: Tensor  # (M, K, o)
    noise_shape: Tensor  # (M, K, o, o); its strictly lower part is that of a unit triangular factor
    log_excess_df: Tensor  # (M, K), of df - 2
    log_expert_spread: Tensor  # (M,), the share of an expert's distance from the blend that is kept
    log_member_spread: Tensor  # ()

    @classmethod
    @torch.no_grad()
    def of(cls, members: Sequence[DPGLM]) -> "Experts":
        """The average of the members' variational predictives; exact unless their covariances are diagonal."""
        parts = [member.gated_experts() for member in members]
        size = max(len(part[0]) for part in parts)
        indices = [torch.arange(size).clamp_max(len(part[0]) - 1) for part in parts]
        stacked = [
            torch.stack([value[index] for value, index in zip(values, indices, strict=True)])
            for values in zip(*parts, strict=True)
        ]
        for log_weight, part in zip(stacked[0], parts, strict=True):
            log_weight[len(part[0]) :] = UNUSED
        return cls._make([*stacked, stacked[0].new_zeros(len(parts)), stacked[0].new_zeros(())])

    @property
    def noise_tril(self) -> Tensor:
        return self.log_noise.exp()[..., None] * self.noise_shape.tril(-1) + torch.diag_embed(self.log_noise.exp())

    def evaluate(self, terms: Tensor) -> Outputs:
        """At the rows' `terms` (n, t), which begin with u, before the centres are drawn together."""
        distance = (self.gate_map @ terms[:, : self.gate_map.shape[-1]].T).square().sum(2)
        logits = self.log_weight[..., None] - self.log_power.exp()[..., None] * distance.log1p()
        inflation = 1 + (self.leverage_map @ terms.T).square().sum(2)
        return Outputs(logits.log_softmax(1), self.coefficients @ terms.T, inflation)

    def centres(self, outputs: Outputs) -> tuple[Tensor, Tensor]:
        """The experts' centres (M, K, o, n) once drawn together, and each member's own blend (M, o, n)."""
        blend = (outputs.log_gates.clamp_min(MIN_LOG_GATE).exp()[:, :, None] * outputs.loc).sum(1, keepdim=True)
        middle = torch.lerp(blend.mean(0), blend, self.log_member_spread.exp())
        return torch.addcmul(middle, outputs.loc - blend, self.log_expert_spread.exp().view(-1, 1, 1, 1)), blend[:, 0]

    def scores(self, outputs: Outputs, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each member's log density (M, n) of y (n, o), and its errors (M, o, n)."""
        (centres, blend), size = self.centres(outputs), y.shape[1]
        distance = (invert_tril(self.noise_tril) @ (y.T - centres)).square().sum(2) / outputs.inflation
        log_scale = self.log_noise.sum(-1, keepdim=True) + size / 2 * outputs.inflation.log()
        density = log_density(distance, 2 + self.log_excess_df.exp()[..., None], size) - log_scale
        return (outputs.log_gates.clamp_min(MIN_LOG_GATE) + density).logsumexp(1), blend - y.T

    def predictive(self, outputs: Outputs, batch: torch.Size, scaler: Standardizer) -> StudentTMixture:
        """In the user's units, with the rows reshaped to `batch`."""
        members, size, width = self.log_noise.shape
        loc = self.centres(outputs)[0].flatten(0, 1).permute(2, 0, 1)
        return StudentTMixture(
            outputs.log_gates.flatten(0, 1).T.reshape(*batch, members * size) - math.log(members),
            2 + self.log_excess_df.flatten().exp(),
            scaler.restore(loc).reshape(*batch, members * size, width),
            scaler.scale[:, None] * self.noise_tril.flatten(0, 1),
            outputs.inflation.flatten(0, 1).T.reshape(*batch, members * size),
            validate_args=False,
        )
