"""What the optimizers that update a posterior in closed form share."""

from typing import Any, Generic, TypeVar

from torch.optim import Optimizer

from mvdp_torch.posteriors import Posterior

Updated = TypeVar("Updated", bound=Posterior)


class PosteriorOptimizer(Optimizer, Generic[Updated]):
    """`lr` is the share of the way to the optimum that a step goes. Lightning's LearningRateMonitor needs one."""

    def __init__(self, posterior: Updated, lr: float) -> None:
        super().__init__(posterior.parameters(), {"lr": lr})
        self.posterior = posterior

    def __getstate__(self) -> dict[str, Any]:
        # torch's optimizers copy and pickle only the attributes that they all have.
        return super().__getstate__() | {"posterior": self.posterior}
