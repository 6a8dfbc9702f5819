"""The last layers on small encoders, beside the usual heads: a normal, a mixture density network and a softmax."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from scipy.ndimage import rotate
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal

import mvdp_torch as mv
from benchmarks.beside_catboost import read
from benchmarks.report import median_turns, print_table, seconds
from mvdp_torch.training.data_module import Batches
from mvdp_torch.training.launch import QUIET_TRAINER, quiet_lightning

SETS = ("branches", "arm", "turned_digits", "concrete", "energy", "power", "dirty_concrete", "digits")
DEFAULT_SPLITS = 3
WIDTH, COMPONENTS, ROWS = 64, 8, 2600
PEER_STEPS, PEER_LR, BATCH_ROWS, SCORE_PERIOD = 1500, 3e-3, 128, 50
TIMED_STEPS = 300

# Inputs, targets, and how many of the first rows are for training.
Data = tuple[np.ndarray, np.ndarray, int]


def _branches(rng: np.random.Generator) -> Data:
    x = rng.uniform(-1, 1, (ROWS, 8))
    size = 1.5 + np.sin(2 * x[:, :2].sum(1, keepdims=True))
    return x, rng.choice([-1, 1], (ROWS, 1)) * size + 0.15 * rng.normal(size=(ROWS, 1)), 600


def _arm(rng: np.random.Generator) -> Data:
    angles = np.column_stack([rng.uniform(0, math.pi, ROWS), rng.uniform(-2.6, 2.6, ROWS)])
    hand = np.column_stack([wave(angles.cumsum(1)).sum(1) for wave in (np.cos, np.sin)])
    return hand + 0.02 * rng.normal(size=hand.shape), angles, 1000


def _turned_digits(rng: np.random.Generator) -> Data:
    images = rng.permutation(load_digits().images)
    images = np.concatenate([*[images[:1200]] * 3, images[1200:]])
    angles = rng.uniform(-180, 180, (len(images), 1))
    turned = [rotate(image, angle, reshape=False, order=1) for image, angle in zip(images, angles[:, 0], strict=True)]
    return np.stack(turned)[:, None] / 16, angles, 3600


def _table(name: str, seed: int) -> Data:
    x, y = read(f"uci/{name}.csv.gz", "y")
    order = np.random.RandomState(seed).permutation(len(x))[:ROWS]
    return x.to_numpy()[order], y[order, None], min(1000, int(0.8 * len(order)))


def task(name: str, seed: int) -> list[Tensor]:
    """The training and the test rows' x and y. Columns and real targets are standardised."""
    rng = np.random.default_rng(seed)
    if name == "digits":
        digits, order = load_digits(), rng.permutation(1797)
        images, classes = torch.tensor(digits.images[order, None] / 16).float(), torch.tensor(digits.target[order])
        return [images[:1200], classes[:1200], images[1200:], classes[1200:]]
    simulators = {"branches": _branches, "arm": _arm, "turned_digits": _turned_digits}
    x, y, size = simulators[name](rng) if name in simulators else _table(name.removeprefix("dirty_"), seed)
    x, y = (part if part.ndim > 2 else (part - part[:size].mean(0)) / part[:size].std(0) for part in (x, y))
    if name.startswith("dirty_"):
        y[:size] += 15 * (rng.random((size, 1)) < 0.05)
    return [torch.tensor(part).float() for part in (x[:size], y[:size], x[size:], y[size:])]


def encoder(x: Tensor) -> nn.Module:
    convolution = [nn.Conv2d(1, 8, 3), nn.SiLU(), nn.Flatten()] if x.ndim > 2 else []
    first = nn.Linear(288 if convolution else x.shape[1], WIDTH)
    return nn.Sequential(*convolution, first, nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU())


class Peer(pl.LightningModule):
    """An encoder under a mixture of `components` normals with diagonal covariances; with 0, under a softmax."""

    def __init__(self, x: Tensor, y: Tensor, components: int) -> None:
        super().__init__()
        self.encoder, self.components = encoder(x), components
        self.head = nn.Linear(WIDTH, components * (1 + 2 * y.shape[1]) if components else int(y.max()) + 1)

    def nll(self, x: Tensor, y: Tensor) -> Tensor:
        outputs = self.head(self.encoder(x))
        if not self.components:
            return nn.functional.cross_entropy(outputs, y)
        outputs = outputs.unflatten(1, (self.components, -1))
        loc, scale = outputs[..., 1:].chunk(2, 2)
        normals = Independent(Normal(loc, nn.functional.softplus(scale) + 1e-3, False), 1, False)
        weights = Categorical(logits=outputs[..., 0], validate_args=False)
        return -MixtureSameFamily(weights, normals, False).log_prob(y).mean()

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return self.nll(*batch)

    def configure_optimizers(self) -> Any:
        return torch.optim.AdamW(self.parameters(), PEER_LR)


def _batches(x: Tensor, y: Tensor, steps: int) -> Iterator[tuple[Tensor, Tensor]]:
    return ((x[rows], y[rows]) for rows in torch.randint(len(x), (steps, BATCH_ROWS)))


def _descend(module: nn.Module, loss: Callable[..., Tensor], x: Tensor, y: Tensor, steps: int) -> Iterator[int]:
    """A plain loop of AdamW under a cosine decay, which yields the number of each step that it has taken."""
    optimizer = torch.optim.AdamW(module.parameters(), PEER_LR)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step, batch in enumerate(_batches(x, y, steps), 1):
        optimizer.zero_grad()
        loss(*batch).backward()
        optimizer.step()
        schedule.step()
        yield step


def _peer_scores(rows: list[Tensor], components: int) -> list[float]:
    """The test NLL at the last step and at the best one, and the seconds."""
    (x, y, test_x, test_y), start = rows, time.perf_counter()
    peer = Peer(x, y, components)
    steps = _descend(peer, peer.nll, x, y, PEER_STEPS)
    curve = [peer.nll(test_x, test_y).item() for step in steps if step % SCORE_PERIOD == 0]
    return [curve[-1], min(curve), time.perf_counter() - start]


def _network(x: Tensor, y: Tensor) -> mv.Network:
    is_real = y.is_floating_point()
    return mv.Network(
        encoder(x), mv.nn.DPRegression(WIDTH, y.shape[1]) if is_real else mv.nn.DPClassification(WIDTH, 10)
    )


def _our_scores(rows: list[Tensor]) -> list[float]:
    """The test NLL, the coverage of 90% intervals, the number of experts and the seconds."""
    x, y, test_x, test_y = rows
    time_taken = seconds(partial(mv.fit, model := _network(x, y), x, y))
    predictive = model(test_x)
    covered = (
        ((predictive.cdf(test_y) - 0.5).abs() < 0.45).double().mean().item() if y.is_floating_point() else math.nan
    )
    return [-predictive.log_prob(test_y).mean().item(), covered, model.num_active_components, time_taken]


def _medians(score: Callable[[list[Tensor]], list[float]], name: str, seeds: int) -> list[float]:
    runs = []
    for seed in range(seeds):
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            runs.append(score(task(name, seed)))
    return list(map(median, zip(*runs, strict=True)))


def _row(name: str, seeds: int) -> list[str]:
    nll, covered, experts, time_taken = _medians(_our_scores, name, seeds)
    peers = [
        _medians(partial(_peer_scores, components=size), name, seeds)
        for size in ([0] if name == "digits" else [1, COMPONENTS])
    ]
    cells = [f"{last:.3f} ({best:.3f})" for last, best, _ in peers] + [""] * (2 - len(peers))
    coverage = "" if math.isnan(covered) else f"{covered:.0%}"
    return [name, f"{nll:.3f}", *cells, coverage, f"{experts:g}", f"{time_taken:.0f}", f"{peers[-1][2]:.0f}"]


def _step_times() -> Iterator[list[Any]]:
    """Of the first steps, in which the layer still has all its experts."""
    x, y, *_ = task("arm", 0)

    def in_loops() -> tuple[float, float]:
        model, peer = _network(x, y), Peer(x, y, COMPONENTS)
        ours = _descend(
            model.encoder, lambda rows, y: model.head.natural_step(model.encoder(rows), y, len(x)), x, y, TIMED_STEPS
        )
        return seconds(partial(list, ours)), seconds(partial(list, _descend(peer, peer.nll, x, y, TIMED_STEPS)))

    def in_trainers() -> tuple[float, float]:
        ours = seconds(partial(mv.fit, _network(x, y), x, y, batch_size=BATCH_ROWS, max_steps=TIMED_STEPS))
        epoch = math.ceil(len(x) / BATCH_ROWS)
        with quiet_lightning():
            trainer = pl.Trainer(max_steps=TIMED_STEPS, accelerator="cpu", **QUIET_TRAINER)
            return ours, seconds(
                partial(trainer.fit, Peer(x, y, COMPONENTS), Batches(epoch, partial(_batches, x, y, epoch)))
            )

    for label, turn in (
        ("`natural_step`, both in a plain loop", in_loops),
        ("`svrg`, both through Lightning", in_trainers),
    ):
        ours, theirs = median_turns(turn, 3)
        yield [label, *(f"{1000 * total / TIMED_STEPS:.1f}" for total in (ours, theirs)), f"{ours / theirs:.1f}"]


def run(splits: int, sets: Sequence[str] = SETS) -> None:
    print("\nThe test NLL a row after the last step. In brackets is a peer's at its best step on the test rows.")
    columns = [
        "Task",
        "Ours",
        "Normal or softmax",
        "Mixture density network",
        "Our 90% coverage",
        "Experts",
        "Fit, s",
        "The last peer's",
    ]
    print_table("Last layers", columns, (_row(name, splits) for name in sets))
    print_table("A step", ["Step", "Ours, ms", "Mixture density network's", "Ratio"], _step_times())
