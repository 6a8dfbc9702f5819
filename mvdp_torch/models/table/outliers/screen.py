"""Finding the gross errors in rows of real targets, remembering them, and leaving them out."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.inputs import Rows, split_censored
from mvdp_torch.models.table.encoder.basis import Basis
from mvdp_torch.models.table.outliers.explanations import GROSS, Expected, Explanations
from mvdp_torch.models.table.outliers.start import CENTRES, MAX_ROWS, RobustStart

BETA = 0.25
NOTE = (
    "{count:,} of {num_rows:,} rows have a target that looks like a gross error (a fill value, a slip by a power of "
    "ten, or a value far beyond all others). They are assumed not to be real extremes, and were left out; beta=0 "
    "(ensemble.beta=0 in the train command) keeps them."
)


def _keys(x: Tensor, y: Tensor) -> Tensor:
    """A hash (n,) of each row, which is the same in any batch and on any device."""
    bits = (torch.cat([x, y], 1).double().nan_to_num(math.inf) + 0.0).contiguous().view(torch.int32).long()
    multipliers = torch.full((bits.shape[1],), 0x5851F42D4C957F2D).cumprod(0)
    return (bits * multipliers.to(bits.device)).sum(1)


class Screen(Sized):
    """Finds the gross errors among `size` real targets. It is false until it is fitted, and if beta is 0.

    At first the robust `start` judges the rows. Then the model's own predictions do, and the training rows that were
    left out are remembered, so that every later stage leaves out the same.
    """

    keys: Tensor  # (m,), rising, of the training rows with a gross error
    probabilities: Tensor  # (m, o)

    def __init__(self, size: int) -> None:
        super().__init__(buffers="keys probabilities")
        self.start = RobustStart()
        self.targets: Any = nn.ModuleList(Explanations() for _ in range(size))

    def __bool__(self) -> bool:
        return any(target.usual.numel() for target in self.targets)

    def _exact(self, y: Tensor) -> Tensor:
        """The targets, with NaN for those that are censored: a bound says too little to be judged."""
        y, censored = split_censored(y, len(self.targets))
        return y if censored is None else y.masked_fill(censored, math.nan)

    def _judge(self, y: Tensor, expected: Expected) -> Tensor:
        return torch.stack([target(y[:, index], expected.of(index)) for index, target in enumerate(self.targets)], 1)

    def _remembered(self, x: Tensor, y: Tensor) -> Tensor:
        if not len(self.keys):
            return torch.zeros_like(y)
        index = torch.searchsorted(self.keys, keys := _keys(x, y)).clamp_max(len(self.keys) - 1)
        return self.probabilities[index] * (self.keys[index] == keys)[:, None]

    def _remember(self, keys: Tensor, probabilities: Tensor) -> None:
        keys, index = torch.cat([self.keys.long(), keys.to(self.keys.device)]).unique(return_inverse=True)
        values = torch.cat([self.probabilities.view(-1, len(self.targets)), probabilities.to(self.probabilities)])
        merged = values.new_zeros(len(keys), len(self.targets))
        self.assign(keys=keys, probabilities=merged.scatter_reduce(0, index[:, None].expand_as(values), values, "amax"))

    @torch.no_grad()
    def fit(self, rows: Rows, beta: float, groups: Sequence[int] = ()) -> None:
        """Fit the start to distinct, shuffled training `rows`. `groups` are columns of x."""
        if beta and self.targets:
            self.start.fit(rows.x, self._exact(rows.y), groups, beta, self.targets)

    @torch.no_grad()
    def settle(self, blocks: Iterable[Rows], gather: Callable[[Any], Sequence[Any]]) -> None:
        """Remember the errors that the start finds in all the training rows, and drop it.

        `gather` collects the other processes' findings.
        """
        if not self.start:
            return
        errors = []
        for x, y, _ in (rows.to(self.keys.device) for rows in blocks):
            gross = ((probabilities := self(x, y)) > GROSS).any(1)
            errors.append((_keys(x[gross], self._exact(y)[gross]).cpu(), probabilities[gross].cpu()))
        self._remember(*map(torch.cat, zip(*(part for parts in gather(errors) for part in parts), strict=True)))
        self.start = RobustStart().to(self.probabilities)

    @torch.no_grad()
    def review(self, rows: Rows, basis: Basis, expected: Expected) -> bool:
        """Judge shuffled training `rows` by what the regression `expected` without each; True if more are errors."""
        y = self._exact(rows.y).double()
        expected = expected._replace(features=expected.features[:, : 1 + basis.in_features + CENTRES])
        for index, target in enumerate(self.targets):
            if target and len(used := target.usable(y[:, index]).nonzero()[:MAX_ROWS, 0]):
                target.fit(basis, y[used, index], expected.of(index, used), target.knee.double())
        probabilities = self._judge(y, expected)
        more = ((probabilities > GROSS) & (self._remembered(rows.x, y) <= GROSS)).any(1)
        self._remember(_keys(rows.x[more], y[more]), probabilities[more])
        return bool(more.any())

    @torch.no_grad()
    def forward(self, x: Tensor, y: Tensor, predict: Callable[[Tensor], Expected] | None = None) -> Tensor:
        """The probabilities (n, o) that the targets y (n, o) at x (n, d) are gross errors.

        Without a start or a function to `predict` with, only the remembered ones are found.
        """
        if not self:
            return torch.zeros_like(y[:, : len(self.targets) or None])
        y, predict = self._exact(y), self.start or predict
        if predict is None:
            return self._remembered(x, y)
        parts = [
            self._judge(values, predict(rows))
            for rows, values in zip(x.split(MAX_ROWS), y.split(MAX_ROWS), strict=True)
        ]
        return torch.cat(parts).maximum(self._remembered(x, y))

    def fills(self, y: Tensor) -> Tensor:
        """Which of the targets (n, o) are fill values."""
        pairs = zip(self.targets, self._exact(y).T, strict=True)
        return torch.stack([torch.isin(values, target.fills) for target, values in pairs], 1)

    def clean(self, rows: Rows, whole_rows: bool = False) -> Rows:
        """The training `rows` with NaN for each gross error.

        A row that is left with no target, or with `whole_rows` any that has such an error, gets no weight instead.
        """
        if not self or not (gross := self(rows.x, rows.y) > GROSS).any():
            return rows
        y, marks = rows.y.tensor_split([len(self.targets)], 1)
        dropped = gross.any(1) & (whole_rows or (gross | y.isnan()).all(1))
        usual = torch.stack([target.usual for target in self.targets])
        y = torch.where(dropped[:, None], usual, y.masked_fill(gross, math.nan))
        return Rows(rows.x, torch.cat([y, marks], 1), rows.weighted((~dropped).to(y)))

    def count(self, blocks: Iterable[Rows]) -> int:
        """How many training rows of some weight have a gross error."""
        blocks = (rows.to(self.keys.device) for rows in blocks) if self else ()
        return sum(int(rows.weighted((self(rows.x, rows.y) > GROSS).any(1)).count_nonzero()) for rows in blocks)
