"""What the distributions share: shape checks, validation with one-line errors, and `expand`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from mvdp_torch.core.tracing import holds
from mvdp_torch.errors import InputError


def broadcast_shape(what: str, *shapes: Sequence[int]) -> torch.Size:
    """Several times quicker than torch's and NumPy's."""
    sizes = [1] * max(map(len, shapes))
    for shape in shapes:
        for dim, size in enumerate(shape, -len(shape)):
            if sizes[dim] == 1:
                sizes[dim] = size
            elif size not in (1, sizes[dim]):
                listed = ", ".join(str(tuple(shape)) for shape in shapes)
                raise InputError(f"{what} have shapes {listed}, which do not broadcast; make them agree.")
    return torch.Size(sizes)


def as_tensor_like(value: Any, like: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return value if value.dtype == like.dtype and value.device == like.device else value.to(like)
    if isinstance(value, float):
        return like.new_tensor(value)
    try:
        array = np.array(value, dtype=np.float64, order="C")  # torch refuses reversed and read-only arrays.
    except (TypeError, ValueError):
        raise InputError(f"Cannot read a {type(value).__name__} as numbers; pass a numeric tensor or array.") from None
    return torch.from_numpy(array).to(like)


def check_square(name: str, matrix: Tensor, size: int) -> None:
    if matrix.shape[-2:] != (size, size):
        raise InputError(f"{name} has shape {tuple(matrix.shape)}; pass one of shape (..., {size}, {size}).")


class CheckedDistribution(Distribution):
    """Parameters keep the shapes they came in, so a factor shared by a batch is checked and solved once."""

    loc: Tensor

    def __init__(self, batch_shape: torch.Size, event_shape: torch.Size, validate_args: bool | None) -> None:
        validate = self._validate_args if validate_args is None else validate_args
        super().__init__(batch_shape, event_shape, validate_args=False)
        self._validate_args = validate
        if validate:
            self._check_parameters()

    def _check_parameters(self) -> None:
        for name, constraint in self.arg_constraints.items():
            value = getattr(self, name)
            if value.numel() and not constraint.check(value).all():
                raise InputError(f"{type(self).__name__}'s {name} has NaN or invalid entries; it must be {constraint}.")

    def _checked_value(self, value: Any, like: Tensor) -> Tensor:
        """`value` as a tensor of shape (..., *event_shape) that broadcasts against the batch."""
        value = as_tensor_like(value, like)
        event_dims = len(self.event_shape)
        if value.shape[-event_dims:] != self.event_shape:
            sizes = ", ".join(map(str, self.event_shape))
            raise InputError(f"The value has shape {tuple(value.shape)}; pass one of shape (..., {sizes}).")
        broadcast_shape("The value and the distribution", value.shape, self.batch_shape + self.event_shape)
        if holds(value.isnan().any(), False):
            raise InputError("The value contains NaN; drop or fill those rows.")
        return value

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Any:
        batch_shape = torch.Size(batch_shape)
        if broadcast_shape("The old and new batches", self.batch_shape, batch_shape) != batch_shape:
            raise InputError(
                f"Cannot expand a batch of {tuple(self.batch_shape)} to {tuple(batch_shape)}; only grow it."
            )
        new = object.__new__(type(self)) if _instance is None else _instance
        new.__dict__.update(self.__dict__)
        new._batch_shape = batch_shape
        new._expand_parameters()
        return new

    def _expand_parameters(self) -> None:
        """Expand enough parameters, as views, that every result has the whole batch shape."""
        self.loc = self.loc.expand(self.batch_shape + self.event_shape)
