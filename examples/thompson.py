"""Seek the best setting of a noisy process by Thompson sampling: draw functions, and try where each one peaks.

python examples/thompson.py FOLDER
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mvdp_torch.estimators import DPGLMRegressor

SETTINGS = np.linspace(0, 10, 201)[:, None]
FIRST_TRIALS, TRIALS_A_ROUND = 10, 5


def process(x: np.ndarray) -> np.ndarray:
    """The mean yield at the settings x (n, 1). The higher of its two peaks is the narrower."""
    return 2 * np.exp(-((x[:, 0] - 2.5) ** 2) / 4) + 3 * np.exp(-((x[:, 0] - 7.5) ** 2))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where to save thompson.png")
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    options.folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(options.seed)

    def trial(x: np.ndarray) -> np.ndarray:
        return process(x) + 0.3 * (rng.exponential(size=len(x)) - 1)

    x = np.linspace(0, 10, FIRST_TRIALS)[:, None]
    y = trial(x)
    for turn in range(options.rounds):
        # The best trial can look like a gross error, so beta=0 trusts every one.
        model = DPGLMRegressor(support="real", beta=0, random_state=options.seed).fit(x, y)
        chosen = SETTINGS[model.sample_functions(SETTINGS, TRIALS_A_ROUND, seed=turn).argmax(1)]
        x, y = np.concatenate([x, chosen]), np.concatenate([y, trial(chosen)])

    print(f"{'shortfall from the best mean':30}{'mean':>8}{'least':>8}{'last':>8}")
    for name, tried in (
        ("Thompson sampling", x[FIRST_TRIALS:]),
        ("random choice", rng.choice(SETTINGS, len(x) - FIRST_TRIALS)),
    ):
        regret = process(SETTINGS).max() - process(tried)
        print(f"{name:30}{regret.mean():8.3f}{regret.min():8.3f}{regret[-TRIALS_A_ROUND:].mean():8.3f}")

    figure = Figure(figsize=(6.5, 3.6), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "setting", "ylabel": "yield"})
    axes.plot(SETTINGS, model.sample_functions(SETTINGS, 20, seed=0).T, color="C0", alpha=0.25)[0].set_label("draws")
    axes.plot(SETTINGS, process(SETTINGS), "k--", label="true mean")
    axes.scatter(x, y, color="C1", s=14, zorder=3, label="trials")
    axes.legend(loc="upper left")
    figure.savefig(options.folder / "thompson.png")


if __name__ == "__main__":
    main()
