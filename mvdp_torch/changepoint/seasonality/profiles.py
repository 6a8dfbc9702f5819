"""A cycle's profile, its value at evenly spaced phases, fitted so that changes of level and outliers do not bend it."""

import math

import numpy as np
from scipy import fft, ndimage

from mvdp_torch.core.periods import rounded
from mvdp_torch.core.robust import clipped, lag_correlation, median

MIN_BINS, MIN_WINDOW = 48, 15
# Of a harmonic, in nats, beyond the log of how many there were to choose from.
HARMONIC_COST = 1.5
# Two levels that take turns must fit better than this many harmonics to be a square wave.
SMOOTH_HARMONICS = 2


def profile_at(profile: np.ndarray, period: float, clock: np.ndarray) -> np.ndarray:
    return np.interp(clock / period % 1 * len(profile), np.arange(len(profile) + 1), np.r_[profile, profile[0]])


def running_level(clock: np.ndarray, y: np.ndarray, period: float, robust: bool = True) -> np.ndarray:
    """The running median or mean over whole periods, which follows trends and holds no cycle."""
    later = clock >= clock[0] + period
    rises = y[later] - np.interp(clock[later] - period, clock, y)
    trend = median(rises) / period * (clock - clock[0]) if len(rises) else 0.0
    points = period * (len(y) - 1) / (clock[-1] - clock[0])
    window = min(round(points * math.ceil(MIN_WINDOW / points)), len(y))
    if robust:
        return trend + ndimage.median_filter(y - trend, window | 1, mode="reflect")
    level = ndimage.uniform_filter1d(np.clip(y - trend, *np.quantile(y - trend, [0.02, 0.98])), window)
    return trend + level[np.arange(len(y)).clip(window // 2, len(y) - (window + 1) // 2)]


def _by_bin(values: np.ndarray, bins: np.ndarray, size: int, robust: bool) -> np.ndarray:
    """The median or the mean in each bin. An empty one takes its neighbours'."""
    counts = np.bincount(bins, minlength=size)
    seen = np.flatnonzero(counts)
    if robust:
        ordered, starts = values[np.lexsort((values, bins))], (counts.cumsum() - counts)[seen]
        centres = (ordered[starts + (counts[seen] - 1) // 2] + ordered[starts + counts[seen] // 2]) / 2
    else:
        centres = np.bincount(bins, values, size)[seen] / counts[seen]
    return np.interp(np.arange(size), seen, centres, period=size)


def _significant(spectrum: np.ndarray, left: np.ndarray, period: float) -> np.ndarray:
    """Which harmonics stand above autoregressive noise like that `left` by the fit. Where many do, less is asked."""
    correlation, orders = max(lag_correlation(left), 0.0), np.arange(1, len(spectrum) + 1)
    colour = (1 - correlation**2) / (1 + correlation**2 - 2 * correlation * np.cos(2 * math.pi * orders / period))
    noise = left.var() / max(len(left) - 2 * len(spectrum), len(left) / 4) * colour
    heights = np.abs(spectrum) ** 2 / (noise + 1e-300)
    ranked = np.argsort(-heights)
    gains = np.r_[0, (np.minimum(heights[ranked], 1e6) - np.log(len(heights) / orders) - HARMONIC_COST).cumsum()]
    return np.isin(orders - 1, ranked[: gains.argmax()])


def fit_profile(clock: np.ndarray, y: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """The profile (bins,), with a mean of 0, and the clipped residuals. It and the level are fitted in turn."""
    on_grid = period % 1 == 0 and not (clock % 1).any()
    size = int(period) if on_grid else math.ceil(period) * math.ceil(MIN_BINS / period)
    bins, most = np.rint(clock / period % 1 * size).astype(int) % size, max(int(min(period / 2, len(y) / 4)), 1)
    profile, left = np.zeros(size), y - running_level(clock, y, period, robust=False)
    for iteration in range(5):
        spectrum = fft.rfft(profile + _by_bin(left if iteration < 2 else clipped(left), bins, size, iteration < 2))
        spectrum[0] = spectrum[most + 1 :] = 0
        profile = fft.irfft(spectrum, size)
        left = y - profile_at(profile, period, clock)
        left -= running_level(clock, left, period)
    spectrum[1 : most + 1] *= _significant(spectrum[1 : most + 1] / size, clipped(left), period)
    smooth = fft.irfft(spectrum, size)
    return smooth, clipped(left + profile_at(profile - smooth, period, clock))


def refined_period(clock: np.ndarray, left: np.ndarray, profile: np.ndarray, period: float) -> float:
    """One Gauss-Newton step, rounded to whole steps or days where the data allow that."""
    slope = profile_at(profile, period, clock + 0.25) - profile_at(profile, period, clock - 0.25)
    design = -2 * slope * (clock - clock.mean()) / period
    if not (information := design @ design):
        return rounded(period, 0.5, 0.5)
    correlation, limit = max(lag_correlation(left), 0.0), period**2 / (clock[-1] - clock[0]) / 8
    error = left.std() * math.sqrt((1 + correlation) / (1 - correlation) / information)
    change = float(np.clip(design @ left / information, -limit, limit))
    return max(rounded(period + change, min(4 * error + abs(change), limit), 0.75 * limit), 2.0)


def harmonics(profile: np.ndarray) -> int:
    spectrum = np.abs(fft.rfft(profile))
    return int((spectrum > 1e-9 * spectrum.max()).sum())


def is_square(profile: np.ndarray) -> bool:
    """Whether two levels fit the profile better than its first harmonics do."""
    smooth = 2 * (np.abs(fft.rfft(profile)[1 : SMOOTH_HARMONICS + 1]) ** 2).sum() / len(profile)
    coarse = np.arange(0, len(profile) + 1, max(len(profile) // 128, 1))
    sums, inside = np.r_[0, profile.cumsum()][coarse], np.abs(coarse[:, None] - coarse)
    square = (sums[:, None] - sums) ** 2 * len(profile) / np.maximum(inside * (len(profile) - inside), 1)
    return bool(square.max() > smooth)
