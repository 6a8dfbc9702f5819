"""A `TableModel`'s defaults, and the checks of its arguments."""

from collections.abc import Mapping
from typing import Any

from mvdp_torch.core.inputs import check_choice, check_counts, check_positive
from mvdp_torch.errors import InputError
from mvdp_torch.models.table.monotone import directions

TRUNCATION, SIZE, WIDTH, LR = 8, 8, 64, 0.012
# The arguments that the command has under `encoder`, and an estimator in its dict of that name.
ENCODER_SETTINGS = ("size", "width", "num_basis", "lr", "max_steps")
# The optimizers that fit only the papers' own models.
SAMPLERS = ("gibbs", "vsugs")
NEEDS_A_HEAD = (
    "{name} needs the default model's head, so it cannot go with refine=False, model=False, a prior, gibbs or vsugs."
)


def check_settings(config: Mapping[str, Any]) -> None:
    task, beta, redundancy = config["task"], config["beta"], config["redundancy"]
    check_choice("task", task, ("regression", "multiclass", "multilabel"))
    check_counts(**{name: config[name] for name in ("in_features", "truncation", "width")})
    check_counts(least=1 + (task == "multiclass"), out_features=config["out_features"])
    check_counts(least=2, size=config["size"])
    check_positive(concentration=config["concentration"], lr=config["lr"])
    for name, least in ("num_basis", 1), ("max_steps", 0):
        if config[name] is not None:
            check_counts(least, **{name: config[name]})
    if isinstance(beta, bool) or not isinstance(beta, int | float) or not 0 <= beta <= 1:
        raise InputError(f"beta must be a number from 0 to 1, not {beta!r}.")
    if redundancy is not None and not (isinstance(redundancy, int | float) and redundancy >= 1):
        raise InputError(f"redundancy must be a number of at least 1, not {redundancy!r}.")
    if directions(config["monotone"]):
        if task == "multiclass" and config["out_features"] > 2:
            raise InputError("monotone needs a target that has an order: a number, labels, or two classes.")
        if config["max_steps"] == 0 or config["width"] < 2:
            raise InputError("Only the networks see a monotone column, so max_steps must exceed 0, and width 1.")
    if task != "regression" and config["exposure"] is not None:
        raise InputError("Only a regression has an exposure, and this is a classifier.")
    if task != "regression" and config["support"] not in ("auto", "real"):
        raise InputError("Only a regression has a support, and this is a classifier.")
