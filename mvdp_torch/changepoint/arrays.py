"""The kernels' arrays as the tensors that a checkpoint holds, and back."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor


def to_tensors(arrays: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    """Copies, with a tensor for each field of a record."""
    tensors: dict[str, Tensor] = {}
    for name, array in arrays.items():
        fields = {f"{name}.{field}": array[field] for field in array.dtype.names or ()} or {name: array}
        tensors |= {key: torch.from_numpy(value.copy()) for key, value in fields.items()}
    return tensors


def fill_arrays(arrays: Mapping[str, np.ndarray], tensors: Mapping[str, Tensor]) -> None:
    """Write what `to_tensors` gave into the `arrays`."""
    for name, array in arrays.items():
        for field in array.dtype.names or [...]:
            value = tensors[name if field is ... else f"{name}.{field}"].numpy(force=True)
            if value.shape != array[field].shape:
                raise RuntimeError(f"The saved {name} have the shape {value.shape}, not {array[field].shape}.")
            array[field] = value


def check_indices(*ranges: tuple[np.ndarray, int, float]) -> None:
    """Each is some values, their least and their limit. The kernels index by them without checking."""
    if any(((values < least) | (values >= limit)).any() for values, least, limit in ranges):
        raise RuntimeError("The saved state holds an index that is out of range.")
