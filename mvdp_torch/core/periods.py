"""Finding the periods of cycles in a stretch of a series, whose times `clock` count typical steps."""

import math
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from mvdp_torch.core.robust import clipped, lag_correlation, median, spread

MIN_REPEATS, PADDING = 3.0, 4
# A peak must stand this many nats above the highest that noise would give, in a background of this many frequencies.
PEAK_MARGIN, BACKGROUND = 6.0, 21
# A cycle of few repeats raises its own background. A peak of this share of that height will do, if the series comes
# this much nearer to its earlier values.
FAINT, NEARER, ROUGHLY_NEARER = 0.4, 0.25, 0.5
# Days and weeks in the steps at which people sample. A period that may be one of them is taken to be.
CALENDAR = (24, 48, 96, 144, 168, 288, 720, 1440)
# A longer day has few repeats and a smooth profile, which leave its period less sure than its standard error says.
LONG_DAY = 90
# A longer cycle, such as a week of days, must repeat with this correlation, and this many standard errors of it.
MULTIPLES, MIN_CORRELATION, STANDARD_ERRORS = (2, 3, 4, 5, 7), 0.15, 4.5


@lru_cache(maxsize=16)
def _grid(count: int) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """For `count` steps: the transform's size, a taper, the angular frequencies, and differenced white noise's power.

    Every series is reviewed at the same lengths, so these are shared.
    """
    size, middles = PADDING * fft.next_fast_len(count, real=True), np.arange(count) + 0.5
    taper = np.minimum(1, np.minimum(middles, count - middles) / (0.15 * count))
    frequencies = np.arange(size // 2 + 1) * (2 * math.pi / size)
    return size, taper, frequencies, 2 - 2 * np.cos(frequencies[::PADDING]) + 1e-9


def _periodogram(clock: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Angular frequencies, and there the power of the `steps`' running sum, and that over its background."""
    count, gaps = min(round(clock[-1] - clock[0]), 4 * len(steps)), clock[1:] - clock[:-1]
    if count != len(steps) or (gaps != gaps[0]).any():
        steps = np.diff(np.interp(np.linspace(clock[0], clock[-1], count + 1), clock, np.r_[0, steps.cumsum()]))
    size, taper, frequencies, white = _grid(count)
    power = np.abs(np.fft.rfft((steps - steps.sum() / count) * taper, size)) ** 2
    # Noise may be anything from white to a random walk, so the background is measured as both, and the higher taken.
    coarse = power[::PADDING]
    flat, rising = (ndimage.median_filter(coarse / one, BACKGROUND, mode="mirror") * one for one in (1.0, white))
    background = np.maximum(flat, rising).repeat(PADDING)[: len(power)] / math.log(2)
    heights = power / (background + (1e-12 * power.max() + 1e-300))
    heights[frequencies * count < 2 * math.pi * MIN_REPEATS] = 0
    return frequencies * (count / (clock[-1] - clock[0])), power / (frequencies**2 + 1e-300), heights


def _tuned(frequency: float, clock: np.ndarray, steps: np.ndarray) -> float:
    """Robust Gauss-Newton steps on one wave's differences."""
    centred, span, amplitudes = clock - clock.mean(), clock[-1] - clock[0], np.zeros(2)
    for iteration in range(4):
        cosine, sine = np.cos(frequency * centred), np.sin(frequency * centred)
        design = np.diff([cosine, sine, (cosine * amplitudes[1] - sine * amplitudes[0]) * centred / span])
        gram, left = design @ design.T, clipped(steps - amplitudes @ design[:2])
        change = np.linalg.solve(gram + np.diag(1e-9 * gram.diagonal() + 1e-300), design @ left)
        amplitudes = amplitudes + change[:2]
        frequency = min(frequency + np.clip(change[2], -1, 1) / span * bool(iteration), math.pi)
    return frequency


def _comes_round(clock: np.ndarray, y: np.ndarray, period: float, nearer: float) -> bool:
    """Whether y's distance from where it was a `period` ago is below `nearer` times that from half a period ago."""
    later = clock >= clock[0] + period
    whole, half = (y[later] - np.interp(clock[later] - lag, clock, y) for lag in (period, period / 2))
    return bool(later.any()) and spread(whole - median(whole)) < nearer * spread(half - median(half))


def strongest_period(clock: np.ndarray, y: np.ndarray) -> float | None:
    """Of the highest wave that stands clear of the noise in y (n,), if there is one."""
    if not (size := np.abs(steps := clipped(np.diff(y))).max()):
        return None
    frequencies, power, heights = _periodogram(clock, steps / size)
    needed = np.full(len(heights), (math.log(len(y)) + PEAK_MARGIN) * (1 + 6 / BACKGROUND))
    # At the highest frequency there is a cosine alone, whose power has a longer tail.
    needed[frequencies > frequencies[-1] - 2 * math.pi / (clock[-1] - clock[0])] *= 2
    clear = heights > needed
    peak = np.where(clear, power, 0).argmax() if clear.any() else heights.argmax()
    if heights[peak] < needed[peak] * FAINT:
        return None
    # Most faint peaks are noise, which a looser test of the rough period shows at far less cost than tuning it.
    if not clear.any() and not _comes_round(clock, y, 2 * math.pi / frequencies[peak], ROUGHLY_NEARER):
        return None
    period = 2 * math.pi / _tuned(frequencies[peak], clock, np.clip(np.diff(y) / size, -1e9, 1e9))
    if period > len(y):  # Across a long gap.
        return None
    return period if clear.any() or _comes_round(clock, y, period, NEARER) else None


def rounded(period: float, error: float, reach: float) -> float:
    """A whole number of steps within the `error` of the `period`, or a day or a week within that or within `reach`."""
    near = [one for one in CALENDAR if abs(one - period) <= max(error, reach * (one > LONG_DAY))]
    return float(near[0] if near else round(period) if abs(round(period) - period) <= error else period)


def repeat_score(clock: np.ndarray, left: np.ndarray, period: float) -> float:
    """By how many standard errors the centred values `left` follow those of a `period` before, if they clearly do."""
    later = clock >= clock[0] + period
    now, before = left[later], np.interp(clock[later] - period, clock, left)
    correlation = now @ before / (math.sqrt((now @ now) * (before @ before)) + 1e-300)
    # Neighbours that are alike count as fewer values.
    alike = lag_correlation(left) ** 2
    score = correlation * math.sqrt(len(now) * (1 - alike) / (1 + alike))
    return score if correlation > MIN_CORRELATION and score > STANDARD_ERRORS else 0.0
