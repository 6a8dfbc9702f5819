"""Work that is done only if its result is asked for."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch

from mvdp_torch.core.tracing import is_transformed

Value = TypeVar("Value")


class Deferred(Generic[Value]):
    """`compute()`, run at most once, when this is first called, under the gradient mode of its creation.

    `compute` must hold the tensors that it reads, and not a module that may be updated in the meantime. It is run at
    once if `now`, and wherever torch is recording or altering operations. A compiler then drops it if it is unused.
    """

    def __init__(self, compute: Callable[[], Value], now: bool = False) -> None:
        self._compute: Callable[[], Value] | None = None
        if now or torch.compiler.is_compiling() or is_transformed() or torch.jit.is_tracing():
            self._value = compute()
        else:
            self._compute, self._modes = compute, (torch.is_inference_mode_enabled(), torch.is_grad_enabled())

    def __call__(self) -> Value:
        if (compute := self._compute) is not None:
            with torch.inference_mode(self._modes[0]), torch.set_grad_enabled(self._modes[1]):
                self._value, self._compute = compute(), None
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        return {"_value": self(), "_compute": None}
