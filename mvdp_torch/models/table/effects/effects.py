"""The terms together: conditioning them on residuals, learning their priors, and what they say of a row."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.tracing import row_chunks
from mvdp_torch.models.table.effects.evidence import MAX_SQUARE, group_scales, learn_variances, varying_slopes
from mvdp_torch.models.table.effects.kernel import LongCycle
from mvdp_torch.models.table.effects.smoother import Smoother
from mvdp_torch.models.table.effects.term import MIN_NOISE, Query, Term

FIRST_NOISE, MAX_PULL, CHUNK_ROWS = 0.3, 0.999, 2048
# A group gets up to MAX_SLOPES, and fewer if the groups' squares of them would sum to over SLOPE_PAIRS. A strong slope
# hides weaker ones, so they are sought SLOPE_SEARCHES times.
MAX_SLOPES, SLOPE_PAIRS, SLOPE_SEARCHES = 48, 1_000_000, 2


class Place(NamedTuple):
    """Where n rows lie among the groups and in time."""

    keys: Tensor  # (n, G), a key for each group column
    time: Tensor  # (n,), scaled so that the training times run from 0 to 1; all 0 without a time
    ahead: Tensor  # (n,), how far the time lies outside those seen so far
    features: Tensor  # (n, V), from `SlopeFeatures`

    def take(self, index: Tensor | slice) -> "Place":
        return Place._make(part[index] for part in self)


class Effect(NamedTuple):
    """The sum of the terms at n rows. All are (n, o), but `pulls`, which has a first dimension of terms."""

    mean: Tensor
    variance: Tensor
    noise: Tensor  # the common variance
    scale: Tensor  # the row's own noise variance, over the common one
    scale_rows: Tensor  # how many rows that rests on
    known: Tensor  # the share of the groups' prior variance that their rows have removed
    pulls: Tensor  # how far a unit of weight at the row moves each term's mean there

    @property
    def ratio(self) -> Tensor:
        """`variance` over the row's own noise's."""
        return self.variance / (self.noise * self.scale)

    def squares(self, residuals: Tensor, weight: Tensor) -> Tensor:
        """The squared errors (n, o) of `residuals` that this has not seen, over their variances."""
        return weight * (residuals - self.mean).square() / (self.noise * self.scale + weight * self.variance)

    def left_out(self, residuals: Tensor, weight: Tensor) -> "Effect":
        """The leave-one-out effects of rows that were absorbed with these `residuals` and this `weight` (n, o)."""
        pulls = self.pulls.minimum(MAX_PULL / weight)
        ratio = (pulls / (1 - weight * pulls)).sum(0)
        mean = self.mean - (weight * ratio * (residuals - self.mean)).nan_to_num(0.0)
        return self._replace(mean=mean, variance=self.variance.maximum(ratio * self.noise * self.scale))

    def with_left_out_scale(self, residuals: Tensor, weight: Tensor) -> "Effect":
        """After `left_out`: without each row's part in its group's scale, either."""
        squares = self.squares(residuals, weight).clamp_max(MAX_SQUARE).where(weight > 0, 1.0).nan_to_num(1.0)
        return self._replace(scale=self.scale * (1 + (1 - squares) / (self.scale_rows - 1).clamp_min(1)).clamp_min(0.1))

    def sequential(self, covariance: Tensor, errors: Tensor, weight: Tensor) -> "Effect":
        """As if each row were predicted after the earlier ones, with their `errors` and `weight` (n, o), were absorbed.

        `covariance` (o, n, n) is the effects' between the rows, over the common noise's variance.
        """
        roots = (weight * ~errors.isnan() / self.scale).T.double().sqrt()
        tril = torch.linalg.cholesky(roots[..., None] * covariance * roots[:, None] + torch.eye(len(errors)).to(roots))
        gains = torch.linalg.solve_triangular(tril, roots[..., None] * covariance, upper=False).triu(1)
        whitened = torch.linalg.solve_triangular(tril, (roots * errors.nan_to_num(0.0).T)[..., None], upper=False)
        variance = (self.variance - self.noise * gains.square().sum(1).T.to(self.mean)).clamp_min(0)
        return self._replace(mean=self.mean + (gains * whitened).sum(1).T.to(self.mean), variance=variance)


class TargetEffects(Sized):
    """The shared term and one for each of `groups` columns, on c `columns` of residuals with common hyperparameters."""

    noise: Tensor  # (), the variance of a row of weight 1, in a group of scale 1
    drift: Tensor  # (), extra forecast variance for each training period that a row lies ahead

    def __init__(self, groups: int, columns: int) -> None:
        super().__init__(buffers="noise drift")
        self.terms: Any = nn.ModuleList(Term(shared=not index) for index in range(1 + groups))
        self.columns = columns

    def queries(self, place: Place) -> list[tuple[Term, Query]]:
        """The terms that are in use, each with its view of the rows."""
        pairs = zip(self.terms, (torch.zeros_like(place.time), *place.keys.T), strict=True)
        return [(term, Query(key, place.time, place.features[:, term.chosen])) for term, key in pairs if term]

    def start(self, cycle: LongCycle | None) -> None:
        """Without a `cycle` there is no time."""
        self.assign(noise=self.noise.new_tensor(FIRST_NOISE), drift=self.noise.new_zeros(()))
        for term in self.terms:
            term.start(cycle, self.columns)

    def clear(self) -> None:
        for term in self.terms:
            term.clear(self.columns)

    @property
    def has_scales(self) -> bool:
        return any(term.scale_rows[0].isfinite() for term in self.terms)

    def scales(self, place: Place) -> tuple[Tensor, Tensor]:
        """The rows' noise variances (n,) over the common one, and how many rows each rests on."""
        scale, rows = torch.ones_like(place.time), torch.full_like(place.time, math.inf)
        for term, key in zip(self.terms[1:], place.keys.T, strict=True):
            scale, rows = scale * term.scales[group := term.find(key)], rows.minimum(term.scale_rows[group])
        return scale, rows

    def smoother(self, place: Place, weight: Tensor) -> Smoother:
        """Count rows of positive `weight` (n,) into the cells."""
        queries, weight = self.queries(place), weight / self.scales(place)[0]
        for term, rows in queries:
            # A row with a missing key has an effect that no other row shares, so that effect counts as extra noise.
            weight = weight / (1 + weight * term.prior_variance(rows) * rows.key.isnan() / self.noise)
        placed = [term.place(rows, weight) for term, rows in queries]
        return Smoother([term for term, _ in queries], placed, weight, self.noise.double())

    def absorb(self, place: Place, residuals: Tensor, weight: Tensor) -> None:
        """Condition on more rows. Each term adds the `residuals` (n, c), less the other terms' means, to its sums."""
        if not (used := (weight > 0) & ~residuals.isnan().any(1)).any():
            return
        smoother, residuals = self.smoother(place.take(used), weight[used].double()), residuals[used].double()
        means = smoother(residuals, earlier=True)
        for term, rows, filled, mean in zip(smoother.terms, smoother.placed, smoother.filled, means, strict=True):
            sums = rows.summed(smoother.weight * (residuals - sum(means) + mean)) * filled
            term.sums[rows.groups] += sums.to(term.sums)

    def reabsorb(self, place: Place, residuals: Tensor, weight: Tensor) -> None:
        """Condition on these rows alone."""
        self.clear()
        self.absorb(place, residuals, weight)

    # Learning the prior, from rows of positive weight with complete residuals (n, c) in float64

    def learn(self, smoother: Smoother, residuals: Tensor, count: Tensor, generator: torch.Generator) -> None:
        """A step of Monte Carlo EM for each term's variances, given draws of the other terms."""
        terms, placed, weight = smoother.terms, smoother.placed, smoother.weight[:, 0]
        for index, (term, rows) in enumerate(zip(terms, placed, strict=True)):
            draws = (
                Smoother(terms, placed, weight, self.noise.double()).draws(residuals, generator) if terms[1:] else []
            )
            others = sum(draw for other, draw in enumerate(draws) if other != index)
            self.assign(noise=learn_variances(term, rows, residuals - others, weight, count, self.noise))

    def add_slopes(self, place: Place, blocks: Tensor, residuals: Tensor, weight: Tensor) -> bool:
        """Give each term any further slopes that these absorbed rows call for. True if there are some.

        The regression has the common slopes, so the shared term may take only the days of the month.
        """
        noise, added = self.noise.double(), []
        effect = self(place)
        for term, rows in self.queries(place):
            allowed, known = ((blocks < 0) | (not term.shared)).index_fill(0, term.chosen, False), ~rows.key.isnan()
            if not allowed.any() or not known.any():
                continue
            if term.shared:
                errors = residuals - effect.left_out(residuals, weight[:, None]).mean
            else:
                # A group's wander would take up its slow cycles, so it is put back.
                errors = residuals - effect.mean + term(rows._replace(features=0 * rows.features), noise)[0]
            allowed, group = allowed.nonzero()[:, 0], term.find(rows.key[known])
            room = min(MAX_SLOPES, math.isqrt(SLOPE_PAIRS // len(term.keys))) - len(term.chosen)
            more = varying_slopes(
                group, place.features[known][:, allowed], blocks[allowed], errors[known], weight[known]
            )
            added += [(term, torch.cat([term.chosen, allowed[more[:room]]]))] * bool(len(more) and room > 0)
        for term, chosen in added:
            term.choose_slopes(chosen, blocks[chosen], self.columns)
        if added:
            self.reabsorb(place, residuals, weight)
        return bool(added)

    def learn_scales(self, place: Place, residuals: Tensor, weight: Tensor) -> None:
        """Set the groups' scales from the absorbed rows' leave-one-out errors. At most one column's groups differ."""
        effect = self(place).left_out(residuals, weights := weight[:, None])
        squares, trials = (effect.squares(residuals, weights).clamp_max(MAX_SQUARE) * effect.scale).mean(1), []
        for term, key in zip(self.terms[1:], place.keys.T, strict=True):
            group = term.find(key)
            if (group > 0).any():
                trials.append((*group_scales(group[group > 0], squares[group > 0], len(term.keys)), term))
            term.assign(scales=torch.ones_like(term.scales), scale_rows=torch.full_like(term.scales, math.inf))
        if trials and (best := max(trials, key=lambda trial: trial[0]))[0] > 0:
            best[3].assign(scales=best[1], scale_rows=best[2])

    def update_scales(self, place: Place, squares: Tensor) -> None:
        """Take in absorbed rows' `Effect.squares` (n,) from before they were seen. NaN is none."""
        for term, key in zip(self.terms[1:], place.keys.T, strict=True):
            used = ((group := term.find(key)) > 0) & ~squares.isnan()
            rows = term.scale_rows + group[used].bincount(minlength=len(term.keys))
            excess = torch.zeros_like(rows).index_add_(0, group[used], squares[used].clamp_max(MAX_SQUARE).to(rows) - 1)
            term.assign(scales=term.scales * (1 + excess / rows), scale_rows=rows)

    # At new rows

    def forward(self, place: Place) -> Effect:
        noise, queries, (scale, scale_rows) = self.noise.double(), self.queries(place), self.scales(place)
        means, variances, pulls = map(torch.stack, zip(*(term(rows, noise) for term, rows in queries), strict=True))
        variance, known = variances.sum(0) + self.drift * place.ahead * scale, torch.zeros_like(place.time)
        if priors := [term.prior_variance(rows) for term, rows in queries if not term.shared]:
            known = 1 - variances[-len(priors) :].sum(0) / sum(priors)
        parts = variance, noise.expand_as(variance), scale, scale_rows, known, pulls / scale
        return Effect(means.sum(0), *(part[..., None].expand(*part.shape, self.columns) for part in parts))

    def between_rows(self, place: Place) -> Tensor:
        """The covariance (n, n) of the terms' sum between n rows, over the common noise's variance."""
        ahead, roots = place.ahead[:, None].minimum(place.ahead), self.scales(place)[0].sqrt()
        terms = (term.between_rows(rows, self.noise.double()) for term, rows in self.queries(place))
        return sum(terms, self.drift * ahead * roots[:, None] * roots) / self.noise

    def draws(self, place: Place, count: int, generator: torch.Generator) -> Tensor:
        """Joint draws (count, n) of the terms' sum, less its mean."""
        noise = self.noise.double()
        return torch.stack([term.draws(rows, noise, count, generator) for term, rows in self.queries(place)]).sum(0)


class Effects(nn.ModuleList):
    """`TargetEffects` for each of `size` targets, or one for all if they are `pooled`. It is false without terms."""

    def __init__(self, groups: int, size: int, pooled: bool) -> None:
        super().__init__([TargetEffects(groups, size)] if pooled else [TargetEffects(groups, 1) for _ in range(size)])

    def __iter__(self) -> Iterator[Any]:
        return super().__iter__()

    def __bool__(self) -> bool:
        return any(term for one in self for term in one.terms)

    @property
    def noise(self) -> Tensor:
        return torch.cat([one.noise.expand(one.columns) for one in self])

    def each(self, *values: Tensor) -> Iterator[Any]:
        """Each member, with its own columns of the `values` (n, o)."""
        return zip(self, *(part.chunk(len(self), 1) for part in values), strict=True)

    def each_with_rows(self, place: Place, residuals: Tensor, weight: Tensor) -> Iterator[Any]:
        """Each member, with the place, the residuals (n, c) and the weights (n,) of the rows that it can use."""
        for one, errors, weights in self.each(residuals.double(), weight.double()):
            if (used := (weights[:, 0] > 0) & ~errors.isnan().any(1)).any():
                yield one, place.take(used), errors[used], weights[used, 0]

    def absorb(self, place: Place, residuals: Tensor, weight: Tensor) -> None:
        for one, *rows in self.each_with_rows(place, residuals, weight):
            one.absorb(*rows)

    def learn(self, place: Place, blocks: Tensor, residuals: Tensor, weight: Tensor) -> None:
        """Learn the slopes and the variances from `residuals` (n, o) alone."""
        generator = torch.Generator().manual_seed(0)
        for one, rows, errors, weights in self.each_with_rows(place, residuals, weight):
            for search in range(SLOPE_SEARCHES + 1):
                one.clear()
                smoother = one.smoother(rows, weights)
                for _ in smoother.terms:
                    one.learn(smoother, errors, weights, generator)
                one.reabsorb(rows, errors, weights)
                if search == SLOPE_SEARCHES or not one.add_slopes(rows, blocks, errors, weights):
                    break

    def renew(self, place: Place, residuals: Tensor, weight: Tensor, noise_too: bool, scales_too: bool) -> None:
        """Forget all earlier rows and absorb these. Their leave-one-out errors may first set noise and scales."""
        for one, rows, errors, weights in self.each_with_rows(place, residuals, weight):
            if noise_too:
                one.reabsorb(rows, errors, weights)
                effect = one(rows).left_out(errors, weights[:, None])
                variances = effect.squares(errors, weights[:, None]) * effect.noise * effect.scale
                if scales_too:
                    one.learn_scales(rows, errors, weights)
                one.assign(noise=(variances / one.scales(rows)[0][:, None]).mean().clamp_min(MIN_NOISE))
            one.reabsorb(rows, errors, weights)

    def between_rows(self, place: Place) -> Tensor:
        """The covariance (o or 1, n, n) of the terms' sum between n rows, over the common noise's variance."""
        return torch.stack([one.between_rows(place) for one in self])

    def with_exact_keys(self, x: Tensor, columns: Sequence[int]) -> Tensor:
        """x (..., d) that came in float32, with the known keys that round to those in its group `columns`."""
        for term, column in zip(next(iter(self)).terms[1:], columns, strict=True):
            rounded, key = term.keys.float().double(), x[..., column].detach().contiguous()
            index = torch.searchsorted(rounded, key).clamp_max(len(rounded) - 1)
            x = x.select_scatter(term.keys[index].where(rounded[index] == key, key), -1, column)
        return x

    def term_means(self, place: Place) -> Tensor:
        """Each term's means (n, o, 1 + groups), which are 0 for a time that is not there."""
        means = place.time.new_zeros(len(place.time), len(self.noise), 1 + place.keys.shape[1])
        for one, columns in self.each(means):
            for index, (term, rows) in enumerate(queries := one.queries(place)):
                columns[..., index - len(queries)] = term(rows, one.noise.double())[0]
        return means.to(self.noise)

    def draws(self, place: Place, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Joint draws (count, n, o) of the terms' sum less its mean, and their variances (n, o)."""
        by_effect = [one.draws(place, count, generator) for one in self]
        drifts = torch.stack([one.drift for one in self])
        return torch.stack(by_effect, 2).to(drifts), self(place).variance - drifts * place.ahead[:, None].to(drifts)

    def kl(self) -> Tensor:
        return torch.stack([term.kl(one.noise.double()) for one in self for term in one.terms if term]).sum()

    def spreads(self) -> Tensor:
        """The variance (1 + groups,) over the rows of each term's means, summed over the targets."""
        return sum(torch.stack([term.spread(one.noise) for term in one.terms]) for one in self)  # type: ignore[return-value]

    def discount(self, kept: float) -> None:
        """Leave each group, and the shared level, the evidence of at most `kept` rows."""
        for term in (term for one in self for term in one.terms if term):
            share = (kept / (term.counts.sum(1) * term.scales)).clamp_max(1)[:, None]
            term.assign(counts=term.counts * share, scale_rows=term.scale_rows.minimum(term.scale_rows[0] + kept))
            term.assign(products=term.products * share[..., None], sums=term.sums * share[..., None])

    def forward(self, place: Place) -> Effect:
        chunks = map(Place._make, zip(*(row_chunks(part, CHUNK_ROWS) for part in place), strict=True))
        parts_by_chunk = [
            [torch.cat(parts, -1) for parts in zip(*(one(chunk) for one in self), strict=True)] for chunk in chunks
        ]
        return Effect._make(torch.cat(parts, -2).to(self.noise) for parts in zip(*parts_by_chunk, strict=True))
