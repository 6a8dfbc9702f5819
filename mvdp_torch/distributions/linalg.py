"""Operations on Cholesky factors that are shared by many vectors."""

import math

import torch
from torch import Tensor


def squared_mahalanobis(scale_tril: Tensor, residual: Tensor) -> Tensor:
    """|L⁻¹e|² for L (..., o, o) and e (..., o), where e already has the whole broadcast shape.

    A broadcast solve would copy L for every vector. Here the vectors that share an L are its right-hand sides.
    """
    *batch, size = residual.shape
    if scale_tril.shape[:-2] == residual.shape[:-1]:
        return torch.linalg.solve_triangular(scale_tril, residual.unsqueeze(-1), upper=False).square().sum((-2, -1))
    factors = (1,) * (len(batch) + 2 - scale_tril.ndim) + scale_tril.shape[:-2]
    batched = [dim for dim, count in enumerate(factors) if count != 1]
    shared = [dim for dim, count in enumerate(factors) if count == 1]
    order = batched + shared
    rows = residual.permute(*order, -1).reshape(math.prod(factors), math.prod([batch[dim] for dim in shared]), size)
    whitened = torch.linalg.solve_triangular(scale_tril.reshape(-1, size, size), rows.mT, upper=False)
    distance = whitened.square().sum(-2).reshape([batch[dim] for dim in order])
    return distance.permute([order.index(dim) for dim in range(len(batch))])
