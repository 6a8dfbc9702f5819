"""Counts and amounts that add up over an exposure, such as a policy's claims."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch.distributions import constraints

from mvdp_torch.distributions.joint import Predictive
from mvdp_torch.errors import InputError

_TINY = 1e-300


class Totals(Predictive):
    """o independent totals, each a negative binomial if it is `whole`, and otherwise 0 or a gamma.

    It has the shapes of `StudentTMixture`. `cdf` and `icdf` carry no gradients.

    Args:
        loc: The means, (..., o).
        shape: The shape of the gamma, which for a count is that of its Poisson's rate; (..., o).
        events: For an amount, the expected number of events. It is 0 if there is none. (..., o).
        whole: Which outputs are counts, (o,).
        uncertainty: The variance of the mean over its square, which `shape` includes; (..., o).

    Example:
        >>> import torch
        >>> from mvdp_torch.distributions.totals import Totals
        >>> ones = torch.ones(1, dtype=torch.float64)
        >>> claims = Totals(3 * ones, 2 * ones, ones, torch.tensor([True]), 0 * ones)
        >>> claims.variance, claims.icdf(0.5)
        (tensor([7.5000], dtype=torch.float64), tensor([2.], dtype=torch.float64))
    """

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, loc: Tensor, shape: Tensor, events: Tensor, whole: Tensor, uncertainty: Tensor) -> None:
        self.loc, self.shape, self.events, self.whole, self.uncertainty = loc, shape, events, whole, uncertainty
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        each = [constraints.nonnegative_integer if whole else constraints.nonnegative for whole in self.whole.tolist()]
        return constraints.independent(constraints.cat(each, dim=-1), 1)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def _positive(self) -> Tensor:
        """The probability that an amount is above 0."""
        return (-(-self.events).expm1()).clamp_min(torch.finfo(self.loc.dtype).tiny)

    @property
    def variance(self) -> Tensor:
        amount = self.loc.square() * ((1 + 1 / self.shape) / self._positive - 1)
        return torch.where(self.whole, self.loc + self.loc.square() / self.shape, amount)

    @property
    def epistemic_variance(self) -> Tensor:
        """The variance of the mean, which more rows would remove; (..., o)."""
        return self.loc.square() * self.uncertainty

    @property
    def aleatoric_variance(self) -> Tensor:
        """The rest of `variance`, (..., o)."""
        return self.variance - self.epistemic_variance

    noise_variance, model_variance = aleatoric_variance, epistemic_variance

    @property
    def covariance_matrix(self) -> Tensor:
        return torch.diag_embed(self.variance)

    def log_probs(self, value: Tensor) -> Tensor:
        """Each output's own log mass or log density (..., o) of a `value` that is not negative."""
        mean, shape, positive = self.loc.double().clamp_min(_TINY), self.shape.double(), self._positive.double()
        count = (value + shape).lgamma() - shape.lgamma() - (value + 1).lgamma()
        count = count - shape * (mean / shape).log1p() - value * (shape / mean).log1p()
        safe = value.where(value > 0, mean)
        scaled = safe * shape * positive / mean
        amount = positive.log() + shape * scaled.log() - scaled - shape.lgamma() - safe.log()
        return torch.where(self.whole, count, amount.where(value > 0, -self.events)).to(self.loc)

    def log_prob(self, value: Any) -> Tensor:
        """The joint log mass or density (...) of `value` (..., o), without any targets that are NaN."""
        gaps = (value := self._partial_value(value, self.loc.double())).isnan()
        outside = (value < 0) | value.isinf() | (self.whole & (value % 1 != 0))
        log_masses = self.log_probs(value.masked_fill(outside | gaps, 0.0))
        return log_masses.masked_fill(outside, -torch.inf).masked_fill(gaps, 0.0).sum(-1)

    def _given(self, value: Tensor, kept: list[int]) -> "Totals":
        loc, shape, events, uncertainty = (
            one.expand_as(value)[..., kept] for one in (self.loc, self.shape, self.events, self.uncertainty)
        )
        return Totals(loc, shape, events, self.whole[kept], uncertainty)

    def _arrays(self, value: Tensor) -> list[np.ndarray]:
        """The `value`, the shape, a count's chance of success, and an amount's scale and chance of being above 0."""
        mean, shape, positive = self.loc.double().clamp_min(_TINY), self.shape.double(), self._positive.double()
        parts = value, shape, shape / (shape + mean), mean / (shape * positive), positive
        return [part.numpy(force=True) for part in torch.broadcast_tensors(*parts)]

    def _chosen(self, count: np.ndarray, amount: np.ndarray) -> Tensor:
        return torch.from_numpy(np.where(self.whole.numpy(force=True), count, amount)).to(self.loc)

    def cdf(self, value: Any) -> Tensor:
        """Each output's own probability (..., o) of being at most `value`, a number or (..., o)."""
        value = self._for_each_output(value)
        y, shape, success, scale, positive = self._arrays(self._checked_value(value, value))
        amount = np.where(y < 0, 0.0, 1 - positive * special.gammaincc(shape, y.clip(0) / scale))
        return self._chosen(stats.nbinom.cdf(y, shape, success), amount)

    def icdf(self, value: Any) -> Tensor:
        """Each output's least value (..., o) whose cdf reaches `value`: a number, or broadcastable to (..., o)."""
        p, shape, success, scale, positive = self._arrays(self._for_each_output(value))
        if not ((p >= 0) & (p <= 1)).all():
            raise InputError("A probability is NaN or outside [0, 1]; pass 0.95, say, for the 95% quantile.")
        count = stats.nbinom.ppf(p, shape, success).clip(0) if self.whole.any() else p
        amount = p if self.whole.all() else scale * special.gammainccinv(shape, ((1 - p) / positive).clip(max=1))
        return self._chosen(count, amount)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.draw(sample_shape)

    @torch.no_grad()
    def draw(self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None) -> Tensor:
        """Like `sample`, (*sample_shape, ..., o), but a `generator` leaves the global random state alone."""
        shape = self.shape.expand(*sample_shape, *self.loc.shape)
        rate = torch._standard_gamma(shape, generator=generator) * (self.loc / shape)
        amount = rate / self._positive * torch.bernoulli(self._positive.expand_as(rate), generator=generator)
        return torch.where(self.whole, torch.poisson(rate, generator=generator), amount)
