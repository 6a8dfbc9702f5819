"""The matrix-product form of a Gaussian mixture's E-step.

With z = [1, ...], a component's expected log joint is linear in the products z_i z_j. Holding them in Φ, a row per
observation, the E-step is the product WΦᵀ and the statistics are RΦ.
"""

import math
from functools import cached_property

import torch
from torch import Tensor, nn
from torch.nn import functional

from mvdp_torch.posteriors.base import Statistics

# Responsibilities below exp(-36) of a row's largest are lost in rounding; as subnormals they would slow the product.
MIN_LOGIT = -36.0
MAX_PRODUCT_WIDTH = 64
CHUNK_ELEMENTS = 2**21
SPARSE_MIN_PRODUCTS = 100
SPARSE_MAX_DENSITY = 0.12


class Layout(nn.Module):
    """Which products of `width` columns are kept, and where: the upper triangle, or just 1, z_j and z_j²."""

    left: Tensor
    right: Tensor
    position: Tensor

    def __init__(self, width: int, cross_products: bool = True) -> None:
        super().__init__()
        self.width, self.cross_products = width, cross_products
        pairs = torch.triu_indices(width, width)
        left, right = pairs if cross_products else pairs[:, (pairs[0] == 0) | (pairs[0] == pairs[1])]
        self.size = len(left)
        position = torch.zeros(width, width, dtype=torch.long)
        position[left, right] = position[right, left] = torch.arange(self.size)
        for name, index in {"left": left, "right": right, "position": position}.items():
            self.register_buffer(name, index, persistent=False)

    @property
    def is_wide(self) -> bool:
        return self.cross_products and self.width > MAX_PRODUCT_WIDTH

    def chunk_rows(self, components: int) -> int:
        """How many rows to take at once, so that the working memory is bounded."""
        per_row = max(self.width if self.is_wide else self.size, 4 * components)
        return max(256, CHUNK_ELEMENTS // per_row)

    def covariance(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        """The means (K, D - 1) and covariances (K, D - 1, D - 1) of z[1:], from summed products (K, F)."""
        moments = moments / moments[:, :1].clamp_min(1e-100)
        mean = moments[:, 1 : self.width]
        covariance = moments[:, self.position[1:, 1:]] - mean[:, :, None] * mean[:, None, :]
        return mean, covariance if self.cross_products else covariance.tril().triu()

    def products(self, z: Tensor, weight: Tensor | None = None) -> "Products":
        return (WideProducts if self.is_wide else Products)(self, z, weight)


class Products:
    """A chunk of rows z (n, D) with their weights (n,), ready for repeated E-steps."""

    def __init__(self, layout: Layout, z: Tensor, weight: Tensor | None = None) -> None:
        self.layout, self.z, self.weight = layout, z, weight

    @property
    def nbytes(self) -> int:
        return self.z.nbytes + len(self.z) * self.layout.size * self.z.element_size()

    @cached_property
    def table(self) -> Tensor:
        """Φ (n, F)."""
        z, width = self.z, self.layout.width
        if not self.layout.cross_products:
            return torch.cat([z, z[:, 1:].square()], 1)
        if len(z) < 16:
            return z[:, self.layout.left] * z[:, self.layout.right]
        if self.layout.size < SPARSE_MIN_PRODUCTS:
            # Short rows vectorise badly, so build the transpose.
            columns = z.T.contiguous()
            return torch.cat([columns[start] * columns[start:] for start in range(width)]).T
        return torch.cat([z[:, start, None] * z[:, start:] for start in range(width)], 1)

    def evaluate(self, coefficients: Tensor) -> Tensor:
        """Quadratic forms (K, n), from their coefficients (K, F)."""
        return coefficients @ self.table.T

    def sum(self, responsibilities: Tensor) -> Tensor:
        """Summed products (K, F), under `responsibilities` (K, n) that already include the rows' weights."""
        if self.layout.size >= SPARSE_MIN_PRODUCTS and responsibilities.is_cpu:
            # In many dimensions a row belongs to very few components.
            used = responsibilities != 0
            counts = used.sum(1)
            if counts.sum() < SPARSE_MAX_DENSITY * used.numel():
                components, rows = used.nonzero(as_tuple=True)
                return functional.embedding_bag(
                    rows,
                    self.table,
                    counts.cumsum(0) - counts,
                    mode="sum",
                    per_sample_weights=responsibilities[components, rows],
                )
        return responsibilities @ self.table

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.weight is None else values * self.weight

    def assign(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The E-step: weighted responsibilities (K, n), and the weighted sum of the rows' log normalisers."""
        logits = self.evaluate(coefficients)
        largest = logits.amax(0)
        odds = logits.sub_(largest).clamp_min_(MIN_LOGIT - 1).exp_()
        torch.threshold_(odds, math.exp(MIN_LOGIT), 0.0)
        total = odds.sum(0)
        return odds.mul_(self.weighted(total.reciprocal())), self.weighted(total.log() + largest).sum()

    def expectation(self, coefficients: Tensor) -> Statistics:
        """The chunk's "moments" (K, F) and "log_likelihood" under the expected log joint `coefficients`."""
        responsibilities, log_likelihood = self.assign(coefficients)
        return Statistics(moments=self.sum(responsibilities), log_likelihood=log_likelihood)


class WideProducts(Products):
    """The same without Φ, which grows as D²: one component at a time."""

    @property
    def nbytes(self) -> int:
        return self.z.nbytes

    def evaluate(self, coefficients: Tensor) -> Tensor:
        position = self.layout.position
        return torch.stack([((self.z @ row[position].triu()) * self.z).sum(1) for row in coefficients])

    def sum(self, responsibilities: Tensor) -> Tensor:
        sums = []
        for row in responsibilities:
            used = row != 0
            z = self.z[used]
            sums.append(((z.T * row[used]) @ z)[self.layout.left, self.layout.right])
        return torch.stack(sums)
