"""The Dirichlet process Gaussian mixture."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows, as_columns, check_counts, check_model_size
from mvdp_torch.core.linalg import cholesky
from mvdp_torch.core.plain import plain
from mvdp_torch.core.scaling import rounding_variance
from mvdp_torch.core.tracing import has_gaps
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.errors import InputError
from mvdp_torch.models.gaussian.components import Components
from mvdp_torch.models.gaussian.conditioning import Conditional, map_conditionals
from mvdp_torch.models.gaussian.mixture import MIN_VARIANCE, GaussianMixture
from mvdp_torch.models.registry import register


@register
class DPGMM(GaussianMixture):
    """A density of x (rows, features), as a mixture of Gaussians whose number is inferred. NaN is a missing cell.

    Args:
        features: The number of columns of x.
        truncation, weights, concentration, covariance, learn_prior, infer_components, input_prior: As in `DPGLM`.
        memory: About how many of the latest rows `partial_fit` remembers; None for all.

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
    ) -> None:
        config = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        check_counts(features=features, truncation=truncation)
        check_model_size(
            lambda d, size: size * 4 * d + d * d if covariance == "diagonal" else size * (d * (d + 1) + 4),
            features=features,
            truncation=truncation,
        )
        super().__init__(features, 0, config)
        self._build(1 + self.in_features, {})

    def _columns(self, rows: Rows) -> Tensor:
        return torch.nn.functional.pad(self.x_scaler(rows.x), (1, 0), value=1.0)

    def _set_variance_floors(self, x: Tensor, y: Tensor, num_rows: float) -> None:
        variance_floor = self.posterior.block("inputs").variance_floor
        variance_floor.copy_((rounding_variance(x) + MIN_VARIANCE).view_as(variance_floor))

    def _joint(self, x: Any, mixture: Components) -> Tensor:
        """The log joint (..., K) of each component and the observed cells, in the user's units."""
        x = self.x_scaler.query(self.query(x))
        flat = x.reshape(-1, self.in_features)
        if has_gaps(flat):
            log_density = map_conditionals(mixture.blocks["inputs"], flat, lambda given: (given.log_density,))[0]
            joint = mixture.log_weights + log_density - (~flat.isnan()).to(flat) @ self.x_scaler.scale.log()[:, None]
        else:
            joint = mixture.log_joint(flat) + self.x_scaler.log_jacobian()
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
        Student-t columns become one multivariate Student-t with the same means and variances.
        """
        (given, others), scaler = self._other_columns(columns), self.x_scaler
        values = as_columns(values, "values", len(given), scaler.loc, allow_missing=True)
        x = values.new_full((*values.shape[:-1], self.in_features), torch.nan)
        x[..., given] = values
        wanted, mixture = torch.tensor(others, device=x.device), self._predictive_components()

        def read(found: Conditional) -> tuple[Tensor, ...]:
            at = torch.searchsorted(found.gaps.columns, wanted.repeat(len(found.gaps.rows), 1))[None]
            covariance = found.covariance.take_along_dim(at[..., None], 2).take_along_dim(at[:, :, None], 3)
            df = found.df.take_along_dim(at, 2).amin(2)
            return (
                found.log_density,
                df,
                found.filled[..., wanted],
                cholesky(covariance * (1 - 2 / df)[..., None, None]),
            )

        parts = map_conditionals(mixture.blocks["inputs"], scaler.query(x).reshape(-1, self.in_features), read)
        log_density, df, loc, tril = (part.reshape(*x.shape[:-1], *part.shape[1:]) for part in parts)
        centre, scale = scaler.loc[wanted], scaler.scale[wanted]
        logits = mixture.log_weights + log_density
        return StudentTMixture(logits, df, centre + scale * loc, scale[:, None] * tril, 1.0, validate_args=False)

    def forward(self, x: Any) -> Tensor:
        return self.log_prob(x)
