"""The last layer for classes and labels."""

from typing import Any

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from mvdp_torch.core.baselines import beats_the_base_rate
from mvdp_torch.core.inputs import Rows, check_choice, check_counts
from mvdp_torch.core.labels import as_indicators, as_one_hot
from mvdp_torch.distributions.labels import UncertainBernoulli, UncertainCategorical
from mvdp_torch.nn.head import FIRST_PRECISION, Head
from mvdp_torch.nn.inputs import as_target_matrix
from mvdp_torch.posteriors.probit import equal_argmax_log_probs
from mvdp_torch.posteriors.probit_experts import ProbitExpertsPosterior

# The epistemic variance is that of this many evenly spread draws of the scores.
DRAWS = 64
# The experts start with random slopes, whose squares sum to this.
FIRST_SLOPES = 0.1


class DPClassification(Head):
    """A last layer for classes or labels: a Dirichlet process of linear probits, gated by the features h.

        scores | h, k ~ N(B_kᵀ[1, h], I)        k ~ stick-breaking gates on h

    The class is the largest score, and a label is present if its score is above 0. B_k and the gates have normal
    posteriors. Training empties the experts that the data do not need.

    Called on features (..., in_features), it returns a `Categorical`, or for labels a `Bernoulli` of the shape
    (..., out_features). Its `epistemic_variance` is the posterior variance of each of its `probs`.

    Args:
        in_features: The width of the features.
        out_features: The number of classes, or of labels.
        task: "multiclass", for y (...) of class numbers, or "multilabel", for y (..., out_features) of 0 and 1.
        truncation: The most experts.
        concentration: The Dirichlet process's. A larger one favours more experts.
        beta: Above 0, a label counts by its probability to this power, so that wrong ones are ignored; try 0.5.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> head, features = mv.nn.DPClassification(16, 10), torch.randn(32, 16)
        >>> head.loss(features, torch.randint(10, (32,)), num_data=1000).backward()
        >>> head(features).probs.shape, head(features).epistemic_variance.shape
        (torch.Size([32, 10]), torch.Size([32, 10]))
    """

    ARGUMENTS = "in_features", "out_features", "task", "truncation", "concentration", "beta"
    posterior: ProbitExpertsPosterior

    def __init__(
        self,
        in_features: int,
        out_features: int,
        task: str = "multiclass",
        truncation: int = 4,
        concentration: float = 1.0,
        beta: float = 0.0,
    ) -> None:
        super().__init__(in_features, out_features, truncation, concentration, beta)
        check_choice("task", task, ("multiclass", "multilabel"))
        self.task, self.exclusive = task, task == "multiclass"
        check_counts(least=1 + self.exclusive, out_features=out_features)
        sizes = self.truncation, 1 + self.in_features, self.out_features
        self.posterior = ProbitExpertsPosterior(*sizes, self.concentration, self.exclusive, self.beta)
        self.posterior.use_all(FIRST_PRECISION)
        (experts := self.posterior.experts).start(torch.zeros(()), FIRST_PRECISION)
        with torch.no_grad():
            generator = torch.Generator().manual_seed(0)
            experts.loc.normal_(std=(FIRST_SLOPES / self.in_features) ** 0.5, generator=generator)

    def as_targets(self, y: Any) -> Tensor:
        like, width = self.posterior.gates.prior_loc, 1 if self.exclusive else self.out_features
        return as_target_matrix(y, width, like)

    def _indicators(self, y: Tensor) -> Tensor:
        return (as_one_hot if self.exclusive else as_indicators)(y, self.out_features, y)

    def check_targets(self, y: Tensor) -> None:
        self._indicators(y)

    def _rows(self, inputs: Tensor, y: Tensor, weight: Tensor | None) -> Rows:
        return Rows(inputs, self._indicators(y), weight)

    def _log_probs(self, scores: Tensor) -> Tensor:
        """From scores (..., C) with noise of variance 1: of the classes (..., 1, C), or of each label (..., C, 2)."""
        if self.exclusive:
            return equal_argmax_log_probs(scores)[..., None, :]
        return log_ndtr(torch.stack([-scores, scores], -1))

    def _mixed(self, log_gates: Tensor, scores: Tensor) -> Tensor:
        """`_log_probs` of n rows, from the experts' `log_gates` (n, K) and `scores` (n, K, C)."""
        log_probs = (log_gates[..., None, None] + self._log_probs(scores)).logsumexp(1)
        # A Dirichlet process keeps some weight for experts that no row has used, under which all outcomes are alike.
        unused = self.concentration / (1 + self.posterior.counts.sum()) / log_probs.shape[-1]
        return ((1 - self.beta) * log_probs).log_softmax(-1).logaddexp(unused.log()).log_softmax(-1)

    def _probability_variance(self, log_gates: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        engine = torch.quasirandom.SobolEngine(self.out_features, scramble=True, seed=0)
        draws = ndtri(engine.draw(DRAWS, dtype=torch.float64).clamp(1e-6, 1 - 1e-6)).to(mean)
        probs = torch.stack([self._mixed(log_gates, mean + variance.sqrt() * draw).exp() for draw in draws])
        return probs.var(0)[:, 0] if self.exclusive else probs.var(0)[..., 1]

    def _predictive(self, inputs: Tensor, dtype: torch.dtype) -> UncertainCategorical | UncertainBernoulli:
        posterior, u = self.posterior, inputs.reshape(-1, inputs.shape[-1])
        log_gates = posterior.gates.log_mean(u, posterior.size)
        mean, variance = posterior.experts.moments(u, posterior.size)
        log_probs = self._mixed(log_gates, mean * (1 + variance[..., None]).rsqrt())

        def shaped(values: Tensor) -> Tensor:
            return values.to(dtype).reshape(*inputs.shape[:-1], self.out_features)

        def epistemic() -> Tensor:
            return shaped(self._probability_variance(log_gates, mean, variance[..., None]))

        if self.exclusive:
            return UncertainCategorical(shaped(log_probs), epistemic)
        return UncertainBernoulli(shaped(log_probs.diff()), epistemic)

    def beats_a_constant(self, features: Tensor, y: Tensor, weight: Tensor) -> bool:
        return beats_the_base_rate(self(features.double()).probs, self._indicators(y), weight / weight.sum(), self.task)
