"""The first stage of a `TableModel`'s fit: natural-gradient steps of its robust regression, on a sample of the rows."""

import math
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows
from mvdp_torch.models.table.model import TableModel
from mvdp_torch.models.table.outliers import Expected
from mvdp_torch.models.table.regression import Coefficients, Design
from mvdp_torch.models.table.ridge import leave_one_out
from mvdp_torch.models.table.rows import in_user_units, to_latent, usable, working_targets
from mvdp_torch.optim import VBEM, NaturalSVRG
from mvdp_torch.posteriors import Statistics
from mvdp_torch.training.algorithms.base import Stepper
from mvdp_torch.training.algorithms.natural import STEP_SIZE
from mvdp_torch.training.settings import FitSettings

# Each step factorises the precision, so an epoch has at most MAX_STEPS, even if it then misses some rows.
BATCH_ROWS, DEFAULT_STEPS, MAX_STEPS = 512, 4, 32
MAX_EPOCHS, MIN_GAIN = 6, 2e-3


class RegressionFit:
    """Variance-reduced steps on minibatches for the optimizer "svrg", and for any other the closed form.

    Attributes:
        curves: The ELBO a row after each step, as estimated from its minibatch, with the step's number.
    """

    def __init__(self, model: TableModel, settings: FitSettings) -> None:
        self.model, self.options, self.posterior = (
            model,
            settings.options,
            Coefficients(model.backbone, model.linearisation),
        )
        self.optimizer: Any = VBEM(self.posterior)
        if settings.optimizer == "svrg":
            self.optimizer = NaturalSVRG(self.posterior, self.options["step_size"] or STEP_SIZE)
        self.curves: list[tuple[int, dict[str, float]]] = []

    def _batches(self, num_rows: int) -> int:
        if not isinstance(self.optimizer, NaturalSVRG):
            return 1
        return math.ceil(num_rows / (self.options["batch_size"] or max(BATCH_ROWS, num_rows / DEFAULT_STEPS)))

    def _design(self, rows: Rows, features: Tensor, offset: Tensor, scale: Tensor) -> Design:
        latent = to_latent(self.model, usable(self.model, rows))
        return Design(
            features,
            latent.observed,
            offset,
            (latent.weight / self.model.backbone.folds.copies / scale.mean(1)).double(),
        )

    @torch.no_grad()
    def run(self, rows: Rows, start: Tensor, stepper: Stepper, generator: torch.Generator) -> dict[str, Any]:
        """Fit to distinct, shuffled, checked `rows`, whose mean at the `start` is (n, o), and describe the fit."""
        model, posterior, batches = self.model, self.posterior, self._batches(len(rows.x))
        latent = to_latent(model, usable(model, rows))
        offset, scale = (part.double() for part in working_targets(model, latent, start)[2:])
        design = self._design(rows, model.backbone.expand(latent.x, whole=True).double(), offset, scale)
        statistics = posterior.statistics(design, start + offset)
        posterior.learn_prior(statistics, afresh=True)
        self.steps, self.count, is_exact = 0, float(design.weight.sum()), design.observed.is_normal
        if not is_exact:
            # From the prior's mean, a Newton step would overshoot.
            posterior.update(statistics)
        for epoch in range(MAX_EPOCHS):
            if epoch or not is_exact:
                posterior.learn_prior(statistics := posterior.statistics(design), afresh=False)
            else:
                statistics["deviance"] = design.weight @ model.linearisation.deviance(design.observed, offset)
            is_rising = self._epoch(design, statistics, batches, stepper, generator)
            if model.screen and model.screen.review(rows, model.backbone.basis, self._expected(latent.x, design)):
                design = self._design(rows, design.features, offset, scale)
            elif not is_rising:
                break
        self.optimizer.state.clear()
        if model.linearisation:
            model.linearisation.assign(loc=posterior.loc)
        return {"steps": self.steps, "batches": batches, "elbo": self.curves[-1][1]["regression/elbo"]}

    def _epoch(
        self, design: Design, statistics: Statistics, batches: int, stepper: Stepper, generator: torch.Generator
    ) -> bool:
        """Step from the point whose `statistics` are given, and say whether another epoch could gain anything."""
        posterior, optimizer = self.posterior, self.optimizer
        origin = {name: value.clone() for name, value in posterior.state_dict().items()}
        # The sums of normal targets do not depend on q. One epoch is then enough, and a batch's are computed once.
        before = None if design.observed.is_normal else float(posterior.elbo(statistics))
        if batches == 1:
            optimizer.param_groups[0]["lr"] = 1.0
            self._record(design, stepper(optimizer, lambda: statistics))
        else:
            optimizer.set_anchor(statistics)
            for index in torch.randperm(len(design.weight), generator=generator).tensor_split(batches)[:MAX_STEPS]:
                batch, scale = design.take(index), len(design.weight) / len(index)
                e_step = partial(posterior.statistics, batch._replace(weight=batch.weight * scale))
                self._record(design, stepper(optimizer, cache(e_step) if before is None else e_step))
        if before is None:
            return False
        gain = (float(posterior.elbo(posterior.statistics(design))) - before) / self.count
        if not gain >= 0:
            posterior.load_state_dict(origin)
        return gain > MIN_GAIN

    def _record(self, design: Design, statistics: Statistics) -> None:
        deviance = design.weight @ self.model.linearisation.deviance(design.observed, self.posterior.mean(design))
        elbo = float(self.posterior.elbo(Statistics(statistics, deviance=deviance))) / self.count
        self.steps += 1
        self.curves.append((self.steps, {"regression/elbo": elbo}))

    def _expected(self, x: Tensor, design: Design) -> Expected:
        """What the regression expects of each row without it."""
        model, mean, root = self.model, self.posterior.mean(design), self.posterior.root.double()
        z, weight, _ = self.posterior.working(design, mean)
        leverage = (design.features @ root).square().sum(2).T.repeat_interleave(z.shape[1] // len(root), 1)
        fitted = mean - design.offset
        fitted, variance = leave_one_out(z.where(~z.isnan(), fitted), fitted, weight[:, None] * ~z.isnan(), leverage)
        if model.effects:
            effect = model.effects(model.backbone.roles.place(x))
            variance = variance + (1 + effect.ratio) * effect.scale - 1
        return Expected(in_user_units(model, x, fitted + design.offset), variance.sqrt(), design.features)
