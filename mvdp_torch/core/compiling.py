"""Compiling loops with numba."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp"}}
UNCOUNTED: dict[str, Any] = {"_nrt": False}


@cache
def _digest(folder: Path) -> str:
    paths = sorted({*folder.glob("*.py"), *folder.parent.glob("kernels/*.py")})
    return hashlib.sha256(b"".join(path.read_bytes() for path in [Path(__file__), *paths])).hexdigest()


class _Cache(FunctionCache):
    """numba's own notices a change only in a kernel's file, and stops at a damaged entry or a full disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self.digest = _digest(Path(inspect.getfile(function)).parent)

    def _index_key(self, *arguments: Any) -> Any:
        return super()._index_key(*arguments), self.digest

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: Function, **options: Any) -> Function:
    """Compile `function` at its first call, and keep the result beside the package or else in the user's cache.

    The result is used again only while every source file is as it was, in the function's folder and in any folder
    named kernels beside that. A kernel must call no other code of ours.
    """
    dispatcher: Any = numba.njit(**OPTIONS, **options)(function)
    # There may be no folder to write to.
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _Cache(function)
    return dispatcher


def lean(function: Function) -> Function:
    """A `kernel` that makes no array. It counts no references to arrays, which would cost more than its work."""
    return kernel(function, **UNCOUNTED)


def inlined(function: Function) -> Function:
    """A part of kernels that makes no array, and is compiled into its callers."""
    return numba.njit(forceinline=True, **OPTIONS, **UNCOUNTED)(function)


def compiled_as(implementation: Callable[..., Any]) -> Callable[[Function], Function]:
    """Let kernels call the decorated function, by running the kernel `implementation` in its place."""

    def register(function: Function) -> Function:
        def forward(*arguments: Any) -> Any:
            return implementation(*arguments)

        overload(function, cast(Any, OPTIONS | UNCOUNTED), strict=False)(lambda *_: forward)
        return function

    return register


def typed_once(dispatcher: Any) -> Callable[..., Any]:
    """For a kernel whose arguments always have the same types. Working those out can take longer than the call."""
    compiled: list[Callable[..., Any]] = []

    def call(*arguments: Any) -> Any:
        if not compiled:
            compiled.append(dispatcher.compile(tuple(map(numba.typeof, arguments))))
        return compiled[0](*arguments)

    return call
