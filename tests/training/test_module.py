"""VariationalModule under a user's own Trainer, and Lightning's standard parts under mv.fit."""

import copy
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import (
    EarlyStopping,
    LearningRateMonitor,
    ModelCheckpoint,
    TQDMProgressBar,
    WeightAveraging,
)
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from pytorch_lightning.utilities import rank_zero_only
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, WeightedRandomSampler

import mvdp_torch as mv
from mvdp_torch.cli import train
from mvdp_torch.cli.tasks import Regression
from tests.training.boards import read_hparams

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trainer(**options):
    return pl.Trainer(**{"logger": False, "enable_progress_bar": False, "enable_model_summary": False} | options)


def loader(*tensors, **options):
    return DataLoader(TensorDataset(*tensors), **{"batch_size": 50} | options)


def small():
    return mv.DPGLM(2, 2, truncation=6)


@pytest.mark.parametrize(
    "options", [{"optimizer": "svrg"}, {"batch_size": 100}, {"optimizer": "vbem"}, {"optimizer": "adam"}], ids=str
)
def test_ordinary_loaders_fit_validate_test_and_predict(kinked, options):
    (x, y), module, runner = kinked, mv.VariationalModule(small(), **options), trainer(max_epochs=25)
    runner.fit(module, loader(x[:190].float(), y[:190].float(), shuffle=True), loader(x[190:], y[190:]))
    predictive = module.model(x[190:])
    nll = -predictive.log_prob(y[190:]).mean().item()
    assert nll < -1
    assert runner.callback_metrics["train/elbo"] == pytest.approx(
        module.model.elbo(x[:190], y[:190]).item() / 190, 1e-4
    )
    assert runner.callback_metrics["val/nll"] == pytest.approx(nll)
    assert runner.validate(module, loader(x[190:], y[190:], batch_size=7), verbose=False)[0][
        "val/nll"
    ] == pytest.approx(nll)
    assert runner.test(module, loader(x[190:], y[190:]), verbose=False)[0]["test/nll"] == pytest.approx(nll)
    torch.testing.assert_close(runner.predict(module, loader(x[190:]))[0].mean, predictive.mean)


def test_any_loader_gives_the_vbem_fit_of_its_rows(kinked, monkeypatch):
    class Chunks(IterableDataset):
        def __iter__(self):
            return zip(kinked[0].split(70), kinked[1].split(70), strict=True)

    monkeypatch.setattr("mvdp_torch.training.loaders.MEMORY_BYTES", 3000)
    wanted = mv.fit(small(), *kinked, optimizer="vbem", max_epochs=4)(kinked[0]).mean
    pairs = DataLoader(list(zip(*kinked, strict=True)), 64, shuffle=True, drop_last=True)
    for batches in (pairs, DataLoader(Chunks(), batch_size=None)):
        trainer(max_epochs=4).fit(module := mv.VariationalModule(small(), "vbem"), batches)
        torch.testing.assert_close(module.model(kinked[0]).mean, wanted)


@pytest.mark.parametrize("task", ["multiclass", "density"])
def test_the_data_module_takes_a_frame_for_every_stage(kinked, task):
    frame = pd.DataFrame({"a": kinked[0][:, 0], "side": ["l", "r"] * 120})
    model, y = (
        (mv.DPProbit(2, 2, num_basis=0), np.where(frame.a > 0, "up", "down"))
        if task == "multiclass"
        else (mv.DPGMM(2), None)
    )
    module, data, runner = (
        mv.VariationalModule(model),
        mv.TableDataModule(frame, y, validation=0.25),
        trainer(max_epochs=5),
    )
    runner.fit(module, data)
    assert module.schedule.source.num_rows == 180
    last = float(runner.callback_metrics["val/nll"])
    assert runner.validate(module, data, verbose=False)[0]["val/nll"] == pytest.approx(last)
    assert runner.test(module, data, verbose=False)[0]["test/nll"] == pytest.approx(last, abs=0.5)
    assert len(runner.predict(module, mv.TableDataModule(frame[["side", "a"]]))) == 1


@pytest.mark.parametrize("kind", ["plain", "refined", "sampled"])
def test_both_loaders_read_a_model_checkpoint(kinked, kind):
    model = mv.Ensemble(small(), size=2) if kind == "refined" else small()
    options = {"optimizer": "gibbs", "burn_in": 1, "draws": 2, "thin": 1} if kind == "sampled" else {"max_epochs": 3}
    runner = trainer(max_epochs=-1)
    runner.fit(mv.VariationalModule(model, **options), mv.TableDataModule(*kinked))
    path = runner.checkpoint_callback.best_model_path
    for loaded in (mv.load(path), mv.VariationalModule.load_from_checkpoint(path).model):
        torch.testing.assert_close(loaded(kinked[0]).mean, model(kinked[0]).mean, rtol=0, atol=0)
        assert repr(loaded.metadata) == repr(model.metadata)


@pytest.mark.parametrize("every", [{"every_n_epochs": 2}, {"every_n_train_steps": 4}], ids=["epoch", "mid-epoch"])
def test_ckpt_path_goes_on_to_the_same_result(kinked, every):
    def fit(callbacks=(), ckpt_path=None):
        module = mv.VariationalModule(small(), batch_size=80)
        trainer(max_epochs=4, callbacks=list(callbacks)).fit(module, mv.TableDataModule(*kinked), ckpt_path=ckpt_path)
        return module.model

    whole = fit([saver := ModelCheckpoint("saved", save_top_k=-1, **every)])
    first = min(Path(saver.dirpath).iterdir())
    torch.testing.assert_close(fit(ckpt_path=first).state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_standard_callbacks_and_loggers_work_through_fit(kinked, capsys):
    stopper, saver = (
        EarlyStopping("train/elbo", min_delta=10, patience=2, mode="max"),
        ModelCheckpoint("best", monitor="val/nll"),
    )
    options = {"callbacks": [stopper, saver, TQDMProgressBar()], "logger": (logger := CSVLogger("logs"))}
    model = mv.fit(mv.Ensemble(small(), size=1), *kinked, validation=20, max_epochs=np.int64(50), trainer=options)
    curves = pd.read_csv(f"{logger.log_dir}/metrics.csv").groupby("step").first()
    assert model.metadata["fit"]["epochs"] == curves["val/nll"].count() == curves["train/elbo"].count() == 3
    assert curves["refinement/held_back_loss"].count() > 1
    assert saver.best_model_score == pytest.approx(curves["val/nll"].min())
    assert mv.load(saver.best_model_path).initialized
    assert "Epoch 2" in capsys.readouterr().out
    with pytest.raises(mv.InputError, match="average of its weights is no model"):
        mv.fit(small(), *kinked, trainer={"callbacks": [WeightAveraging()]})


def test_the_command_stops_on_validation_rows_and_takes_groups(monkeypatch):
    monkeypatch.setattr(Regression, "figures", lambda *arguments: [])
    groups = ["callbacks=[early_stopping,model_checkpoint]", "logger=[tensorboard,csv]"]
    settings = ["model=dpglm", "data.num_rows=500", "validation=0.2", "callbacks.early_stopping.min_delta=9"]
    assert train.main([*groups, *settings, "run_dir=run"]) == 0
    events = EventAccumulator("run").Reload()
    assert [event.step for event in events.Scalars("val/nll")] == [event.step for event in events.Scalars("train/elbo")]
    assert len(events.Scalars("val/nll")) == 11
    assert pd.read_csv("run/curves/version_0/metrics.csv")["test/rmse"].count() > 1
    assert mv.load("run/checkpoints/last.ckpt").initialized
    assert train.main(["callbacks=early_stopping", "run_dir=none"]) == 1


def test_under_slurm_a_lone_fit_ignores_other_tasks_and_other_fits(kinked, monkeypatch):
    (x, y), runner = kinked, trainer(max_epochs=1)
    runner.fit(mv.VariationalModule(small()), mv.TableDataModule(x, y))
    runner.save_checkpoint("hpc_ckpt_1.ckpt")
    for name, value in {"NTASKS": "4", "JOB_NAME": "job", "PROCID": "1", "LOCALID": "1", "NODEID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setattr(rank_zero_only, "rank", 1)
    assert mv.fit(small(), x, y + 1000, max_epochs=2)(x).mean.mean() > 990
    monkeypatch.setattr(Regression, "figures", lambda *arguments: [])
    assert train.main(["model=dpglm", "trainer.max_epochs=1", "run_dir=run"]) == 0
    assert EventAccumulator("run").Reload().Scalars("train/elbo")


@pytest.mark.parametrize("resume", [None, "fit.resume"])
def test_ctrl_c_is_a_keyboard_interrupt_and_leaves_the_last_step(kinked, resume):
    class Interrupt(pl.Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            if trainer.current_epoch == 2:
                signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        mv.fit(small(), *kinked, resume=resume, trainer={"callbacks": [Interrupt()]})
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert resume is None or torch.load(resume)["epoch"] == 3


def test_metrics_weight_their_rows(kinked):
    (x, y), weight = kinked, torch.arange(240.0) % 3
    module = mv.VariationalModule(mv.fit(small(), x, y, max_epochs=3))
    (weighted,) = trainer().test(module, loader(x, y + 100 * (weight == 0)[:, None], weight), verbose=False)
    (repeated,) = trainer().test(
        module, loader(*(v.repeat_interleave(weight.long(), 0) for v in (x, y))), verbose=False
    )
    assert weighted.pop("test/crps") == pytest.approx(repeated.pop("test/crps"), rel=0.02)  # From draws.
    assert weighted == pytest.approx(repeated, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"limit_train_batches": 2}, "limit_train_batches"),
        ({"limit_train_batches": 0.5}, "limit_train_batches"),
        ({"reload_dataloaders_every_n_epochs": 1}, "reload_dataloaders"),
        ({}, "WeightedRandomSampler"),
    ],
)
def test_what_cannot_be_honoured_warns_and_the_fit_is_sound(kinked, options, cause):
    sampler = (
        None if options else WeightedRandomSampler(torch.ones(240), 240, generator=torch.Generator().manual_seed(0))
    )
    with pytest.warns(mv.FitWarning, match=cause):
        module = mv.VariationalModule(small(), batch_size=100)
        trainer(max_epochs=20, **options).fit(module, loader(*kinked, sampler=sampler))
    assert module.model(kinked[0]).log_prob(kinked[1]).mean() > 1


def test_half_precision_is_refused(kinked):
    with pytest.raises(mv.InputError, match="too few digits"):
        trainer(max_epochs=1, precision="bf16-true").fit(mv.VariationalModule(small()), loader(*kinked))


@pytest.mark.parametrize(("optimizer", "rate"), [("svrg", "step_size"), ("vbem", "step_size"), ("adam", "lr")])
def test_tensorboard_gets_hparams_steps_and_weights(kinked, optimizer, rate):
    logger = TensorBoardLogger("logs")
    module = mv.VariationalModule(small(), optimizer, **{} if optimizer == "vbem" else {"batch_size": 80})
    trainer(max_epochs=3, logger=logger, log_every_n_steps=1).fit(module, mv.TableDataModule(*kinked, validation=0.1))
    events = EventAccumulator(logger.log_dir, {"histograms": 0}).Reload()
    steps = list(range(1, 4 if optimizer == "vbem" else 10))
    assert [[event.step for event in events.Scalars(f"step/{name}")] for name in ("loss", rate)] == [steps, steps]
    assert [event.step for event in events.Histograms("train/component_weights")] == [0, 1, 2]
    settings, metrics = read_hparams(events)
    assert (settings["optimizer"].string_value, settings["model.truncation"].number_value) == (optimizer, 6)
    assert {"val/nll", "train/elbo"} <= metrics <= set(events.Tags()["scalars"])


def test_checkpoints_are_named_by_lightning_s_own_step(kinked):
    callbacks = [ModelCheckpoint("saved", save_top_k=-1), LearningRateMonitor()]
    trainer(max_epochs=2, callbacks=callbacks, logger=CSVLogger("logs")).fit(
        mv.VariationalModule(small(), "vbem"), mv.TableDataModule(*kinked)
    )
    assert {path.stem for path in Path("saved").iterdir()} == {"epoch=0-step=1", "epoch=1-step=2"}


def test_a_module_is_validated_on_two_loaders_and_then_fitted_and_copied(kinked):
    (x, y), runner = kinked, trainer(max_epochs=2)
    module, held = mv.VariationalModule(mv.fit(small(), x, y, max_epochs=2)), [loader(x, y), loader(x, y + 1)]
    first, second = runner.validate(module, held, verbose=False)
    assert first["val/rmse/dataloader_idx_0"] < 0.3 and 0.8 < second["val/rmse/dataloader_idx_1"] < 1.2
    runner.fit(module, loader(x, y), held)
    assert runner.callback_metrics["val/rmse/dataloader_idx_0"] < 0.3
    assert torch.equal(copy.deepcopy(module)(x).mean, module(x).mean)
