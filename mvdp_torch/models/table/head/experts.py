"""A stick-breaking mixture of linear experts for what the linear regression leaves of real targets.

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

from mvdp_torch.core.baselines import NO_BETTER_THAN_A_CONSTANT, beats_a_constant
from mvdp_torch.core.buffers import store_constants
from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.linalg import invert_tril, tril_from_raw
from mvdp_torch.distributions.student_t_mixture import Spread, StudentTMixture
from mvdp_torch.errors import FitWarning
from mvdp_torch.models.table.backbone import CONTEXT, Summary
from mvdp_torch.models.table.encoder.readouts import Modes
from mvdp_torch.models.table.head.base import Head, HeldBack
from mvdp_torch.nn.growth import grow
from mvdp_torch.posteriors import Statistics
from mvdp_torch.posteriors.experts import ExpertsPosterior

# The experts' inputs describe at most this many of the targets.
DESCRIBED = 3
# The experts' inputs are clipped here.
MAX_INPUT = 6.0


class ModeInputs(NamedTuple):
    """For each of the networks' J modes and each of n rows: its weight, centre and scale, and the experts' inputs.

    The rows come last, since torch is slow along short last dimensions.
    """

    log_weights: Tensor  # (J, n)
    centres: Tensor  # (J, o, n)
    scales: Tensor  # (J, o, n)
    inputs: Tensor  # (U, J, n)

    @classmethod
    def of(cls, summary: Summary, with_modes: bool, limit: Tensor) -> "ModeInputs":
        mean = summary.total.T.contiguous()
        if summary.outputs is None or not with_modes:
            shifts = offsets = log_scales = torch.zeros_like(mean)[None]
            log_weights, scales = shifts[:, 0], summary.error[:, None].expand_as(shifts)
        else:
            means, modes = Modes.split(summary.outputs, len(summary.error))
            log_weights, offsets, log_scales = (part.flatten(0, 1) for part in modes)
            log_weights, shifts, scales = (
                log_weights - math.log(len(means)),
                offsets * summary.unit[:, None],
                log_scales.exp(),
            )
            offsets, scales = offsets / scales, scales * summary.unit[:, None]
        if summary.effect is not None:
            # A group's own noise stretches all the modes.
            stretch = summary.effect.scale.T.sqrt()
            shifts, scales = shifts * stretch, scales * stretch
        nonlinear = (summary.nonlinear / summary.error)[:, :DESCRIBED]
        gate_means = mean[:DESCRIBED] * (not summary.steady)
        by_row = torch.cat([summary.context.T, nonlinear.T, gate_means]).clamp(-limit, limit)
        by_mode = torch.cat([offsets[:, :DESCRIBED].transpose(0, 1), log_scales.mean(1)[None]]).clamp(-limit, limit)
        inputs = torch.cat([torch.ones_like(log_weights)[None], by_mode, by_row[:, None].expand(-1, len(offsets), -1)])
        return cls(log_weights, mean + shifts, scales, inputs)


class ExpertsHead(Head):
    """The head for real targets. It turns summaries into the rows of its `ExpertsPosterior`, and predicts."""

    posterior: ExpertsPosterior
    modes: Tensor
    max_input: Tensor

    def __init__(self, out_features: int, truncation: int, concentration: float) -> None:
        super().__init__(0, out_features)
        # The predicted means feed only the gates. A held-back mean is negatively correlated with its own fold's
        # targets, so a slope on it would be biased.
        means = min(out_features, DESCRIBED)
        inputs = 2 + 3 * means + CONTEXT
        self.posterior = ExpertsPosterior(truncation, inputs, out_features, concentration, means)
        # `with_modes` mirrors the buffer, since an exported program cannot branch on a tensor.
        self.register_buffer("modes", torch.tensor(False))
        self.with_modes = False
        store_constants(self, max_input=MAX_INPUT)

    @property
    def counts(self) -> Tensor:
        return self.posterior.counts

    @property
    def reads_networks(self) -> bool:
        return self.with_modes

    def rows(self, held: HeldBack) -> Rows:
        summary, targets, weight, row_id, log_jacobian, sides = held
        given, (centres, half_widths) = ModeInputs.of(summary, self.with_modes, self.max_input), targets.chunk(2, 1)
        given = ModeInputs._make(part.movedim(-1, 0) for part in given)
        # Rounded values are dithered over their intervals, or an expert would collapse onto them. The dither depends on
        # the row's id, so it is the same in every pass.
        steps = row_id[:, None] * torch.arange(centres.shape[1]).to(centres).mul(8).add(5).sqrt()
        z = centres + half_widths * (steps / 2 % 1 * 2 - 1)
        # Rescale each error to the noise alone, without the variance that the row's effects and leverage add.
        inflation = 1 + (torch.zeros_like(z) if summary.effect is None else summary.effect.ratio)
        if summary.leverage is not None:
            inflation = (inflation + summary.leverage()[:, None]) * summary.noise_share
        scales = given.scales * inflation.sqrt()[:, None]
        exact = ~z.isnan() if sides is None else ~z.isnan() & (sides == 0)
        log_scales = (scales.log() * exact[:, None]).sum(2)
        log_weights = given.log_weights - log_scales + log_jacobian[:, None]
        residuals = (z[:, None] - given.centres) / scales
        if sides is not None:
            residuals = torch.cat([residuals, sides[:, None].expand_as(residuals)], 2)
        return Rows(torch.cat([log_weights[..., None], given.inputs.mT], 2), residuals, weight)

    def e_step(self) -> Callable[[Rows], Statistics]:
        return self.posterior.statistics

    def row_bound(self) -> Callable[[Rows], Tensor]:
        return self.posterior.bound

    def learn_prior(self, num_rows: float) -> None:
        self.posterior.learn_prior()

    @torch.no_grad()
    def start(self, held: HeldBack, num_rows: float, final: bool) -> float:
        """Fit the experts with and without the networks' modes, and keep whichever has the higher ELBO."""
        self.initialized.fill_(True)
        trials = []
        for with_modes in (False, True)[: 1 + (held.summary.outputs is not None and not held.summary.steady)]:
            self.modes.fill_(with_modes)
            self.with_modes = with_modes
            bound = grow(self.posterior, self.rows(held), num_rows, search=final)
            trials.append((bound, copy.deepcopy(self.state_dict())))
        bound, state = max(trials, key=lambda trial: trial[0])
        self.load_state_dict(state)
        return bound

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *arguments)
        self.with_modes = bool(self.modes)

    def absorb(self, rows: Rows) -> None:
        """Add `rows`, which count for more than the earlier ones: those were predicted by a model that knew less."""
        share = rows.count / (rows.count + float(self.counts.sum()))
        self.posterior.update(
            self.posterior.implied_statistics() * (1 - share) + self.posterior.statistics(rows) * (1 + (1 - share))
        )

    def discount(self, kept: float) -> None:
        self.posterior.update(self.posterior.implied_statistics() * min(1, kept / float(self.counts.sum())))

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
        """The predictive of the standardised latent targets of new rows.

        It has a component for each expert and mode. The last is for the experts that no row has used, to which a
        Dirichlet process leaves some weight.
        """
        given, posterior = ModeInputs.of(summary, self.with_modes, self.max_input), self.posterior
        count, experts, counts, (modes, size) = posterior.size, posterior.experts, self.counts, given.centres.shape[:2]
        inputs, df = given.inputs.flatten(1), experts.df(count)[:, 0] - size + 1
        gates = posterior.gates.log_mean(inputs.T, count).T.unflatten(1, (modes, -1))
        logits = (given.log_weights[:, None] + gates.transpose(0, 1)).flatten(0, 1)
        residuals = (experts.loc[:count, 0].mT @ inputs).unflatten(2, (modes, -1)).permute(2, 0, 1, 3)
        loc = torch.addcmul(given.centres[:, None], given.scales[:, None], residuals).flatten(0, 1)
        weights = logits.exp()[:, None]
        mean = (weights * loc).sum(0, keepdim=True)
        if summary.monotone and not summary.steady:
            # The experts give the shape of the noise, but may not move its mean.
            loc, mean = loc + (summary.total.T - mean), summary.total.T[None]
        noise = tril_from_raw(experts.raw_scale[:count, 0]) * ((df + size - 1) / df).sqrt()[:, None, None]
        shape = (counts[:, None, None] * noise).sum(0)
        state = (
            noise,
            tril_from_raw(experts.raw_precision[:count, 0]),
            shape * posterior.unused_scale / shape.norm(dim=1, keepdim=True),
        )
        unused = (self.config["concentration"] / counts.sum()).log().expand_as(logits[:1])
        return StudentTMixture._lazy(
            torch.cat([logits, unused]).T,
            torch.cat([df.repeat(modes), posterior.unused_df[None]]),
            torch.cat([loc, mean]).permute(2, 0, 1),
            lambda: _spread(summary, given, weights, loc - mean, *state),
        )


def _spread(
    summary: Summary,
    given: ModeInputs,
    weights: Tensor,
    offsets: Tensor,
    noise: Tensor,
    precision: Tensor,
    unused: Tensor,
) -> Spread:
    """The scales of the C components that have these `weights` (C, 1, n) and `offsets` (C, o, n), and of the last.

    `noise` (K, o, o) and `precision` (K, U, U) are the experts' Cholesky factors, and `unused` (o, o) is the last
    component's, relative to the others' standard deviations.
    """
    assert summary.leverage is not None and summary.novelty is not None
    modes, scales = len(given.scales), (given.scales * summary.noise_share.sqrt()[:, None])[:, None]
    whitened = (invert_tril(precision) @ given.inputs.flatten(1)).square().sum(1)
    inflation = 1 + pad(whitened.unflatten(1, (modes, -1)).transpose(0, 1).flatten(0, 1), (0, 0, 0, 1))
    noise_squares = noise.square().sum(2, keepdim=True)
    squares = (scales.square() * noise_squares).flatten(0, 1)
    overall = (weights * squares.addcmul(offsets, offsets)).sum(0, keepdim=True)
    squares = torch.cat([squares, overall * unused.square().sum(1, keepdim=True)])
    variance = squares.mean(1)
    # Capped near the targets' own variance, since a kernel that fits a step exactly has a huge prior variance.
    epistemic = ((inflation * (1 + summary.leverage()) - 1) * variance).minimum(1 + summary.error.square().mean())
    added = summary.disagreement + (0 if summary.effect is None else summary.effect.variance)
    widening = (1 + (epistemic + summary.novelty) / variance)[:, None] + added.T / squares
    # A component has one inflation for all the targets, so differences between the targets go into its scales.
    inflation, shapes = widening.mean(1), torch.cat([noise.repeat(modes, 1, 1), unused[None]])
    shapes = shapes * shapes.square().sum(2, keepdim=True).rsqrt()
    tril = shapes[..., None] * (squares * widening / inflation[:, None]).sqrt()[:, :, None]
    return Spread(tril.permute(3, 0, 1, 2), inflation.T, squares.sqrt().permute(2, 0, 1))
