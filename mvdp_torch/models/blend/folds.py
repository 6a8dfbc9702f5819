"""The training rows in equal folds, of which each network holds one back."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows
from mvdp_torch.models.review import without

FOLDS = 8
STRETCHES_A_FOLD = 3
MAX_COPIES = 32
# A member forgets some folds by this many EM iterations, on at most about this many rows of each other fold.
FORGETTING_ITERATIONS, FORGETTING_ROWS = 3, 2000


class Folds(NamedTuple):
    """Row numbers (M, L), shuffled within each fold, and their weights (M, L). Padding has no weight."""

    index: Tensor  # type: ignore[assignment]
    weight: Tensor

    @classmethod
    def of(cls, rows: Rows, recording: bool, generator: torch.Generator) -> "Folds":
        """`rows` are weighted; distinct, or in their order if they are a `recording`."""
        assert rows.weight is not None
        index, weight = torch.arange(len(rows.x), device=rows.x.device), rows.weight
        # Where inputs repeat, so do whole rows by chance, and holding back all of a row's copies would bias the rest.
        if not recording and weight.max() > 1.5 and len(rows.x.nan_to_num().unique(dim=0)) <= len(index) / 2:
            copies = weight.round().clamp(1, MAX_COPIES).long()
            index, weight = index.repeat_interleave(copies), (weight / copies).repeat_interleave(copies)
        # A recording is held back in stretches, since a lone row's neighbours would give its y away.
        runs = FOLDS * (STRETCHES_A_FOLD if recording else 1)
        size = -(-len(index) // runs) * runs
        if recording:
            order = torch.arange(size).view(STRETCHES_A_FOLD, FOLDS, -1).transpose(0, 1).flatten(1)
            order = order[:, torch.randperm(order.shape[1], generator=generator)]
        else:
            order = torch.randperm(len(index), generator=generator)
            order = torch.cat([order, torch.arange(len(index), size)]).view(-1, FOLDS).T
        order = order.to(index.device)
        return cls(index[order % len(index)], weight[order % len(index)] * (order < len(index)) / weight.mean())

    def first(self, count: int) -> "Folds":
        """At most `count` rows of each fold."""
        return Folds(self.index[:, :count], self.weight[:, :count])

    def batches(self, count: int, generator: torch.Generator) -> Iterator["Folds"]:
        """For ever, about `count` rows of each fold."""
        length = self.index.shape[1]
        steps = max(1, round(length / count))
        while True:
            for part in torch.randperm(length, generator=generator).to(self.index.device).tensor_split(steps):
                yield Folds(self.index[:, part], self.weight[:, part])


def members_without(members: Sequence[Any], rows: Rows, folds: Folds, groups: int = 4) -> Iterator[Any]:
    """For each fold, a member that has been fitted again without it and the others of its group."""
    assert rows.weight is not None
    sample = folds.first(FORGETTING_ROWS)
    weight = sample.weight * (rows.weight.sum() / sample.weight.sum())
    size = FOLDS // groups
    for group in range(groups):
        kept = (weight > 0) & (torch.arange(FOLDS, device=weight.device) // size != group)[:, None]
        others = rows.take(sample.index[kept])._replace(weight=weight[kept])
        yield from [without(members[group % len(members)], others, FORGETTING_ITERATIONS)] * size
