"""The posterior of a mixture of gated linear experts, with its E-step and its M-step.

Its rows have x (n, J, 1 + U), each of J modes' log weight and inputs, and y (n, J, o), each mode's residual. If any
target may be censored, y has o more columns with their sides, as in `Observed`.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import log_ndtr

from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.linalg import diagonal, invert_tril
from mvdp_torch.models.blend.effects.likelihood import hazard
from mvdp_torch.models.blend.head.gates import Gates
from mvdp_torch.posteriors import Posterior, Statistics
from mvdp_torch.posteriors.mniw_factor import MNIWFactor

# The experts' prior. A precision of NO_SLOPE pins a slope at 0.
PRIOR_VARIANCE, INTERCEPT_PRECISION, SLOPE_PRECISION, NO_SLOPE = 0.3, 0.1, 1.0, 1e6


class Imputed(NamedTuple):
    """Each expert's normal posterior over the missing and the censored targets of g rows."""

    rows: Tensor  # (g,)
    values: Tensor  # (g, K, U + o), completed
    covariance: Tensor  # (g, K, o, o), 0 where a target is known


class LogJoints(NamedTuple):
    """The log joints (n, J, K) of n rows, J modes and K experts, with the by-products that the statistics need."""

    log_joint: Tensor
    curvature: Tensor  # (n J, K - 1), of the gates' bound
    values: Tensor  # (n J, U + o), with 0 for a missing target and the bound for a censored one
    form: Tensor  # (K, U + o, U + o), of the experts' expected log density
    gaps: Imputed | None


def _fill_gaps(values: Tensor, missing: Tensor, sides: Tensor, form: Tensor) -> tuple[Imputed, Tensor]:
    """Impute the targets (n, o) in `values` that are `missing` or censored; also return the log joints' gain (g, K).

    A censored target is first taken as missing, and its normal is then cut at the bound. With several in a row, that is
    the approximation of Mendell and Elston (1974).
    """
    missing = missing | (sides != 0)
    index, size = missing.any(1).nonzero()[:, 0], missing.shape[1]
    mask = missing[index, None].to(values)
    pairs = mask[..., None] * mask[..., None, :]
    tril = torch.linalg.cholesky(-2 * form[:, -size:, -size:] * pairs + torch.diag_embed(1 - mask))
    pull = 2 * (form[:, -size:] @ values[index].T).permute(2, 0, 1) * mask
    covariance = torch.cholesky_inverse(tril) * pairs
    mean = (covariance @ pull[..., None])[..., 0]
    gain = ((mean * pull).sum(2) + mask.sum(2) * math.log(2 * math.pi)) / 2 - diagonal(tril).log().sum(2)
    for target in sides.any(0).nonzero()[:, 0]:
        side, scale = sides[index, target, None], covariance[..., target, target].clamp_min(1e-30).sqrt()
        bound = (-side * mean[..., target] / scale).clamp(-1e3, 1e3)
        column, shift = covariance[..., target] * (side / scale)[..., None], hazard(bound)
        mean, gain = mean + column * shift[..., None], gain + log_ndtr(-bound) * side.abs()
        lost = (shift * (shift - bound)).clamp(0, 1)[..., None, None]
        covariance = covariance - lost * column[..., None] * column[..., None, :]
    return Imputed(index, values[index, None] + pad(mean, (values.shape[1] - size, 0)), covariance), gain


class ExpertsPosterior(Posterior):
    """q of the first `size` experts and their gates."""

    used: Tensor

    def __init__(self, capacity: int, inputs: int, outputs: int, concentration: float, gate_only: int) -> None:
        super().__init__()
        # The last `gate_only` inputs get no slopes. `free` selects those that may have one.
        self.capacity, self.free = capacity, slice(1, inputs - gate_only)
        self.gates = Gates(capacity, inputs, concentration)
        self.experts = MNIWFactor(capacity, 1, inputs, outputs, {"variance": PRIOR_VARIANCE})
        self.register_buffer("used", torch.tensor(1))
        self.size = 1

    def resize(self, size: int) -> None:
        """Use `size` experts. The attribute repeats the buffer, since an exported program cannot slice by a tensor."""
        self.size = size
        self.used.fill_(size)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *arguments)
        self.size = int(self.used)

    @property
    def has_slopes(self) -> bool:
        return bool(self.experts.prior.precision[:, self.free].min() < NO_SLOPE / 10)

    def reset_prior(self, slopes: bool) -> None:
        """Without `slopes`, the experts differ from the shared regression in their intercepts alone."""
        self.gates.reset_prior()
        precision = self.experts.prior.precision.fill_(NO_SLOPE)
        precision[:, 0] = INTERCEPT_PRECISION
        if slopes:
            precision[:, self.free] = SLOPE_PRECISION

    @torch.no_grad()
    def learn_prior(self) -> None:
        """Give each input the prior precision of greatest ELBO, so that those of no use drop out."""
        self.gates.learn_prior(self.size)
        value, precision = self.experts.distribution(self.size), self.experts.prior.precision
        whitened = (value.loc @ invert_tril(value.scale_tril).mT).square().mean(-1) * value.df[..., None]
        spread = (whitened + invert_tril(value.precision_tril).square().sum(-2)).mean(0)
        precision[:, self.free] = spread[:, self.free].reciprocal().clamp(1e-2, NO_SLOPE)

    def kl(self) -> Tensor:
        return self.gates.kl(self.size) + self.experts.kl(self.size)

    def update(self, statistics: Statistics, step_size: float | None = None) -> None:
        self.resize(len(statistics["moments"]))
        self.gates.update(statistics, step_size)
        self.experts.update(statistics["moments"][:, None], step_size)

    def log_joints(self, rows: Rows) -> LogJoints:
        """The expected log joint of each row with each of its modes and each expert."""
        inputs = rows.x[..., 1:].flatten(0, 1)
        residuals, sides = rows.y.flatten(0, 1).tensor_split([self.experts.outputs], 1)
        size, experts = self.size, self.experts
        form = experts.quadratic_form(experts.distribution(size))[:, 0]
        values, missing, gaps = torch.cat([inputs, residuals.nan_to_num(0.0)], 1), residuals.isnan(), None
        log_joint = ((values @ form) * values).sum(2).T
        if missing.any() or sides.any():
            gaps, gain = _fill_gaps(values, missing, sides if sides.numel() else torch.zeros_like(residuals), form)
            log_joint = log_joint.index_add(0, gaps.rows, gain)
        log_gates, curvature = self.gates.expected_log(inputs, size)
        return LogJoints(
            (log_joint + log_gates).view(*rows.x.shape[:2], size) + rows.x[..., :1], curvature, values, form, gaps
        )

    def statistics_of(self, joints: LogJoints, shares: Tensor) -> Statistics:
        """The sufficient statistics, given the weighted responsibilities `shares` (n J, K)."""
        values, gaps = joints.values, joints.gaps
        whole = shares if gaps is None else shares.index_fill(0, gaps.rows, 0.0)
        moments = (whole.T[:, None] * values.T) @ values
        if gaps is not None:
            own, size = shares[gaps.rows], self.experts.outputs
            moments = moments + torch.einsum("gk,gki,gkj->kij", own, gaps.values, gaps.values)
            moments[:, -size:, -size:] += torch.einsum("gk,gkij->kij", own, gaps.covariance)
        inputs = values[:, : -self.experts.outputs]
        return Statistics(self.gates.statistics(inputs, shares, joints.curvature), moments=moments)

    def assign(self, rows: Rows, joints: LogJoints) -> tuple[Tensor, Tensor]:
        """The weighted responsibilities (n J, K), and the rows' share of the ELBO."""
        total = joints.log_joint.flatten(1).logsumexp(1)
        # Floored, since subnormal numbers would slow the products.
        shares = (joints.log_joint - total[:, None, None]).clamp_min(-100).exp()
        return rows.weighted(shares.permute(1, 2, 0)).permute(2, 0, 1).flatten(0, 1), rows.weighted(total).sum()

    def statistics(self, rows: Rows) -> Statistics:
        """The E-step."""
        shares, bound = self.assign(rows, joints := self.log_joints(rows))
        return Statistics(self.statistics_of(joints, shares), log_likelihood=bound)
