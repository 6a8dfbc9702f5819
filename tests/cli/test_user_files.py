import csv
import io
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Categorical

import mvdp_torch as mv
from mvdp_torch.cli import detect, predict, sources, train
from mvdp_torch.cli.runs.run_folder import RUNNING, open_run, reopen_run
from mvdp_torch.cli.tasks import TASKS, Regression
from mvdp_torch.core.files import writing
from mvdp_torch.data.formats.writing import write_csv
from mvdp_torch.errors import InputError
from mvdp_torch.evaluation.class_plots import plot_confusion, plot_embedding

NOT_MATHS = r"$\frac$"


def test_a_workbook_trains_and_other_formats_predict_alike(monkeypatch, capsys):
    # The regimes and effects are still drawn, since no other run draws those of a plain DPGLM.
    monkeypatch.setattr(Regression, "figures", lambda *arguments: [])
    monkeypatch.setattr("mvdp_torch.cli.model_input.CHUNK_ROWS", 16)
    a, b = np.random.default_rng(0).normal(size=(2, 40)).round(6)
    frame = pd.DataFrame({"a": a, "007": b, "@cost, net": a - b})
    frame.loc[[3, 35], "a"] = np.nan
    frame.to_excel("mes données, 2.xlsx", sheet_name="2024", index=False)
    frame[["007", "a"]].to_parquet("2025")
    frame.rename(columns=str.upper).to_csv("new.csv", sep=":", decimal=",", encoding="utf-16", index=False)
    np.save("new.npy", frame[["a", "007"]])
    settings = ["data.path=mes données, 2.xlsx", "data.read.sheet=2024", "data.targets=[@cost, net]"]
    assert (
        train.main(["model=dpglm", "data=table", *settings, "optimizer=vbem", "trainer.max_epochs=2", "run_dir=1"]) == 0
    )
    outputs = []
    for source in (
        ["input=2025"],
        ["input=new.csv", "data.read.separator=:", "data.read.decimal=,"],
        ["input=new.npy"],
    ):
        assert predict.main(["checkpoint=1", *source, "output=p.csv"]) == 0
        outputs.append(Path("p.csv").read_text())
    assert capsys.readouterr().out.count("missing features in 2 of 40 rows (2 cells)") == 4
    assert outputs[0] == outputs[1] == outputs[2]
    written = pd.read_csv("p.csv")["'@cost, net_mean"]
    assert written.tolist() == pytest.approx(mv.load("1/model.ckpt")(np.load("new.npy")).mean[:, 0].tolist())


def test_detection_keeps_text_as_text_on_an_ascii_console(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    values = np.random.default_rng(0).normal(size=20)
    pd.DataFrame({"when": [f"={NOT_MATHS}{row}" for row in range(20)], f"@é{NOT_MATHS}": values}).to_parquet("s")
    assert detect.main(["data.path=s", "data.time=WHEN", "detector.beta_p=0", "detector.beta_rlm=0", "run_dir=r"]) == 0
    steps = pd.read_csv("r/steps.csv")
    assert steps["when"][0] == f"'={NOT_MATHS}0"
    assert steps[f"'@é{NOT_MATHS}_observed"].tolist() == pytest.approx(values)


def test_formulas_are_guarded_and_numbers_are_not():
    write_csv(Path("p.tsv"), [{"a": np.array(["=1+1", "+x", "-2+3", "@A1", "-1", "-", "a\tb"], dtype=object)}])
    with open("p.tsv", newline="") as file:
        cells = [cell for (cell,) in csv.reader(file, delimiter="\t")]
    assert cells == ["a", "'=1+1", "'+x", "'-2+3", "'@A1", "-1", "-", "a\tb"]
    with pytest.raises(InputError, match=r"end its name in \.csv"):
        write_csv(Path("p.parquet"), [])


def test_class_names_are_drawn_as_typed():
    names, y = [NOT_MATHS, "_b"], torch.tensor([0, 1])
    for figure in (
        plot_confusion(Categorical(torch.eye(2)), y, names),
        plot_embedding(torch.eye(2), y, names, "multiclass"),
    ):
        figure.draw_without_rendering()
        assert set(names) <= {text.get_text() for text in figure.findobj(lambda one: hasattr(one, "get_text"))}


@pytest.mark.parametrize("task", ["regression", "density"])
def test_weights_follow_their_rows_and_figures_take_missing_cells(task):
    Path("t.csv").write_text(
        f"{NOT_MATHS},b,w,y\n,1,0,0\n" + "".join(f"{row % 3},{row % 4},{row},{row}\n" for row in range(1, 12))
    )
    data = sources.table(sources.Needs(task, True), "t.csv", ["y"], None, None, 0, "random", 0, weight="W")
    rows = TASKS[task].prepare(data).train
    assert "w" not in rows.feature_names
    assert rows.weight.tolist() == torch.cat([rows.x, rows.y], 1)[:, -1].tolist()
    model, y = (mv.DPGLM(2, 1), rows.y) if task == "regression" else (mv.DPGMM(3), None)
    mv.fit(model, rows.x, y, optimizer="vbem", max_epochs=1)
    with torch.no_grad():
        _, figure = next(TASKS[task].figures(model, rows, 0.9))
    figure.draw_without_rendering()
    assert len(figure.axes[0].collections[0].get_offsets()) == (12 if task == "regression" else 11)


@pytest.mark.parametrize("source", ["table", "stream"])
def test_the_command_takes_types_uses_words_and_names_leaks(source, capsys, no_figures):
    rng = np.random.default_rng(0)
    words, size = rng.integers(12, size=(120, 4)), rng.normal(size=120)
    y = size + 3 * (words == 0).any(1) + 0.1 * rng.normal(size=120)
    frame = pd.DataFrame(
        {"Nr": range(120), "Größe (m²): a": size, "floor no.": words[:, 0] % 2, "gross": (2 * y).round(1), "y": y}
    )
    frame.assign(note=[" ".join(f"w{one}" for one in row) for row in words]).to_csv("t.csv", index=False)
    settings = [f"data={source}", "data.path=t.csv", "data.targets=y", "model=beta_linear", "trainer.max_epochs=2"]
    types = "data.column_types={floor no.: category, Größe (m²): a: ignore}"
    assert train.main([*settings, types, "report=false", "run_dir=run"]) == 0
    read_as = pd.read_csv("run/columns.csv", index_col=0)["read_as"].str[:12].tolist()
    assert read_as == ["left out: it", "left out: it", "2 categories", "a number", "free text: a"]
    printed = capsys.readouterr()
    assert "'data.column_types={Nr: number}'" in printed.out and "'gross' gives the target 'y' away" in printed.err


def test_the_command_names_a_gross_input_by_its_line(capsys, no_figures):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["x", "y"])
    frame.loc[17, "x"] = 1e9
    frame.to_csv("t.csv", index=False)
    settings = ["data.path=t.csv", "data.targets=y", "data.test_size=1", "model=dpglm", "trainer.max_epochs=1"]
    assert train.main([*settings, "model.truncation=3", "report=false"]) == 0
    printed = capsys.readouterr().err
    assert printed.count("gross outlier") == 1 and "line 19, with 1e+09 in 'x'" in printed


def test_a_stopped_prediction_leaves_nothing_and_a_killed_one_is_cleared_by_the_next(monkeypatch):
    mv.save(mv.fit(mv.BetaLinearRegression(1, 1), [0.0, 1, 2], [0.0, 2, 3], max_epochs=1), "m.ckpt")
    Path("t.csv").write_text("x\n1\n")
    settings, before = ["checkpoint=m.ckpt", "input=t.csv", "output=out/p.csv"], signal.getsignal(signal.SIGTERM)
    with monkeypatch.context() as patch:
        patch.setattr(predict, "_check_finite", lambda *_: signal.raise_signal(signal.SIGTERM))
        assert predict.main(settings) == 128 + signal.SIGTERM
    assert not list(Path("out").iterdir()) and signal.getsignal(signal.SIGTERM) == before
    Path("out/.0123abcd.p.csv").write_text("half")
    with writing(alive := Path("out/.4567abcd.p.csv")):
        alive.touch()
        assert predict.main(settings) == 0
        assert set(Path("out").iterdir()) == {alive, Path(f"{alive}.lock"), Path("out/p.csv")}


def test_a_run_that_is_still_going_is_not_resumed(capsys):
    with open_run({"run_dir": "run"}) as folder:
        config = (folder / "config.yaml").read_text()
        assert train.main(["resume=true", "run_dir=run", "seed=5"]) == 1
        assert "The run in run is still going" in capsys.readouterr().err
        assert (folder / "config.yaml").read_text() == config
    # A killed run leaves its file, but no lock on it.
    (folder / RUNNING).touch()
    with reopen_run({"run_dir": "run"}):
        pass
    assert [path.name for path in folder.iterdir()] == ["config.yaml"]
