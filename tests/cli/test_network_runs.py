import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mvdp_torch as mv
from mvdp_torch.cli import predict, train
from tests.training.boards import read_hparams

pytestmark = pytest.mark.usefixtures("no_figures")
NETWORK = ["model=network", "data.path=table.csv", "encoder.max_steps=60", "encoder.lr=0.02", "run_dir=run"]
PREDICT = ["checkpoint=run", "input=table.csv", "output=out.csv"]
OWN_ENCODER = """
from torch import nn

def small(in_features, hidden=4):
    return nn.Sequential(nn.Linear(in_features, hidden), nn.BatchNorm1d(hidden), nn.SiLU(), nn.Dropout(0.1))
"""


@pytest.fixture(autouse=True)
def table(in_empty_folder):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"area": rng.uniform(1e3, 9e3, 200), "site": rng.choice(["a", "b", "c"], 200)})
    frame["price"] = 30 * frame.area + 1e5 * (frame.site == "b") + rng.normal(0, 5e3, 200)
    frame.assign(area=frame.area.mask(frame.index == 3), site=frame.site).to_csv("table.csv", index=False)
    return frame


def metrics():
    return json.loads(Path("run/metrics.json").read_text())


def test_a_network_trains_shows_in_tensorboard_and_predicts(table, capsys, caplog):
    assert train.main([*NETWORK, "data.targets=price", "encoder.width=8", "encoder.size=2", "encoder.num_basis=9"]) == 0
    assert "Ended after 60 steps" in capsys.readouterr().out and "encoder.num_basis has no effect" in caplog.text
    assert metrics()["test/explained_variance"] > 0.9
    assert mv.load("run/model.ckpt").encoder.second.shape == (2, 8, 8)
    events = EventAccumulator("run").Reload()
    assert [len(events.Scalars(f"step/{name}")) for name in ("loss", "lr", "step_size")] == [60] * 3
    settings, tags = read_hparams(events)
    assert settings["encoder.width"].number_value == 8 and events.Tags()["histograms"] == ["train/component_weights"]
    assert {"test/nll", "final/seconds"} <= tags <= set(events.Tags()["scalars"])
    assert events.Scalars("test/nll")[-1].value == pytest.approx(metrics()["test/nll"])
    assert predict.main(PREDICT) == 0
    assert pd.read_csv("out.csv").price_mean.corr(table.price) > 0.95


def test_one_s_own_encoder_runs_only_where_it_is_imported(table, capsys, monkeypatch):
    Path("my_encoders.py").write_text(OWN_ENCODER)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    assert train.main([*NETWORK, "data.targets=price", "encoder._target_=my_encoders.small", "+encoder.hidden=7"]) == 0
    del sys.modules["my_encoders"]
    assert predict.main(PREDICT) == 1
    assert "imports=my_encoders" in capsys.readouterr().err and "my_encoders" not in sys.modules
    assert predict.main([*PREDICT, "imports=my_encoders"]) == 0
    assert pd.read_csv("out.csv").price_mean.corr(table.price) > 0.95
    assert (
        mv.load("run/model.ckpt", encoder=sys.modules.pop("my_encoders").small(5, 7)).encoder[1].num_batches_tracked
        == 60
    )


def test_a_target_of_text_is_classified():
    kernels = ["encoder._target_=mvdp_torch.nn.KernelBasis", "encoder.num_basis=8"]
    assert train.main([*NETWORK, "data.targets=site", *kernels]) == 0
    assert predict.main(PREDICT) == 0
    assert list(pd.read_csv("out.csv")) == ["site_pred", "site_prob_a", "site_prob_b", "site_prob_c"]


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("ensemble.size=3", "'size' is not for model=network"),
        ("data.group=site", "'group' is not for model=network"),
        ("+encoder.depth=3", "no setting 'encoder.depth'"),
        ("encoder._target_=torch.nn.Linear", "out_features"),
        ("encoder.width=0", "width must be"),
        ("optimizer=gibbs", "svrg, vbem, adam"),
    ],
)
def test_a_mistake_is_named(setting, cause, capsys):
    assert train.main([*NETWORK, "data.targets=price", setting]) == 1
    assert cause in capsys.readouterr().err
