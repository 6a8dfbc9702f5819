"""A detector's state is whole after an interrupt, and no copy of it can change it."""

import copy
import pickle
import sys
from functools import partial
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pandas as pd
import pytest
import torch

import mvdp_torch as mv
from mvdp_torch.changepoint import detector as detector_module
from mvdp_torch.changepoint import journal

SERIES = np.random.default_rng(0).normal(size=90) + 6 * (np.arange(90) >= 45)
SMALL = {"max_run_lengths": 6, "window": 16, "warmup": 8}


def started(steps=40, **options):
    detector = mv.ChangepointDetector(**SMALL, **options)
    detector.detect(SERIES[:steps])
    return detector


def rest(detector):
    """The last forecasts, and the changepoints, after the rows that it has not seen."""
    found = detector.detect(SERIES[detector.time :], resume=True)
    return found.steps.forecast[-10:].tolist(), found.changepoints


def interrupted(work, line):
    """Raise KeyboardInterrupt at that `line` among those of the detector that `work` runs. False if it ends first."""
    lines = iter(range(line + 1))

    def trace(frame, event, _):
        if event == "line" and next(lines) == line:
            raise KeyboardInterrupt
        return trace if "changepoint" in frame.f_code.co_filename else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        work()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
    return False


@pytest.mark.parametrize(("method", "stride"), [("compiled", 23), ("exact", 4001)])
@pytest.mark.slow
def test_an_interrupt_at_any_line_leaves_a_whole_step(method, stride, monkeypatch, tmp_path):
    for module in journal, detector_module:
        monkeypatch.setattr(module, "SNAPSHOT_STEPS", 12)
    first, times = started(30, method=method), set()
    right, line = rest(copy.deepcopy(first)), 0
    while interrupted(partial((detector := copy.deepcopy(first)).detect, SERIES[30:60], resume=True), line):
        if len(times) < len(times := times | {detector.time}):
            mv.save(detector, tmp_path / "detector.ckpt")
            assert rest(mv.load(tmp_path / "detector.ckpt")) == right
        assert rest(detector) == right
        line += stride
    assert len(times) >= 2 and times <= {30, 42, 54, 60}


def test_an_error_in_a_callback_loses_no_earlier_update():
    detector = mv.ChangepointDetector(**SMALL)
    for value in SERIES[:40]:
        detector.update(value)
    with pytest.raises(ZeroDivisionError):
        detector.detect(SERIES[40:60], resume=True, on_step=lambda: 1 / 0)
    assert detector.time == 60 and rest(detector) == rest(started())


def assigned(detector):
    (twin := mv.ChangepointDetector(**SMALL, method=detector.config["method"])).load_state_dict(
        detector.state_dict(), assign=True
    )
    return twin


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, assigned, lambda detector: pickle.loads(ForkingPickler.dumps(detector))]
)
@pytest.mark.parametrize("method", ["compiled", "exact"])
def test_a_copy_and_its_original_go_their_own_ways(duplicate, method):
    detector, right = started(method=method), rest(started(method=method))
    assert rest(duplicate(detector)) == right
    detector.posterior.share_memory()
    assert rest(detector) == right


def test_a_state_dict_stays_as_it_was_and_a_refused_one_changes_nothing():
    detector, other = started(), started(20)
    state, right = detector.state_dict(), rest(detector)
    (wider := mv.ChangepointDetector()).update(1.0)
    with pytest.raises(RuntimeError, match="shape"):
        other.load_state_dict(wider.state_dict())
    assert other.time == 20 and rest(copy.deepcopy(other)) == right
    for _ in range(2):
        other.load_state_dict(state, assign=True)
        assert rest(other) == right
    assert all(value.dtype == torch.float64 for value in other.parameters())


def test_a_column_keeps_its_zone_and_later_times_with_none_are_on_the_same_clock():
    polars, times = pytest.importorskip("polars"), pd.date_range("2024-01-01", periods=90, freq="h", tz="Asia/Tokyo")
    detector = mv.ChangepointDetector(**SMALL)
    detector.detect(SERIES[:40], times=polars.from_pandas(pd.Series(times[:40])))
    (found,) = detector.detect(SERIES[40:], times=times[40:].tz_localize(None), resume=True).times
    assert (found, str(found.tz)) == (times[45], "Asia/Tokyo")
