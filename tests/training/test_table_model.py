"""Lightning sees a default model that predicts, at every epoch's end."""

import copy

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import LearningRateMonitor, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch.utils.data import DataLoader, TensorDataset

import mvdp_torch as mv
from mvdp_torch.training import source
from mvdp_torch.training.table import backbone, networks
from tests.training.test_module import in_empty_folder, loader, trainer  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def short_epochs(monkeypatch):
    """Three epochs for the networks, on any number of rows."""
    monkeypatch.setattr(backbone, "EPOCH_STEPS", 20)
    monkeypatch.setattr(networks, "step_budget", lambda *sizes: 60)


def default():
    return mv.TableModel(2, 2)


def rmse(model, x, y):
    return (model(x).mean - y).square().mean().sqrt().item()


def test_every_checkpoint_holds_the_model_that_was_validated(kinked):
    (x, y), module = kinked, mv.VariationalModule(default())
    saver = ModelCheckpoint("saved", "{epoch}", monitor="val/nll", save_top_k=-1)
    runner = trainer(max_epochs=2, callbacks=[saver, LearningRateMonitor()], logger=CSVLogger("logs"))
    runner.fit(module, loader(x[:180], y[:180], shuffle=True), loader(x[180:], y[180:]))
    models = [mv.load(path) for path in saver.best_k_models]
    for model, nll in zip(models, saver.best_k_models.values(), strict=True):
        assert -model(x[180:]).log_prob(y[180:]).mean().item() == pytest.approx(float(nll), abs=1e-5)
        assert rmse(model, x[180:], y[180:]) < 0.15
    assert not torch.equal(*(model.backbone.networks.first for model in models))
    assert torch.equal(models[-1](x).mean, module.model(x).mean)
    assert torch.equal(copy.deepcopy(module)(x).mean, module(x).mean)


class Interrupt(pl.Callback):
    def on_train_epoch_end(self, trainer, module):
        if trainer.current_epoch == 1:
            raise KeyboardInterrupt


def interrupted(x, y):
    with pytest.raises(KeyboardInterrupt):
        mv.fit(default(), x, y, resume="fit", trainer={"callbacks": [Interrupt()]})


def test_an_interrupted_fit_goes_on_from_its_networks_to_the_same_model(kinked, monkeypatch):
    x, y = (part[:100] for part in kinked)
    whole = mv.fit(default(), x, y)
    interrupted(x, y)
    monkeypatch.setattr("mvdp_torch.models.table.backbone.Backbone.fit_basis", None)
    assert torch.equal(mv.fit(default(), x, y, resume="fit")(x).mean, whole(x).mean)


def test_an_earlier_version_s_unfinished_fit_starts_afresh(kinked):
    x, y = (part[:100] for part in kinked)
    interrupted(x, y)
    torch.save(torch.load("fit") | {"format_version": 2, "state_dict": {}}, "fit")
    with pytest.warns(mv.FitWarning, match="starts afresh"):
        assert rmse(mv.fit(default(), x, y, resume="fit"), *kinked) < 0.2


def test_ckpt_path_goes_on_to_the_same_model(kinked):
    (x, y), modules = kinked, [mv.VariationalModule(default()) for _ in range(2)]
    saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    trainer(max_epochs=9, callbacks=[saver]).fit(modules[0], mv.TableDataModule(x[:100], y[:100]))
    trainer(max_epochs=9).fit(modules[1], mv.TableDataModule(x[:100], y[:100]), ckpt_path="saved/epoch=1.ckpt")
    assert torch.equal(modules[0](x).mean, modules[1](x).mean)


@pytest.mark.parametrize("options", [{"batch_size": 60}, {"optimizer": "vbem"}, {"optimizer": "adam"}], ids=str)
def test_the_head_s_optimizers_agree(kinked, options):
    x, y = kinked
    model = mv.fit(default(), x[:180], y[:180], max_epochs=20, **options)
    assert -model(x[180:]).log_prob(y[180:]).mean() < -1.4
    assert model.elbo(x[:180], y[:180]).item() / 180 == pytest.approx(model.metadata["fit"]["elbo"], abs=0.02)


@pytest.mark.parametrize("warm_start", [True, False])
@pytest.mark.slow
def test_a_second_fit_follows_its_own_rows(kinked, warm_start):
    x, y = kinked
    model = mv.fit(mv.fit(default(), x[:100], y[:100]), x[100:200], 1 - y[100:200], warm_start=warm_start)
    assert rmse(model, x[200:], 1 - y[200:]) < 0.2


@pytest.mark.slow
def test_a_stream_reaches_the_encoder_in_bounded_blocks(monkeypatch, generator):
    x = torch.randn(3000, 2, generator=generator).double()
    y = x.abs() + 0.1 * torch.randn(3000, 2, generator=generator)
    for module, name in (backbone, "BLOCK_ROWS"), (backbone, "SAMPLE_ROWS"), (source, "MAX_STREAM_BATCH"):
        monkeypatch.setattr(module, name, 500)
    sizes, train = [], networks.NetworkDescent.train
    monkeypatch.setattr(
        networks.NetworkDescent,
        "train",
        lambda self, rows, *rest: sizes.append(len(rows.x)) or train(self, rows, *rest),
    )
    model = mv.fit(default(), zip(x.split(300), y.split(300), strict=True))
    assert max(sizes) < 700 and sum(sizes) >= 3000 and rmse(model, x, y) < 0.11


def test_a_loader_s_weights_are_honoured(kinked):
    x, y = kinked
    corrupt = torch.arange(240) % 4 == 0
    rows = DataLoader(TensorDataset(x, y + 0.8 * corrupt[:, None], (~corrupt).double()), batch_size=80)
    trainer(max_epochs=4).fit(module := mv.VariationalModule(default()), rows)
    assert rmse(module, x, y) < 0.13


@pytest.mark.parametrize("split", ["time", "group"])
@pytest.mark.slow
def test_a_censored_fit_with_groups_is_validated_on_the_rows_asked_for_and_resumes_exactly(kinked, split):
    steps = torch.arange(240.0)
    x, y = torch.column_stack([kinked[0], steps % 12, steps // 12]), kinked[1][:, 1] + 3 * (steps % 12).sin()
    options = {"censored": y > 3, "validation": 60, "split": split}

    def fit(**more):
        return mv.fit(mv.TableModel(4, 1, group=2, time=3), x, y.clamp_max(3), **options, **more)

    class Stop(pl.Callback):
        def on_validation_end(self, runner, module):
            if not runner.sanity_checking:
                raise TimeoutError(float(runner.callback_metrics["val/rmse"]))

    with pytest.raises(TimeoutError) as stopped:
        fit(resume="fit.resume", trainer={"callbacks": [Stop()]})
    assert (stopped.value.args[0] > 0.4) == (split == "group")
    assert torch.equal(fit(resume="fit.resume")(x).mean, fit()(x).mean)
