"""The robust regression as optimizers see it: its E-step, its posterior, and its share of the ELBO.

    z_i ~ N(Wᵀφ(x_i) + offset_i, noise / weight_i)

The E-step gives each row a working target z and a weight. A gross error has none (outliers/), and a censored value or
a total is replaced by its normal approximation at the current mean (likelihood.py).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.linalg import cholesky, diagonal, invert_tril, log_det
from mvdp_torch.models.table.backbone import MAX_TARGET, Backbone
from mvdp_torch.models.table.likelihood import Linearisation, Observed
from mvdp_torch.models.table.linear import basis_statistics
from mvdp_torch.models.table.ridge import by_posterior, learn_ridge, prior_precision, solve
from mvdp_torch.posteriors.base import Posterior, Statistics, feasible_step


class Design(NamedTuple):
    """Rows as the regression takes them, in float64."""

    features: Tensor  # (n, F)
    observed: Observed
    offset: Tensor  # (n, o), what the other terms of the mean say
    weight: Tensor  # (n,)

    def take(self, index: Tensor) -> "Design":
        return Design(self.features[index], self.observed.take(index), self.offset[index], self.weight[index])


def row_precision(precision: Tensor, z: Tensor) -> Tensor:
    """One precision (n,) a row, so that its targets z (n, o) can share a Gram matrix: the mean of the known ones'."""
    return precision.sum(1) / (~z.isnan()).sum(1).clamp_min(1)


class Coefficients(Posterior):
    """q(W) of a `backbone`'s linear regression. The parameters are that regression's own."""

    conjugate = False

    def __init__(self, backbone: Backbone, linearisation: Linearisation) -> None:
        super().__init__()
        self.loc, self.root = backbone.linear.loc, backbone.linear.root
        # Not as submodules, or an optimizer would be given their parameters.
        vars(self).update(backbone=backbone, linearisation=linearisation)

    backbone: Backbone
    linearisation: Linearisation

    def mean(self, rows: Design) -> Tensor:
        return rows.features @ self.loc.double() + rows.offset

    def working(self, rows: Design, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The targets (n, o) less the offsets, the weights (n,), and the counts (n, o) in the noise's estimate."""
        z, precision, errors = self.linearisation.working(rows.observed, mean)
        targets = (z - rows.offset).clamp(-MAX_TARGET, MAX_TARGET)
        return targets, rows.weight * row_precision(precision, z), rows.weight[:, None] * errors

    def statistics(self, rows: Design, mean: Tensor | None = None) -> Statistics:
        """The E-step at the current mean, or at another `mean` (n, o)."""
        mean = self.mean(rows) if mean is None else mean
        z, weight, errors = self.working(rows, mean.detach())
        sums = basis_statistics(rows.features, z, weight, torch.zeros_like(weight), 1, bool(self.backbone.gaps))
        deviance = rows.weight @ self.linearisation.deviance(rows.observed, mean)
        return Statistics({name: value[0] for name, value in sums.items()}, count=errors.sum(0), deviance=deviance)

    def _prior(self, gram: Tensor) -> Tensor:
        return prior_precision(self.backbone.basis.kernel_precision(), self.backbone.linear.ratios.double(), gram)

    @torch.no_grad()
    def learn_prior(self, statistics: Statistics, afresh: bool) -> None:
        """Set the prior's variances and the noise by the evidence. If `afresh`, q becomes that prior."""
        backbone, (size, targets) = self.backbone, statistics["cross"].shape
        gram, cross, squares, count = (statistics[name] for name in ("gram", "cross", "squares", "count"))
        ratios = None if afresh else backbone.linear.ratios.double()
        ridge = learn_ridge(backbone.basis, gram, cross, squares, count, backbone.num_posteriors(targets), ratios)
        backbone.linear.assign(ratios=ridge.ratios, noise=ridge.noise)
        if afresh:
            backbone.linear.assign(loc=torch.zeros(size, targets), root=invert_tril(cholesky(ridge.precision)).mT)

    @torch.no_grad()
    def update(self, statistics: Statistics, step_size: float | None = None) -> None:
        loc, target = self.loc.double(), statistics["gram"] + self._prior(statistics["gram"])
        gradient = statistics["cross"] - (target @ by_posterior(loc, len(target))).movedim(0, 1).flatten(1)
        step, precision = 1.0, target
        if step_size not in (None, 1):
            tril = invert_tril(self.root.double().mT)
            current = tril @ tril.mT

            def is_definite(steps: Tensor) -> Tensor:
                return (torch.linalg.cholesky_ex(current.lerp(target, steps)).info == 0).all()

            step = float(feasible_step(step_size, loc[:1], is_definite))
            precision = current.lerp(target, step)
        tril = cholesky(precision)
        self.loc.copy_(loc + step * solve(tril, gradient))
        self.root.copy_(invert_tril(tril).mT)

    def _spread(self, matrix: Tensor) -> Tensor:
        """tr(`matrix` · root rootᵀ), summed over the targets."""
        root = self.root.double()
        return ((matrix @ root) * root).sum() * (self.loc.shape[1] // len(root))

    def kl(self) -> Tensor:
        root, noise = self.root.double(), self.backbone.linear.noise
        prior, loc = self._prior(root.new_zeros(1, *root.shape[1:])), by_posterior(self.loc.double(), len(root))
        logs = (log_det(cholesky(prior)) + diagonal(root).square().log().sum(1)).sum() * loc.shape[2]
        return (self._spread(prior) + ((loc * (prior @ loc)).sum((1, 2)) / noise).sum() - loc.numel() - logs) / 2

    def log_likelihood(self, statistics: Statistics) -> Tensor:
        """The ELBO's data term, for standardised latent targets. It is exact if they are normal."""
        noise = self.backbone.linear.noise.repeat_interleave(self.loc.shape[1] // len(self.root))
        misfit = statistics["deviance"] / noise + statistics["count"] * (2 * math.pi * noise).log()
        return -(misfit.sum() + self._spread(statistics["gram"])) / 2

    def elbo(self, statistics: Statistics) -> Tensor:
        return self.log_likelihood(statistics) - self.kl()
