"""`partial_fit` on simulated streams, beside fitting the same model again from time to time."""

import time

import numpy as np

from benchmarks.beside_catboost import warm_up
from benchmarks.report import print_table
from mvdp_torch.estimators import DPGLMRegressor

DEFAULT_SPLITS = 2
FIRST, ROWS, BATCH, PERIOD, WINDOW = 1000, 5000, 50, 500, 1000
KINDS = ("calm", "5% gross errors", "a slope flips, and flips back", "a slope drifts", "a new function")
PREAMBLE = f"""
After {FIRST:,} rows, {ROWS - FIRST:,} more are each predicted before they are learned, {BATCH} at a time. Refits
come every {PERIOD} rows, on all rows so far or on the last {WINDOW:,}. The RMSE is from the true mean, and the
noise is 0.3."""


def stream(kind: str, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, y and y's mean."""
    rng, share = np.random.default_rng(seed), np.arange(ROWS) / ROWS
    x = rng.normal(size=(ROWS, 4))
    slope = {KINDS[2]: np.where((share > 0.42) & (share < 0.73), -2, 2), KINDS[3]: 2 - 2 * share}.get(kind, 2)
    mean = slope * x[:, 0] + np.sin(2 * x[:, 1])
    mean = np.where(share > 0.42, np.cos(2 * x[:, 2]) + x[:, 0] * x[:, 1], mean) if kind == KINDS[4] else mean
    gross = (rng.random(ROWS) < 0.05) * (kind == KINDS[1])
    return x, np.where(gross, 100 + 100 * rng.random(ROWS), mean + 0.3 * rng.normal(size=ROWS)), mean


def follow(x: np.ndarray, y: np.ndarray, mean: np.ndarray, window: int | None) -> tuple[float, float, int]:
    """The RMSE, the seconds spent learning after the first fit, and the changes. With no `window`, by `partial_fit`."""
    model, errors, spent = DPGLMRegressor(random_state=0).fit(x[:FIRST], y[:FIRST]), [], 0.0
    for stop in range(FIRST + BATCH, len(y) + 1, BATCH):
        rows = slice(stop - BATCH, stop)
        errors.append(model.predict(x[rows]) - mean[rows])
        start = time.perf_counter()
        if window is None:
            model.partial_fit(x[rows], y[rows])
        elif stop % PERIOD == 0 and stop < len(y):
            model.fit(x[:stop][-window:], y[:stop][-window:])
        spent += time.perf_counter() - start
    return float(np.sqrt(np.mean(np.square(errors)))), spent, len(model.changes_)


def run(splits: int) -> None:
    print(PREAMBLE)
    warm_up()
    x, y, _ = stream(KINDS[0], 0)
    # The detector is compiled on first use.
    DPGLMRegressor().fit(x[:30], y[:30]).partial_fit(x[30:40], y[30:40])

    def row(kind: str) -> list[str]:
        means = np.mean(
            [[follow(*stream(kind, seed), window) for window in (None, ROWS, WINDOW)] for seed in range(splits)], 0
        )
        return [
            kind,
            *(f"{one:.3f}" for one in means[:, 0]),
            f"{means[0, 2]:.1f}",
            *(f"{one:.1f}" for one in means[:, 1]),
        ]

    columns = [
        "Stream",
        "RMSE",
        "Refit on all",
        "on the last",
        "Changes",
        "Learning, s",
        "Refit on all, s",
        "on the last, s",
    ]
    print_table("Drifting streams", columns, map(row, KINDS))
