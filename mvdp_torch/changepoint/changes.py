"""Saying what changed between two segments."""

import math
from collections.abc import Iterable, Mapping

from mvdp_torch.changepoint.results import Segment

# The least change that is named: of a level in noise standard deviations, where the level is still and where it moves;
# of the log of the noise; of a correlation; and of a coefficient, relatively.
LEVEL, MOVING_LEVEL, NOISE, CORRELATION, COEFFICIENT = 0.5, 2.5, math.log(1.5), 0.45, 0.3
# A change of slope is named if it amounts to MOVING_LEVEL over this many steps.
SLOPE_STEPS = 300
COMMON = ("level", "final_level", "slope", "noise_std", "correlation", "coupling", "centre")


def own_parameters(segment: Segment, feature: int) -> dict[str, float]:
    return {name: values[feature] for name, values in segment.parameters.items() if not math.isnan(values[feature])}


def change_sizes(before: Mapping[str, float], after: Mapping[str, float], steps: int) -> dict[str, float]:
    """Each kind of change over the least that is named."""
    noises = [max(one.get("noise_std", 0.0), 1e-300) for one in (before, after)]
    noise, moves = math.hypot(*noises) / 2**0.5, "slope" in before or "slope" in after
    jump = after["level"] - before.get("final_level", before["level"])

    def gap(name: str) -> float:
        return abs(after.get(name, 0.0) - before.get(name, 0.0))

    others = (before.keys() | after.keys()) - set(COMMON)
    relative = [gap(name) / (abs(after.get(name, 0)) + abs(before.get(name, 0)) + 1e-300) for name in others]
    return {
        "level": abs(jump) / noise / (MOVING_LEVEL if moves else LEVEL),
        "slope": gap("slope") * min(steps, SLOPE_STEPS) / noise / MOVING_LEVEL,
        "noise": abs(math.log(noises[1] / noises[0])) / NOISE,
        "autocorrelation": gap("correlation") / CORRELATION,
        "correlation": gap("coupling") / CORRELATION,
        "coefficients": max(relative, default=0.0) / COEFFICIENT,
    }


def what_changed(before: Segment, after: Segment, features: Iterable[int]) -> dict[str, list[int]]:
    """`Segment.changed`, among the `features` that may have changed. The greatest change is named however small."""
    steps = min(before.stop - before.start, after.stop - after.start)
    pairs = {f: (own_parameters(before, f), own_parameters(after, f)) for f in features}
    sizes = [(size, kind, f) for f, pair in pairs.items() for kind, size in change_sizes(*pair, steps).items()]
    found: dict[str, list[int]] = {}
    for size, kind, feature in sorted(sizes, reverse=True):
        if size >= 1 or not found:
            found.setdefault(kind, []).append(feature)
    return {kind: sorted(own) for kind, own in found.items()}
