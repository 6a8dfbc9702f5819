"""Train one encoder under a mixture head and another under a single line, on a target that forks.

python examples/encoder_head.py FOLDER
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import mvdp_torch as mv
from mvdp_torch.distributions import StudentTMixture

INPUTS, WIDTH, TEST_ROWS = 20, 32, 1000


def simulate(rows: int) -> tuple[Tensor, Tensor, Tensor]:
    """x (rows, INPUTS), y (rows, 1), and the one nonlinear function of x (rows, 1) on which y depends and forks."""
    x = torch.randn(rows, INPUTS)
    hidden = x[:, :10].sum(1, keepdim=True) / 10**0.5 + 0.5 * x[:, 10:11] * x[:, 11:12]
    branch = torch.randn(rows, 1).sign()
    return x, (2 * hidden).sin() + 0.6 * branch * hidden.relu() + 0.1 * torch.randn(rows, 1), hidden


def encoder() -> nn.Module:
    return nn.Sequential(nn.Linear(INPUTS, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU())


def plot(predictions: dict[str, StudentTMixture], hidden: Tensor, y: Tensor) -> Figure:
    figure = Figure(figsize=(3.4 * len(predictions), 3.4), layout="constrained")
    panels = figure.subplots(1, len(predictions), sharex=True, sharey=True)
    for axes, (name, prediction) in zip(panels, predictions.items(), strict=True):
        axes.scatter(hidden, y, s=5, color="0.7", label="held-out rows")
        axes.scatter(hidden, prediction.sample(), s=3, color="C0", label="a sample for each")
        axes.set(title=name, xlabel="the hidden function of x", ylim=(float(y.min()) - 0.5, float(y.max()) + 0.5))
    panels[0].set_ylabel("y")
    panels[0].legend(loc="upper left", markerscale=2)
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where to save encoder_head.png")
    parser.add_argument("--rows", type=int, default=3000, help="training rows")
    parser.add_argument("--steps", type=int, default=1000, help="gradient steps")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if options.rows < 2 or options.steps < 1:
        parser.error("--rows must be at least 2, and --steps at least 1")
    options.folder.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(options.seed)
    (x, y, _), (x_test, y_test, hidden) = simulate(options.rows), simulate(TEST_ROWS)

    predictions = {}
    for head in mv.nn.BayesianLinear(WIDTH, 1), mv.nn.DPRegression(WIDTH, 1):
        network = mv.fit(mv.Network(encoder(), head), x, y, seed=options.seed, max_steps=options.steps)
        with torch.no_grad():
            predictions[type(head).__name__] = network(x_test)

    print(f"{'held-out rows':24}{'NLL':>8}{'RMSE':>8}{'90% coverage':>14}")
    for name, prediction in predictions.items():
        nll, rmse = -prediction.log_prob(y_test).mean(), (prediction.mean - y_test).square().mean().sqrt()
        coverage = ((prediction.cdf(y_test) - 0.5).abs() < 0.45).double().mean()
        print(f"{name:24}{nll:8.3f}{rmse:8.3f}{coverage:14.3f}")
    plot(predictions, hidden, y_test).savefig(options.folder / "encoder_head.png")


if __name__ == "__main__":
    main()
