import json

import numpy as np
import pandas as pd
import pytest

import mvdp_torch as mv
from mvdp_torch.cli import predict, train


def test_an_adjusted_run_predicts_with_and_without_its_adjustment(tmp_path, capsys, no_figures):
    model = ["model=matrix_dp", "model.num_basis=4", "model.truncation=2", "optimizer=vsugs"]
    assert train.main([*model, "data.num_rows=400", "data.test_size=50", "adjust.neighbors=6", "run_dir=run"]) == 0
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert metrics["test/adjusted/rmse"] < metrics["test/rmse"] / 2

    x = np.array([3.0, 10.0, 20.0])
    pd.DataFrame({"x": x}).to_csv("new.csv", index=False)
    files = ["checkpoint=run", "input=new.csv", "output=out.csv"]
    assert predict.main([*files, "particles=true"]) == 0
    table, adjusted = pd.read_csv("out.csv"), mv.load("run/model.ckpt")
    assert list(table)[:5] == ["y_mean", "y_std", "y_lower", "y_upper", "y_particle_0"]
    np.testing.assert_allclose(table.iloc[:, 4:], adjusted(x).particles[..., 0].detach())
    np.testing.assert_allclose(table.iloc[:, 4:].mean(axis=1), table.y_mean)
    assert predict.main([*files, "adjust=false"]) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv").y_mean, adjusted.model(x).mean[:, 0].detach())
    assert predict.main([*files, "adjust=false", "particles=true"]) == 1
    assert "Only the adjustment has particles" in capsys.readouterr().err


@pytest.mark.slow
def test_the_bioassay_writes_its_grid_metrics_and_figure(tmp_path):
    sizes = {"num_simulations": 2000, "neighbors": 100, "grid_size": "[3,4]", "num_direct": 2000}
    sizes["bounds"] = "[[0.1,4],[0.1,4]]"  # Narrow, to keep so few simulations' neighbours near.
    settings = [f"prior_check.{name}={value}" for name, value in sizes.items()]
    assert train.main(["experiment=bioassay", "model.num_basis=5", *settings, "run_dir=run"]) == 0
    grid = pd.read_csv("run/grid.csv")
    assert list(grid) == ["sigma0", "sigma1", "weak_informativity"]
    assert len(grid) == 12
    narrowest, *_, widest = grid.weak_informativity
    assert narrowest < widest
    assert json.loads((tmp_path / "run/metrics.json").read_text())["direct/weak_informativity"] > 0.5
    assert (tmp_path / "run/figures/prior_check.png").is_file()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["adjust.neighbors=99999"], "ask for fewer"),
        (["model=dpgmm", "adjust.neighbors=5"], "not a regression"),
        (["experiment=bioassay", "prior_check.choice=[4,40]"], "outside the bounds"),
        (["experiment=bioassay", "prior_check.simulator=mvdp_torch.absent"], "Cannot import"),
    ],
)
def test_mistakes_stop_before_the_fit(settings, message, tmp_path, capsys):
    assert train.main(settings) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
