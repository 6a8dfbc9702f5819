"""Tensors whose names and shapes are known only after training."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import Tensor, nn


class ResizableBuffers(nn.Module):
    """Named buffers that follow `.to` and `state_dict`, and take whatever shapes a loaded state has."""

    # Whether the state being loaded is of the whole model, in which no entries mean that there are none.
    loading_whole = False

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
        found = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
        if found or self.loading_whole:
            self.replace(found)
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
    """The same, as parameters."""

    @property
    def _tensors(self) -> dict[str, Any]:
        return self._parameters

    def replace(self, tensors: Mapping[str, Tensor]) -> None:
        self._parameters.clear()
        for name, tensor in tensors.items():
            self.register_parameter(name, nn.Parameter(tensor.detach().clone()))


def _rename_entries(names: Mapping[str, str], module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for old, new in names.items():
        if prefix + old in state:
            state[prefix + new] = state.pop(prefix + old)


def accept_old_names(module: nn.Module, **names: str) -> None:
    """Let `module` load a state dict of an earlier release, whose entries have the keywords' names."""
    module.register_load_state_dict_pre_hook(partial(_rename_entries, names))
