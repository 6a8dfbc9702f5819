import gc
import os
from copy import deepcopy
from functools import cache

import pytest
import torch
import yaml
from lightning_fabric.utilities import registry

from mvdp_torch.models.ensemble import refinement
from mvdp_torch.training.table import networks

# Set on import, so that it also holds for wider fixtures and for the commands that tests start.
os.environ["MVDP_OFFLINE"] = "1"


def pytest_addoption(parser):
    parser.addoption("--full-length", action="store_true", help="train as users do in every module")


def pytest_collection_finish():
    # Every Trainer would scan the installed packages again, and every collection of garbage the imported ones.
    registry.entry_points = cache(registry.entry_points)
    gc.freeze()
    gc.set_threshold(20_000)


def trains_in_full(node):
    return node.get_closest_marker("full_length") is not None


def pytest_runtest_setup(item):
    if trains_in_full(item) and not trains_in_full(item.getparent(pytest.Module)):
        pytest.fail("Put this mark in the module's pytestmark: its tests share fits, so all are cut short or none is.")


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def kinked():
    """Two noisy outputs, piecewise linear in two inputs: x (240, 2) and y (240, 2)."""
    generator = torch.Generator().manual_seed(1)
    x = torch.randn(240, 2, generator=generator, dtype=torch.float64)
    noise = torch.randn(240, 2, generator=generator, dtype=torch.float64)
    return x, torch.stack([2 * x[:, 0].abs(), x[:, 0] - x[:, 1]], 1) + 0.1 * noise


@pytest.fixture(autouse=True, scope="module")
def short_training(request):
    """Cut training to enough steps to run every part of it, which is too few to say how well a default fit predicts.

    A module that is marked `full_length` trains as users do.
    """
    with pytest.MonkeyPatch.context() as patch:
        if not (trains_in_full(request.node) or request.config.getoption("full_length")):
            patch.setattr(refinement, "MIN_STEPS", 50)
            patch.setattr(networks, "MIN_STEPS", 20)
            patch.setattr("mvdp_torch.training.network.schedule.MAX_STEPS", 40)
        yield


@pytest.fixture(autouse=True, scope="session")
def configs_parsed_once():
    """Hydra parses the same YAML files several times for each command."""
    load, parsed = yaml.load, {}

    def load_once(stream, Loader):
        if isinstance(stream, str):
            return load(stream, Loader)
        if (text := stream.read()) not in parsed:
            parsed[text] = load(text, Loader)
        return deepcopy(parsed[text])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(yaml, "load", load_once)
        yield


@pytest.fixture(autouse=True, scope="session")
def small_figures():
    """Dozens of runs draw their figures, and no test looks at a saved one's pixels."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mvdp_torch.training.callbacks.FIGURE_DPI", 30)
        patch.setattr("mvdp_torch.cli.fitting.reading.SHOWN_COLUMNS", 2)
        yield
