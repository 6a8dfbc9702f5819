import json
import shutil

import pytest

import mvdp_torch as mv
from mvdp_torch.training import checkpoint
from tests.stored_files import BUILDERS, FIXTURES, X, Y, answers, dpglm

pytestmark = pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/*.ckpt")), ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_checkpoint_gives_the_answers_it_gave(path):
    assert answers(mv.load(path)) == pytest.approx(json.loads(path.with_suffix(".json").read_text()), rel=1e-6)
    if path.stem.endswith("online"):
        model = mv.load(path).partial_fit(X[:5], Y[:5])
        assert answers(model) == pytest.approx(answers(mv.load(path)), abs=0.5)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/*.resume")), ids=lambda path: path.parent.name)
def test_a_released_resume_file_goes_on(path, tmp_path, monkeypatch):
    monkeypatch.setattr(mv.DPGLM, "initialize_rows", None)
    assert dpglm(max_epochs=3, batch_size=40, resume=shutil.copy(path, tmp_path)).metadata["fit"]["epochs"] == 3


def test_the_current_format_has_a_fixture_of_every_class():
    folder = FIXTURES / f"format_{checkpoint.FORMAT_VERSION}"
    assert {type(mv.load(folder / f"{name}.ckpt")).__name__ for name in BUILDERS} >= set(checkpoint.CLASSES)
