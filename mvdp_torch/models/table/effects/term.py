"""One column's effects: for each of its groups, a Gaussian process in time.

    k(s, t) = level² + slope² (s - t₀)(t - t₀) + rough² exp(-|s - t| / ℓ₁) + smooth² Matérn(|s - t| / ℓ₂)

Without a time only the level is left. A group's rows are summed into a bounded number of cells along the time, so the
cost is linear in the groups, and does not grow with a stream.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.functional import pad

from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.linalg import diagonal, invert_tril, log_det
from mvdp_torch.core.tracing import is_transformed

# A group costs the square of its cells. Each gets from MIN_CELLS to MAX_CELLS, so that these squares sum to about
# CELL_PAIRS. The term that all rows share gets SHARED_CELLS.
MIN_CELLS, MAX_CELLS, SHARED_CELLS, CELL_PAIRS = 6, 32, 192, 2_000_000
# The hyperparameters are learned from as many groups as have this many pairs of cells.
LEARNING_PAIRS, LEARNING_STEPS = 60_000, 40
# The normal priors on the logs of level, slope, rough, smooth, ℓ₁ and ℓ₂, and on t₀. The training times span 0 to 1.
GROUP_PRIOR = (-1.0, -1.5, -2.0, -2.0, 0.0, -0.7, 0.5), (1.5, 1.5, 1.5, 1.5, 1.0, 0.7, 0.7)
SHARED_PRIOR = (0.0, -0.5, -2.0, -2.0, -1.0, -1.2, 0.5), (0.1, 1.5, 1.5, 1.5, 1.2, 0.7, 0.1)
MIN_NOISE = 1e-8


def kernel(logs: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The covariance between the times `first` and `second`, which broadcast."""
    variances = (2 * logs[:4]).exp()
    if len(logs) == 1:
        return variances[0] + 0 * (first - second)
    gap = (first - second).abs()
    smooth = gap * (math.sqrt(3) * (-logs[5]).exp())
    line = variances[0] + variances[1] * (first - logs[6]) * (second - logs[6])
    return line + variances[2] * (gap * -(-logs[4]).exp()).exp() + variances[3] * (1 + smooth) * (-smooth).exp()


def _factor(covariance: Tensor, roots: Tensor) -> Tensor:
    """The Cholesky factor of I + √N K √N, which exists where cells are empty too."""
    return torch.linalg.cholesky(
        covariance * roots[..., None] * roots[..., None, :] + torch.eye(roots.shape[-1]).to(roots)
    )


class Placed(NamedTuple):
    """Where n new rows lie among the M cells of the U groups that they touch."""

    groups: Tensor  # (U,)
    cell: Tensor  # (n,), among U M
    counts: Tensor  # (U, M), of the new rows alone

    def summed(self, values: Tensor) -> Tensor:
        """The cells' sums (U, M, c) of the rows' `values` (n, c)."""
        sums = values.new_zeros(self.counts.numel(), values.shape[1]).index_add_(0, self.cell, values)
        return sums.view(*self.counts.shape, -1)


class Term(Sized):
    """`counts` and `sums` are the natural parameters of q, less the prior's. It is false until it is started.

    A `shared` term has one group. Group 0 of any other is empty, and stands for a new one.
    """

    logs: Tensor  # (7,), or (1,) without a time
    keys: Tensor  # (G,), rising
    times: Tensor  # (G, M)
    counts: Tensor  # (G, M)
    sums: Tensor  # (G, M, c)

    def __init__(self, shared: bool) -> None:
        super().__init__("counts sums", "logs keys times")
        self.shared = shared

    def __bool__(self) -> bool:
        return bool(len(self.logs))

    def _prior(self) -> tuple[Tensor, Tensor]:
        loc, scale = self.logs.new_tensor(SHARED_PRIOR if self.shared else GROUP_PRIOR).double()
        return loc, scale

    def start(self, timed: bool) -> None:
        self.assign(logs=self._prior()[0][: 7 if timed else int(not self.shared)])

    def clear(self, columns: int) -> None:
        """Forget all rows."""
        zero = self.logs.new_zeros(1, 1)
        self.assign(keys=zero[0] - math.inf, times=zero, counts=zero, sums=zero[..., None].expand(1, 1, columns))

    def find(self, key: Tensor) -> Tensor:
        """Each row's group (n,); 0 if it is new."""
        index = torch.searchsorted(self.keys, key.to(self.keys).contiguous()).clamp_max(len(self.keys) - 1)
        return index.where(self.keys[index] == key.to(self.keys), 0)

    def _roots(self, groups: Tensor) -> Tensor:
        """The square roots (U, M) of the `groups`' counts, with a gradient of 0 at empty cells."""
        counts = self.counts[groups].double()
        return counts.where(counts > 0, 1.0).sqrt() * (counts > 0)

    def covariance(self, groups: Tensor) -> Tensor:
        """The prior's (U, M, M), between the cells of the `groups` (U,)."""
        times = self.times[groups].double()
        return kernel(self.logs.double(), times[..., None], times[:, None])

    def posterior_covariance(self, groups: Tensor, noise: Tensor) -> Tensor:
        """The posterior's (U, M, M), in units of the `noise` variance."""
        prior, roots = self.covariance(groups) / noise, self._roots(groups)
        half = torch.linalg.solve_triangular(_factor(prior, roots), roots[..., None] * prior, upper=False)
        return prior - half.mT @ half

    def cell_means(self, noise: Tensor) -> Tensor:
        """q's means (G, M, c) at the cells."""
        groups = torch.arange(len(self.keys), device=self.keys.device)
        return self.posterior_covariance(groups, noise) @ self.sums.double()

    def kl(self, noise: Tensor) -> Tensor:
        """KL(q || prior), summed over the groups and the columns."""
        groups = torch.arange(len(self.keys), device=self.keys.device)
        covariance, counts, sums = self.posterior_covariance(groups, noise), self.counts.double(), self.sums.double()
        means, logs = covariance @ sums, log_det(_factor(self.covariance(groups) / noise, self._roots(groups)))
        size = (means * (sums - counts[..., None] * means)).sum() / noise
        return (size + sums.shape[2] * (logs.sum() - (counts * diagonal(covariance)).sum())) / 2

    def spread(self, noise: Tensor) -> Tensor:
        """The variance of the means over the rows, summed over the columns."""
        if not self:
            return noise.new_zeros((), dtype=torch.float64)
        means = self.cell_means(noise).flatten(0, 1)
        shares = (self.counts / self.counts.sum().clamp_min(1e-30)).flatten().double()
        return (shares @ (means - shares @ means).square()).sum().detach()

    def _admit(self, key: Tensor) -> None:
        """Give each new group of `key` (n,) empty cells."""
        keys = torch.cat([self.keys, key[~key.isnan()].to(self.keys)]).unique()
        if len(keys) > len(self.keys):
            old = self.find(keys)
            self.assign(keys=keys, times=self.times[old], counts=self.counts[old], sums=self.sums[old])

    def place(self, key: Tensor, time: Tensor, weight: Tensor) -> Placed:
        """Add the weights of rows (n,) to the cells, merging neighbouring times if a group has too many.

        The caller adds the rows' residuals to `sums`.
        """
        if not self.shared:
            self._admit(key)
            weight = weight * ~key.isnan()
        groups, owner = self.find(key).unique(return_inverse=True)
        held = self.counts[groups] > 0
        # The cells so far are merged with the rows, as if they were rows too.
        owner, time = torch.cat([owner, held.nonzero()[:, 0]]), torch.cat([time, self.times[groups][held]])
        order = time.argsort(stable=True)
        order = order[owner[order].argsort(stable=True)]
        distinct = pad((time[order].diff() != 0) | (owner[order].diff() != 0), (1, 0), value=True)
        sizes = owner[order][distinct].bincount()
        rank = torch.empty_like(owner).index_copy(0, order, distinct.cumsum(0) - 1) - (sizes.cumsum(0) - sizes)[owner]
        most = SHARED_CELLS if self.shared else min(max(math.isqrt(CELL_PAIRS // len(self.keys)), MIN_CELLS), MAX_CELLS)
        width = max(self.times.shape[1], min(int(sizes.max()), most))
        cell = owner * width + rank * sizes.clamp_max(width)[owner] // sizes[owner]
        both = Placed(groups, cell, weight.new_empty(len(groups), width))
        weights = torch.cat([weight, self.counts[groups][held]])
        counts, times = both.summed(torch.stack([weights, weights * time], 1)).unbind(2)
        sums = both._replace(cell=cell[len(key) :]).summed(self.sums[groups][held])
        if more := width - self.times.shape[1]:
            self.assign(times=pad(self.times, (0, more)), counts=pad(self.counts, (0, more)))
            self.assign(sums=pad(self.sums, (0, 0, 0, more)))
        self.times[groups] = (times / counts.clamp_min(1e-300)).to(self.times)
        self.counts[groups], self.sums[groups] = counts.to(self.counts), sums.to(self.sums)
        own = both._replace(cell=cell[: len(key)])
        return own._replace(counts=own.summed(weight[:, None])[..., 0])

    def learn(self, placed: Placed, residuals: Tensor, weight: Tensor, count: Tensor, noise: Tensor) -> Tensor:
        """Raise the mean evidence of the columns of `residuals` (n, c) over the hyperparameters, and return the noise.

        The rows are all that the term holds. `count` (n,) is how many observations of the noise each one is.
        """
        width, (loc, scale) = placed.counts.shape[1], (part[: len(self.logs)] for part in self._prior())
        used = slice(None, None, -(-placed.counts.numel() * width // LEARNING_PAIRS))
        weight, count = (part * (placed.counts.flatten()[placed.cell] > 0) for part in (weight, count))
        roots, times = placed.counts[used].sqrt(), self.times[placed.groups][used].double()
        scaled = placed.summed(weight[:, None] * residuals)[used] / roots.clamp_min(1e-150)[..., None]
        totals = placed.summed(torch.stack([weight * residuals.square().mean(1), count], 1))[used].sum((0, 1))
        within = (totals[0] - scaled.square().sum((0, 1)).mean()).clamp_min(0)

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            with torch.enable_grad():
                leaf = loc.new_tensor(values, requires_grad=True)
                logs, variance = leaf[:-1], leaf[-1].exp()
                ratio = kernel(logs, times[..., None], times[:, None]) * (roots[..., None] * roots[:, None] / variance)
                tril = torch.linalg.cholesky(ratio.detach() + torch.eye(width).to(ratio))
                dual = torch.cholesky_solve(scaled, tril) / math.sqrt(scaled.shape[2])
                misfit = (within + (dual * scaled).sum() / math.sqrt(scaled.shape[2])) / variance
                total = misfit + totals[1] * leaf[-1] + ((logs - loc) / scale).square().sum()
                if not self.shared:
                    # The evidence scores a row given the rest of its group. This also scores it alone.
                    alone = (ratio.diagonal(dim1=1, dim2=2) + 1) * variance
                    total = total + ((alone.log() + scaled.square().mean(2) / alone) * (roots > 0)).sum()
                # This term has the gradient of the log determinant and the solve, without backpropagating through them.
                rest = ((torch.cholesky_inverse(tril) - dual @ dual.mT / variance.detach()) * ratio).sum()
                (gradient,) = torch.autograd.grad(total + rest, leaf)
            return float(total.detach() + 2 * tril.diagonal(dim1=1, dim2=2).log().sum()), gradient.cpu().numpy()

        limits = [
            *zip((loc - 4 * scale).tolist(), (loc + 2.5 * scale).tolist(), strict=True),
            (math.log(MIN_NOISE), 5),
        ]
        start = np.array([*self.logs.tolist(), math.log(noise)])
        options = {"maxiter": LEARNING_STEPS, "ftol": 0.02 / max(1.0, abs(loss(start)[0]))}
        found = loc.new_tensor(minimize(loss, start, jac=True, method="L-BFGS-B", bounds=limits, options=options).x)
        self.assign(logs=found[:-1])
        return found[-1].exp()

    def _explained(self, groups: Tensor, knots: Tensor, noise: Tensor) -> Tensor:
        """H (U, M, k), such that the `groups`' posterior covariance at the `knots` (·, k) is the prior's less HᵀH."""
        roots, times = self._roots(groups), self.times[groups].double()
        across = kernel(self.logs.double(), times[..., None], knots[..., None, :]) * (roots / noise.sqrt())[..., None]
        return torch.linalg.solve_triangular(_factor(self.covariance(groups) / noise, roots), across, upper=False)

    def between_rows(self, key: Tensor, time: Tensor, noise: Tensor) -> Tensor:
        """q's covariance (n, n) between n rows."""
        groups = self.find(key)
        half = (
            self._explained(groups[:1], time, noise)[0].T
            if self.shared
            else self._explained(groups, time[:, None], noise)[..., 0]
        )
        same = (key[:, None] == key).fill_diagonal_(True)
        return (kernel(self.logs.double(), time[:, None], time) - half @ half.T) * same

    def draws(self, key: Tensor, time: Tensor, noise: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Joint draws (count, n) from q, less its mean. They are exact at a few knots in time, and linear between."""
        knots, logs, most = time.detach().unique(), self.logs.double(), SHARED_CELLS if self.shared else MAX_CELLS
        knots = knots if len(knots) <= most else torch.linspace(knots[0], knots[-1], most).to(knots)
        keys, owner = key.detach().unique(return_inverse=True)
        half = self._explained(self.find(keys), knots, noise)
        values, vectors = torch.linalg.eigh(kernel(logs, knots[:, None], knots) - half.mT @ half)
        normal = torch.randn(*values.shape, count, generator=generator, dtype=torch.float64).to(values)
        found = vectors * values.clamp_min(0).sqrt()[:, None] @ normal
        if len(knots) == 1:
            return found[owner, 0].T
        left = (torch.searchsorted(knots, time.detach().contiguous()) - 1).clamp(0, len(knots) - 2)
        return found[owner, left].T.lerp(found[owner, left + 1].T, (time - knots[left]) / knots.diff()[left])

    def forward(self, key: Tensor, time: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """q at n rows: the means (n, c), the variances (n,), and how far a unit of weight there pulls the mean (n,)."""
        logs, group = self.logs.double(), self.find(key)
        if self.shared:
            groups, owner = group.new_zeros(1), None
        elif torch.compiler.is_exporting() or is_transformed(key):
            groups, owner = group, torch.arange(group.shape[0], device=group.device)
        else:
            groups, owner = group.unique(return_inverse=True)
        roots, times = self._roots(groups), self.times[groups].double()
        whitening = invert_tril(_factor(self.covariance(groups) / noise, roots))
        means = whitening @ (self.sums[groups].double() / roots.clamp_min(1e-150)[..., None])
        if owner is not None:
            roots, times, whitening, means = roots[owner], times[owner], whitening[owner], means[owner]

        def times_matrix(rows: Tensor, matrix: Tensor) -> Tensor:
            return rows @ matrix[0] if owner is None else (rows[:, None] @ matrix)[:, 0]

        whitened = times_matrix(kernel(logs, time[:, None], times) * (roots / noise), whitening.mT)
        variance = (kernel(logs, time, time) - noise * whitened.square().sum(1)).clamp_min(0)
        nearest = (time[:, None] - times).abs().masked_fill(roots == 0, math.inf).argmin(1, keepdim=True)
        pull = (times_matrix(whitened, whitening) / roots.clamp_min(1e-150)).gather(1, nearest)[:, 0]
        return times_matrix(whitened, means), variance, pull.clamp_min(0)
