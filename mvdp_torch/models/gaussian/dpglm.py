"""The Dirichlet process mixture of linear models (Hannah, Blei and Powell, 2011; Nickl, 2020)."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.core.chunking import map_rows, squared_norms
from mvdp_torch.core.inputs import Rows, as_matrix, check_counts, check_model_size
from mvdp_torch.core.linalg import cholesky, diagonal, invert_tril
from mvdp_torch.core.scaling import rounding_variance
from mvdp_torch.core.tracing import has_gaps
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.errors import InputError
from mvdp_torch.models.gaussian.components import Components
from mvdp_torch.models.gaussian.conditioning import Conditional, map_conditionals
from mvdp_torch.models.gaussian.mixture import MIN_VARIANCE, GaussianMixture
from mvdp_torch.models.gaussian.reader import DPGLMReader
from mvdp_torch.models.reading import Reader
from mvdp_torch.models.registry import register
from mvdp_torch.models.review import review_fit
from mvdp_torch.models.trainable import RefinementRows
from mvdp_torch.posteriors.mniw_factor import MNIWFactor

MAX_EXPERT_TERMS = 2000
MIN_GATE_WIDTH = 0.25
# Beyond this many inputs a density of x is a poor gate, and its cost grows with their square.
MAX_BLEND_INPUTS = 24
# How far from the origin, in standard deviations, the components of one region lie.
ORDINARY_DISTANCE = 3.0


@register
class DPGLM(GaussianMixture):
    """Regression by a mixture of local experts, each a Gaussian over x and a Bayesian linear model of y given x.

    NaN is a missing cell: in y when training, and in x. Linear experts integrate it out, and others impute it.

    Args:
        in_features: The number of columns of x.
        out_features: The number of columns of y.
        truncation: The most components that may be used.
        weights: "stick_breaking", or "dirichlet" for a finite symmetric Dirichlet.
        concentration: The prior's total mass; more favours more components.
        covariance: "full" or "diagonal", for each component's Gaussian over x.
        degree: The degree of the experts' polynomials, cross terms included.
        learn_prior: Learn by empirical Bayes whatever `input_prior` and `expert_prior` do not set.
        infer_components: Search for the number of components. Otherwise start from `truncation` and keep them.
        input_prior: "loc", "precision", "variance" and "df" for x, in standardised units.
        expert_prior: The same for the experts' coefficients and noise.
        memory: About how many of the latest rows `partial_fit` remembers; None for all.

    References:
        Hannah, Blei and Powell (2011); the variational treatment is that of Nickl (2020).

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> model = mv.fit(mv.DPGLM(2, 1), x, y)
        >>> predictive = model(x[:5])
        >>> predictive.mean.shape, predictive.icdf(0.95).shape, predictive.log_prob(y[:5]).shape
        (torch.Size([5, 1]), torch.Size([5, 1]), torch.Size([5]))
    """

    task = "regression"
    refinable = blendable = True
    monomials: Tensor

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        truncation: int = 100,
        weights: str = "stick_breaking",
        concentration: float = 1.0,
        covariance: str = "full",
        degree: int = 1,
        learn_prior: bool = True,
        infer_components: bool = True,
        input_prior: Mapping[str, Any] | None = None,
        expert_prior: Mapping[str, Any] | None = None,
        memory: float | None = None,
    ) -> None:
        config = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        check_counts(in_features=in_features, out_features=out_features, degree=degree, truncation=truncation)
        # Capped, since the count itself is slow to find for absurd settings.
        terms = math.comb(int(in_features) + min(int(degree), MAX_EXPERT_TERMS), min(int(degree), MAX_EXPERT_TERMS))
        if terms > MAX_EXPERT_TERMS:
            raise InputError(
                f"Degree {degree} in {in_features} inputs gives more terms than the limit of {MAX_EXPERT_TERMS}."
            )
        check_model_size(
            lambda d, o, size, _: size * ((4 * d if covariance == "diagonal" else d * d) + (terms + o) ** 2),
            in_features=in_features,
            out_features=out_features,
            truncation=truncation,
            degree=degree,
        )
        super().__init__(in_features, out_features, config)
        self.takes_missing_inputs = degree == 1
        # Products of `degree` entries of [1, x]: in this order they begin with 1 and then x.
        monomials = list(combinations_with_replacement(range(in_features + 1), degree))
        self.register_buffer("monomials", torch.tensor(monomials), persistent=False)
        width = terms + self.out_features
        experts = MNIWFactor(truncation, 1, terms, self.out_features, self.config["expert_prior"])
        self._build(width, range(in_features), {"experts": (experts, torch.arange(width)[None])})

    @classmethod
    def blend_inputs(cls, in_features: int) -> int:
        return min(in_features, MAX_BLEND_INPUTS)

    def reader(self) -> Reader:
        return DPGLMReader(self)

    def review(self, data: RefinementRows) -> None:
        review_fit(self, data)

    def _check_targets(self, y: Any) -> Tensor:
        return as_matrix(y, "y", self.out_features, self.x_scaler.loc, allow_missing=True)

    def _terms(self, x: Tensor) -> Tensor:
        """The experts' regressors (n, terms), from standardised x (n, d)."""
        linear = torch.nn.functional.pad(x, (1, 0), value=1.0)
        return linear if self.monomials.shape[1] == 1 else linear[:, self.monomials].prod(-1)

    def _columns(self, rows: Rows) -> Tensor:
        x = rows.x if self.takes_missing_inputs else self.x_scaler.impute(rows.x)
        return torch.cat([self._terms(self.x_scaler(x)), self.y_scaler(rows.y)], 1)

    def _set_variance_floors(self, x: Tensor, y: Tensor, num_rows: float) -> None:
        inputs, experts = self.posterior.block("inputs"), self.posterior.block("experts")
        # Gates narrower than a share of the gaps between rows would win ELBO on x and lose accuracy on y.
        spacing = num_rows ** (-1 / self.in_features)
        floor = (MIN_GATE_WIDTH * spacing) ** 2 + MIN_VARIANCE
        inputs.variance_floor.copy_((rounding_variance(x) + floor).view_as(inputs.variance_floor))
        experts.variance_floor.copy_(rounding_variance(y) + MIN_VARIANCE)

    def _experts(self, x: Tensor, mixture: Components) -> Sequence[Tensor]:
        """Log gates (n, K), means (n, K, o), uᵀK⁻¹u (n, K) and chol(P / df) (K, o, o), for standardised x (n, d)."""
        terms, (coefficients, whitening, df, scale_tril) = self._terms(x), mixture.regressions
        leverage = map_rows(lambda u: squared_norms(u, whitening), terms[:, None], df.numel() * terms.shape[1])
        return mixture.log_joint(x), terms @ coefficients, leverage, scale_tril

    def _marginal_experts(self, x: Tensor, mixture: Components) -> Sequence[Tensor]:
        """The same where x holds NaN. Each row has its own P, which gives the expert its exact covariance."""
        experts = mixture.blocks["experts"]
        coefficients, whitening = experts.loc[:, 0], invert_tril(experts.precision_tril[:, 0])
        uncertainty = (whitening.mT @ whitening)[:, 1:, 1:]
        noise, excess_df = experts.scale_tril @ experts.scale_tril.mT, experts.predictive_df - 2

        def read(given: Conditional) -> tuple[Tensor, ...]:
            terms, gaps = self._terms(given.filled), given.gaps
            leverage = (terms @ whitening.mT).square().sum(-1)
            leverage = leverage + (gaps.blocks(uncertainty)[:, gaps.pattern_of] * given.covariance).sum((2, 3))
            slopes = coefficients[:, 1 + gaps.columns]
            spread = slopes.mT @ given.covariance @ slopes * (excess_df / (1 + leverage))[..., None, None]
            return (
                given.log_density + mixture.log_weights[:, None],
                terms @ coefficients,
                leverage,
                cholesky((noise + spread) / experts.predictive_df[..., None, None]),
            )

        return map_conditionals(mixture.blocks["inputs"], x, read)

    def gated_experts(self) -> list[Tensor]:
        """The predictive as the free tensors that an ensemble refines, in the order of its `Experts`' fields.

        The last component is the prior.
        """
        mixture = self._variational_components()
        density, experts = mixture.blocks["inputs"], mixture.blocks["experts"]
        # Each group's rows of [offset, whitening], with the groups' whitenings laid along one diagonal.
        whitening = density.whitening()[..., 1:, :] / (1 + density.precision_tril**-2).sqrt()
        matrix = whitening[:, 0, :, 1:] if whitening.shape[1] == 1 else torch.diag_embed(whitening[..., 0, 1])
        power = (density.df.mean(1) + 1) / 2
        log_normalizer = (((density.df + 1) / 2).lgamma() - (density.predictive_df / 2).lgamma()).sum(1)
        df = experts.predictive_df[:, 0]
        noise = experts.scale_tril[:, 0] / df.sqrt()[:, None, None]
        return [
            mixture.log_weights + log_normalizer + diagonal(matrix).log().sum(1),
            power.log(),
            torch.cat([whitening[..., 0].flatten(1)[..., None], matrix], -1),
            experts.loc[:, 0].mT,
            invert_tril(experts.precision_tril[:, 0]),
            diagonal(noise).log(),
            noise / diagonal(noise)[..., None],
            (df - 2).log(),
        ]

    def forward(self, x: Any) -> StudentTMixture:
        """The posterior predictive of y given x (..., in_features): batch shape (...), event shape (out_features,).

        Its last component is the prior, which takes over far from the data. After Gibbs sampling it is the average of
        the draws' predictives. Inputs that are NaN are integrated out.
        """
        x_scaler, y_scaler = self.x_scaler, self.y_scaler
        x = self.query(x)
        batch = x.shape[:-1]
        x = x_scaler.query(x, self.config["degree"]).reshape(-1, self.in_features)
        mixture = self._predictive_components()
        gates, loc, leverage, tril = (self._marginal_experts if has_gaps(x) else self._experts)(x, mixture)
        if self.memory:
            # `partial_fit` may have widened the prior to cover distant regions. Its weight shrinks to match, or its
            # variance would swamp the experts' within each region.
            stretch = (mixture.blocks["inputs"].loc.detach().abs().amax() / ORDINARY_DISTANCE).clamp_min(1)
            gates = torch.cat([gates[:, :-1], gates[:, -1:] - 2 * stretch.log()], 1)
        if self.draws:
            gates = torch.cat([draw.log_softmax(1) for draw in gates.split(self.draws.sizes, 1)], 1)
        df, tril = mixture.regressions.df.clone(), y_scaler.scale[:, None] * tril
        shape = (*batch, df.numel())
        return StudentTMixture(
            gates.reshape(shape),
            df,
            y_scaler.restore(loc.reshape(*shape, self.out_features)),
            tril if tril.dim() == 3 else tril.reshape(*batch, *tril.shape[1:]),
            1 + leverage.reshape(shape),
            validate_args=False,
        )
