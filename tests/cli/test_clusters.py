"""Signals and requeued jobs. SLURM is simulated by its variables, and the tests signal only their own process."""

import signal
from pathlib import Path

import pytest
import torch

import mvdp_torch as mv
from mvdp_torch.cli import train
from mvdp_torch.training.callbacks import EpochBar

TINY = ["model=dpglm", "optimizer=vbem", "model.truncation=2", "data.num_rows=60", "data.test_size=20"]
TINY += ["trainer.max_epochs=2", "trainer.tolerance=0"]


@pytest.fixture(autouse=True)
def in_a_job(monkeypatch, no_figures):
    monkeypatch.delenv("SLURM_RESTART_COUNT", raising=False)
    for name, value in {"JOB_ID": "7", "NTASKS": "1", "JOB_NAME": "job", "PROCID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)


def stopped(arguments, number=signal.SIGTERM):
    """The exit status of a run that gets the signal in its first step."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(EpochBar, "on_train_batch_start", lambda *_: signal.raise_signal(number))
        return train.main([*TINY, *arguments])


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_saves_the_fit_and_says_how_to_go_on(number, status, capsys):
    assert stopped(["run_dir=my run"], number) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith("my run/model.resume; go on with: mvdp-train resume=true run_dir='my run'")
    assert torch.load("my run/model.resume")["epoch"] == 1


@pytest.mark.parametrize("sweep", [[], ["-m"]], ids=["run", "sweep"])
def test_a_requeued_job_resumes_its_own_run(sweep, monkeypatch):
    assert stopped(sweep) == 143
    (own,) = Path().glob("lightning_logs/**/model.resume")
    assert stopped([*sweep, "seed=1"]) == 143
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    monkeypatch.setattr(mv.DPGLM, "initialize_rows", None)
    assert train.main([*TINY, *sweep]) == 0
    assert list(Path().glob("lightning_logs/**/model.ckpt")) == [own.with_name("model.ckpt")]


def test_only_the_same_job_after_a_restart_takes_up_a_named_folder(monkeypatch, capsys):
    assert stopped(["run_dir=run"]) == 143
    for job, restarts, status in [("7", "0", 1), ("8", "1", 1), ("7", "1", 0)]:
        monkeypatch.setenv("SLURM_JOB_ID", job)
        monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
        assert train.main([*TINY, "run_dir=run"]) == status
        assert ("already holds" if status else "Resuming the run") in "".join(capsys.readouterr())
