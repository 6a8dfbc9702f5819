"""Reading a model: from its latent scale to the user's units."""

import copy
from functools import cached_property

import torch
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats
from torch import Tensor

from mvdp_torch.data.features.columns import Group
from mvdp_torch.models.reading import Reader
from mvdp_torch.models.reading.regimes import LinearExperts
from mvdp_torch.models.table.backbone import CHUNK_ROWS, Backbone
from mvdp_torch.models.table.effects.term import Query
from mvdp_torch.models.table.head.totals import TotalsHead
from mvdp_torch.models.table.parts import Parts
from mvdp_torch.models.table.reading.functions import latent_draws, probability_draws
from mvdp_torch.models.table.reading.lines import linear_experts
from mvdp_torch.models.table.rows import in_user_units

# The groups' effects are averaged over as many rows as make about this many predictions in all.
GROUP_ROWS = 10_000
# For bounded targets, draws are interpolated between KNOTS shifts within ±REACH standard deviations of the latent mean.
REACH, KNOTS = 4.0, 9


class TableModelReader(Reader):
    model: Parts

    def background(self, count: int) -> Tensor:
        return self.model.sample.x[:count]

    @cached_property
    def _single_precision(self) -> Backbone:
        return copy.deepcopy(self.model.backbone).float()

    def quick_mean(self, x: Tensor) -> Tensor:
        """With networks, the head takes most of the time and moves the mean little. Normal noise stands in for it."""
        model, backbone = self.model, self.model.backbone
        if not (backbone.is_real and backbone.networks):
            return self.mean(x)
        values, single = backbone.values(x := model.compression(x)).float(), self._single_precision
        mean = single.mean(*single.features(values)).T.to(backbone.linear.error)
        mean = mean + model.random_effects(x).mean if model.effects else mean
        nodes, weights = hermegauss(3)
        means = [in_user_units(model, x, mean + node * backbone.linear.error) for node in nodes]
        return torch.stack(means, 2) @ mean.new_tensor(weights / weights.sum())

    def components(self) -> LinearExperts:
        return linear_experts(self)

    def draws(self, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
        model, head, x = self.model, self.model.head, self.model.compression(x)
        latent = head(summary := model.summarise(x))
        if not model.backbone.is_real:
            return probability_draws(model, x, summary, latent.probs, count, generator)
        if isinstance(head, TotalsHead):
            variance = latent.uncertainty.log1p()
            shifts = latent_draws(
                model, x, summary, variance / head.scale.square(), summary.error.square(), count, generator
            )
            return latent.mean * (shifts * head.scale - variance / 2).exp()
        shifts = latent_draws(model, x, summary, latent.epistemic_variance, latent.aleatoric_variance, count, generator)
        predictive = model.warp(model.warp.restored(latent), coupled=True)
        if not model.warp.is_bounded:
            return predictive.mean + shifts * model.warp.scaling["scale"]
        # The mean is smooth in the latent shift, so it is computed at a few shifts and interpolated.
        grid = torch.linspace(-REACH, REACH, KNOTS).to(shifts)
        means = predictive.shifted_mean(grid[:, None, None])
        position = (
            (shifts * latent.epistemic_variance.clamp_min(1e-30).rsqrt()).clamp(-REACH, REACH) + REACH
        ) / grid.diff()[0]
        left = position.detach().long().clamp_max(KNOTS - 2)
        return means.gather(0, left).lerp(means.gather(0, left + 1), position - left)

    @property
    def groups(self) -> list[str]:
        return [self.encoder.features[self.sources[column]] for column in self.model.backbone.roles.columns.groups]

    @torch.no_grad()
    def group_effects(self, name: str, level: float) -> tuple[list[str], Tensor, Tensor]:
        """How far each group, at its latest time, moves the mean prediction of typical rows."""
        position, quantile = 1 + self.groups.index(name), stats.norm.ppf((1 + level) / 2)
        terms = [(effects.terms[position], effects.noise.double()) for effects in self.model.effects]
        keys, means, variances, counts = torch.cat([term.keys[1:] for term, _ in terms]).unique(), [], [], []
        for term, noise in terms:
            times = term.times[term.find(keys)].amax(1).double()
            mean, variance, _ = term(Query(keys, times, times.new_zeros(len(keys), len(term.chosen))), noise)
            means.append(mean)
            variances.append(variance[:, None].expand_as(mean))
            # A group informs the spread only as far as its own effect is known.
            known = (1 - variance / term.kernel(times, times)).clamp_min(0)
            counts += [known.square().sum().clamp_min(0.5)] * mean.shape[1]
        mean, deviation, size = torch.cat(means, 1), torch.cat(variances, 1).sqrt(), self.model.out_features
        directions = torch.eye(size).to(mean)
        if self.model.task == "multiclass":
            directions = (size * directions - 1) / (size - 1)
        steps = quantile * deviation * directions[self.outputs, None]
        changes = self._changes(torch.cat([mean[None], mean - steps, mean + steps]).flatten(0, 1), name)
        estimate, *ends = changes.unflatten(0, (-1, len(keys))).split([1, len(steps), len(steps)])
        lower, upper = torch.stack([end.diagonal(0, 0, 2) for end in ends]).aminmax(dim=0)
        # The groups' variance is that of their estimates, plus what those leave unknown.
        spread = (estimate[0].var(0, correction=0) + ((upper - lower) / (2 * quantile)).square().mean(0)).sqrt()
        errors = quantile * (2 * torch.stack(counts)[self.outputs, None]).rsqrt() * mean.new_tensor([0, -1, 1])
        column = self.encoder.column(name)
        labels = {column.key(label): label for label in column.levels} if isinstance(column, Group) else {}
        named = [labels.get(key, f"{key:.17g}") for key in keys.tolist()]
        return named, torch.stack([estimate[0], lower, upper], 2), spread[:, None] * errors.exp()

    def _changes(self, shifts: Tensor, name: str) -> Tensor:
        """How the mean prediction (m, targets) changes when these `shifts` (m, o) replace the groups' own effects."""
        model, shifts = self.model, torch.cat([0 * shifts[:1], shifts])
        x = model.compression(self.background(max(1, GROUP_ROWS // len(shifts))))
        position, means = 1 + self.groups.index(name), []
        for part in shifts.split(max(1, CHUNK_ROWS // len(x))):
            summary = model.summarise(rows := x.repeat(len(part), 1))
            assert summary.effect is not None
            replaced = model.effects.term_means(model.backbone.roles.place(rows))[..., position]
            mean = summary.effect.mean - replaced + part.repeat_interleave(len(x), 0).to(replaced)
            predictive = model.predictive(summary._replace(effect=summary.effect._replace(mean=mean)))
            values = predictive.mean if model.backbone.is_real else predictive.probs[:, self.outputs]
            values = values if summary.exposure is None else values / summary.exposure.clamp_min(1e-30)[:, None]
            means.append(values.unflatten(0, (len(part), -1)).mean(1).double())
        return torch.cat(means)[1:] - means[0][0]
