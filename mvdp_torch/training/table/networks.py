"""Training an encoder's networks by autograd, until the rows that they hold back stop improving.

Each network trains on all the folds but its own. Its loss is in units of the held-back error, so overfitting cannot
shrink the unit and thereby outweigh the penalty on the column scales. A running average of the weights is validated
every few steps, and the best one is kept.
"""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.swa_utils import get_ema_multi_avg_fn

from mvdp_torch.core.inputs import Rows
from mvdp_torch.models.table.backbone import Backbone
from mvdp_torch.models.table.encoder.networks import Networks
from mvdp_torch.models.table.encoder.readouts import MIN_VARIANCE
from mvdp_torch.models.table.folds import Folds
from mvdp_torch.models.table.settings import LR
from mvdp_torch.optim.muon import BatchedMuon
from mvdp_torch.posteriors import Statistics
from mvdp_torch.training.algorithms.base import Stepper, step_directly
from mvdp_torch.training.distributed import ProcessGroup

BATCH_ROWS, LARGE_BATCH_ROWS, LARGE_TABLE = 128, 256, 6000
# The weight decay is DECAY_ROWS over the number of rows, within these limits.
DECAY_ROWS, MIN_DECAY, MAX_DECAY = 500, 0.05, 0.5
# A small table gets no networks, since the kernels suffice. The budget of steps is 0 up to FEW_ROWS rows (or FEW_CELLS
# cells, for a wide table), rises quickly to MIN_STEPS, and then slowly to MAX_STEPS.
FEW_ROWS, STEPS_PER_ROW, FEW_CELLS, CELLS_PER_STEP = 200, 10, 2500, 8
MIN_STEPS, ROWS_PER_STEP, MAX_STEPS = 700, 12, 8000
# Validation runs every ROUND_STEPS. A plateau is PATIENCE steps, plus a share of those taken, without MIN_GAIN. The
# first plateau multiplies the step size by STEP_DECAY, and the second ends the training.
ROUND_STEPS, PATIENCE, PATIENCE_SHARE, MIN_GAIN, STEP_DECAY = 20, 60, 0.1, 0.004, 0.3
VALIDATION_ROWS = 4800
# The running average is updated every few steps. The newest step has at least the weight AVERAGING in it.
AVERAGING_PERIOD, AVERAGING = 4, 0.02
# The weight of one batch in the running estimate of the held-back error.
UNIT_RATE = 0.08
# A column scale never falls below MIN_SCALE, so that the column can still be learned. Below UNUSED_SCALE the column
# counts as unused.
MIN_SCALE, UNUSED_SCALE = 0.08, 0.12
# A column that matters only in interactions is learned late, so the floor is higher for the first EARLY_STEPS. The
# columns' floors sum to EARLY_SCALE_SUM, since each useless column adds noise.
EARLY_SCALE_SUM, MAX_EARLY_SCALE, EARLY_STEPS = 2.4, 0.4, 300
# The penalty on log(scale + SCALE_OFFSET) grows with the log of the number of columns, since the best of many useless
# ones looks useful. It is phased in over PENALTY_STEPS.
SCALE_STEP_SIZE, SCALE_PENALTY, SCALE_OFFSET, PENALTY_STEPS = 0.04, 1.5, 0.05, 100
# The scale of a column's ramps controls many weights, so its penalty is this many times as large.
RAMPS_PENALTY = 3.0
# Unused features are dropped once they make up this share of all the features.
MIN_DROP = 0.15


def step_budget(num_rows: int, columns: int, folds: int) -> int:
    wanted = max(STEPS_PER_ROW * (num_rows - FEW_ROWS), (num_rows * columns - FEW_CELLS) // CELLS_PER_STEP)
    return max(0, min(wanted, STEPS_PER_ROW * (num_rows - 4 * folds), MIN_STEPS + num_rows // ROWS_PER_STEP, MAX_STEPS))


class Examples(NamedTuple):
    """Rows in float32: features (n, F), targets (n, T), folds (n,) and weights (n,)."""

    features: Tensor
    targets: Tensor
    fold: Tensor
    weight: Tensor

    def take(self, index: Tensor) -> "Examples":
        return Examples._make(part[index] for part in self)

    def held_back(self, folds: Folds) -> tuple[Tensor, Tensor, Tensor]:
        """Each network's own features (M, F, m) and targets (M, T, m), and the rows' shares (M, m), which sum to 1."""
        index, used = folds.split(self.fold)
        weight = self.weight[index] * used
        return self.features[index].mT, self.targets[index].mT, weight / (weight.sum() + 1e-30)


class NetworkDescent:
    """Holds the networks as they are stepped, their running average, and the `best` average so far."""

    changing = ("steps", "loss", "mark", "marked_at", "slowed", "finished")

    def __init__(self, backbone: Backbone, lr: float, max_steps: int | None) -> None:
        self.backbone, self.readout, self.lr, self.max_steps = backbone, backbone.readout, lr, max_steps
        self.live, self.average, self.best = (backbone.networks.empty_like().float() for _ in range(3))
        live = self.live
        groups: list[dict[str, Any]] = [
            {"params": [live.first, live.last]},
            {"params": [live.first_bias, live.second_bias, live.last_bias, live.whitening], "weight_decay": 0.0},
            {"params": [live.column_scales], "weight_decay": 0.0},
        ]
        self.optimizer = torch.optim.AdamW(groups, lr, betas=(0.9, 0.95), fused=True)
        self.muon = BatchedMuon([live.second], lr)
        self.curves: list[tuple[int, dict[str, float]]] = []

    def start(self, sample: Rows, num_rows: int, processes: ProcessGroup, generator: torch.Generator) -> None:
        """Go on from the backbone's networks, if it has any. `sample` is the same in every process."""
        self.sample, self.num_rows, self.group = sample.take(slice(VALIDATION_ROWS)), num_rows, processes
        self.budget = step_budget(num_rows, int(self.backbone.sources.max()) + 1, self.live.size)
        self.budget = max(self.budget, MIN_STEPS * bool(self.backbone.monotone))
        if self.max_steps is not None:
            # Each network needs some rows to hold back.
            self.budget = self.max_steps * (num_rows >= 2 * self.live.size)
        self.batch_rows = BATCH_ROWS if num_rows < LARGE_TABLE else LARGE_BATCH_ROWS
        # `mark` is the loss at the last clear gain, which came at step `marked_at`.
        self.steps, self.marked_at, self.slowed, self.loss, self.mark = 0, 0, False, math.inf, math.inf
        backbone, live = self.backbone, self.live.to(sample.x.device)
        self.finished = not self.budget or not len(backbone.inputs.cell)
        if self.finished:
            return
        if backbone.networks:
            live.load_state_dict(backbone.networks.state_dict())
        else:
            targets = sample.y[:, :-1]
            bias, size = self.readout.first_bias(targets, live.size, generator), self.readout.centres(targets).shape[1]
            live.start(backbone.values(sample.x), backbone.sources, bias, size, generator)
            live.signs.replace({})
            if backbone.monotone:
                live.constrain(backbone.monotone["signs"], getattr(self.readout, "exclusive", False))
                if backbone.is_real:
                    features, y, fold, weight = self._examples(self.sample)
                    live.start_isotonic(features, self.readout.centres(y), fold, weight)
        for optimizer in (self.optimizer, self.muon):
            # Lightning may have loaded the optimizer state of a fit to other rows.
            optimizer.state.clear()
            for group, lr in zip(optimizer.param_groups, (LR, LR, SCALE_STEP_SIZE), strict=False):
                group["lr"] = lr * (self.lr / LR)
        decay = min(max(DECAY_ROWS / num_rows, MIN_DECAY), MAX_DECAY)
        self.optimizer.param_groups[0]["weight_decay"] = self.muon.param_groups[0]["weight_decay"] = decay
        self.average, self.best = copy.deepcopy(live), copy.deepcopy(live)
        self._validation = self._examples(self.sample).held_back(self.backbone.folds)
        self.loss = self.mark = self._score(self.average)

    def state(self) -> dict[str, Any]:
        parts: dict[str, Any] = {name: getattr(self, name) for name in ("live", "average", "best", "optimizer", "muon")}
        return {name: getattr(self, name) for name in self.changing} | {
            name: one.state_dict() for name, one in parts.items()
        }

    def load_state(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if name in self.changing:
                setattr(self, name, value)
            else:
                getattr(self, name).load_state_dict(value)
        if not self.finished:
            self._validation = self._examples(self.sample).held_back(self.backbone.folds)

    @property
    def open_columns(self) -> int:
        return (
            int((self.best.column_scales[0].mean(0) > UNUSED_SCALE).sum())
            if self.best
            else int(self.backbone.sources.max()) + 1
        )

    def _examples(self, rows: Rows) -> Examples:
        values, row_id, weight = self.backbone.locate(rows)
        return Examples(
            self.live.features(values).T.contiguous(), rows.y[:, :-1].float(), row_id % self.live.size, weight.float()
        )

    def _minibatches(self, count: int, generator: torch.Generator) -> Iterator[Tensor]:
        """Indices among `count` rows, in endless shuffled passes."""
        parts = max(1, round(count * self.group.size / self.batch_rows))
        while True:
            yield from torch.randperm(count, generator=generator).tensor_split(min(parts, count))

    def train(self, rows: Rows, steps: int, stepper: Stepper, generator: torch.Generator) -> None:
        """Take up to `steps` on minibatches of this process's `rows`. The first goes through the `stepper`."""
        examples, batches = self._examples(rows), self._minibatches(len(rows.x), generator)
        for step in range(steps):
            self.steps += 1
            closure = partial(self._set_gradients, examples.take(next(batches)), generator)
            (step_directly if step else stepper)(self.optimizer, closure)
            self._finish_step()
            if self.steps % ROUND_STEPS == 0 or self.steps == self.budget:
                self._validate()
                if self.finished:
                    return
                if len(self.live.source) < examples.features.shape[1]:
                    examples = self._examples(rows)

    def _set_gradients(self, batch: Examples, generator: torch.Generator) -> None:
        """Set the gradients of each network's loss on its training folds, averaged over the processes."""
        live, parameters = self.live, dict(self.live.named_parameters())
        held = batch.weight * (batch.fold == torch.arange(live.size, device=batch.fold.device)[:, None])
        trained = batch.weight - held
        losses = self.readout.losses(live, live(batch.features.T), batch.targets.T, generator)
        penalty = (
            SCALE_PENALTY
            * max(1, math.log(live.column_scales.shape[-1]))
            * min(1, self.steps / PENALTY_STEPS)
            / self.num_rows
        )
        whole, ramps = (live.column_scales + SCALE_OFFSET).log().sum((1, 2))
        loss = (losses.rows * (trained / (trained.sum(1, keepdim=True) + 1e-30))).sum() + penalty * (
            whole + RAMPS_PENALTY * ramps
        )
        gradients = torch.autograd.grad(loss, list(parameters.values()), materialize_grads=True)
        summed = Statistics(zip(parameters, gradients, strict=True))
        if losses.squares is not None:
            summed["squares"] = (losses.squares * held[:, None]).sum((0, 2)) / (held.sum() + 1e-30)
        if self.group.size > 1:
            summed = self.group.sum(summed) * (1 / self.group.size)
        for name, value in parameters.items():
            value.grad = summed[name]
        if "squares" in summed:
            live.unit.copy_(live.unit.square().lerp(summed["squares"] + MIN_VARIANCE, UNIT_RATE).sqrt())

    @torch.no_grad()
    def _finish_step(self) -> None:
        live, average = self.live, self.average
        self.muon.step()
        early = min(max(EARLY_SCALE_SUM / live.column_scales.shape[-1], MIN_SCALE), MAX_EARLY_SCALE)
        live.column_scales.clamp_(min=early if self.steps < EARLY_STEPS else MIN_SCALE)
        if self.steps % AVERAGING_PERIOD:
            return
        rate = AVERAGING_PERIOD * max(AVERAGING, 4 / (self.steps + 3 * AVERAGING_PERIOD))
        get_ema_multi_avg_fn(1 - rate)([*average.parameters(), average.unit], [*live.parameters(), live.unit], None)

    @torch.no_grad()
    def _score(self, networks: Networks, kept: Tensor | None = None) -> float:
        """The held-back loss, as the leader finds it, if only the `kept` features (F,) are used."""
        features, targets, shares = self._validation
        outputs = networks(features if kept is None else features * kept[:, None])
        losses = self.readout.losses(networks, outputs, targets, torch.Generator().manual_seed(0))
        return self.group.broadcast(self.readout.score(networks, losses, shares))

    def _validate(self) -> None:
        """Keep the average if it is the best so far, slow down or stop on a plateau, and drop unused features."""
        if (loss := self._score(self.average)) < self.loss:
            self.best, self.loss = copy.deepcopy(self.average), loss
        self.curves.append(
            (self.steps, {"networks/held_back_loss": loss, "networks/lr": self.muon.param_groups[0]["lr"]})
        )
        if loss < self.mark - MIN_GAIN:
            self.mark, self.marked_at = loss, self.steps
        stalled = self.steps - self.marked_at > PATIENCE + PATIENCE_SHARE * self.steps
        self.finished = self.steps >= self.budget or (stalled and self.slowed)
        if not self.slowed and (stalled or self.steps > 0.8 * self.budget):
            self.slowed, self.marked_at = True, self.steps - PATIENCE // 2
            for group in (*self.optimizer.param_groups, *self.muon.param_groups):
                group["lr"] *= STEP_DECAY
        if self.steps >= PENALTY_STEPS and not self.finished:
            self._drop_unused(loss)

    def _drop_unused(self, loss: float) -> None:
        """Drop the features that no network uses, unless that would raise the held-back `loss`."""
        kept = torch.minimum(*self.average.feature_scales()).amax((0, 1)) > UNUSED_SCALE
        if (
            not kept.any()
            or kept.float().mean() > 1 - MIN_DROP
            or self._score(self.average, kept) > loss + MIN_GAIN / 2
        ):
            return
        moments = self.optimizer.state[self.live.first]
        moments |= {name: value[..., kept].contiguous() for name, value in moments.items() if name != "step"}
        self.live.keep(kept)
        self.average.keep(kept)
        self._validation = self._validation[0][:, kept], *self._validation[1:]
