import json

import pytest
import torch

from mvdp_torch.data import Series, load_tcpd, mean_shifts, read_series
from mvdp_torch.data.series import read_distances
from mvdp_torch.errors import InputError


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


def series_of(tmp_path, heading, times, **options):
    (tmp_path / "s.csv").write_text(f"{heading},y\n" + "".join(f"{time},{row}.5\n" for row, time in enumerate(times)))
    return read_series(tmp_path / "s.csv", **options)


@pytest.mark.parametrize(
    ("heading", "times", "order"),
    [
        ("day", ["2024-01-03", "2024-01-02", "2024-01-01"], [2, 1, 0]),
        ("day", ["13/01/2024", "01/02/2024", "14/01/2024"], [0, 2, 1]),
        ("day", ["2024-01-01", "2024-01-02", "2024-01-01", "2024-01-02"], [0, 2, 1, 3]),
        ("day", ["2024-01-01T09:00+00:00", "2024-01-01T10:00+02:00"], [1, 0]),
        ("day", ["2024-01-03", "", "2024-01-01"], [2, 0, 1]),
        ("year", [2021, 2023, 2022], [0, 2, 1]),
        ("t", [3, 2, 1], [2, 1, 0]),
    ],
)
def test_rows_out_of_time_order_are_sorted_with_a_note(tmp_path, heading, times, order):
    series = series_of(tmp_path, heading, times)
    assert series.y[:, 0].long().tolist() == order and series.times == [str(times[row]) for row in order]
    assert "backwards, so the rows are sorted" in series.notices[-1]
    assert ("data.series" in series.notices[-1]) == (len(set(times)) < len(times))
    assert "" in times or (series.stamps[1:] >= series.stamps[:-1]).all()
    assert series_of(tmp_path, heading, times, sort=False).y[:, 0].long().tolist() == sorted(order)


@pytest.mark.parametrize("times", [["23:58", "23:59", "00:00"], [22, 23, 0, 22]])
def test_a_clock_that_starts_again_is_not_sorted(tmp_path, times):
    series = series_of(tmp_path, "clock", times, time="clock")
    assert series.y[:, 0].long().tolist() == list(range(len(times))) and "backwards" in series.no_stamps


def test_a_column_that_counts_the_rows_is_no_series(tmp_path):
    series = series_of(tmp_path, "S.No", range(1, 21))
    assert (series.names, series.notices) == (["y"], ["Column 'S.No' only counts the rows, so it is left out."])
    assert series_of(tmp_path, "S.No", range(1, 21), columns=["S.No"]).names == ["S.No"]
    (tmp_path / "s.csv").write_text("n,y\n" + "".join(f"{row},\n" for row in range(20)))
    with pytest.raises(InputError, match="'n' only counts the rows; 'y' is empty"):
        read_series(tmp_path / "s.csv")
