"""Ten times the rows: the time of an epoch, and the peak memory of training from a stream."""

import sys
import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd
import torch

from benchmarks.report import COLUMNS, print_table, python_output
from benchmarks.speed import COMPONENTS, Stopwatch
from mvdp_torch.data import Dataset, arm
from mvdp_torch.models import DPGLM
from mvdp_torch.training.fit import fit

SIZES = (100_000, 1_000_000)
EPOCHS = 4
CHUNK_ROWS = 10_000
# Started from a small process, because on Linux a child's peak memory begins at its parent's.
MEASURE = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""
TRAIN = "import sys; from mvdp_torch.cli.train import main; sys.exit(main())"


def _epoch_seconds(data: Dataset, streamed: bool) -> float:
    """With the same components at both sizes. The first epoch, which may have no anchor, is left out."""
    model = DPGLM(data.x.shape[1], data.y.shape[1], truncation=COMPONENTS, infer_components=False)
    watch = Stopwatch(goal=float("inf"))
    rows = [zip(data.x.split(CHUNK_ROWS), data.y.split(CHUNK_ROWS), strict=True)] if streamed else [data.x, data.y]
    fit(model, *rows, max_epochs=EPOCHS, tolerance=0, trainer={"callbacks": [watch]})
    return median(end - start for start, end in pairwise(watch.times))


def _peak_megabytes(data: Dataset) -> float:
    """Of the whole train command on a CSV file, from reading it to the figures."""
    with tempfile.TemporaryDirectory() as folder:
        path, names = Path(folder, "rows.csv"), data.feature_names + data.target_names
        pd.DataFrame(torch.cat([data.x, data.y], 1).numpy(), columns=names).to_csv(path, index=False, float_format="%g")
        settings = ["data=stream", f"data.path={path}", f"data.targets=[{','.join(data.target_names)}]"]
        settings += ["model=dpglm", "trainer.max_epochs=2", f"run_dir={Path(folder, 'run')}"]
        return int(python_output("-c", MEASURE, "-c", TRAIN, *settings)) / 1e6


def _rows() -> Iterator[list[Any]]:
    sets = [arm(size, 3, 0) for size in SIZES]
    for place, streamed in (("in memory", False), ("streamed", True)):
        small, large = (_epoch_seconds(data, streamed) for data in sets)
        note = f"{small:.2f} s and {large:.2f} s"
        yield [f"An SVRG epoch, {place}", "times the time", large / small, note]
    if sys.platform != "win32":
        small, large = map(_peak_megabytes, sets)
        note = f"{small:.0f} MB and {large:.0f} MB resident"
        yield ["The train command, data=stream", "times the peak memory", large / small, note]


def run(splits: int) -> None:
    print_table(f"Ten times the rows: {SIZES[0]:,} and {SIZES[1]:,} of the three-joint arm", COLUMNS, _rows())
