"""The parameter posteriors of every hypothesis, under segment models of one shape, as one batch."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mvdp_torch.changepoint.methods import Method
from mvdp_torch.changepoint.segment_models import CORRELATION_SHRINKAGE, Correlated, SegmentModel
from mvdp_torch.changepoint.variational.optimiser import NaturalSVRG, assign
from mvdp_torch.changepoint.variational.window import Points
from mvdp_torch.posteriors import nig
from mvdp_torch.posteriors.nig import NIG, Design, Residuals

# Models with up to this many coefficients are padded to one size: at such sizes, calls cost more than arithmetic.
PADDED_SIZE = 4
MAX_CORRELATION = 0.999


class Bank:
    """M models with R × M × F posteriors, which are the `parameters` whose names begin with `name`.

    The coefficients fall into `groups` of `size`: the intercepts, and then room for so many `terms`. At a β_p of 0 the
    update is conjugate, and the `optimiser` is None.
    """

    def __init__(self, name: str, models: Sequence[SegmentModel], method: Method, parameters: nn.ParameterDict) -> None:
        config, self.models, self.parameters = method.config, models, parameters
        features, hypotheses = int(config["num_features"]), config["max_run_lengths"]
        self.shared, self.shares_noise = models[0].is_shared, method.shares_noise
        self.terms = max(len(model.terms(features, config["num_covariates"])) for model in models)
        self.groups, self.size = (1, features + self.terms) if self.shared else (features, 1 + self.terms)
        self.prior = self._prior(1 if self.shares_noise else features, config)
        self.keys = [f"{name}_{field}" for field in NIG._fields]
        for key, part in zip(self.keys, self.prior, strict=True):
            parameters[key] = nn.Parameter(part.expand(hypotheses, *part.shape).clone(), False)
        robust = method.betas["beta_p"] > 0
        self.optimiser = (
            NaturalSVRG(self.prior, hypotheses, config["prior_rate"], config["learn_beta"]) if robust else None
        )

    def _prior(self, noises: int, config: dict) -> NIG:
        shape = (len(self.models), noises, self.groups // noises, self.size)
        mean = torch.zeros(shape, dtype=torch.float64)
        for model_mean, model in zip(mean, self.models, strict=True):
            model_mean[..., self.size - self.terms :] = model.prior_mean
        covariance = torch.full_like(mean, config["prior_variance"]).diag_embed()
        return NIG(mean, covariance, *(mean.new_full(shape[:2], config[f"prior_{name}"]) for name in ("shape", "rate")))

    @property
    def value(self) -> NIG:
        """The parameters themselves. Loading a state dict may replace them, so they are looked up each time."""
        return NIG._make([self.parameters._parameters[key] for key in self.keys])

    def _set(self, r: int | slice, value: NIG) -> None:
        for parameter, part in zip(self.value, value, strict=True):
            parameter[r] = part

    def reset(self, r: int | slice) -> None:
        self._set(r, self.prior)
        if self.optimiser:
            self.optimiser.reset(r)

    def regressors(self, points: Points) -> Tensor:
        """(R, M, d, q, n)."""
        hypotheses, features, count = points.y.shape
        x = points.y.new_zeros(hypotheses, len(self.models), features, self.size, count)
        (x.diagonal(dim1=2, dim2=3) if self.shared else x.select(3, 0)).fill_(1.0)
        for index, model in enumerate(self.models):
            for column, term in enumerate(model.regressors(points.context), self.size - self.terms):
                x[None, :, index, :, column] = term
        return x

    def design(self, x: Tensor, y: Tensor, present: Tensor | None = None) -> Design:
        """From regressors, y (R, d, n) with zeros where missing, and `present` (d, n) if any are."""
        observed = y.new_ones(y.shape[1], 1) if present is None else present
        x = x if present is None else x * present.unsqueeze(1)
        # The features are split over F, G and k, of which just one is not 1.
        sizes = (1, 1, -1) if self.shared else (1, -1, 1) if self.shares_noise else (-1, 1, 1)
        observed = observed.sum(0, keepdim=True) if self.shares_noise else observed
        return Design(torch.unflatten(x, 2, sizes), torch.unflatten(y.unsqueeze(1), 2, sizes), observed)

    def marginals(self, fit: Residuals) -> tuple[Tensor, Tensor]:
        """The centres Xμ and squared scales (b / a) diag(I + XΣXᵀ), (R, M, d), from a whole point's `fit`."""
        value = self.value
        return fit.fitted.flatten(2), fit.variance.flatten(2) * (value.rate / value.shape)

    def look_ahead(self, x: Tensor, loc: Tensor, variance: Tensor, steps: int) -> None:
        """Turn the correlated models' `marginals`, whose lag is the last value, into those h = `steps` after it.

        m_h = m_1 + (m_1 - last) (ρ + ... + ρ^(h-1)), and v_h = v_1 (1 + ρ² + ... + ρ^(2h-2)).
        """
        column, means = self.size - self.terms, self.value.mean.flatten(2, 3)
        for m in (m for m, model in enumerate(self.models) if isinstance(model, Correlated)):
            rho = (means[:, m, :, column] * CORRELATION_SHRINKAGE).clamp(-MAX_CORRELATION, MAX_CORRELATION)
            last = x[:, m, :, column, 0] / CORRELATION_SHRINKAGE
            loc[:, m] += (loc[:, m] - last) * (rho - rho**steps) / (1 - rho)
            variance[:, m] *= (1 - rho ** (2 * steps)) / (1 - rho**2)

    def absorb(self, design: Design) -> None:
        """The conjugate update of every hypothesis by one point."""
        assign(self.value, nig.absorb(self.value, design))

    def first_guess(self, r: int, design: Design, at_centre: bool) -> None:
        """Start hypothesis r from the conjugate update by the newest point. From the prior, steps are tiny."""
        assert self.optimiser
        x, y, observed = design.first()
        self._set(r, nig.absorb(self.prior, Design(x[r], y[r] * 0.0 if at_centre else y[r], observed)))
        self.optimiser.state["precision"][r] += nig.total(x[r] * x[r].mT, -3)


def make_banks(method: Method, parameters: nn.ParameterDict, suffix: str) -> list[Bank]:
    groups: dict[tuple[bool, int], list[SegmentModel]] = {}
    for model in method.models:
        size = 1 + len(model.terms(method.config["num_features"], method.config["num_covariates"]))
        groups.setdefault((model.is_shared, max(size, PADDED_SIZE)), []).append(model)
    return [Bank(f"bank{index}{suffix}", models, method, parameters) for index, models in enumerate(groups.values())]
