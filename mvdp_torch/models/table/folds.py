"""Which fold holds a row back. It depends on the row's values alone, so batches, streams and processes agree."""

import torch
from torch import Tensor

from mvdp_torch.core.buffers import Sized

# In a recording (see `ensemble/recordings.py`) a row's neighbours are nearly its copies. So the input space is cut into
# this many regions for each fold, and each is held back whole.
REGIONS = 8
# If a table has at most FEW_ROWS distinct rows, with COMMON copies each on average, the copies are taken for separate
# observations and not for duplicates.
COMMON, FEW_ROWS = 8, 2000


def _project(values: Tensor) -> Tensor:
    """A number (n,) for each row of standardised `values` (n, d), which differs between distinct rows."""
    direction = (torch.arange(1, values.shape[1] + 1, device=values.device).double().square() * 0.618034).sin()
    return values.double().nan_to_num(0.4321) @ direction


class Folds(Sized):
    """Assigns rows to `count` folds by a one-dimensional projection of their values, so that duplicates share a fold.

    In a table of few distinct rows, copies are separate observations, and holding them all back would bias the rest.
    The rows of such `replicated` cells get their folds by their position in the batch instead.
    """

    float64 = ("groups",)

    cuts: Tensor  # between the sorted projections of the distinct rows; each interval is a cell
    replicated: Tensor  # for each cell, 1 if its copies are separate observations
    centres: Tensor  # (regions, d) for a recording, whose cells are the regions around them
    groups: Tensor  # the rising keys of the groups, if they are held back whole
    copies: Tensor  # (), the mean weight of a distinct row that is not replicated; at least 1

    def __init__(self, count: int) -> None:
        super().__init__(buffers="cuts replicated centres groups copies")
        self.count = count

    def fit(self, x: Tensor, y: Tensor, weight: Tensor, recording: bool, num_rows: int, groups: Tensor) -> None:
        """From distinct, shuffled, standardised rows, whose `weight` (n,) counts their copies among `num_rows`.

        The groups in the first column of `groups` (n, ·), if it has one and they are enough, are held back whole.
        """
        groups = groups[~groups.isnan()].unique()
        self.assign(groups=groups[: len(groups) * (len(groups) >= self.count)])
        keys, order = _project(torch.cat([x, y], 1)).sort()
        _, owner, outcomes = _project(x).unique(return_inverse=True, return_counts=True)
        replicated = ((weight > 1.5) & (outcomes[owner] > 1)) | (len(x) <= min(num_rows / COMMON, FEW_ROWS))
        self.assign(cuts=(keys[1:] + keys[:-1]) / 2, replicated=replicated[order].long())
        copies = weight[~replicated].mean().nan_to_num(1.0).clamp_min(1)
        self.assign(centres=x[: REGIONS * self.count * recording].nan_to_num(0.0), copies=copies)

    def forward(self, x: Tensor, y: Tensor, groups: Tensor) -> Tensor:
        """An id (n,) for each standardised row, which only its duplicates share. Its fold is the id modulo `count`."""
        position = torch.arange(len(x), device=x.device)
        if len(self.centres):
            return torch.cdist(x.nan_to_num(0.0), self.centres).argmin(1) + self.count * position
        cell = torch.searchsorted(self.cuts.double(), _project(torch.cat([x, y], 1)))
        row_id = cell + self.replicated[cell] * position
        if not len(self.groups):
            return row_id
        group = torch.searchsorted(self.groups, groups[:, 0].double().contiguous()).where(~groups[:, 0].isnan(), row_id)
        return group % self.count + self.count * row_id

    def split(self, row_id: Tensor) -> tuple[Tensor, Tensor]:
        """The rows (count, m) of each fold, padded with row 0, and which entries are not padding."""
        sizes = (fold := row_id % self.count).bincount(minlength=self.count)
        used = torch.arange(int(sizes.max()), device=fold.device) < sizes[:, None]
        return torch.zeros_like(used, dtype=torch.long).masked_scatter(used, fold.argsort(stable=True)), used
