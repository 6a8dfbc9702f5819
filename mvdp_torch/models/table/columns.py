"""A table's columns: which inputs come from each, how much each matters, and which to compress logarithmically."""

import torch
from torch import Tensor

from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.tracing import asinh, holds
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.models.table.encoder.ramps import CLIP, SAMPLE_ROWS
from mvdp_torch.models.trainable import Trainable

# A column is skewed if its largest values are this many times its median. A uniform one's are twice.
SKEWED, CLEARLY_SKEWED, VERY_SKEWED = 2.5, 4.0, 10.0
# A gain in n r² above this is unlikely to be chance.
CLEAR_GAIN = 4.0
# The supports and the scaling of a wide table are decided from fewer rows, so that they hold at most this many cells.
MAX_CELLS = 20_000_000


def max_sample_rows(in_features: int) -> int:
    return max(SAMPLE_ROWS, min(Trainable.max_refinement_rows, MAX_CELLS // in_features))


def sources(encoder: ColumnEncoder | None, in_features: int, device: torch.device) -> Tensor:
    """For each input (d,), the number of the table's column that it comes from."""
    widths = [] if encoder is None else encoder.widths
    return torch.repeat_interleave(
        torch.tensor(widths if sum(widths) == in_features else [1] * in_features, device=device)
    )


def column_importances(by_source: Tensor, encoder: ColumnEncoder | None) -> Tensor:
    """Shares that sum to 1, for all the table's columns: one that the `encoder` left out gets 0."""
    shares = by_source / by_source.sum() if by_source.sum() > 0 else torch.full_like(by_source, 1 / len(by_source))
    if encoder is None or not encoder.inputs or len(encoder.features) != len(shares):
        return shares
    by_name = dict(zip(encoder.features, shares, strict=True))
    return torch.stack([by_name.get(name, 0 * shares[0]) for name in encoder.inputs])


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


class Compression(Sized):
    """Applies `compressed` with the `widths` (d,) that a fit chose."""

    widths: Tensor

    def __init__(self) -> None:
        super().__init__(buffers="widths")

    def forward(self, x: Tensor) -> Tensor:
        return compressed(x, self.widths)
