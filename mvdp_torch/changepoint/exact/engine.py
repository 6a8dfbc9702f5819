"""The exact method as an `Engine`."""

import copy
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mvdp_torch.changepoint.reports.changes import what_changed
from mvdp_torch.changepoint.engine import Observations
from mvdp_torch.changepoint.exact.recursion import Recursion
from mvdp_torch.changepoint.exact.stream import Stream
from mvdp_torch.changepoint.results import Detection, Segment
from mvdp_torch.changepoint.times import Calendar


def _with_final_level(segment: Segment) -> Segment:
    if "slope" not in (known := segment.parameters):
        return segment
    steps = segment.stop - segment.start - 1
    final = [level + slope * steps for level, slope in zip(known["level"], known["slope"], strict=True)]
    return replace(segment, parameters=known | {"final_level": final})


class ExactEngine:
    def __init__(self, recursion: Recursion, warmup: int, level: float, series: int, like: Tensor) -> None:
        self.recursion, self.level, self.num_series, self.like = recursion, level, series, like
        self.stream, self.parameters = Stream(recursion, warmup, series, like), nn.ParameterDict()

    @property
    def time(self) -> int:
        return self.stream.time

    def _tensors(self, rows: Observations) -> tuple[Tensor, Tensor]:
        return torch.tensor(rows.y).to(self.like), torch.tensor(rows.covariates).to(self.like)

    def take(self, rows: Observations, run_lengths: bool, on_step: Callable[[], Any] | None) -> list[Tensor]:
        (y, covariates), stream, kept = self._tensors(rows), self.stream, []
        for time, (values, given) in enumerate(zip(y.unbind(1), covariates.unbind(1), strict=True)):
            parts = [*stream.update(values, given, self.level), *(stream.run_lengths() if run_lengths else ())]
            if not time:
                kept = [part.new_empty(len(part), y.shape[1], *part.shape[1:]) for part in parts]
            for whole, part in zip(kept, parts, strict=True):
                whole[:, time] = part
            if on_step:
                on_step()
        return kept

    def detections(self) -> list[Detection]:
        found, features = [], range(self.recursion.settings.features)
        for segments in self.stream.segments():
            pairs = pairwise(segments)
            later = [replace(b, changed=what_changed(_with_final_level(a), b, features)) for a, b in pairs]
            found.append(Detection([segments[0], *later]))
        return found

    def beta(self, name: str) -> list[float]:
        return self.stream.state[name].tolist()

    def run_lengths(self) -> tuple[Tensor, Tensor]:
        return self.stream.settled().run_lengths()

    def model_shares(self) -> dict[str, list[float]]:
        shares = self.stream.settled().state["joint"].exp().sum(1)
        return dict(zip(self.recursion.names, shares.T.tolist(), strict=True))

    def forecast(self, rows: Observations) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        stream, (blank, covariates) = self.stream.settled().copy(), self._tensors(rows)
        return self.recursion.forecast(stream.state, stream.time, blank[:, 0], covariates[:, 0])[0]

    def calendar_and_stamps(self) -> tuple[Calendar, np.ndarray]:
        return Calendar(), np.full(self.num_series, self.time - 1.0)

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(self.stream.to_dict())

    def restore(self, saved: dict[str, Any]) -> None:
        self.stream.restore(saved, self.like.device)
