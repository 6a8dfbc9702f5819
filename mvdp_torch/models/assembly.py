"""From the settings of the train command or an estimator to one model, an ensemble or the default model."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from mvdp_torch.core.inputs import check_counts
from mvdp_torch.core.plain import plain
from mvdp_torch.data.features.notes import log_notes
from mvdp_torch.data.features.roles import Roles
from mvdp_torch.errors import InputError
from mvdp_torch.models.ensemble import Ensemble
from mvdp_torch.models.factor.model import DPLatentFactor
from mvdp_torch.models.registry import CLASSES
from mvdp_torch.models.table.factors import TableModelWithFactors
from mvdp_torch.models.table.model import TableModel
from mvdp_torch.models.table.monotone import directions
from mvdp_torch.models.table.outliers import BETA
from mvdp_torch.models.table.settings import ENCODER_SETTINGS, NEEDS_A_HEAD, TRUNCATION

# The options of a paper's model that the default's head takes over.
HEAD_OPTIONS = ("truncation", "concentration")
UNUSED_OPTION = (
    "{name} is an option of {model}, and the default model's own head predicts; blend=False (ensemble.blend=false in "
    "the train command) fits a model that uses it."
)
# The `size` of the default configs and estimators, which counts only without a head.
USUAL_MEMBERS = 4


def table_model(member: Any, in_features: int, **options: Any) -> TableModel:
    """The default model that stands in for a paper's model, `member`, with its task and its `HEAD_OPTIONS`."""
    sizes, config = (in_features, member.out_features, member.task), member.config
    options |= {"truncation": min(config["truncation"], TRUNCATION), "concentration": config["concentration"]}
    if isinstance(member, DPLatentFactor):
        return TableModelWithFactors(*sizes, {name: config[name] for name in ("num_factors", *HEAD_OPTIONS)}, **options)
    return TableModel(*sizes, **options)


def unused_options(member: Any) -> list[str]:
    """Notes on the options that were given to `member`, and that its `table_model` ignores."""
    if isinstance(member, DPLatentFactor):
        return []
    changed = [
        name
        for name, option in inspect.signature(type(member)).parameters.items()
        if option.default is not option.empty
        and plain(member.config.get(name, option.default)) != plain(option.default)
    ]
    notes = [
        UNUSED_OPTION.format(name=name, model=type(member).__name__) for name in changed if name not in HEAD_OPTIONS
    ]
    if "truncation" in changed and member.config["truncation"] > (
        most := TRUNCATION if member.task == "regression" else 1
    ):
        notes.append(f"truncation has no effect above {most}, the most experts that this model's head has.")
    return notes


def embeds(
    model_class: Any,
    options: Mapping[str, Any],
    blend: bool = False,
    refine: bool | None = None,
    sampled: bool = False,
    **_: Any,
) -> bool:
    """Whether `assemble` makes the default model from these arguments."""
    sets_a_prior = any(isinstance(value, Mapping) for value in options.values())
    return bool(blend and refine is not False and not sets_a_prior and (not sampled or model_class.refinable))


def assemble(
    model_class: Any,
    sizes: Sequence[Any],
    options: Mapping[str, Any],
    *,
    size: int | None = None,
    refine: bool | None = None,
    redundancy: float | None = None,
    blend: bool = False,
    support: Any = "auto",
    beta: float = BETA,
    group: Any = None,
    time: Any = None,
    exposure: Any = None,
    encoder: Mapping[str, Any] | None = None,
    monotone: Any = None,
    sampled: bool = False,
) -> Any:
    """Build `model_class(*sizes, **options)`, or the `Ensemble` or the `TableModel` that the settings ask for.

    `blend` asks for a `TableModel`, with the `encoder` settings, unless `refine` is False or the options set a prior,
    which is a statement about the raw columns and targets that it would not honour. A model that is to be `sampled`
    stays itself, and a `Blend` without a head gives it a `support`.
    """
    if blend not in (True, False):
        raise InputError(f"blend must be True or False, not {blend!r}.")
    if refine not in (True, False, None):
        raise InputError(f"refine must be True or False, not {refine!r}.")
    if size is not None:
        check_counts(size=size)
    embedded = embeds(model_class, options, blend, refine, sampled)
    if not embedded and (roles := Roles.checked(group, time, exposure)):
        raise InputError(NEEDS_A_HEAD.format(name=roles.items()[0][0]))
    if directions(monotone) and (not embedded or sampled or not model_class.blendable):
        raise InputError(NEEDS_A_HEAD.format(name="monotone"))
    if not isinstance(encoder := encoder or {}, Mapping) or not set(encoder) <= set(ENCODER_SETTINGS):
        raise InputError(f"encoder must be a dict with some of {', '.join(ENCODER_SETTINGS)}, not {encoder!r}.")
    if not embedded or sampled:
        log_notes(f"encoder.{name} has no effect, since this model learns no features." for name in encoder)
    if embedded or support not in ("auto", "real"):
        member = model_class(model_class.blend_inputs(sizes[0]), *sizes[1:], **options)
        shared = {"redundancy": redundancy, "support": support, "beta": beta}
        shared |= {"group": group, "time": time, "exposure": exposure}
        if embedded and not sampled and member.blendable:
            log_notes(unused_options(member))
            if size not in (None, 1, USUAL_MEMBERS):
                log_notes(["The ensemble's size has no effect on the default model; encoder.size counts its networks."])
            return table_model(member, int(sizes[0]), monotone=monotone, **shared, **encoder)
        model = CLASSES["Blend"](member, 1 if size is None else size, embedded, **shared)
        model.in_features = int(sizes[0])
        return model
    model = model_class(*sizes, **options)
    alone = size is None and not refine and redundancy is None
    return model if alone else Ensemble(model, 1 if size is None else size, refine, redundancy)
