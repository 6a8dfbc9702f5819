import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mvdp_torch as mv
from mvdp_torch.cli import detect

PLAIN = ["detector.beta_p=0", "detector.beta_rlm=0"]


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    a, b = np.random.default_rng(0).normal(size=(2, 70))
    a[40:] += 12
    a[25] = np.nan
    frame = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=70).astype(str), "a": a, "b": b})
    frame.to_csv("s.csv", index=False)
    return frame


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(detect, "write_events_and_figures", lambda *arguments: None)


def test_a_run_finds_and_dates_the_change():
    assert detect.main(["data.path=s.csv", "data.columns=a", "annotations=[40]", "ordinary=true", "run_dir=r"]) == 0
    assert pd.read_csv("r/changepoints.csv")[["index", "day"]].values.tolist() == [[40, "2020-02-10"]]
    metrics = json.loads(Path("r/metrics.json").read_text())
    assert metrics["detect/f1"] == metrics["ordinary/cover"] == 1
    assert metrics["detect/beta_p"] > metrics["ordinary/beta_p"] == 0
    assert Path("r/figures/changepoints.png").is_file() and list(Path("r").glob("events.*"))


def test_a_resumed_batch_equals_one_run(frame, no_figures):
    frame[:42].to_csv("old.csv", index=False)
    frame[42:].to_csv("new.csv", index=False)
    for path, folder in (("s.csv", "whole"), ("old.csv", "old")):
        assert detect.main([f"data.path={path}", "data.independent=true", *PLAIN, f"run_dir={folder}"]) == 0
    assert detect.main(["data.path=new.csv", "resume=old", "run_dir=new"]) == 0
    assert Path("new/changepoints.csv").read_text() == Path("whole/changepoints.csv").read_text()
    assert pd.read_csv("new/changepoints.csv")[["index", "series"]].values.tolist() == [[40, "a"]]
    whole = pd.read_csv("whole/steps.csv").query("index >= 42").reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_csv("new/steps.csv"), whole)
    assert detect.main(["data.path=new.csv", "resume=old", "detector.hazard=0.3"]) == 1


@pytest.mark.parametrize(("settings", "period"), [([], "auto"), (["detector.period=none"], None)])
def test_cycles_are_sought_unless_that_is_turned_off(settings, period, no_figures):
    assert detect.main(["data.path=s.csv", "data.columns=b", *settings, "run_dir=r"]) == 0
    assert mv.load("r/model.ckpt").config["period"] == period


def test_no_change_still_gives_a_header(no_figures):
    assert detect.main(["data.path=s.csv", "data.columns=b", *PLAIN, "run_dir=r"]) == 0
    assert Path("r/changepoints.csv").read_text().startswith("index,day,probability,declared_at,model,")
    assert pd.read_csv("r/changepoints.csv").empty


@pytest.mark.parametrize(
    ("setting", "cause"),
    [("data.covariates=a", "line 27"), ("annotations=[70]", "70 points"), ("experiment=well_log", "MVDP_DATA_DIR")],
)
def test_a_mistake_is_one_line(setting, cause, capsys, monkeypatch):
    monkeypatch.delenv("MVDP_DATA_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path.cwd()))
    assert detect.main(["data.path=s.csv", setting, "run_dir=r"]) == 1
    error = capsys.readouterr().err
    assert cause in error and error.count("\n") == 1 and not Path("r").exists()


def test_a_long_table_is_spread_and_a_bad_series_is_reported(frame, capsys):
    long = frame.melt("day", var_name="shop", value_name="sales").astype({"sales": object})
    twice = long[long.shop == "b"].assign(shop="=c").iloc[[0, 0, 1]]
    pd.concat([long, twice]).sample(frac=1, random_state=0).to_csv("long.csv", index=False)
    assert detect.main(["data.path=long.csv", "data.series=shop", "n_jobs=2", "run_dir=r"]) == 0
    (found,) = pd.read_csv("r/changepoints.csv").to_dict("records")
    assert (found["series"], found["index"], found["day"], found["changed"][:5]) == ("a", 40, "2020-02-10", "level")
    assert found["interval_start"] <= 40 <= found["interval_end"] <= found["sure_at"]
    assert "has the same time" in Path("r/failed.csv").read_text() and "'=c' is left out" in capsys.readouterr().err
    assert len(list(Path("r/figures").iterdir())) == 2


def test_a_gap_in_the_dates_is_no_jump_in_a_trend(no_figures):
    days = np.r_[0:80, 140:220]
    y = 0.5 * days + np.random.default_rng(0).normal(size=160)
    pd.DataFrame({"day": np.datetime64("2020-01-01") + days, "y": y}).to_csv("gap.csv", index=False)
    for use, expected in ((True, []), (False, [80])):
        assert detect.main(["data.path=gap.csv", f"data.use_times={use}", f"run_dir={use}"]) == 0
        assert pd.read_csv(f"{use}/changepoints.csv")["index"].tolist() == expected
