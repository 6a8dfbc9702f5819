import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mvdp_torch as mv
from mvdp_torch.cli import predict, train

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"
QUICK = ["ensemble.size=null", "data.num_rows=120", "data.test_size=20", "trainer.max_epochs=2"]
TARGETS = ["2020", "durée (s)"]


def make_frame(count, seed):
    rng = np.random.default_rng(seed)
    x, colour = rng.uniform(0, 10, count), rng.choice(["red", "blue"], count)
    first = 100 + 3 * x + 20 * (colour == "red") + 0.5 * rng.normal(size=count)
    second = -x + 0.1 * rng.normal(size=count)
    return pd.DataFrame({"id": range(count), "x": x, "colour": colour, TARGETS[0]: first, TARGETS[1]: second})


def read(path):
    return pd.read_csv(path, float_precision="round_trip")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    make_frame(220, 0).to_csv(folder / "données (1).csv", index=False)
    make_frame(60, 1).to_csv(folder / "test.csv", index=False)
    settings = [f"data.path={folder / 'données (1).csv'}", f"data.test_path={folder / 'test.csv'}"]
    settings += ["trainer.max_epochs=5", "ensemble.size=2"]
    assert train.main(["data=table", *settings, "data.targets=[2020,durée (s)]", f"run_dir={folder / 'run é'}"]) == 0
    return folder / "run é"


def test_a_run_holds_its_files(run):
    figures = {"importances", "fit", "predicted_observed", "calibration", "weights", "regimes", "effects"}
    assert {path.name.partition(".")[0] for path in run.iterdir()} == {
        "columns",
        "report",
        "summary",
        "config",
        "model",
        "metrics",
        "figures",
        "events",
        "outliers",
    }
    assert {path.stem for path in (run / "figures").iterdir()} == figures
    assert OmegaConf.load(run / "config.yaml").data.targets == TARGETS
    tags = EventAccumulator(str(run)).Reload().Tags()
    assert {"train/elbo", "train/active_components", "test/rmse", "test/nll", "test/coverage"} <= set(tags["scalars"])
    assert "refinement/held_back_loss" in tags["scalars"]
    assert set(tags["images"]) == {f"figures/{name}" for name in figures}


def test_predictions_match_columns_by_name_and_agree_with_the_metrics(run, monkeypatch):
    monkeypatch.setattr("mvdp_torch.cli.model_input.CHUNK_ROWS", 25)
    test = make_frame(60, 1)
    test[["colour", "x"]].to_csv("new (é).csv", index=False, sep=";")
    assert predict.main([f"checkpoint={run / 'model.ckpt'}", "input=new (é).csv", "output=out/p.csv.gz"]) == 0
    written, metrics = read("out/p.csv.gz"), json.loads((run / "metrics.json").read_text())
    assert list(written) == [f"{name}_{part}" for name in TARGETS for part in ("mean", "std", "lower", "upper")]
    rmse = [np.sqrt(np.mean((written[f"{name}_mean"] - test[name]) ** 2)) for name in TARGETS]
    inside = [test[name].between(written[f"{name}_lower"], written[f"{name}_upper"]) for name in TARGETS]
    assert rmse == pytest.approx([0.5, 0.1], rel=0.5)
    assert [metrics[f"test/rmse/{name}"] for name in TARGETS] == pytest.approx(rmse)
    assert (metrics["test/rmse"], metrics["test/coverage"]) == pytest.approx((np.mean(rmse), np.mean(inside)))


@pytest.mark.slow
def test_the_script_works_from_any_folder(run):
    arguments = [f"checkpoint={run}", f"input={run.parent / 'test.csv'}", "output=p.csv"]
    result = subprocess.run([sys.executable, SCRIPTS / "predict.py", *arguments], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert [path.name for path in Path().iterdir()] == ["p.csv"]


def test_a_density_gets_a_new_folder_and_predicts_components(capsys):
    assert train.main(["model=dpgmm", "optimizer=vbem", *QUICK]) == 0
    (folder,) = Path("lightning_logs").iterdir()
    printed = capsys.readouterr()
    assert str(folder) in printed.out
    assert not printed.err
    Path("new.csv").write_text("y,x\n0,3\n50,3\n")
    assert predict.main([f"checkpoint={folder}", "input=new.csv", "output=p.csv"]) == 0
    expected = mv.load(folder / "model.ckpt").log_prob(torch.tensor([[3.0, 0], [3, 50]]))
    assert list(read("p.csv")) == ["log_prob", "component"]
    assert read("p.csv")["log_prob"].tolist() == expected.tolist()


def test_a_sweep_gives_each_job_a_folder_and_outlives_a_failure(no_figures, capsys):
    arguments = [*QUICK, "--multirun", "model.truncation=0,2,3", "run_dir=sweep é"]
    assert train.main(arguments) == 1
    assert [mv.load(f"sweep é/{job}/model.ckpt").config["truncation"] for job in (1, 2)] == [2, 3]
    assert [path.name for path in Path().iterdir()] == ["sweep é"]
    assert "warning: All 2 components are in use" in capsys.readouterr().err
    record = Path("sweep é/multirun.yaml").read_text()
    assert train.main([*arguments, "seed=1"]) == 1
    assert "already holds" in capsys.readouterr().err
    assert Path("sweep é/multirun.yaml").read_text() == record


def test_an_existing_run_is_refused(run, capsys):
    before = {path: path.read_bytes() for path in run.rglob("*.*")}
    assert train.main([*QUICK, f"run_dir={run}"]) == 1
    assert "already holds" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in run.rglob("*.*")}


def test_a_saved_config_repeats_its_run(run, no_figures):
    assert train.main(["--config-dir", str(run), "--config-name", "config", "run_dir=again"]) == 0
    first, second = (json.loads((folder / "metrics.json").read_text()) for folder in (run, Path("again")))
    assert first["test/nll"] == second["test/nll"]
    assert [path.name for path in Path().iterdir()] == ["again"]


def test_a_refused_setting_leaves_the_folder_usable(no_figures):
    assert train.main([*QUICK, "run_dir=run", "optimizer.batch_size=0"]) == 1
    assert train.main([*QUICK, "run_dir=run", "data.test_size=0"]) == 0
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert "train/rmse" in metrics
    assert not any(name.startswith("test/") for name in metrics)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("data=table", "data.path="),
        ("data=table data.path=absent.csv data.targets=[y]", "absent.csv"),
        ("data=table data.path=t.csv", "data.targets="),
        ("data=table data.path=t.csv data.targets=[w]", "no column 'w'"),
        ("model=forest", "dpglm, dpglm_blend, dpglm_ensemble, dpgmm"),
        ("ensemble.size=0", "size must"),
        ("model=dpgmm ensemble.refine=true", "Only a DPGLM"),
        ("model.depth=3", "model.depth"),
        ("+model.depth=3", "model.depth"),
        ("data.weight=w", "data=table"),
        ("trainer.accelerator=abacus", "abacus"),
        ("+optimizer.seed=3", "optimizer.seed"),
        ("seed=(", "seed=("),
        ("seed=x", "seed must"),
        ("seed=1,2", "--multirun"),
        ("run_dir=t.csv/run", "t.csv"),
        ("run_dir=\udcc3\udca9", "PYTHONUTF8"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(arguments, message, capsys):
    Path("t.csv").write_text("x,y\n1,2\n3,4\n5,7\n")
    assert train.main(arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in Path().iterdir()] == ["t.csv"]


@pytest.mark.parametrize(
    ("contents", "extra", "message"),
    [
        ("x\n1\n", "level=0.9", "no column 'colour'"),
        ("x,colour\n1,red\noops,red\n", "level=0.9", "line 3, column 'x'"),
        ("x,colour\n1,red\n", "level=90", "level must"),
        ("x,colour\n1,red\n", "output=new.csv", "would overwrite"),
    ],
)
def test_a_failed_prediction_keeps_the_old_output(run, contents, extra, message, capsys):
    Path("new.csv").write_text(contents)
    Path("p.csv").write_text("old")
    assert predict.main([f"checkpoint={run}", "input=new.csv", "output=p.csv", extra]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert (Path("p.csv").read_text(), Path("new.csv").read_text()) == ("old", contents)


def test_a_model_saved_from_python_takes_columns_in_order(capsys):
    frame = make_frame(50, 0)
    model = mv.fit(mv.DPGLM(1, 1), frame[["x"]].to_numpy(), frame[["2020"]].to_numpy(), max_epochs=2)
    mv.save(model, "m.ckpt")
    frame.to_csv("new.csv", index=False)
    arguments = ["checkpoint=m.ckpt", "input=new.csv", "output=p.csv"]
    assert predict.main(arguments) == 1
    assert "features=" in capsys.readouterr().err
    assert predict.main([*arguments, "features=[x]"]) == 0
    assert read("p.csv")["y_mean"].tolist() == pytest.approx(model(frame[["x"]].to_numpy()).mean[:, 0].tolist())
