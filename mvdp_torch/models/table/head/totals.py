"""Counts and amounts whose mean is in proportion to an exposure e.

    mean = e · rate(x)        log rate = a + b · (the backbone's log rate) + d · (its nonlinear part)
    a count is negative binomial, of variance mean (1 + φ) + c mean²
    an amount is 0 with probability exp(-events), and otherwise a gamma of squared variation φ / events + c

The expected events are ν e rate^γ, so that a longer exposure is less often 0 and relatively less noisy.
"""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from mvdp_torch.core.baselines import NO_BETTER_THAN_A_CONSTANT
from mvdp_torch.core.buffers import store_constants
from mvdp_torch.core.inputs import Rows
from mvdp_torch.distributions.totals import Totals
from mvdp_torch.errors import FitWarning, InputError
from mvdp_torch.models.table.backbone import Summary
from mvdp_torch.models.table.head.base import Head, HeldBack
from mvdp_torch.models.table.head.newton import NewtonPosterior
from mvdp_torch.models.table.likelihood import Observed
from mvdp_torch.posteriors import Statistics

# Of a, b, log φ, log c, log ν, γ and d, for each target.
PRIOR_LOC, PRIOR_SCALE = (0.0, 1.0, -1.5, -3.0, 0.0, 0.5, -0.5), (1.0, 0.15, 2.0, 2.0, 2.0, 0.3, 0.5)
NEWTON_STEPS, MIN_GAIN = 60, 1e-5
# A new row's log rate is clipped at REACH beyond the training rows' range, and its variance at MAX_VARIANCE.
REACH, MAX_VARIANCE = 2.0, 3.0
MIN_EXPOSURE = 1e-12


class TotalsHead(Head):
    """Its rows have y (n, o), and x (n, o, 4): the log rate, its variance, the exposure, and the nonlinear part."""

    posterior: NewtonPosterior
    whole: Tensor  # (o,), whether a target is a count
    mean: Tensor  # (o,), of the training totals
    scale: Tensor  # (o,), of the backbone's log rates
    events: Tensor  # (o,), the number in a mean exposure that would give the training rows' share of zeros
    limits: Tensor  # (2, o), of the log rates
    exposure: Tensor  # (), the mean
    num_rows: Tensor
    max_variance: Tensor

    def __init__(self, out_features: int) -> None:
        super().__init__(0, out_features)
        self.posterior = NewtonPosterior(PRIOR_LOC * out_features, PRIOR_SCALE * out_features)
        store_constants(self, max_variance=MAX_VARIANCE)
        self.register_buffer("whole", torch.zeros(out_features, dtype=torch.bool))
        for name in ("mean", "scale", "events"):
            self.register_buffer(name, torch.ones(out_features, dtype=torch.float64))
        self.register_buffer("limits", torch.zeros(2, out_features, dtype=torch.float64))
        self.register_buffer("exposure", torch.ones((), dtype=torch.float64))
        self.register_buffer("num_rows", torch.ones((), dtype=torch.float64))

    @property
    def counts(self) -> Tensor:
        return self.num_rows[None]

    @staticmethod
    def check_totals(y: Tensor, exposure: Tensor) -> None:
        for wrong, fault in (y < 0, "cannot be negative"), ((y > 0) & (exposure[:, None] == 0), "must be 0 if that is"):
            if wrong.any():
                raise InputError(f"y has the value {float(y[wrong][0]):g}, but a total over an exposure {fault}.")

    def prepare(self, y: Tensor, exposure: Tensor, weight: Tensor, whole: Tensor) -> None:
        """From the training rows' totals y (n, o), of which the `whole` (o,) are counts."""
        shares = weight[:, None] * ~y.isnan()
        if not ((y.nan_to_num(0.0) * shares).sum(0) > 0).all():
            raise InputError("Every total is 0, so there is no rate to learn.")
        self.exposure.copy_(weight @ exposure / weight.sum())
        weighted_exposure = shares * (exposure / self.exposure)[:, None]
        self.mean.copy_((shares * y).nansum(0) / weighted_exposure.sum(0))
        self.scale.copy_(
            (
                (weighted_exposure * (self.observed(y, exposure).values - 1).square()).nansum(0)
                / weighted_exposure.sum(0)
            ).sqrt()
        )
        self.scale.clamp_(min=1e-3)
        self.events.copy_(-(((shares * (y == 0)).sum(0) + 0.1) / (shares.sum(0) + 1)).log())
        self.whole.copy_(whole)

    def observed(self, y: Tensor, exposure: Tensor) -> Observed:
        exposure = (exposure / self.exposure).clamp_min(MIN_EXPOSURE)
        return Observed(y / (self.mean * exposure[:, None]), None, exposure, self.scale)

    def features(self, summary: Summary) -> Tensor:
        assert summary.exposure is not None
        variance = torch.zeros_like(summary.mean) if summary.effect is None else summary.effect.variance
        exposure = (summary.exposure / self.exposure)[:, None].expand_as(variance)
        return torch.stack(
            [
                summary.total * self.scale,
                (variance * self.scale.square()).clamp_max(self.max_variance),
                exposure,
                summary.nonlinear * self.scale,
            ],
            -1,
        )

    def rows(self, held: HeldBack) -> Rows:
        return Rows(self.features(held.summary), held.targets, held.weight)

    def predictive(self, features: Tensor, coefficients: Tensor, uncertainty: Tensor | float = 0.0) -> Totals:
        """Given `coefficients` (..., 7 o), and the relative variance of the mean beyond the effects'."""
        log_rate, variance, exposure, nonlinear = features.unbind(-1)
        shift, slope, clumping, spread, frequency, power, nonlinear_slope = (
            coefficients.unflatten(-1, (-1, 7)).clamp(-30, 30).unbind(-1)
        )
        log_rate = (slope * log_rate + nonlinear_slope * nonlinear).clamp(*self.limits)
        mean = self.mean * exposure * (shift + log_rate + variance / 2).exp()
        events = (self.events * exposure * (frequency + power * log_rate).exp()).clamp_min(MIN_EXPOSURE)
        uncertainty = variance.expm1() + uncertainty
        within = torch.where(self.whole, 1 / mean.clamp_min(MIN_EXPOSURE), self.events * -(-events).expm1() / events)
        variation = (clumping.exp() * within + spread.exp()) * (1 + uncertainty) + uncertainty
        return Totals(mean, 1 / variation.clamp_min(1e-7), events, self.whole, uncertainty)

    def _log_probs(self, rows: Rows, coefficients: Tensor) -> Tensor:
        log_masses = self.predictive(rows.x, coefficients).log_probs(rows.y.nan_to_num(0.0).double())
        return log_masses.masked_fill(rows.y.isnan(), 0.0).sum(1)

    def _statistics(self, rows: Rows) -> Statistics:
        """The curvature is the sum of the squared gradients of the rows (Berndt, Hall, Hall and Hausman, 1974)."""
        posterior = self.posterior
        with torch.enable_grad():
            per_row = posterior.loc.detach().repeat(len(rows.x), 1).requires_grad_()
            (gradients,) = torch.autograd.grad(self._log_probs(rows, per_row).sum(), per_row)
        gram = (weighted := rows.weighted(gradients.T)) @ gradients
        bound = rows.weighted(self._log_probs(rows, posterior.loc)).sum()
        return Statistics(log_likelihood=bound, gram=gram, curvature=gram, gradient=weighted.sum(1))

    def e_step(self) -> Callable[[Rows], Statistics]:
        def step(rows: Rows) -> Statistics:
            statistics = self._statistics(rows)
            # Laplace's approximation of the expectation under q.
            penalty = (statistics["gram"] * self.posterior.covariance()).sum() / 2
            return Statistics(statistics, log_likelihood=statistics["log_likelihood"] - penalty)

        return step

    def row_bound(self) -> Callable[[Rows], Tensor]:
        return lambda rows: self.e_step()(rows)["log_likelihood"]

    @torch.no_grad()
    def start(self, held: HeldBack, num_rows: float, final: bool) -> float:
        rows = self.rows(held)
        self.limits.copy_(torch.stack([rows.x[..., 0].amin(0) - REACH, rows.x[..., 0].amax(0) + REACH]))
        scale = num_rows / rows.count
        self.posterior.maximise(lambda: self._statistics(rows) * scale, NEWTON_STEPS, MIN_GAIN * num_rows)
        self.num_rows.fill_(num_rows)
        self.initialized.fill_(True)
        return float(self.posterior.elbo(self.e_step()(rows) * scale))

    def discount(self, kept: float) -> None:
        self.num_rows.clamp_(max=kept)

    @torch.no_grad()
    def absorb(self, rows: Rows) -> None:
        total = float(self.num_rows.add_(rows.count))
        statistics = self._statistics(rows) * (total / rows.count)
        # A few rows give a poor estimate of the curvature, so theirs is averaged with the earlier rows'.
        earlier = torch.linalg.inv(self.posterior.covariance()) - self.posterior.prior_precision.diag()
        gram = earlier.lerp(statistics["gram"], rows.count / total)
        self.posterior.update(Statistics(statistics, gram=gram, curvature=gram), rows.count / total)

    def review_summary(self, held: HeldBack) -> None:
        rows, loc = self.rows(held), self.posterior.loc
        flat = rows._replace(x=rows.x * rows.x.new_tensor([0, 0, 1, 0]))
        if rows.weighted(self._log_probs(rows, loc) - self._log_probs(flat, loc)).sum() <= 0:
            warnings.warn(NO_BETTER_THAN_A_CONSTANT, FitWarning, stacklevel=2)

    def forward(self, summary: Summary) -> Totals:
        assert summary.leverage is not None and summary.novelty is not None
        variance = summary.leverage()[:, None] * summary.error.square() + summary.novelty[:, None]
        loc: Tensor = self.posterior.loc
        if summary.monotone:
            # Each target's second coefficient is the slope on its log rate.
            loc = loc.where(torch.arange(len(loc), device=loc.device) % 7 != 1, loc.clamp_min(0))
        return self.predictive(
            self.features(summary), loc, (variance * self.scale.square()).clamp_max(self.max_variance)
        )
