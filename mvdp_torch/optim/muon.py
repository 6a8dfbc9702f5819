"""Muon (Jordan, 2024) for batches of square matrices; `torch.optim.Muon` takes one matrix at a time."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.optim import Optimizer

MOMENTUM = 0.9


def orthogonalised(matrices: Tensor) -> Tensor:
    """Square `matrices` (M, H, H) with their singular values moved near 1, by Newton-Schulz steps."""
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(3):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x


class BatchedMuon(Optimizer):
    """Steps along the orthogonalised momentum, scaled so that an entry moves about as far as under Adam."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": 0.0})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for value in group["params"]:
                if value.grad is None:
                    continue
                momentum = self.state[value].setdefault("momentum", torch.zeros_like(value))
                direction = orthogonalised(value.grad.lerp(momentum.lerp_(value.grad, 1 - MOMENTUM), MOMENTUM))
                value.mul_(1 - group["lr"] * group["weight_decay"])
                value.sub_(direction, alpha=0.3 * group["lr"] * value.shape[-1] ** 0.5)
