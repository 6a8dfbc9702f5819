"""Sharing a prediction out among the columns, by integrated gradients (Sundararajan, Taly and Yan, 2017)."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.models.reading.reader import Reader

BACKGROUND, CHUNK_ROWS = 256, 1024


def integrated_gradients(
    function: Callable[..., Tensor],
    ends: Sequence[Tensor],
    starts: Sequence[Tensor],
    owners: Sequence[Tensor],
    size: int,
    nodes: int,
) -> Tensor:
    """What each of `size` columns adds to `function`'s values (n, o), along the lines from `starts` to `ends` (n, ·).

    `owners` gives the column of each of their entries. Returns (n, o, size).
    """
    found = []
    for node, weight in zip(*np.polynomial.legendre.leggauss(nodes), strict=True):
        with torch.enable_grad():
            leaves = [
                start.lerp(end, (node + 1) / 2).detach().requires_grad_()
                for start, end in zip(starts, ends, strict=True)
            ]
            slopes = [torch.autograd.grad(own, leaves, retain_graph=True) for own in function(*leaves).sum(0)]
        total = ends[0].new_zeros(len(ends[0]), len(slopes), size)
        for start, end, owner, own in zip(starts, ends, owners, zip(*slopes, strict=True), strict=True):
            total.index_add_(2, owner, torch.stack(own, 1) * (end - start)[:, None])
        found.append(total * (weight / 2))
    return torch.stack(found).sum(0)


@torch.no_grad()
def attribute(reader: Reader, x: Tensor) -> tuple[Tensor, Tensor]:
    """The columns' attributions (n, o, columns), and the baseline (o,) with which they sum to the predictions at x."""
    background = reader.background(BACKGROUND)
    usual, baseline = reader.contributions(background, background).mean(0), reader.model(background).mean.mean(0)
    parts = []
    for rows in x.split(CHUNK_ROWS):
        found = reader.contributions(rows, background) - usual
        # The attributions miss a little, from the quadrature and a skewed noise. It is shared out by their sizes.
        left, sizes = reader.model(rows).mean - baseline - found.sum(2), found.abs() + 1e-30
        parts.append(found + left[..., None] * (sizes / sizes.sum(2, keepdim=True)))
    return torch.cat(parts), baseline
