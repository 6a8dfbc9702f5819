"""Keeping what predictions derive from the parameters, for as long as the parameters stay the same."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from mvdp_torch.core.tracing import is_transformed

Value = TypeVar("Value")


class ParameterCache(Generic[Value]):
    """One value, reused only while gradients are off. A copy or a pickle of it is empty.

    The sources are compared by value, since version counters miss edits through `.data` or NumPy.
    """

    def __init__(self) -> None:
        self._entry: tuple[Hashable, Value] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def get(
        self, build: Callable[[], Value], *sources: nn.Module, rows: int | None = None, key: Hashable = ()
    ) -> Value:
        """`build()`, which may read `key`, the `sources`' buffers, and the first `rows` rows of their parameters.

        The value is shared between calls, so it must not be changed or handed to the user.
        """
        if torch.is_grad_enabled() or _is_recorded():
            return build()
        tensors, modules = [], list(sources)
        # Several times quicker than parameters() and buffers().
        while modules:
            module = modules.pop()
            for parameter in module._parameters.values():
                # Under torch.func a parameter may be a stand-in with tangents. Reading from a GPU would stall it.
                if type(parameter) is not nn.Parameter or not parameter.is_cpu:
                    return build()
                tensors.append(parameter if rows is None else parameter[:rows])
            tensors += [buffer for buffer in module._buffers.values() if buffer is not None]
            modules += [child for child in module._modules.values() if child is not None]
        fingerprint, entry = (key, *map(_contents, tensors)), self._entry
        if entry is None or entry[0] != fingerprint:
            entry = self._entry = fingerprint, build()
        return entry[1]


def _is_recorded() -> bool:
    """Whether torch is recording or altering operations, so that results belong to this call alone."""
    recorded = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return recorded or torch.is_autocast_enabled("cpu") or is_transformed()


def _contents(tensor: Tensor) -> Hashable:
    array = tensor.numpy(force=True)
    return array.dtype, array.shape, array.tobytes()
