"""Each row is learned exactly once, or mvdp-update says why not."""

import hashlib
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import mvdp_torch as mv
from mvdp_torch.cli import train, update
from mvdp_torch.cli.seen import Seen, seen_after
from mvdp_torch.core.files import waiting_lock

ROOT = Path(__file__).parents[2]
X = np.random.default_rng(0).normal(size=(300, 2)).round(4)
TABLE = pd.DataFrame({"x": X[:, 0], "y": X.sum(1).round(4)})


@pytest.fixture(autouse=True)
def trained():
    TABLE[:100].to_csv("train.csv", index=False)
    settings = ["data.path=train.csv", "data.targets=y", "data.test_size=0", "model=dpglm", "optimizer=vbem"]
    assert train.main([*settings, "model.truncation=2", "trainer.max_epochs=3", "report=false", "run_dir=r"]) == 0


@pytest.fixture(autouse=True)
def learned(monkeypatch):
    """The x of each row that a model is updated with."""
    values, partial_fit = [], mv.DPGLM.partial_fit
    monkeypatch.setattr(
        mv.DPGLM, "partial_fit", lambda m, x, y: values.extend(x[:, 0].tolist()) or partial_fit(m, x, y)
    )
    monkeypatch.setattr("mvdp_torch.cli.model_input.CHUNK_ROWS", 32)
    return values


def updated(rows, *settings):
    rows.to_csv("new.csv", index=False)
    return update.main(["checkpoint=r", "input=new.csv", *settings])


def test_grown_sliding_and_reordered_files_teach_each_row_once(learned, capsys):
    assert updated(TABLE[:100]) == 1 and "already" in capsys.readouterr().err
    pending = TABLE[:140].assign(y=TABLE.y.where(TABLE.index < 130))
    for rows in pending, TABLE[:150], TABLE[150:153], TABLE[150:180][["y", "x"]], TABLE[155:220]:
        assert updated(rows) == 0
    assert updated(pd.concat([TABLE[220:260], TABLE[155:220]])) == 0
    assert learned == TABLE.x[100:260].tolist() and "Skipped 65 rows" in capsys.readouterr().out
    assert updated(TABLE[150:153]) == 1 and updated(TABLE[150:153], "again=true") == 0 and len(learned) == 163


def test_edited_sorted_and_resaved_files_teach_only_their_new_rows(learned):
    assert updated(TABLE[:100].sort_values("x")) == updated(TABLE[30:80].map("{:.6f}".format)) == 1
    assert updated(TABLE[:110].drop(index=50)) == updated(TABLE[109:120]) == 0
    by_shop = pd.concat([TABLE[10:50], TABLE[120:127], TABLE[60:120], TABLE[127:134]])
    assert updated(by_shop) == 0 and learned == TABLE.x[100:134].tolist()


def test_a_density_knows_its_rows_too(capsys):
    settings = ["data.path=train.csv", "data.targets=y", "data.test_size=0", "model=dpgmm", "trainer.max_epochs=2"]
    assert train.main([*settings, "report=false", "run_dir=density"]) == 0
    assert update.main(["checkpoint=density", "input=train.csv"]) == 1 and "already" in capsys.readouterr().err


def test_a_window_that_begins_before_the_remembered_rows_is_refused(monkeypatch, capsys):
    monkeypatch.setattr("mvdp_torch.cli.seen.REMEMBERED_ROWS", 50)
    assert updated(TABLE[:200]) == 0 and updated(TABLE[110:220]) == 1 and "unclear" in capsys.readouterr().err


def test_rows_of_few_values_are_not_taken_for_seen_ones_by_chance():
    first, second = np.random.default_rng(0).choice(3, (2, 5000), p=[0.9, 0.05, 0.05])
    seen = Seen(seen_after(first))
    assert not seen.repeated(second, least=1).any() and not seen.is_unclear(second, second >= 0)
    assert seen.repeated(np.r_[first, second], least=1).sum() == 5000


def test_a_file_that_version_0_3_learned_is_still_known(capsys):
    TABLE[100:].to_csv("old.csv", index=False)
    model = mv.load("r/model.ckpt")
    model.metadata["updates"] = [hashlib.sha256(Path("old.csv").read_bytes()).hexdigest()[:16]]
    mv.save(model, "r/model.ckpt")
    assert updated(TABLE[100:]) == 1 and "already" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs modes and links")
def test_a_private_file_stays_private_and_a_link_a_link():
    os.chmod("r/model.ckpt", 0o600)
    os.symlink("r/model.ckpt", "link.ckpt")
    assert updated(TABLE[100:], "checkpoint=link.ckpt") == 0 and updated(TABLE[100:]) == 1
    assert Path("link.ckpt").is_symlink() and os.stat("r/model.ckpt").st_mode & 0o777 == 0o600


@pytest.mark.slow
def test_real_processes_take_turns_and_a_killed_one_loses_nothing():
    def start(name, output):
        command = [sys.executable, "-u", str(ROOT / "scripts/update.py"), "checkpoint=r", f"input={name}.csv", output]
        process = subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)}
        )
        assert "Waiting for another update" in process.stdout.readline()
        return process

    for name, rows in {"a": TABLE[100:200], "b": TABLE[200:]}.items():
        rows.to_csv(f"{name}.csv", index=False)
    os.mkfifo("never.csv")
    with waiting_lock(Path("r/model.ckpt")):
        stuck = start("never", "output=null")
    # It now holds the lock, and waits for rows that never come.
    time.sleep(1)
    others = [start("a", "output=null"), start("b", "output=./r/../r/model.ckpt")]
    stuck.kill()
    for process in stuck, *others:
        process.communicate()
    model = mv.load("r/model.ckpt")
    assert [process.returncode for process in others] == [0, 0] and model.metadata["rows"]["stream"]["rows"] == 300
    assert torch.isfinite(model(X[:, :1]).mean).all()
