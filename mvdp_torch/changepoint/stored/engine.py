"""The compiled method as an `Engine`."""

import copy
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.changepoint.stored import state
from mvdp_torch.changepoint.stored.recursion import DECLARED, SCORE, START
from mvdp_torch.changepoint.stored.segments import segments
from mvdp_torch.changepoint.stored.stream import Stream
from mvdp_torch.changepoint.stored.universe import model_table
from mvdp_torch.changepoint.observations import Observations
from mvdp_torch.changepoint.results import Detection
from mvdp_torch.changepoint.segment_models import SegmentModel, model_names
from mvdp_torch.changepoint.times import Calendar, seconds
from mvdp_torch.errors import InputError

# How many steps pass between calls of `on_step`.
PROGRESS_STEPS = 512
# The df that stands for a count's predictive, whose shape is not a Student-t's.
COUNT_DF = 30.0


class CompiledEngine:
    """`config` is the detector's, with both β set."""

    def __init__(
        self, config: Mapping[str, Any], models: Sequence[SegmentModel], series: int, calendar: Calendar
    ) -> None:
        self.models, self.num_series, self.calendar = models, series, calendar
        options = np.zeros(1, state.OPTIONS)
        own = {"covariates": config["num_covariates"], "quantile": NormalDist().inv_cdf((1 + config["level"]) / 2)}
        for name in options.dtype.names or ():
            options[name] = own.get(name, config.get(name)) or 0
        periods: list[tuple[float, bool]] | None = None if config["period"] is None else []
        for period in config["period"] if isinstance(config["period"], list) else ():
            if isinstance(period, str) and calendar.kind != "dates":
                raise InputError(f"period={period!r} is a duration, so the observations need dates; give times.")
            assert periods is not None
            periods.append(
                (seconds(period), False) if isinstance(period, str) else (period, calendar.kind != "numbers")
            )
        sizes = (config[name] for name in ("max_run_lengths", "num_features", "num_covariates"))
        table = model_table(models, config["beta_rlm"])
        self.stream = Stream(options, table, periods, series, *sizes, len(models), config["window"])
        self.parameters = self.stream.parameters

    @property
    def time(self) -> int:
        return self.stream.time

    def _table(self, rows: Observations) -> np.ndarray:
        series, steps, features = rows.y.shape
        table = np.empty((series, steps, 1 + features + rows.covariates.shape[2]))
        table[..., 0] = np.arange(self.time, self.time + steps) if rows.stamps is None else rows.stamps
        table[..., 1 : 1 + features], table[..., 1 + features :] = rows.y, rows.covariates
        return table

    def take(self, rows: Observations, run_lengths: bool, on_step: Callable[[], Any] | None) -> list[Tensor]:
        table, d, parts = self._table(rows), rows.y.shape[2], []
        size = PROGRESS_STEPS if on_step else table.shape[1]
        for start in range(0, table.shape[1], size):
            parts.append(self.stream.take(table[:, start : start + size], run_lengths))
            for _ in range(parts[-1].shape[1] if on_step else 0):
                on_step()  # type: ignore[misc]
        out = parts[0] if len(parts) == 1 else np.concatenate(parts, 1)
        fields = [out[..., :d], out[..., d : 2 * d], out[..., 2 * d : 3 * d], out[..., SCORE]]
        fields += [out[..., START].astype(np.int64), out[..., DECLARED] > 0]
        if run_lengths:
            lengths, probabilities = np.split(out[..., 3 * d : SCORE], 2, -1)
            fields += [lengths.astype(np.int64), probabilities]
        return [torch.from_numpy(field) for field in fields]

    def detections(self) -> list[Detection]:
        stream = self.stream.settled()
        return [
            Detection(
                segments(stream, s, self.models, self.calendar),
                periods=[self.calendar.duration(period) for period in stream.periods_found(s)],
            )
            for s in range(self.num_series)
        ]

    def beta(self, name: str) -> list[float]:
        return self.stream.state.series[name].tolist()

    def run_lengths(self) -> tuple[Tensor, Tensor]:
        slots = self.stream.settled().state.slots
        return torch.from_numpy(self.time - 1 - slots["start"]), torch.from_numpy(np.exp(slots["joint"]))

    def model_shares(self) -> dict[str, list[float]]:
        own = self.stream.settled().state
        weights = np.exp(own.slots["joint"][..., None, None] + own.filters["log_weight"]) / own.filters.shape[2]
        names = np.array(model_names(self.models))
        used = names[own.filters["model"]]
        return {name: (weights * (used == name)).sum((1, 2, 3)).tolist() for name in dict.fromkeys(names.tolist())}

    def forecast(self, rows: Observations) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A component for each slot and model; with several features, for each slot and its likeliest models."""
        stream, table = copy.deepcopy(self.stream.settled()), self._table(rows)
        series, filters = stream.state.series, stream.state.filters
        if rows.stamps is None:
            table[:, 0, 0] = series["stamp"] + series["spacing"]
        if not series["seen"].all():
            raise InputError("A series has had no value yet, so there is nothing to forecast from.")
        stream.run(0, table, stream.time)
        discrete = (stream.models["family"][filters["model"]] >= state.COUNTS) | (filters["born"] == 0)
        zero = stream.state.features["zero_chance"][:, None, :, None]
        parts = [
            filters["log_weight"],
            np.where(discrete, COUNT_DF, 2 * stream.posterior.shape),
            (1 - zero) * filters["loc"],
            np.sqrt(1 - zero) * np.hypot(filters["variance"] ** 0.5, zero**0.5 * filters["loc"]),
        ]
        if filters.shape[2] > 1:
            best = filters["log_weight"].argmax(3)[..., None]
            parts = [np.take_along_axis(part, best, 3) for part in (np.zeros(filters.shape), *parts[1:])]
        log_weights, df, loc, scale = (torch.tensor(part).transpose(2, 3).flatten(1, 2) for part in parts)
        joint = torch.tensor(stream.state.slots["joint"].copy()).repeat_interleave(parts[0].shape[3], 1)
        unused = (log_weights := joint + log_weights[..., 0]).isneginf()[..., None]
        return (
            log_weights,
            df.masked_fill(unused, COUNT_DF).amin(2),
            loc.masked_fill(unused, 0),
            scale.masked_fill(unused, 1),
        )

    def calendar_and_stamps(self) -> tuple[Calendar, np.ndarray]:
        return self.calendar, self.stream.state.series["stamp"]

    def to_dict(self) -> dict[str, Any]:
        """All but the `parameters`, which are in the detector's state dict."""
        stream, arrays = self.stream, dict[str, Tensor]()
        for name, array in stream.state._asdict().items():
            fields = {f"{name}.{field}": array[field] for field in array.dtype.names or ()} or {name: array}
            arrays |= {key: torch.from_numpy(value.copy()) for key, value in fields.items()}
        rest = {name: copy.deepcopy(getattr(stream, name)) for name in ("time", "search_at", "due", "links", "sure")}
        return rest | {"arrays": arrays, "calendar": list(self.calendar)}

    def restore(self, saved: dict[str, Any]) -> None:
        stream = self.stream
        for name, array in stream.state._asdict().items():
            for field in array.dtype.names or [...]:
                value = saved["arrays"][name if field is ... else f"{name}.{field}"].numpy(force=True)
                if value.shape != array[field].shape:
                    raise RuntimeError(f"The saved {name} have the shape {value.shape}, not {array[field].shape}.")
                array[field] = value
        stream.check()
        for name in ("time", "search_at", "due", "links", "sure"):
            setattr(stream, name, copy.deepcopy(saved[name]))
