"""A batch of series on their way through the recursion, from the warm-up on."""

import math
from typing import Any

import scipy
import torch
from torch import Tensor

from mvdp_torch.changepoint.exact import segmentation
from mvdp_torch.changepoint.exact.recursion import Forecast, Recursion
from mvdp_torch.changepoint.exact.state import State
from mvdp_torch.changepoint.results import Segment, Step
from mvdp_torch.errors import NumericalError

FORGET_PERIOD = 1024
MAX_OFFSET = 20.0


class Stream:
    """A series waits until its last `warmup` observations show its scale, and then takes them in at once.

    `waiting` (S,) marks the series that still do, and `recent` holds their observations, the newest first.
    """

    def __init__(self, recursion: Recursion, warmup: int, series: int, like: Tensor) -> None:
        self.recursion, self.warmup, self.time = recursion, warmup, 0
        settings = recursion.settings
        self.recent = State(
            values=like.new_full((series, settings.features, max(warmup, 1)), math.nan),
            covariates=like.new_full((series, settings.covariates, max(warmup, 1)), math.nan),
            waiting=like.new_full((series,), warmup > 0, dtype=torch.bool),
        )
        self.state = recursion.initial(self.recent["values"], self.recent["covariates"])
        self.links: list[segmentation.Links] = [{} for _ in range(series)]

    def to_dict(self) -> dict[str, Any]:
        return {"time": self.time, "recent": dict(self.recent), "state": dict(self.state), "links": self.links}

    def restore(self, saved: dict[str, Any], device: torch.device) -> None:
        self.time, self.links = saved["time"], [dict(links) for links in saved["links"]]
        for name in ("recent", "state"):
            setattr(self, name, State({key: saved[name][key].to(device, copy=True) for key in getattr(self, name)}))

    def copy(self) -> "Stream":
        twin = Stream(self.recursion, self.warmup, len(self.links), self.recent["values"])
        twin.restore(self.to_dict(), self.recent["values"].device)
        return twin

    @torch.inference_mode()
    def update(self, y: Tensor, covariates: Tensor, level: float) -> Step:
        """Take in y (S, d) with its covariates (S, c)."""
        waiting, time = self.recent["waiting"], self.time
        warming = bool(waiting.any())
        fed = y.masked_fill(waiting[:, None], math.nan) if warming else y
        forecast = _summarise(self.recursion.step(self.state, time, fed, covariates), fed, level)
        if math.isnan(self.state["joint"].sum()):
            raise NumericalError(
                f"The run-length posterior broke down at observation {time}; that observation was not taken in."
            )
        self.time += 1
        start, new = segmentation.declare(self.state, self.links, time)
        if warming:
            forecast = self._while_waiting(*forecast)
            self.recent.push("values", y)
            self.recent.push("covariates", covariates)
            if (ready := self._ready()).any():
                self.catch_up(ready)
                start = segmentation.declare(self.state, self.links, time)[0]
                new = new | (ready & (start > 0))
        if self.time % FORGET_PERIOD == 0:
            segmentation.forget_abandoned(self.state, self.links)
        return Step(*forecast, start, new)

    def _while_waiting(
        self, mean: Tensor, lower: Tensor, upper: Tensor, score: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        waiting = self.recent["waiting"][:, None]
        median = self.recent["values"].nanmedian(-1).values.nan_to_num()
        mean = torch.where(waiting, median, mean)
        return mean, lower.masked_fill(waiting, -math.inf), upper.masked_fill(waiting, math.inf), score

    def _ready(self) -> Tensor:
        """A series waits on while its older half shows no variation, unless some of that would slip out unseen."""
        values = self.recent["values"]
        older = values[..., self.warmup // 2 :]
        varies = (older - older.nanmedian(-1, keepdim=True).values).abs().nansum(-1).any(-1)
        differs = (values - older.nanmedian(-1, keepdim=True).values).abs().nansum(-1).any(-1)
        sparse = differs & older.isnan().all(1).any(-1)
        return self.recent["waiting"] & (varies | sparse) & ~values[..., -1].isnan().all(1)

    def catch_up(self, chosen: Tensor) -> None:
        """End the warm-up of the `chosen` (S,) series."""
        series, steps = chosen.nonzero()[:, 0], min(self.warmup, self.time)
        recent = self.recent.select(series)
        values, covariates = recent["values"][..., :steps].flip(-1), recent["covariates"][..., :steps].flip(-1)
        state, links = self.recursion.initial(values, covariates), [self.links[index] for index in series.tolist()]
        for step in range(steps):
            self.recursion.step(state, self.time - steps + step, values[..., step], covariates[..., step])
            segmentation.declare(state, links, self.time - 1)
        self.state.assign(series, state)
        self.recent["waiting"] = self.recent["waiting"] & ~chosen

    @torch.inference_mode()
    def settled(self) -> "Stream":
        """This stream, or a copy whose warm-up has been cut short so that it can answer now."""
        if not self.recent["waiting"].any():
            return self
        twin = self.copy()
        twin.catch_up(self.recent["waiting"])
        return twin

    def segments(self) -> list[list[Segment]]:
        stream = self.settled()
        return segmentation.segments(self.recursion, stream.state, stream.links, self.time)

    def run_lengths(self) -> tuple[Tensor, Tensor]:
        return self.time - 1 - self.state["start"], self.state["joint"].exp().sum(-1)


def _summarise(forecast: Forecast, y: Tensor, level: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The mixture's mean, an interval and y's score, from one Student-t with its spread and its likeliest df."""
    weights = forecast.log_weights.clamp_min(-700.0).exp().unsqueeze(1)
    best = (torch.arange(y.shape[0], device=y.device), forecast.log_weights.max(1).indices)
    origin, scale = forecast.loc[best], forecast.scale[best]
    # A hypothesis that began on an outlier is unlikely but far away, and must not drag the forecast after it.
    offset = ((forecast.loc - origin.unsqueeze(1)) / scale.unsqueeze(1)).clamp_(-MAX_OFFSET, MAX_OFFSET)
    width = (forecast.scale / scale.unsqueeze(1)).clamp_max_(MAX_OFFSET)
    shift, second = weights.bmm(offset).squeeze(1), weights.bmm((offset * offset).addcmul_(width, width)).squeeze(1)
    mean, spread = origin.addcmul(scale, shift), scale * second.addcmul(shift, shift, value=-1).sqrt()
    quantile = scipy.special.stdtrit(forecast.df[best].numpy(force=True)[:, None], (1 + level) / 2)
    reach, squares = spread * torch.from_numpy(quantile).to(y), ((y - mean) / spread).clamp_(-1e150, 1e150).square()
    score = squares.squeeze(1) if y.shape[1] == 1 else squares.nanmean(1)
    return mean, mean - reach, mean + reach, score.nan_to_num().sqrt()
