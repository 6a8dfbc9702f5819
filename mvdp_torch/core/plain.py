"""Built-in types: all that a checkpoint holds besides tensors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from mvdp_torch.errors import InputError


def plain(value: Any) -> Any:
    """`value` with its tensors, arrays, tuples and mappings as numbers, lists and dicts."""
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, Sequence) and not isinstance(value, str) else value


def check_plain(value: Any, name: str) -> None:
    if isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            check_plain(item, name)
    elif value is not None and type(value) not in (str, int, float, bool):
        raise InputError(f"{name} holds a {type(value).__name__}; only numbers, text, lists and dicts are saved.")
