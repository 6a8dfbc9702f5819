"""Training the networks and the columns' gates, until the held-back rows stop improving."""

import math
from collections.abc import Generator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from mvdp_torch.models.blend.folds import FOLDS, Folds
from mvdp_torch.models.blend.network import HIDDEN, Networks, own_blocks
from mvdp_torch.models.blend.ramps import Ramps

STEP_SIZE, BATCH_ROWS, LARGE_BATCH_ROWS, LARGE_TABLE = 0.012, 128, 256, 6000
# The weight decay is DECAY_ROWS over the number of rows, within these limits.
DECAY_ROWS, MIN_DECAY, MAX_DECAY = 500, 0.05, 0.5
ROUND_STEPS, MAX_HELD_BACK = 20, 600
MIN_STEPS, MAX_STEPS, ROWS_A_STEP = 700, 8000, 12
# A plateau is this many steps, plus a share of those taken, with no gain. The first lowers the step size.
PATIENCE, PATIENCE_SHARE, LEAST_GAIN, STEP_DECAY = 60, 0.1, 0.004, 0.3
# The least weight of the newest step in the running average that is scored and kept.
AVERAGING = 0.02
# A gate stays ajar, so that its column can still be learned; below CLOSED_GATE it counts as closed.
FIRST_GATES, LEAST_GATE, CLOSED_GATE, GATE_STEP_SIZE = (0.5, 1.0), 0.08, 0.12, 0.04
# A column that acts only with others shows its worth late, so at first the gates stay wider. They share an opening,
# since each useless column lets in noise.
EARLY_OPENING, MAX_EARLY_GATE, EARLY_STEPS = 2.4, 0.4, 300
# The gates' penalty is log(gate + GATE_OFFSET) a table, phased in so that a column can first show its worth.
GATE_OFFSET, PENALTY_STEPS = 0.05, 100
# A network's own rows would keep every gate open, so they count for less than those that it holds back.
OWN_ROWS_WEIGHT = 0.25
# Closed columns are dropped if that spares this share of the features.
LEAST_DROP = 0.15


class Head(Protocol):
    """What the networks' outputs (M, P, n) mean. Targets are (T, n), or (M, T, n) if each network has its own rows."""

    # How many outputs the linear path feeds.
    linear: int
    # What the head itself learns as the descent goes.
    state: Tensor
    # The gates' penalty grows by this times the log of their number, since the best of many useless ones seems useful.
    caution: float

    def first_bias(self, generator: torch.Generator) -> Tensor:
        """The outputs (M, P, 1) to start from."""

    def slopes(self, outputs: Tensor, targets: Tensor, shares: Tensor, generator: torch.Generator) -> Tensor:
        """Each row's loss, differentiated by its outputs. `shares` (M, 1, n) are those of a network's own rows."""

    def loss(self, outputs: Tensor, targets: Tensor, shares: Tensor) -> float:
        """The loss of held-back rows, whose `shares` (M, n) sum to 1."""

    def summary(self, outputs: Tensor) -> Tensor:
        """Numbers (M, S, n) whose squared change measures a change of prediction."""


class Fitted(NamedTuple):
    """The best networks, with the gates folded into the ramps' slopes."""

    ramps: Ramps
    networks: Networks
    state: Tensor
    steps: int
    loss: float


def orthogonalised(matrices: Tensor) -> Tensor:
    """Square `matrices` (M, H, H) with their singular values moved near 1, by Newton-Schulz steps (Jordan, 2024)."""
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(3):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x


class Descent:
    """AdamW on float32 `cells` (n, 2d) and `targets` (T, n). `sources` (d,) numbers each input's column of the table.

    The hidden layer takes Muon's orthogonalised steps instead, which reach the same loss in fewer.
    A source has two gates, which all networks share: one on all its features, and one more on its ramps.
    """

    def __init__(
        self, cells: Tensor, targets: Tensor, sources: Tensor, folds: Folds, head: Head, generator: torch.Generator
    ) -> None:
        self.cells, self.targets, self.head, self.generator = cells, targets, head, generator
        self.sources, self.num_rows = sources.repeat(2), int((folds.weight > 0).sum())
        batch_rows = BATCH_ROWS if self.num_rows < LARGE_TABLE else LARGE_BATCH_ROWS
        self.decay = min(max(DECAY_ROWS / self.num_rows, MIN_DECAY), MAX_DECAY)
        self.batches, self.held = folds.batches(batch_rows // FOLDS, generator), folds.first(MAX_HELD_BACK)
        self._use(Ramps.of(cells))
        bias = head.first_bias(generator).to(cells)
        self.networks = Networks.random(self.ramps(cells[self.held.index[0]]), bias, head.linear, generator)
        self.gates = cells.new_tensor(FIRST_GATES)[:, None].repeat(1, int(sources.max()) + 1)
        self.early_gate = min(max(EARLY_OPENING / self.gates.shape[1], LEAST_GATE), MAX_EARLY_GATE)
        self.average = [value.clone() for value in (*self.networks, self.gates)]
        groups: list[dict[str, Any]] = [
            {"params": [self.networks.first, self.networks.last], "weight_decay": self.decay},
            {"params": list(self.networks[1::2])},
            {"params": [self.gates], "lr": GATE_STEP_SIZE},
        ]
        self.optimizer = torch.optim.AdamW(groups, STEP_SIZE, betas=(0.9, 0.95), weight_decay=0, fused=True)
        self.steps, self.momentum = 0, torch.zeros_like(self.networks.second)

    def _use(self, ramps: Ramps) -> None:
        self.ramps, self.owner = ramps, self.sources[ramps.column]
        self.held_features = ramps(self.cells[self.held.index.flatten()]).unflatten(1, (FOLDS, -1)).transpose(0, 1)

    def _factors(self, gates: Tensor) -> tuple[Tensor, Tensor]:
        """The two gates (F,) on each feature."""
        whole, ramps = gates[:, self.owner]
        return whole, torch.where(self.ramps.is_ramp > 0, ramps, 1.0)

    def step(self) -> None:
        self.steps += 1
        batch, networks = next(self.batches), self.networks
        index, (whole, ramps) = batch.index.flatten(), self._factors(self.gates)
        features = self.ramps(self.cells[index]) * (whole * ramps)[:, None]
        shares = batch.weight.view(1, 1, -1).repeat(FOLDS, 1, 1).to(features)
        found = networks(features)
        own = shares.clone()
        own_blocks(own).zero_()
        slopes = self.head.slopes(
            found.outputs, self.targets[:, index], own / (own.sum(2, True) + 1e-9), self.generator
        )
        gradients, held = networks.backward(features, found, slopes.mul_(shares / len(index)))
        # By the log of each feature's gate, as a mean over rows.
        by_feature = (held * features).sum(1)
        by_feature += (gradients.first * networks.first).sum((0, 1)) * (OWN_ROWS_WEIGHT / (FOLDS - 1))
        both = torch.stack([by_feature, by_feature * self.ramps.is_ramp])
        strength = max(1, self.head.caution * math.log(self.gates.shape[1])) * min(1, self.steps / PENALTY_STEPS)
        penalty = strength / self.num_rows / (self.gates + GATE_OFFSET)
        self.gates.grad = torch.zeros_like(self.gates).index_add_(1, self.owner, both).div_(self.gates).add_(penalty)
        self._update(gradients)

    def _update(self, gradients: Networks) -> None:
        networks, step_size = self.networks, self.optimizer.param_groups[0]["lr"]
        for value, gradient in zip(networks, gradients, strict=True):
            value.grad = gradient
        direction = orthogonalised(gradients.second.lerp(self.momentum.lerp_(gradients.second, 0.1), 0.9))
        # Scaled so that an entry moves about as far as under Adam.
        networks.second.mul_(1 - step_size * self.decay).sub_(direction, alpha=0.3 * step_size * HIDDEN**0.5)
        self.optimizer.step()
        self.gates.clamp_(min=self.early_gate if self.steps < EARLY_STEPS else LEAST_GATE)
        for mean, value in zip(self.average, (*networks, self.gates), strict=True):
            mean.lerp_(value, max(AVERAGING, 5 / (self.steps + 4)))

    def score(self, kept: Tensor | float = 1.0) -> Fitted:
        """The running average with its held-back loss, if only the `kept` features (F,) are used."""
        networks, gates = Networks._make(self.average[:-1]), math.prod(self._factors(self.average[-1])) * kept
        outputs = networks._replace(first=networks.first * gates)(self.held_features).outputs
        shares = (self.held.weight / self.held.weight.sum()).to(outputs)
        loss = self.head.loss(outputs, self.targets[:, self.held.index].transpose(0, 1), shares)
        ramps = self.ramps._replace(slope=self.ramps.slope * gates)
        return Fitted(ramps, Networks._make(map(torch.clone, networks)), self.head.state.clone(), self.steps, loss)

    def drop_closed(self, loss: float) -> None:
        """Drop the features of closed gates, unless that would raise the held-back `loss`."""
        kept = torch.minimum(*self._factors(self.average[-1])) > CLOSED_GATE
        if not kept.any() or kept.float().mean() > 1 - LEAST_DROP or self.score(kept).loss > loss + LEAST_GAIN / 2:
            return
        first = self.networks.first
        moments = [value for name, value in self.optimizer.state[first].items() if name != "step"]
        first.grad = None
        for value in (first, self.average[0], *moments):
            value.data = value[..., kept].contiguous()
        self._use(self.ramps.take(kept))

    def run(self) -> Generator[dict[str, float], None, Fitted]:
        """Yields the figures of each round of steps, and returns the best networks."""
        most = min(MIN_STEPS + self.num_rows // ROWS_A_STEP, MAX_STEPS)
        best = self.score()
        mark, marked_at, slowed = best.loss, 0, False
        while self.steps < most:
            for _ in range(ROUND_STEPS):
                self.step()
            now = self.score()
            open_columns = int((self.average[-1][0] > CLOSED_GATE).sum())
            yield {"refinement/held_back_loss": now.loss, "refinement/open_columns": open_columns}
            best = now if now.loss < best.loss else best
            if now.loss < mark - LEAST_GAIN:
                mark, marked_at = now.loss, self.steps
            stalled = self.steps - marked_at > PATIENCE + PATIENCE_SHARE * self.steps
            if stalled and slowed:
                break
            if not slowed and (stalled or self.steps > 0.8 * most):
                slowed, marked_at = True, self.steps - PATIENCE // 2
                for group in self.optimizer.param_groups:
                    group["lr"] *= STEP_DECAY
            if self.steps >= PENALTY_STEPS:
                self.drop_closed(now.loss)
        return best
