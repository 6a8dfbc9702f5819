"""Detectors that earlier formats stored carry on as they did, and gain what is new."""

import copy
import json

import numpy as np
import pytest
import torch

import mvdp_torch as mv
from mvdp_torch.changepoint.segment_models import FIRST_DEFAULTS
from mvdp_torch.changepoint.stored.state import HISTORY
from tests.changepoint.stored_detectors import CASES, FOLDER, SMALL, answers, data, feed, uncertainties
from tests.release.stored_files import FIXTURES, STOP, STREAM, carry_on

pytestmark = pytest.mark.slow


def recorded(path):
    return pytest.approx(json.loads(path.with_suffix(".json").read_text()), rel=1e-6)


def state_in(path):
    return torch.load(path)["state_dict"]


def stream_path(version):
    return FIXTURES / f"format_{version}" / "stream" / "detector.ckpt"


@pytest.mark.parametrize("name", CASES)
def test_a_batch_or_a_warm_up_carries_on_also_when_saved_again(name, tmp_path):
    detector = mv.load(path := FOLDER / f"{name}.ckpt")
    assert detector.time == CASES[name][2]
    mv.save(detector, tmp_path / "again.ckpt")
    for one in copy.deepcopy(detector), mv.load(tmp_path / "again.ckpt"), detector:
        assert answers(one, name) == recorded(path)


@pytest.mark.parametrize("name", CASES)
def test_a_stored_detector_is_as_sure_as_it_was(name):
    then = json.loads((FOLDER / f"{name}.uncertainties.json").read_text())
    assert uncertainties(mv.load(FOLDER / f"{name}.ckpt"), name) == pytest.approx(then, rel=1e-6)


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("version", [1, 2])
def test_a_default_detector_takes_a_stored_state_dict_and_hands_it_on(version, assign):
    first, second, state = mv.ChangepointDetector(), mv.ChangepointDetector(), state_in(stream_path(version))
    keys = list(state)
    first.load_state_dict(state, assign=assign)
    second.load_state_dict(first.state_dict(), assign=assign)
    assert list(state) == keys
    assert carry_on(first) == carry_on(second) == recorded(stream_path(version))


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_state_of_another_size_is_refused_and_changes_nothing(version):
    (detector := mv.ChangepointDetector(**SMALL)).update(1.0)
    config = dict(detector.config)
    with pytest.raises(RuntimeError, match="shape"):
        detector.load_state_dict(state_in(stream_path(version)))
    assert (detector.time, detector.config) == (1, config)


@pytest.mark.parametrize("version", [1, 2])
def test_an_index_that_is_out_of_range_is_refused(version):
    extra = (state := state_in(stream_path(version)))["_extra_state"]
    (extra["state"]["best_slot"] if version == 1 else extra["arrays"]["series.best"]).data = torch.tensor([50])
    with pytest.raises(RuntimeError, match="out of range"):
        mv.ChangepointDetector().load_state_dict(state)


def test_a_stored_exact_detector_becomes_what_a_new_one_would_be():
    name = "exact_batch"
    stored, new = mv.load(FOLDER / f"{name}.ckpt"), mv.ChangepointDetector(**SMALL, **CASES[name][0])
    feed(new, name, stored.time)
    torch.testing.assert_close(dict(stored.named_parameters()), dict(new.named_parameters()))
    torch.testing.assert_close(stored.run_length_posterior(), new.run_length_posterior())
    torch.testing.assert_close(*(one.forecast(data(name)[1][43:46], horizon=3).mean for one in (stored, new)))


def test_a_stored_compiled_detector_gains_what_a_new_one_has(tmp_path):
    stored, new = mv.load(stream_path(2)), mv.ChangepointDetector(models=FIRST_DEFAULTS)
    new.detect(STREAM[:STOP])
    next_one = stored.forecast()
    torch.testing.assert_close(stored.forecast(horizon=1).mean[0], next_one.mean, rtol=1e-12, atol=0)
    torch.testing.assert_close(stored.forecast(horizon=5).variance, new.forecast(horizon=5).variance)
    mv.save(stored, tmp_path / "again.ckpt")
    found, expected = (one.detect(STREAM[STOP:], resume=True) for one in (mv.load(tmp_path / "again.ckpt"), new))
    torch.testing.assert_close(found.steps.tail_probability, expected.steps.tail_probability)
    assert found.steps.alerts == expected.steps.alerts
    assert found.alerts == [alert for alert in expected.alerts if alert.raised_at >= STOP]


def test_indices_count_from_the_beginning_when_the_stored_history_has_lost_it():
    y = np.random.default_rng(0).normal(size=HISTORY + 100) + 8 * (np.arange(HISTORY + 100) >= HISTORY + 50)
    detector = mv.load(FIXTURES / "format_2" / "detector.ckpt")
    detector.detect(y[:HISTORY], resume=True)
    del (state := detector.state_dict())["_extra_state"]["companion"]
    detector.load_state_dict(state)
    jump, found = detector.time + 50, detector.detect(y[HISTORY:], resume=True)
    assert found.changepoints[-1] == detector._engine.companion.detections()[0].changepoints[-1] == jump
