"""What a lasting event has changed, as the recursion's latest segments tell."""

from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from mvdp_torch.changepoint.alerts.deviations import BACK_STEPS, TINY
from mvdp_torch.changepoint.recursion import Recursion
from mvdp_torch.changepoint.reports.changes import PARAMETERS
from mvdp_torch.changepoint.reports.pieces import Piece
from mvdp_torch.changepoint.reports.segments import changed_between
from mvdp_torch.changepoint.results import Alert
from mvdp_torch.core.robust import median, spread

# The most pieces of the segmentation that belong to one event, with the one before it.
PIECES = 6
# A change is routine if, of the last RECALLED, ROUTINE began and ended where it did, to within ALIKE times its size.
RECALLED, ROUTINE, ALIKE = 16, 8, 0.25
# An event that goes on for LASTING steps is a change. A step is large at LARGE standard deviations.
LASTING, LARGE = 20, 3.0


class Change(NamedTuple):
    """An alert with its greatest move, as a `share` of that feature's level."""

    alert: Alert
    share: float


def _value(piece: Piece, name: str, f: int) -> float:
    """Feature f's parameter at the piece's end, or 0 if its model has none."""
    parameters = piece.parameters[f]
    return parameters.get("final_level", parameters["level"]) if name == "level" else parameters.get(name, 0.0)


def _change(before: Piece, after: Piece, last: Piece, now: int) -> Change:
    """What changed when `after` began, measured from `before` to the `last` piece."""
    measure, features = next(iter(changed_between(before, after).items()))
    coefficients = (
        name for parameters in last.parameters for name in parameters if name.startswith(("covariate", "lag"))
    )
    name, start = PARAMETERS.get(measure) or next(coefficients, "level"), after.segment.start
    old, new = ({f: _value(piece, name, f) for f in features} for piece in (before, last))
    share = 0.0
    for f in features:
        level, noise = abs(_value(before, "level", f)), _value(before, "noise_std", f)
        move = abs(new[f] - old[f]) * {"level": 1, "noise": 1, "slope": now - start, "zeros": level}.get(measure, noise)
        share = max(share, move / (level + TINY))
    features = sorted(features, key=lambda f: -abs(new[f] - old[f]) / (_value(before, "noise_std", f) + TINY))
    olds, news = ([float(values[f]) for f in features] for values in (old, new))
    return Change(Alert("change", start, now, features, olds, news, after.segment.probability, measure), share)


def is_routine(recursion: Recursion, start: int) -> bool:
    """Whether the series has often jumped between the same two levels as at `start`, as a sawtooth does."""
    history = recursion.history
    earlier = islice((one for one in recursion.starts() if one < start - BACK_STEPS), RECALLED)
    starts = np.array([one for one in (start, *earlier) if one - BACK_STEPS >= history.first])
    if len(starts) <= ROUTINE:
        return False
    around = starts[:, None] - history.first + np.arange(-BACK_STEPS, BACK_STEPS)
    y = recursion.values(history.since(history.first))[around] / recursion.state.features["unit"]
    # The lowest and the highest value (changes, 2, features) around each change.
    levels = np.stack([np.fmin.reduce(y, 1), np.fmax.reduce(y, 1)], 1)
    size, distances = np.fmax.reduce(levels[0, 1] - levels[0, 0]), np.fmax.reduce(np.abs(levels - levels[0]), (1, 2))
    return bool((distances[1:] <= ALIKE * size).sum() >= ROUTINE)


def is_busy(recursion: Recursion, since: int) -> bool:
    """Whether the series has changed RECALLED times `since` that step."""
    return next(islice(recursion.starts(), RECALLED - 1, None), 0) > max(since, 0)


def is_large_step(recursion: Recursion, start: int) -> bool:
    """Whether LASTING values from `start` on stand well apart from as many before it, by their own spreads."""
    if start - LASTING < recursion.history.first:
        return False
    y = recursion.values(recursion.history.since(start - LASTING)[: 2 * LASTING])
    for column in y.T:
        before, after = (part[~np.isnan(part)] for part in np.split(column, 2))
        if min(len(before), len(after)) >= LASTING // 2:
            old, new = median(before), median(after)
            if abs(new - old) > LARGE * max(spread(before - old), spread(after - new)) > 0:
                return True
    return False


def last_change(recursion: Recursion, earliest: int, now: int) -> Change | None:
    """From before the first change since `earliest` to the present segment."""
    # Whether the piece before the change is part of another depends on two more.
    pieces, wanted = list[Piece](), 3 if recursion.robust else 1
    for piece in islice(recursion.pieces(), PIECES):
        pieces.insert(0, piece)
        if not (wanted := wanted - (piece.segment.start < earliest)):
            break
    pieces = recursion.merged(pieces)
    for before, after in pairwise(pieces):
        if after.segment.start >= earliest:
            return _change(before, after, pieces[-1], now)
    return None
