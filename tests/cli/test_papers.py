"""The papers' experiments, on small stand-ins for their public data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hydra import compose, initialize_config_dir

import mvdp_torch as mv
from mvdp_torch.changepoint import beta_for_influence
from mvdp_torch.cli import train
from mvdp_torch.cli.papers import detections, fits
from mvdp_torch.cli.papers.robustness import influence, student_t_run_lengths
from mvdp_torch.cli.runs.command import config_path
from mvdp_torch.data.sets.public import PUBLIC_SETS
from mvdp_torch.data.sets.simulated import branches
from mvdp_torch.evaluation.expert_plot import plot_experts

NAMES = sorted(path.stem for path in Path(config_path(), "experiment/papers").glob("*.yaml"))
RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def data_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MVDP_DATA_DIR", str(tmp_path))
    monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda figure, renderer: None)


def published(name, *settings):
    assert train.main([f"experiment=papers/{name}", *settings, "report=false", "run_dir=r"]) == 0
    table, metrics = pd.read_csv("r/published.csv", index_col=0), json.loads(Path("r/metrics.json").read_text())
    assert table["ours"].tolist() == pytest.approx([metrics[f"paper/{measure}"] for measure in table.index])
    return table


@pytest.mark.parametrize("name", NAMES)
def test_an_experiment_fits_the_paper_s_own_model(name):
    with initialize_config_dir(config_path(), version_base="1.3"):
        settings = compose("train", [f"experiment=papers/{name}"])
    assert len(NAMES) == 8 and ("detector" in settings or not settings.ensemble.blend)
    assert settings.paper.report in (detections.REPORTS if name.startswith("knoblauch") else fits.REPORTS)


def test_the_arm_s_local_lines_are_drawn_beside_the_thesis_s_score(no_figures, capsys):
    table = published("nickl_arm", "data.num_rows=500", "model.truncation=12", "trainer.max_epochs=15")
    assert table.loc["explained_variance"].tolist() == pytest.approx([0.999, 0.999], abs=0.002)
    assert Path("r/figures/paper.png").is_file() and "Our DPGLM on arm1, beside Nickl" in capsys.readouterr().out


def test_the_adjustment_is_scored_on_standardised_responses(no_figures):
    x = RNG.uniform(-2, 2, 400)
    rows = dict.fromkeys(PUBLIC_SETS["energy"].targets, 1000 * np.sin(x) + RNG.normal(0, 100, 400))
    pd.DataFrame({"x": x} | rows).assign(Y2=lambda frame: frame.Y2 + RNG.normal(0, 50, 400)).to_csv(
        "energy.csv", index=False
    )
    table = published("ong_energy", "model.num_basis=20", "model.truncation=2")
    assert table["ours"][["rmse", "adjusted_rmse"]].between(0.1, 0.25).all() and table["published"]["rmse"] == 0.446


def test_other_data_get_no_published_figures(no_figures, capsys):
    assert train.main(["experiment=papers/nickl_arm", "data=sine", "trainer.max_epochs=1", "report=false"]) == 0
    assert "gives no figures for these data" in capsys.readouterr().out


@pytest.mark.slow
def test_variance_reduced_steps_find_the_changes_of_full_optimisation():
    y = RNG.normal(size=120) + 8 * (np.arange(120) >= 60) + 12 * (np.arange(120) == 30)
    pd.DataFrame({"response": y}).to_csv("well_log.csv", index=False)
    table = published("knoblauch_well_log", "annotations=null", "model.window=32", "model.max_run_lengths=10")
    assert pd.read_csv("r/changepoints.csv")["index"].tolist() == [60]
    assert table["ours"]["changes_unlike_full_optimisation"] == 0 and Path("r/figures/optimisation.png").is_file()


def test_student_t_noise_of_many_degrees_gives_the_gaussian_run_lengths():
    y = RNG.normal(size=30) + 3 * (np.arange(30) >= 18)
    priors = {"prior_shape": 0.55, "prior_rate": 2.0, "prior_variance": 5**0.5, "hazard": 0.01}
    options = priors | {"method": "exact", "models": ["constant"], "loc": 0, "scale": 1, "beta_p": 0, "beta_rlm": 0}
    (detector := mv.ChangepointDetector(**options)).detect(y)
    lengths, probabilities = detector.run_length_posterior()
    on_grid = student_t_run_lengths(y, 1e6, priors)[-1]
    np.testing.assert_allclose(on_grid, np.bincount(lengths, probabilities), atol=2e-3)


def test_influence_peaks_where_its_beta_says():
    distance = np.linspace(0, 8, 801)
    assert distance[influence(distance, beta_for_influence(2.75)).argmax()] == pytest.approx(2.75, abs=0.01)


def test_the_experts_curves_follow_the_branches():
    rows = branches(600)
    model = mv.fit(mv.DPGLM(1, 1, truncation=20), rows.x, rows.y, optimizer="vbem", max_epochs=30)
    curves = [
        one
        for one in plot_experts(model, rows.x, rows.y, ["x"], ["y"]).axes[0].collections
        if hasattr(one, "get_segments")
    ]
    ends = [one.get_segments()[269][1, 1] for one in curves if one.get_colors()[269, 3] > 0.5]
    for branch in np.sin(9.0) + np.array([6, 0, -3.6]):
        assert np.abs(np.subtract(ends, branch)).min() < 0.5
