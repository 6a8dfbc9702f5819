"""Compiling loops with numba."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp"}}


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, and keep the result beside the package or else in the user's cache.

    numba notices a change only in a kernel's own file, so delete `__pycache__` after editing a function that it calls.
    """
    try:
        return numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # No folder is writable.
        return numba.njit(**OPTIONS)(function)


def inlined(function: Function) -> Function:
    """A part of kernels, which is compiled into its callers."""
    return numba.njit(forceinline=True, **OPTIONS)(function)
