"""Checking class labels, and cutting probabilities into them."""

from typing import Any

import torch
from torch import Tensor

from mvdp_torch.core.inputs import as_matrix
from mvdp_torch.errors import InputError

# In percent, nearest to a half first, which settles ties.
THRESHOLDS = sorted(range(1, 100), key=lambda percent: abs(percent - 50))


def as_one_hot(y: Any, num_classes: int, like: Tensor) -> Tensor:
    """(n, num_classes), from class numbers (n,) or (n, 1)."""
    labels = as_matrix(y, "y", 1, like)[:, 0]
    if (bad := (labels % 1 != 0) | (labels < 0) | (labels >= num_classes)).any():
        row = int(bad.nonzero()[0])
        raise InputError(f"y holds {labels[row]:g} in row {row}; classes are numbered from 0 to {num_classes - 1}.")
    return torch.nn.functional.one_hot(labels.long(), num_classes).to(like)


def as_indicators(y: Any, num_labels: int, like: Tensor) -> Tensor:
    """(n, num_labels) of 0 and 1."""
    labels = as_matrix(y, "y", num_labels, like)
    if (bad := (labels != 0) & (labels != 1)).any():
        row, column = bad.nonzero()[0].tolist()
        raise InputError(f"y holds {labels[row, column]:g} in row {row}, column {column}; labels must be 0 or 1.")
    return labels


def check_several_classes(one_hot: Tensor) -> None:
    if (present := one_hot.any(0)).sum() < 2:
        raise InputError(f"Every training row has class {int(present.nonzero()[0])}; a classifier needs at least two.")


def best_threshold(probs: Tensor, labels: Tensor, weight: Tensor) -> float:
    """The cut of `probs` (n, labels) with the best sum of macro and micro F1, for rows of `weight` (n,)."""

    def score(percent: int) -> float:
        predicted = (probs > percent / 100).to(probs)
        hits, counts = weight @ (predicted * labels), weight @ (predicted + labels)
        return float((hits / counts).nan_to_num().mean() + (hits.sum() / counts.sum()).nan_to_num())

    return max(THRESHOLDS, key=score) / 100
