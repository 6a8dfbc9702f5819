"""What optimizers know of a model: a posterior, and the statistics that update it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

MAX_HALVINGS = 30


class Statistics(dict[str, Tensor]):
    """Named sums over rows, which therefore add across minibatches, chunks and processes.

    The entry "log_likelihood", where present, is the data term of the ELBO.

    Example:
        >>> import torch
        >>> from mvdp_torch.posteriors import Statistics
        >>> (Statistics(count=torch.tensor(2.0)) + Statistics(count=torch.tensor(3.0))) * 2
        {'count': tensor(10.)}
    """

    def __add__(self, other: Statistics) -> Statistics:
        return Statistics({name: value + other[name] for name, value in self.items()})

    def __sub__(self, other: Statistics) -> Statistics:
        return Statistics({name: value - other[name] for name, value in self.items()})

    def __mul__(self, factor: float) -> Statistics:
        return Statistics({name: value * factor for name, value in self.items()})


def add_up(parts: Iterable[Statistics]) -> Statistics:
    return reduce(Statistics.__add__, parts)


# Sums a function of one encoded chunk over all the training rows.
Total = Callable[[Callable[[Any], Statistics]], Statistics]


class Posterior(nn.Module, ABC):
    """The variational distribution of all of a model's global variables.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> model = mv.DPGLM(2, 1, truncation=5)
        >>> model.initialize(x, y)
        >>> model.posterior.update(model.statistics(model.encode(x, y)))
        >>> model.posterior.kl().shape
        torch.Size([])
    """

    # Whether a whole update from exact statistics is sure not to lower the ELBO.
    conjugate: ClassVar[bool] = True

    @abstractmethod
    def kl(self) -> Tensor:
        """KL(q || prior), a differentiable scalar."""

    def update(self, statistics: Statistics, step_size: float | None = None) -> None:
        """Go to the optimum for exact `statistics`, or for estimated ones `step_size` of the way there.

        A posterior that leaves this out can be fitted by the gradient optimizers alone.
        """
        raise NotImplementedError

    def elbo(self, statistics: Statistics) -> Tensor:
        """The bound, given all the rows' statistics under the current parameters."""
        return statistics["log_likelihood"] - self.kl()


def along_first(values: Tensor, like: Tensor) -> Tensor:
    """Reshape `values` (K,) to broadcast along the first dimension of `like`."""
    return values.reshape(-1, *[1] * (like.dim() - 1))


def feasible_step(step_size: float, like: Tensor, is_valid: Callable[[Tensor], Tensor]) -> Tensor:
    """Step sizes (K,), halved for just the components that `is_valid(steps)` (K,) rejects.

    A control variate can point out of the natural parameters' domain.
    """
    steps = like.new_full(like.shape[:1], step_size)
    for _ in range(MAX_HALVINGS):
        valid = is_valid(steps)
        if valid.all():
            return steps
        steps = torch.where(valid, steps, steps / 2)
    return torch.where(valid, steps, 0.0)


def positive_step(current: Tensor, target: Tensor, step_size: float | None) -> Tensor:
    """Step from `current` (K, ...) towards `target`, staying above zero."""
    if step_size is None:
        return target

    def stepped(steps: Tensor) -> Tensor:
        return torch.lerp(current, target, along_first(steps, current))

    return stepped(feasible_step(step_size, current, lambda steps: (stepped(steps) > 0).reshape(len(steps), -1).all(1)))
