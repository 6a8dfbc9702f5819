"""Predicting for many rows in bounded working memory."""

from collections.abc import Callable

import torch
from torch import Tensor

from mvdp_torch.core.tracing import recomputed, row_chunks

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
    chunks = row_chunks(rows, max(1, CHUNK_ELEMENTS // elements_per_row))
    return function(rows) if len(chunks) == 1 else torch.cat([recomputed(function, chunk) for chunk in chunks])
