"""Training a `TableModel`'s networks, and solving its regression. Every epoch ends with a model that can predict."""

import math
import time
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import torch

from mvdp_torch.core.inputs import Rows
from mvdp_torch.models.table.encoder.ramps import SAMPLE_ROWS
from mvdp_torch.models.table.rows import backbone_rows, regression_elbo, to_latent, usable
from mvdp_torch.posteriors.base import Statistics, add_up
from mvdp_torch.training.algorithms.base import Algorithm, Stepper
from mvdp_torch.training.settings import FitSettings
from mvdp_torch.training.source import seeded
from mvdp_torch.training.table.conditioning import condition_effects, fit_group_levels, start_head
from mvdp_torch.training.table.networks import NetworkDescent
from mvdp_torch.training.table.regression import RegressionFit
from mvdp_torch.training.table.start import of_whole_groups, start_regression

# An epoch has at least this many steps, even on a small table, since its end costs a pass over the rows.
EPOCH_STEPS = 160
# While the networks still change, the head is refitted to this many rows only.
INTERIM_ROWS = 1024
# The linear regression has a fixed size, and gains nothing from more rows than this.
REGRESSION_ROWS = 100_000
BLOCK_ROWS, CHUNKS_PER_BLOCK = 8192, 5


class BackboneFit(Algorithm):
    """Trains the `backbone` of its model. The head's own optimizer takes over when this is finished.

    After each epoch that improved the networks, the backbone takes the best of them, and the linear regression and the
    head are refitted to match. If nothing `is_watched` between epochs, that is done after the first and the last only.
    """

    is_watched = True

    changing = (*Algorithm.changing, "published", "elbo", "seconds", "regression_facts")

    def __init__(self, model: Any, settings: FitSettings) -> None:
        super().__init__(model)
        self.backbone, self.descent = (
            model.backbone,
            NetworkDescent(model.backbone, model.config["lr"], model.config["max_steps"]),
        )
        self.regression, self.regression_facts = RegressionFit(model, settings), dict[str, Any]()
        self.view, self.curves = partial(backbone_rows, model), self.descent.curves
        self.optimizer, self.published, self.seconds = self.descent.optimizer, math.inf, 0.0

    def _regression_rows(self) -> Iterator[Rows]:
        """This process's chunks of the rows that the linear regression learns from."""
        thinned = slice(None, None, math.ceil(self.source.num_rows / REGRESSION_ROWS))
        return (rows.take(thinned) for rows in self.source.encoded())

    def _condition_effects(self, final: bool) -> None:
        condition_effects(self.model, self.source.store.blocks(BLOCK_ROWS), self.source.group.gather, final)

    def _basis_statistics(self) -> Statistics:
        """Summed over blocks of several chunks, since each call allocates a Gram matrix for every fold."""
        chunks = self._regression_rows()
        blocks = (Rows.joined([first, *islice(chunks, CHUNKS_PER_BLOCK - 1)]) for first in chunks)
        return self.source.group.sum(add_up(map(self.backbone.basis_statistics, blocks)))

    def _shuffled(self, size: int, generator: torch.Generator) -> Rows:
        rows, _ = self.source.refinement_rows(size, in_order=False)
        return rows.take(torch.randperm(len(rows.x), generator=generator))

    @torch.no_grad()
    def fit_regression(self, fresh: bool, recording: bool, stepper: Stepper) -> None:
        """The first stage. Every process fits the same sample."""
        model, source, generator = self.model, self.source, seeded(self.seed, 0, 2)
        model.screen.settle(source.store.blocks(BLOCK_ROWS), source.group.gather)
        rows = self._shuffled(model.max_refinement_rows if model.roles.groups else SAMPLE_ROWS, generator)
        rows = of_whole_groups(rows, self.backbone.roles.columns.groups)
        latent = to_latent(model, usable(model, rows))
        start = start_regression(model, latent, seeded(self.seed, 1, 2) if fresh else None)
        if fresh:
            observed = Rows(latent.x, latent.observed.values, latent.weight).with_weight()
            self.backbone.fit_folds(observed, recording, source.num_rows)
        self.regression_facts = self.regression.run(rows, start, stepper, generator)
        source.group.share_state(model)
        self._condition_effects(final=False)

    @torch.no_grad()
    def begin(self, saved: Any = None) -> None:
        """Start the networks once the regression is fitted, or go on from a `state` that was `saved` since."""
        source, backbone, generator = self.source, self.backbone, seeded(self.seed, 0, 2)
        self._rows = self._shuffled(SAMPLE_ROWS, generator)
        self._sample = source.view(self._rows).with_weight()
        self._solver = backbone.solver(self._basis_statistics())
        self._losses = {
            "refinement/linear_loss": float(self._solver.error(self._solver.fold_lines).mean()),
            "refinement/kernel_loss": float(self._solver.error(self._solver.fold_loc).mean()),
        }
        self.descent.start(self._sample, round(source.num_rows / float(backbone.folds.copies)), source.group, generator)
        if saved is None:
            backbone.start_linear(self._solver, self._sample)
        else:
            self.load_state(saved)

    def state(self) -> dict[str, Any]:
        """It is empty until the regression is fitted."""
        if not self.regression_facts:
            return {}
        return {name: getattr(self, name) for name in self.changing} | {"descent": self.descent.state()}

    def load_state(self, state: dict[str, Any]) -> None:
        # A fit of format 3 took no steps of the regression.
        super().load_state({"regression_facts": {"steps": 0, "batches": 1, "elbo": 0.0}} | state | {"optimizer": None})
        self.descent.load_state(state["descent"])

    def step(self, batch: Rows, scale: float, stepper: Stepper) -> None:
        source, descent, start = self.source, self.descent, time.perf_counter()
        if descent.finished:
            stepper(self.optimizer, self.optimizer.zero_grad)
            return
        generator = seeded(self.seed, self.epoch, self.steps_done, source.group.rank, 2)
        # A lone batch stands for all the rows.
        count = math.ceil(source.num_rows / BLOCK_ROWS) if self.num_batches == 1 else 1
        steps = max(EPOCH_STEPS, source.num_rows / descent.batch_rows) / (self.num_batches * count)
        for rows in [batch] if count == 1 else source.minibatches(count, generator):
            with torch.autocast(rows.x.device.type, enabled=False):
                descent.train(Rows.joined(source.encode(rows)), math.ceil(steps), stepper, generator)
        self.seconds += time.perf_counter() - start

    @torch.no_grad()
    def publish(self) -> None:
        """Copy the best networks into the model, and refit the linear regression and the head to them."""
        backbone, descent = self.backbone, self.descent
        if descent.steps or backbone.networks:
            networks = descent.best or backbone.networks
            backbone.networks.load_state_dict(networks.state_dict())
            if backbone.is_real:
                sums = add_up(backbone.network_statistics(rows, networks) for rows in self._regression_rows())
                backbone.linear.add_networks(self._solver, self.source.group.sum(sums))
        backbone.measure_importance(self._sample)
        if self.finished:
            self._condition_effects(final=True)
            fit_group_levels(self.model, self._rows)
        rows = self._rows if self.finished else self._rows.take(slice(INTERIM_ROWS))
        self.published, self.elbo = descent.loss, start_head(self.model, rows, self.source.count, self.finished)
        if self.finished:
            count, rows = self.source.count, rows.take(slice(2 * INTERIM_ROWS))
            self.regression_facts["elbo"] = float(regression_elbo(self.model, rows, count)) / count
        self.source.group.share_state(self.model)

    @property
    def is_stale(self) -> bool:
        """Whether there are better networks than the model's."""
        return self.descent.loss < self.published

    @property
    def _held_back_loss(self) -> float:
        """The networks' validation loss; without networks, the log of the linear regression's error."""
        return self.descent.loss if self.descent.best else float(self.backbone.linear.error.log().mean())

    def end_epoch(self) -> dict[str, float]:
        self.finished = self.descent.finished
        if self.finished or (self.is_stale and (self.is_watched or not self.epoch)):
            self.publish()
        progress = {
            "refinement/held_back_loss": self._held_back_loss,
            "refinement/open_columns": self.descent.open_columns,
        }
        return (
            self._losses
            | progress
            | {"train/elbo": self.elbo, "train/active_components": self.model.num_active_components}
        )

    def outcome(self) -> dict[str, Any]:
        facts = {"steps": self.descent.steps, "held_back_loss": self._held_back_loss, "seconds": self.seconds}
        return facts | {"networks_weight": self.backbone.linear.weight.tolist()} if self.backbone.is_real else facts
