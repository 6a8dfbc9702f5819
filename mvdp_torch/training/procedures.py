"""How each optimizer spends an epoch. The LightningModule calls these and knows no optimizer itself."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from mvdp_torch.models.inputs import Rows, check_counts, check_positive
from mvdp_torch.optim import SVRG, VBEM, NaturalSVRG
from mvdp_torch.posteriors import Statistics
from mvdp_torch.training.source import RowSource

MIN_BATCH, MAX_BATCHES = 2048, 128
STEP_SIZE, STEP_RECOVERY = 0.7, 1.25

Step = Callable[[Callable[[], Any]], Any]


class Procedure(ABC):
    """After every epoch, `statistics` and `elbo` are exact for the current parameters."""

    max_epochs: ClassVar[int] = 1000
    # How many epochs without a gain make a plateau.
    patience: ClassVar[int] = 1
    optimizer: Optimizer

    def __init__(self, source: RowSource) -> None:
        self.source, self.model = source, source.model
        self.num_batches = 1
        self.statistics: Statistics | None = None
        self.elbo = -math.inf

    def _set_batch_size(self, batch_size: int | None, default: int) -> None:
        batch_size = default if batch_size is None else batch_size
        check_counts(batch_size=batch_size)
        self.num_batches = math.ceil(self.source.num_rows / batch_size)

    @torch.no_grad()
    def measure(self) -> Statistics:
        """Make one exact pass."""
        self.statistics = self.source.statistics()
        self.elbo = float(self.model.posterior.elbo(self.statistics))
        return self.statistics

    def start_epoch(self) -> None:  # noqa: B027
        """Prepare for the epoch's steps."""

    @abstractmethod
    def step(self, batch: Rows, step: Step) -> None:
        """Hand a closure for `batch` to `step`, which is the optimizer's."""

    def end_epoch(self) -> None:
        self.measure()

    def restructured(self) -> None:
        """The components have changed, so what the optimizer remembers of them is void."""
        self.optimizer.state.clear()
        self.measure()

    def refine(self) -> bool:
        """On a plateau, take smaller steps if that can help; False if there is nothing left to try."""
        return False


class BatchEM(Procedure):
    """An epoch is one VBEM iteration."""

    def __init__(self, source: RowSource) -> None:
        super().__init__(source)
        self.optimizer = VBEM(self.model.posterior)

    def step(self, batch: Rows, step: Step) -> None:
        statistics = self.statistics or self.measure()
        self.model.learn_prior(self.source.count)
        step(lambda: statistics)


class NaturalGradient(BatchEM):
    """Natural-gradient SVRG. An epoch that lowers the exact ELBO is undone and the step size halved, to recover later.

    The first epoch has no anchor, since one at a cold start goes stale at once. Rows that fit in one batch get whole
    steps, which is VBEM.
    """

    optimizer: NaturalSVRG

    def __init__(self, source: RowSource, batch_size: int | None = None, step_size: float | None = None) -> None:
        super().__init__(source)
        self._set_batch_size(batch_size, max(MIN_BATCH, source.num_rows // MAX_BATCHES))
        if step_size is not None:
            check_positive(step_size=step_size)
        self.max_step_size = step_size or (1.0 if self.num_batches == 1 else STEP_SIZE)
        self.optimizer = NaturalSVRG(self.model.posterior, self.max_step_size)

    def start_epoch(self) -> None:
        if self.statistics is None or self.num_batches == 1:
            return
        self.optimizer.set_anchor(self.statistics)
        self.model.learn_prior(self.source.count)
        # At the anchor the estimate is exact, so a whole step is safe and costs no pass.
        self.model.posterior.update(self.statistics)

    def step(self, batch: Rows, step: Step) -> None:
        if self.num_batches == 1:
            super().step(batch, step)
            return
        encoded = self.source.encode(batch)
        step(lambda: self.model.statistics(encoded) * self.num_batches)

    def end_epoch(self) -> None:
        before, group = self.elbo, self.optimizer.param_groups[0]
        self.measure()
        if self.elbo >= before or not self.optimizer.has_anchor:
            group["lr"] = min(group["lr"] * STEP_RECOVERY, self.max_step_size)
            return
        group["lr"] /= 2
        self.model.posterior.update(self.optimizer.anchor_statistics)
        self.measure()


class Gradient(Procedure):
    """Descent on the negative ELBO a row, by autograd."""

    patience = 10
    max_epochs = 2000
    default_lr: ClassVar[float]
    optimizer_class: ClassVar[Callable[..., Optimizer]]

    def __init__(self, source: RowSource, batch_size: int | None = None, lr: float | None = None) -> None:
        super().__init__(source)
        self._set_batch_size(batch_size, max(512, source.num_rows // 100))
        self.lr = self.default_lr if lr is None else lr
        check_positive(lr=self.lr)
        self.optimizer = type(self).optimizer_class(self.model.parameters(), lr=self.lr)

    def start_epoch(self) -> None:
        self.model.learn_prior(self.source.count)

    def _backward(self, encoded: Any, scale: float) -> Tensor:
        loss = self.model.posterior.kl() / self.source.count
        loss.backward()
        for chunk in encoded:
            share = self.model.row_bound()(chunk) * (-scale / self.source.count)
            share.backward()
            loss = loss.detach() + share.detach()
        return loss

    def step(self, batch: Rows, step: Step) -> None:
        def closure() -> Tensor:
            self.optimizer.zero_grad()
            return self._backward(self.source.encode(batch), self.num_batches)

        step(closure)

    def refine(self) -> bool:
        group = self.optimizer.param_groups[0]
        group["lr"] /= 3
        return bool(group["lr"] > self.lr / 100)


class Adam(Gradient):
    default_lr = 0.01
    optimizer_class = torch.optim.Adam


class GradientSVRG(Gradient):
    """Plain SVRG. An epoch that lowers the ELBO is undone, and the learning rate halved."""

    default_lr = 0.1
    optimizer_class = SVRG
    optimizer: SVRG

    def start_epoch(self) -> None:
        super().start_epoch()
        loss = self.optimizer.set_anchor(lambda: self._backward(self.source.encoded(), 1.0))
        self.elbo = -float(loss) * self.source.count

    def end_epoch(self) -> None:
        before = self.elbo
        self.measure()
        if not self.elbo >= before:
            self.optimizer.param_groups[0]["lr"] /= 2
            self.optimizer.return_to_anchor()
            self.measure()


PROCEDURES: dict[str, type[Procedure]] = {
    "svrg": NaturalGradient,
    "vbem": BatchEM,
    "adam": Adam,
    "gradient_svrg": GradientSVRG,
}
