"""Ordinary gradient steps on the ELBO, which also train a model's own modules, such as a neural basis."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from mvdp_torch.core.inputs import Rows, check_positive
from mvdp_torch.optim import SVRG
from mvdp_torch.posteriors import Statistics
from mvdp_torch.training.algorithms.ascent import Ascent
from mvdp_torch.training.algorithms.base import Stepper
from mvdp_torch.training.source import RowSource


class Gradient(Ascent):
    """Descent on the negative ELBO a row, by autograd."""

    patience = 10
    max_epochs = 2000
    default_lr: ClassVar[float]
    optimizer_class: ClassVar[Callable[..., Optimizer]]

    def __init__(self, model: Any, batch_size: int | None = None, lr: float | None = None) -> None:
        super().__init__(model, batch_size)
        self.lr = self.default_lr if lr is None else lr
        check_positive(lr=self.lr)
        self.optimizer = type(self).optimizer_class(self.model.parameters(), lr=self.lr)

    def default_batch_size(self, num_rows: int, loader_batches: int | None) -> int | None:
        return 1 if loader_batches else max(512, num_rows // 100)

    def attach(self, source: RowSource, loader_batches: int | None = None) -> None:
        super().attach(source, loader_batches)
        # Steps may change how rows are encoded.
        source.cache_bytes = 0

    def start_epoch(self) -> None:
        self.model.learn_prior(self.source.count)

    def _backward(self, encoded: Any, scale: float) -> Tensor:
        group = self.source.group
        loss = self.model.posterior.kl() / (self.source.count * group.size)
        loss.backward()
        for chunk in encoded:
            share = self.model.row_bound()(chunk) * (-scale / self.source.count)
            share.backward()
            loss = loss.detach() + share.detach()
        if group.size == 1:
            return loss
        parameters = dict(self.model.named_parameters())
        gradients = {name: torch.zeros_like(one) if one.grad is None else one.grad for name, one in parameters.items()}
        total = group.sum(Statistics(gradients, loss=loss))
        for name, parameter in parameters.items():
            parameter.grad = total[name]
        return total["loss"]

    def step(self, batch: Rows, scale: float, stepper: Stepper) -> None:
        def closure() -> Tensor:
            self.optimizer.zero_grad()
            encoded = self.source.encoded() if self.num_batches == 1 else self.source.encode(batch)
            return self._backward(encoded, scale)

        self.record(loss=stepper(self.optimizer, closure).detach(), lr=self.optimizer.param_groups[0]["lr"])

    def shorten_steps(self) -> bool:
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

    def settle(self) -> None:
        before = self.elbo
        self.measure()
        if not self.elbo >= before:
            self.optimizer.param_groups[0]["lr"] /= 2
            self.optimizer.return_to_anchor()
            self.measure()


class LBFGS(Gradient):
    """An epoch is up to 20 iterations of L-BFGS on all the rows."""

    patience = 1
    default_lr = 1.0
    optimizer_class = partial(torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_change=1e-13)

    def __init__(self, model: Any) -> None:
        super().__init__(model)

    def default_batch_size(self, num_rows: int, loader_batches: int | None) -> None:
        return None

    def shorten_steps(self) -> bool:
        return False
