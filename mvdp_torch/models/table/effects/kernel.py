"""The prior of one group's effect along the time, which runs from 0 to 1 over the training rows.

    k(s, t) = level² + slope² (s - t₀)(t - t₀) + cycle² cos(ω (s - t)) exp(-(δ (s - t))² / 2)
              + scale · [rough² exp(-|s - t| / ℓ₁) + smooth² Matérn(|s - t| / ℓ₂)]

ω is the frequency of a cycle that is too long for the rows to show, and δ its standard deviation. A trend may be a part
of that cycle, which damps its forecast and widens the band, unless the rows are too straight for that.
Without a time, only the level is left.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# The normal priors on the logs of level, slope, rough, smooth, ℓ₁ and ℓ₂, on t₀, and on the log of cycle.
GROUP_PRIOR = (-1.0, -1.5, -2.0, -2.0, 0.0, -0.7, 0.5, -2.5), (1.5, 1.5, 1.5, 1.5, 1.0, 0.7, 0.7, 1.5)
SHARED_PRIOR = (0.0, -0.5, -2.0, -2.0, -1.0, -1.2, 0.5, -1.5), (0.1, 1.5, 1.5, 1.5, 1.2, 0.7, 0.1, 1.5)


class LongCycle(NamedTuple):
    """By default it is unknown, and may be from one and a half to many training periods long."""

    frequency: float = 2.0
    bandwidth: float = 1.2


def kernel(logs: Tensor, first: Tensor, second: Tensor, scale: Tensor | float, cycle: Tensor) -> Tensor:
    """The covariance between the times `first` and `second`, which broadcast with the groups' `scale`.

    `cycle` holds a `LongCycle`, or is empty.
    """
    variances = (2 * logs[:4]).exp()
    if len(logs) == 1:
        return variances[0] + 0 * (first - second)
    gap = (first - second).abs()
    smooth = gap * (math.sqrt(3) * (-logs[5]).exp())
    line = variances[0] + variances[1] * (first - logs[6]) * (second - logs[6])
    if len(cycle):
        line = line + torch.cos(cycle[0] * gap) * (2 * logs[7] - (cycle[1] * gap).square() / 2).exp()
    return line + scale * (
        variances[2] * (gap * -(-logs[4]).exp()).exp() + variances[3] * (1 + smooth) * (-smooth).exp()
    )
