"""The regression's start on a sample: its basis, the variances of any effects, and a first E-step.

The effects are integrated out by generalised least squares, whose cost grows with the features. So it uses the first
few, which `GroupLevels` keeps. They lack the time, since a trend belongs to the effects, which carry it on.
"""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows
from mvdp_torch.models.table.effects import GroupLevels, Place
from mvdp_torch.models.table.effects.effects import TargetEffects
from mvdp_torch.models.table.effects.smoother import Smoother
from mvdp_torch.models.table.encoder.basis import Basis
from mvdp_torch.models.table.encoder.ramps import SAMPLE_ROWS
from mvdp_torch.models.table.likelihood import Linearisation, Working
from mvdp_torch.models.table.model import TableModel
from mvdp_torch.models.table.regression import row_precision
from mvdp_torch.models.table.ridge import Regression, regress
from mvdp_torch.models.table.rows import Latent, working_targets

# Each round updates the terms' variances once, from DRAWS draws. For censored targets and totals it also takes
# NEWTON_STEPS steps of iteratively reweighted least squares.
ROUNDS, NEWTON_STEPS, DRAWS = 3, 3, 6
# The drift is chosen by backtests, which forecast from these quantiles of the time.
ORIGINS, MIN_LATER_ROWS = (0.5, 0.65, 0.8), 10
# A backtest's errors are correlated, so they count as only FORECASTS observations against the drift's exponential
# prior. Its scale and the candidate DRIFTS are in units of the median forecast variance.
FORECASTS, DRIFT_SCALE = 10, 4.0
DRIFTS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0)


@torch.no_grad()
def start_regression(model: TableModel, latent: Latent, generator: torch.Generator | None) -> Tensor:
    """Start from distinct, shuffled rows, and return their mean (n, o) without the effects.

    Without a `generator`, the basis stays as it is.
    """
    backbone, observed = model.backbone, latent.observed
    model.linearisation.load_state_dict(Linearisation().state_dict())
    model.group_levels = GroupLevels().to(latent.weight)
    for effects in model.effects:
        effects.start(backbone.roles.long_cycle(model.time_as_date()))

    def fit_basis(z: Tensor, weight: Tensor, learn: bool) -> None:
        if generator is not None:
            rows = Rows(latent.x, z.to(latent.weight), weight.to(latent.weight)).with_weight().take(slice(SAMPLE_ROWS))
            backbone.fit_basis(rows, model.sources(), generator if learn else None)

    if model.task != "regression" or (observed.is_normal and not model.effects):
        fit_basis(observed.values, latent.weight, learn=True)
        return torch.zeros_like(observed.values)
    return _start_mixed_model(model, latent, fit_basis)


def _start_mixed_model(model: TableModel, latent: Latent, fit_basis: Callable[[Tensor, Tensor, bool], None]) -> Tensor:
    backbone, observed, point, levels = model.backbone, latent.observed, model.linearisation, model.group_levels
    place, time = backbone.roles.place(latent.x), backbone.roles.columns.time
    x, generator = backbone.roles.inputs(latent.x, with_time=False), torch.Generator().manual_seed(0)
    fixed = mean = observed.first_mean().double()
    point.assign(noise=model.effects.noise, overdispersion=torch.zeros_like(mean[0]))
    fit_basis(mean.masked_fill(observed.values.isnan(), torch.nan), latent.weight, False)
    # The first round is repeated if the groups turn out to have slopes.
    for turn in range(-1, ROUNDS):
        if turn == 0 and not _choose_slopes(model, latent, place, fixed):
            continue
        if turn == 1:
            z, weight, effect, scale = working_targets(model, latent, fixed)
            fit_basis(z - effect, row_precision(weight / scale, z), True)
        if turn in (-1, 1):
            levels.copy_basis(backbone.inputs, backbone.basis, x, time)
            features = levels.features(x).double()
        for step in reversed(range(1 if observed.is_normal else NEWTON_STEPS)):
            working = point.working(observed, mean)
            fixed = features @ _step(model, features, place, working, latent.weight, None if step else generator)
            mean = fixed + model.effects(place).mean if model.effects else fixed
            point.assign(noise=model.effects.noise)
        if turn >= 0 and observed.is_normal and place.keys.shape[1]:
            for effects, *rows in model.effects.each_with_rows(
                place, observed.values - fixed, working.precision * latent.weight[:, None]
            ):
                effects.learn_scales(*rows)
                effects.clear()
                effects.absorb(*rows)
            mean = fixed + model.effects(place).mean
        if observed.exposure is not None:
            point.assign(overdispersion=observed.likeliest_overdispersion(mean, latent.weight))
    if time is not None:
        values, precision, _ = point.working(observed, mean)
        for effects, z, weight in model.effects.each(values.double(), precision * latent.weight[:, None]):
            effects.assign(drift=_drift(levels.basis, effects, features, place, z[:, 0], weight[:, 0]))
    if not place.keys.shape[1]:
        model.group_levels = GroupLevels().to(latent.weight)
    return fixed


def _choose_slopes(model: TableModel, latent: Latent, place: Place, fixed: Tensor) -> bool:
    """Whether the effects get any slopes, given the regression's mean `fixed` (n, o)."""
    if not model.effects or not len(blocks := model.backbone.roles.slopes.blocks):
        return False
    (z, weight, *_), has_slopes = working_targets(model, latent, fixed), False
    for effects, rows, residuals, weights in model.effects.each_with_rows(place, z - fixed, weight):
        has_slopes |= effects.choose_slopes(rows, blocks, residuals, weights)
        effects.absorb(rows, residuals, weights)
    return has_slopes


def _regress(
    basis: Basis, effects: TargetEffects, features: Tensor, place: Place, z: Tensor, weight: Tensor, count: Tensor
) -> tuple[Regression, Smoother]:
    """Of z (n,) on `features` (n, F), with the `effects` integrated out."""
    effects.clear()
    smoother = effects.smoother(place, weight)
    return regress(basis, features, z, weight, count=count, gram=smoother.gram), smoother


def _step(
    model: TableModel,
    features: Tensor,
    place: Place,
    working: Working,
    weight: Tensor,
    generator: torch.Generator | None,
) -> Tensor:
    """Fit the coefficients (F, o), and condition the effects. With a `generator`, learn their variances too."""
    locs, weight = [], weight.double()[:, None]
    for effects, z, weights, count in model.effects.each(
        working.values.double(), weight * working.precision, weight * working.errors
    ):
        used = weights[:, 0] > 0
        design, rows, z, weights, count = features[used], place.take(used), z[used], weights[used, 0], count[used, 0]
        fit, smoother = _regress(model.group_levels.basis, effects, design, rows, z[:, 0], weights, count.sum())
        residuals = z - design @ fit.loc[:, None]
        effects.assign(noise=fit.prior.noise[0])
        if generator is not None and smoother.terms:
            # Draws of the coefficients make this the restricted likelihood (Patterson and Thompson, 1971).
            normal = torch.randn(len(fit.loc), DRAWS // 2, generator=generator, dtype=torch.float64).to(z)
            shifts = design @ (fit.root @ normal) * fit.prior.noise.sqrt()
            effects.learn(smoother, residuals + torch.cat([shifts, -shifts], 1), count, generator)
        effects.clear()
        effects.absorb(rows, residuals, weights)
        locs.append(fit.loc)
    return torch.stack(locs, 1)


def _drift(basis: Basis, effects: TargetEffects, features: Tensor, place: Place, z: Tensor, weight: Tensor) -> Tensor:
    """How much more variance backtests show than the effects predict, for each unit of time ahead."""
    effects, trials, used = copy.deepcopy(effects), [], weight > 0
    for origin in place.time[used].quantile(z.new_tensor(ORIGINS), interpolation="lower").unique():
        early, late = used & (place.time <= origin), used & (place.time > origin)
        if min(early.sum(), late.sum()) < MIN_LATER_ROWS:
            continue
        rows = place.take(early)
        fit, _ = _regress(basis, effects, features[early], rows, z[early], weight[early], early.sum().to(z))
        effects.clear()
        effects.absorb(rows, (z - features @ fit.loc)[early, None], weight[early])
        effect = effects(place.take(late))
        # The effects' variance already covers the overall level, so the leverage is of centred features.
        leverage = ((features[late] - features[early].mean(0)) @ fit.root).square().sum(1)
        variance = effect.variance[:, 0] + effects.noise * (leverage + effect.scale[:, 0] / weight[late])
        errors = z[late] - features[late] @ fit.loc - effect.mean[:, 0]
        trials.append(
            torch.stack(
                [errors.square() / effect.scale[:, 0], variance / effect.scale[:, 0], place.time[late] - origin]
            )
        )
    if not trials:
        return z.new_zeros(())
    squares, variance, ahead = torch.cat(trials, 1)
    drifts = z.new_tensor(DRIFTS) * variance.median()
    variances = variance + drifts[:, None] * ahead
    # A Student-t's likelihood, so that a few wild rows do not decide.
    losses = (variances.log() + 9 * (squares / variances / 6).log1p()).mean(1) / 2
    return drifts[(losses * FORECASTS + drifts / variance.median() / DRIFT_SCALE).argmin()]
