import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import f1_score, log_loss, roc_auc_score

import mvdp_torch as mv
from mvdp_torch.cli import predict, train
from mvdp_torch.cli.sources import Splits
from mvdp_torch.cli.tasks import Classification, Regression
from mvdp_torch.data.dataset import Dataset
from mvdp_torch.data.encoding import ColumnEncoder

TABLE = ["data=table", "data.path=rows.csv", "run_dir=run", "trainer.max_epochs=4"]
PREDICT = ["checkpoint=run", "input=rows.csv", "output=out.csv"]


@pytest.fixture(autouse=True)
def frame():
    rng = np.random.default_rng(0)
    side = rng.choice([-1, 1], 80)
    frame = pd.DataFrame(3 * side[:, None] + rng.normal(size=(80, 3)), columns=list("abc"))
    frame["kind"] = np.where(side > 0, "thé", "a, b")
    frame.to_csv("rows.csv", index=False)
    return frame


def metrics():
    return json.loads(Path("run/metrics.json").read_text())


def test_text_classes_go_through_training_and_prediction(frame, no_figures):
    frame.loc[79, "kind"] = "rare"
    frame.to_csv("rows.csv", index=False)
    assert train.main([*TABLE, "model=dp_probit", "data.targets=kind", "data.test_size=0.5"]) == 0
    assert {f"test/{name}" for name in ("macro_f1", "micro_f1", "nll", "calibration_error")} < set(metrics())
    assert metrics()["test/accuracy"] > 0.9
    assert predict.main(PREDICT) == 0
    out = pd.read_csv("out.csv")
    assert list(out) == ["kind_pred", "kind_prob_a, b", "kind_prob_rare", "kind_prob_thé"]
    assert (out["kind_pred"] == frame["kind"]).mean() > 0.9
    np.testing.assert_allclose(out.iloc[:, 1:], mv.load("run/model.ckpt")(frame[list("abc")].to_numpy()).probs.detach())


@pytest.mark.parametrize("names", [("False", "True"), ("no", "yes")])
def test_booleans_get_a_classifier_and_its_report(frame, capsys, monkeypatch, names):
    present = frame["a"] + np.random.default_rng(1).normal(0, 3, 80) > 0
    frame.assign(kind=np.array(names)[present * 1]).to_csv("rows.csv", index=False)
    if plain := names[0] == "no":
        monkeypatch.setattr(Classification, "figures", lambda *arguments: [])
    assert train.main([*TABLE, "data.targets=kind", "data.test_size=0"]) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("the model is the classifier", "Log loss", "Accuracy", "AUC"))
    assert plain or {"confusion", "reliability"} <= {path.stem for path in Path("run/figures").iterdir()}
    assert predict.main(PREDICT) == 0
    out = pd.read_csv("out.csv")
    assert list(out) == ["kind_pred", *(f"kind_prob_{name}" for name in names)]
    assert metrics()["train/log_loss"] == pytest.approx(log_loss(present, out.iloc[:, 2]), rel=1e-4)
    assert metrics()["train/auc"] == pytest.approx(roc_auc_score(present, out.iloc[:, 2]), abs=1e-3)


def test_a_regression_of_zeros_and_ones_names_the_classifier():
    rows = Dataset(torch.zeros(4, 1), torch.tensor([[0.0], [1.0]] * 2), ["a"], ["won"])
    (notice,) = Regression().prepare(Splits(rows, rows, ColumnEncoder(["a"], ["won"]))).notices
    assert "model=dp_probit" in notice


def test_a_classifiers_importances_are_drawn(monkeypatch):
    monkeypatch.setattr(mv.DPProbit, "feature_importances", torch.tensor([0.2, 0.7, 0.1]), raising=False)
    assert train.main([*TABLE, "model=dp_probit", "ensemble.size=null", "data.targets=kind"]) == 0
    assert Path("run/figures/importances.png").exists()


def test_labels_with_missing_features(frame, capsys):
    frame = frame.assign(up=np.where(frame["a"] > 0, "yes", "no"), down=(frame["a"] < 0) * 1).drop(columns="kind")
    frame.loc[::8, "b"] = np.nan
    frame.to_csv("rows.csv", index=False)
    assert train.main([*TABLE, "model=dp_latent_factor", "model.task=multilabel", "data.targets=[up,down]"]) == 0
    assert predict.main(PREDICT) == 0
    assert capsys.readouterr().out.count("missing features in 10 of 80 rows") == 2
    assert {path.stem for path in Path("run/figures").iterdir()} == {
        "reliability",
        "confusion",
        "weights",
        "embedding",
        "importances",
        "regimes",
        "effects",
    }
    out = pd.read_csv("out.csv")
    assert list(out) == ["up_pred", "up_prob", "down_pred", "down_prob"]
    assert min((out[f"{name}_pred"] == frame[name]).mean() for name in ("up", "down")) > 0.9


@pytest.mark.parametrize("threshold", [0.2, "f1"])
def test_a_threshold_is_kept_for_the_metrics_and_predictions(frame, threshold, no_figures):
    rare = np.random.default_rng(1).random(80) < np.where(frame["a"] > 0, 0.35, 0.02)
    frame.assign(rare=rare * 1).drop(columns="kind").to_csv("rows.csv", index=False)
    settings = [*TABLE, "model=dp_latent_factor", "model.task=multilabel", "data.targets=rare", "data.test_size=0"]
    assert train.main([*settings, "threshold=2"]) == 1
    assert train.main([*settings, f"threshold={threshold}", "model.truncation=1"]) == 0
    assert predict.main(PREDICT) == 0
    out, used = pd.read_csv("out.csv"), metrics()["train/threshold"]
    assert used == threshold or (threshold == "f1" and used < 0.5)
    assert out["rare_pred"].eq(out["rare_prob"] > used).all() and not out["rare_pred"].eq(out["rare_prob"] > 0.5).all()
    assert metrics()["train/micro_f1"] == pytest.approx(f1_score(rare, out["rare_pred"]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["model=dpglm"], "use a classifier"),
        (["model=dp_probit", "data.test_path=late.csv"], "line 81, column 'kind': the class 'new' was not seen"),
        (["model=dp_probit", "data.path=late.csv", "data.split=position"], "'new' is in the held-out rows"),
        (["model=dp_probit", "data.path=one.csv"], "at least two classes"),
        (["model=dp_latent_factor", "model.task=ranking"], "model.task"),
        (["model=dp_probit", "threshold=0.3"], "Only model.task=multilabel"),
    ],
)
def test_mistakes_get_one_line(frame, capsys, arguments, message):
    frame.assign(kind="same").to_csv("one.csv", index=False)
    frame.assign(kind=[*frame["kind"][:-1], "new"]).to_csv("late.csv", index=False)
    assert train.main([*TABLE, "data.targets=kind", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.parametrize(
    ("arguments", "peer", "score"),
    [
        (["experiment=latent_simulated", "data.num_rows=100", "data.test_size=50"], "pca_probit", "accuracy"),
        (["experiment=latent_sarcos", "data.test_size=20"], "one_component", "mse/u7"),
    ],
)
def test_comparisons_write_a_table_its_means_and_a_figure(monkeypatch, arguments, peer, score):
    rows = np.random.default_rng(0).normal(size=(60, 10))
    pd.DataFrame(rows, columns=[*"abc", *(f"u{joint}" for joint in range(1, 8))]).to_csv("sarcos_4449.csv", index=False)
    monkeypatch.setenv("MVDP_DATA_DIR", ".")
    quick = ["comparison.factors=2", "comparison.repeats=2", "trainer.max_epochs=1", "model.truncation=2"]
    assert train.main([*arguments, *quick, "run_dir=run"]) == 0
    table = pd.read_csv("run/comparison.csv")
    first, second = table.loc[table["method"] == peer, score]
    assert len(table) == 6
    assert first != second
    assert metrics()[f"{peer}/factors_2/{score}"] == pytest.approx((first + second) / 2)
    assert Path("run/figures/comparison.png").is_file()
