"""The parameter posteriors of every run length, under segment models of one shape, as one batch."""

from functools import cached_property

import torch
from torch import Tensor

from mvdp_torch.changepoint.exact.state import Settings, State
from mvdp_torch.changepoint.segment_models import Context, SegmentModel
from mvdp_torch.posteriors import nig
from mvdp_torch.posteriors.nig import NIG, Design, Residuals

# Models with up to this many coefficients are padded to one size: at such sizes, calls cost more than arithmetic.
PADDED_SIZE = 4
# The relative change in β_p by which the means' derivatives in log β_p are taken.
NUDGE = 1e-4


class Bank:
    """M models with S × R × M × F posteriors, for F noise variances. They lie in a `State`, under `name`.

    With β_p above 0, each posterior has an anchor, and a "total": the prior's natural parameters plus the
    natural gradient, at the anchor, of every point before it. Points still in the window are brought up to date when
    the anchor moves, and one that has left keeps its last value in the total.
    """

    def __init__(self, name: str, models: list[SegmentModel], settings: Settings) -> None:
        self.name, self.models, self.settings = name, models, settings
        self.shared, features = models[0].is_shared, settings.features
        self.terms = max(len(model.terms(features, settings.covariates)) for model in models)
        self.groups, self.size = (1, features + self.terms) if self.shared else (features, 1 + self.terms)
        noises = 1 if settings.shared_noise else features
        identity = torch.eye(self.size, dtype=torch.float64).expand(len(models), noises, self.groups // noises, -1, -1)
        variance, shape, rate = identity.new_tensor(
            [settings.prior_variance, settings.prior_shape, settings.prior_rate]
        )
        mean = identity[..., 0] * 0
        for own, model in zip(mean, models, strict=True):
            own[..., self.size - self.terms :] = model.prior_mean
        prior = NIG(mean, identity * variance, shape.expand(mean.shape[:2]), rate.expand(mean.shape[:2]))
        self.newborn = {f"{name}/{field}": value for field, value in prior._asdict().items()}
        if settings.beta_p:
            self.newborn |= {f"{name}/anchor_{field}": value for field, value in prior._asdict().items()}
            self.newborn[f"{name}/precision"] = identity / variance
            self.newborn[f"{name}/total"] = nig.natural(prior, identity / variance)
            if settings.learn_beta:
                self.newborn[f"{name}/sensitivity"] = torch.zeros_like(mean)

    def _empty(self, like: Tensor, *shape: int) -> Tensor:
        """For a `shape` that begins (S, R). Tiny conjugate updates vectorise only if those two are innermost."""
        if self.size > 2 or self.settings.beta_p:
            return like.new_empty(shape)
        return like.new_empty(*shape[2:], *shape[:2]).movedim((-2, -1), (0, 1))

    def initial(self, series: int, like: Tensor) -> dict[str, Tensor]:
        batch = (series, self.settings.run_lengths)
        return {key: self._empty(like, *batch, *value.shape).copy_(value) for key, value in self.newborn.items()}

    def reset(self, state: State, slots: tuple[Tensor, Tensor]) -> None:
        state.fill(slots, self.newborn)

    @cached_property
    def started(self) -> dict[str, Tensor]:
        """A posterior after a first observation at the segment's centre, whose only regressor is the 1."""
        state = State({key: value[None, None].clone() for key, value in self.newborn.items()})
        y = torch.zeros(1, 1, self.settings.features, 1, dtype=torch.float64)
        self.first_guess(state, self.design(self._intercepts(y), y, None), (torch.tensor([0]),))
        keys = [f"{self.name}/{field}" for field in (*NIG._fields, "precision")]
        return {key: state[key][0, 0] for key in keys if key in state}

    def get(self, state: State, prefix: str = "") -> NIG:
        stem = f"{self.name}/{prefix}"
        return NIG._make([state[stem + field] for field in NIG._fields])

    def put(self, state: State, value: NIG, prefix: str = "") -> None:
        for field, part in zip(NIG._fields, value, strict=True):
            state[f"{self.name}/{prefix}{field}"] = part

    def _intercepts(self, like: Tensor) -> Tensor:
        series, slots, features, points = like.shape
        x = self._empty(like, series, slots, len(self.models), features, self.size, points).zero_()
        (x.diagonal(dim1=3, dim2=4) if self.shared else x.select(4, 0)).fill_(1.0)
        return x

    def regressors(self, context: Context, like: Tensor) -> Tensor:
        """(S, R, M, d, q, n), for `like` (S, R, d, n)."""
        x = self._intercepts(like)
        for index, model in enumerate(self.models):
            for column, term in enumerate(model.regressors(context), self.size - self.terms):
                x.select(4, column).select(2, index).copy_(term)
        return x

    def design(self, x: Tensor, y: Tensor, present: Tensor | None) -> Design:
        """From regressors, y (S, R, d, n) with zeros where missing, and `present` (S, 1, d, n) if any are."""
        y, observed = y.unsqueeze(2), y.new_ones(1, 1, 1, y.shape[2], 1)
        if present is not None:
            x, observed = x * present[:, :, None, :, None], present[:, :, None]
        if self.settings.shared_noise:
            observed = observed.sum(3, keepdim=True)
        # The features are split over F, G and k, of which just one is not 1.
        sizes = (1, 1, -1) if self.shared else (1, -1, 1) if self.settings.shared_noise else (-1, 1, 1)
        return Design(torch.unflatten(x, 3, sizes), torch.unflatten(y, 3, sizes), observed)

    def marginals(self, state: State, fit: Residuals) -> tuple[Tensor, Tensor]:
        """Each feature's predictive centre and squared scale (S, R, M, d), from the `fit` of one complete point."""
        value = self.get(state)
        return fit.fitted.flatten(3), fit.variance.flatten(3) * (value.rate / value.shape)

    def first_guess(self, state: State, design: Design, slots: tuple[Tensor, ...]) -> None:
        """Start the `slots`' posteriors from the conjugate update by their `design`. From the prior, steps are tiny."""
        x = design.x.squeeze(-1)
        prior = NIG(*(self.newborn[f"{self.name}/{field}"].to(x.device) for field in NIG._fields))
        for whole, part in zip(self.get(state), nig.absorb(prior, design), strict=True):
            whole[slots] = part
        if self.settings.beta_p:
            state[f"{self.name}/precision"][slots] += nig.total(x.unsqueeze(-1) * x.unsqueeze(-2), -3)

    def step(self, state: State, design: Design, weight: Tensor, counted: Tensor) -> None:
        """One variance-reduced step on the minibatch `design`, of which the `counted` (n,) points are in the total."""
        value, key = self.get(state), f"{self.name}/precision"
        both = NIG(*map(torch.stack, zip(value, self.get(state, "anchor_"), strict=True)))
        beta = state["beta_p"].view(-1, 1, 1, 1, 1)
        now, at_anchor = nig.natural_gradient(both, design, beta, torch.stack([weight, weight * counted]))
        target = state[f"{self.name}/total"] + (now - at_anchor)
        value, state[key] = nig.natural_step(value, state[key], target, self.settings.prior_rate)
        self.put(state, value)

    def renew(self, state: State, window: Design, weight: Tensor, counted: Tensor, old_beta: Tensor) -> None:
        """Move the anchor to the present posteriors, and take one exact step over the whole window."""
        beta, value, name = state["beta_p"].view(-1, 1, 1, 1, 1), self.get(state), self.name
        gradient, rate = nig.natural_gradient(value, window, beta, weight), self.settings.prior_rate
        stale = nig.natural_gradient(
            self.get(state, "anchor_"), window, old_beta.view(-1, 1, 1, 1, 1), weight * counted
        )
        total, precision = state[f"{name}/total"] + (gradient - stale), state[f"{name}/precision"]
        self.put(state, value, "anchor_")
        stepped, state[f"{name}/precision"] = nig.natural_step(value, precision, total, rate)
        self.put(state, stepped)
        # Points that have left the window cannot correct a total that has become no distribution, so the step's does.
        reached = nig.natural(stepped, state[f"{name}/precision"])
        state[f"{name}/total"] = torch.where(weight[..., -1:] > 0, reached, total)
        if self.settings.learn_beta:
            nudged = total - gradient + nig.natural_gradient(value, window, beta * (1 + NUDGE), weight)
            state[f"{name}/sensitivity"] = (
                nig.natural_step(value, precision, nudged, rate)[0].mean - stepped.mean
            ) / NUDGE


def make_banks(settings: Settings) -> list[Bank]:
    groups: dict[tuple[bool, int], list[SegmentModel]] = {}
    for model in settings.models:
        size = 1 + len(model.terms(settings.features, settings.covariates))
        groups.setdefault((model.is_shared, max(size, PADDED_SIZE)), []).append(model)
    return [Bank(f"bank{index}", models, settings) for index, models in enumerate(groups.values())]
