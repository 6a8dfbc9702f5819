"""What the last layers share: checking features, the ELBO as a loss, and the natural-gradient step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, distributed, nn
from torch.nn.functional import pad

from mvdp_torch.core.inputs import Rows, as_tensor, as_weights, check_counts, check_model_size, check_positive
from mvdp_torch.core.tracing import holds
from mvdp_torch.errors import InputError, NumericalError
from mvdp_torch.nn.inputs import check_width
from mvdp_torch.posteriors import Statistics
from mvdp_torch.posteriors.gated import GatedPosterior

# Without a control variate, a natural-gradient step of this size keeps a running mean of about 20 minibatches.
RUNNING_STEP_SIZE = 0.05
# The prior is learned once in this many steps.
PRIOR_STEPS = 25
# The parameters start with this precision: sure enough that the first steps are not spent on shrinking variances.
FIRST_PRECISION = 100.0
# An expert is empty if it explains fewer rows than this.
MIN_COUNT = 0.5
# Sums of squares of larger features leave the prior no digits.
MAX_FEATURE = 1e7


class Head(nn.Module, ABC):
    """A last layer with a variational `posterior`. It stays in float64, and answers in the features' dtype."""

    ARGUMENTS: ClassVar[tuple[str, ...]]
    task: str
    posterior: GatedPosterior
    steps: Tensor
    initialized: Tensor

    def __init__(self, in_features: int, out_features: int, truncation: int, concentration: float, beta: float) -> None:
        super().__init__()
        check_counts(in_features=in_features, out_features=out_features, truncation=truncation)
        check_positive(concentration=concentration)
        if isinstance(beta, bool) or not isinstance(beta, int | float) or not 0 <= beta < 1:
            raise InputError(f"beta must be a number of at least 0 and below 1, not {beta!r}.")
        sizes = {"in_features": in_features, "out_features": out_features, "truncation": truncation}
        check_model_size(lambda inputs, outputs, experts: 2 * experts * (inputs + outputs) ** 2, **sizes)
        self.in_features, self.out_features = int(in_features), int(out_features)
        self.truncation, self.concentration, self.beta = int(truncation), float(concentration), float(beta)
        self.register_buffer("steps", torch.tensor(0))
        self.register_buffer("initialized", torch.tensor(False))

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build this layer."""
        return {name: getattr(self, name) for name in self.ARGUMENTS}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.config.items())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow a network to its device, but not to its dtype: sums of squares need float64."""

        def moved(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            return converted if converted.dtype == tensor.dtype else tensor.to(converted.device)

        return super()._apply(moved, recurse)

    @property
    def component_weights(self) -> Tensor:
        """The shares (K,) of the training rows that the experts explain."""
        counts = self.posterior.counts
        return counts / counts.sum()

    @property
    def num_active_components(self) -> int:
        """How many experts explain at least half a training row."""
        return max(1, int((self.posterior.counts >= MIN_COUNT).sum()))

    # Predicting

    @abstractmethod
    def _predictive(self, inputs: Tensor, dtype: torch.dtype) -> Any:
        """The distribution, in `dtype`, at checked `inputs` (..., U)."""

    def forward(self, features: Any) -> Any:
        """The predictive distribution given `features` (..., in_features), with the batch shape (...)."""
        with self._in_full_precision():
            return self._predictive(self._inputs(features), _dtype_of(features))

    @abstractmethod
    def beats_a_constant(self, features: Tensor, y: Tensor, weight: Tensor) -> bool:
        """Whether the layer predicts these n rows, of this `weight` (n,), clearly better than a constant does."""

    # Rows

    @abstractmethod
    def as_targets(self, y: Any) -> Tensor:
        """The user's targets as a checked float matrix (n, ·), in which NaN is a missing one."""

    def check_targets(self, y: Tensor) -> None:
        """Refuse any of what `as_targets` gave that is no possible outcome."""

    def reset(self) -> None:
        """Forget all training."""
        self.load_state_dict(type(self)(**self.config).state_dict())

    def start(self, y: Tensor) -> None:
        """Take the targets' units from a sample y (n, ·) of them. Otherwise the first minibatch gives them."""
        self.initialized.fill_(True)

    @abstractmethod
    def _rows(self, inputs: Tensor, y: Tensor, weight: Tensor | None) -> Rows:
        """Checked `inputs` (n, U) and targets as the posterior takes them."""

    def _inputs(self, features: Any) -> Tensor:
        """Checked `features` (..., in_features) as (..., 1 + in_features), with a first column of 1."""
        features = check_width(self, as_tensor(features, "features", self.posterior.gates.prior_loc), "features")
        rows = features.reshape(-1, self.in_features)
        if rows.numel() and not holds(rows.detach().abs().max() < MAX_FEATURE, True):
            row, column = (~(rows.abs() < MAX_FEATURE)).nonzero()[0].tolist()
            value = float(rows.detach()[row, column])
            raise NumericalError(
                f"Feature {column} of row {row} (counting from 0) is {'NaN' if math.isnan(value) else f'{value:.3g}'}. "
                "Fill or rescale that row's inputs; if they are sound, the encoder has diverged, so lower its lr."
            )
        return pad(features, (1, 0), value=1.0)

    def rows(self, features: Any, y: Any, sample_weight: Any = None) -> Rows:
        """A minibatch as the posterior takes it. Leading dimensions are flattened."""
        inputs, y = self._inputs(features).reshape(-1, 1 + self.in_features), self.as_targets(y)
        if len(inputs) != len(y) or not len(y):
            raise InputError(f"There are {len(inputs)} rows of features and {len(y)} of y; give as many, and not 0.")
        if (weight := sample_weight) is not None:
            weight = as_tensor(weight, "sample_weight", inputs).squeeze()
            # A minibatch may have no weight at all.
            weight = (
                as_weights(weight.flatten() if weight.ndim else weight, len(y), inputs)
                if weight.any()
                else 0 * inputs[:, 0].detach()
            )
        if not self.initialized and self.training:
            self.start(y)
        return self._rows(inputs, y, weight)

    # Training

    def loss(self, features: Any, y: Any, num_data: float | None = None, *, sample_weight: Any = None) -> Tensor:
        """Minus the ELBO a row, in the targets' units. It is differentiable in the features and the parameters.

        Args:
            features: (..., in_features).
            y: The targets, with the same leading shape. A real target may be NaN, if it is missing.
            num_data: How many rows the whole training set has. By default, these are all of them.
            sample_weight: How many times each row counts, (...).

        Example:
            >>> import torch
            >>> import mvdp_torch as mv
            >>> head = mv.nn.DPRegression(8, 1)
            >>> head.loss(torch.randn(32, 8), torch.randn(32), num_data=1000).backward()
        """
        with self._in_full_precision():
            rows = self.rows(features, y, sample_weight)
            loss = self.posterior.kl() / _num_data(rows, num_data) - self.posterior.bound(rows) / (rows.count or 1)
        return loss.to(_dtype_of(features))

    def statistics(
        self, features: Any, y: Any, num_data: float | None = None, *, sample_weight: Any = None
    ) -> Statistics:
        """A minibatch's expected statistics, scaled to `num_data` rows: the closure of `NaturalSVRG` and `VBEM`.

        The arguments are those of `loss`. The entry "log_likelihood" is differentiable in the features alone.

        Example:
            >>> import torch
            >>> import mvdp_torch as mv
            >>> head, features, y = mv.nn.BayesianLinear(8, 1), torch.randn(32, 8), torch.randn(32)
            >>> statistics = mv.optim.VBEM(head.posterior).step(lambda: head.statistics(features, y))
        """
        with self._in_full_precision(), self._frozen():
            rows = self.rows(features, y, sample_weight)
            weight = rows.weight_or_ones * (_num_data(rows, num_data) / (rows.count or 1))
            return self.posterior.statistics(rows._replace(weight=weight))

    def natural_step(
        self, features: Any, y: Any, num_data: float, *, sample_weight: Any = None, lr: float = RUNNING_STEP_SIZE
    ) -> Tensor:
        """Take a natural-gradient step on a minibatch, and return the loss from which the encoder learns.

        It also learns the prior and drops empty experts. If `torch.distributed` is running, every process must call it,
        and their statistics are averaged.

        Args:
            features, y, num_data, sample_weight: As for `loss`.
            lr: The share of the way to the minibatch's optimum that the step goes.

        Returns:
            `loss` before the step, without its KL term. It is differentiable in the features alone, so an optimizer
            may hold this layer's parameters too: they get no gradients.

        Example:
            >>> import torch
            >>> import mvdp_torch as mv
            >>> encoder, head = torch.nn.Linear(3, 8), mv.nn.DPRegression(8, 1)
            >>> head.natural_step(encoder(torch.randn(32, 3)), torch.randn(32), num_data=1000).backward()
        """
        if not 0 < lr <= 1:
            raise InputError(f"The natural-gradient step size must be above 0 and at most 1, not {lr}.")
        together = distributed.is_available() and distributed.is_initialized()
        if together and not self.initialized:
            samples: list[Any] = [None] * distributed.get_world_size()
            distributed.all_gather_object(samples, self.as_targets(y).cpu())
            self.start(torch.cat(samples).to(self.steps.device))
        statistics = self.statistics(features, y, num_data, sample_weight=sample_weight)
        loss = statistics.pop("log_likelihood") / -num_data
        for value in statistics.values() if together else ():
            distributed.all_reduce(value.div_(distributed.get_world_size()))
        self.posterior.update(statistics, lr)
        if self.steps.add_(1) % PRIOR_STEPS == 0:
            self.drop_empty_experts()
            self.posterior.learn_prior()
        return loss.to(_dtype_of(features))

    def search_experts(self, features: Tensor, y: Tensor, weight: Tensor) -> None:
        """Look for a better set of experts than steps can reach, given rows whose `weight` (n,) stands for all."""

    def drop_empty_experts(self) -> None:
        """Stop computing the experts that explain no row. Statistics from before then no longer fit the posterior."""
        counts = self.posterior.counts
        self.posterior.keep((counts >= counts.max().clamp_max(MIN_COUNT)).nonzero()[:, 0])

    def _in_full_precision(self) -> torch.autocast:
        return torch.autocast(self.steps.device.type, enabled=False)

    @contextmanager
    def _frozen(self) -> Iterator[None]:
        tracked = self.posterior.parameters() if torch.is_grad_enabled() else ()
        parameters = [parameter for parameter in tracked if parameter.requires_grad]
        for parameter in parameters:
            parameter.requires_grad_(False)
        try:
            yield
        finally:
            for parameter in parameters:
                parameter.requires_grad_(True)


def _dtype_of(features: Any) -> torch.dtype:
    """Half precision is too coarse for a distribution."""
    return torch.promote_types(features.dtype, torch.float32) if isinstance(features, Tensor) else torch.float64


def _num_data(rows: Rows, num_data: float | None) -> float:
    if num_data is None:
        return rows.count or 1
    check_positive(num_data=num_data)
    return num_data
