"""Training an encoder's networks by autograd, until the rows that they hold back stop improving.

A network learns from the rows of the other folds alone. Its own rows measure its errors, in units of which its loss is
taken, so memorising earns it nothing against the price of its gates. A running average of the weights is scored, and
the best one is kept.
"""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows
from mvdp_torch.models.blend.backbone import Backbone
from mvdp_torch.models.blend.encoder.networks import Networks
from mvdp_torch.models.blend.encoder.readouts import MIN_VARIANCE
from mvdp_torch.models.blend.folds import FOLDS, by_fold
from mvdp_torch.optim.muon import BatchedMuon
from mvdp_torch.posteriors import Statistics
from mvdp_torch.training.algorithms.base import Stepper, step_directly
from mvdp_torch.training.distributed import ProcessGroup

STEP_SIZE, BATCH_ROWS, LARGE_BATCH_ROWS, LARGE_TABLE = 0.012, 128, 256, 6000
# The weight decay is DECAY_ROWS over the number of rows, within these limits.
DECAY_ROWS, MIN_DECAY, MAX_DECAY = 500, 0.05, 0.5
# The kernels alone serve a small table. The steps rise from none at FEW_ROWS, or at FEW_CELLS if there are many
# columns to choose among, to MIN_STEPS, and then slowly to MAX_STEPS.
FEW_ROWS, STEPS_A_ROW, FEW_CELLS, CELLS_A_STEP = 200, 10, 2500, 8
MIN_STEPS, ROWS_A_STEP, MAX_STEPS = 700, 12, 8000
# A plateau is this many steps, plus a share of those taken, with no gain. The first lowers the step size.
ROUND_STEPS, PATIENCE, PATIENCE_SHARE, LEAST_GAIN, STEP_DECAY = 20, 60, 0.1, 0.004, 0.3
JUDGING_ROWS = 4800
# The running average is updated every few steps. The newest step has at least the weight AVERAGING in it.
AVERAGING_PERIOD, AVERAGING = 4, 0.02
# The weight of a batch in the errors' running size.
UNIT_RATE = 0.08
# A gate stays ajar, so that its column can still be learned; below CLOSED_GATE it counts as closed.
LEAST_GATE, CLOSED_GATE = 0.08, 0.12
# A column that acts only with others shows its worth late, so at first the gates stay wider. They share an opening,
# since each useless column lets in noise.
EARLY_OPENING, MAX_EARLY_GATE, EARLY_STEPS = 2.4, 0.4, 300
# An open gate costs a price times the log of the number of columns, since the best of many useless ones seems useful.
# The price is phased in, so that a column can first show its worth.
GATE_STEP_SIZE, GATE_PRICE, GATE_OFFSET, PENALTY_STEPS = 0.04, 1.5, 0.05, 100
# A column's ramps are many weights, and cost this many times as much.
RAMPS_PRICE = 3.0
# Closed columns are dropped if that spares this share of the features.
LEAST_DROP = 0.15


def step_budget(num_rows: int, columns: int) -> int:
    wanted = max(STEPS_A_ROW * (num_rows - FEW_ROWS), (num_rows * columns - FEW_CELLS) // CELLS_A_STEP)
    return max(0, min(wanted, STEPS_A_ROW * (num_rows - 4 * FOLDS), MIN_STEPS + num_rows // ROWS_A_STEP, MAX_STEPS))


class Examples(NamedTuple):
    """Rows in float32: features (n, F), targets (n, T), folds (n,) and weights (n,)."""

    features: Tensor
    targets: Tensor
    fold: Tensor
    weight: Tensor

    def take(self, index: Tensor) -> "Examples":
        return Examples._make(part[index] for part in self)

    def held_back(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each network's own features (M, F, m) and targets (M, T, m), and the rows' shares (M, m), which sum to 1."""
        index, used = by_fold(self.fold)
        weight = self.weight[index] * used
        return self.features[index].mT, self.targets[index].mT, weight / (weight.sum() + 1e-30)


class NetworkDescent:
    """Holds the networks as they are stepped, their running average, and the `best` average so far."""

    changing = ("steps", "loss", "mark", "marked_at", "slowed", "finished")

    def __init__(self, backbone: Backbone) -> None:
        self.backbone, self.readout = backbone, backbone.readout
        self.live, self.average, self.best = (Networks().float() for _ in range(3))
        live = self.live
        groups: list[dict[str, Any]] = [
            {"params": [live.first, live.last]},
            {"params": [live.first_bias, live.second_bias, live.last_bias, live.whitening], "weight_decay": 0.0},
            {"params": [live.gates], "weight_decay": 0.0},
        ]
        self.optimizer = torch.optim.AdamW(groups, STEP_SIZE, betas=(0.9, 0.95), fused=True)
        self.muon = BatchedMuon([live.second], STEP_SIZE)

    def start(self, sample: Rows, num_rows: int, processes: ProcessGroup, generator: torch.Generator) -> None:
        """Go on from the backbone's networks, if it has any. `sample` is the same in every process."""
        self.sample, self.num_rows, self.group, self.budget = (
            sample.take(slice(JUDGING_ROWS)),
            num_rows,
            processes,
            step_budget(num_rows, int(self.backbone.sources.max()) + 1),
        )
        self.batch_rows = BATCH_ROWS if num_rows < LARGE_TABLE else LARGE_BATCH_ROWS
        self.steps, self.marked_at, self.slowed, self.loss, self.mark = 0, 0, False, math.inf, math.inf
        backbone, live = self.backbone, self.live.to(sample.x.device)
        self.finished = not self.budget or not len(backbone.inputs.cell)
        if self.finished:
            return
        if backbone.networks:
            live.load_state_dict(backbone.networks.state_dict())
        else:
            bias, size = self.readout.first_bias(sample.y, FOLDS, generator), self.readout.centres(sample.y).shape[1]
            live.start(backbone.values(sample.x), backbone.sources, bias, size, generator)
        for optimizer in (self.optimizer, self.muon):
            # Lightning may have loaded those of a fit to other rows.
            optimizer.state.clear()
            for group, step_size in zip(optimizer.param_groups, (STEP_SIZE, STEP_SIZE, GATE_STEP_SIZE), strict=False):
                group["lr"] = step_size
        decay = min(max(DECAY_ROWS / num_rows, MIN_DECAY), MAX_DECAY)
        self.optimizer.param_groups[0]["weight_decay"] = self.muon.param_groups[0]["weight_decay"] = decay
        self.average, self.best = copy.deepcopy(live), copy.deepcopy(live)
        self._judges = self._examples(self.sample).held_back()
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
            self._judges = self._examples(self.sample).held_back()

    @property
    def open_columns(self) -> int:
        return (
            int((self.best.gates[0].mean(0) > CLOSED_GATE).sum()) if self.best else int(self.backbone.sources.max()) + 1
        )

    def _examples(self, rows: Rows) -> Examples:
        values, ticket, weight = self.backbone.locate(rows)
        return Examples(self.live.features(values).T.contiguous(), rows.y.float(), ticket % FOLDS, weight.float())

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
                self._judge()
                if self.finished:
                    return
                if len(self.live.source) < examples.features.shape[1]:
                    examples = self._examples(rows)

    def _set_gradients(self, batch: Examples, generator: torch.Generator) -> None:
        """Of each network's loss on the rows that it does not hold back, averaged over the processes."""
        live, parameters = self.live, dict(self.live.named_parameters())
        held = batch.weight * (batch.fold == torch.arange(FOLDS, device=batch.fold.device)[:, None])
        own = batch.weight - held
        losses = self.readout.losses(live, live(batch.features.T), batch.targets.T, generator)
        price = GATE_PRICE * max(1, math.log(live.gates.shape[-1])) * min(1, self.steps / PENALTY_STEPS) / self.num_rows
        whole, ramps = (live.gates + GATE_OFFSET).log().sum((1, 2))
        loss = (losses.rows * (own / (own.sum(1, keepdim=True) + 1e-30))).sum() + price * (whole + RAMPS_PRICE * ramps)
        gradients = torch.autograd.grad(loss, list(parameters.values()), materialize_grads=True)
        found = Statistics(zip(parameters, gradients, strict=True))
        if losses.squares is not None:
            found["squares"] = (losses.squares * held[:, None]).sum((0, 2)) / (held.sum() + 1e-30)
        if self.group.size > 1:
            found = self.group.sum(found) * (1 / self.group.size)
        for name, value in parameters.items():
            value.grad = found[name]
        if "squares" in found:
            live.unit.copy_(live.unit.square().lerp(found["squares"] + MIN_VARIANCE, UNIT_RATE).sqrt())

    @torch.no_grad()
    def _finish_step(self) -> None:
        live, average = self.live, self.average
        self.muon.step()
        early = min(max(EARLY_OPENING / live.gates.shape[-1], LEAST_GATE), MAX_EARLY_GATE)
        live.gates.clamp_(min=early if self.steps < EARLY_STEPS else LEAST_GATE)
        if self.steps % AVERAGING_PERIOD:
            return
        # A weight and its gate can trade places, so it is their product that is averaged.
        rate = AVERAGING_PERIOD * max(AVERAGING, 4 / (self.steps + 3 * AVERAGING_PERIOD))
        gated = [one.first * torch.mul(*one.feature_gates()) for one in (average, live)]
        torch._foreach_lerp_([*average.parameters(), average.unit], [*live.parameters(), live.unit], rate)
        average.first.copy_(torch.lerp(gated[0], gated[1], rate) / torch.mul(*average.feature_gates()))

    @torch.no_grad()
    def _score(self, networks: Networks, kept: Tensor | None = None) -> float:
        """The held-back loss, as the leader finds it, if only the `kept` features (F,) are used."""
        features, targets, shares = self._judges
        outputs = networks(features if kept is None else features * kept[:, None])
        losses = self.readout.losses(networks, outputs, targets, torch.Generator().manual_seed(0))
        return self.group.broadcast(self.readout.score(networks, losses, shares))

    def _judge(self) -> None:
        """Keep the average if it is the best so far, slow down or stop on a plateau, and drop closed columns."""
        if (loss := self._score(self.average)) < self.loss:
            self.best, self.loss = copy.deepcopy(self.average), loss
        if loss < self.mark - LEAST_GAIN:
            self.mark, self.marked_at = loss, self.steps
        stalled = self.steps - self.marked_at > PATIENCE + PATIENCE_SHARE * self.steps
        self.finished = self.steps >= self.budget or (stalled and self.slowed)
        if not self.slowed and (stalled or self.steps > 0.8 * self.budget):
            self.slowed, self.marked_at = True, self.steps - PATIENCE // 2
            for group in (*self.optimizer.param_groups, *self.muon.param_groups):
                group["lr"] *= STEP_DECAY
        if self.steps >= PENALTY_STEPS and not self.finished:
            self._drop_closed(loss)

    def _drop_closed(self, loss: float) -> None:
        """Unless that would raise the held-back `loss`."""
        kept = torch.minimum(*self.average.feature_gates()).amax((0, 1)) > CLOSED_GATE
        if (
            not kept.any()
            or kept.float().mean() > 1 - LEAST_DROP
            or self._score(self.average, kept) > loss + LEAST_GAIN / 2
        ):
            return
        moments = self.optimizer.state[self.live.first]
        moments |= {name: value[..., kept].contiguous() for name, value in moments.items() if name != "step"}
        self.live.keep(kept)
        self.average.keep(kept)
        self._judges = self._judges[0][:, kept], *self._judges[1:]
