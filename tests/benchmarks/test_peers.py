from importlib.util import find_spec

import numpy as np
import pytest
import torch
from scipy import stats

import mvdp_torch as mv
from benchmarks import peer_models, peer_runs, peers, splits
from benchmarks.marginal_scores import marginal_log_probs
from mvdp_torch.data import Dataset
from mvdp_torch.distributions import StudentTMixture


def test_a_mixtures_marginal_scores_match_scipy():
    weights, df, inflation = np.array([0.6, 0.3, 0.1]), np.array([30.0, 2.5, 5.0]), np.array([1.0, 2.0, 1.5])
    loc = np.array([[0.0, 1.0], [3.0, 1.2], [-2.0, 0.0]])
    tril = np.array([[[0.3, 0], [0.1, 0.05]], [[0.5, 0], [-0.4, 0.3]], [[5.0, 0], [1.0, 9.0]]])
    y = torch.tensor([[0.1, 1.0], [1.5, -4.0], [40.0, 1.3]], dtype=torch.float64)
    pred = StudentTMixture(*map(torch.tensor, (np.log(weights), df, np.stack([loc] * 3), tril, inflation)))
    densities = marginal_log_probs(pred, y).exp()
    for (row, output), value in np.ndenumerate(y.numpy()):
        parts = stats.t(df, loc[:, output], np.sqrt(inflation * (tril[:, output] ** 2).sum(1)))
        assert densities[row, output].item() == pytest.approx(parts.pdf(value) @ weights)


def test_a_recording_is_split_by_position(monkeypatch):
    order = torch.arange(13922.0)[:, None]
    monkeypatch.setattr(splits, "load_public", lambda name: Dataset(order, order, ["x"], ["y"]))
    train, test = splits.split("sarcos_13922", 3)
    assert train.x.equal(order[:11000]) and test.x.equal(order[11000:])


@pytest.mark.parametrize("method", peer_models.PEERS)
def test_peers_learn_in_any_units_of_x(method, kinked, monkeypatch):
    peer = peer_models.PEERS[method]
    if not find_spec(peer.package):
        pytest.skip("needs the benchmark extra")
    for name, value in {"TREES": 30, "FOLDS": 2, "NGBOOST_RATE": 0.3, "INDUCING_POINTS": 30, "SPARSE_STEPS": 5}.items():
        monkeypatch.setattr(peer_models, name, value)
    x, y = torch.cat([1000 * kinked[0], torch.ones(240, 1)], 1), kinked[1][:, :1]
    pred = peer.fit(x[:160], y[:160], 0)(x[160:])
    assert (pred.mean - y[160:]).square().mean() < 0.2 * y.var()
    assert ((pred.cdf(y[160:]) - 0.5).abs() < 0.45).double().mean() > 0.7


@pytest.mark.filterwarnings("ignore:All 3 components")
def test_the_suite_names_missing_peers_and_goes_on_from_its_cache(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(splits.SIZES, "arm1", (60, 10))
    monkeypatch.setattr(peers, "DATA_SETS", ("arm1",))
    monkeypatch.setattr(peers, "find_spec", lambda package: package == "sklearn")
    monkeypatch.setattr(peer_models, "TREES", 3)
    monkeypatch.setattr(peer_runs, "LATENCY_SECONDS", 0)
    monkeypatch.setattr(peer_runs, "DPGLM", lambda *sizes: mv.DPGLM(*sizes, truncation=3))
    for method in ("table model", "refined ensemble"):
        monkeypatch.setitem(peer_runs.OURS, method, lambda model: mv.Ensemble(model, 2, False))

    def printed():
        peers.run(1, tmp_path)
        lines = capsys.readouterr().out.splitlines()
        return [line.rsplit("|", 2)[0] for line in lines]  # Without the latencies.

    first = printed()
    text = "\n".join(first)
    assert text.count("install mvdp_torch[benchmark]") == 3
    train, test = splits.split("arm1", 0)
    alone = splits.score(mv.fit(mv.DPGLM(1, 2, truncation=3), train.x, train.y, seed=0), test)
    assert f"| DPGLM | {alone['rmse']:.3f} | {alone['nll']:.3f} |" in text
    monkeypatch.setattr(peer_runs, "fit", None)
    monkeypatch.setattr(peer_models.Peer, "fit", None)
    assert printed() == first
    (tmp_path / "arm1/split_0/boosting.json").write_text("[]")
    with pytest.raises(mv.InputError, match=r"boosting\.json is not a result"):
        peers.run(1, tmp_path)
    with pytest.raises(mv.InputError, match="name a folder"):
        peers.run(1, tmp_path / "arm1/split_0/boosting.json")
