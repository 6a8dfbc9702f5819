"""The probability above which a label is predicted."""

from typing import Any

import torch
from torch.distributions import Distribution

from mvdp_torch.core.inputs import as_weights
from mvdp_torch.core.labels import best_threshold
from mvdp_torch.errors import InputError
from mvdp_torch.evaluation.checks import as_classified


@torch.no_grad()
def f1_threshold(pred: Distribution, y: Any, sample_weight: Any = None) -> float:
    """The one threshold for all labels that has the best sum of macro and micro F1.

    Args:
        pred: A Bernoulli (n, labels), of training rows.
        y: Their labels (n, labels), 0 and 1.
        sample_weight: How many times each row counts, (n,).

    Returns:
        A probability from 0.01 to 0.99.

    Example:
        >>> import torch
        >>> from mvdp_torch.evaluation import f1_threshold
        >>> predictive = torch.distributions.Bernoulli(torch.tensor([[0.1], [0.3], [0.4]]))
        >>> 0.1 <= f1_threshold(predictive, [[0], [1], [1]]) <= 0.3
        True
    """
    probs, labels = as_classified(pred, y)
    if labels.ndim != 2:
        raise InputError(f"A threshold is for a Bernoulli over labels, not a {type(pred).__name__}.")
    given = as_weights(sample_weight, len(probs), probs)
    return best_threshold(probs, labels, probs.new_ones(len(probs)) if given is None else given)
