"""Compiling loops with numba."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import overload, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "arcp"},
    "no_cfunc_wrapper": True,
}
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


def internal(function: Function) -> Function:
    """A part of kernels that makes no array. Python runs it uncompiled, which spares compiling an entry for Python."""
    return register_jitable(**OPTIONS, **UNCOUNTED)(function)


def inlined(function: Function) -> Function:
    """An `internal` part that is compiled into its callers."""
    return register_jitable(forceinline=True, **OPTIONS, **UNCOUNTED)(function)


def compiled_as(implementation: Callable[..., Any]) -> Callable[[Function], Function]:
    """Let kernels call the decorated function, by compiling the plain function `implementation` in its place."""

    def register(function: Function) -> Function:
        overload(function, cast(Any, OPTIONS | UNCOUNTED), strict=False)(lambda *_: implementation)
        return function

    return register


class _Notice(event.Listener):
    """Says on stderr, once, that a compile has begun."""

    def __init__(self, text: str) -> None:
        self.text = text

    def on_start(self, _: Any) -> None:
        if self.text:
            print(self.text, file=sys.stderr, flush=True)
        self.text = ""

    def on_end(self, _: Any) -> None:
        pass


def typed_once(dispatcher: Any, notice: str = "") -> Callable[..., Any]:
    """For a kernel whose arguments always have the same types. Working those out can take longer than the call.

    The `notice` is printed if the kernel is not in the cache.
    """
    compiled: list[Callable[..., Any]] = []

    def call(*arguments: Any) -> Any:
        if not compiled:
            with event.install_listener("numba:compile", _Notice(notice)):
                compiled.append(dispatcher.compile(tuple(map(numba.typeof, arguments))))
        return compiled[0](*arguments)

    return call
