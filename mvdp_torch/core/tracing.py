"""Predicting under `torch.func`, `torch.compile` and `torch.export`, where a tensor's values cannot be read."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint


def holds(condition: Tensor, otherwise: bool) -> bool:
    """Whether the one-element `condition` is true, or `otherwise` if it cannot be read."""
    if torch.compiler.is_compiling():
        return otherwise
    try:
        return bool(condition)
    except RuntimeError:  # Under vmap.
        return otherwise


def has_gaps(values: Tensor) -> bool:
    """Whether `values` are seen to hold NaN. A compiled graph cannot branch on that, so it refuses them."""
    if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
        torch._assert_async(
            ~values.isnan().any(), "A compiled call cannot integrate out NaN; call the model uncompiled."
        )
    return holds(values.detach().sum().isnan(), False)


def is_transformed(*tensors: Tensor) -> bool:
    """Whether a derivative of `torch.func` is being taken, or `vmap` is mapping over any of the `tensors`."""
    if torch.compiler.is_compiling():
        return False
    return any(torch.func.debug_unwrap(tensor) is not tensor for tensor in (torch.empty(0), *tensors))


def asinh(values: Tensor) -> Tensor:
    """An exported program spells it out, since ONNX Runtime has it only in float32."""
    if not torch.compiler.is_exporting():
        return values.asinh()
    # Scaled so that no square overflows. The sign is 1 at 0, which keeps the gradient there.
    sign = 1 - 2 * (values < 0).to(values.dtype)
    scale = (size := sign * values).detach().clamp_min(1)
    return sign * (scale.log() + (size / scale + ((size / scale).square() + scale**-2).sqrt()).log())


def softplus(values: Tensor, beta: float, threshold: float) -> Tensor:
    """torch's, which a float64 export spells out for the same reason."""
    if not torch.compiler.is_exporting() or values.dtype != torch.float64:
        return torch.nn.functional.softplus(values, beta, threshold)
    return (values + values.abs()) / 2 + (-beta * values.abs()).exp().log1p() / beta


def row_chunks(rows: Tensor, size: int) -> Sequence[Tensor]:
    """A compiled or exported program takes any number of rows, and so takes them whole."""
    return [rows] if torch.compiler.is_compiling() else rows.split(size)


def recomputed(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """`function(*tensors)`, whose intermediates are not kept for the backward pass, where torch allows that."""
    if not torch.is_grad_enabled() or torch.compiler.is_compiling() or is_transformed(*tensors):
        return function(*tensors)
    return checkpoint(function, *tensors, use_reentrant=False, preserve_rng_state=False)
