"""Compiling loops with numba."""

import gc
import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import compiler, event, types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, type_callable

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


def uncounted(function: Callable[..., Any]) -> Any:
    """A `kernel` that makes no array, and so need not count references to arrays."""
    return kernel(function, **UNCOUNTED)


class _PartLibrary(JITCodeLibrary):
    """Holds a part's code as it is, for the kernels that call it.

    numba's own would link each part with all that it calls, optimise them, and emit machine code that nothing runs.
    """

    def __init__(self, codegen: Any, name: str, inline: bool) -> None:
        super().__init__(codegen, name)
        self.callees: dict[Any, None] = {}
        self.inline = inline

    def add_ir_module(self, module: Any) -> None:
        # Not by numba's flag, since it compiles each builtin again for each set of flags.
        for function in module.functions if self.inline else ():
            if not function.is_declaration and "noinline" not in function.attributes:
                function.attributes.add("alwaysinline")
        super().add_ir_module(module)

    def add_linking_library(self, library: Any) -> None:
        self.callees[library] = None

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _register_part(function: Function, implementation: Callable[..., Any], inline: bool = False) -> Function:
    """Where a kernel calls `function`, compile `implementation` into that kernel."""

    @cache
    def compiled(*arguments: types.Type) -> Any:
        flags: Any = compiler.Flags()
        context = cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, OPTIONS | UNCOUNTED | {"nopython": True})
        flags.no_compile = flags.no_cpython_wrapper = True
        library = _PartLibrary(context.codegen(), implementation.__name__, inline)
        return compiler.compile_extra(
            cpu_target.typing_context, context, implementation, arguments, None, flags, {}, library
        )

    @wraps(implementation)
    def signature(*arguments: types.Type) -> Any:
        return compiled(*map(types.unliteral, arguments)).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, typed: Any, values: Any) -> Any:
        part = compiled(*typed.args)
        context.add_linking_libs([part.library, *part.library.callees])
        return context.call_internal(builder, part.fndesc, typed, values)

    type_callable(function)(lambda _: signature)
    return function


def internal(function: Function) -> Function:
    """A part of kernels. It makes no array, and counts no references to arrays. Python runs it uncompiled."""
    return _register_part(function, function)


def inlined(function: Function) -> Function:
    """An `internal` part that is inlined into its callers."""
    return _register_part(function, function, inline=True)


def lean(function: Function) -> Function:
    """An `internal` part for kernels, and for Python a `kernel` of its own."""
    dispatcher = uncounted(function)
    return cast(Function, _register_part(wraps(function)(lambda *arguments: dispatcher(*arguments)), function))


def compiled_as(implementation: Callable[..., Any]) -> Callable[[Function], Function]:
    """Let kernels call the decorated function, by compiling the plain function `implementation` in its place."""
    return lambda function: _register_part(function, implementation)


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


@contextmanager
def _without_collection() -> Iterator[None]:
    """A compile makes millions of objects, and looking for garbage among them would take a seventh of its time."""
    resume = gc.enable if gc.isenabled() else gc.disable
    gc.disable()
    try:
        yield
    finally:
        resume()


def typed_once(dispatcher: Any, notice: str = "") -> Callable[..., Any]:
    """For a kernel whose arguments always have the same types. Working those out can take longer than the call.

    The `notice` is printed if the kernel is not in the cache.
    """
    compiled: list[Callable[..., Any]] = []

    def call(*arguments: Any) -> Any:
        if not compiled:
            with event.install_listener("numba:compile", _Notice(notice)), _without_collection():
                compiled.append(dispatcher.compile(tuple(map(numba.typeof, arguments))))
        return compiled[0](*arguments)

    return call
