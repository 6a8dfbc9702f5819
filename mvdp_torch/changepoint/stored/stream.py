"""A batch of series on their way through the kernels: the warm-up, the search for cycles, and the back pointers."""

import copy
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from mvdp_torch.changepoint.arrays import check_indices
from mvdp_torch.changepoint.stored import recursion
from mvdp_torch.changepoint.stored.features import measure, note_values
from mvdp_torch.changepoint.stored.recursion import BECAME_SURE, DECLARED, MIN_STEP, START
from mvdp_torch.changepoint.stored.slots import NEARBY
from mvdp_torch.changepoint.stored.state import HISTORY, MAX_CYCLES, Posterior, allocate
from mvdp_torch.changepoint.stored.structure import (
    GIVEN_REPEATS,
    cycle_values,
    find_cycles,
    find_partners,
    is_intermittent,
    main_period,
    whole_period,
)
from mvdp_torch.errors import FitWarning

# Cycles are sought when the series has grown by this factor, and at least this often.
SEARCH_GROWTH, MAX_SEARCH_GAP = 1.4, HISTORY // 2
# A cycle of fewer repeats must also raise the evidence, by this many nats a wave.
TRUSTED_REPEATS, WAVE_COST = 10, 5.0
# A cycle is replaced only by one that differs by this many units.
MIN_REVISION = 0.2
# Spacings within this share of the typical one are regular.
JITTER = 0.12
MAX_CHUNK = 2**16


class Structure(NamedTuple):
    """What all hypotheses take as given about each feature."""

    cycles: Sequence[np.ndarray]  # d of (waves, 3)
    partners: np.ndarray  # (d,)
    intermittent: np.ndarray  # (d,)


def _warn_of_long_periods(periods: Sequence[float], span: float) -> None:
    if (longest := max(periods, default=0.0)) * GIVEN_REPEATS > span:
        warnings.warn(
            f"A period of {longest:,.0f} steps is not used: it must fit {GIVEN_REPEATS} times in the latest "
            f"{HISTORY:,} points. Average the series over longer steps, or subtract the cycle.",
            FitWarning,
            stacklevel=2,
        )


class Stream:
    """A series waits until `warmup` observations show its scale. While its whole history is at hand, the recursion is
    run again whenever more is learned of its `Structure`.

    `links[s]` maps a declared start to when it was declared and the summary of the segment before it, and `sure[s]`
    maps a start to the step and time stamp at which it became sure.
    """

    def __init__(
        self, options: np.ndarray, models: np.ndarray, periods: Sequence[tuple[float, bool]] | None, *sizes: int
    ) -> None:
        """Blank, for a saved state to fill. Each of `periods` is a length, and whether that is in steps."""
        self.options, self.models, self.periods = options, models, periods
        posterior, self.state = allocate(*sizes)
        # From pairs, since the keys of a dict would be sorted.
        self.parameters = nn.ParameterDict(
            [(name, nn.Parameter(torch.from_numpy(value), False)) for name, value in posterior._asdict().items()]
        )
        self.time = self.search_at = self.due = 0
        self.links: list[dict[int, Any]] = []
        self.sure: list[dict[int, Any]] = []

    @property
    def posterior(self) -> Posterior:
        """Views of the parameters, made again whenever torch has moved their memory."""
        values: Any = self.parameters._parameters.values()
        if (addresses := [value.data_ptr() for value in values]) != vars(self).get("_addresses"):
            self._views = Posterior._make([value.detach().numpy() for value in values])
            self._addresses = addresses
        return self._views

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_views", "_addresses")}

    def check(self) -> None:
        """The kernels index by these numbers without checking them, so a damaged file must not set them freely."""
        state = self.state
        check_indices(
            (state.series["best"], 0, state.slots.shape[1]),
            (state.features["partner"], -1, state.features.shape[1] - 1),
            (state.features["cycles"], 0, MAX_CYCLES + 1),
            (state.features["was_zero"], 0, 2),
            (state.filters["model"], 0, len(self.models)),
        )

    def _plan(self) -> None:
        """Set the next time at which a series may need more than the kernel."""
        series = self.state.series
        lacking = self.options["warmup"][0] - series["seen"][series["waiting"] > 0]
        self.due = min(self.search_at, self.time + int(lacking.min(initial=self.search_at)))

    def take(self, rows: np.ndarray, run_lengths: bool = False) -> np.ndarray:
        """Take in `rows` (S, T, 1 + d + c), and return the steps' outputs (S, T, 3d + 4)."""
        parts, most = [], max(1, MAX_CHUNK // len(rows))
        while rows.shape[1]:
            count = min(self.due - self.time, most)
            parts.append(out := self.run(0, rows[:, :count], self.time, run_lengths=run_lengths))
            rows, self.time = rows[:, count:], self.time + out.shape[1]
            if self.time == self.due:
                self._review(out[:, -1])
        return parts[0] if len(parts) == 1 else np.concatenate(parts, 1)

    def run(self, first: int, rows: np.ndarray, time: int, now: int = 0, run_lengths: bool = False) -> np.ndarray:
        """For the series from `first` on, whose rows begin at `time`. Nothing is said to be known before step `now`."""
        state, batch = self.state, rows.shape[:2]
        out, parents = (
            np.empty((*batch, 3 * state.features.shape[1] + 4 + 2 * state.slots.shape[1] * run_lengths)),
            np.empty((*batch, state.parents.shape[2])),
        )
        if recursion.run(
            self.options, self.models, self.posterior, state, first, np.ascontiguousarray(rows), out, parents
        ):
            for s, t in zip(*np.nonzero(out[..., DECLARED]), strict=True):
                self.links[first + s][int(out[s, t, START])] = [max(time + int(t), now), parents[s, t].tolist()]
            for s, t in zip(*np.nonzero(out[..., BECAME_SURE]), strict=True):
                step = max(time + int(t), now)
                self.sure[first + s].setdefault(int(out[s, t, START]), [step, float(rows[s, step - time, 0])])
        return out

    def _review(self, out: np.ndarray) -> None:
        """End warm-ups and seek cycles. `out` (S, 3d + 4) is the last step's, which is brought up to date."""
        series, searching = self.state.series, self.time == self.search_at
        ready = (series["waiting"] > 0) & (series["seen"] >= self.options["warmup"][0])
        for s in np.flatnonzero(ready | (searching & (series["waiting"] == 0))).tolist():
            known = set(self.links[s])
            if ready[s]:
                self.begin(s)
            if searching:
                self._search(s)
                self._forget(s)
            start = out[s, START] = self.state.slots[s, series["best"][s]]["start"]
            out[s, DECLARED] = out[s, DECLARED] or (start > 0 and start not in known)
        if searching:
            self.search_at += min(math.ceil(self.time * (SEARCH_GROWTH - 1)), MAX_SEARCH_GAP)
        self._plan()

    def latest_rows(self, s: int) -> np.ndarray:
        return self.state.history[s, np.arange(max(0, self.time - HISTORY), self.time) % HISTORY]

    def _clock(self, s: int, stamps: np.ndarray) -> np.ndarray:
        """The clock at each of `stamps`, less that at the last."""
        series = self.state.series[s]
        steps = np.diff(stamps) / series["spacing"]
        clock = np.r_[
            0, np.maximum(np.where(series["regular"] & (steps > 0.5), np.rint(steps), steps), MIN_STEP).cumsum()
        ]
        return clock - clock[-1]

    def begin(self, s: int) -> None:
        """End a series' warm-up."""
        rows, state = self.latest_rows(s), self.state
        features, gaps = state.features.shape[1], np.diff(rows[:, 0])
        spacing = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
        state.series[s]["spacing"] = spacing
        state.series[s]["regular"] = (np.abs(gaps / spacing - np.rint(gaps / spacing).clip(1)) < JITTER).all()
        centre, scale = rows[:, 1 + features :].mean(0), rows[:, 1 + features :].std(0)
        state.covariates[s] = centre, np.where(scale > 1e-13 * np.abs(centre), scale, 1.0)
        y = rows[:, 1 : 1 + features]
        intermittent = np.array([is_intermittent(column) for column in y.T])
        self._replay(s, Structure([np.zeros((0, 3))] * features, find_partners(y), intermittent))

    def _set_structure(self, s: int, structure: Structure) -> None:
        features = self.state.features[s]
        features["partner"], features["intermittent"] = structure.partners, structure.intermittent
        for feature, waves in zip(features, structure.cycles, strict=True):
            feature["waves"][: len(waves)], feature["cycles"] = waves, len(waves)

    def _replay(self, s: int, structure: Structure) -> float:
        """Run a series again from its start, and return the evidence."""
        rows, state, earlier = self.latest_rows(s), self.state, self.links[s]
        series, cycles, window = state.series[s], structure.cycles, state.recent.shape[2]
        y = rows[:, 1 : 1 + len(cycles)]
        for name in ("seen", "waiting", "best", "sure_start", "clock", "idle", "evidence", "slope_p", "slope_rlm"):
            series[name] = 0
        series["time"], series["stamp"] = self.time - len(rows), rows[0, 0] - series["spacing"]
        series["beta_p"], series["beta_rlm"] = self.options["beta_p"][0], self.options["beta_rlm"][0]
        state.slots[s], state.features[s], state.recent[s], self.links[s] = 0, 0, np.nan, {}
        state.slots[s]["joint"] = state.slots[s]["path"] = -np.inf
        state.transitions[s] = 0
        self._set_structure(s, structure)
        clock, warmup = self._clock(s, rows[:, 0]), self.options["warmup"][0]
        for feature, ring, column, waves in zip(state.features[s], state.recent[s], y.T, cycles, strict=True):
            early = np.flatnonzero(np.abs(column) > 0 if feature["intermittent"] else ~np.isnan(y).all(1))[:warmup]
            feature["whole"], feature["binary"], feature["last"], feature["resolution"] = 1, 1, np.nan, np.inf
            note_values(feature, column[early])
            values = column[early] - cycle_values(waves, clock[early] - clock[0] + 1)
            ring[np.arange(len(values))[-window:] % window] = values[-window:]
            measure(feature, ring, len(values) - 1)
            if len(first := values[~np.isnan(values)][:NEARBY]):
                feature["level"] = np.median(first - feature["drift"] * np.arange(len(first)))
        self.run(s, rows[None], self.time - len(rows), now=self.time - 1)
        for start, link in self.links[s].items():
            link[0] = min(
                [link[0], *(old[0] for other, old in earlier.items() if abs(other - start) <= 1 and old[0] >= start)]
            )
        return float(series["evidence"])

    def _search(self, s: int) -> None:
        series, features, rows = self.state.series[s], self.state.features[s], self.latest_rows(s)
        y, clock = rows[:, 1 : 1 + len(features)], self._clock(s, rows[:, 0]) + series["clock"]
        # Once its start is forgotten, a feature stays intermittent through a spell with few zeros, or few others.
        was_intermittent = features["intermittent"] > 0
        intermittent = np.array([is_intermittent(column) for column in y.T]) | was_intermittent & (self.time > HISTORY)
        cycles = before = [feature["waves"][: feature["cycles"]].copy() for feature in features]
        if self.periods is not None:
            periods = [period if in_steps else period / series["spacing"] for period, in_steps in self.periods]
            if self.time < HISTORY <= self.time * SEARCH_GROWTH:
                _warn_of_long_periods(periods, (clock[-1] - clock[0]) * HISTORY / self.time)
            new_cycles = [
                find_cycles(clock, column, periods) for column in np.where(intermittent & (y == 0), np.nan, y).T
            ]
            # The old waves have followed the series, so they are judged on its later half.
            late = clock[len(clock) // 2 :]
            differs = [
                np.std(cycle_values(a, late) - cycle_values(b, late)) for a, b in zip(new_cycles, before, strict=True)
            ]
            cycles = [
                a if gap > MIN_REVISION * unit * bool(len(a)) else b
                for a, b, gap, unit in zip(new_cycles, before, differs, features["unit"], strict=True)
            ]
        partners = np.where((found_partners := find_partners(y)) >= 0, found_partners, features["partner"])
        if (
            all(a is b for a, b in zip(cycles, before, strict=True))
            and ((partners >= 0) == (features["partner"] >= 0)).all()
            and (intermittent == was_intermittent).all()
        ):
            return
        doubtful = [
            not self.periods and len(waves) > 0 and main_period(waves) * TRUSTED_REPEATS > clock[-1] - clock[0]
            for waves in cycles
        ]
        if self.time > HISTORY:
            kept = [old if doubt else new for new, old, doubt in zip(cycles, before, doubtful, strict=True)]
            self._set_structure(s, Structure(kept, features["partner"].copy(), intermittent))
            return
        if any(doubtful):
            fewer = [waves[:0] if doubt else waves for waves, doubt in zip(cycles, doubtful, strict=True)]
            cost = WAVE_COST * (sum(map(len, cycles)) - sum(map(len, fewer)))
            without, with_all = (self._trial(s, Structure(each, partners, intermittent)) for each in (fewer, cycles))
            cycles = cycles if with_all - cost > without else fewer
        self._replay(s, Structure(cycles, partners, intermittent))

    def _trial(self, s: int, structure: Structure) -> float:
        """The evidence of a replay that leaves no mark on the back pointers."""
        links, sure = self.links[s], dict(self.sure[s])
        evidence = self._replay(s, structure)
        self.links[s], self.sure[s] = links, sure
        return evidence

    def _forget(self, s: int) -> None:
        """Drop the links that no slot's path goes through."""
        kept: dict[int, Any] = {}
        for start in [*self.state.slots[s]["start"].tolist(), *self.state.slots[s]["earlier"].tolist()]:
            while start in self.links[s] and start not in kept:
                kept[start] = self.links[s][start]
                start = int(kept[start][1][0])
        self.links[s] = kept

    def settled(self) -> "Stream":
        """This stream, or a copy whose warm-ups have been cut short so that it can answer now."""
        if not (waiting := np.flatnonzero(self.state.series["waiting"]).tolist()):
            return self
        twin = copy.deepcopy(self)
        for s in waiting:
            twin.begin(s)
        return twin

    def periods_found(self, s: int) -> list[float]:
        """Each feature's `whole_period` in the user's time, or NaN."""
        spacing = float(self.state.series[s]["spacing"])
        return [whole_period(one["waves"][: one["cycles"]]) * spacing for one in self.state.features[s]]
