"""Frames and incomplete rows, through mv.fit, the estimators and the commands."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import mvdp_torch as mv
from mvdp_torch import estimators
from mvdp_torch.cli import predict, sources, tasks, train

pytestmark = pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")

QUICK = {"max_epochs": 8, "random_state": 0}
PLAIN = {"ensemble_size": 1, "refine": False, "truncation": 6, **QUICK}


@pytest.fixture
def table():
    rng, rows = np.random.default_rng(0), np.arange(200)
    frame = pd.DataFrame(
        {
            "user_id": rows,
            "km": rng.normal(size=200),
            "zone": rng.choice(["north", "south"], 200),
            "grade": pd.Categorical(rng.choice([10, 20], 200)),
            "night": rng.random(200) < 0.5,
            "day": pd.date_range("2024-01-01", periods=200, freq="W", tz="Europe/Paris")[rng.permutation(200) % 50],
            "seats": pd.array([None if row % 9 == 0 else row % 4 for row in rows], dtype="Int64"),
        }
    )
    return frame, (2 * frame.km + 3 * (frame.zone == "north") + 0.1 * rng.normal(size=200)).rename("fare")


def error(model, x, y):
    return float((model(x).mean.detach()[:, 0] - torch.tensor(y.to_numpy())).square().mean().sqrt())


def test_a_frame_goes_in_as_it_is_and_its_columns_are_found_by_name(table, caplog):
    frame, y = table
    model = mv.fit(mv.Ensemble(mv.DPGLM(7, 1, truncation=3), 2, refine=False), frame, y, max_epochs=10)
    assert error(model, frame, y) < 0.4
    assert model.encoder.report["user_id"] == "left out: it looks like an ID"
    assert model.encoder.targets == ["fare"]
    assert len([note for note in caplog.messages if "'zone'" in note]) == 1
    for same in (
        frame[frame.columns[::-1]].assign(extra=[[1]] * 200).drop(columns="user_id"),
        pl.from_pandas(frame.astype({"grade": int})),
    ):
        torch.testing.assert_close(model(same).mean, model(frame).mean)
    assert model.members[1](frame).mean.shape == (200, 1)
    with pytest.raises(mv.InputError, match="no column 'zone'"):
        model(frame.drop(columns="zone"))
    assert error(mv.fit(model, frame[["km", "zone"]], y, max_epochs=10), frame, y) < 0.2
    assert error(mv.fit(model, frame[::-1], y[::-1], max_epochs=2, warm_start=True), frame, y) < 0.2


def test_a_refused_table_leaves_the_model_as_it_was(table):
    frame, y = table
    model = mv.DPGLM(7, 1)
    for message, arguments in [("built for 7", (frame[["km"]], y)), ("200 rows but y has 199", (frame, y[1:]))]:
        with pytest.raises(mv.InputError, match=message):
            mv.fit(model, *arguments)
    with pytest.raises(mv.InputError, match="batch_size"):
        mv.fit(model, frame, y, batch_size=0)
    assert (model.in_features, model.encoder) == (7, None)


def test_the_array_of_a_numeric_frame_still_predicts_when_a_column_was_left_out(table):
    frame, y = table[0][["user_id", "km"]], table[1]
    model = mv.fit(mv.BetaLinearRegression(2, 1), frame, y)
    torch.testing.assert_close(model(frame.to_numpy()).mean, model(frame).mean)


def test_streams_and_partial_fits_of_frames_match_columns_by_name(table):
    frame, y = table
    chunks = [(frame[["km", "zone"]][:100], y[:100]), (frame[["zone", "km"]][100:], y[100:])]
    assert error(mv.fit(mv.BetaLinearRegression(2, 1), chunks), frame, y) < 0.2
    online = mv.DPGLM(2, 1, truncation=3).partial_fit(frame[["km", "seats"]], y)
    torch.testing.assert_close(online(frame[["seats", "km"]]).mean, online(frame[["km", "seats"]]).mean)
    with pytest.raises(mv.InputError, match="Column 'zone'"):
        mv.DPGLM(2, 1).partial_fit(frame[["km", "zone"]], y)


@pytest.mark.parametrize("as_frame", [True, False])
def test_rows_without_a_target_are_skipped_and_counted_or_refused(table, caplog, as_frame):
    x, y = table[0][["km"]], table[1].mask(np.arange(200) % 50 == 3)
    x, weight = x if as_frame else x.to_numpy(), 1 + np.arange(200) % 2
    model = mv.fit(mv.BetaLinearRegression(1, 1), x, y, sample_weight=weight)
    assert caplog.messages == ["x: skipped 4 rows with no target."]
    known = y.notna().to_numpy()
    wanted = mv.fit(mv.BetaLinearRegression(1, 1), x[known], y[known], sample_weight=weight[known])
    torch.testing.assert_close(model(x).mean, wanted(x).mean)
    with pytest.raises(mv.InputError, match="row 3"):
        mv.fit(model, x, y, missing_targets="error")


def test_a_row_keeps_the_targets_that_it_has(table):
    frame, y = table
    both = pd.DataFrame({"first": y.mask(y.index >= 100), "second": -y.mask(y.index < 100)})
    assert error(mv.fit(mv.DPGLM(2, 2, truncation=2), frame[["km", "zone"]], both), frame, y) < 0.5


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (mv.DPProbit(2, 2, num_basis=0), {}),
        (mv.BetaLinearRegression(2, 1), {}),
        (mv.MatrixDPRegression(2, 1, num_basis=20, truncation=1), {}),
        (mv.DPGLM(2, 1, degree=2, truncation=3), {}),
        (mv.DPGLM(2, 1, truncation=3), {"optimizer": "gibbs", "burn_in": 2, "draws": 2, "thin": 1}),
    ],
    ids=["probit", "beta", "matrix", "quadratic", "gibbs"],
)
def test_a_model_that_cannot_integrate_a_gap_out_learns_from_its_indicator(model, options):
    x = np.random.default_rng(0).normal(size=(200, 2))
    hidden = np.arange(200) % 2 == 0
    x[hidden, 0] = -9999
    masked = np.ma.masked_equal(x, -9999)
    found = mv.fit(model, masked, hidden * 1.0, **options)(masked)
    estimate = found.probs[:, 1] if model.task == "multiclass" else found.mean[:, 0]
    assert model.encoder.feature_names == ["0", "0:missing", "1"]
    assert ((estimate > 0.5).numpy() == hidden).mean() > 0.95


def test_masked_cells_are_missing_and_a_gap_at_prediction_is_the_mean(table):
    x, y = table[0][["km", "user_id"]].to_numpy(), table[1].to_numpy()
    hidden = np.arange(400).reshape(200, 2) % 13 == 0
    masked, holed = np.ma.array(np.where(hidden, -9999, x), mask=hidden), np.where(hidden, np.nan, x)
    first, second = (estimators.DPGLMRegressor(**PLAIN).fit(values, y) for values in (masked, holed))
    np.testing.assert_array_equal(first.predict(masked), second.predict(holed))
    model = mv.fit(mv.BetaLinearRegression(2, 1), x, y)
    torch.testing.assert_close(model(masked).mean, model(np.where(hidden, model.x_scaler.loc, x)).mean)


@pytest.mark.parametrize("name", estimators.__all__)
def test_an_estimator_takes_a_frame_and_is_stored_whole(table, tmp_path, name):
    frame, y = table
    y = pd.Series(np.where(y > 1.5, "dear", "cheap")).mask(y.index == 5) if name.endswith("Classifier") else y
    estimator = getattr(estimators, name)(**PLAIN if name == "DPGLMRegressor" else QUICK).fit(
        pl.from_pandas(frame.astype({"grade": str})), y
    )
    mv.save(estimator, tmp_path / "estimator.ckpt")
    loaded = mv.load(tmp_path / "estimator.ckpt")
    assert repr(loaded.get_params()).translate(str.maketrans("[]", "()")) == repr(estimator.get_params())
    assert loaded.feature_names_in_.tolist() == list(frame.columns)
    np.testing.assert_array_equal(loaded.predict(frame[frame.columns[::-1]]), estimator.predict(frame))
    if name != "DPGMMDensity":
        assert loaded.score(frame[6:], y[6:]) > 0.6


def test_the_commands_need_only_a_path_and_a_target(table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tasks.Multiclass, "figures", lambda *arguments: [])
    frame, y = table
    frame.assign(kind=np.where(y > 1.5, "=dear", "cheap")).mask(frame.index.to_series() == 7).fillna(
        {"user_id": 7}
    ).to_csv("t.csv", index=False)
    frame.assign(zone="east").to_csv("new.csv", index=False)
    assert train.main(["data.path=t.csv", "data.targets=kind", "trainer.max_epochs=5", "run_dir=run"]) == 0
    assert predict.main(["checkpoint=run", "input=new.csv", "output=p.csv"]) == 0
    printed = capsys.readouterr().out
    assert [printed.count(note) for note in ("skipped 1 row with no target", "the classifier", "'east'")] == [1, 1, 1]
    assert set(pd.read_csv("p.csv").kind_pred) == {"'=dear", "cheap"}
    assert pd.read_csv("run/columns.csv").column.tolist() == list(frame.columns)


def test_held_out_targets_shape_no_feature(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"c": [f"shop {code}" for code in rng.integers(500, size=3000)], "y": rng.normal(size=3000)})
    frame.to_csv(tmp_path / "t.csv", index=False)
    data = sources.table(sources.Needs(), tmp_path / "t.csv", "y", None, None, 0.5, "random", 0)
    effect = data.train.feature_names.index("c:effect1")
    assert [abs(np.corrcoef(rows.x[:, effect], rows.y[:, 0])[0, 1]) < 0.1 for rows in (data.train, data.test)] == [
        True
    ] * 2
