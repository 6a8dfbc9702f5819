"""The probability that a value is an outlier, which all hypotheses share (as in Duran-Martin et al., 2024).

The β-score bounds each value's evidence, but a run of outliers would still add up to a segment. So as far as a value
is an outlier, every filter scores it alike, but for how often that filter expects one. A lone far value is an outlier.
A run of them is one too while it is rough, and is a new level if it is as calm as the noise before it.
"""

import math
from typing import Any

from mvdp_torch.changepoint.kernels import noise
from mvdp_torch.core.compiling import inlined

# Each pair is where a probability begins to rise, and where it reaches 1. A value is FAR at so many of the forecast's
# scales, and a run is ROUGH at so many. Far values are USUAL once their fading count is so high.
FAR, ROUGH, USUAL = (noise.FAR, 8.0), (1.5, 2.5), (10.0, 20.0)
# The weight of the newest value in a run's mean and variance, and what is left of the count after a step.
RUN_RATE, FADING = 0.2, 0.95
# A rough run still counts a little, so that a change that it leads to begins where the run did.
MAX_IN_RUN = 0.9


@inlined
def _ramp(value: float, ends: tuple[float, float]) -> float:
    return min(max((value - ends[0]) / (ends[1] - ends[0]), 0.0), 1.0)


@inlined
def outlier_probability(feature: Any, error: float, distance: float, scale: float) -> float:
    """For a value at this `distance` from a forecast of this `scale`. The `feature` keeps a run's mean `error`."""
    far = _ramp(distance / scale, FAR)
    feature.far_count = FADING * feature.far_count + far
    probability = far * (1 - _ramp(feature.far_count, USUAL))
    if far and feature.run:
        gap, count = error - feature.run_mean, feature.run
        feature.run_variance += max(1 / count, RUN_RATE) * (gap * gap * count / (count + 1) - feature.run_variance)
        feature.run_mean, feature.run = feature.run_mean + max(1 / (count + 1), RUN_RATE) * gap, count + 1
        return probability * MAX_IN_RUN * _ramp(math.sqrt(feature.run_variance) / scale, ROUGH)
    feature.run, feature.run_mean, feature.run_variance = int(far > 0), error, 0.0
    return probability
