"""The matrix-product form of a Gaussian mixture's E-step.

With z = [1, ...], a component's expected log joint is linear in the products z_i z_j. Holding them in Φ, a row per
observation, the E-step is the product WΦᵀ and the statistics are RΦ.

In `DPGLM` and `DPGMM`, a component's expected log joint is linear in the products of pairs of the D columns [1, x,
y], so an E-step is one matrix product and the statistics are a second, sparse when rows belong to few components.
Rows go in chunks of about 16 MB, and up to 512 MB of products are kept between passes, except for a stream. Above 64
columns the products are not formed. An iteration costs rows × components × D².
"""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor, nn
from torch.nn import functional

from mvdp_torch.core.chunking import CHUNK_ELEMENTS
from mvdp_torch.posteriors.base import Statistics

# Responsibilities below exp(-36) of a row's largest are lost in rounding; as subnormals they would slow the product.
MIN_LOGIT = -36.0
MAX_PRODUCT_WIDTH = 64
SPARSE_MIN_PRODUCTS = 100
SPARSE_MAX_DENSITY = 0.12
BLOCK_ROWS = 1024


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
    def squares(self) -> Tensor:
        """Where each z_j² is, (D,)."""
        return self.position.diagonal()

    @property
    def is_wide(self) -> bool:
        return self.cross_products and self.width > MAX_PRODUCT_WIDTH

    def chunk_rows(self, components: int) -> int:
        """How many rows to take at once, so that the working memory is bounded."""
        per_row = max(self.width if self.is_wide else self.size, 4 * components)
        return max(256, CHUNK_ELEMENTS // per_row)

    def principal_axes(self, moments: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """The means and the rising principal variances (K, D - 1) of z[1:], from summed products (K, F).

        The function turns scores (K, n, D - 1) on the principal axes into deviations from the means.
        """
        moments = moments / moments[:, :1].clamp_min(1e-100)
        mean = moments[:, 1 : self.width]
        if self.cross_products:
            variances, axes = torch.linalg.eigh(moments[:, self.position[1:, 1:]] - mean[:, :, None] * mean[:, None, :])
            return mean, variances, lambda scores: scores @ axes.mT
        variances, order = (moments[:, self.width :] - mean.square()).sort(1)
        return mean, variances, lambda scores: scores.take_along_dim(order.argsort(1)[:, None], 2)

    def products(self, z: Tensor, weight: Tensor | None = None) -> "Products":
        if self.is_wide:
            return WideProducts(self, z, weight)
        return (SparseProducts if self.size >= SPARSE_MIN_PRODUCTS and z.is_cpu else Products)(self, z, weight)


def _is_sparse(used: Tensor) -> bool:
    return bool(used.count_nonzero() < SPARSE_MAX_DENSITY * used.numel())


class Products:
    """A chunk of rows z (n, D) with their weights (n,), ready for repeated E-steps."""

    # For each row, the log Jacobian of its missing cells, which is taken back out of its logits.
    log_units: Tensor | float = 0.0

    def __init__(self, layout: Layout, z: Tensor, weight: Tensor | None = None) -> None:
        self.layout, self.z, self.weight = layout, z, weight

    @property
    def nbytes(self) -> int:
        return self.z.nbytes + len(self.z) * self.layout.size * self.z.element_size()

    @property
    def pieces(self) -> list["Products"]:
        """The parts that take an E-step on their own. Only a chunk with missing cells has several."""
        return [self]

    def given(self, coefficients: Tensor) -> "Products":
        """The rows as the components with these `coefficients` (K, F) would fill in their missing cells."""
        return self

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
        if self.layout.size >= SPARSE_MIN_PRODUCTS and responsibilities.is_cpu and _is_sparse(responsibilities.bool()):
            responsibilities = responsibilities.to_sparse()
        return responsibilities @ self.table

    def project(self, planes: Tensor) -> Tensor:
        """Linear forms (K, n), from their coefficients (K, D)."""
        return planes @ self.z.T

    def row_means(self, owner: Tensor) -> Tensor:
        """The expected z (n, D), given every row's component, `owner` (n,)."""
        return self.z

    def row_moments(self, owner: Tensor, rows: Tensor) -> Tensor:
        """The unweighted products (len(rows), F) of some `rows`, given every row's component, `owner` (n,)."""
        return Products(self.layout, self.z[rows]).table

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.weight is None else values * self.weight

    def assign(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The E-step: weighted responsibilities (K, n), and the weighted sum of the rows' log normalisers."""
        logits = self.evaluate(coefficients)
        return self._normalise(logits, logits.amax(0))

    def _normalise(self, logits: Tensor, largest: Tensor) -> tuple[Tensor, Tensor]:
        odds = logits.sub_(largest).clamp_min_(MIN_LOGIT - 1).exp_()
        torch.threshold_(odds, math.exp(MIN_LOGIT), 0.0)
        total = odds.sum(0)
        return odds.mul_(self.weighted(total.reciprocal())), self.weighted(total.log() + largest).sum()

    def expectation(self, coefficients: Tensor) -> Statistics:
        """The chunk's "moments" (K, F) and "log_likelihood" under the expected log joint `coefficients`."""
        rows = self.given(coefficients)
        responsibilities, log_likelihood = rows.assign(coefficients)
        return Statistics(moments=rows.sum(responsibilities), log_likelihood=log_likelihood)

    def divide(self, share: Tensor, halves: Tensor, with_entropy: bool) -> Statistics:
        """Divide each component's `share` (K, n) between two halves, whose coefficients are `halves` (2K, F).

        Gives the "first" halves' moments, the "surplus" of both halves' over the whole's, and the "entropy" gained.
        """
        sums = divide_by_odds(self, share, self.evaluate(torch.sub(*halves.chunk(2))), with_entropy)[1]
        return Statistics(sums, surplus=torch.zeros_like(sums["first"]))


def divide_by_odds(rows: Products, share: Tensor, odds: Tensor, with_entropy: bool) -> tuple[Tensor, Statistics]:
    """The first halves' probabilities (K, n) under the log `odds`, with their moments and the choice's entropy."""
    first = odds.clamp_(-30, 30).sigmoid()
    sums = Statistics(first=rows.sum(share * first))
    if with_entropy:
        sums["entropy"] = (share * (functional.softplus(odds) - first * odds)).sum(1)
    return first, sums


class SparseProducts(Products):
    """The same in many dimensions, where a row belongs to very few components and only those need any more work."""

    def evaluate(self, coefficients: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            return super().evaluate(coefficients)
        # MKL is a sixth faster on blocks that stay in the cache.
        forms = coefficients.new_empty(len(coefficients), len(self.z))
        for block, out in zip(self.table.split(BLOCK_ROWS), forms.split(BLOCK_ROWS, 1), strict=True):
            torch.mm(coefficients, block.T, out=out)
        return forms

    def expectation(self, coefficients: Tensor) -> Statistics:
        logits = self.evaluate(coefficients)
        largest = logits.amax(0)
        used = logits >= largest + MIN_LOGIT
        if not _is_sparse(used):
            responsibilities, log_likelihood = self._normalise(logits, largest)
            return Statistics(moments=responsibilities @ self.table, log_likelihood=log_likelihood)
        pairs = used.nonzero().T
        components, rows = pairs
        odds = (logits[components, rows] - largest[rows]).exp_()
        total = torch.zeros_like(largest).index_add_(0, rows, odds)
        odds *= self.weighted(total.reciprocal())[rows]
        shares = torch.sparse_coo_tensor(pairs, odds, logits.shape, is_coalesced=True, check_invariants=False)
        return Statistics(moments=shares @ self.table, log_likelihood=self.weighted(total.log() + largest).sum())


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
