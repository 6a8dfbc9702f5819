"""What a predictive over several targets can say of them together."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.core.inputs import check_level
from mvdp_torch.distributions.base import CheckedDistribution, as_tensor_like, broadcast_shape
from mvdp_torch.errors import InputError

# A region's boundary is estimated from at least REGION_DRAWS draws, which are scored REGION_CELLS values at a time.
REGION_DRAWS, REGION_CELLS = 999, 20_000


class Predictive(CheckedDistribution):
    """A distribution over o targets. `names` may hold theirs."""

    names: Sequence[str] = ()

    def draw(self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None) -> Tensor:
        raise NotImplementedError

    def _given(self, value: Tensor, kept: list[int]) -> Any:
        """The distribution of the `kept` targets, given those of `value` (..., o) that are not NaN."""
        raise NotImplementedError

    def _with_output_dimension(self, value: Any, like: Tensor) -> Tensor:
        value = as_tensor_like(value, like)
        if self.event_shape[0] == 1 and (value.shape[-1:] != (1,) or value.shape == self.batch_shape):
            return value.unsqueeze(-1)
        return value

    def _for_each_output(self, value: Any) -> Tensor:
        """A number, or values (..., o), as a float64 tensor (..., o)."""
        value = self._with_output_dimension(value, torch.empty(0, dtype=torch.float64))
        return value if value.ndim else value.expand(self.event_shape)

    def _partial_value(self, value: Any, like: Tensor) -> Tensor:
        """A checked value, in which a row may lack some of its targets, but not all."""
        value = self._with_output_dimension(value, like)
        gaps = value.isnan()
        self._checked_value(value.masked_fill(gaps & ~gaps.all(-1, keepdim=True), 0.0) if value.ndim else value, like)
        return value

    def _position(self, column: Any) -> int:
        size = self.event_shape[0]
        if isinstance(column, str) and column in self.names:
            return self.names.index(column)
        if isinstance(column, bool) or not isinstance(column, Integral) or not -size <= int(column) < size:
            named = f" or {', '.join(map(repr, self.names))}" * bool(self.names)
            raise InputError(f"There is no target {column!r}; they are 0 to {size - 1}{named}.")
        return int(column) % size

    def conditional(self, values: Any, columns: Any) -> Any:
        """The distribution of the other targets, in their order, given that those in `columns` have these `values`.

        Args:
            values: (..., len(columns)), or (...) for a lone column. A NaN is a target that is not known after all.
            columns: The targets' positions. An estimator's predictive takes their names too.

        Example:
            >>> import torch
            >>> from mvdp_torch.distributions import StudentTMixture
            >>> tril = torch.tensor([[1.0, 0.0], [0.5, 1.0]])
            >>> StudentTMixture(torch.zeros(1), 9.0, torch.zeros(1, 2), tril, 1.0).conditional([2.0], [0]).mean
            tensor([1.])
        """
        lone = isinstance(columns, str | Integral)
        given, values = (
            [self._position(one) for one in ([columns] if lone else columns)],
            as_tensor_like(values, self.loc),
        )
        kept = [index for index in range(self.event_shape[0]) if index not in given]
        if not given or not kept or len(set(given)) < len(given):
            raise InputError(f"columns must name some of the {self.event_shape[0]} target(s) once, and leave another.")
        if len(given) == 1 and (values.shape[-1:] != (1,) or values.shape == self.batch_shape):
            values = values.unsqueeze(-1)
        if values.shape[-1:] != (len(given),) or values.isinf().any():
            raise InputError(f"values has shape {tuple(values.shape)}; pass finite ones of shape (..., {len(given)}).")
        batch = broadcast_shape("The values and the distribution", values.shape[:-1], self.batch_shape)
        value = values.new_full((*batch, self.event_shape[0]), torch.nan)
        value[..., given] = values
        conditioned = self._given(value, kept)
        conditioned.names = [self.names[index] for index in kept] if self.names else ()
        return conditioned

    @torch.no_grad()
    def contains(self, value: Any, level: float = 0.9) -> Tensor:
        """Whether each row of `value` (..., o) lies in the densest region that holds the probability `level`.

        The region may have several parts, one for each mode. Its edge comes from seeded draws, which are as likely to
        err either way. A row with some targets NaN is judged on the others.

        Example:
            >>> import torch
            >>> from mvdp_torch.distributions import StudentTMixture
            >>> centres = torch.tensor([[-5.0, -5.0], [5.0, 5.0]])
            >>> modes = StudentTMixture(torch.zeros(2), 30.0, centres, torch.eye(2), 1.0)
            >>> modes.contains(torch.tensor([[5.0, 5.0], [0.0, 0.0]]), 0.9)
            tensor([ True, False])
        """
        check_level(level)
        value, generator = self._partial_value(value, self.loc), torch.Generator(self.loc.device).manual_seed(0)
        log_density, count = self.log_prob(value), max(REGION_DRAWS, min(round(20 / (1 - level)), 100 * REGION_DRAWS))
        above, gaps = torch.zeros_like(log_density), value.isnan()
        for part in torch.arange(count).split(max(1, REGION_CELLS // max(1, value.numel(), self.mean.numel()))):
            draws = self.draw((len(part), *[1] * (log_density.ndim - len(self.batch_shape))), generator)
            above += (self.log_prob(draws.where(~gaps, torch.nan) if gaps.any() else draws) > log_density).sum(0)
        return above + 1 <= level * (count + 1)
