"""From the steps that the monitor finds rare, and the changes that become sure, to one alert an event."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from mvdp_torch.changepoint.kernels.monitor import QUIET, RECENT_STEPS
from mvdp_torch.changepoint.kernels.noise import FAR
from mvdp_torch.changepoint.kernels.slots import MIN_HAZARD, NEARBY
from mvdp_torch.changepoint.kernels.state import CLOCK, PER_FEATURE, STAMP
from mvdp_torch.changepoint.reports.changes import PARAMETERS
from mvdp_torch.changepoint.results import Alert, Segment
from mvdp_torch.changepoint.times import Calendar, alerts_a_second
from mvdp_torch.changepoint.usual.robust import median

if TYPE_CHECKING:
    from mvdp_torch.changepoint.stream import Stream

# An event that is still on after LASTING steps is a change. While the recursion is unsure, it is given until PATIENCE.
LASTING, PATIENCE, SURE, UNLIKELY = 20, 48, 0.9, 0.1
# An event is over when the last few values lie within this share of its distance from the values before it.
BACK_STEPS, BACK_SHARE, BEFORE_STEPS = 4, 0.25, 128
# They must also lie within BACK_REACH times those values' own distances, give or take BACK_FLOOR of the event's. That
# settles it if the event's were CLEAR_REACH times as great.
BACK_REACH, BACK_FLOOR, CLEAR_REACH = 2.0, 1e-3, 5.0
# A surprise of this share of an event's is its echo. After STALE steps an event is over however it echoes, and a change
# is no news.
ECHO, STALE = 0.25, 512
# The part of the budget that each channel has. They mostly fire together, and their tails are cautious.
SHARE = 0.6
# The past that counts is this many of the budget's intervals between false alerts, and at least this many steps.
MEMORY, LEAST_MEMORY = 4, 2000
# Changes are usual if, within RESTLESS_STEPS, so many sure ones came to nothing, only bent a slope, or took more than
# SLOW steps to show. Only one to new values is then an event.
RESTLESS, RESTLESS_STEPS, SLOW = 3, 8000, 30
# So many clear incidents are left out of what is usual, so that a repeat alerts too. One is clear at this rate over the
# budget's.
FORGIVEN, CLEAR = 2, 0.02
# The doubt that may be left of a change, over the budget: of any, and of one that leads to new values.
DOUBTS = 30, 100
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
    alert = Alert("change", after.start, now, *listed, after.probability, measure)  # type: ignore[call-arg]
    return alert, float((np.abs(new - old) * scale / (levels + TINY)).max())


def _last_change(stream: "Stream", earliest: int, now: int) -> tuple[Alert, float] | None:
    """From before the first change since `earliest` to the present segment."""
    segments = stream.segments(PIECES)
    for before, after in pairwise(segments):
        if after.start >= earliest:
            return _change(before, replace(after, parameters=segments[-1].parameters), now)
    return None


def _deviations(stream: "Stream", start: int, now: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each feature's median before `start`, and the distances (steps, d) from it before and since, without cycles."""
    rows = stream.history.since(start - BEFORE_STEPS)[: now + 1 - max(start - BEFORE_STEPS, stream.history.first)]
    pairs = zip(stream.learner.structure.cycles, stream.values(rows).T, strict=True)
    y, count = np.stack([cycles.removed(rows[:, CLOCK], column) for cycles, column in pairs], 1), now + 1 - start
    usual = np.array([median(known) if len(known := one[~np.isnan(one)]) else 0.0 for one in y[:-count].T])
    return usual, y[:-count] - usual, y[-count:] - usual


def _rarest_features(stream: "Stream") -> list[int]:
    """Those with a channel within the budget, or else with the rarest one."""
    rates = stream.state.channels["rate"][:-1].reshape(-1, PER_FEATURE).min(1)
    return np.flatnonzero(rates <= max(rates.min(), stream.state.monitor["limit"][0])).tolist()


def _event(start: int, now: int, features: list[int]) -> dict[str, Any]:
    """`rate` is its rarest step's, over the budget's."""
    return {"start": start, "opened": now, "features": features, "rate": math.inf, "forgiven": False}


def _is_over(stream: "Stream", event: Mapping[str, Any], now: int) -> bool:
    """Whether the last few values are like those before the event, and the recursion agrees if that says little."""
    start, slots = event["start"], stream.state.slots
    if now - start < BACK_STEPS:
        return False
    before, since = (np.abs(part[:, event["features"]]) for part in _deviations(stream, start, now)[1:])
    usual, during = np.nansum(before, 0) / max(len(before), 1), np.nan_to_num(since[:-BACK_STEPS])
    # The mean weighted by size, so that ordinary values after a spike do not dilute it.
    typical = (during**2).sum(0) / (during.sum(0) + TINY)
    if not (
        since[-BACK_STEPS:].mean(0) <= np.minimum(BACK_SHARE * typical, BACK_REACH * usual + BACK_FLOOR * typical)
    ).all():
        return False
    goes_on = (slots["start"] > start - LASTING) & (slots["start"] <= start + NEARBY)
    return bool((typical > CLEAR_REACH * usual).all() or slots["weight"][goes_on].sum() < UNLIKELY)


class Alerter:
    """Follows one stream.

    `pending` is the event that has begun and is not yet known to be an incident or a change.
    """

    def __init__(self, config: Mapping[str, Any], calendar: Calendar) -> None:
        self.rate, self.min_size = config["false_alerts"], config["min_size"]
        self.calendar = calendar
        self.raised: list[Alert] = []
        self.pending: dict[str, Any] | None = None
        self.last_sure = 0
        # When those changes began, and when each incident that was left out did.
        self.bouts: list[int] = []
        self.forgiven: list[int] = []

    def begin(self, stream: "Stream") -> None:
        """Set the monitor's budget, once the spacing is known."""
        monitor, rate = stream.state.monitor[0], self.rate
        budget = min(alerts_a_second(rate) * stream.spacing, 1.0) if isinstance(rate, str) else rate
        monitor["limit"], monitor["memory"] = SHARE * budget, max(MEMORY / budget, LEAST_MEMORY)
        monitor["sure"], monitor["likely"] = (max(1 - doubt * budget, SURE) for doubt in DOUBTS)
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
        if self.pending is None and monitor["is_extreme"]:
            self.pending = _event(self._beginning(stream, now), now, _rarest_features(stream))
        elif self.pending is None and (found := self._sure_change(stream, now)):
            self.pending = _event(found.start, now, found.features)
        if self.pending is not None:
            surprise = np.abs(stream.state.features["surprise"]).max()
            monitor["echo"] = max(ECHO * surprise, FAR if now == self.pending["opened"] else monitor["echo"])
            self._follow(stream, self.pending, now)
        monitor["is_pending"] = self.pending is not None

    def _beginning(self, stream: "Stream", now: int) -> int:
        """The recent change, if there is one, or else the first of the window's values that lies far out."""
        monitor, start = stream.state.monitor[0], stream.start
        if start > max(monitor["covered"], now - RECENT_STEPS):
            return start
        first = max(now + 1 - int(monitor["window"]), stream.history.first)
        sizes = np.nan_to_num(np.abs(_deviations(stream, first, now)[2])).max(1)
        return first + int(np.argmax(sizes >= sizes.max() / 2))

    def _sure_change(self, stream: "Stream", now: int) -> Alert | None:
        """A change that has become sure without any value having been extreme, if it is an event."""
        monitor, start = stream.state.monitor[0], stream.start
        is_restless = len(self.bouts) == RESTLESS and now - self.bouts[0] < RESTLESS_STEPS
        monitor["recheck"] = now + max(BACK_STEPS, min((now - start) // 4, LASTING))
        if is_restless or now - start > STALE:
            return None
        found = _last_change(stream, max(monitor["covered"] + 1, start - LASTING), now)
        return found and found[0]

    def _follow(self, stream: "Stream", event: dict[str, Any], now: int) -> None:
        """Raise the pending event as soon as its kind is known."""
        state, monitor, start = stream.state, stream.state.monitor[0], event["start"]
        if monitor["rate"] < 1:
            event["features"] = sorted({*event["features"], *_rarest_features(stream)})
            event["rate"] = min(event["rate"], float(monitor["rate"]))
        if event["rate"] < CLEAR and sum(now - when < monitor["memory"] for when in self.forgiven) < FORGIVEN:
            state.channels["highest"], event["forgiven"] = -math.inf, True
        if _is_over(stream, event, now):
            self._raise_incident(stream, event, now, "incident")
        elif now - start >= LASTING:
            probability = state.slots["probability"][state.series["best"][0]] * (stream.start > start - LASTING)
            if probability > SURE and (found := _last_change(stream, start - LASTING, now)):
                if found[1] >= self.min_size and (now - found[0].start > SLOW or found[0].measure == "slope"):
                    self.bouts = [*self.bouts, start][-RESTLESS:]
                self._raise(stream, *found)
            elif not UNLIKELY < probability <= SURE or now - event["opened"] >= PATIENCE:
                is_on = monitor["rate"] < 1 or now - monitor["novel_at"] < BACK_STEPS
                self._raise_incident(stream, event, now, "change" if is_on else "incident")

    def _raise_incident(self, stream: "Stream", event: Mapping[str, Any], now: int, kind: str) -> None:
        """With values from the rows themselves, as no segment describes the event."""
        usual, _, deviations = _deviations(stream, event["start"], now)
        deviations = np.nan_to_num(deviations)
        moves = deviations[np.abs(deviations).argmax(0), np.arange(len(usual))]
        moves = np.median(deviations, 0) if kind == "change" else moves
        features = sorted(event["features"], key=lambda f: -abs(moves[f]) / stream.state.features["unit"][f])
        # Beforehand, an event is taken to be as rare as a change.
        chance = MIN_HAZARD / (MIN_HAZARD + min(event["rate"], 1.0) * stream.state.monitor["limit"][0])
        values = usual[features].tolist(), (usual + moves)[features].tolist()
        size = (np.abs(moves) / (np.abs(usual) + TINY))[features].max()
        self.forgiven = [*self.forgiven, now][-FORGIVEN:] if event["forgiven"] else self.forgiven
        self._raise(stream, Alert(kind, event["start"], now, features, *values, float(chance)), size)

    def _raise(self, stream: "Stream", alert: Alert, size: float) -> None:
        """Unless its `size`, over the level, is too small to matter."""
        self.pending = None
        if size < self.min_size:
            return
        stamps = [float(stream.history.since(step)[0, STAMP]) for step in (alert.start, alert.raised_at)]
        self.raised.append(replace(alert, time=stamps[0], raised_time=stamps[1]))
        monitor = stream.state.monitor[0]
        monitor["quiet"] = monitor["covered"] = alert.raised_at + QUIET
        monitor["stale"] = alert.raised_at + STALE

    def forget(self, stream: "Stream") -> None:
        """Drop the alerts so far, and raise none for what has begun."""
        monitor, self.raised, self.pending = stream.state.monitor[0], [], None
        monitor["covered"], monitor["quiet"], monitor["is_pending"] = max(stream.time - LASTING, EARLY), 0, False

    def alerts(self, first: int = 0) -> list[Alert]:
        """Those raised from the `first` on, with the user's times."""
        time = self.calendar.time
        return [replace(one, time=time(one.time), raised_time=time(one.raised_time)) for one in self.raised[first:]]

    def to_dict(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("last_sure", "bouts", "forgiven")}
        return own | {"pending": self.pending and dict(self.pending), "raised": list(map(asdict, self.raised))}

    def restore(self, saved: Mapping[str, Any]) -> None:
        vars(self).update(saved | {"pending": saved["pending"] and dict(saved["pending"])})  # type: ignore[operator]
        self.raised = [Alert(**one) for one in saved["raised"]]
