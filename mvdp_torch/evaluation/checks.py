"""Checks of what metrics and plots are given."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution

from mvdp_torch.core.inputs import as_censored
from mvdp_torch.distributions.base import as_tensor_like
from mvdp_torch.distributions.totals import Totals
from mvdp_torch.distributions.warped_mixture import WarpedMixture
from mvdp_torch.errors import InputError, NumericalError


def as_2d(name: str, values: Any, allow_missing: bool = False) -> Tensor:
    """Finite `values` of shape (n,) or (n, columns), as a float64 (n, columns) on their own device."""
    like = torch.empty(0, dtype=torch.float64, device=values.device if isinstance(values, Tensor) else None)
    table = as_tensor_like(values, like).detach()
    if table.ndim not in (1, 2) or table.numel() == 0:
        raise InputError(f"{name} has shape {tuple(table.shape)}; pass (rows, columns), with at least one of each.")
    if (table.isinf() if allow_missing else ~table.isfinite()).any():
        raise InputError(f"{name} contains NaN or infinity; drop or fill those rows.")
    return table.reshape(len(table), -1)


def as_targets(pred: Distribution, y: Any) -> Tensor:
    """`y` as float64, in the shape of the predictive: (n, o), or (n,) for a scalar one."""
    if not isinstance(pred, Distribution):
        raise InputError(f"The prediction is a {type(pred).__name__}; pass the distribution that model(x) returns.")
    table, shape = as_2d("y", y), pred.batch_shape + pred.event_shape
    if table.shape not in (shape, (*shape, 1)):
        raise InputError(f"y has shape {tuple(table.shape)} but the prediction has {tuple(shape)}; make them agree.")
    return table.reshape(shape)


def as_marks(censored: Any, y: Tensor) -> Tensor:
    """A mask of the rows or the cells of y, as booleans in y's shape."""
    return as_censored(censored, (len(y), y[0].numel()), y).reshape(y.shape) > 0


def as_classified(pred: Distribution, y: Any) -> tuple[Tensor, Tensor]:
    """The probabilities (n, size), and y as integers: (n,) for a Categorical, and (n, size) for a Bernoulli."""
    if not isinstance(pred, Categorical | Bernoulli):
        raise InputError(f"The prediction is a {type(pred).__name__}; pass what a classifier's model(x) returns.")
    labels = as_targets(pred, y)
    probs = without_nan("probability", pred.probs).reshape(len(labels), -1)
    count = probs.shape[1] if isinstance(pred, Categorical) else 2
    if ((labels % 1 != 0) | (labels < 0) | (labels >= count)).any():
        raise InputError(f"y must hold whole numbers from 0 to {count - 1}.")
    return probs, labels.long().reshape(-1 if isinstance(pred, Categorical) else probs.shape).to(probs.device)


def without_nan(name: str, values: Tensor) -> Tensor:
    if values.isnan().any():
        raise NumericalError(f"The predicted {name} contains NaN; check the model and its inputs.")
    return values.detach().double()


def cdf_jump(pred: Distribution, y: Tensor) -> tuple[Tensor, Tensor]:
    """The cdf just below y (n, o), and at it. They differ at a count, and at a bound with a mass."""
    cdf = without_nan("cdf", pred.cdf(y))
    if not (
        isinstance(pred, Totals) or (isinstance(pred, WarpedMixture) and any(warp.has_mass for warp in pred.warps))
    ):
        return cdf, cdf
    return pred.cdf(y.nextafter(y.new_tensor(-torch.inf))).double(), cdf
