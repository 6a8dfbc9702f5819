"""Stochastic variance-reduced gradient descent (Johnson and Zhang, 2013) for any parameters."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from mvdp_torch.errors import InputError
from mvdp_torch.optim.anchored import AnchoredOptimizer


class SVRG(AnchoredOptimizer):
    """θ ← θ - lr [∇f_b(θ) - ∇f_b(anchor) + ∇f(anchor)].

    Closures compute a loss, call `backward` and return the loss; the optimizer clears the gradients. `step` calls its
    closure twice, so it must be deterministic. Until `set_anchor` is first called, steps are plain SGD.

    Args:
        params: Any parameters, or groups of them.
        lr: The learning rate.

    References:
        Johnson and Zhang (2013).

    Example:
        >>> import torch
        >>> from mvdp_torch.optim import SVRG
        >>> mean, values = torch.zeros((), requires_grad=True), torch.arange(10.0)
        >>> def loss(batch):
        ...     value = (batch - mean).square().mean()
        ...     value.backward()
        ...     return value
        >>> optimizer = SVRG([mean], lr=0.5)
        >>> _ = optimizer.set_anchor(lambda: loss(values))
        >>> _ = optimizer.step(lambda: loss(values[:2]))
        >>> mean.item()
        4.5
    """

    def __init__(self, params: ParamsT, lr: float = 0.01) -> None:
        if not lr > 0:
            raise InputError(f"The learning rate must be above 0, not {lr}.")
        super().__init__(params, {"lr": lr})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """The anchor knows nothing of the new parameters, so steps are plain SGD until the next `set_anchor`."""
        super().add_param_group(param_group)
        self.state.clear()

    def _gradients(self, closure: Callable[[], Tensor]) -> tuple[Tensor, list[Tensor]]:
        self.zero_grad()
        with torch.enable_grad():
            loss = closure()
        return loss, [torch.zeros_like(p) if p.grad is None else p.grad.clone() for p in self.parameters]

    def set_anchor(self, closure: Callable[[], Tensor]) -> Tensor:
        """Anchor at the current parameters. `closure` gives the loss over all rows, and may accumulate its gradient."""
        loss, gradients = self._gradients(closure)
        self._keep_anchor()
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            self.state[parameter]["full_gradient"] = gradient
        return loss

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        """Leaves the variance-reduced gradient in each parameter's `grad`."""
        loss, gradients = self._gradients(closure)
        if self.has_anchor:
            with self.at_anchor():
                _, at_anchor = self._gradients(closure)
            for parameter, gradient, anchored in zip(self.parameters, gradients, at_anchor, strict=True):
                parameter.grad = gradient - anchored + self.state[parameter]["full_gradient"]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    parameter.sub_(parameter.grad, alpha=group["lr"])
        return loss
