"""VSUGS's updates for a block of rows.

The products are in NumPy and SciPy's BLAS: their calls cost less than torch's, and they use a matrix's symmetry.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
import torch

from mvdp_torch.core.linalg import cholesky
from mvdp_torch.errors import NumericalError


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


@dataclass
class RunningPosterior:
    """The posterior of T distinct components, N features and m outputs, with β̂ = `start` + V⁻¹ `pulls`."""

    copies: np.ndarray  # (T,), the number of equal components that each stands for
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
        # Imported late, as numba is slow to load.
        from mvdp_torch.optim.vsugs_rows import NEGLIGIBLE, allocate

        blas, (rows, outputs) = scipy.linalg.blas, targets.shape
        products = np.empty((len(self.trils), rows + outputs, rows + outputs))
        residuals = targets - features @ self.start
        columns, stacked = np.ascontiguousarray(features.T), np.empty((features.shape[1], rows + outputs))
        for part, tril, pull in zip(products, self.trils, -self.pulls, strict=True):
            stacked[:, :rows], stacked[:, rows:] = columns, pull
            whitened = blas.dtrsm(1.0, tril, stacked.T, side=1, lower=1, trans_a=1, overwrite_b=1)
            blas.dsyrk(1.0, whitened, 0.0, part.T, lower=1, overwrite_c=1)
        products[:, :rows, rows:] += residuals
        shapes = self.shape + np.arange(rows) * (outputs / 2)
        shares, leverages, errors, rates = allocate(
            products, self.copies, self.urn, self.scale, self.df, self.shape, self.rate
        )
        trace = Trace(shares, leverages, errors, rates[:-1])
        self.df, self.shape, self.rate = self.df + rows, self.shape + rows * outputs / 2, float(rates[-1])
        if not np.isfinite(self.rate):
            raise NumericalError("The online update overflowed and was not made; look for extreme values.")
        strengths = trace.shares.T * (shapes / trace.rates)
        self.pulls += columns @ (strengths[:, :, None] * residuals)
        updating = strengths * trace.leverages.T > NEGLIGIBLE
        for precision, tril, root, used in zip(self.precisions, self.trils, np.sqrt(strengths), updating, strict=True):
            if used.any():
                scaled = features[used]
                scaled *= root[used, None]
                blas.dsyrk(1.0, scaled.T, 1.0, precision, lower=1, overwrite_c=1)
                _factor(precision, tril)
        return trace
