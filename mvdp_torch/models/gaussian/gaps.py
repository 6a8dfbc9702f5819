"""Rows with missing cells, grouped so that Gaussian conditioning is a few batched solves."""

from typing import NamedTuple

from torch import Tensor

from mvdp_torch.core.chunking import CHUNK_ELEMENTS
from mvdp_torch.core.linalg import cholesky, invert_tril, log_det


class Gaps(NamedTuple):
    """n rows that each lack m cells, in one of P patterns."""

    rows: Tensor  # (n,), where they are among all the rows
    patterns: Tensor  # (P, m), the missing columns in rising order
    pattern_of: Tensor  # (n,)

    @property
    def columns(self) -> Tensor:
        """(n, m)."""
        return self.patterns[self.pattern_of]

    def pick(self, values: Tensor) -> Tensor:
        """The missing cells (K, n, m) of `values` (K, n, D)."""
        return values.gather(2, self.columns.expand(len(values), -1, -1))

    def place(self, cells: Tensor, width: int) -> Tensor:
        """`cells` (K, n, m) among zeros, (K, n, width)."""
        return cells.new_zeros(*cells.shape[:2], width).scatter_(2, self.columns.expand_as(cells), cells)

    def blocks(self, matrices: Tensor) -> Tensor:
        """Each pattern's rows and columns (K, P, m, m) of `matrices` (K, D, D)."""
        return matrices[:, self.patterns[:, :, None], self.patterns[:, None, :]]

    def minimize(self, precision: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Minimise a quadratic, of Hessian Λ = `precision` (K, D, D) and `gradient` (K, n, m), over the gaps.

        Returns the step (K, n, m), each pattern's Λₘₘ⁻¹ (K, P, m, m), and log |Λₘₘ| (K, n).
        """
        tril = cholesky(self.blocks(precision))
        root = invert_tril(tril)
        inverse = root.mT @ root
        step = -(inverse[:, self.pattern_of] * gradient[:, :, None]).sum(-1)
        return step, inverse, log_det(tril)[:, self.pattern_of]


def group_gaps(missing: Tensor, components: int) -> list[Gaps]:
    """All the rows of the mask `missing` (n, D), by their number of missing cells and in parts of bounded memory."""
    counts, groups = missing.sum(1), []
    for count in counts.unique().tolist():
        per_row = components * max(missing.shape[1], count**2)
        for rows in (counts == count).nonzero()[:, 0].split(max(1, CHUNK_ELEMENTS // per_row)):
            masks, pattern_of = missing[rows].unique(dim=0, return_inverse=True)
            groups.append(Gaps(rows, masks.nonzero()[:, 1].view(len(masks), count), pattern_of))
    return groups
