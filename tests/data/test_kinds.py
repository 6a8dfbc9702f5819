"""Columns that count the rows or give the target away, and the types that a user sets."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mvdp_torch as mv
from mvdp_torch.data.encoding import ColumnEncoder
from mvdp_torch.data.features.roles import Roles
from mvdp_torch.data.table import read_table
from mvdp_torch.estimators import BetaLinearRegressor

RNG = np.random.default_rng(0)
ROWS = np.arange(200)
X, NOISE, SHUFFLED = RNG.normal(size=200), RNG.normal(size=200), RNG.permutation(200)
FRAME = pd.DataFrame({"x": X, "y": X + NOISE})
pytestmark = pytest.mark.filterwarnings("error::mvdp_torch.FitWarning")


def inferred(name, cells, **options):
    return ColumnEncoder.infer(FRAME.assign(**{name: cells}), ["y"], **options)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        *((name, ROWS + 1) for name in ("S.No", "#", "X", "Lfd. Nr.", "序号", "dayton")),
        ("c", ROWS[::-1] * 1.0),
        ("c", (ROWS + 70_001).astype(str)),
        ("c", np.delete(np.arange(240), np.arange(0, 240, 6))),
        ("c", np.where(ROWS % 50, ROWS, np.nan)),
        ("Sr. No.", SHUFFLED),
    ],
)
def test_a_column_that_counts_the_rows_is_left_out_with_a_note(name, cells):
    encoder = inferred(name, cells)
    assert encoder.left_out == {name: "only counts the rows"}
    assert f"time={name!r}" in encoder.notices[0] and f"column_types={{{name!r}: 'number'}}" in encoder.notices[1]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        *((name, ROWS) for name in ("t", "day", "Week no.", "timeStep", "Jahr")),
        ("c", ROWS + 1820),
        ("c", ROWS % 24),
        ("c", ROWS * 5),
        ("c", ROWS - 100),
        ("c", ROWS + 0.5),
        ("c", np.sort(SHUFFLED // 2)),
        ("rank", SHUFFLED),
    ],
)
def test_times_grids_and_ranks_are_no_counts(name, cells):
    assert inferred(name, cells).features == ["x", name]


@pytest.mark.parametrize(
    "options", [{"features": ["x", "Nr"]}, {"column_types": {"nr": "number"}}, {"roles": Roles(time="Nr")}]
)
def test_a_count_that_is_named_is_used(options):
    assert inferred("Nr", ROWS, **options).feature_names == ["x", "Nr"]


def test_a_count_is_used_if_there_is_nothing_else_and_seen_in_a_sample_of_a_file(tmp_path):
    assert inferred("x", ROWS).features == ["x"]
    FRAME.assign(c=ROWS).to_csv(tmp_path / "t.csv", index=False)
    sample = read_table(tmp_path / "t.csv").take(np.r_[0:200:7])
    assert ColumnEncoder.infer(sample, ["y"]).features == ["x"]


SOLD = FRAME.y > 0.5


@pytest.mark.parametrize(
    ("cells", "y", "task"),
    [
        (1.19 * FRAME.y + 0.01 * NOISE[::-1], FRAME.y, "regression"),
        (np.exp(-FRAME.y).where(ROWS % 9 > 0), FRAME.y, "regression"),
        (pd.qcut(FRAME.y, 40).astype(str), FRAME.y, "regression"),
        (SOLD.map({True: "yes", False: "no"}), SOLD, "multiclass"),
        (FRAME.y, SOLD, "multiclass"),
        (pd.Series(pd.date_range("2024-01-01", periods=200)).where(SOLD), SOLD, "multiclass"),
    ],
)
def test_a_column_that_gives_the_target_away_is_warned_of_until_it_has_a_type(cells, y, task):
    frame = FRAME.assign(after=cells, y=y)
    with pytest.warns(mv.FitWarning, match="'after' gives the target 'y' away.*{'after': 'ignore'}") as caught:
        encoder = ColumnEncoder.infer(frame, ["y"], task=task)
    assert len(caught) == 1 and "after" in encoder.features
    ColumnEncoder.infer(frame, ["y"], task=task, column_types={"after": encoder.kinds["after"]})


@pytest.mark.parametrize("task", ["regression", "multiclass"])
def test_a_strong_column_and_a_sorted_table_are_no_leaks(task):
    y = X + 0.15 * NOISE
    frame = pd.DataFrame({"x": X, "flag": ROWS % 2, "zone": np.where(X > 0, "a", "b"), "y": y}).sort_values("y")
    frame["y"] = frame.y if task == "regression" else frame.y > 0
    with warnings.catch_warnings(record=True, action="always") as caught:
        ColumnEncoder.infer(frame, ["y"], task=task)
    assert not caught


@pytest.mark.parametrize(
    ("cells", "kind", "features", "second"),
    [
        (ROWS % 2 + 5, "category", ["c=5", "c=6"], [0, 1]),
        (pd.Categorical(ROWS % 2 + 5), "number", ["c"], [6]),
        (ROWS % 2 + 2023, "date", ["c:elapsed"], [365]),
        (["0:01:00", "1:00:30"] * 100, "duration", ["c"], [3630]),
        (["red", "blue"] * 100, "text", ["c:has blue", "c:has red"], [1, 0]),
        (NOISE, "ignore", [], []),
    ],
)
def test_a_column_is_read_by_the_type_that_it_is_given(cells, kind, features, second):
    for column in ("c", 1):
        encoder = inferred("c", cells, column_types={column: kind})
        assert encoder.feature_names == ["x", *features]
        assert encoder.encode_features(FRAME.assign(c=cells))[1, 1:].tolist() == second


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column_types": {"c": "float"}}, "choose from number, category"),
        ({"column_types": {"cc": "number"}}, "no column 'cc'; did you mean 'c'"),
        ({"column_types": {"y": "category"}}, "not among the features"),
        ({"column_types": {7: "number"}}, "x has 2"),
        ({"column_types": ["c"]}, "must map columns to types"),
        ({"column_types": {"c": "number"}}, "row 0, column 'c': 'red' is not a number"),
        ({"column_types": {"c": "date"}}, "row 0, column 'c': 'red' is not a date"),
        ({"column_types": {"c": "ignore"}, "roles": Roles(("c",))}, "'c' is the group"),
    ],
)
def test_a_type_that_cannot_hold_is_refused(options, message):
    with pytest.raises(mv.InputError, match=message):
        inferred("c", ["red", "blue"] * 100, **options)


@pytest.mark.parametrize("types", [{1: "category"}, {1: "category", 0: "ignore"}])
def test_an_estimator_takes_types_for_an_array_and_is_saved_with_them(tmp_path, types):
    x = np.c_[X, ROWS % 3]
    y = 5.0 * (x[:, 1] == 1) + 0.1 * NOISE
    regressor = BetaLinearRegressor(column_types=types, random_state=0).fit(x, y)
    mv.save(regressor, tmp_path / "m.ckpt")
    loaded = mv.load(tmp_path / "m.ckpt")
    assert loaded.column_types == types
    assert loaded.predict([[0, 0], [0, 1], [0, 2]]) == pytest.approx([0, 5, 0], abs=0.1)


def test_an_array_whose_types_keep_its_width_is_still_encoded():
    x = np.c_[X, ROWS % 2 + 5]
    y = 5.0 * (x[:, 1] == 6) + 0.1 * NOISE
    model = mv.fit(mv.BetaLinearRegression(2, 1), x, y, column_types={0: "ignore", 1: "category"})
    assert model(x[:2]).mean[:, 0].tolist() == pytest.approx([0, 5], abs=0.1)


def test_rows_of_objects_are_read_as_their_frame_is():
    frame = FRAME[["x"]].assign(zone=["n", "s"] * 100, day=pd.Timestamp("2024-01-01") + pd.to_timedelta(SHUFFLED, "D"))
    y = X + 3 * (ROWS % 2) + NOISE
    named, unnamed = (BetaLinearRegressor(max_epochs=3, random_state=0).fit(x, y) for x in (frame, frame.to_numpy()))
    for regressor in (named, unnamed):
        for rows in (frame.to_numpy(), frame.to_numpy().tolist()):
            np.testing.assert_allclose(regressor.predict(rows), named.predict(frame))
