"""Saving and loading models.

A checkpoint is a `torch.save` of a dict: "format", "format_version", "class", "config", "metadata" and "state_dict",
for an `Ensemble` also "members", for a `RegressionAdjustment` also "adjustment", and for a scikit-learn estimator also
"estimator". Format 2 adds to format 1, and changes nothing in it.
It holds only tensors and built-in types, so it is loaded with `weights_only` and cannot run code.
"""

import importlib
import io
import os
import zipfile
from pathlib import Path
from typing import Any

import torch

from mvdp_torch import models
from mvdp_torch.changepoint import ChangepointDetector
from mvdp_torch.core.files import atomic_path
from mvdp_torch.errors import InputError
from mvdp_torch.evaluation.adjustment import RegressionAdjustment
from mvdp_torch.models.base import plain

FORMAT = "mvdp_torch"
FORMAT_VERSION = 2
ESTIMATORS = "mvdp_torch.estimators"
RESUME_FORMAT = "mvdp_torch.resume"
KINDS = {FORMAT: "checkpoint", RESUME_FORMAT: "resume file"}
CLASSES = {name: getattr(models, name) for name in models.__all__} | {"ChangepointDetector": ChangepointDetector}


def _class_name(model: Any) -> str:
    name = type(model).__name__
    if CLASSES.get(name) is not type(model):
        raise InputError(f"mv.save takes this library's models, not a {name}; use its state_dict instead.")
    return name


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a model or a fitted estimator, with its scaling, encoder and metadata. The write is atomic."""
    wrapper = {}
    if type(model) is RegressionAdjustment:
        wrapper, model = {"adjustment": model._saved()}, model.model
    elif type(model).__module__ == ESTIMATORS:
        wrapper, model = {"estimator": model._saved()}, model.model_
    contents = {
        "class": _class_name(model),
        "config": model.config,
        **_members(model),
        "metadata": plain(model.metadata),
        "state_dict": model.state_dict(),
        **wrapper,
    }
    check_plain(contents["metadata"])
    write_archive(path, FORMAT, FORMAT_VERSION, contents)


def _members(model: Any) -> dict[str, Any]:
    if not isinstance(model, models.Ensemble):
        return {}
    first = next(iter(model))
    described = {
        "class": _class_name(first),
        "config": first.config,
        "metadata": [plain({key: value for key, value in one.metadata.items() if key != "columns"}) for one in model],
    }
    check_plain(described["metadata"])
    return {"members": described}


def write_archive(path: str | os.PathLike[str], name: str, version: int, contents: dict[str, Any]) -> None:
    """Write `contents` under the format's `name` and `version`."""
    # Through memory, because torch reports a full disk as an obscure RuntimeError.
    buffer = io.BytesIO()
    torch.save({"format": name, "format_version": version, **contents}, buffer)
    with atomic_path(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def check_plain(value: Any) -> None:
    if isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            check_plain(item)
    elif value is not None and type(value) not in (str, int, float, bool):
        raise InputError(
            f"model.metadata holds a {type(value).__name__}; only numbers, text, lists and dicts are saved."
        )


def read_archive(path: Path, name: str, version: int) -> dict[str, Any]:
    """What `write_archive` wrote in that format."""
    kind = KINDS[name]
    if not path.is_file():
        raise InputError(f"{path} is a folder; name a {kind}." if path.is_dir() else f"No {kind} at {path}.")
    with path.open("rb") as file:
        try:
            # torch does not verify the archive's checksums.
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile
            file.seek(0)
            contents = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise InputError(f"{path} is damaged, cut short, or not an mvdp_torch {kind}.") from error
    found = contents.get("format") if isinstance(contents, dict) else None
    if found != name:
        other = f" but a {KINDS[found]}" if found in list(KINDS) else ""
        advice = "write one with mv.save" if name == FORMAT else "name another file"
        raise InputError(f"{path} is not an mvdp_torch {kind}{other}; {advice}.")
    if (written := contents.get("format_version")) not in range(1, version + 1):
        raise InputError(f"{path} has format version {written}, newer than {version}; upgrade mvdp_torch.")
    return contents


def _build(contents: dict[str, Any], modules: dict[str, torch.nn.Module]) -> Any:
    if "members" not in contents:
        return CLASSES[contents["class"]](**contents["config"] | modules)
    ensemble = models.Ensemble(_build(contents["members"], modules), **contents["config"])
    for member, metadata in zip(ensemble, contents["members"]["metadata"], strict=False):
        member.metadata = metadata | {key: value for key, value in contents["metadata"].items() if key == "columns"}
    return ensemble


def _in_float64(state: dict[str, Any]) -> dict[str, Any]:
    """Tensors that take their shapes from the file take its dtype too. A user's module copies, and keeps its own."""
    for key, value in state.items():
        if isinstance(value, torch.Tensor) and value.is_floating_point():
            state[key] = value.double()
    return state


def load(path: str | os.PathLike[str], **modules: torch.nn.Module) -> Any:
    """The model that `save` wrote to `path`, on the CPU and in float64.

    A file holds no code, so a module of your own that the model was built with is passed again, as in `basis=module`,
    and gets its saved parameters in its own dtype.
    """
    contents = read_archive(Path(path), FORMAT, FORMAT_VERSION)
    if contents.get("class") not in CLASSES:
        raise InputError(f"{path} holds an unknown model, {contents.get('class')!r}; upgrade mvdp_torch.")
    try:
        model = _build(contents, modules)
        model.load_state_dict(_in_float64(contents["state_dict"]))
        model.metadata = contents["metadata"]
        if "adjustment" in contents:
            model = RegressionAdjustment._from_saved(model, contents["adjustment"])
        elif "estimator" in contents:
            model = importlib.import_module(ESTIMATORS)._from_saved(model, contents["estimator"], modules)
    except (AttributeError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} does not match this version's {contents['class']}; it is damaged, or a module passed differs."
        ) from error
    return model
