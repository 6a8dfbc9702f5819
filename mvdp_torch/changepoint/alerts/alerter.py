"""Opening an event, following it until its kind is known, and raising its alert."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from mvdp_torch.changepoint.alerts.changes import LASTING, is_busy, is_large_step, is_routine, last_change
from mvdp_torch.changepoint.alerts.deviations import BACK_STEPS, TINY, Baseline
from mvdp_torch.changepoint.kernels.hypotheses import MIN_HAZARD, NEARBY
from mvdp_torch.changepoint.kernels.monitor import QUIET, RECENT_STEPS
from mvdp_torch.changepoint.kernels.state import ALERT, BECAME_SURE, PER_FEATURE, STAMP, State
from mvdp_torch.changepoint.recursion import Recursion
from mvdp_torch.changepoint.results import Alert
from mvdp_torch.changepoint.times import alerts_a_second

# An event is decided within PATIENCE steps. It is a change above the probability
# SURE, and none below UNLIKELY.
PATIENCE, SURE, UNLIKELY = 96, 0.9, 0.1
# After an alert, extreme values count as the same event for up to STALE steps. A change that is so old raises no alert.
STALE = 256
# Each channel gets this share of the budget. The shares may sum to more than 1, since channels mostly fire together.
SHARE = 0.4
# The monitor remembers MEMORY times the expected gap between false alerts, and at least MIN_MEMORY steps.
MEMORY, MIN_MEMORY = 4, 2000
# A sure change is weak if it raised no alert, only bent a slope, or took more than SLOW steps to show. With RESTLESS
# weak changes within RESTLESS_STEPS, changes are usual in that series. Then only a large step alerts.
RESTLESS, RESTLESS_STEPS, SLOW = 2, 8000, 31
# An incident is clear if its rate is below CLEAR times the budget. Up to FORGIVEN clear incidents are kept out of the
# monitor's memory, so that a repeat of one alerts too.
FORGIVEN, CLEAR = 2, 0.02
# A change alerts at a probability of 1 - DOUBT × budget, or with NOVEL_DOUBT if it reaches new values.
DOUBT, NOVEL_DOUBT = 30, 300
# A change before this step raises no alert, since too little is known of what is usual.
EARLY = 40


def _rarest_features(state: State) -> list[int]:
    """Those with a channel within the budget, or else with the rarest one."""
    if len(state.features) == 1:
        return [0]
    rates = state.channels["rate"][:-1].reshape(-1, PER_FEATURE).min(1)
    return np.flatnonzero(rates <= max(rates.min(), state.monitor["limit"][0])).tolist()


def _weight_near(hypotheses: np.ndarray, start: int) -> float:
    """The probability that a segment which began with the event goes on."""
    return hypotheses["weight"][(hypotheses["start"] > start - LASTING) & (hypotheses["start"] <= start + NEARBY)].sum()


def _event(start: int, now: int, features: list[int]) -> dict[str, Any]:
    """A pending event. Its `rate` is that of its rarest step, divided by the budget."""
    return {"start": start, "opened": now, "features": features, "rate": math.inf, "forgiven": False}


class Alerter:
    """Follows one recursion.

    `pending` is the event that has begun and is not yet known to be an incident or a change.
    """

    def __init__(self, recursion: Recursion, config: Mapping[str, Any]) -> None:
        self.rate, self.min_size = config["false_alerts"], config["min_size"]
        self.recursion = recursion
        self._latest_baseline: Baseline | None = None
        self.raised: list[Alert] = []
        self.pending: dict[str, Any] | None = None
        self.last_sure = 0
        # The starts of the latest weak changes, and the steps of the incidents that were kept out of the memory.
        self.weak_changes: list[int] = []
        self.forgiven: list[int] = []

    def set_budget(self) -> None:
        """Set the monitor's budget, once the spacing is known."""
        monitor, rate = self.recursion.state.monitor[0], self.rate
        budget = min(alerts_a_second(rate) * self.recursion.spacing, 1.0) if isinstance(rate, str) else rate
        monitor["limit"], monitor["memory"] = SHARE * budget, max(MEMORY / budget, MIN_MEMORY)
        monitor["sure"], monitor["likely"] = (max(1 - doubt * budget, SURE) for doubt in (DOUBT, NOVEL_DOUBT))
        monitor["covered"] = EARLY
        monitor["novel_at"] = -math.inf
        self.recursion.state.channels["peaks"] = self.recursion.state.channels["highest"] = -math.inf

    def hear(self, news: int, now: int) -> None:
        """Take the `news` of step `now`."""
        if news & BECAME_SURE:
            self._note_sure(self.recursion.start)
        if news & ALERT:
            self._look(now)

    def _baseline(self, start: int) -> Baseline:
        if self._latest_baseline is None or self._latest_baseline.key != Baseline.key_of(self.recursion, start):
            self._latest_baseline = Baseline(self.recursion, start)
        return self._latest_baseline

    def _note_sure(self, start: int) -> None:
        """A new `start` has become sure. If the one before it raised no alert, count that one as a weak change."""
        is_named = any(abs(alert.start - self.last_sure) <= LASTING for alert in self.raised[-1:])
        is_apart = not self.weak_changes or self.last_sure - self.weak_changes[-1] > LASTING
        if self.last_sure and start - self.last_sure > LASTING and is_apart and not is_named:
            self.weak_changes = [*self.weak_changes, self.last_sure][-RESTLESS:]
        self.last_sure = start

    def _look(self, now: int) -> None:
        """The monitor has asked for a look at step `now`."""
        monitor = self.recursion.state.monitor[0]
        if self.pending is None and monitor["is_extreme"]:
            self.pending = _event(self._beginning(now), now, _rarest_features(self.recursion.state))
        elif self.pending is None and (alert := self._sure_change(now)):
            self.pending = _event(alert.start, now, alert.features)
        if self.pending is not None:
            self._follow(self.pending, now)
        monitor["is_pending"] = self.pending is not None

    def _beginning(self, now: int) -> int:
        """The recent change, if there is one, or else the first of the window's values that lies far out."""
        monitor, start = self.recursion.state.monitor[0], self.recursion.start
        if start > max(monitor["covered"], now - RECENT_STEPS):
            return start
        first = max(now + 1 - int(monitor["window"]), self.recursion.history.first)
        sizes = np.nan_to_num(np.abs(self._baseline(first).since(now))).max(1)
        return first + int(np.argmax(sizes >= sizes.max() / 2))

    def _sure_change(self, now: int) -> Alert | None:
        """A change that has become sure without any value having been extreme, if it is an event."""
        monitor, start = self.recursion.state.monitor[0], self.recursion.start
        monitor["recheck"] = now + max(BACK_STEPS, min((now - start) // 4, LASTING))
        if now - start > STALE:
            monitor["covered"] = start
            return None
        has_lasted = LASTING <= now + 1 - start <= PATIENCE and not is_busy(self.recursion, now - RESTLESS_STEPS)
        is_large = has_lasted and is_large_step(self.recursion, start)
        # One that was so slow to show counts against itself.
        weak = sum(now - one < RESTLESS_STEPS for one in self.weak_changes) + (now - start > QUIET)
        if not is_large and weak >= RESTLESS:
            return None
        if (change := last_change(self.recursion, max(monitor["covered"] + 1, start - LASTING), now)) is None:
            return None
        if not is_large and self._belongs_to_last(change.alert):
            if now - start > LASTING:  # Until then, it may yet prove a large step.
                monitor["covered"] = start
            return None
        return change.alert

    def _belongs_to_last(self, alert: Alert) -> bool:
        """Whether it comes soon after the alert of a change, in that one's features."""
        if not self.raised or self.raised[-1].kind != "change" or alert.start > self.raised[-1].raised_at + QUIET:
            return False
        return bool(self.recursion.state.features["in_event"][alert.features].all())

    def _follow(self, event: dict[str, Any], now: int) -> None:
        """Raise the pending event as soon as its kind is known."""
        state, monitor, start = self.recursion.state, self.recursion.state.monitor[0], event["start"]
        if monitor["rate"] < 1:
            event["features"] = sorted({*event["features"], *_rarest_features(self.recursion.state)})
            event["rate"] = min(event["rate"], float(monitor["rate"]))
        if event["rate"] < CLEAR and sum(now - when < monitor["memory"] for when in self.forgiven) < FORGIVEN:
            state.channels["highest"], event["forgiven"] = -math.inf, True
        if now - start < BACK_STEPS:
            return
        steps, is_back, is_plain = self._baseline(start).course(now, event["features"])
        is_over = is_back and (is_plain or _weight_near(state.hypotheses, start) < UNLIKELY)
        if not (is_over or steps > LASTING or now - event["opened"] > PATIENCE):
            return
        if event["rate"] >= 1 and is_routine(self.recursion, start):
            self.pending, monitor["covered"] = None, max(start, self.recursion.start)
        elif is_over:
            self._raise_from_rows(event, now, "incident")
        else:
            self._decide(event, steps, now)

    def _decide(self, event: Mapping[str, Any], steps: int, now: int) -> None:
        """An event of `steps` values is a change if the recursion says so, or if its values are still extreme."""
        state, monitor, earliest = self.recursion.state, self.recursion.state.monitor[0], event["start"] - LASTING
        probability = state.hypotheses["probability"][state.series["best"][0]] * (self.recursion.start > earliest)
        if probability > SURE and (change := last_change(self.recursion, max(earliest, monitor["covered"] + 1), now)):
            is_weak = steps > SLOW or change.alert.measure == "slope"
            if is_weak and change.share >= self.min_size:
                self.weak_changes = [*self.weak_changes, event["start"]][-RESTLESS:]
            self._raise(change.alert, change.share)
        else:
            is_on = monitor["rate"] < 1 or now - monitor["novel_at"] < BACK_STEPS
            self._raise_from_rows(event, now, "change" if is_on else "incident")

    def _raise_from_rows(self, event: Mapping[str, Any], now: int, kind: str) -> None:
        baseline = self._baseline(event["start"])
        if self.recursion.state.features["cycles"][event["features"]].all() and baseline.is_ordinary(
            now, event["features"]
        ):
            # The cycles explain it, as when a gap in time joins two of their troughs.
            self.pending = None
            return
        usual, moves = baseline.usual, baseline.moves(now, kind == "change")
        features = sorted(event["features"], key=lambda f: -abs(moves[f]) / self.recursion.state.features["unit"][f])
        # Beforehand, an event is taken to be as rare as a change.
        chance = MIN_HAZARD / (MIN_HAZARD + min(event["rate"], 1.0) * self.recursion.state.monitor["limit"][0])
        values = usual[features].tolist(), (usual + moves)[features].tolist()
        share = (np.abs(moves) / (np.abs(usual) + TINY))[features].max()
        self.forgiven = [*self.forgiven, now][-FORGIVEN:] if event["forgiven"] else self.forgiven
        self._raise(Alert(kind, event["start"], now, features, *values, float(chance)), share)

    def _raise(self, alert: Alert, share: float) -> None:
        """Raise the `alert`, unless it moved the level by a `share` that is below `min_size`."""
        self.pending, now = None, alert.raised_at
        if share < self.min_size:
            return
        stamps = [float(self.recursion.history.since(step)[0, STAMP]) for step in (alert.start, now)]
        self.raised.append(replace(alert, time=stamps[0], raised_time=stamps[1]))
        monitor, in_event = self.recursion.state.monitor[0], self.recursion.state.features["in_event"]
        in_event *= now < monitor["quiet"]
        in_event[alert.features] = True
        monitor["covered"], monitor["quiet"], monitor["stale"] = now, now + QUIET, now + STALE

    def forget(self) -> None:
        """Drop the alerts so far, and raise none for what has begun."""
        monitor, self.raised, self.pending = self.recursion.state.monitor[0], [], None
        monitor["covered"], monitor["quiet"], monitor["is_pending"] = (
            max(self.recursion.time - LASTING, EARLY),
            0,
            False,
        )

    def alerts(self, first: int = 0) -> list[Alert]:
        """Those raised from the `first` on, with the user's times."""
        time = self.recursion.calendar.time
        return [replace(one, time=time(one.time), raised_time=time(one.raised_time)) for one in self.raised[first:]]

    def to_dict(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("last_sure", "weak_changes", "forgiven")}
        return plain | {"pending": self.pending and dict(self.pending), "raised": list(map(asdict, self.raised))}

    def restore(self, saved: Mapping[str, Any]) -> None:
        vars(self).update(saved | {"pending": saved["pending"] and dict(saved["pending"])})  # type: ignore[operator]
        self.raised = [Alert(**one) for one in saved["raised"]]
