"""From linear experts' sums of products to regimes, each with a line in the user's units.

Two experts are one regime if their lines lie within the noise of each other, over the inputs of both. So experts that
only tile the inputs, or that only shape a skewed noise, are merged. All sums are of standardised [1, terms, y].
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

# Two lines are separate regimes if their slopes alone put them APART standard deviations of the noise apart, or if the
# density between them dips to DIP of its lower peak (less, down to MIN_DIP, for few rows). First, CHANCE times the
# squared gap expected from estimation error is subtracted.
APART, DIP, MIN_DIP, CHANCE = 1.5, 0.85, 0.01, 4.0
RIDGE, COLLINEAR = 1e-6, 1e-7
# A regime's location is reported for at most PLACES terms: those whose standardised mean, or log spread, differs from
# that of all the rows by more than UNUSUAL.
PLACES, UNUSUAL = 3, 0.3


class LinearExperts(NamedTuple):
    """K linear experts of o targets on P - 1 named terms."""

    moments: Tensor  # (K, o, P + 1, P + 1)
    names: list[str]
    loc: Tensor  # (P - 1 + o,), of the terms and then the targets
    scale: Tensor
    curved: Tensor  # (o,), the sum of squares of the model's nonlinear part, which has been subtracted from y
    unexplained: Tensor  # (o,), the whole model's residual sum of squares
    # Which terms (P - 1,) mark one level of a category.
    is_level: Tensor
    # Where rows are not independent, the generalised sums (o, P + 1, P + 1) of some components' rows.
    generalised: Callable[[list[int]], Tensor] | None = None


class Line(NamedTuple):
    """The least squares fit to sums of products (..., P + 1, P + 1)."""

    loc: Tensor  # (..., P)
    inverse: Tensor  # (..., P, P)
    squares: Tensor  # (...), of the errors
    dof: Tensor

    @classmethod
    def of(cls, moments: Tensor, count: Tensor | None = None) -> "Line":
        gram, cross = moments[..., :-1, :-1], moments[..., :-1, -1]
        inverse = torch.linalg.inv(gram + RIDGE * torch.eye(gram.shape[-1]).to(gram))
        loc = (inverse @ cross[..., None])[..., 0]
        count = moments[..., 0, 0] if count is None else count
        squares = (moments[..., -1, -1] - (loc * cross).sum(-1)).clamp_min(1e-12 * count)
        return cls(loc, inverse, squares, (count - (inverse * gram).sum((-1, -2))).clamp_min(1e-3))


def _has_two_modes(gap: Tensor, counts: Sequence[Tensor], variances: Sequence[Tensor]) -> Tensor:
    """Whether the density of two normals, of these weights and variances and `gap` apart, dips between them."""
    steps = torch.linspace(0, 1, 21).to(gap).view(-1, *[1] * gap.ndim)
    parts = zip((steps, 1 - steps), counts, variances, strict=True)
    density = torch.stack(
        [count * (-(along * gap).square() / (2 * own)).exp() / own.sqrt() for along, count, own in parts]
    ).sum(0)
    # Few rows show dips by chance.
    depth = (1 - CHANCE / counts[0].minimum(counts[1]).sqrt()).clamp(MIN_DIP, DIP)
    return density.amin(0) < depth * density[0].minimum(density[-1])


def _merging_costs(own: Tensor, others: Tensor, usual: Tensor) -> Tensor:
    """The log likelihood (K,) lost by merging `own` sums with each of the `others`, or infinity if they are apart."""
    first, second, both = map(Line.of, (own, others, own + others))
    # An expert with few rows has a poor estimate of its noise, so it is shrunk towards the pooled one.
    noises = [(line.squares + 2 * usual) / (line.dof + 2) for line in (first, second, both)]
    counts = own[..., 0, 0], others[..., 0, 0]
    inputs = (own[..., :-1, :-1] / counts[0][..., None, None] + others[..., :-1, :-1] / counts[1][..., None, None]) / 2
    gap = first.loc - second.loc
    chance = sum(
        noise * (inputs * line.inverse).sum((-1, -2)) for noise, line in zip(noises, (first, second), strict=False)
    )
    distance = (gap[..., None, :] @ inputs @ gap[..., None])[..., 0, 0] - CHANCE * chance
    turned = distance - (gap * inputs[..., 0, :]).sum(-1).square() > APART**2 * noises[0].maximum(noises[1])
    apart = (turned | _has_two_modes(distance.clamp_min(0).sqrt(), counts, noises[:2])).any(-1)
    lost = counts[0] * (noises[2] / noises[0]).log() + counts[1] * (noises[2] / noises[1]).log()
    return lost.sum(-1).masked_fill(apart, math.inf)


def merge(moments: Tensor) -> list[list[int]]:
    """The experts (K,) of each regime, the heaviest regime first."""
    moments, lines = moments.clone(), Line.of(moments)
    usual, members = lines.squares.sum(0) / lines.dof.sum(0).clamp_min(1), [[index] for index in range(len(moments))]
    costs = torch.stack([_merging_costs(own, moments, usual) for own in moments]).fill_diagonal_(math.inf)
    while costs.min() < math.inf:
        kept, gone = divmod(int(costs.argmin()), len(costs))
        moments[kept] += moments[gone]
        members[kept], members[gone] = members[kept] + members[gone], []
        closed = torch.tensor([not own or index == kept for index, own in enumerate(members)], device=costs.device)
        costs[kept] = costs[:, kept] = _merging_costs(moments[kept], moments, usual).masked_fill(closed, math.inf)
        costs[gone] = costs[:, gone] = math.inf
    return sorted(filter(None, members), key=lambda own: -float(max(moments[own, 0, 0, 0])))


def _independent(gram: Tensor, components: LinearExperts) -> list[int]:
    """The constant, and the terms that earlier ones do not determine. A category loses its commonest level."""
    means = (
        components.loc[: len(components.names)] + components.scale[: len(components.names)] * gram[0, 1:] / gram[0, 0]
    )
    left, kept = gram / gram[0, 0], []
    for index in [0, *(1 + (means * components.is_level).argsort(stable=True)).tolist()]:
        if left[index, index] > COLLINEAR:
            kept.append(index)
            left = left - left[index].outer(left[index]) / left[index, index]
    return sorted(kept)


def _coefficients(parts: Tensor, generalised: Tensor | None, to_user: Tensor, curved: Tensor, level: float) -> Tensor:
    """Estimates and intervals (P, 3) from the sums (K, P + 1, P + 1) of one regime's experts.

    A line through a curve depends on where the rows fell, so the curve's variance `curved` counts as noise.
    """
    count = parts[:, 0, 0].sum()
    line = Line.of(parts.sum(0) if generalised is None else generalised, count)
    covariance = line.inverse * line.squares / line.dof
    if generalised is None:
        # A sandwich estimate with each expert's own noise, which allows for heteroscedasticity.
        error = torch.cat([-line.loc, line.loc.new_ones(1)])
        noises = (parts @ error @ error).clamp_min(0) / parts[:, 0, 0] * count / line.dof
        meat = (noises[:, None, None] * parts[:, :-1, :-1]).sum(0) + RIDGE * noises.mean() * torch.eye(
            len(line.loc)
        ).to(parts)
        covariance = line.inverse @ meat @ line.inverse
    covariance = covariance + line.inverse * curved
    half = (
        stats.t.ppf((1 + level) / 2, max(float(line.dof), 1))
        * (to_user @ covariance * to_user).sum(1).clamp_min(0).sqrt()
    )
    return (to_user @ line.loc)[:, None] + half[:, None] * half.new_tensor([0, -1, 1])


def _places(own: Tensor, total: Tensor, names: list[str], loc: Tensor, scale: Tensor, level: float) -> Iterator[tuple]:
    """The mean and range of the terms in which the rows with the sums `own` stand out from the `total`."""
    means = [part[0, 1:-1] / part[0, 0] for part in (own, total)]
    spreads = [
        (part.diagonal()[1:-1] / part[0, 0] - mean.square()).clamp_min(1e-12).sqrt()
        for part, mean in zip((own, total), means, strict=True)
    ]
    unusual = ((means[0] - means[1]).abs() / spreads[1]).maximum((spreads[0] / spreads[1]).log().abs())
    for index in unusual.argsort(descending=True, stable=True)[:PLACES].tolist():
        if unusual[index] > UNUSUAL:
            mean, half = (
                float(loc[index] + scale[index] * means[0][index]),
                stats.norm.ppf((1 + level) / 2) * float(scale[index] * spreads[0][index]),
            )
            yield f"(where) {names[index]}", mean, mean - half, mean + half


def regime_rows(components: LinearExperts, targets: list[str], level: float) -> Iterator[tuple]:
    """Rows of (regime, weight, target, term, estimate, lower, upper). Those of no regime have None and NaN."""
    size, used = len(components.names), components.moments[:, :, 0, 0].amin(1) > 1e-3
    kept = _independent(components.moments.sum((0, 1))[:-1, :-1], components)
    terms, index = [own - 1 for own in kept[1:]], torch.tensor([*kept, size + 1], device=used.device)
    names, loc, scale = [components.names[own] for own in terms], components.loc[terms], components.scale[terms]
    moments, positions = components.moments[used][..., index[:, None], index], used.nonzero()[:, 0]
    references = [name for own, name in enumerate(components.names) if components.is_level[own] and own not in terms]
    total, left = moments.sum(0), torch.zeros_like(components.curved)
    for number, members in enumerate(merge(moments)):
        own, weight = moments[members].sum(0), float(moments[members, :, 0, 0].sum() / total[:, 0, 0].sum())
        generalised = (
            components.generalised and components.generalised(positions[members].tolist())[..., index[:, None], index]
        )
        line = Line.of(own)
        left += line.squares
        for column, target in enumerate(targets):
            unit = float(components.scale[size + column])
            to_user = torch.cat([scale.new_ones(1), 1 / scale]).diag() * unit
            to_user[0, 1:] = -unit * loc / scale
            found = _coefficients(
                moments[members, column],
                None if generalised is None else generalised[column],
                to_user,
                components.curved[column] / total[column, 0, 0],
                level,
            )
            found[0] += components.loc[size + column]
            dof = max(float(line.dof[column]), 1)
            noise = (
                unit
                * (float(line.squares[column]) / stats.chi2.ppf([0.5, (1 + level) / 2, (1 - level) / 2], dof)) ** 0.5
            )
            entries: list[tuple] = [
                (name, *values) for name, values in zip(["(intercept)", *names], found.tolist(), strict=True)
            ]
            entries += [*((name, 0.0, 0.0, 0.0) for name in references), ("(noise)", *noise.tolist())]
            entries += _places(own[column], total[column], names, loc, scale, level)
            yield from ((number, weight, target, *entry) for entry in entries)
    spread = total[:, -1, -1] - total[:, 0, -1].square() / total[:, 0, 0]
    explained = spread + components.curved - components.unexplained.minimum(left)
    shares = ((spread - left) / explained.clamp_min(1e-12)).clamp(0, 1).tolist()
    yield from (
        (None, math.nan, target, "(linear share)", *[share] * 3) for target, share in zip(targets, shares, strict=True)
    )
