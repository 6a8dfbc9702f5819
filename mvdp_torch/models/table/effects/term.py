"""One column's effects: for each of its groups, a Gaussian process in time (kernel.py) and slopes on S features.

A group's rows are summed into at most M cells along the time, so the cost is linear in the groups, and does not grow
with a stream. Its D = S + M unknowns are its slopes, and then its values at the cells. With R Rᵀ their Gram matrix and
K their prior covariance over the noise's, everything follows from the Cholesky factor of I + RᵀKR.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.linalg import cholesky, diagonal, invert_tril, log_det
from mvdp_torch.core.tracing import is_transformed
from mvdp_torch.models.table.effects.kernel import GROUP_PRIOR, SHARED_PRIOR, LongCycle, kernel

# A group costs the square of its cells. Each gets from MIN_CELLS to MAX_CELLS, so that these squares sum to about
# CELL_PAIRS. The term that all rows share gets SHARED_CELLS.
MIN_CELLS, MAX_CELLS, SHARED_CELLS, CELL_PAIRS = 6, 32, 192, 2_000_000
# The normal prior on the log standard deviation of a block of slopes.
SLOPE_PRIOR = -2.0, 1.5
MIN_NOISE = 1e-8


class Query(NamedTuple):
    """n rows as one term sees them."""

    key: Tensor
    time: Tensor
    features: Tensor  # (n, S)


class Placed:
    """The sparse design matrix of n new rows, on the unknowns of the U `groups` that they touch.

    A row has its `features` at its group's slopes, and 1 at its `cell`, which counts among U M.
    """

    def __init__(self, groups: Tensor, cell: Tensor, features: Tensor, cells: int, weight: Tensor) -> None:
        slopes, group = features.shape[1], cell // cells
        self.groups, self.shape = groups, (len(groups), slopes + cells)
        within = torch.cat([torch.arange(slopes).to(cell).expand(len(cell), -1), slopes + cell[:, None] % cells], 1)
        self.index, self.values = group[:, None] * self.shape[1] + within, pad(features, (0, 1), value=1.0)
        order, sizes = (
            self.index.flatten().argsort(stable=True),
            self.index.flatten().bincount(minlength=math.prod(self.shape)),
        )
        self._transposed = order // (slopes + 1), sizes.cumsum(0) - sizes, self.values.flatten()[order]
        sums = self.summed(weight[:, None] * self.values)
        self.products, self.counts = sums[..., :-1], sums[:, slopes:, -1]

    def summed(self, values: Tensor) -> Tensor:
        """The design's transpose times the rows' `values` (n, c), as (U, D, c)."""
        rows, offsets, weights = self._transposed
        return embedding_bag(rows, values, offsets, mode="sum", per_sample_weights=weights).unflatten(0, self.shape)

    def at_rows(self, unknowns: Tensor) -> Tensor:
        """The design times `unknowns` (U, D, c), as (n, c)."""
        return embedding_bag(self.index, unknowns.flatten(0, 1), mode="sum", per_sample_weights=self.values)

    def times_gram(self, unknowns: Tensor) -> Tensor:
        """The rows' weighted Gram matrix times `unknowns` (U, D, c)."""
        slopes, cells = unknowns.tensor_split([count := self.products.shape[2]], 1)
        return self.products @ slopes + torch.cat(
            [self.products[:, count:].mT @ cells, self.counts[..., None] * cells], 1
        )


def whitening_factor(prior: Tensor, root: Tensor) -> Tensor:
    """The Cholesky factor of I + RᵀKR, which exists where cells are empty too."""
    return torch.linalg.cholesky(root.mT @ prior @ root + torch.eye(root.shape[-1]).to(root))


class Term(Sized):
    """`counts`, `products` and `sums` are the natural parameters of q, less the prior's.

    It is false until it is started. A `shared` term has one group. Group 0 of any other is empty, for new ones.
    """

    float64 = ("keys",)

    logs: Tensor  # as `kernel` takes them
    cycle: Tensor
    chosen: Tensor  # (S,), among the features of a `Place`
    block: Tensor  # (S,), each one's entry in `slope_logs`
    slope_logs: Tensor  # the log standard deviations of the blocks of slopes
    keys: Tensor  # (G,), rising
    scales: Tensor  # (G,), each group's variance of noise and wander, over the common one
    scale_rows: Tensor  # (G,), how many rows each of those rests on, with the prior's
    times: Tensor  # (G, M)
    counts: Tensor  # (G, M)
    products: Tensor  # (G, D, S), the slopes' columns of the Gram matrix
    sums: Tensor  # (G, D, c)

    def __init__(self, shared: bool) -> None:
        super().__init__("counts products sums", "logs cycle chosen block slope_logs keys scales scale_rows times")
        self.shared = shared

    def __bool__(self) -> bool:
        return bool(len(self.logs))

    def hyperprior(self) -> tuple[Tensor, Tensor]:
        """The means and the standard deviations of `logs` and then `slope_logs`."""
        prior = self.logs.new_tensor(SHARED_PRIOR if self.shared else GROUP_PRIOR)[:, : len(self.logs)]
        loc, scale = torch.cat(
            [prior, prior.new_tensor(SLOPE_PRIOR)[:, None].expand(2, len(self.slope_logs))], 1
        ).double()
        return loc, scale

    def start(self, cycle: LongCycle | None, columns: int) -> None:
        """For so many `columns` of residuals. Without a `cycle` there is no time."""
        prior = (SHARED_PRIOR if self.shared else GROUP_PRIOR)[0]
        self.assign(logs=torch.tensor(prior[: int(not self.shared)] if cycle is None else prior, dtype=torch.float64))
        self.assign(cycle=torch.tensor(cycle or [], dtype=torch.float64))
        self.assign(keys=torch.tensor([-math.inf]), scales=torch.ones(1), scale_rows=torch.tensor([math.inf]))
        none = torch.zeros(0, dtype=torch.long)
        self.choose_slopes(none, none, columns)

    def choose_slopes(self, chosen: Tensor, blocks: Tensor, columns: int) -> None:
        """Give each group slopes on the `chosen` features (S,) of these `blocks` (S,). All else starts afresh."""
        distinct, block = blocks.unique(return_inverse=True)
        self.assign(chosen=chosen, block=block, slope_logs=torch.zeros(len(distinct)))
        logs, slope_logs = self.hyperprior()[0].tensor_split([len(self.logs)])
        self.assign(logs=logs, slope_logs=slope_logs)
        self.clear(columns)

    def clear(self, columns: int) -> None:
        """Forget all rows, but not the groups' scales."""
        groups, slopes = len(self.keys), len(self.chosen)
        self.assign(times=torch.zeros(groups, 1), counts=torch.zeros(groups, 1))
        self.assign(products=torch.zeros(groups, slopes + 1, slopes), sums=torch.zeros(groups, slopes + 1, columns))

    def find(self, key: Tensor) -> Tensor:
        """Each row's group (n,); 0 if it is new."""
        index = torch.searchsorted(self.keys, key.double().contiguous()).clamp_max(len(self.keys) - 1)
        return index.where(self.keys[index] == key, 0)

    # The prior

    def kernel(self, first: Tensor, second: Tensor, scale: Tensor | float = 1.0) -> Tensor:
        return kernel(self.logs.double(), first, second, scale, self.cycle.double())

    @property
    def slope_variances(self) -> Tensor:
        return (2 * self.slope_logs.double()).exp()[self.block]

    def prior_variance(self, rows: Query) -> Tensor:
        scale = self.scales[self.find(rows.key)].double()
        return self.kernel(rows.time, rows.time, scale) + rows.features.square() @ self.slope_variances

    def covariance(self, groups: Tensor, first: Tensor | None = None, second: Tensor | None = None) -> Tensor:
        """The prior's (U, ·, ·) for the `groups` (U,): between their slopes and their cells, or other times (k,)."""
        first, second = (self.times[groups].double() if times is None else times[None] for times in (first, second))
        cells = self.kernel(first[..., None], second[:, None], self.scales[groups, None, None].double())
        return with_slopes(cells.expand(groups.shape[0], -1, -1), self.slope_variances)

    def prior_root(self, groups: Tensor, unit: Tensor | float) -> Tensor:
        """The Cholesky factor (U, D, D) of the `covariance` over a `unit`."""
        # Empty cells may share a time.
        prior = self.covariance(groups) / unit
        jitter = pad(torch.where(self.counts[groups] > 0, 1e-12, 1.0), (len(self.chosen), 0)).to(prior)
        return cholesky(prior + torch.diag_embed(jitter * diagonal(prior)))

    # The posterior

    def rooted(self, groups: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
        """The `groups`' R (U, D, D), and R⁻¹ times their `sums` (U, D, c)."""
        counts, products, slopes = self.counts[groups].double(), self.products[groups].double(), len(self.chosen)
        # At an empty cell the root is 0, and so is its gradient.
        inverse = (counts.where(counts > 0, 1.0).rsqrt() * (counts > 0))[..., None]
        root, scaled = torch.diag_embed(counts * inverse[..., 0]), sums[:, slopes:] * inverse
        if not slopes:
            return root, scaled
        gram, cross = products[:, :slopes], (products[:, slopes:] * inverse).mT
        # The cells may explain a feature fully, as when it is constant within the group.
        jitter = torch.diag_embed(1e-7 * diagonal(gram) + 1e-12)
        tril = torch.linalg.cholesky(
            gram - cross @ cross.mT + jitter * (1 if self.counts.dtype == torch.float64 else 1e3)
        )
        rest = torch.linalg.solve_triangular(tril, sums[:, :slopes] - cross @ scaled, upper=False)
        return torch.cat([torch.cat([tril, cross], 2), pad(root, (slopes, 0))], 1), torch.cat([rest, scaled], 1)

    def _whitened(self, groups: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """H (U, D, D) and a (U, D, c). Given prior covariances k with the unknowns, the mean is (Hk)ᵀa / noise.

        The variance falls by |Hk|² / noise.
        """
        root, scaled = self.rooted(groups, self.sums[groups].double())
        inverse = invert_tril(whitening_factor(self.covariance(groups) / noise, root))
        return inverse @ root.mT, inverse @ scaled

    def posterior_covariance(self, groups: Tensor, noise: Tensor) -> Tensor:
        """The posterior's (U, D, D), in units of the `noise` variance."""
        # Subtracting from the prior would lose the digits where that dwarfs the noise.
        tril = self.prior_root(groups, noise)
        half = self.rooted(groups, self.sums[groups, :, :0].double())[0].mT @ tril
        half = invert_tril(cholesky(half.mT @ half + torch.eye(half.shape[-1]).to(half))) @ tril.mT
        return half.mT @ half

    def _all(self) -> Tensor:
        return torch.arange(len(self.keys), device=self.keys.device)

    def kl(self, noise: Tensor) -> Tensor:
        """KL(q || prior), summed over the groups and the columns."""
        (root, scaled), prior = self.rooted(self._all(), self.sums.double()), self.covariance(self._all()) / noise
        inverse = invert_tril(tril := whitening_factor(prior, root))
        dual = root @ inverse.mT @ inverse @ scaled
        spread = log_det(tril).sum() + inverse.square().sum() - tril.shape[0] * tril.shape[1]
        return ((dual * (prior @ dual)).sum() / noise + scaled.shape[2] * spread) / 2

    @torch.no_grad()
    def spread(self, noise: Tensor) -> Tensor:
        """The variance of the means over the rows, summed over the columns."""
        if not self:
            return noise.new_zeros((), dtype=torch.float64)
        means, root = (
            self.posterior_covariance(self._all(), noise) @ self.sums.double(),
            self.rooted(self._all(), self.sums.double())[0],
        )
        at_rows, count = root.mT @ means, self.counts.sum().clamp_min(1e-30)
        mean = (self.counts.sqrt()[..., None] * at_rows[:, len(self.chosen) :]).sum((0, 1)) / count
        return (at_rows.square().sum() / count - mean.square().sum()).clamp_min(0)

    def _admit(self, key: Tensor) -> None:
        """Give each new group of `key` (n,) empty cells."""
        keys = torch.cat([self.keys, key[~key.isnan()].double()]).unique()
        if len(keys) > len(self.keys):
            old, names = self.find(keys), ("scales", "scale_rows", "times", "counts", "products", "sums")
            self.assign(keys=keys, **{name: getattr(self, name)[old] for name in names})

    def place(self, rows: Query, weight: Tensor) -> Placed:
        """Add the `rows`, of this `weight` (n,), to the Gram matrices, merging close times if there are too many.

        The caller adds the rows' residuals to `sums`.
        """
        if not self.shared:
            self._admit(rows.key)
            weight = weight * ~rows.key.isnan()
        groups, owner = self.find(rows.key).unique(return_inverse=True)
        held, slopes, count = self.counts[groups] > 0, len(self.chosen), len(owner)
        # The cells so far are merged with the rows, as if they were rows too.
        owner, time = torch.cat([owner, held.nonzero()[:, 0]]), torch.cat([rows.time, self.times[groups][held]])
        order = time.argsort(stable=True)
        order = order[owner[order].argsort(stable=True)]
        distinct = pad((time[order].diff() != 0) | (owner[order].diff() != 0), (1, 0), value=True)
        sizes = owner[order][distinct].bincount()
        rank = torch.empty_like(owner).index_copy(0, order, distinct.cumsum(0) - 1) - (sizes.cumsum(0) - sizes)[owner]
        most = SHARED_CELLS if self.shared else min(max(math.isqrt(CELL_PAIRS // len(self.keys)), MIN_CELLS), MAX_CELLS)
        width = max(self.times.shape[1], min(int(sizes.max()), most))
        cell = owner * width + rank * sizes.clamp_max(width)[owner] // sizes[owner]

        def merged(values: Tensor, cell: Tensor) -> Tensor:
            sums = values.new_zeros(len(groups) * width, values.shape[1]).index_add_(0, cell, values)
            return sums.unflatten(0, (len(groups), width))

        weights = torch.cat([weight, self.counts[groups][held]])
        counts, times = merged(torch.stack([weights, weights * time], 1), cell).unbind(2)
        products, sums = (
            torch.cat([part[:, :slopes], merged(part[:, slopes:][held], cell[count:])], 1)
            for part in (self.products[groups], self.sums[groups])
        )
        if more := width - self.times.shape[1]:
            self.assign(times=pad(self.times, (0, more)), counts=pad(self.counts, (0, more)))
            self.assign(products=pad(self.products, (0, 0, 0, more)), sums=pad(self.sums, (0, 0, 0, more)))
        placed = Placed(groups, cell[:count], rows.features, width, weight)
        self.times[groups], self.counts[groups] = (
            (times / counts.clamp_min(1e-300)).to(self.times),
            counts.to(self.counts),
        )
        self.products[groups], self.sums[groups] = (products + placed.products).to(self.sums), sums.to(self.sums)
        return placed

    # At new rows

    def _at_rows(self, rows: Query, noise: Tensor, *times: Tensor) -> tuple[list[Tensor], Tensor]:
        """Hk / √noise (n, D) of the `rows` at each of the `times` (n,), and their groups' a / √noise (n or 1, D, c)."""
        group = self.find(rows.key)
        if self.shared:
            groups, owner = group.new_zeros(1), slice(None)
        elif torch.compiler.is_compiling() or is_transformed(rows.key):
            groups, owner = group, slice(None)
        else:
            groups, owner = group.unique(return_inverse=True)
        whitening, means = (part[owner] / noise.sqrt() for part in self._whitened(groups, noise))
        cells, scale = self.times[group].double(), self.scales[group, None].double()
        across = (
            torch.cat([rows.features * self.slope_variances, self.kernel(time[:, None], cells, scale)], 1)
            for time in times
        )
        return [k @ whitening[0].T if self.shared else (whitening @ k[..., None])[..., 0] for k in across], means

    def forward(self, rows: Query, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """q at n rows: the means (n, c), the variances (n,), and how far a unit of weight there pulls the mean (n,)."""
        if not self.shared or rows.time.requires_grad or torch.compiler.is_compiling() or is_transformed(rows.time):
            return self._posterior_at(rows, noise)
        # Rows often share their times, and the shared term's features depend on nothing else.
        times, index = rows.time.unique(return_inverse=True)
        first = index.new_zeros(len(times)).scatter_(0, index, torch.arange(len(index), device=index.device))
        mean, variance, pull = self._posterior_at(Query._make(part[first] for part in rows), noise)
        return mean[index], variance[index], pull[index]

    def _posterior_at(self, rows: Query, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        group = self.find(rows.key)
        cells, filled, scale = self.times[group].double(), self.counts[group] > 0, self.scales[group].double()
        # A row that was absorbed went to its nearest cell.
        nearest = (rows.time[:, None] - cells).abs().masked_fill(~filled, math.inf).argmin(1, keepdim=True)
        nearest = cells.gather(1, nearest)[:, 0]
        (whitened, absorbed), means = self._at_rows(rows, noise, rows.time, nearest)
        slopes = rows.features.square() @ self.slope_variances
        variance = self.kernel(rows.time, rows.time, scale) + slopes - whitened.square().sum(1)
        pull = self.kernel(rows.time, nearest, scale) + slopes - (whitened * absorbed).sum(1)
        mean = whitened @ means[0] if self.shared else (whitened[:, None] @ means)[:, 0]
        return mean, variance.clamp_min(0), pull.clamp_min(0) * filled.any(1) / noise

    def between_rows(self, rows: Query, noise: Tensor) -> Tensor:
        """q's covariance (n, n) between n rows."""
        (half,), _ = self._at_rows(rows, noise, rows.time)
        prior = self.kernel(rows.time[:, None], rows.time, self.scales[self.find(rows.key), None].double())
        prior = prior + (rows.features * self.slope_variances) @ rows.features.T
        return (prior - half @ half.T) * (rows.key[:, None] == rows.key).fill_diagonal_(True)

    def draws(self, rows: Query, noise: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Joint draws (count, n) from q, less its mean. They are exact at a few knots in time, and linear between."""
        time, knots, most = rows.time, rows.time.detach().unique(), SHARED_CELLS if self.shared else MAX_CELLS
        knots = knots if len(knots) <= most else torch.linspace(knots[0], knots[-1], most).to(knots)
        keys, owner = rows.key.detach().unique(return_inverse=True)
        groups = self.find(keys)
        half = self._whitened(groups, noise)[0] @ self.covariance(groups, None, knots)
        values, vectors = torch.linalg.eigh(self.covariance(groups, knots, knots) - half.mT @ half / noise)
        normal = torch.randn(*values.shape, count, generator=generator, dtype=torch.float64).to(values)
        slopes, levels = (vectors * values.clamp_min(0).sqrt()[:, None] @ normal).tensor_split([len(self.chosen)], 1)
        tilt = torch.einsum("ns,nsc->cn", rows.features, slopes[owner])
        if len(knots) == 1:
            return tilt + levels[owner, 0].T
        left = (torch.searchsorted(knots, time.detach().contiguous()) - 1).clamp(0, len(knots) - 2)
        return tilt + levels[owner, left].T.lerp(levels[owner, left + 1].T, (time - knots[left]) / knots.diff()[left])


def with_slopes(cells: Tensor, variances: Tensor) -> Tensor:
    """The block-diagonal covariance of slopes of these `variances` (S,), and of `cells` (U, ·, ·)."""
    if not (slopes := len(variances)):
        return cells
    return pad(cells, (slopes, 0, slopes, 0)) + pad(variances.diag(), (0, cells.shape[2], 0, cells.shape[1]))
