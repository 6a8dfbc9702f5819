"""The standard Student-t's density, and the cdf that torch lacks."""

import math
from collections.abc import Sequence
from typing import Any

import scipy
import torch
from torch import Tensor

from mvdp_torch.core.tracing import holds

# The normal expansion holds to about 1e-10, relatively, above this df and while its deviate² is below df / 8.
_EXPANSION_MIN_DF = 100.0
# Above this df it holds, with one term fewer, until the cdf underflows.
_SHORT_EXPANSION_MIN_DF = 1e5
# For fewer values than this, its many steps cost more than they save.
_EXPANSION_MIN_SIZE = 256


def log_normaliser(df: Tensor, size: int = 1) -> Tensor:
    """The log density at the centre of a standard Student-t in `size` dimensions."""
    wide = df.double()
    half = wide * 0.5
    exact = ((half + size / 2).lgamma() - half.lgamma()).sub((wide * math.pi).log(), alpha=size / 2)
    if holds((moderate := wide < 1e6).all(), False):
        return exact.to(df.dtype)
    limit = size * (size - 2) / 4 / wide - size / 2 * math.log(2 * math.pi)
    return torch.where(moderate, exact, limit).to(df.dtype)  # The log-gammas cancel when df is huge.


def log_density(squared_distance: Tensor, df: Tensor, size: int = 1) -> Tensor:
    return log_normaliser(df, size).addcmul(df + float(size), (squared_distance / df).log1p(), value=-0.5)


def variance_factor(df: Tensor) -> Tensor:
    """df / (df - 2), or 1 where that diverges: callers put in the infinity, which keeps gradients finite."""
    return df / torch.where(df > 2, df - 2, df)


def cdf_values(t: Tensor, df: Tensor, log_kernel: Tensor | None = None) -> Tensor:
    """The cdf, without gradients, for float64 CPU tensors. `log_kernel` is log(1 + t²/df), if already known."""
    if t.numel() < _EXPANSION_MIN_SIZE or df.max() < _EXPANSION_MIN_DF:
        return _exact_cdf(t, df)
    if log_kernel is None:
        log_kernel = t.square().div_(df).log1p_()
    # Hill's (1970) series for the normal deviate with the same cdf: ten times as fast as the incomplete beta.
    shifted = df - 0.5
    square = (log_kernel * shifted).clamp_(max=1600.0)  # The cdf has underflowed by here.
    denominator = shifted.square_().mul_(48)
    correction = square + 3
    short = df.min() >= _SHORT_EXPANSION_MIN_DF
    if not short:
        cubic = (0.4 * square).add_(3.3).mul_(square).add_(24).mul_(square).add_(85.5)
        correction -= cubic.div_(square.square().mul_(0.8).add_(100).add_(denominator))
    deviate = correction.div_(denominator).add_(1).mul_(square.sqrt_()).copysign_(t)
    cdf = deviate.mul_(-math.sqrt(0.5)).erfc_().mul_(0.5)
    if not short:
        # Far to the right both forms round to one.
        inexact = (df < _EXPANSION_MIN_DF) | ((log_kernel > 0.125) & (cdf < 1))
        where = inexact.nonzero(as_tuple=True)
        cdf[where] = _exact_cdf(t.expand_as(cdf)[where], df.expand_as(cdf)[where])
    return cdf


def _exact_cdf(t: Tensor, df: Tensor) -> Tensor:
    return torch.as_tensor(scipy.special.stdtr(df.detach().numpy(), t.detach().numpy()))


def student_t_cdf(t: Tensor, df: Tensor) -> Tensor:
    """The cdf, differentiable in both `t` and `df`, which are float64 tensors of one shape."""
    return _cdf_operator(t, df) if torch.compiler.is_compiling() else _Cdf.apply(t, df)


class _Cdf(torch.autograd.Function):
    @staticmethod
    def forward(t: Tensor, df: Tensor) -> Tensor:
        return cdf_values(t.cpu(), df.cpu()).contiguous().to(t.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None]:
        t, df = ctx.saved_tensors
        by_df = grad * _df_derivative(t, df) if ctx.needs_input_grad[1] else None
        return grad * log_density(t.square(), df).exp(), by_df

    @staticmethod
    def jvp(ctx: Any, t_tangent: Tensor, df_tangent: Tensor) -> Tensor:
        t, df = ctx.saved_tensors
        return t_tangent * log_density(t.square(), df).exp() + df_tangent * _df_derivative(t, df)

    @staticmethod
    def vmap(info: Any, in_dims: Sequence[int | None], *inputs: Tensor) -> tuple[Tensor, int]:
        return _Cdf.apply(*batch_first(info.batch_size, in_dims, inputs)), 0


# A compiler can call SciPy only as an operator, and torch.func can differentiate it only as a Function.
_cdf_operator = torch.library.custom_op("mvdp_torch::student_t_cdf", _Cdf.forward, mutates_args=())
_cdf_operator.register_fake(lambda t, df: t.new_empty(t.shape))
_cdf_operator.register_autograd(_Cdf.backward, setup_context=_Cdf.setup_context)


def batch_first(size: int, dims: Sequence[int | None], tensors: Sequence[Tensor]) -> list[Tensor]:
    """The `tensors` of a vmap rule, each with the mapped dimension first."""
    pairs = zip(tensors, dims, strict=True)
    return [one.expand(size, *one.shape) if dim is None else one.movedim(dim, 0) for one, dim in pairs]


def _df_derivative(t: Tensor, df: Tensor) -> Tensor:
    """The cdf's derivative in df. It has no closed form, so this is a central difference on the nearer tail."""
    tail, step = -t.abs(), 1e-5 * df
    return t.sign() * (student_t_cdf(tail, df - step) - student_t_cdf(tail, df + step)) / (2 * step)
