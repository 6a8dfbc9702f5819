"""A batch of series that have begun. Arrays and answers have a first dimension of series."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from mvdp_torch.changepoint.filters import FilterPosterior
from mvdp_torch.changepoint.forecasting import forecast_parts
from mvdp_torch.changepoint.kernels.state import STAMP, VALUES
from mvdp_torch.changepoint.observations import Observations
from mvdp_torch.changepoint.results import Alert, Detection
from mvdp_torch.changepoint.stream import Stream
from mvdp_torch.changepoint.times import Calendar
from mvdp_torch.changepoint.usual.cycles import GIVEN_REPEATS
from mvdp_torch.changepoint.usual.structure import Learner
from mvdp_torch.changepoint.variational.posterior import VariationalPosterior
from mvdp_torch.errors import FitWarning, InputError

if TYPE_CHECKING:
    from mvdp_torch.changepoint.methods import Method


class Engine:
    """A `Stream` for each series. `parameters` holds those of all their segment posteriors."""

    def __init__(self, method: "Method", series: int, calendar: Calendar) -> None:
        self.method, self.num_series, self.calendar = method, series, calendar
        self.parameters, self.streams = nn.ParameterDict(), list[Stream]()
        config: dict[str, Any] = method.config | method.betas
        periods = method.periods(calendar)
        kind = VariationalPosterior if config["method"] == "exact" else FilterPosterior
        for s in range(series):
            posterior: Any = kind(method, self.parameters, f"_{s}" if s else "")
            learner = Learner(config["num_features"], periods, calendar.kind == "dates", posterior.uses_structure)
            self.streams.append(Stream(config, posterior, learner, calendar))

    @property
    def time(self) -> int:
        return self.streams[0].history.stop

    def _table(self, rows: Observations) -> np.ndarray:
        (series, steps, features), time = rows.y.shape, self.time
        table = np.empty((series, steps, VALUES + features + rows.covariates.shape[2]))
        table[..., :VALUES] = time if steps == 1 else np.arange(time, time + steps)[:, None]
        table[..., VALUES : VALUES + features] = rows.y
        if rows.stamps is not None:
            table[..., STAMP] = rows.stamps
        if rows.covariates.size:
            table[..., VALUES + features :] = rows.covariates
        return table

    def take(self, rows: Observations, run_lengths: bool = False) -> tuple[np.ndarray, list[list[Alert]]]:
        """Each step's output (S, T, 3d + 4), with 2R more for `run_lengths`, and each series' new alerts."""
        table, extra = self._table(rows), 2 * self.method.config["max_run_lengths"] * run_lengths
        out, alerts = np.empty((*table.shape[:2], 3 * rows.y.shape[2] + 4 + extra)), []
        for s, stream in enumerate(self.streams):
            before = len(stream.alerter.raised)
            stream.take(table[s], out[s])
            alerts.append(stream.alerter.alerts(before) if len(stream.alerter.raised) > before else [])
        return out, alerts

    def warn_of_unused_periods(self) -> None:
        for stream in self.streams:
            span = stream.state.series["clock"][0]
            if (
                not stream.waiting
                and (longest := max(stream.learner.given(stream.spacing), default=0)) * GIVEN_REPEATS > span
            ):
                warnings.warn(
                    f"A period of {longest:,.0f} steps is not used yet: it must come round {GIVEN_REPEATS} times, and "
                    f"the series spans {span:,.0f} steps.",
                    FitWarning,
                    stacklevel=4,
                )

    def _copy(self) -> "Engine":
        twin = Engine(self.method, self.num_series, self.calendar)
        twin.restore(self.to_dict())
        twin.parameters.load_state_dict(self.parameters.state_dict())
        return twin

    def _settled(self) -> list[Stream]:
        """The streams, or copies whose warm-ups have been cut short so that they can answer now."""
        if not any(stream.waiting for stream in self.streams):
            return self.streams
        streams = self._copy().streams
        for stream in streams:
            if stream.waiting:
                stream.begin()
        return streams

    def _detection(self, stream: Stream) -> Detection:
        spacing, periods = stream.spacing, []
        for cycles in stream.learner.structure.cycles if stream.posterior.uses_structure else ():
            by_height = zip(map(np.std, cycles.profiles), cycles.periods, strict=True)
            periods.append(self.calendar.duration(max(by_height, default=(0, np.nan))[1] * spacing))
        return Detection(stream.segments(), periods=periods, alerts=stream.alerter.alerts())

    def detections(self) -> list[Detection]:
        return [self._detection(stream) for stream in self._settled()]

    def beta(self, name: str) -> list[float]:
        return [float(stream.state.series[name][0]) for stream in self.streams]

    def run_lengths(self) -> tuple[Tensor, Tensor]:
        slots = np.stack([stream.state.slots for stream in self._settled()])
        return torch.from_numpy(self.time - 1 - slots["start"]), torch.from_numpy(slots["weight"].copy())

    def model_shares(self) -> dict[str, list[float]]:
        shares = [stream.posterior.model_shares(stream.state) for stream in self._settled()]
        return {name: [own[name] for own in shares] for name in shares[0]}

    def forecast(self, rows: Observations) -> tuple[Tensor, ...]:
        """For H blank rows: log weights (S, H, K), df (S, H, K), centres (S, H, K, d) and scales (S, H, K, d)."""
        twin, table, parts = self._copy(), self._table(rows), []
        for stream, own in zip(twin.streams, table, strict=True):
            if stream.waiting:
                stream.begin()
            series = stream.state.series[0]
            if not series["seen"]:
                raise InputError("A series has had no value yet, so there is nothing to forecast from.")
            if rows.stamps is None:
                own[:, STAMP] = series["stamp"] + series["spacing"] * np.arange(1, len(own) + 1)
            parts.append(forecast_parts(stream, own))
        return tuple(torch.from_numpy(np.stack(each)) for each in zip(*parts, strict=True))

    def stamps(self) -> np.ndarray:
        """Each series' last."""
        return np.array([stream.stamp for stream in self.streams])

    def to_dict(self) -> dict[str, Any]:
        """A copy of all but the `parameters`, which are in the detector's state dict."""
        return {"streams": [stream.to_dict() for stream in self.streams], "calendar": list(self.calendar)}

    def restore(self, saved: Mapping[str, Any]) -> None:
        for stream, own in zip(self.streams, saved["streams"], strict=True):
            stream.restore(own)
