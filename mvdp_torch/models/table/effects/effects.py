"""The terms together: conditioning them on residuals, learning their variances, and what they say of a row."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.tracing import row_chunks
from mvdp_torch.models.table.effects.term import MIN_NOISE, Placed, Term, kernel
from mvdp_torch.models.table.roles import Place

SOLVER_STEPS, SOLVER_TOLERANCE = 40, 1e-7
FIRST_NOISE, MAX_PULL, CHUNK_ROWS = 0.3, 0.999, 2048


class Effect(NamedTuple):
    """The sum of the terms at n rows. All are (n, o), but `pulls`, which has a first dimension of terms."""

    mean: Tensor
    variance: Tensor
    ratio: Tensor  # `variance` over the noise's
    known: Tensor  # the share of the groups' prior variance that their rows have removed
    pulls: Tensor  # how far a unit of weight at the row moves each term's mean there

    def left_out(self, residuals: Tensor, weight: Tensor) -> "Effect":
        """The leave-one-out effects of rows that were absorbed with these `residuals` and this `weight` (n, o)."""
        pulls = self.pulls.minimum(MAX_PULL / weight)
        ratio = (pulls / (1 - weight * pulls)).sum(0)
        mean = self.mean - (weight * ratio * (residuals - self.mean)).nan_to_num(0.0)
        ratio = ratio.maximum(self.ratio)
        return self._replace(mean=mean, ratio=ratio, variance=self.variance * ratio / self.ratio.clamp_min(1e-30))

    def sequential(self, covariance: Tensor, errors: Tensor, weight: Tensor) -> "Effect":
        """As if each row were predicted after the earlier ones, with their `errors` and `weight` (n, o), were absorbed.

        `covariance` (o, n, n) is the effects' between the rows, over the noise's variance.
        """
        roots = (weight * ~errors.isnan()).T.double().sqrt()
        tril = torch.linalg.cholesky(roots[..., None] * covariance * roots[:, None] + torch.eye(len(errors)).to(roots))
        gains = torch.linalg.solve_triangular(tril, roots[..., None] * covariance, upper=False).triu(1)
        whitened = torch.linalg.solve_triangular(tril, (roots * errors.nan_to_num(0.0).T)[..., None], upper=False)
        ratio = (self.ratio - gains.square().sum(1).T.to(self.ratio)).clamp_min(0)
        mean = self.mean + (gains * whitened).sum(1).T.to(self.mean)
        return self._replace(mean=mean, ratio=ratio, variance=self.variance * ratio / self.ratio.clamp_min(1e-30))


class Smoother:
    """The joint posterior mean of `terms` given n new rows, by conjugate gradients. Each term preconditions itself."""

    def __init__(self, terms: list[Term], placed: list[Placed], weight: Tensor, noise: Tensor) -> None:
        self.terms, self.placed, self.weight, self.noise = terms, placed, weight[:, None], noise
        # Rows with a missing group key are placed in the empty group 0, and must get no effect from it.
        self.filled = [(term.counts[own.groups] > 0)[..., None] for term, own in zip(terms, placed, strict=True)]
        self.covariances = [
            term.posterior_covariance(own.groups, noise) * filled
            for term, own, filled in zip(terms, placed, self.filled, strict=True)
        ]

    def _at_rows(self, cells: list[Tensor]) -> list[Tensor]:
        return [values.flatten(0, 1)[own.cell] for values, own in zip(cells, self.placed, strict=True)]

    def _at_cells(self, values: Tensor) -> list[Tensor]:
        return [own.summed(self.weight * values) * filled for own, filled in zip(self.placed, self.filled, strict=True)]

    def __call__(self, residuals: Tensor, earlier: bool = False) -> list[Tensor]:
        """Each term's means (n, c) given `residuals` (n, c); with `earlier`, given its earlier rows too."""
        return self._at_rows(self._solve(residuals, earlier)[0])

    def gram(self, values: Tensor) -> Tensor:
        """Xᵀ V⁻¹ X (c, c) of the `values` X (n, c), where V is the rows' covariance over the noise's."""
        found, left = self._solve(values, earlier=False)
        sums = (self.weight * values).T @ (values - sum(self._at_rows(found)))
        # Subtracting the solver's residual keeps this positive definite even if the solver stopped early.
        sums = sums - sum(own.flatten(0, 1).T @ rest.flatten(0, 1) for own, rest in zip(found, left, strict=False))
        return (sums + sums.T) / 2

    def _solve(self, residuals: Tensor, earlier: bool) -> tuple[list[Tensor], list[Tensor]]:
        """The posterior means at the cells, and the residuals of the linear system."""
        left = self._at_cells(residuals)
        if earlier:
            left = [part + term.sums[own.groups] for part, term, own in zip(left, self.terms, self.placed, strict=True)]
        found, direction, prior_part = ([torch.zeros_like(part) for part in left] for _ in range(3))
        first = before = None
        for _ in range(SOLVER_STEPS if self.terms else 0):
            steps = list(map(torch.matmul, self.covariances, left))
            if len(self.terms) == 1:
                return steps, []
            size = _dot(steps, left)
            first = size if first is None else first
            if (size <= SOLVER_TOLERANCE * first).all():
                break
            carry, before = 0 if before is None else size / before.clamp_min(1e-300), size
            direction = [step + carry * old for step, old in zip(steps, direction, strict=True)]
            # The prior's precision times the direction, which spares inverting its covariance.
            prior_part = [
                part - own.counts[..., None] * step + carry * old
                for step, part, own, old in zip(steps, left, self.placed, prior_part, strict=True)
            ]
            product = list(map(torch.add, self._at_cells(sum(self._at_rows(direction))), prior_part))  # type: ignore[arg-type]
            length = size / _dot(direction, product).clamp_min(1e-300)
            found = [old + length * step for old, step in zip(found, direction, strict=True)]
            left = [old - length * step for old, step in zip(left, product, strict=True)]
        return found, left

    def draws(self, residuals: Tensor, generator: torch.Generator) -> list[Tensor]:
        """A joint posterior draw of the terms for each column of `residuals` (n, c), by Matheron's rule."""

        def normal(*shape: int) -> Tensor:
            return torch.randn(*shape, residuals.shape[1], generator=generator, dtype=torch.float64).to(residuals)

        priors = []
        for term, own in zip(self.terms, self.placed, strict=True):
            covariance = term.covariance(own.groups)
            covariance.diagonal(dim1=1, dim2=2).mul_(1 + 1e-8)
            priors.append(torch.linalg.cholesky(covariance) @ normal(*own.counts.shape))
        priors = self._at_rows(priors)
        noise = normal(len(residuals)) * (self.noise / self.weight).sqrt()
        return list(map(torch.add, priors, self(residuals - sum(priors) - noise)))


def _dot(first: list[Tensor], second: list[Tensor]) -> Tensor:
    return torch.stack([(one * other).sum((0, 1)) for one, other in zip(first, second, strict=True)]).sum(0)


class TargetEffects(Sized):
    """The shared term and one for each of `groups` columns, on c `columns` of residuals with common hyperparameters."""

    noise: Tensor  # (), the variance of a row of weight 1
    drift: Tensor  # (), extra forecast variance for each training period that a row lies ahead

    def __init__(self, groups: int, columns: int) -> None:
        super().__init__(buffers="noise drift")
        self.terms, self.columns = nn.ModuleList(Term(shared=not index) for index in range(1 + groups)), columns

    def _keyed(self, place: Place) -> list[tuple[Any, Tensor]]:
        keys = torch.zeros_like(place.time), *place.keys.T
        return [(term, key) for term, key in zip(self.terms, keys, strict=True) if term]

    def start(self, timed: bool) -> None:
        self.assign(noise=self.noise.new_tensor(FIRST_NOISE), drift=self.noise.new_zeros(()))
        for term in self.terms:
            term.start(timed)  # type: ignore[operator]
        self.clear()

    def clear(self) -> None:
        for term in self.terms:
            term.clear(self.columns)  # type: ignore[operator]

    def smoother(self, place: Place, weight: Tensor) -> Smoother:
        """Count rows of positive `weight` (n,) into the cells."""
        keyed = self._keyed(place)
        for term, key in keyed:
            # A row with a missing key has an effect that no other row shares, so that effect counts as extra noise.
            own = kernel(term.logs.double(), place.time, place.time) * key.isnan()
            weight = weight / (1 + weight * own / self.noise)
        placed = [term.place(key, place.time, weight) for term, key in keyed]
        return Smoother([term for term, _ in keyed], placed, weight, self.noise.double())

    def absorb(self, place: Place, residuals: Tensor, weight: Tensor) -> None:
        """Condition on more rows. Each term adds the `residuals` (n, c), less the other terms' means, to its sums."""
        if not (used := (weight > 0) & ~residuals.isnan().any(1)).any():
            return
        smoother, residuals = self.smoother(place.take(used), weight[used].double()), residuals[used].double()
        means = smoother(residuals, earlier=True)
        for term, own, mean in zip(smoother.terms, smoother.placed, means, strict=True):
            sums = own.summed(smoother.weight * (residuals - sum(means) + mean)) * (own.counts > 0)[..., None]
            term.sums[own.groups] += sums.to(term.sums)

    def learn(self, smoother: Smoother, residuals: Tensor, count: Tensor, generator: torch.Generator) -> None:
        """A step of Monte Carlo EM for each term's hyperparameters, given draws of the other terms."""
        terms, placed, weight = smoother.terms, smoother.placed, smoother.weight[:, 0]
        for index, (term, own) in enumerate(zip(terms, placed, strict=True)):
            draws = (
                Smoother(terms, placed, weight, self.noise.double()).draws(residuals, generator) if terms[1:] else []
            )
            others = sum(draw for other, draw in enumerate(draws) if other != index)
            self.assign(noise=term.learn(own, residuals - others, weight, count, self.noise))

    def forward(self, place: Place) -> Effect:
        noise, time, keyed = self.noise.double(), place.time, self._keyed(place)
        means, variances, pulls = map(torch.stack, zip(*(term(key, time, noise) for term, key in keyed), strict=True))
        variance, known = variances.sum(0) + self.drift * place.ahead, torch.zeros_like(time)
        if groups := [kernel(term.logs.double(), time, time) for term, _ in keyed if not term.shared]:
            known = 1 - variances[-len(groups) :].sum(0) / sum(groups)
        parts = variance, variance / noise, known, pulls
        return Effect(means.sum(0), *(part[..., None].expand(*part.shape, self.columns) for part in parts))

    def draws(self, place: Place, count: int, generator: torch.Generator) -> Tensor:
        """Joint draws (count, n) of the terms' sum, less its mean."""
        noise = self.noise.double()
        return torch.stack(
            [term.draws(key, place.time, noise, count, generator) for term, key in self._keyed(place)]
        ).sum(0)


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

    def absorb(self, place: Place, residuals: Tensor, weight: Tensor) -> None:
        for one, own, weights in self.each(residuals, weight):
            one.absorb(place, own, weights[:, 0])

    def learn(self, place: Place, residuals: Tensor, weight: Tensor) -> None:
        """Learn the variances from complete `residuals` (n, o) alone."""
        used, generator = weight[:, 0] > 0, torch.Generator().manual_seed(0)
        for one, own, weights in self.each(residuals[used].double(), weight[used].double()):
            one.clear()
            smoother = one.smoother(place.take(used), weights[:, 0])
            for _ in smoother.terms:
                one.learn(smoother, own, weights[:, 0], generator)

    def between_rows(self, place: Place) -> Tensor:
        """The covariance (o, n, n) of the terms' sum between n rows, over the noise's variance."""
        found = []
        for one in self:
            terms = (term.between_rows(key, place.time, one.noise.double()) for term, key in one._keyed(place))
            found.append(sum(terms, one.drift * place.ahead[:, None].minimum(place.ahead)) / one.noise)
        return torch.stack(found)

    def term_means(self, place: Place) -> Tensor:
        """Each term's means (n, o, 1 + groups), which are 0 for a time that is not there."""
        found = place.time.new_zeros(len(place.time), len(self), 1 + place.keys.shape[1])
        for target, one in enumerate(self):
            for index, (term, key) in enumerate(keyed := one._keyed(place)):
                found[:, target, index - len(keyed)] = term(key, place.time, one.noise.double())[0][:, 0]
        return found.to(self.noise)

    def draws(self, place: Place, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Joint draws (count, n, o) of the terms' sum less its mean, and their variances (n, o)."""
        found = [one.draws(place, count, generator) for one in self]
        drifts = torch.stack([one.drift for one in self])
        return torch.stack(found, 2).to(drifts), self(place).variance - drifts * place.ahead[:, None].to(drifts)

    def kl(self) -> Tensor:
        return torch.stack([term.kl(one.noise.double()) for one in self for term in one.terms if term]).sum()

    def spreads(self) -> Tensor:
        """The variance (1 + groups,) over the rows of each term's means, summed over the targets."""
        return sum(torch.stack([term.spread(one.noise) for term in one.terms]) for one in self)  # type: ignore[return-value]

    def discount(self, kept: float) -> None:
        """Leave each group, and the shared level, the evidence of at most `kept` rows."""
        for term in (term for one in self for term in one.terms if term):
            share = (kept / term.counts.sum(1, keepdim=True)).clamp_max(1)
            term.assign(counts=term.counts * share, sums=term.sums * share[..., None])

    def renew(self, place: Place, residuals: Tensor, weight: Tensor, noise_too: bool) -> None:
        """Forget all earlier rows and absorb these. With `noise_too`, set the noise from their leave-one-out errors."""
        for again in (False, True)[: 1 + noise_too]:
            if again:
                effect, used = self(place).left_out(residuals, weight), (weight > 0) & ~residuals.isnan()
                squares = (weight * (residuals - effect.mean).square() / (1 + weight * effect.ratio)).where(
                    used, torch.nan
                )
                for one, own in self.each(squares):
                    one.assign(noise=own.nanmean().nan_to_num(FIRST_NOISE).clamp_min(MIN_NOISE))
            for one in self:
                one.clear()
            self.absorb(place, residuals, weight)

    def forward(self, place: Place) -> Effect:
        chunks = map(Place._make, zip(*(row_chunks(part, CHUNK_ROWS) for part in place), strict=True))
        found = [
            [torch.cat(parts, -1) for parts in zip(*(one(chunk) for one in self), strict=True)] for chunk in chunks
        ]
        return Effect._make(torch.cat(parts, -2).to(self.noise) for parts in zip(*found, strict=True))
