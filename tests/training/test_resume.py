import errno
import json
import shutil
import signal
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Callback

import mvdp_torch as mv
from mvdp_torch.training import resume
from mvdp_torch.training.algorithms import online, sampling
from tests.release.stored_files import FIXTURES, X, Y, answers

pytestmark = pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")

MODELS = {
    "dpglm": lambda: mv.DPGLM(2, 2, truncation=8),
    "beta_linear": lambda: mv.BetaLinearRegression(2, 2),
    "matrix_dp": lambda: mv.MatrixDPRegression(2, 2, num_basis=6, truncation=3, warmup_rows=20),
    "probit": lambda: mv.DPProbit(2, 3, truncation=3),
    "latent": lambda: mv.DPLatentFactor(2, 3, task="multiclass", truncation=3),
}
GIBBS = {"optimizer": "gibbs", "burn_in": 2, "draws": 4, "thin": 1}


class Killed(Exception):
    pass


class Steps(Callback):
    """Counts steps, and stops the fit dead after the `last`."""

    def __init__(self, last=None):
        self.count, self.last = 0, last

    def on_train_batch_end(self, *arguments):
        self.count += 1
        if self.count == self.last:
            raise Killed


def assert_same(model, other):
    torch.testing.assert_close(model.state_dict(), other.state_dict(), rtol=0, atol=0)
    assert repr(model.metadata) == repr(other.metadata)


@pytest.mark.parametrize(
    ("name", "options", "last"),
    [
        ("dpglm", {"optimizer": "svrg", "batch_size": 80, "tolerance": 0.01}, 8),
        ("beta_linear", {"optimizer": "svrg", "batch_size": 80, "max_epochs": 4}, 4),
        ("dpglm", {"optimizer": "vbem", "max_epochs": 5}, 3),
        ("dpglm", {"optimizer": "adam", "batch_size": 80, "max_epochs": 4}, 5),
        ("dpglm", {"optimizer": "gradient_svrg", "batch_size": 80, "max_epochs": 3}, 5),
        ("beta_linear", {"optimizer": "lbfgs", "max_epochs": 2, "tolerance": 0}, 1),
        ("matrix_dp", {"optimizer": "vsugs"}, 2),
        *[(name, GIBBS, 4) for name in ("dpglm", "matrix_dp", "probit", "latent")],
    ],
    ids=lambda value: value["optimizer"] if isinstance(value, dict) else str(value),
)
def test_a_killed_fit_resumes_to_the_same_bits(kinked, tmp_path, monkeypatch, name, options, last):
    monkeypatch.setattr(resume, "MIN_SECONDS", 0)
    monkeypatch.setattr(resume, "TIME_SHARE", float("inf"))
    monkeypatch.setattr(online, "BATCH_ROWS", 60)
    monkeypatch.setattr("mvdp_torch.models.gaussian.sampler.GaussianMixtureSampler.pilot_epochs", 2)
    monkeypatch.setattr("mvdp_torch.models.factor.sampler.LatentFactorSampler.pilot_epochs", 2)
    x, y = kinked
    y = (y > 1).sum(1) if name in ("probit", "latent") else y
    path, whole = tmp_path / "fit.resume", mv.fit(MODELS[name](), x, y, **options)
    with pytest.raises(Killed):
        mv.fit(MODELS[name](), x, y, resume=path, trainer={"callbacks": [Steps(last)]}, **options)
    # Starting again would give the same result too.
    monkeypatch.setattr(type(whole), "initialize_rows", None)
    monkeypatch.setattr(sampling.Gibbs, "_ascend", None)
    saved = torch.load(path)["members"][0]
    assert saved["epoch"] + saved["steps_done"] > 0
    assert_same(mv.fit(MODELS[name](), x, y, resume=path, **options), whole)


def test_a_request_to_terminate_saves_the_last_step(kinked, tmp_path):
    class Terminate(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            if index == 2:
                signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit, match="143"):
        mv.fit(MODELS["dpglm"](), *kinked, batch_size=40, resume=tmp_path / "r", trainer={"callbacks": [Terminate()]})
    assert torch.load(tmp_path / "r")["members"][0]["steps_done"] == 3


@pytest.fixture
def stopped(kinked, tmp_path):
    mv.fit(MODELS["dpglm"](), *kinked, max_epochs=2, resume=tmp_path / "fit.resume")
    return tmp_path / "fit.resume"


def test_a_fit_can_be_extended_and_once_finished_takes_no_step(kinked, stopped):
    whole, steps = mv.fit(MODELS["dpglm"](), *kinked), Steps()
    stopped.with_name(f".0123abcd.{stopped.name}").write_text("a write that was killed")
    for _ in range(2):
        assert_same(mv.fit(MODELS["dpglm"](), *kinked, resume=stopped, trainer={"callbacks": [steps]}), whole)
        assert steps.count == whole.metadata["fit"]["epochs"] - 2
    assert list(stopped.parent.iterdir()) == [stopped]


def test_another_fit_is_refused_and_the_file_kept(kinked, stopped):
    (x, y), before = kinked, stopped.read_bytes()
    for model, rows, options, message in [
        (MODELS["dpglm"](), (x, y.flip(0)), {}, "other data"),
        (MODELS["dpglm"](), (x, y), {"sample_weight": x[:, 0].abs()}, "other data"),
        (MODELS["dpglm"](), (x, y), {"seed": 1}, "seed is 0, not 1"),
        (MODELS["dpglm"](), (x, y), {"optimizer": "vbem"}, "optimizer is 'svrg'"),
        (MODELS["dpglm"](), (x, y), {"batch_size": 9}, "batch_size"),
        (mv.DPGLM(2, 2, truncation=9), (x, y), {}, "model.truncation is 8"),
    ]:
        with pytest.raises(mv.InputError, match=message):
            mv.fit(model, *rows, resume=stopped, **options)
        assert not model.initialized
    assert stopped.read_bytes() == before


def test_unusable_files_are_explained_and_never_replaced(kinked, stopped):
    good, contents, model = stopped.read_bytes(), torch.load(stopped), MODELS["dpglm"]()
    with pytest.raises(mv.InputError, match="but a resume file"):
        mv.load(stopped)
    for write, message in [
        (lambda: stopped.write_bytes(good[: len(good) // 2]), "cut short"),
        (lambda: mv.save(model, stopped), "but a checkpoint"),
        (lambda: torch.save({**contents, "data": stopped}, stopped), "not an mvdp_torch resume file"),
        (lambda: torch.save({**contents, "format_version": 99}, stopped), "version 99.*upgrade"),
        (lambda: torch.save({**contents, "members": [{}]}, stopped), "does not match"),
    ]:
        write()
        before = stopped.read_bytes()
        with pytest.raises(mv.InputError, match=message):
            mv.fit(model, *kinked, resume=stopped)
        assert stopped.read_bytes() == before
    with pytest.raises(mv.InputError, match="path of a file"):
        mv.fit(model, *kinked, resume=True)


def test_a_full_disk_keeps_the_last_good_file(kinked, stopped, monkeypatch):
    def fill_disk(self, data):
        self.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    before = stopped.read_bytes()
    monkeypatch.setattr(Path, "write_bytes", fill_disk)
    with pytest.raises(OSError, match=r"No space.*fit\.resume"):
        mv.fit(MODELS["dpglm"](), *kinked, resume=stopped)
    assert (stopped.read_bytes(), list(stopped.parent.iterdir())) == (before, [stopped])


def test_an_ensemble_goes_on_from_format_1_s_file_for_each_member(tmp_path):
    """The first member had finished, the second was halfway through an epoch, and the third had not begun."""
    folder = shutil.copytree(FIXTURES / "format_1" / "ensemble_resume", tmp_path / "files")
    model, steps = mv.Ensemble(mv.DPGLM(2, 1, truncation=3), size=3), []
    with pytest.MonkeyPatch.context() as patch:
        start = mv.DPGLM.initialize_rows
        patch.setattr(mv.DPGLM, "initialize_rows", lambda *arguments: steps.append(start(*arguments)))
        mv.fit(model, X, Y, max_epochs=3, batch_size=40, resume=folder / "fit")
    assert len(steps) == 1
    assert answers(model) == pytest.approx(json.loads((folder / "answers.json").read_text()), rel=1e-6)
