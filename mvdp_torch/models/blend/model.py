"""The default model: an encoder's features under a variational head."""

import inspect
from collections.abc import Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows, as_censored, as_matrix, as_weights
from mvdp_torch.core.plain import plain
from mvdp_torch.core.scaling import Standardizer
from mvdp_torch.data.features.notes import log_notes
from mvdp_torch.data.features.roles import Roles
from mvdp_torch.data.frames import frame_table, needs_encoder
from mvdp_torch.data.table import Table
from mvdp_torch.errors import InputError
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.blend.head.totals import TotalsHead
from mvdp_torch.models.blend.members import reshaped
from mvdp_torch.models.blend.outliers import BETA, NOTE
from mvdp_torch.models.blend.parts import NEEDS_A_HEAD, BlendParts
from mvdp_torch.models.blend.reading import BlendReader
from mvdp_torch.models.blend.updating import learn_stream
from mvdp_torch.models.reading import Reader
from mvdp_torch.models.registry import register
from mvdp_torch.models.review import MIN_REVIEW_ROWS
from mvdp_torch.models.trainable import RefinementRows

# The options of the wrapped model that the head takes over. It ignores the others.
HEAD_OPTIONS = ("truncation", "concentration")
UNUSED_OPTION = (
    "{name} is an option of {model}, and a blend's own head predicts; blend=False (ensemble.blend=false in the train "
    "command) fits a model that uses it."
)


@register
class Blend(BlendParts):
    """The most accurate model for ordinary tables, and the default of the train command and of the estimators.

    Small networks and kernels encode the columns. A variational head on those features makes every prediction: for
    real targets a Dirichlet process mixture of linear experts, and for classes or labels a probit. Gross errors in
    real targets are found under the β-divergence, and left out.

    Args:
        model: A `DPGLM`, `DPProbit` or `DPLatentFactor`, which is left as it is. It gives the task and the sizes, and
            its `truncation` and `concentration` apply to the head.
        size: How many copies of `model` predict where there is no head: with `refine=False`, "gibbs" or "vsugs".
        refine: False leaves out the encoder and the head, so that only `support` is added to an `Ensemble`.
        redundancy: As in `Ensemble`.
        support: The values that a target can take: "real", "positive", "nonnegative" (with a mass at 0), "count",
            "unit" (from 0 to 1), bounds such as (0, 100) or (None, 5), or "auto" to decide from the training targets. A
            list has one for each target.
        beta: The power of its density that weights a row while gross errors are sought. 0 trusts every target.
        group: The column of x, or a list of them, that says which patient or shop a row is of. Each group gets its own
            effect. Like the next two, it is a name or an index.
        time: The column of numbers or dates along which trends and cycles carry on. By default, a column of dates.
        exposure: The column that the mean of a count or an amount is in proportion to, such as the years insured.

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
        support: Any = "auto",
        beta: float = BETA,
        group: str | int | Sequence[str | int] | None = None,
        time: str | int | None = None,
        exposure: str | int | None = None,
    ) -> None:
        if isinstance(beta, bool) or not isinstance(plain(beta), int | float) or not 0 <= beta <= 1:
            raise InputError(f"beta must be a number from 0 to 1, not {beta!r}.")
        super().__init__(model, size, refine, redundancy, support)
        roles = Roles.checked(group, time, exposure)
        if exposure is not None and self.task != "regression":
            raise InputError(f"Only a regression has an exposure, and this {type(model).__name__} is a classifier.")
        if roles and not self.config["refine"]:
            raise InputError(NEEDS_A_HEAD.format(name=roles.items()[0][0]))
        self.config |= plain({"beta": float(beta), "group": group, "time": time, "exposure": exposure})

    # Describing the fitted model

    @property
    def x_scaler(self) -> Standardizer:
        if not self.has_backbone or not len(self.backbone.inputs.loc):
            return super().x_scaler
        scaler = Standardizer(0)
        scaler.loc, scaler.scale = (
            part[: self.in_features] for part in (self.backbone.inputs.loc, self.backbone.inputs.scale)
        )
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

    @property
    def supports(self) -> list[Any]:
        if self.has_backbone and isinstance(self.head, TotalsHead):
            return ["count" if whole else "nonnegative" for whole in self.head.whole]
        return super().supports

    def _importance(self) -> Tensor:
        if not self.has_backbone:
            return super()._importance()
        found, columns = self.backbone.importance, self.backbone.roles.columns
        if not self.effects:
            return found
        positions = [columns.time or 0, *columns.groups]
        return found.index_add(0, self.sources()[positions], self.effects.spreads().to(found))

    def reader(self) -> Reader | None:
        if self.stored:
            raise InputError("This blend is from an earlier version, and only predicts; fit it again to read it.")
        return BlendReader(self) if self.has_backbone and self.task == "regression" else None

    def label(self) -> str:
        if not self.config["refine"] or (self.initialized and not self.has_backbone):
            return super().label()
        head = "Dirichlet process experts" if self.task == "regression" else "a Bayesian probit"
        head = head if self.roles.exposure is None else "a Bayesian model of totals"
        return f"a blend of networks and kernels under {head}"

    def outlier_probability(self, x: Any, y: Any, censored: Any = None) -> Tensor:
        """For each row, the probability that a target is a gross error. A fit leaves out those above 0.5.

        Args:
            x: The inputs (rows, in_features), as for `mv.fit`.
            y: The targets, (rows,) or (rows, out_features). A missing one is no error.
            censored: True where a target is only a lower bound, which is no error either.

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
        y = y if censored is None else y.masked_fill(as_censored(censored, y.shape, y) > 0, torch.nan)
        return self.screen(x, y).amax(1) if self.has_backbone else torch.zeros_like(y[:, 0])

    # Fitting

    @property
    def takes_wide_tables(self) -> bool:  # type: ignore[override]
        return self.config["refine"]

    def fit_settings(self) -> dict[str, Any]:
        # A resumed fit must have the same settings. Unused ones are left out, since older resume files lack them.
        unused = ["beta"] * (not self.has_backbone) + [
            name for name in ("group", "time", "exposure") if self.config[name] is None
        ]
        return {name: value for name, value in super().fit_settings().items() if name.partition(".")[2] not in unused}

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

    def count_outliers(self, blocks: Iterable[Rows]) -> int | None:
        return self.screen.count(blocks) if self.has_backbone and self.screen else None

    def outlier_notes(self, count: int, num_rows: int) -> list[str]:
        return [NOTE.format(count=count, num_rows=num_rows)] if count else []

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
        summary = self.summarise(rows := x.reshape(-1, x.shape[-1]))
        if self.target.is_bounded and summary.novelty is not None:
            extrapolates = (summary.novelty > 0) | (self.backbone.roles.place(rows).ahead > 0)
            self.target.warn_if_capped(summary.total, summary.error, extrapolates)
        return reshaped(self.predictive(summary), x.shape[:-1])

    # Updating with more rows

    def check_censoring(self) -> None:
        if self.task != "regression" or self.roles.exposure is not None:
            raise InputError("Only real targets with no exposure can be censored.")
        if not self.config["refine"] or (self.initialized and not self.has_backbone and not self.stored):
            raise InputError(NEEDS_A_HEAD.format(name="censored"))

    def partial_fit(self, x: Any, y: Any, *, sample_weight: Any = None, censored: Any = None) -> Self:
        """Learn from more rows, in the order in which they came. Time and memory do not grow with the stream.

        The encoder stays as it is, and the head is updated in closed form. If the errors show a lasting change, the
        rows before it are discounted, and `changes_` gains an entry. Bad input leaves the model as it was.

        Args:
            x: The inputs (rows, in_features), as for `mv.fit`.
            y: The targets, (rows,) or (rows, out_features). A row with none is only counted.
            sample_weight: (rows,), on the scale of the fit's.
            censored: True where a target is only a lower bound, in the shape of y or (rows,).

        Example:
            >>> import torch
            >>> import mvdp_torch as mv
            >>> x = torch.randn(300, 2)
            >>> y = x[:, 0] + 0.1 * torch.randn(300) + 3 * (torch.arange(300) >= 200)
            >>> model = mv.fit(mv.Blend(mv.DPGLM(2, 1)), x[:100], y[:100])
            >>> model.partial_fit(x[100:], y[100:]).changes_
            [200]
        """
        if self.task != "regression":
            raise InputError("Only a regression has partial_fit; fit the classifier again.")
        if self.stored:
            raise InputError(
                "This blend is from an earlier version, and only predicts; fit it again before partial_fit."
            )
        if not self.initialized:
            raise InputError("partial_fit goes on from a fit; give the first rows to mv.fit.")
        if not self.has_backbone:
            raise InputError(NEEDS_A_HEAD.format(name="partial_fit"))
        like, given = self.prototype.x_scaler.loc, x
        x = as_matrix(self.as_features(x), "x", self.in_features, like, allow_missing=True)
        y = self.prototype.as_targets(y)
        if len(x) != len(y) or not len(x):
            raise InputError(f"x has {len(x)} rows and y has {len(y)}; give as many of each, and at least one.")
        if censored is not None:
            self.check_censoring()
        marks = torch.zeros_like(y) if censored is None else as_censored(censored, y.shape, like)
        self.check_values(x, y)
        learn_stream(self, Rows(x.detach(), torch.cat([y.detach(), marks], 1), as_weights(sample_weight, len(x), like)))
        if self.roles.groups and needs_encoder(given):
            self.name_groups(frame_table(given))
        return self

    def name_groups(self, table: Table) -> None:
        """Keep the labels of the `table`'s new groups, for `summary`."""
        if (encoder := self.encoder) is not None and (named := encoder.with_groups_of(table)) is not encoder:
            self.metadata["columns"] = named.to_dict()

    @property
    def changes_(self) -> list[int]:
        """The rows at which `partial_fit` found that the relation had changed, counted from the fit's first."""
        return self.stream.changes.long().tolist() if self.has_backbone else []
