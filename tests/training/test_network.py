"""A Network under mv.fit and under a user's own Trainer."""

import copy
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, WeightedRandomSampler

import mvdp_torch as mv
from mvdp_torch.posteriors.base import add_up
from mvdp_torch.training.network.head_steps import AnchoredSteps, batch_sums

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return pl.Trainer(**quiet | {"enable_checkpointing": "callbacks" in options} | options)


def loader(*tensors, **options):
    return DataLoader(TensorDataset(*tensors), **{"batch_size": 60} | options)


def small(*more, head=None):
    return mv.Network(nn.Sequential(nn.Linear(2, 12), *more, nn.SiLU()), head or mv.nn.DPRegression(12, 2, 3))


def noisy():
    return small(nn.BatchNorm1d(12), nn.Dropout(0.2))


def rmse(model, x, y):
    return (model(x).mean - y).square().mean().sqrt().item()


def counted(model):
    return pytest.approx(model.head.posterior.counts.sum().item())


def test_a_convolutional_network_trains_in_a_plain_trainer_and_reloads_exactly():
    def encoder():
        return nn.Sequential(nn.Conv2d(1, 3, 3), nn.BatchNorm2d(3), nn.SiLU(), nn.Flatten(), nn.Linear(48, 8))

    images = torch.randn(400, 1, 6, 6)
    y = 1000 + 50 * images[:, 0, :3].mean((1, 2)) + torch.randn(400)
    model, runner = mv.Network(encoder(), mv.nn.DPRegression(8, 1)), trainer(max_epochs=20, callbacks=[])
    runner.fit(
        mv.VariationalModule(model, lr=0.02), loader(images[:300], y[:300], shuffle=True), loader(images[300:], y[300:])
    )
    assert rmse(model, images[300:], y[300:, None]) == pytest.approx(runner.callback_metrics["val/rmse"].item())
    assert runner.callback_metrics["val/rmse"] < 0.3 * y.std() and runner.global_step == 100
    mv.save(model, "model.ckpt")
    path = runner.checkpoint_callback.best_model_path
    loaded = [mv.load(file, encoder=encoder()) for file in ("model.ckpt", path)]
    for again in (*loaded, mv.VariationalModule.load_from_checkpoint(path, encoder=encoder()).model):
        assert torch.equal(again(images).log_prob(y), model(images).log_prob(y))
    assert torch.load(path, weights_only=True)["format"] == "mvdp_torch"
    with pytest.raises(mv.InputError, match=r"encoder=Sequential"):
        mv.load("model.ckpt")


@pytest.mark.parametrize("optimizer", ["svrg", "vbem", "adam"])
def test_each_optimizer_fits_and_reports_the_exact_bound(kinked, optimizer):
    model = mv.fit(small(), *kinked, optimizer=optimizer, max_steps=100, batch_size=60, lr=0.02)
    assert rmse(model, *kinked) < 0.2 and counted(model) == 240
    assert model.metadata["fit"]["elbo"] == pytest.approx(model.elbo(*kinked).item() / 240, abs=1e-5)


def test_one_step_moves_the_encoder_and_the_head(kinked):
    states = []

    class Recorder(pl.Callback):
        def on_train_batch_start(self, trainer, module, *_):
            states.append(copy.deepcopy(module.model.state_dict()))

    mv.fit(small(), *kinked, max_steps=3, trainer={"callbacks": [Recorder()]})
    assert not any(
        torch.equal(states[1][key], states[2][key]) for key in ("encoder.0.weight", "head.posterior.experts.loc")
    )


def test_the_control_variate_is_unbiased_and_has_less_variance(kinked):
    model = mv.fit(small(), *kinked, max_steps=20).train()
    batches, steps = [model.check(x, y) for x, y in loader(*kinked, batch_size=20)], AnchoredSteps(model)
    steps.age, estimates = 100, []
    steps._natural_step = lambda statistics, step_size: estimates.append(statistics["moments"])
    with torch.no_grad():
        steps.end_epoch(batches, 240)
        model.encoder[0].weight.mul_(1.01)
        model.head.steps.zero_()
        plain = [batch_sums(model, rows) * 12 for rows in batches]
        for rows in batches:
            steps.step(rows, 240, lambda: None)
    reduced = torch.stack(estimates)
    torch.testing.assert_close(reduced.mean(0), add_up(plain)["moments"] / 12)
    assert reduced.var(0).sum() < torch.stack([sums["moments"] for sums in plain]).var(0).sum() / 50


@pytest.mark.parametrize("optimizer", ["svrg", "vbem"])
def test_batch_norm_learns_only_from_steps_and_intervals_leave_dropout_out(kinked, optimizer):
    (x, y), model = kinked, noisy()
    twin, state = copy.deepcopy(model), torch.get_rng_state()
    mv.fit(model, x, y, optimizer=optimizer, max_steps=60, batch_size=60, lr=0.03, validation=(x, y))
    assert torch.equal(torch.get_rng_state(), state)
    assert model.encoder[1].num_batches_tracked == 60 and not model.training
    assert 0.85 < ((model(x).cdf(y) - 0.5).abs() < 0.45).double().mean() < 0.96
    torch.manual_seed(5)
    mv.fit(twin, x, y, optimizer=optimizer, max_steps=60, batch_size=60, lr=0.03)
    assert torch.equal(twin(x).mean, model(x).mean)


def test_a_part_left_in_eval_mode_stays_frozen_and_a_second_fit_trains_again(kinked):
    model = noisy()
    model.encoder[1].eval()
    assert mv.fit(model, *kinked, max_steps=3).encoder[1].num_batches_tracked == 0
    assert mv.fit(model, kinked[0], kinked[1] + 1e4, max_steps=3).encoder[1].num_batches_tracked == 3
    assert model(kinked[0]).mean.mean().item() == pytest.approx(1e4, abs=2)


@pytest.mark.parametrize("how", ["resume file", "ckpt_path"])
@pytest.mark.parametrize("stop", [28, 30])
def test_a_stopped_fit_goes_on_to_the_same_result(kinked, how, stop):
    class Stop(pl.Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == stop:
                raise MemoryError

    def fit(callbacks=(), **options):
        model = copy.deepcopy(start)
        if how == "resume file":
            mv.fit(model, *kinked, max_steps=40, batch_size=60, trainer={"callbacks": list(callbacks)}, **options)
        else:
            module = mv.VariationalModule(model, batch_size=60)
            trainer(max_epochs=10, callbacks=list(callbacks)).fit(module, mv.TableDataModule(*kinked), **options)
        return model.state_dict()

    start = noisy()
    if how == "resume file":
        with pytest.MonkeyPatch.context() as patch, pytest.raises(MemoryError):
            patch.setattr("mvdp_torch.training.resume.MIN_SECONDS", 0)
            patch.setattr("mvdp_torch.training.resume.TIME_SHARE", math.inf)
            fit([Stop()], resume="fit.resume")
        assert torch.load("fit.resume")["steps"] == stop
        whole, resumed = fit(), fit(resume="fit.resume")
    else:
        whole = fit([ModelCheckpoint("saved", every_n_train_steps=stop)])
        resumed = fit(ckpt_path=min(Path("saved").iterdir()))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)


def test_lightning_s_standard_parts_work(kinked):
    stopper = EarlyStopping("val/nll", min_delta=99, patience=2)
    options = {
        "gradient_clip_val": 1.0,
        "accumulate_grad_batches": 2,
        "precision": "bf16-mixed",
        "log_every_n_steps": 1,
    }
    runner = trainer(max_epochs=9, callbacks=[stopper, LearningRateMonitor()], logger=CSVLogger("logs"), **options)
    module = mv.VariationalModule(small(), lr=0.04, scheduler=lambda one: torch.optim.lr_scheduler.StepLR(one, 1, 0.5))
    runner.fit(module, loader(*kinked), loader(*kinked))
    curves = pd.read_csv(f"{runner.logger.log_dir}/metrics.csv")
    assert curves["step/lr"].dropna().tolist() == [0.04] * 4 + [0.02] * 4 + [0.01] * 4
    assert curves["step/loss"].count() == curves["step/step_size"].count() == 12 and runner.global_step == 6
    assert not module.model.metadata["fit"]["converged"] and counted(module.model) == 240
    assert len(runner.predict(module, loader(kinked[0]))) == 4
    assert mv.load(runner.checkpoint_callback.best_model_path, encoder=small().encoder).initialized


def test_a_limit_on_the_batches_is_honoured(kinked):
    (x, y), module = kinked, mv.VariationalModule(small())
    trainer(max_epochs=15, limit_train_batches=2).fit(module, loader(x, torch.cat([y[:120], y[120:] + 100])))
    assert counted(module.model) == 120 and rmse(module.model, x, y) < 1


def test_a_weighted_sampler_is_honoured(kinked):
    (x, _), y = kinked, (torch.arange(240) < 24).long()
    rows = loader(0 * x, y, sampler=WeightedRandomSampler(1 + 8.0 * y, 600))
    model = mv.fit(small(head=mv.nn.DPClassification(12, 2)), rows, max_epochs=4)
    assert model(0 * x[0]).probs[1].item() == pytest.approx(0.5, abs=0.07) and counted(model) == 240


def test_reloaded_loaders_are_honoured(kinked):
    class Shifting(pl.LightningDataModule):
        def train_dataloader(self):
            return loader(kinked[0], kinked[1] + (self.trainer.current_epoch >= 8))

    module = mv.VariationalModule(small(), lr=0.03)
    trainer(max_epochs=24, reload_dataloaders_every_n_epochs=8).fit(module, Shifting())
    assert rmse(module.model, kinked[0], kinked[1] + 1) < 0.2


@pytest.mark.parametrize("kind", ["endless", "unsized", "generator", "chunks"])
def test_batches_of_unknown_number(kinked, kind):
    def batches(passes):
        for _ in range(passes):
            yield from zip(kinked[0].view(-1, 1, 2).split(60), kinked[1].split(60), strict=True)

    class Stream(IterableDataset):
        def __iter__(self):
            return batches(10**9 if kind == "endless" else 1)

    model = mv.Network(nn.Sequential(nn.Flatten(), small().encoder), mv.nn.DPRegression(12, 2, 3))
    if kind == "chunks":
        mv.fit(model, batches(1), max_steps=60, lr=0.03)
    else:
        rows = batches(40) if kind == "generator" else DataLoader(Stream(), batch_size=None)
        module = mv.VariationalModule(model, lr=0.03, num_data=None if kind == "unsized" else 240)
        trainer(max_steps=160 if kind == "generator" else 60).fit(module, rows)
    assert rmse(model, kinked[0][:, None], kinked[1]) < 0.3
    assert model.head.posterior.counts.sum().item() == pytest.approx(240, rel=0.1)


def test_tokens_and_dicts_reach_the_encoder_as_they_are():
    class Words(nn.EmbeddingBag):
        def forward(self, batch):
            return super().forward(batch["tokens"] if isinstance(batch, dict) else batch)

    tokens = torch.randint(6, (200, 3))
    y, items = (tokens == 0).any(1), [({"tokens": row}, int((row == 0).any())) for row in tokens]
    for data in ((tokens.numpy(), y), (DataLoader(items, 50),)):
        validation = 0.1 if len(data) > 1 else data[0]
        model = mv.Network(Words(6, 4), mv.nn.DPClassification(4, 2, truncation=1))
        mv.fit(model, *data, max_steps=60, lr=0.1, validation=validation)
        assert (model(tokens).probs.argmax(1) == y).float().mean() > 0.95


@pytest.mark.parametrize("encoder", [lambda: mv.nn.KernelBasis(3, 9), lambda: mv.nn.MLPEnsemble(3, 12, 2, 8).double()])
def test_a_frame_is_encoded_and_the_library_s_encoders_load_by_themselves(kinked, encoder):
    frame = pd.DataFrame({"size": 5e4 + 1e3 * kinked[0][:, 0].numpy(), "side": ["left", "right"] * 120})
    y = np.where((frame["size"] > 5e4) == (frame.side == "left"), "yes", "no")
    model = mv.fit(mv.Network(encoder(), mv.nn.DPClassification(12, 2)), frame, y, max_steps=80, lr=0.03)
    mv.save(model, "model.ckpt")
    probs = mv.load("model.ckpt")(frame[["side", "size"]]).probs
    assert torch.equal(probs, model(frame).probs) and ((probs[:, 1] > 0.5).numpy() == (y == "yes")).mean() > 0.9


def test_a_frozen_encoder_weights_and_missing_targets(kinked):
    (x, y), weight = kinked, torch.arange(240) % 3
    y = y.index_fill(0, torch.tensor([1, 2]), math.nan) + 50 * (weight == 0)[:, None]
    model = mv.fit(mv.Network(nn.Identity(), mv.nn.DPRegression(2, 2)), x, y, sample_weight=weight, max_steps=100)
    assert counted(model) == 237 and rmse(model, *kinked) < 0.2


def test_on_fixed_features_the_experts_are_split_along_them():
    x = 4 * torch.rand(300, 1) - 2
    model = mv.fit(
        mv.Network(nn.Identity(), mv.nn.DPRegression(1, 1)), x, (2 * x).cos() + 0.1 * torch.randn(300, 1), max_steps=5
    )
    assert rmse(model, x, (2 * x).cos()) < 0.2


def test_a_useless_fit_warns(kinked):
    with pytest.warns(mv.FitWarning, match="no better than a constant"):
        mv.fit(small(head=mv.nn.BayesianLinear(12, 2)), 0 * kinked[0], kinked[1], max_steps=5)


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda x, y: mv.fit(small(head=mv.nn.DPRegression(8, 2)), x, y), mv.InputError, r"in_features=8.*12\)"),
        (lambda x, y: mv.fit(small(), x.index_fill(0, torch.tensor(7), math.nan), y), mv.InputError, "NaN.*row 7"),
        (lambda x, y: mv.fit(small(), loader(x * math.nan, y)), mv.NumericalError, "step 1.*NaN"),
        (lambda x, y: mv.fit(small(), x, y, lr=1e9), mv.NumericalError, "diverged, so lower its lr"),
        (lambda x, y: mv.fit(small(), x.view(240, 1, 2), y), mv.InputError, "flatten or pool"),
        (lambda x, y: mv.fit(small(), x, y[:9]), mv.InputError, "240 rows and y has 9"),
        (lambda x, y: mv.fit(small(), loader(x)), mv.InputError, r"must be \(x, y\)"),
        (lambda x, y: mv.fit(small(), loader(x, y), batch_size=5), mv.InputError, "to the loader"),
        (lambda x, y: mv.fit(small(), x, y, optimizer="gibbs"), mv.InputError, "svrg, vbem, adam"),
        (lambda x, y: mv.fit(small(), x, y, censored=y > 0), mv.InputError, "censored"),
        (lambda x, y: mv.Network(nn.Identity(), mv.DPGLM(2, 2)), mv.InputError, "not a DPGLM"),
    ],
)
def test_a_mistake_is_named(kinked, call, error, cause):
    with pytest.raises(error, match=cause):
        call(*kinked)


@pytest.mark.parametrize("optimizer", ["svrg", "vbem"])
def test_an_encoder_that_keeps_a_computed_tensor_is_trained(kinked, optimizer):
    model = mv.Network(nn.utils.spectral_norm(nn.Linear(2, 8)), mv.nn.DPRegression(8, 2, 2))
    assert mv.fit(model, *kinked, optimizer=optimizer, max_steps=30).metadata["fit"]["steps"] == 30


def test_a_frozen_batch_norm_stays_frozen_in_a_second_fit(kinked):
    model = mv.fit(noisy(), *kinked, max_steps=2)
    before = model.encoder[1].requires_grad_(False).running_mean.clone()
    assert torch.equal(mv.fit(model, *kinked, max_steps=2).encoder[1].running_mean, before)


def test_layers_that_a_callback_unfreezes_join_the_schedule(kinked):
    class Unfreeze(pl.callbacks.BaseFinetuning):
        def freeze_before_training(self, module):
            self.freeze(module.model.encoder[0])

        def finetune_function(self, module, epoch, optimizer):
            if epoch == 1:
                self.unfreeze_and_add_param_group(module.model.encoder[0], optimizer)

    before = (model := small(nn.Linear(12, 12))).encoder[0].weight.clone()
    mv.fit(model, *kinked, max_steps=6, trainer={"callbacks": [Unfreeze()]})
    assert not torch.equal(model.encoder[0].weight, before)


def test_validation_rows_that_all_lack_a_target_get_a_warning(kinked):
    x, y = kinked[0], kinked[1].clone()
    y[::2, 0] = y[1::2, 1] = torch.nan
    with pytest.warns(mv.FitWarning, match="not scored"):
        mv.fit(small(), x, y, validation=0.2, max_steps=4)
