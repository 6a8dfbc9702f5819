"""A blend without a head: an ensemble of the wrapped model, on warped targets and a selection of the columns."""

import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from mvdp_torch.core.buffers import ResizableBuffers
from mvdp_torch.core.inputs import Rows, as_columns, as_matrix
from mvdp_torch.core.plain import plain
from mvdp_torch.data.features.notes import log_notes
from mvdp_torch.distributions.shapes import reshaped
from mvdp_torch.errors import InputError
from mvdp_torch.legacy.format_2 import OLD_NAMES, StoredBlend
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.ensemble.model import Ensemble
from mvdp_torch.models.table.columns import column_importances, compressed, compression_widths, max_sample_rows, sources
from mvdp_torch.models.table.encoder.ramps import CLIP, SAMPLE_ROWS, standardised
from mvdp_torch.models.table.support import check_named_supports
from mvdp_torch.models.table.targets import Targets
from mvdp_torch.models.trainable import RefinementRows, Rounds


def forward_selection(x: Tensor, y: Tensor, count: int) -> Tensor:
    """At most `count` columns of standardised x (n, d), for a linear model of standardised y (n, o).

    A column must explain more than the best of d useless ones would by chance. All the rows take part in this choice,
    so no later validation could correct it.
    """
    x, y = (values.nan_to_num(0.0).clamp(-CLIP, CLIP) for values in (x, y))
    x, y, chosen = x - x.mean(0), y - y.mean(0), list[int]()
    least_gain = 2 * math.log(x.shape[1] * y.shape[1]) / len(x)
    while len(chosen) < count:
        norms = x.square().sum(0) + 1e-6 * len(x)
        gain, best = ((x.T @ y).square() / (y.square().sum(0) + 1e-9)).amax(1).div(norms).max(0)
        if chosen and gain < least_gain:
            break
        chosen.append(int(best))
        direction = x[:, best] / norms[best].sqrt()
        x, y = x.addr(direction, direction @ x, alpha=-1), y.addr(direction, direction @ y, alpha=-1)
    return torch.tensor(sorted(set(chosen)), device=x.device)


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
        self._prototype: tuple[Any] = (self.members[0],)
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

    @property
    def feature_importances(self) -> Tensor:
        if not self.plan:
            raise AttributeError("The model has no feature importances until it is fitted.")
        return column_importances(
            self.stored.fixed["importance"] if self.stored else self.plan["relevance"], self.encoder
        )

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
        return max_sample_rows(self.in_features)

    def prepare(self, data: RefinementRows, fresh: bool) -> None:
        """For a `fresh` fit, choose the targets' supports, the columns' scales, and the members' columns."""
        names, rows = self.target_names, data.shuffled()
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
        return {
            "columns": columns,
            "relevance": sources(self.encoder, self.in_features, x.device).bincount(covariance).to(x),
        }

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
        predictive = self.stored(x.reshape(-1, x.shape[-1]), self._members, self.task, self.target)
        return self.target(reshaped(predictive, x.shape[:-1]), coupled=False)
