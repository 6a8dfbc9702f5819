"""Tensors whose names and shapes are known only after training."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn


class ResizableBuffers(nn.Module):
    """Named buffers that follow `.to` and `state_dict`, and take whatever shapes a loaded state has."""

    # Whether the state being loaded is the whole model's. If so, having no entries in it empties this module.
    loading_whole = False
    device = torch.device("cpu")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Noted because there may be no tensor yet to show where a loaded state belongs.
        self.device = fn(torch.empty(0, device=self.device)).device
        return super()._apply(fn, recurse)

    @property
    def _tensors(self) -> dict[str, Any]:
        return self._buffers

    def __bool__(self) -> bool:
        return bool(self._tensors)

    def __contains__(self, name: str) -> bool:
        return name in self._tensors

    def __getitem__(self, name: str) -> Tensor:
        return self._tensors[name]

    def replace(self, tensors: Mapping[str, Tensor]) -> None:
        self._buffers.clear()
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.detach().clone())

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: Any, strict: bool, missing: list[str], *rest: Any
    ) -> None:
        saved = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
        if saved or self.loading_whole:
            self.replace({name: value.to(self.device) for name, value in saved.items()})
        else:
            missing += [prefix + name for name in self._tensors]
        self.loading_whole = False


class Draws(ResizableBuffers):
    """A sampler's components, a row each. `sizes` says how many each draw has."""

    def __init__(self) -> None:
        super().__init__()
        self.sizes: list[int] = []

    def replace(self, tensors: Mapping[str, Tensor]) -> None:
        super().replace(tensors)
        self.sizes = tensors["draw"].bincount().tolist() if "draw" in tensors else []


class ResizableParameters(ResizableBuffers):
    """`ResizableBuffers` whose tensors are parameters."""

    @property
    def _tensors(self) -> dict[str, Any]:
        return self._parameters

    def replace(self, tensors: Mapping[str, Tensor]) -> None:
        self._parameters.clear()
        for name, tensor in tensors.items():
            self.register_parameter(name, nn.Parameter(tensor.detach().clone()))


class Sized(nn.Module):
    """A module whose tensors have fixed names, and take their shapes from the data or from a loaded state.

    They start empty. A parameter stays the same object when it is resized, so an optimizer can be made beforehand.
    """

    # The buffers that hold groups' keys, which float32 could not tell apart.
    float64: ClassVar[tuple[str, ...]] = ()

    def __init__(self, parameters: str = "", buffers: str = "") -> None:
        super().__init__()
        self.declare(parameters, buffers)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        exact = {name: getattr(self, name) for name in self.float64}
        super()._apply(fn, recurse)
        for name, value in exact.items():
            setattr(self, name, value.to(getattr(self, name).device))
        return self

    def declare(self, parameters: str = "", buffers: str = "") -> None:
        """Add empty tensors. Each argument lists names, with spaces between."""
        for name in parameters.split():
            self.register_parameter(name, nn.Parameter(torch.zeros(0, dtype=torch.float64)))
        for name in buffers.split():
            self.register_buffer(name, torch.zeros(0, dtype=torch.float64))

    @torch.inference_mode(False)
    def assign(self, **tensors: Tensor) -> None:
        """Copy `tensors` in, on this module's device. Floating-point ones take its dtype too."""
        for name, value in tensors.items():
            present = getattr(self, name)
            dtype = present.dtype if value.is_floating_point() else value.dtype
            value = value.detach().to(present.device, dtype, copy=True).contiguous()
            if isinstance(present, nn.Parameter):
                present.data, present.grad = value, None
            else:
                setattr(self, name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        tensors: dict[str, Any] = self._parameters | self._buffers
        saved = {name: state_dict[prefix + name] for name in tensors if prefix + name in state_dict}
        # An empty tensor may have to change its dtype.
        self.assign(**{name: one for name, one in saved.items() if one.shape != tensors[name].shape or not one.numel()})
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _rename_entries(names: Mapping[str, str], module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for old, new in names.items():
        if prefix + old in state:
            state[prefix + new] = state.pop(prefix + old)


def accept_old_names(module: nn.Module, **names: str) -> None:
    """Let `module` load a state dict of an earlier release, whose entries have the keywords' names."""
    module.register_load_state_dict_pre_hook(partial(_rename_entries, names))


def store_constants(module: nn.Module, **values: float) -> None:
    """Keep numbers that prediction reads in `module`'s state, so that tuning them later changes no stored model."""
    for name, value in values.items():
        module.register_buffer(name, torch.tensor(value, dtype=torch.float64))
