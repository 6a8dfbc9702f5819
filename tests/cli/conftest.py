from copy import deepcopy

import pytest
import yaml

from mvdp_torch.cli import detect
from mvdp_torch.cli.fitting.reading import Reading
from mvdp_torch.cli.tasks import Classification, Density, Regression

PARSED = {}


@pytest.fixture(autouse=True, scope="module")
def configs_parsed_once():
    """Hydra parses the same YAML files several times for each command."""
    load = yaml.load

    def load_once(stream, Loader):
        if isinstance(stream, str):
            return load(stream, Loader)
        if (text := stream.read()) not in PARSED:
            PARSED[text] = load(text, Loader)
        return deepcopy(PARSED[text])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(yaml, "load", load_once)
        yield


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than these fits. The runs whose figures are checked do draw them."""
    for owner in (Regression, Density, Classification, Reading):
        monkeypatch.setattr(owner, "figures", lambda *arguments: [])
    monkeypatch.setattr(detect, "write_events_and_figures", lambda *arguments: None)
