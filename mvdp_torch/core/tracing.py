"""Predicting under `torch.func` and `torch.export`, where a tensor's values may not be there to read."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint


def holds(condition: Tensor, otherwise: bool) -> bool:
    """Whether the one-element `condition` is true, or `otherwise` if it cannot be read."""
    if torch.compiler.is_exporting():
        return otherwise
    try:
        return bool(condition)
    except RuntimeError:  # Under vmap.
        return otherwise


def has_gaps(values: Tensor) -> bool:
    """Whether `values` are seen to hold NaN."""
    return holds(values.detach().sum().isnan(), False)


def is_transformed(*tensors: Tensor) -> bool:
    """Whether a derivative of `torch.func` is being taken, or `vmap` is mapping over any of the `tensors`."""
    if torch.compiler.is_compiling():
        return False
    return any(torch.func.debug_unwrap(tensor) is not tensor for tensor in (torch.empty(0), *tensors))


def row_chunks(rows: Tensor, size: int) -> Sequence[Tensor]:
    """An exported program takes any number of rows, and so takes them whole."""
    return [rows] if torch.compiler.is_exporting() else rows.split(size)


def recomputed(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """`function(*tensors)`, whose intermediates are not kept for the backward pass, where torch allows that."""
    if not torch.is_grad_enabled() or is_transformed(*tensors):
        return function(*tensors)
    return checkpoint(function, *tensors, use_reentrant=False, preserve_rng_state=False)
