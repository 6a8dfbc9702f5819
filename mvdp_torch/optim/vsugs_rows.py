"""VSUGS's recursion over a block's rows, compiled: each row's allocation depends on all the rows before it."""

import math

import numpy as np

from mvdp_torch.core.compiling import inlined, kernel

# A row that changes V by less than this share, in every direction, is lost in V's rounding and so is left out.
NEGLIGIBLE = 1e-17


@inlined
def _factor(scale: np.ndarray, tril: np.ndarray) -> None:
    for i in range(len(scale)):
        for j in range(i + 1):
            rest = scale[i, j]
            for k in range(j):
                rest -= tril[i, k] * tril[j, k]
            tril[i, j] = np.sqrt(rest) if i == j else rest / tril[j, j]


@inlined
def _distances(tril: np.ndarray, errors: np.ndarray, whitened: np.ndarray, out: np.ndarray) -> None:
    """eᵀS⁻¹e for each row of `errors` (T, m), where S = `tril` `tril`ᵀ."""
    out[:] = 0.0
    for i in range(len(tril)):
        for part in range(len(errors)):
            rest = errors[part, i]
            for k in range(i):
                rest -= tril[i, k] * whitened[part, k]
            whitened[part, i] = rest / tril[i, i]
            out[part] += whitened[part, i] ** 2


@inlined
def _eliminate(table: np.ndarray, gains: np.ndarray, updating: np.ndarray, row: int) -> None:
    """Apply to this row the rank-one updates of V⁻¹ and β̂ by the earlier rows `updating`: Gaussian elimination."""
    # Unsigned indices need no test for wrapping round, which would keep the loops from being vectorised.
    first, width, grouped = np.uint64(row), np.uint64(table.shape[1]), len(updating) // 4 * 4
    pivot_row = table[row]
    for k in range(0, grouped, 4):
        a, b, c, d = table[updating[k]], table[updating[k + 1]], table[updating[k + 2]], table[updating[k + 3]]
        p, q, r, s = gains[k] * a[row], gains[k + 1] * b[row], gains[k + 2] * c[row], gains[k + 3] * d[row]
        for j in range(first, width):
            pivot_row[j] -= p * a[j] + q * b[j] + (r * c[j] + s * d[j])
    for k in range(grouped, len(updating)):
        a = table[updating[k]]
        p = gains[k] * a[row]
        for j in range(first, width):
            pivot_row[j] -= p * a[j]


@kernel
def allocate(
    table: np.ndarray, copies: np.ndarray, urn: np.ndarray, scale: np.ndarray, df: float, shape: float, rate: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Allocate n rows in turn, and update `urn` and `scale` in place.

    `table` (T, n + m, n + m) has, for each row, its part of the upper triangle of the Gram matrix under V_j⁻¹, then
    its residuals. Each of the T components stands for `copies` equal ones. Returns the shares, leverages and errors
    from before each row was taken in, and τ's rate (n + 1,) from before the first row to after the last.
    """
    size, outputs = len(table), len(scale)
    rows = table.shape[1] - outputs
    shares, leverages, errors = np.empty((rows, size)), np.empty((rows, size)), np.empty((rows, size, outputs))
    gains, updating, counts = np.empty((size, rows)), np.empty((size, rows), np.int64), np.zeros(size, np.int64)
    tril, whitened, distances = np.empty_like(scale), np.empty((size, outputs)), np.empty(size)
    rates = np.full(rows + 1, rate)
    _factor(scale, tril)
    for row in range(rows):
        share, leverage, error, noise = shares[row], leverages[row], errors[row], rates[row] / shape
        for part in range(size):
            _eliminate(table[part], gains[part], updating[part, : counts[part]], row)
            leverage[part] = table[part, row, row]
            for i in range(outputs):
                error[part, i] = table[part, row, rows + i]
        _distances(tril, error, whitened, distances)
        top, total, squares = -math.inf, 0.0, 0.0
        for part in range(size):
            misfit = math.log1p(distances[part] / (leverage[part] + noise))
            share[part] = -((df + 1) * misfit + outputs * math.log1p(leverage[part] / noise)) / 2
            top = max(top, share[part])
        for part in range(size):
            share[part] = urn[part] * math.exp(share[part] - top)
            total += copies[part] * share[part]
        for part in range(size):
            share[part] /= total
            urn[part] += share[part]
            gain = share[part] / (share[part] * leverage[part] + noise)
            if gain * leverage[part] > NEGLIGIBLE:
                gains[part, counts[part]], updating[part, counts[part]] = gain, row
                counts[part] += 1
            for i in range(outputs):
                for j in range(outputs):
                    scale[i, j] += copies[part] * gain * (error[part, i] * error[part, j])
        _factor(scale, tril)
        _distances(tril, error, whitened, distances)
        df, shape = df + 1, shape + outputs / 2
        for part in range(size):
            left = noise / (share[part] * leverage[part] + noise)
            squares += copies[part] * share[part] * left * (df * left * distances[part] + outputs * leverage[part])
        rates[row + 1] = rates[row] + squares / 2
    return shares, leverages, errors, rates
