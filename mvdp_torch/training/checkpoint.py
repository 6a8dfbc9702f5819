"""Saving and loading models.

A checkpoint is a `torch.save` of a dict: "format", "format_version", "class", "config", "metadata" and "state_dict",
for an `Ensemble` also "members", for a `RegressionAdjustment` also "adjustment", and for a scikit-learn estimator also
"estimator". Only the default model differs between the formats, and `legacy/` reads its earlier ones.
It holds only tensors and built-in types, so it is loaded with `weights_only` and cannot run code.
"""

import importlib
import io
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import torch

from mvdp_torch.changepoint import ChangepointDetector
from mvdp_torch.core.files import atomic_path
from mvdp_torch.errors import InputError
from mvdp_torch.legacy.blend import unwrapped
from mvdp_torch.models.registry import CLASSES, build, describe, register

FORMAT = "mvdp_torch"
FORMAT_VERSION = 4
RESUME_FORMAT = "mvdp_torch.resume"
FOLLOW_FORMAT = "mvdp_torch.follow"
KINDS = {FORMAT: "checkpoint", RESUME_FORMAT: "resume file", FOLLOW_FORMAT: "state of a followed feed"}
EARLIER_BLEND = (
    "The saved fit is of an earlier version's blend, which can predict (mv.load) but not be trained further. "
    "The fit starts afresh."
)
# What may wrap a model, by its entry in the file. Its module has `_from_saved`, and the wrapper `_saved`.
WRAPPERS = {"adjustment": "mvdp_torch.evaluation.adjustment", "estimator": "mvdp_torch.estimators"}

# The settings that decide how much a constructor allocates, and how large they may be in even the smallest file.
SIZES = ("in_features", "out_features", "features", "num_classes", "truncation", "num_basis", "num_factors", "width")
MIN_SIZE_LIMIT = 10_000

register(ChangepointDetector)


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a model with its scaling, encoder and metadata.

    Args:
        model: A model, an ensemble, a detector, a `RegressionAdjustment` or a fitted scikit-learn estimator.
        path: The file, which is replaced whole or not at all.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> mv.save(mv.fit(mv.BetaLinearRegression(2, 1), x, y), "model.ckpt")
    """
    wrapper = {}
    for key, module in WRAPPERS.items():
        if type(model).__module__ == module:
            model, wrapper[key] = model._saved()
    write_archive(path, FORMAT, FORMAT_VERSION, {**describe(model), "state_dict": model.state_dict(), **wrapper})


def _archive(name: str, version: int, contents: dict[str, Any]) -> bytes:
    torch.save({"format": name, "format_version": version, **contents}, buffer := io.BytesIO())
    return buffer.getvalue()


def write_archive(path: str | os.PathLike[str], name: str, version: int, contents: dict[str, Any]) -> None:
    """Write `contents` under the format's `name` and `version`."""
    # Through memory, because torch reports a full disk as an obscure RuntimeError.
    archive = _archive(name, version, contents)
    with atomic_path(path) as temporary:
        temporary.write_bytes(archive)


def read_archive(path: Path, name: str, version: int) -> dict[str, Any]:
    """What `write_archive` wrote in that format."""
    if not path.is_file():
        raise InputError(
            f"{path} is a folder; name a {KINDS[name]}." if path.is_dir() else f"No {KINDS[name]} at {path}."
        )
    with path.open("rb") as file:
        return _unpacked(file, path, name, version)


def _unpacked(file: BinaryIO, path: object, name: str, version: int) -> dict[str, Any]:
    kind = KINDS[name]
    try:
        # torch does not verify the archive's checksums.
        if zipfile.ZipFile(file).testzip() is not None:
            raise zipfile.BadZipFile
        file.seek(0)
        contents = torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:
        raise InputError(f"{path} is damaged, cut short, or not an mvdp_torch {kind}.") from error
    format_name = contents.get("format") if isinstance(contents, dict) else None
    if not isinstance(format_name, str) or format_name != name:
        other = f" but a {KINDS[format_name]}" if isinstance(format_name, str) and format_name in KINDS else ""
        advice = "write one with mv.save" if name == FORMAT else "name another file"
        raise InputError(f"{path} is not an mvdp_torch {kind}{other}; {advice}.")
    if type(written := contents.get("format_version")) is not int or written < 1:
        raise InputError(f"{path} is damaged: it has no format version.")
    if written > version:
        raise InputError(f"{path} has format version {written}, newer than {version}; upgrade mvdp_torch.")
    return contents


def _in_float64(state: dict[str, Any]) -> dict[str, Any]:
    """Tensors that take their shapes from the file take its dtype too. A user's module copies, and keeps its own."""
    for key, value in state.items():
        if isinstance(value, torch.Tensor) and value.is_floating_point():
            state[key] = value.double()
    return state


def _tensors(value: Any, seen: set[int]) -> Iterator[torch.Tensor]:
    """Those in nested dicts and lists. A small pickle can refer to one list any number of times."""
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, dict | list | tuple) and id(value) not in seen:
        seen.add(id(value))
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _tensors(inner, seen)


def _check_contents(contents: dict[str, Any]) -> None:
    """Refuse tensors that our models never hold, and sizes that would take far more memory than the file's state."""
    parts = [contents, *([contents["members"]] if "members" in contents else [])]
    if not all(CLASSES.get(part["class"], object).__module__.startswith("mvdp_torch.") for part in parts):
        return
    tensors = list(_tensors(contents, set()))
    if any(one.layout != torch.strided or one.is_meta or one.is_complex() for one in tensors):
        raise ValueError("A tensor is sparse, complex or without values.")
    limits = dict.fromkeys(SIZES, max(MIN_SIZE_LIMIT, sum(one.numel() for one in tensors)))
    for key, limit in (limits | {"size": len(contents["state_dict"])}).items():
        if any(isinstance(size := part["config"].get(key), int) and size > limit for part in parts):
            raise ValueError(f"{key} is larger than the state allows.")


def _check_loaded(model: torch.nn.Module, state: dict[str, Any]) -> None:
    """torch casts whatever it is given, such as 0.5 to a count."""
    for name, tensor in model.state_dict().items():
        saved = state.get(name, tensor)
        if isinstance(tensor, torch.Tensor) and not torch.can_cast(saved.dtype, tensor.dtype):
            raise ValueError(f"{name} holds {saved.dtype}.")


def load(path: str | os.PathLike[str], **modules: torch.nn.Module) -> Any:
    """Read a file that `save` or Lightning's `ModelCheckpoint` wrote. No code in the file is run.

    Args:
        path: The file.
        modules: Any module of your own that the model was built with, as in `basis=module`, since a file cannot hold
            its code. It gets its saved parameters in its own dtype.

    Returns:
        What was saved, on the CPU and in float64.

    Example:
        >>> import mvdp_torch as mv
        >>> mv.save(mv.DPGMM(2), "density.ckpt")
        >>> mv.load("density.ckpt").in_features
        2
    """
    return _opened(read_archive(Path(path), FORMAT, FORMAT_VERSION), path, modules)


def to_bytes(model: Any) -> bytes:
    """A model's checkpoint, for a pickle to hold in place of our classes, which may change."""
    return _archive(FORMAT, FORMAT_VERSION, {**describe(model), "state_dict": model.state_dict()})


def from_bytes(checkpoint: bytes, modules: Mapping[str, torch.nn.Module]) -> Any:
    name = "The pickled model"
    return _opened(_unpacked(io.BytesIO(checkpoint), name, FORMAT, FORMAT_VERSION), name, modules)


def _opened(contents: dict[str, Any], path: object, modules: Mapping[str, torch.nn.Module]) -> Any:
    try:
        if "hyper_parameters" in contents:
            state = {name[6:]: value for name, value in contents["state_dict"].items() if name.startswith("model.")}
            contents = {**contents["hyper_parameters"]["model"], "state_dict": state}
        if not modules:
            _check_contents(contents)
        model = build(contents, modules)
        model.load_state_dict(_in_float64(contents["state_dict"]))
        _check_loaded(model, contents["state_dict"])
        model = unwrapped(model)
        for key in WRAPPERS.keys() & contents.keys():
            model = importlib.import_module(WRAPPERS[key])._from_saved(model, contents[key], modules)
    except (InputError, ImportError):
        raise
    # A constructor may fail in any way on settings that were altered.
    except Exception as error:
        raise InputError(
            f"{path} does not match this version's {contents.get('class', 'models')}; it is damaged, its class was not "
            "registered, or a module passed differs."
        ) from error
    return model
