"""The step that both methods take when they learn β."""

import math

from mvdp_torch.core.compiling import inlined

LEARNING_RATE, MAX_LOG_STEP, MIN_BETA, MAX_BETA = 0.5, 0.1, 1e-4, 2.0
# An error beyond this many scales is an outlier's, and teaches nothing.
MAX_LOSS = 5.0
# Below this a β moves by steps of the size that it would take here. In log β it would never get away from 0.
SMALL_BETA = 0.02


@inlined
def descended(beta: float, slope: float, rounds: float) -> float:
    """A `beta` that is not 0, after a step against the `slope` of the loss in log β."""
    if not beta:
        return 0.0
    size = max(beta, SMALL_BETA)
    step = min(max(slope * (size / beta) * (-LEARNING_RATE / math.sqrt(rounds)), -MAX_LOG_STEP), MAX_LOG_STEP)
    return min(max(beta + size * math.expm1(step), MIN_BETA), MAX_BETA)
