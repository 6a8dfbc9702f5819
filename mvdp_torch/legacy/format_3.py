"""From the state of a blend of format 3 to that of a `TableModel`."""

import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

# A key that only a blend with a head had.
MARK = "backbone.sources"
RENAMED = {
    "target.": "warp.",
    "plan.": "compression.",
    "backbone.shared.": "backbone.linear.",
    "pilot.overdispersion": "linearisation.overdispersion",
    "pilot.between": "group_levels.loc",
    **{f"pilot.{name}": f"group_levels.{name}" for name in ("inputs", "basis")},
    **{f"screen.{name}": f"screen.start.{name}" for name in ("widths", "inputs", "basis", "medians")},
}
# What that version's code had for the numbers that a state now holds.
CONSTANTS = {
    "linear_reach": 8.0,
    "max_ahead": 20.0,
    "max_input": 6.0,
    "max_variance": 3.0,
    "network_spread": 0.7,
    "slope_reach": 8.0,
    "unused_df": 4.0,
    "unused_scale": 1.5,
    "usual_leverage": 2.0,
}
# Its sizes, which were not yet settings.
ENCODER = {"size": 8, "width": 64, "num_basis": None, "lr": 0.012, "max_steps": None}


def migrated(state: Mapping[str, Any], model: nn.Module) -> dict[str, Any]:
    """A blend's `state` under the keys of `model`, a `TableModel`."""
    # The head was the last member.
    members = (
        {"members.0.": "factors.", "members.1.": "head."}
        if "members.1.initialized" in state
        else {"members.0.": "head."}
    )
    renamed = RENAMED | members
    starts = re.compile("^(" + "|".join(map(re.escape, renamed)) + ")")
    names = ((key, key.rpartition(".")[2]) for key in model.state_dict())
    constants = {key: torch.tensor(CONSTANTS[name], dtype=torch.float64) for key, name in names if name in CONSTANTS}
    state = {starts.sub(lambda match: renamed[match[0]], key): value for key, value in state.items()}
    # A `Blend` passes a `TableModel`'s own state through here too.
    if "pilot.loc" in state:
        _migrate_screen(state)
        _migrate_pilot(state)
        _migrate_effects(state)
    return constants | state


def _migrate_screen(state: dict[str, Any]) -> None:
    """Its regression, which was kept, becomes a robust start that is never dropped."""
    empty, size = state.pop("screen.needed").new_zeros(0), 1 + len(state["screen.start.basis.linear_scale"])
    size += len(state["screen.start.basis.centres"])
    targets = [key.removesuffix("fills") for key in state if key.endswith(".fills")]
    knees, loc, root = (empty.new_zeros(len(targets), *[size] * dims) for dims in range(3))
    for index, target in enumerate(targets):
        coefficients, covariance_root = state.pop(target + "loc"), state.pop(target + "root")
        state[target + "bias"] = empty.new_zeros(())
        if len(coefficients):
            knees[index], loc[index], root[index] = state[target + "knee"], coefficients, covariance_root
        else:
            state[target + "log_shares"] = empty
    state |= {"screen.keys": empty, "screen.probabilities": empty}
    state |= {"screen.start.knees": knees, "screen.start.loc": loc.T, "screen.start.root": root}


def _migrate_pilot(state: dict[str, Any]) -> None:
    """Of that first mixed model, only the noise was still read once a fit had ended."""
    pilot = {key: state.pop(key) for key in list(state) if key.startswith("pilot.")}
    noises = [value.reshape(-1) for key, value in pilot.items() if key.endswith(".noise")]
    empty = pilot["pilot.loc"].new_zeros(0)
    state |= {"linearisation.loc": empty, "linearisation.noise": torch.cat([empty, *noises])}


def _migrate_effects(state: dict[str, Any]) -> None:
    """Groups had no slopes and no scales, the kernel had no long cycle, no time was a stray, and nothing drifted."""
    empty = state["linearisation.loc"]
    state |= {f"backbone.roles.slopes.{name}": empty for name in ("columns", "loc", "scale", "waves", "days")}
    state |= {"backbone.roles.fence": empty, "stream.stray": empty}
    state |= {f"stream.regression.drift.{name}": empty for name in ("offsets", "covariance", "evidence")}
    for term in [key.removesuffix("logs") for key in state if key.endswith(".logs")]:
        ones = torch.ones_like(state[term + "keys"])
        state |= {
            term + "cycle": empty,
            term + "slope_logs": empty,
            term + "chosen": empty.long(),
            term + "block": empty.long(),
        }
        state |= {
            term + "scales": ones,
            term + "scale_rows": ones * torch.inf,
            term + "products": state[term + "sums"][..., :0],
        }


def had_pilot(state: Mapping[str, Any]) -> bool:
    """Whether a blend's `state` has a first mixed model. That chose other folds, so its fit cannot go on."""
    return any(key.endswith("pilot.loc") and len(value) for key, value in state.items())


def upgraded_fit(contents: dict[str, Any], model: Any, description: Mapping[str, Any]) -> dict[str, Any]:
    """A resume file's `contents` for the fit of `model` that has this `description`. Only a blend's need changing."""
    if MARK not in contents["state_dict"] or "model.max_steps" not in description:
        return contents
    saved = contents["settings"]
    # The blend's options were the ensemble's, and its member's truncation was capped.
    settings = {name.replace("ensemble.", "model."): value for name, value in saved.items()}
    settings |= {f"model.{name}": value for name, value in ENCODER.items()} | {"model": description["model"]}
    settings |= {name: description[name] for name in ("model.truncation", "model.in_features")}
    return contents | {
        "settings": {name: settings.get(name, value) for name, value in description.items()},
        "state_dict": migrated(contents["state_dict"], getattr(model, "table", model)),
    }
