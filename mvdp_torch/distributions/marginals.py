"""The per-output cdf and quantiles of a Student-t mixture, in cache-sized blocks that skip negligible components.

Gradients are worked out only when asked for, so predicting outside `torch.no_grad()` costs nothing more.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mvdp_torch.core.tracing import is_transformed
from mvdp_torch.distributions.quantile_solver import Components, solve_quantiles
from mvdp_torch.distributions.student_t import batch_first, cdf_values, log_density, log_normaliser, student_t_cdf

_BLOCK = 2**16  # Entries times components.
_NEGLIGIBLE = 1e-11  # The weight that may be skipped, as a share of the probability sought.
_FAR_TAIL = 1e-4


class Marginals(NamedTuple):
    """Float64 CPU tensors. Points that go with them have shape (samples, rows, o)."""

    weight: Tensor  # (rows, K)
    df: Tensor  # (rows, K)
    inflation: Tensor  # (rows, K)
    loc: Tensor  # (rows, K, o)
    scale: Tensor  # (rows, K, o), before inflation


def marginal_cdf(x: Tensor, *parameters: Tensor) -> Tensor:
    """The cdf at x, for the fields of `Marginals`."""
    if not (torch.compiler.is_compiling() or is_transformed(x, *parameters)):
        return MarginalCdf.apply(x, *parameters)
    finite = x.isfinite()
    return torch.where(finite, _plain_cdf(x.where(finite, 0.0), Marginals(*parameters), torch.ones_like(x)), x > 0)


def marginal_quantile(p: Tensor, *parameters: Tensor) -> Tensor:
    """The quantile at p, for the fields of `Marginals`."""
    if torch.compiler.is_compiling():
        x = _quantile_operator(p.detach(), [part.detach() for part in parameters])
        if not torch.is_grad_enabled():
            return x
    elif is_transformed(p, *parameters):
        x = _Solution.apply(*(part.detach() for part in (p, *parameters)))
    else:
        return MarginalQuantile.apply(p, *parameters)
    # A Newton step of length 0 from the solution has the solution's first derivatives.
    marginals, point = Marginals(*parameters), x.where(x.isfinite(), 0.0)
    gap = p - _plain_cdf(point, marginals, torch.where(p > 0.5, -1.0, 1.0).to(p))
    return x + x.isfinite() * (gap - gap.detach()) / _density(point, marginals).detach().clamp_min(1e-300)


@torch.library.custom_op("mvdp_torch::marginal_quantile", mutates_args=())
def _quantile_operator(p: Tensor, parameters: list[Tensor]) -> Tensor:
    """`MarginalQuantile`'s value alone, which a compiler calls without tracing the solver's loop."""
    return _solve(p, Marginals(*parameters))


_quantile_operator.register_fake(lambda p, parameters: p.new_empty(p.shape))


class _Solution(torch.autograd.Function):
    """`MarginalQuantile`'s value alone, which torch.func can map."""

    @staticmethod
    def forward(p: Tensor, *parameters: Tensor) -> Tensor:
        return _solve(p, Marginals(*parameters))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Sequence[int | None], *inputs: Tensor) -> tuple[Tensor, int]:
        p, *parameters = batch_first(info.batch_size, in_dims, inputs)
        x = _Solution.apply(p.transpose(0, 1).flatten(1, 2), *(part.flatten(0, 1) for part in parameters))
        return x.unflatten(1, (info.batch_size, -1)), 1


class MarginalCdf(torch.autograd.Function):
    """`apply(x, *marginals)`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, *parameters: Tensor) -> Tensor:
        ctx.save_for_backward(x, *parameters)
        marginals = Marginals(*parameters)
        cdf = _map_blocks(_block_cdf, marginals, x, x.new_full(x.shape[1:2], _FAR_TAIL))
        # Far enough out, a component of negligible weight may hold most of the tail.
        far = (cdf < _FAR_TAIL).any(2).any(0).nonzero().squeeze(1)
        if len(far):
            subset = Marginals(*(part[far] for part in marginals))
            cdf[:, far] = _map_blocks(_block_cdf, subset, x[:, far], cdf[:, far].amin((0, 2)))
        return cdf.clamp_(max=1.0).masked_fill_(x == math.inf, 1.0)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, *parameters = ctx.saved_tensors
        return _cdf_gradients(grad, x, Marginals(*parameters), torch.ones_like(x), ctx.needs_input_grad)


class MarginalQuantile(torch.autograd.Function):
    """`apply(p, *marginals)`."""

    @staticmethod
    def forward(ctx: Any, p: Tensor, *parameters: Tensor) -> Tensor:
        x = _solve(p, Marginals(*parameters))
        ctx.save_for_backward(p, x, *parameters)
        return x

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        # cdf(x; θ) = p gives dx = (dp - ∂cdf/∂θ dθ) / density.
        p, x, *parameters = ctx.saved_tensors
        marginals = Marginals(*parameters)
        density = _density(x, marginals)
        grad_p = torch.where(density > torch.finfo(x.dtype).tiny, grad / density, 0.0)
        sign = torch.where(p > 0.5, -1.0, 1.0).to(p)
        return grad_p, *_cdf_gradients(-grad_p, x, marginals, sign, (False, *ctx.needs_input_grad[1:]))[1:]


def _solve(p: Tensor, marginals: Marginals) -> Tensor:
    inner = p.masked_fill((p == 0) | (p == 1), 0.5)
    tail = torch.minimum(inner.amin((0, 2)), 1 - inner.amax((0, 2)))
    x = _map_blocks(solve_quantiles, marginals, inner, tail)
    return x.masked_fill_(p == 0, -math.inf).masked_fill_(p == 1, math.inf)


def _density(x: Tensor, marginals: Marginals) -> Tensor:
    t, scale = _standardise(x, marginals)
    return (marginals.weight.unsqueeze(-1) * log_density(t.square(), marginals.df.unsqueeze(-1)).exp() / scale).sum(-2)


def _plain_cdf(x: Tensor, marginals: Marginals, sign: Tensor) -> Tensor:
    """From every component. Where `sign` is -1 it is the cdf less 1, which is precise on the right."""
    t = _standardise(x, marginals)[0] * sign.unsqueeze(-2)
    tails = student_t_cdf(t, marginals.df.unsqueeze(-1).expand_as(t))
    return sign * (marginals.weight.unsqueeze(-1) * tails).sum(-2)


def _standardise(x: Tensor, marginals: Marginals) -> tuple[Tensor, Tensor]:
    scale = marginals.scale * marginals.inflation.sqrt().unsqueeze(-1)
    return (x.unsqueeze(-2) - marginals.loc) / scale, scale


def _cdf_gradients(
    grad: Tensor, x: Tensor, marginals: Marginals, sign: Tensor, needed: tuple[bool, ...]
) -> tuple[Tensor | None, ...]:
    """Pull `grad` back to x and the parameters. `sign` is that of `_plain_cdf`."""
    if not any(needed):
        return (None,) * len(needed)
    finite = x.isfinite()
    leaves = [
        part.detach().requires_grad_(need)
        for part, need in zip((x.where(finite, 0.0), *marginals), needed, strict=True)
    ]
    with torch.enable_grad():
        cdf = _plain_cdf(leaves[0], Marginals(*leaves[1:]), sign)
    grads = iter(torch.autograd.grad(cdf, [leaf for leaf in leaves if leaf.requires_grad], grad.where(finite, 0.0)))
    return tuple(next(grads) if need else None for need in needed)


def _block_cdf(mixtures: Components, x: Tensor) -> Tensor:
    return cdf_values((x - mixtures.loc).div_(mixtures.scale), mixtures.df).mul_(mixtures.weight).sum(0)


def _map_blocks(
    function: Callable[[Components, Tensor], Tensor], marginals: Marginals, points: Tensor, smallest: Tensor
) -> Tensor:
    """Apply `function` to `points`, given the `smallest` probability (rows,) that each row has to resolve."""
    samples, _, outputs = points.shape
    threshold = smallest * (_NEGLIGIBLE / marginals.weight.shape[1])
    counts = (marginals.weight > threshold.unsqueeze(1)).sum(1).clamp_(min=1)
    result = points.new_empty(points.shape)
    for count in counts.unique().tolist():
        for rows in (counts == count).nonzero().squeeze(1).split(max(1, _BLOCK // (count * outputs))):
            mixtures = _heaviest_components(marginals, rows, count)
            repeats = min(samples, max(1, _BLOCK // mixtures.loc.numel()))
            if repeats > 1:
                mixtures = Components(*(part.repeat(1, repeats) for part in mixtures))
            for start in range(0, samples, repeats):
                block = points[start : start + repeats].index_select(1, rows)
                values = function(Components(*(part[:, : block.numel()] for part in mixtures)), block.flatten())
                result[start : start + repeats].index_copy_(1, rows, values.view_as(block))
    return result


def _heaviest_components(marginals: Marginals, rows: Tensor, count: int) -> Components:
    """The `count` heaviest components of each row, laid out as (count, rows * o)."""
    chosen = marginals.weight[rows].topk(count, dim=1, sorted=False).indices.T.contiguous()
    weight, df, inflation, loc, scale = (part[rows, chosen] for part in marginals)
    weight, df = weight.unsqueeze(-1), df.unsqueeze(-1)
    scale = scale * inflation.sqrt().unsqueeze(-1)
    peak = weight * log_normaliser(df).exp() / scale
    return Components(*(part.expand_as(loc).reshape(count, -1) for part in (weight, df, loc, scale, peak)))
