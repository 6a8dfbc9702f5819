"""Predicting for many rows in bounded working memory."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

CHUNK_ELEMENTS = 2**21


def squared_norms(z: Tensor, maps: Tensor) -> Tensor:
    """|A z|² (n, K, G) for rows z (n, G, D) and maps A (K, G, m, D)."""
    if maps.shape[1] == 1:  # One plain product, without einsum's overhead.
        mapped = torch.nn.functional.linear(z, maps.flatten(0, 2)).view(z.shape[0], *maps.shape[:3])
    else:
        mapped = torch.einsum("ngd,kgmd->nkgm", z, maps)
    return (mapped * mapped).sum(-1)


def map_rows(function: Callable[[Tensor], Tensor], rows: Tensor, elements_per_row: int) -> Tensor:
    """`function(rows)` in chunks, whose intermediates are recomputed rather than kept for the backward pass."""
    size = max(1, CHUNK_ELEMENTS // elements_per_row)
    if rows.shape[0] <= size:
        return function(rows)
    chunks = rows.split(size)
    if not torch.is_grad_enabled():
        return torch.cat([function(chunk) for chunk in chunks])
    return torch.cat([checkpoint(function, chunk, use_reentrant=False, preserve_rng_state=False) for chunk in chunks])
