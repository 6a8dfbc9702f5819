"""What `ChangepointDetector` asks of a method. Arrays and answers have a first dimension of series."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor, nn

from mvdp_torch.changepoint.results import Detection
from mvdp_torch.changepoint.times import Calendar


class Observations(NamedTuple):
    y: np.ndarray  # (S, T, d)
    covariates: np.ndarray  # (S, T, c)
    stamps: np.ndarray | None  # (S, T)


class Engine(Protocol):
    """A batch of series that have begun."""

    num_series: int
    parameters: nn.ParameterDict

    @property
    def time(self) -> int: ...

    def take(self, rows: Observations, run_lengths: bool, on_step: Callable[[], Any] | None) -> list[Tensor]:
        """The fields of each step's `Step`, (S, T, ...); with `run_lengths`, also those and their probabilities."""

    def detections(self) -> list[Detection]: ...

    def beta(self, name: str) -> list[float]: ...

    def run_lengths(self) -> tuple[Tensor, Tensor]: ...

    def model_shares(self) -> dict[str, list[float]]: ...

    def forecast(self, rows: Observations) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For one blank row: log weights (S, K), df (S, K), centres (S, K, d) and scales (S, K, d)."""

    def calendar_and_stamps(self) -> tuple[Calendar, np.ndarray]:
        """How times are read, and each series' last stamp."""

    def to_dict(self) -> dict[str, Any]: ...

    def restore(self, saved: dict[str, Any]) -> None: ...
