import pytest

from mvdp_torch.cli import detect
from mvdp_torch.cli.fitting.reading import Reading
from mvdp_torch.cli.tasks import Classification, Density, Regression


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
