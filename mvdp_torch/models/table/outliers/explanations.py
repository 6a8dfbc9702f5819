"""For one target: a robust regression, and a mixture that explains its residuals as real or as gross errors."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mvdp_torch.core.buffers import Sized
from mvdp_torch.models.table.encoder.basis import Basis
from mvdp_torch.models.table.outliers.fills import find_fills, is_code
from mvdp_torch.models.table.outliers.regression import (
    fit_robustly,
    log_derivative,
    regress,
    rounding_step,
    to_log_scale,
)

MIN_ROWS = 12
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
        found = regress(basis, features, suspect, torch.ones_like(suspect))
        predicted = suspect @ (found.mean > USUAL_SUSPECTS).to(suspect)
        if predicted >= MIN_REGIME and (suspect - found.mean).square().mean() < 0.9 * suspect.var():
            return found.loc
    return torch.zeros_like(features[0])


class Explanations(Sized):
    """Finds one target's gross errors. If no regression could be fitted, `loc` is empty and only fills are found."""

    fills: Tensor  # the codes for "no value"
    usual: Tensor  # (), the median target
    knee: Tensor  # (), as in `to_log_scale`
    loc: Tensor  # (F,), the regression's coefficients
    root: Tensor  # (F, F), of their covariance
    noise: Tensor  # (), a standard deviation
    suspicion: Tensor  # (F,), from `_suspicion`
    trusted: Tensor  # (2,), the least and the greatest target that is no suspect
    log_shares: Tensor  # the explanations' unnormalised log weights

    def __init__(self) -> None:
        super().__init__(buffers="fills usual knee loc root noise suspicion trusted log_shares")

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

    def fit(self, basis: Basis, features: Tensor, y: Tensor, beta: float) -> None:
        """From the targets y (n,), of which the first have `features` (m, F)."""
        known = y[~y.isnan()]
        y = y[: len(features)]
        # A repeated value that the inputs predict, such as a flat fee, is real, unless it is a usual code like -999.
        fills = [v for v in find_fills(known) if is_code(v) or not _suspicion(basis, features, (y == v).to(y)).any()]
        self.assign(fills=y.new_tensor(fills), usual=known.median().nan_to_num(0.0), loc=y[:0])
        used = ~y.isnan() & ~torch.isin(y, self.fills.to(y)) & ((y != 0) | ((y == 0).double().mean() < ZEROS))
        features, y = features[used], y[used]
        if len(y) < MIN_ROWS or y.min() == y.max():
            return
        knees = [y.new_zeros(())]
        if (y >= 0).double().mean() > 1 - MAX_ERROR_SHARE:
            knees.append(y[y > 0].quantile(0.15) / 4 + rounding_step(y))
        knee, fit, noise, _ = max(
            (fit_robustly(basis, features, y, knee, beta) for knee in knees), key=lambda one: one.score
        )
        suspect = (to_log_scale(y, knee) - fit.mean).abs() > SUSPECT * noise * fit.spread
        if (trusted := torch.stack(y[~suspect].aminmax())).diff() == 0:
            return
        self.assign(knee=knee, loc=fit.loc, root=fit.root, noise=noise, trusted=trusted)
        self.assign(suspicion=_suspicion(basis, features, suspect.to(y)))
        densities = self._log_densities(y, fit.mean, noise * fit.spread)
        (counts, with_slips), (others, without) = map(_mixture_counts, (densities, densities[:, : -len(SLIPS)]))
        # Slips need clear evidence, since they also fit an uneven real tail a little better.
        if with_slips - without < SLIP_EVIDENCE + SLIP_EVIDENCE_PER_ROW * counts[-len(SLIPS) :].sum():
            counts = pad(others, (0, len(SLIPS)), value=1e-30)
        self.assign(log_shares=counts.log())
        if (self(features.to(self.loc), y.to(self.loc)) > 0.5).double().mean() > MAX_ERROR_SHARE:
            self.assign(loc=y[:0])

    def forward(self, features: Tensor, y: Tensor) -> Tensor:
        """The probability (n,) that each of y (n,) is a gross error. A missing target, or 0, is none."""
        found, known = torch.zeros_like(y), y.nan_to_num(0.0)
        if len(self.loc):
            mean, scale = features @ self.loc, self.noise * (1 + (features @ self.root).square().sum(1)).sqrt()
            suspect = ((to_log_scale(known, self.knee) - mean).abs() > SUSPECT * scale) & (known != 0)
            suspect &= features @ self.suspicion < USUAL_SUSPECTS
            densities = self._log_densities(known[suspect], mean[suspect], scale[suspect])
            found[suspect] = (densities + self.log_shares).softmax(1)[:, REAL:].sum(1).clamp_max(1)
        return found.masked_fill(torch.isin(y, self.fills), 1.0)
