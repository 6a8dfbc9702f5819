"""A small mixed model: a kernel regression and the effects, under the targets' own likelihood."""

import copy

import torch
from torch import Tensor

from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.linalg import cholesky
from mvdp_torch.models.table.effects.effects import Effects, Smoother, TargetEffects
from mvdp_torch.models.table.effects.likelihood import Observed, Working
from mvdp_torch.models.table.encoder.basis import Basis, fit_rough_basis
from mvdp_torch.models.table.encoder.inputs import Inputs
from mvdp_torch.models.table.encoder.ramps import z_scores
from mvdp_torch.models.table.linear import learn_ridge, solve
from mvdp_torch.models.table.roles import Place

CENTRES = 128
# Each round updates the terms' variances once, from DRAWS draws. For censored targets and totals it also takes
# NEWTON_STEPS steps of iteratively reweighted least squares.
ROUNDS, NEWTON_STEPS, DRAWS = 3, 3, 6
# The drift is chosen by backtests, which forecast from these quantiles of the time.
ORIGINS, MIN_LATER_ROWS = (0.5, 0.65, 0.8), 10
# A backtest's errors are correlated, so they count as only FORECASTS observations against the drift's exponential
# prior. Its scale and the candidate DRIFTS are in units of the median forecast variance.
FORECASTS, DRIFT_SCALE = 10, 4.0
DRIFTS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0)


def _regress(
    basis: Basis, effects: TargetEffects, features: Tensor, place: Place, z: Tensor, weight: Tensor, count: float
) -> tuple[Tensor, Tensor, Tensor, Smoother]:
    """Generalised least squares of z (n,) on `features` (n, F), with the `effects` integrated out.

    Returns the coefficients (F,), the Cholesky factor of their precision, the noise, and the effects' smoother.
    """
    effects.clear()
    smoother, both = effects.smoother(place, weight), torch.cat([features, z[:, None]], 1)
    sums = smoother.gram(both)
    sums.diagonal().add_(1e-9 * (weight @ both.square()))
    ridge = learn_ridge(basis, sums[None, :-1, :-1], sums[:-1, -1:], sums[-1, -1:], z.new_tensor([count]), 1)
    tril = cholesky(sums[:-1, :-1] + ridge.precision[0])
    return torch.cholesky_solve(sums[:-1, -1:], tril)[:, 0], tril, ridge.noise[0], smoother


class Pilot(Sized):
    """A first fit that separates the effects from the columns. It sees no time among its inputs.

    It is fitted only for groups, a time, censoring or an exposure, and is false until then.
    """

    loc: Tensor  # (F, o)
    between: Tensor  # (F, o), which predict a new group's effect from its row's inputs
    overdispersion: Tensor  # (o,)

    def __init__(self, groups: int, size: int) -> None:
        super().__init__(buffers="loc between overdispersion")
        self.inputs, self.basis, self.effects = Inputs(), Basis(CENTRES), Effects(groups, size, pooled=False)
        self.requires_grad_(False)

    def __bool__(self) -> bool:
        return bool(len(self.loc))

    def features(self, x: Tensor) -> Tensor:
        return self.basis(self.inputs.terms(self.inputs(x)))

    def forward(self, x: Tensor) -> Tensor:
        """The means (n, o) at x (n, d), without the effects."""
        return self.features(x) @ self.loc

    def working(self, observed: Observed, mean: Tensor) -> Working:
        return observed.working(mean, self.effects.noise.to(mean), self.overdispersion.to(mean))

    @torch.no_grad()
    def fit(self, x: Tensor, place: Place, observed: Observed, weight: Tensor, timed: bool) -> None:
        """Fit the regression and the effects to shuffled rows of positive `weight` (n,)."""
        generator, mean = torch.Generator().manual_seed(0), observed.first_mean().double()
        self.assign(overdispersion=torch.zeros_like(mean[0]))
        for one in self.effects:
            one.start(timed)
        fixed = mean
        for turn in range(ROUNDS):
            if turn < 2:
                values, precision, _ = self.working(observed, mean)
                # The scales are learned without weights, so the error of a row of low precision is shrunk instead.
                z = fixed + (values - mean) * precision.clamp_max(1) if turn else mean
                features = fit_rough_basis(
                    self.inputs, self.basis, x, z_scores(z).to(x), weight, generator if turn else None
                )
            for step in reversed(range(1 if observed.is_normal else NEWTON_STEPS)):
                self._step(features, place, self.working(observed, mean), weight, None if step else generator)
                fixed = features @ self.loc.double()
                mean = fixed + self.effects(place).mean if self.effects else fixed
            if observed.exposure is not None:
                self.assign(overdispersion=observed.likeliest_overdispersion(mean, weight))
        if place.keys.shape[1]:
            self.assign(between=self._between(features, place))
        if timed:
            values, precision, _ = self.working(observed, mean)
            for one, z, weights in self.effects.each(values, precision * weight[:, None]):
                one.assign(drift=self._drift(one, features, place, z[:, 0], weights[:, 0]))

    def _step(
        self,
        features: Tensor,
        place: Place,
        working: Working,
        weight: Tensor,
        generator: torch.Generator | None,
    ) -> None:
        """Fit the coefficients, and condition the effects. With a `generator`, learn their variances too."""
        locs, weight = [], weight.double()[:, None]
        for one, z, weights, count in self.effects.each(
            working.values, weight * working.precision, weight * working.errors
        ):
            used = weights[:, 0] > 0
            own, rows, z, weights, count = features[used], place.take(used), z[used], weights[used, 0], count[used, 0]
            loc, tril, noise, smoother = _regress(self.basis, one, own, rows, z[:, 0], weights, float(count.sum()))
            residuals = z - own @ loc[:, None]
            one.assign(noise=noise)
            if generator is not None and smoother.terms:
                # Draws of the coefficients make this the restricted likelihood (Patterson and Thompson, 1971).
                normal = torch.randn(len(loc), DRAWS // 2, generator=generator, dtype=torch.float64).to(loc)
                shifts = own @ torch.linalg.solve_triangular(tril.T, normal, upper=True) * noise.sqrt()
                one.learn(smoother, residuals + torch.cat([shifts, -shifts], 1), count, generator)
            one.clear()
            one.absorb(rows, residuals, weights)
            locs.append(loc)
        self.assign(loc=torch.stack(locs, 1))

    def _between(self, features: Tensor, place: Place) -> Tensor:
        """Regress the groups' effects on their rows' features, with each group as one observation.

        This captures how the relation between groups differs from that within them (Mundlak, 1978).
        """
        effects = (self.effects(place).mean - self.effects(place._replace(keys=place.keys * torch.nan)).mean).double()
        _, owner, sizes = place.keys.nan_to_num(torch.inf).unique(dim=0, return_inverse=True, return_counts=True)
        weighted, count = features.T / sizes[owner], effects.new_full(effects.shape[1:], len(sizes))
        gram, cross = (weighted @ features)[None], weighted @ effects
        squares = (effects.square().T / sizes[owner]).sum(1)
        return solve(cholesky(gram + learn_ridge(self.basis, gram, cross, squares, count, len(count)).precision), cross)

    def _drift(self, effects: TargetEffects, features: Tensor, place: Place, z: Tensor, weight: Tensor) -> Tensor:
        """How much more variance backtests show than the effects predict, for each unit of time ahead."""
        effects, trials, used = copy.deepcopy(effects), [], weight > 0
        for origin in place.time[used].quantile(z.new_tensor(ORIGINS), interpolation="lower").unique():
            early, late = used & (place.time <= origin), used & (place.time > origin)
            if min(early.sum(), late.sum()) < MIN_LATER_ROWS:
                continue
            rows = place.take(early)
            loc, tril, *_ = _regress(
                self.basis, effects, features[early], rows, z[early], weight[early], float(early.sum())
            )
            effects.clear()
            effects.absorb(rows, (z - features @ loc)[early, None], weight[early])
            effect = effects(place.take(late))
            # The effects' variance already covers the overall level, so the leverage is of centred features.
            centred = (features[late] - features[early].mean(0)).T
            leverage = torch.linalg.solve_triangular(tril, centred, upper=False).square().sum(0)
            variance = effect.variance[:, 0] + effects.noise * (leverage + 1 / weight[late])
            errors = z[late] - features[late] @ loc - effect.mean[:, 0]
            trials.append(torch.stack([errors.square(), variance, place.time[late] - origin]))
        if not trials:
            return z.new_zeros(())
        squares, variance, ahead = torch.cat(trials, 1)
        drifts = z.new_tensor(DRIFTS) * variance.median()
        variances = variance + drifts[:, None] * ahead
        # A Student-t's likelihood, so that a few wild rows do not decide.
        losses = (variances.log() + 9 * (squares / variances / 6).log1p()).mean(1) / 2
        return drifts[(losses * FORECASTS + drifts / variance.median() / DRIFT_SCALE).argmin()]
