"""The Dirichlet process latent factor model (Zhang, Wang, Dai and Jordan, 2014)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from mvdp_torch.core.chunking import CHUNK_ELEMENTS
from mvdp_torch.core.clustering import by_size, kmeans
from mvdp_torch.core.inputs import Rows, check_choice, check_counts, check_model_size, check_positive
from mvdp_torch.core.scaling import rounding_variance
from mvdp_torch.core.tracing import holds, row_chunks
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.factor.heads import HEADS, Moments
from mvdp_torch.models.factor.loadings import ACTIVE_SIGNAL, FactorBlock, Loadings
from mvdp_torch.models.factor.posterior import LatentFactorPosterior, joined_components
from mvdp_torch.models.factor.sampler import LatentFactorSampler
from mvdp_torch.models.factor.scores import Potential, Scores
from mvdp_torch.models.factor.search import FactorSearch
from mvdp_torch.models.registry import register
from mvdp_torch.models.review import review_fit
from mvdp_torch.models.trainable import RefinementRows
from mvdp_torch.posteriors.base import Statistics, Total
from mvdp_torch.posteriors.weights import StickBreaking

MAX_DEFAULT_FACTORS = 32
# The least standardised noise variance: without it, one collinear column would outweigh all the others.
MIN_VARIANCE = 1e-3
# The starting number of rows a component. One with few rows loses its factors, which a classifier can afford but a
# regression cannot.
ROWS_PER_CLASSIFIER, ROWS_PER_REGRESSION = 12, 60
QUICK_COMPONENTS = 3


class Cells(NamedTuple):
    """Standardised x (n, d) with zeros where `missing` (n, d) is 1, y (n, o), and the rows' weights."""

    x: Tensor
    missing: Tensor | None
    y: Tensor
    weight: Tensor

    @property
    def nbytes(self) -> int:
        return 2 * self.x.nbytes + self.y.nbytes


@register
class DPLatentFactor(VariationalModel[Cells]):
    """A mixture of factor analysers in which a few latent factors η explain both x and y. x may hold NaN.

    Args:
        in_features: The number of columns of x.
        out_features: The number of responses, classes or labels.
        task: "regression", "multiclass" (y is class numbers) or "multilabel" (y is 0 or 1 for each label).
        num_factors: The most factors; those that are not needed switch off. By default up to 32.
        truncation: The most components; 1 gives the latent factor regression of West (2003).
        concentration: The Dirichlet process's α.

    References:
        Zhang, Wang, Dai and Jordan (2014).

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> model = mv.fit(mv.DPLatentFactor(2, 2, task="multilabel"), x, x > 0, max_epochs=5)
        >>> model(x[:5]).probs.shape, model.embed(x[:5]).shape
        (torch.Size([5, 2]), torch.Size([5, 2]))
    """

    takes_missing_inputs = screens_outliers = blendable = True
    draws_end_with_prior = forgets_by_em = False
    sampler = LatentFactorSampler
    posterior: LatentFactorPosterior

    def __init__(
        self,
        in_features: int,
        out_features: int,
        task: str = "regression",
        *,
        num_factors: int | None = None,
        truncation: int = 20,
        concentration: float = 1.0,
    ) -> None:
        config = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        check_choice("task", task, HEADS)
        check_counts(in_features=in_features, truncation=truncation)
        check_counts(least=2 if task == "multiclass" else 1, out_features=out_features)
        check_positive(concentration=concentration)
        self.num_factors = min(in_features, MAX_DEFAULT_FACTORS) if num_factors is None else num_factors
        check_counts(num_factors=self.num_factors)
        check_model_size(
            lambda d, o, r, size: size * (r + 2) * (d + o + 2 * r),
            in_features=in_features,
            out_features=out_features,
            num_factors=self.num_factors,
            truncation=truncation,
        )
        super().__init__(in_features, out_features, config)
        self.task, self._head = task, HEADS[task]
        self.posterior = LatentFactorPosterior(
            StickBreaking(truncation, concentration),
            FactorBlock(truncation, 1 + self.num_factors, in_features, unit_noise=False, pooled=False),
            FactorBlock(truncation, 1 + self.num_factors, out_features, self._head.unit_noise, pooled=True),
        )

    def _parts(self) -> tuple[Tensor, Loadings, Loadings]:
        """The log weights and the two blocks that predictions use: a sampler's draws, or else the posterior's."""
        if not self.draws:
            return self.posterior.predictive_parts()
        loc, precision = self.draws["loadings"].mT, 1 / self.draws["noise_variances"]
        certain = loc.new_zeros(1, loc.shape[1], loc.shape[1])
        inputs, outputs = (
            Loadings(loc[..., columns], certain, precision[:, columns], precision[:, columns].log())
            for columns in (slice(self.in_features), slice(self.in_features, None))
        )
        return self.draws["log_weights"], inputs, outputs

    @torch.no_grad()
    def components(self) -> tuple[Tensor, Tensor, Tensor]:
        """Log weights (K,), loadings (K, d + o, 1 + factors) with the offset first, and noise variances (K, d + o).

        They are in standardised units, with the rows of x before those of y.
        """
        return joined_components(*self._parts())

    @property
    def num_active_factors(self) -> int:
        """The most factors that any one component uses for x."""
        return int((self._parts()[1].signal > ACTIVE_SIGNAL).sum(1).max())

    @property
    def tolerance_scale(self) -> float:
        return (self.in_features + self.out_features) * super().tolerance_scale

    @property
    def chunk_rows(self) -> int:
        per_row = (self.num_factors + 1) ** 2 + self.in_features + 16 * self.out_features
        return max(64, 8 * CHUNK_ELEMENTS // (self.posterior.weights.capacity * per_row))

    def review(self, data: RefinementRows) -> None:
        review_fit(self, data)

    def _check_targets(self, y: Any) -> Tensor:
        return self._head.check(y, self.out_features, self.x_scaler.loc)

    def _fit_scalers(self, rows: Rows, weight: Tensor) -> None:
        self._head.check_training(rows.y)
        self.x_scaler.fit(rows.x, weight)
        if not self._head.unit_noise:
            self.y_scaler.fit(rows.y, weight)

    def encode_rows(self, rows: Rows) -> Cells:
        return self._cells(self.fence.screen(rows))

    def _cells(self, rows: Rows) -> Cells:
        missing = rows.x.isnan()
        whole = not holds(missing.any(), False)
        x = self.x_scaler.query(rows.x if whole else torch.where(missing, self.x_scaler.loc, rows.x))
        # Not `weight_or_ones`, whose `len` would fix the number of rows in an exported program.
        weight = torch.ones_like(x[:, 0]) if rows.weight is None else rows.weight
        return Cells(x, None if whole else missing.to(x), self.y_scaler(rows.y), weight)

    def _infer(
        self, log_weights: Tensor, inputs: Loadings, outputs: Loadings, rows: Cells
    ) -> tuple[Tensor, Scores, Tensor]:
        """The expected log joints (K, n), the factors, and y or its expected scores (K or 1, n, o)."""
        of_x = Potential.of(inputs, rows.x, rows.missing, self.posterior.inputs.variance_floor)
        scores, targets = self._head.infer(of_x, outputs, rows.y, self.posterior.outputs.variance_floor)
        return log_weights[:, None] + scores.log_evidence + self._log_jacobian(rows), scores, targets

    def _log_jacobian(self, rows: Cells) -> Tensor:
        observed = torch.ones_like(rows.x) if rows.missing is None else 1 - rows.missing
        return self.y_scaler.log_jacobian() - observed @ self.x_scaler.scale.log()

    def _expected_parts(self) -> tuple[Tensor, Loadings, Loadings]:
        posterior, size = self.posterior, self.posterior.size
        log_weights = posterior.weights.expected_log(posterior.weights.value(size))
        return log_weights, posterior.inputs.loadings(size), posterior.outputs.loadings(size)

    def row_bound(self) -> Callable[[Cells], Tensor]:
        parts = self._expected_parts()
        return lambda rows: self._infer(*parts, rows)[0].logsumexp(0) @ rows.weight

    def e_step(self) -> Callable[[Cells], Statistics]:
        parts = self._expected_parts()
        return lambda rows: self._sums(parts, rows)

    def _sums(self, parts: tuple[Tensor, Loadings, Loadings], rows: Cells) -> Statistics:
        joint, scores, targets = self._infer(*parts, rows)
        shares, terms, inputs = torch.threshold(joint.softmax(0), 1e-30, 0.0) * rows.weight, scores.terms, parts[1]
        weighted, covariance = terms * shares[..., None], torch.nn.functional.pad(scores.covariance, (1, 0, 1, 0))
        cross, squares = weighted.mT @ rows.x, shares @ rows.x.square()
        if rows.missing is None:
            gram = weighted.mT @ terms + covariance[:, 0] * shares.sum(1)[:, None, None]
        else:
            # A missing cell counts by its expectation given the factors.
            second = weighted[..., None] * terms[..., None, :] + covariance * shares[..., None, None]
            gram, unseen = second.sum(1), (rows.missing.T @ second.flatten(2)).unflatten(-1, second.shape[-2:])
            filled = (unseen @ inputs.loc.mT[..., None])[..., 0].mT
            cross = cross + filled
            squares = squares + (filled * inputs.loc).sum(1) + (shares @ rows.missing) / inputs.precision
        return Statistics(
            gram=gram,
            cross=torch.cat([cross, weighted.mT @ targets], -1),
            squares=torch.cat([squares, (shares[:, None] @ targets.square())[:, 0]], -1),
            log_likelihood=joint.logsumexp(0) @ rows.weight,
        )

    def start_posterior(self, rows: Rows, num_rows: float, seed: int) -> None:
        """Clusters by k-means, each with its own probabilistic principal components."""
        cells, posterior = self.encode_rows(rows), self.posterior
        posterior.inputs.variance_floor.copy_(rounding_variance(self.x_scaler(rows.x)) + MIN_VARIANCE)
        if not self._head.unit_noise:
            posterior.outputs.variance_floor.copy_(rounding_variance(cells.y) + MIN_VARIANCE)
        joined = torch.cat([cells.x, self._head.first_scores(cells.y)], 1)
        each = ROWS_PER_CLASSIFIER if self._head.unit_noise else ROWS_PER_REGRESSION
        clusters = min(posterior.weights.capacity, math.ceil(num_rows / each))
        clusters = min(clusters, QUICK_COMPONENTS) if self.quick else clusters
        labels = by_size(kmeans(joined, cells.weight, clusters, seed)[0])
        parts = [
            _principal_sums(joined[labels == k], cells.weight[labels == k], self.num_factors) for k in labels.unique()
        ]
        posterior.start(Statistics({name: torch.stack([part[name] for part in parts]) for name in parts[0]}))

    def learn_prior(self, num_rows: float) -> None:
        self.posterior.learn_relevance()
        for block in (self.posterior.inputs, self.posterior.outputs):
            block.learn_noise_prior(self.posterior.size)

    def _input_bound(self) -> Callable[[Cells], Statistics]:
        """A chunk's expected log likelihood, had only x been seen."""
        (log_weights, inputs, _), variance_floor = self._expected_parts(), self.posterior.inputs.variance_floor

        def bound(rows: Cells) -> Statistics:
            scores = Potential.of(inputs, rows.x, rows.missing, variance_floor).scores()
            joint = log_weights[:, None] + scores.log_evidence + self._log_jacobian(rows)
            return Statistics(log_likelihood=joint.logsumexp(0) @ rows.weight)

        return bound

    @torch.no_grad()
    def search_structure(self, total: Total, num_rows: float, generator: torch.Generator) -> bool:
        # The ELBO is mostly about x, so with labels it would delete components and factors that the classes need.
        if self._head.unit_noise or self.quick:
            return False
        search = FactorSearch(self.posterior, lambda: total(self.e_step()), lambda: total(self._input_bound()))
        search.delete_components()
        search.delete_factors()
        return True

    def _given_inputs(
        self, x: Any, read: Callable[[Tensor, Scores, Loadings, Loadings], tuple[Tensor, ...]]
    ) -> list[Tensor]:
        """What `read` makes, with rows first, of the log gates (K, n) and factors given x, and the blocks."""
        x = self.query(x)
        (log_weights, inputs, outputs), flat, by_chunk = self._parts(), x.reshape(-1, self.in_features), []
        for chunk in row_chunks(flat, max(1, self.chunk_rows * self.posterior.weights.capacity // len(log_weights))):
            cells = self._cells(Rows(chunk, self.y_scaler.loc))
            scores = Potential.of(
                inputs, cells.x, cells.missing, 0.0 if self.draws else self.posterior.inputs.variance_floor
            ).scores()
            joint = log_weights[:, None] + scores.log_evidence
            groups = joint.split(self.draws.sizes) if self.draws else [joint]
            gates = torch.cat([group.log_softmax(0) for group in groups]) - math.log(len(groups))
            by_chunk.append(read(gates, scores, inputs, outputs))
        return [torch.cat(parts).reshape(*x.shape[:-1], *parts[0].shape[1:]) for parts in zip(*by_chunk, strict=True)]

    def forward(self, x: Any) -> Distribution:
        """The predictive given x (..., in_features): a `StudentTMixture`, a `Categorical` or a `Bernoulli`."""

        def read(gates: Tensor, scores: Scores, inputs: Loadings, outputs: Loadings) -> tuple[Tensor, ...]:
            return self._head.summarise(Moments.of(gates, scores, outputs))

        df = None if self.draws else 2 * self.posterior.outputs.noise(self.posterior.size)[0][:, 0]
        return self._head.predictive(self._given_inputs(x, read), self.y_scaler, df)

    def embed(self, x: Any) -> Tensor:
        """The factors' posterior mean (..., num_factors) given x, in the likeliest component and strongest first.

        Each component has its own axes, so compare rows of one component, or fit with `truncation=1`.
        """
        order = self._parts()[1].signal.argsort(1, descending=True)[:, None]
        usable = (self.draws["draw"] == self.draws["draw"][-1]).log()[:, None] if self.draws else 0.0

        def read(gates: Tensor, scores: Scores, inputs: Loadings, outputs: Loadings) -> tuple[Tensor, ...]:
            return (
                scores.mean.take_along_dim(order, -1).take_along_dim((gates + usable).argmax(0)[None, :, None], 0)[0],
            )

        return self._given_inputs(x, read)[0]

    def impute(self, x: Any) -> Tensor:
        """x (..., in_features), with each NaN replaced by its posterior mean given the row's other cells."""

        def read(gates: Tensor, scores: Scores, inputs: Loadings, outputs: Loadings) -> tuple[Tensor, ...]:
            return (torch.einsum("knt,ktd->nd", scores.terms * gates.exp()[..., None], inputs.loc),)

        x = self.query(x)
        return torch.where(x.isnan(), self.x_scaler.restore(self._given_inputs(x, read)[0]), x)


def _principal_sums(values: Tensor, weight: Tensor, factors: int) -> Statistics:
    """One component's statistics, had the factors of `values` (n, D) been those of probabilistic PCA."""
    count = weight.sum()
    mean = weight @ values / count
    _, singular, axes = torch.linalg.svd((values - mean) * (weight / count).sqrt()[:, None], full_matrices=False)
    variances, kept = singular.square(), min(factors, len(singular))
    noise = variances[min(kept, len(singular) - 1) :].mean()
    cross = values.new_zeros(1 + factors, values.shape[1])
    cross[0], cross[1 : 1 + kept] = mean, axes[:kept] * (variances[:kept, None] - noise / 2).clamp_min(0).sqrt() * 0.98
    return Statistics(
        gram=count * torch.eye(1 + factors).to(values), cross=count * cross, squares=weight @ values.square()
    )
