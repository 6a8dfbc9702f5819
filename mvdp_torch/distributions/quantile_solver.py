"""Quantiles of many one-dimensional Student-t mixtures at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.distributions.student_t import cdf_values
from mvdp_torch.errors import NumericalError

_MAX_ITERATIONS = 300
_LAST_STEP = 2e-4  # Halley's method cubes the error, so a step this small, in scales, leaves about 1e-11.
_FARTHEST = 1e150  # In scales; beyond it t² overflows.


class Components(NamedTuple):
    """One mixture a column: float64 CPU tensors of shape (components, entries)."""

    weight: Tensor
    df: Tensor
    loc: Tensor
    scale: Tensor
    peak: Tensor  # The weighted density at `loc`.


@torch.inference_mode()
def solve_quantiles(mixtures: Components, p: Tensor) -> Tensor:
    """The x (entries,) at which each mixture's cdf is p (entries,), for 0 < p < 1."""
    # Mirroring the upper half leaves only lower tails, whose probabilities keep all their digits.
    sign = torch.where(p > 0.5, -1.0, 1.0).to(p)
    tail = torch.minimum(p, 1 - p)
    mixtures = mixtures._replace(loc=mixtures.loc * sign)
    x, low, high = _start_and_bracket(mixtures, tail)
    centre, narrowest = x, mixtures.scale.amin(0)
    last_error = torch.full_like(x, math.inf)
    result, pending = torch.empty_like(x), torch.arange(len(x))

    for _ in range(_MAX_ITERATIONS):
        error, step = _error_and_step(mixtures, x, tail)
        low, high = torch.where(error < 0.0, x, low), torch.where(error > 0.0, x, high)
        error = error.abs()
        proposal = x - step
        converged = ((error < _LAST_STEP) & (step.abs() < _LAST_STEP * narrowest)) | ((proposal == x) & (error < 1.0))
        stalled = ~(converged | ((proposal > low) & (proposal < high) & (error < 0.7 * last_error)))
        if stalled.any():
            at = stalled.nonzero().squeeze(1)
            proposal[at] = _midpoint(low[at], high[at], centre[at], narrowest[at])
            converged[at] = (proposal[at] <= low[at]) | (proposal[at] >= high[at])
        exact = error < 1e-14
        x = torch.where(exact, x, proposal)
        last_error = error.masked_fill_(stalled, math.inf)
        unconverged = (~(converged | exact)).nonzero().squeeze(1)
        if len(unconverged) < len(x):
            result[pending] = x
            if len(unconverged) == 0:
                return result * sign
            mixtures = Components(*(part.gather(1, unconverged.expand(len(part), -1)) for part in mixtures))
            x, low, high, tail, centre, narrowest, last_error, pending = (
                part.index_select(0, unconverged)
                for part in (x, low, high, tail, centre, narrowest, last_error, pending)
            )
    raise NumericalError("A quantile did not converge; check that the distribution's parameters are finite.")


def _start_and_bracket(mixtures: Components, tail: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A mixture's quantile lies among its components', and each of those has bounds in closed form."""
    weight, df, loc, scale, _ = mixtures
    normal = torch.special.ndtri(tail)
    # A t's tail is heavier than the normal's, and at most ½ (1 + t²/df)^(-df/2).
    reach = (-2 * torch.log(2 * tail) / df).expm1_().mul_(df).sqrt_().clamp_(max=_FARTHEST)
    low = torch.addcmul(loc, reach, scale, value=-1).amin(0)
    high = torch.addcmul(loc, normal, scale).amax(0)
    mean = (weight * loc).sum(0)
    widened = ((normal.square() + 1) / 4 / df).add_(1).mul_(scale)
    spread = (loc - mean).square_().add_(widened.square_()).mul_(weight).sum(0).sqrt_()
    return (mean + normal * spread).clamp_(low, high), low, high


def _error_and_step(mixtures: Components, x: Tensor, tail: Tensor) -> tuple[Tensor, Tensor]:
    """log(cdf / tail), which is nearly quadratic far out, and Halley's step towards its root."""
    weight, df, loc, scale, peak = mixtures
    t = (x - loc).div_(scale)
    kernel = t.square().div_(df)
    log_kernel = kernel.log1p()
    cdf = cdf_values(t, df, log_kernel).mul_(weight).sum(0)
    power = df + 1.0
    densities = log_kernel.mul_(power).mul_(-0.5).exp_().mul_(peak)
    density = densities.sum(0)
    falloff = densities.mul_(t).mul_(power).div_(kernel.add_(1.0).mul_(df).mul_(scale)).sum(0)
    error = (cdf / tail).log_()
    derivative = density / cdf
    newton = error / derivative
    return error, newton / derivative.addcdiv_(falloff, density).mul_(newton).mul_(0.5).add_(1.0).clamp_(0.5, 2.0)


def _midpoint(low: Tensor, high: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    """Bisect, on a logarithmic scale where the bracket spans orders of magnitude, as heavy tails make it."""
    start, end = torch.asinh((low - centre) / scale), torch.asinh((high - centre) / scale)
    logarithmic = centre + scale * torch.sinh((start + end) / 2)
    return torch.where((end - start > 4) & (logarithmic > low) & (logarithmic < high), logarithmic, (low + high) / 2)
