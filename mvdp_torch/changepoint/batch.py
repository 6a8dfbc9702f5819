"""One step of many series' recursions, in one call of a kernel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels import batch
from mvdp_torch.changepoint.recursion import Recursion


class Batch:
    """Keeps numba's list of the `recursions`' arrays, and renews an entry when its series has replaced one."""

    def __init__(self, recursions: Sequence[Recursion]) -> None:
        self.recursions = recursions
        self.entries = [(one.posterior.steps, one.settings, one.state) for one in recursions]
        self.compiled: Any = batch.repeated(self.entries[0], len(recursions))
        for s, entry in enumerate(self.entries):
            batch.put(self.compiled, s, entry)

    def step(self, rows: np.ndarray, out: np.ndarray) -> list[int]:
        """Take in `rows` (S, 1, 3 + d + c), write `out` (S, 1, 3d + 4), and return each series' news."""
        for s, (recursion, (steps, settings, state)) in enumerate(zip(self.recursions, self.entries, strict=True)):
            if recursion.state is not state or recursion.posterior.steps is not steps:
                self.entries[s] = recursion.posterior.steps, settings, recursion.state
                batch.put(self.compiled, s, self.entries[s])
        return batch.run_each(self.compiled, rows, out).tolist()
