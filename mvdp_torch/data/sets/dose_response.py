"""The bioassay of Racine et al. (1986) as a prior predictive simulator, after Ong, Nott and Jasra (2017)."""

import functools
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.core.inputs import as_matrix
from mvdp_torch.errors import InputError

LOG_DOSES = (-0.86, -0.30, -0.05, 0.73)
ANIMALS = 5  # At each dose.
MODE_PRIOR_SCALE = 10.0
NEWTON_STEPS = 25


def _design() -> Tensor:
    """(4, 2): ones, and the log doses centred and scaled to a standard deviation of 0.5."""
    doses = torch.tensor(LOG_DOSES, dtype=torch.float64)
    return torch.stack([torch.ones_like(doses), (doses - doses.mean()) / (2 * doses.std())], 1)


@functools.cache
def _statistics() -> Tensor:
    """The statistic of every possible data set, (6, 6, 6, 6, 2), indexed by the deaths at each dose."""
    design = _design()
    deaths = torch.cartesian_prod(*[torch.arange(ANIMALS + 1).to(design)] * len(design))
    precision = torch.eye(2).to(design) / MODE_PRIOR_SCALE**2
    mode = design.new_zeros(len(deaths), 2)
    for _ in range(NEWTON_STEPS):
        p = (mode @ design.T).sigmoid()
        gradient = (deaths - ANIMALS * p) @ design - mode @ precision
        curvature = (design.T * (ANIMALS * p * (1 - p))[:, None]) @ design + precision
        mode += torch.linalg.solve(curvature, gradient)
    return (mode @ design[1:3].T).sigmoid().reshape(*[ANIMALS + 1] * len(design), 2)


def bioassay(scales: Any, generator: torch.Generator) -> Tensor:
    """Simulate a dose-response experiment under each of n priors: a simulator for `PriorCheck`.

    Args:
        scales: The prior standard deviations (n, 2) of intercept and slope.
        generator: Decides the draws.

    Returns:
        The probabilities of death (n, 2) at the two middle doses, fitted by the posterior mode under a wide prior.

    References:
        Ong, Nott and Jasra (2017), section 6.1.

    Example:
        >>> import torch
        >>> from mvdp_torch.data import bioassay
        >>> bioassay([[10.0, 2.5]], torch.Generator().manual_seed(0)).shape
        torch.Size([1, 2])
    """
    design = _design()
    scales = as_matrix(scales, "scales", 2, design)
    if (scales < 0).any():
        raise InputError("The bioassay's hyperparameters are standard deviations; pass none below 0.")
    coefficients = scales * torch.randn(scales.shape, generator=generator, dtype=torch.float64)
    p = (coefficients @ design.T).sigmoid()
    deaths = torch.binomial(torch.full_like(p, ANIMALS), p, generator=generator)
    return _statistics()[deaths.long().unbind(1)]
