import runpy
from pathlib import Path

import pytest
import torch

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, capsys):
    def run(name, *arguments):
        """The table that an example prints, as {row's name: its three figures}."""
        with torch.random.fork_rng(devices=[]):
            runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]([str(tmp_path / "new"), *arguments])
        assert (tmp_path / "new" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        rows = [line.rsplit(maxsplit=3) for line in capsys.readouterr().out.splitlines()[1:]]
        return {label: [float(figure) for figure in figures] for label, *figures in rows}

    return run


@pytest.mark.slow
def test_a_mixture_head_beats_one_line(run):
    table = run("encoder_head", "--rows=800", "--steps=200")
    assert table["DPRegression"][0] < table["BayesianLinear"][0] - 0.1


def test_a_mixture_reaches_targets_that_a_gaussian_misses(run):
    table = run("inverse_kinematics", "--rows=300", "--steps=100")
    gaussian_nll, gaussian_miss, _ = table["Gaussian, mean"]
    nll, miss, _ = table["DPGLM, likeliest_mean"]
    assert nll < gaussian_nll - 1
    assert miss < gaussian_miss / 5


def test_thompson_sampling_falls_less_short_than_random_choice(run):
    table = run("thompson", "--rounds=3")
    assert table["Thompson sampling"][0] < 0.7 * table["random choice"][0]


@pytest.mark.slow
def test_a_planner_swings_the_pendulum_up_and_follows_the_weak_motor(run):
    miss, before, last = run("control", "--rows=1000", "--steps=170")["TableModel"]
    assert miss < 0.05 and last < 2 * before
