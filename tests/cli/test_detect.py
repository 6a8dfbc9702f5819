import json
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mvdp_torch as mv
from mvdp_torch.changepoint import journal
from mvdp_torch.cli import detect, train
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.table import read_table

PLAIN = ["detector.beta_p=0", "detector.beta_rlm=0"]


@pytest.fixture(autouse=True)
def frame():
    a, b = np.random.default_rng(0).normal(size=(2, 70))
    a[40:] += 12
    a[25] = np.nan
    frame = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=70).astype(str), "a": a, "b": b})
    frame.to_csv("s.csv", index=False)
    return frame


def test_a_run_finds_and_dates_the_change():
    assert detect.main(["data.path=s.csv", "data.columns=a", "annotations=[40]", "ordinary=true", "run_dir=r"]) == 0
    assert pd.read_csv("r/changepoints.csv")[["index", "day"]].values.tolist() == [[40, "2020-02-10"]]
    metrics = json.loads(Path("r/metrics.json").read_text())
    assert metrics["detect/f1"] == metrics["ordinary/cover"] == 1
    assert metrics["detect/beta_p"] > metrics["ordinary/beta_p"] == 0
    assert Path("r/figures/changepoints.png").is_file() and list(Path("r").glob("events.*"))


def test_the_train_command_runs_either_method_and_logs_the_paper_s_steps(capsys, monkeypatch):
    monkeypatch.setattr("mvdp_torch.evaluation.changepoint_plot.plot_changepoints", lambda *_: Figure((1, 1)))
    assert detect.main(["data.path=s.csv", "data.columns=a", "run_dir=d"]) == 0
    settings = ["model=changepoint", "data.path=s.csv", "data.targets=a"]
    assert train.main([*settings, "optimizer=vbem", "run_dir=t"]) == 0
    assert Path("t/steps.csv").read_text() == Path("d/steps.csv").read_text()
    printed = capsys.readouterr().out
    assert "optimizer has no effect" in printed and "level of a, by 1" in printed
    assert train.main([*settings, "model.method=exact", "model.learn_beta=true", "run_dir=e"]) == 0
    events = EventAccumulator("e").Reload()
    plain, reduced, *betas = (
        np.array([point.value for point in events.Scalars(tag)])
        for tag in ("svrg/minibatch_gradient", "svrg/variance_reduced_gradient", "beta/beta_p", "beta/beta_rlm")
    )
    assert np.median(reduced) < np.median(plain) and all(len(path) == 70 and np.ptp(path) > 0 for path in betas)
    assert train.main(["model=changepoint", "run_dir=simulated"]) == 0
    assert json.loads(Path("simulated/metrics.json").read_text())["detect/changepoints"] == 5
    assert train.main(["model=changepoint", "model.min_size=1e6"]) == 0 and "no alert: not" in capsys.readouterr().out
    assert train.main([*settings, "data.weight=b"]) == 1


def test_names_cannot_drive_the_terminal_and_missing_letters_get_a_note(frame, capsys, monkeypatch):
    monkeypatch.setattr("mvdp_torch.evaluation.saving.WIDE_FONTS", ("no such font",))
    frame.rename(columns={"a": "\x1b[2J温度"}).drop(columns="b").to_csv("s.csv", index=False)
    assert detect.main(["data.path=s.csv", "run_dir=r"]) == 0
    out, error = capsys.readouterr()
    assert "\x1b" not in out + error and "\\x1b[2J温度" in out and "draw as boxes" in error


def test_a_long_table_s_name_in_another_case_joins_its_series(frame, no_figures, capsys):
    frame.assign(shop=["north" if row == 9 else "North" for row in range(70)]).to_csv("s.csv", index=False)
    assert detect.main(["data.path=s.csv", "data.series=shop", "run_dir=r"]) == 0
    assert pd.read_csv("r/steps.csv")["series"].tolist() == ["North"] * 70 and "letter case" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("cells", "doubt"),
    [(45292 + 7 * np.arange(70), "from 2024-01-01"), (pd.period_range("2000", periods=70, freq="Q"), "fiscal")],
)
def test_dates_that_a_file_cannot_show_get_a_note(frame, cells, doubt, no_figures, capsys):
    frame.assign(day=cells).rename(columns={"day": "when"}).to_csv("s.csv", index=False)
    assert detect.main(["data.path=s.csv", "run_dir=r"]) == 0 and doubt in capsys.readouterr().out
    assert doubt in " ".join(ColumnEncoder.infer(read_table("s.csv"), ["b"], allow_missing=True).notices)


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


def test_alerts_sizes_and_tail_probabilities_are_reported(no_figures, capsys):
    y = 20 + np.random.default_rng(0).normal(size=300) + 10 * (np.arange(300) >= 200)
    pd.DataFrame({"day": np.datetime64("2020-01-01") + np.arange(300), "y": y}).to_csv("y.csv", index=False)
    assert detect.main(["data.path=y.csv", "detector.false_alerts=1/9000D", "run_dir=r"]) == 0
    alert = json.loads(Path("r/alerts.jsonl").read_text())
    assert (alert["kind"], alert["start"], alert["time"], alert["features"]) == ("change", 200, "2020-07-19", ["y"])
    assert "change at 200 (2020-07-19): y from" in capsys.readouterr().out
    assert json.loads(Path("r/metrics.json").read_text())["detect/alerts"] == 1
    (change,) = pd.read_csv("r/changepoints.csv").itertuples()
    assert 9 < change.size_lower < change.size < change.size_upper < 11
    assert pd.read_csv("r/steps.csv")["tail_probability"].between(0, 1).all()
    assert detect.main(["data.path=y.csv", "detector.min_size=0.9", "run_dir=quiet"]) == 0
    assert Path("quiet/alerts.jsonl").read_text() == ""


@pytest.mark.parametrize(
    ("columns", "pieces"),
    [
        (["day", "a"], [(0, 30), (0, 50), (35, 60), (59, 70), (0, 70)]),
        (["a", "b"], [(0, 20), (20, 45), (20, 55), (0, 70), (0, 70)]),
    ],
)
def test_resuming_skips_the_rows_that_were_seen(frame, columns, pieces, no_figures, capsys):
    for run, (start, stop) in enumerate([*pieces, (0, 70)]):
        frame[columns][start:stop].to_csv("s.csv", index=False)
        resume = [f"resume={run - 1}"] * (0 < run < len(pieces))
        assert detect.main(["data.path=s.csv", *resume, f"run_dir={run}"]) == 0
    # Whether a row is an outlier is judged with hindsight, so it depends on where a run ends.
    *parts, whole = (pd.read_csv(f"{run}/steps.csv", dtype=str).drop(columns="outlier") for run in range(6))
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), whole)
    assert Path("4/changepoints.csv").read_text() == Path("5/changepoints.csv").read_text()
    assert "Skipped the first 70 rows" in capsys.readouterr().out


def test_resuming_on_rows_that_are_all_too_late_is_refused(frame, no_figures, capsys):
    frame[40:].to_csv("later.csv", index=False)
    frame[:30].to_csv("earlier.csv", index=False)
    assert detect.main(["data.path=later.csv", "run_dir=r"]) == 0
    assert detect.main(["data.path=earlier.csv", "resume=r"]) == 1
    assert "too late" in capsys.readouterr().err


def test_new_rows_of_a_flat_series_are_not_taken_for_old_ones(no_figures):
    Path("flat.csv").write_text("errors\n" + "0\n" * 30)
    assert detect.main(["data.path=flat.csv", "run_dir=a"]) == 0
    assert detect.main(["data.path=flat.csv", "resume=a", "run_dir=b"]) == 0
    assert mv.load("b/model.ckpt").time == 60


def test_sigterm_saves_the_state_and_the_same_command_runs_again(no_figures, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(journal, "SNAPSHOT_STEPS", 32)
        steps = iter(range(70))
        patch.setattr(detect.tqdm, "update", lambda _: next(steps) == 40 and signal.raise_signal(signal.SIGTERM))
        assert detect.main(["data.path=s.csv", "run_dir=r"]) == 128 + signal.SIGTERM
    assert "Stopped by SIGTERM. The state after 64 rows is saved" in capsys.readouterr().err
    assert detect.main(["data.path=s.csv", "resume=r", "run_dir=rest"]) == 0
    assert detect.main(["data.path=s.csv", "data.columns=a", "run_dir=r"]) == 1
    assert detect.main(["data.path=s.csv", "run_dir=r"]) == 0
    assert Path("rest/changepoints.csv").read_text() == Path("r/changepoints.csv").read_text()
    assert detect.main(["data.path=s.csv", "run_dir=r"]) == 1


def test_a_config_without_the_later_settings_runs(no_figures):
    assert detect.main(["data.path=s.csv", "run_dir=r"]) == 0
    later = ("follow", "checkpoint_seconds", "replayed", "warn_exact", "false_alerts", "min_size")
    lines = Path("r/config.yaml").read_text().splitlines(keepends=True)
    Path("r/config.yaml").write_text("".join(line for line in lines if not line.strip().startswith(later)))
    assert detect.main([f"--config-path={Path('r').resolve()}", "--config-name=config", "run_dir=again"]) == 0


@pytest.mark.parametrize("warn", [True, False])
def test_the_warning_of_the_exact_method_can_be_turned_off(frame, warn, no_figures, capsys):
    frame[:6].to_csv("s.csv", index=False)
    assert detect.main(["data.path=s.csv", "detector.loc=0", *PLAIN, f"warn_exact={warn}", "run_dir=r"]) == 0
    assert ("Only the exact method" in capsys.readouterr().err) == warn
