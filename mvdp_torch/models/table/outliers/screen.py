"""Finding the gross errors in rows of real targets, and leaving them out."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.inputs import Rows, split_censored
from mvdp_torch.models.table.columns import compressed, skew_widths
from mvdp_torch.models.table.encoder.basis import Basis, fit_rough_basis
from mvdp_torch.models.table.encoder.inputs import Inputs
from mvdp_torch.models.table.outliers.explanations import Explanations
from mvdp_torch.models.table.outliers.medians import GroupMedians

BETA = 0.25
# The screen's regression is small, since it has only to see errors that are gross.
MAX_ROWS, CENTRES = 2500, 160
# The kernel's scales are learned only if there are at least this many rows.
SCALED_ROWS = 300
# A target is left out if it is a gross error with more than this probability.
GROSS = 0.5
NOTE = (
    "{count:,} of {num_rows:,} rows have a target that looks like a gross error (a fill value, a slip by a power of "
    "ten, or a value far beyond all others). They are assumed not to be real extremes, and were left out; beta=0 "
    "(ensemble.beta=0 in the train command) keeps them."
)


class Screen(Sized):
    """Finds the gross errors among `size` real targets. It is false until it is fitted, and if beta is 0."""

    widths: Tensor
    needed: Tensor  # (), 0 if no training row has a gross error

    def __init__(self, size: int) -> None:
        super().__init__(buffers="widths needed")
        self.inputs, self.basis = Inputs(), Basis(CENTRES).requires_grad_(False)
        self.medians = GroupMedians()
        self.targets = nn.ModuleList(Explanations() for _ in range(size))

    def __bool__(self) -> bool:
        return bool(len(self.widths))

    def _columns(self, x: Tensor) -> Tensor:
        """A skewed column enters on a logarithmic scale too, since the targets may."""
        return torch.cat([x, compressed(x, self.widths)[:, self.widths > 0]], 1)

    def _exact(self, y: Tensor) -> Tensor:
        """The targets, with NaN for those that are censored: a bound says too little to be judged."""
        y, censored = split_censored(y, len(self.targets))
        return y if censored is None else y.masked_fill(censored, math.nan)

    @torch.no_grad()
    def fit(self, rows: Rows, beta: float, whole: bool, groups: Sequence[int] = ()) -> None:
        """From distinct, shuffled training `rows`, which may be the `whole` of them. `groups` are columns of x."""
        self.assign(widths=rows.x[0, :0], needed=rows.x.new_zeros(()))
        if not beta or not self.targets:
            return
        self.medians.fit(rows.x, exact := self._exact(rows.y), groups)
        x, y = self.medians(rows.x[:MAX_ROWS])[0], exact[:MAX_ROWS]
        self.assign(widths=skew_widths(x))
        # The basis is fitted to the targets' ranks, which gross errors cannot distort much.
        x, ranks = self._columns(x), y.argsort(dim=0, stable=True).argsort(0).to(y).where(~y.isnan(), math.nan)
        scores = (ranks - ranks.nanmean(0)) * math.sqrt(12) / len(y)
        generator = torch.Generator().manual_seed(0) if len(x) >= SCALED_ROWS else None
        features = fit_rough_basis(self.inputs, self.basis, x, scores, torch.ones_like(x[:, 0]), generator)
        for target, column in zip(self.targets, exact.double().T, strict=True):
            target.fit(self.basis, features, column, beta)  # type: ignore[operator]
        self.needed.fill_(not whole or bool((self(rows.x, rows.y) > GROSS).any()))

    @torch.no_grad()
    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """The probabilities (n, o) that the targets y (n, o) at x (n, d) are gross errors."""
        if not self:
            return torch.zeros_like(y[:, : len(self.targets) or None])
        parts, (x, judged) = [], self.medians(x)
        for inputs, values in zip(x.split(MAX_ROWS), self._exact(y).split(MAX_ROWS), strict=True):
            features = self.basis(self.inputs.terms(self.inputs(self._columns(inputs))))
            parts.append(torch.stack([one(features, own) for one, own in zip(self.targets, values.T, strict=True)], 1))
        return torch.cat(parts).where(judged[:, None], self.fills(y).to(y))

    def fills(self, y: Tensor) -> Tensor:
        """Which of the targets (n, o) are fill values."""
        pairs = zip(self.targets, self._exact(y).T, strict=True)
        return torch.stack([torch.isin(own, one.get_buffer("fills")) for one, own in pairs], 1)

    def clean(self, rows: Rows, whole_rows: bool = False) -> Rows:
        """The `rows` with NaN for each gross error.

        A row that is left with no target, or with `whole_rows` any that has such an error, gets no weight instead.
        """
        if not self.needed:
            return rows
        gross, (y, marks) = self(rows.x, rows.y) > GROSS, rows.y.tensor_split([len(self.targets)], 1)
        dropped = gross.any(1) & (whole_rows or (gross | y.isnan()).all(1))
        usual = torch.stack([target.get_buffer("usual") for target in self.targets])
        y = torch.where(dropped[:, None], usual, y.masked_fill(gross, math.nan))
        return Rows(rows.x, torch.cat([y, marks], 1), rows.weighted((~dropped).to(y)))

    def count(self, blocks: Iterable[Rows]) -> int:
        """How many rows of some weight have a gross error."""
        blocks = (rows.to(self.widths.device) for rows in blocks) if self.needed else ()
        return sum(int(rows.weighted((self(rows.x, rows.y) > GROSS).any(1)).count_nonzero()) for rows in blocks)
