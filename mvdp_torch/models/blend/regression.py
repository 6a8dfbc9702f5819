"""What a blend does for real targets: their supports, the networks' head, the stacking, and the predictive."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from mvdp_torch.core.buffers import ResizableBuffers
from mvdp_torch.core.inputs import Rows
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.distributions.warp import SUPPORTS, Warp
from mvdp_torch.distributions.warped_mixture import WarpedMixture
from mvdp_torch.errors import FitWarning
from mvdp_torch.models.blend import stacking
from mvdp_torch.models.blend.embedding import Embedding
from mvdp_torch.models.blend.experts import ExpertsHead, Mixture, even_offsets, squared_errors
from mvdp_torch.models.blend.folds import Folds, members_without
from mvdp_torch.models.blend.ramps import Ramps, cells_of, fitted_scaler
from mvdp_torch.models.blend.support import DESCRIPTIONS, check_supports, choose_warps, latent_interval
from mvdp_torch.models.ensemble.experts import Experts
from mvdp_torch.models.ensemble.model import mix
from mvdp_torch.models.ensemble.refinement import Rehearsal, refine
from mvdp_torch.models.review import NO_BETTER_THAN_A_CONSTANT, beats_a_constant
from mvdp_torch.models.trainable import RefinementRows, Rounds

# Rows of each fold that the stacking scores.
STACKING_ROWS = 250
# The members are left out of predictions, which they slow, unless they lower the held-back loss by this much.
LEAST_GAIN = 0.002
MAX_TUNING_ROWS = 50_000
MAX_DEVIATIONS = 1e4
WARP_ROWS, WARP_FEATURES = 3000, 600


class Regression(nn.Module):
    """Holds the targets' warps and scaling in `scaling`, and what the stacking found in `calibration`."""

    def __init__(self, size: int, support: str | Sequence[str]) -> None:
        super().__init__()
        self.asked = check_supports(support, size)
        self.scaling, self.calibration = ResizableBuffers(), ResizableBuffers()
        self.warps = [Warp()] * size
        self.register_load_state_dict_post_hook(_read_warps)

    def prepare(self, rows: Rows, sample: Rows, names: list[str]) -> list[str]:
        """Choose the warps, from all the `rows` and a shuffled `sample` with standardised x. Returns notes on them."""
        assert sample.weight is not None
        cells = cells_of(sample.x[:WARP_ROWS])
        ramps = Ramps.of(cells)
        if len(ramps.column) > WARP_FEATURES:
            ramps = ramps.take(ramps.is_ramp.argsort(stable=True)[:WARP_FEATURES])
        self.warps = choose_warps(self.asked, names, rows.y, sample.y[:WARP_ROWS], ramps(cells))
        table = rows.y.new_tensor([[SUPPORTS.index(warp.support), *warp[1:]] for warp in self.warps])
        self.scaling.replace({"warps": table, "spread": fitted_scaler(sample.y, sample.weight).scale})
        scaler = fitted_scaler(self.for_members(sample.y), sample.weight)
        self.scaling.replace(dict(self.scaling.named_buffers()) | {"loc": scaler.loc, "scale": scaler.scale})
        return [
            f"The target {name!r} is taken to be {DESCRIPTIONS[warp.support]} (support={warp.support}); "
            "support=real lifts that."
            for name, warp in zip(names, self.warps, strict=True)
            if not warp.strict
        ]

    def _latent(self, y: Tensor) -> tuple[Tensor, Tensor]:
        parts = map(latent_interval, self.warps, y.T, self.scaling["spread"].tolist())
        centres, half_widths = (torch.stack(each, 1) for each in zip(*parts, strict=True))
        return centres, half_widths.nan_to_num(0.0)

    def for_members(self, y: Tensor) -> Tensor:
        """The latent targets (n, o)."""
        return self._latent(y)[0] if self.scaling else y

    def standardised(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The centres and half-widths (n, o) of the latent targets, in the networks' units."""
        (centres, half_widths), scale = self._latent(y), self.scaling["scale"]
        return ((centres - self.scaling["loc"]) / scale).clamp(-MAX_DEVIATIONS, MAX_DEVIATIONS), half_widths / scale

    def _with_rounding(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """`standardised`, where a value that looks rounded stands for all that round to it."""
        centres, half_widths = self.standardised(y)
        for index, (warp, column) in enumerate(zip(self.warps, y.T, strict=True)):
            levels = column[~column.isnan()].unique()
            if warp.support != "count" and 1 < len(levels) <= len(column) / 2:
                width = levels.diff().median() / 2 * warp.log_slope(column).exp().nan_to_num(0.0, 0.0)
                rounding = (width / self.scaling["scale"][index]).clamp_max(1.0)
                half_widths[:, index] = half_widths[:, index].where(half_widths[:, index] > 0, rounding)
        return centres, half_widths

    def head(self, y: Tensor, columns: int) -> tuple[ExpertsHead, Tensor]:
        """The networks' head, and its targets (2o, n)."""
        targets = torch.cat(self._with_rounding(y), 1).T.float().contiguous()
        return ExpertsHead(targets, columns / len(y)), targets

    def _in_network_units(self, part: StudentTMixture) -> StudentTMixture:
        return stacking.rescaled(part, -self.scaling["loc"] / self.scaling["scale"], 1 / self.scaling["scale"])

    def stack(
        self,
        blend: Any,
        embedding: Embedding,
        rows: Rows,
        own: RefinementRows,
        folds: Folds,
        generator: torch.Generator,
    ) -> Rounds:
        """Set the `calibration` from held-back `rows`, which the members take as `own`, and return facts about it."""
        size, held = rows.y.shape[1], folds.first(STACKING_ROWS)
        centres, half_widths = self._with_rounding(rows.y)
        values = centres + half_widths * even_offsets(centres.T)[:, None]
        weights = held.weight * ~rows.y.isnan().any(1)[held.index]
        outputs = embedding(rows.x[held.index])

        def group(fold: int, members: Callable[[Tensor], StudentTMixture]) -> stacking.HeldBack:
            index = held.index[fold, used := weights[fold] > 0]
            mixture, noise = Mixture.of(outputs[fold, None][..., used], size), embedding.fixed["head"][fold, None]
            predictive = self._in_network_units(members(own.rows.x[index]))
            return stacking.HeldBack(mixture, noise, predictive, centres[index], values[index], weights[fold, used])

        refitted = enumerate(members_without(list(blend), own.rows, folds))
        groups = [group(fold, member) for fold, member in refitted if weights[fold].any()]
        alone, alone_loss = stacking.calibrate(groups, centres.new_zeros(5 + size), alone=True)
        found, loss = stacking.calibrate(groups, alone, alone=False)
        if not (blended := loss < alone_loss - LEAST_GAIN):
            found, loss = alone, alone_loss
        _warn_if_useless(found, groups, not blended)

        def accept(experts: Experts) -> bool:
            nonlocal found
            tuned = [group(0, partial(blend.refined, experts))]
            before, after = (stacking.calibrate(each, found, alone=False) for each in (groups[:1], tuned))
            if better := after[1] < before[1]:
                # One fold says enough of the members, and less than all folds did of the networks.
                found = torch.cat([after[0][:3], found[3:]])
            return better

        refinable = blended and next(iter(blend)).refinable
        if refinable:
            blend.refinement.replace(Experts.of(list(blend))._asdict())
        # Several targets must share one small embedding, and there tuned members repay their cost.
        if (
            refinable
            and size > 1
            and len(rows.x) <= MAX_TUNING_ROWS
            and not (rows.x.isnan().any() or rows.y.isnan().any())
        ):
            first = torch.zeros_like(rows.x[:, 0], dtype=torch.bool).index_fill(0, folds.index[0], True)
            for progress in refine(list(blend), own, generator, blend.refinement.replace, Rehearsal(first, accept)):
                yield {"refinement/members_loss": progress["refinement/held_back_loss"]}
        found[5:] += embedding.optimism
        self.calibration.replace({"values": found} | ({"blended": torch.tensor(True)} if blended else {}))
        return {"held_back_loss": loss, "members_share": float(found[0].sigmoid()) if blended else 0.0}

    def forward(self, x: Tensor, embedding: Embedding, members: Callable[[Tensor], StudentTMixture]) -> StudentTMixture:
        """The predictive at x (..., d), given the function that makes the `members`' latent one."""
        latent = self._blended(x, embedding, members) if embedding else members(x)
        return latent if all(warp.support == "real" for warp in self.warps) else WarpedMixture(latent, self.warps)

    def _blended(
        self, x: Tensor, embedding: Embedding, members: Callable[[Tensor], StudentTMixture]
    ) -> StudentTMixture:
        batch, x = x.shape[:-1], x.reshape(-1, x.shape[-1])
        calibration, mixture = (
            stacking.Calibration.of(self.calibration["values"]),
            Mixture.of(embedding(x), len(self.warps)),
        )
        novelty = embedding.novelty(x)
        if any(warp.support != "real" for warp in self.warps):
            # Against a bound, spread raises the mean, and one mistyped input would make it absurd.
            novelty = novelty / (1 + novelty)
        part = stacking.network_predictive(mixture, embedding.fixed["head"], calibration, novelty)
        part = stacking.rescaled(part, self.scaling["loc"], self.scaling["scale"])
        if "blended" in self.calibration:
            part = mix(*stacking.drawn_together(part, members(x), calibration)[:2])
        if len(batch) == 1:
            return part
        fields = (part.logits, part.loc, part.scale_tril, part.inflation)
        logits, loc, tril, inflation = (value.reshape(*batch, *value.shape[1:]) for value in fields)
        return StudentTMixture(logits, part.df, loc, tril, inflation, validate_args=False)


def _warn_if_useless(calibration: Tensor, groups: list[stacking.HeldBack], alone: bool) -> None:
    y, weight = torch.cat([group.centres for group in groups]), torch.cat([group.weight for group in groups])
    shares = weight / weight.sum()
    if not beats_a_constant(*stacking.scores(calibration, groups, alone), shares @ squared_errors(y - shares @ y)):
        warnings.warn(NO_BETTER_THAN_A_CONSTANT, FitWarning, stacklevel=2)


def _read_warps(module: Regression, _: Any) -> None:
    rows = module.scaling["warps"].tolist() if module.scaling else [[0, -math.inf, math.inf, 1, 1]] * len(module.asked)
    module.warps = [
        Warp(SUPPORTS[int(kind)], low, high, width, bool(strict)) for kind, low, high, width, strict in rows
    ]
