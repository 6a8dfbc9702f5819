import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mvdp_torch.cli import train

DIRTY = [4, 50, 51, 120, 175]


@pytest.fixture(autouse=True)
def table(no_figures):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"area": rng.uniform(50, 150, 180)})
    frame["price"] = 3 * frame["area"] + 5 * rng.normal(size=180)
    frame.loc[DIRTY, "price"] *= 100
    frame.loc[2, "price"] = None
    frame.to_csv("rows.csv", index=False)
    return frame


def run(*arguments):
    assert train.main(["data.path=rows.csv", "data.targets=price", "run_dir=run", *arguments]) == 0
    return json.loads(Path("run/metrics.json").read_text())


@pytest.mark.parametrize("data", [["data=table", "data.split=position"], ["data=stream"]], ids=str)
def test_a_file_names_the_lines_with_gross_errors(table, capsys, data):
    metrics, found = run(*data, "data.test_size=20"), pd.read_csv("run/outliers.csv").sort_values("line")
    assert found["line"].tolist() == [row + 2 for row in DIRTY]
    assert found["price_given"].tolist() == pytest.approx(table["price"][DIRTY].tolist())
    assert found["price_mean"].tolist() == pytest.approx((3 * table["area"][DIRTY]).tolist(), abs=5)
    assert metrics["train/outliers"] == (found["split"] == "train").sum()
    assert metrics.get("test/clean/rmse", metrics["test/rmse"]) < 8 and "outliers.csv" in capsys.readouterr().out


def test_beta_of_0_trusts_every_target():
    assert "train/outliers" not in run("data=table", "ensemble.beta=0") and not Path("run/outliers.csv").exists()
