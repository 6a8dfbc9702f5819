"""What DPGMM and DPGLM share: a mixture with a Gaussian density of x in each component."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from mvdp_torch.core.buffers import ResizableBuffers
from mvdp_torch.core.cache import ParameterCache
from mvdp_torch.core.clustering import fill_from_neighbours, initial_components, kmeans
from mvdp_torch.core.inputs import Rows, check_choice, check_positive
from mvdp_torch.errors import FitWarning
from mvdp_torch.models.base import INITIAL_ROWS, AllowedGaps, VariationalModel
from mvdp_torch.models.gaussian.components import Components
from mvdp_torch.models.gaussian.incomplete import Chunk, IncompleteChunk
from mvdp_torch.models.gaussian.online import MixtureStream
from mvdp_torch.models.gaussian.posterior import MixturePosterior
from mvdp_torch.models.gaussian.products import Layout
from mvdp_torch.models.gaussian.sampler import GaussianMixtureSampler
from mvdp_torch.models.gaussian.search import ComponentSearch
from mvdp_torch.optim.em import run_em
from mvdp_torch.posteriors.base import Statistics, Total, add_up
from mvdp_torch.posteriors.levels import LevelsFactor
from mvdp_torch.posteriors.mniw import MNIW
from mvdp_torch.posteriors.mniw_factor import MNIWFactor
from mvdp_torch.posteriors.weights import WEIGHTS

# Standardised variance below which float64 sums of squares cannot tell spread from rounding.
MIN_VARIANCE = 1e-9
UNTRAINED_COMPONENTS = 8
PILOT_ROUNDS, PILOT_ITERATIONS = 3, 10
# A round of moves may spend SEARCH_BUDGET multiply-adds on failed removals, within these limits on their number.
SEARCH_BUDGET, MIN_PATIENCE, MAX_PATIENCE = 4e9, 2, 8


class GaussianMixture(VariationalModel[Chunk]):
    """Subclasses lay out the standardised columns z = [1, x, ...], and may add a block for y."""

    takes_missing_inputs = screens_outliers = True
    sampler = GaussianMixtureSampler
    posterior: MixturePosterior

    def _build(self, width: int, numeric: Sequence[int], blocks: Mapping[str, tuple[Any, Tensor]]) -> None:
        """For z of this `width`, with a Gaussian over the `numeric` features of x, and the other `blocks`."""
        config, features = self.config, len(numeric)
        check_positive(concentration=config["concentration"])
        if config["memory"] is not None:
            check_positive(memory=config["memory"])
        check_choice("covariance", config["covariance"], ("full", "diagonal"))
        check_choice("weights", config["weights"], WEIGHTS)
        groups = 1 if config["covariance"] == "full" else features
        if features:
            inputs = MNIWFactor(config["truncation"], groups, 1, features // groups, config["input_prior"])
            columns = torch.nn.functional.pad(1 + torch.tensor(numeric).view(groups, -1), (1, 0))
            blocks = {"inputs": (inputs, columns), **blocks}
        self.posterior = MixturePosterior(
            Layout(width, cross_products=groups == 1 or "experts" in blocks),
            WEIGHTS[config["weights"]](config["truncation"], config["concentration"]),
            blocks,
        )
        self.memory = ResizableBuffers()
        self._cache: ParameterCache[Components] = ParameterCache()
        # Distinct components, so that gradient descent on the predictive alone has no symmetry to break.
        self.posterior.size = min(UNTRAINED_COMPONENTS, config["truncation"])
        generator = torch.Generator().manual_seed(0)
        for block in self.posterior.gaussians():
            block.loc.detach().normal_(std=block.inputs**-0.5, generator=generator)
        self._untrained_checksum = self.posterior.checksum()

    @classmethod
    def allowed_gaps(cls, config: Mapping[str, Any], optimizer: str) -> AllowedGaps:
        variational = optimizer != "gibbs"
        return AllowedGaps(variational and config.get("degree", 1) == 1, variational)

    def _is_untouched(self) -> bool:
        return not self.initialized and math.isclose(self.posterior.checksum(), self._untrained_checksum, rel_tol=1e-7)

    @abstractmethod
    def _columns(self, rows: Rows) -> Tensor:
        """z (n, D)."""

    @abstractmethod
    def _set_variance_floors(self, x: Tensor, y: Tensor, num_rows: float) -> None:
        """Floor the blocks' variances, from standardised distinct rows."""

    @property
    def component_weights(self) -> Tensor:
        return self.posterior.weights.log_mean(self.posterior.size)[:-1].detach().softmax(0)

    @property
    def num_active_components(self) -> int:
        counts = self.posterior.weights.counts(self.posterior.size)
        return int((counts >= 0.5).sum().clamp_min(1)) if self.initialized else self.posterior.size

    @property
    def chunk_rows(self) -> int:
        return self.posterior.layout.chunk_rows(self.posterior.capacity)

    def encode_rows(self, rows: Rows) -> Chunk:
        rows = self.fence.screen(rows)
        z, layout = self._columns(rows), self.posterior.layout
        if not z.detach().sum().isnan():
            return layout.products(z, rows.weight)
        log_scales = z.new_zeros(layout.width)
        log_scales[1 : 1 + self.in_features] = self.x_scaler.scale.log()
        log_scales[layout.width - self.out_features :] = self.y_scaler.scale.log()
        return IncompleteChunk(layout, z, rows.weight, log_scales, self.posterior.capacity)

    def _coefficients(self) -> Tensor:
        coefficients = self.posterior.coefficients()
        coefficients[:, 0] += self.x_scaler.log_jacobian() + self.y_scaler.log_jacobian()
        return coefficients

    def e_step(self) -> Callable[[Chunk], Statistics]:
        coefficients = self._coefficients().detach()
        return lambda chunk: add_up(rows.expectation(coefficients) for rows in chunk.pieces)

    def row_bound(self) -> Callable[[Chunk], Tensor]:
        coefficients = self._coefficients()
        return lambda chunk: torch.cat(
            [rows.weighted(rows.evaluate(coefficients).logsumexp(0)) for rows in chunk.pieces]
        ).sum()

    def start_posterior(self, rows: Rows, num_rows: float, seed: int) -> None:
        posterior = self.posterior
        x, y = self.x_scaler(rows.x), self.y_scaler(rows.y)
        self.memory.replace({})
        self.reset_prior()
        self._set_variance_floors(x, y, num_rows)
        clusters = posterior.capacity
        if self.config["infer_components"]:
            clusters = min(clusters, initial_components(num_rows))
        points = fill_from_neighbours(torch.cat([x, y], 1))
        labels, centres = kmeans(points, rows.weight, clusters, seed)
        x, y = points.tensor_split([self.in_features], 1)
        filled = Rows(
            torch.where(rows.x.isnan(), self.x_scaler.restore(x), rows.x),
            torch.where(rows.y.isnan(), self.y_scaler.restore(y), rows.y),
            rows.weight,
        )
        moments = x.new_zeros(len(centres), posterior.layout.size)
        for chunk, chunk_labels in zip(self.chunks(filled), labels.split(self.chunk_rows), strict=True):
            products = posterior.layout.products(self._columns(chunk), chunk.weight)
            members = torch.nn.functional.one_hot(chunk_labels, len(centres)).T.to(x)
            moments += products.sum(products.weighted(members))
        posterior.update(Statistics(moments=moments[moments[:, 0].argsort(descending=True, stable=True)]))
        if self.config["infer_components"] and num_rows > 2 * INITIAL_ROWS:
            self._pilot(rows, INITIAL_ROWS / num_rows, torch.Generator().manual_seed(seed))

    def _pilot(self, rows: Rows, share: float, generator: torch.Generator) -> None:
        """Make most of the moves on a sample that is `share` of the data, where passes are cheap."""
        encoded = [self.encode_rows(chunk) for chunk in self.chunks(rows._replace(weight=rows.weight_or_ones * share))]
        e_step, learn_prior = partial(self.statistics, encoded), partial(self.learn_prior, INITIAL_ROWS)
        for _ in range(PILOT_ROUNDS):
            run_em(self.posterior, e_step, PILOT_ITERATIONS, learn_prior=learn_prior)
            self.search_structure(lambda function: add_up(map(function, encoded)), INITIAL_ROWS, generator)
        self.posterior.update(self.statistics(encoded) * (1 / share))

    def partial_fit(self, x: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Learn from one more row or batch without the earlier ones, in constant memory; new regions get components.

        It starts a new model, or goes on from any variational fit.
        """
        rows = self.check(x, y, sample_weight)
        self._check_no_draws()
        with torch.no_grad():
            MixtureStream(self, self.posterior, self.memory).learn(rows)
        self.warn_about_fit()
        return self

    def reset_prior(self) -> None:
        for block in self.posterior.gaussians():
            block.prior.reset()

    def learn_prior(self, num_rows: float) -> None:
        if self.config["learn_prior"]:
            self.posterior.learn_prior(num_rows)

    def search_structure(self, total: Total, num_rows: float, generator: torch.Generator) -> bool:
        if not self.config["infer_components"]:
            return False
        # An exponential costs about as much as 50 multiply-adds.
        pass_cost = num_rows * self.posterior.size * (self.posterior.layout.size + 50)
        patience = min(max(int(SEARCH_BUDGET / pass_cost), MIN_PATIENCE), MAX_PATIENCE)
        return ComponentSearch(self.posterior, total, generator).run(patience)

    def warn_about_fit(self) -> None:
        if self.config["infer_components"] and 1 < self.posterior.capacity <= self.num_active_components:
            message = f"All {self.posterior.capacity} components are in use; a higher truncation may fit better."
            warnings.warn(message, FitWarning, stacklevel=3)

    def _with_prior(self, name: str) -> Any:
        """A block's components, followed by its prior, which stands for all the unused ones."""
        if isinstance(levels := self.posterior.blocks[name], LevelsFactor):
            return torch.cat([levels.distribution(self.posterior.size), levels.prior[None]])
        block = self.posterior.block(name)
        used, prior = block.distribution(self.posterior.size), block.prior.distribution()
        return MNIW(
            torch.cat([used.gram_tril, prior.gram_tril[None]]), torch.cat([used.df, prior.df[None]]), used.inputs
        )

    def _variational_components(self) -> Components:
        blocks = {name: self._with_prior(name) for name in self.posterior.blocks}
        return Components(self.posterior.weights.log_mean(self.posterior.size), blocks)

    def _predictive_components(self) -> Components:
        posterior, draws = self.posterior, self.draws
        build = self._sampled_components if draws else self._variational_components
        return self._cache.get(build, posterior, draws, rows=posterior.size, key=posterior.weights.concentration)

    def _sampled_components(self) -> Components:
        """The clusters of all a sampler's draws, each with its exact posterior given its rows."""
        like = self.x_scaler.loc
        blocks = dict(zip(self.posterior.blocks, self.posterior.optima(self.draws["moments"].to(like)), strict=True))
        return Components(self.draws["log_weights"].to(like) - math.log(len(self.draws.sizes)), blocks)
