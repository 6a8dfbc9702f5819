"""VSUGS's updates for a block of rows.

In NumPy and SciPy's BLAS: at these sizes their calls cost a fraction of torch's, and they use a matrix's symmetry.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
import torch

from mvdp_torch.core.linalg import cholesky
from mvdp_torch.errors import NumericalError

# The recursion runs on this many rows at a time, then passes their effect to the block's later rows in one product.
PANEL_ROWS = 8
NEGLIGIBLE = 1e-17
# A row's densities are rescaled only if their sum is below this.
UNDERFLOW = 1e-100


class Trace(NamedTuple):
    """The recursion over n rows, with each row's values from before it was taken in."""

    shares: np.ndarray  # (n, T), q
    leverages: np.ndarray  # (n, T), h = EᵀV⁻¹E
    errors: np.ndarray  # (n, T, m), e = y - β̂ᵀE
    rates: np.ndarray  # (n,), τ's b


def _factor(precision: np.ndarray, tril: np.ndarray) -> None:
    """Write the Cholesky factor into `tril`. Both are in Fortran order, with zeros above the diagonal."""
    tril[:] = precision
    if scipy.linalg.lapack.dpotrf(tril, lower=1, clean=0, overwrite_a=1)[1]:
        tril[:] = cholesky(torch.from_numpy(precision)).numpy()


def _eliminate(table: np.ndarray, gains: np.ndarray, row: int) -> None:
    """Apply the earlier rows' rank-one updates of V⁻¹ and β̂ to this row: a step of Gaussian elimination.

    `table` is (T, n, n + m) and `gains` (T, 1, n).
    """
    if start := row % PANEL_ROWS:
        first, own = row - start, table[:, row : row + 1, row:]
        own -= (table[:, None, first:row, row] * gains[:, :, first:row]) @ table[:, first:row, row:]
    else:
        earlier, panel = table[:, :row, row:], table[:, row : row + PANEL_ROWS, row:]
        panel -= (earlier[:, :, : panel.shape[1]].transpose(0, 2, 1) * gains[:, :, :row]) @ earlier


@dataclass
class RunningPosterior:
    """The posterior of T components, N features and m outputs, with β̂ = `start` + V⁻¹ `pulls`."""

    start: np.ndarray  # (T, N, m)
    pulls: np.ndarray  # (T, N, m)
    precisions: list[np.ndarray]  # T of (N, N) in Fortran order, the lower triangles of V
    trils: list[np.ndarray]  # the same, chol V
    urn: np.ndarray  # (T,), the counts plus α / T
    scale: np.ndarray  # (m, m), S
    df: float
    shape: float
    rate: float

    def loc(self) -> np.ndarray:
        pairs = zip(self.trils, self.pulls, strict=True)
        return self.start + np.stack([scipy.linalg.lapack.dpotrs(tril, pull, lower=1)[0] for tril, pull in pairs])

    def absorb(self, features: np.ndarray, targets: np.ndarray) -> Trace:
        """Take in the rows, (n, N) and (n, m), as if one by one."""
        blas, (rows, outputs) = scipy.linalg.blas, targets.shape
        products = np.empty((len(self.trils), rows + outputs, rows + outputs))
        residuals = targets - np.tensordot(features, self.start, (1, 1)).transpose(1, 0, 2)
        columns, stacked = np.ascontiguousarray(features.T), np.empty((features.shape[1], rows + outputs))
        for part, tril, pull in zip(products, self.trils, -self.pulls, strict=True):
            stacked[:, :rows], stacked[:, rows:] = columns, pull
            whitened = blas.dtrsm(1.0, tril, stacked.T, side=1, lower=1, trans_a=1, overwrite_b=1)
            blas.dsyrk(1.0, whitened, 0.0, part.T, lower=1, overwrite_c=1)
        table = products[:, :rows]
        table[:, :, rows:] += residuals
        shapes = self.shape + np.arange(rows) * (outputs / 2)
        trace = self._recursion(table)
        if not np.isfinite(self.rate):
            raise NumericalError("The online update overflowed and was not made; look for extreme values.")
        strengths = trace.shares.T * (shapes / trace.rates)
        self.pulls += np.tensordot(features, strengths[:, :, None] * residuals, (0, 1)).transpose(1, 0, 2)
        # A row that changes V by less than its rounding, in every direction, is left out.
        felt = strengths * trace.leverages.T > NEGLIGIBLE
        for precision, tril, root, used in zip(self.precisions, self.trils, np.sqrt(strengths), felt, strict=True):
            if used.any():
                scaled = features[used]
                scaled *= root[used, None]
                blas.dsyrk(1.0, scaled.T, 1.0, precision, lower=1, overwrite_c=1)
                _factor(precision, tril)
        return trace

    def _recursion(self, table: np.ndarray) -> Trace:
        """Allocate each row, and update all but V and β̂. The time goes on the number of calls, which is kept low.

        `table` (T, n, n + m) holds the upper triangle of the rows' Gram matrix under each V_j⁻¹, then their residuals.
        """
        (size, rows, width), factor, solve = table.shape, scipy.linalg.lapack.dpotrf, scipy.linalg.blas.dtrsm
        outputs, urn, scale, df, shape, rate = width - rows, self.urn, self.scale, self.df, self.shape, self.rate
        shares, gains, errors = np.empty((rows, size)), np.empty((rows, size)), np.zeros((rows + 1, size, outputs))
        leverages, residuals = table.diagonal(0, 1, 2).T, table[:, :, rows:].transpose(1, 0, 2)
        flat, ones, powers = errors.reshape(-1, outputs), np.ones(outputs), np.array([0.0, -outputs / 2])
        ratios, distances, by_component, rates = np.empty((2, size)), np.empty(2 * size), gains.T[:, None], []
        # With noise 1 / τ: eᵀS⁻¹e / (h + noise) and h / noise; then eᵀS⁻¹e after and before a row's update of S.
        (misfit, excess), (after, before) = ratios, distances.reshape(2, size)
        errors[0] = residuals[0]
        before[:] = np.square(solve(1.0, factor(scale)[0], errors[0], 1)).dot(ones)
        for row, (leverage, error, share, gain) in enumerate(zip(leverages, errors, shares, gains, strict=False), 1):
            rates.append(rate)
            noise, powers[0] = rate / shape, -(df + 1) / 2
            np.divide(before, leverage + noise, misfit)
            np.divide(leverage, noise, excess)
            logits = powers.dot(np.log1p(ratios))
            density = np.exp(logits)
            if not (total := density.dot(urn)) > UNDERFLOW:
                density = np.exp(logits - logits.max())
                total = density.dot(urn)
            np.divide(density * urn, total, share)
            spread = share * leverage + noise
            np.divide(share, spread, gain)
            urn += share
            scale += (error.T * gain).dot(error)
            if row < rows:
                _eliminate(table, by_component, row)
                errors[row] = residuals[row]
            # One solve with the new S serves this row's update of τ and the next row's allocation.
            whitened = solve(1.0, factor(scale)[0], flat[(row - 1) * size : (row + 1) * size], 1)
            np.square(whitened).dot(ones, distances)
            df, shape, squares = df + 1, shape + outputs / 2, float(gain.dot(after / spread))
            rate += noise * (df * noise * squares + outputs * float(gain.dot(leverage))) / 2
        self.df, self.shape, self.rate = df, shape, rate
        return Trace(shares, leverages.copy(), errors[:-1], np.array(rates))
