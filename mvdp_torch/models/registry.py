"""The classes that a checkpoint may name. A file can only choose among them, so loading it runs no code of its own."""

from collections.abc import Mapping
from typing import Any, TypeVar

from torch import nn

from mvdp_torch.core.plain import check_plain, plain
from mvdp_torch.errors import InputError

Class = TypeVar("Class", bound=type)

CLASSES: dict[str, Any] = {}


def register(model_class: Class) -> Class:
    """Let `save` and `load` handle a model class of your own. Use it as a decorator.

    A checkpoint holds the class's name and its constructor's arguments, which must be numbers, text, lists or dicts.
    The module that defines the class must be imported before `load`.

    Args:
        model_class: A subclass of `VariationalModel`, or of any model here.

    Returns:
        The same class.

    Example:
        >>> import mvdp_torch as mv
        >>> @mv.register
        ... class SmallDPGLM(mv.DPGLM):
        ...     def __init__(self, in_features):
        ...         super().__init__(in_features, 1, truncation=5)
        >>> mv.save(SmallDPGLM(3), "small.ckpt")
        >>> type(mv.load("small.ckpt")).__name__
        'SmallDPGLM'
    """
    if not isinstance(model_class, type) or not issubclass(model_class, nn.Module):
        raise InputError(f"mv.register takes a model class, not {model_class!r}.")
    name = model_class.__name__
    # A class of one's own may be defined again, as in a notebook.
    taken = CLASSES.get(name, model_class).__module__
    if taken != model_class.__module__ and taken.startswith("mvdp_torch."):
        raise InputError(f"The name {name} belongs to one of the library's models; rename your class.")
    CLASSES[name] = model_class
    return model_class


def describe(model: Any) -> dict[str, Any]:
    """All that `build` needs besides the state dict, in built-in types."""
    name = type(model).__name__
    if CLASSES.get(name) is not type(model):
        raise InputError(f"{name} is not a model that mv.save knows; decorate its class with @mv.register.")
    description = {"class": name, "config": getattr(model, "arguments", model.config), "metadata": model.metadata}
    description = plain(description | (model.describe_parts() if hasattr(model, "describe_parts") else {}))
    check_plain(description["metadata"], "model.metadata")
    check_plain(description, f"{name}'s settings")
    return description


def build(description: Mapping[str, Any], modules: Mapping[str, nn.Module]) -> Any:
    """An untrained model with the described settings and metadata. `modules` are arguments that no file can hold."""
    if (model_class := CLASSES.get(description["class"])) is None:
        raise InputError(
            f"The model's class, {description['class']!r}, is unknown; import the module that registers it "
            "(for a command, add imports=MODULE), or upgrade mvdp_torch."
        )
    if hasattr(model_class, "from_parts"):
        model = model_class.from_parts(description, modules)
    else:
        model = model_class(**description["config"] | dict(modules))
    model.metadata = dict(description["metadata"])
    return model
