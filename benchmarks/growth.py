"""The default regressor's time and memory at ten times the rows and at ten times the columns."""

import json
import math
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import torch

from benchmarks.beside_catboost import Figures, fit_default, made_up, warm_up
from benchmarks.report import print_table, seconds

ROWS, FEATURES = 5000, 20
REPEATS = 101
COLUMNS = [
    *("Rows", "Columns", "Fit, s", "Times the first", "Peak memory, MB", "Times the first", "Added by the fit, MB"),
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


def measure(rows: int, columns: int) -> Figures:
    """In this process, whose earlier peak of memory counts too."""
    warm_up()
    x, y = made_up(rows, columns)
    before = _peak_megabytes()
    estimator, taken = fit_default(x, y, seed=0)
    peak, row = _peak_megabytes(), x[:1]
    values = torch.tensor(row.to_numpy())
    with torch.no_grad():
        frame = median(seconds(lambda: estimator.predict(row)) for _ in range(REPEATS))
        tensor = median(seconds(lambda: estimator.model_(values).mean) for _ in range(REPEATS))
    return {"seconds": taken, "peak": peak, "added": peak - before, "frame": frame, "tensor": tensor}


def measure_apart(rows: int, columns: int) -> Figures:
    package = [str(Path(__file__).resolve().parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    command = [sys.executable, "-c", LAUNCH, "-m", "benchmarks.growth", str(rows), str(columns)]
    output = subprocess.check_output(command, env={**os.environ, "PYTHONPATH": os.pathsep.join(package)})
    return json.loads(output.splitlines()[-1])


def _rows() -> Iterator[list[str]]:
    first = None
    for rows, columns in ((ROWS, FEATURES), (10 * ROWS, FEATURES), (ROWS, 10 * FEATURES)):
        found = measure_apart(rows, columns)
        first = first or found
        yield [
            *(f"{rows:,}", str(columns), f"{found['seconds']:.1f}", f"{found['seconds'] / first['seconds']:.2f}"),
            *(f"{found['peak']:.0f}", f"{found['peak'] / first['peak']:.2f}", f"{found['added']:.0f}"),
            *(f"{1000 * found[key]:.2f}" for key in ("frame", "tensor")),
        ]


def run(splits: int) -> None:
    print(PREAMBLE)
    print_table("The default regressor on a growing table", COLUMNS, _rows())


if __name__ == "__main__":
    print(json.dumps(measure(*map(int, sys.argv[1:]))))
