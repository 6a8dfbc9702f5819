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
from mvdp_torch.core.linalg import diagonal, invert_tril, tril_from_raw
from mvdp_torch.distributions import StudentTMixture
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
    """For each of n rows and each of the M networks' J modes: its weight, centre and scale, and the experts' inputs."""

    log_weights: Tensor  # (n, M J)
    centres: Tensor  # (n, M J, o)
    scales: Tensor  # (n, M J, o)
    inputs: Tensor  # (n, M J, U)

    @classmethod
    def of(cls, summary: Summary, with_modes: bool, limit: Tensor) -> "ModeInputs":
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
        if summary.effect is not None:
            # A group's own noise stretches all the modes.
            stretch = summary.effect.scale.sqrt()[:, None]
            centres, scales = mean + (centres - mean) * stretch, scales * stretch
        nonlinear = (summary.nonlinear / summary.error)[:, :DESCRIBED]
        shared = torch.cat([summary.context[:, None], nonlinear[:, None], mean[..., :DESCRIBED]], 2).expand(
            -1, offsets.shape[1], -1
        )
        inputs = torch.cat([offsets[..., :DESCRIBED], log_scales.mean(2, keepdim=True), shared], 2)
        return cls(log_weights, centres, scales, pad(inputs.clamp(-limit, limit), (1, 0), value=1.0))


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

    def rows(self, held: HeldBack) -> Rows:
        summary, targets, weight, row_id, log_jacobian, sides = held
        given, (centres, half_widths) = ModeInputs.of(summary, self.with_modes, self.max_input), targets.chunk(2, 1)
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
        for with_modes in (False, True)[: 1 + (held.summary.outputs is not None)]:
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
        """The predictive of the standardised latent targets of new rows."""
        assert summary.leverage is not None and summary.novelty is not None
        given, posterior, size = (
            ModeInputs.of(summary, self.with_modes, self.max_input),
            self.posterior,
            self.out_features,
        )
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
            posterior.unused_scale
            * diagonal(covariance).sqrt()[..., None]
            * (shape / shape.square().sum(1, keepdim=True).sqrt())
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
            torch.cat([df.repeat(inputs.shape[1]), posterior.unused_df[None]]),
            torch.cat([loc, mean], 1),
            tril * (own / own.mean(2, keepdim=True)).sqrt()[..., None],
            own.mean(2),
            validate_args=False,
        )
        found.noise_scale = squares.sqrt()
        return found
