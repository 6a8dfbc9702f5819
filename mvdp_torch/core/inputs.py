"""Checking what users hand to a model."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.core.tracing import holds
from mvdp_torch.errors import InputError

# 0.8 GB as float64. A fit needs about ten times a model's own memory.
MAX_MODEL_SIZE = 10**8


class Rows(NamedTuple):
    """Checked rows in the user's units: x (n, d), y (n, o), which may have no columns, and weights (n,).

    A network's x may have any shape and dtype.
    """

    x: Tensor
    y: Tensor
    weight: Tensor | None = None

    @property
    def count(self) -> float:  # type: ignore[override]
        """How many rows these stand for."""
        return len(self.y) if self.weight is None else float(self.weight.sum())

    @property
    def nbytes(self) -> int:
        return self.x.nbytes + self.y.nbytes

    @property
    def weight_or_ones(self) -> Tensor:
        return self.y.new_ones(len(self.y)) if self.weight is None else self.weight

    def as_table(self) -> Tensor:
        """[x, y, weight] side by side, (n, d + o + 1)."""
        x = self.x.reshape(len(self.x), self.x.shape[1:].numel())
        return torch.cat([x, self.y, self.weight_or_ones[:, None]], 1)

    @classmethod
    def from_table(cls, table: Tensor, in_features: int) -> "Rows":
        """The inverse of `as_table`."""
        return cls(table[:, :in_features], table[:, in_features:-1], table[:, -1])

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        weighted = any(part.weight is not None for part in parts)
        weight = torch.cat([part.weight_or_ones for part in parts]) if weighted else None
        return cls(torch.cat([part.x for part in parts]), torch.cat([part.y for part in parts]), weight)

    def weighted(self, values: Tensor) -> Tensor:
        """`values` (..., n) times the rows' weights."""
        return values if self.weight is None else values * self.weight

    def take(self, index: Tensor | slice) -> "Rows":
        return Rows(self.x[index], self.y[index], None if self.weight is None else self.weight[index])

    def with_weight(self) -> "Rows":
        """The rows whose weight is above 0."""
        return self if self.weight is None else self.take(self.weight > 0)

    def repeated(self) -> "Rows":
        """Unweighted rows, for methods that must treat each copy of a row on its own."""
        if self.weight is None:
            return self
        if (self.weight % 1).any():
            raise InputError("This optimizer repeats rows by their sample_weight, which must be whole numbers.")
        index = torch.repeat_interleave(self.weight.long())
        return Rows(self.x[index], self.y[index])

    def to(self, device: torch.device) -> "Rows":
        return Rows(self.x.to(device), self.y.to(device), None if self.weight is None else self.weight.to(device))


def as_array(values: Any, name: str) -> np.ndarray:
    """A float64 copy of `values`, with NaN for masked cells and for pandas' NA."""
    if isinstance(values, Tensor):
        values = values.numpy(force=True)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "c":
            raise InputError(f"{name} holds complex numbers; give the real and imaginary parts as columns.")
        if array.dtype == object and hasattr(values, "isna"):
            array = np.where(values.isna(), np.nan, array)
        array = np.array(array, dtype=np.float64, order="C")
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        text = [
            column for column, dtype in getattr(getattr(values, "dtypes", {}), "items", dict)() if dtype.kind in "OM"
        ]
        if text:
            raise InputError(f"Column {text[0]!r} of {name} is not numbers; fit the model to it with mv.fit.") from None
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if isinstance(values, np.ma.MaskedArray):
        array[np.ma.getmaskarray(values)] = np.nan
    return array


def as_tensor(values: Any, name: str, like: Tensor) -> Tensor:
    """`values` with the dtype and device of `like`."""
    if not isinstance(values, Tensor) or values.is_complex():
        values = torch.from_numpy(as_array(values, name))
    return values.to(like)


def as_columns(values: Any, name: str, columns: int, like: Tensor, allow_missing: bool = False) -> Tensor:
    """A finite tensor (..., columns). A vector is a column where one column is wanted, and otherwise one row."""
    if values is None:
        raise InputError(f"{name} is missing; this model needs {name} with {columns} column(s).")
    tensor = as_tensor(values, name, like)
    if columns == 1 and tensor.dim() < 2:
        tensor = tensor[..., None]
    if tensor.dim() == 0 or tensor.shape[-1] != columns:
        raise InputError(f"{name} has shape {tuple(tensor.shape)}, but the model expects (rows, {columns}).")
    if holds(tensor.detach().sum().isfinite(), True):
        return tensor
    flat = tensor.reshape(-1, columns)
    if (bad := flat.isinf() if allow_missing else ~flat.isfinite()).any():
        row, column = bad.nonzero()[0].tolist()
        kind = "NaN" if flat[row, column].isnan() else "infinity"
        raise InputError(f"{name} holds {kind} in row {row}, column {column} (counting from 0).")
    return tensor


def as_matrix(values: Any, name: str, columns: int, like: Tensor, allow_missing: bool = False) -> Tensor:
    tensor = torch.atleast_2d(as_columns(values, name, columns, like, allow_missing))
    if tensor.dim() > 2:
        raise InputError(f"{name} has shape {tuple(tensor.shape)}, but the model expects (rows, {columns}).")
    return tensor


def as_weights(values: Any, num_rows: int, like: Tensor) -> Tensor | None:
    if values is None:
        return None
    weight = as_tensor(values, "sample_weight", like)
    weight = weight if weight.ndim else weight.repeat(num_rows)
    if weight.shape != (num_rows,):
        raise InputError(f"sample_weight has shape {tuple(weight.shape)}, but there are {num_rows} rows.")
    if not (weight.isfinite() & (weight >= 0)).all() or not weight.sum() > 0:
        raise InputError("sample_weight must be finite, not negative, and not all zero.")
    return weight


def as_censored(values: Any, shape: tuple[int, int], like: Tensor) -> Tensor:
    """A mask (n,) or (n, o) as 0 and 1 of the `shape` (n, o)."""
    mask = as_tensor(values, "censored", like)
    if mask.shape not in (shape, shape[:1], (shape[0], 1)):
        raise InputError(
            f"censored has shape {tuple(mask.shape)}, but there are {shape[0]} rows of {shape[1]} target(s)."
        )
    if ((mask != 0) & (mask != 1)).any():
        raise InputError("censored must hold True for a target that is only a lower bound, and otherwise False.")
    return mask.reshape(shape[0], -1).expand(shape)


def split_censored(y: Tensor, size: int) -> tuple[Tensor, Tensor | None]:
    """The `size` targets (n, size) of training rows, and the marks of censoring that may follow them in y."""
    return y[:, :size], y[:, size:] > 0 if y.shape[1] > size else None


def check_counts(least: int = 1, **values: Any) -> None:
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_model_size(size: Callable[..., int], /, **settings: int) -> None:
    """Refuse a model before it is built if it would hold too many numbers: `size` of the `settings`, in their order."""
    if size(*map(int, settings.values())) > MAX_MODEL_SIZE:
        named = ", ".join(f"{name}={value}" for name, value in settings.items())
        raise InputError(f"A model with {named} exceeds the limit of {MAX_MODEL_SIZE:,} parameters; lower one of them.")


def check_seed(seed: Any) -> int:
    """Any whole number, as one that torch's generators take."""
    if not isinstance(seed, Integral):
        raise InputError(f"seed must be a whole number, not {seed!r}.")
    return int(seed) % 2**64


def check_positive(**values: Any) -> None:
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise InputError(f"{name} must be a finite number above 0, not {value!r}.")


def check_level(level: Any, name: str = "level") -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.9, not {level!r}.")
    return float(level)


def check_gamma_prior(name: str, prior: Any) -> tuple[float, float]:
    if not isinstance(prior, list | tuple | np.ndarray) or len(prior) != 2:
        raise InputError(f"{name} must be a pair, the shape and the rate, not {prior!r}.")
    check_positive(**{f"{name}'s shape": prior[0], f"{name}'s rate": prior[1]})
    return float(prior[0]), float(prior[1])


def check_choice(name: str, value: Any, choices: Any) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}; use one of {', '.join(choices)}.")
