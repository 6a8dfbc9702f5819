"""One block of `partial_fit`'s rows: scoring how surprising they are, and updating the model with them."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical
from torch.special import ndtri

from mvdp_torch.core.deferred import Deferred
from mvdp_torch.core.inputs import Rows, split_censored
from mvdp_torch.core.scaling import evenly_spread
from mvdp_torch.models.table.backbone import MAX_TARGET, Summary
from mvdp_torch.models.table.head.base import HeldBack
from mvdp_torch.models.table.outliers.explanations import MAD_FACTOR
from mvdp_torch.models.table.parts import Parts
from mvdp_torch.models.table.rows import to_latent

# A row is down-weighted only if both its normal score and its standardised error exceed this.
MAX_USUAL_ERROR = 3.3
MAX_SCORE, REWEIGHTINGS = 6.0, 3
# After a change, the head and each group keep only as much evidence as this many rows give.
HEAD_MEMORY, GROUP_MEMORY = 10.0, 3.0
# Under a drift, the head remembers this many of its windows.
HEAD_WINDOWS = 5.0


def _robust_weights(errors: Tensor, beta: float) -> Tensor:
    """The β-divergence weights of standardised `errors`: 1 up to `MAX_USUAL_ERROR`, then falling as density^β."""
    return (-beta / 2 * (errors.square() - MAX_USUAL_ERROR**2).clamp_min(0)).exp().nan_to_num(1.0)


def _surprise(predictive: Categorical | Bernoulli, y: Tensor) -> tuple[Tensor, Tensor]:
    """The probability of an outcome likelier than y (n, o), and of one at least as likely: (n, 1), or one a label."""
    probs = predictive.probs.double()
    if isinstance(predictive, Bernoulli):
        seen = probs.where(y > 0, 1 - probs)
        below = (1 - seen) * (seen < 0.5)
    else:
        seen = (probs * y).sum(1, keepdim=True)
        below = (probs * (probs > seen)).sum(1, keepdim=True)
    return below, (below + seen).clamp_max(1)


def _scores(predictive: Any, rows: Rows, numbers: Tensor) -> Tensor:
    """The normal quantiles (n, o) of the targets' probabilities, which are standard normal while the model is right.

    Within a mass, or beyond a censored value, the probabilities are spread evenly by the rows' `numbers` (n,).
    """
    if isinstance(predictive, Categorical | Bernoulli):
        below, above = _surprise(predictive, rows.y)
        y = below
    else:
        y, censored = split_censored(rows.y, predictive.event_shape[0])
        known = y.nan_to_num(0.0).double()
        below, above = predictive.cdf(torch.stack([known.nextafter(known - 1 - known.abs()), known])).double()
        above = above if censored is None else above.masked_fill(censored, 1.0)
    position = (evenly_spread(numbers.double())[:, None] + 0.5) % 1
    scores = ndtri(below.lerp(above, position)).clamp(-MAX_SCORE, MAX_SCORE)
    return scores.masked_fill(y.isnan() | (rows.weight_or_ones == 0)[:, None], torch.nan)


class Block:
    """Weighted `rows` of a stream, ending before its row number `stop`.

    In the methods, `trust` (n, o) is the factor by which a target that may be an outlier is down-weighted.
    """

    def __init__(self, model: Parts, rows: Rows, stop: int) -> None:
        self.model, self.rows, self.regression, self.latent = (
            model,
            rows,
            model.stream.regression,
            to_latent(model, rows),
        )
        # A class is never a gross error.
        self.beta = model.config["beta"] * model.backbone.is_real
        self.numbers = torch.arange(stop - len(rows.x), stop, device=rows.x.device)
        self.place = model.backbone.roles.place(self.latent.x)
        self._predict()

    def _predict(self) -> None:
        """Compute the summary, the effects' covariance and the working targets under the model as it is now."""
        model, latent = self.model, self.latent
        self.summary = summary = model.summarise(latent.x)
        self.covariance = model.effects.between_rows(self.place) if model.effects else None
        noise = model.linearisation.noise if model.linearisation else summary.error.square()
        self.z, self.precision, _ = latent.observed.working(summary.total, noise, model.linearisation.overdispersion)
        self.weight = self.precision * latent.weight[:, None]
        self.scale = torch.ones_like(self.z) if summary.effect is None else summary.effect.scale

    def _sequential(self, trust: Tensor) -> Summary:
        """The summary as if the rows came one by one. Otherwise a new group's offset would look like a change."""
        summary = self.summary
        if summary.effect is None or self.covariance is None:
            return summary
        return summary._replace(
            effect=summary.effect.sequential(self.covariance, self.z - summary.total, self.weight * trust)
        )

    def _errors(self, summary: Summary) -> Tensor:
        """The errors (n, o), rescaled so that each has the variance of an ordinary row's noise."""
        ratio = 0 if summary.effect is None else summary.effect.ratio
        return (self.z - summary.total) * (self.precision / (1 + self.precision * ratio) / self.scale).sqrt()

    def judge(self) -> tuple[Summary, Tensor, Tensor]:
        """The rows' summary before they are learned, their normal scores, and the trust in them."""
        model, summary = self.model, self.summary
        for turn in range(1 + bool(model.effects)):
            scores = _scores(model.predictive(summary), self.rows, self.numbers).to(self.z)
            trust = _robust_weights(self._errors(summary) / summary.error, self.beta)
            trust = trust.where(scores.abs() > MAX_USUAL_ERROR, 1.0)
            summary = summary if turn else self._sequential(trust)
        return summary, scores, trust

    def _targets(self) -> Tensor:
        """The working targets (n, o) without the effects."""
        return self.summary.mean + (self.z - self.summary.total).clamp(-2 * MAX_TARGET, 2 * MAX_TARGET)

    def _regress(self, trust: Tensor) -> None:
        backbone, summary, weight = self.model.backbone, self.summary, self.weight * trust / self.scale
        networks = 0 * summary.mean if summary.outputs is None else summary.outputs[:, : len(summary.weight)].mean(0).T
        features, changed = backbone.expand(self.latent.x), bool(backbone.linear.changed)
        self.regression.add(features, networks, self._targets(), weight, self.covariance, changed)
        self.regression.publish(backbone)

    def _finish(self, held_back: Summary, trust: Tensor) -> None:
        """Once the regression has the rows, give them to the head, the effects and the sample."""
        model, latent, kept = self.model, self.latent, trust.amin(1)
        held = HeldBack(
            held_back, latent.targets, latent.weight * kept, self.numbers, latent.log_jacobian, latent.observed.sides
        )
        if (rows := model.head.rows(held).with_weight()).count > 1e-6:
            model.head.absorb(rows)
        if model.effects:
            model.effects.absorb(self.place, self.z - model.backbone(latent.x).mean, self.weight * trust)
            squares = held_back.effect.squares(self.z - held_back.mean, self.weight)  # type: ignore[union-attr]
            for effects, column in model.effects.each(squares.where(self.weight > 0, torch.nan)):
                effects.update_scales(self.place, column[:, 0])
        # A classifier of format 3 keeps no rows.
        if len(model.sample.x):
            rows = self.rows._replace(weight=latent.weight * (kept > 0.5))
            model.sample.add(rows, held_back, evenly_spread(self.numbers.double()))
        model.backbone.roles.reach(latent.x[latent.weight > 0])

    def learn(self, held_back: Summary, trust: Tensor) -> None:
        backbone, regression = self.model.backbone, self.regression
        regression.grow(backbone, backbone.terms(backbone.values(self.latent.x)))
        errors, before = self._targets() - self.summary.mean, backbone.linear.loc.clone()
        weight = self.weight * trust / self.scale
        regression.let_drift(backbone, backbone.expand(self.latent.x), errors, weight, self.covariance)
        self._regress(trust)
        regression.follow(backbone.linear.loc - before)
        if (window := float(regression.drift.window.max())) < math.inf:
            self.model.head.discount(HEAD_WINDOWS * window)
        self._finish(held_back, trust)

    def start_again(self) -> None:
        """After a change: discount the earlier rows and learn these, reweighting a few times to find their outliers."""
        model, trust = self.model, torch.ones_like(self.z)
        self.regression.restart(model.backbone)
        model.effects.discount(GROUP_MEMORY)
        model.head.discount(HEAD_MEMORY)
        model.sample.outdate()
        self._predict()
        for _ in range(REWEIGHTINGS):
            errors = self._errors(self.summary)
            scale = (MAD_FACTOR * errors.abs().nanmedian(0).values).maximum(self.summary.error)
            trust = _robust_weights(errors / scale, self.beta)
            self.regression.clear()
            self._regress(trust)
            self._predict()
        # The head learns from errors as they would have been without each row.
        summary = self._sequential(trust)
        assert summary.leverage is not None
        pull = (self.weight * trust * summary.leverage()[:, None]).clamp_max(0.9)
        mean = summary.mean - (pull / (1 - pull) * (self.z - summary.total)).nan_to_num(0.0)
        leverage = summary.leverage() / (1 - pull.mean(1))
        self._finish(summary._replace(mean=mean, leverage=Deferred(lambda: leverage)), trust)
