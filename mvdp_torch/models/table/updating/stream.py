"""What a model keeps between calls of `partial_fit`. `learning.py` reads and changes it."""

import torch
from torch import Tensor

from mvdp_torch.core.buffers import Sized
from mvdp_torch.models.table.updating.online import OnlineRegression


class Stream(Sized):
    """All that a model remembers for `partial_fit`. Its size is bounded, but for the list of changes."""

    float64 = ("recent", "stray")

    seen: Tensor  # (), the rows so far, those of the fit too
    weight_scale: Tensor  # (), by which the fit multiplied the rows' weights
    changes: Tensor
    recent: Tensor  # the last rows as [x, y, their marks of censoring, weight]
    stray: Tensor  # the last time, if the last call's rows were all strays
    watcher: Tensor  # the detector's state, as bytes

    def __init__(self) -> None:
        super().__init__(buffers="seen weight_scale changes recent stray watcher")
        self.regression = OnlineRegression()

    def start(self, num_rows: int, weight_scale: float) -> None:
        self.assign(seen=torch.tensor(num_rows), weight_scale=torch.tensor(weight_scale, dtype=torch.float64))
