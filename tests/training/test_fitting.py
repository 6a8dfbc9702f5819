import numpy as np
import pytest
import torch
from pytorch_lightning import Callback

import mvdp_torch as mv
from mvdp_torch.training import source


class Bounds(Callback):
    def __init__(self):
        self.values = []

    def on_train_epoch_end(self, trainer, module):
        self.values.append(module.progress["train/elbo"])


@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": "svrg"},
        {"optimizer": "svrg", "batch_size": 40},
        {"optimizer": "svrg", "batch_size": 8, "step_size": 1.0},
        {"optimizer": "vbem"},
        pytest.param({"optimizer": "adam"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.slow
def test_every_optimizer_converges_to_a_good_fit(kinked, options):
    x, y = kinked
    bounds = Bounds()
    model = mv.fit(mv.DPGLM(2, 2), x, y, trainer={"callbacks": [bounds]}, **options)
    assert model.metadata["fit"]["converged"]
    assert model.metadata["fit"]["elbo"] == pytest.approx(model.elbo(x, y).item() / len(x))
    assert 2 <= model.num_active_components <= 4
    assert (model(x).mean - y).square().mean().sqrt() < 0.15
    if options["optimizer"] != "adam":
        assert np.diff(bounds.values).min() > -1e-9


def test_gradient_svrg_climbs_and_undoes_epochs_that_diverge(kinked):
    bounds = Bounds()
    options = {"batch_size": 120, "lr": 2.0, "max_epochs": 25, "trainer": {"callbacks": [bounds]}}
    mv.fit(mv.DPGLM(2, 2, truncation=4, infer_components=False), *kinked, optimizer="gradient_svrg", **options)
    assert np.diff(bounds.values).min() > -1e-9
    assert bounds.values[-1] > bounds.values[0] + 0.05


def test_fit_is_quiet_reproducible_and_leaves_no_trace(kinked, tmp_path, monkeypatch, capfd, recwarn):
    monkeypatch.chdir(tmp_path)
    x, y = (part.float().numpy() for part in kinked)
    state, numpy_state, threads = torch.get_rng_state(), np.random.get_state()[1].copy(), torch.get_num_threads()  # noqa: NPY002
    model = mv.fit(mv.DPGLM(2, 2), x, y, seed=3, batch_size=60)
    first = model(x).mean
    assert torch.equal(mv.fit(model, x, y, seed=3, batch_size=60)(x).mean, first)
    assert torch.equal(torch.get_rng_state(), state)
    assert np.array_equal(np.random.get_state()[1], numpy_state)  # noqa: NPY002
    assert (torch.get_default_dtype(), torch.get_num_threads()) == (torch.float32, threads)
    assert (list(tmp_path.iterdir()), tuple(capfd.readouterr()), list(recwarn)) == ([], ("", ""), [])


def test_chunks_and_the_cache_do_not_change_the_fit(kinked, monkeypatch):
    whole = mv.fit(mv.DPGLM(2, 2), *kinked, optimizer="vbem")
    monkeypatch.setattr(mv.DPGLM, "chunk_rows", 100)
    monkeypatch.setattr(source, "CACHE_BYTES", 20_000)
    chunked = mv.fit(mv.DPGLM(2, 2), *kinked, optimizer="vbem")
    torch.testing.assert_close(chunked(kinked[0]).mean, whole(kinked[0]).mean)


def test_bad_input_is_named_and_leaves_the_model_alone(kinked):
    x, y = kinked
    model = mv.fit(mv.DPGLM(2, 2), x, y)
    before, holed = model(x).mean, y.clone()
    holed[7, 1] = torch.inf
    for arguments, options, message in [
        ((x, holed), {}, "y holds infinity in row 7, column 1"),
        ((x, y[:-1]), {}, "240 rows but y has 239"),
        ((x[:, :1], y), {}, r"shape \(240, 1\)"),
        ((x,), {}, "y is missing"),
        ((x[:0], y[:0]), {}, "no rows"),
        (([["a", "b"]], y), {}, "numbers"),
        ((x, y), {"optimizer": "sgd"}, "svrg"),
        ((x, y), {"optimizer": "vbem", "lr": 1}, "no option 'lr'"),
        ((x, y), {"batch_size": 0}, "batch_size"),
        ((x, y), {"step_size": 2}, "step size"),
        ((x, y), {"sample_weight": [1, 2]}, "sample_weight"),
    ]:
        with pytest.raises(mv.InputError, match=message):
            mv.fit(model, *arguments, **options)
    assert torch.equal(model(x).mean, before)
