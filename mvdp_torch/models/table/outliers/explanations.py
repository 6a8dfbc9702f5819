"""For one target: a mixture that explains a regression's errors as real or as gross."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mvdp_torch.core.buffers import Sized
from mvdp_torch.models.table.encoder.basis import Basis
from mvdp_torch.models.table.outliers.fills import find_fills, is_code
from mvdp_torch.models.table.ridge import regress

MIN_ROWS = 12
# A target is left out if it is a gross error with more than this probability.
GROSS = 0.5
# If this share of the targets are 0, as with insurance claims, zeros are left out of the regression.
ZEROS = 0.1
# In standard deviations: the residual beyond which a row is a suspect, and the scales of the exponential tails.
SUSPECT, TAILS = 3.5, (1.0, 2.0, 4.0)
# A real second mode may lie up to this many times the trusted targets' range beyond that range.
REACH = 2.0
# The first REAL explanations are the fit itself, its tails and another mode. Then come a gross value, and slips of the
# decimal point by these powers of ten.
REAL, SLIPS = 2 + 2 * len(TAILS), (-3, -2, -1, 1, 2, 3)
# The log likelihood that slips must add: in all, and for each row that they explain.
SLIP_EVIDENCE, SLIP_EVIDENCE_PER_ROW = 3.0, 0.2
# If USUAL_SUSPECTS of the rows with similar inputs are suspects, the regression is wrong there and they are kept. If
# MAX_ERROR_SHARE of all the rows look like errors, none is treated as one.
USUAL_SUSPECTS, MAX_ERROR_SHARE = 0.35, 0.25
# Fewer suspects than this make no regime of their own, however alike their inputs are.
MIN_REGIME = 3
EM_STEPS = 20
# A normal's standard deviation over its median absolute value.
MAD_FACTOR = 1.4826


class Expected(NamedTuple):
    """What a regression says of n rows, for one target or with a last dimension of targets."""

    values: Tensor  # in the user's units
    spread: Tensor  # the predictive's standard deviation over the noise's
    features: Tensor  # (n, F), its basis

    def of(self, target: int, rows: Tensor | slice = slice(None)) -> "Expected":
        return Expected(self.values[rows, target], self.spread[rows, target], self.features[rows])


def rounding_step(y: Tensor) -> Tensor:
    """The least step between the values y (n,) if they look rounded, or else 0. Gross errors cannot widen it."""
    levels = y.unique()
    return levels.diff().min() * (len(levels) <= len(y) / 2)


def to_log_scale(values: Tensor, knee: Tensor) -> Tensor:
    """asinh(values / knee): linear within the `knee` and logarithmic beyond. A knee of 0 leaves the values alone."""
    return (values / knee).asinh() if knee else values


def from_log_scale(values: Tensor, knee: Tensor) -> Tensor:
    return knee * values.sinh() if knee else values


def log_derivative(values: Tensor, knee: Tensor) -> Tensor:
    """The log of `to_log_scale`'s derivative."""
    return -torch.hypot(values, knee).log() if knee else torch.zeros_like(values)


def least_noise(y: Tensor, knee: Tensor) -> Tensor:
    """On the log scale. Rounded targets y (n,) can be fitted exactly, and a step to the next would then look gross."""
    z = to_log_scale(y, knee)
    deviations = (z - z.median()).abs()
    return (0.6 * rounding_step(y) * log_derivative(y, knee).exp().median()).maximum(
        1e-3 * deviations[deviations > 0].median()
    )


def _mixture_counts(log_densities: Tensor) -> tuple[Tensor, float]:
    """How many of the rows each explanation (n, E) takes, by EM, and their log likelihood."""
    # The errors get smaller prior counts than the real explanations.
    prior = torch.where(torch.arange(log_densities.shape[1], device=log_densities.device) < REAL, 1.0, 0.1)
    counts = torch.ones_like(log_densities[0])
    counts[0] = len(log_densities)
    for _ in range(EM_STEPS):
        counts = (log_densities + counts.log()).softmax(1).sum(0) + prior
    return counts, float((log_densities + (counts / counts.sum()).log()).logsumexp(1).sum())


def _suspicion(basis: Basis, features: Tensor, suspect: Tensor) -> Tensor:
    """The coefficients (F,) of a regression that predicts which rows are `suspect` (n,), or zeros if it cannot."""
    if suspect.sum() >= MIN_REGIME:
        fit = regress(basis, features, suspect, ones := torch.ones_like(suspect))
        mean, _ = fit.left_out(features, suspect, ones)
        predicted = suspect @ (mean > USUAL_SUSPECTS).to(suspect)
        if predicted >= MIN_REGIME and (suspect - mean).square().mean() < 0.9 * suspect.var():
            return fit.loc
    return torch.zeros_like(features[0])


class Explanations(Sized):
    """Finds one target's gross errors. Until `fit` has succeeded it is false, and finds only fills."""

    fills: Tensor  # the codes for "no value"
    usual: Tensor  # (), the median target
    knee: Tensor  # (), as in `to_log_scale`
    bias: Tensor  # (), the median error on that scale
    noise: Tensor  # (), a standard deviation
    suspicion: Tensor  # from `_suspicion`, for the first features
    trusted: Tensor  # (2,), the least and the greatest target that is no suspect
    log_shares: Tensor  # the explanations' unnormalised log weights

    def __init__(self) -> None:
        super().__init__(buffers="fills usual knee bias noise suspicion trusted log_shares")

    def __bool__(self) -> bool:
        return bool(len(self.log_shares))

    def _log_densities(self, y: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        """Of y (n,) under each explanation, (n, E), given the regression's `mean` and `scale` (n,)."""
        y, mean, scale, knee, (low, high) = y[:, None], mean[:, None], scale[:, None], self.knee, self.trusted
        error, log_jacobian = to_log_scale(y, knee) - mean, log_derivative(y, knee)
        core = log_jacobian - (error / scale).square() / 2 - (scale * math.sqrt(2 * math.pi)).log()
        # On a logarithmic scale, a tail that is any wider has no mean.
        widths = (scale * y.new_tensor(TAILS)).clamp_max(1.0 if knee else math.inf)
        tails = [
            (log_jacobian - error.abs() / widths - widths.log()).where(side, -math.inf)
            for side in (error < 0, error >= 0)
        ]
        span, beyond = high - low, torch.maximum(low - y, y - high)
        mode = (-((1 + 2 * REACH) * span).log()).where(beyond < REACH * span, -math.inf)
        # Log-uniform over some four orders of magnitude on each side.
        gross = (-(20 * beyond.abs()).log()).where(beyond >= REACH * span, -math.inf)
        meant = y / (factors := 10 ** y.new_tensor(SLIPS))
        errors = torch.distributions.StudentT(8.0, mean, scale, validate_args=False).log_prob(to_log_scale(meant, knee))
        # If the prediction is near 0, a slip by a factor of ten or less cannot be told from noise.
        clear = (mean.abs() > 3 * scale) | (factors > 10)
        slips = (errors + log_derivative(meant, knee) - factors.log()).where(clear, -math.inf)
        return torch.cat([core, *tails, mode, gross, slips], 1)

    def find_fills(self, basis: Basis, features: Tensor, y: Tensor) -> None:
        """Among the targets y (n,), of which the first have `features` (m, F)."""
        known, y = y[~y.isnan()], y[: len(features)]
        # A repeated value that the inputs predict, such as a flat fee, is real, unless it is a usual code like -999.
        fills = [v for v in find_fills(known) if is_code(v) or not _suspicion(basis, features, (y == v).to(y)).any()]
        self.assign(fills=y.new_tensor(fills), usual=known.median().nan_to_num(0.0))

    def usable(self, y: Tensor) -> Tensor:
        """Which of the targets y (n,) to learn from. If too few are left, or they are all alike, then none."""
        used = ~y.isnan() & ~torch.isin(y, self.fills.to(y)) & ((y != 0) | ((y == 0).double().mean() < ZEROS))
        return used & bool(used.sum() >= MIN_ROWS and y[used].min() < y[used].max())

    def fit(self, basis: Basis, y: Tensor, expected: Expected, knee: Tensor, centred: bool = False) -> None:
        """From `usable` targets y (n,), and what was `expected` of each without it.

        Unless that is `centred` on them, as a mean of skewed errors is not, their median error is allowed for.
        """
        mean = to_log_scale(expected.values, knee)
        errors = to_log_scale(y, knee) - mean
        bias = errors.median() * (not centred)
        sizes = (errors - bias).abs() / expected.spread
        noise = (MAD_FACTOR * sizes.median()).maximum(least_noise(y, knee))
        suspect = sizes > SUSPECT * noise
        self.assign(log_shares=y[:0])
        if (trusted := torch.stack(y[~suspect].aminmax())).diff() == 0:
            return
        self.assign(knee=knee, bias=bias, noise=noise, trusted=trusted)
        densities = self._log_densities(y, mean + bias, noise * expected.spread)
        (counts, with_slips), (others, without) = map(_mixture_counts, (densities, densities[:, : -len(SLIPS)]))
        # Slips need clear evidence, since they also fit an uneven real tail a little better.
        if with_slips - without < SLIP_EVIDENCE + SLIP_EVIDENCE_PER_ROW * counts[-len(SLIPS) :].sum():
            counts = pad(others, (0, len(SLIPS)), value=1e-30)
        else:
            # Where slips are known to happen, neighbours that merely fit badly do not vouch for one.
            suspect &= (densities + counts.log()).softmax(1)[:, REAL:].sum(1) > GROSS
        self.assign(log_shares=counts.log(), suspicion=_suspicion(basis, expected.features, suspect.to(y)))
        if (self(y, expected) > GROSS).double().mean() > MAX_ERROR_SHARE:
            self.assign(log_shares=y[:0])

    def forward(self, y: Tensor, expected: Expected) -> Tensor:
        """The probability (n,) that each of y (n,) is a gross error. A missing target, or 0, is none."""
        probability, known = torch.zeros_like(y), y.nan_to_num(0.0)
        if self:
            mean, scale = to_log_scale(expected.values, self.knee) + self.bias, self.noise * expected.spread
            suspect = ((to_log_scale(known, self.knee) - mean).abs() > SUSPECT * scale) & (known != 0)
            suspect &= expected.features[:, : len(self.suspicion)] @ self.suspicion.to(y) < USUAL_SUSPECTS
            densities = self._log_densities(known[suspect], mean[suspect], scale[suspect])
            probability[suspect] = (densities + self.log_shares).softmax(1)[:, REAL:].sum(1).clamp_max(1)
        return probability.masked_fill(torch.isin(y, self.fills.to(y)), 1.0)
