"""From the steps that the monitor finds rare, and the changes that become sure, to one alert an event."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from mvdp_torch.changepoint.kernels.monitor import RECENT_STEPS, SHARE
from mvdp_torch.changepoint.kernels.slots import MIN_HAZARD, NEARBY
from mvdp_torch.changepoint.kernels.state import CLOCK, PER_FEATURE, STAMP
from mvdp_torch.changepoint.reports.changes import PARAMETERS
from mvdp_torch.changepoint.results import Alert, Segment
from mvdp_torch.changepoint.times import Calendar, alerts_a_second

if TYPE_CHECKING:
    from mvdp_torch.changepoint.stream import Stream

# An event that is still on after LASTING steps is a change. While the recursion is unsure, it is given until PATIENCE.
LASTING, PATIENCE, SURE, UNLIKELY = 20, 48, 0.9, 0.1
# An event is over when the last few values lie within this share of its distance from the values before it.
BACK_STEPS, BACK_SHARE, BEFORE_STEPS = 4, 0.25, 128
# Whatever follows an event within so many steps is part of it. A change that is found this late is no news.
QUIET, STALE = 48, 512
# The past that counts is this many of the budget's intervals between false alerts, and at least this many steps.
MEMORY, LEAST_MEMORY = 4, 2000
# After so many sure changes that came to nothing, changes are usual, and only one to new values is an event.
RESTLESS = 3
# So many clear incidents are left out of what is usual, so that a repeat alerts too. One is clear at this rate over the
# budget's.
FORGIVEN, CLEAR = 2, 0.02
# The doubt that may be left of a change, over the budget: of any, and of one that leads to new values.
DOUBTS = 30, 300
# Before this step, too little is known of what is usual.
EARLY = 40
# The pieces of the segmentation that may belong to one event, with the one before it.
PIECES = 6
TINY = 1e-150


def _values(segment: Segment, name: str, features: list[int]) -> list[float]:
    known = segment.parameters
    values = known.get("final_level" if name == "level" and "final_level" in known else name)
    return [values[f] if values else 0.0 for f in features]


def _change(before: Segment, after: Segment, now: int) -> tuple[Alert, float]:
    """The alert, and the most that the change has moved a feature's values by, over that feature's level."""
    measure, features = next(iter(after.changed.items()))
    name = PARAMETERS.get(measure) or next(
        (name for name in after.parameters if name.startswith(("covariate", "lag"))), "level"
    )
    old, new = (np.array(_values(segment, name, features)) for segment in (before, after))
    levels, noise = np.abs(_values(before, "level", features)), np.array(_values(before, "noise_std", features))
    scale = {"level": 1.0, "noise": 1.0, "slope": now - after.start, "zeros": levels}.get(measure, noise)
    order = np.argsort(-np.abs(new - old) / (noise + TINY), kind="stable")
    listed = [np.array(features)[order].tolist(), old[order].tolist(), new[order].tolist()]
    alert = Alert("change", after.start, now, *listed, after.probability, measure)  # type: ignore[call-arg, arg-type]
    return alert, float((np.abs(new - old) * scale / (levels + TINY)).max())


def _last_change(stream: "Stream", earliest: int, now: int) -> tuple[Alert, float] | None:
    """From before the first change since `earliest` to the present segment."""
    segments = stream.segments(PIECES)
    last = segments[-1].parameters
    for before, after in pairwise(segments):
        if after.start >= earliest:
            (first, size), lasting = _change(before, after, now), _change(before, replace(after, parameters=last), now)
            moves = [np.abs(np.subtract(one.after, one.before)).max() for one in (first, lasting[0])]
            is_back = after.stop - after.start < LASTING and moves[1] < BACK_SHARE * moves[0]
            return (replace(first, kind="incident"), size) if is_back else lasting
    return None


class Alerter:
    """Follows one stream.

    `pending` is the event that has begun and is not yet known to be an incident or a change.
    """

    def __init__(self, config: Mapping[str, Any], calendar: Calendar) -> None:
        self.rate, self.min_size = config["false_alerts"], config["min_size"]
        self.calendar = calendar
        self.raised: list[Alert] = []
        self.pending: dict[str, Any] | None = None
        # The step until which the last event lasts, and the last sure start.
        self.quiet = self.last_sure = 0
        # When those changes began, and when each incident that was left out did.
        self.bouts: list[int] = []
        self.forgiven: list[int] = []

    def begin(self, stream: "Stream") -> None:
        """Set the monitor's budget, once the spacing is known."""
        monitor, rate = stream.state.monitor[0], self.rate
        monitor["budget"] = min(alerts_a_second(rate) * stream.spacing, 1.0) if isinstance(rate, str) else rate
        monitor["memory"] = max(MEMORY / monitor["budget"], LEAST_MEMORY)
        monitor["sure"], monitor["likely"] = (max(1 - doubt * monitor["budget"], SURE) for doubt in DOUBTS)
        monitor["covered"] = EARLY
        monitor["novel_at"] = -math.inf
        stream.state.channels["peaks"] = stream.state.channels["highest"] = -math.inf

    def note_sure(self, start: int) -> None:
        """A sure start that no alert has named, and that another follows, shows that the series is restless."""
        is_named = any(abs(alert.start - self.last_sure) <= LASTING for alert in self.raised[-1:])
        is_apart = not self.bouts or self.last_sure - self.bouts[-1] > LASTING
        if self.last_sure and start - self.last_sure > LASTING and is_apart and not is_named:
            self.bouts = [*self.bouts, self.last_sure][-RESTLESS:]
        self.last_sure = start

    def step(self, stream: "Stream", now: int) -> None:
        """The monitor has asked for a look at step `now`."""
        monitor = stream.state.monitor[0]
        if self.pending is None and monitor["is_extreme"] and now < self.quiet:
            self._close(stream, now)
        elif self.pending is None and monitor["is_extreme"]:
            self.pending = {"start": self._beginning(stream, now), "opened": now, "rate": math.inf, "features": []}
        elif self.pending is None:
            self._judge_change(stream, now)
        if self.pending is not None:
            self._follow(stream, self.pending, now)
        monitor["is_pending"] = self.pending is not None

    def _beginning(self, stream: "Stream", now: int) -> int:
        """The recent change, if there is one, or else the first of the window's values that lies far out."""
        monitor, start = stream.state.monitor[0], stream.start
        if start > max(monitor["covered"], now - RECENT_STEPS):
            return start
        first = max(now + 1 - int(monitor["window"]), stream.history.first)
        sizes = np.nan_to_num(np.abs(self._deviations(stream, first, now)[1])).max(1)
        return first + int(np.argmax(sizes >= sizes.max() / 2))

    @staticmethod
    def _deviations(stream: "Stream", start: int, now: int) -> tuple[np.ndarray, np.ndarray]:
        """Each feature's median before `start`, and the distances (steps, d) from it since, all without cycles."""
        rows = stream.history.since(start - BEFORE_STEPS)[: now + 1 - max(start - BEFORE_STEPS, stream.history.first)]
        pairs = zip(stream.learner.structure.cycles, stream.values(rows).T, strict=True)
        y, count = np.stack([cycles.removed(rows[:, CLOCK], column) for cycles, column in pairs], 1), now + 1 - start
        usual = np.array([np.median(known) if len(known := one[~np.isnan(one)]) else 0.0 for one in y[:-count].T])
        return usual, y[-count:] - usual

    def _follow(self, stream: "Stream", event: dict[str, Any], now: int) -> None:
        """Raise the pending event as soon as its kind is known."""
        state, monitor, start = stream.state, stream.state.monitor[0], event["start"]
        rates = state.channels["rate"][:-1].reshape(-1, PER_FEATURE).min(1)
        if now == event["opened"] or monitor["rate"] < 1:
            moved = np.flatnonzero(rates <= max(rates.min(), SHARE * monitor["budget"]))
            event["features"], event["rate"] = (
                sorted({*event["features"], *moved.tolist()}),
                min(event["rate"], float(monitor["rate"])),
            )
        if event["rate"] < CLEAR and sum(now - when < monitor["memory"] for when in self.forgiven) < FORGIVEN:
            state.channels["highest"], event["forgiven"] = -math.inf, True
        is_on = (state.slots["earlier"] <= start - LASTING) & (state.slots["start"] > start - LASTING)
        if state.slots["weight"][is_on].sum() < UNLIKELY and monitor["rate"] >= 1 and self._is_back(stream, event, now):
            self._raise_incident(stream, event, now, "incident")
        elif now - start >= LASTING:
            probability = state.slots["probability"][state.series["best"][0]] * (stream.start > start - LASTING)
            if probability > SURE and (found := _last_change(stream, start - LASTING, now)):
                self._raise(stream, *found)
            elif not UNLIKELY < probability <= SURE or now - event["opened"] >= PATIENCE:
                is_on = monitor["rate"] < 1 or now - monitor["novel_at"] < BACK_STEPS
                self._raise_incident(
                    stream, event, now, "change" if is_on and not self._is_back(stream, event, now, 2) else "incident"
                )

    def _is_back(self, stream: "Stream", event: Mapping[str, Any], now: int, leeway: float = 1.0) -> bool:
        if now - event["start"] < BACK_STEPS:
            return False
        sizes = np.abs(self._deviations(stream, event["start"], now)[1][:, event["features"]])
        during, latest = np.nan_to_num(sizes[:-BACK_STEPS]), sizes[-BACK_STEPS:]
        # The mean weighted by size, so that ordinary values after a spike do not dilute it.
        typical = (during**2).sum(0) / (during.sum(0) + TINY)
        return bool((latest.mean(0) < leeway * BACK_SHARE * typical).all())

    def _judge_change(self, stream: "Stream", now: int) -> None:
        """A change has become sure without any value having been extreme."""
        monitor, start = stream.state.monitor[0], stream.start
        is_restless = len(self.bouts) == RESTLESS and now - self.bouts[0] < monitor["memory"]
        if is_restless or now - start > STALE:
            monitor["recheck"] = now + LASTING
            return
        monitor["recheck"] = max(start + LASTING, now + (now - start) // 4)
        if now - start >= LASTING and (
            found := _last_change(stream, max(monitor["covered"] + 1, start - LASTING), now)
        ):
            self._raise(stream, *found)

    def _raise_incident(self, stream: "Stream", event: Mapping[str, Any], now: int, kind: str) -> None:
        """With values from the rows themselves, as no segment describes the event."""
        usual, deviations = self._deviations(stream, event["start"], now)
        deviations = np.nan_to_num(deviations)
        moves = deviations[np.abs(deviations).argmax(0), np.arange(len(usual))]
        moves = np.median(deviations, 0) if kind == "change" else moves
        features = sorted(event["features"], key=lambda f: -abs(moves[f]) / stream.state.features["unit"][f])
        # Beforehand, an event is taken to be as rare as a change.
        chance = MIN_HAZARD / (MIN_HAZARD + min(event["rate"], 1.0) * stream.state.monitor["budget"][0])
        values = usual[features].tolist(), (usual + moves)[features].tolist()
        size = (np.abs(moves) / (np.abs(usual) + TINY))[features].max()
        self.forgiven = [*self.forgiven, now][-FORGIVEN:] if event.get("forgiven") else self.forgiven
        self._raise(stream, Alert(kind, event["start"], now, features, *values, float(chance)), size)

    def _raise(self, stream: "Stream", alert: Alert, size: float) -> None:
        """Unless its `size`, over the level, is too small to matter."""
        self.pending = None
        if size < self.min_size:
            return
        stamps = [float(stream.history.since(step)[0, STAMP]) for step in (alert.start, alert.raised_at)]
        self.raised.append(replace(alert, time=stamps[0], raised_time=stamps[1]))
        self._close(stream, alert.raised_at)

    def _close(self, stream: "Stream", now: int) -> None:
        self.quiet = stream.state.monitor["covered"] = now + QUIET

    def forget(self, stream: "Stream") -> None:
        """Drop the alerts so far, and raise none for what has begun."""
        monitor, self.raised, self.pending = stream.state.monitor[0], [], None
        monitor["covered"], monitor["is_pending"] = max(stream.time - LASTING, EARLY), False

    def alerts(self, first: int = 0) -> list[Alert]:
        """Those raised from the `first` on, with the user's times."""
        time = self.calendar.time
        return [replace(one, time=time(one.time), raised_time=time(one.raised_time)) for one in self.raised[first:]]

    def to_dict(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("quiet", "last_sure", "bouts", "forgiven")}
        return own | {"pending": self.pending and dict(self.pending), "raised": list(map(asdict, self.raised))}

    def restore(self, saved: Mapping[str, Any]) -> None:
        vars(self).update(saved | {"pending": saved["pending"] and dict(saved["pending"])})  # type: ignore[operator]
        self.raised = [Alert(**one) for one in saved["raised"]]
