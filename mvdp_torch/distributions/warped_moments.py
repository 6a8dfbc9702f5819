"""The mean and variance of one warped Student-t, by a fixed quadrature that carries gradients."""

import math

import torch
from torch import Tensor

from mvdp_torch.core.tracing import asinh, holds, is_transformed, recomputed, softplus
from mvdp_torch.distributions.warp import Warp

_NODES = 48
_DEPTH = 40.0  # The outermost nodes lie where twice the log density has fallen by this much.
_BLOCK = 2**12  # Components at a time, so that their nodes stay in the cache.
_WINDOW = 12  # How many steps of a count are summed one by one.
_NARROW = 8.0  # Rounding matters if the centre ± one scale spans fewer counts than this.


def warped_moments(warp: Warp, loc: Tensor, scale: Tensor, df: Tensor, variance: bool) -> Tensor:
    """The means, and the variances if asked for, stacked as (1 or 2, ..., K). `loc` has the whole shape (..., K)."""
    if warp.support == "real":
        return torch.stack([loc, (scale.square() * df / (df - 2)).expand_as(loc)]) if variance else loc.unsqueeze(0)
    if torch.compiler.is_compiling() or loc.numel() <= _BLOCK:
        return _block(warp, loc, scale, df, *_grid(df), variance)
    shape, size = loc.shape, loc.shape[-1]
    grid = _grid(df) if df.ndim < 2 else None
    recompute = torch.is_grad_enabled() and any(part.requires_grad for part in (loc, scale, df))

    def run(loc: Tensor, scale: Tensor, own_df: Tensor) -> Tensor:
        return _block(warp, loc, scale, own_df, *(grid or _grid(own_df)), variance)

    rows = (part.expand(shape).reshape(-1, size).split(max(1, _BLOCK // size)) for part in (loc, scale, df))
    blocks = [
        # Autograd would otherwise keep every node of every block.
        recomputed(run, *parts) if recompute else run(*parts)
        for parts in zip(*rows, strict=True)
    ]
    return torch.cat(blocks, 1).reshape(-1, *shape)


def _quick_softplus(values: Tensor, beta: float, threshold: float) -> Tensor:
    """Without log1p, which takes most of the time. It loses only values that are too small to count in a moment."""
    if (
        values.dtype != torch.float64
        or torch.is_grad_enabled()
        or torch.compiler.is_compiling()
        or is_transformed(values)
    ):
        return softplus(values, beta, threshold)
    return (values * beta).clamp_(-0.9 * threshold, threshold).exp_().add_(1).log_().div_(beta).maximum(values)


def _grid(df: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights (..., nodes) of the trapezoid rule in u, where t = sinh(u). Heavy tails get a wider grid."""
    df = df.unsqueeze(-1)
    power = df + 1
    reach = asinh((df * (_DEPTH / power).expm1()).sqrt())
    growth = (reach * torch.linspace(-1, 1, _NODES, dtype=df.dtype, device=df.device)).exp()
    t = (growth - growth.reciprocal()) * 0.5  # torch's own sinh is several times slower.
    weights = ((t * t / df).log1p() * (power * -0.5)).exp() * (growth - t)
    return t, weights / weights.sum(-1, keepdim=True)


def _block(warp: Warp, loc: Tensor, scale: Tensor, df: Tensor, t: Tensor, weights: Tensor, variance: bool) -> Tensor:
    y = warp.bend(torch.addcmul(loc.unsqueeze(-1), scale.unsqueeze(-1), t), _quick_softplus)
    if warp.has_mass:
        y = y.clamp(*warp.bounds)
    mean = (y * weights).sum(-1)
    moments = mean.unsqueeze(0)
    if variance:
        # Near df = 2 much of the variance lies beyond any grid. The two outermost nodes stand in for it.
        missing = (df / (df - 2) - (weights * t * t).sum(-1)).clamp(min=0) / (2 * t[..., 0].square())
        squares = (y - mean.unsqueeze(-1)).square()
        spread = (squares * weights).sum(-1) + missing * (squares[..., 0] + squares[..., -1])
        moments = torch.stack([mean, spread])
    return _rounded(warp, moments, loc, scale, df, y, weights) if warp.support == "count" else moments


def _rounded(warp: Warp, moments: Tensor, loc: Tensor, scale: Tensor, df: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """Correct the `moments` of the unrounded `y`: in a window about the centre, tail sums replace the quadrature."""
    with torch.no_grad():
        narrow = warp.bend(loc + scale) - warp.bend(loc - scale) < _NARROW
        centre = warp.observe(warp.bend(loc))
        first = (centre - _WINDOW // 2).clamp(min=warp.bounds[0])
    if not holds(narrow.any(), True):
        return moments if len(moments) == 1 else torch.stack([moments[0], moments[1] + 1 / 12])
    edges = first.unsqueeze(-1) + torch.arange(0.5, _WINDOW, dtype=loc.dtype, device=loc.device)
    offsets = edges - centre.unsqueeze(-1)
    # Counted outwards from the centre, so that a nearly certain count keeps its small variance.
    side = offsets.sign()
    beyond = _rough_tail(side * (warp.unbend(edges) - loc.unsqueeze(-1)) / scale.unsqueeze(-1), df.unsqueeze(-1))
    beyond = beyond * (edges < warp.bounds[1])
    inside = y.clamp(first.unsqueeze(-1), first.unsqueeze(-1) + _WINDOW)
    shift = (side * beyond).sum(-1) + ((y - inside) * weights).sum(-1)
    mean = torch.where(narrow, centre + shift, moments[0])
    if len(moments) == 1:
        return mean.unsqueeze(0)
    unrounded = ((inside - centre.unsqueeze(-1)).square() * weights).sum(-1)
    outside = (moments[1] + (moments[0] - centre).square() - unrounded).clamp(min=0)
    spread = 2 * (offsets.abs() * beyond).sum(-1) + outside - shift.square()
    return torch.stack([mean, torch.where(narrow, spread.clamp(min=0), moments[1] + 1 / 12)])


def _rough_tail(t: Tensor, df: Tensor) -> Tensor:
    """P(T > t) by Hill's (1970) series: within 1e-3 at df = 2 and 1e-5 from df = 5, and far cheaper than SciPy's."""
    ratio = (t * t / df).clamp(min=1e-12)  # Keeps the root's gradient finite at t = 0.
    square = (ratio.log1p() * (df - 0.5)).clamp(max=150.0)
    denominator = 48 * (df - 0.5).square()
    cubic = ((0.4 * square + 3.3) * square + 24) * square + 85.5
    correction = square + 3 - cubic / (0.8 * square * square + (100 + denominator))
    deviate = (correction / denominator + 1) * t * (square / (ratio * df)).sqrt()
    return (deviate * math.sqrt(0.5)).clamp(max=8.5).erfc() * 0.5
