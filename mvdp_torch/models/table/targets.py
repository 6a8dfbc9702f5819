"""Real targets on the latent scale: their warps, their standardisation, and the intervals that they stand for."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from mvdp_torch.core.buffers import ResizableBuffers
from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.scaling import rounding_variance
from mvdp_torch.core.tracing import holds
from mvdp_torch.distributions.student_t_mixture import Spread, StudentTMixture
from mvdp_torch.distributions.warp import SUPPORTS, Warp
from mvdp_torch.distributions.warped_mixture import WarpedMixture
from mvdp_torch.errors import FitWarning, InputError
from mvdp_torch.models.table.encoder.ramps import Ramps, cells_of, fitted_scaler
from mvdp_torch.models.table.support import check_supports, choose_warps, describe, latent_interval

MAX_DEVIATIONS = 1e4
# The warps are compared by a regression of at most this many rows and features.
WARP_ROWS, WARP_FEATURES = 3000, 600
# A predicted mean counts as beyond the training targets if it exceeds their range by this many typical errors.
FAR_BEYOND = 2.0
NOT_LEARNED = (
    ", which was guessed from the training targets. Such values are not learned; unless they are errors, set "
    '`support`, to "real" for example, and fit again.'
)
CAPPED = (
    "Some predictions lie beyond all the training targets, where the support {support!r} that was guessed from those "
    'holds them back. If the target can pass that bound, set `support`, to "real" for example, and fit again.'
)


class Targets(nn.Module):
    """Holds the warps and the scaling of `size` real targets in `scaling`. With none, it passes labels through."""

    def __init__(self, size: int, support: Any) -> None:
        super().__init__()
        self.asked, self.scaling, self.warps = check_supports(support, size), ResizableBuffers(), [Warp()] * size
        self.register_load_state_dict_post_hook(_read_warps)

    def prepare(self, y: Tensor, sample: Rows, names: list[str], censored: Tensor | None = None) -> list[str]:
        """Choose the warps, from all of y and a shuffled `sample` with standardised x. Returns notes on them."""
        if not self.asked:
            return []
        cells = cells_of(sample.x[:WARP_ROWS])
        ramps = Ramps.of(cells)
        if len(ramps.column) > WARP_FEATURES:
            ramps = ramps.take(ramps.is_ramp.argsort(stable=True)[:WARP_FEATURES])
        censored = torch.zeros_like(y, dtype=torch.bool) if censored is None else censored
        self.warps = choose_warps(self.asked, y, censored, ramps(cells))
        table = y.new_tensor([[SUPPORTS.index(w.support), *w[1:5], w.name != w.support, *w.bounds] for w in self.warps])
        rounding = (3 * rounding_variance(sample.y)).sqrt()
        fixed = {"warps": table, "spread": fitted_scaler(sample.y, sample.weight_or_ones).scale, "rounding": rounding}
        self.scaling.replace(fixed)
        scaler = fitted_scaler(self.latent(sample.y), sample.weight_or_ones)
        latent, bounds = scaler(self.latent(y)), y.new_tensor([warp.bounds for warp in self.warps]).T
        ends = torch.stack([latent.nan_to_num(math.inf).amin(0), latent.nan_to_num(-math.inf).amax(0)])
        # Keep the targets' extremes for `warn_if_capped`, but only towards a finite bound that no target reached. A
        # bound that was reached is no guess.
        ends = ends.where(bounds.isfinite() & ~(y == bounds[:, None]).any(1), y.new_tensor([[-math.inf], [math.inf]]))
        self.scaling.replace(fixed | {"loc": scaler.loc, "scale": scaler.scale, "ends": ends})
        return [
            f"The target {name!r} is taken to be {describe(warp.name)} (support={_setting(warp)}); "
            "support=real lifts that."
            for name, warp in zip(names, self.warps, strict=True)
            if not warp.strict
        ]

    def _intervals(self, y: Tensor) -> tuple[Tensor, Tensor]:
        parts = map(latent_interval, self.warps, y.T, self.scaling["spread"].tolist())
        centres, half_widths = (torch.stack(each, 1) for each in zip(*parts, strict=True))
        return centres, half_widths.nan_to_num(0.0)

    def latent(self, y: Tensor) -> Tensor:
        """The latent targets (n, o)."""
        return self._intervals(y)[0] if self.scaling else y

    def sides(self, y: Tensor, censored: Tensor | None) -> Tensor | None:
        """(n, o): 1 where the latent target is only a lower bound, as at a cap; -1 for an upper one; otherwise 0."""
        if censored is None and all(warp.cuts == (-math.inf, math.inf) for warp in self.warps):
            return None
        floors, caps = y.new_tensor([warp.cuts for warp in self.warps]).T
        above = y >= caps if censored is None else (y >= caps) | (censored & ~y.isnan())
        return above.to(y) - ((y <= floors) & ~above).to(y)

    def standardised(self, y: Tensor, sides: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The centres and then the half-widths (n, 2o) of the latent targets, and the log Jacobian (n,) from y.

        A value that looks rounded stands for all that round to it.
        """
        if not self.scaling:
            return y, torch.zeros_like(y[:, 0])
        (centres, half_widths), scale = self._intervals(y), self.scaling["scale"]
        log_derivatives = torch.stack(
            [warp.log_derivative(column) for warp, column in zip(self.warps, y.T, strict=True)], 1
        )
        log_derivatives = log_derivatives.nan_to_num(0.0, 0.0, 0.0).where(half_widths == 0, (2 * half_widths).log())
        rounding = (self.scaling["rounding"] * log_derivatives.exp()).clamp_max(scale)
        if sides is not None:
            censored, parts = sides != 0, zip(self.warps, y.T, sides.T, strict=True)
            edges = [
                warp.unbend(target.clamp(*warp.bounds) - side * (warp.support == "count") / 2)
                for warp, target, side in parts
            ]
            centres = torch.stack(edges, 1).where(censored, centres)
            half_widths, rounding, log_derivatives = (
                half_widths * ~censored,
                rounding * ~censored,
                log_derivatives.where(~censored, scale.log()),
            )
        centres = ((centres - self.scaling["loc"]) / scale).clamp(-MAX_DEVIATIONS, MAX_DEVIATIONS)
        targets = torch.cat([centres, half_widths.where(half_widths > 0, rounding) / scale], 1)
        return targets, ((log_derivatives - scale.log()) * ~y.isnan()).sum(1)

    def restored(self, part: StudentTMixture) -> StudentTMixture:
        """The latent predictive, from that of the standardised targets."""
        loc, scale = self.scaling["loc"], self.scaling["scale"]

        def spread() -> Spread:
            noise_scale = None if part.noise_scale is None else part.noise_scale * scale
            return Spread(part.scale_tril * scale[:, None], part.inflation, noise_scale)

        return StudentTMixture._lazy(part.logits, part.df, torch.addcmul(loc, part.loc, scale), spread)

    def median(self, mean: Tensor) -> Tensor:
        """The targets (n, o) at a standardised latent `mean` (n, o), before any rounding."""
        pairs = zip(self.warps, torch.addcmul(self.scaling["loc"], mean, self.scaling["scale"]).T, strict=True)
        return torch.stack([warp.bend(z).clamp(*warp.bounds) for warp, z in pairs], 1)

    @property
    def is_bounded(self) -> bool:
        return any(warp.support != "real" for warp in self.warps)

    def within_bounds(self, y: Tensor, names: list[str]) -> Tensor:
        """Later targets y (n, o), with NaN for any beyond a guessed bound. Beyond a bound that the user set, raise."""
        bounds = y.new_tensor([warp.bounds for warp in self.warps]).T
        beyond = (y < bounds[0]) | (y > bounds[1])
        for warp, name, values in zip(self.warps, names, y.where(beyond, math.nan).T, strict=True):
            if len(values := values[~values.isnan()]):
                problem = f"{name} has the value {float(values[0]):g}, but its support is {warp.name!r}"
                if warp.strict:
                    raise InputError(f"{problem}; correct the value, or fit again with another support.")
                warnings.warn(f"{problem}{NOT_LEARNED}", FitWarning, stacklevel=6)
        return y.masked_fill(beyond, math.nan)

    def warn_if_capped(self, mean: Tensor, error: Tensor, beyond: Tensor) -> None:
        """Warn if a guessed bound limits the predictions of rows that extrapolate.

        `mean` (n, o) and its typical `error` (o,) are standardised, and `beyond` (n,) marks the rows that extrapolate.
        """
        least, most = self.scaling["ends"]
        capped = ((mean < least - FAR_BEYOND * error) | (mean > most + FAR_BEYOND * error)) & beyond[:, None]
        for warp, is_capped in zip(self.warps, capped.T, strict=True):
            if not warp.strict and holds(is_capped.any(), False):
                warnings.warn(CAPPED.format(support=warp.name), FitWarning, stacklevel=5)

    def forward(self, latent: Any, coupled: bool) -> Any:
        """The predictive of y, from the `latent` one."""
        return WarpedMixture(latent, self.warps, coupled) if self.is_bounded else latent


def _setting(warp: Warp) -> str:
    """The warp's support, as the train command would take it."""
    if isinstance(warp.name, str):
        return warp.name
    return f"[{','.join(f'{end:g}' if math.isfinite(end) else 'null' for end in warp.bounds)}]"


def _read_warps(module: Targets, _: Any) -> None:
    """After loading a state, rebuild the warps from the table that `Targets.prepare` stored."""
    rows = module.scaling["warps"].tolist() if module.scaling else [[0, -math.inf, math.inf, 1, 1]] * len(module.asked)
    module.warps = [
        Warp(SUPPORTS[int(kind)], low, high, width, bool(strict), *(rest[1:] if rest[:1] == [1] else ()))
        for kind, low, high, width, strict, *rest in rows
    ]
