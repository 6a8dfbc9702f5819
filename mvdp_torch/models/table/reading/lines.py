"""A model's lines on the user's own columns, at the rows that it has kept.

There is one, the least squares projection of the predictions (Woody, Carvalho and Murray, 2021), unless the rows
support several regimes (regimes.py).
"""

import copy

import torch
from torch import Tensor
from torch.nn.functional import pad

from mvdp_torch.core.scaling import evenly_spread
from mvdp_torch.errors import InputError
from mvdp_torch.models.reading import Reader
from mvdp_torch.models.reading.merging import moments_of
from mvdp_torch.models.reading.regimes import LinearExperts
from mvdp_torch.models.table.encoder.ramps import fitted_scaler
from mvdp_torch.models.table.parts import Parts
from mvdp_torch.models.table.reading.regimes import find_regimes
from mvdp_torch.models.table.rows import in_user_units

# There is a term for every ROWS_PER_TERM rows, up to MAX_TERMS.
ROWS_PER_TERM, MAX_TERMS = 3, 100
# A row with a value beyond this many standard deviations of all the other rows' would decide that term's slope.
MAX_DEVIATIONS = 10.0


def _chosen_features(model: Parts, x: Tensor) -> Tensor:
    """The features that get a coefficient, those of the most important columns first."""
    usable = x.nan_to_num(-torch.inf).amax(0) > x.nan_to_num(torch.inf).amin(0)
    usable[[column for role, column in model.backbone.roles.columns.items() if role != "time"]] = False
    order = model.source_importances()[model.sources()].argsort(descending=True, stable=True)
    return order[usable[order]][: min(MAX_TERMS, max(1, len(x) // ROWS_PER_TERM))]


def _has_leverage(values: Tensor) -> Tensor:
    """Which rows of `values` (n, d) lie far from all the others in a column of more than two values."""
    squares = (values - values.nanmean(0)).square().nan_to_num(0.0)
    others = (squares.sum(0) - squares * len(values) / max(len(values) - 1, 1)) / len(values)
    ends = (values == values.nan_to_num(torch.inf).amin(0)) | (values == values.nan_to_num(-torch.inf).amax(0))
    is_far = (squares > MAX_DEVIATIONS**2 * others) & (squares > 0.1 * squares.sum(0))
    return (is_far & ~(ends | values.isnan()).all(0)).any(1)


def _imputed_targets(model: Parts, used: Tensor) -> Tensor:
    """The kept rows' targets (n, o), in which a lower bound has become a draw from beyond it."""
    y, censored = model.sample.y[used], model.sample.censored[used] > 0
    if not censored.any():
        return y
    predictive = model(model.sample.x[used])
    below = predictive.cdf(y.nan_to_num(0.0))
    levels = below + (1 - below) * evenly_spread(torch.arange(len(y)).to(y))[:, None]
    return predictive.icdf(levels.clamp(1e-6, 1 - 1e-4)).maximum(y).where(censored, y)


def _predictions(model: Parts, x: Tensor) -> Tensor:
    """At x (n, d), as (3, n, o): the mean over all groups, and the mean and the noise's variance in a row's own."""
    summary = model.summarise(x := model.compression(x))
    in_group = overall = model.predictive(summary)
    if model.roles.groups:
        place = model.backbone.roles.place(x)
        overall = model.predictive(summary._replace(effect=model.effects(place._replace(keys=place.keys * torch.nan))))
    if model.backbone.is_real:
        return torch.stack([overall.mean, in_group.mean, in_group.aleatoric_variance]).double()
    return torch.stack([overall.probs, in_group.probs, in_group.probs * (1 - in_group.probs)]).double()


def _generalised_sums(model: Parts, x: Tensor, terms: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """Xᵀ V⁻¹ X (o, P + 1, P + 1) of X = [`terms`, a column of y], where V is the covariance that the effects give x."""
    place, sums, size = model.backbone.roles.place(model.compression(x)), [], terms.shape[1]
    for effects, targets, weights in copy.deepcopy(model.effects).each(y, weight):
        effects.clear()
        # Switch off the shared term's level and trend, so that the line's coefficients take them up.
        effects.terms[0].logs[:2] = -20
        kept = weights[:, 0] > 1e-6
        gram = effects.smoother(place.take(kept), weights[kept, 0]).gram(torch.cat([terms, targets], 1)[kept])
        sums += [gram[index][:, index] for index in ([*range(size), last] for last in range(size, len(gram)))]
    return torch.stack(sums)


def linear_experts(reader: Reader) -> LinearExperts:
    model, sample = reader.model, reader.model.sample
    if not (used := ~sample.y.isnan().all(1)).any():
        raise InputError("The model has no rows to read since its last change; give it some more.")
    features = _chosen_features(model, sample.x[used])
    used[used.clone()] = ~_has_leverage(sample.x[used][:, features].double())
    x, y = sample.x[used], _imputed_targets(model, used).double()
    (predictions, grouped, noise), weight = _predictions(model, x), (sample.weight[used, None] * ~y.isnan()).double()
    # A censored target says little, so the rows count for less by the censored share.
    information = (1 - sample.censored[used].mean(0)).clamp_min(0.05)
    if (exposure := model.backbone.roles.exposure(x)) is not None:
        exposure = exposure.double().clamp_min(1e-30)[:, None]
        y, predictions, grouped = (part / exposure for part in (y, predictions, grouped))
        noise, weight = noise / exposure**2, weight * exposure
    weight, size = weight / weight.amax(1).mean(), len(features)
    scaler = fitted_scaler(torch.cat([x[:, features].double(), y], 1), weight.amax(1) + 1e-30)
    centre, unit = scaler.loc[size:], scaler.scale[size:]
    terms = pad(((x[:, features] - scaler.loc[:size]) / scaler.scale[:size]).nan_to_num(0.0), (1, 0), value=1.0)
    predictions, effects, regimes = (predictions - centre) / unit, (grouped - predictions) / unit, None
    if model.backbone.is_real and exposure is None:
        # The lines may explain the shared level in time, but not the groups' effects.
        place = model.backbone.roles.place(model.compression(x))
        level = model.effects.term_means(place)[..., 0] if model.effects else 0
        mean, total = (in_user_units(model, x, z).double() for z in (sample.mean[used] + level, sample.total[used]))
        net, mean = ((part - centre) / unit for part in (y - (total - mean), mean))
        regimes = find_regimes(terms, net.nan_to_num(0.0), mean, weight * information)
    shares, gates, values = regimes or (terms[:, :1], terms[:, :1], predictions)
    weight = weight * information if regimes else weight
    order = features.argsort()
    terms = torch.cat([terms[:, :1], terms[:, 1 + order]], 1)
    outputs = torch.arange(y.shape[1], device=y.device)[reader.outputs]

    def generalised(members: list[int]) -> Tensor:
        weights = weight * shares[:, members].sum(1, keepdim=True)
        return _generalised_sums(model, x, terms, values + effects, weights)[outputs]

    columns = torch.cat([order, size + outputs])
    return LinearExperts(
        moments_of(terms, values, weight, shares)[:, outputs],
        features[order].tolist(),
        scaler.loc[columns],
        scaler.scale[columns],
        terms=terms,
        weight=weight[:, outputs],
        predictions=predictions[:, outputs],
        gates=gates,
        noise=None if regimes else (noise / unit.square())[:, outputs],
        generalised=generalised if model.effects else None,
    )
