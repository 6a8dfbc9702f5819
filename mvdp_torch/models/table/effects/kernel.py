"""The prior of one group's effect along the time, which runs from 0 to 1 over the training rows.

    k(s, t) = level² + slope² (s - t₀)(t - t₀) + cycle² cos(2π (s - t) / P)
              + scale · [rough² exp(-|s - t| / ℓ₁) + smooth² Matérn(|s - t| / ℓ₂)]

P is the period of a cycle that is too long for the rows to show. A trend may be a part of it, so the cycle's size is at
least in proportion to the slope. That damps a forecast's trend and widens its band. Without a time, only the level is
left.
"""

import math

import torch
from torch import Tensor

# The normal priors on the logs of level, slope, rough, smooth, ℓ₁ and ℓ₂, on t₀, and on the log of cycle.
GROUP_PRIOR = (-1.0, -1.5, -2.0, -2.0, 0.0, -0.7, 0.5, -2.5), (1.5, 1.5, 1.5, 1.5, 1.0, 0.7, 0.7, 1.5)
SHARED_PRIOR = (0.0, -0.5, -2.0, -2.0, -1.0, -1.2, 0.5, -1.5), (0.1, 1.5, 1.5, 1.5, 1.2, 0.7, 0.1, 1.5)
# The least standard deviation of the cycle's steepness, over the slope's.
CYCLE_STEEPNESS = 0.5


def kernel(logs: Tensor, first: Tensor, second: Tensor, scale: Tensor | float, cycle: Tensor) -> Tensor:
    """The covariance between the times `first` and `second`, which broadcast with the groups' `scale`.

    `cycle` holds P and the least steepness, or is empty.
    """
    variances = (2 * logs[:4]).exp()
    if len(logs) == 1:
        return variances[0] + 0 * (first - second)
    gap = (first - second).abs()
    smooth = gap * (math.sqrt(3) * (-logs[5]).exp())
    line = variances[0] + variances[1] * (first - logs[6]) * (second - logs[6])
    if len(cycle):
        frequency = 2 * math.pi / cycle[0]
        line = line + ((2 * logs[7]).exp() + variances[1] * (cycle[1] / frequency) ** 2) * torch.cos(frequency * gap)
    return line + scale * (
        variances[2] * (gap * -(-logs[4]).exp()).exp() + variances[3] * (1 + smooth) * (-smooth).exp()
    )
