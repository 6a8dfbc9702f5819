"""From linear experts to the rows of a summary: each regime's line, in the user's units."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.notes import listing, log_notes
from mvdp_torch.models.reading.merging import RIDGE, Line, merge

COLLINEAR = 1e-7
# In a regime, the coefficient of a 0/1 term that rests on this many rows lies halfway to that of all the rows.
FEW_ROWS = 5.0
# A regime's location is reported for at most PLACES terms: those whose standardised mean, or log spread, differs from
# that of all the rows by more than UNUSUAL.
PLACES, UNUSUAL = 3, 0.3
COLLINEAR_NOTE = "No coefficient can be given for {names}, which the other columns determine."
UNLISTED_NOTE = "The lines leave out {names}, since the rows support only {count} terms."

Entry = tuple[str, float, float, float]


class LinearExperts(NamedTuple):
    """K lines of o targets on a constant and P - 1 of the model's features, and what the model says at n rows.

    All is standardised. With `noise` there is one line, whose `moments` are those of the predictions.
    """

    moments: Tensor  # (K, o, P + 1, P + 1), the sums of products of [1, terms, y]
    features: list[int]
    loc: Tensor  # (P - 1 + o,), of the terms and then the targets
    scale: Tensor
    terms: Tensor  # (n, P)
    weight: Tensor  # (n, o)
    predictions: Tensor  # (n, o)
    gates: Tensor  # (n, K)
    noise: Tensor | None = None  # (n, o), the variance of a target about its prediction
    # Where rows share effects: the generalised sums (o, P + 1, P + 1) of some experts' rows, with those in y.
    generalised: Callable[[list[int]], Tensor] | None = None


def _independent(gram: Tensor, shares: Tensor) -> list[int]:
    """The constant, and the terms that earlier ones do not determine. Levels come last, by their `shares` (P - 1,)."""
    left, kept = gram / gram[0, 0], []
    for index in [0, *(1 + shares.argsort(stable=True)).tolist()]:
        if left[index, index] > COLLINEAR:
            kept.append(index)
            left = left - left[index].outer(left[index]) / left[index, index]
    return sorted(kept)


class Regimes:
    """The `experts`, merged, on those of their terms that are not collinear."""

    def __init__(self, experts: LinearExperts, encoder: ColumnEncoder, level: float) -> None:
        self.experts, self.level, size = experts, level, len(experts.features)
        names = [encoder.feature_names[feature] for feature in experts.features]
        is_level = torch.tensor(encoder.is_level, device=experts.loc.device)[experts.features]
        gram = experts.moments.sum((0, 1))[:-1, :-1]
        shares = (experts.loc[:size] + experts.scale[:size] * gram[0, 1:] / gram[0, 0]) * is_level
        kept = _independent(gram, shares)
        terms, index = [term - 1 for term in kept[1:]], torch.tensor([*kept, size + 1], device=gram.device)
        self.names, self.loc, self.scale = [names[term] for term in terms], experts.loc[terms], experts.scale[terms]
        self.moments, self.terms = experts.moments[..., index[:, None], index], experts.terms[:, kept]
        self.index, (self.least, self.most) = index, self.terms[:, 1:].aminmax(dim=0)
        two_valued = ((self.terms[:, 1:] == self.least) | (self.terms[:, 1:] == self.most)).all(0)
        self.is_binary = is_level[terms] | two_valued
        self.steps = (1 / self.scale).where(is_level[terms], self.most - self.least)
        used = (self.moments[:, :, 0, 0].amin(1) > 1e-3).nonzero()[:, 0]
        self.members = [used[members].tolist() for members in merge(self.moments[used])]
        self.left_out = self._left_out(encoder, dict(zip(names, shares.tolist(), strict=True)))

    def _left_out(self, encoder: ColumnEncoder, shares: dict[str, float]) -> list[Entry]:
        """Each category's commonest level is its reference, at 0. Other terms that were dropped have no value."""
        entries, collinear, unlisted = list[Entry](), [], []
        for column in encoder.features:
            names = [name for name in encoder.column(column).names(column) if name in shares]
            dropped = [name for name in names if name not in self.names]
            if len(dropped) < len(names) and dropped and shares[reference := max(dropped, key=shares.__getitem__)]:
                entries.append((reference, 0.0, 0.0, 0.0))
                dropped.remove(reference)
            collinear += dropped
            unlisted += [column] * (not names and column not in (*encoder.groups, encoder.exposure))
        log_notes([COLLINEAR_NOTE.format(names=listing(collinear))] * bool(collinear))
        log_notes([UNLISTED_NOTE.format(names=listing(unlisted), count=len(shares))] * bool(unlisted))
        return entries + [(name, math.nan, math.nan, math.nan) for name in collinear]

    def _projection(self, target: int) -> tuple[Tensor, Tensor, float]:
        """The least squares line (P,) through the predictions, its covariance, and the noise's variance.

        The covariance is that of the projection under a vague prior on the mean. Where the mean is curved, the line
        also depends on where the rows fell.
        """
        assert self.experts.noise is not None
        line, terms, weight = Line.of(self.moments[0, target]), self.terms, self.experts.weight[:, target]
        influence, noise = weight[:, None] * terms @ line.inverse, self.experts.noise[:, target]
        curve = (self.experts.predictions[:, target] - terms @ line.loc) / (1 - (influence * terms).sum(1)).clamp_min(
            0.1
        )
        return line.loc, influence.T * (noise + curve.square()) @ influence, float(weight @ noise / weight.sum())

    def _regression(self, members: list[int], target: int) -> tuple[Tensor, Tensor, float]:
        """The same of the rows of some experts. A coefficient that few of them bear on shrinks to that of all rows."""
        parts, common = self.moments[members, target], Line.of(self.moments[:, target].sum(0))
        sums, line = parts.sum(0), Line.of(parts.sum(0))
        information = (1 / line.inverse.diagonal()[1:]).clamp_min(1e-3)
        odds = (FEW_ROWS * self.steps.square() / information).square() * self.is_binary * (len(self.members) > 1)
        prior = torch.nn.functional.pad(information * odds.clamp_max(1e8), (1, 0)) + RIDGE
        inverse = torch.linalg.inv(sums[:-1, :-1] + prior.diag())
        loc = inverse @ (sums[:-1, -1] + prior * common.loc)
        # A sandwich estimate with each expert's own noise, which allows for heteroscedasticity.
        error = torch.cat([-line.loc, loc.new_ones(1)])
        noises = (parts @ error @ error).clamp_min(0) / parts[:, 0, 0] * sums[0, 0] / line.dof
        meat = (noises[:, None, None] * parts[:, :-1, :-1]).sum(0) + RIDGE * noises.mean() * torch.eye(len(loc)).to(loc)
        # What the regime has not learned for itself is uncertain by the noise of one line through all the rows.
        doubt = torch.nn.functional.pad(odds / (1 + odds) / self.steps.square(), (1, 0)) * common.squares / common.dof
        return loc, inverse @ meat @ inverse + doubt.diag(), float(line.squares / line.dof.clamp_min(1))

    def _places(self, sums: Tensor, total: Tensor) -> Iterator[Entry]:
        """The mean and range of the terms in which the rows with these `sums` stand out from the `total`.

        For a 0/1 term the mean is a share of the rows, and comes with its interval.
        """
        means = torch.stack([part[0, 1:-1] / part[0, 0] for part in (sums, total)])
        squares = torch.stack([part.diagonal()[1:-1] / part[0, 0] for part in (sums, total)])
        spreads = (squares - means.square()).clamp_min(1e-12).sqrt()
        unusual = (means[0] - means[1]).abs() / spreads[1]
        unusual = unusual.where(self.is_binary, unusual.maximum((spreads[0] / spreads[1]).log().abs()))
        half = stats.norm.ppf((1 + self.level) / 2) * spreads[0] / sums[0, 0].sqrt().where(self.is_binary, 1.0)
        values = (means[0] + half * half.new_tensor([[0], [-1], [1]])).clamp(self.least, self.most)
        values = self.loc + self.scale * values
        values = values.where(~self.is_binary | (self.steps * self.scale - 1).abs().gt(1e-6), values.clamp_min(0))
        for index in unusual.argsort(descending=True, stable=True)[:PLACES].tolist():
            if unusual[index] > UNUSUAL:
                yield f"(where) {self.names[index]}", *values[:, index].tolist()  # type: ignore[misc]

    def rows(self, targets: list[str], with_noise: bool) -> Iterator[tuple]:
        """Rows of (regime, weight, target, term, estimate, lower, upper). Those of no regime have None and NaN."""
        experts, total, level = self.experts, self.moments.sum(0), self.level
        lines = self.terms.new_empty(len(self.members), len(targets), self.terms.shape[1])
        for number, members in enumerate(self.members):
            sums = self.moments[members].sum(0)
            weight = float(sums[:, 0, 0].sum() / total[:, 0, 0].sum())
            generalised = experts.generalised and experts.generalised(members)[..., self.index[:, None], self.index]
            for target, name in enumerate(targets):
                line, is_projected = Line.of(sums[target]), experts.noise is not None
                loc, covariance, noise = self._projection(target) if is_projected else self._regression(members, target)
                lines[number, target], dof = loc, max(float(line.dof), 1)
                if generalised is not None:
                    # As in a mixed model, so that what all the groups share goes to the coefficients.
                    mixed = Line.of(generalised[target])
                    loc, covariance = loc + mixed.loc - line.loc, covariance + noise * (mixed.inverse - line.inverse)
                centre, unit = (float(part[len(experts.features) + target]) for part in (experts.loc, experts.scale))
                to_user = torch.cat([loc.new_ones(1), 1 / self.scale]).diag() * unit
                to_user[0, 1:] = -unit * self.loc / self.scale
                half = stats.t.ppf((1 + level) / 2, dof) * (to_user @ covariance * to_user).sum(1).clamp_min(0).sqrt()
                values = (to_user @ loc)[:, None] + half[:, None] * half.new_tensor([0, -1, 1])
                values[0] += centre
                entries: list[tuple] = [
                    (term, *value) for term, value in zip(["(intercept)", *self.names], values.tolist(), strict=True)
                ]
                spreads = unit * (noise * dof / stats.chi2.ppf([0.5, (1 + level) / 2, (1 - level) / 2], dof)) ** 0.5
                entries += [*self.left_out, *[("(noise)", *spreads.tolist())] * with_noise]
                entries += self._places(sums[target], total[target])
                yield from ((number, weight, name, *entry) for entry in entries)
        for name, share in zip(targets, self._linear_shares(lines).tolist(), strict=True):
            yield None, math.nan, name, "(linear share)", share, share, share

    def _linear_shares(self, lines: Tensor) -> Tensor:
        """The R² (o,) of the regimes' `lines` (R, o, P) for the predictions. The gaps between regimes count too."""
        predictions, shares = self.experts.predictions, self.experts.weight / self.experts.weight.sum(0)
        gates = torch.stack([self.experts.gates[:, members].sum(1) for members in self.members])[..., None]
        gates, fitted = gates / gates.sum(0).clamp_min(1e-300), self.terms @ lines.mT
        mean = (gates * fitted).sum(0)
        missed, spread = ((part - (shares * part).sum(0)).square() for part in (predictions - mean, predictions))
        spread = spread + (gates * (fitted - mean).square()).sum(0)
        return (1 - (shares * missed).sum(0) / (shares * spread).sum(0).clamp_min(1e-12)).clamp(0, 1)
