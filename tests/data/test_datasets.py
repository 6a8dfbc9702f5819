import cmath
import math

import pytest
import torch

from mvdp_torch.data import Dataset, arm, load_public, sine
from mvdp_torch.errors import InputError


def test_sine_has_the_stated_range_and_noise():
    rows = sine(20_000, seed=1)
    assert rows.x.dtype == rows.y.dtype == torch.float64
    assert rows.x.mean() == pytest.approx(5 * math.pi, abs=0.2)
    # The noise on y, plus the noise on x times the slope, whose mean square is 9 / 2.
    assert (rows.y - 3 * rows.x.sin()).var() == pytest.approx(0.3**2 + 0.1**2 * 4.5, rel=0.05)


@pytest.mark.parametrize("joints", [1, 3])
def test_arm_matches_a_chain_of_rotations(joints):
    rows = arm(20, joints, seed=2)
    for angles, hand in zip(rows.x.tolist(), rows.y.tolist(), strict=True):
        position = 0j
        for angle in reversed(angles):
            position = cmath.exp(1j * angle) * (1 + position)
        assert hand == pytest.approx([position.real, position.imag])


def test_seeds_are_private():
    state = torch.get_rng_state()
    assert torch.equal(sine(9, 3).split(2, 4)[1].x, sine(9, 3).split(2, 4)[1].x)
    assert not torch.equal(arm(9, 2, 3).x, arm(9, 2, 4).x)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(("test_size", "count"), [(0.2, 10), (7, 7), (0, 0), (0.001, 1)])
def test_a_split_keeps_every_row_once_with_its_target(test_size, count):
    x = torch.arange(50.0, dtype=torch.float64)[:, None]
    train, test = Dataset(x, -x, ["x"], ["y"]).split(test_size, seed=1)
    assert len(test) == count
    assert torch.equal(torch.cat([train.x, test.x]).sort(0).values, x)
    assert torch.equal(train.y, -train.x)


def test_a_split_by_position_keeps_the_order():
    rows = sine(10)
    train, test = rows.split_at(7)
    assert torch.equal(train.x, rows.x[:7])
    assert torch.equal(test.y, rows.y[7:])


@pytest.mark.parametrize("test_size", [-1, 1.5, 10, "half", math.nan, math.inf])
def test_a_bad_test_size_is_refused(test_size):
    with pytest.raises(InputError, match="test_size"):
        sine(10).split(test_size)


def test_names_must_match_shapes():
    with pytest.raises(InputError, match="shapes"):
        Dataset(torch.zeros(3, 2), torch.zeros(3, 1), ["a"], ["y"])


def test_public_data_comes_from_the_named_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("MVDP_DATA_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.raises(InputError, match="MVDP_DATA_DIR is not set"):
        load_public("mcycle")
    monkeypatch.setenv("MVDP_DATA_DIR", str(tmp_path))
    with pytest.raises(InputError, match=r"mcycle\.csv is not in"):
        load_public("mcycle")
    with pytest.raises(InputError, match="choose from"):
        load_public("bicycle")
    (tmp_path / "mcycle.csv").write_text("times,accel\n1,2\n3,4\n")
    rows = load_public("mcycle")
    assert (rows.x.tolist(), rows.y.tolist(), rows.target_names) == ([[1], [3]], [[2], [4]], ["accel"])
