"""What the LightningModule asks of a way of fitting."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

from torch.optim import Optimizer

from mvdp_torch.models.inputs import Rows, check_counts
from mvdp_torch.training.source import RowSource, seeded

Step = Callable[[Callable[[], Any]], Any]


class Procedure(ABC):
    """A constructor takes the source and the user's options. It checks them, and must leave the model as it is."""

    max_epochs = 1000
    optimizer: Optimizer | None = None

    def __init__(self, source: RowSource) -> None:
        self.source, self.model = source, source.model
        self.num_batches, self.epoch, self.finished = 1, 0, False

    def _set_batch_size(self, batch_size: int | None, default: int) -> None:
        batch_size = default if batch_size is None else batch_size
        check_counts(batch_size=batch_size)
        self.num_batches = math.ceil(self.source.num_rows / batch_size)

    def start(self, seed: int, tolerance: float, fresh: bool) -> None:
        """Called once the model is initialised, which is `fresh` unless the fit goes on from an earlier one."""
        self.seed, self.tolerance = seed, tolerance

    def batches(self) -> Iterator[Rows]:
        """The epoch's `num_batches` batches, in an order fixed by the seed and the epoch."""
        return self.source.minibatches(self.num_batches, seeded(self.seed, self.epoch))

    def start_epoch(self) -> None:  # noqa: B027
        """Prepare for the epoch's steps."""

    @abstractmethod
    def step(self, batch: Rows, step: Step) -> None:
        """Hand a closure for `batch` to `step`, which is the optimizer's."""

    @abstractmethod
    def end_epoch(self) -> dict[str, float]:
        """Set `finished` if it is time to stop, and return the figures to log."""

    @abstractmethod
    def outcome(self) -> dict[str, Any]:
        """Finish the model, and return plain facts about the fit, "converged" among them."""
