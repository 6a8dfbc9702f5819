"""Censored targets and totals over an exposure, approximated near a given mean by normal observations.

This is the working response of iteratively reweighted least squares (McCullagh and Nelder, 1989).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr

from mvdp_torch.core.buffers import Sized
from mvdp_torch.posteriors.imputation import hazard

# In standard deviations of the noise. A lower bound this far below the mean says nothing, and one this far above it is
# treated as an exact value.
FAR_BOUND = 6.0
FAR_VALUE, MAX_LOG_RATE = 10.0, 12.0
OVERDISPERSIONS = (0.0, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)


class Working(NamedTuple):
    """Normal targets (n, o), their precisions relative to an ordinary row's, and their counts in the noise estimate."""

    values: Tensor
    precision: Tensor
    errors: Tensor


class Observed(NamedTuple):
    """Standardised latent `values` (n, o), of which those with `sides` of 1 are lower bounds, and of -1 upper ones.

    With an `exposure` (n,) they are rates instead, and the latent value is the log of a rate's mean, over `scale` (o,).
    Rates and exposures are relative to their means.
    """

    values: Tensor
    sides: Tensor | None = None
    exposure: Tensor | None = None
    scale: Tensor | float = 1.0

    @property
    def is_normal(self) -> bool:
        return self.sides is None and self.exposure is None

    def take(self, index: Tensor) -> "Observed":
        values, sides, exposure = (None if part is None else part[index] for part in self[:3])
        return Observed(values, sides, exposure, self.scale)  # type: ignore[arg-type]

    def first_mean(self) -> Tensor:
        if self.exposure is None:
            return self.values.nan_to_num(0.0).clamp(-FAR_VALUE, FAR_VALUE)
        exposure = self.exposure[:, None]
        return ((exposure * self.values.nan_to_num(1.0) + 1) / (exposure + 1)).log() / self.scale

    def working(self, mean: Tensor, noise: Tensor, overdispersion: Tensor) -> Working:
        """The working targets near the latent `mean` (n, o), given the `noise` variances (o,).

        A total of mean m has a variance in proportion to m (1 + `overdispersion` m).
        """
        ones = (~self.values.isnan()).to(mean)
        if self.exposure is not None:
            rate = (mean * self.scale).clamp(-MAX_LOG_RATE, MAX_LOG_RATE).exp()
            total = rate * self.exposure[:, None]
            precision = total * (1 + overdispersion) / (1 + overdispersion * total)
            return Working(mean + (self.values / rate - 1) / self.scale, precision * ones, ones)
        if self.sides is None:
            return Working(self.values, ones, ones)
        cut = (self.sides * (self.values - mean) / noise.sqrt()).clamp_min(-FAR_BOUND)
        censored, cut = (self.sides != 0) & (cut < FAR_BOUND), cut.clamp_max(FAR_BOUND)
        beyond = hazard(cut)
        values = (mean + self.sides * noise.sqrt() / (beyond - cut)).where(censored, self.values)
        # With this count, the weighted mean square is the noise of greatest likelihood.
        count = beyond / (beyond - cut) - cut * beyond
        return Working(values, (beyond * (beyond - cut)).where(censored, ones), count.where(censored, ones))

    def deviance(self, mean: Tensor, noise: Tensor, overdispersion: Tensor) -> Tensor:
        """What takes the place of the squared errors (n, o) in the log likelihood. `working` is its Newton step."""
        known, values = ~self.values.isnan(), self.values.nan_to_num(0.0)
        if self.exposure is not None:
            total = values * (exposure := self.exposure[:, None])
            expected = (mean * self.scale).clamp(-MAX_LOG_RATE, MAX_LOG_RATE).exp() * exposure
            # The negative binomial's, which tends to the Poisson's.
            size = 1 / overdispersion.clamp_min(1e-9)
            half = total.xlogy(total) - total * expected.log()
            half = half - (total + size) * ((total - expected) / (expected + size)).log1p()
            return 2 * half * (1 + overdispersion) / self.scale**2 * known
        squares = (values - mean).square()
        if self.sides is not None:
            squares = squares.where(self.sides == 0, -2 * noise * log_ndtr(self.sides * (mean - values) / noise.sqrt()))
        return squares * known

    def likeliest_overdispersion(self, mean: Tensor, weight: Tensor) -> Tensor:
        """The best of `OVERDISPERSIONS` (o,), by the normal likelihood of the working errors. `weight` is (n,)."""
        trials, scores = mean.new_tensor(OVERDISPERSIONS), []
        for trial in trials:
            values, precision, count = self.working(mean, mean.new_ones(()), trial)
            shares = weight[:, None] * count * (precision > 0)
            squares = (shares * precision * (values - mean).square()).nansum(0) / shares.sum(0)
            scores.append(squares.log() - shares.xlogy(precision).sum(0) / shares.sum(0))
        return trials[torch.stack(scores).nan_to_num(math.inf).argmin(0)]


class Linearisation(Sized):
    """Where the E-step is taken once the regression is fitted. It is false if the targets need none.

    The networks and the folds' regressions must all see the same working targets, so these stay as they are.
    """

    loc: Tensor  # (F, o), the regression's coefficients before the networks are added
    noise: Tensor  # (o,)
    overdispersion: Tensor  # (o,)

    def __init__(self) -> None:
        super().__init__(buffers="loc noise overdispersion")

    def __bool__(self) -> bool:
        return bool(len(self.noise))

    def working(self, observed: Observed, mean: Tensor) -> Working:
        return observed.working(mean, self.noise.to(mean), self.overdispersion.to(mean))

    def deviance(self, observed: Observed, mean: Tensor) -> Tensor:
        return observed.deviance(mean, self.noise.to(mean), self.overdispersion.to(mean))
