"""A Gaussian mixture's E-step for rows with missing cells.

A component's expected log joint is quadratic in z, so the optimal q(missing cells | component) is Gaussian. A row's
logit is the log integral over those cells, and its statistics are the expected products. Both steps stay exact.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from mvdp_torch.core.linalg import LOG_2PI
from mvdp_torch.errors import InputError
from mvdp_torch.models.gaussian.gaps import Gaps, group_gaps
from mvdp_torch.models.gaussian.products import Layout, Products, divide_by_odds
from mvdp_torch.posteriors.base import Statistics


class IncompleteChunk:
    """Rows z (n, D) that hold NaN, as `pieces`: the complete rows, which keep the fast form, and groups of the rest.

    `log_scales` (D,) are the columns' log scales. The log Jacobian must leave out those of missing cells.
    """

    def __init__(self, layout: Layout, z: Tensor, weight: Tensor | None, log_scales: Tensor, components: int) -> None:
        missing = z.isnan()
        z, gapped = z.masked_fill(missing, 0.0), missing.any(1)

        def products(rows: Tensor) -> Products:
            return layout.products(z[rows], None if weight is None else weight[rows])

        self.pieces: list[Products] = [] if gapped.all() else [products(~gapped)]
        rows = gapped.nonzero()[:, 0]
        if not layout.cross_products:
            self.pieces.append(GappedProducts(products(rows), missing[rows].to(z), log_scales, None))
            return
        for gaps in group_gaps(missing[rows], components):
            pattern_rows = rows[gaps.rows]
            self.pieces.append(GappedProducts(products(pattern_rows), missing[pattern_rows].to(z), log_scales, gaps))

    @property
    def nbytes(self) -> int:
        return sum(piece.nbytes for piece in self.pieces)

    @property
    def z(self) -> Tensor:
        """Only a sampler asks for the rows themselves."""
        raise InputError(
            "Gibbs sampling of this model cannot take missing cells (NaN); use optimizer 'svrg' or 'vbem'."
        )


class GappedProducts(Products):
    """The `observed` rows, which hold 0 where `missing` (n, D) is 1. Without `gaps`, the columns are independent."""

    def __init__(self, observed: Products, missing: Tensor, log_scales: Tensor, gaps: Gaps | None) -> None:
        super().__init__(observed.layout, observed.z, observed.weight)
        self.observed, self.missing, self.gaps, self.log_units = observed, missing, gaps, missing @ log_scales

    @property
    def nbytes(self) -> int:
        return self.observed.nbytes + self.missing.nbytes

    def given(self, coefficients: Tensor) -> "Filled":
        return (IndependentlyFilled if self.gaps is None else JointlyFilled)(self, coefficients)

    def evaluate(self, coefficients: Tensor) -> Tensor:
        return self.given(coefficients).logits


class Filled(Products, ABC):
    """Gapped rows with each component's Gaussian over their missing cells, for one set of coefficients."""

    logits: Tensor  # (K, n)
    entropy: Tensor  # (K, n), of the missing cells

    def __init__(self, rows: GappedProducts, coefficients: Tensor) -> None:
        super().__init__(rows.layout, rows.z, rows.weight)
        self.rows, self.log_units = rows, rows.log_units
        gain, self.entropy = self._fill(coefficients)
        self.logits = rows.observed.evaluate(coefficients) + gain + self.entropy + rows.log_units

    @abstractmethod
    def _fill(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """How far the expected log joint (K, n) is above its value with zeros in the gaps, and the gaps' entropy."""

    def evaluate(self, coefficients: Tensor) -> Tensor:
        return self.logits.clone()

    def divide(self, share: Tensor, halves: Tensor, with_entropy: bool) -> Statistics:
        """Each half fills the gaps in its own way, so the halves do not add up to their parent."""
        one, other = (self.rows.given(half) for half in halves.chunk(2))
        first, sums = divide_by_odds(one, share, one.logits - other.logits, with_entropy)
        sums["surplus"] = sums["first"] + other.sum(share * (1 - first)) - self.sum(share)
        if with_entropy:
            sums["entropy"] += (share * (torch.lerp(other.entropy, one.entropy, first) - self.entropy)).sum(1)
        return sums


class JointlyFilled(Filled):
    def _fill(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        assert self.rows.gaps is not None
        self.gaps, forms = self.rows.gaps, coefficients[:, self.layout.position]
        # A cross product's coefficient is already the sum of two entries of the form.
        precision = -forms - torch.diag_embed(forms.diagonal(0, 1, 2))
        gradient = self.gaps.pick(self.z @ precision)
        self.mean, self.covariance, log_det = self.gaps.minimize(precision, gradient)
        count = gradient.shape[-1]
        return -((self.mean * gradient).sum(-1) + count) / 2, (count * (1 + LOG_2PI) - log_det) / 2

    def project(self, planes: Tensor) -> Tensor:
        return super().project(planes) + (planes[:, self.gaps.columns] * self.mean).sum(-1)

    def sum(self, responsibilities: Tensor) -> Tensor:
        gaps, layout, width = self.gaps, self.layout, self.layout.width
        weighted = self.mean * responsibilities[..., None]
        cross = gaps.place(weighted, width).mT @ self.z
        shares = responsibilities.new_zeros(self.covariance.shape[:2]).index_add_(1, gaps.pattern_of, responsibilities)
        second = self.covariance * shares[..., None, None]
        second.index_add_(1, gaps.pattern_of, weighted[..., None] * self.mean[:, :, None])
        cells = gaps.patterns[:, :, None] * width + gaps.patterns[:, None, :]
        extra = (cross + cross.mT).reshape(len(cross), -1).index_add_(1, cells.flatten(), second.flatten(1))
        return self.rows.observed.sum(responsibilities) + extra[:, layout.left * width + layout.right]

    def row_means(self, owner: Tensor) -> Tensor:
        return self.z.scatter(1, self.gaps.columns, self.mean.take_along_dim(owner[None, :, None], 0)[0])

    def row_moments(self, owner: Tensor, rows: Tensor) -> Tensor:
        columns, layout, component = self.gaps.columns[rows], self.layout, owner[rows]
        z = self.row_means(owner)[rows]
        covariance = self.covariance[component, self.gaps.pattern_of[rows]].triu()
        cells = layout.position[columns[:, :, None], columns[:, None, :]]
        return Products(layout, z).table.scatter_add(1, cells.flatten(1), covariance.flatten(1))


class IndependentlyFilled(Filled):
    def _fill(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        self.missing = self.rows.missing[:, 1:]
        linear, square = coefficients[:, self.layout.position[0, 1:]], coefficients[:, self.layout.squares[1:]]
        variance = -0.5 / square
        self.mean = linear * variance
        self.second = self.mean.square() + variance
        return (self.mean * linear - 1) / 2 @ self.missing.T, (1 + LOG_2PI + variance.log()) / 2 @ self.missing.T

    def project(self, planes: Tensor) -> Tensor:
        return super().project(planes) + (planes[:, 1:] * self.mean) @ self.missing.T

    @staticmethod
    def _products(counts: Tensor, mean: Tensor, second: Tensor) -> Tensor:
        return torch.cat([torch.zeros_like(counts[:, :1]), counts * mean, counts * second], 1)

    def sum(self, responsibilities: Tensor) -> Tensor:
        extra = self._products(responsibilities @ self.missing, self.mean, self.second)
        return self.rows.observed.sum(responsibilities) + extra

    def row_means(self, owner: Tensor) -> Tensor:
        return self.z + torch.nn.functional.pad(self.missing * self.mean[owner], (1, 0))

    def row_moments(self, owner: Tensor, rows: Tensor) -> Tensor:
        extra = self._products(self.missing[rows], self.mean[owner[rows]], self.second[owner[rows]])
        return super().row_moments(owner, rows) + extra


Chunk = Products | IncompleteChunk
