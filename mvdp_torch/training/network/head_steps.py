"""What each optimizer does to a network's head, while AdamW steps its encoder."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from mvdp_torch.core.inputs import Rows
from mvdp_torch.errors import InputError
from mvdp_torch.models.network import Network
from mvdp_torch.nn.head import PRIOR_STEPS, RUNNING_STEP_SIZE
from mvdp_torch.posteriors.base import Statistics, add_up
from mvdp_torch.training.distributed import ProcessGroup

# An anchor is renewed at the first end of an epoch after this many steps. The steps from an older one are shorter.
ANCHOR_STEPS = 25
# With longer steps the experts follow the encoder's every move, and they overfit or collapse together.
STEP_SIZE = 0.1


def batch_sums(network: Network, rows: Rows) -> Statistics:
    """The head's statistics of a batch, whose "log_likelihood" is differentiable in the encoder, and its "weight"."""
    features, weight = network.features(rows.x), rows.weight_or_ones
    if features.shape[:-1] != weight.shape:
        raise InputError(
            f"The encoder gave features of shape {tuple(features.shape)} for {len(weight)} rows of targets; it must "
            f"give ({len(weight)}, {network.head.in_features}), so flatten or pool its output."
        )
    return Statistics(network.head.statistics(features, rows.y, sample_weight=rows.weight), weight=weight.sum())


def _copy_of(network: Network) -> Network:
    """torch cannot copy a tensor that a module has computed and kept, such as a normalised weight."""
    attributes = (value for module in network.modules() for value in vars(module).values())
    kept = (leaf for leaf in tree_leaves(list(attributes)) if isinstance(leaf, Tensor) and not leaf.is_leaf)
    return copy.deepcopy(network, {id(tensor): tensor.detach().clone() for tensor in kept})


class HeadSteps:
    """Natural-gradient steps that keep a running mean of the minibatches' statistics, which needs no pass."""

    # Whether AdamW holds the head's parameters too.
    by_gradient = False

    def __init__(self, network: Network) -> None:
        self.network, self.head = network, network.head
        self.group = ProcessGroup()
        # The last one taken, for the log.
        self.last_step_size: float | None = None

    def step(self, rows: Rows, num_data: float, reseed: Callable[[], None]) -> Tensor:
        """Step the head, and return the negative expected log likelihood a row, from which the encoder learns.

        `reseed` repeats the step's random numbers, such as dropout's.
        """
        sums = batch_sums(self.network, rows)
        loss = -sums["log_likelihood"] / sums["weight"].clamp_min(1e-30)
        with torch.no_grad():
            self._update(sums, rows, num_data, reseed)
        if self.head.steps.add_(1) % PRIOR_STEPS == 0:
            self._review()
        return loss

    def _update(self, sums: Statistics, rows: Rows, num_data: float, reseed: Callable[[], None]) -> None:
        sums = self.group.sum(sums)
        if sums["weight"] > 0:
            self._natural_step(sums * float(num_data / sums["weight"]), RUNNING_STEP_SIZE)

    def _natural_step(self, statistics: Statistics, step_size: float) -> None:
        self.last_step_size = step_size
        self.head.posterior.update(statistics, None if step_size == 1 else step_size)

    def _review(self) -> None:
        self.head.drop_empty_experts()
        self.head.posterior.learn_prior()

    def _mean_sums(self, network: Network, batches: Iterable[Rows]) -> Statistics:
        """The statistics of a pass, for each unit of weight."""
        sums = self.group.sum(add_up(batch_sums(network, rows) for rows in batches))
        return sums * float(1 / sums["weight"])

    def end_epoch(self, batches: Iterable[Rows], num_data: float) -> None:
        """`batches` stand for all the rows, and are read only if they are needed."""

    def forget_rows(self) -> None:
        """The training rows have been replaced."""

    def state(self) -> dict[str, Any]:
        return {}

    def load_state(self, state: dict[str, Any]) -> None:
        pass


class AnchoredSteps(HeadSteps):
    """SVRG: a minibatch's statistics, less those that a copy of the network gives it, plus the copy's of all the rows.

    The copy, or anchor, is in training mode and repeats the step's dropout, so that noise cancels too.
    """

    def __init__(self, network: Network, step_size: float | None = None) -> None:
        super().__init__(network)
        if step_size is not None and not (isinstance(step_size, int | float) and 0 < step_size <= 1):
            raise InputError(f"The natural-gradient step size must be above 0 and at most 1, not {step_size!r}.")
        self.step_size, self.age = step_size, 0
        self.anchor: Network | None = None
        self.anchor_mean = Statistics()

    def _update(self, sums: Statistics, rows: Rows, num_data: float, reseed: Callable[[], None]) -> None:
        self.age += 1
        if self.anchor is None:
            super()._update(sums, rows, num_data, reseed)
            return
        reseed()
        change = self.group.sum(Statistics(sums - batch_sums(self.anchor, rows), weight=sums["weight"]))
        weight, step_size = float(change["weight"]) or 1.0, self.step_size or STEP_SIZE
        estimate = {
            name: mean.add(change[name], alpha=1 / weight).mul_(num_data) for name, mean in self.anchor_mean.items()
        }
        floor = min(step_size, RUNNING_STEP_SIZE)
        self._natural_step(Statistics(estimate), max(step_size * min(1, ANCHOR_STEPS / self.age), floor))

    def _review(self) -> None:
        # The anchor's statistics are those of its experts, so they stay until it is renewed.
        if self.anchor is None:
            self.head.drop_empty_experts()
        self.head.posterior.learn_prior()

    def end_epoch(self, batches: Iterable[Rows], num_data: float) -> None:
        if self.age >= ANCHOR_STEPS:
            self.head.drop_empty_experts()
            self.anchor, self.age = self._copy(self.network.state_dict()), 0
            self.anchor_mean = self._mean_sums(self.anchor, batches)

    def _copy(self, state: dict[str, Any]) -> Network:
        anchor = self.anchor or _copy_of(self.network).requires_grad_(False)
        anchor.load_state_dict(state)
        return anchor

    def forget_rows(self) -> None:
        self.anchor, self.age = None, 0

    def state(self) -> dict[str, Any]:
        anchor = None if self.anchor is None else self.anchor.state_dict()
        return {"age": self.age, "anchor": anchor, "anchor_mean": dict(self.anchor_mean)}

    def load_state(self, state: dict[str, Any]) -> None:
        self.age, self.anchor = state["age"], state["anchor"] and self._copy(state["anchor"])
        device = self.head.steps.device
        self.anchor_mean = Statistics({name: mean.to(device) for name, mean in state["anchor_mean"].items()})


class EpochSteps(HeadSteps):
    """VBEM: a closed-form step on all the rows after each epoch.

    Until the first has ended it keeps a running mean, since an untrained head would give the encoder no gradient.
    """

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.is_exact = False

    def _update(self, sums: Statistics, rows: Rows, num_data: float, reseed: Callable[[], None]) -> None:
        if not self.is_exact:
            super()._update(sums, rows, num_data, reseed)

    def end_epoch(self, batches: Iterable[Rows], num_data: float) -> None:
        # By a copy, since a pass in training mode moves batch norm's running statistics.
        self._natural_step(self._mean_sums(_copy_of(self.network), batches) * num_data, 1.0)
        self.is_exact = True

    def state(self) -> dict[str, Any]:
        return {"is_exact": self.is_exact}

    def load_state(self, state: dict[str, Any]) -> None:
        self.is_exact = state["is_exact"]


class GradientSteps(HeadSteps):
    """The head's parameters follow the ELBO's ordinary gradient, like the encoder's."""

    by_gradient = True

    def step(self, rows: Rows, num_data: float, reseed: Callable[[], None]) -> Tensor:
        if self.head.steps.add_(1) % PRIOR_STEPS == 0:
            self.head.posterior.learn_prior()
        return self.head.loss(self.network.features(rows.x), rows.y, num_data, sample_weight=rows.weight)


HEAD_STEPS: dict[str, type[HeadSteps]] = {"svrg": AnchoredSteps, "vbem": EpochSteps, "adam": GradientSteps}
