"""A Student-t mixture carried onto the targets' supports: the predictive of positive values, counts and shares."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor
from torch.distributions import constraints

from mvdp_torch.core.linalg import log_det
from mvdp_torch.core.tracing import has_gaps, holds, is_transformed
from mvdp_torch.distributions.linalg import squared_mahalanobis
from mvdp_torch.distributions.marginals import marginal_cdf
from mvdp_torch.distributions.student_t import log_density, student_t_cdf
from mvdp_torch.distributions.student_t_mixture import StudentTMixture
from mvdp_torch.distributions.warp import Warp
from mvdp_torch.distributions.warped_moments import warped_moments
from mvdp_torch.errors import FitWarning, InputError

_LOG_SURPRISE = math.log(1e-6)  # The log density of a value outside a support that was only guessed.
_UNDERFLOW, _FAR = 1e-250, 1e100


class WarpedMixture(StudentTMixture):
    """The distribution of y = warp.observe(warp.bend(z)), where z follows `latent` and each output has its own warp.

    The parameters (`logits`, `df`, `loc`, `scale_tril`, `inflation`) are those of z. Everything else describes y, in
    the shapes of `StudentTMixture`. `log_prob` is a log mass at a count, or at a bound that has a mass, and a log
    density elsewhere. Moments come from a quadrature, good to about 1% of a component's scale, and exact for "real"
    outputs.

    Args:
        latent: The mixture of z, over o outputs, with df > 2.
        warps: One `Warp` for each output.
        coupled: Whether an output with a mass keeps its latent correlation with the others. `log_prob` then conditions
            on one output after another (Mendell and Elston, 1974), which sums to 1, and is exact as masses get narrow.
            Otherwise such an output is independent of the others, given the component.

    Example:
        >>> import torch
        >>> from mvdp_torch.distributions import StudentTMixture
        >>> from mvdp_torch.distributions.warp import Warp
        >>> from mvdp_torch.distributions.warped_mixture import WarpedMixture
        >>> latent = StudentTMixture(torch.zeros(1), 5.0, torch.tensor([[3.0]]), torch.eye(1), 1.0)
        >>> counts = WarpedMixture(latent, [Warp("count", low=-1.0)])
        >>> counts.icdf(0.05), counts.icdf(0.95)
        (tensor([1.]), tensor([5.]))
    """

    def __init__(self, latent: StudentTMixture, warps: Sequence[Warp], coupled: bool = False) -> None:
        if len(warps) != latent.event_shape[0]:
            raise InputError(f"There are {len(warps)} warps for {latent.event_shape[0]} outputs; pass one for each.")
        if latent._validate_args and (latent.df <= 2).any():
            raise InputError("A component has df ≤ 2, and so no variance; pass a mixture with df above 2.")
        self.__dict__.update(latent.__dict__)  # Already broadcast and checked.
        self.coupled = coupled
        self.warps, self.has_rsample = tuple(warps), not any(warp.has_mass for warp in warps)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.independent(constraints.cat([_constraint(warp) for warp in self.warps], dim=-1), 1)

    def _is_independent(self, warp: Warp) -> bool:
        return warp.has_mass and not self.coupled

    def _moments(self, inflation: Tensor | None, variance: bool = True) -> Tensor:
        """Each component's mean of y, and its variance if asked for: (1 or 2, ..., K, o)."""
        # torch 2.10 exports a norm of one element wrongly.
        scale = self.scale_tril.square().sum(-1).sqrt()
        if inflation is not None:
            scale = scale * inflation.sqrt().unsqueeze(-1)
        parts = zip(self.warps, self.loc.unbind(-1), scale.unbind(-1), strict=True)
        return torch.stack([warped_moments(*part, self.df, variance) for part in parts], -1)

    def _average(self, values: Tensor) -> Tensor:
        return (self.weights.unsqueeze(-1) * values).sum(-2)

    @property
    def mean(self) -> Tensor:
        return self._average(self._moments(self.inflation, variance=False)[0])

    @property
    def component_means(self) -> Tensor:
        return self._moments(self.inflation, variance=False)[0]

    @property
    def variance(self) -> Tensor:
        means, variances = self._moments(self.inflation)
        offset = means - self._average(means).unsqueeze(-2)
        # Weighted before it is squared, so that a far component of no weight cannot overflow.
        return self._average(variances) + (self.weights.unsqueeze(-1) * offset * offset).sum(-2)

    def shifted_mean(self, steps: Tensor) -> Tensor:
        """The mean (S, ..., o) if the latent one lay `steps` (S, ..., o) of its standard deviations away."""
        noise = self._noise_squares()
        epistemic = (self.scale_tril.square().sum(-1) * self.inflation.unsqueeze(-1) - noise).clamp_min(0)
        epistemic = self._within(self.weights, epistemic).clamp_min(1e-300).sqrt()
        loc = self.loc + (steps * epistemic).unsqueeze(-2)
        parts = zip(self.warps, loc.unbind(-1), noise.sqrt().unbind(-1), strict=True)
        return self._average(torch.stack([warped_moments(*part, self.df, variance=False)[0] for part in parts], -1))

    @property
    def epistemic_variance(self) -> Tensor:
        """The variance of the mean, which rows nearby would remove; (..., o). It is by Gauss-Hermite quadrature."""
        nodes, weights = (self.loc.new_tensor(array).view(-1, *[1] * (self.loc.ndim - 1)) for array in hermegauss(5))
        means, weights = self.shifted_mean(nodes), weights / weights.sum()
        return (weights * (means - (weights * means).sum(0)).square()).sum(0).minimum(self.variance)

    @property
    def aleatoric_variance(self) -> Tensor:
        """The rest of `variance`: the noise, with its skew and its modes; (..., o)."""
        return self.variance - self.epistemic_variance

    def _split_variance(self) -> tuple[Tensor, Tensor]:
        variance = self.variance
        # Against a bound, inflation can narrow a component.
        noise = torch.minimum(self._average(self._moments(None)[1]), variance)
        return noise, variance - noise

    @property
    def noise_variance(self) -> Tensor:
        """The part of `variance` that the components would have with no inflation, (..., o)."""
        return self._split_variance()[0]

    @property
    def model_variance(self) -> Tensor:
        """The rest of `variance`: the inflation, and the disagreement between components; (..., o)."""
        return self._split_variance()[1]

    @property
    def covariance_matrix(self) -> Tensor:
        """The outputs' covariance, (..., o, o). Approximate off the diagonal: a component keeps z's correlations."""
        means, variances = self._moments(self.inflation)
        weights, offset = self.weights.unsqueeze(-1), means - self._average(means).unsqueeze(-2)
        rows = self.scale_tril / self.scale_tril.norm(dim=-1, keepdim=True)
        joint = means.new_tensor([not self._is_independent(warp) for warp in self.warps])
        correlation = (rows @ rows.mT) * joint.outer(joint) + (1 - joint).diag()
        spread = variances.clamp(min=torch.finfo(variances.dtype).tiny).sqrt()
        within = ((weights * spread).unsqueeze(-1) * correlation * spread.unsqueeze(-2)).sum(-3)
        return within + (weights * offset).mT @ offset

    def _each(self, function: Callable[[Warp, Tensor], Tensor], values: Tensor) -> Tensor:
        return torch.stack([function(*pair) for pair in zip(self.warps, values.unbind(-1), strict=True)], -1)

    def component_log_probs(self, value: Any) -> Tensor:
        """Each component's log weight plus its log density, or log mass, of `value` (..., o), as (..., K).

        Outside a strict support this is -inf. Outside a guessed one it is finite, with a `FitWarning`: log(1e-6) below
        that of the nearest plausible value, and falling with the distance from it.
        """
        value = self._partial_value(value, torch.empty(0, dtype=torch.float64, device=self.loc.device))
        if has_gaps(value) or (self.coupled and len(self.warps) > 1 and not self.has_rsample):
            return self.condition(value).log_weights
        total, joint = self.logits.log_softmax(-1), {}
        for index, (warp, y) in enumerate(zip(self.warps, value.unbind(-1), strict=True)):
            y, penalty = _into_support(warp, y.unsqueeze(-1))
            if warp.has_mass:
                scale = self.scale_tril[..., index, :].norm(dim=-1) * self.inflation.sqrt()
                parts = (part.to(y) for part in (self.loc[..., index], scale, self.df))
                total = total + (penalty + _log_prob_with_masses(warp, y, *parts)).to(total)
            else:
                joint[index] = warp.unbend(y)
                total = total + (penalty + warp.log_derivative(y)).to(total)
        if not joint:
            return total
        loc, tril, size = self.loc, self.scale_tril, len(joint)
        if size < len(self.warps):
            loc, rows = loc[..., list(joint)], tril[..., list(joint), :].double()
            tril = torch.linalg.cholesky(rows @ rows.mT).to(loc)
        distance = squared_mahalanobis(tril, torch.stack(list(joint.values()), -1).to(loc) - loc)
        log_scale = (log_det(tril) + size * self.inflation.log()) / 2
        return total - log_scale + log_density(distance / self.inflation, self.df, size)

    def _spread(self) -> Tensor:
        joint = self.loc.new_tensor([not self._is_independent(warp) for warp in self.warps])
        return super()._spread() * (joint.outer(joint) + (1 - joint).diag())

    def _plausible(self, index: int, y: Tensor) -> Tensor:
        return self.warps[index].observe(y.clamp(*_plausible_range(self.warps[index])))

    def _observe(self, index: int, y: Tensor, loc: Tensor, scale: Tensor, df: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        y, penalty = _into_support(warp := self.warps[index], y)
        moments = _truncated_moments(*((edge - loc) / scale for edge in _latent_edges(warp, y)))
        return penalty + _log_prob_with_masses(warp, y, loc, scale, df), *moments

    def _given(self, value: Tensor, kept: list[int]) -> StudentTMixture:
        return WarpedMixture(super()._given(value, kept), [self.warps[index] for index in kept], self.coupled)

    def cdf(self, value: Any) -> Tensor:
        """Each output's own probability (..., o) of being at most `value`, a number or (..., o)."""
        value = self._for_each_output(value)
        return self._per_output(marginal_cdf, self._each(_upper_edge, self._checked_value(value, value)))

    def icdf(self, value: Any) -> Tensor:
        """Each output's least value (..., o) whose cdf reaches `value`: a number, or broadcastable to (..., o)."""
        bent = self._each(Warp.bend, super().icdf(value))
        quantile = self._each(Warp.observe, bent) + 0.0  # Rounding leaves -0.
        counts = torch.tensor([warp.support == "count" for warp in self.warps], device=bent.device)
        # At a step of the cdf, the solver's last digits must not choose between two counts.
        least, greatest = bent.new_tensor([warp.bounds for warp in self.warps]).T
        tied = counts & (bent > least) & (bent < greatest) & ((bent % 1 - 0.5).abs() < 1e-3)
        if holds(tied.any(), True):
            below = bent.detach().floor()
            cdf = self._per_output(marginal_cdf, self._each(_upper_edge, below.cpu().double()))
            quantile = torch.where(tied, below + (cdf < self._for_each_output(value).to(cdf)), quantile)
        return quantile

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        if not self.has_rsample:
            raise NotImplementedError("A count, or a value with a mass at a bound, has no gradient; use sample.")
        return self._each(_observed, super().rsample(sample_shape))

    def _draw_chosen(self, pick: Callable[..., Tensor], generator: torch.Generator | None) -> Tensor:
        outputs, df, inflation = self.event_shape[0], pick(self.df), pick(self.inflation)

        def normal() -> Tensor:
            return df.new_empty(df.shape).normal_(generator=generator)

        def spread() -> Tensor:
            return (inflation * df / (2 * torch._standard_gamma(df / 2, generator=generator))).sqrt()

        noise = self.loc.new_zeros((*df.shape, outputs))
        if not all(map(self._is_independent, self.warps)):
            for column in self.scale_tril.unbind(-1):
                noise += pick(column, outputs) * normal().unsqueeze(-1)
            noise *= spread().unsqueeze(-1)
        for index, warp in enumerate(self.warps):
            if self._is_independent(warp):
                noise[..., index] = pick(self.scale_tril[..., index, :].norm(dim=-1)) * normal() * spread()
        return self._each(_observed, pick(self.loc, outputs) + noise)


def _constraint(warp: Warp) -> constraints.Constraint:
    if warp.support == "real":
        return constraints.real
    if warp.least is not None or warp.greatest is not None:
        return (constraints.integer_interval if warp.support == "count" else constraints.interval)(*warp.bounds)
    if warp.support == "count":
        return constraints.nonnegative_integer
    if warp.support == "unit":
        return constraints.unit_interval
    return constraints.nonnegative if warp.has_mass else constraints.positive


def _observed(warp: Warp, z: Tensor) -> Tensor:
    """y, kept off a limit that it can only reach by underflow or rounding."""
    if warp.support == "real":
        return z
    info = torch.finfo(z.dtype)
    low, high = (
        limit + side * (abs(limit) * info.eps + info.tiny) if math.isfinite(limit) else limit
        for limit, side in ((warp.low, 1), (warp.high, -1))
    )
    return warp.observe(warp.bend(z).clamp(low, high)) + 0.0


def _upper_edge(warp: Warp, y: Tensor) -> Tensor:
    """The greatest z that is observed as at most `y`."""
    below, above = y < warp.bounds[0], y >= warp.bounds[1]
    if warp.support == "count":
        y = y.floor() + 0.5
    below, above = below | (y <= warp.low), above | (y >= warp.high)
    least, greatest = _plausible_range(warp)
    z = warp.unbend(y.masked_fill(below | above, min(max(0.0, least), greatest)))
    return z.masked_fill(below, -math.inf).masked_fill(above, math.inf)


def _latent_edges(warp: Warp, y: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest z that are observed as `y`. An open end is far, as infinity has no gradient."""
    half, (least, greatest) = 0.5 * (warp.support == "count"), warp.bounds
    lower, upper = warp.unbend((y - half).clamp_min(least)), warp.unbend(y + half)
    return lower.masked_fill(y == least, -_FAR), upper.masked_fill(y == greatest, _FAR)


def _truncated_moments(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a standard normal within an interval. A narrow or a far one counts as a point."""
    flip = lower + upper > 0
    lower, upper = lower.where(~flip, -upper), upper.where(~flip, -lower)
    point = (upper - lower < 1e-3) | (upper < -20)
    low, high = lower.masked_fill(point, -1.0).clamp_min(-30), upper.masked_fill(point, 1.0).clamp_max(30)
    mass = ((-high / math.sqrt(2)).erfc() - (-low / math.sqrt(2)).erfc()) * math.sqrt(math.pi / 2)
    left, right = ((-edge.square() / 2).exp() / mass for edge in (low, high))
    variance = (1 + low * left - high * right - (left - right).square()).clamp(0, 1).masked_fill(point, 0.0)
    mean = upper.where(point, left - right)
    return mean.where(~flip, -mean), variance


def _plausible_range(warp: Warp) -> tuple[float, float]:
    """The support, less a margin at an open end, where the density tends to 0 or infinity."""
    margin = 0.01 * min(warp.softness, warp.high - warp.low)
    least, greatest = warp.bounds
    least = least if warp.low < least else warp.low + margin
    greatest = greatest if warp.high > greatest else warp.high - margin
    return least, greatest


def _into_support(warp: Warp, y: Tensor) -> tuple[Tensor, Tensor]:
    """`y`, with the nearest plausible value in place of any outside the support, and the log penalty."""
    inside = warp.contains(y)
    if holds(inside.all(), False):
        return y, torch.zeros_like(y)
    infinite = y.isinf()
    finite = y.masked_fill(infinite, 0.0)
    nearest = warp.observe(finite.detach().clamp(*_plausible_range(warp)))
    penalty = _LOG_SURPRISE - 2 * ((finite - nearest).abs() / warp.softness).log1p()
    if not warp.strict and not holds((inside | infinite).all(), True):
        message = (
            f"A target lies outside the support {warp.name!r} that was guessed from the training targets, and is "
            'scored as very unlikely; unless it is an error, set `support`, to "real" for example, and fit again.'
        )
        warnings.warn(message, FitWarning, stacklevel=4)
    return y.where(inside, nearest), penalty.masked_fill(infinite | warp.strict, -math.inf).masked_fill(inside, 0.0)


def _log_prob_with_masses(warp: Warp, y: Tensor, loc: Tensor, scale: Tensor, df: Tensor) -> Tensor:
    """Each component's log mass or log density (..., K) of one output's `y` (..., 1), which is in the support."""
    count = warp.support == "count"
    # A count's upper edge, or the one point that is observed as y.
    t, df = torch.broadcast_tensors((warp.unbend(y + 0.5 if count else y) - loc) / scale, df)
    least, greatest = ((y == bound).expand_as(t) for bound in warp.bounds)
    if count:
        lower = (warp.unbend((y - 0.5).clamp(min=warp.bounds[0] + 0.5)) - loc) / scale
        result = _log_between(lower.expand_as(t).where(~least, t - 1), t, df)
    else:
        lower, result = t, log_density(t.square(), df) - scale.log() + warp.log_derivative(y)
    ends, edge = least | greatest, t.where(least, -lower)
    if torch.compiler.is_compiling() or is_transformed(t):  # Neither can pick entries by a mask.
        return torch.where(ends, _log_cdf(edge, df), result)
    return result.masked_scatter(ends, _log_cdf(edge[ends], df[ends]))


def _log_cdf(t: Tensor, df: Tensor) -> Tensor:
    cdf = student_t_cdf(t, df)
    far = cdf < _UNDERFLOW
    if not holds(far.any(), True):
        return cdf.log()
    t = t.masked_fill(~far, -1.0)
    square = t.square()
    # Mills's ratio with its first correction, which holds this far out whatever df is.
    ratio = (1 / square + 1 / df) * -t / (1 + df / (df + 2) / square)
    return torch.where(far, log_density(square, df) + ratio.log(), cdf.masked_fill(far, 1.0).log())


def _log_between(lower: Tensor, upper: Tensor, df: Tensor) -> Tensor:
    """The log probability of an interval, from the nearer tail."""
    middle, flip = (lower + upper) / 2, lower + upper > 0
    near, far = _log_cdf(upper.where(~flip, -lower), df), _log_cdf(lower.where(~flip, -upper), df)
    # Where the tails all but cancel, the density is flat across the interval.
    flat = near - far < 1e-5
    width = (upper - lower).clamp(min=_UNDERFLOW)
    exact = near + (-(far - near).masked_fill(flat, -1.0).expm1()).log()
    return torch.where(flat, log_density(middle.square(), df) + width.log(), exact)
