"""A series' latest points, and the centre and unit in which each hypothesis sees them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.changepoint.kernels.hypotheses import NEARBY
from mvdp_torch.changepoint.methods import Method
from mvdp_torch.changepoint.segment_models import Context
from mvdp_torch.changepoint.variational.units import first_unit, typical_change

# Limits on standardised values, which keep their squares finite and their regressions solvable.
MAX_VALUE, MAX_REGRESSOR = 1e50, 1e6
# The level is the median of this many latest values, and the scale is measured once the window holds this many.
LEVEL_POINTS, SCALE_POINTS = 16, 24
ARRAYS = ("values", "filled", "covariates", "level", "scale", "centre", "unit", "flat")


class Points(NamedTuple):
    """n points as each hypothesis sees them."""

    y: Tensor  # (R, d, n), standardised, and 0 where missing
    present: Tensor | None  # (d, n), if a point has some features and lacks others
    inside: np.ndarray  # (R, n), whether a point was observed, and lies in the hypothesis's segment
    context: Context


class Window:
    """`values` (d, ages) and the standardised `covariates` (c, ages) have the newest first. `filled` is the values
    with each gap holding the one before it.

    `level` and `scale` (d,) follow the series unless they were given. A hypothesis takes them as its `centre` and
    `unit` (R, d) when it opens. While the series is `flat`, it has not varied, and the scale is a mere placeholder.
    """

    def __init__(self, method: Method) -> None:
        config, self.given_loc, self.given_scale = method.config, method.loc, method.scale
        self.size, self.warmup, features = config["window"], config["warmup"], config["num_features"]
        ages = self.size + max(model.max_lag for model in method.models)
        self.values, self.filled = np.full((features, ages), math.nan), np.zeros((features, ages))
        self.covariates = np.zeros((config["num_covariates"], ages))
        self.level, self.scale, self.flat = np.zeros(features), np.ones(features), np.zeros(1, bool)
        self.centre = np.zeros((config["max_run_lengths"], features))
        self.unit = np.ones_like(self.centre)

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in ARRAYS}

    def restart(self, y: np.ndarray) -> None:
        """Forget every point, and take the level and scale from the warm-up's values y (T, d)."""
        observed = ~np.isnan(y).all(1)
        span = slice(first := observed.argmax(), first + self.warmup)
        values = torch.tensor(y[span if 2 * observed[span].sum() >= self.warmup else slice(None)].T)
        early = values.masked_fill((~values.isnan()).cumsum(-1) > NEARBY, math.nan).nanmedian(-1).values.nan_to_num()
        self.level[:] = (early if self.given_loc is None else self.given_loc).numpy()
        self.scale[:] = (first_unit(values) if self.given_scale is None else self.given_scale).numpy()
        self.flat[:] = self.given_scale is None and not (values - torch.from_numpy(self.level)[:, None]).abs().nansum()
        self.values[:], self.filled[:], self.covariates[:] = math.nan, self.level[:, None], 0.0
        self.open(slice(None))

    def open(self, r: int | slice) -> None:
        self.centre[r], self.unit[r] = self.level, self.scale

    def push(self, y: np.ndarray, covariates: np.ndarray) -> None:
        filled = np.where(np.isnan(y), self.filled[:, 0], y)
        for history, newest in (self.values, y), (self.filled, filled), (self.covariates, covariates):
            history[:, 1:] = history[:, :-1]
            history[:, 0] = newest

    def takes_first_unit(self, y: np.ndarray) -> bool:
        """Take a flat series' first move as its unit. All its points are 0 in any unit, so the posteriors hold."""
        if not self.flat[0] or not (moved := np.abs(y - self.level) > 0).any():
            return False
        self.scale[moved], self.flat[0] = np.abs(y - self.level)[moved], False
        self.unit[:] = self.scale
        return True

    def _standardised(self, values: np.ndarray, limit: float) -> np.ndarray:
        return np.minimum(np.maximum((values - self.centre[..., None]) / self.unit[..., None], -limit), limit)

    def points(self, lengths: np.ndarray, ages: np.ndarray) -> Points:
        """The points `ages` (n,) steps ago. Each hypothesis's segment has `lengths` (R,) steps, with the newest."""
        values, elapsed = self.values[:, ages], lengths[:, None] - 1.0 - ages
        y, missing, lags = self._standardised(values, MAX_VALUE), np.isnan(values), dict[int, Tensor]()
        inside, present = elapsed >= 0, None
        if missing.any():
            # A weight of 0 is far cheaper than a count of features for every point.
            absent = missing.all(0)
            y[:, missing], inside, missing = 0.0, inside & ~absent, missing & ~absent
            present = torch.from_numpy(1.0 - missing) if missing.any() else None

        def lag(steps: int) -> Tensor:
            if steps not in lags:
                lags[steps] = torch.from_numpy(self._standardised(self.filled[:, ages + steps], MAX_REGRESSOR)[None])
            return lags[steps]

        context = Context(lag, *map(torch.from_numpy, (elapsed[None, :, None], self.covariates[None, None, :, ages])))
        return Points(torch.from_numpy(y), present, inside, context)

    def follow(self) -> None:
        """Measure the level and the scale again."""
        if self.given_loc is None:
            self.level[:] = np.median(self.filled[:, :LEVEL_POINTS], 1)
        if self.given_scale is None:
            values = self.values[:, : self.size]
            enough = (~np.isnan(values)).sum(1) >= min(SCALE_POINTS, self.size)
            self.scale[enough] = typical_change(torch.from_numpy(values), torch.from_numpy(self.scale)).numpy()[enough]
