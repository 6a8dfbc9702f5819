import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

import mvdp_torch as mv
from mvdp_torch.cli import train
from mvdp_torch.cli.tasks import Regression
from mvdp_torch.training import source

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("ddp"),
    pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning"),
]

# Fewer than the rows, so that the start depends on which are sampled.
INITIAL_ROWS = 150
NOISE = torch.randn(240, 4, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
X = NOISE[:, :2]
Y = torch.stack([2 * X[:, 0].abs(), X[:, 0] - X[:, 1]], 1) + 0.1 * NOISE[:, 2:]


@pytest.fixture(autouse=True)
def small_start(monkeypatch):
    monkeypatch.setattr(source, "INITIAL_ROWS", INITIAL_ROWS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Where two processes have run two_processes.py, on loopback."""
    folder, here = tmp_path_factory.mktemp("ddp"), Path(__file__).resolve().parent
    torch.save((X, Y), folder / "rows.pt")
    frame = pd.DataFrame({"x": X[:, 0], "site": ["north"] * 70 + ["south"] * 170, "y": Y[:, 0]})
    for name, part in {"whole": frame, "part0": frame[:70], "part1": frame[70:], "only0": frame}.items():
        part.to_csv(folder / f"{name}.csv", index=False)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2", "OMP_NUM_THREADS": "1"}
    shared |= {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "PYTHONPATH": str(here.parents[1])}
    # As torchrun would set, which Lightning looks for.
    shared |= {"TORCHELASTIC_RUN_ID": "test", "LOCAL_WORLD_SIZE": "2"}
    processes = []
    try:
        for rank in "01":
            with (folder / f"output{rank}").open("w") as output:
                command = [sys.executable, here / "two_processes.py", str(INITIAL_ROWS)]
                environment = {**os.environ, **shared, "RANK": rank, "LOCAL_RANK": rank}
                processes.append(subprocess.Popen(command, cwd=folder, env=environment, stdout=output, stderr=output))
        statuses = [process.wait(120) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert statuses == [0, 0], "".join(path.read_text() for path in folder.glob("output*"))
    return folder


@pytest.fixture(scope="module")
def cases(folder):
    first, second = (torch.load(folder / f"cases{rank}.pt") for rank in "01")
    return {name: (first[name], second[name]) for name in first}


@pytest.fixture(scope="module")
def alone():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "INITIAL_ROWS", INITIAL_ROWS)
        return mv.fit(mv.DPGLM(2, 2, truncation=8), X, Y, optimizer="vbem", tolerance=0.01)


def test_vbem_equals_one_process_component_moves_included(cases, alone):
    assert alone.num_active_components < 8
    for result in cases["vbem"]:
        assert result["fit"] == pytest.approx(alone.metadata["fit"], rel=1e-9)
        torch.testing.assert_close(result["mean"], alone(X).mean, rtol=0, atol=1e-8)


@pytest.mark.parametrize("optimizer", ["svrg", "vbem", "adam"])
def test_a_network_equals_that_of_one_process(cases, optimizer):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        encoder = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.SiLU()).double()
    model = mv.Network(encoder, mv.nn.DPRegression(8, 2, truncation=3))
    mv.fit(model, X, Y, optimizer=optimizer, batch_size=240, max_steps=30)
    for mean in cases[f"network, {optimizer}"]:
        torch.testing.assert_close(mean, model(X).mean, rtol=0, atol=1e-6)


def test_a_network_with_batch_norm_ends_the_same_in_a_user_s_own_processes(cases):
    (first, count, mean), (second, *_) = cases["network, own trainer"]
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert count == pytest.approx(239) and (mean - Y).square().mean().sqrt() < 0.2


def test_one_process_s_nan_feature_stops_both(cases):
    assert all("In step 1" in message and "Feature" in message for message in cases["network, fault"])


def test_a_head_in_a_loop_learns_from_both_processes(cases):
    head = mv.nn.BayesianLinear(2, 2)
    head.natural_step(X, Y, 240, lr=1.0)
    for mean in cases["head"]:
        torch.testing.assert_close(mean, head(X).mean)


def test_rows_given_to_both_count_once(cases):
    model = mv.fit(mv.DPGLM(2, 2, truncation=8), X, Y, optimizer="vbem", max_epochs=2)
    torch.testing.assert_close(cases["same rows"][1]["mean"], model(X).mean, rtol=0, atol=1e-8)


def test_svrg_converges_to_one_model(cases, alone):
    first, second = cases["svrg"]
    assert first["fit"]["converged"]
    assert first["fit"]["elbo"] > alone.metadata["fit"]["elbo"] - 0.02
    assert torch.equal(first["mean"], second["mean"])


@pytest.mark.parametrize("optimizer", ["vbem", "adam"])
def test_a_user_s_own_ddp_trainer_counts_no_padded_row_twice(cases, optimizer):
    model = mv.fit(mv.DPGLM(2, 2, truncation=8), X[:239], Y[:239], optimizer=optimizer, max_epochs=3)
    for mean in cases[f"own trainer, {optimizer}"]:
        torch.testing.assert_close(mean, model(X).mean, rtol=0, atol=1e-7)


@pytest.mark.parametrize("case", ["blend", "blend, own trainer"])
def test_both_processes_train_a_blend_s_networks_on_their_own_rows(cases, case):
    first, second = cases[case]
    assert min(first["rows"], second["rows"]) > 0 and first["rows"] + second["rows"] == len(X)
    assert any("networks" in name and value.numel() for name, value in first["state"].items())
    torch.testing.assert_close(first["state"], second["state"], rtol=0, atol=0)
    assert (first["mean"] - Y).square().mean().sqrt() < 0.11


def test_each_group_s_effect_comes_from_the_rows_of_both_processes(cases):
    (errors, count), (others, _) = cases["groups"]
    assert torch.equal(errors, others) and count == pytest.approx(len(X)) and errors.square().mean().sqrt() < 0.11


def test_the_default_command_runs_on_a_stream_in_two_processes(cases, folder):
    assert cases["default command"] == (0, 0)
    assert json.loads((folder / "new/metrics.json").read_text())["test/rmse"] < 0.2


def test_a_streamed_shard_may_have_fewer_rows_than_batches(cases):
    assert (cases["tiny stream"][1]["mean"] - Y).square().mean().sqrt() < 0.15


def test_a_failed_fit_resumes_from_the_first_process_s_file(cases, folder):
    assert [path.name for path in folder.glob("*.resume")] == ["0.resume"]
    assert all(torch.equal(result["mean"], cases["unbroken"][0]["mean"]) for result in cases["resumed"])


@pytest.mark.parametrize(
    ("case", "first", "second"),
    [
        ("bad shard", "InputError: Process 1: y holds infinity", "InputError: y holds infinity"),
        ("fault", "Process 1 stopped with MemoryError", "MemoryError: out of memory"),
        ("other settings", "model.truncation is 8, not 9", "model.truncation is 8, not 9"),
        ("gibbs", "'gibbs' runs in one process", "use 'svrg' or 'vbem'"),
    ],
)
def test_an_error_reaches_both_processes(cases, case, first, second):
    assert first in cases[case][0]
    assert second in cases[case][1]


@pytest.mark.parametrize(("case", "run", "test_size"), [("a file each", "each", 0), ("one file", "one", 0.2)])
def test_the_command_equals_one_process(cases, folder, tmp_path, monkeypatch, case, run, test_size):
    monkeypatch.setattr(Regression, "figures", lambda *arguments: [])
    arguments = ["data=stream", "data.targets=y", "optimizer=vbem", "trainer.max_epochs=2", "model.truncation=4"]
    arguments += [f"data.path={folder / 'whole.csv'}", f"data.test_size={test_size}", f"run_dir={tmp_path}"]
    arguments += ["model=dpglm_ensemble", "ensemble.size=2"]
    assert (train.main(arguments), cases[case]) == (0, (0, 0))
    one, two = (json.loads((place / "metrics.json").read_text()) for place in (tmp_path, folder / run))
    assert two | {"train/seconds": 0} == pytest.approx(one | {"train/seconds": 0}, rel=1e-7)
    assert len(list((folder / run).glob("events.*"))) == 1


def test_a_missing_shard_stops_the_command_and_only_the_first_process_reports(cases, folder):
    assert (cases["missing file"], (folder / "missing").exists()) == ((1, 1), False)
    assert "error: Process 1: No file at only1.csv." in (folder / "output0").read_text()
    lines = (folder / "output1").read_text().splitlines()
    assert [line for line in lines if not line.startswith(("warning:", "[Gloo]"))] == ["error: No file at only1.csv."]


def test_what_cannot_be_shared_is_refused_before_any_process_starts(capsys, tmp_path):
    with pytest.raises(mv.InputError, match="'gibbs' runs in one process"):
        mv.fit(mv.DPGLM(2, 2), X, Y, optimizer="gibbs", trainer={"devices": 2})
    with pytest.raises(mv.InputError, match="strategy to be 'ddp'"):
        mv.fit(mv.DPGLM(2, 2), X, Y, trainer={"devices": 2, "strategy": "ddp_spawn"})
    assert train.main(["optimizer=gibbs", "trainer=ddp", "trainer.devices=2", f"run_dir={tmp_path}"]) == 1
    assert "'gibbs' runs in one process" in capsys.readouterr().err
