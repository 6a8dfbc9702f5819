"""The Dirichlet process Gaussian mixture."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from mvdp_torch.core.inputs import Rows, as_columns, check_counts, check_level, check_model_size
from mvdp_torch.core.linalg import cholesky
from mvdp_torch.core.plain import plain
from mvdp_torch.core.scaling import rounding_variance
from mvdp_torch.core.tracing import has_gaps
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.errors import InputError
from mvdp_torch.models.base import NORMAL_DF
from mvdp_torch.models.gaussian.clusters import categorical_features, cluster_table
from mvdp_torch.models.gaussian.components import Components
from mvdp_torch.models.gaussian.conditioning import Conditional, map_conditionals
from mvdp_torch.models.gaussian.mixture import MIN_VARIANCE, GaussianMixture
from mvdp_torch.models.registry import register
from mvdp_torch.posteriors.levels import LevelsFactor

if TYPE_CHECKING:
    import pandas as pd


def _is_nested(groups: Any) -> bool:
    return isinstance(groups, list) and all(isinstance(group, list) and group for group in groups)


@register
class DPGMM(GaussianMixture):
    """A density of x (rows, features), as a mixture of Gaussians whose number is inferred. NaN is a missing cell.

    Args:
        features: The number of columns of x.
        truncation, weights, concentration, covariance, learn_prior, infer_components, input_prior: As in `DPGLM`.
        memory: About how many of the latest rows `partial_fit` remembers; None for all.
        categorical: For each categorical column, the 0/1 features that mark its levels, or the one that says yes or no.
            These get a categorical likelihood. A fit to a frame finds them itself.

    References:
        Blei and Jordan (2006); Nickl (2020).

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> density = mv.fit(mv.DPGMM(2), x)
        >>> density.log_prob(x[:5]).shape
        torch.Size([5])
    """

    task = "density"
    # A pickle of version 0.3 has none of these.
    categorical: Sequence[list[int]] = ()
    levels: Sequence[int] = ()
    lone: Sequence[int] = ()

    def __init__(
        self,
        features: int,
        *,
        truncation: int = 100,
        weights: str = "stick_breaking",
        concentration: float = 1.0,
        covariance: str = "full",
        learn_prior: bool = True,
        infer_components: bool = True,
        input_prior: Mapping[str, Any] | None = None,
        memory: float | None = None,
        categorical: Sequence[Sequence[int]] | None = None,
    ) -> None:
        config = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        check_counts(features=features, truncation=truncation)
        check_model_size(
            lambda d, size: size * 4 * d + d * d if covariance == "diagonal" else size * (d * (d + 1) + 4),
            features=features,
            truncation=truncation,
        )
        super().__init__(features, 0, config)
        self.categorical = self.config["categorical"] or []
        marks = [feature for group in self.categorical for feature in group] if _is_nested(self.categorical) else [-1]
        if len(set(marks)) < len(marks) or not set(marks) <= set(range(features)):
            raise InputError(f"categorical must hold lists of distinct features, as [[2, 3]], not {categorical!r}.")
        # A lone mark's complement is a level too, and follows the features in z.
        self.lone, after = [group[0] for group in self.categorical if len(group) == 1], count(features)
        groups = [[*group, next(after)] if len(group) == 1 else group for group in self.categorical]
        self.levels, blocks = [level for group in groups for level in group], {}
        if groups:
            blocks["levels"] = LevelsFactor(truncation, list(map(len, groups))), 1 + torch.tensor(self.levels)
        self._build(1 + features + len(self.lone), self.numeric, blocks)

    def arrange(self, optimizer: str) -> Self:
        groups = [] if self.encoder is None else categorical_features(self.encoder)
        if groups and groups != self.categorical:
            self.arguments = self.arguments | {"categorical": groups}
            super().resize(self.in_features)
        return self

    def resize(self, in_features: int) -> None:
        self.arguments = self.arguments | {"categorical": None}
        super().resize(in_features)

    @property
    def numeric(self) -> list[int]:
        """The features that have a Gaussian likelihood."""
        return [feature for feature in range(self.in_features) if feature not in self.levels]

    @property
    def _levels(self) -> Any:
        return self.posterior.blocks["levels"]

    def _marks(self, x: Tensor) -> Tensor:
        """The levels' marks (n, L) in x (n, features). A missing cell has none."""
        return torch.cat([x, 1 - x[:, self.lone]], 1)[:, self.levels].nan_to_num(0.0)

    def _columns(self, rows: Rows) -> Tensor:
        z = pad(self.x_scaler(rows.x), (0, len(self.lone)))
        if self.levels:
            z[:, self.levels] = self._marks(rows.x)
        return pad(z, (1, 0), value=1.0)

    def _fit_scalers(self, rows: Rows, weight: Tensor) -> None:
        super()._fit_scalers(rows, weight)
        if self.levels:
            if (((marks := self._marks(rows.x)) != 0) & (marks != 1)).any():
                raise InputError(f"categorical={self.categorical} names features that hold more than 0 and 1.")
            features = [level for level in self.levels if level < self.in_features]
            self.x_scaler.loc[features], self.x_scaler.scale[features] = 0.0, 1.0
            self._levels.centre_prior(weight @ marks)

    def _set_variance_floors(self, x: Tensor, y: Tensor, num_rows: float) -> None:
        for block in self.posterior.gaussians():
            block.variance_floor.copy_(
                (rounding_variance(x[:, self.numeric]) + MIN_VARIANCE).view_as(block.variance_floor)
            )

    def _level_shares(self, mixture: Components) -> Tensor:
        """Each component's probabilities (K, features) of the marks, and 0 for the numeric features."""
        shares = mixture.log_weights.new_zeros(len(mixture.log_weights), self.in_features + len(self.lone))
        if self.levels:
            shares[:, self.levels] = self._levels.probabilities(mixture.blocks["levels"])
        return shares[:, : self.in_features]

    def _joint(self, x: Any, mixture: Components) -> Tensor:
        """The log joint (..., K) of each component and the observed cells, in the user's units."""
        x = self.x_scaler.query(self.query(x))
        flat = x.reshape(-1, self.in_features)
        numbers, log_scales = flat[:, self.numeric], self.x_scaler.scale[self.numeric].log()
        if not self.numeric:
            joint = mixture.log_weights
        elif has_gaps(numbers):
            log_density = map_conditionals(mixture.blocks["inputs"], numbers, lambda given: (given.log_density,))[0]
            joint = mixture.log_weights + log_density - (~numbers.isnan()).to(flat) @ log_scales[:, None]
        else:
            joint = mixture.log_joint(numbers) - log_scales.sum()
        if self.levels:
            joint = joint + self._marks(flat) @ self._levels.probabilities(mixture.blocks["levels"]).log().T
        return joint.view(*x.shape[:-1], joint.shape[-1])

    def log_prob(self, x: Any) -> Tensor:
        """The posterior predictive log density (...) of x (..., features), in the user's units.

        Cells that are NaN are integrated out.
        """
        return self._joint(x, self._predictive_components()).logsumexp(-1)

    def responsibilities(self, x: Any) -> Tensor:
        """The probabilities (..., K) that x (..., features) came from each component in use.

        Components cannot be matched across a sampler's draws, so these are then those of the first chain's last state.
        """
        return self._joint(x, self._variational_components())[..., :-1].softmax(-1)

    def _other_columns(self, columns: Any) -> tuple[list[int], list[int]]:
        """`columns` counted from 0, and the rest in rising order."""
        width, given = self.in_features, plain(list(columns) if isinstance(columns, range) else columns)
        given = given if isinstance(given, list) else [given]
        if not all(type(column) is int and -width <= column < width for column in given):
            raise InputError(f"columns must be column numbers from 0 to {width - 1}, not {columns!r}.")
        given = [column % width for column in given]
        if len(set(given)) < len(given) or len(given) == width:
            raise InputError(f"columns must name no column twice and leave at least one to predict, not {columns!r}.")
        return given, sorted(set(range(width)) - set(given))

    def conditional(self, values: Any, columns: int | Sequence[int]) -> StudentTMixture:
        """The predictive of the other columns, in rising order, given `values` (..., len(columns)) for `columns`.

        Values that are NaN are integrated out. It is exact, except that a diagonal component's several independent
        Student-t columns become one multivariate Student-t with the same means and variances, as do levels' marks.
        """
        (given, others), scaler = self._other_columns(columns), self.x_scaler
        values = as_columns(values, "values", len(given), scaler.loc, allow_missing=True)
        x = values.new_full((*values.shape[:-1], self.in_features), torch.nan)
        x[..., given] = values
        flat, mixture = x.reshape(-1, self.in_features), self._predictive_components()
        loc = self._level_shares(mixture)[:, others].repeat(len(flat), 1, 1)
        covariance, df = torch.diag_embed(loc * (1 - loc)), torch.full_like(loc[..., 0], NORMAL_DF)
        if numbers := [place for place, feature in enumerate(others) if feature in self.numeric]:
            wanted = torch.tensor([self.numeric.index(others[place]) for place in numbers], device=x.device)

            def read(gapped: Conditional) -> tuple[Tensor, ...]:
                at = torch.searchsorted(gapped.gaps.columns, wanted.repeat(len(gapped.gaps.rows), 1))[None]
                covariance = gapped.covariance.take_along_dim(at[..., None], 2).take_along_dim(at[:, :, None], 3)
                return gapped.df.take_along_dim(at, 2).amin(2), gapped.filled[..., wanted], covariance

            df, means, covariances = map_conditionals(
                mixture.blocks["inputs"], scaler.query(flat)[:, self.numeric], read
            )
            loc[..., numbers], covariance[:, :, torch.tensor(numbers)[:, None], numbers] = means, covariances
        tril = scaler.scale[others, None] * cholesky(covariance * (1 - 2 / df)[..., None, None])
        parts = df, scaler.loc[others] + scaler.scale[others] * loc, tril
        df, loc, tril = (part.reshape(*x.shape[:-1], *part.shape[1:]) for part in parts)
        return StudentTMixture(self._joint(x, mixture), df, loc, tril, 1.0, validate_args=False)

    def impute(self, x: Any) -> Tensor:
        """x (..., features), with each NaN replaced by its mean given the row's other cells.

        For the mark of a level that is its probability.
        """
        x, mixture = self.query(x), self._predictive_components()
        flat = x.reshape(-1, self.in_features)
        weights = self._joint(flat, mixture).softmax(1)
        means = weights @ self._level_shares(mixture)
        if self.numeric:
            numbers = self.x_scaler.query(flat)[:, self.numeric]
            (filled,) = map_conditionals(mixture.blocks["inputs"], numbers, lambda given: (given.filled,))
            means[:, self.numeric] = (weights[..., None] * filled).sum(1)
        return x.where(~x.isnan(), self.x_scaler.restore(means).view_as(x))

    @torch.no_grad()
    def moments(self) -> tuple[Tensor, Tensor]:
        """The means (K, features) and the covariances (K, features, features) of the components in use."""
        mixture, scale = self._variational_components(), self.x_scaler.scale
        means = self._level_shares(mixture)
        covariances, numeric = torch.diag_embed(means), torch.tensor(self.numeric, dtype=torch.long)
        for group in map(torch.tensor, self.categorical):
            covariances[:, group[:, None], group] -= means[:, group, None] * means[:, None, group]
        if self.numeric:
            density = mixture.blocks["inputs"]
            blocks = density.scale_tril @ density.scale_tril.mT / (density.predictive_df - 2)[..., None, None]
            groups = numeric.view(blocks.shape[1], -1)
            means[:, numeric], covariances[:, groups[..., None], groups[:, None]] = density.loc.flatten(1), blocks
        return self.x_scaler.restore(means[:-1]), covariances[:-1] * scale * scale[:, None]

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Rows (count, features) drawn from the components in use, and the component (count,) of each."""
        check_counts(count=count)
        (means, covariances), numeric = (part.cpu() for part in self.moments()), self.numeric
        labels = torch.multinomial(self.component_weights.cpu(), count, replacement=True, generator=generator)
        x, noise = means[labels], torch.randn(count, len(numeric), generator=generator, dtype=means.dtype)
        for label, tril in enumerate(torch.linalg.cholesky(covariances[:, numeric][:, :, numeric])):
            noise[labels == label] @= tril.T
        x[:, numeric] += noise
        for group in self.categorical:
            shares = x[:, group] if len(group) > 1 else torch.cat([x[:, group], 1 - x[:, group]], 1)
            x[:, group] = (torch.multinomial(shares, 1, generator=generator) == torch.arange(len(group))).to(x)
        return x.to(device := self.initialized.device), labels.to(device)

    def summary(self, level: float = 0.9) -> "pd.DataFrame":
        """The clusters, as a frame of cluster, weight, term, estimate, lower and upper.

        For a number, those are its mean and the range that holds the share `level` of the cluster's rows. For
        "column=level" they are that level's share of the rows, and its interval.
        """
        if not self.initialized:
            raise InputError("The model has nothing to tell until it is fitted.")
        return cluster_table(self, check_level(level))

    def forward(self, x: Any) -> Tensor:
        return self.log_prob(x)
