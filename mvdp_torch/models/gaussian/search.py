"""Delete, merge and split moves that infer a mixture's number of components.

Everything is computed from summed statistics, so it works alike on rows in memory, on a stream and across processes.
A move is kept only if the exact ELBO rises.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.models.gaussian.posterior import MixturePosterior
from mvdp_torch.models.gaussian.products import Products
from mvdp_torch.posteriors.base import Statistics, Total, add_up
from mvdp_torch.posteriors.mniw import MNIW
from mvdp_torch.posteriors.mniw_factor import ROUNDING

TRIAL_ITERATIONS = 2
SPLIT_ITERATIONS = 6
MIN_GAIN = 1e-3
EMPTY_COUNT = 1e-6


class State(NamedTuple):
    """Assignments, known by their moments (K, F) and entropy, with the optimal posterior for them and its ELBO."""

    moments: Tensor
    optima: list[MNIW]
    evidence: Tensor
    entropy: float
    elbo: float
    order: Tensor  # (K,): where each component was in the moments given, which are sorted here


class ComponentSearch:
    """One round of moves on `posterior`, over the rows that `total` sums."""

    def __init__(self, posterior: MixturePosterior, total: Total, generator: torch.Generator) -> None:
        self.posterior, self._total, self.generator = posterior, total, generator

    def total(self, function: Callable[[Products], Statistics]) -> Statistics:
        return self._total(lambda chunk: add_up(map(function, chunk.pieces)))

    @torch.no_grad()
    def run(self, patience: int) -> bool:
        """Move the posterior, giving up on removals after `patience` failures in a row. True if a move was kept."""
        start = self._assign(self.posterior.coefficients())
        state = self._iterate(start)
        # What iterating alone would gain must not be credited to a move.
        drift = max(state.elbo - start.elbo, 0.0)
        size = len(state.moments)
        state = self._shrink(state, TRIAL_ITERATIONS * drift + MIN_GAIN, patience)
        moved = len(state.moments) < size
        for principal in (True, False):
            size = len(state.moments)
            state = self._split(state, principal)
            if len(state.moments) > size:
                moved = True
                break
        if moved:
            self.posterior.update(Statistics(moments=state.moments))
        return moved

    def _state(self, moments: Tensor, entropy: float) -> State:
        # Stick-breaking weights are likeliest in order of size.
        order = moments[:, 0].argsort(descending=True, stable=True)
        moments = moments[order]
        optima = self.posterior.optima(moments)
        evidence = self.posterior.log_evidence(optima)
        elbo = float(evidence.sum() + self.posterior.weights.log_evidence(moments[:, 0])) + entropy
        return State(moments, optima, evidence, entropy, elbo, order)

    def _coefficients(self, state: State) -> Tensor:
        weights = self.posterior.weights
        return self.posterior.coefficients_of(state.optima, weights.expected_log(weights.optimum(state.moments[:, 0])))

    def _assign(self, coefficients: Tensor) -> State:
        sums = self.total(lambda rows: rows.expectation(coefficients))
        return self._state(sums["moments"], float(sums["log_likelihood"] - (coefficients * sums["moments"]).sum()))

    def _iterate(self, state: State) -> State:
        return self._assign(self._coefficients(state))

    def _shrink(self, state: State, margin: float, patience: int) -> State:
        """Try the most promising deletions and merges, each followed by a few iterations."""
        used = state.moments[:, 0] > min(EMPTY_COUNT, float(state.moments[0, 0]) / 2)
        if not used.all():
            state = self._state(state.moments[used], state.entropy)
        names = list(range(len(state.moments)))
        failures, touched = 0, set[int]()
        for members in self._removals(state):
            if failures >= patience or len(names) == 1:
                break
            if touched.intersection(members):
                continue
            trial, trial_names = self._remove(state, names, members)
            if trial.elbo > state.elbo + margin:
                state, names, failures = trial, trial_names, 0
                touched.update(members)
            else:
                failures += 1
        return state

    def _remove(self, state: State, names: list[int], members: tuple[int, ...]) -> tuple[State, list[int]]:
        """Delete one component or merge it into another, then iterate. `names` follow the components as they sort."""
        moments, gone = state.moments.clone(), names.index(members[0])
        if len(members) == 2:
            moments[names.index(members[1])] += moments[gone]
        trial = self._state(torch.cat([moments[:gone], moments[gone + 1 :]]), 0.0)
        names = [(names[:gone] + names[gone + 1 :])[index] for index in trial.order.tolist()]
        for _ in range(TRIAL_ITERATIONS):
            trial = self._iterate(trial)
            names = [names[index] for index in trial.order.tolist()]
        return trial, names

    def _removals(self, state: State) -> list[tuple[int, ...]]:
        """Merges (j, k) and deletions (k,) by turns, each best first by an estimate of its gain."""
        size = len(state.moments)
        if size == 1:
            return []
        coefficients = self._coefficients(state)

        def overlaps(rows: Products) -> Statistics:
            logits = rows.evaluate(coefficients)
            root = (logits.log_softmax(0) / 2).clamp_min(-100).exp()
            best, owner = logits.topk(2, dim=0)
            # If its component is deleted, a row's log likelihood falls to about that under its second best.
            lost = rows.weighted(best[0] - best[1])
            return Statistics(
                overlap=rows.weighted(root) @ root.T, lost=logits.new_zeros(size).index_add_(0, owner[0], lost)
            )

        sums = self.total(overlaps)
        counts, overlap = state.moments[:, 0], sums["overlap"]
        first, second, merged = self.posterior.merged_evidence(state.moments)
        # 2 log 2 √(pq) is a close upper bound on the entropy that merging p and q gives up.
        merge_gain = merged - state.evidence[first] - state.evidence[second] - math.log(4) * overlap[first, second]
        merge_gain -= _log_split_odds(counts[first], counts[second], self.posterior.weights.concentration)
        kl = (coefficients * state.moments).sum(1) - state.evidence
        kl -= counts * (counts / counts.sum()).clamp_min(1e-300).log()
        delete_gain = kl - sums["lost"]
        merges = [(int(second[i]), int(first[i])) for i in merge_gain.argsort(descending=True)[:size]]
        deletions = [(int(k),) for k in delete_gain.argsort(descending=True)]
        return [move for pair in zip(merges, deletions, strict=False) for move in pair]

    def _cuts(self, moments: Tensor, principal: bool) -> Tensor:
        """A plane (K, D) through each component: across its longest axis, or at random in its whitened space."""
        mean, variances, from_axes = self.posterior.layout.principal_axes(moments)
        scores = torch.zeros_like(variances)
        scores[:, -1] = 1
        if not principal:
            noise = torch.randn(variances.shape, generator=self.generator, dtype=torch.float64).to(variances)
            floor = variances[:, -1:] * 1e-8 + 1e-30
            # Directions without variance hold only rounding error.
            scores = torch.where(variances > floor, noise / variances.sqrt(), 0.0)
        normal = from_axes(scores[:, None])[:, 0]
        return torch.cat([-(normal * mean).sum(1, keepdim=True), normal], 1)

    def _split(self, state: State, principal: bool) -> State:
        """Try to split every component at once, each within its own share of the rows, and keep those that gain."""
        posterior, size = self.posterior, len(state.moments)
        room = posterior.capacity - size
        if room == 0:
            return state
        parents, cuts = self._coefficients(state), self._cuts(state.moments, principal)

        def cut(rows: Products) -> Statistics:
            rows = rows.given(parents)
            share, log_likelihood = rows.assign(parents)
            first = (rows.project(cuts).sign() * 30).sigmoid()
            return Statistics(first=rows.sum(share * first), whole=rows.sum(share), log_likelihood=log_likelihood)

        def divide(rows: Products) -> Statistics:
            rows = rows.given(parents)
            return rows.divide(rows.assign(parents)[0], both, last)

        sums = self.total(cut)
        whole, squares = sums["whole"], posterior.layout.squares
        entropy = float(sums["log_likelihood"] - (parents * whole).sum())
        # Far from the origin, the rounding error of a difference would otherwise pass for a negative variance.
        padded = whole.index_add(1, squares, whole[:, squares], alpha=ROUNDING)
        first, second = sums["first"], padded - sums["first"]
        for iteration in range(SPLIT_ITERATIONS):
            halves, last = torch.cat([first, second]), iteration == SPLIT_ITERATIONS - 1
            both = posterior.coefficients_of(posterior.optima(halves), (halves[:, 0].clamp_min(0) + 1).digamma())
            sums = self.total(divide)
            first, second = sums["first"], padded - sums["first"] + sums["surplus"]
        gain = posterior.log_evidence(posterior.optima(first)) + posterior.log_evidence(posterior.optima(second))
        gain += sums["entropy"] - posterior.log_evidence(posterior.optima(whole))
        gain += _log_split_odds(first[:, 0], second[:, 0], posterior.weights.concentration)
        unsplit = self._state(whole, entropy)
        count = min(room, int((gain > MIN_GAIN).sum()))
        while count:
            chosen = gain.topk(count).indices
            moments = torch.cat([whole.index_copy(0, chosen, first[chosen]), second[chosen]])
            trial = self._state(moments, entropy + float(sums["entropy"][chosen].sum()))
            if trial.elbo > unsplit.elbo + MIN_GAIN:
                return trial
            count //= 2
        return unsplit


def _log_split_odds(first: Tensor, second: Tensor, concentration: float) -> Tensor:
    """About how much the weights' share of the ELBO changes when one component becomes two with these counts."""
    first, second = first.clamp_min(0) + 1, second.clamp_min(0) + 1
    return first.lgamma() + second.lgamma() - (first + second).lgamma() + first.new_tensor(concentration).log()
