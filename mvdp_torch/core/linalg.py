"""Cholesky factors and their unconstrained form."""

import math
import warnings
from itertools import pairwise

import torch
from torch import Tensor

from mvdp_torch.core.tracing import holds
from mvdp_torch.errors import FitWarning, NumericalError

LOG_2PI = math.log(2 * math.pi)
# The largest triangular matrix whose inverse an exported program writes out step by step.
MAX_SPELLED_OUT = 64
MIN_BLOCKED_ROWS, BLOCKS = 64, 4


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def cholesky(matrix: Tensor) -> Tensor:
    """Lower factors of (..., n, n); matrices that fail get relative jitter, with a warning."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    if not holds(info.any(), False):
        return factor
    if not torch.isfinite(matrix).all():
        raise NumericalError("A covariance matrix holds NaN or infinity; look for extreme values in the data.")
    warnings.warn("A matrix was not positive definite to rounding; its diagonal got jitter.", FitWarning, stacklevel=2)
    jitter = torch.zeros_like(info, dtype=matrix.dtype)
    for exponent in range(1, 12):
        jitter = torch.where(info > 0, torch.finfo(matrix.dtype).eps * 10.0**exponent, jitter)
        factor, info = torch.linalg.cholesky_ex(matrix + torch.diag_embed(diagonal(matrix) * jitter[..., None]))
        if not info.any():
            return factor
    raise NumericalError("A covariance matrix is not positive definite, even with jitter.")


def log_det(tril: Tensor) -> Tensor:
    """log |L Lᵀ| for lower factors (..., n, n)."""
    return 2 * diagonal(tril).log().sum(-1)


def squared_row_norms(rows: Tensor, upper: Tensor) -> Tensor:
    """|rᵀU|² (..., n) of `rows` (n, F), for upper triangular U (..., F, F). Many rows skip most of its zeros."""
    if torch.compiler.is_compiling() or len(rows) < MIN_BLOCKED_ROWS:
        return (rows @ upper).square().sum(-1)
    ends = [rows.shape[1] * block // BLOCKS for block in range(BLOCKS + 1)]
    blocks = (rows[:, :stop] @ upper[..., :stop, start:stop] for start, stop in pairwise(ends))
    return torch.stack([torch.linalg.vector_norm(block, dim=-1) for block in blocks]).square().sum(0)


def invert_tril(tril: Tensor) -> Tensor:
    """L⁻¹, the whitening matrix of L Lᵀ."""
    if tril.shape[-1] == 1:
        return tril.reciprocal()
    identity = torch.eye(tril.shape[-1], dtype=tril.dtype, device=tril.device)
    if torch.compiler.is_exporting() and 0 < len(identity) <= MAX_SPELLED_OUT:
        # ONNX has no triangular solve, so this is forward substitution, a column at a time.
        left, rows = identity.expand_as(tril), []
        for index in range(len(identity)):
            rows.append(left[..., index, :] / tril[..., index, index, None])
            left = left - tril[..., index, None] * rows[-1][..., None, :]
        return torch.stack(rows, -2)
    return torch.linalg.solve_triangular(tril, identity, upper=False)


def tril_from_raw(raw: Tensor) -> Tensor:
    """Unconstrained (..., n, n) to a Cholesky factor: unit lower triangle times exp(diagonal), so free of scale."""
    if raw.shape[-1] == 1:
        return raw.exp()
    identity = torch.eye(raw.shape[-1], dtype=raw.dtype, device=raw.device)
    return (raw.tril(-1) + identity) * diagonal(raw).exp()[..., None]


def raw_from_tril(tril: Tensor) -> Tensor:
    if tril.shape[-1] == 1:
        return tril.log()
    scale = diagonal(tril)
    raw = tril / scale[..., None]
    diagonal(raw).copy_(scale.log())
    return raw


def _half_degrees(df: Tensor, size: int) -> Tensor:
    return (df[..., None] - torch.arange(size, dtype=df.dtype, device=df.device)) / 2


def wishart_digamma(df: Tensor, size: int) -> Tensor:
    """The multivariate digamma function at df / 2."""
    return (df / 2).digamma() if size == 1 else _half_degrees(df, size).digamma().sum(-1)


def wishart_lgamma(df: Tensor, size: int) -> Tensor:
    """The log multivariate gamma function at df / 2."""
    return _half_degrees(df, size).lgamma().sum(-1) + size * (size - 1) / 4 * math.log(math.pi)
