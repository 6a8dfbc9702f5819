"""Simulated series of many kinds with known changes. Lengths, sizes and periods vary with the seed."""

import zlib
from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

MARGIN, SHORT_MARGIN = 10, 3


class Draw:
    """One series' random choices. `on` (time,) is 1 in every other segment, and `changes` are where it switches."""

    def __init__(self, kind: str, seed: int) -> None:
        self.rng = rng = np.random.default_rng([zlib.crc32(kind.encode()), seed])
        lengths = rng.integers(100, 220, rng.integers(3, 6))
        self.changes: list[int] = lengths.cumsum()[:-1].tolist()
        self.on = np.repeat(np.arange(len(lengths)) % 2, lengths)
        self.steps = len(self.on)

    def between(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def noise(self, correlation: float = 0.0) -> np.ndarray:
        """Stationary, with variance 1."""
        before, *shocks = self.rng.standard_normal(self.steps + 1)
        return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks, zi=[correlation * before])[0]

    def shifts(self, low: float, high: float) -> np.ndarray:
        return self.rng.choice([-1, 1]) * self.between(low, high) * self.on

    def cycle(self) -> np.ndarray:
        angle = 2 * np.pi * np.arange(self.steps) / self.rng.choice([7, 12, 24, 30.4, 52])
        waves = [np.cos(order * angle + self.between(0, 2 * np.pi)) / order for order in (1, 2)]
        return self.between(2.5, 6) * (waves[0] + waves[1])


def _step_outliers(draw: Draw) -> np.ndarray:
    y = draw.noise() + draw.shifts(2.5, 4)
    spikes = draw.rng.choice(draw.steps, round(draw.between(0.01, 0.03) * draw.steps), replace=False)
    y[spikes] += draw.rng.choice([-1, 1], len(spikes)) * draw.rng.uniform(7, 14, len(spikes))
    return y


def _short_segments(draw: Draw) -> np.ndarray:
    y, starts = draw.noise(), list(draw.changes)
    for start in starts:
        stop = start + int(draw.rng.integers(6, 13))
        y[start:stop] += draw.between(5, 8)
        draw.changes.append(stop)
    return y


def _one_of_20(draw: Draw) -> np.ndarray:
    y = draw.rng.standard_normal((draw.steps, 20))
    y[:, draw.rng.integers(20)] += draw.shifts(2.5, 4)
    return y


def _correlation(draw: Draw) -> np.ndarray:
    first, correlation = draw.noise(), draw.between(0.8, 0.95) * (-1.0) ** draw.on
    return np.column_stack([first, correlation * first + np.sqrt(1 - correlation**2) * draw.noise()])


def _growth(draw: Draw) -> np.ndarray:
    return np.exp(np.linspace(0, draw.between(2, 5), draw.steps) + draw.between(0.02, 0.08) * draw.noise())


CHANGING: dict[str, Callable[[Draw], np.ndarray]] = {
    "step_outliers": _step_outliers,
    "small_step": lambda draw: draw.noise() + draw.shifts(1, 1.5),
    "short_segments": _short_segments,
    "variance": lambda draw: draw.noise() * draw.between(2.5, 4) ** draw.on,
    "slope": lambda draw: draw.noise() + draw.between(0.12, 0.3) * ((-1.0) ** draw.on).cumsum(),
    "correlated_step": lambda draw: draw.noise(draw.between(0.6, 0.85)) + draw.shifts(3.5, 5),
    "seasonal_step": lambda draw: draw.noise() + draw.cycle() + draw.shifts(2.5, 4),
    "counts": lambda draw: draw.rng.poisson(draw.between(0.3, 1) * draw.between(4, 6) ** draw.on),
    "binary": lambda draw: draw.rng.binomial(1, draw.between(0.02, 0.1) + draw.between(0.45, 0.65) * draw.on),
    "one_of_20": _one_of_20,
    "correlation": _correlation,
}
CALM: dict[str, Callable[[Draw], np.ndarray]] = {
    "heavy_tails": lambda draw: draw.rng.standard_t(draw.between(2.5, 4), draw.steps),
    "correlated": lambda draw: draw.noise(draw.between(0.7, 0.95)),
    "seasonal": lambda draw: draw.noise() + draw.cycle(),
    "random_walk": lambda draw: draw.between(0.1, 10) * draw.noise().cumsum(),
    "growth": _growth,
    "rare_counts": lambda draw: draw.rng.poisson(draw.between(0.05, 0.2), draw.steps),
}


def simulate(kind: str, seed: int) -> tuple[np.ndarray, list[int]]:
    """A series (time, features) of a kind in `CHANGING` or `CALM`, and its changepoints."""
    draw = Draw(kind, seed)
    y = (CHANGING | CALM)[kind](draw).astype(float).reshape(draw.steps, -1)
    return y, sorted(draw.changes) if kind in CHANGING else []


def margin(kind: str) -> int:
    """How far off a changepoint may be. A short segment's two ends must not stand in for each other."""
    return SHORT_MARGIN if kind == "short_segments" else MARGIN
