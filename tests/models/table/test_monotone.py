"""Predictions that may move only one way along a column."""

import numpy as np
import pandas as pd
import pytest
import torch

import mvdp_torch as mv
from mvdp_torch.estimators import DPGLMRegressor, DPProbitClassifier

RNG = np.random.default_rng(0)
X = pd.DataFrame({"price": RNG.uniform(1, 10, 200), "size": RNG.normal(size=200), "a": RNG.normal(size=200)})
X["shop"], X["days"] = RNG.choice(list("abcdef"), 200), RNG.uniform(1, 3, 200)
MEAN = (3 / (1 + np.exp(3 * (X["price"] - 4))) + X["size"].clip(0) + np.sin(2 * X["a"]) - 1.5).to_numpy()
Y = MEAN + RNG.normal(size=200) * (0.1 + 0.08 * X["price"].to_numpy())
OPTIONS = {"monotone": {"price": -1, "size": 1}, "random_state": 0, "encoder": {"max_steps": 200, "size": 4}}
GRID = np.r_[-1e4, -30, np.linspace(-3, 12, 60), 50, 1e4]


def assert_monotone(predict):
    for name, sign in OPTIONS["monotone"].items():
        rows = X[:8].assign(a=[0, 1, -1, 2, 40, -40, np.nan, 0.5])
        curves = predict(pd.concat([rows.assign(**{name: value}) for value in GRID])).reshape(len(GRID), -1)
        assert (sign * np.diff(curves, axis=0) > -1e-9).all() and (sign * (curves[-1] - curves[0]) > 0).any()


@pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")
@pytest.mark.parametrize(
    ("y", "roles"),
    [
        (Y, {"group": "shop"}),
        pytest.param(RNG.poisson(np.exp(MEAN + 1)), {}, marks=pytest.mark.slow),
        pytest.param(Y.clip(0), {"group": "shop"}, marks=pytest.mark.slow),
        pytest.param(RNG.poisson(np.exp(MEAN) * X["days"]), {"exposure": "days"}, marks=pytest.mark.slow),
    ],
    ids=["real", "count", "zeros", "total"],
)
def test_no_row_s_mean_moves_the_wrong_way_even_after_contrary_rows(y, roles, tmp_path):
    model = DPGLMRegressor(**OPTIONS, **roles).fit(X, y)
    assert_monotone(model.predict)
    assert np.corrcoef(model.predict(X), y)[0, 1] > 0.75
    mv.save(model.partial_fit(X.assign(price=11 - X["price"]), y), tmp_path / "model.ckpt")
    np.testing.assert_array_equal(mv.load(tmp_path / "model.ckpt").predict(X), model.predict(X))
    rows = pd.concat([X[:8].assign(price=value) for value in GRID])
    assert (np.diff(model.predict(rows).reshape(len(GRID), -1), axis=0) < 1e-9).all()


def test_the_second_class_s_probability_follows_the_directions():
    model = DPProbitClassifier(**OPTIONS).fit(X, Y > 0)
    assert_monotone(lambda rows: model.predict_proba(rows)[:, 1])
    assert model.score(X, MEAN > 0) > 0.85


def test_the_layer_is_monotone_whatever_its_weights(generator):
    layer, x = mv.nn.MLPEnsemble(3, 2, width=8, monotone=[1, 0, -1]).double(), torch.randn(500, 3).double()
    for parameter in layer.parameters():
        parameter.detach().normal_(generator=generator)
    slopes = torch.vmap(torch.func.jacrev(layer.members))(3 * x)
    assert (slopes[..., 0] >= 0).all() and (slopes[..., 2] <= 0).all()
    assert (slopes[..., 1] > 0).any() and (slopes[..., 1] < 0).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"monotone": {"prize": 1}}, "no column 'prize'; did you mean 'price'"),
        ({"monotone": {"shop": 1}}, "needs a column of numbers, but 'shop' is read as 6 categories"),
        ({"monotone": {"price": 2}}, "use 1 for rising"),
        ({"monotone": [1, 0]}, "lists 2 directions, but x has 5"),
        ({"monotone": {"days": 1}, "time": "days"}, "is the time"),
        ({"monotone": {"price": 1}, "blend": False}, "monotone needs the default model"),
    ],
)
def test_a_constraint_that_cannot_hold_is_refused(options, message):
    with pytest.raises(mv.InputError, match=message):
        DPGLMRegressor(**options).fit(X, Y)
