"""The networks' outputs as a stick-breaking mixture of Student-t experts, and the loss that trains them."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from mvdp_torch.core.linalg import invert_tril
from mvdp_torch.distributions.student_t import log_density
from mvdp_torch.models.blend.folds import FOLDS

EXPERTS, DF = 4, 9.0
# The log density's weight beside half the log of each output's squared error.
DENSITY_WEIGHT = 0.3
# Errors beyond this many of y's standard deviations count only linearly.
GROSS_ERROR = 3.0
MIN_LOG_SCALE, MAX_LOG_SCALE, MIN_VARIANCE = -7.0, 3.0, 1e-9
# The weight of a batch in the running covariance of the errors.
NOISE_RATE = 0.08
# From CROWDED columns a row, the caution is CAUTION times their number, up to MAX_CAUTION. It grows further once
# held-back rows have USUAL_OVERFIT times the squared errors of a network's own.
CROWDED, CAUTION, MAX_CAUTION, USUAL_OVERFIT = 0.1, 3.0, 3.0, 2.0


class Mixture(NamedTuple):
    """What M networks say of n rows. Offsets and scales are in the units that whiten each network's errors."""

    mean: Tensor  # (M, o, n)
    log_weights: Tensor  # (M, K, n)
    offsets: Tensor  # (M, K, o, n), whose weighted mean is 0
    log_scales: Tensor  # (M, K, o, n)

    @classmethod
    def of(cls, outputs: Tensor, size: int) -> "Mixture":
        """From the networks' outputs (M, P, n), for `size` targets."""
        experts = (outputs.shape[1] - size + 1) // (1 + 2 * size)
        mean, sticks, offsets, scales = outputs.split([size, experts - 1, experts * size, experts * size], 1)
        taken = logsigmoid(sticks)
        log_weights = pad(taken, (0, 0, 0, 1)) + pad((taken - sticks).cumsum(1), (0, 0, 1, 0))
        offsets, scales = offsets.unflatten(1, (experts, size)), scales.unflatten(1, (experts, size))
        offsets = offsets - (log_weights.exp()[:, :, None] * offsets).sum(1, keepdim=True)
        return cls(mean, log_weights, offsets, scales.clamp(MIN_LOG_SCALE, MAX_LOG_SCALE))

    def log_joint(self, whitened: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The experts' weighted log kernels at `whitened` errors (M, o, n), the scaled errors, and their squares."""
        units = (whitened[:, None] - self.offsets) * (-self.log_scales).exp()
        distance = units.square().sum(2)
        kernel = (distance / DF).log1p() * ((DF + whitened.shape[1]) / 2)
        return self.log_weights - self.log_scales.sum(2) - kernel, units, distance


def squared_errors(errors: Tensor) -> Tensor:
    """Huber's loss, scaled to be the square for ordinary errors."""
    clipped = errors.clamp(-GROSS_ERROR, GROSS_ERROR)
    return clipped * (2 * errors - clipped)


class ExpertsHead:
    """The `Head` of a regression. Targets are o standardised values, NaN if missing, and then the o half-widths of
    the intervals that they stand for. `state` is the Cholesky factor (M, o, o) of the errors' running covariance.
    `crowding` is the table's columns over its rows.
    """

    def __init__(self, targets: Tensor, crowding: float = 0.0) -> None:
        self.crowding, self.held_variance, self.caution = crowding, 1.0, 0.0
        self.linear = size = len(targets) // 2
        self.has_gaps, self.has_widths = bool(targets.isnan().any()), bool(targets[size:].any())
        self.eye = torch.eye(size).to(targets)
        self.covariance = self.state = self.eye.repeat(FOLDS, 1, 1)
        # Correlations are shrunk as if as many rows as outputs had shown none.
        self.shrinkage = self.eye + (1 - self.eye) * (1 - 1e-4 - size / (size + targets.shape[1]))

    def first_bias(self, generator: torch.Generator) -> Tensor:
        size = self.linear
        bias = 0.3 * torch.randn(
            FOLDS, size + EXPERTS * (1 + 2 * size) - 1, 1, generator=generator, dtype=torch.float32
        )
        bias[:, :size] = 0
        bias[:, size : size + EXPERTS - 1, 0] -= torch.arange(EXPERTS - 1, 0, -1).log()
        return bias

    def slopes(self, outputs: Tensor, targets: Tensor, shares: Tensor, generator: torch.Generator) -> Tensor:
        size, mixture = self.linear, Mixture.of(outputs, self.linear)
        errors = targets[:size] - mixture.mean
        clipped = errors.clamp(-GROSS_ERROR, GROSS_ERROR).nan_to_num_(0.0)
        if self.has_widths:
            # Spread over its interval, a rounded value leaves no spike for the density to find.
            errors = errors + targets[size:] * (
                2 * torch.rand(size, errors.shape[2], generator=generator).to(errors) - 1
            )
        if self.has_gaps:
            noise = torch.randn(errors.shape, generator=generator).to(errors)
            errors = torch.where(errors.isnan(), self.state @ noise, errors)
        spread = errors.clamp(-GROSS_ERROR, GROSS_ERROR)
        self.covariance = self.covariance.lerp((spread * shares) @ spread.mT, NOISE_RATE)
        covariance = self.covariance * self.shrinkage + MIN_VARIANCE * self.eye
        self.state = torch.linalg.cholesky_ex(covariance).L
        if self.crowding > CROWDED:
            self._grow_cautious(spread, shares == 0)
        slopes = self.density_slopes(outputs, mixture, errors).mul_(-DENSITY_WEIGHT / size)
        slopes[:, :size] -= clipped / (size * covariance.diagonal(dim1=1, dim2=2)[..., None])
        return slopes

    def _grow_cautious(self, errors: Tensor, held_back: Tensor) -> None:
        """Slopes are in units of the own rows' errors. Where those are memorised, slopes would swamp the gates'
        penalty, and the many gates would memorise the held-back rows too.
        """
        found = float(errors.square().mean(1, keepdim=True)[held_back].mean())
        self.held_variance += NOISE_RATE * (found - self.held_variance)
        own = float(self.covariance.diagonal(dim1=1, dim2=2).mean()) + MIN_VARIANCE
        self.caution = min(CAUTION * self.crowding, MAX_CAUTION) * max(1, self.held_variance / own / USUAL_OVERFIT)

    def density_slopes(self, outputs: Tensor, mixture: Mixture, errors: Tensor) -> Tensor:
        """The gradient of the log density of `errors` (M, o, n) by the outputs."""
        size, whitening = self.linear, invert_tril(self.state)
        log_joint, units, distance = mixture.log_joint(whitening @ errors)
        # Floored, since subnormal numbers would slow the products.
        shares = (log_joint - log_joint.amax(1, keepdim=True)).clamp_(min=-30).exp_()
        shares, weights = shares / shares.sum(1, keepdim=True), mixture.log_weights.clamp_min(-30).exp()
        pull = (shares * (DF + size) / (DF + distance))[:, :, None] * units
        by_scale = pull * units - shares[:, :, None]
        by_scale.masked_fill_((mixture.log_scales <= MIN_LOG_SCALE) & (by_scale < 0), 0.0)
        by_offset = pull * (-mixture.log_scales).exp()
        total = by_offset.sum(1, keepdim=True)
        by_weight = shares - weights * (total * mixture.offsets).sum(2)
        later = by_weight.sum(1, keepdim=True) - by_weight.cumsum(1) + by_weight
        by_stick = by_weight[:, :-1] - outputs[:, size : size + EXPERTS - 1].sigmoid() * later[:, :-1]
        by_offset -= weights[:, :, None] * total
        return torch.cat([whitening.mT @ total[:, 0], by_stick, by_offset.flatten(1, 2), by_scale.flatten(1, 2)], 1)

    def loss(self, outputs: Tensor, targets: Tensor, shares: Tensor) -> float:
        size, mixture = self.linear, Mixture.of(outputs, self.linear)
        errors = (targets[:, :size] - mixture.mean).nan_to_num(0.0)
        squares = (squared_errors(errors) * shares[:, None]).sum((0, 2)) + MIN_VARIANCE
        errors = errors + targets[:, size:] * even_offsets(errors)
        log_det = self.state.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        log_joint = mixture.log_joint(invert_tril(self.state) @ errors)[0]
        density = log_joint.logsumexp(1) - log_det + log_density(errors.new_zeros(()), errors.new_tensor(DF), size)
        return float(squares.log().mean() / 2 - DENSITY_WEIGHT / size * (density.clamp_min(-8 * size) * shares).sum())

    def summary(self, outputs: Tensor) -> Tensor:
        """The means and the standard deviations."""
        mixture = Mixture.of(outputs, self.linear)
        squares = mixture.offsets.square() + (2 * mixture.log_scales).exp()
        variance = self.state.square() @ (mixture.log_weights.exp()[:, :, None] * squares).sum(1)
        return torch.cat([mixture.mean, variance.sqrt()], 1)


def even_offsets(like: Tensor) -> Tensor:
    """A fixed, evenly spread point in (-1, 1) for each entry along the last dimension of `like`."""
    return (torch.arange(1, like.shape[-1] + 1).to(like) * 0.618034 % 1) * 2 - 1
