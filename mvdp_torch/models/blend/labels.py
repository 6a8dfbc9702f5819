"""Scores (..., o, n) as the probabilities of classes, or of each of several labels."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mvdp_torch.models.blend.folds import FOLDS

# No single row costs more than this many nats when a model is judged.
MAX_LOSS = 12.0


class LabelsHead:
    """The `Head` of a classification. Targets are 0 or 1, and `exclusive` if each row has exactly one 1."""

    caution = 1.5

    def __init__(self, rates: Tensor, exclusive: bool) -> None:
        """`rates` (o,) are the shares of the rows that have each class or label."""
        self.linear, self.exclusive, self.state = len(rates), exclusive, rates
        self.base = (rates.log() if exclusive else rates.logit())[:, None]

    def probabilities(self, scores: Tensor) -> Tensor:
        return scores.softmax(-2) if self.exclusive else scores.sigmoid()

    def log_probabilities(self, scores: Tensor) -> Tensor:
        """Of each class (..., o, n); or of each label's presence and then of each one's absence (..., 2o, n)."""
        return scores.log_softmax(-2) if self.exclusive else logsigmoid(torch.cat([scores, -scores], -2))

    def row_losses(self, log_probabilities: Tensor, targets: Tensor) -> Tensor:
        """(..., n); with several labels, the mean over them."""
        chosen = targets if self.exclusive else torch.cat([targets, 1 - targets], -2) / self.linear
        return -(log_probabilities.clamp_min(-MAX_LOSS) * chosen).sum(-2)

    def first_bias(self, generator: torch.Generator) -> Tensor:
        return self.base.repeat(FOLDS, 1, 1)

    def slopes(self, outputs: Tensor, targets: Tensor, shares: Tensor, generator: torch.Generator) -> Tensor:
        return self.probabilities(outputs) - targets

    def loss(self, outputs: Tensor, targets: Tensor, shares: Tensor) -> float:
        """Its log, so that a gain counts in proportion however rare the classes are."""
        return float(((self.row_losses(self.log_probabilities(outputs), targets) * shares).sum() + 0.02).log() / 2)

    def summary(self, outputs: Tensor) -> Tensor:
        return self.probabilities(outputs)
