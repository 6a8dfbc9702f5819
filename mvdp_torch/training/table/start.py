"""The regression's start on a sample: its basis, the variances of any effects, and a first E-step.

The effects are integrated out by generalised least squares, whose cost grows with the features. So it uses the first
few, which `GroupLevels` keeps. They lack the time, since a trend belongs to the effects, which carry it on.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows
from mvdp_torch.models.table.effects import GroupLevels, Place
from mvdp_torch.models.table.effects.effects import SLOPE_SEARCHES, TargetEffects
from mvdp_torch.models.table.effects.smoother import Smoother
from mvdp_torch.models.table.encoder.basis import Basis
from mvdp_torch.models.table.encoder.ramps import SAMPLE_ROWS
from mvdp_torch.models.table.likelihood import Linearisation
from mvdp_torch.models.table.model import TableModel
from mvdp_torch.models.table.regression import row_precision
from mvdp_torch.models.table.ridge import Regression, regress
from mvdp_torch.models.table.rows import Latent, working_targets

# Each round updates the terms' variances once, from DRAWS draws. For censored targets and totals it takes NEWTON_STEPS.
# LATER_ROUNDS follow the learning of the basis's scales.
LATER_ROUNDS, NEWTON_STEPS, DRAWS = 2, 3, 6
# The sample keeps at least this many groups, if there are so many.
MIN_GROUPS = 500
# The drift is chosen by backtests, which forecast from these quantiles of the time.
ORIGINS, MIN_LATER_ROWS = (0.5, 0.65, 0.8), 10
# A backtest's errors are correlated, so they count as only FORECASTS observations against the drift's exponential
# prior. Its scale and the candidate DRIFTS are in units of the median forecast variance.
FORECASTS, DRIFT_SCALE = 10, 4.0
DRIFTS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0)


def of_whole_groups(rows: Rows, columns: Sequence[int]) -> Rows:
    """At most `SAMPLE_ROWS` of the shuffled `rows`. Of many groups, only some are kept, so that each has its rows."""
    if columns and len(rows.x) > SAMPLE_ROWS:
        keys = (rows.x[:, column].nan_to_num(torch.inf).unique(return_inverse=True) for column in columns)
        distinct, group = max(keys, key=lambda pair: len(pair[0]))
        count = max(MIN_GROUPS, len(distinct) * SAMPLE_ROWS // len(rows.x) // 2)
        rows = rows.take(
            torch.randperm(len(distinct), generator=torch.Generator().manual_seed(0)).to(group)[group] < count
        )
    return rows.take(slice(SAMPLE_ROWS))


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
            rows = Rows(latent.x, z.to(latent.weight), weight.to(latent.weight)).with_weight()
            backbone.fit_basis(rows, model.sources(), generator if learn else None)

    if model.task != "regression" or (observed.is_normal and not model.effects):
        fit_basis(observed.values, latent.weight, learn=True)
        return torch.zeros_like(observed.values)
    mixed = MixedModel(model, latent)
    fit_basis(mixed.fixed.masked_fill(observed.values.isnan(), torch.nan), latent.weight, learn=False)
    mixed.copy_basis()
    mixed.fit_round()
    for _ in range(SLOPE_SEARCHES):
        if not mixed.add_slopes():
            break
        mixed.fit_round()
        mixed.learn_scales()
    z, weight, effect, scale = working_targets(model, latent, mixed.fixed)
    fit_basis(z - effect, row_precision(weight / scale, z), learn=True)
    mixed.copy_basis()
    for _ in range(LATER_ROUNDS):
        mixed.fit_round()
        mixed.learn_scales()
    if backbone.roles.columns.time is not None:
        mixed.backtest()
    if not model.roles.groups:
        model.group_levels = GroupLevels().to(latent.weight)
    return mixed.fixed


class MixedModel:
    """The regression's first features and the model's effects, on shuffled rows in memory.

    Attributes:
        fixed: The rows' mean (n, o) without the effects.
    """

    def __init__(self, model: TableModel, latent: Latent) -> None:
        self.model, self.latent, self.effects, self.basis = model, latent, model.effects, model.group_levels.basis
        self.place, self.generator = model.backbone.roles.place(latent.x), torch.Generator().manual_seed(0)
        self.fixed = latent.observed.first_mean().double()
        model.linearisation.assign(noise=self.effects.noise, overdispersion=torch.zeros_like(self.fixed[0]))
        self._take_e_step(self.fixed)

    def _take_e_step(self, mean: Tensor) -> None:
        self.mean, (z, precision, errors) = mean, self.model.linearisation.working(self.latent.observed, mean)
        weight = self.latent.weight.double()[:, None]
        self.z, self.weight, self.count = z.double(), weight * precision, weight * errors

    def copy_basis(self) -> None:
        backbone, levels = self.model.backbone, self.model.group_levels
        x = backbone.roles.inputs(self.latent.x, with_time=False)
        levels.copy_basis(backbone.inputs, backbone.basis, x, backbone.roles.columns.time)
        self.features = levels.features(x).double()

    def fit_round(self) -> None:
        """Fit the coefficients by iteratively reweighted least squares, and update the terms' variances once."""
        observed, linearisation = self.latent.observed, self.model.linearisation
        for steps_left in reversed(range(1 if observed.is_normal else NEWTON_STEPS)):
            each = self.effects.each(self.z, self.weight, self.count)
            self.fixed = self.features @ torch.stack([self._step(not steps_left, *one) for one in each], 1)
            mean = self.fixed + self.effects(self.place).mean if self.effects else self.fixed
            linearisation.assign(noise=self.effects.noise)
            if observed.exposure is not None and not steps_left:
                linearisation.assign(overdispersion=observed.likeliest_overdispersion(mean, self.latent.weight))
            self._take_e_step(mean)

    def _step(self, learn: bool, effects: TargetEffects, z: Tensor, weight: Tensor, count: Tensor) -> Tensor:
        """Fit one target's coefficients (F,), and condition its `effects`. With `learn`, their variances too."""
        used = weight[:, 0] > 0
        features, place, z, weight, count = (
            self.features[used],
            self.place.take(used),
            z[used],
            weight[used, 0],
            count[used, 0],
        )
        fit, smoother = _regress(self.basis, effects, features, place, z[:, 0], weight, count.sum())
        residuals = z - features @ fit.loc[:, None]
        effects.assign(noise=fit.prior.noise[0])
        if learn and smoother.terms:
            # Draws of the coefficients make this the restricted likelihood (Patterson and Thompson, 1971).
            normal = torch.randn(len(fit.loc), DRAWS // 2, generator=self.generator, dtype=torch.float64).to(z)
            shifts = features @ (fit.root @ normal) * fit.prior.noise.sqrt()
            effects.learn(smoother, residuals + torch.cat([shifts, -shifts], 1), count, self.generator)
        effects.reabsorb(place, residuals, weight)
        return fit.loc

    def _each(self) -> Iterator[Any]:
        return self.effects.each_with_rows(self.place, self.z - self.fixed, self.weight)

    def add_slopes(self) -> bool:
        """Whether the effects get any further slopes."""
        if not self.effects or not len(blocks := self.model.backbone.roles.slopes.blocks):
            return False
        return sum(effects.add_slopes(place, blocks, *rows) for effects, place, *rows in self._each()) > 0

    def learn_scales(self) -> None:
        """The errors of working targets are no sample of the noise, so those keep a common scale."""
        for effects, *rows in self._each() if self.latent.observed.is_normal and self.model.roles.groups else ():
            effects.learn_scales(*rows)
            effects.reabsorb(*rows)

    def backtest(self) -> None:
        for effects, z, weight in self.effects.each(self.z, self.weight):
            effects.assign(drift=_drift(self.basis, effects, self.features, self.place, z[:, 0], weight[:, 0]))


def _regress(
    basis: Basis, effects: TargetEffects, features: Tensor, place: Place, z: Tensor, weight: Tensor, count: Tensor
) -> tuple[Regression, Smoother]:
    """Of z (n,) on `features` (n, F), with the `effects` integrated out."""
    effects.clear()
    smoother = effects.smoother(place, weight)
    return regress(basis, features, z, weight, count=count, gram=smoother.gram), smoother


def _drift(basis: Basis, effects: TargetEffects, features: Tensor, place: Place, z: Tensor, weight: Tensor) -> Tensor:
    """How much more variance backtests show than the effects predict, for each unit of time ahead."""
    effects, trials, used = copy.deepcopy(effects), [], weight > 0
    for origin in place.time[used].quantile(z.new_tensor(ORIGINS), interpolation="lower").unique():
        early, late = used & (place.time <= origin), used & (place.time > origin)
        if min(early.sum(), late.sum()) < MIN_LATER_ROWS:
            continue
        rows = place.take(early)
        fit, _ = _regress(basis, effects, features[early], rows, z[early], weight[early], early.sum().to(z))
        effects.reabsorb(rows, (z - features @ fit.loc)[early, None], weight[early])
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
