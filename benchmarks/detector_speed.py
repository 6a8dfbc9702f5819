"""The time of the detector's `update` beside fast-bocpd's online detector, and its cost as a stream grows."""

import time
from collections.abc import Iterator, Mapping, Sequence
from importlib.util import find_spec
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from benchmarks.report import TARGET_COLUMNS, Target, print_table
from mvdp_torch.changepoint import ChangepointDetector
from mvdp_torch.data import load_well_log, mean_shifts
from mvdp_torch.errors import InputError

BATCH_SERIES, BATCH_ROWS = 256, 600
STREAM_ROWS, SEGMENT_ROWS = 1000, 200
# Detectors take turns, so that a change in the machine's pace slows all alike. Shorter turns than this would charge
# the peer for refilling the caches.
TURN_ROWS = 150
# What still counts as the same, given the noise of timing.
SAME = 1.2


def _race(*runners: tuple[Any, Sequence[Any] | Tensor]) -> list[float]:
    """The CPU seconds a step that each detector takes over its stream."""
    totals, turns = [0.0] * len(runners), min(len(stream) for _, stream in runners) // TURN_ROWS
    for turn in range(turns):
        for index, (detector, stream) in enumerate(runners):
            part, start = stream[len(stream) * turn // turns : len(stream) * (turn + 1) // turns], time.process_time()
            for value in part:
                detector.update(value)
            totals[index] += (time.process_time() - start) / len(stream)
    return totals


def _peer(y: Tensor) -> tuple[Any, list[float]]:
    """The peer, with its default of 200 run lengths, and y (time, 1) as it takes it."""
    import fast_bocpd as peer

    detector = peer.OnlineChangeDetector(peer.BOCPD(peer.GaussianNIG(0, 1, 1, 1), peer.ConstantHazard(100)))
    return detector, ((y - y.mean()) / y.std())[:, 0].tolist()


def _against_peer(work: str, bound: float, ours: float, theirs: float) -> list[str]:
    note = f"{ours * 1e6:.1f} µs a point; fast-bocpd {theirs * 1e6:.1f} µs"
    return Target("times the peer's time", "≤", bound).row(work, ours / theirs, note)


def _well_log() -> Iterator[list[str]]:
    y = load_well_log()[0].y
    ours, *theirs = _race((ChangepointDetector(max_run_lengths=50), y), *(_peer(y) for _ in range(3)))
    yield _against_peer("Robust detector, well_log, 50 run lengths", 100, ours, fmean(theirs))


def _batch() -> Iterator[list[str]]:
    y = torch.stack([mean_shifts(BATCH_ROWS, seed=seed)[0] for seed in range(BATCH_SERIES)], 1)
    universes = {"the constant model, as the peer": ["constant"], "the default models": None}
    runners = [(ChangepointDetector(beta_p=0, beta_rlm=0, models=models), y) for models in universes.values()]
    times = _race(*runners, *map(_peer, y.unbind(1)[:8]))
    for name, ours in zip(universes, times, strict=False):
        work = f"Ordinary BOCPD, {BATCH_SERIES} series, {name}"
        yield _against_peer(work, 1, ours / BATCH_SERIES, fmean(times[len(runners) :]))


def state_bytes(state: Any) -> int:
    """The size of the tensors in a nested state, and 8 bytes for each other value."""
    if isinstance(state, Tensor):
        return state.nbytes
    if isinstance(state, Mapping | list | tuple):
        return sum(map(state_bytes, state.items() if isinstance(state, Mapping) else state))
    return 8


def _long_stream() -> Iterator[list[str]]:
    y = mean_shifts(10 * STREAM_ROWS, 10 * STREAM_ROWS // SEGMENT_ROWS)[0]
    young, old = ChangepointDetector(), ChangepointDetector()
    short, long = _race((young, y[:STREAM_ROWS]), (old, y))
    small, large = state_bytes(young.state_dict()), state_bytes(old.state_dict())
    work = f"A stream of {len(y):,} points against {STREAM_ROWS:,}"
    yield Target("ratio of times a point", "≤", SAME).row(
        work, long / short, f"{long * 1e3:.2f} ms; {short * 1e3:.2f} ms"
    )
    note = f"{large:,} bytes; {small:,} bytes; both include the changepoints found"
    yield Target("ratio of state sizes", "≤", SAME).row(work, large / small, note)


def run(splits: int) -> None:
    if not find_spec("fast_bocpd"):
        raise InputError("The detector_speed suite needs fast-bocpd; install mvdp_torch[benchmark].")
    measures = (_well_log, _batch, _long_stream)
    print_table("The detector's speed", TARGET_COLUMNS, (row for measure in measures for row in measure()))
