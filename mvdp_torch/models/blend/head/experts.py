"""A stick-breaking mixture of linear experts for what the shared regression leaves of real targets.

    r = (z - mean(x) - offset_j(x)) / scale_j(x)         j is one of the networks' modes
    r | k ~ N(B_kᵀ u, Σ_k)      k ~ π(u)                 u = [1, the mode, a few columns, parts of the mean]

(B_k, Σ_k) have a matrix-normal inverse-Wishart posterior. Without networks there is one mode, with no offset.
"""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import log_ndtr

from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.linalg import diagonal, invert_tril, tril_from_raw
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.errors import FitWarning
from mvdp_torch.models.blend.backbone import CONTEXT, Summary
from mvdp_torch.models.blend.effects.likelihood import hazard
from mvdp_torch.models.blend.encoder.readouts import Modes
from mvdp_torch.models.blend.head.base import Head, HeldBack
from mvdp_torch.models.blend.head.gates import Gates
from mvdp_torch.models.blend.head.growth import grow
from mvdp_torch.models.review import NO_BETTER_THAN_A_CONSTANT, beats_a_constant
from mvdp_torch.posteriors import Posterior, Statistics
from mvdp_torch.posteriors.mniw_factor import MNIWFactor

MAX_EXPERTS = 8
# The experts' inputs describe at most this many of the targets.
DESCRIBED = 3
# The experts' prior. A precision of NO_SLOPE pins a slope at 0.
PRIOR_VARIANCE, INTERCEPT_PRECISION, SLOPE_PRECISION, NO_SLOPE = 0.3, 0.1, 1.0, 1e6
# One wide Student-t stands for all the unused experts. Its scale is relative to the rest of the predictive.
UNUSED_DF, UNUSED_SCALE = 4.0, 1.5
# The experts' inputs are clipped here.
MAX_INPUT = 6.0


class ModeInputs(NamedTuple):
    """For each of n rows and each of the M networks' J modes: its weight, centre and scale, and the experts' inputs."""

    log_weights: Tensor  # (n, M J)
    centres: Tensor  # (n, M J, o)
    scales: Tensor  # (n, M J, o)
    inputs: Tensor  # (n, M J, U)

    @classmethod
    def of(cls, summary: Summary, with_modes: bool) -> "ModeInputs":
        mean, size = summary.total[:, None], len(summary.error)
        if summary.outputs is None or not with_modes:
            log_weights, offsets = torch.zeros_like(mean[..., 0]), torch.zeros_like(mean)
            centres, scales, log_scales = mean, summary.error.expand_as(mean), offsets
        else:
            own, modes = Modes.split(summary.outputs, size)
            log_weights = modes.log_weights.flatten(0, 1).T - math.log(len(own))
            shifts = modes.offsets * summary.unit[:, None]
            shifts, offsets, log_scales = (v.flatten(0, 1).permute(2, 0, 1) for v in (shifts, *modes[1:]))
            centres, scales = mean + shifts, log_scales.exp() * summary.unit
            offsets = offsets * (-log_scales).exp()
        nonlinear = (summary.nonlinear / summary.error)[:, :DESCRIBED]
        shared = torch.cat([summary.context[:, None], nonlinear[:, None], mean[..., :DESCRIBED]], 2).expand(
            -1, offsets.shape[1], -1
        )
        inputs = torch.cat([offsets[..., :DESCRIBED], log_scales.mean(2, keepdim=True), shared], 2)
        return cls(log_weights, centres, scales, pad(inputs.clamp(-MAX_INPUT, MAX_INPUT), (1, 0), value=1.0))


class ExpertsPosterior(Posterior):
    """q of the first `size` experts and their gates."""

    used: Tensor

    def __init__(self, capacity: int, inputs: int, outputs: int, concentration: float, gate_only: int) -> None:
        super().__init__()
        # The last `gate_only` inputs get no slopes. `free` selects those that may have one.
        self.capacity, self.free = capacity, slice(1, inputs - gate_only)
        self.gates = Gates(capacity, inputs, concentration)
        self.experts = MNIWFactor(capacity, 1, inputs, outputs, {"variance": PRIOR_VARIANCE})
        self.register_buffer("used", torch.tensor(1))
        self.size = 1

    def resize(self, size: int) -> None:
        """Use `size` experts. The attribute repeats the buffer, since an exported program cannot slice by a tensor."""
        self.size = size
        self.used.fill_(size)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *arguments)
        self.size = int(self.used)

    @property
    def has_slopes(self) -> bool:
        return bool(self.experts.prior.precision[:, self.free].min() < NO_SLOPE / 10)

    def reset_prior(self, slopes: bool) -> None:
        """Without `slopes`, the experts differ from the shared regression in their intercepts alone."""
        self.gates.reset_prior()
        precision = self.experts.prior.precision.fill_(NO_SLOPE)
        precision[:, 0] = INTERCEPT_PRECISION
        if slopes:
            precision[:, self.free] = SLOPE_PRECISION

    @torch.no_grad()
    def learn_prior(self) -> None:
        """Give each input the prior precision of greatest ELBO, so that those of no use drop out."""
        self.gates.learn_prior(self.size)
        value, precision = self.experts.distribution(self.size), self.experts.prior.precision
        whitened = (value.loc @ invert_tril(value.scale_tril).mT).square().mean(-1) * value.df[..., None]
        spread = (whitened + invert_tril(value.precision_tril).square().sum(-2)).mean(0)
        precision[:, self.free] = spread[:, self.free].reciprocal().clamp(1e-2, NO_SLOPE)

    def kl(self) -> Tensor:
        return self.gates.kl(self.size) + self.experts.kl(self.size)

    def update(self, statistics: Statistics, step_size: float | None = None) -> None:
        self.resize(len(statistics["moments"]))
        self.gates.update(statistics, step_size)
        self.experts.update(statistics["moments"][:, None], step_size)


class EStep(NamedTuple):
    """The log joints (n, J, K) of n rows, J modes and K experts, with the by-products that the statistics need."""

    log_joint: Tensor
    curvature: Tensor  # (n J, K - 1), of the gates' bound
    values: Tensor  # (n J, U + o), with 0 for a missing target and the bound for a censored one
    form: Tensor  # (K, U + o, U + o), of the experts' expected log density
    gaps: "Imputed | None"


class Imputed(NamedTuple):
    """Each expert's normal posterior over the missing and the censored targets of g rows."""

    rows: Tensor  # (g,)
    values: Tensor  # (g, K, U + o), completed
    covariance: Tensor  # (g, K, o, o), 0 where a target is known


def _fill_gaps(values: Tensor, missing: Tensor, sides: Tensor, form: Tensor) -> tuple[Imputed, Tensor]:
    """Impute the targets (n, o) in `values` that are `missing` or censored; also return the log joints' gain (g, K).

    A censored target is first taken as missing, and its normal is then cut at the bound. With several in a row, that is
    the approximation of Mendell and Elston (1974).
    """
    missing = missing | (sides != 0)
    index, size = missing.any(1).nonzero()[:, 0], missing.shape[1]
    mask = missing[index, None].to(values)
    pairs = mask[..., None] * mask[..., None, :]
    tril = torch.linalg.cholesky(-2 * form[:, -size:, -size:] * pairs + torch.diag_embed(1 - mask))
    pull = 2 * (form[:, -size:] @ values[index].T).permute(2, 0, 1) * mask
    covariance = torch.cholesky_inverse(tril) * pairs
    mean = (covariance @ pull[..., None])[..., 0]
    gain = ((mean * pull).sum(2) + mask.sum(2) * math.log(2 * math.pi)) / 2 - diagonal(tril).log().sum(2)
    for target in sides.any(0).nonzero()[:, 0]:
        side, scale = sides[index, target, None], covariance[..., target, target].clamp_min(1e-30).sqrt()
        bound = (-side * mean[..., target] / scale).clamp(-1e3, 1e3)
        column, shift = covariance[..., target] * (side / scale)[..., None], hazard(bound)
        mean, gain = mean + column * shift[..., None], gain + log_ndtr(-bound) * side.abs()
        lost = (shift * (shift - bound)).clamp(0, 1)[..., None, None]
        covariance = covariance - lost * column[..., None] * column[..., None, :]
    return Imputed(index, values[index, None] + pad(mean, (values.shape[1] - size, 0)), covariance), gain


class ExpertsHead(Head):
    """The head for real targets.

    Its rows have x (n, J, 1 + U), each mode's log weight and inputs, and y (n, J, o), each mode's residual r.

    If any target may be a bound, y has o more columns with their sides.
    """

    posterior: ExpertsPosterior
    modes: Tensor

    def __init__(self, out_features: int, truncation: int, concentration: float, inputs: int | None = None) -> None:
        """By default the `inputs` are those of `ModeInputs`."""
        super().__init__(0, out_features)
        # The predicted means feed only the gates. A held-back mean is negatively correlated with its own fold's
        # targets, so a slope on it would be biased.
        means = 0 if inputs else min(out_features, DESCRIBED)
        inputs = inputs or 2 + 3 * means + CONTEXT
        self.posterior = ExpertsPosterior(min(truncation, MAX_EXPERTS), inputs, out_features, concentration, means)
        # `with_modes` mirrors the buffer, since an exported program cannot branch on a tensor.
        self.register_buffer("modes", torch.tensor(False))
        self.with_modes = False

    @property
    def counts(self) -> Tensor:
        experts = self.posterior.experts
        return (experts.df(self.posterior.size)[:, 0].detach() - experts.prior.df).clamp_min(1e-12)

    def rows(self, held: HeldBack) -> Rows:
        summary, targets, weight, row_id, log_jacobian, sides = held
        given, (centres, half_widths) = ModeInputs.of(summary, self.with_modes), targets.chunk(2, 1)
        # Rounded values are dithered over their intervals, or an expert would collapse onto them. The dither depends on
        # the row's id, so it is the same in every pass.
        steps = row_id[:, None] * torch.arange(centres.shape[1]).to(centres).mul(8).add(5).sqrt()
        z = centres + half_widths * (steps / 2 % 1 * 2 - 1)
        # Rescale each error to the noise alone, without the variance that the row's effects and leverage add.
        inflation = 1 + (torch.zeros_like(z) if summary.effect is None else summary.effect.ratio)
        if summary.leverage is not None:
            inflation = (inflation + summary.leverage[:, None]) * summary.noise_share
        scales = given.scales * inflation.sqrt()[:, None]
        exact = ~z.isnan() if sides is None else ~z.isnan() & (sides == 0)
        log_scales = (scales.log() * exact[:, None]).sum(2)
        log_weights = given.log_weights - log_scales + log_jacobian[:, None]
        residuals = (z[:, None] - given.centres) / scales
        if sides is not None:
            residuals = torch.cat([residuals, sides[:, None].expand_as(residuals)], 2)
        return Rows(torch.cat([log_weights[..., None], given.inputs], 2), residuals, weight)

    def scores(self, rows: Rows) -> EStep:
        posterior, inputs = self.posterior, rows.x[..., 1:].flatten(0, 1)
        residuals, sides = rows.y.flatten(0, 1).tensor_split([self.out_features], 1)
        size, experts = posterior.size, posterior.experts
        form = experts.quadratic_form(experts.distribution(size))[:, 0]
        values, missing, gaps = torch.cat([inputs, residuals.nan_to_num(0.0)], 1), residuals.isnan(), None
        log_joint = ((values @ form) * values).sum(2).T
        if missing.any() or sides.any():
            gaps, gain = _fill_gaps(values, missing, sides if sides.numel() else torch.zeros_like(residuals), form)
            log_joint = log_joint.index_add(0, gaps.rows, gain)
        log_gates, curvature = posterior.gates.expected_log(inputs, size)
        return EStep(
            (log_joint + log_gates).view(*rows.x.shape[:2], size) + rows.x[..., :1], curvature, values, form, gaps
        )

    def statistics_of(self, scores: EStep, shares: Tensor) -> Statistics:
        """The sufficient statistics, given the weighted responsibilities `shares` (n J, K)."""
        values, gaps = scores.values, scores.gaps
        whole = shares if gaps is None else shares.index_fill(0, gaps.rows, 0.0)
        moments = (whole.T[:, None] * values.T) @ values
        if gaps is not None:
            own, size = shares[gaps.rows], self.out_features
            moments = moments + torch.einsum("gk,gki,gkj->kij", own, gaps.values, gaps.values)
            moments[:, -size:, -size:] += torch.einsum("gk,gkij->kij", own, gaps.covariance)
        inputs = values[:, : -self.out_features]
        return Statistics(self.posterior.gates.statistics(inputs, shares, scores.curvature), moments=moments)

    def assign(self, rows: Rows, scores: EStep) -> tuple[Tensor, Tensor]:
        """The weighted responsibilities (n J, K), and the rows' share of the ELBO."""
        total = scores.log_joint.flatten(1).logsumexp(1)
        # Floored, since subnormal numbers would slow the products.
        shares = (scores.log_joint - total[:, None, None]).clamp_min(-100).exp()
        return rows.weighted(shares.permute(1, 2, 0)).permute(2, 0, 1).flatten(0, 1), rows.weighted(total).sum()

    def e_step(self) -> Callable[[Rows], Statistics]:
        def step(rows: Rows) -> Statistics:
            shares, bound = self.assign(rows, scores := self.scores(rows))
            return Statistics(self.statistics_of(scores, shares), log_likelihood=bound)

        return step

    def row_bound(self) -> Callable[[Rows], Tensor]:
        return lambda rows: rows.weighted(self.scores(rows).log_joint.flatten(1).logsumexp(1)).sum()

    def learn_prior(self, num_rows: float) -> None:
        self.posterior.learn_prior()

    @torch.no_grad()
    def start(self, held: HeldBack, num_rows: float, final: bool) -> float:
        """Fit the experts with and without the networks' modes, and keep whichever has the higher ELBO."""
        self.initialized.fill_(True)
        trials = []
        for with_modes in (False, True)[: 1 + (held.summary.outputs is not None)]:
            self.modes.fill_(with_modes)
            self.with_modes = with_modes
            bound = grow(self, self.rows(held), num_rows, search=final)
            trials.append((bound, copy.deepcopy(self.state_dict())))
        bound, state = max(trials, key=lambda trial: trial[0])
        self.load_state_dict(state)
        return bound

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *arguments)
        self.with_modes = bool(self.modes)

    def _implied_statistics(self) -> Statistics:
        """The sums for which the posterior is optimal."""
        posterior = self.posterior
        return Statistics(
            posterior.gates.implied_statistics(posterior.size), moments=posterior.experts.moments(posterior.size)[:, 0]
        )

    def absorb(self, rows: Rows) -> None:
        """Add `rows`, which count for more than the earlier ones: those were predicted by a model that knew less."""
        share = rows.count / (rows.count + float(self.counts.sum()))
        self.posterior.update(self._implied_statistics() * (1 - share) + self.e_step()(rows) * (1 + (1 - share)))

    def discount(self, kept: float) -> None:
        self.posterior.update(self._implied_statistics() * min(1, kept / float(self.counts.sum())))

    def review_summary(self, held: HeldBack) -> None:
        summary, targets, weight, *_ = held
        rows, centres = self.rows(held._replace(log_jacobian=torch.zeros_like(weight))), targets.chunk(2, 1)[0]
        shares = weight[:, None] * ~centres.isnan()
        shares, centres = shares / shares.sum(0), centres.nan_to_num(0.0)
        squares, variance = (
            (shares * (centres - mean).square()).sum(0) for mean in (summary.total, (shares * centres).sum(0))
        )
        if not beats_a_constant(squares, self.row_bound()(rows) / rows.count, variance):
            warnings.warn(NO_BETTER_THAN_A_CONSTANT, FitWarning, stacklevel=2)

    def forward(self, summary: Summary) -> StudentTMixture:
        """The predictive of the standardised latent targets of new rows."""
        assert summary.leverage is not None and summary.novelty is not None
        given, posterior, size = ModeInputs.of(summary, self.with_modes), self.posterior, self.out_features
        count, experts, inputs = posterior.size, posterior.experts, given.inputs
        scales, df = given.scales * summary.noise_share.sqrt(), experts.df(count)[:, 0] - size + 1
        noise = tril_from_raw(experts.raw_scale[:count, 0]) * ((df + size - 1) / df).sqrt()[:, None, None]
        loc = given.centres[:, :, None] + given.scales[:, :, None] * torch.einsum(
            "nju,kuo->njko", inputs, experts.loc[:count, 0]
        )
        whitened = inputs @ invert_tril(tril_from_raw(experts.raw_precision[:count, 0])).flatten(0, 1).T
        inflation = (1 + whitened.square().unflatten(2, (count, -1)).sum(3)).flatten(1)
        gates = posterior.gates.log_mean(inputs.flatten(0, 1), count).unflatten(0, inputs.shape[:2])
        logits, tril = (given.log_weights[..., None] + gates).flatten(1), scales[:, :, None, :, None] * noise
        loc, tril = loc.flatten(1, 2), tril.flatten(1, 2)
        # A Dirichlet process keeps some weight for experts that no row has used.
        weights = logits.exp()[..., None]
        mean = (weights * loc).sum(1, keepdim=True)
        offsets = (loc - mean)[..., None]
        covariance = (weights[..., None] * (tril @ tril.mT + offsets * offsets.mT)).sum(1, keepdim=True)
        shape = (self.counts[:, None, None] * noise).sum(0)
        unused = (
            UNUSED_SCALE * diagonal(covariance).sqrt()[..., None] * (shape / shape.square().sum(1, keepdim=True).sqrt())
        )
        tril = torch.cat([tril, unused], 1)
        variance = tril.square().sum(3).mean(2)
        epistemic = (pad(inflation, (0, 1), value=1.0) * (1 + summary.leverage[:, None]) - 1) * variance
        # Capped near the targets' own variance, since a kernel that fits a step exactly has a huge prior variance.
        epistemic = epistemic.minimum(1 + summary.error.square().mean()) + summary.novelty[:, None]
        # A component has one inflation for all the targets, so differences between the targets go into its scales.
        squares = tril.square().sum(3)
        added = summary.disagreement + (0 if summary.effect is None else summary.effect.variance)
        own = (1 + epistemic / variance)[..., None] + added[:, None] / squares
        found = StudentTMixture(
            torch.cat([logits, (self.config["concentration"] / self.counts.sum()).log().expand(logits.shape[0], 1)], 1),
            pad(df.repeat(inputs.shape[1]), (0, 1), value=UNUSED_DF),
            torch.cat([loc, mean], 1),
            tril * (own / own.mean(2, keepdim=True)).sqrt()[..., None],
            own.mean(2),
            validate_args=False,
        )
        found.noise_scale = squares.sqrt()
        return found
