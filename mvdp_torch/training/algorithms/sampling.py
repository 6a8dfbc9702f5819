"""Running Gibbs chains side by side: an epoch is one sweep of each."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows, check_counts, check_gamma_prior
from mvdp_torch.core.plain import plain
from mvdp_torch.errors import FitWarning, InputError
from mvdp_torch.samplers import effective_sample_size, r_hat
from mvdp_torch.samplers.base import Random
from mvdp_torch.samplers.diagnostics import MIN_DRAWS
from mvdp_torch.samplers.urn import Concentration
from mvdp_torch.training.algorithms.base import Algorithm, ClosureOptimizer, Stepper
from mvdp_torch.training.algorithms.natural import NaturalGradient
from mvdp_torch.training.source import RowSource
from mvdp_torch.training.stores import RowsInMemory

MAX_R_HAT = 1.1


class Gibbs(Algorithm):
    """After `burn_in` sweeps, each chain keeps every `thin`-th state until it has `draws`.

    α has the gamma prior `concentration_prior`, a shape and a rate; with None it stays at the model's value.
    With `finish_variational`, the first chain's last state starts a variational fit, which replaces the draws.
    """

    changing = (*Algorithm.changing, "kept", "traces")

    def __init__(
        self,
        model: Any,
        chains: int = 2,
        burn_in: int = 500,
        draws: int = 50,
        thin: int = 10,
        concentration_prior: Sequence[float] | None = (4.0, 1.0),
        finish_variational: bool = False,
    ) -> None:
        super().__init__(model)
        if model.sampler is None:
            raise InputError(f"{type(model).__name__} has no sampler, so 'gibbs' cannot fit it; use 'svrg'.")
        check_counts(chains=chains, draws=draws, thin=thin)
        check_counts(least=0, burn_in=burn_in)
        if not isinstance(finish_variational, bool):
            raise InputError(f"finish_variational must be True or False, not {finish_variational!r}.")
        self.finish_variational = finish_variational
        self.prior = (
            None if concentration_prior is None else check_gamma_prior("concentration_prior", concentration_prior)
        )
        self.num_chains, self.burn_in, self.thin = chains, burn_in, thin
        self.max_epochs, self.optimizer = burn_in + draws * thin, ClosureOptimizer(model)

    def attach(self, source: RowSource, loader_batches: int | None = None) -> None:
        super().attach(source, loader_batches)
        if not isinstance(source.store, RowsInMemory):
            raise InputError("Optimizer 'gibbs' keeps every row in memory, so it cannot take a stream; use 'svrg'.")
        self.rows = source.view(source.store.rows).repeated()

    def _ascend(self, max_epochs: int) -> NaturalGradient:
        """Fit the variational posterior from where it stands, as the default optimizer would."""
        ascent = NaturalGradient(self.model)
        ascent.attach(self.source)
        ascent.start(self.seed, self.tolerance, fresh=False)
        ascent.run(max_epochs)
        return ascent

    @torch.no_grad()
    def start(self, seed: int, tolerance: float, fresh: bool) -> None:
        super().start(seed, tolerance, fresh)
        if fresh and self.model.sampler.pilot_epochs:
            self._ascend(self.model.sampler.pilot_epochs)
        alpha = self.model.config["concentration"]
        self.chains = [
            self.model.sampler(self.model, self.rows, Random((seed, chain)), Concentration(alpha, self.prior))
            for chain in range(self.num_chains)
        ]
        self.kept: list[dict[str, Tensor]] = []
        self.traces: list[list[dict[str, float]]] = []

    def state(self) -> dict[str, Any]:
        return super().state() | {"chains": [chain.state() for chain in self.chains]}

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)
        for chain, saved in zip(self.chains, state["chains"], strict=True):
            chain.load_state(saved)

    @torch.no_grad()
    def step(self, batch: Rows, scale: float, stepper: Stepper) -> None:
        stepper(self.optimizer, lambda: [chain.sweep() for chain in self.chains])

    @torch.no_grad()
    def end_epoch(self) -> dict[str, float]:
        traces = [plain(chain.trace()) for chain in self.chains]
        past_burn_in = self.epoch + 1 - self.burn_in
        if past_burn_in > 0:
            self.traces.append(traces)
            if past_burn_in % self.thin == 0:
                self.kept += [chain.draw() for chain in self.chains]
        # Callbacks that score the model as it goes see the chains' present states.
        self._install([chain.draw() for chain in self.chains])
        self.finished = self.epoch + 1 == self.max_epochs
        progress = {f"train/{name}": float(np.mean([trace[name] for trace in traces])) for name in traces[0]}
        for index, trace in enumerate(traces):
            progress |= {f"trace/{name}/chain_{index}": value for name, value in trace.items()}
        return progress

    def _install(self, draws: list[dict[str, Tensor]]) -> None:
        joined = {name: torch.cat([draw[name] for draw in draws]) for name in draws[0]}
        joined["draw"] = torch.repeat_interleave(torch.tensor([len(draw["log_weights"]) for draw in draws]))
        self.model.draws.replace(joined)
        self.model.draws.to(self.model.initialized.device)

    @torch.no_grad()
    def outcome(self) -> dict[str, Any]:
        self.chains[0].start_variational()
        if self.finish_variational:
            self.model.draws.replace({})
            return self._ascend(NaturalGradient.max_epochs).outcome()
        self._install(self.kept or [chain.draw() for chain in self.chains])
        names = self.traces[0][0] if len(self.traces) >= MIN_DRAWS else {}
        series = {name: np.array([[trace[name] for trace in sweep] for sweep in self.traces]).T for name in names}
        r_hats = {name: r_hat(values) for name, values in series.items()}
        worst = max(r_hats, key=r_hats.__getitem__, default=None)
        mixed = worst is not None and r_hats[worst] <= MAX_R_HAT
        if worst is None or not self.kept:
            warnings.warn("The chains stopped before or just after burn-in; run more sweeps.", FitWarning, stacklevel=3)
        elif not mixed:
            message = f"The chains disagree (R-hat of {worst} is {r_hats[worst]:.2f}); raise burn_in and draws."
            warnings.warn(message, FitWarning, stacklevel=3)
        sizes = {name: effective_sample_size(values) for name, values in series.items()}
        return {"converged": self.finished and mixed, "r_hat": r_hats, "ess": sizes}
