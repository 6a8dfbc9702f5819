"""A stored compiled detector of format 2, behind the interface of `Engine`."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.changepoint.arrays import fill_arrays, to_tensors
from mvdp_torch.changepoint.engine import Engine
from mvdp_torch.changepoint.journal import Snapshot
from mvdp_torch.changepoint.kernels import step
from mvdp_torch.changepoint.kernels.filter_state import COUNTS
from mvdp_torch.changepoint.kernels.predicting import COUNT_DF
from mvdp_torch.changepoint.kernels.step import HEAD
from mvdp_torch.changepoint.methods import Method
from mvdp_torch.changepoint.observations import Observations
from mvdp_torch.changepoint.posterior import Fit
from mvdp_torch.changepoint.reports.pieces import joined
from mvdp_torch.changepoint.reports.segments import piece_of, segments_of
from mvdp_torch.changepoint.results import Alert, Detection, Segment
from mvdp_torch.changepoint.segment_models import model_names
from mvdp_torch.changepoint.stored.bursts import FORMAT_2_BURST_STEPS, without_bursts
from mvdp_torch.changepoint.stored.exact import catch_up
from mvdp_torch.changepoint.stored.models import model_table, parameters, quieter_noise
from mvdp_torch.changepoint.stored.recursion import DECLARED, SCORE, START
from mvdp_torch.changepoint.stored.slots import summarise
from mvdp_torch.changepoint.stored.state import OPTIONS
from mvdp_torch.changepoint.stored.stream import Stream
from mvdp_torch.changepoint.times import Calendar
from mvdp_torch.errors import InputError

# The stream's attributes that are saved as they are.
PLAIN = ("time", "search_at", "due", "links", "sure")


class StoredEngine:
    """One-step forecasts, scores and segments come from the former kernels' `stream`.

    Those had no alerts, tail probabilities or longer forecasts, which come from a present engine, the `companion`. At
    the first load it catches up on the stream's history.
    """

    def __init__(self, method: Method, series: int, calendar: Calendar) -> None:
        self.models, self.num_series, self.calendar = method.models, series, calendar
        config: dict[str, Any] = method.config | method.betas
        config |= {"covariates": config["num_covariates"], "quantile": NormalDist().inv_cdf((1 + config["level"]) / 2)}
        options = np.array([tuple(config[name] or 0 for name in OPTIONS.names or ())], OPTIONS)
        sizes = (config[name] for name in ("max_run_lengths", "num_features", "num_covariates"))
        table, periods = model_table(self.models, config["beta_rlm"]), method.periods(calendar)
        self.stream = Stream(options, table, periods, series, *sizes, len(table), config["window"])
        self.parameters, self.companion = self.stream.parameters, Engine(method, series, calendar)

    @property
    def time(self) -> int:
        return self.stream.time

    def _table(self, rows: Observations) -> np.ndarray:
        stamps = np.arange(self.time, self.time + rows.y.shape[1]) if rows.stamps is None else rows.stamps
        columns = [np.broadcast_to(stamps, rows.y.shape[:2])[..., None], rows.y, rows.covariates]
        return np.concatenate(columns, 2, dtype=float)

    def take(self, rows: Observations, run_lengths: bool = False) -> tuple[np.ndarray, list[list[Alert]]]:
        out = self.stream.take(self._table(rows), run_lengths)
        present, alerts = self.companion.take(rows)
        out[..., [step.SCORE, step.START, step.IS_NEW]] = out[..., [SCORE, START, DECLARED]]
        out[..., step.TAIL] = present[..., step.TAIL]
        return out, alerts

    def _fits(self, stream: Stream, s: int, summary: Any) -> list[Fit]:
        fits, partners, names = [], stream.state.features[s]["partner"], model_names(self.models)
        for one, partner in zip(np.reshape(summary[HEAD:], (len(partners), -1)).tolist(), partners, strict=True):
            model = self.models[index := int(one[0])]
            described = parameters(model, one, float(summary[HEAD - 1]), stream.state.covariates[s], partner >= 0)
            fits.append(Fit(names[index], model.kind, described, one[1], quieter_noise(one) is not None))
        return fits

    def _segments(self, stream: Stream, s: int) -> list[Segment]:
        summary: Any = np.zeros(stream.state.parents.shape[2])
        summarise(stream.posterior, stream.state, s, summary)
        pieces, stop = [], stream.time
        while stop:
            declared_at, earlier = stream.links[s].get(int(summary[0]), (0, None))
            fits = self._fits(stream, s, summary)
            pieces.append(piece_of(summary, fits, stop, declared_at, stream.sure[s], self.calendar))
            stop, summary = int(summary[0]), earlier
        pieces.reverse()
        if stream.options["beta_rlm"][0]:
            pieces = joined(without_bursts(pieces, {}, stream.time, FORMAT_2_BURST_STEPS), {}, format_2=True)
        return segments_of(pieces, {})

    def detections(self) -> list[Detection]:
        stream = self.stream.settled()
        return [
            replace(
                present,
                segments=self._segments(stream, s),
                periods=[self.calendar.duration(period) for period in stream.periods_found(s)],
            )
            for s, present in enumerate(self.companion.detections())
        ]

    def beta(self, name: str) -> list[float]:
        return self.stream.state.series[name].tolist()

    def run_lengths(self) -> tuple[Tensor, Tensor]:
        slots = self.stream.settled().state.slots
        return torch.from_numpy(self.time - 1 - slots["start"]), torch.from_numpy(np.exp(slots["joint"]))

    def model_shares(self) -> dict[str, list[float]]:
        state = self.stream.settled().state
        weights = np.exp(state.slots["joint"][..., None, None] + state.filters["log_weight"]) / state.filters.shape[2]
        names = np.array(model_names(self.models))
        used = names[state.filters["model"]]
        return {name: (weights * (used == name)).sum((1, 2, 3)).tolist() for name in dict.fromkeys(names.tolist())}

    def forecast(self, rows: Observations) -> tuple[Tensor, ...]:
        if rows.y.shape[1] > 1:
            return self.companion.forecast(rows)
        return tuple(part.unsqueeze(1) for part in self._next_forecast(rows))

    def _next_forecast(self, rows: Observations) -> tuple[Tensor, ...]:
        """A component for each slot and model; with several features, for each slot and its likeliest models."""
        stream, table = copy.deepcopy(self.stream.settled()), self._table(rows)
        series, filters = stream.state.series, stream.state.filters
        if rows.stamps is None:
            table[:, 0, 0] = series["stamp"] + series["spacing"]
        if not series["seen"].all():
            raise InputError("A series has had no value yet, so there is nothing to forecast from.")
        stream.run(0, table, stream.time)
        discrete = (stream.models["family"][filters["model"]] >= COUNTS) | (filters["born"] == 0)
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

    def stamps(self) -> np.ndarray:
        return self.stream.state.series["stamp"].copy()

    def to_dict(self) -> dict[str, Any]:
        """A copy of all but the `parameters`, which are in the detector's state dict."""
        plain = {name: copy.deepcopy(getattr(self.stream, name)) for name in PLAIN}
        companion = Snapshot.of(self.companion)._asdict()
        arrays = to_tensors(self.stream.state._asdict())
        return plain | {"arrays": arrays, "calendar": list(self.calendar), "companion": companion}

    def restore(self, saved: Mapping[str, Any]) -> None:
        stream = self.stream
        fill_arrays(stream.state._asdict(), saved["arrays"])
        stream.check()
        for name in PLAIN:
            setattr(stream, name, copy.deepcopy(saved[name]))
        if (companion := saved.get("companion")) is not None:
            self.companion.restore(companion["state"])
            self.companion.parameters.load_state_dict(companion["parameters"])
        else:
            rows, features = np.stack([stream.latest_rows(s) for s in range(self.num_series)]), stream.state.features
            stamps, y, covariates = np.split(rows, [1, 1 + features.shape[1]], 2)
            catch_up(self.companion, Observations(y, covariates, stamps[..., 0]), self.time)
