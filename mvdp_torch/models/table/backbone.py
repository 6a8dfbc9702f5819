"""The encoder and the linear regression together: from a row's columns to the summary that the head reads."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mvdp_torch.core.buffers import ResizableBuffers, Sized, store_constants
from mvdp_torch.core.deferred import Deferred
from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.tracing import holds, row_chunks
from mvdp_torch.models.table.effects import Effect
from mvdp_torch.models.table.encoder.basis import Basis, unexplained
from mvdp_torch.models.table.encoder.inputs import Inputs
from mvdp_torch.models.table.encoder.networks import Networks
from mvdp_torch.models.table.encoder.ramps import z_scores
from mvdp_torch.models.table.encoder.readouts import Modes, Readout, RealReadout
from mvdp_torch.models.table.folds import Folds
from mvdp_torch.models.table.linear import FoldSolver, LinearRegression, basis_statistics, network_statistics
from mvdp_torch.models.table.roles import RoleColumns
from mvdp_torch.posteriors.base import Statistics

# The number of kernel centres. Up to MAX_POSTERIORS targets get a posterior each, and then fewer centres. More targets
# share one posterior, which is cheaper, and so get up to MAX_CENTRES.
CENTRES, MAX_POSTERIORS, MAX_CENTRES = 512, 4, 1024
# How many of the linear terms the head sees.
CONTEXT = 6
# The linear regression clips latent targets at this many standard deviations. The experts see them unclipped.
MAX_TARGET = 10.0
# The hyperparameters besides the terms' scales: two prior variances, the kernel's width and the networks' weight.
HYPERPARAMETERS = 4
# The scales are learned under a normal likelihood, which is overconfident for 0/1 targets. So for labels their prior
# counts this many times.
LABEL_PRIOR_WEIGHT = 8.0
# The networks' average errs less than each of them, so their deviations from it are shrunk by this factor.
NETWORK_SPREAD = 0.7
# The networks' held-back errors already include leverage up to this multiple of the usual.
USUAL_LEVERAGE = 2.0
# Training rows are summarised CHUNK_ROWS at a time. The features of CACHED_ROWS new rows stay in the processor's cache.
CHUNK_ROWS, CACHED_ROWS = 1024, 320
# Up to this many rows' features are kept, in case their leverage is asked for.
KEPT_ROWS = 8192
# Importances are measured on PROBE_ROWS rows, and by permutation for the top SHUFFLED sources.
PROBE_ROWS, SHUFFLED = 256, 8


class Summary(NamedTuple):
    """What the backbone says of n rows, in standardised units. `leverage` and `novelty` are for new rows only."""

    mean: Tensor  # (n, o), the linear regression's
    nonlinear: Tensor  # (n, o), `mean` less a regression on the linear terms alone
    outputs: Tensor | None  # (M, P, n), the networks'; for held-back rows M is 1
    context: Tensor  # (n, CONTEXT), the most relevant linear terms
    error: Tensor  # (o,), the typical held-back error of `mean`
    unit: Tensor  # (o,), the scale in which the networks' modes are given
    weight: Tensor  # (o,), of the networks in `mean`
    noise_share: Tensor  # (o,), a new row's noise variance over the held-back errors' mean square
    network_spread: Tensor  # (), by which the networks' deviations from their average are shrunk
    leverage: Deferred[Tensor] | None = None  # (n,), the variance of `mean` over the noise's
    novelty: Tensor | None = None  # (n,), the variance that is owed to inputs unlike any in training
    effect: Effect | None = None  # of the rows' groups and time, which the model adds
    exposure: Tensor | None = None  # (n,)
    monotone: bool = False  # whether the predictions must keep the order of the means
    steady: bool = False  # whether for that the spread must not follow the mean or the networks

    @property
    def total(self) -> Tensor:
        """The mean (n, o) with the effects."""
        return self.mean if self.effect is None else self.mean + self.effect.mean

    @property
    def deviations(self) -> Tensor | None:
        """Each network's (M, o, n) deviation from their average, as it would move the mean of real targets."""
        if self.outputs is None:
            return None
        by_member = self.outputs[:, : len(self.weight)]
        return self.network_spread * self.weight[:, None] * (by_member - by_member.mean(0))

    @property
    def disagreement(self) -> Tensor:
        """The variance (n, o) of the `deviations`."""
        return torch.zeros_like(self.mean) if (deviations := self.deviations) is None else deviations.square().mean(0).T


class Backbone(Sized):
    """A training row is summarised by the network and the regression that held it back, and a new row by all.

    So the head learns from errors like those that it will meet. The y of `Rows` holds the `readout`'s targets, and then
    the row's id from `row_ids`.
    """

    sources: Tensor  # (d,), the column of the table that each input comes from
    importance: Tensor  # (sources,)
    leverage: Tensor  # (), typical of held-back rows
    optimism: Tensor  # (), the factor by which held-back squared errors are too small
    network_spread: Tensor
    usual_leverage: Tensor
    gaps: Tensor  # (), 1 if a training row may lack some targets

    def __init__(self, readout: Readout, size: int, width: int, num_basis: int | None) -> None:
        super().__init__(buffers="sources importance leverage optimism gaps")
        self.readout, self.is_real = readout, isinstance(readout, RealReadout)
        self.roles, self.inputs, self.folds, self.basis = (
            RoleColumns(),
            Inputs(),
            Folds(size),
            Basis(num_basis or CENTRES),
        )
        self.networks, self.linear = Networks(size, width), LinearRegression()
        # Empty, or the inputs' monotone "signs" (d,). With "steady", the spread may not depend on those inputs either.
        self.monotone = ResizableBuffers()
        self.fixed_basis = num_basis is not None
        store_constants(self, network_spread=NETWORK_SPREAD, usual_leverage=USUAL_LEVERAGE)

    def _targets(self, y: Tensor) -> Tensor:
        return self.readout.centres(y[:, :-1]).clamp(-MAX_TARGET, MAX_TARGET)

    def num_posteriors(self, size: int) -> int:
        return size if self.is_real and (size <= MAX_POSTERIORS or bool(self.gaps)) else 1

    def centre_budget(self, size: int, num_rows: int) -> int:
        """How many kernels `size` targets get."""
        if self.fixed_basis:
            return self.basis.num_basis
        if self.is_real and self.num_posteriors(size) < size:
            return min(max(CENTRES, num_rows // 2), MAX_CENTRES)
        return round(CENTRES / self.num_posteriors(size) ** 0.25)

    def values(self, x: Tensor) -> Tensor:
        """The standardised inputs that the encoder sees of x (n, d)."""
        return self.inputs(self.roles.inputs(x))

    def without_monotone(self, values: Tensor) -> Tensor:
        """`values` (n, d), one for each input, with 0 for the monotone ones."""
        return values.masked_fill(self.monotone["signs"] != 0, 0.0) if self.monotone else values

    def terms(self, values: Tensor) -> Tensor:
        """The linear terms (n, T) of standardised `values`. Only the networks see a monotone input."""
        return self.inputs.terms(self.without_monotone(values))

    def expand(self, x: Tensor, whole: bool = False) -> Tensor:
        """The basis φ (n, F) at x (n, d). The fit's first regression takes it `whole`, with any monotone inputs."""
        return self.basis((self.inputs.terms if whole else self.terms)(self.values(x)))

    @torch.no_grad()
    def fit_basis(self, rows: Rows, sources: Tensor, generator: torch.Generator | None) -> None:
        """Fit the scaling and the basis to distinct, shuffled, weighted `rows` of x and latent targets.

        Without a `generator` the scales follow the columns' correlations, and are not learned.
        """
        self.networks = self.networks.empty_like().to(rows.y)
        scores = z_scores(rows.y.clamp(-MAX_TARGET, MAX_TARGET))
        self.inputs.fit(self.roles.inputs(rows.x), scores, rows.weight_or_ones)
        self.assign(sources=(sources := self.roles.sources(sources)), gaps=rows.y.isnan().any().to(scores))
        terms, size = self.inputs.terms(self.values(rows.x)), self.centre_budget(*reversed(scores.shape))
        self.basis.start(terms, scores, size)
        if generator is None:
            return
        owners, weight = sources.repeat(2)[self.inputs.cell], 1.0 if self.is_real else LABEL_PRIOR_WEIGHT
        self.basis.learn_scales(terms, scores, owners, generator, min_prior_weight=weight)
        self.basis.place_centres(terms, size)
        # The hyperparameters were tuned on all the folds, so held-back errors are too small. The correction is Akaike's
        # (1970) final prediction error.
        tuned = min(HYPERPARAMETERS + self.basis.freedom(), len(terms) / 6)
        self.assign(optimism=terms.new_tensor((len(terms) + tuned) / (len(terms) - tuned)))

    def fit_folds(self, rows: Rows, recording: bool, num_rows: int) -> None:
        """From the same kind of `rows`, with their targets as observed, which stand for `num_rows`."""
        # Groups' effects are subtracted from real targets. That cannot be done for labels, so there a group's rows
        # must all be in one fold.
        keys, z = self.roles.place(rows.x).keys[:, : not self.is_real], rows.y.clamp(-MAX_TARGET, MAX_TARGET)
        self.folds.fit(self.values(rows.x), z, rows.weight_or_ones, recording, num_rows, keys)

    def row_ids(self, x: Tensor, z: Tensor) -> Tensor:
        """The ids (n,) by which `Folds` holds back the rows x (n, d) with the observed latent targets z (n, o)."""
        return self.folds(self.values(x), z.clamp(-MAX_TARGET, MAX_TARGET), self.roles.place(x).keys)

    def locate(self, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        """The `rows`' standardised inputs, their ids, and their weights with duplicates discounted."""
        return self.values(rows.x), rows.y[:, -1].long(), rows.weight_or_ones / self.folds.copies

    # Fitting the linear regression

    def basis_statistics(self, rows: Rows) -> Statistics:
        values, row_id, weight = self.locate(rows)
        features = self.basis(self.terms(values)).double()
        return basis_statistics(
            features,
            self._targets(rows.y).double(),
            weight.double(),
            row_id % self.folds.count,
            self.folds.count,
            bool(self.gaps),
        )

    def network_statistics(self, rows: Rows, networks: Networks) -> Statistics:
        values, row_id, weight = self.locate(rows)
        features, z = self.basis(self.terms(values)).double(), self._targets(rows.y).double()
        means = networks(networks.features(values))[:, : z.shape[1]].double()
        return network_statistics(features, z, weight.double(), row_id % self.folds.count, means)

    def solver(self, statistics: Statistics) -> FoldSolver:
        return FoldSolver(self.basis, statistics, self.num_posteriors(statistics["count"].shape[1]))

    def start_linear(self, solver: FoldSolver, sample: Rows) -> None:
        """Fit the linear regression without the networks, and measure the typical leverage of held-back rows."""
        self.linear.start(solver)
        # Take rows from all over the sample: its first rows are the kernels' centres, whose leverage is untypical.
        values, row_id, _ = self.locate(sample.take(slice(None, None, 1 + len(sample.x) // (2 * PROBE_ROWS + 1))))
        features, (index, used) = self.basis(self.terms(values)), self.folds.split(row_id)
        whitened = torch.linalg.solve_triangular(solver.fold_trils, features[index].mT[:, None].double(), upper=False)
        missed = unexplained(features, self.basis.whitening).mean() * self.linear.kernel_variance
        self.assign(leverage=(whitened.square().sum(2).mean(1)[used] + missed).log1p().mean().expm1())

    def measure_importance(self, sample: Rows) -> None:
        """For each source, half the mean squared change of the predictions when it is shuffled.

        Gradients estimate this for all the sources in one pass. They overstate it where the function is not monotone,
        so the top few sources are then really shuffled.
        """
        values = self.values(sample.x[:PROBE_ROWS])
        with torch.enable_grad():
            leaves = [part.requires_grad_() for part in self.features(values)]
            probed = self._probed(*leaves)
            # With random signs, the outputs' squared changes add up in one backward pass.
            flips = 2 * torch.randint(2, probed.shape, generator=torch.Generator().manual_seed(0)).to(probed) - 1
            gradients = torch.autograd.grad((probed * flips).sum(), leaves)
        change = values.new_zeros(int(self.sources.max()) + 1, len(values))
        owners = self.sources.repeat(2)[self.inputs.cell], self.networks.source
        for leaf, owner, gradient in zip(leaves, owners, gradients):  # noqa: B905
            change.index_add_(0, owner, gradient * (leaf.roll(1, 1) - leaf).detach())
        squares = change.square().mean(1)
        for source in squares.argsort(descending=True)[:SHUFFLED]:
            moved = self._probed(*self.features(values.where(self.sources != source, values.roll(1, 0))))
            squares[source] = (moved - probed.detach()).square().sum(0).mean()
        self.assign(importance=squares / 2)

    def mean(self, terms: Tensor, features: Tensor | None = None) -> Tensor:
        """The mean (o, n) of real targets, as a function of the `features`."""
        linear = (self.basis(terms.T) @ self.linear.loc).T
        if features is None:
            return linear
        return linear + self.linear.weight[:, None] * self.networks(features)[:, : len(linear)].mean(0)

    def networks_mean(self, x: Tensor) -> Tensor:
        """What the networks add (n, o) to the linear regression's mean at x (n, d)."""
        weight = self.linear.weight
        if not self.networks:
            return torch.zeros_like(weight).expand(len(x), -1)
        return weight * self.networks(self.networks.features(self.values(x)))[:, : len(weight)].mean(0).T

    def features(self, values: Tensor) -> list[Tensor]:
        """The linear terms (T, n) and any networks' features (F, n), each of which depends on one source."""
        return [self.terms(values).T, *([self.networks.features(values)] if self.networks else [])]

    def _probed(self, terms: Tensor, features: Tensor | None = None) -> Tensor:
        """The predictions (·, n) that importances describe: probabilities, or means and standard deviations."""
        linear = self.mean(terms)
        if features is None:
            return linear
        outputs = self.networks(features)
        if not isinstance(self.readout, RealReadout):
            return (linear + self.readout.probabilities(outputs).mean(0)) / 2
        mean, modes = Modes.split(outputs, len(linear))
        squares = modes.log_weights.exp()[:, :, None] * (modes.offsets.square() + (2 * modes.log_scales).exp())
        spread = squares.sum(1).mean(0).sqrt() * self.networks.unit[:, None]
        return torch.cat([linear + self.linear.weight[:, None] * mean.mean(0), spread])

    # Summarising

    def _summary(self, terms: Tensor, fitted: Tensor, outputs: Tensor | None) -> Summary:
        """`fitted` (n, 2o) holds φ times the linear regression's coefficients, then times the linear-only ones."""
        linear, context = self.linear, pad(terms[:, :CONTEXT], (0, max(0, CONTEXT - terms.shape[1])))
        weight, error, (mean, lines) = linear.weight, linear.error, fitted.chunk(2, 1)
        unit, noise_share, steady = error, torch.ones_like(error), "steady" in self.monotone
        if outputs is not None and self.is_real:
            mean = mean + weight * outputs[:, : len(weight)].mean(0).T
            unit = self.networks.unit * (error / linear.network_error).clamp_max(1)
            if not steady:
                # The predictive adds each row's own disagreement between the networks, so its average is taken out.
                noise_share = (1 - weight.square() * linear.disagreement / error.square()).clamp_min(0.5)
        nonlinear, spread = (0 * mean, 0 * self.network_spread) if steady else (mean - lines, self.network_spread)
        summary = Summary(mean, nonlinear, outputs, context, error, unit, weight, noise_share, spread)
        return summary._replace(monotone=bool(self.monotone), steady=steady)

    def held_back(self, x: Tensor, row_id: Tensor) -> Summary:
        """The out-of-fold summary of training rows x (n, d)."""
        terms = self.terms(values := self.values(x))
        linear, outputs = terms.new_empty(len(terms), 2 * self.linear.loc.shape[1]), None
        networks = self.networks
        if networks:
            outputs = terms.new_empty(networks.last.shape[1], len(terms))
        for chunk in torch.arange(len(terms), device=terms.device).split(CHUNK_ROWS):
            index, used = self.folds.split(row_id[chunk])
            index = chunk[index]
            features = self.basis(terms[index.flatten()]).unflatten(0, index.shape)
            linear[index[used]] = (features @ torch.cat([self.linear.fold_loc, self.linear.fold_lines], 2))[used]
            if outputs is not None:
                features = networks.features(values[index.flatten()]).unflatten(1, index.shape).transpose(0, 1)
                outputs[:, index[used]] = networks(features).mT[used].T
        return self._summary(terms, linear, None if outputs is None else outputs[None])

    def forward(self, x: Tensor, with_outputs: bool = True) -> Summary:
        """The summary of new rows x (n, d). Unless `with_outputs`, networks of no weight are not run."""
        linear, networks, values = self.linear, self.networks, self.values(x)
        terms, outputs, fitted, leverages = self.terms(values), None, [], []
        coefficients, leverage_at = torch.cat([linear.loc, linear.lines], 1), linear.leverage(self.basis)
        for chunk in row_chunks(terms, CACHED_ROWS):
            fitted.append((features := self.basis(chunk)) @ coefficients)
            is_large = not torch.compiler.is_compiling() and len(x) > KEPT_ROWS
            leverages.append(Deferred(partial(leverage_at, features), now=is_large))
        if networks and (with_outputs or holds(linear.weight.any(), True)):
            outputs = torch.cat([networks(networks.features(chunk)) for chunk in row_chunks(values, CACHED_ROWS)], 2)
        # Where the networks have the weight, the regression's uncertainty matters less.
        share = (1 - linear.weight.mean()).maximum(linear.changed)
        summary = self._summary(terms, torch.cat(fitted), outputs)
        noise_share = summary.noise_share * self.optimism / (1 + share * (1 - linear.changed) * self.leverage)
        sizes = torch.zeros_like(self.importance).index_add(0, self.sources, torch.ones_like(self.inputs.loc))
        novelty = self.inputs.novelty(values)
        novelty = (self.without_monotone(novelty) if summary.steady else novelty) @ (self.importance / sizes)[
            self.sources
        ]
        usual = self.usual_leverage * self.leverage

        def leverage() -> Tensor:
            whole = torch.cat([part() for part in leverages])
            return whole - (1 - share) * whole.minimum(usual)

        return summary._replace(noise_share=noise_share, leverage=Deferred(leverage), novelty=novelty)
