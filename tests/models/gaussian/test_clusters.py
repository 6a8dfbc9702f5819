"""A DPGMM's clusters, on columns of numbers and of categories."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import mvdp_torch as mv
from mvdp_torch.estimators import DPGMMDensity
from mvdp_torch.posteriors.levels import LevelsFactor

RNG = np.random.default_rng(0)
LABELS = RNG.integers(0, 2, 400)
POINTS = np.array([[0, 10], [8, 50]])[LABELS] + RNG.normal(size=(400, 2)) @ [[1, 3], [0, 4]]
FRAME = pd.DataFrame(POINTS, columns=["spend", "visits"]).assign(
    member=RNG.random(400) < 0.5,
    region=RNG.choice(list("NESW"), 400),
    plan=np.where((RNG.random(400) < 0.9) == LABELS, "gold", "basic"),
)


@pytest.fixture(scope="module")
def model():
    return DPGMMDensity(random_state=0).fit(FRAME)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariance": "diagonal", "optimizer": "vbem"},
        {"optimizer": "gibbs", "fit_options": {"burn_in": 40, "draws": 4, "chains": 1}},
    ],
)
@pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")
def test_categories_split_no_cluster(options):
    labels = DPGMMDensity(random_state=0, **options).fit_predict(FRAME.drop(columns="visits"))
    assert adjusted_rand_score(LABELS, labels) > 0.9


def test_categories_alone_have_clusters_and_probabilities_that_sum_to_1():
    rows = pd.DataFrame({name: np.where((RNG.random(400) < 0.93) == LABELS, "x", "y") for name in "abcd"})
    model = DPGMMDensity(random_state=0).fit(rows)
    assert adjusted_rand_score(LABELS, model.predict(rows)) > 0.8
    every = pd.MultiIndex.from_product([["x", "y"]] * 4, names=list("abcd")).to_frame(index=False)
    assert np.exp(model.score_samples(every)).sum() == pytest.approx(1)


def test_the_levels_evidence_and_divergence_are_the_dirichlet_s():
    levels, counts = LevelsFactor(1, [3, 2]), torch.tensor([[4.0, 0, 2, 5, 1]]).double()
    levels.update(counts)
    parts = counts[0, :3].numpy(), counts[0, 3:].numpy()
    expected = sum(stats.dirichlet_multinomial.logpmf(part, 1 + 0 * part, 6) for part in parts) - np.log(15 * 6)
    assert levels.log_evidence(levels.distribution(1)).item() == pytest.approx(expected)
    pairs = ([torch.distributions.Dirichlet(torch.tensor(1 + k * part)) for k in (1, 0)] for part in parts)
    assert levels.kl(1).item() == pytest.approx(sum(torch.distributions.kl_divergence(*pair) for pair in pairs))


def test_the_clusters_are_described_as_scikit_learn_s(model):
    order = model.means_[:, 0].argsort()
    for label, cluster in enumerate(order):
        points = POINTS[label == LABELS]
        assert model.weights_[cluster] == pytest.approx(len(points) / 400, abs=0.01)
        np.testing.assert_allclose(model.means_[cluster, :2], points.mean(0), atol=0.3)
        np.testing.assert_allclose(model.covariances_[cluster, :2, :2], np.cov(points.T), rtol=0.2)
    gold = model.summary().query("term == 'plan=gold'").iloc[order]
    assert (gold["lower"] - 0.03 < [0.1, 0.9]).all() and (gold["upper"] + 0.03 > [0.1, 0.9]).all()


def test_samples_are_rows_like_the_frame_s(model):
    rows, labels = model.sample(2000)
    assert list(rows) == list(FRAME) and rows["member"].dtype == bool and set(rows["region"]) == set("NESW")
    np.testing.assert_allclose(rows.groupby(labels)["visits"].mean(), model.means_[:, 1], atol=0.6)
    assert ((rows["plan"] == "gold") == (rows["spend"] > 4)).mean() == pytest.approx(0.9, abs=0.04)


def test_gaps_are_filled_from_the_rest_of_their_row(model):
    gapped = FRAME.mask(np.eye(5, dtype=bool)[np.arange(400) % 5])
    filled = model.impute(gapped)
    assert filled.notna().all(axis=None) and ((filled == FRAME) | gapped.isna()).all(axis=None)
    assert (filled["visits"] - FRAME["visits"])[1::5].std() < 5
    assert (filled["plan"] == FRAME["plan"])[4::5].mean() > 0.8
    given = model.model_.conditional([1.0], model.model_.encoder.feature_names.index("plan=gold"))
    assert given.mean[0, 1].item() == pytest.approx(FRAME["visits"][FRAME["plan"] == "gold"].mean(), abs=1.5)


def test_a_mixed_model_is_stored_and_updated(model, tmp_path):
    mv.save(model, tmp_path / "model.ckpt")
    loaded = mv.load(tmp_path / "model.ckpt")
    np.testing.assert_array_equal(loaded.score_samples(FRAME), model.score_samples(FRAME))
    assert adjusted_rand_score(LABELS, loaded.partial_fit(FRAME[:100]).predict(FRAME)) > 0.95
