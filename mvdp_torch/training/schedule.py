"""The course of one fit: the model's members side by side, then any refinement."""

import inspect
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice, repeat
from statistics import fmean
from typing import Any

import torch

from mvdp_torch.core.inputs import Rows, check_choice
from mvdp_torch.core.plain import plain
from mvdp_torch.models.trainable import RefinementRows, Rounds, Trainable
from mvdp_torch.training.algorithms import ALGORITHMS
from mvdp_torch.training.algorithms.base import Algorithm, ClosureOptimizer, Stepper
from mvdp_torch.training.distributed import ProcessGroup
from mvdp_torch.training.gross_rows import warn_of_gross_rows
from mvdp_torch.training.loaders import LoaderSteps
from mvdp_torch.training.settings import FitSettings, Step, check_same_in_all
from mvdp_torch.training.source import RowSource, seeded
from mvdp_torch.training.stores import RowStore

# The most rows that the measure of a recording's redundancy, and the review of a finished fit, look at.
MAX_ROWS, REVIEW_ROWS = 50_000, 3000
BLOCK_ROWS = 8192


def _merged(outcomes: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The members' total epochs, mean ELBO and worst diagnostics."""
    merged = {"epochs": sum(one["epochs"] for one in outcomes), "converged": all(one["converged"] for one in outcomes)}
    if "elbo" in outcomes[0]:
        merged["elbo"] = fmean(one["elbo"] for one in outcomes)
    for kind, worst in (("r_hat", max), ("ess", min)):
        if kind in outcomes[0]:
            merged[kind] = {name: worst(one[kind][name] for one in outcomes) for name in outcomes[0][kind]}
    return merged


class Schedule:
    """What `VariationalModule` does in each step. An epoch is one of every member, or a round of the refinement."""

    # Lightning does not step the optimizers, and a DataLoader is read once.
    automatic = rereads_loaders = False
    # The earliest format of a saved fit that it can go on from.
    earliest_format = 1

    def __init__(self, model: Trainable, settings: FitSettings) -> None:
        self.model, self.settings = model, settings
        algorithm = ALGORITHMS[settings.optimizer]
        self.members = [algorithm(member, **settings.options) for member in model.variational_members()]
        self.algorithms: list[Algorithm] = list(self.members)
        self._refiner = ClosureOptimizer(model)
        self.epoch, self.attached, self.started = 0, False, False
        self._progress: dict[int, dict[str, float]] = {}
        self._outcome: dict[str, Any] | None = None
        self._rounds: Rounds | None = None
        self._refined: dict[str, Any] | None = None
        self._loader: LoaderSteps | None = None

    @staticmethod
    def default_options(optimizer: str) -> dict[str, Any]:
        check_choice("optimizer", optimizer, ALGORITHMS)
        _, *parameters = inspect.signature(ALGORITHMS[optimizer]).parameters.values()
        return {parameter.name: parameter.default for parameter in parameters}

    def configure_optimizers(self, trainer: Any) -> list[Any]:
        return [one.optimizer for one in self.algorithms] + [self._refiner] * bool(self.model.fit_settings())

    @property
    def group(self) -> ProcessGroup:
        return self.source.group

    def fingerprints(self) -> list[str]:
        return self.group.gather(self.source.store.fingerprint)

    @property
    def source(self) -> RowSource:
        return self.algorithms[0].source

    @property
    def num_batches(self) -> int:
        return self.algorithms[0].num_batches

    def _is_running(self, algorithm: Algorithm) -> bool:
        return not algorithm.finished and algorithm.epoch < (self.settings.max_epochs or algorithm.max_epochs)

    @property
    def running(self) -> list[Algorithm]:
        return [algorithm for algorithm in self.algorithms if self._is_running(algorithm)]

    @property
    def steps_done(self) -> int:
        return min((algorithm.steps_done for algorithm in self.running), default=0)

    @property
    def between_stages(self) -> bool:
        """Whether the fit has ended, or its members have and its refinement has yet to begin."""
        return self.finished or (not self.running and self._rounds is None)

    @property
    def finished(self) -> bool:
        return not self.running and (not self._refines or self._refined is not None)

    @property
    def _recording(self) -> bool:
        return (self.redundancy or 1) > 1

    def attach_loader(self, trainer: Any, group: ProcessGroup) -> None:
        """Read the rows of the Trainer's training loader."""
        self._loader = LoaderSteps(trainer, self.model, self.settings.optimizer)
        self.attach(self._loader.store, group)

    def attach(self, store: RowStore, group: ProcessGroup, skipped: int = 0) -> None:
        """Take this process's rows. Every process must have the same settings and columns.

        `skipped` counts the user's rows that are not in the `store`, so that later rows are numbered as the user would.
        """
        self.redundancy = group.broadcast(self._choose_redundancy(store))
        self.weight_scale = self._weight_scale(store, group)
        store = store if self.weight_scale == 1 else store.scaled(self.weight_scale)
        for index, algorithm in enumerate(self.members):
            source = RowSource(
                algorithm.model, store, group, len(self.algorithms), partial(self.model.member_rows, member=index)
            )
            algorithm.attach(source, self._loader.num_batches if self._loader else None)
        self._fresh = group.broadcast(not (self.settings.warm_start and self.model.initialized))
        if prepare := self._preparation():
            rows, whole = self.source.refinement_rows(self.model.max_refinement_rows, in_order=False)
            if group.is_leader:
                prepare(RefinementRows(rows, whole, self._recording), self._fresh)
            group.share_state(self.model)
        check_same_in_all(group, self.description(), self.model.metadata.get("columns"))
        self.attached = True

    def _choose_redundancy(self, store: RowStore) -> float | None:
        if not self.model.fit_settings():
            return None
        return self.model.choose_redundancy(store.read(0, MAX_ROWS), sampled=self.settings.optimizer == "gibbs")

    def _weight_scale(self, store: RowStore, group: ProcessGroup) -> float:
        return 1 / (self.redundancy or 1)

    def _preparation(self) -> Callable[[RefinementRows, bool], None] | None:
        return self.model.prepare

    def description(self) -> dict[str, Any]:
        """All that decides the fit's course, apart from its rows."""
        member, settings = self.model.prototype, self.settings
        kind = {"model": type(member).__name__, "dtype": str(member.x_scaler.loc.dtype)}
        config = {f"model.{name}": value for name, value in member.config.items()}
        return plain(
            kind | {"processes": self.group.size} | config | settings.description() | self.model.fit_settings()
        )

    def start(self, trainer: Any, saved: Mapping[str, Any] | None = None) -> None:
        """Start the members, or go on from a `state` that was `saved` when the model was as it is now."""
        settings, states = self.settings, [] if saved is None else saved["members"]
        for algorithm in self.members:
            algorithm.model.fence.told = True
        for index, algorithm in enumerate(self.members):
            # The first member is the model that a fit of one would give.
            seed = seeded(settings.seed, index, 3).initial_seed() if index else settings.seed
            member, source = algorithm.model, algorithm.source
            if index < len(states) or self._is_started(member):
                algorithm.start(seed, settings.tolerance, fresh=False)
                if index < len(states):
                    algorithm.load_state(states[index])
                continue
            fresh = source.group.broadcast(not (settings.warm_start and member.initialized))
            if fresh:
                source.initialize_model(seed)
            else:
                # On a warm start, a shift of many rows is new data, and must not be left out as outliers.
                rows, _ = source.refinement_rows(REVIEW_ROWS, in_order=False)
                if source.group.is_leader:
                    member.fence.widen(source.view(rows))
            member.draws.replace({})
            source.agree_on_model()
            algorithm.start(seed, settings.tolerance, fresh)
        if saved is not None:
            self.epoch, self._progress = saved["epoch"], dict(saved["progress"])
            self._refined = None if self.running else saved["refined"]
        self._refines = self._refined is not None or self.model.start_refinement()
        warn_of_gross_rows(self.model, self.source.store.blocks(BLOCK_ROWS), self.source.store.place)
        self.started = True

    def _is_started(self, member: Any) -> bool:
        """Whether an earlier stage has given the `member` its start."""
        return False

    def state(self) -> dict[str, Any]:
        """All that `start` needs to go on, between two steps. An unfinished refinement begins again."""
        members = [algorithm.state() for algorithm in self.members]
        return {"epoch": self.epoch, "members": members, "progress": self._progress, "refined": self._refined}

    def batches(self) -> Iterator[list[Rows | None]]:
        """What is left of the epoch: for each step, a batch for every member that is running."""
        if not self.running:
            return iter([[]])
        each = [one.batches() if self._is_running(one) else repeat(None) for one in self.algorithms]
        return islice(map(list, zip(*each, strict=False)), self.steps_done, self.num_batches)

    def advance(self, batch: Any, index: int, last: bool, stepper: Stepper) -> Step:
        """Take the Trainer's batch of that `index`, which may be the `last` of its epoch."""
        if self._loader is None:
            last |= not self.running or self.steps_done + 1 == self.num_batches
            scale = float(self.num_batches)
        else:
            last |= index + 1 == self._loader.num_batches
            if (
                joined := self._loader.join(batch, index, last, self.num_batches if self.running else 1, self.source)
            ) is None:
                return Step()
            batch, scale = [joined[0]] * len(self.algorithms), joined[1] * self.weight_scale
        progress = self._step(batch, scale, stepper, last)
        # An ensemble's members would draw over each other.
        curves = [curve for one in self.algorithms[len(self.members) - 1 :] for curve in one.curves]
        for algorithm in self.algorithms:
            algorithm.curves.clear()
        return Step(curves=tuple(curves), progress=progress if last else None)

    def _step(self, batches: Sequence[Rows | None], scale: float, stepper: Stepper, last: bool) -> dict[str, float]:
        """Take a step, and after the `last` of an epoch return the figures to log."""
        progress = {}
        if self.running:
            index = self.steps_done
            for number, (algorithm, batch) in enumerate(zip(self.algorithms, batches, strict=True)):
                if batch is not None and self._is_running(algorithm) and algorithm.steps_done == index:
                    figures = algorithm.advance(batch, scale, stepper, last)
                    if algorithm not in self.members:
                        progress = figures
                    elif figures and not algorithm.model.quick:
                        self._progress[number] = figures
        elif last and not self.finished:
            progress = stepper(self._refiner, self._refinement_round)
        if not last:
            return {}
        self.epoch += 1
        members = [one for one in self._progress.values() if one]
        return {name: fmean(one[name] for one in members) for name in (members[0] if members else ())} | progress

    def _finish_members(self) -> dict[str, Any]:
        if self._outcome is None:
            for algorithm in self.members:
                algorithm.model.metadata["fit"] = {"epochs": algorithm.epoch, **algorithm.outcome()}
                algorithm.model.zero_grad()
                algorithm.source.clear_cache()
                algorithm.source.agree_on_model()
            self._outcome = _merged([one.model.metadata["fit"] for one in self.members if not one.model.quick])
        return self._outcome

    def _refinement(self) -> Rounds:
        """The first process refines, and the others take its result."""
        self._finish_members()
        source, start, recording = self.source, time.perf_counter(), self._recording
        data = RefinementRows(*source.refinement_rows(self.model.max_refinement_rows, recording), recording)
        rounds = self.model.refine(data, seeded(self.settings.seed, 0, 2))
        while True:
            try:
                progress, facts = next(rounds) if source.group.is_leader else {}, None
            except StopIteration as stop:
                progress, facts = {}, stop.value
            progress, facts = source.group.broadcast((progress, facts))
            if facts is not None:
                source.group.share_state(self.model)
                return {**facts, "seconds": time.perf_counter() - start} if facts else {}
            yield progress

    def _refinement_round(self) -> dict[str, float]:
        self._rounds = self._rounds or self._refinement()
        try:
            with torch.inference_mode(False), torch.no_grad():
                return next(self._rounds)
        except StopIteration as stop:
            self._refined = stop.value
            return {}

    def finish(self) -> Iterator[dict[str, float]]:
        """Complete the model, however early the members were stopped. Yields what the refinement has left to log."""
        outcome = self._finish_members()
        while self._refines and self._refined is None:
            yield self._refinement_round()
        data = RefinementRows(*self.source.refinement_rows(REVIEW_ROWS, in_order=True), recording=False)
        if self.source.group.is_leader:
            with torch.no_grad():
                self.model.review(data)
        if self.redundancy is not None:
            outcome = outcome | {"redundancy": self.redundancy}
        self.model.metadata["fit"] = outcome | ({"refinement": self._refined} if self._refined else {})

    def close(self) -> None:
        if self._loader is not None:
            self._loader.close()
