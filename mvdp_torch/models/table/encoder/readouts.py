"""What the networks' outputs (M, P, n) mean for each task, and the losses that train them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mvdp_torch.models.table.encoder.networks import Networks

# A network describes its error as a mixture of MODES Student-t distributions with DF degrees of freedom.
MODES, DF = 4, 9.0
# The log density's weight beside half the log of each target's squared error.
DENSITY_WEIGHT = 0.3
# Errors beyond this many of the target's standard deviations count only linearly.
LARGE_ERROR = 3.0
# These limits define what stored networks' outputs mean, so they are fixed.
MIN_LOG_SCALE, MAX_LOG_SCALE = -7.0, 3.0
MIN_VARIANCE = 1e-9
# When the networks are validated, a row's loss is capped at this many nats a target.
MAX_LOSS = 10.0


class Modes(NamedTuple):
    """Each of M networks' predicted distribution of the errors of n rows: J weighted modes, in the networks' `unit`."""

    log_weights: Tensor  # (M, J, n)
    offsets: Tensor  # (M, J, o, n), whose weighted mean is 0
    log_scales: Tensor  # (M, J, o, n)

    @classmethod
    def split(cls, outputs: Tensor, size: int) -> tuple[Tensor, "Modes"]:
        """The means (M, o, n) and the modes, for `size` targets."""
        count = (outputs.shape[1] - size) // (1 + 2 * size)
        mean, logits, offsets, scales = outputs.split([size, count, count * size, count * size], 1)
        log_weights, offsets = logits.log_softmax(1), offsets.unflatten(1, (count, size))
        offsets = offsets - (log_weights.exp()[:, :, None] * offsets).sum(1, keepdim=True)
        return mean, cls(log_weights, offsets, scales.unflatten(1, (count, size)).clamp(MIN_LOG_SCALE, MAX_LOG_SCALE))


class Losses(NamedTuple):
    """Each network's loss (M, n) of each row, and for real targets the squared errors (M, o, n)."""

    rows: Tensor
    squares: Tensor | None = None


class RealReadout:
    """For real targets (..., 2o, n): o standardised values, NaN if missing, and the half-widths of their intervals."""

    def first_bias(self, y: Tensor, count: int, generator: torch.Generator) -> Tensor:
        size = y.shape[1] // 2
        bias = 0.3 * torch.randn(count, size + MODES * (1 + 2 * size), 1, generator=generator, dtype=torch.float32)
        bias[:, :size] = 0
        return bias

    def centres(self, y: Tensor) -> Tensor:
        """The values (n, o) that the linear regression fits, of the rows' targets (n, 2o)."""
        return y[:, : y.shape[1] // 2]

    def losses(self, networks: Networks, outputs: Tensor, targets: Tensor, generator: torch.Generator) -> Losses:
        """Half the squared error in the networks' unit, less a share of the modes' log density."""
        size, unit = len(networks.unit), networks.unit[:, None]
        mean, modes = Modes.split(outputs, size)
        centres, half_widths = targets.split(size, -2)
        known = (~centres.isnan()).to(mean)
        errors = (centres.nan_to_num(0.0) - mean) * known
        clipped = errors.detach().clamp(-LARGE_ERROR, LARGE_ERROR)
        squares = clipped * (2 * errors - clipped)
        # Rounded values are dithered over their intervals, or the density would collapse onto them.
        dither = half_widths * (
            2 * torch.rand(half_widths.shape, generator=generator, dtype=torch.float32).to(mean) - 1
        )
        units = (((errors + dither) / unit)[:, None] - modes.offsets) * (-modes.log_scales).exp()
        log_scales, known = modes.log_scales, known.unsqueeze(-3)
        if size > 1:
            units = units * known
            units, log_scales = (units + networks.whitening.tril(-1) @ units) * known, log_scales * known
        kernel = (units.square().sum(2) / DF).log1p() * ((DF + known.sum(-2)) / 2)
        density = (modes.log_weights - log_scales.sum(2) - kernel).logsumexp(1)
        rows = (squares / (2 * unit.square())).sum(1).sub(density, alpha=DENSITY_WEIGHT) / size
        return Losses(rows, squares.detach())

    def score(self, networks: Networks, losses: Losses, shares: Tensor) -> float:
        """The validation loss, which does not depend on the unit. The held-back rows' `shares` (M, n) sum to 1."""
        assert losses.squares is not None
        density = losses.rows - (losses.squares / (2 * networks.unit[:, None].square())).mean(1)
        density = (density.clamp_max(DENSITY_WEIGHT * MAX_LOSS) * shares).sum()
        error = ((losses.squares * shares[:, None]).sum((0, 2)) + MIN_VARIANCE).log().mean() / 2
        return float(error + density + DENSITY_WEIGHT * networks.unit.log().mean())


class LabelReadout:
    """For targets (..., o, n) of 0 and 1, which are `exclusive` if each row has exactly one 1. Outputs are logits."""

    def __init__(self, exclusive: bool) -> None:
        self.exclusive = exclusive

    def first_bias(self, y: Tensor, count: int, generator: torch.Generator) -> Tensor:
        rates = (y.sum(0) + 0.5) / (len(y) + 1)
        return (rates.log() if self.exclusive else rates.logit())[:, None].repeat(count, 1, 1)

    def centres(self, y: Tensor) -> Tensor:
        return y

    def probabilities(self, outputs: Tensor) -> Tensor:
        return outputs.softmax(1) if self.exclusive else outputs.sigmoid()

    def losses(self, networks: Networks, outputs: Tensor, targets: Tensor, generator: torch.Generator) -> Losses:
        if self.exclusive:
            return Losses(-(outputs.log_softmax(1) * targets).sum(1))
        return Losses(-logsigmoid(outputs * (2 * targets - 1)).sum(1))

    def score(self, networks: Networks, losses: Losses, shares: Tensor) -> float:
        """The validation loss. It is a logarithm, so that gains are relative, however rare the classes are."""
        rows = losses.rows / (1 if self.exclusive else len(networks.unit))
        return math.log(float((rows.clamp_max(MAX_LOSS) * shares).sum()) + 0.02) / 2


Readout = RealReadout | LabelReadout
