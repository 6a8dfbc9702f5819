"""Groups of past rows, known only by their summed products."""

import math

import torch
from torch import Tensor

from mvdp_torch.core.chunking import CHUNK_ELEMENTS
from mvdp_torch.models.gaussian.products import Layout, Products


class Clumps(Products):
    """Clumps with the `moments` (n, F), each as one weighted row of mean products.

    The rows in a clump share their responsibilities, so the ELBO is still a lower bound for the original rows.
    """

    def __init__(self, layout: Layout, moments: Tensor) -> None:
        moments = moments[moments[:, 0] > 0]
        self.table = moments / moments[:, :1]
        super().__init__(layout, self.table[:, : layout.width], moments[:, 0])

    def row_moments(self, owner: Tensor, rows: Tensor) -> Tensor:
        return self.table[rows]


def add_by_label(sums: Tensor, rows: Products, owner: Tensor, labels: Tensor) -> None:
    """Add each row's weighted products to `sums` (clumps, F) at its label; gaps are filled by the row's `owner`."""
    for part in torch.arange(len(labels), device=labels.device).split(max(1, CHUNK_ELEMENTS // rows.layout.size)):
        moments = rows.row_moments(owner, part)
        sums.index_add_(0, labels[part], moments if rows.weight is None else moments * rows.weight[part, None])


def stand_in_rows(layout: Layout, moments: Tensor, rows: int, generator: torch.Generator) -> Products:
    """At least `rows` Gaussian rows whose summed products are exactly one component's `moments` (F,)."""
    mean, variances, from_axes = layout.principal_axes(moments[None])
    rows = max(rows, layout.width if layout.cross_products else 2)
    noise = torch.randn(rows, layout.width - 1, generator=generator, dtype=torch.float64).to(moments)
    noise = noise - noise.mean(0)
    unit = torch.linalg.qr(noise).Q if layout.cross_products else noise / noise.norm(dim=0)
    z = mean + from_axes((unit * math.sqrt(rows) * variances.clamp_min(0).sqrt())[None])[0]
    return layout.products(torch.nn.functional.pad(z, (1, 0), value=1.0), (moments[0] / rows).expand(rows))
