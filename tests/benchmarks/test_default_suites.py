import logging
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

from benchmarks import beside_catboost, growth, tables, uci
from benchmarks.main import main
from mvdp_torch.estimators import BetaLinearRegressor


@pytest.fixture(autouse=True)
def small_world(tmp_path, monkeypatch):
    """Tiny files, and a quick regressor in place of the default."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"size": rng.normal(size=120), "noise": rng.normal(size=120)})
    y = 100 * (x["size"] + 0.2 * rng.normal(size=120))
    dates = pd.date_range("2014-01-01", periods=120).strftime("%Y%m%dT000000")
    frames = {
        "tables/king_county": x.assign(kind=rng.choice(["a", "b", None], 120), date=dates, price=y),
        "uci/protein": x.assign(y=y),
        "uci/yacht": x,
        "studies/quakes": x.assign(depth=y + 1000),
    }
    for name, frame in frames.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        frame.to_csv(tmp_path / f"{name}.csv.gz", index=False)
    monkeypatch.setenv("MVDP_DATA_DIR", str(tmp_path))
    monkeypatch.setattr(beside_catboost, "DPGLMRegressor", BetaLinearRegressor)


@pytest.fixture
def benchmark(monkeypatch, capsys):
    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["benchmark", *arguments.split()])
        main()
        output = capsys.readouterr().out
        header, _, *rows = (line[2:-2].split(" | ") for line in output.splitlines() if line.startswith("|"))
        return output, [dict(zip(header, row, strict=True)) for row in rows]

    return run


def number(cell):
    return float(cell.split()[0].rstrip("%"))


def test_tables_beside_catboost(benchmark, monkeypatch):
    catboost = pytest.importorskip("catboost")
    monkeypatch.setattr(catboost, "CatBoostRegressor", partial(catboost.CatBoostRegressor, iterations=20))
    output, (row,) = benchmark("tables uci --sets king_county --splits 1")
    ours, theirs, ratio = (number(row[key]) for key in ("RMSE", "CatBoost's RMSE", "RMSE over CatBoost's"))
    assert 0 < number(row["CRPS"]) < ours < 0.4
    assert 0 < number(row["CatBoost's CRPS"]) < 1
    assert ratio == pytest.approx(ours / theirs, rel=0.01)
    assert f"geometric mean of RMSE over CatBoost's is {ratio:.3f}" in output


@pytest.mark.parametrize("arguments", ["tables --sets king_county --splits 2", "uci --sets protein --splits 2"])
def test_without_catboost_our_columns_remain(benchmark, monkeypatch, arguments):
    monkeypatch.setattr(beside_catboost, "find_spec", lambda name: None)
    output, (row,) = benchmark(arguments)
    assert "CatBoost is missing" in output
    assert not any("CatBoost" in title for title in row)
    assert len(row["RMSE"].split()) > 1  # With its spread.


def test_uci_reports_the_mean_and_standard_error_of_the_standard_splits(benchmark, monkeypatch):
    def figures(split, seed, catboost):
        return dict.fromkeys(uci.COLUMNS, seed + 1.0)

    monkeypatch.setattr(uci, "compare", figures)
    _, (row,) = benchmark("uci --sets protein")
    assert (row["Splits"], row["NLL"], row["Fit, s"]) == ("5", "3.000 ± 0.707", "3.0")


def test_a_run_leaves_the_level_of_logging_as_it_was(benchmark, caplog):
    caplog.set_level(logging.INFO, "mvdp_torch")
    with pytest.raises(SystemExit):
        benchmark("tables --sets ames")
    assert logging.getLogger("mvdp_torch").level == logging.INFO


def test_studies_score_three_models_on_clean_and_on_mistyped_targets(benchmark, monkeypatch):
    catboost = pytest.importorskip("catboost")
    monkeypatch.setattr(catboost, "CatBoostRegressor", partial(catboost.CatBoostRegressor, iterations=20))
    output, (plain, dirty) = benchmark("studies --sets quakes")
    assert (plain["Kind"], dirty["Kind"]) == ("plain", "dirty")
    # The noise has a fifth of the target's spread, and a normal's CRPS is its own over √π.
    assert number(plain["Linear"]) == pytest.approx(0.2 / np.sqrt(np.pi), rel=0.25)
    assert number(dirty["CRPS"]) < 0.2 < min(number(dirty["Linear"]), number(dirty["CatBoost"]))
    assert 80 < number(plain["90% coverage"]) < 97 and "better peer" in output


def test_splits_follow_their_protocols():
    y = np.arange(9000)
    x = pd.DataFrame({"row": y})
    split = tables.split(x, y, 0)
    assert (len(split.y), len(split.test_y), len({*split.y, *split.test_y})) == (5000, 1000, 6000)
    assert split.x["row"].tolist() == split.y.tolist()
    assert len(tables.split(x[:100], y[:100], 0).test_y) == 25
    first, second = uci.standard_splits(x[:10], y[:10], 2)
    assert (first.y.tolist(), first.test_y.tolist()) == ([2, 9, 6, 4, 0, 3, 1, 7, 8], [5])
    assert second.y.tolist() != first.y.tolist()


def test_growth_multiplies_the_rows_the_columns_and_the_classes(benchmark, monkeypatch):
    for name, value in {"ROWS": 40, "FEATURES": 3, "CLASSES": 2, "REPEATS": 1, "measure_apart": growth.measure}.items():
        monkeypatch.setattr(growth, name, value)
    _, rows = benchmark("growth")
    assert [(row["Rows"], row["Columns"]) for row in rows[:3]] == [("40", "3"), ("400", "3"), ("40", "30")]
    assert [row["Classes"] for row in rows[3:]] == ["2", "20"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("tables --sets yacht", "unknown data set 'yacht'"),
        ("growth --sets yacht", "studies and layers suites only"),
        ("tables --sets ames", "point MVDP_DATA_DIR"),
        ("uci --sets yacht", "no column 'y'"),
    ],
)
def test_a_wrong_or_missing_set_is_named(benchmark, capsys, arguments, message):
    with pytest.raises(SystemExit) as stopped:
        benchmark(arguments)
    assert message in f"{stopped.value} {capsys.readouterr().err}"
