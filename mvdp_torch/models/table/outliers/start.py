"""The regression's robust start, from which the first gross errors are found.

A target's warp and the basis's scales must be chosen from rows without gross errors. So the start cannot use them: it
has a rough basis fitted to the targets' ranks, and a scale of its own. It is dropped once the regression is fitted.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.buffers import Sized
from mvdp_torch.models.table.columns import compressed, skew_widths
from mvdp_torch.models.table.encoder.basis import Basis
from mvdp_torch.models.table.encoder.inputs import Inputs
from mvdp_torch.models.table.outliers.explanations import (
    MAD_FACTOR,
    MAX_ERROR_SHARE,
    Expected,
    Explanations,
    from_log_scale,
    least_noise,
    log_derivative,
    rounding_step,
    to_log_scale,
)
from mvdp_torch.models.table.outliers.medians import GroupMedians
from mvdp_torch.models.table.ridge import Regression, regress

# It is small, since it has only to see errors that are gross.
MAX_ROWS, MAX_TERMS, CENTRES = 2500, 256, 160
# The kernel's scales are learned only if there are SCALED_ROWS.
SCALED_ROWS, SCALE_STEPS = 300, 12
# The targets are first clipped at this share of each end, and then reweighted a few times.
CLIPPED_SHARE, REWEIGHTINGS = 0.15, 4


class RobustFit(NamedTuple):
    """A regression of `to_log_scale(y, knee)`, with its leave-one-out predictions (n,).

    `score` is a bounded log likelihood of y, for comparing knees.
    """

    knee: Tensor
    regression: Regression
    mean: Tensor
    spread: Tensor
    score: float


def fit_robustly(basis: Basis, features: Tensor, y: Tensor, knee: Tensor, beta: float) -> RobustFit:
    """Weight each of the targets y (n,) by its leave-one-out density to the power `beta`, a few times over."""
    z, ends = to_log_scale(y, knee), y.new_tensor([CLIPPED_SHARE, 1 - CLIPPED_SHARE])
    (low, high), centre = z.quantile(ends), z.median()
    unit = (high - low) / 2 if high > low else (z - centre).abs()[z != centre].min()
    least, z = least_noise(y, knee) / unit, ((z - centre) / unit).clamp(-1e6, 1e6)
    targets, weight, prior = z.clamp((low - centre) / unit, (high - centre) / unit), torch.ones_like(z), None
    for step in range(REWEIGHTINGS + 1):
        fit = regress(basis, features, targets, weight, None if step == REWEIGHTINGS // 2 else prior)
        (mean, variance), prior = fit.left_out(features, targets, weight), fit.prior
        errors = (z - mean) / (spread := variance.sqrt())
        noise = (MAD_FACTOR * errors.abs().median()).clamp_min(least)
        weight = (-beta / 2 * (errors / noise).square()).exp()
        targets = mean + errors.clamp(-10 * noise, 10 * noise) * spread
    misfit, loc = (noise * spread * unit).log() + (errors / noise).square().clamp_max(9) / 2, fit.loc * unit
    loc[0] += centre
    log_jacobians = log_derivative(y, knee)
    score = float((log_jacobians.clamp(*log_jacobians.quantile(ends)) - misfit).mean())
    return RobustFit(knee, fit._replace(loc=loc), mean * unit + centre, spread, score)


class RobustStart(Sized):
    """A regression of each real target under the β-divergence. It is false until it is fitted."""

    widths: Tensor  # (d,), as for `compressed`
    knees: Tensor  # (o,), as for `to_log_scale`
    loc: Tensor  # (F, o)
    root: Tensor  # (o, F, F)

    def __init__(self) -> None:
        super().__init__(buffers="widths knees loc root")
        self.inputs, self.basis, self.medians = Inputs(), Basis(CENTRES).requires_grad_(False), GroupMedians()

    def __bool__(self) -> bool:
        return bool(len(self.widths))

    def _columns(self, x: Tensor) -> Tensor:
        """A skewed column enters on a logarithmic scale too, since the targets may."""
        return torch.cat([x, compressed(x, self.widths)[:, self.widths > 0]], 1)

    def _fit_basis(self, x: Tensor, y: Tensor) -> Tensor:
        """Fit it to the ranks of y (n, o), which gross errors cannot distort much, and return φ (n, F)."""
        self.assign(widths=skew_widths(x))
        x, ranks = self._columns(x), y.argsort(dim=0, stable=True).argsort(0).to(y).where(~y.isnan(), math.nan)
        scores = (ranks - ranks.nanmean(0)) * math.sqrt(12) / len(y)
        self.inputs.fit(x, scores, torch.ones_like(x[:, 0]), MAX_TERMS)
        self.basis.start(terms := self.inputs.terms(self.inputs(x)), scores, CENTRES)
        if len(x) >= SCALED_ROWS:
            self.basis.learn_scales(terms, scores, self.inputs.cell, torch.Generator().manual_seed(0), SCALE_STEPS)
            self.basis.place_centres(terms, CENTRES)
        return self.basis(terms).double()

    def fit(self, x: Tensor, y: Tensor, groups: Sequence[int], beta: float, targets: Sequence[Explanations]) -> None:
        """Fit itself and the `targets`' explanations to distinct, shuffled rows. `groups` are columns of x."""
        self.medians.fit(x, y, groups)
        features = self._fit_basis(self.medians(x[:MAX_ROWS])[0], y[:MAX_ROWS])
        size = features.shape[1]
        knees, loc, root = (features.new_zeros(len(targets), *[size] * dims) for dims in range(3))
        for index, (target, column) in enumerate(zip(targets, y.double().T, strict=True)):
            target.find_fills(self.basis, features, column)
            if not (used := target.usable(column[:MAX_ROWS])).any():
                continue
            values, trials = column[:MAX_ROWS][used], [column.new_zeros(())]
            if (values >= 0).double().mean() > 1 - MAX_ERROR_SHARE:
                trials.append(values[values > 0].quantile(0.15) / 4 + rounding_step(values))
            fits = (fit_robustly(self.basis, features[used], values, knee, beta) for knee in trials)
            best = max(fits, key=lambda fit: fit.score)
            knees[index], loc[index], root[index] = best.knee, best.regression.loc, best.regression.root
            expected = Expected(from_log_scale(best.mean, best.knee), best.spread, features[used])
            target.fit(self.basis, values, expected, best.knee, centred=True)
        self.assign(knees=knees, loc=loc.T, root=root)

    def forward(self, x: Tensor) -> Expected:
        """What it expects at x (n, d). That is NaN for a row whose group is too small to have a median."""
        x, judged = self.medians(x)
        features = self.basis(self.inputs.terms(self.inputs(self._columns(x))))
        values = torch.stack(list(map(from_log_scale, (features @ self.loc).T, self.knees)), 1)
        spread = (1 + (features @ self.root).square().sum(2).T).sqrt()
        return Expected(values.where(judged[:, None], math.nan), spread, features)
