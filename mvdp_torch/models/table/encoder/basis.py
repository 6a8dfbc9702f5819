"""The basis of the linear regression: a constant, linear terms, and Matérn kernels on a fixed budget of centres."""

import math

import torch
from torch import Tensor

from mvdp_torch.core.linalg import invert_tril, squared_row_norms
from mvdp_torch.nn.kernel_basis import JITTER, KernelBasis, matern

# The scales are learned from random subsets of the rows, since the exact evidence costs their cube.
SCALE_STEPS, SCALE_ROWS, SCALE_STEP_SIZE = 30, 224, 0.25
# The log of a column's own scale has a Laplace prior, whose rate is this times the log of the number of columns. So
# columns keep a common scale unless the rows say otherwise.
SCALE_PENALTY = 0.4
# Normal priors on the log standard deviations of the kernel, the linear terms and the noise. The log of the kernel's
# common scale has a standard normal prior.
SPREAD_PRIOR_LOC, SPREAD_PRIOR_SCALE = (0.0, -1.0, -2.0), 3.0
# Terms count as collinear, like the bands of a spectrum, if there are MIN_TERMS and their mean correlation is
# COLLINEAR. Distances then reflect little but their sum, so whitened principal components are tried too, with each of
# FLOORS (shares of the largest variance) as a ridge. They must gain MIN_EVIDENCE nats.
COLLINEAR, MIN_TERMS, FLOORS, MIN_EVIDENCE = 0.7, 8, (1e-2, 1e-4, 1e-6), 5.0


class Basis(KernelBasis):
    """A `KernelBasis` that is sized and scaled from the data: φ = [1, terms · linear_scale, k(points(terms), centres)].

    Its F = 1 + T + C features are not whitened. The regression's prior takes `kernel_precision` instead.
    """

    mixing: Tensor  # (T, T) if the kernels see decorrelated terms, and otherwise empty
    whitening: Tensor  # (C, C), of the centres' kernel matrix

    def __init__(self, num_basis: int) -> None:
        super().__init__(0, num_basis)
        self.declare(buffers="mixing whitening")

    @torch.no_grad()
    def start(self, terms: Tensor, y: Tensor, size: int) -> None:
        """Scale shuffled rows' `terms` (n, T) by their correlation with y (n, o), and centre kernels on `size` rows."""
        spread = terms.square().mean(0)
        # Subtract the squared correlation that the best of this many useless terms would reach by chance.
        squares = (terms.T @ y.nan_to_num(0.0) / len(y)).square().mean(1) / spread
        relevance = ((squares - 2 * math.log(1 + len(spread)) / len(y)).clamp_min(0) + 3 / max(len(spread), 1)).sqrt()
        kernel_scale = relevance / (relevance.square() @ spread).sqrt()
        self.assign(linear_scale=torch.ones_like(spread) / spread.sum().sqrt(), kernel_scale=kernel_scale)
        self.assign(
            mixing=_decorrelation(terms.double(), self.linear_scale, self.kernel_scale, y.double().nan_to_num(0.0))
        )
        self.place_centres(terms, size)

    def points(self, terms: Tensor) -> Tensor:
        points = super().points(terms)
        return points @ self.mixing if len(self.mixing) else points

    @torch.no_grad()
    def place_centres(self, terms: Tensor, size: int) -> None:
        """Centre the kernels on the first `size` distinct rows of the shuffled `terms` (n, T)."""
        rows = terms[: 4 * size]
        owner = (rows @ torch.arange(2, 2 + rows.shape[1]).to(rows).sqrt()).unique(return_inverse=True)[1]
        positions = torch.arange(len(rows), device=rows.device)
        first = positions.new_full((int(owner.max()) + 1,), len(rows)).scatter_reduce(0, owner, positions, "amin")
        self.assign_centres(self.points(rows[first.sort().values[:size]]))

    def assign_centres(self, centres: Tensor) -> None:
        self.assign(centres=centres)
        self.assign(whitening=invert_tril(torch.linalg.cholesky(self.kernel_precision())))

    def learn_scales(
        self,
        terms: Tensor,
        y: Tensor,
        sources: Tensor,
        generator: torch.Generator,
        steps: int = SCALE_STEPS,
        min_prior_weight: float = 1.0,
    ) -> None:
        """Raise a Gaussian process's evidence over each source's scale; `sources` (T,) gives each term's."""
        if not len(sources):
            return
        terms, y, count = terms.double(), y.double().nan_to_num(0.0), len(terms)
        per_column = terms.new_zeros(int(sources.max()) + 1, requires_grad=True)
        linear, curved = terms * self.linear_scale.detach(), self.points(terms.to(self.mixing)).detach().double()
        common = _first_common(linear[:SCALE_ROWS], curved[:SCALE_ROWS], y[:SCALE_ROWS])[0].requires_grad_()
        # A principal component belongs to no single source, so the sources' own scales then stay fixed.
        free = float(not len(self.mixing))
        optimizer = torch.optim.Adam([per_column, common], betas=(0.8, 0.9), fused=True)
        # Heavy-tailed targets, such as a rare class, carry only 2 / (kurtosis - 1) of the information about variances
        # that normal ones do. The prior is strengthened to match.
        kurtosis = float(y.pow(4).mean() / (y.square().mean().square() + 1e-12))
        penalty, prior_weight = SCALE_PENALTY * math.log(1 + len(per_column)), max(min_prior_weight, (kurtosis - 1) / 2)
        for step in range(steps):
            rows = torch.randperm(count, generator=generator)[:SCALE_ROWS]
            with torch.enable_grad():
                factor = (free * per_column).exp()[sources]
                kernel, linear_variance, noise, width = (common * common.new_tensor([2, 2, 2, 1])).exp()
                lines, points = linear[rows] * factor, curved[rows] * (factor * width)
                covariance = kernel * matern(points, points) + linear_variance * (lines @ lines.T) + 1
                covariance = covariance + (noise + JITTER * (1 + kernel + linear_variance)) * torch.eye(len(rows)).to(
                    terms
                )
                prior = prior_weight * (penalty * (per_column.square() + 0.01).sqrt().sum() + common[3].square() / 2)
                prior = prior + _spread_penalty(common[:3])
                loss = _evidence_surrogate(covariance, y[rows]) + prior * (len(rows) / count)
                per_column.grad, common.grad = torch.autograd.grad(loss, [per_column, common])
            optimizer.param_groups[0]["lr"] = SCALE_STEP_SIZE * min(1, 2 * (1 - step / steps))
            optimizer.step()
        factor = per_column.detach().exp()[sources]
        kernel_scale = self.kernel_scale * factor * math.exp(float(common.detach()[3]))
        self.assign(linear_scale=self.linear_scale * factor, kernel_scale=kernel_scale)

    def freedom(self) -> float:
        """The degrees of freedom spent on the terms whose scales the targets have set clearly apart from the usual one.

        Choosing k of T costs log(T / k) each (Foster and George, 1994).
        """
        logs = self.kernel_scale.log()
        chosen = int(((logs - logs.median()).abs() > math.log(2)).sum())
        return chosen and chosen * max(1.0, math.log(len(logs) / chosen))

    def forward(self, terms: Tensor) -> Tensor:
        """φ (n, F) at `terms` (n, T)."""
        kernels = matern(self.points(terms), self.centres)
        return torch.cat([torch.ones_like(kernels[:, :1]), terms * self.linear_scale, kernels], 1)


def unexplained(features: Tensor, whitening: Tensor) -> Tensor:
    """The share (n,) of the kernel's prior variance that a basis's centres miss at φ (n, F). It is 1 far from them."""
    return (1 - squared_row_norms(features[:, features.shape[1] - len(whitening) :], whitening.T)).clamp_min(0)


def _spread_penalty(logs: Tensor) -> Tensor:
    """The negative log prior of the three standard deviations' `logs` (..., 3)."""
    return ((logs - logs.new_tensor(SPREAD_PRIOR_LOC)) / SPREAD_PRIOR_SCALE).square().sum(-1) / 2


@torch.no_grad()
def _first_common(linear: Tensor, curved: Tensor, y: Tensor) -> tuple[Tensor, float]:
    """Starting values for the shared hyperparameters from a grid of noise levels, and the least loss on it.

    The evidence has two false maxima. An ascent from too much noise ends where everything is noise, and one from far
    too little ends where a narrow kernel imitates the noise. The kernel's variance starts at 1 or more.
    """
    values, vectors = torch.linalg.eigh(matern(curved, curved) + math.exp(-2) * (linear @ linear.T) + 1)
    ratios = torch.linspace(-7, 2, 19).to(y)
    variances = values.clamp_min(0) + (2 * ratios).exp()[:, None]
    kernel = (((vectors.T @ y).square().mean(1) / variances).mean(1) + 1e-12).log() / 2
    trials = torch.stack([kernel, kernel - 1, kernel + ratios], 1)
    losses = y.shape[1] * (variances.log().sum(1) / 2 + len(y) * kernel) + _spread_penalty(trials)
    kernel, _, noise = trials[losses.argmin()].tolist()
    return y.new_tensor([max(kernel, 0), max(kernel, 0) - 1, min(noise - 0.5, -1), 0]), float(losses.min())


def _decorrelation(terms: Tensor, linear_scale: Tensor, kernel_scale: Tensor, y: Tensor) -> Tensor:
    """The `mixing` of greatest evidence for the targets y (n, o), which is none unless the `terms` are collinear."""
    curved, trials = terms * kernel_scale, [terms[:0, :0]]
    if terms.shape[1] < MIN_TERMS or (terms.T @ terms[:, 0]).abs().mean() < COLLINEAR * terms[:, 0].square().sum():
        return trials[0]
    values, vectors = torch.linalg.eigh(curved.T @ curved / len(curved))
    for floor in FLOORS:
        evened = values.clamp_min(0) + floor * values[-1]
        trials.append(vectors * (evened * 10 * (values / evened).sum()).rsqrt())
    linear, curved = (terms * linear_scale)[:SCALE_ROWS], curved[:SCALE_ROWS]
    losses = [_first_common(linear, curved @ one if len(one) else curved, y[:SCALE_ROWS])[1] for one in trials]
    losses[0] -= MIN_EVIDENCE
    return trials[losses.index(min(losses))]


def _evidence_surrogate(covariance: Tensor, y: Tensor) -> Tensor:
    """A scalar with the same gradient as -log N(y | 0, covariance), without backpropagation through Cholesky."""
    with torch.no_grad():
        precision = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
        dual = precision @ y
    return ((y.shape[1] * precision - dual @ dual.T) * covariance).sum() / 2
