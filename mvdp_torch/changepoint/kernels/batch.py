"""The step over a typed list with an entry for each series: its filters, settings and state."""

from typing import Any

import numpy as np
from numba.typed import List

from mvdp_torch.changepoint.kernels.step import run
from mvdp_torch.core.compiling import kernel, typed_once


@typed_once
@kernel
def repeated(entry: Any, count: int) -> Any:
    entries = List()
    for _ in range(count):
        entries.append(entry)
    return entries


@typed_once
@kernel
def put(entries: Any, s: int, entry: Any) -> None:
    entries[s] = entry


@kernel
def _run_each(entries: Any, rows: np.ndarray, out: np.ndarray) -> np.ndarray:
    news = np.empty(len(entries), np.int64)
    for s in range(len(news)):
        posterior, settings, state = entries[s]
        news[s] = run(posterior, settings, state, rows[s], out[s])[1]
    return news


run_each = typed_once(_run_each, "note: Compiling the detector's step for a batch, once on this machine.")
