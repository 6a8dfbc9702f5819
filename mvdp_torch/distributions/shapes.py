"""Giving a predictive of n rows the batch shape of the inputs that they were flattened from."""

from typing import Any

import torch

from mvdp_torch.distributions.student_t_mixture import StudentTMixture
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
    fields = (part.logits, part.loc, part.scale_tril, part.inflation)
    logits, loc, tril, inflation = (value.reshape(*batch, *value.shape[1:]) for value in fields)
    mixture = StudentTMixture(logits, part.df, loc, tril, inflation, validate_args=False)
    if part.noise_scale is not None:
        mixture.noise_scale = part.noise_scale.reshape(loc.shape)
    return WarpedMixture(mixture, part.warps, part.coupled) if isinstance(part, WarpedMixture) else mixture
