"""Distributions of classes and of labels that also say how unsure the model is of their probabilities."""

from collections.abc import Callable

from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution


class _Uncertain(Distribution):
    def __init__(self, logits: Tensor, probability_variance: Callable[[], Tensor]) -> None:
        super().__init__(logits=logits, validate_args=False)  # type: ignore[call-arg]
        self._probability_variance = probability_variance

    @property
    def epistemic_variance(self) -> Tensor:
        """The posterior variance of each of `probs`, (..., classes or labels)."""
        return self._probability_variance()


class UncertainCategorical(_Uncertain, Categorical):
    """A `Categorical` of these `logits`. `probability_variance()` computes its `epistemic_variance` when asked."""


class UncertainBernoulli(_Uncertain, Bernoulli):
    """A `Bernoulli` of these `logits`. `probability_variance()` computes its `epistemic_variance` when asked."""
