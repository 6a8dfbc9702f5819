"""model=network: from the `model` and `encoder` settings to a `Network` for a table."""

import inspect
from typing import Any

import torch
from torch import nn

from mvdp_torch.cli.runs.command import Settings, check_options, import_object
from mvdp_torch.data.features.notes import log_notes
from mvdp_torch.errors import InputError
from mvdp_torch.models.network import Network
from mvdp_torch.nn import DPClassification, DPRegression, MLPEnsemble
from mvdp_torch.nn.head import Head

# The `encoder` settings that are options of the fit, and those that only some encoders have.
TRAINING, SIZES = ("lr", "max_steps"), ("size", "width", "num_basis")
# How many features an `MLPEnsemble` gives the head.
FEATURES = 64


def encoder_settings(settings: Settings) -> dict[str, Any]:
    """Those that are not null. A config saved before there were any has none."""
    if not isinstance(given := settings.get("encoder") or {}, dict):
        raise InputError(
            "encoder is no group; set its parts, as in encoder.width=128 or encoder._target_=module.Class."
        )
    return {name: value for name, value in given.items() if value is not None}


def make_head(
    in_features: int,
    out_features: int,
    /,
    task: str = "regression",
    truncation: int | None = None,
    concentration: float = 1.0,
    beta: float = 0.0,
) -> Head:
    """The keywords are the `model` settings."""
    options: dict[str, Any] = {"concentration": concentration, "beta": beta}
    options |= {} if truncation is None else {"truncation": truncation}
    if task == "regression":
        return DPRegression(in_features, out_features, **options)
    return DPClassification(in_features, out_features, task, **options)


def make_encoder(target: str, in_features: int, options: dict[str, Any]) -> nn.Module:
    try:
        encoder = import_object(target)(in_features, **options)
    except TypeError as error:
        raise InputError(f"Cannot build the encoder {target}({in_features}, **{options}): {error}.") from error
    if not isinstance(encoder, nn.Module):
        raise InputError(f"encoder._target_ must give a torch.nn.Module, and {target} gave a {type(encoder).__name__}.")
    return encoder


def _encoder_options(target: str, given: dict[str, Any]) -> dict[str, Any]:
    builder = import_object(target)
    parameters = inspect.signature(builder).parameters
    unused = [name for name in SIZES if name in given and name not in parameters]
    log_notes(f"encoder.{name} has no effect, since {target} has no such argument." for name in unused)
    options = {name: value for name, value in given.items() if name not in (*TRAINING, *unused)}
    check_options("encoder", builder, options)
    return ({"out_features": FEATURES} if builder is MLPEnsemble else {}) | options


@torch.no_grad()
def _width(encoder: nn.Module, in_features: int) -> int:
    try:
        features = Network(encoder, DPRegression(1, 1)).eval().features(torch.zeros(2, in_features))
    except RuntimeError as error:
        raise InputError(f"The encoder fails on rows of this table's {in_features} features: {error}") from error
    if features.shape[:-1] != (2,):
        raise InputError(f"The encoder must give (rows, features), and for 2 rows it gave {tuple(features.shape)}.")
    return features.shape[1]


def build_network(settings: Settings, in_features: int, out_features: int, **head_options: Any) -> Network:
    given = encoder_settings(settings)
    if (target := given.pop("_target_", None)) is None:
        raise InputError("A network needs encoder._target_, such as mvdp_torch.nn.MLPEnsemble.")
    options = _encoder_options(target, given)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(settings["seed"])
        encoder = make_encoder(target, in_features, options)
    network = Network(encoder, make_head(_width(encoder, in_features), out_features, **head_options)).train()
    network.resize(in_features)
    network.metadata["encoder"] = {"target": target, "options": options}
    return network
