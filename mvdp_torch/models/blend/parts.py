"""A blend's parts, and how a row passes through them in training and in prediction."""

import copy
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from mvdp_torch.core.inputs import Rows, split_censored
from mvdp_torch.data.features.columns import Date
from mvdp_torch.data.features.notes import log_notes
from mvdp_torch.data.features.roles import Roles
from mvdp_torch.errors import InputError
from mvdp_torch.models.blend.backbone import Backbone, Summary
from mvdp_torch.models.blend.columns import compression_widths
from mvdp_torch.models.blend.effects import Effects, Observed, Pilot
from mvdp_torch.models.blend.encoder.ramps import SAMPLE_ROWS, standardised
from mvdp_torch.models.blend.encoder.readouts import LabelReadout, RealReadout
from mvdp_torch.models.blend.folds import FOLDS
from mvdp_torch.models.blend.head.base import Head, HeldBack
from mvdp_torch.models.blend.head.experts import ExpertsHead
from mvdp_torch.models.blend.head.probit import ProbitHead
from mvdp_torch.models.blend.head.totals import TotalsHead
from mvdp_torch.models.blend.members import WarpedEnsemble
from mvdp_torch.models.blend.outliers import Screen
from mvdp_torch.models.blend.roles import Place, check_roles, dated_column, locate
from mvdp_torch.models.blend.sample import RowSample
from mvdp_torch.models.blend.stored import StoredBlend
from mvdp_torch.models.blend.stream import Stream
from mvdp_torch.models.blend.support import check_named_supports, is_whole
from mvdp_torch.models.trainable import RefinementRows

# These optimizers fit the wrapped model itself, so with them a blend has no backbone and no head.
OWN_OPTIMIZERS = ("gibbs", "vsugs")
NEEDS_A_HEAD = (
    "{name} needs the default model's head, so it cannot go with refine=False, blend=False, a prior, gibbs or vsugs."
)
TIME_NOTE = (
    "Column {name!r} is taken as the rows' time, along which a trend carries on; time= (data.time=) names another."
)
# The effects take in this many blocks of rows at once.
BLOCKS_AT_ONCE = 25


class Latent(NamedTuple):
    """Checked rows without their gross errors, on the scales that the backbone takes."""

    x: Tensor
    targets: Tensor  # as the head takes them
    observed: Observed
    half_widths: Tensor  # (n, o), of the intervals that real targets stand for; otherwise (n, 0)
    weight: Tensor  # (n,)
    log_jacobian: Tensor


class BlendParts(WarpedEnsemble):
    """Owns the backbone, the head and the effects. Until `arrange` or a loaded state adds them, it has none.

    Without them it behaves as its base class, a `WarpedEnsemble`.
    """

    screen: Screen
    pilot: Pilot
    backbone: Backbone
    effects: Effects
    stream: Stream
    sample: RowSample

    @property
    def has_backbone(self) -> bool:  # type: ignore[override]
        return "backbone" in self._modules

    @property
    def head(self) -> Any:
        """The variational model that predicts."""
        return self.members[-1]

    @property
    def roles(self) -> Roles:  # type: ignore[override]
        return Roles.checked(*(self.config[name] for name in ("group", "time", "exposure")))

    def arrange(self, optimizer: str) -> None:
        with_head = self.config["refine"] and optimizer not in OWN_OPTIMIZERS
        if self.roles and not with_head:
            raise InputError(NEEDS_A_HEAD.format(name=self.roles.items()[0][0]))
        self._arrange(with_head)
        self.stored = StoredBlend()

    def _new_head(self, config: dict[str, Any]) -> Head:
        if self.task != "regression":
            return ProbitHead(self.out_features, self.task == "multiclass", config["concentration"])
        if self.roles.exposure is not None:
            return TotalsHead(self.out_features)
        return ExpertsHead(self.out_features, config["truncation"], config["concentration"])

    @torch.inference_mode(False)
    def _arrange(self, backbone: bool) -> None:
        """Switch between a backbone with a head, and plain copies of the wrapped model, unless already there."""
        if backbone == self.has_backbone:
            return
        model = copy.deepcopy(self.prototype)
        model.resize(model.in_features)
        model.quick, self._prototype, like = backbone, (model,), model.x_scaler.loc
        if backbone:
            head, is_real, groups = self._new_head(model.config), self.task == "regression", len(self.roles.groups)
            # Members step side by side, so their epochs must have as many batches.
            model.least_batch = head.least_batch
            self.screen = Screen(self.out_features * is_real).to(like)
            self.pilot = Pilot(groups, self.out_features * is_real).to(like)
            self.backbone = Backbone(RealReadout() if is_real else LabelReadout(self.task == "multiclass")).to(like)
            self.effects, self.stream = Effects(groups, self.out_features, not is_real).to(like), Stream().to(like)
            self.sample = RowSample().to(like)
            self.members = nn.ModuleList([model] * model.accompanies_head + [head.to(like)])
        else:
            del self.screen, self.pilot, self.backbone, self.effects, self.stream, self.sample
            self.members = nn.ModuleList([model, *(copy.deepcopy(model) for _ in range(self.config["size"] - 1))])
        self.refinement.clear()
        self.train(self.training)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.prototype._apply(fn)
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if f"{prefix}members.0.initialized" in state_dict:
            self._arrange(f"{prefix}backbone.sources" in state_dict)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def resize(self, in_features: int) -> None:
        """Become an untrained blend of the same settings for `in_features` inputs, in place."""
        self._arrange(False)
        super().resize(in_features)

    # Before the fit

    def check(self, x: Any, y: Any = None, sample_weight: Any = None) -> Rows:
        rows = super().check(x, y, sample_weight)
        self.check_values(rows.x, rows.y)
        return rows

    def check_values(self, x: Tensor, y: Tensor) -> None:
        if self.roles:
            check_roles(x, columns := self.role_columns())
            if columns.exposure is not None:
                TotalsHead.check_totals(y, x[:, columns.exposure])

    def role_columns(self) -> Roles:
        return locate(self.roles, self.encoder, self.in_features)

    def choose_redundancy(self, rows: Rows, sampled: bool) -> float:
        # Groups and a time already model the dependence between neighbouring rows, so those rows are not discounted.
        named = self.roles and self.config["redundancy"] is None
        return 1.0 if named else super().choose_redundancy(rows, sampled)

    def prepare(self, data: RefinementRows, fresh: bool) -> None:
        """Find the gross errors. For a `fresh` fit, choose the supports and the columns' scales too."""
        if not self.has_backbone:
            if data.rows.y.shape[1] > self.out_features:
                raise InputError(NEEDS_A_HEAD.format(name="censored"))
            super().prepare(data, fresh)
            return
        rows, columns = self._shuffled(data), self.role_columns()
        self._check_censoring(rows)
        screen = Screen(len(self.screen.targets)).to(self.screen.needed)
        screen.fit(rows, self.config["beta"], data.whole, columns.groups)
        rows = screen.clean(rows).with_weight()
        check_named_supports(self.target.asked, self.target_names, rows.y)
        if fresh:
            self._choose_scales(rows, columns)
        self.screen.load_state_dict(screen.state_dict())
        self.stream, latent, roles = Stream().to(rows.x), self.latent(rows), self.backbone.roles
        timed, self.pilot = roles.columns.time is not None, Pilot(len(columns.groups), len(screen.targets)).to(rows.x)
        for one in self.effects:
            one.start(timed)
        if self.task == "regression" and (self.effects or not latent.observed.is_normal):
            self.pilot.fit(
                roles.inputs(latent.x, with_time=False), roles.place(latent.x), latent.observed, latent.weight, timed
            )

    def _check_censoring(self, rows: Rows) -> None:
        y, censored = split_censored(rows.y, self.out_features)
        for name, known in zip(self.target_names, () if censored is None else (~censored & ~y.isnan()).T, strict=False):
            if not known.any():
                raise InputError(f"Every value of {name!r} is censored, so nothing says how large they are.")

    def _choose_scales(self, rows: Rows, columns: Roles) -> None:
        """Choose the targets' warps, a time column if none was named, its cycles, and the inputs to compress."""
        (y, censored), roles, encoder = split_censored(rows.y, self.out_features), self.backbone.roles, self.encoder
        x, _, weight = rows.take(slice(SAMPLE_ROWS))
        assert weight is not None
        roles.start(columns, rows.x)
        if columns.exposure is None:
            inputs = standardised(roles.inputs(x), weight)
            log_notes(self.target.prepare(y, Rows(inputs, y[: len(x)], weight), self.target_names, censored))
            z = self.target.latent(y[: len(x)])
        else:
            whole = torch.tensor(list(map(is_whole, self.target.asked, y.T)))
            self.head.prepare(y, rows.x[:, columns.exposure], rows.weight, whole)
            z = self.head.observed(y[: len(x)], x[:, columns.exposure]).first_mean()
        z = standardised(z, weight)
        if columns.time is None and self.task == "regression" and (dated := dated_column(encoder, x, z)) is not None:
            roles.start(columns := columns._replace(time=dated), rows.x)
            log_notes([TIME_NOTE.format(name=self._source_name(dated))])
        elif columns.time is not None and not (
            encoder and isinstance(encoder.column(self._source_name(columns.time)), Date)
        ):
            roles.seek_cycles(x, z)
        own = torch.tensor([column for _, column in columns.items()], dtype=torch.long, device=x.device)
        self.plan.replace({"widths": compression_widths(x, z).index_fill(0, own, 0.0) * self.prototype.refinable})

    def _source_name(self, position: int) -> str:
        assert self.encoder is not None
        return self.encoder.features[int(self.sources()[position])]

    # Training rows

    def latent(self, rows: Rows) -> Latent:
        """Warp and standardise `rows`, from which the screen has already removed the gross errors."""
        (y, censored), x = split_censored(rows.y, self.out_features), self._compressed(rows.x)
        weight = rows.weight_or_ones
        if (exposure := self.backbone.roles.exposure(x)) is not None:
            return Latent(x, y, self.head.observed(y, exposure), 0 * y.nan_to_num(0.0), weight, 0 * weight)
        targets, log_jacobian = self.target.standardised(y, sides := self.target.sides(y, censored))
        centres, half_widths = targets.tensor_split([self.out_features], 1)
        return Latent(x, targets, Observed(centres, sides), half_widths, weight, log_jacobian)

    def _working(self, latent: Latent) -> tuple[Tensor, Tensor, Tensor]:
        """The working targets and their weights, and each row's leave-one-out effect under the pilot; all (n, o).

        A working target is the normal observation that stands in for a censored value or a total.
        """
        weight = latent.weight[:, None].expand_as(latent.observed.values)
        if not self.pilot:
            return latent.observed.values, weight, 0 * weight
        pilot, roles = self.pilot, self.backbone.roles
        mean = pilot(roles.inputs(latent.x, with_time=False))
        effect = pilot.effects(roles.place(latent.x)) if pilot.effects else None
        z, precision, _ = pilot.working(latent.observed, mean if effect is None else mean + effect.mean)
        weight = weight * precision
        return z, weight, 0 * weight if effect is None else effect.left_out(z - mean, weight).mean

    def _backbone_rows(self, latent: Latent, z: Tensor, weight: Tensor, effect: Tensor) -> Rows:
        """The working targets `z` less the `effect`, with one weight a row: the mean over its known targets."""
        weight = weight.sum(1) / (~z.isnan()).sum(1).clamp_min(1)
        return Rows(latent.x, torch.cat([z - effect, latent.half_widths], 1), weight)

    def backbone_rows(self, rows: Rows) -> Rows:
        """Checked rows as the backbone takes them."""
        latent = self.latent(self.screen.clean(rows))
        return self._backbone_rows(latent, *self._working(latent))

    @torch.no_grad()
    def _held_back(self, rows: Rows) -> HeldBack:
        """Checked training `rows` with their out-of-fold summaries, from which the head learns."""
        latent, backbone = self.latent(self.screen.clean(rows)), self.backbone
        z, weight, effect = self._working(latent)
        summary, row_id = backbone.held_back(self._backbone_rows(latent, z, weight, effect))
        if self.effects:
            place = backbone.roles.place(latent.x)
            if not backbone.is_real:
                # The probit must also learn to predict for unseen groups, so half the rows have their group hidden.
                place = place._replace(keys=place.keys.masked_fill((row_id // FOLDS % 2 > 0)[:, None], torch.nan))
            summary = summary._replace(effect=self.effects(place).left_out(z - summary.mean, weight))
        summary = summary._replace(exposure=backbone.roles.exposure(latent.x))
        weight = latent.weight / backbone.folds.copies
        return HeldBack(summary, latent.targets, weight, row_id, latent.log_jacobian, latent.observed.sides)

    def member_rows(self, rows: Rows, member: int = -1) -> Rows:
        if not self.has_backbone:
            return super().member_rows(rows)
        if isinstance(head := self.members[member], Head):
            return head.rows(self._held_back(rows))
        x, y, weight = self.screen.clean(rows, whole_rows=True)
        return super().member_rows(Rows(x, y[:, : self.out_features], weight))

    # Steps of the fit

    def _residuals(self, rows: Rows, of_pilot: bool) -> list[Tensor]:
        """The rows' `Place`, what the pilot or the backbone leaves of their targets, and their weights."""
        latent, roles = self.latent(self.screen.clean(rows)), self.backbone.roles
        z, weight, effect = self._working(latent)
        if of_pilot:
            mean = self.pilot(roles.inputs(latent.x, with_time=False))
        else:
            mean = self.backbone.held_back(self._backbone_rows(latent, z, weight, effect))[0].mean
        return [*roles.place(latent.x), z - mean, weight]

    @torch.no_grad()
    def condition_effects(self, blocks: Iterable[Rows], gather: Callable[[Any], Sequence[Any]], of_pilot: bool) -> None:
        """Condition the effects on the residuals of all the rows: the pilot's residuals, or else the backbone's.

        `gather` collects the other processes' residuals.
        """
        if not self.effects or (of_pilot and not self.pilot):
            return
        effects, blocks, is_first = copy.deepcopy(self.pilot.effects or self.effects), iter(blocks), True
        while True:
            own = [
                self._residuals(rows.to(self.initialized.device), of_pilot) for rows in islice(blocks, BLOCKS_AT_ONCE)
            ]
            if not (parts := [part for each in gather(own) for part in each]):
                break
            *fields, residuals, weight = (
                torch.cat([one.to(effects.noise) for one in each]) for each in zip(*parts, strict=True)
            )
            place = Place._make(fields)._replace(time=fields[1].double())
            if not is_first:
                effects.absorb(place, residuals, weight)
                continue
            if not self.pilot:
                effects.learn(place, residuals, weight)
            effects.renew(place, residuals, weight, noise_too=not of_pilot)
            is_first = False
        if of_pilot:
            self.pilot.effects.load_state_dict(effects.state_dict())
        self.effects.load_state_dict(effects.state_dict())

    def start_head(self, rows: Rows, num_rows: float, final: bool) -> float:
        """Fit the head to checked `rows` that stand for `num_rows`, and return its ELBO a row."""
        held = self._held_back(rows)
        if self.task == "regression":
            ranks = torch.arange(len(rows.x), device=rows.x.device) / num_rows
            self.sample.add(self.screen.clean(rows), held.summary, ranks, afresh=True)
        return self.head.start(held, float(held.weight.sum()) * num_rows / rows.count, final) / num_rows

    # New rows

    def summarise(self, x: Tensor) -> Summary:
        """All that the head needs of new rows x (n, d), on the backbone's scales."""
        summary, roles = self.backbone(x), self.backbone.roles
        if self.roles:
            check_roles(x, roles.columns._replace(time=None) if self.roles.time is None else roles.columns)
        if self.target.is_bounded and summary.novelty is not None:
            # Near a bound, more latent variance raises the mean. Unlimited, one mistyped input would make it absurd.
            summary = summary._replace(novelty=summary.novelty / (1 + summary.novelty))
        effect = self.effects(roles.place(x)) if self.effects else None
        if effect is not None and len(self.pilot.between):
            predicted = self.pilot.features(roles.inputs(x, with_time=False)) @ self.pilot.between
            effect = effect._replace(mean=effect.mean + (1 - effect.known).square() * predicted)
        return summary._replace(effect=effect, exposure=roles.exposure(x))

    def predictive(self, summary: Summary) -> Any:
        """The distribution of the targets of the rows that `summarise` described."""
        found = self.head(summary)
        return self.target(self.target.restored(found), coupled=True) if isinstance(self.head, ExpertsHead) else found
