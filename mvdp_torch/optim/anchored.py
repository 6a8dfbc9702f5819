"""What variance-reduced optimizers share: a second copy of the parameters."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor
from torch.optim import Optimizer


class AnchoredOptimizer(Optimizer):
    """Keeps the anchor in `state`, so that it is checkpointed."""

    @property
    def parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    @property
    def has_anchor(self) -> bool:
        return "anchor" in self.state.get(self.parameters[0], {})

    def _keep_anchor(self) -> None:
        for parameter in self.parameters:
            self.state[parameter]["anchor"] = parameter.detach().clone()

    def _swap(self) -> None:
        for parameter in self.parameters:
            state = self.state[parameter]
            parameter.data, state["anchor"] = state["anchor"], parameter.data

    @contextmanager
    def at_anchor(self) -> Iterator[None]:
        """Within the block, the parameters have their values at the anchor."""
        self._swap()
        try:
            yield
        finally:
            self._swap()

    def return_to_anchor(self) -> None:
        for parameter in self.parameters:
            parameter.detach().copy_(self.state[parameter]["anchor"])
