"""The train command's resume=true and data=stream."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import mvdp_torch as mv
from mvdp_torch.cli import streaming, train
from mvdp_torch.cli.sources import Needs
from mvdp_torch.training import resume

SINE = [
    "model=dpglm",
    "data.num_rows=200",
    "data.test_size=20",
    "model.truncation=5",
    "optimizer.batch_size=60",
    "seed=3",
]
STREAM = [
    "data=stream",
    "ensemble.size=null",
    "data.path=t.csv",
    "optimizer=vbem",
    "trainer.max_epochs=2",
    "model.truncation=4",
]


@pytest.fixture(autouse=True)
def frame(monkeypatch, no_figures):
    """A sorted file of many chunks, whose last row alone has the site 'rare'."""
    monkeypatch.setattr(streaming, "CHUNK_CELLS", 200)
    x, sites = np.linspace(0, 3, 600), ["a"] * 400 + ["b"] * 199 + ["rare"]
    frame = pd.DataFrame({"x": x, "site": sites, "w": np.arange(600) % 3, "y": x + np.sin(999 * x) / 10})
    frame.to_csv("t.csv", index=False)
    return frame


def state(run):
    return mv.load(f"{run}/model.ckpt").state_dict()


def files(run):
    return {path: path.read_bytes() for path in Path(run).iterdir()}


def test_an_interrupted_run_resumes_from_its_folder_alone(monkeypatch, capsys):
    arguments, write = [*SINE, "trainer.max_epochs=4"], resume.ResumeFile._write
    assert train.main([*arguments, "run_dir=whole", "resume=true"]) == 0

    def write_and_stop(*arguments):
        write(*arguments)
        raise OSError("the power failed")

    with monkeypatch.context() as patch:
        patch.setattr(resume.ResumeFile, "_write", write_and_stop)
        assert train.main([*arguments, "run_dir=run"]) == 1
    before = files("run")
    for refused, message in [(arguments, "resume=true"), (["resume=true", "model.concentration=2"], "is 1.0, not 2")]:
        assert train.main([*refused, "run_dir=run"]) == 1
        assert message in capsys.readouterr().err
        assert files("run") == before
    monkeypatch.setattr(mv.DPGLM, "initialize_rows", None)
    assert train.main(["resume=true", "run_dir=run"]) == 0
    torch.testing.assert_close(state("run"), state("whole"), rtol=0, atol=0)
    assert train.main(["resume=true", "run_dir=run", "trainer.max_epochs=5"]) == 0
    assert json.loads(Path("run/metrics.json").read_text())["train/epochs"] == 5


@pytest.mark.parametrize("model", ["dpglm", "dpgmm"])
def test_a_stream_gives_the_model_of_the_table(model):
    arguments = [*STREAM, f"model={model}", "data.targets=y", "data.weight=w", "data.test_size=0"]
    assert train.main([*arguments, "run_dir=stream"]) == 0
    assert train.main(["data=table", *arguments[1:], "run_dir=table"]) == 0
    torch.testing.assert_close(state("stream"), state("table"))
    assert torch.load("table/model.resume")["members"][0]["statistics"]["moments"][:, 0].sum() == pytest.approx(600)


def test_a_stream_is_read_twice_and_its_rows_are_known_again(monkeypatch):
    sizes, read_chunks = [], streaming.read_chunks

    def counting(*arguments, **options):
        for table in read_chunks(*arguments, **options):
            sizes.append(len(table))
            yield table

    monkeypatch.setattr(streaming, "read_chunks", counting)
    arguments = [*STREAM[1:], "model=dpglm", "data.targets=y", "report=false"]
    assert train.main(["data=stream", *arguments, "run_dir=stream"]) == 0
    # One row more shows how wide the file is.
    assert sum(sizes) == 2 * 600 + 1
    assert train.main(["data=table", *arguments, "run_dir=table"]) == 0
    known = mv.load("table/model.ckpt").metadata["rows"]
    assert mv.load("stream/model.ckpt").metadata["rows"] == known and known["stream"]["rows"] == 600


def test_the_hold_out_is_bounded_random_and_never_trained_on(frame, monkeypatch):
    monkeypatch.setattr(streaming, "SPARE_ROWS", 10)
    monkeypatch.setattr("mvdp_torch.data.survey.MAX_LABELS", 10)
    data = streaming.stream(Needs("multiclass"), "t.csv", ["site"], ["x"], None, None, 0.5, 80, 0, None)
    trained = torch.cat([x for x, *_ in data.chunks()])
    assert (len(data.test), data.num_rows, data.encoder.classes) == (80, 520, {"site": ["a", "b", "rare"]})
    assert len(data.train) < 30
    assert torch.cat([trained, data.test.x])[:, 0].sort().values.tolist() == frame["x"].tolist()
    assert (data.test.x.mean(), trained.max()) == (pytest.approx(1.5, abs=0.3), 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["resume=true"], "needs the run's folder"),
        (["resume=run"], "true or false"),
        ([*STREAM, "data.targets=y", "adjust.neighbors=5"], "keeps every training row"),
        ([*STREAM, "data.targets=y", "data.path=bad.csv"], "bad.csv, line 602, column 'y'"),
        ([*STREAM, "data.targets=y", "data.path=part{rank}.csv"], "No process would read part1.csv"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message, capsys):
    Path("bad.csv").write_text(Path("t.csv").read_text() + "1,a,1,oops\n")
    Path("part1.csv").touch()
    assert train.main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
