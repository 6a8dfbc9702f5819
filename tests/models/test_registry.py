"""A model written outside the package: examples/ridge.py."""

import importlib
from pathlib import Path

import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal

import mvdp_torch as mv
from mvdp_torch.cli import predict, train
from mvdp_torch.models.registry import CLASSES

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def ridge(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module("ridge").Ridge


@pytest.mark.parametrize(
    "options",
    [{"optimizer": "vbem"}, {"batch_size": 80}, {"optimizer": "lbfgs"}, {"optimizer": "adam", "lr": 0.2}],
    ids=str,
)
def test_each_optimizer_reaches_the_exact_evidence(ridge, kinked, options):
    x, y = kinked[0], kinked[1][:, 1:]
    model = mv.fit(ridge(2, 1), x, y, **options)
    terms = torch.nn.functional.pad(model.x_scaler(x), (1, 0), value=1.0)
    covariance = (terms @ terms.T + 0.25 * torch.eye(240)) * model.y_scaler.scale**2
    evidence = multivariate_normal(model.y_scaler.loc.expand(240), covariance).logpdf(y[:, 0])
    assert model.metadata["fit"]["elbo"] == pytest.approx(evidence / 240, abs=2e-3)


def test_what_a_model_lacks_is_named(ridge, kinked, monkeypatch):
    for optimizer, lacking in (("gibbs", "no sampler"), ("vsugs", "no online optimizer")):
        with pytest.raises(mv.InputError, match=lacking):
            mv.fit(ridge(2, 2), *kinked, optimizer=optimizer)
    monkeypatch.delattr(type(ridge(2, 2).posterior), "update")
    with pytest.raises(mv.InputError, match="no closed-form update"):
        mv.fit(ridge(2, 2), *kinked)


def test_the_commands_train_and_load_it(ridge, kinked, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame({"a": kinked[0][:, 0], "side": ["l", "r"] * 120, "y": kinked[1][:, 1]})
    frame.to_csv("t.csv", index=False)
    settings = ["model=ridge", "model.noise=0.7", "data.path=t.csv", "data.targets=y", "run_dir=run"]
    assert train.main(["--config-dir", str(EXAMPLES / "conf"), *settings]) == 0
    assert predict.main(["checkpoint=run", "imports=ridge", "input=t.csv", "output=p.csv"]) == 0
    model = mv.load("run/model.ckpt")
    assert (type(model), model.noise) == (ridge, 0.7)
    assert pd.read_csv("p.csv").y_mean.tolist() == pytest.approx(model(frame).mean[:, 0].tolist())
    monkeypatch.delitem(CLASSES, "Ridge")
    with pytest.raises(mv.InputError, match="import the module that registers it"):
        mv.load("run/model.ckpt")
    with pytest.raises(mv.InputError, match=r"@mv\.register"):
        mv.save(model, "again.ckpt")


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(mv.InputError, match="rename your class"):
        mv.register(type("DPGLM", (mv.DPGLM,), {"__module__": "mine"}))


@pytest.mark.parametrize("path", sorted(importlib.import_module("mvdp_torch.legacy.aliases").MOVED.items()))
def test_a_released_import_path_is_the_module_itself(path):
    assert importlib.import_module(path[0]) is importlib.import_module(path[1])
