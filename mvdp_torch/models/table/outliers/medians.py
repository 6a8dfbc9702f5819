"""Each group's median target, as an input to the screen, so that a large group's targets are not taken for errors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mvdp_torch.core.buffers import Sized

# With fewer rows, a median cannot tell which is the error.
MIN_ROWS = 3


def _medians(owner: Tensor, values: Tensor, size: int) -> Tensor:
    """Of `values` (n,), which may hold NaN, in each of `size` groups; NaN for one with too few."""
    known = ~values.isnan()
    values, order = values[known].sort()
    owner = owner[known][order]
    values, counts = (
        torch.cat([values[owner.argsort(stable=True)], values.new_zeros(1)]),
        owner.bincount(minlength=size),
    )
    starts = counts.cumsum(0) - counts
    return ((values[starts + (counts - 1) // 2] + values[starts + counts // 2]) / 2).where(
        counts >= MIN_ROWS, torch.nan
    )


class GroupMedians(Sized):
    """The medians of all the group columns, in one table. Each column's part begins at its entry in `starts`."""

    float64 = ("keys",)

    columns: Tensor
    starts: Tensor
    keys: Tensor
    medians: Tensor  # (keys, o)

    def __init__(self) -> None:
        super().__init__(buffers="columns starts keys medians")

    def fit(self, x: Tensor, y: Tensor, columns: Sequence[int]) -> None:
        keys, medians = [x[:0, 0]], [y[:0]]
        for column in x.T[list(columns)]:
            groups, owner = column.nan_to_num(torch.inf).unique(return_inverse=True)
            by_group = torch.stack([_medians(owner, values, len(groups)) for values in y.T], 1)
            # Where most groups are tiny, the rows are judged as if they had none.
            keys.append(groups if by_group[owner].isnan().double().mean() < 0.5 else groups[:0])
            medians.append(by_group[: len(keys[-1])])
        self.assign(
            columns=torch.tensor(columns, dtype=torch.long), starts=torch.tensor(list(map(len, keys))).cumsum(0)
        )
        self.assign(keys=torch.cat(keys), medians=torch.cat(medians))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """x (n, d) with medians in place of its groups, and which rows (n,) are of groups that have them."""
        parts, starts = [], self.starts.tolist()
        for column, start, stop in zip(self.columns.tolist(), starts, starts[1:], strict=False):
            if stop > start:
                index = start + torch.searchsorted(self.keys[start:stop], x[:, column].double().contiguous()).clamp_max(
                    stop - start - 1
                )
                parts.append(self.medians[index].where((self.keys[index] == x[:, column])[:, None], torch.nan))
        x = x.index_fill(1, self.columns.long(), 0.0).to(self.medians)
        medians = torch.cat([x[:, :0], *parts], 1)
        return torch.cat([x, medians], 1), ~medians.isnan().any(1)
