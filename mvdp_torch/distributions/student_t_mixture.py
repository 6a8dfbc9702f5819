"""A mixture of multivariate Student-t experts: the predictive of the regression models."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from mvdp_torch.core.deferred import Deferred
from mvdp_torch.core.linalg import log_det
from mvdp_torch.core.tracing import has_gaps, holds
from mvdp_torch.distributions.base import as_tensor_like, broadcast_shape, check_square
from mvdp_torch.distributions.joint import Predictive
from mvdp_torch.distributions.linalg import squared_mahalanobis
from mvdp_torch.distributions.marginals import marginal_cdf, marginal_quantile
from mvdp_torch.distributions.student_t import log_density, variance_factor
from mvdp_torch.errors import InputError


def _weighted_sum(weights: Tensor, values: Tensor) -> Tensor:
    """Of values (..., K, m) by weights (..., K)."""
    return weights @ values if values.ndim == 2 else (weights.unsqueeze(-2) @ values).squeeze(-2)


class Conditioned(NamedTuple):
    """The components given some targets. The weights include those targets' density, and their entries are unused."""

    log_weights: Tensor
    df: Tensor
    loc: Tensor
    spread: Tensor


class Spread(NamedTuple):
    """The parameters of a `StudentTMixture` that its mean does not need."""

    scale_tril: Tensor
    inflation: Tensor
    noise_scale: Tensor | None = None  # (..., K, o), where `scale_tril` holds more than the noise


class StudentTMixture(Predictive):
    """K Student-t components over o outputs. Component k has the scale matrix `inflation * scale_tril scale_trilᵀ`.

    Variances are infinite where a component of positive weight has df ≤ 2. One with df ≤ 1 has no mean, and counts
    towards `mean` with its centre. When o is 1, values may leave out their last dimension.

    Args:
        logits: unnormalised log weights, which may be -inf; (..., K).
        df: degrees of freedom, broadcastable to (..., K).
        loc: the components' centres, (..., K, o).
        scale_tril: Cholesky factors of the noise's scale matrices, (K, o, o) or broadcastable to (..., K, o, o).
        inflation: how much uncertainty about `loc` widens each component, at least 1; broadcastable to (..., K).
        validate_args: False skips the checks of the parameters' values, which are most of the cost of construction.

    Example:
        >>> import torch
        >>> from mvdp_torch.distributions import StudentTMixture
        >>> mixture = StudentTMixture(torch.zeros(2), 5.0, torch.tensor([[-1.0], [3.0]]), torch.eye(1), 1.0)
        >>> mixture.mean, mixture.cdf(1.0)
        (tensor([1.]), tensor([0.5000]))
    """

    arg_constraints = {  # noqa: RUF012
        "logits": constraints.independent(constraints.less_than(math.inf), 1),
        "df": constraints.positive,
        "loc": constraints.independent(constraints.real, 2),
        "scale_tril": constraints.lower_cholesky,
        "inflation": constraints.greater_than_eq(1.0),
    }
    support = constraints.real_vector
    has_rsample = True
    noise_scale: Tensor | None
    _deferred: Deferred[Spread] | None = None

    def __init__(
        self,
        logits: Tensor,
        df: Tensor | float,
        loc: Tensor,
        scale_tril: Tensor,
        inflation: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        if loc.ndim < 2 or 0 in loc.shape[-2:]:
            raise InputError(f"loc has shape {tuple(loc.shape)}; pass one of shape (..., components, outputs).")
        check_square("scale_tril", scale_tril, loc.shape[-1])
        self.df, self.inflation = as_tensor_like(df, loc), as_tensor_like(inflation, loc)
        self.scale_tril = as_tensor_like(scale_tril, loc)
        shape = broadcast_shape(
            "The components of logits, df, loc, scale_tril and inflation",
            *(logits.shape, self.df.shape, loc.shape[:-1], scale_tril.shape[:-2], self.inflation.shape),
        )
        logits = as_tensor_like(logits, loc)
        self.logits = logits if logits.shape == shape else logits.expand(shape)
        self.loc = loc if loc.shape[:-1] == shape else loc.expand(*shape, -1)
        super().__init__(shape[:-1], loc.shape[-1:], validate_args)

    @staticmethod
    def _lazy(logits: Tensor, df: Tensor, loc: Tensor, spread: Callable[[], Spread]) -> "StudentTMixture":
        """An unchecked mixture of `logits` (..., K) and `loc` (..., K, o), whose `spread` waits until it is needed."""
        if torch.compiler.is_compiling():
            scale_tril, inflation, noise_scale = spread()
            mixture = StudentTMixture(logits, df, loc, scale_tril, inflation, validate_args=False)
            mixture.noise_scale = noise_scale
            return mixture
        mixture = object.__new__(StudentTMixture)
        mixture.logits, mixture.df, mixture.loc, mixture._deferred = logits, df, loc, Deferred(spread)
        Predictive.__init__(mixture, logits.shape[:-1], loc.shape[-1:], validate_args=False)
        return mixture

    def __getattr__(self, name: str) -> Any:
        """The parts of a deferred `Spread`."""
        if name in Spread._fields and self._deferred is not None:
            return getattr(self._deferred(), name)
        if name == "noise_scale":
            return None
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if (self.logits.amax(-1) == -math.inf).any():
            raise InputError("A row's logits are all -inf; give at least one component some weight.")

    def _expand_parameters(self) -> None:
        self.logits = self.logits.expand(*self.batch_shape, -1)
        self.loc = self.loc.expand(*self.batch_shape, -1, -1)

    @property
    def weights(self) -> Tensor:
        """The components' probabilities, (..., K)."""
        return self.logits.softmax(-1)

    @property
    def mean(self) -> Tensor:
        return _weighted_sum(self.weights, self.loc)

    @property
    def component_means(self) -> Tensor:
        """Each component's own mean, (..., K, o)."""
        return self.loc

    @property
    def likeliest_mean(self) -> Tensor:
        """The centre of the heaviest component, (..., o). Unlike `mean`, it does not fall between modes."""
        return self.component_means.take_along_dim(self.logits.argmax(-1)[..., None, None], dim=-2).squeeze(-2)

    @property
    def variance(self) -> Tensor:
        return self._variance(self.inflation)

    @property
    def noise_variance(self) -> Tensor:
        """The part of `variance` that the components would have with no inflation, (..., o)."""
        return self._within(self.weights, self.scale_tril.square().sum(-1))

    @property
    def model_variance(self) -> Tensor:
        """The rest of `variance`: the inflation, and the disagreement between components; (..., o)."""
        return self._variance(self.inflation - 1)

    def _noise_squares(self) -> Tensor:
        return self.scale_tril.square().sum(-1) if self.noise_scale is None else self.noise_scale.square()

    @property
    def epistemic_variance(self) -> Tensor:
        """The part of `variance` that comes of not knowing the mean, which rows nearby would remove; (..., o)."""
        squares = self.scale_tril.square().sum(-1) * self.inflation.unsqueeze(-1)
        return self._within(self.weights, (squares - self._noise_squares()).clamp_min(0))

    @property
    def aleatoric_variance(self) -> Tensor:
        """The rest of `variance`: the noise, with its skew and its modes; (..., o)."""
        weights = self.weights
        return self._within(weights, self._noise_squares()) + self._between(weights)

    @property
    def covariance_matrix(self) -> Tensor:
        """The outputs' covariance, (..., o, o)."""
        weights, scale = self.weights, (self.scale_tril @ self.scale_tril.mT).flatten(-2)
        within = self._within(weights * self.inflation, scale).unflatten(-1, self.event_shape * 2)
        offset = self._offset(weights)
        return within + (weights.unsqueeze(-1) * offset).mT @ offset

    def _variance(self, inflation: Tensor) -> Tensor:
        weights, tril = self.weights, self.scale_tril
        return self._within(weights * inflation, (tril * tril).sum(-1)) + self._between(weights)

    def _between(self, weights: Tensor) -> Tensor:
        offset = self._offset(weights)
        # Weighted before it is squared, so that a far component of no weight cannot overflow.
        return (weights.unsqueeze(-1) * offset * offset).sum(-2)

    def _within(self, share: Tensor, scale: Tensor) -> Tensor:
        """The second moments (..., m) of components with the scale matrix entries `scale` (..., K, m), by `share`."""
        if scale.shape[-2:-1] != share.shape[-1:]:
            scale = scale.expand(*scale.shape[:-2], share.shape[-1], -1)
        excess = self.df - 2
        if not excess.numel() or holds(excess.detach().min() > 0, False):
            return _weighted_sum(share * (self.df / excess), scale)
        moment = _weighted_sum(share * variance_factor(self.df), scale)
        return moment.masked_fill(((share > 0) & (excess <= 0)).any(-1, keepdim=True), math.inf)

    def _offset(self, weights: Tensor) -> Tensor:
        """loc - mean, (..., K, o). Centring before squaring keeps large offsets harmless."""
        return self.loc - _weighted_sum(weights, self.loc).unsqueeze(-2)

    def log_prob(self, value: Any) -> Tensor:
        """The joint log density (...) of `value` (..., o). Where some of a row's targets are NaN, it is the others'."""
        return self.component_log_probs(value).logsumexp(-1)

    def component_log_probs(self, value: Any) -> Tensor:
        """Each component's log weight plus its log density of `value` (..., o), as (..., K)."""
        value = self._partial_value(value, self.loc)
        size = self.event_shape[0]
        # One sum is far cheaper than masks, which few values need.
        if not holds(value.detach().sum().isfinite(), True) and (infinite := value.isinf()).any():
            joint = self.component_log_probs(value.masked_fill(infinite, 0.0))
            return joint.masked_fill(infinite.any(-1, keepdim=True), -math.inf)
        if has_gaps(value):
            return self.condition(value).log_weights
        distance = squared_mahalanobis(self.scale_tril, value.unsqueeze(-2) - self.loc)
        log_scale = (log_det(self.scale_tril) + size * self.inflation.log()) / 2
        return self.logits.log_softmax(-1) - log_scale + log_density(distance / self.inflation, self.df, size)

    def _spread(self) -> Tensor:
        """The components' scale matrices (..., K, o, o)."""
        return self.scale_tril @ self.scale_tril.mT * self.inflation[..., None, None]

    def _observe(self, index: int, y: Tensor, loc: Tensor, scale: Tensor, df: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log density (..., K) of one target's `y` (..., 1), and the mean and variance that it leaves its error."""
        error = (y - loc) / scale
        return log_density(error.square(), df) - scale.log(), error, torch.zeros_like(error)

    def condition(self, value: Tensor) -> "Conditioned":
        """Take in the targets of `value` (..., o) that are not NaN, one after another."""
        total, loc, df, spread = (
            self.logits.log_softmax(-1),
            self.loc.to(value),
            self.df.to(value),
            self._spread().to(value),
        )
        stand_in = self.mean.detach().to(value) if has_gaps(value) else value
        for index, y in enumerate(value.unsqueeze(-2).unbind(-1)):
            known, scale = ~y.isnan(), spread[..., index, index].sqrt()
            y = y.where(known, self._plausible(index, stand_in[..., None, index]))
            gain, mean, variance = self._observe(index, y, loc[..., index], scale, df)
            column = spread[..., index] / scale[..., None] * known[..., None]
            total, loc = total + gain.where(known, 0.0).to(total), loc + column * mean[..., None]
            spread = spread - column[..., None] * column[..., None, :] * (1 - variance)[..., None, None]
            growth = ((df + mean.square() + variance) / (df + 1)).where(known, 1.0)
            spread, df = spread * growth[..., None, None], df + known
        return Conditioned(total, df, loc, spread)

    def _plausible(self, index: int, y: Tensor) -> Tensor:
        """A value in target `index`'s support to replace a missing one, so that no NaN reaches the gradients."""
        return y

    def _given(self, value: Tensor, kept: list[int]) -> "StudentTMixture":
        logits, df, loc, spread = (part.to(self.loc) for part in self.condition(value.double()))
        if logits.isneginf().all(-1).any():
            raise InputError("A value lies outside its target's support, so nothing follows from it.")
        tril = torch.linalg.cholesky(spread[..., kept, :][..., kept])
        # Each component keeps the ratio of noise to total variance that it had before.
        share = (self._noise_squares() / self._spread().diagonal(dim1=-2, dim2=-1))[..., kept]
        conditioned = StudentTMixture(
            logits, df, loc[..., kept], tril / self.inflation.sqrt()[..., None, None], self.inflation, False
        )
        conditioned.noise_scale = (tril.square().sum(-1) * share).sqrt()
        return conditioned

    def cdf(self, value: Any) -> Tensor:
        """Each output's own probability (..., o) of being at most `value`, a number or (..., o)."""
        value = self._for_each_output(value)
        return self._per_output(marginal_cdf, self._checked_value(value, value))

    def icdf(self, value: Any) -> Tensor:
        """Each output's own quantile (..., o) at the probability `value`: a number, or broadcastable to (..., o)."""
        p = self._for_each_output(value)
        if not holds(((p >= 0) & (p <= 1)).all(), True):
            raise InputError("A probability is NaN or outside [0, 1]; pass 0.95, say, for the 95% quantile.")
        return self._per_output(marginal_quantile, p)

    def _per_output(self, function: Callable[..., Tensor], points: Tensor) -> Tensor:
        """Flatten everything to the layout of `marginals.Marginals`, on the CPU, where SciPy's functions are."""
        shape = broadcast_shape("The value and the distribution", points.shape, self.batch_shape + self.event_shape)
        if shape.numel() == 0:
            return self.loc.new_empty(shape)
        batch = shape[-1 - len(self.batch_shape) : -1]
        components, outputs = self.loc.shape[-2:]

        def by_row(part: Tensor, *trailing: int) -> Tensor:
            return part.to("cpu", torch.float64).expand(*batch, *trailing).reshape(-1, *trailing)

        result = function(
            points.expand(shape).reshape(-1, batch.numel(), outputs),
            *(by_row(part, components) for part in (self.logits.double().softmax(-1), self.df, self.inflation)),
            *(by_row(part, components, outputs) for part in (self.loc, self.scale_tril.norm(dim=-1))),
        )
        return result.reshape(shape).to(self.loc)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Samples that carry gradients, those of the weights included. Slower than `sample`.

        Each output is a quantile, at a random probability, of the mixture that the outputs before it leave.
        """
        shape = (*sample_shape, *self.logits.shape)
        logits, loc, squares, values = self.logits.expand(shape), self.loc, self.inflation * self.df, []
        for index, column in enumerate(self.scale_tril.unbind(-1)):
            df = self.df + index
            scale = column[..., index] * (squares / df).sqrt()
            given = StudentTMixture(logits, df, loc[..., index, None], scale[..., None, None], 1.0, False)
            p = torch.rand(*shape[:-1], 1, dtype=torch.float64).clamp_min(1e-16)
            values.append(given._per_output(marginal_quantile, p))
            error = values[-1] - loc[..., index]
            logits = logits - scale.log() + log_density((error / scale).square(), df)
            whitened = error / column[..., index]
            loc, squares = loc + whitened[..., None] * column, squares + whitened.square()
        return torch.cat(values, -1)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.draw(sample_shape)

    @torch.no_grad()
    def draw(self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None) -> Tensor:
        """Like `sample`, (*sample_shape, ..., o), but a `generator` leaves the global random state alone."""
        shape = torch.Size((*sample_shape, *self.batch_shape, *self.event_shape))
        if shape.numel() == 0:
            return self.loc.new_empty(shape)
        components = self.loc.shape[-2]
        weights = self.weights.reshape(-1, components)
        chosen = torch.multinomial(weights, math.prod(sample_shape), replacement=True, generator=generator).T
        rows = torch.arange(len(weights), device=weights.device)

        def pick(part: Tensor, *trailing: int) -> Tensor:
            return part.expand(*self.logits.shape, *trailing).reshape(-1, components, *trailing)[rows, chosen]

        return self._draw_chosen(pick, generator).reshape(shape)

    def _draw_chosen(self, pick: Callable[..., Tensor], generator: torch.Generator | None) -> Tensor:
        """Values (draws, rows, o) from the components whose parameters (draws, rows, *trailing) `pick` gives."""
        outputs, df = self.event_shape[0], pick(self.df)
        # torch's public gamma sampler takes no generator.
        chi_square = 2 * torch._standard_gamma(df / 2, generator=generator)
        spread = (pick(self.inflation) * df).sqrt() / chi_square.sqrt()
        noise = self.loc.new_zeros((*df.shape, outputs))
        for column in self.scale_tril.unbind(-1):  # One at a time, so that no draw needs its own o by o matrix.
            noise += pick(column, outputs) * df.new_empty((*df.shape, 1)).normal_(generator=generator)
        return pick(self.loc, outputs) + spread.unsqueeze(-1) * noise
