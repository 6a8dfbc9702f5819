"""A Bayesian probit on the backbone's scores of each class or label.

    score_c = βᵀ f_c + N(0, 1)        the class is the largest score; a label is present if its score is above 0

f_c holds what the linear regression and the networks say of c. All classes share β, so the cost is linear in them.
"""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical
from torch.special import log_ndtr, ndtri

from mvdp_torch.core.baselines import NO_BETTER_THAN_THE_BASE_RATE, beats_the_base_rate
from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.labels import best_threshold
from mvdp_torch.core.linalg import cholesky, raw_from_tril, tril_from_raw
from mvdp_torch.errors import FitWarning
from mvdp_torch.models.table.backbone import Summary
from mvdp_torch.models.table.head.base import Head, HeldBack
from mvdp_torch.models.table.head.newton import NewtonPosterior
from mvdp_torch.posteriors import Statistics
from mvdp_torch.posteriors.probit import argmax_expectations, equal_argmax_log_probs, sign_expectations

# The prior on β. The features are, in order:
#   1. a constant                                  5. the networks' probability, as a probit
#   2. the base rate, as a probit                  6. the nonlinear part of 4, so that it can be discounted
#   3. the regression's mean less the base rate    7. the effect of the row's groups and time
#   4. the same, linearised into probits           8. 2 + 4, times how well the row's groups are known
PRIOR_LOC, PRIOR_SCALE = (0.0, 0.5, 2.0, 0.0, 0.5, -0.5, 1.0, 0.0), (0.5, 0.5, 3.0, 0.3, 0.4, 0.5, 0.7, 0.3)
NETWORKS, MIN_PROBABILITY = 4, 1e-6
NEWTON_STEPS, MIN_GAIN, ONLINE_STEPS = 20, 1e-4, 4
# The start uses at most this many rows times classes.
START_SCORES = 50_000


class ProbitHead(Head):
    """The head for classes and labels. Its rows have x (n, C, 8), the features of each, and y (n, C) of 0 and 1."""

    posterior: NewtonPosterior
    rates: Tensor
    num_rows: Tensor
    threshold: Tensor

    def __init__(self, out_features: int, exclusive: bool, concentration: float) -> None:
        # The base class records `concentration` in `config`.
        super().__init__(0, out_features)
        self.task, self.exclusive = "multiclass" if exclusive else "multilabel", exclusive
        self.posterior = NewtonPosterior(PRIOR_LOC, PRIOR_SCALE)
        self.register_buffer("rates", torch.full((out_features,), 0.5, dtype=torch.float64))
        self.register_buffer("num_rows", torch.ones((), dtype=torch.float64))
        self.register_buffer("threshold", torch.tensor(0.5, dtype=torch.float64))

    @property
    def counts(self) -> Tensor:
        return self.num_rows[None]

    @property
    def chunk_rows(self) -> int:
        return max(64, min(super().chunk_rows, 2**15 // self.out_features))

    def features(self, summary: Summary) -> Tensor:
        base, linear = ndtri(self.rates), (summary.mean - self.rates).clamp(-1.5, 1.5)
        networks = base.expand_as(linear)
        if (logits := summary.outputs) is not None:
            probs = (logits.softmax(1) if self.exclusive else logits.sigmoid()).mean(0).T
            networks = ndtri(probs.clamp(MIN_PROBABILITY, 1 - MIN_PROBABILITY))
        to_probits = (base.square() / 2).exp() * math.sqrt(2 * math.pi)
        scaled, curved = ((part * to_probits).clamp(-4, 4) for part in (linear, summary.nonlinear))
        offset, known = (
            (0 * linear, 0) if (effect := summary.effect) is None else (effect.mean * to_probits, effect.known)
        )
        parts = [linear, scaled, networks, curved, offset.clamp(-4, 4), known * (scaled + base)]
        return torch.stack([torch.ones_like(linear), base.expand_as(linear), *parts], 2)

    def rows(self, held: HeldBack) -> Rows:
        return Rows(self.features(held.summary), held.targets, held.weight)

    def _bound(self, rows: Rows) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The rows' share of the ELBO, Σ ffᵀ, the scores' means (n, C), and the log likelihood's gradient in those."""
        mean = rows.x @ self.posterior.loc
        log_probs, expected = (argmax_expectations if self.exclusive else sign_expectations)(mean, rows.y)
        gram = rows.weighted(rows.x.permute(2, 1, 0)).flatten(1) @ rows.x.transpose(0, 1).flatten(0, 1)
        return (
            rows.weighted(log_probs).sum() - (gram * self.posterior.covariance()).sum() / 2,
            gram,
            mean,
            expected - mean,
        )

    def row_bound(self) -> Callable[[Rows], Tensor]:
        return lambda rows: self._bound(rows)[0]

    def e_step(self) -> Callable[[Rows], Statistics]:
        def step(rows: Rows) -> Statistics:
            bound, gram, mean, push = self._bound(rows)
            features, gradient = rows.x, rows.weighted((push[..., None] * rows.x).sum(1).T).sum(1)
            if self.exclusive:
                # Approximate the curvature by comparing the true class with each other class in turn.
                features = features - (rows.y[..., None] * features).sum(1, keepdim=True)
                mean = (mean - (rows.y * mean).sum(1, keepdim=True)) / 2
            second = rows.weighted((push * (push + mean)).maximum(push.abs() / 10).clamp_max(1).T).T
            curvature = (second[..., None] * features).flatten(0, 1).T @ features.flatten(0, 1)
            return Statistics(log_likelihood=bound, gram=gram, gradient=gradient, curvature=curvature)

        return step

    @torch.no_grad()
    def start(self, held: HeldBack, num_rows: float, final: bool) -> float:
        self.rates.copy_((held.weight @ held.targets + 0.5) / (held.weight.sum() + 1))
        rows = self.rows(held)
        e_step, sample = self.e_step(), rows.take(slice(START_SCORES // self.out_features))
        scale = num_rows / sample.count
        bound = self.posterior.maximise(lambda: e_step(sample) * scale, NEWTON_STEPS, MIN_GAIN * num_rows)
        self.num_rows.fill_(num_rows)
        if final and not self.exclusive:
            self.threshold.fill_(best_threshold(self.predictive(rows.x).probs, rows.y, held.weight))
        self.initialized.fill_(True)
        return bound

    @torch.no_grad()
    def absorb(self, rows: Rows) -> None:
        """Newton steps on the `rows`' likelihood, with q so far as the prior."""
        posterior, e_step = self.posterior, self.e_step()
        tril, origin = tril_from_raw(posterior.raw_precision), posterior.loc.clone()
        precision = tril @ tril.T
        for _ in range(ONLINE_STEPS):
            statistics = e_step(rows)
            gradient = statistics["gradient"] - precision @ (posterior.loc - origin)
            posterior.loc.add_(torch.linalg.solve(precision + statistics["curvature"], gradient))
        posterior.raw_precision.copy_(raw_from_tril(cholesky(precision + statistics["curvature"])))
        self.num_rows.add_(rows.count)

    @torch.no_grad()
    def discount(self, kept: float) -> None:
        posterior, share = self.posterior, min(1.0, kept / float(self.num_rows))
        tril = tril_from_raw(posterior.raw_precision)
        posterior.raw_precision.copy_(
            raw_from_tril(cholesky(posterior.prior_precision.diag().lerp(tril @ tril.T, share)))
        )
        self.num_rows.mul_(share)

    def review_summary(self, held: HeldBack) -> None:
        if not beats_the_base_rate(self(held.summary).probs, held.targets, held.weight / held.weight.sum(), self.task):
            warnings.warn(NO_BETTER_THAN_THE_BASE_RATE, FitWarning, stacklevel=2)

    def predictive(self, features: Tensor, monotone: bool = False) -> Categorical | Bernoulli:
        """If `monotone`, a probability never falls as the networks' rises."""
        posterior, rates = self.posterior, self.rates
        loc: Tensor = posterior.loc
        uncertain = features
        if monotone:
            is_other = torch.arange(len(loc), device=loc.device) != NETWORKS
            loc, uncertain = loc.where(is_other, loc.clamp_min(0)), features * is_other
        variance = 1 + ((uncertain @ posterior.covariance()) * uncertain).sum(2)
        mean = features @ loc
        # A Dirichlet process keeps some weight for an expert that no row has used, which predicts the base rates.
        unused = (self.config["concentration"] / self.num_rows.square()).log()
        if self.exclusive:
            log_probs = equal_argmax_log_probs(mean * variance.mean(1, keepdim=True).rsqrt())
            return Categorical(logits=log_probs.logaddexp(unused + rates.log()), validate_args=False)
        mean = mean * variance.rsqrt()
        present, absent = (log_ndtr(m).logaddexp(unused + p.log()) for m, p in ((mean, rates), (-mean, 1 - rates)))
        return Bernoulli(logits=present - absent, validate_args=False)

    def forward(self, summary: Summary) -> Categorical | Bernoulli:
        return self.predictive(self.features(summary), summary.monotone)
