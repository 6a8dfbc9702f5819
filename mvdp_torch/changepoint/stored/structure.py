"""Finding cycles, features that move together, and intermittent ones, in a stretch of a series."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import fft, ndimage

from mvdp_torch.changepoint.stored.state import MAX_CYCLES
from mvdp_torch.core.robust import clipped

MIN_POINTS, MIN_REPEATS, PADDING = 24, 3.0, 4
# A period that is given needs fewer repeats.
GIVEN_REPEATS = 1.5
# A peak must stand this many nats above the highest that noise would give, in a background of this many frequencies.
PEAK_MARGIN, BACKGROUND = 6.0, 21
HARMONIC_HEIGHT, MAX_SOUGHT = 5.0, 12
# A profile is tried for up to this many of the main wave's periods, and each of its values costs this many nats.
MAX_MULTIPLE, PROFILE_COST = 12, 1.5
# A slower wave sets the period that is reported, if it is this high beside the main one.
MIN_AMPLITUDE = 0.15
# A wave that is two flat stretches, and this long, is a run of changes.
LONG_PERIOD = 40.0
PARTNER_WINDOW, PARTNER_MARGIN = 32, 4.0
# A feature must leave zero this many times, and at this share of its steps; rarer zeros are outliers or segments.
MIN_DEPARTURES, DEPARTURE_SHARE = 3, 0.03
# The zeros of a sparser feature than one value in this many do not count among those steps.
SPARSE = 10
# Values that leave zero by no more than this many of their least steps are small counts.
SMALL_COUNT = 2


def _heights(clock: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Angular frequencies, and there the periodogram of the `steps`, between the times `clock`, over its background."""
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
    return frequencies * count / (clock[-1] - clock[0]), heights


def _waves(frequencies: np.ndarray, clock: np.ndarray) -> np.ndarray:
    angles = clock[:, None] * frequencies
    return np.concatenate([np.cos(angles), np.sin(angles)], 1)


def _solve(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    gram = design.T @ design
    return np.linalg.solve(gram + np.diag(1e-9 * gram.diagonal() + 1e-12 * len(target)), design.T @ target)


def _fit(
    frequencies: np.ndarray, clock: np.ndarray, steps: np.ndarray, tune: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Robust Gauss-Newton steps on the differences. Returns the frequencies, their amplitudes, and what is left."""
    count, centred, span = len(frequencies), clock - clock.mean(), clock[-1] - clock[0]
    amplitudes = np.zeros(2 * count)
    for iteration in range(6):
        waves = _waves(frequencies, centred)
        left = clipped(steps - np.diff(waves @ amplitudes))
        if moving := tune and 0 < iteration < 5:
            slopes = (waves[:, :count] * amplitudes[count:] - waves[:, count:] * amplitudes[:count]) * centred[:, None]
            waves = np.concatenate([waves, slopes], 1)
        change = _solve(np.diff(waves, axis=0), left)
        amplitudes = amplitudes + change[: 2 * count]
        if moving:
            frequencies = np.minimum(frequencies + np.clip(change[2 * count :], -1 / span, 1 / span), math.pi)
    left = clipped(steps - np.diff(_waves(frequencies, centred) @ amplitudes))
    turned = (amplitudes[:count] - 1j * amplitudes[count:]) * np.exp(-1j * frequencies * clock.mean())
    return frequencies, np.c_[turned.real, -turned.imag], left


def _is_square(frequency: float, clock: np.ndarray, y: np.ndarray) -> bool:
    """Whether two levels that take turns fit better than a sinusoid and its first overtone."""
    phase, centred = clock * frequency / (2 * math.pi) % 1, clipped(y - np.polyval(np.polyfit(clock, y, 1), clock))
    centred, bins = centred - centred.mean(), (phase * 64).astype(int)
    design = _waves(frequency * np.arange(1, 3), clock)
    smooth = centred @ design @ _solve(design, centred)
    sums, counts = (np.r_[0, np.bincount(bins, values, 64).cumsum()] for values in (centred, None))
    inside = np.abs(counts[:, None] - counts)
    return bool(((sums[:, None] - sums) ** 2 * len(y) / np.maximum(inside * (len(y) - inside), 1)).max() > smooth)


def cycle_values(waves: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """The sum (n,) of the `waves` (cycles, 3) at the times `clock`."""
    return _waves(waves[:, 0], clock) @ waves[:, 1:].T.ravel()


def main_period(waves: np.ndarray) -> float:
    """Of the highest wave, or NaN."""
    return float(2 * math.pi / waves[np.hypot(waves[:, 1], waves[:, 2]).argmax(), 0]) if len(waves) else math.nan


def whole_period(waves: np.ndarray) -> float:
    """Of the slowest marked wave that has the highest as an overtone, or NaN."""
    if not len(waves):
        return math.nan
    periods, heights = 2 * math.pi / waves[:, 0], np.hypot(waves[:, 1], waves[:, 2])
    multiples = periods / main_period(waves)
    fits = (np.abs(multiples - np.rint(multiples)) < 0.02 * multiples) & (heights >= MIN_AMPLITUDE * heights.max())
    return float(periods[fits].max())


def _profile(period: int, clock: np.ndarray, steps: np.ndarray) -> np.ndarray | None:
    """A value for each phase (period,), from the `steps` between whole times, unless a phase has too few."""
    single = np.diff(clock) == 1
    phase, steps = clock[1:][single] % period, steps[single]
    if (counts := np.bincount(phase, minlength=period)).min() < MIN_REPEATS:
        return None
    ordered, starts = steps[np.lexsort((steps, phase))], counts.cumsum() - counts
    rises = (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2
    # The noise in neighbouring steps cancels in their means, and not in their medians.
    for _ in range(3):
        rises += np.bincount(phase, clipped(steps - rises[phase]), period) / counts
    return (rises - rises.mean()).cumsum()


def _sharpened(waves: np.ndarray, periods: Iterable[float], clock: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The `waves`, or all the overtones of one of the `periods` if they fit better, as with office hours."""

    def loss(cycle: np.ndarray, values: int) -> float:
        left = steps - np.diff(cycle)
        return len(left) * math.log(np.abs(left - np.median(left)).mean() + 1e-12) + PROFILE_COST * values

    whole = np.rint(clock).astype(np.int64)
    if np.abs(clock - whole).max() > 1e-6:
        return waves
    least = loss(cycle_values(waves, clock), 2 * len(waves))
    for period in sorted({round(one) for one in periods if 2 <= round(one) <= 2 * MAX_CYCLES}):
        profile = _profile(period, whole, steps)
        if profile is not None and (tried_loss := loss(profile[whole % period], period - 1)) < least:
            orders = np.arange(1, period // 2 + 1)
            spectrum = fft.rfft(profile)[1:] * np.where(2 * orders == period, 1, 2) / period
            least, waves = tried_loss, np.c_[2 * math.pi * orders / period, spectrum.real, -spectrum.imag]
    return waves


def find_cycles(clock: np.ndarray, y: np.ndarray, periods: Sequence[float] = ()) -> np.ndarray:
    """The waves (cycles, 3) in y (n,) at the times `clock`: angular frequency, cosine and sine. `periods` are known."""
    known = ~np.isnan(y)
    clock, y, nothing = clock[known], y[known], np.zeros((0, 3))
    if len(y) < MIN_POINTS or clock[-1] - clock[0] < MIN_POINTS - 1 or not (size := np.abs(clipped(np.diff(y))).max()):
        return nothing
    steps = np.clip(np.diff(y) / size, -1e9, 1e9)
    if periods:
        seen = [period for period in periods if GIVEN_REPEATS * period <= clock[-1] - clock[0]]
        overtones = [k / period for k in range(1, MAX_SOUGHT + 1) for period in seen if 2 * k <= period]
        chosen = 2 * math.pi * np.array(list(dict.fromkeys(np.round(overtones, 12)))[: min(MAX_SOUGHT, len(y) // 6)])
        if not len(chosen):
            return nothing
        waves = np.c_[chosen, _fit(chosen, clock, steps, tune=False)[1]]
        return _sharpened(waves, seen, clock, steps) * (1, size, size)
    chosen, amplitudes, left = np.zeros(0), np.zeros((0, 2)), clipped(steps)
    while len(chosen) < min(MAX_SOUGHT, len(y) // 8):
        frequencies, heights = _heights(clock, left)
        width = 2 * math.pi / (clock[-1] - clock[0])
        needed = np.full(len(heights), (math.log(len(y)) + PEAK_MARGIN) * (1 + 6 / BACKGROUND))
        # At the highest frequency there is a cosine alone, whose power has a longer tail.
        needed[frequencies > frequencies[-1] - width] *= 2
        if len(chosen):
            # An overtone is looked for in few places, so it need not stand as high.
            multiple = frequencies / chosen.min()
            needed[np.abs(multiple - np.rint(multiple)) * chosen.min() < width / 3] = HARMONIC_HEIGHT
            heights[(np.abs(frequencies[:, None] - chosen) < 1.5 * width).any(1)] = 0
        if heights[peak := np.argmax(heights / needed)] < needed[peak]:
            break
        chosen, amplitudes, left = _fit(np.r_[chosen, frequencies[peak]], clock, steps, tune=True)
    if not len(chosen):
        return nothing
    main = main_period(waves := np.c_[chosen, amplitudes])
    if main > LONG_PERIOD and _is_square(2 * math.pi / main, clock, np.r_[0, steps.cumsum()]):
        return nothing
    return _sharpened(waves, main * np.arange(1, MAX_MULTIPLE + 1), clock, steps) * (1, size, size)


def find_partners(y: np.ndarray) -> np.ndarray:
    """For each feature of y (n, d), the earlier one whose steps are most correlated with its own at times, or -1."""
    features, windows = y.shape[1], (len(y) - 1) // PARTNER_WINDOW
    # With so few features, a correlation that is yet to come can be waited for.
    partners = np.arange(features) - 1 if features <= 3 else np.full(features, -1)
    if features < 3 or not windows:
        return partners
    steps = np.nan_to_num(np.diff(y, axis=0))[-windows * PARTNER_WINDOW :]
    steps = np.stack([clipped(column) for column in steps.T], 1).reshape(windows, PARTNER_WINDOW, features)
    steps = steps / (np.abs(steps).max(1, keepdims=True) + 1e-300)
    steps = steps / (np.linalg.norm(steps, axis=1, keepdims=True) + 1e-300)
    # Differenced noise has correlations of variance 1.5 / window.
    squares = sum((part.T @ part) ** 2 for part in steps) * PARTNER_WINDOW / 1.5
    margin = PARTNER_MARGIN + 2 * math.log(features)
    excess = np.tril(squares - windows - 2 * math.sqrt(windows * margin) - 2 * margin, -1)
    return np.where(excess.max(1) > 0, excess.argmax(1), partners)


def is_intermittent(y: np.ndarray) -> bool:
    """Whether y (n,) often passes between exactly zero and values far from it."""
    y = y[~np.isnan(y)]
    departs = (y[:-1] == 0) & (y[1:] != 0)
    if departs.sum() < max(MIN_DEPARTURES, DEPARTURE_SHARE * min(len(y), SPARSE * int(np.count_nonzero(y)))):
        return False
    return bool(np.median(np.abs(y[1:][departs])) > (SMALL_COUNT + 0.1) * np.diff(np.unique(y)).min())
