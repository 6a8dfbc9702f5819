"""Reading a model: from its latent scale to the user's units."""

import math

import torch
from scipy import stats
from torch import Tensor

from mvdp_torch.data.features.columns import Group
from mvdp_torch.models.reading import Reader
from mvdp_torch.models.reading.attributions import integrated_gradients
from mvdp_torch.models.reading.regimes import LinearExperts
from mvdp_torch.models.table.effects.term import Query
from mvdp_torch.models.table.head.totals import TotalsHead
from mvdp_torch.models.table.parts import Parts
from mvdp_torch.models.table.reading.functions import latent_draws
from mvdp_torch.models.table.reading.lines import linear_experts

# Quadrature nodes for integrated gradients. Few suffice, since the path is in feature space, where the mean is smooth.
NODES = 4
# For bounded targets, draws are interpolated between KNOTS shifts within ±REACH standard deviations of the latent mean.
REACH, KNOTS = 4.0, 9


class TableModelReader(Reader):
    model: Parts

    def background(self, count: int) -> Tensor:
        return self.model.sample.x[:count]

    def link(self, z: Tensor) -> Tensor:
        """Standardised latent values (..., o) in the user's units; with an exposure, as rates."""
        model, head = self.model, self.model.head
        if isinstance(head, TotalsHead):
            return head.mean / head.exposure * (z * head.scale).exp()
        z = torch.addcmul(model.warp.scaling["loc"], z, model.warp.scaling["scale"])
        return torch.stack(
            [warp.bend(own).clamp(*warp.bounds) for warp, own in zip(model.warp.warps, z.unbind(-1), strict=True)], -1
        )

    def components(self) -> LinearExperts:
        return linear_experts(self.model, self.encoder, self.link)

    def draws(self, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
        model, head, x = self.model, self.model.head, self.model.compression(x)
        latent = head(summary := model.summarise(x))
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

    def contributions(self, x: Tensor, background: Tensor) -> Tensor:
        model, backbone, size = self.model, self.model.backbone, len(self.encoder.features)
        x, background, roles = model.compression(x), model.compression(background), backbone.roles
        ends, starts = ([part.T for part in backbone.features(backbone.values(rows))] for rows in (x, background))
        starts = [part.mean(0, keepdim=True) for part in starts]

        def mean(*features: Tensor) -> Tensor:
            return backbone.mean(*(part.T for part in features)).T

        found = integrated_gradients(mean, ends, starts, backbone.owners()[: len(ends)], size, NODES)
        start = mean(*starts)
        if model.effects:
            own, usual = (model.effects.term_means(roles.place(rows)) for rows in (x, background))
            found.index_add_(2, self.sources[[roles.columns.time or 0, *roles.columns.groups]], own - usual.mean(0))
            start = start + usual.mean(0).sum(1)
        if (column := roles.columns.exposure) is not None:
            typical, scale = background[:, column].mean(), model.head.scale
            found[..., self.sources[column]] = (x[:, column, None] / typical).clamp_min(1e-6).log() / scale
            start = start + typical.log() / scale
        # Each column's share of the change on the latent scale is its share in the user's units.
        change = found.sum(2)
        change = change.where(change.abs() > 1e-4, 1e-4)
        return found * ((self.link(start + change) - self.link(start)) / change)[..., None]

    @property
    def groups(self) -> list[str]:
        return [self.encoder.features[self.sources[column]] for column in self.model.backbone.roles.columns.groups]

    @torch.no_grad()
    def group_effects(self, name: str, level: float) -> tuple[list[str], Tensor, Tensor]:
        """Each group's effect at its latest time, in the user's units, for an average row."""
        position, quantile = 1 + self.groups.index(name), stats.norm.ppf((1 + level) / 2)
        terms, centre = (
            [(one.terms[position], one.noise.double()) for one in self.model.effects],
            self.model.sample.mean.mean(0),
        )
        keys, effects, spreads = torch.cat([term.keys[1:] for term, _ in terms]).unique(), [], []
        sides = centre.new_tensor([0, -quantile, quantile])
        for term, noise in terms:
            times = term.times[term.find(keys)].amax(1).double()
            mean, variance, _ = term(Query(keys, times, times.new_zeros(len(keys), len(term.chosen))), noise)
            effects.append(mean + sides[None] * variance.sqrt()[:, None])
            spread = term.kernel(times, times).mean().sqrt()
            # A group informs the spread only as far as its own effect is known.
            count = (1 - variance / spread.square()).clamp_min(0).square().sum().clamp_min(0.5)
            spreads.append(spread * (sides / math.sqrt(2 * count)).exp())
        shifts, widths = torch.stack(effects, -1).to(centre), torch.stack(spreads, -1).to(centre)
        column = self.encoder.column(name)
        labels = {column.key(label): label for label in column.levels} if isinstance(column, Group) else {}
        named = [labels.get(key, f"{key:.17g}") for key in keys.tolist()]
        changes = self.link(centre + shifts) - self.link(centre)
        return named, changes.mT, (self.link(centre + widths) - self.link(centre - widths)).T / 2
