"""From the settings of the train command or an estimator to one model, an ensemble or a blend."""

from collections.abc import Mapping, Sequence
from typing import Any

from mvdp_torch.data.features.roles import Roles
from mvdp_torch.errors import InputError
from mvdp_torch.models.blend import Blend
from mvdp_torch.models.blend.outliers import BETA
from mvdp_torch.models.blend.parts import NEEDS_A_HEAD
from mvdp_torch.models.ensemble import Ensemble


def embeds(
    model_class: Any,
    options: Mapping[str, Any],
    blend: bool = False,
    refine: bool | None = None,
    sampled: bool = False,
    **_: Any,
) -> bool:
    """Whether `assemble` makes a blend with a backbone and a head from these arguments."""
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
    sampled: bool = False,
) -> Any:
    """Build `model_class(*sizes, **options)`, and wrap it in an `Ensemble` or a `Blend` if the settings ask for one.

    `blend` makes a `Blend` of it, unless `refine` is False or the options set a prior, which is a statement about the
    raw columns and targets that a blend would not honour. Only a `Blend` has a `support`, so naming one makes one too.
    A model that is to be `sampled` has no backbone, so it is a blend only for the sake of a DPGLM's support.
    """
    if blend not in (True, False):
        raise InputError(f"blend must be True or False, not {blend!r}.")
    embedded = embeds(model_class, options, blend, refine, sampled)
    if not embedded and (roles := Roles.checked(group, time, exposure)):
        raise InputError(NEEDS_A_HEAD.format(name=roles.items()[0][0]))
    if embedded or support not in ("auto", "real"):
        member = model_class(model_class.blend_inputs(sizes[0]), *sizes[1:], **options)
        model = Blend(
            member,
            1 if size is None else size,
            embedded and (refine or refine is None),
            redundancy,
            support,
            beta,
            group,
            time,
            exposure,
        )
        model.in_features = int(sizes[0])
        return model
    model = model_class(*sizes, **options)
    alone = size is None and not refine and redundancy is None
    return model if alone else Ensemble(model, 1 if size is None else size, refine, redundancy)
