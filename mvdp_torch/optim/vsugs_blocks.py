"""VSUGS's updates for a block of rows.

In NumPy and SciPy's BLAS: at these sizes their calls cost a fraction of torch's, and they use a matrix's symmetry.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
import torch

from mvdp_torch.errors import NumericalError
from mvdp_torch.posteriors.linalg import cholesky

# The recursion runs on this many rows at a time, then passes their effect to the block's later rows in one product.
PANEL_ROWS = 16
NEGLIGIBLE = 1e-17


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
    """Apply the earlier rows' rank-one updates of V⁻¹ and β̂ to this row: a step of Gaussian elimination."""
    if start := row % PANEL_ROWS:
        recent = table[:, row - start : row, row:]
        table[:, row : row + 1, row:] -= (recent[:, :, 0] * gains[:, row - start : row])[:, None] @ recent
    elif row:
        earlier = table[:, :row, row:]
        width = min(PANEL_ROWS, table.shape[1] - row)
        table[:, row : row + width, row:] -= (earlier[:, :, :width] * gains[:, :row, None]).transpose(0, 2, 1) @ earlier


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
        table, residuals = np.empty((len(self.trils), rows, rows + outputs)), targets - features @ self.start
        columns = np.ascontiguousarray(features.T)
        for part, tril, pull in zip(table, self.trils, self.pulls, strict=True):
            stacked = np.concatenate([columns, -pull], 1).T
            whitened = blas.dtrsm(1.0, tril, stacked, side=1, lower=1, trans_a=1, overwrite_b=1)
            part[:] = blas.dsyrk(1.0, whitened, lower=1).T[:rows]
        table[:, :, rows:] += residuals
        shapes = self.shape + np.arange(rows) * (outputs / 2)
        trace = self._recursion(table)
        if not np.isfinite(self.rate):
            raise NumericalError("The online update overflowed and was not made; look for extreme values.")
        strengths = trace.shares.T * (shapes / trace.rates)
        self.pulls += features.T @ (strengths[:, :, None] * residuals)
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
        shares, leverages, rates = np.empty((rows, size)), np.empty((rows, size)), np.empty(rows)
        gains, errors, logs = np.empty((size, rows)), np.zeros((rows + 1, size, outputs)), np.empty((2, size))
        flat, ones, powers = errors.reshape(-1, outputs), np.ones(outputs), np.array([0.0, -outputs / 2])
        leverages[0], errors[0] = table[:, 0, 0], table[:, 0, rows:]
        distance = np.square(solve(1.0, factor(scale)[0], errors[0], 1)).dot(ones)
        for row, (leverage, error) in enumerate(zip(leverages, errors, strict=False)):
            rates[row], noise, powers[0] = rate, rate / shape, -(df + 1) / 2
            spread = leverage + noise
            logs[0], logs[1] = np.log1p(distance / spread), np.log(spread)
            logits = powers.dot(logs)
            density = np.exp(logits - logits[logits.argmax()])
            shares[row] = share = density * urn / density.dot(urn)
            inverse = np.reciprocal(share * leverage + noise)
            gains[:, row] = gain = share * inverse
            urn, scale, df, shape = urn + share, scale + (error.T * gain).dot(error), df + 1, shape + outputs / 2
            if row + 1 < rows:
                _eliminate(table, gains, row + 1)
                leverages[row + 1], errors[row + 1] = table[:, row + 1, row + 1], table[:, row + 1, rows:]
            # One solve with the new S serves this row's update of τ and the next row's allocation.
            both = flat[row * size : (row + 2) * size]
            distances = np.square(solve(1.0, factor(scale)[0], both, 1)).dot(ones)
            distance, squares = distances[size:], float((gain * inverse).dot(distances[:size]))
            rate += noise * (df * noise * squares + outputs * float(gain.dot(leverage))) / 2
        self.urn, self.scale, self.df, self.shape, self.rate = urn, scale, df, shape, rate
        return Trace(shares, leverages, errors[:-1], rates)
