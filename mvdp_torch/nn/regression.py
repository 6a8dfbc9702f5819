"""Last layers for real targets."""

import copy
import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from mvdp_torch.core.baselines import beats_a_constant
from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.linalg import diagonal, invert_tril
from mvdp_torch.core.scaling import Standardizer
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.errors import InputError
from mvdp_torch.nn.growth import grow
from mvdp_torch.nn.head import FIRST_PRECISION, Head
from mvdp_torch.nn.inputs import as_target_matrix
from mvdp_torch.posteriors.experts import NO_SLOPE, ExpertsPosterior

# The experts start with this noise, in standard deviations of the targets, and with this many degrees of freedom.
FIRST_NOISE, FIRST_DF = 0.5, 10.0
# The prior's least precision and noise variance. Below them, sums of squares resolve nothing.
MIN_PRIOR = 1e-10
# If the rows give the slopes less than MIN_RESOLVED of their precision, the prior may be loosened this much at once.
MIN_RESOLVED, MAX_LOOSENING = 0.1, 10.0
# With beta, the targets' units come from values that are clipped at this many median absolute deviations.
ROBUST_REACH = 4.0


class FeatureExperts(ExpertsPosterior):
    """Experts on features of any scale, for targets of any precision: the evidence sets all of their prior."""

    def __init__(self, capacity: int, inputs: int, outputs: int, concentration: float, beta: float) -> None:
        super().__init__(capacity, inputs, outputs, concentration, beta=beta)
        self.reset_prior(slopes=True)
        self.use_all(FIRST_PRECISION)
        # The experts differ at first by their intercepts alone, which are spread evenly over a standard normal.
        levels = torch.quasirandom.SobolEngine(outputs).draw(capacity + 1, dtype=torch.float64)[1:]
        with torch.no_grad():
            self.experts.loc[:, 0, 0] = torch.special.ndtri(levels)
            diagonal(self.experts.raw_precision).fill_(math.log(FIRST_PRECISION) / 2)
            diagonal(self.experts.raw_scale).fill_(math.log(FIRST_NOISE))
            self.experts.raw_df.fill_(math.log(FIRST_DF))

    @torch.no_grad()
    def learn_prior(self) -> None:
        self.gates.learn_prior(self.size)
        prior, value = self.experts.prior, self.experts.distribution(self.size)
        squares, variances = self._coefficient_moments()
        # All slopes share one precision, since learned features have no preferred axes.
        for part in squares, variances:
            part[:, 1:] = part[:, 1:].mean()
        precision, resolved = (squares + variances).reciprocal(), (1 - prior.precision * variances).clamp_min(0)
        # That is EM's update, which stalls where the prior drowns the rows. MacKay's (1992) does not, but elsewhere it
        # would keep pace with an encoder that overfits.
        loosened = (resolved / squares.clamp_min(MIN_PRIOR)).clamp(precision / MAX_LOOSENING, precision)
        prior.precision.copy_(loosened.where(resolved < MIN_RESOLVED, precision).clamp(MIN_PRIOR, NO_SLOPE))
        # Weighted by rows, or an expert of a few equal targets would pull every other's noise towards 0.
        precisions = invert_tril(value.scale_tril).square().sum(-2) * value.df[..., None]
        precision = torch.einsum("k,kgo->go", self.counts / self.counts.sum(), precisions)
        prior.scale.copy_(torch.diag_embed((prior.df[:, None] / precision).clamp_min(MIN_PRIOR)))


class DPRegression(Head):
    """A last layer that predicts a mixture: a Dirichlet process of linear experts, gated by the features h.

        y | h, k ~ N(B_kᵀ[1, h], Σ_k)        k ~ stick-breaking gates on h

    So the noise may be skewed, change with h, or have several modes. (B_k, Σ_k) has a matrix-normal inverse-Wishart
    posterior, and the gates a normal one. Training empties the experts that the data do not need. The layer takes the
    targets' units from the first minibatch that it is trained on.

    Called on features (..., in_features), it returns a `StudentTMixture` with the batch shape (...).

    Args:
        in_features: The width of the features.
        out_features: The number of targets.
        truncation: The most experts.
        concentration: The Dirichlet process's. A larger one favours more experts.
        beta: Above 0, a row counts by its density to this power, so that wrong targets are ignored; try 0.25. A real
            heavy tail is then trimmed too.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> head, features, y = mv.nn.DPRegression(16, 2), torch.randn(4, 30, 16), torch.randn(4, 30, 2)
        >>> head.loss(features, y, num_data=1000).backward()
        >>> head(features).log_prob(y).shape, head(features).epistemic_variance.shape
        (torch.Size([4, 30]), torch.Size([4, 30, 2]))
    """

    ARGUMENTS: ClassVar[tuple[str, ...]] = "in_features", "out_features", "truncation", "concentration", "beta"
    task = "regression"
    posterior: FeatureExperts

    def __init__(
        self, in_features: int, out_features: int, truncation: int = 8, concentration: float = 1.0, beta: float = 0.0
    ) -> None:
        super().__init__(in_features, out_features, truncation, concentration, beta)
        self.y_scaler = Standardizer(self.out_features)
        sizes = self.truncation, 1 + self.in_features, self.out_features
        self.posterior = FeatureExperts(*sizes, self.concentration, self.beta)

    def as_targets(self, y: Any) -> Tensor:
        return as_target_matrix(y, self.out_features, self.y_scaler.loc)

    def start(self, y: Tensor) -> None:
        if (unseen := y.isnan().all(0)).any():
            raise InputError(
                f"Target {int(unseen.nonzero()[0])} (counting from 0) has no value in the first rows, from which the "
                "layer takes its units; shuffle the rows, or give head.start(y) all of them."
            )
        y = y.detach().to(self.y_scaler.loc)
        if self.beta:
            median = y.nanquantile(0.5, 0)
            reach = ROBUST_REACH * (y - median).abs().nanquantile(0.5, 0)
            y = y.clamp(median - reach, median + reach).where(reach > 0, y)
        self.y_scaler.fit(y, torch.ones_like(y[:, 0]))
        super().start(y)

    def _rows(self, inputs: Tensor, y: Tensor, weight: Tensor | None) -> Rows:
        log_jacobian = (~y.isnan()).to(y) @ -self.y_scaler.scale.log()
        return Rows(torch.cat([log_jacobian[:, None], inputs], 1)[:, None], self.y_scaler(y)[:, None], weight)

    @torch.no_grad()
    def search_experts(self, features: Tensor, y: Tensor, weight: Tensor) -> None:
        """Grow experts by splits from one, and keep them if their ELBO is higher."""
        # With beta, two fits weigh the rows differently, so their bounds cannot be compared.
        if self.truncation == 1 or self.beta:
            return
        posterior, rows = self.posterior, self.rows(features, y, weight)
        before, state = float(posterior.bound(rows) - posterior.kl()), copy.deepcopy(posterior.state_dict())
        if not grow(posterior, rows, rows.count, search=True, thorough=True) > before:
            posterior.load_state_dict(state)

    def _predictive(self, inputs: Tensor, dtype: torch.dtype) -> StudentTMixture:
        posterior, size, u = self.posterior, self.posterior.size, inputs.reshape(-1, inputs.shape[-1])
        value = posterior.experts.distribution(size)
        logits, df = posterior.gates.log_mean(u, size), value.predictive_df[:, 0]
        loc = torch.einsum("nu,kuo->nko", u, posterior.experts.loc[:size, 0])
        tril = value.scale_tril[:, 0] / df.sqrt()[:, None, None]
        inflation = 1 + (u @ invert_tril(value.precision_tril[:, 0]).mT).square().sum(2).T
        if self.truncation > 1:
            # A Dirichlet process keeps some weight for experts that no row has used.
            used = StudentTMixture(logits, df, loc, tril, inflation, validate_args=False)
            shape = torch.einsum("k,kij->ij", self.component_weights, tril)
            spread = posterior.unused_scale**2 * (used.variance / shape.square().sum(1)).mean(1, keepdim=True)
            share = (self.concentration / (1 + posterior.counts.sum())).log().expand_as(spread)
            logits, df = torch.cat([logits, share], 1), torch.cat([df, posterior.unused_df[None]])
            loc, tril = torch.cat([loc, used.mean[:, None]], 1), torch.cat([tril, shape[None]])
            inflation = torch.cat([inflation, spread.clamp_min(1)], 1)
        logits, loc, inflation = (
            part.to(dtype).reshape(*inputs.shape[:-1], *part.shape[1:])
            for part in (logits, self.y_scaler.restore(loc), inflation)
        )
        return StudentTMixture(logits, df, loc, self.y_scaler.scale[:, None] * tril, inflation, validate_args=False)

    def beats_a_constant(self, features: Tensor, y: Tensor, weight: Tensor) -> bool:
        if not (complete := ~y.isnan().any(1) & (weight > 0)).any():
            return True
        y, shares, scale = y[complete], weight[complete] / weight[complete].sum(), self.y_scaler.scale
        predictive = self(features[complete].double())
        if self.beta:
            # Wrong targets would decide the comparison.
            y = y.clamp(self.y_scaler.loc - ROBUST_REACH * scale, self.y_scaler.loc + ROBUST_REACH * scale)
        squares, variance = (shares @ ((y - centre) / scale).square() for centre in (predictive.mean, shares @ y))
        log_density = shares @ predictive.log_prob(y) + scale.log().sum()
        return beats_a_constant(squares, log_density, variance)


class BayesianLinear(DPRegression):
    """A last layer of Bayesian linear regression, y | h ~ N(Bᵀ[1, h], Σ): a `DPRegression` with one expert.

    Its posterior is conjugate, so one step of `VBEM` on all the rows is exact. It returns a `StudentTMixture` of one
    component.

    Args:
        in_features: The width of the features.
        out_features: The number of targets.
        beta: Above 0, a row counts by its density to this power, so that wrong targets are ignored; try 0.25.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> head, features = mv.nn.BayesianLinear(3, 1), torch.randn(500, 3)
        >>> y = 2 * features[:, 0] + 0.1 * torch.randn(500)
        >>> loss = head.natural_step(features, y, num_data=500, lr=1.0)
        >>> round(head(torch.tensor([1.0, 0.0, 0.0])).mean.item(), 1)
        2.0
    """

    ARGUMENTS = "in_features", "out_features", "beta"

    def __init__(self, in_features: int, out_features: int, beta: float = 0.0) -> None:
        super().__init__(in_features, out_features, truncation=1, beta=beta)
