import json
import os
import pickle
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mvdp_torch as mv
from mvdp_torch.cli import detect
from mvdp_torch.cli.follow.lines import Batch, open_source
from mvdp_torch.cli.follow.monitor import Monitor
from mvdp_torch.cli.follow.run import Follower
from mvdp_torch.cli.runs.command import config_path

ROOT = Path(__file__).parents[2]
ROWS, STARTS = 600, [150, 300, 450]
Y = (np.random.default_rng(0).normal(size=(ROWS, 2)) + 20).round(3)
Y[150:300, 0] += 15
Y[450:, 0] -= 15
TIMES = pd.date_range("2024-01-01", periods=ROWS, freq="h").astype(str).tolist()
DATED = ["time,load", *(f"{time},{value}" for time, value in zip(TIMES, Y[:, 0], strict=True))]
PLAIN = ["load", *map(str, Y[:, 0])]
with initialize_config_dir(config_path(), version_base="1.3"):
    DEFAULTS = OmegaConf.to_container(compose("detect", ["data.path=-", "follow=true"]))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr("mvdp_torch.cli.follow.lines.POLL_SECONDS", 1e-3)
    return tmp_path


def text(lines):
    return "".join(f"{line}\n" for line in lines)


def settings(replayed=None, **data):
    return DEFAULTS | {"data": DEFAULTS["data"] | data, "replayed": replayed}


def feed(monitor, lines, size=1000):
    """As one pipe, which gives so many lines at a time."""
    batches = [Batch(lines[start : start + size], not start) for start in range(0, len(lines), size)]
    return [record for batch in batches for record in monitor.take(batch)] + monitor.finish()


def written(run="r"):
    return [json.loads(line) for line in Path(run, "alerts.jsonl").read_text().splitlines()]


@pytest.fixture(scope="module")
def expected():
    records = feed(Monitor(settings()), DATED)
    assert [one["start"] for one in records] == STARTS
    return records


@pytest.fixture
def command(monkeypatch):
    def run(lines, *overrides):
        Path("input").write_bytes(lines if isinstance(lines, bytes) else text(lines).encode())
        with open("input") as file:
            monkeypatch.setattr(sys, "stdin", file)
            return detect.main(["follow=true", "data.path=-", "run_dir=r", *overrides])

    return run


def test_the_alerts_are_the_detector_s_however_the_lines_come(expected):
    alerts = mv.ChangepointDetector().detect(Y[:, 0], times=pd.to_datetime(TIMES)).alerts
    assert [(one["raised_time"], one["after"]) for one in expected] == [(TIMES[a.raised_at], a.after) for a in alerts]
    assert (expected[0]["time"], expected[0]["features"], expected[0]["series"]) == (TIMES[150], ["load"], None)
    assert feed(Monitor(settings()), DATED, 7) == expected


@pytest.mark.parametrize("size", [5, 1000])
def test_independent_columns_with_covariates_and_decimal_commas(size):
    x = np.random.default_rng(1).normal(size=200).round(2)
    rows = [f"{b:.3f};{a + 3 * c:.3f};{c}".replace(".", ",") for (a, b), c in zip(Y, x, strict=False)]
    (record,) = feed(Monitor(settings(independent=True, covariates="x")), ["calm;load;x", *rows], size)
    assert (record["series"], record["features"], record["start"], record["time"]) == ("load", ["load"], 150, None)


def test_a_long_table_takes_a_new_series_at_any_time():
    rows = [f"{t},{name},{Y[t, own]}" for t in range(250) for name, own in (("old", 1), ("new", 0)) if own or t >= 50]
    (record,) = feed(monitor := Monitor(settings(series="host")), ["step,host,load", *rows, "250,,1"], 64)
    assert (record["series"], record["start"], record["time"]) == ("new", 100, "150")
    assert monitor.steps == 450 and monitor.skips.totals["bad"] == 1


@pytest.mark.parametrize("at", [8, 200])
def test_bad_late_and_repeated_rows_change_nothing_and_do_not_flood(at, expected, capsys):
    bad = ["oops", '"open,1', f"{TIMES[at]},high", f"{TIMES[at]},1e200", "never,3", "2042-01-01 00:00:00,20"]
    lines = [*DATED[: at + 1], DATED[at], *bad, DATED[0], "", *DATED[at + 1 :], *DATED[1:101]]
    monitor = Monitor(settings())
    assert feed(monitor, lines, 50) == expected
    monitor.skips.report(now=True)
    assert monitor.skips.totals == {"bad": 6, "late": 100, "repeated": 1}
    error = capsys.readouterr().err
    assert f"line {at + 5}, column 'load': 'high' is not a number" in error and "95 more late rows" in error
    assert error.count("warning") == 13


def misdated(rows, year=2042):
    return [f"{year}{line[4:]}" if index - 1 in rows else line for index, line in enumerate(DATED)]


@pytest.mark.parametrize("year", [2042, 2014])
@pytest.mark.parametrize(
    "rows", [[0], [3], [0, 1], [2, 5], [7], [90, 91], [90, 91, 92], [20, 50, 80, 110, 130]], ids=str
)
def test_a_stray_time_costs_only_its_row_even_in_a_replay(rows, year):
    monitor, lines = Monitor(settings()), misdated(rows, year)
    records = feed(monitor, lines[:200], 7) + feed(monitor, lines[:260], 50)
    assert [one["time"] for one in records] == [TIMES[150]] and monitor.steps == 259 - len(rows)


def test_a_clock_that_was_wrong_for_a_while_comes_back(capsys):
    monitor, lines = Monitor(settings()), misdated(range(60, 75))
    records = feed(monitor, lines[:200], 9) + feed(monitor, lines)
    assert [one["time"] for one in records] == [TIMES[start] for start in STARTS] and monitor.steps == ROWS
    assert "come back from a leap" in capsys.readouterr().err


def test_series_have_a_limit_and_idle_ones_expire(capsys):
    rows = ["step,host,load", *(f"{t},{name},{Y[t, 1]}" for t in range(60) for name in ("db", f"pod{t}"))]
    feed(full := Monitor(settings(series="host") | {"max_series": 10}), rows, 10)
    assert (len(full.watches), full.steps, full.skips.totals["bad"]) == (10, 69, 51)
    assert "max_series" in capsys.readouterr().err
    feed(monitor := Monitor(settings(series="host") | {"max_series": 30, "expire_after": 20}), rows, 10)
    assert (len(monitor.watches), monitor.steps, monitor.skips.totals["bad"]) == (11, 120, 0)
    assert len(pickle.dumps(monitor.watches["pod59"].to_dict())) < 1000


def test_a_name_in_another_case_joins_its_series_unless_they_share_a_time(capsys):
    rows = [f"{t},{name},{Y[t, 1]}" for t in range(40) for name in ("north" if t == 25 else "North", "mA", "MA")]
    monitor = Monitor(settings(series="host"))
    for _ in range(2):
        feed(monitor, ["step,host,load", *rows], 16)
    assert {name: watch.steps for name, watch in monitor.watches.items()} == {"North": 40, "mA": 40, "MA": 40}
    assert capsys.readouterr().err.count("only in letter case") == 2


@pytest.mark.parametrize("ending", ["\r", "\r\n", "\r\r\n"])
def test_any_line_end_is_read(command, expected, ending):
    assert command("".join(line + ending for line in DATED).encode()) == 0 and written() == expected


def test_a_file_that_is_not_kept_open_is_followed_through_a_rotation(folder, expected, monkeypatch):
    monkeypatch.setattr("mvdp_torch.cli.follow.lines.KEEPS_OPEN", False)
    append("feed.csv", text(DATED[:100]) + DATED[100][:-3])
    follower, source = started(folder)
    drain(follower, source)
    assert source.file is None
    os.rename("feed.csv", "feed.1")
    append("feed.1", DATED[100][-3:] + "\n" + text(DATED[101:200]))
    append("feed.csv", text(DATED[200:]))
    drain(follower, source)
    assert written(".") == expected and follower.monitor.steps == ROWS


def test_a_rotated_file_is_read_once_however_long_it_is_followed(folder):
    append("feed.csv", text(PLAIN[:101]))
    follower, source = started(folder)
    with closing(source):
        drain(follower, source)
        os.rename("feed.csv", "feed.1")
        append("feed.csv", text([PLAIN[0], *PLAIN[101:111]]))
        for _ in range(3):
            drain(follower, source)
        assert (follower.monitor.steps, source.offset) == (110, os.path.getsize("feed.csv"))


def test_an_expired_series_is_known_in_a_replay():
    rows = ["t,host,load", *(f"{t},{name},{Y[t, own]}" for name, own in (("a", 0), ("b", 1)) for t in range(200))]
    monitor = Monitor(settings(series="host") | {"expire_after": 100})
    assert len(feed(monitor, rows, 50) + feed(monitor, rows, 50)) == 1 and monitor.steps == 400


def test_names_that_were_joined_part_when_they_share_a_time():
    rows = [f"{t},{name},{Y[t, 1]}" for t in range(40) for name in ("aA" if t >= 5 else "A")]
    feed(monitor := Monitor(settings(series="host")), ["t,host,load", *rows], 16)
    assert {name: watch.steps for name, watch in monitor.watches.items()} == {"A": 40, "a": 34}


@pytest.mark.parametrize(("at", "time"), [(3, 800), (20, 1032)])
def test_a_stray_that_is_not_far_costs_one_row_too(at, time):
    rows = [f"{time if t == at else 1000 + t},{Y[t, 1]}" for t in range(60)]
    feed(monitor := Monitor(settings(time="t")), ["t,load", *rows])
    assert monitor.steps == 59


def test_a_true_leap_in_time_is_taken_and_a_late_number_is_still_a_time():
    times = [0, 1, 2, 1, *range(3, 30), *range(5000, 5010)]
    feed(monitor := Monitor(settings()), ["t,load", *(f"{t},{y}" for t, y in zip(times, Y[:, 1], strict=False))], 3)
    assert (monitor.columns.names, monitor.steps, monitor.skips.totals["late"]) == (["load"], 40, 1)


@pytest.mark.parametrize(
    ("pipes", "replayed", "steps"),
    [
        ([PLAIN[:51], PLAIN[:31], PLAIN[:81]], None, 80),
        ([PLAIN[:51], PLAIN[51:81], [PLAIN[0], *PLAIN[51:91]], PLAIN[:101]], None, 100),
        ([PLAIN[:4], PLAIN[:41]], None, 40),
        ([PLAIN[:1], PLAIN[1:41]], None, 40),
        ([PLAIN[:51], PLAIN[:51]], False, 100),
        ([PLAIN[:51], ["load", *PLAIN[101:161]]], True, 60),
        ([DATED[:51], DATED[31:81]], None, 80),
    ],
)
def test_a_pipe_may_start_over_or_go_on(pipes, replayed, steps):
    monitor = Monitor(settings(replayed))
    for lines in pipes:
        feed(monitor, lines, 9)
    assert monitor.steps == steps and not monitor.skips.totals.total()


@pytest.mark.parametrize(
    ("top", "row", "data", "names"),
    [
        ([], "{y}\t{z}", {"read": {"header": False}}, ["0", "1"]),
        (["0,1"], "{y},{z}", {"read": {"header": 1}}, ["0", "1"]),
        (["Export of pumps", "", "a;b"], "{y};{z}", {}, ["a", "b"]),
        (["# a b"], "{y}   {z}", {}, ["a", "b"]),
        (["timestamp,a,note"], '17000000{t:02},{y},"up, {t}"', {}, ["a"]),
        (["when,a"], "{day}.01.2024 10:{t:02},{y}", {"use_times": False}, ["a"]),
        (["clock,a"], "{hour:02}:00,{y}", {}, ["a"]),
    ],
)
def test_a_feed_is_read_as_a_file_is(top, row, data, names):
    rows = [row.format(t=t, day=1 + t // 9, hour=t % 24, y=y, z=z) for t, (y, z) in enumerate(Y[:50])]
    monitor = Monitor(settings(**data))
    for count in (30, 50):
        feed(monitor, top + rows[:count], 4)
    assert (monitor.columns.names, monitor.steps, monitor.skips.totals.total()) == (names, 50, 0)


def test_a_misspelt_column_is_named_at_the_first_row(capsys):
    Monitor(settings(columns="lod")).take(Batch(DATED[:2], True))
    assert "did you mean 'load'" in capsys.readouterr().err


def drain(follower, source):
    for _ in range(3):
        follower.advance(source)


def started(folder):
    """A follower of feed.csv, and its source. To drop it without saving is what a kill does."""
    follower = Follower(settings(path="feed.csv"), folder)
    follower.recover()
    return follower, open_source("feed.csv", None, follower.monitor.place)


def append(name, more):
    with open(name, "a") as file:
        file.write(more)


def test_a_file_is_followed_through_half_lines_rotations_and_truncation(folder, expected):
    append("feed.csv", text(DATED[:100]) + DATED[100][:-3])
    follower, source = started(folder)
    with closing(source):
        drain(follower, source)
        assert follower.monitor.steps == 99
        os.rename("feed.csv", "feed.1")
        drain(follower, source)
        append("feed.1", DATED[100][-3:] + "\n" + text(DATED[101:200]))
        append("feed.csv", text(DATED[200:300]))
        drain(follower, source)
        # Longer than before, and with the columns in another order.
        Path("feed.csv").write_text(text(",".join(line.split(",")[::-1]) for line in [DATED[0], *DATED[300:500]]))
        drain(follower, source)
        Path("feed.csv").write_text(text([DATED[0], *DATED[490:]]))
        drain(follower, source)
    assert written(".") == expected and follower.monitor.steps == ROWS and not follower.monitor.skips.totals.total()


def test_kills_lose_no_row_and_repeat_no_alert(folder, capsys):
    def run_and_kill():
        follower, source = started(folder)
        with closing(source):
            drain(follower, source)
        return follower

    for lines in (PLAIN[:10], PLAIN[10:100], PLAIN[100:400]):
        append("feed.csv", text(lines))
        run_and_kill()
    assert len(capsys.readouterr().out.splitlines()) == 2
    os.truncate("alerts.jsonl", os.path.getsize("alerts.jsonl") - 30)
    append("journal.jsonl", '{"number": 9, "lin')
    append("feed.csv", text(PLAIN[400:440]))
    os.rename("feed.csv", "feed.1")
    append("feed.csv", text([PLAIN[0], *PLAIN[440:]]))
    assert run_and_kill().monitor.steps == run_and_kill().monitor.steps == ROWS
    assert written(".") == feed(Monitor(settings()), PLAIN) and len(written(".")) == 3


def test_the_state_does_not_grow_with_the_labels():
    feed(monitor := Monitor(settings()), DATED)
    assert len(monitor.watches[None].labels) < 300


def test_the_command_prints_only_alerts_and_goes_on(command, expected, capsys):
    assert command((text(DATED[:350]) + DATED[350][:-4]).encode()) == 0
    assert command(DATED, "detector.hazard=0.3") == 1
    assert command(DATED) == 0
    out, error = capsys.readouterr()
    assert list(map(json.loads, out.splitlines())) == written() == expected
    assert "no line break" in error and "detector.hazard=null" in error and "349 rows that had been seen" in error
    assert json.loads(Path("r/metrics.json").read_text())["detect/rows"] == ROWS
    # TensorBoard orders a folder's files by name, which can be wrong for two runs of one process within a second.
    latest = max(Path("r").glob("*tfevents*"), key=lambda path: path.stat().st_mtime_ns)
    assert EventAccumulator(str(latest)).Reload().Scalars("detect/alerts")[-1].value == 3
    torch.save(torch.load("r/model.resume", weights_only=True) | {"format_version": 99}, "r/model.resume")
    assert command(DATED) == 1 and "upgrade" in capsys.readouterr().err and written() == expected


@pytest.mark.parametrize("lines", [DATED, PLAIN], ids=["dated", "plain"])
def test_a_series_too_short_to_start_gets_a_note_and_keeps_its_rows(command, lines, capsys):
    assert command(lines[:6]) == 0 and "keeps 5 rows of 1 series" in capsys.readouterr().err
    assert command([lines[0], *lines[6:]]) == 0 and "until more come" not in capsys.readouterr().err
    assert written() == feed(Monitor(settings()), lines) and [one["start"] for one in written()] == STARTS


def test_the_exact_method_follows_dated_rows(command):
    assert command(DATED[:26], "detector.method=exact") == command(DATED[:31], "detector.method=exact") == 0
    assert json.loads(Path("r/metrics.json").read_text())["detect/rows"] == 30


@pytest.mark.parametrize(
    ("lines", "setting", "cause"),
    [
        (DATED, "data.columns=lod", "did you mean 'load'"),
        (DATED, "data.season=7", "whole file"),
        (DATED, "data.path=none.csv", "No file"),
        (PLAIN, "detector.false_alerts=1/30D", "need dates"),
        (["day,y", "01/02/2024,3"], "data.time=day", "day_first"),
        (b"\x1f\x8b\x08", "data.time=day", "not plain text"),
    ],
)
def test_a_mistake_is_named_and_leaves_the_folder_free(command, lines, setting, cause, capsys):
    assert command(lines, setting) == 1
    out, error = capsys.readouterr()
    assert cause in error.splitlines()[-1] and not out and not list(Path().glob("r/*"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals and locks")
@pytest.mark.slow
def test_a_real_process_is_killed_stopped_and_started_again(command, expected, capsys):
    def start():
        arguments = [sys.executable, str(ROOT / "scripts/detect.py"), "follow=true", "data.path=-", "run_dir=r"]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        return subprocess.Popen(arguments, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)}, **pipes)

    def alert_after(process, lines):
        process.stdin.write(text(lines))
        process.stdin.flush()
        return json.loads(process.stdout.readline())

    # Each part ends at the row that raises an alert, so the alert shows that all of it has been read.
    first, second, _ = (one["raised_at"] + 2 for one in expected)
    with start() as process:
        assert alert_after(process, DATED[:first]) == expected[0]
        assert command(DATED) == 1 and "still going" in capsys.readouterr().err
        process.kill()
    with start() as process:
        assert alert_after(process, DATED[first:second]) == expected[1]
        process.terminate()
        assert process.wait() == 128 + signal.SIGTERM
        assert "Stopped by SIGTERM" in process.stderr.read() and not process.stdout.read()
    assert not Path("r/journal.jsonl").exists()
    assert command(DATED) == 0
    assert [json.loads(capsys.readouterr().out)] == expected[2:] and written() == expected
