"""For one target: its robust regression, and a mixture of real and dirty explanations of that regression's errors."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mvdp_torch.core.buffers import Sized
from mvdp_torch.models.blend.encoder.basis import Basis
from mvdp_torch.models.blend.outliers.fills import find_fills, is_code
from mvdp_torch.models.blend.outliers.regression import bent, fit_robustly, log_slope, regress, rounding_step

MIN_ROWS = 12
# With this share of zeros, 0 is an outcome of its own, as of policies with no claim.
ZEROS = 0.1
# In standard deviations: an error that makes a suspect, and the scales of the exponential tails.
SUSPECT, TAILS = 3.5, (1.0, 2.0, 4.0)
# Another mode may lie this many ranges of the trusted targets beyond them.
REACH = 2.0
# The explanations are the fit itself, its tails, another mode, a gross value, and slips by these powers of ten.
REAL, SLIPS = 2 + 2 * len(TAILS), (-3, -2, -1, 1, 2, 3)
# The log likelihood that slips must add: in all, and for each row that they explain.
SLIP_EVIDENCE, SLIP_EVIDENCE_A_ROW = 3.0, 0.2
# Where this share of similar rows are suspects, the fit is at fault. If this share of all rows seem dirt, none is.
USUAL_SUSPECTS, MAX_DIRT = 0.35, 0.25
# Fewer suspects than this make no regime of their own, however alike their inputs are.
LEAST_REGIME = 3
EM_STEPS = 20


def _mixture_counts(log_densities: Tensor) -> tuple[Tensor, float]:
    """How many of the rows each explanation (n, E) takes, by EM, and their log likelihood."""
    # A dirty explanation must earn its weight, as one that is real need not.
    prior = torch.where(torch.arange(log_densities.shape[1], device=log_densities.device) < REAL, 1.0, 0.1)
    counts = torch.ones_like(log_densities[0])
    counts[0] = len(log_densities)
    for _ in range(EM_STEPS):
        counts = (log_densities + counts.log()).softmax(1).sum(0) + prior
    return counts, float((log_densities + (counts / counts.sum()).log()).logsumexp(1).sum())


def _suspicion(basis: Basis, features: Tensor, suspect: Tensor) -> Tensor:
    """The weights (F,) of a regression of being a `suspect` (n,), or zeros if it foretells that too little."""
    if suspect.sum() >= LEAST_REGIME:
        found = regress(basis, features, suspect, torch.ones_like(suspect))
        foretold = suspect @ (found.mean > USUAL_SUSPECTS).to(suspect)
        if foretold >= LEAST_REGIME and (suspect - found.mean).square().mean() < 0.9 * suspect.var():
            return found.loc
    return torch.zeros_like(features[0])


class Explanations(Sized):
    """It knows fill values alone if the other targets say too little, and then `loc` is empty."""

    fills: Tensor
    usual: Tensor  # (), the median target
    knee: Tensor
    loc: Tensor
    root: Tensor
    noise: Tensor
    suspicion: Tensor
    trusted: Tensor  # (2,), the least and the greatest target that is no suspect
    log_shares: Tensor

    def __init__(self) -> None:
        super().__init__(buffers="fills usual knee loc root noise suspicion trusted log_shares")

    def _log_densities(self, y: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        """Of y (n,) under each explanation, (n, E), given the regression's `mean` and `scale` (n,)."""
        y, mean, scale, knee, (low, high) = y[:, None], mean[:, None], scale[:, None], self.knee, self.trusted
        error, slope = bent(y, knee) - mean, log_slope(y, knee)
        core = slope - (error / scale).square() / 2 - (scale * math.sqrt(2 * math.pi)).log()
        # On a logarithmic scale, a tail that is any wider has no mean.
        widths = (scale * y.new_tensor(TAILS)).clamp_max(1.0 if knee else math.inf)
        tails = [
            (slope - error.abs() / widths - widths.log()).where(side, -math.inf) for side in (error < 0, error >= 0)
        ]
        span, beyond = high - low, torch.maximum(low - y, y - high)
        mode = (-((1 + 2 * REACH) * span).log()).where(beyond < REACH * span, -math.inf)
        # Log-uniform over some four orders of magnitude on each side.
        gross = (-(20 * beyond.abs()).log()).where(beyond >= REACH * span, -math.inf)
        meant = y / (factors := 10 ** y.new_tensor(SLIPS))
        errors = torch.distributions.StudentT(8.0, mean, scale, validate_args=False).log_prob(bent(meant, knee))
        # Unless the prediction stands clear of 0, a slip by ten is only a wider or a narrower noise.
        clear = (mean.abs() > 3 * scale) | (factors > 10)
        slips = (errors + log_slope(meant, knee) - factors.log()).where(clear, -math.inf)
        return torch.cat([core, *tails, mode, gross, slips], 1)

    def fit(self, basis: Basis, features: Tensor, y: Tensor, beta: float) -> None:
        """From the targets y (n,), of which the first have `features` (m, F)."""
        known = y[~y.isnan()]
        y = y[: len(features)]
        # An ordinary number that the inputs foretell, such as a flat fee, is an outcome.
        fills = [v for v in find_fills(known) if is_code(v) or not _suspicion(basis, features, (y == v).to(y)).any()]
        self.assign(fills=y.new_tensor(fills), usual=known.median().nan_to_num(0.0), loc=y[:0])
        used = ~y.isnan() & ~torch.isin(y, self.fills.to(y)) & ((y != 0) | ((y == 0).double().mean() < ZEROS))
        features, y = features[used], y[used]
        if len(y) < MIN_ROWS or y.min() == y.max():
            return
        knees = [y.new_zeros(())]
        if (y >= 0).double().mean() > 1 - MAX_DIRT:
            knees.append(y[y > 0].quantile(0.15) / 4 + rounding_step(y))
        knee, fit, noise, _ = max(
            (fit_robustly(basis, features, y, knee, beta) for knee in knees), key=lambda one: one.score
        )
        suspect = (bent(y, knee) - fit.mean).abs() > SUSPECT * noise * fit.spread
        if (trusted := torch.stack(y[~suspect].aminmax())).diff() == 0:
            return
        self.assign(knee=knee, loc=fit.loc, root=fit.root, noise=noise, trusted=trusted)
        self.assign(suspicion=_suspicion(basis, features, suspect.to(y)))
        densities = self._log_densities(y, fit.mean, noise * fit.spread)
        (counts, with_slips), (others, without) = map(_mixture_counts, (densities, densities[:, : -len(SLIPS)]))
        # A lumpy tail gains a little from slips too.
        if with_slips - without < SLIP_EVIDENCE + SLIP_EVIDENCE_A_ROW * counts[-len(SLIPS) :].sum():
            counts = pad(others, (0, len(SLIPS)), value=1e-30)
        self.assign(log_shares=counts.log())
        if (self(features.to(self.loc), y.to(self.loc)) > 0.5).double().mean() > MAX_DIRT:
            self.assign(loc=y[:0])

    def forward(self, features: Tensor, y: Tensor) -> Tensor:
        """The probability (n,) that each of y (n,) is a gross error. A missing target, or 0, is none."""
        found, known = torch.zeros_like(y), y.nan_to_num(0.0)
        if len(self.loc):
            mean, scale = features @ self.loc, self.noise * (1 + (features @ self.root).square().sum(1)).sqrt()
            suspect = ((bent(known, self.knee) - mean).abs() > SUSPECT * scale) & (known != 0)
            suspect &= features @ self.suspicion < USUAL_SUSPECTS
            densities = self._log_densities(known[suspect], mean[suspect], scale[suspect])
            found[suspect] = (densities + self.log_shares).softmax(1)[:, REAL:].sum(1).clamp_max(1)
        return found.masked_fill(torch.isin(y, self.fills), 1.0)
