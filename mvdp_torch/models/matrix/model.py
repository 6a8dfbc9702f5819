"""Matrix-variate Dirichlet process regression (Zhang, Dai and Jordan, 2010; Ong, Nott and Jasra, 2017)."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from mvdp_torch.core.buffers import ResizableBuffers
from mvdp_torch.core.chunking import CHUNK_ELEMENTS, map_rows
from mvdp_torch.core.clustering import by_size, kmeans
from mvdp_torch.core.inputs import (
    Rows,
    as_tensor,
    check_choice,
    check_counts,
    check_gamma_prior,
    check_model_size,
    check_positive,
    check_seed,
)
from mvdp_torch.core.kernels import KernelBasis
from mvdp_torch.core.tracing import holds
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.errors import InputError
from mvdp_torch.models.base import NORMAL_DF, VariationalModel
from mvdp_torch.models.gaussian.products import MIN_LOGIT
from mvdp_torch.models.matrix.sampler import MatrixDPSampler
from mvdp_torch.models.registry import register
from mvdp_torch.optim.em import run_em
from mvdp_torch.optim.vsugs import VSUGS
from mvdp_torch.posteriors import Statistics
from mvdp_torch.posteriors.inverse_gamma import InverseGamma
from mvdp_torch.posteriors.matrix_dp import Expanded, MatrixDPPosterior
from mvdp_torch.posteriors.mniw_prior import as_settings
from mvdp_torch.posteriors.shared_noise import SharedNoiseBlock
from mvdp_torch.posteriors.weights import FiniteDirichlet, StickBreaking

WEIGHTS = {"stick_breaking": StickBreaking, "polya_urn": FiniteDirichlet}
OWN_MODULE = "module"
URN_ITERATIONS = 4
SEEDED_SHARE = 0.7
WARM_ITERATIONS, WARM_TOLERANCE = 100, 1e-4


def _covariance_prior(settings: Mapping[str, Any] | None, outputs: int) -> tuple[Tensor | None, float | None]:
    settings = as_settings("covariance_prior", settings)
    scale, df = settings.pop("scale", None), settings.pop("df", None)
    if settings:
        raise InputError(f"Unknown covariance_prior setting {min(settings)!r}; use scale or df.")
    if df is not None and not (isinstance(df, int | float) and outputs + 1 <= df < torch.inf):
        raise InputError(f"covariance_prior's df must be at least {outputs + 1}, not {df!r}.")
    if scale is not None:
        identity = torch.eye(outputs, dtype=torch.float64)
        scale = as_tensor(scale, "covariance_prior's scale", identity)
        scale = scale * identity if scale.dim() == 0 else scale
        if scale.shape != identity.shape or not scale.allclose(scale.T) or torch.linalg.cholesky_ex(scale).info:
            raise InputError(f"covariance_prior's scale must be above 0, or positive definite and {outputs} square.")
    return scale, df


def _check_size(in_features: int, out_features: int, num_basis: int, truncation: int) -> None:
    check_model_size(
        lambda d, m, basis, size: size * (basis + 1) * (basis + 1 + m) + basis * d + m * m,
        in_features=in_features,
        out_features=out_features,
        num_basis=num_basis,
        truncation=truncation,
    )


@register
class MatrixDPRegression(VariationalModel[Expanded]):
    """y ~ N(BᵀE(x), τΣ), where each row draws its coefficient matrix B from a Dirichlet process. E(x) = [1, basis(x)].

    The mixture's weights do not depend on x. Priors are for standardised y, and default to the paper's.

    Args:
        in_features: The number of columns of x.
        out_features: The number of columns of y.
        basis: The kernel, "laplace" or "gaussian"; or any module from standardised x (n, d) to features (n, N).
        num_basis: How many kernels.
        kernel_width: By default, the mean distance between standardised rows.
        truncation: The number of components.
        weights: "stick_breaking", or "polya_urn" with the weights integrated out.
        concentration: The Dirichlet process's α.
        tau_prior: The shape and rate of τ's inverse-gamma prior.
        omega_prior: The same for ω, the variance of each row of B relative to Σ.
        covariance_prior: The "scale" and "df" of Σ's inverse-Wishart prior.
        warmup_rows: How many of a stream's first rows get a batch fit before one-pass learning takes over.

    References:
        Ong, Nott and Jasra (2017).

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> model = mv.fit(mv.MatrixDPRegression(2, 1, num_basis=20), x, y, optimizer="vsugs")
        >>> model.partial_fit(x[:1], y[:1])(x[:5]).mean.shape
        torch.Size([5, 1])
    """

    task = "regression"
    screens_outliers = True
    sampler = MatrixDPSampler
    online_optimizer = VSUGS
    posterior: MatrixDPPosterior

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        basis: str | nn.Module = "laplace",
        num_basis: int = 200,
        kernel_width: float | None = None,
        truncation: int = 10,
        weights: str = "stick_breaking",
        concentration: float = 3.0,
        tau_prior: Sequence[float] = (5.0, 0.5),
        omega_prior: Sequence[float] = (20.0, 0.5),
        covariance_prior: Mapping[str, Any] | None = None,
        warmup_rows: int = 500,
    ) -> None:
        config = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        check_counts(in_features=in_features, out_features=out_features, truncation=truncation, warmup_rows=warmup_rows)
        check_positive(concentration=concentration)
        check_choice("weights", weights, WEIGHTS)
        kernels = 1 if isinstance(basis, nn.Module) else num_basis
        check_counts(num_basis=kernels)
        _check_size(in_features, out_features, kernels, truncation)
        if basis == OWN_MODULE:
            raise InputError("This model's basis is your own module; rebuild it, and call mv.load(path, basis=module).")
        super().__init__(in_features, out_features, config | {"basis": basis if isinstance(basis, str) else OWN_MODULE})
        self.basis = basis if isinstance(basis, nn.Module) else KernelBasis(in_features, num_basis, basis, kernel_width)
        self.resizable = not isinstance(basis, nn.Module)
        self.num_features = self._count_features()
        _check_size(in_features, out_features, self.num_features - 1, truncation)
        noise_prior = _covariance_prior(covariance_prior, out_features)
        self.posterior = MatrixDPPosterior(
            WEIGHTS[weights](truncation, concentration),
            SharedNoiseBlock(truncation, self.num_features, out_features, *noise_prior),
            InverseGamma(1, *check_gamma_prior("tau_prior", tau_prior)),
            InverseGamma(self.num_features, *check_gamma_prior("omega_prior", omega_prior)),
        )
        self.warmup = ResizableBuffers()

    @torch.no_grad()
    def _count_features(self) -> int:
        modes = [(module, module.training) for module in self.basis.modules()]
        try:
            # In evaluation mode, so that the trial leaves no mark on batch norms or the random state.
            self.basis.eval()
            return self._features(self.x_scaler.loc.expand(2, -1)).shape[1]
        except RuntimeError as error:
            raise InputError(f"The basis cannot take {self.in_features} inputs: {error}") from error
        finally:
            for module, training in modes:
                module.training = training

    def _features(self, x: Tensor) -> Tensor:
        """E (n, N + 1), from x (n, d) in the user's units."""
        like = next(self.basis.parameters(), x)
        features = self.basis(self.x_scaler(self.x_scaler.impute(x)).to(like)).to(x)
        if features.dim() != 2 or features.shape[0] != x.shape[0]:
            raise InputError(f"The basis must return (rows, features), not {tuple(features.shape)}.")
        if not holds(features.detach().sum().isfinite(), True):
            raise InputError("The basis returned NaN or infinity.")
        return nn.functional.pad(features, (1, 0), value=1.0)

    @property
    def chunk_rows(self) -> int:
        return max(256, CHUNK_ELEMENTS // (self.posterior.size * self.num_features))

    @property
    def online_bound(self) -> float:
        """The recursive lower bound on the log density of all the rows so far, after one-pass learning."""
        rows_seen = self.posterior.regressions.raw_count.detach().exp()
        return float(self.posterior.online_bound + rows_seen * self.y_scaler.log_jacobian())

    def encode_rows(self, rows: Rows) -> Expanded:
        return self._expand(self.fence.screen(rows))

    def _expand(self, rows: Rows) -> Expanded:
        return Expanded(self._features(rows.x), self.y_scaler(rows.y), rows.weight)

    def _allocator(self, urn: bool) -> Callable[[Expanded], tuple[Tensor, Tensor]]:
        """A function of rows: their responsibilities (T, n) and their share of the ELBO."""
        weights, size, likelihoods = self.posterior.weights, self.posterior.size, self.posterior.log_likelihoods()
        log_weights, counts = weights.expected_log(weights.value(size))[:, None], weights.counts(size)[:, None]

        def allocate(rows: Expanded) -> tuple[Tensor, Tensor]:
            likelihood = likelihoods(rows) + self.y_scaler.log_jacobian()
            logits = (likelihood + log_weights).log_softmax(0).detach()
            # The urn weighs a component by the other rows' counts, so each row solves for its own share.
            for _ in range(URN_ITERATIONS if urn else 0):
                others = (counts - logits.exp()).clamp_min(0) + weights.concentration / size
                logits = (likelihood + others.log()).log_softmax(0).detach()
            shares = torch.where(logits > MIN_LOGIT, logits.exp(), 0.0)
            return shares, rows.weighted((likelihood + log_weights).logsumexp(0)).sum()

        return allocate

    def e_step(self, urn: bool = False) -> Callable[[Expanded], Statistics]:
        allocate = self._allocator(urn or self.config["weights"] == "polya_urn")

        def statistics(rows: Expanded) -> Statistics:
            shares, log_likelihood = allocate(rows)
            return Statistics(rows.sums(shares), log_likelihood=log_likelihood)

        return statistics

    def row_bound(self) -> Callable[[Expanded], Tensor]:
        allocate = self._allocator(urn=False)
        return lambda rows: allocate(rows)[1]

    def start_posterior(self, rows: Rows, num_rows: float, seed: int) -> None:
        if isinstance(self.basis, KernelBasis):
            self.basis.fit(self.x_scaler(rows.x), rows.weight_or_ones, seed)
        self.warmup.replace({})
        self._start_from_residuals(self.encode_rows(rows), seed)

    def _start_from_residuals(self, rows: Expanded, seed: int) -> None:
        """Seed two components with the two sides of one regression's residuals, and assign other rows at random.

        The paper's random start is nearly symmetric, and misses modes. Seeding every component gives poor optima.
        """
        posterior = self.posterior
        posterior.start_from_labels(rows, torch.zeros_like(rows.targets[:, 0], dtype=torch.long))
        residuals = rows.targets - rows.features @ posterior.regressions.loc[0]
        size, generator = posterior.size, torch.Generator().manual_seed(seed)
        sides = by_size(kmeans(residuals, rows.weight, min(2, size), seed)[0]).cpu()
        seeded = torch.rand(len(sides), generator=generator) < SEEDED_SHARE
        labels = torch.where(seeded, sides, torch.randint(size, sides.shape, generator=generator))
        posterior.start_from_labels(rows, labels)

    @torch.no_grad()
    def warm_start(self, rows: Rows, seed: int = 0, iterations: int = WARM_ITERATIONS) -> None:
        """Replace the posterior by a Pólya-urn batch fit to `rows`, keeping the scaling and the basis."""
        rows = self.fence.screen(rows)
        encoded = self._expand(rows)
        self._start_from_residuals(encoded, check_seed(seed))
        tolerance = WARM_TOLERANCE * rows.count
        elbo = run_em(self.posterior, lambda: self.e_step(urn=True)(encoded), iterations, tolerance=tolerance)[1][-1]
        self.posterior.online_bound.copy_(elbo - rows.count * self.y_scaler.log_jacobian())

    @torch.no_grad()
    def partial_fit(self, x: Any, y: Any) -> Self:
        """Learn from one more row, or from rows x (n, d) and y (n, m), in constant memory.

        A new model holds on to its first `warmup_rows` rows, which fix its scaling and basis; until it has them all, it
        predicts from a rough fit to those so far. The result does not depend on how the rows are batched.
        """
        rows = self.check(x, y)
        self._check_no_draws()
        if self.warmup or not self.initialized:
            if self.warmup:
                rows = Rows(torch.cat([self.warmup["x"], rows.x]), torch.cat([self.warmup["y"], rows.y]))
            wanted = self.config["warmup_rows"]
            first, rows = rows.take(slice(wanted)), rows.take(slice(wanted, None))
            self.initialize_rows(first, first.count, seed=0)
            self.warm_start(first, iterations=WARM_ITERATIONS if first.count == wanted else 1)
            self.warmup.replace({} if first.count == wanted else {"x": first.x, "y": first.y})
        rows = self.fence.screen(rows, again=True)
        if len(rows.x):
            VSUGS(self.posterior).step(lambda: map(self._expand, self.chunks(rows)))
        return self

    def forward(self, x: Any) -> StudentTMixture:
        """The posterior predictive of y given x (..., in_features); after Gibbs sampling, averaged over the draws."""
        x = self.query(x)
        features = self._features(x.reshape(-1, self.in_features))
        if self.draws:
            logits, loc, tril = self.draws["log_weights"], self.draws["coefficients"], self.draws["noise_tril"]
            df, inflation = NORMAL_DF, 1 + features.square() @ self.draws["coefficient_variances"].T
        else:
            regressions, kappa = self.posterior.regressions, self.posterior.tau.mean_inverse()
            logits, loc = self.posterior.weights.log_mean(self.posterior.size)[:-1], regressions.loc
            scale_tril, noise_df = regressions.noise()
            df = noise_df - self.out_features + 1  # type: ignore[assignment]
            tril = (scale_tril / (kappa * df).sqrt()).expand(len(loc), -1, -1)
            inflation = 1 + kappa * map_rows(regressions.leverage, features, loc[..., 0].numel())
        shape = (*x.shape[:-1], len(logits))
        loc = self.y_scaler.restore(torch.einsum("nf,kfo->nko", features, loc)).reshape(*shape, self.out_features)
        tril = self.y_scaler.scale[:, None] * tril
        return StudentTMixture(logits, df, loc, tril, inflation.reshape(shape), validate_args=False)

    @torch.no_grad()
    def fitted(self, x: Any, y: Any) -> Tensor:
        """In-sample fitted values (n, m): the components' means, weighted by each row's allocation given its own y."""
        allocate, fitted = self._allocator(self.config["weights"] == "polya_urn"), []
        for chunk in self.chunks(self.check(x, y)):
            predictive = self(chunk.x)
            if self.draws:
                groups = predictive.component_log_probs(chunk.y).split(self.draws.sizes, 1)
                shares = torch.cat([group.softmax(1) for group in groups], 1) / len(groups)
            else:
                shares = allocate(self._expand(chunk))[0].T
            fitted.append((shares[:, None] @ predictive.loc)[:, 0])
        return torch.cat(fitted)
