"""Stochastic variance-reduced natural gradients (SVRG) for a batch of normal-inverse-gamma posteriors."""

import math

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.posteriors import nig
from mvdp_torch.posteriors.nig import NIG, Design

# The anchor moves every this many points. A minibatch is that many newest points, and a few of the older ones.
ANCHOR_PERIOD, OLDER_POINTS = 8, 4
# The relative change in β_p by which the means' derivatives in log β_p are taken.
NUDGE = 1e-4
FULL_PASSES = 3


def minibatch(time: int, window: int) -> np.ndarray:
    """The ages of the points that the step at `time` learns from. The older points take turns."""
    stride = max(1, math.ceil((window - ANCHOR_PERIOD) / OLDER_POINTS))
    return np.array([*range(ANCHOR_PERIOD), *range(ANCHOR_PERIOD + 2 * time % stride, window, stride)])


def minibatch_weights(inside: np.ndarray, lengths: np.ndarray, window: int) -> np.ndarray:
    """The older points that are `inside` (R, n) a segment of so many `lengths` (R,) stand for all its older ones."""
    weight, older = inside.astype(float), np.minimum(lengths, window) - ANCHOR_PERIOD
    weight[:, ANCHOR_PERIOD:] *= (older / np.maximum(weight[:, ANCHOR_PERIOD:].sum(1), 1))[:, None]
    return weight


def assign(parameters: NIG, value: NIG) -> None:
    for parameter, part in zip(parameters, value, strict=True):
        parameter.copy_(part)


class NaturalSVRG:
    """Steps the `parameters` (R, M, F) that it is given, in place.

    With g_i(θ) the natural gradient of point i's gain, the optimum has the natural parameters η = η₀ + Σ g_i(θ). Each
    posterior has an `anchor` θ̃, and `total` is that sum at the anchor, over the points before it. Points in the window
    are brought up to date when the anchor moves, and one that has left keeps its last value. `sensitivity` is the
    means' derivative in log β, if the optimiser `tracks_beta`.
    """

    def __init__(self, prior: NIG, hypotheses: int, prior_rate: float, tracks_beta: bool) -> None:
        self.prior_rate, precision = prior_rate, prior.covariance.diagonal(0, -2, -1).reciprocal().diag_embed()
        self.at_prior = {f"anchor_{name}": part for name, part in prior._asdict().items()}
        self.at_prior |= {"precision": precision, "total": nig.natural(prior, precision)}
        self.at_prior |= {"sensitivity": torch.zeros_like(prior.mean)} if tracks_beta else {}
        self.state = {name: part.expand(hypotheses, *part.shape).clone() for name, part in self.at_prior.items()}
        self.anchor = NIG._make(self.state[f"anchor_{name}"] for name in NIG._fields)
        # Of the last step: the minibatch's natural gradient, and what was left of it beside the anchor's.
        self.gradients: dict[str, Tensor] = {}

    def reset(self, r: int | slice) -> None:
        for name, value in self.at_prior.items():
            self.state[name][r] = value

    def _move(self, parameters: NIG, target: Tensor) -> None:
        value, precision = nig.natural_step(parameters, self.state["precision"], target, self.prior_rate)
        assign(parameters, value)
        self.state["precision"] = precision

    def step(self, parameters: NIG, batch: Design, beta: Tensor, weight: Tensor, counted: Tensor) -> None:
        """η ← total + Σ weight_i (g_i(θ) - counted_i g_i(θ̃)), where the `counted` (n,) points are in the total."""
        both = NIG(*map(torch.stack, zip(parameters, self.anchor, strict=True)))
        now, at_anchor = nig.natural_gradient(both, batch, beta, torch.stack([weight, weight * counted]))
        self.gradients = {"minibatch_gradient": now, "variance_reduced_gradient": now - at_anchor}
        self._move(parameters, self.state["total"] + self.gradients["variance_reduced_gradient"])

    def converge(self, parameters: NIG, window: Design, beta: Tensor, weight: Tensor) -> None:
        """η ← η₀ + Σ g_i(θ) over the whole window, several times: the full optimisation that `step` stands in for."""
        for _ in range(FULL_PASSES):
            self._move(parameters, self.at_prior["total"] + nig.natural_gradient(parameters, window, beta, weight))

    def move_anchor(self, parameters: NIG, window: Design, beta: Tensor, weight: Tensor, old_beta: Tensor) -> None:
        """`step` over the whole window, from which the total is renewed and θ̃ ← θ. The total was at `old_beta`."""
        state, counted = self.state, torch.arange(weight.shape[-1]) >= ANCHOR_PERIOD
        gradient = nig.natural_gradient(parameters, window, beta, weight)
        total = state["total"] + (gradient - nig.natural_gradient(self.anchor, window, old_beta, weight * counted))
        precision = state["precision"]
        assign(self.anchor, parameters)
        self._move(parameters, total)
        # Points that have left the window cannot correct a total that has become no distribution, so the step's does.
        state["total"] = torch.where(weight[..., -1:] > 0, nig.natural(parameters, state["precision"]), total)
        if "sensitivity" in state:
            target = total - gradient + nig.natural_gradient(self.anchor, window, beta * (1 + NUDGE), weight)
            nudged = nig.natural_step(self.anchor, precision, target, self.prior_rate)[0]
            state["sensitivity"] = (nudged.mean - parameters.mean) / NUDGE
