"""The default model: networks with gated columns, and variational members, blended by their held-back scores."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from mvdp_torch.core.buffers import ResizableBuffers
from mvdp_torch.core.inputs import Rows, as_columns, as_matrix
from mvdp_torch.core.plain import plain
from mvdp_torch.data.notes import log_notes
from mvdp_torch.errors import InputError
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.blend.classification import Classification
from mvdp_torch.models.blend.embedding import Embedding
from mvdp_torch.models.blend.folds import FOLDS, Folds
from mvdp_torch.models.blend.ramps import SAMPLE_ROWS, fitted_scaler
from mvdp_torch.models.blend.regression import Regression
from mvdp_torch.models.blend.screening import compressed, compression_widths, forward_selection
from mvdp_torch.models.ensemble.model import Ensemble
from mvdp_torch.models.registry import register
from mvdp_torch.models.trainable import RefinementRows, Rounds

# With fewer rows, too few are held back to judge by, and the members predict alone.
MIN_ROWS = 4 * FOLDS
# With fewer rows the members are cheap and the networks weak, so the members are fitted in full.
QUICK_ROWS = 250
# The networks see at most this many rows, and fewer if those would have more cells than this.
MAX_ROWS, MAX_CELLS = 500_000, 20_000_000
BLENDABLE = "a DPGLM, a DPProbit or a DPLatentFactor"


@register
class Blend(Ensemble):
    """The most accurate model for ordinary tables, and the default of the train command and of the estimators.

    It blends `size` quick fits of `model` with stick-breaking mixtures of linear experts on a learned embedding, in
    which each column has a gate that can close. A classifier also blends in a linear and a kernel logistic regression.
    Held-back rows set the shares and calibrate the result.

    Args:
        model: A `DPGLM`, `DPProbit` or `DPLatentFactor` to copy, which is left as it is.
        size: The number of variational members.
        refine: False leaves out the embedding, so that only `support` is added to an `Ensemble`.
        redundancy: As in `Ensemble`.
        support: The values that a target can take: "real", "positive", "nonnegative" (with a mass at 0), "count",
            "unit" (from 0 to 1), or "auto" to decide from the training targets. A list has one for each target.

    Attributes:
        supports: Each target's support, once fitted.
        feature_importances: How much each column moves the predictions, (columns,). They sum to 1.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 3)
        >>> y = torch.poisson(x[:, 0].exp())
        >>> model = mv.fit(mv.Blend(mv.DPGLM(3, 1)), x, y)
        >>> model.supports, int(model.feature_importances.argmax()), model(x[:5]).icdf(0.95).shape
        (['count'], 0, torch.Size([5, 1]))
    """

    def __init__(
        self,
        model: VariationalModel[Any],
        size: int = 4,
        refine: bool = True,
        redundancy: float | None = None,
        support: str | Sequence[str] = "auto",
    ) -> None:
        if not getattr(model, "blendable", False):
            raise InputError(f"A Blend, and a support, need {BLENDABLE}, not a {type(model).__name__}.")
        super().__init__(model, size, refine if model.refinable else None, redundancy)
        self.config |= {"refine": refine is None or bool(refine), "support": plain(support)}
        self.target: Regression | Classification
        if self.task == "regression":
            self.target = Regression(model.out_features, self.config["support"])
        elif support in ("auto", "real"):
            self.target = Classification(exclusive=self.task == "multiclass")
        else:
            raise InputError(f"Only a regression has a support, and this {type(model).__name__} is a classifier.")
        self.embedding, self.plan = Embedding(), ResizableBuffers()
        if model.blend_inputs(self.in_features) != self.in_features:
            self.resize(self.in_features)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            # Members that see the raw columns answer for the blend, as with `embed` and `impute`.
            first = next(iter(vars(self).get("_modules", {}).get("members", ())), None)
            if name.startswith("_") or first is None or first.refinable or not hasattr(first, name):
                raise
            return getattr(first, name)

    @property
    def arguments(self) -> dict[str, Any]:
        return self.config

    @property
    def label_threshold(self) -> float | None:
        """With several labels, the probability above which predicting one had the best F1 on held-back rows."""
        return float(self.target.calibration["threshold"]) if "threshold" in self.target.calibration else None

    @property
    def supports(self) -> list[str]:
        return [warp.support for warp in self.target.warps]

    @property
    def feature_importances(self) -> Tensor:
        if not self.plan:
            raise AttributeError("The model has no feature importances until it is fitted.")
        found = self.embedding.fixed["importance"] if self.embedding else self.plan["relevance"]
        found = found / found.sum() if found.sum() > 0 else torch.full_like(found, 1 / len(found))
        if (encoder := self.encoder) is None or not encoder.inputs or len(encoder.features) != len(found):
            return found
        by_name = dict(zip(encoder.features, found, strict=True))
        return torch.stack([by_name.get(name, 0 * found[0]) for name in encoder.inputs])

    def label(self) -> str:
        return f"a blend of embedded experts and {len(self.members)} {self._first.label()}"

    def resize(self, in_features: int) -> None:
        """Become an untrained blend of the same settings for `in_features` inputs, in place."""
        super().resize(self._first.blend_inputs(in_features))
        self.in_features = in_features

    def describe_parts(self) -> dict[str, Any]:
        return super().describe_parts() | {"in_features": self.in_features}

    @classmethod
    def from_parts(cls, description: Mapping[str, Any], modules: Mapping[str, nn.Module]) -> Self:
        blend = super().from_parts(description, modules)
        blend.in_features = description["in_features"]
        return blend

    def check(self, x: Any, y: Any = None, sample_weight: Any = None) -> Rows:
        x = as_matrix(self.as_features(x, cross_fit=True), "x", self.in_features, self.x_scaler.loc, allow_missing=True)
        return self._first.check(x[:, : self._first.in_features], y, sample_weight)._replace(x=x)

    # Fitting

    @property
    def max_refinement_rows(self) -> int:  # type: ignore[override]
        return max(SAMPLE_ROWS, min(MAX_ROWS, MAX_CELLS // self.in_features))

    @property
    def takes_wide_tables(self) -> bool:  # type: ignore[override]
        return self.config["refine"]

    def _sources(self) -> Tensor:
        """For each input (d,), the number of the table's column that it comes from."""
        widths = [] if self.encoder is None else self.encoder.widths
        widths = widths if sum(widths) == self.in_features else [1] * self.in_features
        return torch.repeat_interleave(torch.tensor(widths, device=self.x_scaler.loc.device))

    def prepare(self, rows: Rows) -> None:
        """Choose the targets' supports, and the members' columns."""
        names = self.default_target_names() if self.encoder is None else self.encoder.targets
        sample = rows.take(torch.randperm(len(rows.x), generator=torch.Generator().manual_seed(0))[:SAMPLE_ROWS])
        assert sample.weight is not None
        x = fitted_scaler(sample.x, sample.weight)(sample.x)
        log_notes(self.target.prepare(rows, sample._replace(x=x), names))
        y = self.target.standardised(sample.y)[0]
        widths = compression_widths(sample.x, y) * self._first.refinable
        x = compressed(sample.x, widths)
        x = fitted_scaler(x, sample.weight)(x)
        count, sources = self._first.in_features, self._sources()
        columns = forward_selection(x, y, count) if count < x.shape[1] else torch.arange(count, device=x.device)
        covariance = (x.nan_to_num(0.0).T @ y.nan_to_num(0.0)).square().sum(1)
        self.plan.replace({"widths": widths, "columns": columns, "relevance": sources.bincount(covariance).to(x)})

    def shorten_members(self, num_rows: float, sampled: bool) -> None:
        for member in self:
            member.quick = self.config["refine"] and not sampled and num_rows >= QUICK_ROWS

    def _compressed(self, x: Tensor) -> Tensor:
        return compressed(x, self.plan["widths"]) if self.plan else x

    def _member_inputs(self, x: Tensor) -> Tensor:
        width = self._first.in_features
        if width == self.in_features:
            return x
        chosen = x[..., self.plan["columns"]] if self.plan else x[..., :width]
        return nn.functional.pad(chosen, (0, width - chosen.shape[-1]))

    def member_rows(self, rows: Rows) -> Rows:
        return Rows(self._member_inputs(self._compressed(rows.x)), self.target.for_members(rows.y), rows.weight)

    def start_refinement(self) -> bool:
        self.embedding.clear()
        self.target.calibration.replace({})
        return super().start_refinement()

    def refine(self, data: RefinementRows, generator: torch.Generator) -> Rounds:
        rows, own = data.rows._replace(x=self._compressed(data.rows.x)), self.member_rows(data.rows)
        # A sampler's draws are what was asked for.
        if self._first.draws:
            return {}
        if int((~rows.y.isnan().any(1)).sum()) < MIN_ROWS:
            return {"steps": 0}
        folds, embedding = Folds.of(rows, data.recording, generator), Embedding()
        head, targets = self.target.head(rows.y, len((sources := self._sources()).unique()))
        fitted = yield from embedding.fit(rows, targets, sources, folds, head, generator)
        facts = yield from self.target.stack(self, embedding, rows, data._replace(rows=own), folds, generator)
        self.embedding.load_state_dict(embedding.state_dict())
        return {"steps": fitted.steps, **facts}

    def review(self, data: RefinementRows) -> None:
        # Otherwise the stacking has reviewed the whole blend.
        if not self.embedding:
            self._first.review(data._replace(rows=self.member_rows(data.rows)))

    def elbo(self, x: Any, y: Any = None, *arguments: Any, sample_weight: Any = None, **options: Any) -> Tensor:
        """The mean of the members' bounds, for their own columns and the latent targets. The networks have none."""
        rows = self.member_rows(self.check(x, y, sample_weight))
        return super().elbo(
            rows.x, y if self.task == "multiclass" else rows.y, *arguments, sample_weight=rows.weight, **options
        )

    def forward(self, x: Any) -> Any:
        """The predictive given x (..., in_features), in the user's units."""
        x = as_columns(self.as_features(x), "x", self.in_features, self.x_scaler.loc, allow_missing=True)

        def members(rows: Tensor) -> Any:
            return self.members_predictive(self._member_inputs(rows))

        return self.target(self._compressed(x), self.embedding, members)
