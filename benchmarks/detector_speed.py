"""The detector's time a point beside fast-bocpd's online detector, as a stream grows, and on several threads."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from importlib.util import find_spec
from statistics import median
from typing import Any

import numpy as np
from torch import Tensor

from benchmarks.changepoint_peers import ORDINARY, online_peer, standardized
from benchmarks.report import print_table
from mvdp_torch.changepoint import ChangepointDetector, detect_many
from mvdp_torch.data import load_well_log, mean_shifts
from mvdp_torch.errors import InputError

BATCH_SERIES, BATCH_ROWS, PEER_SERIES = 256, 600, 8
STREAM_ROWS, SEGMENT_ROWS = 10_000, 200
MANY_SERIES, MANY_ROWS, THREADS = 1000, 600, 2
TURNS = 3

Rows = Iterator[list[Any]]


def _race(*works: Callable[[], Any], clock: Callable[[], float] = time.process_time, turns: int = TURNS) -> list[float]:
    """Each work's median seconds. They take turns, so that a change in the machine's pace slows all alike."""

    def timed(work: Callable[[], Any]) -> float:
        start = clock()
        work()
        return clock() - start

    return [median(seconds) for seconds in zip(*([timed(work) for work in works] for _ in range(turns)), strict=True)]


def _stream(make: Callable[[], Any], values: Iterable[Any]) -> None:
    detector = make()
    for value in values:
        detector.update(value)


def _peer(series: Iterable[np.ndarray]) -> Callable[[], Any]:
    streams = [standardized(y)[:, 0].tolist() for y in series]

    def work() -> None:
        for values in streams:
            _stream(online_peer, values)

    return work


def _row(work: str, ours: float, against: str, theirs: float) -> list[Any]:
    """From seconds a point."""
    return [work, f"{ours * 1e6:.1f} µs a point", f"{against}: {theirs * 1e6:.1f} µs", f"{ours / theirs:.2f}"]


def _simulated(series: int, rows: int) -> np.ndarray:
    return np.stack([mean_shifts(rows, seed=seed)[0].numpy() for seed in range(series)])


def _well_log() -> Rows:
    y = load_well_log()[0].y.numpy()
    works = partial(ChangepointDetector().detect, y), partial(_stream, ChangepointDetector, y[:, 0].tolist())
    *ours, theirs = _race(*works, _peer([y]))
    for name, seconds in zip(("detect", "update"), ours, strict=True):
        yield _row(f"{name}, well_log", seconds / len(y), "fast-bocpd", theirs / len(y))


def _batch() -> Rows:
    y = _simulated(BATCH_SERIES, BATCH_ROWS)
    universes = {"the constant model, as the peer": ["constant"], "the default models": None}
    works = [
        partial(_stream, partial(ChangepointDetector, models=models, **ORDINARY), y.swapaxes(0, 1))
        for models in universes.values()
    ]
    *ours, theirs = _race(*works, _peer(y[:PEER_SERIES]))
    for name, seconds in zip(universes, ours, strict=True):
        work = f"update, ordinary BOCPD, a batch of {BATCH_SERIES}, {name}"
        yield _row(work, seconds / y.size, "fast-bocpd", theirs / y[:PEER_SERIES].size)


def state_bytes(state: Any) -> int:
    """The size of the tensors in a nested state, and 8 bytes for each other value."""
    if isinstance(state, Tensor):
        return state.nbytes
    if isinstance(state, Mapping | list | tuple):
        return sum(map(state_bytes, state.items() if isinstance(state, Mapping) else state))
    return 8


def _long_stream() -> Rows:
    y = mean_shifts(10 * STREAM_ROWS, 10 * STREAM_ROWS // SEGMENT_ROWS)[0]
    young, old = ChangepointDetector(), ChangepointDetector()
    short, long = _race(partial(young.detect, y[:STREAM_ROWS]), partial(old.detect, y))
    against = f"{STREAM_ROWS:,} points"
    yield _row(f"detect, a stream of {len(y):,} points", long / len(y), against, short / STREAM_ROWS)
    small, large = state_bytes(young.state_dict()), state_bytes(old.state_dict())
    work = "its state, with the changepoints found"
    yield [work, f"{large:,} bytes", f"{against}: {small:,} bytes", f"{large / small:.2f}"]


def _threads() -> Rows:
    run = partial(detect_many, ChangepointDetector(), _simulated(MANY_SERIES, MANY_ROWS))
    one, several = _race(partial(run, n_jobs=1), partial(run, n_jobs=THREADS), clock=time.perf_counter, turns=1)
    work = f"detect_many, {MANY_SERIES:,} series of {MANY_ROWS}, {THREADS} threads, wall time"
    yield [work, f"{several:.1f} s", f"1 thread: {one:.1f} s", f"{several / one:.2f}"]


def _compile() -> None:
    """Compile the kernels, or load them, so that no figure includes that."""
    y = mean_shifts(BATCH_ROWS)[0]
    ChangepointDetector().detect(y)
    _stream(partial(ChangepointDetector, **ORDINARY), y)


def run(splits: int) -> None:
    if not find_spec("fast_bocpd"):
        raise InputError("The detector_speed suite needs fast-bocpd; install mvdp_torch[benchmark].")
    _compile()
    rows = (row for measure in (_well_log, _batch, _long_stream, _threads) for row in measure())
    print_table("The detector's speed", ["Work", "Ours", "Against", "Ratio"], rows)
