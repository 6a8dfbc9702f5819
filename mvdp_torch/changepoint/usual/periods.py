"""Finding the periods of cycles in a stretch of a series, whose times `clock` count typical steps."""

import math

import numpy as np
from scipy import fft, ndimage

from mvdp_torch.changepoint.usual.robust import clipped, lag_correlation, median, spread

MIN_REPEATS, PADDING = 3.0, 4
# A peak must stand this many nats above the highest that noise would give, in a background of this many frequencies.
PEAK_MARGIN, BACKGROUND = 6.0, 21
# A cycle of few repeats raises its own background. A peak of this share of that height will do, if the series comes
# this much nearer to its earlier values.
FAINT, NEARER = 0.4, 0.25
# Days and weeks in the steps at which people sample. A period that may be one of them is taken to be.
CALENDAR = (24, 48, 96, 144, 168, 288, 720, 1440)
# A longer day has few repeats and a smooth profile, which leave its period less sure than its standard error says.
LONG_DAY = 90
# A longer cycle, such as a week of days, must repeat with this correlation, and this many standard errors of it.
MULTIPLES, LEAST_CORRELATION, STANDARD_ERRORS = (2, 3, 4, 5, 7), 0.15, 4.5


def _periodogram(clock: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Angular frequencies, and there the power of the `steps`' running sum, and that over its background."""
    count = min(round(clock[-1] - clock[0]), 4 * len(steps))
    if count != len(steps) or np.ptp(np.diff(clock)):
        steps = np.diff(np.interp(np.linspace(clock[0], clock[-1], count + 1), clock, np.r_[0, steps.cumsum()]))
    ramp = np.minimum(1, np.minimum(np.arange(count) + 0.5, count - 0.5 - np.arange(count)) / (0.15 * count))
    size = fft.next_fast_len(count, real=True)
    power = np.abs(fft.rfft((steps - steps.mean()) * ramp, PADDING * size)) ** 2
    coarse, frequencies = power[::PADDING], np.arange(len(power)) * (2 * math.pi / (PADDING * size))
    # Noise may be anything from white to a random walk, so the background is measured as both, and the higher taken.
    shape = 2 - 2 * np.cos(frequencies[::PADDING]) + 1e-9
    flat, rising = (ndimage.median_filter(coarse / one, BACKGROUND, mode="mirror") * one for one in (1.0, shape))
    background = np.maximum(flat, rising).repeat(PADDING)[: len(power)] / math.log(2)
    heights = power / (background + 1e-12 * power.max() + 1e-300)
    heights[frequencies * count < 2 * math.pi * MIN_REPEATS] = 0
    return frequencies * count / (clock[-1] - clock[0]), power / (frequencies**2 + 1e-300), heights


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


def _comes_round(clock: np.ndarray, y: np.ndarray, period: float) -> bool:
    """Whether y is far nearer to where it was a `period` ago than half a period ago."""
    later = clock >= clock[0] + period
    whole, half = (y[later] - np.interp(clock[later] - lag, clock, y) for lag in (period, period / 2))
    return bool(later.any()) and spread(whole - median(whole)) < NEARER * spread(half - median(half))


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
    period = 2 * math.pi / _tuned(frequencies[peak], clock, np.clip(np.diff(y) / size, -1e9, 1e9))
    if period > len(y):  # Across a long gap.
        return None
    return period if clear.any() or _comes_round(clock, y, period) else None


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
    return score if correlation > LEAST_CORRELATION and score > STANDARD_ERRORS else 0.0
