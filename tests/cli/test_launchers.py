"""Sweeps through Hydra's real plugins."""

from pathlib import Path

import pandas as pd
import pytest
from joblib.externals.loky import get_reusable_executor
from matplotlib.figure import Figure
from omegaconf import OmegaConf

from mvdp_torch.cli import detect, predict, train

TINY = ["optimizer=vbem", "data.num_rows=60", "data.test_size=20", "trainer.max_epochs=1", "logger=csv"]
LAUNCHERS = {
    # One batch, so that only one worker has to import torch.
    "joblib": ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.launcher.batch_size=2"],
    "submitit": ["hydra/launcher=submitit_local"],
}
OPTUNA = ["-m", "hydra/sweeper=optuna", "run_dir=sweep é", "model=dpglm", *TINY]


@pytest.fixture(autouse=True)
def no_sweep_figure(monkeypatch, no_figures):
    monkeypatch.setattr("mvdp_torch.evaluation.sweep_plot.plot_sweep", lambda *arguments: Figure((1, 1)))


@pytest.mark.parametrize("plugin", LAUNCHERS)
@pytest.mark.slow
def test_jobs_in_other_processes_keep_the_summary_and_the_exit_status(plugin, capfd):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher")
    try:
        assert train.main(["-m", *LAUNCHERS[plugin], *TINY, "model=dpgmm", "model.truncation=0,2"]) == 1
    finally:
        # Idle workers would keep this working folder.
        get_reusable_executor(reuse=True).shutdown()
    (folder,) = Path("lightning_logs").iterdir()
    table = pd.read_csv(folder / "sweep.csv")
    assert table["model.truncation"].tolist() == [0, 2] and table["test/nll"].isna().tolist() == [True, False]
    assert (folder / "sweep.png").exists() and (folder / "1/model.ckpt").exists()
    assert capfd.readouterr().err.count("truncation must be") == 1


def test_optuna_minimises_the_held_out_nll_and_outlives_a_failure():
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    assert train.main([*OPTUNA, "hydra/sweeper/sampler=grid", "model.truncation=0,1,3"]) == 1
    table, best = pd.read_csv("sweep é/sweep.csv"), OmegaConf.load("sweep é/optimization_results.yaml")
    assert table["test/nll"].count() == 2 and best.best_value == pytest.approx(table["test/nll"].min())
    assert best.best_params["model.truncation"] == table["model.truncation"][table["test/nll"].idxmin()]


def test_optuna_is_given_no_score_from_training_rows(capsys):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    assert train.main([*OPTUNA, "hydra.sweeper.n_trials=1", "model.truncation=1,2", "data.test_size=0"]) == 1
    assert "data.test_size above 0" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "typed", "shown"),
    [(train, ["run_dir=é"], "é"), (detect, [], "lightning_logs/"), (predict, [], "lightning_logs/")],
)
def test_hydra_s_own_config_resolves_and_claims_no_folder(command, typed, shown, capsys):
    assert command.main([*typed, "--cfg", "hydra", "--resolve"]) == 0
    assert OmegaConf.create(capsys.readouterr().out).hydra.sweep.dir.startswith(shown)
    assert not list(Path().iterdir())
