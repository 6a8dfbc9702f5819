import json

import pandas as pd
import pytest

from mvdp_torch.cli import train
from mvdp_torch.cli.sweep_summary import summarise
from mvdp_torch.evaluation.sweep_plot import plot_sweep


def test_an_experiment_sweeps_and_summarises_the_jobs_that_finished(tmp_path, capsys, no_figures):
    quick = ["seed=0", "model.truncation=3", "trainer.max_epochs=2", f"run_dir={tmp_path}"]
    assert train.main(["-m", "experiment=sample_size", "data.num_rows=340,10,380", *quick]) == 1
    assert "left no metrics: 1." in capsys.readouterr().err
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert table["data.num_rows"].tolist() == [340, 10, 380] and "seed" not in table
    assert table["test/nll"].isna().tolist() == [False, True, False]
    assert table["test/nll"][2] == pytest.approx(json.loads((tmp_path / "2/metrics.json").read_text())["test/nll"])
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_a_sweep_with_no_finished_job_writes_nothing(tmp_path):
    summarise({tmp_path / "0": {"seed": "0"}, tmp_path / "1": {"seed": "1"}}, tmp_path)
    assert not list(tmp_path.iterdir())


def test_lines_are_medians_over_seeds_along_the_numeric_setting():
    jobs = [(kind, size, seed) for kind in "abc" for size in ("100", "2") for seed in "012"]
    settings = pd.DataFrame(jobs, columns=["model", "size", "seed"])
    scores = ["abc".index(kind) + int(size) + int(seed) ** 3 for kind, size, seed in jobs]
    (axes,) = plot_sweep(settings, pd.DataFrame({"test/nll": scores, "train/epochs": 1})).axes
    assert (axes.get_xlabel(), axes.get_xscale()) == ("size", "log")
    lines = {line.get_label(): line.get_xydata().tolist() for line in axes.lines}
    assert lines == {f"model={kind}": [[2, 3 + shift], [100, 101 + shift]] for shift, kind in enumerate("abc")}


@pytest.mark.parametrize(("key", "values"), [("optimizer", ["vbem", "svrg"]), ("seed", ["0", "1"])])
def test_names_or_seeds_alone_make_an_axis(key, values):
    (axes,) = plot_sweep(pd.DataFrame({key: values}), pd.DataFrame({"f1": [0.5, 0.7]})).axes
    assert [text.get_text() for text in axes.get_xticklabels()] == values
    assert axes.lines[0].get_ydata().tolist() == [0.5, 0.7]


def test_a_sweep_whose_jobs_change_folder_keeps_its_files_and_its_status(tmp_path, no_figures):
    pd.DataFrame({"x": range(0, 60, 3), "y": [row % 7 for row in range(20)]}).to_csv("t.csv", index=False)
    quick = ["data.path=t.csv", "data.targets=y", "model=beta_linear", "trainer.max_epochs=1", "report=false"]
    assert train.main(["-m", *quick, "data.test_size=5,50", "hydra.job.chdir=true", "run_dir=s"]) == 1
    assert pd.read_csv("s/sweep.csv")["test/nll"].isna().tolist() == [False, True]
    assert (tmp_path / "s/0/model.ckpt").exists() and not (tmp_path / "s/0/s").exists()
