"""The default model, as users see it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows, as_censored, as_columns, as_matrix, as_weights
from mvdp_torch.core.labels import as_indicators, as_one_hot
from mvdp_torch.core.plain import plain
from mvdp_torch.core.scaling import Standardizer
from mvdp_torch.data.features.columns import Date
from mvdp_torch.data.features.roles import Roles
from mvdp_torch.data.frames import as_pandas, frame_table, needs_encoder
from mvdp_torch.data.table import Table
from mvdp_torch.distributions.shapes import reshaped
from mvdp_torch.errors import InputError
from mvdp_torch.models.reading import Reader
from mvdp_torch.models.registry import register
from mvdp_torch.models.review import MIN_REVIEW_ROWS
from mvdp_torch.models.table.backbone import Backbone, Summary
from mvdp_torch.models.table.columns import Compression, column_importances, max_sample_rows, sources
from mvdp_torch.models.table.effects import Effect, Effects, GroupLevels
from mvdp_torch.models.table.encoder.readouts import LabelReadout, RealReadout
from mvdp_torch.models.table.head.experts import ExpertsHead
from mvdp_torch.models.table.head.probit import ProbitHead
from mvdp_torch.models.table.head.totals import TotalsHead
from mvdp_torch.models.table.likelihood import Linearisation
from mvdp_torch.models.table.outliers import BETA, Expected, Screen
from mvdp_torch.models.table.reading import TableModelReader
from mvdp_torch.models.table.roles import check_roles, locate
from mvdp_torch.models.table.rows import held_back, in_user_units, regression_elbo
from mvdp_torch.models.table.sample import RowSample
from mvdp_torch.models.table.settings import LR, SAMPLERS, SIZE, TRUNCATION, WIDTH, check_settings
from mvdp_torch.models.table.targets import Targets
from mvdp_torch.models.table.updating.learning import learn_stream
from mvdp_torch.models.table.updating.stream import Stream
from mvdp_torch.models.trainable import AllowedGaps, RefinementRows, Trainable


@register
class TableModel(Trainable):
    """The most accurate model for ordinary tables, and the default of the train command and of the estimators.

    A Bayesian linear regression on kernels, and small networks, give the mean. A variational head on their held-back
    errors makes every prediction: for real targets a Dirichlet process mixture of linear experts, and for classes or
    labels a probit. Gross errors in real targets are found under the β-divergence, and left out.

    Args:
        in_features: The number of columns of x.
        out_features: The number of targets, classes or labels.
        task: "regression", "multiclass" or "multilabel".
        truncation: The most experts of a regression.
        concentration: The Dirichlet process's. A larger one favours more experts.
        redundancy: As in `Ensemble`.
        support: The values that a target can take: "real", "positive", "nonnegative" (with a mass at 0), "count",
            "unit" (from 0 to 1), bounds such as (0, 100) or (None, 5), or "auto" to decide from the training targets. A
            list has one for each target.
        beta: The power of its density that weights a row while gross errors are sought. 0 trusts every target.
        group: The column of x, or a list of them, that says which patient or shop a row is of. Each group gets its own
            effect. Like the next two, it is a name or an index.
        time: The column of numbers or dates along which trends and cycles carry on. By default, a column of dates.
        exposure: The column that the mean of a count or an amount is in proportion to, such as the years insured.
        monotone: The columns, by name or index, along which the mean or probability may only rise (1) or fall (-1),
            such as {"price": -1}. It holds for every row and target; of two classes, for the second.
        size: The number of networks, at least 2. Each holds back one of as many folds of the rows.
        width: The number of units in each of a network's two hidden layers.
        num_basis: The number of kernels, at most one for each row. By default 512, adjusted for several targets.
        lr: The networks' first learning rate.
        max_steps: The most steps of the networks, which stop sooner once their held-back rows stop improving. By
            default it grows with the rows, from 0 for a small table to 8,000.

    Attributes:
        supports: Each target's support, once fitted.
        feature_importances: How much each column moves the predictions, (columns,). They sum to 1.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 3)
        >>> y = torch.poisson(x[:, 0].exp())
        >>> model = mv.fit(mv.TableModel(3, 1), x, y)
        >>> model.supports, int(model.feature_importances.argmax()), model(x[:5]).icdf(0.95).shape
        (['count'], 0, torch.Size([5, 1]))
    """

    schedule = "table"
    takes_wide_tables = True
    # Whether skewed columns may be put on a logarithmic scale, and whether the rows may be a dense recording.
    compresses_columns: bool
    measures_redundancy: bool
    head: Any

    def __init__(
        self,
        in_features: int,
        out_features: int,
        task: str = "regression",
        *,
        truncation: int = TRUNCATION,
        concentration: float = 1.0,
        redundancy: float | None = None,
        support: Any = "auto",
        beta: float = BETA,
        group: str | int | Sequence[str | int] | None = None,
        time: str | int | None = None,
        exposure: str | int | None = None,
        monotone: Mapping[Any, int] | Sequence[int] | None = None,
        size: int = SIZE,
        width: int = WIDTH,
        num_basis: int | None = None,
        lr: float = LR,
        max_steps: int | None = None,
    ) -> None:
        config = plain({name: value for name, value in locals().items() if name not in ("self", "__class__")})
        check_settings(config)
        super().__init__()
        self.config, self.metadata, self.roles = config, {}, Roles.checked(group, time, exposure)
        self.in_features, self.out_features, self.task = int(in_features), int(out_features), task
        self.compresses_columns = self.measures_redundancy = is_real = task == "regression"
        real_targets, groups = self.out_features * is_real, len(self.roles.groups)

        self.screen = Screen(real_targets)
        self.compression = Compression()
        self.warp = Targets(real_targets, config["support"])
        readout = RealReadout() if is_real else LabelReadout(task == "multiclass")
        self.backbone = Backbone(readout, config["size"], config["width"], config["num_basis"])
        self.linearisation = Linearisation()
        self.effects = Effects(groups, self.out_features, pooled=not is_real)
        self.group_levels = GroupLevels()
        if not is_real:
            self.head = ProbitHead(self.out_features, task == "multiclass", concentration)
        elif exposure is not None:
            self.head = TotalsHead(self.out_features)
        else:
            self.head = ExpertsHead(self.out_features, config["truncation"], concentration)
        # What `summary` and `partial_fit` remember of the rows.
        self.sample, self.stream = RowSample(), Stream()

    # Predicting

    def forward(self, x: Any) -> Any:
        """The predictive given x (..., in_features), in the user's units."""
        if not len(self.backbone.importance):
            raise InputError("The model cannot predict until it is fitted; give it to mv.fit or a VariationalModule.")
        x = self._checked(as_columns, self.as_features(x))
        rows = self.compression(x).reshape(-1, self.in_features)
        summary = self.summarise(rows)
        if self.warp.is_bounded and summary.novelty is not None:
            extrapolates = (summary.novelty > 0) | (self.backbone.roles.place(rows).ahead > 0)
            self.warp.warn_if_capped(summary.total, summary.error, extrapolates)
        return reshaped(self.predictive(summary), x.shape[:-1])

    def summarise(self, x: Tensor) -> Summary:
        """The latent mean, linear(basis(x)) + weight · networks(x) + effects, with all else that the head needs.

        The new rows x (n, d) have been through `compression`.
        """
        summary, roles = self.backbone(x, self.head.reads_networks), self.backbone.roles
        if self.roles:
            check_roles(x, roles.columns._replace(time=None) if self.roles.time is None else roles.columns)
        if self.warp.is_bounded and summary.novelty is not None:
            # Near a bound, more latent variance raises the mean. Unlimited, one mistyped input would make it absurd.
            summary = summary._replace(novelty=summary.novelty / (1 + summary.novelty))
        return summary._replace(effect=self.random_effects(x) if self.effects else None, exposure=roles.exposure(x))

    def random_effects(self, x: Tensor) -> Effect:
        """Of the groups and the time of the same rows. A new group's level is predicted from its columns."""
        effect = self.effects(self.backbone.roles.place(x))
        if not self.group_levels:
            return effect
        predicted = self.group_levels(self.backbone.without_monotone(self.backbone.roles.inputs(x, with_time=False)))
        return effect._replace(mean=effect.mean + (1 - effect.known).square() * predicted)

    def predictive(self, summary: Summary) -> Any:
        """The distribution of the targets of the rows that `summarise` described."""
        latent = self.head(summary)
        return self.warp(self.warp.restored(latent), coupled=True) if isinstance(self.head, ExpertsHead) else latent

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
            >>> model = mv.fit(mv.TableModel(2, 1), x, y)
            >>> (model.outlier_probability(x, y) > 0.5).nonzero()
            tensor([[7]])
        """
        if not self.initialized:
            raise InputError("The model knows no outliers until it is fitted.")
        x, y = self._matrix(self.as_features(x, cross_fit=True)), self.as_targets(y)
        if len(x) != len(y):
            raise InputError(f"x has {len(x)} rows but y has {len(y)}.")
        y = y if censored is None else y.masked_fill(as_censored(censored, y.shape, y) > 0, torch.nan)
        return self.screen(x, y, self._expected).amax(1)

    def _expected(self, x: Tensor) -> Expected:
        summary = self.summarise(x := self.compression(x))
        assert summary.leverage is not None
        noise = (
            torch.ones_like(summary.mean) if (effect := summary.effect) is None else (1 + effect.ratio) * effect.scale
        )
        variance = noise + summary.leverage()[:, None]
        return Expected(in_user_units(self, x, summary.total), variance.sqrt(), self.backbone.expand(x))

    # Describing the fitted model

    @property
    def _like(self) -> Tensor:
        """A tensor with the model's dtype and device."""
        return self.backbone.inputs.loc

    @property
    def initialized(self) -> Tensor:
        return self.head.initialized

    @property
    def x_scaler(self) -> Standardizer:
        scaler, inputs = Standardizer(0), self.backbone.inputs
        scaler.loc, scaler.scale = inputs.loc[: self.in_features], inputs.scale[: self.in_features]
        return scaler

    @property
    def num_active_components(self) -> int:
        """The head's number of experts."""
        return self.head.num_active_components

    @property
    def component_weights(self) -> Tensor:
        """The shares of the training rows that the head's experts explain."""
        return self.head.component_weights

    @property
    def label_threshold(self) -> float | None:
        """With several labels, the probability above which predicting one had the best F1 on held-back rows."""
        return float(self.head.threshold) if self.task == "multilabel" else None

    @property
    def supports(self) -> list[Any]:
        if isinstance(self.head, TotalsHead):
            return ["count" if whole else "nonnegative" for whole in self.head.whole]
        return [warp.name for warp in self.warp.warps]

    def sources(self) -> Tensor:
        """For each input (d,), the number of the table's column that it comes from."""
        return sources(self.encoder, self.in_features, self._like.device)

    def source_importances(self) -> Tensor:
        importances, columns = self.backbone.importance, self.backbone.roles.columns
        if not self.effects:
            return importances
        positions = [columns.time or 0, *columns.groups]
        return importances.index_add(0, self.sources()[positions], self.effects.spreads().to(importances))

    @property
    def feature_importances(self) -> Tensor:
        if not len(self.backbone.importance):
            raise AttributeError("The model has no feature importances until it is fitted.")
        return column_importances(self.source_importances(), self.encoder)

    def reader(self) -> Reader | None:
        if self.initialized and not len(self.sample.x):
            raise InputError("This classifier is from an earlier version, which kept no rows; fit it again to read it.")
        return TableModelReader(self)

    def label(self) -> str:
        head = "Dirichlet process experts" if self.task == "regression" else "a Bayesian probit"
        head = head if self.roles.exposure is None else "a Bayesian model of totals"
        return f"a table model of kernels and networks under {head}"

    def elbo(self, x: Any, y: Any = None, num_data: float | None = None, *, sample_weight: Any = None) -> Tensor:
        """The sum of two bounds on the evidence of training rows: the regression's with the effects, and the head's.

        It is differentiable. The head's is in the user's units, and is cut from the mean, so its gradient stops there.
        """
        if not self.initialized:
            raise InputError(
                "The model has no ELBO until it is fitted; in a loop of your own, use the layers of mv.nn."
            )
        rows = self.check(x, y, sample_weight)
        bound = self.head.elbo(self.member_rows(rows), None, num_data)
        return bound + regression_elbo(self, rows, num_data or rows.count).to(bound)

    # Reading rows

    @classmethod
    def allowed_gaps(cls, config: Mapping[str, Any], optimizer: str) -> AllowedGaps:
        is_real = config.get("task", "regression") == "regression"
        return AllowedGaps(inputs=is_real, targets=is_real)

    def _checked(self, check: Callable[..., Tensor], features: Any) -> Tensor:
        """The `features` as a tensor, which is in float64 if it holds groups' keys."""
        if not self.roles.groups:
            return check(features, "x", self.in_features, self._like, allow_missing=True)
        x = check(features, "x", self.in_features, self._like.double(), allow_missing=True)
        is_rounded = str(getattr(features, "dtype", "")).endswith("float32") and self.effects
        return self.effects.with_exact_keys(x, self.backbone.roles.columns.groups) if is_rounded else x

    def _matrix(self, features: Any) -> Tensor:
        return self._checked(as_matrix, features)

    def as_inputs(self, x: Any) -> Tensor:
        return self._matrix(self.as_features(x))

    def as_targets(self, y: Any) -> Tensor:
        return as_matrix(y, "y", len(self.default_target_names()), self._like, allow_missing=True)

    def check(self, x: Any, y: Any = None, sample_weight: Any = None) -> Rows:
        x, indicators = (
            self._matrix(self.as_features(x, cross_fit=True)),
            as_one_hot if self.task == "multiclass" else as_indicators,
        )
        y = self.as_targets(y) if self.task == "regression" else indicators(y, self.out_features, self._like)
        if len(x) != len(y):
            raise InputError(f"x has {len(x)} rows but y has {len(y)}.")
        if not len(x):
            raise InputError("x has no rows.")
        if self.roles:
            check_roles(x, columns := self.role_columns())
            if columns.exposure is not None:
                TotalsHead.check_totals(y, x[:, columns.exposure])
        return Rows(x, y, as_weights(sample_weight, len(x), self._like))

    def check_censoring(self) -> None:
        if self.task != "regression" or self.roles.exposure is not None:
            raise InputError("Only real targets with no exposure can be censored.")

    def role_columns(self) -> Roles:
        return locate(self.roles, self.encoder, self.in_features)

    def time_as_date(self) -> Date | None:
        """The time's column, if it holds dates."""
        if (encoder := self.encoder) is None or (time := self.backbone.roles.columns.time) is None:
            return None
        column = encoder.column(encoder.features[int(self.sources()[time])])
        return column if isinstance(column, Date) else None

    def resize(self, in_features: int) -> None:
        config: dict[str, Any] = self.config | {"in_features": in_features}
        resized = type(self)(**config).to(self._like)
        self.__dict__ = vars(resized.train(self.training)) | {"metadata": self.metadata}

    # Fitting

    @property
    def max_refinement_rows(self) -> int:  # type: ignore[override]
        return max_sample_rows(self.in_features)

    @property
    def prototype(self) -> Any:
        return self

    def variational_members(self) -> list[Any]:
        return [self.head]

    def member_rows(self, rows: Rows, member: int = 0) -> Rows:
        return self.head.rows(held_back(self, rows))

    def arrange(self, optimizer: str) -> Self:
        if optimizer in SAMPLERS:
            raise InputError(
                f"A TableModel is trained by its ELBO; for {optimizer}, fit a paper's model, such as DPGLM."
            )
        return self

    def review(self, data: RefinementRows) -> None:
        if len(data.rows.x) >= MIN_REVIEW_ROWS:
            self.head.review_summary(held_back(self, data.rows))

    # Updating with more rows

    def partial_fit(self, x: Any, y: Any, *, sample_weight: Any = None, censored: Any = None) -> Self:
        """Learn from more rows, in the order of their times, or else as they come. Time and memory do not grow.

        The networks stay as they are, and the rest is updated in closed form. The level and the slopes drift as fast as
        the rows show. If the errors show an abrupt change, the rows before it are discounted, and `changes_` gains an
        entry. Bad input leaves the model as it was.

        Args:
            x: The inputs (rows, in_features), as for `mv.fit`.
            y: The targets, classes or labels, as for `mv.fit`. A row with no real target is only counted.
            sample_weight: (rows,), on the scale of the fit's.
            censored: True where a target is only a lower bound, in the shape of y or (rows,).

        Example:
            >>> import torch
            >>> import mvdp_torch as mv
            >>> x = torch.randn(300, 2)
            >>> y = x[:, 0] + 0.1 * torch.randn(300) + 3 * (torch.arange(300) >= 200)
            >>> model = mv.fit(mv.TableModel(2, 1), x[:100], y[:100])
            >>> model.partial_fit(x[100:], y[100:]).changes_
            [200]
        """
        if not self.initialized:
            raise InputError("partial_fit goes on from a fit; give the first rows to mv.fit.")
        features, y = self._matrix(self.as_features(x)), self.as_targets(self._class_numbers(y))
        if len(features) != len(y) or not len(y):
            raise InputError(f"x has {len(features)} rows and y has {len(y)}; give as many of each, and at least one.")
        if censored is not None:
            self.check_censoring()
        features, y, weight = self.check(features, y, sample_weight)
        marks = torch.zeros_like(y) if censored is None else as_censored(censored, y.shape, y)
        marks = marks if self.task == "regression" else y[:, :0]
        learn_stream(self, Rows(features.detach(), torch.cat([y.detach(), marks], 1), weight))
        if self.roles.groups and needs_encoder(x):
            self.name_groups(frame_table(x))
        return self

    def _class_numbers(self, y: Any) -> Any:
        """y, with numbers for the labels of classes that a table gave. A tensor holds numbers already."""
        if (encoder := self.encoder) is None or not encoder.classes or isinstance(y, Tensor):
            return y
        import pandas as pd

        return encoder.encode_targets(frame_table(pd.DataFrame(as_pandas(y)).set_axis(encoder.targets, axis=1), "y"))

    def name_groups(self, table: Table) -> None:
        """Keep the labels of the `table`'s new groups, for `summary`."""
        if (encoder := self.encoder) is not None and (named := encoder.with_groups_of(table)) is not encoder:
            self.metadata["columns"] = named.to_dict()

    @property
    def changes_(self) -> list[int]:
        """The rows at which `partial_fit` found that the relation had changed, counted from the fit's first."""
        return self.stream.changes.long().tolist()
