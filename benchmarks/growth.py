"""The default model's time and memory at ten times the rows, the columns and the classes."""

import json
import math
import sys
from collections.abc import Iterator
from statistics import median

import torch

from benchmarks.beside_catboost import Figures, made_up, warm_up
from benchmarks.report import print_table, python_output, seconds
from mvdp_torch.estimators import DPGLMRegressor, DPProbitClassifier

ROWS, FEATURES, CLASSES = 5000, 20, 10
REPEATS = 101
COLUMNS = [
    *("Rows", "Columns", "Classes", "Fit, s", "Peak memory, MB", "Added by the fit, MB"),
    *("One row of a frame, ms", "One row of a tensor, ms"),
]
PREAMBLE = """
Each size is fitted once, in a process of its own. Memory is that process's peak resident size, libraries included.
One row's mean is timed through the estimator's `predict`, and through the model on a tensor."""
# A small process in between, because on Linux a child's peak memory begins at its parent's.
LAUNCH = "import subprocess, sys; sys.exit(subprocess.call([sys.executable, *sys.argv[1:]]))"


def _peak_megabytes() -> float:
    if sys.platform == "win32":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def measure(rows: int, columns: int, classes: int) -> Figures:
    """In this process, whose earlier peak of memory counts too. With 0 `classes` it is a regression."""
    warm_up()
    x, y = made_up(rows, columns)
    before = _peak_megabytes()
    estimator = (DPProbitClassifier if classes else DPGLMRegressor)(random_state=0)
    taken = seconds(lambda: estimator.fit(x, y.argsort().argsort() * classes // rows if classes else y))
    peak, row = _peak_megabytes(), x[:1]
    values = torch.tensor(row.to_numpy())
    with torch.no_grad():
        frame = median(seconds(lambda: estimator.predict(row)) for _ in range(REPEATS))
        tensor = median(
            seconds(lambda: getattr(estimator.model_(values), "probs" if classes else "mean")) for _ in range(REPEATS)
        )
    return {"seconds": taken, "peak": peak, "added": peak - before, "frame": frame, "tensor": tensor}


def measure_apart(*sizes: int) -> Figures:
    output = python_output("-c", LAUNCH, "-m", "benchmarks.growth", *map(str, sizes))
    return json.loads(output.splitlines()[-1])


def _rows() -> Iterator[list[str]]:
    regressions = (ROWS, FEATURES, 0), (10 * ROWS, FEATURES, 0), (ROWS, 10 * FEATURES, 0)
    for rows, columns, classes in (*regressions, (ROWS, FEATURES, CLASSES), (ROWS, FEATURES, 10 * CLASSES)):
        figures = measure_apart(rows, columns, classes)
        yield [
            *(f"{rows:,}", str(columns), str(classes or "none"), f"{figures['seconds']:.1f}"),
            *(f"{figures[key]:.0f}" for key in ("peak", "added")),
            *(f"{1000 * figures[key]:.2f}" for key in ("frame", "tensor")),
        ]


def run(splits: int) -> None:
    print(PREAMBLE)
    print_table("The default model on a growing table", COLUMNS, _rows())


if __name__ == "__main__":
    print(json.dumps(measure(*map(int, sys.argv[1:]))))
