"""Merging linear experts into regimes, by their sums of products.

Two experts are one regime if their lines lie within the noise of each other, over the inputs of both. So experts that
only tile the inputs, or that only shape a skewed noise, are merged. All sums are of standardised [1, terms, y].
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# Two lines are separate regimes if their slopes alone put them APART standard deviations of the noise apart, or if the
# density between them dips to DIP of its lower peak (less, down to MIN_DIP, for few rows). First, CHANCE times the
# squared gap expected from estimation error is subtracted.
APART, DIP, MIN_DIP, CHANCE = 1.5, 0.85, 0.01, 4.0
RIDGE = 1e-6


def moments_of(terms: Tensor, y: Tensor, weight: Tensor, shares: Tensor) -> Tensor:
    """Sums of products (K, o, P + 1, P + 1) of `terms` (n, P) and each y (n, o), by `weight` and `shares` (n, K)."""
    values = torch.cat([terms.expand(y.shape[1], -1, -1), y.T[..., None]], 2)
    return torch.stack([(values * (weight.T * share)[..., None]).mT @ values for share in shares.T])


class Line(NamedTuple):
    """The least squares fit to sums of products (..., P + 1, P + 1)."""

    loc: Tensor  # (..., P)
    inverse: Tensor  # (..., P, P)
    squares: Tensor  # (...), of the errors
    dof: Tensor

    @classmethod
    def of(cls, moments: Tensor) -> "Line":
        gram, cross = moments[..., :-1, :-1], moments[..., :-1, -1]
        inverse = torch.linalg.inv(gram + RIDGE * torch.eye(gram.shape[-1]).to(gram))
        loc = (inverse @ cross[..., None])[..., 0]
        count = moments[..., 0, 0]
        squares = (moments[..., -1, -1] - (loc * cross).sum(-1)).clamp_min(1e-12 * count)
        return cls(loc, inverse, squares, (count - (inverse * gram).sum((-1, -2))).clamp_min(1e-3))


def _has_two_modes(gap: Tensor, counts: Sequence[Tensor], variances: Sequence[Tensor]) -> Tensor:
    """Whether the density of two normals, of these weights and variances and `gap` apart, dips between them."""
    steps = torch.linspace(0, 1, 21).to(gap).view(-1, *[1] * gap.ndim)
    parts = zip((steps, 1 - steps), counts, variances, strict=True)
    density = torch.stack(
        [count * (-(along * gap).square() / (2 * variance)).exp() / variance.sqrt() for along, count, variance in parts]
    ).sum(0)
    # Few rows show dips by chance.
    depth = (1 - CHANCE / counts[0].minimum(counts[1]).sqrt()).clamp(MIN_DIP, DIP)
    return density.amin(0) < depth * density[0].minimum(density[-1])


def _merging_costs(sums: Tensor, others: Tensor, usual: Tensor) -> Tensor:
    """The log likelihood (K,) lost by merging the `sums` with each of the `others`, or infinity if they are apart."""
    first, second, both = map(Line.of, (sums, others, sums + others))
    # An expert with few rows has a poor estimate of its noise, so it is shrunk towards the pooled one.
    noises = [(line.squares + 2 * usual) / (line.dof + 2) for line in (first, second, both)]
    counts = sums[..., 0, 0], others[..., 0, 0]
    inputs = (sums[..., :-1, :-1] / counts[0][..., None, None] + others[..., :-1, :-1] / counts[1][..., None, None]) / 2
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
    costs = torch.stack([_merging_costs(sums, moments, usual) for sums in moments]).fill_diagonal_(math.inf)
    while costs.min() < math.inf:
        kept, gone = divmod(int(costs.argmin()), len(costs))
        moments[kept] += moments[gone]
        members[kept], members[gone] = members[kept] + members[gone], []
        closed = torch.tensor([not group or index == kept for index, group in enumerate(members)], device=costs.device)
        costs[kept] = costs[:, kept] = _merging_costs(moments[kept], moments, usual).masked_fill(closed, math.inf)
        costs[gone] = costs[:, gone] = math.inf
    return sorted(filter(None, members), key=lambda group: -float(max(moments[group, 0, 0, 0])))
