"""Standardising the inputs, and measuring how far a row lies from those seen in training."""

import torch
from torch import Tensor

from mvdp_torch.core.buffers import Sized, store_constants
from mvdp_torch.models.table.encoder.ramps import STEP_HEIGHT, fitted_scaler

# Standardised inputs are clipped here, far beyond where any feature still changes.
MAX_DEVIATIONS = 1e6
# A linear term stops growing here, so that one mistyped input cannot tilt it.
LINEAR_REACH = 8.0
MAX_TERMS = 1024


class Inputs(Sized):
    """The scaling and range of d inputs, and which of their cells become linear terms.

    A row has 2d cells: its standardised inputs, and then marks that say which are missing.
    """

    loc: Tensor
    scale: Tensor
    least: Tensor
    most: Tensor
    complete: Tensor  # (d,), 1 for an input that no training row lacks
    cell: Tensor  # (T,), each term's cell, the most relevant first
    centre: Tensor
    factor: Tensor
    linear_reach: Tensor

    def __init__(self) -> None:
        super().__init__(buffers="loc scale least most complete cell centre factor")
        store_constants(self, linear_reach=LINEAR_REACH)

    def fit(self, x: Tensor, y: Tensor, weight: Tensor, size: int = MAX_TERMS) -> None:
        """From training rows x (n, d), with standardised targets y (n, o) that rank the terms, to keep `size`."""
        scaler = fitted_scaler(x, weight)
        self.assign(loc=scaler.loc, scale=scaler.scale)
        cells = self._cells(values := self(x))
        known = values.nan_to_num(0.0)
        least, most, centre = cells.amin(0), cells.amax(0), cells.mean(0)
        # A column of two values keeps a fixed step height, since standardising would make a rare value huge.
        is_step = ((cells == least) | (cells == most)).all(0)
        factor = torch.where(is_step, STEP_HEIGHT / (most - least), 1.0)
        relevance = ((cells - centre).T @ y.nan_to_num(0.0)).norm(dim=1) * factor
        varying = (most > least).nonzero()[:, 0]
        cell = varying[relevance[varying].float().argsort(descending=True, stable=True)[:size]]
        self.assign(least=known.amin(0), most=known.amax(0), complete=(~values.isnan().any(0)).to(x))
        self.assign(cell=cell, centre=centre[cell], factor=factor[cell])

    def forward(self, x: Tensor) -> Tensor:
        """x (n, d) standardised, with its gaps."""
        return ((x - self.loc) / self.scale).clamp(-MAX_DEVIATIONS, MAX_DEVIATIONS)

    def _cells(self, values: Tensor) -> Tensor:
        gaps = values.isnan()
        return torch.cat(
            [values.masked_fill(gaps, 0.0).clamp(-self.linear_reach, self.linear_reach), gaps.to(values.dtype)], 1
        )

    def terms(self, values: Tensor) -> Tensor:
        """The centred linear terms (n, T) of standardised `values` (n, d)."""
        terms = (self._cells(values).index_select(1, self.cell) - self.centre) * self.factor
        return terms.clamp(-self.linear_reach, self.linear_reach)

    def novelty(self, values: Tensor) -> Tensor:
        """For each of the standardised `values` (n, d), its squared distance beyond the training range.

        A gap counts as 1 where training had none.
        """
        gaps = values.isnan()
        known = values.masked_fill(gaps, 0.0)
        return (known - known.clamp(self.least, self.most)).square() + gaps * self.complete
