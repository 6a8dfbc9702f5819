"""Learn a two-link arm's joint angles from its hand's position: two poses reach each point, and their mean does not.

python examples/inverse_kinematics.py FOLDER
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.distributions import Distribution, MultivariateNormal

import mvdp_torch as mv
from mvdp_torch.data import arm

TEST_ROWS, BATCH_ROWS, POSES_DRAWN = 1000, 256, 30


class GaussianNetwork(nn.Module):
    """The usual alternative: a network that gives one Gaussian over the angles, with a full covariance."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 5))

    def forward(self, hand: Tensor) -> MultivariateNormal:
        loc, log_scale, shear = self.layers(hand.float()).double().split([2, 2, 1], -1)
        return MultivariateNormal(torch.pi + loc, scale_tril=log_scale.exp().diag_embed() + shear.diag_embed(-1))


def train_gaussian(hand: Tensor, angles: Tensor, steps: int) -> GaussianNetwork:
    network = GaussianNetwork()
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = torch.randint(len(hand), (BATCH_ROWS,))
        optimizer.zero_grad()
        (-network(hand[batch]).log_prob(angles[batch]).mean()).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return network


def pose(angles: Tensor) -> Tensor:
    """The positions (..., 3, 2) of the shoulder, the elbow and the hand, from angles (..., 2)."""
    headings = angles.cumsum(-1)
    return nn.functional.pad(torch.stack([headings.cos(), headings.sin()], -1).cumsum(-2), (0, 0, 1, 0))


def plot(predictions: dict[str, Distribution], target: Tensor, misses: dict[str, Tensor]) -> Figure:
    """Each model's poses for one `target` (2,), and how far each way of choosing a pose misses the held-out targets."""
    figure = Figure(figsize=(10.5, 3.5), dpi=90, layout="constrained")
    *panels, errors = figure.subplots(1, 3)
    for axes, (name, prediction) in zip(panels, predictions.items(), strict=True):
        poses = pose(prediction.sample((POSES_DRAWN,)))
        samples = axes.plot(*poses.permute(2, 1, 0).numpy(), "o-", color="C0", alpha=0.25, markevery=[2], markersize=4)
        (mean,) = axes.plot(*pose(prediction.mean).T, "o-", color="C1", linewidth=2.5, markevery=[2])
        (star,) = axes.plot(*target, "k*", markersize=14)
        axes.set(title=name, xlim=(-2.1, 2.1), ylim=(-2.1, 2.1), aspect="equal")
    panels[1].legend([samples[0], mean, star], ["samples", "mean", "target"], loc="lower right", fontsize=9)
    errors.boxplot([miss.numpy() for miss in misses.values()], whis=(5, 95), showfliers=False)
    errors.set_xticklabels([name.replace(", ", "\n").replace("_", "\n") for name in misses], fontsize=8)
    errors.set(title="Held-out targets", ylabel="hand's miss, in link lengths", yscale="log")
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where to save inverse_kinematics.png")
    parser.add_argument("--rows", type=int, default=3000, help="training rows")
    parser.add_argument("--steps", type=int, default=2000, help="gradient steps of the Gaussian network")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if options.rows < 2 or options.steps < 1:
        parser.error("--rows must be at least 2, and --steps at least 1")
    options.folder.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(options.seed)
    # The data set maps angles, x, to the hand, y. Here it is learned the other way round.
    train, test = arm(options.rows, joints=2, seed=options.seed), arm(TEST_ROWS, joints=2, seed=options.seed + 1)

    network = train_gaussian(train.y, train.x, options.steps)
    model = mv.fit(mv.DPGLM(2, 2, truncation=150), train.y, train.x, seed=options.seed)
    with torch.no_grad():
        gaussian, mixture = network(test.y), model(test.y)
        target = torch.tensor([-1.3, 0.3], dtype=torch.float64)
        at_target = {"One Gaussian": network(target), "DPGLM": model(target)}
    choices = {
        "Gaussian, mean": gaussian.mean,
        "Gaussian, sample": gaussian.sample(),
        "DPGLM, mean": mixture.mean,
        "DPGLM, sample": mixture.sample(),
        "DPGLM, likeliest_mean": mixture.likeliest_mean,
    }
    misses = {name: (pose(angles)[:, -1] - test.y).norm(dim=1) for name, angles in choices.items()}

    print(f"{'held-out rows':24}{'NLL':>8}{'median miss':>13}{'mean miss':>11}")
    for name, miss in misses.items():
        nll = -(mixture if name.startswith("DPGLM") else gaussian).log_prob(test.x).mean()
        print(f"{name:24}{nll:8.3f}{miss.median():13.3f}{miss.mean():11.3f}")
    plot(at_target, target, misses).savefig(options.folder / "inverse_kinematics.png")


if __name__ == "__main__":
    main()
