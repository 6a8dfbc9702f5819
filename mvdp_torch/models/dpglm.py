"""The Dirichlet process mixture of linear models (Hannah, Blei and Powell, 2011; Nickl, 2020)."""

import math
from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.errors import InputError
from mvdp_torch.models.chunking import map_rows, squared_norms
from mvdp_torch.models.gaussian_mixture import MIN_VARIANCE, GaussianMixture
from mvdp_torch.models.inputs import Rows, as_columns, check_counts
from mvdp_torch.models.scaling import rounding_variance
from mvdp_torch.posteriors.block import ConjugateBlock
from mvdp_torch.posteriors.linalg import invert_tril

MAX_EXPERT_TERMS = 2000
MIN_GATE_WIDTH = 0.25


class DPGLM(GaussianMixture):
    """Regression by a mixture of local experts, each a Gaussian over x and a Bayesian linear model of y given x.

    Args:
        truncation: The most components that may be used.
        weights: "stick_breaking", or "dirichlet" for a finite symmetric Dirichlet.
        concentration: The prior's total mass; more favours more components.
        covariance: "full" or "diagonal", for each component's Gaussian over x.
        degree: The degree of the experts' polynomials, cross terms included.
        learn_prior: Learn by empirical Bayes whatever `input_prior` and `expert_prior` do not set.
        infer_components: Search for the number of components. Otherwise start from `truncation` and keep them.
        input_prior: "loc", "precision", "variance" and "df" for x, in standardised units.
        expert_prior: The same for the experts' coefficients and noise.
    """

    task = "regression"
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
    ) -> None:
        config = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        check_counts(in_features=in_features, out_features=out_features, degree=degree, truncation=truncation)
        super().__init__(in_features, out_features, config)
        terms = math.comb(in_features + degree, degree)
        if terms > MAX_EXPERT_TERMS:
            raise InputError(
                f"Degree {degree} in {in_features} inputs gives {terms} terms; the limit is {MAX_EXPERT_TERMS}."
            )
        # Products of `degree` entries of [1, x]: in this order they begin with 1 and then x.
        monomials = list(combinations_with_replacement(range(in_features + 1), degree))
        self.register_buffer("monomials", torch.tensor(monomials), persistent=False)
        width = terms + self.out_features
        experts = ConjugateBlock(truncation, 1, terms, self.out_features, self.config["expert_prior"])
        self._build(width, {"experts": (experts, torch.arange(width)[None])})

    def _terms(self, x: Tensor) -> Tensor:
        """The experts' regressors (n, terms), from standardised x (n, d)."""
        linear = torch.nn.functional.pad(x, (1, 0), value=1.0)
        return linear if self.monomials.shape[1] == 1 else linear[:, self.monomials].prod(-1)

    def _columns(self, rows: Rows) -> Tensor:
        return torch.cat([self._terms(self.x_scaler(rows.x)), self.y_scaler(rows.y)], 1)

    def _set_blur(self, x: Tensor, y: Tensor, num_rows: float) -> None:
        inputs, experts = self.posterior.block("inputs"), self.posterior.block("experts")
        # Gates narrower than a share of the gaps between rows would win ELBO on x and lose accuracy on y.
        spacing = num_rows ** (-1 / self.in_features)
        floor = (MIN_GATE_WIDTH * spacing) ** 2 + MIN_VARIANCE
        inputs.blur.copy_((rounding_variance(x) + floor).view_as(inputs.blur))
        experts.blur.copy_(rounding_variance(y) + MIN_VARIANCE)

    def forward(self, x: Any) -> StudentTMixture:
        """The posterior predictive of y given x (..., in_features): batch shape (...), event shape (out_features,).

        Its last component is the prior, which takes over far from the data. After Gibbs sampling it is the average of
        the draws' predictives.
        """
        x = as_columns(x, "x", self.in_features, self.x_scaler.loc)
        batch = x.shape[:-1]
        x = self.x_scaler(x).reshape(-1, self.in_features)
        mixture = self._predictive_components()
        terms, experts, gates = self._terms(x), mixture.blocks["experts"], self._log_joint(x, mixture)
        if self.draws:
            sizes = self.draws["draw"].bincount().tolist()
            gates = torch.cat([draw.log_softmax(1) for draw in gates.split(sizes, 1)], 1)
        components, df = len(experts.df), experts.predictive_df[:, 0]
        whitening = invert_tril(experts.precision_tril)
        leverage = map_rows(lambda u: squared_norms(u, whitening), terms[:, None], components * experts.inputs)
        loc = self.y_scaler.restore(torch.einsum("ni,kio->nko", terms, experts.loc[:, 0]))
        return StudentTMixture(
            gates.view(*batch, components),
            df,
            loc.reshape(*batch, components, self.out_features),
            self.y_scaler.scale[:, None] * experts.scale_tril[:, 0] / df.sqrt()[:, None, None],
            1 + leverage.reshape(*batch, components),
            validate_args=False,
        )
