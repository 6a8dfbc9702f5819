"""What users stored with a release opens, and gives the answers that it gave."""

import json
import pickle
import re
import shutil

import joblib
import pandas as pd
import pytest

import mvdp_torch as mv
from tests.release import stored_pickles
from tests.release.stored_files import FIXTURES, RESUMABLE, X, Y, answers, carry_on
from tests.release.surface import run

pytestmark = pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")


def stored(pattern):
    paths = sorted(FIXTURES.glob(pattern))
    # The detectors of format 2 have kernels of their own, which take long to compile.
    marked = [
        pytest.param(path, marks=[pytest.mark.slow] * bool(re.search("format_2.*detector", str(path))))
        for path in paths
    ]
    return pytest.mark.parametrize("path", marked, ids=[str(path.relative_to(FIXTURES)) for path in paths])


def recorded(path):
    return pytest.approx(json.loads(path.read_text()), rel=1e-6)


@stored("*/*.ckpt")
def test_a_checkpoint_gives_the_answers_it_gave_also_when_saved_again(path, tmp_path):
    assert answers(mv.load(path)) == recorded(path.with_suffix(".json"))
    mv.save(mv.load(path), tmp_path / "again.ckpt")
    assert answers(mv.load(tmp_path / "again.ckpt")) == recorded(path.with_suffix(".json"))
    if path.stem.endswith("online"):
        model = mv.load(path).partial_fit(X[:5], Y[:5])
        assert answers(model) == pytest.approx(answers(mv.load(path)), abs=0.5)


@stored("*/*.resume")
def test_a_resume_file_goes_on_to_the_same_result(path, tmp_path, monkeypatch):
    fit, _, epochs = RESUMABLE[path.stem]
    for model_class in (mv.DPGLM, mv.DPProbit):
        monkeypatch.setattr(model_class, "initialize_rows", None)
    model = fit(max_epochs=epochs, resume=shutil.copy(path, tmp_path))
    assert model.metadata["fit"]["epochs"] == epochs
    assert answers(model) == recorded(path.with_suffix(".resume.json"))


@pytest.mark.parametrize(
    "build", [lambda: mv.Blend(mv.DPGLM(2, 1, truncation=3)), lambda: mv.TableModel(2, 1, truncation=3)]
)
def test_a_blend_s_stopped_fit_goes_on_to_the_same_result(build, tmp_path, monkeypatch):
    folder = FIXTURES / "format_3" / "stopped_blend"
    monkeypatch.setattr("mvdp_torch.training.table.networks.step_budget", lambda *sizes: 200)
    monkeypatch.setattr("mvdp_torch.models.table.backbone.Backbone.fit_basis", None)
    model = mv.fit(build(), X, Y, max_epochs=3, resume=shutil.copy(folder / "fit", tmp_path))
    assert answers(model) == pytest.approx(json.loads((folder / "answers.json").read_text()), rel=1e-3)


@stored("format_3/blend*.ckpt")
def test_a_blend_of_format_3_is_a_table_model_that_no_later_tuning_changes(path, monkeypatch):
    for constant in (
        "models.table.backbone.NETWORK_SPREAD",
        "posteriors.experts.UNUSED_SCALE",
        "models.table.encoder.inputs.LINEAR_REACH",
    ):
        monkeypatch.setattr(f"mvdp_torch.{constant}", 0.1)
    model = mv.load(path)
    assert type(model) is mv.TableModel and isinstance(model, mv.Blend)
    assert answers(model) == recorded(path.with_suffix(".json"))
    assert model.task != "regression" or model.summary().estimate.notna().all()


@stored("*/run")
def test_a_run_on_text_columns_predicts_what_it_did(path, tmp_path):
    run("predict", f"checkpoint={path}", f"input={path / 'table.csv'}", f"output={tmp_path / 'now.csv'}")
    then = pd.read_csv(path / "predictions.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "now.csv")[then.columns], then, rtol=1e-6)


@stored("*/run")
@pytest.mark.slow
def test_a_saved_config_runs_again(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(path / "table.csv", tmp_path)
    run("train", "--config-dir", str(path), "--config-name", "config", "trainer.max_epochs=20", "run_dir=again")
    assert json.loads((tmp_path / "again" / "metrics.json").read_text())["test/explained_variance"] > 0.7


@stored("*/stream/detector.ckpt")
def test_a_default_detector_stopped_mid_stream_carries_on(path):
    found = carry_on(mv.load(path))
    then = json.loads(path.with_suffix(".json").read_text())
    if path.parent.parent.name == "format_3":
        # It goes on under the present recursion, which is slower to believe the shift at 150.
        assert found[:20] == pytest.approx(then[:20], abs=1e-3) and found[30:] == pytest.approx(then[30:], abs=0.05)
    else:
        assert found == pytest.approx(then, rel=1e-6)
    assert found[-2:] == [70, 150]


def test_every_class_that_can_be_saved_has_a_fixture():
    saved = {type(mv.load(path)).__name__ for path in FIXTURES.glob("*/*.ckpt")}
    assert saved >= {name for name in mv.__all__ if name.startswith("DP") or name.endswith("Regression")}
    assert saved >= {"Blend", "TableModel", "ChangepointDetector", "DPGLMRegressor", "Ensemble", "RegressionAdjustment"}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@stored("pickles/*/*.joblib")
def test_a_pickled_estimator_gives_the_answers_it_gave_also_when_stored_again(path, tmp_path):
    mv.save(joblib.load(path), tmp_path / "again.ckpt")
    for estimator in (
        joblib.load(path),
        pickle.loads(pickle.dumps(joblib.load(path))),
        mv.load(tmp_path / "again.ckpt"),
    ):
        assert stored_pickles.answers(estimator) == recorded(path.with_suffix(".json"))
    assert set(re.findall(rb"c(mvdp_torch[\w.]*)\n", pickle.dumps(estimator, protocol=2))) == {b"mvdp_torch.estimators"}


@pytest.mark.parametrize(("name", "columns"), [("dated", ["time", "load"]), ("plain", ["load"]), ("file", ["load"])])
def test_a_feed_or_a_file_of_version_0_3_knows_its_rows_again(name, columns, tmp_path, monkeypatch):
    """The states were stored after the first 100 rows."""
    monkeypatch.chdir(tmp_path)
    pd.read_csv(FIXTURES / "format_3/feeds/rows.csv")[columns].to_csv("rows.csv", index=False)
    stored, settings = FIXTURES / f"format_3/feeds/{name}.state", ["detector.max_run_lengths=6", "run_dir=."]
    if name == "file":
        run("detect", *settings, "data.path=rows.csv", f"resume={stored}")
        assert mv.load("model.ckpt").time == 260
    else:
        shutil.copy(stored, "model.resume")
        (tmp_path / "config.yaml").touch()
        with open("rows.csv") as file:
            monkeypatch.setattr("sys.stdin", file)
            run("detect", *settings, "detector.models=[constant]", "follow=true", "data.path=-")
        assert json.loads((tmp_path / "metrics.json").read_text())["detect/rows"] == 260
    assert json.loads((tmp_path / "alerts.jsonl").read_text())["start"] == 150
