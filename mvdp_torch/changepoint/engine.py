"""A batch of series that have begun. Arrays and answers have a first dimension of series."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mvdp_torch.changepoint.alerts.alerter import Alerter
from mvdp_torch.changepoint.batch import Batch
from mvdp_torch.changepoint.filters import FilterPosterior
from mvdp_torch.changepoint.forecasting import forecast_parts
from mvdp_torch.changepoint.kernels.state import OFFSET, STAMP, VALUES
from mvdp_torch.changepoint.learner import Learner
from mvdp_torch.changepoint.methods import Method
from mvdp_torch.changepoint.observations import Observations
from mvdp_torch.changepoint.recursion import Recursion
from mvdp_torch.changepoint.results import Alert, Detection
from mvdp_torch.changepoint.seasonality.cycles import GIVEN_REPEATS
from mvdp_torch.changepoint.stored.format_3 import migrated
from mvdp_torch.changepoint.stream import Stream
from mvdp_torch.changepoint.times import Calendar
from mvdp_torch.changepoint.variational.posterior import VariationalPosterior
from mvdp_torch.errors import FitWarning, InputError

# For fewer series, a kernel of their own would not repay its compile.
MIN_BATCH = 16


class Engine:
    """A `Stream` for each series. `parameters` holds those of all their segment posteriors."""

    def __init__(self, method: Method, series: int, calendar: Calendar) -> None:
        self.method, self.num_series, self.calendar = method, series, calendar
        self.parameters, self.streams = nn.ParameterDict(), list[Stream]()
        self.batch: Batch | None = None
        config: dict[str, Any] = method.config | method.betas
        periods = method.periods(calendar)
        kind = VariationalPosterior if config["method"] == "exact" else FilterPosterior
        for s in range(series):
            posterior: Any = kind(method, self.parameters, f"_{s}" if s else "")
            recursion = Recursion(config, posterior, calendar)
            self.streams.append(Stream(recursion, Learner(recursion, periods), Alerter(recursion, config)))

    @property
    def time(self) -> int:
        return self.streams[0].recursion.history.stop

    def _table(self, rows: Observations) -> np.ndarray:
        (series, steps, features), time = rows.y.shape, self.time
        table = np.empty((series, steps, VALUES + features + rows.covariates.shape[2]))
        table[..., :VALUES] = time if steps == 1 else np.arange(time, time + steps)[:, None]
        table[..., OFFSET] = np.nan if rows.offsets is None else rows.offsets
        table[..., VALUES : VALUES + features] = rows.y
        if rows.stamps is not None:
            table[..., STAMP] = rows.stamps
        if rows.covariates.size:
            table[..., VALUES + features :] = rows.covariates
        return table

    def take(self, rows: Observations, run_lengths: bool = False) -> tuple[np.ndarray, list[list[Alert]]]:
        """Each step's output (S, T, 3d + 4), with 2R more for `run_lengths`, and each series' new alerts."""
        table, extra = self._table(rows), 2 * self.method.config["max_run_lengths"] * run_lengths
        out = np.empty((*table.shape[:2], 3 * rows.y.shape[2] + 4 + extra))
        counts = [len(stream.alerter.raised) for stream in self.streams]
        if table.shape[1] == 1 and (batch := self._batch()):
            for stream, row, written, news in zip(self.streams, table, out, batch.step(table, out), strict=True):
                stream.finish_step(row, written, news)
        else:
            for s, stream in enumerate(self.streams):
                stream.take(table[s], out[s])
        each = zip(self.streams, counts, strict=True)
        return out, [one.alerter.alerts(count) if len(one.alerter.raised) > count else [] for one, count in each]

    def _batch(self) -> Batch | None:
        """Many series of the compiled method step together, once all have warmed up."""
        is_suited = self.num_series >= MIN_BATCH and self.method.config["method"] != "exact"
        if is_suited and self.batch is None and not any(stream.waiting for stream in self.streams):
            self.batch = Batch([stream.recursion for stream in self.streams])
        return self.batch

    def warn_of_unused_periods(self) -> None:
        for stream in self.streams:
            span = stream.recursion.state.series["clock"][0]
            if not stream.waiting and (longest := max(stream.learner.given(), default=0)) * GIVEN_REPEATS > span:
                warnings.warn(
                    f"A period of {longest:,.0f} steps is not used yet: it must come round {GIVEN_REPEATS} times, and "
                    f"the series spans {span:,.0f} steps.",
                    FitWarning,
                    stacklevel=4,
                )

    def _started_copies(self) -> list[Recursion]:
        """With any warm-ups cut short, so that they can answer now."""
        twin = Engine(self.method, self.num_series, self.calendar)
        twin.restore(self.to_dict())
        twin.parameters.load_state_dict(self.parameters.state_dict())
        for stream in twin.streams:
            stream.end_warm_up()
        return [stream.recursion for stream in twin.streams]

    def _started(self) -> list[Recursion]:
        is_waiting = any(stream.waiting for stream in self.streams)
        return self._started_copies() if is_waiting else [stream.recursion for stream in self.streams]

    def _main_periods(self, recursion: Recursion) -> list[Any]:
        periods = []
        for cycles in recursion.structure.cycles if recursion.posterior.uses_structure else ():
            by_height = zip(map(np.std, cycles.profiles), cycles.periods, strict=True)
            periods.append(self.calendar.duration(max(by_height, default=(0, np.nan))[1] * recursion.spacing))
        return periods

    def detections(self) -> list[Detection]:
        return [
            Detection(recursion.segments(), periods=self._main_periods(recursion), alerts=stream.alerter.alerts())
            for recursion, stream in zip(self._started(), self.streams, strict=True)
        ]

    def beta(self, name: str) -> list[float]:
        return [float(stream.recursion.state.series[name][0]) for stream in self.streams]

    def optimiser_sizes(self) -> dict[str, float]:
        """Of the first series, under the exact method."""
        recursion = self.streams[0].recursion
        assert isinstance(recursion.posterior, VariationalPosterior)
        return recursion.posterior.optimiser_sizes(recursion.state)

    def run_lengths(self) -> tuple[Tensor, Tensor]:
        hypotheses = np.stack([recursion.state.hypotheses for recursion in self._started()])
        return torch.from_numpy(self.time - 1 - hypotheses["start"]), torch.from_numpy(hypotheses["weight"].copy())

    def model_shares(self) -> dict[str, list[float]]:
        shares = [recursion.posterior.model_shares(recursion.state) for recursion in self._started()]
        return {name: [by_model[name] for by_model in shares] for name in shares[0]}

    def forecast(self, rows: Observations) -> tuple[Tensor, ...]:
        """For H blank rows: log weights (S, H, K), df (S, H, K), centres (S, H, K, d) and scales (S, H, K, d)."""
        parts = []
        for recursion, table in zip(self._started_copies(), self._table(rows), strict=True):
            series = recursion.state.series[0]
            if not series["seen"]:
                raise InputError("A series has had no value yet, so there is nothing to forecast from.")
            if rows.stamps is None:
                table[:, STAMP] = series["stamp"] + series["spacing"] * np.arange(1, len(table) + 1)
            parts.append(forecast_parts(recursion, table))
        return tuple(torch.from_numpy(np.stack(each)) for each in zip(*parts, strict=True))

    def stamps(self) -> np.ndarray:
        """Each series' last."""
        return np.array([stream.recursion.stamp for stream in self.streams])

    def to_dict(self) -> dict[str, Any]:
        """A copy of all but the `parameters`, which are in the detector's state dict."""
        return {"streams": [stream.to_dict() for stream in self.streams], "calendar": list(self.calendar)}

    def restore(self, saved: Mapping[str, Any]) -> None:
        for stream, state in zip(self.streams, saved["streams"], strict=True):
            stream.restore(migrated(state))
