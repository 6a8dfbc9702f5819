"""The default regressor's attributions, beside CatBoost's SHAP values."""

from functools import partial
from importlib.util import find_spec

import numpy as np

from benchmarks import tables
from benchmarks.beside_catboost import fit_default, for_catboost, read
from benchmarks.report import print_table, seconds

ROWS = 1000


def _row(name: str) -> list[str]:
    from catboost import CatBoostRegressor, Pool

    split = tables.split(*read(f"tables/{name}.csv.gz", tables.TARGETS[name]), 0)
    (model, _), (x, test_x, options) = fit_default(split.x, split.y, seed=0), for_catboost(split, seed=0)
    rows, peer = np.arange(ROWS) % len(test_x), CatBoostRegressor(**options).fit(x, split.y)
    ours = partial(model.explain, split.test_x.iloc[rows])
    pool = Pool(test_x.iloc[rows], cat_features=options["cat_features"])
    theirs = partial(peer.get_feature_importance, pool, type="ShapValues", thread_count=options["thread_count"])
    values: list[np.ndarray] = []
    our_time = seconds(lambda: values.append(ours().reindex(columns=x.columns, fill_value=0).to_numpy().ravel()))
    their_time = seconds(lambda: values.append(theirs()[:, :-1].ravel()))
    return [name, f"{our_time:.2f}", f"{their_time:.2f}", f"{np.corrcoef(values)[0, 1]:.2f}"]


def run(splits: int) -> None:
    if not find_spec("catboost"):
        print("\nCatBoost is missing, so attributions are not compared; install mvdp_torch[benchmark].")
        return
    columns = ["Table", "Seconds", "CatBoost's", "Correlation of the attributions"]
    print_table(f"Attributions of {ROWS:,} rows", columns, map(_row, tables.SETS))
