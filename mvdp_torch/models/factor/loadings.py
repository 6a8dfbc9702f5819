"""The loadings and noise of a group of columns, in each component of a mixture of factor analysers."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mvdp_torch.core.buffers import accept_old_names
from mvdp_torch.core.linalg import cholesky, diagonal, log_det, raw_from_tril, tril_from_raw
from mvdp_torch.posteriors.base import along_first, feasible_step
from mvdp_torch.posteriors.inverse_gamma import gamma_kl

# The noise prior before it is learned; its shape stays between this and the most.
NOISE_SHAPE, NOISE_RATE, MAX_NOISE_SHAPE = 1.0, 0.01, 20.0
RELEVANCE_RANGE = (1e-6, 1e9)
SHAPE_GRID = 64
# A factor is in use if its loadings explain this share of one column's noise variance.
ACTIVE_SIGNAL = 0.05
# The prior variance of a probit score's offset, and of its part that the factors explain.
SCORE_VARIANCE = 4.0


class Loadings(NamedTuple):
    """What the rows need of a block: for K components, t = 1 + factors terms and D columns."""

    loc: Tensor  # (K, t, D)
    covariance: Tensor  # (K, t, t), of a column's loadings over its noise variance
    precision: Tensor  # (K, D), E[1/σ²]
    log_precision: Tensor  # (K, D), E[log 1/σ²]

    @property
    def signal(self) -> Tensor:
        """How many noise variances each factor explains, (K, t - 1)."""
        return (self.loc[:, 1:].square() * self.precision[:, None]).sum(-1)


class FactorBlock(nn.Module):
    """q(w_j, σ_j²) for column j ~ N(w_jᵀ[1, η], σ_j²), with the prior w_j ~ N(0, σ_j² / relevance).

    The columns share the precision of their loadings, so the cost is linear in their number. Probit scores have
    `unit_noise`. With `pooled`, all components share one relevance for offsets and one for slopes; otherwise each
    factor of each component has its own, which can switch it off. The components share each column's noise prior.
    """

    relevance: Tensor
    variance_floor: Tensor
    noise_shape: Tensor
    noise_rate: Tensor

    def __init__(self, capacity: int, terms: int, columns: int, unit_noise: bool, pooled: bool) -> None:
        super().__init__()
        self.unit_noise, self.pooled = unit_noise, pooled
        self.loc = nn.Parameter(torch.zeros(capacity, terms, columns, dtype=torch.float64))
        self.raw_precision = nn.Parameter(torch.zeros(capacity, terms, terms, dtype=torch.float64))
        noises = 0 if unit_noise else columns
        # The first entry is the log of the noise's shape, and the others are the columns' log variances.
        self.raw_noise = nn.Parameter(torch.zeros(capacity, 1 + noises, dtype=torch.float64))
        self.register_buffer("relevance", torch.ones(capacity, terms, dtype=torch.float64))
        self.register_buffer("variance_floor", torch.zeros(columns, dtype=torch.float64))
        accept_old_names(self, blur="variance_floor")
        self.register_buffer("noise_shape", torch.tensor(NOISE_SHAPE, dtype=torch.float64))
        self.register_buffer("noise_rate", torch.full((noises,), NOISE_RATE, dtype=torch.float64))

    def reset_prior(self) -> None:
        self.relevance.fill_(1.0)
        if self.unit_noise:
            self.relevance[:, 0], self.relevance[:, 1:] = (
                1 / SCORE_VARIANCE,
                (len(self.relevance.T) - 1) / SCORE_VARIANCE,
            )
        self.noise_shape.fill_(NOISE_SHAPE)
        self.noise_rate.fill_(NOISE_RATE)

    def noise(self, size: int) -> tuple[Tensor, Tensor]:
        """The shapes (K, 1) and rates (K, D) of the noise variances; D is 0 with unit noise."""
        shape = self.raw_noise[:size, :1].exp() + NOISE_SHAPE
        return shape, shape * self.raw_noise[:size, 1:].exp()

    def loadings(self, size: int) -> Loadings:
        loc, covariance = self.loc[:size], torch.cholesky_inverse(tril_from_raw(self.raw_precision[:size]))
        if self.unit_noise:
            return Loadings(loc, covariance, torch.ones_like(loc[:, 0]), torch.zeros_like(loc[:, 0]))
        shape, rate = self.noise(size)
        return Loadings(loc, covariance, shape / rate, shape.digamma() - rate.log())

    def _squares(self, size: int) -> Tensor:
        """The mean over the columns of E[w² / σ²], (K, t)."""
        value = self.loadings(size)
        return (value.loc.square() * value.precision[:, None]).mean(-1) + diagonal(value.covariance)

    def kl(self, size: int) -> Tensor:
        relevance, (shape, rate) = self.relevance[:size], self.noise(size)
        terms = (relevance * self._squares(size) - relevance.log() - 1).sum()
        normal = self.loc.shape[-1] * (terms + log_det(tril_from_raw(self.raw_precision[:size])).sum()) / 2
        return normal + gamma_kl(shape, rate, self.noise_shape, self.noise_rate).sum()

    @torch.no_grad()
    def learn_relevance(self, size: int) -> None:
        # Learned under the mean-field bound, a probit's slopes would shrink away to nothing.
        if self.unit_noise:
            return
        squares = self._squares(size)
        if self.pooled:
            relevance = 1 / torch.cat([squares[:, :1].mean()[None], squares[:, 1:].mean().expand(len(squares.T) - 1)])
        else:
            # MacKay's form has the same fixed points, and switches a factor off in a few steps rather than hundreds.
            relevance, unknown = 1 / squares, diagonal(self.loadings(size).covariance)
            leap = (1 - self.relevance[:size] * unknown) / (squares - unknown).clamp_min(1e-30)
            relevance = torch.where(leap > relevance, torch.minimum(leap, 2 * relevance), relevance)
        self.relevance[:size] = relevance.clamp(*RELEVANCE_RANGE)

    @torch.no_grad()
    def learn_noise_prior(self, size: int) -> None:
        """Empirical Bayes: a rate for each column, and one shape, the best of a grid."""
        if self.unit_noise or size == 1:
            return
        value = self.loadings(size)
        mean = value.precision.mean(0)
        gap = (value.log_precision.mean(0) - mean.log()).mean()
        shapes = NOISE_SHAPE * (MAX_NOISE_SHAPE / NOISE_SHAPE) ** torch.linspace(0, 1, SHAPE_GRID).to(mean)
        self.noise_shape.copy_(shapes[(shapes * (shapes.log() - 1 + gap) - shapes.lgamma()).argmax()])
        self.noise_rate.copy_(self.noise_shape / mean)

    @torch.no_grad()
    def change_basis(self, basis: Tensor) -> None:
        """Rewrite the loadings for terms u′, where u = `basis` (K, t, t) times u′."""
        size = len(basis)
        root = torch.linalg.solve(basis, tril_from_raw(self.raw_precision[:size]))
        self.loc[:size], self.raw_precision[:size] = basis.mT @ self.loc[:size], raw_from_tril(cholesky(root @ root.mT))

    @torch.no_grad()
    def update(self, gram: Tensor, cross: Tensor, squares: Tensor, step_size: float | None) -> None:
        """From the sums of uuᵀ (K, t, t), u vᵀ (K, t, D) and v² (K, D), where u = [1, η]."""
        size, counts, noises = len(gram), gram[:, 0, :1], self.raw_noise.shape[1] - 1
        precision = gram + torch.diag_embed(self.relevance[:size])
        squares = (squares + counts * self.variance_floor)[:, :noises]
        natural = [precision, cross, self.noise_shape + counts / 2, self.noise_rate + squares / 2]
        if step_size is not None:
            natural = self._towards(natural, step_size)
        tril = cholesky(natural[0])
        loc = torch.cholesky_solve(natural[1], tril)
        rate = natural[3] - (loc * natural[1]).sum(1)[:, :noises] / 2
        self.loc[:size], self.raw_precision[:size] = loc, raw_from_tril(tril)
        counted = (natural[2] - NOISE_SHAPE).clamp_min(1e-12)
        self.raw_noise[:size] = torch.cat([counted, rate.clamp_min(self.noise_rate) / natural[2]], 1).log()

    def _towards(self, target: list[Tensor], step_size: float) -> list[Tensor]:
        size, noises = len(target[0]), target[3].shape[1]
        tril, loc, (shape, rate) = tril_from_raw(self.raw_precision[:size]), self.loc[:size], self.noise(size)
        cross = tril @ (tril.mT @ loc)
        current = [tril @ tril.mT, cross, shape, rate + (loc * cross).sum(1)[:, :noises] / 2]

        def stepped(steps: Tensor) -> list[Tensor]:
            return [torch.lerp(old, new, along_first(steps, old)) for old, new in zip(current, target, strict=True)]

        def is_valid(steps: Tensor) -> Tensor:
            precision, cross, shape, rate = stepped(steps)
            factor, failed = torch.linalg.cholesky_ex(precision)
            explained = torch.linalg.solve_triangular(factor, cross[..., :noises], upper=False).square().sum(1)
            return (failed == 0) & (shape[:, 0] >= NOISE_SHAPE) & (rate > explained / 2).all(1)

        return stepped(feasible_step(step_size, tril, is_valid))
