"""What happens in a training step, for one variational model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

from torch.optim import Optimizer

from mvdp_torch.core.inputs import Rows, check_counts
from mvdp_torch.training.source import RowSource, seeded

# Calls an optimizer's `step` with a closure. Under Lightning it does so through the Trainer, which counts the steps.
Stepper = Callable[[Optimizer, Callable[[], Any]], Any]


def step_directly(optimizer: Optimizer, closure: Callable[[], Any]) -> Any:
    return optimizer.step(closure)


class ClosureOptimizer(Optimizer):
    """Only runs its closure: a sweep or a round of refinement is then a step that Lightning counts and checkpoints."""

    def __init__(self, model: Any) -> None:
        super().__init__([next(model.parameters())], {"lr": 1.0})

    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        return closure()


class Algorithm(ABC):
    """A constructor takes the model and the user's options. It checks them, and leaves the model as it is.

    The calls then come in this order: `attach`, `start`, any `load_state`, and for each epoch `start_epoch`,
    `num_batches` times `step`, and `end_epoch`; at last `outcome`.
    """

    # The most epochs, unless the user gives a number.
    max_epochs = 1000
    # Whether several processes can run it, each on its own rows.
    shares_rows: ClassVar[bool] = False
    # The attributes that change as the fit goes. Their values are tensors and built-in types.
    changing: ClassVar[tuple[str, ...]] = ("epoch", "steps_done", "finished")
    optimizer: Optimizer
    source: RowSource

    def __init__(self, model: Any, batch_size: int | None = None) -> None:
        if batch_size is not None:
            check_counts(batch_size=batch_size)
        self.model, self.batch_size = model, batch_size
        self.num_batches, self.epoch, self.steps_done, self.finished = 1, 0, 0, False
        # The losses and step sizes that have yet to be logged, each with the number of its step.
        self.curves: list[tuple[int, dict[str, float]]] = []

    def record(self, **figures: float) -> None:
        """Add this step's `figures` to the curves."""
        step = self.epoch * self.num_batches + self.steps_done + 1
        self.curves.append((step, {f"step/{name}": float(value) for name, value in figures.items()}))

    def default_batch_size(self, num_rows: int, loader_batches: int | None) -> int | None:
        """How many rows a step takes; None for all."""
        return None

    def attach(self, source: RowSource, loader_batches: int | None = None) -> None:
        """Take the training rows. If a user's loader batches them, a step takes one or more of its `loader_batches`."""
        self.source, rows = source, source.num_rows
        default = self.default_batch_size(rows, loader_batches)
        size = self.batch_size or (rows if default is None else min(default, source.max_default_batch))
        self.num_batches = min(math.ceil(rows / size), loader_batches or rows)

    def start(self, seed: int, tolerance: float, fresh: bool) -> None:
        """Called once the model is initialised, which is `fresh` unless the fit goes on from an earlier one."""
        self.seed, self.tolerance = seed, tolerance

    def state(self) -> dict[str, Any]:
        """All that `load_state` needs, between two steps, besides the model's `state_dict`."""
        return {"optimizer": self.optimizer.state_dict(), **{name: getattr(self, name) for name in self.changing}}

    def load_state(self, state: dict[str, Any]) -> None:
        """Called after `start`, with the model as it was when `state` was taken."""
        for name in self.changing:
            setattr(self, name, state[name])
        if state["optimizer"] is not None:
            self.optimizer.load_state_dict(state["optimizer"])
            # Older files lack the closed-form optimizers' step size.
            self.optimizer.param_groups[0].setdefault("lr", 1.0)

    def batches(self) -> Iterator[Rows]:
        """The epoch's `num_batches` batches, in an order fixed by the seed and the epoch."""
        return self.source.minibatches(self.num_batches, seeded(self.seed, self.epoch))

    def start_epoch(self) -> None:  # noqa: B027
        """Prepare for the epoch's steps."""

    @abstractmethod
    def step(self, batch: Rows, scale: float, stepper: Stepper) -> None:
        """Take a step on `batch`, which stands for `scale` times as many rows. A lone batch stands for the source's."""

    @abstractmethod
    def end_epoch(self) -> dict[str, float]:
        """Set `finished` if it is time to stop, and return the figures to log."""

    @abstractmethod
    def outcome(self) -> dict[str, Any]:
        """Finish the model, and return plain facts about the fit, "converged" among them."""

    def advance(self, batch: Rows, scale: float, stepper: Stepper, last: bool) -> dict[str, float]:
        """One step, with the start of the epoch before its first, and the end after its `last`."""
        if not self.steps_done:
            self.start_epoch()
        self.step(batch, scale, stepper)
        self.steps_done += 1
        if not last:
            return {}
        progress = self.end_epoch()
        self.epoch, self.steps_done = self.epoch + 1, 0
        return progress

    def run(self, max_epochs: int) -> None:
        """Without Lightning, as a part of another algorithm's work."""
        while not self.finished and self.epoch < max_epochs:
            for count, batch in enumerate(self.batches(), 1):
                self.advance(batch, self.num_batches, step_directly, last=count == self.num_batches)
