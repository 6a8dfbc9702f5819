"""The time of the detector's `update` beside fast-bocpd's online detector, and its cost as a stream grows."""

from collections.abc import Iterable, Iterator, Mapping
from importlib.util import find_spec
from statistics import median
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.benchmark.report import TARGET_COLUMNS, Target, print_table, seconds
from mvdp_torch.changepoint import ChangepointDetector
from mvdp_torch.data import load_well_log, mean_shifts
from mvdp_torch.errors import InputError

BATCH_SERIES, BATCH_ROWS = 256, 600
STREAM_ROWS, SEGMENT_ROWS = 2000, 200
# What still counts as the same, given the noise of timing.
SAME = 1.2


def _feed(detector: Any, stream: Iterable[Any]) -> float:
    def work() -> None:
        for value in stream:
            detector.update(value)

    return seconds(work)


def _peer(y: Tensor) -> float:
    """Seconds a point on y (time, 1), with the peer's default of 200 run lengths."""
    import fast_bocpd as peer

    values, times = ((y - y.mean()) / y.std())[:, 0].tolist(), []
    for _ in range(3):
        detector = peer.OnlineChangeDetector(peer.BOCPD(peer.GaussianNIG(0, 1, 1, 1), peer.ConstantHazard(100)))
        times.append(_feed(detector, values) / len(values))
    return median(times)


def _against_peer(work: str, bound: float, ours: float, theirs: float) -> list[str]:
    note = f"{ours * 1e6:.1f} µs a point; fast-bocpd {theirs * 1e6:.1f} µs"
    return Target("times the peer's time", "≤", bound).row(work, ours / theirs, note)


def _well_log() -> Iterator[list[str]]:
    y = load_well_log()[0].y
    ours = _feed(ChangepointDetector(max_run_lengths=50), y) / len(y)
    yield _against_peer("Robust detector, well_log, 50 run lengths", 100, ours, _peer(y))


def _batch() -> Iterator[list[str]]:
    y = torch.stack([mean_shifts(BATCH_ROWS, seed=seed)[0] for seed in range(BATCH_SERIES)], 1)
    theirs = median(_peer(one) for one in y.unbind(1)[:8])
    for name, models in (("the constant model, as the peer", ["constant"]), ("the default models", None)):
        ours = _feed(ChangepointDetector(beta_p=0, beta_rlm=0, models=models), y) / y.numel()
        yield _against_peer(f"Ordinary BOCPD, {BATCH_SERIES} series, {name}", 1, ours, theirs)


def state_bytes(state: Any) -> int:
    """The size of the tensors in a nested state, and 8 bytes for each other value."""
    if isinstance(state, Tensor):
        return state.nbytes
    if isinstance(state, Mapping | list | tuple):
        return sum(map(state_bytes, state.items() if isinstance(state, Mapping) else state))
    return 8


def _long_stream() -> Iterator[list[str]]:
    y = mean_shifts(10 * STREAM_ROWS, 10 * STREAM_ROWS // SEGMENT_ROWS)[0]
    detector = ChangepointDetector()
    first, small = _feed(detector, y[:STREAM_ROWS]), state_bytes(detector.state_dict())
    whole, large = first + _feed(detector, y[STREAM_ROWS:]), state_bytes(detector.state_dict())
    work, short, long = f"A stream of {len(y):,} points against {STREAM_ROWS:,}", first / STREAM_ROWS, whole / len(y)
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
