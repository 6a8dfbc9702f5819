"""What the LightningModule asks of a way of fitting."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

from torch.optim import Optimizer

from mvdp_torch.core.inputs import Rows, check_counts
from mvdp_torch.training.source import RowSource, seeded

Step = Callable[[Callable[[], Any]], Any]


class Algorithm(ABC):
    """A constructor takes the source and the user's options. It checks them, and must leave the model as it is."""

    max_epochs = 1000
    optimizer: Optimizer | None = None
    # Whether several processes can run it, each on its own rows.
    shares_rows: ClassVar[bool] = False
    # The attributes that change as the fit goes. Their values are tensors and built-in types.
    changing: ClassVar[tuple[str, ...]] = ("epoch", "steps_done", "finished")

    def __init__(self, source: RowSource) -> None:
        self.source, self.model = source, source.model
        self.num_batches, self.epoch, self.steps_done, self.finished = 1, 0, 0, False

    def _set_batch_size(self, batch_size: int | None, default: int) -> None:
        batch_size = min(default, self.source.max_default_batch) if batch_size is None else batch_size
        check_counts(batch_size=batch_size)
        self.num_batches = math.ceil(self.source.num_rows / batch_size)

    def start(self, seed: int, tolerance: float, fresh: bool) -> None:
        """Called once the model is initialised, which is `fresh` unless the fit goes on from an earlier one."""
        self.seed, self.tolerance = seed, tolerance

    def state(self) -> dict[str, Any]:
        """All that `load_state` needs, between two steps, besides the model's `state_dict`."""
        optimizer = None if self.optimizer is None else self.optimizer.state_dict()
        return {"optimizer": optimizer, **{name: getattr(self, name) for name in self.changing}}

    def load_state(self, state: dict[str, Any]) -> None:
        """Called after `start`, with the model as it was when `state` was taken."""
        for name in self.changing:
            setattr(self, name, state[name])
        if self.optimizer is not None:
            self.optimizer.load_state_dict(state["optimizer"])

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
