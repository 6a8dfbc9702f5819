"""A model's regimes: linear experts on the user's own columns, grown on the rows that the model has kept.

The model's own experts work on the errors of its encoder, and on a warped scale, so nobody could read them. These are
the same kind of mixture on the raw terms. If lines alone describe the rows about as well as the model does, they are
the regimes. Otherwise the model's nonlinear part is subtracted first, and the regimes are the remaining modes.
"""

import copy
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.scaling import evenly_spread, rounding_variance
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.errors import InputError
from mvdp_torch.models.reading.regimes import Line, LinearExperts
from mvdp_torch.models.table.encoder.ramps import fitted_scaler
from mvdp_torch.models.table.parts import Parts
from mvdp_torch.nn.growth import grow
from mvdp_torch.posteriors.experts import ExpertsPosterior

# There is a term for every ROWS_PER_TERM rows, up to MAX_TERMS. Only the first SEARCHED_TERMS can define regimes.
ROWS_PER_TERM, MAX_TERMS, SEARCHED_TERMS, MAX_EXPERTS = 3, 100, 10, 6
# Lines alone may fall short of the model's log likelihood by this much in all, and by this much a row.
SLACK, SLACK_PER_ROW = 10.0, 0.02
MAX_DEVIATIONS = 10.0


def _projection(terms: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """The least squares coefficients (P, o) of y (n, o) on `terms` (n, P), with `weight` (n, o)."""
    return Line.of(_moments(terms, y, weight)).loc.T


def _moments(terms: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    values = torch.cat([terms.expand(y.shape[1], -1, -1), y.T[..., None]], 2)
    return (values * weight.T[..., None]).mT @ values


def _experts(terms: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, float]:
    """The responsibilities (n, K) of a mixture of lines in the first of the `terms` (n, P), and its log likelihood."""
    errors = (y - terms @ _projection(terms, y, weight)).masked_fill(weight == 0, torch.nan)
    unit, inputs = errors.square().nanmean(0).sqrt().clamp_min(1e-9), terms[:, : 1 + SEARCHED_TERMS]
    posterior = ExpertsPosterior(MAX_EXPERTS, inputs.shape[1], y.shape[1], concentration=1.0, gate_only=0).to(y)
    x = pad(inputs.clamp(-MAX_DEVIATIONS, MAX_DEVIATIONS), (1, 0))
    rows = Rows(x[:, None], (errors / unit)[:, None], weight.amax(1))
    grow(posterior, rows, rows.count, search=True, thorough=True)
    shares = posterior.log_joints(rows).log_joint[:, 0].softmax(1)
    moments = torch.stack([_moments(terms, y, weight * own[:, None]) for own in shares.T])
    lines, gates = Line.of(moments), posterior.gates.log_mean(x[:, 1:], shares.shape[1])
    misfit = (moments[..., 0, 0] * (lines.squares / lines.dof.clamp_min(1)).clamp_min(1e-12).log()).sum() / 2
    return shares, float(rows.weighted((shares * gates - shares.xlogy(shares)).sum(1)).sum() - misfit)


def _chosen_terms(model: Parts, count: int) -> Tensor:
    """The features that get a coefficient, those of the most important columns first."""
    x, roles = model.sample.x, model.backbone.roles.columns
    usable = x.nan_to_num(-torch.inf).amax(0) > x.nan_to_num(torch.inf).amin(0)
    usable[[column for role, column in roles.items() if role != "time"]] = False
    order = model.source_importances()[model.sources()].argsort(descending=True, stable=True)
    return order[usable[order]][: min(MAX_TERMS, max(1, count // ROWS_PER_TERM))]


def _targets(model: Parts, used: Tensor) -> tuple[Tensor, Tensor]:
    """The kept rows' targets (n, o) and their weights. A total becomes a rate, and a bound a draw from beyond it."""
    sample = model.sample
    x, y, censored = sample.x[used], sample.y[used], sample.censored[used] > 0
    weight = (sample.weight[used] / sample.weight[used].mean())[:, None] * ~y.isnan()
    if censored.any():
        predictive = model(x)
        below = predictive.cdf(y.nan_to_num(0.0))
        levels = below + (1 - below) * evenly_spread(torch.arange(len(y)).to(y))[:, None]
        y = predictive.icdf(levels.clamp(1e-6, 1 - 1e-4)).maximum(y).where(censored, y)
        # Imputed values carry no information, so the weights shrink by the censored share.
        weight = weight * (~censored).double().mean(0).clamp_min(0.05)
    if (exposure := model.backbone.roles.exposure(x)) is not None:
        y, weight = y / exposure.clamp_min(1e-30)[:, None], weight * (exposure / exposure.mean())[:, None]
    return y.double(), weight.double()


def linear_experts(model: Parts, encoder: ColumnEncoder, link: Callable[[Tensor], Tensor]) -> LinearExperts:
    """Fit the lines to the model's kept rows. `link` takes its latent values to the user's units."""
    sample = model.sample
    if not (used := ~sample.y.isnan().all(1)).any():
        raise InputError("The model has no rows to read since its last change; give it some more.")
    (y, weight), x, chosen = _targets(model, used), sample.x[used], _chosen_terms(model, int(used.sum()))
    scaler = fitted_scaler(values := torch.cat([x[:, chosen].double(), y], 1), weight.amax(1) + 1e-30)
    terms, y = scaler(values).nan_to_num(0.0).tensor_split([len(chosen)], 1)
    terms, unit = pad(terms, (1, 0), value=1.0), scaler.scale[len(chosen) :]
    # The lines may explain the shared level in time, but not the groups' effects.
    level = model.effects.term_means(model.backbone.roles.place(x))[..., 0] if model.effects else 0
    mean, total = (link(own).double() / unit for own in (sample.mean[used] + level, sample.total[used]))
    net, nonlinear = y - (total - mean), mean - terms @ _projection(terms, mean, weight)
    # Held-back predictions are noisy, so the nonlinear part is shrunk by its regression coefficient on the targets.
    factor = (weight * nonlinear * net).sum(0) / (weight * nonlinear.square()).sum(0).clamp_min(1e-12)
    nonlinear = nonlinear * factor.clamp(0, 1.5)
    if model.roles.exposure is None:
        # Rounded values are dithered, or each would become a regime.
        steps = evenly_spread(torch.arange(len(y)).to(y))[:, None] - 0.5
        dither = steps * (12 * rounding_variance(y)).sqrt()
        (lines, fit), (shares, rival) = (_experts(terms, own + dither, weight) for own in (net, net - nonlinear))
        if lines.shape[1] > 1 and fit > rival - SLACK - SLACK_PER_ROW * len(y):
            shares, nonlinear = lines, 0 * nonlinear
    else:
        # Totals have one regime. Splitting the rows by predicted size only lets the intervals allow for unequal noise.
        shares = one_hot(total[:, 0].argsort().argsort() * 4 // len(y)).to(y)
    moments = torch.stack([_moments(terms, net - nonlinear, weight * own[:, None]) for own in shares.T])

    def generalised(members: list[int]) -> Tensor:
        own, place = weight * shares[:, members].sum(1, keepdim=True), model.backbone.roles.place(x)
        effects, found = copy.deepcopy(model.effects), []
        for one, target, weights in effects.each(y - nonlinear, own):
            one.clear()
            # Switch off the shared term's level and trend, so that the line's coefficients take them up.
            one.terms[0].logs[:2] = -20
            kept = weights[:, 0] > 1e-6
            found.append(one.smoother(place.take(kept), weights[kept, 0]).gram(torch.cat([terms, target], 1)[kept]))
        return torch.stack(found)

    order = chosen.argsort()
    index = torch.cat([order.new_zeros(1), 1 + order, order.new_full((1,), 1 + len(order))])
    units = torch.cat([order, len(order) + torch.arange(y.shape[1], device=order.device)])
    names, is_level = encoder.feature_names, torch.tensor(encoder.is_level, device=order.device)
    curved = (weight * nonlinear.square()).sum(0)
    return LinearExperts(
        moments[..., index[:, None], index],
        [names[own] for own in chosen[order]],
        scaler.loc[units],
        scaler.scale[units],
        curved,
        curved + torch.inf,
        is_level[chosen[order]],
        (lambda members: generalised(members)[..., index[:, None], index]) if model.effects else None,
    )
