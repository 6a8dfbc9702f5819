"""Simulated metrics of servers and sensors, calm or with one event. Their sizes and shapes vary with the seed."""

from collections.abc import Callable

import numpy as np

from benchmarks.series_kinds import CALM, Draw

CALM_STEPS, EVENT_STEPS, EVENT_AT = 2000, 1000, 600


class Metric(Draw):
    """`on` is 1 from the event on."""

    def __init__(self, kind: str, seed: int, steps: int) -> None:
        super().__init__(kind, seed)
        self.steps, self.on = steps, (np.arange(steps) >= EVENT_AT).astype(int)

    def happens(self, low: float, high: float) -> np.ndarray:
        return self.rng.random(self.steps) < self.between(low, high)


def _two_modes(draw: Metric) -> np.ndarray:
    return 100 + draw.between(20, 40) * draw.happens(0.2, 0.5) + draw.noise()


def _held(draw: Metric, length: int) -> np.ndarray:
    return draw.noise()[np.arange(draw.steps) // length]


def _volatile(draw: Metric) -> np.ndarray:
    """GARCH(1, 1) with Student-t shocks."""
    reaction, y, variance = draw.between(0.06, 0.1), draw.rng.standard_t(7, draw.steps) * (5 / 7) ** 0.5, 1.0
    for step in range(draw.steps):
        y[step] *= variance**0.5
        variance = 0.02 + reaction * y[step] ** 2 + (0.98 - reaction) * variance
    return y


def _load(draw: Metric, day: int, days: int, weekend: float) -> np.ndarray:
    """A daily hump, with noise in proportion to the level."""
    time = np.arange(max(day * days, draw.steps)) / day
    hump = np.exp(-np.square((time % 1 - draw.between(0.45, 0.6)) / draw.between(0.14, 0.22)))
    mean = 1 + draw.between(3, 5) * hump * np.where(time % 7 < 5, 1, weekend)
    return 100 * mean * draw.rng.lognormal(0, draw.between(0.03, 0.07), len(time))


def _incident(draw: Metric) -> np.ndarray:
    y, length = 100 + 3 * draw.noise(), int(draw.rng.integers(6, 15))
    y[EVENT_AT : EVENT_AT + length] = draw.rng.lognormal(7, 0.7, length)
    return y


def _frequency(draw: Metric) -> np.ndarray:
    periods = np.array([draw.between(16, 28), draw.between(6, 11)])
    return np.sin(2 * np.pi * (1 / periods[draw.on]).cumsum()) + 0.1 * draw.noise()


CALM_METRICS: dict[str, Callable[[Metric], np.ndarray]] = {
    "two_modes": _two_modes,
    "held": lambda draw: _held(draw, int(draw.rng.integers(3, 9))),
    "quantised": lambda draw: np.round(40 + draw.between(0.7, 1.5) * draw.noise(0.99)) / 2,
    "volatile": _volatile,
    "idle_with_bursts": lambda draw: draw.happens(0.07, 0.15) * draw.rng.lognormal(15, 1, draw.steps),
    "hourly_load": lambda draw: _load(draw, 24, 84, draw.between(0.25, 0.5)),
    "five_minute_load": lambda draw: _load(draw, 288, 14, 1),
}
EVENTS: dict[str, Callable[[Metric], np.ndarray]] = {
    "slow_tail": lambda draw: (
        100 + 3 * draw.noise() + draw.on * draw.happens(0.08, 0.15) * draw.rng.lognormal(6, 0.5, draw.steps)
    ),
    "incident": _incident,
    "two_modes_shift": lambda draw: _two_modes(draw) * (1 + draw.between(0.04, 0.07) * draw.on),
    "held_shift": lambda draw: _held(draw, 5) + draw.shifts(3, 4),
    "all_sensors": lambda draw: draw.rng.standard_normal((draw.steps, 30)) + draw.shifts(0.28, 0.4)[:, None],
    "frequency": _frequency,
}


def simulate_metric(kind: str, seed: int, steps: int | None = None) -> np.ndarray:
    """A series (time, features) of a kind in `CALM_METRICS`, `EVENTS`, or `series_kinds.CALM`."""
    draw = Metric(kind, seed, steps or (EVENT_STEPS if kind in EVENTS else CALM_STEPS))
    y = {**CALM, **CALM_METRICS, **EVENTS}[kind](draw).astype(float)
    return y.reshape(len(y), -1)
