import json

import pytest
import torch

from mvdp_torch.data import Series, load_tcpd, mean_shifts, read_series
from mvdp_torch.data.series import read_distances


@pytest.mark.parametrize("text", ["y\n1\n\n3\nNA\n5\n\n", "y,z\n1,1\n,\n3,1\n,2\n5,1\n"])
def test_missing_values_keep_their_place(tmp_path, text):
    (tmp_path / "s.csv").write_text(text)
    assert read_series(tmp_path / "s.csv").y[:, 0].nan_to_num(-1).tolist() == [1, -1, 3, -1, 5]


def test_distances_follow_the_columns_order(tmp_path):
    (tmp_path / "d.csv").write_text(",a,b,c\na,0,1,2\nb,1,0,3\nc,2,3,0\n")
    assert read_distances(tmp_path / "d.csv", ["c", "a", "b"]).tolist() == [[0, 2, 3], [2, 0, 1], [3, 1, 0]]


def test_season_and_scale_are_removed(generator):
    y = torch.randn(28, 2, generator=generator, dtype=torch.float64) + torch.arange(28)[:, None] % 7
    y = Series(y, ["a", "b"]).without_season(7).standardized().y
    assert y.view(4, 7, 2).mean(0).abs().max() < 1e-12
    assert y.std(0, correction=0).tolist() == pytest.approx([1, 1])


def test_tcpd_nulls_are_missing(tmp_path, monkeypatch):
    monkeypatch.setenv("MVDP_DATA_DIR", str(tmp_path))
    (tmp_path / "tcpd").mkdir()
    (tmp_path / "tcpd/annotations.json").write_text(json.dumps({"s": {"1": [2], "2": []}}))
    (tmp_path / "tcpd/s.json").write_text(json.dumps({"series": [{"raw": [1, None, 3]}]}))
    series, annotations = load_tcpd("s")
    assert (series.y.nan_to_num(-1).tolist(), annotations) == ([[1], [-1], [3]], [[2], []])


def test_mean_shifts_have_their_size_and_outliers():
    y, changepoints = mean_shifts(20_000, 3)
    segments = y[:, 0].tensor_split(changepoints)
    assert torch.stack([one.median() for one in segments]).diff().abs().tolist() == pytest.approx([3] * 3, abs=0.1)
    far = sum(int(((one - one.median()).abs() > 5).sum()) for one in segments)
    assert far / len(y) == pytest.approx(0.02, abs=0.004)


def test_an_empty_row_among_timed_steps_is_spacing(tmp_path):
    (tmp_path / "s.csv").write_text("t,y\n1,5\n,\n2,\n3,7\n")
    series = read_series(tmp_path / "s.csv")
    assert (series.times, series.y[:, 0].nan_to_num(-1).tolist()) == (["1", "2", "3"], [5, -1, 7])
    assert any("the first at line 3" in notice for notice in series.notices)


def test_dates_that_run_backwards_are_pointed_out(tmp_path):
    (tmp_path / "s.csv").write_text("day,y\n2024-01-03,1\n2024-01-02,2\n2024-01-01,3\n")
    assert "backwards" in read_series(tmp_path / "s.csv").notices[-1]
