"""The segments of earlier formats, whose recursion took a run of outliers for a segment."""

import math
from collections.abc import Container

from mvdp_torch.changepoint.reports.changes import have_modes
from mvdp_torch.changepoint.reports.pieces import MODE_STEPS, SPIKE_STEPS, Piece, blurred, merge, went_back

# A piece is a burst if it has at most SPIKE_STEPS; or at most BURST_STEPS and ROUGHNESS times the noise of both
# neighbours.
BURST_STEPS, FORMAT_2_BURST_STEPS, ROUGHNESS = 32, 24, 2.0


def _is_burst(before: Piece, middle: Piece, after: Piece, longest: int) -> bool:
    def rough(f: int) -> bool:
        parameters = middle.parameters[f]
        # What a trend or a walk covers in so few steps is roughness too.
        spread = math.hypot(
            parameters["noise_std"], (parameters.get("final_level", parameters["level"]) - parameters["level"]) / 2
        )
        return spread > ROUGHNESS * max(before.parameters[f]["noise_std"], after.parameters[f]["noise_std"])

    few = (
        MODE_STEPS if all(have_modes(before.parameters[f], after.parameters[f]) for f in middle.fresh) else SPIKE_STEPS
    )
    short = middle.steps <= few and min(before.steps, after.steps) > 2 * middle.steps
    return short or (
        middle.steps <= longest and min(before.steps, after.steps) >= middle.steps and all(map(rough, middle.fresh))
    )


def without_bursts(pieces: list[Piece], firm: Container[int], until: float, longest: int = BURST_STEPS) -> list[Piece]:
    """Take out the bursts that began before the step `until`. A piece whose start is `firm` stays."""
    kept = pieces[:1]
    for after in pieces[1:]:
        if len(kept) > 1 and kept[-1].segment.start < until and _is_burst(kept[-2], kept[-1], after, longest):
            after = blurred(kept.pop(), after)
            if went_back(kept[-1], after, after.fresh) and after.segment.start not in firm:
                after = merge(kept.pop(), after)
        kept.append(after)
    return kept
