"""The posterior of a mixture of gated linear experts, with its E-step and its M-step.

    y | u, k ~ N(B_kᵀu, Σ_k)        k ~ π(u)

A row may offer J modes, each with a prior weight and its own u and y. So x is (n, J, 1 + U), each mode's log weight and
inputs, and y is (n, J, o). If any target may be censored, y has o more columns: 1 for a lower bound, -1 for an upper
one, and otherwise 0.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.buffers import store_constants
from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.linalg import invert_tril
from mvdp_torch.posteriors.base import Statistics
from mvdp_torch.posteriors.gated import GatedPosterior, responsibilities
from mvdp_torch.posteriors.imputation import Imputed, fill_gaps
from mvdp_torch.posteriors.mniw_factor import MNIWFactor

# The experts' prior. A precision of NO_SLOPE pins a slope at 0.
PRIOR_VARIANCE, INTERCEPT_PRECISION, SLOPE_PRECISION, NO_SLOPE = 0.3, 0.1, 1.0, 1e6
# One wide Student-t stands for all the unused experts. Its scale is relative to the rest of the predictive.
UNUSED_DF, UNUSED_SCALE = 4.0, 1.5


class LogJoints(NamedTuple):
    """The log joints (n, J, K) of n rows, J modes and K experts, with the by-products that the statistics need."""

    log_joint: Tensor
    curvature: Tensor  # (n J, K - 1), of the gates' bound
    values: Tensor  # (n J, U + o), with 0 for a missing target and the bound for a censored one
    distance: Tensor  # (n J, K), the expected squared Mahalanobis distance of the known targets
    gaps: Imputed | None


class ExpertsPosterior(GatedPosterior):
    """q of the experts and their gates.

    With `beta` above 0, a row counts for an expert in proportion to its density there to the power β. The noise is
    corrected for what that trims from normal errors (Windham, 1995).
    """

    experts: MNIWFactor
    unused_df: Tensor
    unused_scale: Tensor

    def __init__(
        self, capacity: int, inputs: int, outputs: int, concentration: float, gate_only: int = 0, beta: float = 0.0
    ) -> None:
        super().__init__(capacity, inputs, concentration)
        # The last `gate_only` inputs get no slopes. `free` selects those that may have one.
        self.free, self.beta = slice(1, inputs - gate_only), beta
        self.experts = MNIWFactor(capacity, 1, inputs, outputs, {"variance": PRIOR_VARIANCE})
        store_constants(self, unused_df=UNUSED_DF, unused_scale=UNUSED_SCALE)

    @property
    def counts(self) -> Tensor:
        return (self.experts.df(self.size)[:, 0].detach() - self.experts.prior.df).clamp_min(1e-12)

    @property
    def has_slopes(self) -> bool:
        return bool(self.experts.prior.precision[:, self.free].min() < NO_SLOPE / 10)

    def reset_prior(self, slopes: bool) -> None:
        """Without `slopes`, the experts differ in their intercepts and their noise alone."""
        self.gates.reset_prior()
        precision = self.experts.prior.precision.fill_(NO_SLOPE)
        precision[:, 0] = INTERCEPT_PRECISION
        if slopes:
            precision[:, self.free] = SLOPE_PRECISION

    def _coefficient_moments(self) -> tuple[Tensor, Tensor]:
        """Each input's squared mean coefficient and its variance, (1, U): over the experts, in units of their noise."""
        value = self.experts.distribution(self.size)
        whitened = (value.loc @ invert_tril(value.scale_tril).mT).square().mean(-1) * value.df[..., None]
        return whitened.mean(0), invert_tril(value.precision_tril).square().sum(-2).mean(0)

    @torch.no_grad()
    def learn_prior(self) -> None:
        """Give each input the prior precision of greatest ELBO, so that those of no use drop out."""
        self.gates.learn_prior(self.size)
        precision = torch.add(*self._coefficient_moments()).reciprocal().clamp(1e-2, NO_SLOPE)
        self.experts.prior.precision[:, self.free] = precision[:, self.free]

    def kl(self) -> Tensor:
        return self.gates.kl(self.size - 1) + self.experts.kl(self.size)

    def update(self, statistics: Statistics, step_size: float | None = None) -> None:
        self.resize(len(statistics["moments"]))
        self.gates.step(statistics, step_size)
        self.experts.update(statistics["moments"][:, None], step_size, statistics["counts"] if self.beta else None)

    def log_joints(self, rows: Rows) -> LogJoints:
        """The expected log joint of each row with each of its modes and each expert."""
        inputs = rows.x[..., 1:].flatten(0, 1)
        targets, sides = rows.y.flatten(0, 1).tensor_split([self.experts.outputs], 1)
        root, constant = self.experts.distribution(self.size).expected_log_density_root()
        values, missing, gaps = torch.cat([inputs, targets.nan_to_num(0.0)], 1), targets.isnan(), None
        distance = (values @ root.flatten(0, 2).T).square().unflatten(1, (self.size, -1)).sum(2)
        log_gates, curvature = self.gates.expected_log(inputs, self.size)
        log_joint = (log_gates + constant.T).sub(distance, alpha=0.5)
        if missing.any() or sides.any():
            root, sides = root[:, 0], sides if sides.numel() else torch.zeros_like(targets)
            gaps, gain = fill_gaps(values, missing, sides, root.mT @ root / -2)
            log_joint = log_joint.index_add(0, gaps.rows, gain)
            distance = distance.index_copy(0, gaps.rows, (root @ gaps.values[..., None]).square().sum((2, 3)))
        log_joint = log_joint.view(*rows.x.shape[:2], self.size) + rows.x[..., :1]
        return LogJoints(log_joint, curvature, values, distance, gaps)

    def assign(self, rows: Rows, joints: LogJoints) -> tuple[Tensor, Tensor]:
        """The weighted responsibilities (n J, K), and the rows' share of the ELBO."""
        log_joint, beta = joints.log_joint.flatten(1), self.beta
        shares, total = responsibilities(log_joint)
        if beta:
            known = (~rows.y[:, 0, : self.experts.outputs].isnan()).sum(1, keepdim=True).to(shares)
            penalty, entropy = (beta / 2 * joints.distance).reshape_as(shares), -shares.log()
            # Scaled so that under normal errors the weights, times the 1 + β of `statistics_of`, have the mean 1.
            shares = shares * (1 + beta) ** (known / 2 - 1) * (-penalty.detach()).clamp_min(-100).exp()
            total = (shares * (log_joint - penalty + entropy)).sum(1)
        return rows.weighted(shares.T).T.reshape(-1, self.size), rows.weighted(total).sum()

    def bound(self, rows: Rows) -> Tensor:
        return self.assign(rows, self.log_joints(rows))[1]

    @torch.no_grad()
    def statistics_of(self, joints: LogJoints, shares: Tensor) -> Statistics:
        """The sufficient statistics, given the weighted responsibilities `shares` (n J, K)."""
        values, gaps, squares = joints.values, joints.gaps, shares * (1 + self.beta)
        whole = squares if gaps is None else squares.index_fill(0, gaps.rows, 0.0)
        moments = (whole.T[:, None] * values.T) @ values
        if gaps is not None:
            size = self.experts.outputs
            moments = moments + torch.einsum("gk,gki,gkj->kij", squares[gaps.rows], gaps.values, gaps.values)
            moments[:, -size:, -size:] += torch.einsum("gk,gkij->kij", shares[gaps.rows], gaps.covariance)
        gates = self.gates.statistics(values[:, : -self.experts.outputs], shares, joints.curvature)
        return Statistics(gates, moments=moments, **{"counts": shares.sum(0)[:, None]} if self.beta else {})

    def statistics(self, rows: Rows) -> Statistics:
        shares, bound = self.assign(rows, joints := self.log_joints(rows))
        return Statistics(self.statistics_of(joints, shares), log_likelihood=bound)

    def implied_statistics(self) -> Statistics:
        """The sums for which the experts and their gates are optimal, if `beta` is 0."""
        return Statistics(self.gates.implied_statistics(self.size), moments=self.experts.moments(self.size)[:, 0])
