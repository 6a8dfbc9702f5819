"""A detector's settings, and the tensors that it carries from step to step."""

from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.changepoint.segment_models import SegmentModel


class Settings(NamedTuple):
    features: int
    covariates: int
    models: list[SegmentModel]
    beta_p: float
    beta_rlm: float
    learn_beta: bool
    hazard: float | None
    run_lengths: int
    window: int
    prior_shape: float
    prior_rate: float
    prior_variance: float
    loc: Tensor | None  # (d,); None follows the series
    scale: Tensor | None
    shared_noise: bool  # whether the features have one noise variance, or one each

    @property
    def history(self) -> int:
        return self.window + max(model.max_lag for model in self.models)


class State(dict[str, Tensor]):
    """Named tensors, each with the series as its first dimension."""

    def select(self, series: Tensor) -> "State":
        return State({name: value[series] for name, value in self.items()})

    def assign(self, series: Tensor, other: "State") -> None:
        for name, value in other.items():
            self[name] = self[name].index_put((series,), value)

    def fill(self, slots: tuple[Tensor, Tensor], values: dict[str, Tensor]) -> None:
        """Write the named `values`, in place, to the `slots`: indices of series, and of a run length in each."""
        for name, value in values.items():
            self[name].index_put_(slots, value.to(slots[0].device))

    def push(self, name: str, newest: Tensor) -> None:
        """Add `newest` (S, d) to the front of a history (S, d, ages), and drop its oldest entry."""
        self[name] = torch.cat([newest.unsqueeze(-1), self[name][..., :-1]], -1)
