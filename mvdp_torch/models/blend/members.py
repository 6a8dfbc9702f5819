"""A blend without a head: an ensemble of the wrapped model, on warped targets and a selection of the columns."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from mvdp_torch.core.buffers import ResizableBuffers
from mvdp_torch.core.inputs import Rows, as_columns, as_matrix
from mvdp_torch.core.plain import plain
from mvdp_torch.data.features.notes import log_notes
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.distributions.totals import Totals
from mvdp_torch.distributions.warped_mixture import WarpedMixture
from mvdp_torch.errors import InputError
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.blend.columns import compressed, compression_widths, forward_selection
from mvdp_torch.models.blend.encoder.ramps import SAMPLE_ROWS, standardised
from mvdp_torch.models.blend.stored import OLD_NAMES, StoredBlend
from mvdp_torch.models.blend.support import check_named_supports
from mvdp_torch.models.blend.targets import Targets
from mvdp_torch.models.ensemble.model import Ensemble
from mvdp_torch.models.trainable import RefinementRows, Rounds

# The supports and the scaling of a wide table are decided from fewer rows, so that they hold at most this many cells.
MAX_CELLS = 20_000_000


def reshaped(part: Any, batch: torch.Size) -> Any:
    """A predictive of n rows, with the batch shape `batch`."""
    if len(batch) == 1:
        return part
    if isinstance(part, Totals):
        loc, shape, events, uncertainty = (
            one.reshape(*batch, -1) for one in (part.loc, part.shape, part.events, part.uncertainty)
        )
        return Totals(loc, shape, events, part.whole, uncertainty)
    if not isinstance(part, StudentTMixture):
        return type(part)(logits=part.logits.reshape(*batch, part.logits.shape[-1]), validate_args=False)
    fields = (part.logits, part.loc, part.scale_tril, part.inflation)
    logits, loc, tril, inflation = (value.reshape(*batch, *value.shape[1:]) for value in fields)
    found = StudentTMixture(logits, part.df, loc, tril, inflation, validate_args=False)
    if part.noise_scale is not None:
        found.noise_scale = part.noise_scale.reshape(loc.shape)
    return WarpedMixture(found, part.warps, part.coupled) if isinstance(part, WarpedMixture) else found


class WarpedEnsemble(Ensemble):
    """An `Ensemble` whose members see warped targets.

    `target` holds the warps. `plan` holds the columns' compression widths, and which columns the members see. `stored`
    holds the networks of a blend that version 0.2 saved.
    """

    def __init__(
        self,
        model: VariationalModel[Any],
        size: int,
        refine: bool,
        redundancy: float | None,
        support: Any,
    ) -> None:
        if not getattr(model, "blendable", False):
            raise InputError(
                f"A Blend, and a support, need a DPGLM, a DPProbit or a DPLatentFactor, not a {type(model).__name__}."
            )
        super().__init__(model, size, refine if model.refinable else None, redundancy)
        self.config |= {"refine": refine is None or bool(refine), "support": plain(support)}
        is_real = self.task == "regression"
        if not is_real and support not in ("auto", "real"):
            raise InputError(f"Only a regression has a support, and this {type(model).__name__} is a classifier.")
        self.target = Targets(model.out_features * is_real, self.config["support"])
        self.plan, self.stored = ResizableBuffers(), StoredBlend()
        # The tuple hides it from `nn.Module`, so it leaves the state dict once a head has replaced the members.
        self._prototype = (self.members[0],)
        if model.blend_inputs(self.in_features) != self.in_features:
            self.resize(self.in_features)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            # A first member that sees the raw columns lends the blend its methods, such as `embed` and `impute`.
            (first,) = vars(self).get("_prototype", (None,))
            if name.startswith("_") or first is None or first.refinable or first is not self.members[0]:
                raise
            return getattr(first, name)

    @property
    def prototype(self) -> Any:
        return self._prototype[0]

    @property
    def arguments(self) -> dict[str, Any]:
        return self.config

    @property
    def supports(self) -> list[Any]:
        return [warp.name for warp in self.target.warps]

    @property
    def label_threshold(self) -> float | None:
        return float(self.stored.calibration["threshold"]) if "threshold" in self.stored.calibration else None

    def _importance(self) -> Tensor:
        return self.stored.fixed["importance"] if self.stored else self.plan["relevance"]

    @property
    def feature_importances(self) -> Tensor:
        if not self.plan:
            raise AttributeError("The model has no feature importances until it is fitted.")
        found = self._importance()
        found = found / found.sum() if found.sum() > 0 else torch.full_like(found, 1 / len(found))
        if (encoder := self.encoder) is None or not encoder.inputs or len(encoder.features) != len(found):
            return found
        by_name = dict(zip(encoder.features, found, strict=True))
        return torch.stack([by_name.get(name, 0 * found[0]) for name in encoder.inputs])

    def label(self) -> str:
        return f"a blend of networks and {super().label()}" if self.stored else super().label()

    def resize(self, in_features: int) -> None:
        """Become an untrained blend of the same settings for `in_features` inputs, in place."""
        super().resize(self.prototype.blend_inputs(in_features))
        self.in_features = in_features

    def describe_parts(self) -> dict[str, Any]:
        return super().describe_parts() | {"in_features": self.in_features}

    @classmethod
    def from_parts(cls, description: Mapping[str, Any], modules: Mapping[str, nn.Module]) -> Self:
        blend = super().from_parts(description, modules)
        blend.in_features = description["in_features"]
        return blend

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for old, new in OLD_NAMES.items():
            for key in [key for key in state_dict if key.startswith(prefix + old)]:
                state_dict[key.replace(prefix + old, prefix + new, 1)] = state_dict.pop(key)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _training_inputs(self, x: Any) -> Tensor:
        like = self.prototype.x_scaler.loc
        return as_matrix(self.as_features(x, cross_fit=True), "x", self.in_features, like, allow_missing=True)

    def check(self, x: Any, y: Any = None, sample_weight: Any = None) -> Rows:
        x, model = self._training_inputs(x), self.prototype
        return model.check(x[:, : model.in_features], y, sample_weight)._replace(x=x)

    # Fitting

    @property
    def max_refinement_rows(self) -> int:  # type: ignore[override]
        return max(SAMPLE_ROWS, min(super().max_refinement_rows, MAX_CELLS // self.in_features))

    def sources(self) -> Tensor:
        """For each input (d,), the number of the table's column that it comes from."""
        widths = [] if self.encoder is None else self.encoder.widths
        widths = widths if sum(widths) == self.in_features else [1] * self.in_features
        return torch.repeat_interleave(torch.tensor(widths, device=self.prototype.x_scaler.loc.device))

    @property
    def target_names(self) -> list[str]:
        return self.default_target_names() if self.encoder is None else self.encoder.targets

    def _shuffled(self, data: RefinementRows) -> Rows:
        return data.rows.take(torch.randperm(len(data.rows.x), generator=torch.Generator().manual_seed(0)))

    def prepare(self, data: RefinementRows, fresh: bool) -> None:
        """For a `fresh` fit, choose the targets' supports, the columns' scales, and the members' columns."""
        names, rows = self.target_names, self._shuffled(data)
        check_named_supports(self.target.asked, names, rows.y)
        if not fresh:
            return
        x, y, weight = rows.take(slice(SAMPLE_ROWS))
        assert weight is not None
        log_notes(self.target.prepare(rows.y, Rows(standardised(x, weight), y, weight), names))
        y = standardised(self.target.latent(y), weight)
        widths = compression_widths(x, y) * self.prototype.refinable
        self.plan.replace({"widths": widths, **self._choose_columns(compressed(x, widths), y, weight)})

    def _choose_columns(self, x: Tensor, y: Tensor, weight: Tensor) -> dict[str, Tensor]:
        x, count = standardised(x, weight), self.prototype.in_features
        columns = forward_selection(x, y, count) if count < x.shape[1] else torch.arange(count, device=x.device)
        covariance = (x.nan_to_num(0.0).T @ y.nan_to_num(0.0)).square().sum(1)
        return {"columns": columns, "relevance": self.sources().bincount(covariance).to(x)}

    def _compressed(self, x: Tensor) -> Tensor:
        return compressed(x, self.plan["widths"]) if self.plan else x

    def _member_inputs(self, x: Tensor) -> Tensor:
        width = self.prototype.in_features
        if width == self.in_features:
            return x
        chosen = x[..., self.plan["columns"]] if self.plan else x[..., :width]
        return nn.functional.pad(chosen, (0, width - chosen.shape[-1]))

    def member_rows(self, rows: Rows, member: int = -1) -> Rows:
        return Rows(self._member_inputs(self._compressed(rows.x)), self.target.latent(rows.y), rows.weight)

    def start_refinement(self) -> bool:
        self.refinement.clear()
        return False

    def refine(self, data: RefinementRows, generator: torch.Generator) -> Rounds:
        """Nothing is left to do once the members are fitted."""
        yield from ()
        return {}

    def review(self, data: RefinementRows) -> None:
        self.prototype.review(data._replace(rows=self.member_rows(data.rows)))

    def elbo(self, x: Any, y: Any = None, *arguments: Any, sample_weight: Any = None, **options: Any) -> Tensor:
        """The mean of the members' bounds, for their own columns and the latent targets."""
        rows = self.member_rows(self.check(x, y, sample_weight))
        y = y if self.task == "multiclass" else rows.y
        return super().elbo(rows.x, y, *arguments, sample_weight=rows.weight, **options)

    # Predicting

    def responsibilities(self, x: Any) -> Tensor:
        raise InputError("This blend models y given x; model(x).component_log_probs(y) gives each component's share.")

    def _query(self, x: Any) -> Tensor:
        like = self.prototype.x_scaler.loc
        return self._compressed(as_columns(self.as_features(x), "x", self.in_features, like, allow_missing=True))

    def _members(self, x: Tensor) -> Any:
        return self.members_predictive(self._member_inputs(x))

    def forward(self, x: Any) -> Any:
        x = self._query(x)
        if not self.stored:
            return self.target(self._members(x), coupled=False)
        found = self.stored(x.reshape(-1, x.shape[-1]), self._members, self.task, self.target)
        return self.target(reshaped(found, x.shape[:-1]), coupled=False)
