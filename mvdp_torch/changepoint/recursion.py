"""The run-length recursion of one series: its state, its back pointers, and running it again over the history."""

import math
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from mvdp_torch.changepoint.arrays import check_indices, fill_arrays, to_tensors
from mvdp_torch.changepoint.history import History
from mvdp_torch.changepoint.kernels import features, step
from mvdp_torch.changepoint.kernels.hypotheses import NEARBY
from mvdp_torch.changepoint.kernels.state import (
    BECAME_SURE,
    CLOCK,
    DECLARED,
    FRESH,
    MAX_CYCLES,
    SETTINGS,
    STAMP,
    VALUES,
    allocate,
)
from mvdp_torch.changepoint.kernels.step import HEAD
from mvdp_torch.changepoint.posterior import SegmentPosterior
from mvdp_torch.changepoint.reports.pieces import Piece, joined
from mvdp_torch.changepoint.reports.segments import piece_of, segments_of
from mvdp_torch.changepoint.results import Segment
from mvdp_torch.changepoint.stored.bursts import without_bursts
from mvdp_torch.changepoint.structure import Structure
from mvdp_torch.changepoint.times import Calendar
from mvdp_torch.core.calendar import in_whole_months

# Spacings within this share of the typical one are regular.
JITTER = 0.12
# The attributes that are saved as they are.
PLAIN = ("links", "sure", "cycle_ends", "origin", "bursts_until")


def _copied(value: Any) -> Any:
    """A long stream has thousands of links, which pickle copies many times as fast as deepcopy."""
    return pickle.loads(pickle.dumps(value))


class Recursion:
    """The Python side of `kernels/step.py`.

    `links` maps a declared start to when it was declared and the summary of the segment before it. `sure` maps a start
    to the step and time stamp at which it became sure, and `cycle_ends` to the feature whose cycle changed there.
    The `structure` is what has been usual since the step `origin`, the last change of a cycle.
    """

    def __init__(self, config: Mapping[str, Any], posterior: SegmentPosterior, calendar: Calendar) -> None:
        self.posterior, self.calendar = posterior, calendar
        self.warmup = int(posterior.settings.get("warmup", config["warmup"]))
        self.size, self.scale = config["num_features"], 0.0 if config["scale"] is None else config["scale"]
        given = {**config, **posterior.settings, "quantile": NormalDist().inv_cdf((1 + config["level"]) / 2)}
        self.settings = np.array([tuple(given.get(name) or 0 for name in SETTINGS.names or ())], SETTINGS)
        sizes = (config[name] for name in ("max_run_lengths", "num_features", "num_covariates", "window"))
        self.state = allocate(*sizes, posterior.summary_size)  # type: ignore[call-arg]
        self.state.series["beta_p"], self.state.series["beta_rlm"] = config["beta_p"], config["beta_rlm"]
        self.history = History(VALUES + self.size + config["num_covariates"], 2 * self.warmup)
        self.links: dict[int, Any] = {}
        self.sure: dict[int, Any] = {}
        self.cycle_ends: dict[int, int] = {}
        self.structure, self.origin = Structure.of(self.state), 0
        # The step up to which an earlier version ran, whose segmentation holds bursts of outliers.
        self.bursts_until = 0
        self.robust = posterior.uses_structure and config["beta_rlm"] > 0

    @property
    def time(self) -> int:
        return self.history.stop

    @property
    def stamp(self) -> float:
        return float(self.history.since(self.time - 1)[0, STAMP])

    @property
    def spacing(self) -> float:
        return float(self.state.series["spacing"][0])

    def values(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, VALUES : VALUES + self.size]

    @property
    def start(self) -> int:
        """Where the present segment most likely began."""
        return int(self.state.hypotheses["start"][self.state.series["best"][0]])

    def run(self, rows: np.ndarray, out: np.ndarray, on_news: Callable[[int, int], None] | None = None) -> None:
        """Step through `rows` of the history. `on_news` gets a step's `series.news` and its index, if it has any."""
        state, posterior = self.state, self.posterior
        while True:
            count, news = posterior.run(posterior.steps, self.settings, state, rows, out)
            if news:
                self.note(news, on_news)
            if count == len(rows):
                return
            rows, out = rows[count:], out[count:]

    def note(self, news: int, on_news: Callable[[int, int], None] | None) -> None:
        """Keep what the `news` of the latest step tell of the segmentation, and pass them on."""
        series = self.state.series[0]
        # What a replay finds was not known before now.
        now = int(series["time"]) - 1 if series["live"] else self.time - 1
        if news & DECLARED:
            self.links[self.start] = [now, self.state.parents[self.state.series["best"][0]].tolist()]
        if news & BECAME_SURE:
            self.sure.setdefault(self.start, [now, float(self.history.since(now)[0, STAMP])])
        if on_news:
            on_news(news, now)

    def measure_times(self) -> None:
        """Take the typical spacing, and the covariates' centres and scales, from the rows so far."""
        rows, series = self.history.since(0), self.state.series[0]
        gaps, covariates = np.diff(rows[:, STAMP]), rows[:, VALUES + self.size :]
        spacing = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
        series["spacing"] = spacing = in_whole_months(spacing) if self.calendar.kind == "dates" else spacing
        series["regular"] = (np.abs(gaps / spacing - np.rint(gaps / spacing).clip(1)) < JITTER).all()
        centre, scale = covariates.mean(0), covariates.std(0)
        self.state.covariates[:2] = centre, np.where(scale > 1e-13 * np.abs(centre), scale, 1.0)
        rows[0, CLOCK] = 1.0

    def starts(self) -> Iterator[int]:
        """The best segmentation's changepoints, from the last to the first."""
        start = self.start
        while start:
            yield start
            start = int(self.links[start][1][0])

    def summaries(self) -> Iterator[tuple[int, np.ndarray]]:
        """The start and the summary of each segment of the best segmentation, from the last to the first."""
        summary, series = np.zeros(self.state.parents.shape[1]), self.state.series[0]
        step.summarise_hypothesis(series, self.state.hypotheses[series["best"]], summary)
        self.posterior.summarise(self.state, summary[HEAD:])
        while True:
            yield (start := int(summary[0])), summary
            if not start:
                return
            summary = np.array(self.links[start][1])

    def pieces(self) -> Iterator[Piece]:
        """The best segmentation as the recursion has it, from the last piece to the first."""
        stop = int(self.state.series["time"][0])
        for start, summary in self.summaries():
            fits = self.posterior.describe(self.state, summary[HEAD:], summary[HEAD - 1])
            piece = piece_of(summary, fits, stop, self.links.get(start, [0])[0], self.sure, self.calendar)
            y = self.values(self.history.since(start)[: max(stop - max(start, self.history.first), 0)])
            yield piece._replace(observed=1 - np.count_nonzero(np.isnan(y)) / y.size) if len(y) else piece
            stop = start

    def merged(self, pieces: list[Piece]) -> list[Piece]:
        """Consecutive `pieces`, with those joined between which a robust detector reports no change."""
        if not self.robust:
            return pieces
        return joined(without_bursts(pieces, self.cycle_ends, self.bursts_until), self.cycle_ends)

    def segments(self) -> list[Segment]:
        return segments_of(self.merged(list(self.pieces())[::-1]), self.cycle_ends)

    def adopt(self, structure: Structure) -> None:
        """Take the `structure` as usual from now on."""
        self.state, self.structure = structure.written_to(self.state), structure

    def _measure_features(self, rows: np.ndarray) -> None:
        """Set each feature's level, drift and unit from its first `warmup` fresh values, before those are scored."""
        state, y = self.state, self.values(rows)
        state.features["whole"] = state.features["binary"] = 1
        state.features["resolution"], state.features["last"] = math.inf, math.nan
        state.features["last_outcome"], state.features["fixed_unit"] = FRESH, self.scale
        for f, feature in enumerate(state.features):
            features.warm_up(
                feature, state.recent, state.profiles[f], f, rows[:, CLOCK].copy(), y[:, f].copy(), self.warmup
            )
            first = state.recent[f, : min(NEARBY, feature["count"])]
            if 0 < feature["count"] <= state.recent.shape[1]:
                feature["level"] = np.median(first - feature["drift"] * np.arange(len(first)))

    def replay(self, structure: Structure) -> float:
        """Run the recursion again under the `structure`, from the `origin`. Returns its forecasts' `fit`.

        The segments before that stay as they are, and the one that holds it keeps its start.
        """
        rows = self.history.since(self.origin)
        first, earlier = self.time - len(rows), self.links
        kept = [(start, summary) for start, summary in self.summaries() if start <= first] if first else []
        self.links = {start: earlier[start] for start, _ in kept if start}
        series, in_event = self.state.series[0], self.state.features["in_event"].copy()
        self.state.features[:] = 0
        self.state.features["in_event"], self.state.features["gain"] = in_event, 1.0
        self.adopt(structure)
        self._measure_features(rows)
        self.posterior.restart(self.settings, self.state, rows)
        for name in ("seen", "best", "idle", "fit", "slope_p", "slope_rlm"):
            series[name] = 0
        series["beta_p"], series["beta_rlm"] = self.settings["beta_p"][0], self.settings["beta_rlm"][0]
        series["time"], series["clock"] = first, rows[0, CLOCK] - 1
        series["stamp"], series["offset"] = rows[0, STAMP] - series["spacing"], math.nan
        self._open_first_hypothesis(kept, rows[0])
        series["live"] = False
        self.run(rows, np.empty((len(rows), 3 * self.size + 4)))
        series["live"] = True
        for start, link in self.links.items():
            near = (earlier[other][0] for other in (start - 1, start, start + 1) if other in earlier)
            link[0] = min([link[0], *(when for when in near if when >= start)])
        return float(series["fit"])

    def trial(self, structure: Structure) -> float:
        """A `replay` only for its `fit`. It leaves the posterior unusable, so a real replay must follow."""
        before = _copied((self.links, self.sure)), self.state.hypotheses.copy(), self.state.series.copy()
        fit = self.replay(structure)
        (self.links, self.sure), self.state.hypotheses[:], self.state.series[:] = before
        return fit

    def _open_first_hypothesis(self, kept: Sequence[tuple[int, np.ndarray]], row: np.ndarray) -> None:
        hypotheses = self.state.hypotheses
        hypotheses[:] = 0
        hypotheses["joint"][1:] = hypotheses["path"][1:] = -math.inf
        first, (start, stamp) = hypotheses[0], kept[0][1][:2] if kept else (0, row[STAMP])
        first["weight"], first["declared"], first["clock"] = 1.0, 1, row[CLOCK]
        first["start"] = first["lower"] = first["upper"] = self.state.series["sure_start"] = start
        first["stamp"] = first["lower_stamp"] = first["upper_stamp"] = stamp
        if start:
            first["earlier"], first["changes"] = kept[1][0], len(kept) - 1
            self.state.parents[0] = self.links[int(start)][1]

    def prune_links(self) -> None:
        """Drop the links that no hypothesis's path goes through."""
        hypotheses, kept = self.state.hypotheses[self.state.hypotheses["joint"] > -math.inf], {}
        for start in [*hypotheses["start"].tolist(), *hypotheses["earlier"].tolist()]:
            while start in self.links and start not in kept:
                kept[start] = self.links[start]
                start = int(kept[start][1][0])
        self.links, starts = kept, np.array([self.time, *kept])
        self.sure = {
            start: when
            for start, when in self.sure.items()
            if start >= self.history.first or np.abs(starts - start).min() <= when[0] - start + NEARBY
        }

    def _arrays(self) -> dict[str, np.ndarray]:
        return self.state._asdict() | {"history": self.history.buffer}

    def to_dict(self) -> dict[str, Any]:
        """A copy of all but the posterior's parameters."""
        history = self.history
        plain = {name: _copied(getattr(self, name)) for name in PLAIN}
        span = [history.first, history.stop, history.limit]
        return plain | {"posterior": self.posterior.to_dict(), "arrays": to_tensors(self._arrays()), "span": span}

    def restore(self, saved: Mapping[str, Any]) -> None:
        history, arrays = self.history, saved["arrays"]
        history.first, history.stop, history.limit = saved["span"]
        history.buffer = np.zeros((len(arrays["history"]), history.buffer.shape[1]))
        self.state = state = self.state._replace(
            profiles=np.zeros((self.size, MAX_CYCLES, arrays["profiles"].shape[2]))
        )
        fill_arrays(self._arrays(), arrays)
        by_feature, used = state.features, np.arange(MAX_CYCLES) < state.features["cycles"][:, None]
        check_indices(
            (state.series["best"], 0, len(state.hypotheses)),
            (by_feature["cycles"], 0, MAX_CYCLES + 1),
            (by_feature["bins"][used], 1, state.profiles.shape[2] + 1),
            (by_feature["periods"][used], 1, math.inf),
            (np.r_[by_feature["outcome"], by_feature["last_outcome"]], 0, FRESH + 1),
            (np.r_[by_feature["count"], state.channels["count"]], 0, self.time + 1),
            (np.array(history.stop - history.first), 0, len(history.buffer) + 1),
        )
        self.posterior.restore(saved["posterior"])
        self.structure = Structure.of(state)
        for name in PLAIN:
            setattr(self, name, _copied(saved[name]))
