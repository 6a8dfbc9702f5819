"""Checks of what metrics and plots are given."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from mvdp_torch.distributions.base import as_tensor_like
from mvdp_torch.errors import InputError, NumericalError


def as_table(name: str, values: Any) -> Tensor:
    """Finite `values` of shape (n,) or (n, columns), as a float64 (n, columns) on their own device."""
    like = torch.empty(0, dtype=torch.float64, device=values.device if isinstance(values, Tensor) else None)
    table = as_tensor_like(values, like).detach()
    if table.ndim not in (1, 2) or table.numel() == 0:
        raise InputError(f"{name} has shape {tuple(table.shape)}; pass (rows, columns), with at least one of each.")
    if not table.isfinite().all():
        raise InputError(f"{name} contains NaN or infinity; drop or fill those rows.")
    return table.reshape(len(table), -1)


def as_targets(pred: Distribution, y: Any) -> Tensor:
    """`y` as float64, in the shape of the predictive: (n, o), or (n,) for a scalar one."""
    if not isinstance(pred, Distribution):
        raise InputError(f"The prediction is a {type(pred).__name__}; pass the distribution that model(x) returns.")
    table, shape = as_table("y", y), pred.batch_shape + pred.event_shape
    if table.shape not in (shape, (*shape, 1)):
        raise InputError(f"y has shape {tuple(table.shape)} but the prediction has {tuple(shape)}; make them agree.")
    return table.reshape(shape)


def without_nan(name: str, values: Tensor) -> Tensor:
    if values.isnan().any():
        raise NumericalError(f"The predicted {name} contains NaN; check the model and its inputs.")
    return values.detach().double()


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level is {level}; pass a probability strictly between 0 and 1, such as 0.9.")
