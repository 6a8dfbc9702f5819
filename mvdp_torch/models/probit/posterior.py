"""The posterior of a Dirichlet process mixture of multinomial probit regressions."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.special import log_ndtr

from mvdp_torch.core.linalg import cholesky, diagonal, invert_tril, log_det, raw_from_tril, tril_from_raw
from mvdp_torch.posteriors.base import Posterior, Statistics, along_first, feasible_step
from mvdp_torch.posteriors.inverse_gamma import InverseGamma
from mvdp_torch.posteriors.matrix_dp import Expanded
from mvdp_torch.posteriors.probit import NODE_WEIGHTS, NODES, log_normal
from mvdp_torch.posteriors.weights import Weights

NEWTON_STEPS, START_STEPS = 3, 4
# The means and the curvatures depend on each other, and an undamped step oscillates.
DAMPING = 0.7


class LabelBound(NamedTuple):
    """A lower bound on E log P(label | scores), with its derivatives."""

    value: Tensor  # (...)
    gradient: Tensor  # (..., C), in the scores' means
    curvature: Tensor  # (..., C), -2 times the gradient in the scores' variances


def label_bound(mean: Tensor, variance: Tensor, chosen: Tensor) -> LabelBound:
    """For independent scores f ~ N(mean, variance) (..., C) and one-hot labels; `value` is differentiable.

    P(label y | f) = E Π_j Φ(u + f_y - f_j) over the winner's noise u, which for each row gets the factor
    N(shift - (1 - noise)(f_y - mean_y), noise). The losers' noise stays integrated out: factoring it too would count
    even the easiest row as a full observation.
    """
    nodes, weights, others = NODES.to(mean), (NODE_WEIGHTS / NODE_WEIGHTS.sum()).to(mean), 1 - chosen
    lead = (mean * chosen).sum(-1, keepdim=True) - mean
    chosen_variance = (variance * chosen).sum(-1, keepdim=True)
    shift, noise = torch.zeros_like(lead[..., :1]), torch.ones_like(lead[..., :1])
    for remaining in range(NEWTON_STEPS, -1, -1):
        std = (variance + noise.square() * chosen_variance + noise).sqrt()
        margins = (lead + shift)[..., None] + std[..., None] * nodes
        log_beaten = log_ndtr(margins)
        with torch.no_grad():
            hazard = (log_normal(margins) - log_beaten).exp()
            push, bend = others * (hazard @ weights), (others * (hazard @ (weights * -nodes)) / std).clamp_min(0)
            pushes, bends = push.sum(-1, keepdim=True), bend.sum(-1, keepdim=True)
            if remaining:
                shift, noise = shift + (pushes - shift) / (1 + bends), 1 / (1 + bends)
    divergence = shift.square() + (1 - noise).square() * chosen_variance + noise - 1 - noise.log()
    value = (others * (log_beaten @ weights)).sum(-1) - divergence[..., 0] / 2
    return LabelBound(value, chosen * pushes - push, chosen * (noise.square() * bends + (1 - noise).square()) + bend)


def probit_sums(rows: Expanded, responsibilities: Tensor, bound: LabelBound) -> Statistics:
    """The statistics of `ProbitPosterior`, under `responsibilities` (T, n)."""
    shares, features = rows.weighted(responsibilities), rows.features
    grams = []
    for share, curvature in zip(shares, bound.curvature, strict=True):
        used = share != 0
        part = features[used]
        grams += [(part.T * column) @ part for column in curvature[used].T * share[used]]
    gradient = (bound.gradient * shares[..., None]).mT @ features
    # Resume files store the gradient under the name "slope".
    return Statistics(counts=shares.sum(1), gram=torch.stack(grams).unflatten(0, gradient.shape[:2]), slope=gradient)


class ProbitPosterior(Posterior):
    """q(π) q(λ) Π q(b_tc), where component t scores class c as b_tcᵀg, with b_tc ~ N(0, diag λ).

    `groups` (N,) numbers the variance in `scales` that each feature has.
    """

    conjugate = False
    groups: Tensor

    def __init__(self, weights: Weights, scales: InverseGamma, groups: Tensor, classes: int) -> None:
        super().__init__()
        self.weights, self.scales, self.size = weights, scales, weights.capacity
        self.register_buffer("groups", groups)
        self.loc = nn.Parameter(torch.zeros(self.size, classes, len(groups), dtype=torch.float64))
        self.raw_precision = nn.Parameter(torch.zeros(*self.loc.shape, len(groups), dtype=torch.float64))

    def by_group(self, values: Tensor) -> Tensor:
        """Sums (G,) of `values` (..., N)."""
        totals = values.reshape(-1, len(self.groups)).sum(0)
        return totals.new_zeros(len(self.scales.raw)).index_add(0, self.groups, totals)

    def kl(self) -> Tensor:
        tril = tril_from_raw(self.raw_precision)
        squares = self.loc.square() + invert_tril(tril).square().sum(-2)
        terms = squares * self.scales.mean_inverse()[self.groups] + self.scales.mean_log()[self.groups] - 1
        return (terms.sum() + log_det(tril).sum()) / 2 + self.weights.kl(self.size) + self.scales.kl()

    def scores(self) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """A function of features (n, N): the means and variances (T, n, C) of the scores, before noise."""
        tril = tril_from_raw(self.raw_precision)

        def evaluate(features: Tensor) -> tuple[Tensor, Tensor]:
            whitened = torch.linalg.solve_triangular(tril, features.T, upper=False)
            return features @ self.loc.mT, whitened.square().sum(-2).mT

        return evaluate

    @torch.no_grad()
    def start_from_labels(self, rows: Expanded, labels: Tensor) -> None:
        """Start afresh from a partition (n,) of the `rows` into at most `size` parts."""
        # Every coefficient starts as a standard normal, and every variance near 1.
        self.loc.zero_()
        self.raw_precision.zero_()
        self.scales.assign(self._scale_shapes()[:, None].expand(-1, 2))
        responsibilities = nn.functional.one_hot(labels, self.size).T.to(rows.targets)
        for _ in range(START_STEPS):
            bound = label_bound(*self.scores()(rows.features), rows.targets)
            self.update(probit_sums(rows, responsibilities, bound))

    @torch.no_grad()
    def empty(self, component: int) -> None:
        """Return a component to the prior."""
        counts = self.weights.counts(self.size)
        counts[component], self.loc[component] = 0, 0
        self.weights.update(counts)
        self.raw_precision[component] = (self.scales.mean_inverse()[self.groups].log() / 2).diag()

    def _scale_shapes(self) -> Tensor:
        return self.scales.prior[0] + self.by_group(torch.ones_like(self.loc)) / 2

    @torch.no_grad()
    def update(self, statistics: Statistics, step_size: float | None = None) -> None:
        """A natural-gradient step (Khan and Lin, 2017), which is Newton's for each class's coefficients."""
        step = 1.0 if step_size is None else step_size
        self.weights.update(statistics["counts"], step_size)
        tril, before = tril_from_raw(self.raw_precision), self.scales.mean_inverse()[self.groups]
        # Only the rows' share of the precision is damped, so that an empty component follows the prior at once.
        now = tril @ tril.mT - before.diag()
        change = statistics["gram"] - now

        def precision(steps: Tensor, prior: Tensor) -> Tensor:
            return now + along_first(steps, change) * change + prior.diag()

        steps = feasible_step(
            step * DAMPING, now, lambda steps: (torch.linalg.cholesky_ex(precision(steps, before)).info == 0).all(1)
        )
        tril = cholesky(precision(steps, before))
        gradient = statistics["slope"] - before * self.loc
        self.loc.add_(along_first(steps, self.loc) * torch.cholesky_solve(gradient[..., None], tril)[..., 0])
        # Adding one function to every class's score changes no probability, and the prior prefers none.
        self.loc.sub_(self.loc.mean(1, keepdim=True))

        after = self._next_precisions(invert_tril(tril).square().sum(-2), step)
        moved = tril @ tril.mT
        diagonal(moved).add_(after[self.groups] - before)
        moved, failed = torch.linalg.cholesky_ex(moved)
        if not failed.any():
            pull = (before - after[self.groups]) * self.loc
            self.loc.add_(torch.cholesky_solve(pull[..., None], moved)[..., 0])
            self.loc.sub_(self.loc.mean(1, keepdim=True))
            tril, shapes = moved, self._scale_shapes()
            self.scales.assign(torch.stack([shapes, shapes / after], 1))
        self.raw_precision.copy_(raw_from_tril(tril))

    def _next_precisions(self, variances: Tensor, step: float) -> Tensor:
        """E[1/λ] (G,) by MacKay's (1992) rule. It has the conjugate update's fixed point, but is not held back by
        the many coefficients that the rows say nothing about."""
        now, (shape, rate) = self.scales.mean_inverse(), self.scales.prior
        determined = self.by_group(1 - variances * now[self.groups]).clamp_min(0)
        return now ** (1 - step) * ((2 * shape + determined) / (2 * rate + self.by_group(self.loc.square()))) ** step
