"""Choosing which columns to compress logarithmically, and which ones a blend's members see if there are many."""

import math

import torch
from torch import Tensor

from mvdp_torch.core.tracing import asinh, holds
from mvdp_torch.models.blend.encoder.ramps import CLIP

# A column is skewed if its largest values are this many times its median. A uniform one's are twice.
SKEWED, CLEARLY_SKEWED, VERY_SKEWED = 2.5, 4.0, 10.0
# A gain in n r² above this is unlikely to be chance.
CLEAR_GAIN = 4.0


def forward_selection(x: Tensor, y: Tensor, count: int) -> Tensor:
    """At most `count` columns of standardised x (n, d), for a linear model of standardised y (n, o).

    A column must explain more than the best of d useless ones would by chance. All the rows take part in this choice,
    so no later validation could correct it.
    """
    x, y = (values.nan_to_num(0.0).clamp(-CLIP, CLIP) for values in (x, y))
    x, y, chosen = x - x.mean(0), y - y.mean(0), list[int]()
    least_gain = 2 * math.log(x.shape[1] * y.shape[1]) / len(x)
    while len(chosen) < count:
        norms = x.square().sum(0) + 1e-6 * len(x)
        gain, best = ((x.T @ y).square() / (y.square().sum(0) + 1e-9)).amax(1).div(norms).max(0)
        if chosen and gain < least_gain:
            break
        chosen.append(int(best))
        direction = x[:, best] / norms[best].sqrt()
        x, y = x.addr(direction, direction @ x, alpha=-1), y.addr(direction, direction @ y, alpha=-1)
    return torch.tensor(sorted(set(chosen)), device=x.device)


def _sizes(x: Tensor) -> tuple[Tensor, ...]:
    """The 10%, 50% and 99.5% quantiles (d,) of each column's magnitudes other than 0."""
    sizes = x.abs().masked_fill(x == 0, torch.nan)
    ordered, counts = sizes.sort(0).values, (~sizes.isnan()).sum(0, keepdim=True)
    return tuple(ordered.gather(0, (share * (counts - 1)).long())[0] for share in (0.1, 0.5, 0.995))


def skew_widths(x: Tensor) -> Tensor:
    """For each column of x (n, d), the width for `compressed` if it is skewed, and otherwise 0."""
    tenth, median, most = _sizes(x)
    return tenth.where(most > CLEARLY_SKEWED * median, 0.0)


def compression_widths(x: Tensor, y: Tensor) -> Tensor:
    """For each column of x (n, d), the width for `compressed`, or 0 if it is better left as it is.

    A skewed column is compressed if that makes it clearly more linear in standardised y (n, o), and a very skewed one
    unless it is then clearly less so. If the target is on a logarithmic scale, a linear model of the raw column would
    explode at its largest values.
    """
    tenth, median, most = _sizes(x)
    # The magnitudes of a column that swings about 0, such as a velocity, seem skewed even if it is normal.
    signed = torch.minimum((x < 0).sum(0), (x > 0).sum(0)) > len(x) / 10
    widths = tenth.where((most > SKEWED * median) & ~signed, 0.0)
    y = y.nan_to_num(0.0).clamp(-CLIP, CLIP)

    def explained(values: Tensor) -> Tensor:
        centred = (values - values.nanmean(0)).nan_to_num(0.0)
        return (y.T @ centred).square().sum(0) / centred.square().sum(0)

    gain = explained(compressed(x, widths)) - explained(x)
    return widths.where(gain > torch.where(most > VERY_SKEWED * median, -CLEAR_GAIN, CLEAR_GAIN), 0.0)


def compressed(x: Tensor, widths: Tensor) -> Tensor:
    """x (..., d), with the columns whose width is not 0 made logarithmic beyond that width."""
    if not holds((chosen := widths > 0).any(), True):
        return x
    return torch.where(chosen & ~x.isnan(), asinh(x.nan_to_num(0.0) / widths.where(chosen, 1.0)), x)
