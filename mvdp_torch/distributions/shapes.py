"""Giving a predictive of n rows the batch shape of the inputs that they were flattened from."""

from typing import Any

import torch

from mvdp_torch.distributions.student_t_mixture import Spread, StudentTMixture
from mvdp_torch.distributions.totals import Totals
from mvdp_torch.distributions.warped_mixture import WarpedMixture


def reshaped(part: Any, batch: torch.Size) -> Any:
    """A predictive of n rows, with the batch shape `batch`."""
    if len(batch) == 1:
        return part
    if isinstance(part, Totals):
        loc, shape, events, uncertainty = (
            one.reshape(*batch, -1) for one in (part.loc, part.shape, part.events, part.uncertainty)
        )
        return Totals(loc, shape, events, part.whole, uncertainty)
    if not isinstance(part, StudentTMixture):
        return type(part)(logits=part.logits.reshape(*batch, part.logits.shape[-1]), validate_args=False)

    def shaped(value: Any) -> Any:
        return None if value is None else value.reshape(*batch, *value.shape[1:])

    def spread() -> Spread:
        return Spread(shaped(part.scale_tril), shaped(part.inflation), shaped(part.noise_scale))

    mixture = StudentTMixture._lazy(shaped(part.logits), part.df, shaped(part.loc), spread)
    return WarpedMixture(mixture, part.warps, part.coupled) if isinstance(part, WarpedMixture) else mixture
