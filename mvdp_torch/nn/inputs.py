"""The checks that layers make of their inputs and targets."""

from typing import Any

from torch import Tensor

from mvdp_torch.core.inputs import as_columns, as_tensor
from mvdp_torch.errors import InputError


def check_width(layer: Any, x: Tensor, name: str = "x") -> Tensor:
    """`x`, if its shape is (..., the layer's in_features)."""
    if x.shape[-1:] != (layer.in_features,):
        raise InputError(
            f"This {type(layer).__name__} was built for in_features={layer.in_features}, but got {name} of shape "
            f"{tuple(x.shape)}; make in_features their last dimension."
        )
    return x


def as_target_matrix(y: Any, columns: int, like: Tensor) -> Tensor:
    """Targets (..., columns) as (n, columns), which may hold NaN. A single column may lack its dimension."""
    if y is not None and columns == 1:
        y = as_tensor(y, "y", like).flatten()
    return as_columns(y, "y", columns, like, allow_missing=True).reshape(-1, columns)
