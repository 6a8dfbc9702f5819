"""How rare a step is, judged by the series' own past and not by a model's tails.

Each channel is one statistic: a feature's mean over a window, its negative, a surprise, or a fall. It keeps its
highest block maxima. Among those, a value's rate is its rank over the steps seen. Beyond them the tail is Pareto, with
the Hill estimate of its index averaged over that estimate's own error.
"""

import math
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels.state import ALERT, FRESH, PEAKS, PER_FEATURE, WINDOWS, State
from mvdp_torch.core.compiling import inlined, internal, lean

# The fewest block maxima from which a tail is estimated, and the fewest steps in a block.
MIN_BLOCKS, BLOCK = 6, 16
# The prior of the tail's index is worth this many peaks.
PRIOR_INDEX, PRIOR_PEAKS = 0.15, 4
# A value beyond all the past needs no margin if, within so many steps, a change no older than the next is likely.
NOVEL_STEPS, RECENT_STEPS = 16, 64
# An event lasts until so many steps have passed without an extreme value.
QUIET = 48
# The steps that count are at most this many times the age of the oldest peak.
TREND_SPAN = 2
# A fall is of the last FALL_STEPS of FALL_SPAN values. So many extreme falls are forgotten, so a repeat is extreme.
FALL_STEPS, FALL_SPAN, SPARED_FALLS = 4, 32, 4
GOLDEN = 0.6180339887498949


@inlined
def _steps(channel: Any, memory: float) -> float:
    return min(channel.count, memory)


@inlined
def _span(channel: Any, memory: float) -> float:
    """The steps from which the peaks come. Under a trend they are all recent, and say nothing of the steps before."""
    oldest = channel.count
    for i in range(PEAKS):
        oldest = min(oldest, channel.times[i])
    return min(_steps(channel, memory), TREND_SPAN * (channel.count - oldest))


@inlined
def _rate(channel: Any, value: float, memory: float, rounding: float) -> float:
    """How often a step begins an excursion to at least this `value`."""
    if not channel.index or value <= channel.peaks[PEAKS - 1]:
        return 1.0
    rank = 1
    while rank <= PEAKS and channel.peaks[rank - 1] >= value:
        rank += 1
    if rank > 1:
        return rank / _span(channel, memory)
    excess = math.log(max((value - channel.centre) / max(channel.peaks[0] - channel.centre + rounding, 1e-300), 1.0))
    return (1 + excess / channel.index / channel.shape) ** -channel.shape / _span(channel, memory)


@internal
def _close_block(channel: Any, blocks: int, memory: float, rounding: float) -> None:
    """Keep the block's maximum if it is among the peaks, forget old ones, and estimate the tail again."""
    peaks, times, kept = channel.peaks, channel.times, 0
    for i in range(PEAKS):
        if peaks[i] > -math.inf and times[i] > channel.count - memory:
            peaks[kept], times[kept], kept = peaks[i], times[i], kept + 1
    peaks[kept:] = -math.inf
    place = kept
    while place and peaks[place - 1] < channel.highest:
        place -= 1
        if place + 1 < PEAKS:
            peaks[place + 1], times[place + 1] = peaks[place], times[place]
    if place < PEAKS and channel.highest > -math.inf:
        peaks[place], times[place], kept = channel.highest, channel.count, min(kept + 1, PEAKS)
    channel.highest, used = -math.inf, min(kept - 1, blocks // 2)
    if blocks >= MIN_BLOCKS and used > 0:
        base, total = peaks[used] - channel.centre, 0.0
        for i in range(used):
            total += math.log((peaks[i] - channel.centre + rounding) / (base + rounding)) if base > 0 else PRIOR_INDEX
        channel.shape = used + PRIOR_PEAKS
        channel.index = (total + PRIOR_INDEX * PRIOR_PEAKS) / channel.shape


@inlined
def _feed(channel: Any, value: float, block: int, memory: float, rounding: float) -> float:
    """The `value`'s rate, before the channel takes it in."""
    rate = _rate(channel, value, memory, rounding)
    channel.count, channel.highest = channel.count + 1, max(channel.highest, value)
    # The centre is a mean in which no value counts as more than an ordinary peak, on either side.
    reach = abs(channel.peaks[PEAKS // 2] - channel.centre)
    channel.centre += min(max(value - channel.centre, -reach), reach) / _steps(channel, memory)
    if channel.count % block == 0:
        _close_block(channel, channel.count // block, memory, rounding)
    return rate


@inlined
def _note(monitor: Any, channel: Any, rate: float, window: int) -> None:
    channel.rate = rate
    if rate < monitor.rate:
        monitor.rate, monitor.window = rate, window


@inlined
def _watch_fall(monitor: Any, channel: Any, ring: np.ndarray, count: int, rounding: float) -> None:
    """The log of the lowest earlier value over its highest late one, for a feature that is positive.

    Unlike a mean it forgets old levels, so it sees a fall to where the series has been before.
    """
    low, high, channel.rate = math.inf, 0.0, 1.0
    for age in range(FALL_STEPS):
        high = max(high, ring[(count - 1 - age) & (len(ring) - 1)])
    for age in range(FALL_STEPS, FALL_SPAN):
        low = min(low, ring[(count - 1 - age) & (len(ring) - 1)])
    if low <= 0 or high <= 0:
        return
    fall = math.log(low / high)
    _note(monitor, channel, _rate(channel, fall, monitor.memory, rounding / low), 2 * FALL_STEPS)
    is_extreme = channel.rate < monitor.limit
    monitor.falls += (is_extreme and not monitor.is_pending) - monitor.falls / monitor.memory
    if monitor.falls > SPARED_FALLS or not (is_extreme or monitor.is_pending):
        _feed(channel, fall, BLOCK, monitor.memory, rounding / low)


@internal
def _watch_feature(state: State, f: int, y: float) -> None:
    monitor, feature, ring, time = state.monitor[0], state.features[f], state.latest[f], state.series[0].time
    channels, rounding = state.channels[f * PER_FEATURE :], 2 * feature.floor
    grain = rounding / state.forecast[f, FRESH].scale
    _note(monitor, channels[0], _feed(channels[0], abs(feature.surprise), BLOCK, monitor.memory, grain), 1)
    count, total, taken = channels[0].count, 0.0, 0
    ring[(count - 1) % len(ring)] = y
    for i in range(len(WINDOWS)):
        if count < WINDOWS[i]:
            break
        while taken < WINDOWS[i]:
            total, taken = total + ring[(count - 1 - taken) & (len(ring) - 1)], taken + 1
        # A long window goes on moving after an event has ended, which is no news.
        is_echo = feature.in_event and monitor.quiet <= time < monitor.covered + taken
        for side in range(2):
            channel, mean = channels[1 + 2 * i + side], (1 - 2 * side) * total / taken
            # Among fewer blocks than the peaks, a record is common.
            if channel.peaks[PEAKS - 1] > -math.inf and mean > channel.peaks[0] + rounding / 2 and not is_echo:
                monitor.novel_at = time
            rate = _feed(channel, mean, max(BLOCK, taken), monitor.memory, rounding)
            _note(monitor, channel, 1.0 if is_echo else rate, taken)
    if count >= FALL_SPAN:
        _watch_fall(monitor, channels[PER_FEATURE - 1], ring, count, rounding)


@inlined
def _tail_probability(state: State, score: float, rate: float) -> float:
    """The score's rank among the latest ones, with ties broken evenly. Beyond them, its channel's `rate` is used."""
    scores, count, above, level = state.scores, state.channels[-1].count - 1, 0, 1
    size = min(count, len(scores))
    for i in range(size):
        above, level = above + (scores[i] > score), level + (scores[i] == score)
    scores[count % len(scores)] = score
    probability = (above + level * (1 - count * GOLDEN % 1)) / (size + 1)
    return probability if above else min(probability, rate)


@inlined
def _is_new(state: State) -> bool:
    """Whether a feature that had no part in the last event is extreme. One that had prolongs that event."""
    monitor, time, is_new, is_echo = state.monitor[0], state.series[0].time, False, False
    for f in range(len(state.features)):
        feature, rate = state.features[f], 1.0
        for channel in state.channels[f * PER_FEATURE : (f + 1) * PER_FEATURE]:
            rate = min(rate, channel.rate * len(state.features) / monitor.limit)
        is_new |= rate < 1 and not feature.in_event
        is_echo |= feature.in_event and rate < 1
    if is_echo and time < monitor.stale:
        monitor.quiet = time + QUIET
    return is_new


@lean
def watch(state: State, y: np.ndarray, score: float) -> float:
    """Judge an observation and its outlier `score`, and return its tail probability. Sets ALERT if it may be an event.

    `monitor.rate` becomes the least of the channels' rates, over their limit.
    """
    monitor, series, last = state.monitor[0], state.series[0], state.channels[-1]
    monitor.rate = 1.0
    for f in range(len(y)):
        if not math.isnan(y[f]):
            # Where covariates explain the values, their range says nothing.
            _watch_feature(state, f, y[f] - state.forecast[f, FRESH].loc * (state.covariates.shape[1] > 0))
    monitor.rate *= len(y)
    last.rate = _feed(last, score, BLOCK, monitor.memory, 0.0)
    if len(y) > 1:
        _note(monitor, last, last.rate, 1)
    monitor.rate /= monitor.limit
    best = state.hypotheses[series.best]
    is_recent = best.start > max(monitor.covered, series.time - RECENT_STEPS) and best.probability > monitor.likely
    is_novel = is_recent and monitor.novel_at >= max(series.time - NOVEL_STEPS, monitor.quiet)
    monitor.is_extreme = _is_new(state) if series.time < monitor.quiet else monitor.rate < 1 or is_novel
    is_sure = best.start > monitor.covered and best.probability > monitor.sure and series.time >= monitor.recheck
    if monitor.is_extreme or is_sure or monitor.is_pending:
        series.news |= ALERT
    return _tail_probability(state, score, last.rate)
