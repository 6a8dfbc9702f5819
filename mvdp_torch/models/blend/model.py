"""The default model: an encoder's features under a variational head."""

import copy
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.plain import plain
from mvdp_torch.core.scaling import Standardizer
from mvdp_torch.data.notes import log_notes
from mvdp_torch.errors import InputError
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.blend.backbone import Backbone
from mvdp_torch.models.blend.encoder.readouts import LabelReadout, RealReadout
from mvdp_torch.models.blend.head.base import Head, HeldBack
from mvdp_torch.models.blend.head.experts import ExpertsHead
from mvdp_torch.models.blend.head.probit import ProbitHead
from mvdp_torch.models.blend.members import WarpedEnsemble, reshaped
from mvdp_torch.models.blend.outliers import BETA, NOTE, Screen
from mvdp_torch.models.blend.stored import StoredBlend
from mvdp_torch.models.registry import register
from mvdp_torch.models.review import MIN_REVIEW_ROWS
from mvdp_torch.models.trainable import RefinementRows

# These work on the paper's model itself, which then predicts on its own.
OWN_OPTIMIZERS = ("gibbs", "vsugs")
HEAD_OPTIONS = ("truncation", "concentration")
UNUSED_OPTION = (
    "{name} is an option of {model}, and a blend's own head predicts; blend=False (ensemble.blend=false in the train "
    "command) fits a model that uses it."
)


@register
class Blend(WarpedEnsemble):
    """The most accurate model for ordinary tables, and the default of the train command and of the estimators.

    Gated networks and kernels encode the columns. A variational head on those features makes every prediction: for
    real targets a Dirichlet process mixture of linear experts, and for classes or labels a probit. Gross errors in
    real targets are found under the β-divergence, and left out.

    Args:
        model: A `DPGLM`, `DPProbit` or `DPLatentFactor`, which is left as it is. It gives the task and the sizes, and
            its `truncation` and `concentration` apply to the head.
        size: How many copies of `model` predict where there is no head: with `refine=False`, "gibbs" or "vsugs".
        refine: False leaves out the encoder and the head, so that only `support` is added to an `Ensemble`.
        redundancy: As in `Ensemble`.
        support: The values that a target can take: "real", "positive", "nonnegative" (with a mass at 0), "count",
            "unit" (from 0 to 1), or "auto" to decide from the training targets. A list has one for each target.
        beta: The power of its density that weights a row while gross errors are sought. 0 trusts every target.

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

    backbone: Backbone
    screen: Screen

    def __init__(
        self,
        model: VariationalModel[Any],
        size: int = 4,
        refine: bool = True,
        redundancy: float | None = None,
        support: str | Sequence[str] = "auto",
        beta: float = BETA,
    ) -> None:
        if isinstance(beta, bool) or not isinstance(plain(beta), int | float) or not 0 <= beta <= 1:
            raise InputError(f"beta must be a number from 0 to 1, not {beta!r}.")
        super().__init__(model, size, refine, redundancy, support)
        self.config["beta"] = float(beta)

    # Its parts. Until a fit or a loaded state gives it a backbone, it is a `WarpedEnsemble`.

    @property
    def has_backbone(self) -> bool:  # type: ignore[override]
        return "backbone" in self._modules

    @property
    def head(self) -> Any:
        """The variational model that predicts."""
        return self.members[-1]

    def arrange(self, optimizer: str) -> None:
        self._arrange(self.config["refine"] and optimizer not in OWN_OPTIMIZERS)
        self.stored = StoredBlend()

    @torch.inference_mode(False)
    def _arrange(self, backbone: bool) -> None:
        """Have a backbone and a head, or else copies of the prototype. What is in place already is kept."""
        if backbone == self.has_backbone:
            return
        model = copy.deepcopy(self.prototype)
        model.resize(model.in_features)
        model.quick, self._prototype, like = backbone, (model,), model.x_scaler.loc
        if backbone:
            is_real, exclusive, config = self.task == "regression", self.task == "multiclass", model.config
            head: Head = (
                ExpertsHead(self.out_features, config["truncation"], config["concentration"])
                if is_real
                else ProbitHead(self.out_features, exclusive, config["concentration"])
            )
            # Members step side by side, so their epochs must have as many batches.
            model.least_batch = head.least_batch
            self.screen = Screen(self.out_features * is_real).to(like)
            self.backbone = Backbone(RealReadout() if is_real else LabelReadout(exclusive)).to(like)
            self.members = nn.ModuleList([model] * model.accompanies_head + [head.to(like)])
        else:
            del self.backbone, self.screen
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

    # What it tells

    @property
    def x_scaler(self) -> Standardizer:
        if not self.has_backbone or not len(self.backbone.inputs.loc):
            return super().x_scaler
        scaler = Standardizer(0)
        scaler.loc, scaler.scale = self.backbone.inputs.loc, self.backbone.inputs.scale
        return scaler

    @property
    def num_active_components(self) -> int:
        """The head's number of experts."""
        return self.head.num_active_components if self.has_backbone else super().num_active_components

    @property
    def component_weights(self) -> Tensor:
        """The shares of the training rows that the head's experts explain."""
        return self.head.component_weights if self.has_backbone else super().component_weights

    @property
    def label_threshold(self) -> float | None:
        """With several labels, the probability above which predicting one had the best F1 on held-back rows."""
        return (
            float(self.head.threshold) if self.has_backbone and self.task == "multilabel" else super().label_threshold
        )

    def _importance(self) -> Tensor:
        return self.backbone.importance if self.has_backbone else super()._importance()

    def label(self) -> str:
        if not self.config["refine"] or (self.initialized and not self.has_backbone):
            return super().label()
        head = "Dirichlet process experts" if self.task == "regression" else "a Bayesian probit"
        return f"a blend of networks and kernels under {head}"

    def outlier_probability(self, x: Any, y: Any) -> Tensor:
        """For each row, the probability that a target is a gross error. A fit leaves out those above 0.5.

        Args:
            x: The inputs (rows, in_features), as for `mv.fit`.
            y: The targets, (rows,) or (rows, out_features). A missing one is no error.

        Returns:
            (rows,). They are all 0 for a classifier, and after a fit with `beta=0`.

        Example:
            >>> import torch
            >>> import mvdp_torch as mv
            >>> x = torch.randn(100, 2)
            >>> y = 50 + 5 * x[:, 0] + torch.randn(100)
            >>> y[7] = -999
            >>> model = mv.fit(mv.Blend(mv.DPGLM(2, 1)), x, y)
            >>> (model.outlier_probability(x, y) > 0.5).nonzero()
            tensor([[7]])
        """
        if not self.initialized:
            raise InputError("The model knows no outliers until it is fitted.")
        x, y = self._training_inputs(x), self.prototype.as_targets(y)
        if len(x) != len(y):
            raise InputError(f"x has {len(x)} rows but y has {len(y)}.")
        return self.screen(x, y).amax(1) if self.has_backbone else torch.zeros_like(y[:, 0])

    # Fitting

    @property
    def takes_wide_tables(self) -> bool:  # type: ignore[override]
        return self.config["refine"]

    def fit_settings(self) -> dict[str, Any]:
        return {
            name: value for name, value in super().fit_settings().items() if self.has_backbone or "beta" not in name
        }

    def prepare(self, data: RefinementRows, fresh: bool) -> None:
        super().prepare(data, fresh)
        model = self.prototype
        if self.has_backbone and not model.accompanies_head:
            log_notes(
                UNUSED_OPTION.format(name=name, model=type(model).__name__)
                for name, option in inspect.signature(type(model)).parameters.items()
                if option.default is not option.empty
                and name not in HEAD_OPTIONS
                and plain(model.config.get(name, option.default)) != plain(option.default)
            )

    def _usable(self, rows: Rows, whole: bool) -> Rows:
        if not self.has_backbone:
            return rows
        self.screen.fit(rows, self.config["beta"], whole)
        return self.screen.clean(rows).with_weight()

    def _choose_columns(self, x: Tensor, y: Tensor, weight: Tensor) -> dict[str, Tensor]:
        return {} if self.has_backbone else super()._choose_columns(x, y, weight)

    def count_outliers(self, blocks: Iterable[Rows]) -> int | None:
        return self.screen.count(blocks) if self.has_backbone and self.screen else None

    def outlier_notes(self, count: int, num_rows: int) -> list[str]:
        return [NOTE.format(count=count, num_rows=num_rows)] if count else []

    def _latent_rows(self, rows: Rows) -> tuple[Rows, Tensor]:
        """Checked rows as the backbone takes them, and the log Jacobian (n,) of their targets."""
        rows = self.screen.clean(rows)
        targets, log_jacobian = self.target.standardised(rows.y)
        return Rows(self._compressed(rows.x), targets, rows.weight), log_jacobian

    def backbone_rows(self, rows: Rows) -> Rows:
        return self._latent_rows(rows)[0]

    @torch.no_grad()
    def _held_back(self, rows: Rows) -> HeldBack:
        rows, log_jacobian = self._latent_rows(rows)
        summary, ticket, weight = self.backbone.held_back(rows)
        return HeldBack(summary, rows.y, weight, ticket, log_jacobian)

    def member_rows(self, rows: Rows, member: int = -1) -> Rows:
        if not self.has_backbone:
            return super().member_rows(rows)
        if isinstance(head := self.members[member], Head):
            return head.rows(self._held_back(rows))
        return super().member_rows(self.screen.clean(rows, whole_rows=True))

    def start_head(self, rows: Rows, num_rows: float, final: bool) -> float:
        """Fit the head to checked `rows` that stand for `num_rows`, and return its ELBO a row."""
        held = self._held_back(rows)
        return self.head.start(held, float(held.weight.sum()) * num_rows / rows.count, final) / num_rows

    def review(self, data: RefinementRows) -> None:
        if not self.has_backbone:
            super().review(data)
        elif len(data.rows.x) >= MIN_REVIEW_ROWS:
            self.head.review_summary(self._held_back(data.rows))

    def elbo(self, x: Any, y: Any = None, *arguments: Any, sample_weight: Any = None, **options: Any) -> Tensor:
        """The head's bound on the evidence, in the user's units, given the encoder and the shared regression.

        Without a head, it is the mean of the members' bounds, for their own columns and the latent targets.
        """
        if not self.has_backbone:
            return super().elbo(x, y, *arguments, sample_weight=sample_weight, **options)
        return self.head.elbo(self.member_rows(self.check(x, y, sample_weight)), None, *arguments, **options)

    def forward(self, x: Any) -> Any:
        """The predictive given x (..., in_features), in the user's units."""
        if not self.has_backbone:
            return super().forward(x)
        if not len(self.backbone.importance):
            raise InputError("The model's fit did not get far enough for it to predict; fit it again.")
        x = self._query(x)
        summary = self.backbone(x.reshape(-1, x.shape[-1]))
        if self.target.is_bounded and summary.novelty is not None:
            # Against a bound, spread raises the mean, and one mistyped input would make it absurd.
            summary = summary._replace(novelty=summary.novelty / (1 + summary.novelty))
        found = self.head(summary)
        found = self.target.restored(found) if self.task == "regression" else found
        return self.target(reshaped(found, x.shape[:-1]), coupled=True)
